"""Limits on outputs: whether each is met, how surely, and until when."""
