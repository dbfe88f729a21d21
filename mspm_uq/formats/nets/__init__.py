"""Readers and a writer of Petri-net files."""
