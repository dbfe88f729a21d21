"""What is computed from solved rows: means, bands, grids and indices."""
