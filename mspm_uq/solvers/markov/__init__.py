"""Exact solution of models whose rates are all constant."""
