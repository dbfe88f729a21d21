"""Files: studies, Bayesian networks, Petri nets, data tables and saved results."""
