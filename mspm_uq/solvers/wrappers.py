"""Solvers that are made of others."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.model.expression import Array
from mspm_uq.model.inner import MixingRule, describe_draw
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Fault, Layout, Solution, Solver, System, Unsupported, Work
from mspm_uq.solvers.probability.laplace import FURTHEST
from mspm_uq.solvers.probability.random import as_uniform, mixed_keys

_REACHES = (6.5, 5.5, 4.5)
"""In normal scores. A shorter one is taken where the model is invalid further out."""
_MOST_NODES, _SIMULATED_NODES = 1024, 256
_MOST_NUMBERS = 4e6


class _Wrapper(Solver):
    def __init__(self, solver: Solver, system: System | None = None) -> None:
        self.solver, self.system, self.layout = solver, system or solver.system, solver.layout
        self.name, self.settings = solver.name, solver.settings
        self.simulates, self.weighs, self.step_bias = solver.simulates, solver.weighs, solver.step_bias

    def setup_effort(self, work: Work) -> float:
        return self.solver.setup_effort(work)

    def warm_up(self) -> None:
        self.solver.warm_up()


class Lenient(_Wrapper):
    """NaN for a row that the solver cannot do. The spread is then inf if the model is valid there."""

    def solve(self, work: Work, stop: Array) -> Solution:
        try:
            solution = self.solver.solve(work, stop)
            solution.value[~np.isfinite(solution.value).all(1)] = np.nan
            return solution
        except (Fault, Unsupported) as failure:
            if len(work) == 1:
                blank = np.full((1, self.layout.width), np.nan)
                return Solution(blank, np.full(blank.shape, 0.0 if isinstance(failure, Fault) else np.inf))
        parts = [
            self.solve(work.take(rows), stop)
            for rows in np.array_split(np.arange(len(work)), min(len(work), 8))
        ]
        return Solution(np.vstack([part.value for part in parts]), np.vstack([part.spread for part in parts]))


class Effort(NamedTuple):
    """For a simulation that stands in for an exact solver."""

    histories: int
    max_events: int
    stream: int
    z: float
    """Its error bound is this many standard errors."""


class Bounded(_Wrapper):
    """A simulator with fixed random numbers, whose confidence interval is taken as a bound."""

    def __init__(self, solver: Solver, effort: Effort) -> None:
        super().__init__(solver)
        self.simulates = self.weighs = False
        self.settings, self._effort = f"{solver.settings} bounded {effort}", effort

    def solve(self, work: Work, stop: Array) -> Solution:
        count, z = self._effort.histories, self._effort.z
        streams = np.full(len(work), self._effort.stream, np.uint64)
        found = self.solver.solve(Work(work.values, streams, np.full(len(work), count)), stop)
        evidence, effective = np.ones((len(work), 1)), np.full((len(work), 1), float(count))
        if "evidence" in self.layout.spans:
            evidence = np.maximum(found.value[:, -1:], 1e-300)
            effective = np.maximum(
                count * evidence * (evidence / np.maximum(found.spread[:, -1:], 1e-300)), 1
            )
        variance = np.maximum(found.spread / evidence - (found.value / evidence) ** 2, 0) / effective
        unseen = z * z / effective * self.layout.is_probability * (not self.solver.weighs)
        return Solution(found.value, evidence * (z * np.sqrt(variance) + unseen), found.effort)


class Joined(Solver):
    """The columns of several exact solvers, side by side. The first one's evidence serves all."""

    def __init__(self, parts: list[Solver]) -> None:
        self.parts, self.system, self.name = parts, parts[0].system, parts[0].name
        self.settings = " and ".join(part.settings for part in parts)
        sections = {name: axes for part in parts for name, axes in part.layout.sections.items()}
        sections = {name: sections[name] for name in sorted(sections, key=lambda name: name == "evidence")}
        self.layout = Layout(
            {axis: labels for part in parts[::-1] for axis, labels in part.layout.labels.items()}, sections
        )

    def warm_up(self) -> None:
        for part in self.parts:
            part.warm_up()

    def solve(self, work: Work, stop: Array) -> Solution:
        value, spread = np.zeros((2, len(work), self.layout.width))
        solved = [part.solve(work, stop) for part in self.parts]
        for part, found in list(zip(self.parts, solved, strict=True))[::-1]:
            ratio = (
                solved[0].value[:, -1:] / np.maximum(found.value[:, -1:], 1e-300)
                if "evidence" in part.layout.spans
                else 1.0
            )
            for section, span in part.layout.spans.items():
                value[:, self.layout.spans[section]] = ratio * found.value[:, span]
                spread[:, self.layout.spans[section]] = ratio * found.spread[:, span]
        return Solution(value, spread, sum(found.effort for found in solved))


