"""A study as a whole: checks it, and runs its analyses."""
