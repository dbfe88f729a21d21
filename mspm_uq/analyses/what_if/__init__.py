"""Failure given each state of a network's node, and each state given failure."""
