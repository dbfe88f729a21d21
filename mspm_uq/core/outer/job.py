"""Solves points of the factors, each at several values of some parameters, with common random numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mspm_uq.core.outer.known_solves import KnownSolves, is_worth_interpolating
from mspm_uq.core.outer.sample import States, sample_noise
from mspm_uq.core.outer.space import FactorSpace, Points, Setting
from mspm_uq.core.runner import Runner
from mspm_uq.errors import InvalidValues
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.sources import Rows
from mspm_uq.factors.validity import on_valid_rows


class Solved(NamedTuple):
    value: Array
    """(points, settings, columns). NaN where a lenient solve gave up."""
    spread: Array
    evidence: Array
    """(points, settings, sightings): the chance of the history up to each. With none, one column of 1. A
    hybrid network's weight multiplies it.
    """
    histories: Array | None
    """(points, settings): in effect, given the history."""
    states: States

    @property
    def error(self) -> Array:
        """The solver's bound, or two standard errors."""
        if self.histories is None:
            return self.spread
        return 2 * np.sqrt(sample_noise(self.value, self.spread, self.histories[..., None]))

    @property
    def valid(self) -> Array:
        return ~np.isnan(self.value[..., 0].sum(1))

    @property
    def invalid(self) -> Array:
        """For each point, whether the model is invalid there. Any other point that is not `valid` is only
        beyond the solver.
        """
        return ~self.valid & (self.spread[..., 0] < np.inf).all(1)

    def take(self, index: Array | slice, settings: Sequence[int] | slice = slice(None)) -> Solved:
        value, spread, evidence = (array[index][:, settings] for array in self[:3])
        histories = None if self.histories is None else self.histories[index][:, settings]
        return Solved(value, spread, evidence, histories, {key: at[index] for key, at in self.states.items()})

    @staticmethod
    def join(parts: Sequence[Solved]) -> Solved:
        value, spread, evidence = (np.concatenate([part[at] for part in parts]) for at in range(3))
        histories = None if parts[0].histories is None else np.concatenate([part.histories for part in parts])
        states = {key: np.concatenate([part.states[key] for part in parts]) for key in parts[0].states}
        return Solved(value, spread, evidence, histories, states)


@dataclass(frozen=True)
class Job:
    runner: Runner
    stage: str
    """What the progress line calls it."""
    columns: Array | None = None
    """Which columns of the solver's layout to keep; None for all."""
    settings: Mapping[str, Array] = field(default_factory=dict)
    """Parameters, each with its value in every setting."""
    known: KnownSolves | None = None
    """With these, a row that lies among earlier solves may be interpolated."""

    @property
    def count(self) -> int:
        """The number of settings."""
        return len(next(iter(self.settings.values()))) if self.settings else 1

    @property
    def kept(self) -> Array:
        return np.arange(self.runner.layout.width) if self.columns is None else self.columns

    @property
    def moves_evidence(self) -> bool:
        """Whether the settings change where a hybrid network's evidence puts the factors."""
        inputs = self.runner.problem.inputs
        return not with_ancestors(inputs.weighed_names, inputs.needs).isdisjoint(self.settings)

    def setting(self, index: int) -> Setting:
        return {name: values[index] for name, values in self.settings.items()}

    def at(self, settings: Sequence[int]) -> Job:
        return replace(
            self, settings={name: values[list(settings)] for name, values in self.settings.items()}
        )

    def rough(self) -> Job:
        """The same job, solved to a tolerance that is only good enough for a search."""
        return replace(self, runner=self.runner.rough(), known=self.known and self.known.rough())

    def rows(self, space: FactorSpace, points: Points, pool: int = 1) -> Rows:
        """The rows to solve: all settings of one point, then of the next, so that more points only add work
        at the end.
        """
        index = np.repeat(np.arange(len(points.unit)).reshape(-1, 1, pool), self.count, 1).ravel()
        repeats = len(points.unit) // pool
        given = {name: np.tile(np.repeat(values, pool), repeats) for name, values in self.settings.items()}
        return space.rows(points.take(index), given)

    def solve(self, rows: Rows, streams: Array, histories: Array, pool: int = 1) -> Solved:
        count = self.count
        runner = self.runner
        each = np.repeat(histories, count)
        if self.known and is_worth_interpolating(runner):
            found = self.known.solve(runner, self.stage, rows, self.kept)
        else:
            found = runner.solve(self.stage, rows, np.repeat(streams, count), each, self.columns, pool)
        evidence = np.ones((len(each), 1)) if found.evidence is None else found.evidence
        evidence = evidence * np.exp(np.reshape(rows.log_weight, (-1, 1)))
        value, spread, evidence = (
            array.reshape(len(streams), count, -1) for array in (found.value, found.spread, evidence)
        )
        effective = (each if found.kept is None else each * found.kept).reshape(-1, count)
        states = {key: state[:: count * pool] for key, state in rows.states.items()}
        return Solved(value, spread, evidence, effective if runner.solver.simulates else None, states)

    def solve_leniently(self, space: FactorSpace, points: Points, streams: Array, histories: Array) -> Solved:
        """As `solve`, but with NaN where the model is invalid or beyond the solver, as it may be far in a
        tail.
        """
        valid = self._valid(space, points)
        # A stand-in keeps each point in its place. The middle of the factors is known to be valid.
        index = np.where(valid, np.arange(len(valid)), valid.argmax())
        if not valid.any():
            points = space.middle(1)
        lenient = replace(self, runner=self.runner.lenient())
        solved = lenient.solve(self.rows(space, points.take(index)), streams, np.where(valid, histories, 1))
        solved.value[~valid] = np.nan
        solved.spread[~valid] = 0.0
        return solved

    def _valid(self, space: FactorSpace, points: Points) -> Array:
        def check(some: Array) -> None:
            try:
                rows = self.rows(space, points.take(some))
                self.runner.problem.system.check(rows.values, rows.where)
            except InvalidValues as error:
                by_point = np.broadcast_to(error.valid, len(some) * self.count).reshape(len(some), -1)
                raise InvalidValues(error.problem, error.key, valid=by_point.all(1)) from None

        valid = np.zeros(len(points.unit), bool)
        valid[on_valid_rows(len(valid), check).rows] = True
        return valid
