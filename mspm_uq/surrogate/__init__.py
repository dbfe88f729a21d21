"""Outputs for many draws from few solves: fits to the solves, and weights that make their means agree."""
