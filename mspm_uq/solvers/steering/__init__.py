"""Rare-event simulation, by importance sampling with splitting and Russian roulette. The method is our own;
it is nearest to zero-variance approximation, with a weight window as in particle transport.

Pilot histories teach a Markov surrogate for the net. Solved backwards, it gives each state's chance of
failing. Hazards are multiplied by the ratio of that chance after and before, and histories whose weight
strays are split or thinned. docs/derivations.md derives it.
"""
