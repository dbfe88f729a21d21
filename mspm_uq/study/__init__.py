"""A whole study: its tables, and the problem that they pose."""
