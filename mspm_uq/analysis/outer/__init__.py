"""The outer loop: one weighted sample of the factors, solved, and the means and intervals that it gives."""
