"""A state model as the kernels take it: its exits, its timeline, its costs, and words for its faults."""
