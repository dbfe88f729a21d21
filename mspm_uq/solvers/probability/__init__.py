"""Time laws and random numbers, compiled."""
