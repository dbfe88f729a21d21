"""The quadratures over a flaw that one solve needs: one for each state of knowledge, at each level."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.abruptness import names_in_jumps
from mspm_uq.solvers.damage.breaks import MOST_BREAKS, all_breaks
from mspm_uq.solvers.damage.dormancy import Dormancy
from mspm_uq.solvers.damage.flaw_factors import FlawFactors
from mspm_uq.solvers.damage.flaw_rule import FlawRule
from mspm_uq.solvers.damage.flaws import Flaws
from mspm_uq.solvers.damage.row import Row, reading_density
from mspm_uq.solvers.lowering.timeline import INSPECT
from mspm_uq.solvers.probability.arrays import of_law

_MOST_LAGS = 240
"""Divided by the dimensions of a rule: at how many times since an entry it is cut, at most."""
_MOST_DELAYS = 8
"""A rule is cut for entries that follow up to so many fixed delays in a row."""
_LAG_DIGITS = 12
"""Lags that agree to so many decimals, as shares of the horizon, are one."""
_EARLY = 1e-9
"""Of the horizon: the time at which a law's power near 0 is read."""
_SHAPE_SLACK = 0.01
"""A shape that is this little over a whole number counts as that number."""
_SMOOTH_SHAPE = 4
"""From this shape on, the density of entries is smooth enough in the time itself."""


class Knowledge(NamedTuple):
    """What is known of a flaw, and so which quadrature it gets. Readings are given by their numbers."""

    entry: float
    """When it begins to grow; 0 if that does not matter."""
    window: float
    """If not 0, it begins at some time within this much after `entry`."""
    size: float | None
    """Its initial damage, if a reading sets that."""
    dormant: tuple[int, ...]
    """The readings before it begins."""
    evidence: float
    """Their probability."""
    growing: tuple[int, ...] = ()
    """The readings after it begins."""
    power: float = 1.0
    """In a window, the density of entries is smooth in this power of the time since `entry`."""


