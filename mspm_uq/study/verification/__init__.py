"""Checks a study's numbers by unrelated methods."""
