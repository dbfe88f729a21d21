"""Analyses that vary parameters: grids, bounds, policies and the value of information."""
