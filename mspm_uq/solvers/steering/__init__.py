"""Simulation that is steered toward a rare failure, and weighted so that it stays unbiased.

Pilot histories teach a Markov stand-in for the net. Solved backwards, it gives each state's chance of
failing. Hazards are multiplied by the ratio of that chance after and before, and histories whose weight
strays are split or thinned. docs/methods.md has the reasons.
"""
