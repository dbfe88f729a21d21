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
    """The states that were seen, as a row of `RecordSet.cells`."""
    exact: bool
    """Whether the unit entered them at this time, and was not only found there."""
    pattern: int
    """The covariates that hold from here on, as a row of `RecordSet.patterns`."""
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
    """The name of the first unit that has this record."""
    sightings: tuple[Sighting, ...]
    rows: tuple[int, ...]


class Member(NamedTuple):
    """One of the units that share a record, with the number of its last row. In a back-test, `watched` is how
    long it was watched after the cut, and `failure` is when in that time it failed.
    """

    name: str
    alike: float
    row: int
    watched: float
    failure: float


@dataclass(frozen=True)
class RecordSet:
    model: StateModel
    """The study's model, with its copies of states."""
    records: list[Record]
    counts: Array
    """How many units have each record."""
    cells: Array
    """(cells, states): the states that each names."""
    enterable: Array
    """(taboo sets, states): the states outside each."""
    covariates: tuple[str, ...]
    patterns: Array
    """The distinct sets of their values, as (patterns, covariates)."""
    reported: dict[tuple[int, int], Expression]
    """The chance of each wrong report, by the true state and the recorded one."""
    conditioned: bool
    """Whether the likelihood is conditioned on each record's first sighting, as when watching began late."""
    digest: str
    """Equal where two likelihoods are of the same data."""
    unused: list[str]
    cautions: list[str]
    sd: Expression = field(default_factory=lambda: constant(0))
    """The standard deviation of the readings that have none of their own."""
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
        if first.time > 0:
            return False
        named = self.cells[first.cell]
        possible = self.behind[first.cell]
        fits_start = possible[list(self.model.start.states)].any()
        if self.counts_start and fits_start:
            return False
        is_never_misreported = (possible == named).all() and not any(named[true] for true, _ in self.reported)
        if is_never_misreported:
            return named.sum() == 1
        return not fits_start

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
        damage = None
        error = 0.0
        if sighting.reading:
            damage = sighting.reading[0]
            error = sighting.reading[1] if len(sighting.reading) > 1 else sd
        seen.append(Seen(sighting.time, states, None, damage, error))
    return tuple(seen)


def reachable(links: Any, start: Any, open_states: Any) -> Any:
    """The states that one transition or more can lead to, entering only open states."""
    found = np.zeros(len(links), bool)
    while True:
        further = links[start | found].any(0) & open_states
        if (further == found).all():
            return found
        found = further
