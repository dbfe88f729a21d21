"""Solvers that are made of others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Fault, Layout, Solution, Solver, System, Unsupported, Work

_LEAST_SURVIVAL = 1e-280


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
        self.weighs = solver.weighs
        self.survival_biased = solver.survival_biased
        self.step_bias = solver.step_bias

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


class Bounded(Wrapper):
    """A simulator with fixed random numbers, whose confidence interval is taken as a bound."""

    def __init__(self, solver: Solver, effort: Effort) -> None:
        super().__init__(solver)
        self.simulates = self.weighs = False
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
        unseen = z * z / effective * self.layout.is_probability * (not self.solver.weighs)
        return Solution(found.value, evidence * (z * np.sqrt(variance) + unseen), found.effort)


class Joined(Solver):
    """The columns of several exact solvers, side by side. The first one's evidence serves all."""

    def __init__(self, parts: list[Solver]) -> None:
        self.parts = parts
        self.system = parts[0].system
        self.name = parts[0].name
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


class Derived(Wrapper):
    """An exact solver's columns, after two that follow from them in each row: the chance that any of so many
    units has failed by the horizon, and the failure rate over the last step before it.
    """

    def __init__(self, solver: Solver, units: int) -> None:
        super().__init__(solver)
        self._units = units
        self.settings = f"{solver.settings} of {units}"
        sections = {"any_failure": (), "failure_rate": ()} | solver.layout.sections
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
        with np.errstate(divide="ignore"):
            chance, most = (
                -np.expm1(self._units * np.log1p(-np.clip(each, 0, 1))) for each in (failure, failure + error)
            )
        return chance, most - chance

    def _rate(self, found: Solution) -> tuple[Array, Array]:
        """From whichever curve is small, and so has the digits."""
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
        error = np.minimum(errors / reliability, 1e3).sum(1) / step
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
