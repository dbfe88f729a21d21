"""The posed problem, its outputs, the outer loop, and what a run finds."""
