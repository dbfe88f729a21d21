"""A Markov chain with inspections or a known past, followed from each instant of its timeline to the next.

Between instants, the probabilities go by uniformisation of one vector. With v_k the vector after k jumps at
the rate Λ, and N(x) a Poisson count of mean x, a step of length h gives

    p(h) = Σ P(N(Λh) = k) v_k        ∫ exp(-rt) p(t) dt = Σ (Λ / (Λ + r))^k P(N((Λ + r)h) > k) v_k / (Λ + r)

So the work grows with the transitions, and not with the square of the states. A stiff row would take too many
jumps, and is left to the cohorts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import RowSolver, Solution, Unsupported, Work, row_by_row, running
from mspm_uq.solvers.compiling.jit import Kernel, compiled
from mspm_uq.solvers.compiling.loops import clear, copy_into
from mspm_uq.solvers.lowering.exits import FIND, MOVE, constant_rates, shares_of
from mspm_uq.solvers.lowering.readout import Outcome, Readout, RowReadout
from mspm_uq.solvers.lowering.timeline import ANY_OUTCOME, INSPECT, SEE, Timeline, timeline
from mspm_uq.solvers.markov.uniformisation import Jump, jump_once, jumps_for, poisson

_MOST_JUMPS = 1e5
"""Expected in a whole life. Past about so many, cohorts are faster."""
_MOST_WEIGHTS = 1e6
"""Lengths of step, times the terms of the longest."""
_ROUNDING = 1e-15
"""The relative error that one jump may add."""
_EFFORT_OF_ROW, _EFFORT_OF_EXIT = 4e5, 500.0
"""Of the Python around the kernel."""
_MOST_TIMELINES = 1000
_AT_END, _STAY, _DISCOUNTED = range(3)


class _Series(NamedTuple):
    """For each distinct length of step."""

    of_step: Array
    """Which of them leads to each step."""
    terms: Array
    weights: Array
    """(lengths, 3, terms): of each jump's vector in the probabilities, the stays and the discounted stays."""
    left_out: Array
    """A bound on the probability of more jumps than that."""


class _Finds(NamedTuple):
    states: Array
    inspections: Array
    shares: Array
    """(finds, states): where each leads."""
    chances: Array
    """(steps, finds)"""


class _Followed(NamedTuple):
    """By step."""

    logs: Array
    sums: Array
    """(steps, 3, states): the probabilities after it, and the stays since the one before."""
    found: Array
    """(steps, finds)"""
    vectors: Array
    """(2, states), to work in."""


