"""What follows from a life: the failure rate, the time to a level, the mean life and the long run."""
