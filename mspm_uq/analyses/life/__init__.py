"""The failure rate, times to failure levels, percentiles of the damage, and the long run."""
