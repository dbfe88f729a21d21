"""Spares a search most of its solves, where the solver is exact and dear, and few of its arguments vary.

A search solves the same samples at many settings, and others in the tails. Those rows lie close together as
the solver sees them. So a few that lie far apart are solved, and the rest are interpolated wherever that
meets the solver's tolerance (`surrogate/interpolant.py`). More are solved until every row is one or the
other. What the fit may miss is added to each row's error.

An argument that no continuous factor moves, such as an interval between inspections, is never interpolated
in. Rows are parted into groups by it, and each group has solves of its own.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import Runner
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.sources import Rows
from mspm_uq.solvers.base import Layout, Solution
from mspm_uq.surrogate.interpolant import MOST_FEATURES, Interpolant
from mspm_uq.surrogate.scales import distinct_rows
from mspm_uq.surrogate.spreading import furthest_apart, standardised

# These trade solves against fitting. A row is interpolated only if it meets the tolerance, whatever they are.
_DEAR_SOLVE = 2e5
"""The effort of a row, under which fitting would take longer than solving."""
_FIRST_SOLVES = {1: 12, 2: 48, 3: 128}
"""How many rows of a group are solved before the first fit, by the number of features."""
_GROWTH = 0.5
"""Each later round adds this share of the solves that a group has."""
_OF_UNMET = 0.3
"""It adds no more than this share of the rows that do not yet meet the tolerance."""
_WORTH_A_FIT = 6
"""Fewer rows than this are solved sooner than the fit is made again."""
_MOST_SOLVES = 640
"""The most solves that a group keeps. If those leave rows that do not meet the tolerance, all such rows are
solved.
"""
_MOST_NUMBERS = 2**22
"""The most values that are kept. Past that, the groups that were used longest ago are forgotten."""
_ROUGH = 0.01
"""The tolerance that serves a search of the tails."""


class _Columns(NamedTuple):
    is_probability: Array
    tolerances: Array


class _Group:
    """The true solves that are known. Each array is by solve."""

    def __init__(self, arguments: int, columns: int) -> None:
        self.arguments = np.empty((0, arguments))
        self.values = np.empty((0, columns))
        self.errors = np.empty((0, columns))
        self._places: dict[bytes, int] = {}
        self._interpolants: dict[bytes, tuple[Interpolant, int]] = {}
        """By the tolerances: the latest, and how many solves it has."""

    def add(self, arguments: Array, values: Array, errors: Array) -> None:
        valid = np.isfinite(values).all(1) & np.isfinite(errors).all(1)
        kept = np.flatnonzero(valid)[: _MOST_SOLVES - len(self.values)]
        self._places |= {row.tobytes(): place for place, row in enumerate(arguments[kept], len(self.values))}
        self.arguments = np.vstack([self.arguments, arguments[kept]])
        self.values = np.vstack([self.values, values[kept]])
        self.errors = np.vstack([self.errors, errors[kept]])

    def read(self, arguments: Array, columns: _Columns) -> tuple[Array, Array, Array]:
        """The values and errors at these, and whether each row meets the tolerance."""
        places = np.array([self._places.get(row.tobytes(), -1) for row in arguments])
        is_met = places >= 0
        values, errors = np.zeros((2, len(arguments), self.values.shape[1]))
        values[is_met] = self.values[places[is_met]]
        errors[is_met] = self.errors[places[is_met]]

        def interpolate(interpolant: Interpolant) -> None:
            rest = np.flatnonzero(~is_met)
            if not len(rest):
                return
            found = interpolant.at(arguments[rest])
            if found:
                served = rest[found.rows]
                values[served] = found.values
                errors[served] = found.errors
                is_met[served] = True

        key = columns.tolerances.tobytes()
        latest, fitted = self._interpolants.get(key, (None, 0))
        if latest:
            interpolate(latest)
        has_new_solves = len(self.values) > max(fitted, _FIRST_SOLVES[1] - 1)
        if has_new_solves and np.count_nonzero(~is_met) >= _WORTH_A_FIT:
            latest = Interpolant(self.arguments, self.values, self.errors, *columns)
            self._interpolants[key] = latest, len(self.values)
            interpolate(latest)
        return values, errors, is_met

    def to_solve(self, arguments: Array) -> Array:
        """The indices of the rows to solve next: a few that lie far apart, or all if a fit would not pay."""
        known = len(self.values)
        everything = np.arange(len(arguments))
        if len(arguments) < 2 * _WORTH_A_FIT or known >= _MOST_SOLVES:
            return everything
        features = standardised(np.vstack([self.arguments, arguments]))
        if not 0 < features.shape[1] <= MOST_FEATURES:
            return everything
        later = min(_GROWTH * known, _OF_UNMET * len(arguments))
        count = int(max(_FIRST_SOLVES[features.shape[1]] - known, later, _WORTH_A_FIT))
        if count > len(arguments) - _WORTH_A_FIT:
            return everything
        return furthest_apart(features, count, known) - known


class KnownSolves:
    def __init__(self, tolerance: float, *, earlier: float) -> None:
        """`tolerance` holds at the horizon, and `earlier` for a curve before it. Both are relative."""
        self._tolerance = tolerance
        self._earlier = earlier
        self._groups: dict[Hashable, _Group] = {}

    def rough(self) -> KnownSolves:
        """A looser copy, for a search of the tails. The two share their solves, unless the search has a
        rougher solver.
        """
        other = copy.copy(self)
        other._tolerance = max(self._tolerance, _ROUGH)
        other._earlier = max(self._earlier, _ROUGH)
        return other

    def solve(self, runner: Runner, stage: str, rows: Rows, columns: Array) -> Solution:
        """As `Runner.solve`, but rows are interpolated wherever that meets the tolerance."""
        problem = runner.problem
        problem.system.check(rows.values, rows.where)
        arguments = problem.arguments.evaluate(rows.values, rows.count)
        first, copies = distinct_rows(arguments)
        sightings = len(runner.layout.labels.get("sighting", ()))
        tolerances = np.where(_is_before_horizon(runner.layout)[columns], self._earlier, self._tolerance)
        # The chance of the sightings follows the columns. It may be a density.
        described = _Columns(
            np.append(runner.layout.is_probability[columns], np.zeros(sightings, bool)),
            np.append(tolerances, np.full(sightings, self._tolerance)),
        )

        def solve(chosen: Array) -> tuple[Array, Array]:
            found = runner.solve(
                stage, rows.take(first[chosen]), np.zeros(len(chosen), np.uint64), 1, columns
            )
            if found.evidence is None:
                return found.value, found.spread
            return np.hstack([found.value, found.evidence]), np.hstack([found.spread, 0 * found.evidence])

        kind = runner.solver.settings, columns.tobytes()
        parts = self._parted(kind, arguments[first], _is_continuous(problem), len(described.tolerances))
        values, errors = _filled(parts, described, len(first), solve)
        self._forget_oldest()
        width = len(columns)
        evidence = values[copies, width:] if sightings else None
        return Solution(values[copies, :width], errors[copies, :width], 0.0, evidence)

    def _parted(
        self, kind: Hashable, arguments: Array, is_continuous: Array, columns: int
    ) -> list[tuple[_Group, Array, Array]]:
        """Each group, with the indices of its rows, and their arguments that may be interpolated in."""
        is_free = is_continuous & np.isfinite(arguments)
        labels = np.column_stack([np.where(is_free, 0, arguments), is_free])
        first, copies = distinct_rows(labels)
        parts = []
        for row, members in zip(first, _members(copies), strict=True):
            key = kind, labels[row].tobytes()
            group = self._groups.pop(key, None) or _Group(int(is_free[row].sum()), columns)
            self._groups[key] = group
            parts.append((group, members, arguments[members][:, is_free[row]]))
        return parts

    def _forget_oldest(self) -> None:
        numbers = sum(group.values.size for group in self._groups.values())
        while numbers > _MOST_NUMBERS:
            numbers -= self._groups.pop(next(iter(self._groups))).values.size


def is_worth_interpolating(runner: Runner) -> bool:
    is_exact = runner.solver.meets_tolerance or runner.solver.hides_simulation
    return is_exact and bool(_is_continuous(runner.problem).any()) and runner.cost.per_row >= _DEAR_SOLVE


def likely_solves(runner: Runner, rows: Rows) -> int:
    """How many of these rows will be solved, if the output is smooth and the tolerance loose."""
    arguments = runner.problem.arguments.evaluate(rows.values, rows.count)
    distinct = len(distinct_rows(arguments)[0])
    if not is_worth_interpolating(runner):
        return distinct
    is_continuous = _is_continuous(runner.problem)
    groups = len(distinct_rows(arguments[:, ~is_continuous])[0])
    features = standardised(arguments[:, is_continuous]).shape[1]
    return min(distinct, groups * _FIRST_SOLVES.get(features, distinct))


def _filled(
    parts: list[tuple[_Group, Array, Array]],
    columns: _Columns,
    count: int,
    solve: Callable[[Array], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """The values and errors of all the rows. The groups go in step, so that they are solved together."""
    values, errors = np.zeros((2, count, parts[0][0].values.shape[1]))
    while parts:
        chosen = []
        waiting = []
        for group, members, arguments in parts:
            values[members], errors[members], is_met = group.read(arguments, columns)
            if is_met.all():
                continue
            unmet = np.flatnonzero(~is_met)
            picks = unmet[group.to_solve(arguments[unmet])]
            chosen.append((group, members[picks], arguments[picks]))
            rest = np.setdiff1d(unmet, picks)
            if len(rest):
                waiting.append((group, members[rest], arguments[rest]))
        if chosen:
            solved = np.sort(np.concatenate([members for _, members, _ in chosen]))
            values[solved], errors[solved] = solve(solved)
        for group, members, arguments in chosen:
            group.add(arguments, values[members], errors[members])
        parts = waiting
    return values, errors


def _members(labels: Array) -> list[Array]:
    """The indices that have each label, from 0 up."""
    return np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])


def _is_before_horizon(layout: Layout) -> Array:
    """For each column, whether it is a point of a curve before the horizon."""
    found = np.zeros(layout.width, bool)
    for section, axes in layout.sections.items():
        if axes[-1:] == ("time",):
            layout.view(found, section)[..., :-1] = True
    return found


def _is_continuous(problem: Problem) -> Array:
    """For each of the solver's arguments, whether a continuous factor moves it."""
    inputs = problem.inputs
    factors = {name for name in inputs.factors if inputs.sources[name].continuous}
    behind = (with_ancestors(part.names, inputs.needs) for part in problem.arguments.parts)
    return np.array([not factors.isdisjoint(names) for names in behind], bool)
