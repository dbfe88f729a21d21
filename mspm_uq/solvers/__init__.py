"""The inner loop: rows of parameters in, probabilities and their error out."""
