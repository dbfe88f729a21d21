"""The exact engine for damage.

A random process is followed as a density (`density.py`). Deterministic growth is followed flaw by flaw, at
the nodes of a quadrature over the flaw's factors (`flaw_rule.py`, `episodes.py`). Each of those is a *part*,
as is each state that carries no damage. Markov-renewal equations in calendar time join the parts
(`march.py`).

`solver.py` refines two things until their errors are within the tolerance: the *level* of resolution in the
damage, and the *depth*, which is how often the time step has been halved.
"""