class InspectedChainSolver(RowSolver):
    name = "renewal"
    meets_tolerance = True
    falls_back = True
    system: StateModel

    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        if any(seen.since is not None for seen in model.seen):
            raise Unsupported("a time of entry is known")
        if any("sojourn" in find.probability.names for _, find in model.finds):
            raise Unsupported("a chance of detection uses `sojourn`")
        self.system = model
        self._times = times
        self._readout = Readout(model, times, tolerance)
        self.layout = self._readout.layout
        kinds = np.array([exit.kind for exit in self._readout.exits], np.int64)
        self._sources = np.array([exit.state for exit in self._readout.exits], np.int64)
        self._moves = np.flatnonzero(kinds == MOVE)
        self._finds = np.flatnonzero(kinds == FIND)
        self._order = np.argsort([move.source for move in model.moves], kind="stable")
        """Of the model's moves among the exits."""
        timing = {name for schedule in model.inspections for name in schedule.timing_names}
        self._timing = sorted(map(model.inputs.index, timing))
        self._lines: dict[bytes, Timeline] = {}

    def warm_up(self) -> None:
        InspectedChainSolver(StateModel.idle(), np.array([0.0, 1.0]), 1e-4).solve_row(np.empty(0), running())

    def solve(self, work: Work, stop: Array) -> Solution:
        rows = work.values[:, 0]
        rates = constant_rates(self.system, self.system.by_name(rows), len(rows))[:, self._order]
        return row_by_row(self.layout, len(rows), lambda row: self._solve(rows[row], rates[row], stop), stop)

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        rates = constant_rates(self.system, self.system.by_name(values), 1)[0, self._order]
        return self._solve(values, rates, stop)

    def _solve(self, values: Array, rates: Array, stop: Array) -> tuple[Array, Array, float]:
        """The cohorts also take a row that seems invalid. They tell whether that is met, and say where."""
        line = self._timeline(values)
        reader = self._readout.for_row(values)
        try:
            outcome, jumps, effort = self._follow(values, rates, line, reader, stop)
        except Unsupported:
            return self.general_engine.solve_row(values, stop)
        value, lost = reader.read(outcome, line)
        if not stop[0] and (lost > self._readout.allowed(value)).any():
            return self.general_engine.solve_row(values, stop)
        error = lost + _ROUNDING * jumps * np.abs(value)
        return *self._readout.finish(values, value, error), effort

    def _timeline(self, values: Array) -> Timeline:
        key = values[self._timing].tobytes()
        if (line := self._lines.get(key)) is None:
            line = timeline(self.system, values, self._times)
            if len(self._lines) < _MOST_TIMELINES:
                self._lines[key] = line
        return line

    def _follow(
        self, values: Array, rates: Array, line: Timeline, reader: RowReadout, stop: Array
    ) -> tuple[Outcome, int, float]:
        """Also gives the number of jumps, and the effort."""
        count = len(self.system.states)
        times = line.steps["time"]
        sources = self._sources[self._moves]
        leaving = np.bincount(sources, rates, count).astype(float)
        fastest = max(leaving.max(), 1 / times[-1])
        if not ((rates >= 0).all() and (fastest + reader.discount) * times[-1] <= _MOST_JUMPS):
            raise Unsupported("a rate is too fast, or invalid")
        moves, targets = np.nonzero(reader.shares[self._moves])
        chances = rates[moves] * reader.shares[self._moves[moves], targets] / fastest
        jump = Jump(
            sources[moves].astype(np.uint32), targets.astype(np.uint32), chances, 1 - leaving / fastest
        )
        series = _series(np.diff(times, prepend=0.0), fastest, reader.discount)
        out = _Followed(
            np.zeros(len(times)),
            np.zeros((len(times), 3, count)),
            np.zeros((len(times), len(self._finds))),
            np.zeros((2, count)),
        )
        out.sums[0, _AT_END] = shares_of(self.system, self.system.start, values)
        _follow(jump, series, line.steps, line.weights, self._finds_of(values, line, reader), out, stop)

        def flows(stays: Array, found: Array) -> Array:
            fired = np.zeros((len(times), len(self._sources)))
            fired[:, self._moves] = rates * stays[:, sources]
            fired[:, self._finds] = found
            return np.hstack([fired, stays])

        worth = np.exp(-reader.discount * np.maximum(np.append(0.0, times) - self._times[0], 0))[:, None]
        evidence = np.maximum(np.exp(out.logs.cumsum()), 1e-300)
        lost = np.minimum(
            np.cumsum(series.left_out[series.of_step] * np.append(1, evidence[:-1])) / evidence, 1
        )
        outcome = Outcome(
            out.logs,
            lost,
            out.sums[:, _AT_END],
            flows(out.sums[:, _STAY], out.found),
            flows(worth[:-1] * out.sums[:, _DISCOUNTED], worth[1:] * out.found),
        )
        jumps = int(series.terms[series.of_step].sum())
        effort = _EFFORT_OF_ROW + _EFFORT_OF_EXIT * len(self._sources) + jumps * (len(moves) + 2.0 * count)
        return outcome, jumps, effort

    def _finds_of(self, values: Array, line: Timeline, reader: RowReadout) -> _Finds:
        model = self.system
        exits = [self._readout.exits[index] for index in self._finds]
        scope = model.by_name(values)
        chances = np.zeros((len(line.steps), len(exits)))
        for column, exit in zip(chances.T, exits, strict=True):
            held = (line.steps["kind"] == INSPECT) & (line.steps["subject"] == exit.inspection)
            known = {**scope, **model.on_entry(exit.state), "age": line.steps["time"][held]}
            with np.errstate(all="ignore"):
                column[held] = exit.timing.multiplier(known)
        if not ((chances >= 0) & (chances <= 1)).all():
            raise Unsupported("a chance of detection is invalid")
        inspections = np.array([exit.inspection for exit in exits], np.int64)
        return _Finds(self._sources[self._finds], inspections, reader.shares[self._finds], chances)


