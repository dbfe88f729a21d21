"""[grid]: the answer at every combination of some values."""
