"""The outer loop: how an output is distributed over the factors."""
