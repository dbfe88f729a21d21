"""Forecasts for a fleet of units, each at its own age."""
