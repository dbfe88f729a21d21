"""What each piece of the damage engine's work is charged, in rough nanoseconds.

Effort is counted, not timed, so that a run repeats. These figures bear on no value and on no stated error.
They decide when a solve is given up, and how a run plans its samples.
"""

from __future__ import annotations

from typing import NamedTuple


class Price(NamedTuple):
    per_call: float
    per_item: float

    def of(self, items: float) -> float:
        return self.per_call + self.per_item * items


MOST_EFFORT = 8e9
"""Of one solve. That is about ten seconds."""

# Deterministic growth.
DRAWS = Price(1e5, 200.0)
"""For each flaw whose factors are drawn."""
PATH_TABLES = Price(1e5, 300.0)
"""For each cell of the tables of the paths."""
COLLOCATION_TURN = Price(5e4, 40.0)
"""For each Gauss point of each flaw, in one iteration."""
PER_RULE_NODE = 500.0
PATH_PANELS = Price(3e5, 60.0)
"""For each Gauss point along the paths."""
PER_PANEL_EDGE = 100.0
PATH_HAZARDS = Price(3e5, 15.0)
"""For each of those points and edges, and each hazard."""
PER_STRETCH = 5e4
"""From one inspection or sighting to the next."""
PER_FLAW = Price(15.0, 5.0)
"""Of each entry in such a stretch; and for each hazard that goes with the flaw."""
PER_ENTRY_AND_STEP = 100.0
PER_STORED_NUMBER = 30.0

# A random process.
GENERATOR = Price(3e5, 60.0)
"""For each entry of its matrix."""
EXPONENTIAL = Price(5e4, 1.0)
SQUARING = Price(5e4, 0.05)
"""These two are for the cube of the matrix's height."""
STEADY_STEP = Price(2e3, 0.3)
TAYLOR_TERMS = Price(1e5, 5.0)
"""These two are for each entry of the matrix that they apply."""
FILTER_STEP = Price(3e5, 3.0)
"""For each pair of nodes, at one reading."""

# Any model.
PER_MARCH_STEP = 4e4
BRIEF_TABLES = 3e6
BRIEF_STEP = Price(1e5, 300.0)
"""For each column, at each later node that the step's entries reach."""
