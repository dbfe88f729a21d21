"""The package version, and the version of everything it stores."""

__version__ = "0.2.0"

FORMAT = 1
"""Shared by study files, summaries, saved results and checkpoints."""
