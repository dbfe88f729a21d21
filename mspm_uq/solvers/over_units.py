"""A solver's mean over the factors that differ from unit to unit.

If they are discrete, or are one or two in which the model is smooth, an exact solver gets the trapezoidal
rule in their normal scores. That converges faster than any power, so a few dozen solves meet the tolerance.
It is refined until two rules agree, and what they still differ by is added to the error.

Every other case goes to the weighted sample of `factors/averaging.py`. A simulator shares its histories among
units from that sample. Each row has its own, so the outer loop's replicates show that error.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.model.inner import MixingRule, Units, describe_draw
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Fault, Solution, Solver, System, Unsupported, Work, row_by_row
from mspm_uq.solvers.probability.laplace import FURTHEST
from mspm_uq.solvers.probability.random import mixed_keys
from mspm_uq.solvers.wrappers import Lenient, Wrapper

_REACHES = (6.5, 5.5, 4.5)
"""How far the rule reaches, in normal scores. A shorter one is taken where the model is invalid
further out.
"""
_MOST_NODES = {1: 250, 2: 700}
"""The most nodes of a rule, by the number of continuous factors. One that has not settled with this many has
met a kink or a step.
"""
_MOST_EFFORT = 1e9
"""The most effort for one row's rule in two factors. Dearer solves are better spent on a fit."""
_SIMULATED_NODES = 256
"""The most units that a simulator shares a row's histories among."""
_MOST_NUMBERS = 4e6
"""The most nodes times columns that are held at once. It bounds memory."""
_EFFORT_OF_RULE = 5e5
"""The effort of one level of a rule, apart from its solves."""
_EFFORT_OF_SAMPLE = 2e7
"""The effort of a weighted sample, apart from its solves."""
_EFFORT_OF_UNITS = 1e6
"""The effort of drawing the units for a simulator."""
_USUAL_NODES = 64
"""Rows are put in batches as if each had this many nodes."""
_BEYOND_CAUTION = 10
"""The rule is taken further out unless what lies beyond it is this many times under the tolerance."""
_OF_LARGEST = 0.1
"""The tolerance of a column is relative to at least this share of the largest in its curve."""
_NEGLIGIBLE = 1e-25
"""Solvers do not resolve a smaller value."""
_CAUTION = 2
"""A rule's error is taken as this many times its gap from the rule before."""
_FASTEST_FALL = 4
"""After the first levels, that error is not believed to fall more than this many times in one level."""


