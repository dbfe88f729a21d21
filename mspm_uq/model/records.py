"""Records checked against a state model, put in order, and with like units made one.

Where every firing of a transition is recorded, it is made to lead into a copy of its target. Its firing is
then an entry to that copy, and between rows the copy is closed. So solvers need to know only of states.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array, Expression, constant
from mspm_uq.model.history import Seen
from mspm_uq.model.states import StateModel

Cut = tuple[float | str, float]
"""A length of each unit's watch, or a date; and how far the forecast goes."""


class Sighting(NamedTuple):
    time: float
    cell: int
    exact: bool
    pattern: int
    """The covariates that hold from here on."""
    taboo: int = 0
    """Its taboo set: the states that cannot have been entered, unrecorded, since the sighting before. This is
    a row of `RecordSet.enterable`, and with 0 there are none.
    """
    reading: tuple[float, ...] = ()
    """The damage; and its error, if a column gives that."""
    resumes: bool = False
    """Whether watching began again here, after a gap. The likelihood is conditioned on it."""


class Record(NamedTuple):
    unit: str
    """The first that has it."""
    sightings: tuple[Sighting, ...]
    rows: tuple[int, ...]


class Member(NamedTuple):
    """As a `Unit`, with its last row."""

    name: str
    alike: float
    row: int
    watched: float
    failure: float


@dataclass(frozen=True)
class RecordSet:
    model: StateModel
    """With its copies of states."""
    records: list[Record]
    counts: Array
    """How many units have each."""
    cells: Array
    """(cells, states): the states that each names."""
    enterable: Array
    """(taboo sets, states): the states outside each."""
    covariates: tuple[str, ...]
    patterns: Array
    """(patterns, covariates)"""
    reported: dict[tuple[int, int], Expression]
    """By the true state and the recorded one."""
    conditioned: bool
    digest: str
    """Equal where two likelihoods are of the same data."""
    unused: list[str]
    cautions: list[str]
    sd: Expression = field(default_factory=lambda: constant(0))
    """Of the readings that have none of their own."""
    members: list[list[Member]] = field(default_factory=list)
    """The units that have each record."""
    cut: Cut | None = None
    counts_start: bool = False
    """Whether rows at time 0 are evidence of the shares in `model.initial`."""
    at_age_0: tuple[str, int] | None = None
    """The unit and row of an event that came in service at age 0, if there is one."""
    doubt_of_units: str = ""
    """The refusal to give, if it matters which readings are of one unit."""

    @property
    def names(self) -> frozenset[str]:
        return self.sd.names.union(*(shares.names for shares in self.reported.values()))

    @cached_property
    def behind(self) -> Array:
        """(cells, states): the true states that can be recorded as each."""
        possible = self.cells.copy()
        for true, recorded in self.reported:
            possible[:, true] |= self.cells[:, recorded]
        return possible

    def gives_start(self, first: Sighting) -> bool:
        """Whether a row at time 0 stands in place of `model.initial`, and is not a reading of that."""
        if first.time > 0 or (
            self.counts_start and self.behind[first.cell, list(self.model.start.states)].any()
        ):
            return False
        if (self.behind[first.cell] == self.cells[first.cell]).all() and not any(
            self.cells[first.cell, true] for true, _ in self.reported
        ):
            return self.cells[first.cell].sum() == 1
        return not self.behind[first.cell, list(self.model.start.states)].any()

    def is_given(self, first: Sighting) -> bool:
        """Whether the likelihood is conditioned on a record's first sighting."""
        if first.time > 0:
            return self.conditioned
        if self.gives_start(first):
            return True
        return not self.counts_start and (self.conditioned or not self.reported)


def seen_in(found: RecordSet, record: Record, sd: float) -> tuple[Seen, ...]:
    """A record as a history, in which every row is a visit. `sd` serves the readings that have none."""
    seen = []
    for sighting in record.sightings:
        states = frozenset(np.flatnonzero(found.cells[sighting.cell]).tolist())
        damage, error = (*sighting.reading, sd)[:2] if sighting.reading else (None, 0.0)
        seen.append(Seen(sighting.time, states, None, damage, error))
    return tuple(seen)


def reachable(links: Any, start: Any, open_states: Any) -> Any:
    """The states that one transition or more can lead to, entering only open states."""
    found = np.zeros(len(links), bool)
    while ((further := links[start | found].any(0) & open_states) != found).any():
        found = further
    return found
