"""Solvers that are made of others."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.outputs import Source, Trait, sections_of
from mspm_uq.solvers.base import Fault, Layout, Solution, Solver, System, Unsupported, Work, row_by_row

_LEAST_SURVIVAL = 1e-280
"""A smaller probability of surviving is too near underflow to have its logarithm taken."""
_MOST_DECLINED = 2
"""Declining is dear, so after so many rows of a block, the exact solver is not asked about the rest."""
_PARTS = 8
"""A block with a row that cannot be solved is split into this many parts, and each is tried again."""
_LARGEST_ERROR = 1e3
"""Keeps the error of a cumulative hazard finite, where survival has no digits left."""


class Wrapper(Solver):
    def __init__(self, solver: Solver, system: System | None = None) -> None:
        self.solver = solver
        self.system = system or solver.system
        self.layout = solver.layout
        self.name = solver.name
        self.settings = solver.settings
        self.meets_tolerance = solver.meets_tolerance
        self.is_first_order = solver.is_first_order
        self.simulates = solver.simulates
        self.hides_simulation = solver.hides_simulation
        self.weighs = solver.weighs
        self.survival_biased = solver.survival_biased
        self.step_bias = solver.step_bias
        self.together = solver.together

    def setup_effort(self, work: Work) -> float:
        return self.solver.setup_effort(work)

    def warm_up(self) -> None:
        self.solver.warm_up()


class Lenient(Wrapper):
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
            for rows in np.array_split(np.arange(len(work)), min(len(work), _PARTS))
        ]
        return Solution(np.vstack([part.value for part in parts]), np.vstack([part.spread for part in parts]))


class Effort(NamedTuple):
    """For a simulation that stands in for an exact solver."""

    histories: int
    max_events: int
    survival_biased: bool
    stream: int
    z: float
    """Its error bound is this many standard errors."""


class Bounded(Wrapper):
    """A simulator with fixed random numbers, whose confidence interval is taken as a bound."""

    def __init__(self, solver: Solver, effort: Effort) -> None:
        super().__init__(solver)
        self.simulates = False
        self.weighs = False
        self.hides_simulation = True
        self.settings = f"{solver.settings} bounded {effort}"
        self._effort = effort

    def solve(self, work: Work, stop: Array) -> Solution:
        count = self._effort.histories
        z = self._effort.z
        streams = np.full(len(work), self._effort.stream, np.uint64)
        found = self.solver.solve(Work(work.values, streams, np.full(len(work), count)), stop)
        evidence = np.ones((len(work), 1))
        effective = np.full((len(work), 1), float(count))
        if "evidence" in self.layout.spans:
            evidence = np.maximum(found.value[:, -1:], 1e-300)
            effective = np.maximum(
                count * evidence * (evidence / np.maximum(found.spread[:, -1:], 1e-300)), 1
            )
        variance = np.maximum(found.spread / evidence - (found.value / evidence) ** 2, 0) / effective
        unseen: Array | float = 0.0
        if not self.solver.weighs:
            unseen = z * z / effective * self.layout.is_probability
        return Solution(found.value, evidence * (z * np.sqrt(variance) + unseen), found.effort)


class OrSimulated(Wrapper):
    """An exact solver, with a simulation in its place for just the rows that it declines."""

    def __init__(self, solver: Solver, stand_in: Callable[[], Solver]) -> None:
        """The stand-in gives bounds, and is built only if it is needed."""
        super().__init__(solver)
        self.settings = f"{solver.settings} or simulated"
        self.hides_simulation = True
        self._build = stand_in

    @cached_property
    def _stand_in(self) -> Solver:
        return self._build()

    def solve(self, work: Work, stop: Array) -> Solution:
        if len(work) != 1:
            with suppress(Unsupported):
                return self.solver.solve(work, stop)
        declined = 0

        def solve_row(row: int) -> tuple[Array, Array, float]:
            nonlocal declined
            one = work.take(slice(row, row + 1))
            if declined < _MOST_DECLINED:
                with suppress(Unsupported):
                    found = self.solver.solve(one, stop)
                    return found.value[0], found.spread[0], found.effort
            declined += 1
            found = self._stand_in.solve(one, stop)
            columns = np.concatenate(
                [self._stand_in.layout.columns(name).ravel() for name in self.layout.sections]
            )
            return found.value[0, columns], found.spread[0, columns], found.effort

        return row_by_row(self.layout, len(work), solve_row, stop)


class Joined(Solver):
    """The columns of several exact solvers, side by side. The first one's evidence serves all."""

    def __init__(self, parts: list[Solver]) -> None:
        self.parts = parts
        self.system = parts[0].system
        self.name = parts[0].name
        self.meets_tolerance = all(part.meets_tolerance for part in parts)
        self.hides_simulation = any(part.hides_simulation for part in parts)
        self.together = max(part.together for part in parts)
        self.settings = " and ".join(part.settings for part in parts)
        sections = {name: axes for part in parts for name, axes in part.layout.sections.items()}
        sections = {name: sections[name] for name in sorted(sections, key=lambda name: name == "evidence")}
        labels = {axis: labels for part in parts[::-1] for axis, labels in part.layout.labels.items()}
        self.layout = Layout(
            labels, sections, frozenset().union(*(part.layout.probabilities for part in parts))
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


def among_units(failure: Array, units: int) -> Array:
    """The probability that any of so many independent units has failed."""
    with np.errstate(divide="ignore"):
        return -np.expm1(units * np.log1p(-np.clip(failure, 0, 1)))


class Derived(Wrapper):
    """An exact solver's columns, after two that follow from them in each row: the chance that any of so many
    units has failed by the horizon, and the failure rate over the last step before it.
    """

    def __init__(self, solver: Solver, units: int) -> None:
        super().__init__(solver)
        self._units = units
        self.settings = f"{solver.settings} of {units}"
        sections = sections_of(Source.DERIVED, {Trait.FAILS}) | solver.layout.sections
        self.layout = Layout(solver.layout.labels, sections)

    def solve(self, work: Work, stop: Array) -> Solution:
        found = self.solver.solve(work, stop)
        layout = self.solver.layout
        evidence = found.value[:, -1:] if "evidence" in layout.spans else np.ones((len(work), 1))
        divisor = np.where(evidence > 0, evidence, np.inf)
        given = Solution(found.value / divisor, found.spread / divisor)
        value, error = (
            evidence * np.column_stack(pair) for pair in zip(self._any(given), self._rate(given), strict=True)
        )
        return Solution(np.hstack([value, found.value]), np.hstack([error, found.spread]), found.effort)

    def _any(self, found: Solution) -> tuple[Array, Array]:
        failure, error = (
            self.solver.layout.view(part, "failure")[:, -1] for part in (found.value, found.spread)
        )
        if self._units == 1:
            return failure, error
        chance = among_units(failure, self._units)
        return chance, among_units(failure + error, self._units) - chance

    def _rate(self, found: Solution) -> tuple[Array, Array]:
        """The failure rate over the last step, and its error. It comes from whichever curve is small, and so
        has the digits.
        """
        layout = self.solver.layout
        # Where survival has no digits left at the horizon, the last step that has some stands in.
        has_digits = (layout.view(found.value, "reliability") > _LEAST_SURVIVAL).sum(1)
        pairs = np.maximum(has_digits - 2, 0)[:, None] + np.arange(2)

        def at_pair(columns: Array, name: str) -> Array:
            return np.take_along_axis(layout.view(columns, name), pairs, 1)

        failure = at_pair(found.value, "failure")
        reliability = np.maximum(at_pair(found.value, "reliability"), _LEAST_SURVIVAL)
        errors = np.minimum(at_pair(found.spread, "failure"), at_pair(found.spread, "reliability"))
        hazard = np.where(failure < 0.5, -np.log1p(-np.clip(failure, 0, 0.5)), -np.log(reliability))
        step = layout.labels["time"][-1] - layout.labels["time"][-2]
        rate = np.maximum(hazard[:, 1] - hazard[:, 0], 0) / step
        error = np.minimum(errors / reliability, _LARGEST_ERROR).sum(1) / step
        return rate, np.where(has_digits < len(layout.labels["time"]), error + rate, error)


class Folded(Wrapper):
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
        whole = self.solver.solve(work, stop)
        sums = np.zeros((2, self.layout.width, len(work)))
        for folded, part in zip(sums, (whole.value, whole.spread), strict=True):
            np.add.at(folded, self._columns, part.T)
        return Solution(sums[0].T.copy(), sums[1].T.copy(), whole.effort)