class OverUnits(Wrapper):
    def __init__(self, solver: Solver, system: System, tolerance: float) -> None:
        super().__init__(solver, system)
        assert system.by_unit
        read = system.by_unit_given_start if isinstance(system, StateModel) else None
        self._inner = read or system.by_unit
        self.tolerance = tolerance
        self._is_read = read is not None
        """Whether an exact reading at time 0 conditions these factors."""
        self._units_of = self._inner.units_of(system)

    def setup_effort(self, work: Work) -> float:
        return _EFFORT_OF_UNITS + _SIMULATED_NODES * self.solver.setup_effort(work)

    def solve(self, work: Work, stop: Array) -> Solution:
        units = [self._units_of(self.system.by_name(row)) for row in work.values[:, 0]]
        value, spread = np.zeros((2, len(work), self.layout.width))
        settled = np.zeros(len(work), bool)
        effort = 0.0
        if not self.simulates and self._inner.continuous <= max(_MOST_NODES):
            smooth = np.flatnonzero([not each.is_abrupt for each in units])
            size = max(int(_MOST_NUMBERS / (_USUAL_NODES * self.layout.width)), 1)
            for rows in (smooth[first : first + size] for first in range(0, len(smooth), size)):
                found, settled[rows] = self._by_rule(work.take(rows), stop)
                value[rows] = found.value
                spread[rows] = found.spread
                effort += found.effort

        def solve_row(row: int) -> tuple[Array, Array, float]:
            if settled[row]:
                return value[row], spread[row], 0.0
            one = work.take(slice(row, row + 1))
            try:
                density = self._density_of_reading(one)
                if not density > 0:
                    return 0 * value[row], 0 * spread[row], 0.0
                if self.simulates:
                    return self._simulate(one, units[row], density, stop)
                mean, error, spent = self._by_sample(units[row], stop)
                return density * mean, density * error, spent
            except StudyError as error:
                raise Fault(str(error)) from None

        found = row_by_row(self.layout, len(work), solve_row, stop)
        return Solution(found.value, found.spread, effort + found.effort)

    def _density_of_reading(self, work: Work) -> float:
        """The density of an exact reading at time 0, in one row. A sample of units has weights that sum to 1,
        and so has lost it.
        """
        if not self._is_read:
            return 1.0
        rule = self._inner.rule(2, _REACHES[-1])
        row = self.system.by_name(work.values[0, 0])
        return float(rule.weights @ self._inner.weighted_values(row, rule.unit, rule.states)[1])

    def _matrix(self, values: Mapping[str, Any], count: int) -> Array:
        """(units, 1, inputs)"""
        matrix = np.array([np.broadcast_to(values[name], count) for name in self.system.inputs], float).T
        return matrix.reshape(count, 1, -1).copy()

    def _exactly(self, solver: Solver, values: Array, stop: Array) -> Solution:
        return solver.solve(
            Work(values, np.zeros(len(values), np.uint64), np.ones(len(values), np.int64)), stop
        )

    def _simulate(self, work: Work, units: Units, density: float, stop: Array) -> tuple[Array, Array, float]:
        histories = int(work.histories[0])
        key = mixed_keys(work.streams, work.first)
        values, weights = units.nodes(min(histories, _SIMULATED_NODES), int(key[0]))
        count = len(weights)
        each = histories // count + (np.arange(count) < histories % count)
        found = self.solver.solve(
            Work(self._matrix(values, count), mixed_keys(key, np.arange(count)), each), stop
        )
        if "evidence" not in self.layout.spans:
            return weights @ found.value, weights @ found.spread, found.effort
        return *self._pooled(found, density * weights, each / histories), found.effort

    def _pooled(self, found: Solution, weights: Array, shares: Array) -> tuple[Array, Array]:
        """The value and spread of weighted histories, from those of units with these `shares` of them."""
        value = weights @ found.value
        spread = np.zeros(self.layout.width)
        sightings = self.layout.spans["evidence"]
        given = slice(sightings.start)
        squares = (weights**2 / shares)[:, None] * found.spread[:, sightings]
        spread[sightings] = squares.sum(0)
        if value[-1] > 0 and spread[-1] > 0:
            evidence = np.where(found.value[:, -1:] > 0, found.value[:, -1:], np.inf)
            means = found.value[:, given] / evidence
            mean = value[given] / value[-1]
            variances = found.spread[:, given] / evidence - means**2 + (means - mean) ** 2
            spread[given] = value[-1] * (mean**2 + squares[:, -1] @ variances / spread[-1])
        return value, spread

    def _by_sample(self, units: Units, stop: Array) -> tuple[Array, Array, float]:
        layout = self.layout
        efforts = [_EFFORT_OF_SAMPLE]

        def solve(values: Mapping[str, Any], count: int, needed: Array) -> tuple[Array, Array]:
            matrix = self._matrix(values, count)
            value, error = np.zeros((2, count, layout.width))
            for rows, solver in ((needed, self.solver), (~needed, Lenient(self.solver))):
                if rows.any():
                    try:
                        found = self._exactly(solver, matrix[rows], stop)
                    except Fault as fault:
                        where = describe_draw(self._inner, values, int(np.flatnonzero(rows)[fault.row]))
                        raise Fault(fault.problem + where) from None
                    value[rows] = found.value
                    error[rows] = found.spread
                    efforts.append(found.effort)
            if stop[0]:
                value[:] = error[:] = 0.0
            return value, error

        goal = max(self.tolerance, self._inner.precision)
        mean, error = units.average(solve, layout.is_probability, self._foremost(), goal)
        if "evidence" in layout.spans and mean[-1] > 0:
            # Every column will be divided by the evidence.
            error = error + np.abs(mean) * error[-1] / mean[-1]
        return mean, error, sum(efforts)

    def _foremost(self) -> list[int]:
        """The columns that the answer prints: values at the horizon, the causes, and the long run."""
        layout = self.layout
        last = ["evidence", "cost", "measures", "failure" if self.system.can_fail else "states"]
        whole = ["causes", "mean_life", "cost_rate", "limit_measures"]
        columns = [layout.columns(section)[..., -1] for section in last[::-1] if section in layout.spans]
        columns += [layout.columns(section) for section in whole if section in layout.spans]
        return [column for part in columns for column in np.ravel(part).tolist()] or [0]

    def _by_rule(
        self, work: Work, stop: Array, reaches: tuple[float, ...] = _REACHES
    ) -> tuple[Solution, Array]:
        """The means by the trapezoidal rule; and, for each row, whether the rule has settled."""
        try:
            found, settled = self._integrate(work, stop, reaches[0])
        except (Fault, Unsupported):
            if len(work) > 1:
                each = [self._by_rule(work.take(slice(row, row + 1)), stop) for row in range(len(work))]
                value, spread = (
                    np.vstack([getattr(part, name) for part, _ in each]) for name in ("value", "spread")
                )
                effort = sum(part.effort for part, _ in each)
                return Solution(value, spread, effort), np.concatenate([done for _, done in each])
            if len(reaches) > 1:
                return self._by_rule(work, stop, reaches[1:])
            return Solution(*np.zeros((2, 1, self.layout.width))), np.zeros(1, bool)
        if "failure" not in self.layout.spans or not self.system.can_fail:
            return found, settled
        # What lies beyond the rule may be much of a small probability.
        failure = self.layout.view(found.value, "failure")[:, -1]
        beyond = self._beyond(reaches[0]) * self._evidence(found.value)
        if (
            reaches[0] == _REACHES[0]
            and (settled & (self.tolerance * failure < _BEYOND_CAUTION * beyond)).any()
        ):
            try:
                further, settled = self._integrate(work, stop, FURTHEST)
            except (Fault, Unsupported):
                return found, settled
            return Solution(further.value, further.spread, further.effort + found.effort), settled
        return found, settled

    def _evidence(self, value: Array) -> Array:
        return value[:, -1] if "evidence" in self.layout.spans else np.ones(len(value))

    def _beyond(self, reach: float) -> float:
        """The probability that lies beyond a rule with this reach."""
        dimensions = self._inner.continuous
        if not dimensions:
            return 0.0
        if dimensions == 1:
            return math.erfc(reach / math.sqrt(2))
        return math.exp(-(reach**2) / 2)

    def _at_nodes(self, work: Work, unit: Array, states: Mapping[Any, Array]) -> tuple[Array, Array]:
        """(rows × nodes, 1, inputs), and the factors (rows, nodes) on the nodes' weights."""
        names = self.system.inputs
        count = len(work) * len(unit)
        row = dict(zip(names, np.repeat(work.values[:, 0], len(unit), 0).T, strict=True))
        try:
            tiled = {key: np.tile(state, len(work)) for key, state in states.items()}
            values, factors = self._inner.weighted_values(row, np.tile(unit, (len(work), 1)), tiled)
            self.system.check(values, lambda at: describe_draw(self._inner, values, at))
        except StudyError as error:
            raise Fault(str(error)) from None
        return self._matrix(values, count), factors.reshape(len(work), -1)

    def _added_nodes(self, level: int, reach: float) -> tuple[MixingRule, float]:
        """The nodes that the level before lacks, and the weight of the rest; or all, if it has others."""

        def keys(rule: MixingRule) -> list[bytes]:
            return [node.tobytes() for node in np.column_stack([rule.unit, *rule.states.values()])]

        rule = self._inner.rule(level, reach)
        known = set(keys(self._inner.rule(level - 1, reach)) if level else ())
        new = np.array([key not in known for key in keys(rule)])
        if (~new).sum() != len(known) or not known:
            return rule, 0.0
        states = {variable: state[new] for variable, state in rule.states.items()}
        return MixingRule(rule.unit[new], states, rule.weights[new]), float(rule.weights[~new].sum())

    def _integrate(self, work: Work, stop: Array, reach: float) -> tuple[Solution, Array]:
        layout = self.layout
        effort = 0.0
        level = 0
        value, spread, gap = np.zeros((3, len(work), layout.width))
        rows = np.arange(len(work))
        while len(rows) and not stop[0]:
            size = len(self._inner.rule(level, reach).weights)
            before = value[rows]
            (unit, states, weights), kept = self._added_nodes(level, reach)
            for part in np.array_split(
                rows, min(math.ceil(len(rows) * len(unit) * layout.width / _MOST_NUMBERS), len(rows))
            ):
                values, factors = self._at_nodes(work.take(part), unit, states)
                found = self._exactly(self.solver, values, stop)
                for mean, each in ((value, found.value), (spread, found.spread)):
                    added = (weights * factors)[:, None] @ each.reshape(len(part), len(unit), -1)
                    mean[part] = kept * mean[part] + added[:, 0]
                effort += found.effort + _EFFORT_OF_RULE
            if not self._inner.continuous:
                rows = rows[:0]
                break
            if level:
                # Where it converges slowly, two rules may agree by chance.
                from_earlier = gap[rows] / _FASTEST_FALL if level > 2 else 0.0
                gap[rows] = np.maximum(_CAUTION * np.abs(value[rows] - before), from_earlier)
                rows = rows[(gap[rows] > self.tolerance * self._sizes(value[rows])).any(1)]
            level += 1
            is_dear = self._inner.continuous > 1 and effort > _MOST_EFFORT * len(work)
            if is_dear or (level > 1 and size >= _MOST_NODES[self._inner.continuous]):
                break
        tail = self._beyond(reach) * np.where(
            layout.is_probability, self._evidence(value)[:, None], np.abs(value)
        )
        return Solution(value, spread + gap + tail, effort), ~np.isin(np.arange(len(work)), rows)

    def _sizes(self, value: Array) -> Array:
        """What each column's tolerance is relative to: its own size, or a part of the largest in its curve or
        section.
        """
        sizes = np.abs(value)
        for section, axes in self.layout.sections.items():
            part = self.layout.view(sizes, section)
            if axes and part.size:
                np.maximum(part, _OF_LARGEST * part.max(-1, keepdims=True), out=part)
        return sizes + _NEGLIGIBLE
