"""Refines the renewal equations' step and shock-count cut-off until they meet the tolerance."""

from __future__ import annotations

import math

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Layout, RowSolver, Unsupported, running
from mspm_uq.solvers.renewal.equations import Attempt, solve_on_grid
from mspm_uq.solvers.renewal.stays import InvalidLevel, Row, StateStay
from mspm_uq.solvers.renewal.wiring import Wiring, wire
from mspm_uq.solvers.state_program import compile_states

_LEAST_CELLS = 40
_MOST_EFFORT = 1e10
"""About ten seconds for one row."""
_MOST_BYTES = 1.5e9
_FLOOR = 1e-30
"""Probabilities are not resolved below this."""
_SAFETY = 2.0


class RenewalSolver(RowSolver):
    name = "renewal"
    system: StateModel

    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        if "age" in model.names:
            raise Unsupported("a rate depends on `age`")
        if model.shocks and not model.shocks.restarts:
            for timing in model.timings:
                if timing.law and "shocks" in timing.law.names:
                    raise Unsupported(
                        f"the law of {timing.key} changes with `shocks` while its clock continues"
                    )
        self.system, self.tolerance = model, tolerance
        self.layout = Layout.of(model, times)
        self._compiled = compile_states(model)
        unreachable = set(model.unreachable())
        self._working = [
            i for i, name in enumerate(model.states) if i not in model.failed and name not in unreachable
        ]
        self._wirings: dict[tuple[int, ...], Wiring] = {}
        self._curves = np.concatenate(
            [self.layout.columns(section).reshape(-1, len(times)) for section in ("failure", "states")]
        )

    def warm_up(self) -> None:
        idle = StateModel(("only",), frozenset(), 0, (), None)
        RenewalSolver(idle, np.array([0.0, 1.0]), 1e-4).solve_row(np.empty(0), running())

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        stays = self.stays(values)
        intervals = self._curves.shape[1] - 1
        stride, effort, worst = math.ceil(_LEAST_CELLS / intervals), 0.0, math.inf
        while not stop[0]:
            cost = self._effort(stays, stride * intervals)
            if cost > _MOST_EFFORT:
                raise Unsupported(self._describe_shortfall(worst))
            attempt = self.attempt(stays, stride, stop)
            effort += cost
            value, scale = attempt.values[0], self._scales(attempt.values[0])
            error = self._step_error(attempt)
            worst = float((error[self._curves] / scale).max())
            overflow = (attempt.overflow / (self.tolerance * scale.min(0))).max(1)
            if worst / self.tolerance + overflow.sum() <= 1:
                return self._finish(value, error, attempt, effort)
            if not worst <= 0.5 * self.tolerance:
                # No step converges faster than fifth order, so a hopeless case need not be tried.
                hope = (worst / self.tolerance) ** 0.2 if worst < 0.1 else 2
                if math.isnan(worst) or self._effort(stays, stride * intervals * hope) > _MOST_EFFORT:
                    raise Unsupported(self._describe_shortfall(worst))
                stride *= 2
            for stay in stays:
                if (excess := 2 * overflow[stay.state] * len(stays)) > 1 and worst < 0.1:
                    aim = attempt.overflow[stay.state, -1] / excess / 10
                    stay.deepen(aim, least=stay.levels + 1 if stay.barrier else math.ceil(1.2 * stay.levels))
        return np.zeros(self.layout.width), np.zeros(self.layout.width), effort

    def stays(self, values: Array) -> list[StateStay]:
        # A panel's error goes as the 2.4th power of its roughness: keep it 10,000 times under the tolerance.
        roughness = (1e-4 * min(self.tolerance, 1e-3)) ** (1 / 2.4)
        horizon = float(self.layout.labels["time"][-1])
        row = Row(self._compiled, values, self._compiled.program.registers(values), horizon, roughness)
        return [StateStay(row, state, 1e-3 * self.tolerance) for state in self._working]

    def attempt(self, stays: list[StateStay], stride: int, stop: Array) -> Attempt:
        while True:
            levels = tuple(stay.phases for stay in stays)
            if levels not in self._wirings:
                self._wirings[levels] = wire(self._compiled, self.layout, stays)
            try:
                return solve_on_grid(self.system, self.layout, stays, self._wirings[levels], stride, stop)
            except InvalidLevel:
                continue

    def _scales(self, value: Array) -> Array:
        """What the tolerance is relative to: (curves, times).

        At the horizon, each probability itself. Earlier bounds may be ten times as loose, and looser
        still in the first tenth, since no grid has relative accuracy just where a curve leaves zero.
        For the same reason a neighbour's value counts, and a small part of the curve's peak.
        """
        curves = np.abs(value[self._curves])
        early = math.ceil((curves.shape[1] - 1) / 10)
        scale = curves.copy()
        scale[:, :-1] = 10 * np.maximum(curves[:, :-1], curves[:, 1:])
        scale[:, :early] = 100 * curves[:, : early + 1].max(1, keepdims=True)
        floor = np.maximum(1e-6 * curves.max(1, keepdims=True), 100 * _FLOOR / self.tolerance)
        scale[:, :-1] = np.maximum(scale[:, :-1], 1e3 * floor)
        return np.maximum(scale, floor)

    def _step_error(self, attempt: Attempt) -> Array:
        """The straight lines' error stands for the quadratics'. It may pass through zero, so neighbours count."""
        value = np.abs(attempt.values[0])
        error = _SAFETY * np.abs(attempt.values[0] - attempt.values[1])
        for section in ("failure", "reliability", "states"):
            own, size = self.layout.view(error, section), self.layout.view(value, section)
            gap = own.copy()
            ratio = size[..., 1:] / np.maximum(size[..., :-1], 1e-300)
            np.maximum(own[..., 1:], 0.5 * gap[..., :-1] * np.minimum(ratio, 1), out=own[..., 1:])
            np.maximum(own[..., :-1], 0.5 * gap[..., 1:] / np.maximum(ratio, 1), out=own[..., :-1])
        return error + value * (1e-2 * min(self.tolerance, 1e-3) + 1e-15 * attempt.transitions)

    def _finish(
        self, value: Array, error: Array, attempt: Attempt, effort: float
    ) -> tuple[Array, Array, float]:
        layout, overflow = self.layout, attempt.overflow.sum(0)
        for section, axes in layout.sections.items():
            span = {"time_in_state": float(layout.labels["time"][-1]), "mean_shocks": 1 + attempt.transitions}
            layout.view(error, section)[...] += _FLOOR + (
                overflow if "time" in axes else overflow[-1] * span.get(section, 1)
            )
        bounded = np.clip(value, 0, np.where(layout.is_probability, 1, np.inf))
        return bounded, error + np.abs(bounded - value), effort

    @staticmethod
    def _effort(stays: list[StateStay], cells: float) -> float:
        channels = sum(stay.phases * stay.channels for stay in stays)
        if channels * cells * 120 + 200 * len(stays) ** 2 > _MOST_BYTES:
            return math.inf
        return 3e5 + 0.4 * channels * cells * (cells + 150) + 15 * len(stays) ** 2 * (cells + len(stays))

    def _describe_shortfall(self, worst: float) -> str:
        if math.isinf(worst):
            return "it has too many states, shocks or output points for the limit on work"
        return f"it reaches a relative error of {worst:.1g} within the limit on work, and run.tolerance is {self.tolerance:g}"
