"""Learning from records: their likelihood, its maximum, and the posterior."""
