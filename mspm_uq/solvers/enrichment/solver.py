"""State-space enrichment, as Li, Zio and Lin (2012) compare it: a discrete-time Markov chain over (state,
shocks, steps in the state).

In the k-th step of a sojourn a transition fires with probability hazard(k Δ) Δ; where those sum to
more than 1 they are scaled down to it. The chain's matrix is never built: each state keeps an array of
probability by shocks and by time of entry. The method is of first order, and its error is estimated
from a second run at half the step.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Fault, Layout, RowSolver, Unsupported, add_derived, add_failure, running
from mspm_uq.solvers.compiling.jit import Kernel, compiled, int64
from mspm_uq.solvers.enrichment.pulses import find_pulse
from mspm_uq.solvers.expressions.formulas import TIE, checked_scale, law_of, shape_at
from mspm_uq.solvers.expressions.interpreter import SHOCKS, run
from mspm_uq.solvers.lowering.state_program import Structure, compile_states
from mspm_uq.solvers.probability.laws import (
    FIXED,
    NO_LAW,
    hazards,
    last_time,
)

_MOST_EFFORT = 1e11
_CERTAIN = 1e15
"""The step probability of a law that has reached its end."""


@compiled
def _step_probability(
    model: Structure, index: int, r: Array, sojourn: float, age: float, step: float
) -> float:
    formula = model.formulas[index]
    scale = checked_scale(model.code, formula, r)
    if scale <= 0:
        return scale
    scale *= shape_at(model.code, formula, r, sojourn, age)
    if formula.family == NO_LAW or not scale > 0:
        return scale * step
    law = law_of(formula, r)
    total, hazard = hazards(law, sojourn * (1 + TIE))
    if total == math.inf:
        return _CERTAIN
    if law.family == FIXED:
        return -math.expm1(-scale * total) if last_time(law) > (sojourn - step) * (1 + TIE) else 0.0
    return scale * hazard * step


@compiled
def _fill_chances(
    model: Structure, here: Any, r: Array, sojourn: float, age: float, step: float, chances: Array
) -> int:
    """The chance of each exit, of an extreme shock, and of staying. Returns an invalid formula or -1."""
    exits = here.last - here.first
    total = 0.0
    for exit in range(exits + here.exposed):
        chance = _step_probability(model, here.first + exit, r, sojourn, age, step if exit < exits else 1.0)
        if not 0 <= chance <= (1e300 if exit < exits else 1.0):
            return here.first + exit
        chances[exit] = chance
        total += chance * (exit < exits)
    for exit in range(exits):
        chances[exit] /= max(total, 1.0)
    if here.exposed:
        chances[exits - 1], chances[exits] = (
            chances[exits - 1] * (1 - chances[exits]),
            chances[exits - 1] * chances[exits],
        )
    chances[exits + 1] = max(1 - total, 0.0)
    return -1


@Kernel
def _advance(
    model: Structure,
    r: Array,
    settings: tuple[int, bool, bool, float],
    mass: Array,
    table: Array,
    occupancy: Array,
    flows: Array,
    stop: Array,
) -> tuple[int, int, float, float]:
    """Step `mass` (states, shocks, step of entry) on. Returns a fault's (formula, shocks, sojourn, age).

    `table` (states, shocks, steps in the state, chances) starts as -1, and is filled as it is reached.
    """
    hoisted, restarts, ages, step = settings
    run(model.code, int64(0), hoisted, r)
    for now in range(1, mass.shape[2]):
        for state in range(len(mass) * (stop[0] == 0)):
            here = model.states[state]
            exits = here.last - here.first
            top = (mass.shape[1] - 1) * here.counts_shocks
            # Downwards, so that what a shock moves up is not stepped twice.
            for level in range(top, -1, -1):
                r[SHOCKS], above = level, min(level + 1, top)
                for entered in range(now):
                    present = mass[state, level, entered]
                    chances = table[state, level, now - entered]
                    if present < 1e-60:
                        continue
                    if ages or chances[0] < 0:
                        bad = _fill_chances(model, here, r, (now - entered) * step, now * step, step, chances)
                        if bad >= 0:
                            return bad, level, (now - entered) * step, now * step
                    mass[state, level, entered] = present * chances[exits + 1]
                    for exit in range(exits + here.exposed):
                        moved = present * chances[exit]
                        index = here.first + exit
                        flows[index] += moved
                        if here.exposed and exit == exits - 1:
                            mass[state, above, now if restarts else entered] += moved
                        else:
                            mass[model.targets[index], 0, now] += moved
        for state in range(len(mass)):
            for level in range(mass.shape[1] if model.states[state].counts_shocks else 1):
                for entered in range(now + 1):
                    occupancy[state, now] += mass[state, level, entered]
    return -1, 0, 0.0, 0.0


class EnrichmentSolver(RowSolver):
    name = "enrichment"
    is_first_order = True
    system: StateModel

    def __init__(self, model: StateModel, times: Array, step: float) -> None:
        self.system = model
        self.layout = Layout.of(model, times)
        self._times = times
        self._steps = round(times[-1] / step)
        self._compiled = compile_states(model)

    def warm_up(self) -> None:
        EnrichmentSolver(StateModel.idle(), np.array([0.0, 1.0]), 1.0).solve_row(np.empty(0), running())

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        value, levels, effort = self._solve(values, self._steps, 32, stop)
        compiled = self._compiled
        step = float(self._times[-1]) / self._steps
        registers = compiled.program.registers(values)
        formula, time = find_pulse(compiled.structure, compiled.program.hoisted, registers, self._steps, step)
        if formula >= 0:
            raise Unsupported(
                f"{compiled.exits[formula].timing.key} has a pulse or a gap near {time:.4g} that steps of "
                f"{step:.3g} pass over"
            )
        finer, _, more = self._solve(values, 2 * self._steps, levels, stop)
        # A first-order error is twice this difference. The margin is for jumps in the hazards.
        error = 3 * np.abs(value - finer)
        add_derived(self.layout, self.system, values, value, error)
        return value, error, effort + more

    def _solve(self, values: Array, steps: int, levels: int, stop: Array) -> tuple[Array, int, float]:
        model = self.system
        compiled = self._compiled
        layout = self.layout
        states = compiled.structure.states
        step = float(self._times[-1]) / steps
        ages = "age" in model.names
        levels = levels if states["counts_shocks"].any() else 1
        shape = (len(states), levels, steps + 1)
        width = compiled.widest + 2
        effort = math.prod(shape) * steps * width * (15.0 if ages else 1.0)
        if effort > _MOST_EFFORT or math.prod(shape) * width > 2e8:
            raise Unsupported(f"{steps:,} steps pass the limit on work; lengthen run.step")
        mass = np.zeros(shape)
        occupancy = np.zeros((len(states), steps + 1))
        flows = np.zeros(len(compiled.exits))
        mass[model.initial, 0, 0] = occupancy[model.initial, 0] = 1
        settings = (compiled.program.hoisted, model.shocks_restart, ages, step)
        table = np.full((*shape, width), -1.0)
        registers = compiled.program.registers(values)
        formula, shocks, sojourn, age = _advance(
            compiled.structure, registers, settings, mass, table, occupancy, flows, stop
        )
        if formula >= 0:
            raise Fault(compiled.describe_fault(formula, values, sojourn, shocks, age))
        # The top level stands for all higher ones, so it must stay all but empty.
        if levels > 1 and mass[:, -1].sum() > 1e-13 and not stop[0]:
            return self._solve(values, steps, 2 * levels, stop)

        value = np.zeros(layout.width)
        layout.view(value, "states")[:] = occupancy[:, np.floor(self._times / step * (1 + TIE)).astype(int)]
        layout.view(value, "time_in_state")[:] = step * occupancy[:, :-1].sum(1)
        add_failure(layout, model, value)
        exposed = np.flatnonzero(states["exposed"])
        extremes = states["last"][exposed]
        causes = compiled.structure.causes.copy()
        causes[extremes - 1] = -1
        layout.view(value, "causes")[:] = np.bincount(causes + 1, flows, len(model.causes) + 1)[1:]
        counts = np.bincount(compiled.structure.events + 1, flows, len(model.events) + 1)
        layout.view(value, "counts")[:] = counts[1:]
        if model.shocks:
            layout.view(value, "mean_shocks")[...] = flows[extremes].sum() + flows[extremes - 1].sum()
            layout.view(value, "extreme_by_state")[exposed] = flows[extremes] * (causes[extremes] >= 0)
        return value, levels, effort