def _series(gaps: Array, fastest: float, discount: float) -> _Series:
    lengths, of_step = np.unique(gaps, return_inverse=True)
    ending = fastest + discount
    terms = np.where(lengths > 0, jumps_for(ending * lengths), 1).astype(np.int64)
    most = int(terms.max())
    if len(lengths) * most > _MOST_WEIGHTS:
        raise Unsupported("its steps are too many and too uneven")
    at_end, beyond = poisson(fastest * lengths, most)
    discounted = stay = beyond / fastest
    if discount:
        discounted = (fastest / ending) ** np.arange(most) * poisson(ending * lengths, most)[1] / ending
    # The terms fall by more than 1 / terms each, so their sum is under this.
    left_out = terms * beyond[np.arange(len(terms)), terms - 1]
    return _Series(of_step.astype(np.int64), terms, np.stack([at_end, stay, discounted], 1), left_out)


@compiled
def _pass_time(jump: Jump, weights: Array, terms: int, vectors: Array, sums: Array) -> None:
    """From the probabilities in the first of `vectors`."""
    for term in range(terms):
        vector = vectors[term % 2]
        for kind in range(len(sums)):
            weight = weights[kind, term]
            total = sums[kind]
            for state in range(len(vector)):
                total[state] += weight * vector[state]
        jump_once(jump, vector, vectors[1 - term % 2], len(jump.sources), len(vector))


@compiled
def _inspect(finds: _Finds, steps: Array, at: int, weights: Array, out: _Followed) -> None:
    """What disagrees with a known outcome is dropped. The sighting that follows sums what is left."""
    here = out.sums[at, _AT_END]
    arriving = out.vectors[0]
    outcome = steps[at].row
    clear(arriving)
    for find in range(len(finds.states)):
        if finds.inspections[find] == steps[at].subject:
            state = finds.states[find]
            found = here[state] * finds.chances[at, find]
            here[state] *= 1 - finds.chances[at, find]
            if outcome != ANY_OUTCOME:
                found *= weights[outcome + 1, state]
            out.found[at, find] = found
            for target in range(len(here)):
                arriving[target] += found * finds.shares[find, target]
    for state in range(len(here)):
        if outcome != ANY_OUTCOME:
            here[state] *= weights[outcome, state]
        here[state] += arriving[state]


@compiled
def _see(here: Array, seen: Array) -> float:
    """Returns the logarithm of the sighting's chance."""
    chance = 0.0
    for state in range(len(here)):
        here[state] *= seen[state]
        chance += here[state]
    if not chance > 0:
        return -math.inf
    for state in range(len(here)):
        here[state] /= chance
    return math.log(chance)


@Kernel
def _follow(
    jump: Jump, series: _Series, steps: Array, weights: Array, finds: _Finds, out: _Followed, stop: Array
) -> None:
    """The first step is the start, whose probabilities are in `out`."""
    for at in range(1, len(steps)):
        if stop[0]:
            return
        length = series.of_step[at]
        copy_into(out.vectors[0], out.sums[at - 1, _AT_END])
        _pass_time(jump, series.weights[length], series.terms[length], out.vectors, out.sums[at])
        if steps[at].kind == INSPECT:
            _inspect(finds, steps, at, weights, out)
        elif steps[at].kind == SEE:
            out.logs[at] = _see(out.sums[at, _AT_END], weights[steps[at].subject])