class LikeUnits(_Wrapper):
    """An exact solver's columns, and then the chance that any of so many units has failed by the horizon."""

    def __init__(self, solver: Solver, units: int) -> None:
        super().__init__(solver)
        self._units, self.settings = units, f"{solver.settings} of {units}"
        self.layout = Layout(solver.layout.labels, {"any_failure": ()} | solver.layout.sections)

    def solve(self, work: Work, stop: Array) -> Solution:
        found = self.solver.solve(work, stop)
        failure, error = (
            self.solver.layout.view(array, "failure")[:, -1] for array in (found.value, found.spread)
        )
        if self._units > 1:
            with np.errstate(divide="ignore"):
                failure, most = (
                    -np.expm1(self._units * np.log1p(-np.clip(chance, 0, 1)))
                    for chance in (failure, failure + error)
                )
            error = most - failure
        return Solution(
            np.column_stack([failure, found.value]), np.column_stack([error, found.spread]), found.effort
        )


class Folded(_Wrapper):
    """Sums the copies of each state that modes make."""

    def __init__(self, solver: Solver, model: System) -> None:
        assert isinstance(model, StateModel)
        super().__init__(solver, model)
        whole = solver.layout
        self.layout = Layout(whole.labels | {"state": list(model.reported_states)}, whole.sections)
        self._columns = np.concatenate(
            [
                np.ravel(self.layout.columns(section)[list(model.origins) if axes[:1] == ("state",) else ...])
                for section, axes in whole.sections.items()
            ]
        )

    def solve(self, work: Work, stop: Array) -> Solution:
        whole, sums = self.solver.solve(work, stop), np.zeros((2, self.layout.width, len(work)))
        for folded, part in zip(sums, (whole.value, whole.spread), strict=True):
            np.add.at(folded, self._columns, part.T)
        return Solution(sums[0].T.copy(), sums[1].T.copy(), whole.effort)


