"""Probability laws, for times and for factors."""