class FlawRules:
    def __init__(self, row: Row, dormancy: Dormancy, reach: float, tolerance: float) -> None:
        self._row = row
        self._dormancy = dormancy
        self._settings = (reach, tolerance)
        steps = row.line.steps
        self._factors: dict[float | None, FlawFactors] = {}
        self.factors = self._factors_for(dormancy.given_size(0))
        """Those of the unit's first flaw."""
        self._inspections = np.unique(steps["time"][steps["kind"] == INSPECT])
        aged = self.factors.growth.aged
        reads_record = any(row.reads_record(part) for part in aged)
        bends = np.empty(0) if reads_record else all_breaks(aged, "age", row.fixed, 0, row.horizon)
        self.has_cycles = reads_record or len(bends) > MOST_BREAKS["age"]
        """Whether the law of the life bends too often to follow. It is then cut at the output times alone."""
        marks = [np.array([row.horizon])]
        if self.has_cycles or len(bends):
            marks.append(steps["time"][row.line.outputs])
        if not self.has_cycles:
            marks.append(bends)
        self._bends = np.concatenate(marks)
        """The ages at which the law of the life must be exact."""
        (self._state,) = row.roles.carriers
        self._delays = [row.delay(at) for at in row.exits_of(self._state) if 0 < row.delay(at) < row.horizon]
        self._rules: dict[Knowledge, tuple[FlawRule, Array, Array]] = {}
        self._flaws: dict[tuple[int, Knowledge], Flaws] = {}
        self.scattered = 0
        """If not 0, each rule is this many scattered flaws."""

    def _factors_for(self, size: float | None) -> FlawFactors:
        if size not in self._factors:
            self._factors[size] = FlawFactors(self._row, size, *self._settings)
        return self._factors[size]

    @property
    def dimensions(self) -> int:
        """The most dimensions that any of the rules so far has."""
        return max((rule.dimensions for rule, *_ in self._rules.values()), default=0)

    @property
    def has_jumps(self) -> bool:
        """Whether a chance of detection may jump at some damage."""
        chances = self._row.multipliers(self._row.exits_of(self._state, finds=True))
        return any(names_in_jumps(chance, "damage") for chance in chances)

    @cached_property
    def has_entry_density(self) -> bool:
        """Whether the times of entry between instants have one. They have none after a certain delay."""
        row = self._row
        passage = row.passage(self._state)
        renews = passage is not None and row.exits[passage].to.states.keys() - row.model.failed
        is_certain = any(row.delay(number) < row.horizon for number in range(len(row.exits)))
        return not (is_certain or (renews and not self.factors.dimensions))

    def power_of_waits(self, entry: float) -> float:
        """The power of the time since `entry` in which entries have a smooth density. A Weibull or gamma law
        whose shape is no whole number has none at time 0, in the time itself.
        """
        if entry:
            return 1.0
        row = self._row
        early = np.array([_EARLY * row.horizon])
        laws = [
            exit.timing.law
            for exit in row.exits
            if exit.state in row.model.start.states
            and exit.state != self._state
            and self._state in exit.to.states
        ]
        hazards = [of_law(law, row.values, early)[:, 0] for law in laws if law]
        # A cumulative hazard that goes as t ** shape has t h / H = shape.
        shape = min((early[0] * rate / total for total, rate in hazards if total > 0), default=1.0)
        return shape / math.ceil(shape - _SHAPE_SLACK) if _SHAPE_SLACK < shape < _SMOOTH_SHAPE else 1.0

    def on_entry(self, birth: int, epoch: int, entry: float) -> Knowledge:
        """What is known of a flaw of this birth that begins to grow in this epoch, at the age `entry`."""
        dormancy = self._dormancy
        told = dormancy.telling(birth, epoch)
        evidence = dormancy.evidence(birth, epoch) if told else 1.0
        return Knowledge(
            entry if self.factors.growth.aged else 0.0, 0.0, dormancy.given_size(birth), told, evidence
        )

    def ahead(self, epoch: int) -> tuple[int, ...]:
        """The readings that bear on the factors of a flaw which grows from this epoch on."""
        dormancy = self._dormancy
        later = range(epoch, len(dormancy.readings))
        return tuple(at for at in later if at not in dormancy.unchanged and not dormancy.sets_start(at))

    def certain_lives(self, births: list[int]) -> list[float]:
        """The lives of those flaws that have no factors, or whose factors exact readings fix."""
        dormancy = self._dormancy
        knowledge = [
            self.on_entry(birth, epoch, 0.0)
            for birth in births
            for epoch in range(birth, len(dormancy.readings) + 1)
            if dormancy.evidence(birth, epoch) > 0
        ]
        if self._state in self._row.model.start.states:
            knowledge.append(knowledge[0]._replace(growing=self.ahead(0)))
        return [
            float(self.flaws(1, known).lives[0])
            for known in dict.fromkeys(knowledge)
            if self._factors_for(known.size).dimensions
            == sum(not dormancy.readings[at].sd for at in (*known.dormant, *known.growing))
        ]

    def flaws(self, level: int, known: Knowledge) -> Flaws:
        """Their weights hold the readings before the entry, and the density of exact ones after it."""
        if (level, known) in self._flaws:
            return self._flaws[level, known]
        if known not in self._rules:
            self._rules[known] = self._rule(known)
        rule, lags, inspected = self._rules[known]
        if self.scattered and rule.dimensions:
            flaws = rule.scattered(self.scattered, lags)
        else:
            flaws = rule.flaws(level, lags, inspected)
        for seen in (self._dormancy.readings[at] for at in known.dormant):
            assert flaws.drawn
            if seen.sd:
                flaws.weights *= reading_density(seen, flaws.drawn.paths.initial)
        flaws.weights /= known.evidence
        self._flaws[level, known] = flaws
        return flaws

    def _rule(self, known: Knowledge) -> tuple[FlawRule, Array, Array]:
        """The rule; the times since its entry at which it is cut; and those of them that are inspections."""
        row = self._row
        factors = self._factors_for(known.size)
        readings = self._dormancy.readings
        # Without readings or ageing, one rule serves every time of entry.
        shared = not (known.growing or factors.growth.aged)
        origins = np.append(0, self._inspections) if shared else np.array([known.entry])
        for delay in self._delays if shared else ():
            origins = np.add.outer(
                origins, np.arange(0, min(row.horizon, _MOST_DELAYS * delay), delay)
            ).ravel()
        marks = np.append(row.line.steps["time"][row.line.sightings], self._bends)
        inspected = _lags(self._inspections, origins, row.horizon)
        marked = _lags(marks, origins, row.horizon)
        lags = np.unique([*inspected, *marked, *self._delays])
        if len(lags) * factors.dimensions > _MOST_LAGS:
            lags = np.union1d(_lags(marks, origins[:1], row.horizon), self._delays)
        seen = [replace(readings[at], time=known.entry) for at in known.dormant]
        seen += [readings[at] for at in known.growing]
        return FlawRule(factors, known.entry, known.window, known.power, seen), lags, inspected


def _lags(times: Array, origins: Array, horizon: float) -> Array:
    """The distinct times from any of the `origins` to any later one of the `times`."""
    lags = np.unique(np.round(np.subtract.outer(times, origins) / horizon, _LAG_DIGITS)) * horizon
    return lags[lags >= 0]
