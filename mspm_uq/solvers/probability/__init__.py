"""Time laws, random numbers and exact sampling of hazards, compiled."""
