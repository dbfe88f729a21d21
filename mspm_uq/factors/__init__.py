"""The outer loop's inputs: distributions, Bayesian networks, data, and their sampling."""