class OverUnits(_Wrapper):
    """The mean over the factors that differ from unit to unit.

    An exact solver gets a quadrature that is refined until two rules agree; what they still differ by is
    added to the error. A simulator gets a randomly shifted lattice, partly spread wide to reach the tails.
    Each row has its own shift, so the outer loop's replicates show that error.
    """

    def __init__(self, solver: Solver, system: System, tolerance: float) -> None:
        super().__init__(solver, system)
        assert system.by_unit
        self._inner, self.tolerance = system.by_unit, tolerance

    def setup_effort(self, work: Work) -> float:
        return 1e6 + _SIMULATED_NODES * self.solver.setup_effort(work)

    def solve(self, work: Work, stop: Array) -> Solution:
        size = 1 if self.simulates else max(int(_MOST_NUMBERS / (64 * self.layout.width)), 1)
        parts = [Solution(*np.zeros((2, 0, self.layout.width)))]
        pending = [slice(at, min(at + size, len(work))) for at in range(0, len(work), size)]
        while pending and not stop[0]:
            rows = pending.pop(0)
            try:
                parts.append(
                    self._solve(work.take(rows), stop, _REACHES[: 3 if rows.stop == rows.start + 1 else 1])
                )
            except (Fault, Unsupported) as failure:
                if rows.stop == rows.start + 1:
                    raise (
                        Fault(failure.problem, rows.start) if isinstance(failure, Fault) else failure
                    ) from None
                pending[:0] = [slice(at, at + 1) for at in range(rows.start, rows.stop)]
        value, spread = (np.vstack([getattr(part, name) for part in parts]) for name in ("value", "spread"))
        missing = ((0, len(work) - len(value)), (0, 0))
        return Solution(np.pad(value, missing), np.pad(spread, missing), sum(part.effort for part in parts))

    def _solve(self, work: Work, stop: Array, reaches: tuple[float, ...]) -> Solution:
        try:
            if self.simulates:
                return self._simulate(work, stop, wide=reaches[0] == _REACHES[0])
            found = self._integrate(work, stop, reaches[0])
        except (Fault, Unsupported):
            if len(reaches) == 1:
                raise
            return self._solve(work, stop, reaches[1:])
        if "failure" in self.layout.spans and self.system.can_fail and reaches[0] == _REACHES[0]:
            # What lies beyond the rule may be much of a small probability.
            failure = self.layout.view(found.value, "failure")[:, -1]
            if (self.tolerance * failure < 10 * self._beyond(reaches[0]) * self._evidence(found.value)).any():
                try:
                    further = self._integrate(work, stop, FURTHEST)
                except (Fault, Unsupported):
                    return found
                return replace(further, effort=further.effort + found.effort)
        return found

    def _evidence(self, value: Array) -> Array:
        return value[:, -1] if "evidence" in self.layout.spans else np.ones(len(value))

    def _beyond(self, reach: float) -> float:
        dimensions = self._inner.continuous
        return (
            math.erfc(reach / math.sqrt(2))
            if dimensions == 1
            else math.exp(-(reach**2) / 2) * (dimensions > 0)
        )

    def _at_nodes(self, work: Work, unit: Array, states: Mapping[Any, Array]) -> tuple[Array, Array]:
        """(rows × nodes, 1, inputs), and the factors (rows, nodes) on the nodes' weights."""
        names, count = self.system.inputs, len(work) * len(unit)
        row = dict(zip(names, np.repeat(work.values[:, 0], len(unit), 0).T, strict=True))
        try:
            tiled = {key: np.tile(state, len(work)) for key, state in states.items()}
            values, factors = self._inner.weighted_values(row, np.tile(unit, (len(work), 1)), tiled)
            self.system.check(values, lambda at: describe_draw(self._inner, values, at))
        except StudyError as error:
            raise Fault(str(error)) from None
        matrix = np.array([np.broadcast_to(values[name], count) for name in names]).T
        return matrix.reshape(count, 1, -1).copy(), factors.reshape(len(work), -1)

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

    def _integrate(self, work: Work, stop: Array, reach: float) -> Solution:
        layout, effort, level = self.layout, 0.0, 0
        value, spread, gap = np.zeros((3, len(work), layout.width))
        rows = np.arange(len(work))
        while len(rows) and not stop[0]:
            size, before = len(self._inner.rule(level, reach).weights), value[rows]
            (unit, states, weights), kept = self._added_nodes(level, reach)
            for part in np.array_split(
                rows, min(math.ceil(len(rows) * len(unit) * layout.width / _MOST_NUMBERS), len(rows))
            ):
                values, factors = self._at_nodes(work.take(part), unit, states)
                found = self.solver.solve(
                    Work(values, np.zeros(len(values), np.uint64), np.ones(len(values), np.int64)), stop
                )
                for mean, each in ((value, found.value), (spread, found.spread)):
                    added = (weights * factors)[:, None] @ each.reshape(len(part), len(unit), -1)
                    mean[part] = kept * mean[part] + added[:, 0]
                effort += found.effort + 5e5
            if not self._inner.continuous:
                break
            if level:
                # Where it converges slowly, two rules may agree by chance.
                gap[rows] = np.maximum(2 * np.abs(value[rows] - before), gap[rows] / 4 * (level > 2))
                rows = rows[(gap[rows] > self.tolerance * self._sizes(value[rows])).any(1)]
            level += 1
            if level > 1 and size >= _MOST_NODES * (1 if self._inner.continuous > 2 else 0.7):
                break
        tail = self._beyond(reach) * np.where(
            layout.is_probability, self._evidence(value)[:, None], np.abs(value)
        )
        return Solution(value, spread + gap + tail, effort)

    def _sizes(self, value: Array) -> Array:
        """Each column's own, or a part of the largest in its curve or section."""
        sizes = np.abs(value)
        for section, axes in self.layout.sections.items():
            if axes and (part := self.layout.view(sizes, section)).size:
                np.maximum(part, 0.1 * part.max(-1, keepdims=True), out=part)
        return sizes + 1e-25

    def _simulate(self, work: Work, stop: Array, *, wide: bool) -> Solution:
        from scipy.special import ndtr, ndtri

        histories, dimensions = int(work.histories[0]), self._inner.dimensions
        count, key = min(histories, _SIMULATED_NODES), mixed_keys(work.streams, work.first)
        unit = (as_uniform(mixed_keys(key, np.arange(dimensions + 1))) + _lattice(count, dimensions + 1)) % 1
        scores, weights = ndtri(np.clip(unit[:, :-1], 1e-16, 1 - 1e-16)), np.ones(count)
        if wide and count >= 64:
            width = 1 + 1 / math.sqrt(dimensions)
            scores = np.clip(scores * np.where(unit[:, -1:] < 0.25, width, 1), -FURTHEST, FURTHEST)
            weights = 1 / (0.75 + 0.25 * np.exp((scores**2).sum(1) * (1 - width**-2) / 2) / width**dimensions)
        each = histories // count + (np.arange(count) < histories % count)
        streams = mixed_keys(key, dimensions + 1 + np.arange(count))
        values, factors = self._at_nodes(work, ndtr(scores), {})
        found = self.solver.solve(Work(values, streams, each), stop)
        weights = weights * factors / (weights * factors).sum()
        return Solution(weights @ found.value, weights @ found.spread, found.effort)


def _lattice(count: int, dimensions: int) -> Array:
    """Even steps in the first coordinate, and Richtmyer's multiples of the roots of primes in the others."""
    primes = [
        number for number in range(2, 20 * dimensions) if all(number % other for other in range(2, number))
    ]
    return np.outer(np.arange(count), [1 / count, *np.sqrt(primes[: dimensions - 1])])
