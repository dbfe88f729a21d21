"""The Markov-renewal solver, for models whose hazards go by the time in a state and the count of shocks.

An attempt on one grid has four stages. `mesh.py` cuts each state's sojourn into panels. `exit_moments.py`
integrates over those, into *channels*: the law of the time to each exit. `march.py` solves the renewal
equations that join the channels. `assessment.py` estimates the errors, and `solver.py` refines until they are
small enough.

A *phase* is a state, with a count of shocks if those restart its clock. A *head* is the phase in which a
state is entered. In the kernels, `r` holds one row's registers: the values that its compiled formulas read.
"""
