"""Blocks of work on threads or Dask, and their checkpoints."""
