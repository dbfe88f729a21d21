"""Which factors matter: Sobol, Morris and Shapley."""
