"""[policy]: the best values of some parameters, and the value of information."""
