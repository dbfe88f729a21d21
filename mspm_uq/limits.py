"""Every size limit in one place. docs/methods.md lists them for users."""

FILE_BYTES = 50_000_000
EXTENDS_DEPTH = 20
EXPRESSION_CHARACTERS = 20_000
EXPRESSION_DEPTH = 50
STATES = 2_000
"""Of a state model; also the places of a net."""
TRANSITIONS = 10_000
FACTORS = 1_000
POINTS = 10_001
CURVE_POINTS = 1_000_000
CURVE_EXPRESSIONS = 200
"""Among the y of one curve."""
INSPECTIONS = 100_000
"""Of one kind, up to the horizon."""
SERVERS = 100_000
"""Clocks of one transition that run at once."""
SAMPLES = 10_000_000
GRID_POINTS = 100_000
HISTORIES = 10**14
"""Over all rows."""
EVENTS = 10_000_000
"""In one history: the default of `run.max_events`."""
TOKENS = 10**9
INSTANT_FIRINGS = 100_000
"""In a row, with no time passing."""
MARKINGS = 3_000_000
"""Reachable in a net that is solved exactly."""
TABLE_CELLS = 20_000_000
"""In one table of a Bayesian network, given or met during exact inference."""
CELLS = 1_000
"""Combinations of the intervals under [imprecise]."""
SEARCHED = 12
"""Parameters under [imprecise], or to choose."""
COMBINATIONS = 8_192
"""Of the discrete factors' states, that are enumerated; or `run.samples`, if that is more."""
SURFACE_LINES = 900
