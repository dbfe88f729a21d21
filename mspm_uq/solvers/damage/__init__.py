"""The exact engine for damage. A random process is followed as a density, and deterministic growth flaw by
flaw. Markov-renewal equations in calendar time join those to the states before and after them.
"""
