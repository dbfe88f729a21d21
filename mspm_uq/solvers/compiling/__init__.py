"""Plumbing that makes numba's code fast, cached and safe. No probability here."""
