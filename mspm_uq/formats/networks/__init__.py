"""Readers of Bayesian-network files. pgmpy's own drop nodes or fail on files that these tools save."""
