"""The log-likelihood of the records, as a solver: so it runs on threads or Dask, and resumes.

A row is: a level of resolution, as a sum of `refinements`; the learnt factors' columns of the cube; and their
values, where those are set directly, else NaN. The first column of a solution is the total, and the rest
are by record.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mspm_uq.core.within import varying_factors
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.mixing import mixing_rule
from mspm_uq.factors.sources import Rows
from mspm_uq.model.features import Feature, features_named, features_of, first_lacking
from mspm_uq.model.inner import MixingRule
from mspm_uq.model.records import Record, RecordSet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Fault, Layout, Solution, Solver, Unsupported, Work, running
from mspm_uq.solvers.compiling.lanes import WIDTH
from mspm_uq.solvers.known_paths import known_paths
from mspm_uq.solvers.lowering.record_steps import RecordSteps, record_steps, record_weights
from mspm_uq.solvers.lowering.timeline import inspection_steps
from mspm_uq.solvers.markov.forward import flow_rates, follow_chain
from mspm_uq.solvers.markov.uniformisation import MOST_LANE_STATES

if TYPE_CHECKING:
    from mspm_uq.solvers.cohorts.plan import Plan

IMPOSSIBLE = -1e4
"""The log-likelihood of a record that cannot be. It is finite, so that a search can tell how many are so."""
NODES = 8
"""A level holds the solver's resolution, plus this times that of the quadrature over factors."""
_SLIGHT = 0.02
"""Of the heaviest. At so light a point of the quadrature, a very unlikely record may count as impossible."""
_MOST_VALUES = 50_000
"""Rows of values that are drawn at once."""
_BY_FORWARD_RECURSION = engines.MARKOV | features_named("HISTORY")
_BY_KNOWN_PATHS = _BY_FORWARD_RECURSION | features_named("TIME_LAW AGE PACE")
_BY_COHORTS = engines.CALENDAR | features_named("HISTORY WHEN")
"""The features that each method takes."""


def require_supported(supported: frozenset[Feature], features: frozenset[Feature]) -> None:
    if lacking := first_lacking(supported, features):
        raise Unsupported(f"it has {lacking}")


class Likelihood(Solver):
    name = "records"
    system: StateModel
    search_level = 0
    """A level that will do to find the peaks roughly."""

    def __init__(self, inputs: Inputs, found: RecordSet) -> None:
        model = found.model
        self.system = model
        self.inputs = inputs
        self.found = found
        self.settings = f"cut {found.cut}"
        self.layout = Layout({"record": list(range(len(found.records)))}, {"total": (), "each": ("record",)})
        self.columns = inputs.columns_of(inputs.learn)
        self._units = inputs.without_evidence()
        self.varying = varying_factors(self._units, found)
        self._rules: dict[Any, MixingRule] = {}
        self._choose_method()

    def _choose_method(self) -> None:
        model = self.system
        found = self.found
        features = features_of(model)
        require_supported(_BY_COHORTS, features)
        self.paths = known_paths(found, bool(self.varying)) if features <= _BY_KNOWN_PATHS else None
        self.markov = (
            features <= _BY_FORWARD_RECURSION
            and len(model.states) <= MOST_LANE_STATES
            and len(found.enterable) == 1
        )
        by_quadrature = self.paths.nodes(0) > 1 if self.paths else not self.markov
        self.refinements = ([NODES] if self.varying else []) + [1] * by_quadrature
        """What each adds to a level. They are apart, as a rough law of a factor needs no finer cells."""
        self.exact = bool(self.paths) or not self.refinements
        """Whether it is free of the noise that adaptive quadrature leaves."""
        self._span = max(record.sightings[-1].time for record in found.records) or 1.0
        self._sightings = sum(len(record.sightings) for record in found.records)
        self._lines: dict[Any, RecordSteps] = {}
        size = max(len(found.patterns), self._sightings * self.paths.nodes(0) // 4 if self.paths else 1)
        self._together = _MOST_VALUES // size if size < _MOST_VALUES // WIDTH else 1
        if not (self.markov or self.paths):
            _ = self._plan  # Refuses now what it cannot follow.
            self.search_level = -NODES if self.varying else 0

    @cached_property
    def _plan(self) -> Plan:
        from mspm_uq.solvers.cohorts.plan import plan

        return plan(self.system)

    def effort(self, level: int) -> float:
        """Of one row, roughly."""
        nodes = len(self._rule(np.append(level, np.full(len(self.columns), 0.5))).weights)
        if self.paths:
            return (
                3e4
                + 1e6 * bool(self.varying)
                + 100.0 * nodes * self._sightings * self.paths.nodes(level % NODES)
            )
        each = 80.0 if self.markov else 1e4 * 2 ** (level % NODES) * (1 + 9 * self._plan.has_levels)
        return (
            3e4 + 1e6 * bool(self.varying) + nodes * (each * self._sightings + (2e4 if self.markov else 1e6))
        )

    def warm_up(self) -> None:
        if self.paths:
            self.paths.warm_up()
        elif self.markov:
            from mspm_uq.solvers.lowering.timeline import START, steps_at

            follow_chain(np.zeros((1, 1, 1, 1)), steps_at([0.0], START), np.ones((1, 1, 1)), False)
        else:
            from mspm_uq.solvers.cohorts.solver import CohortSolver

            CohortSolver(StateModel.idle(), np.array([0.0, 1.0]), 1e-4).warm_up()

    def solve(self, work: Work, stop: Array) -> Solution:
        """A row whose values make the model invalid, or are beyond the solver, gives NaN."""
        rows = work.values[:, 0]
        if self.varying and len(rows) > 1:
            with suppress(StudyError):
                rows = self._with_values(rows)
        value = np.full((len(rows), self.layout.width), np.nan)
        size = 1 if self.varying else self._together
        pending = [slice(at, min(at + size, len(rows))) for at in range(0, len(rows), size)]
        while pending and not stop[0]:
            part = pending.pop()
            try:
                value[part, 1:] = self.by_record(rows[part], stop)
            except (StudyError, Fault, Unsupported):
                pending += [
                    slice(at, at + 1) for at in range(part.start, part.stop) if part.stop > part.start + 1
                ]
        value[:, 0] = (np.maximum(value[:, 1:], -1e250) * self.found.counts).sum(1)
        return Solution(value, np.zeros_like(value))

    def values(self, rows: Array) -> Array:
        """(rows, learnt factors)"""
        unit = np.full((len(rows), self.inputs.dimensions), 0.5)
        names = self.inputs.learn
        unit[:, self.columns], direct = np.split(rows[:, 1:], [len(self.columns)], 1)
        given = {
            name: values for name, values in zip(names, direct.T, strict=True) if not np.isnan(values[0])
        }
        if len(given) == len(names):
            return direct
        return self.inputs.draw(unit, given, names).matrix(names)

    def _with_values(self, rows: Array) -> Array:
        """Drawn for all rows at once, where each is then integrated alone."""
        return np.hstack([rows[:, : 1 + len(self.columns)], self.values(rows)])

    def by_record(self, rows: Array, stop: Array) -> Array:
        """(rows, records). With factors that vary by unit, there must be one row."""
        joint = []
        through = []
        before = []
        for line, logs, _ in self.lives(rows, stop):
            joint.append(np.add.reduceat(logs, line.starts, 1))
            # Known paths leave these steps at 0, unless they are to be mixed over.
            given = np.flatnonzero(line.given[: 0 if self.paths and not self.varying else None])
            owners = line.records_of(given)
            resumes = line.rows[given] > 0
            before.append(np.zeros((len(logs), len(given))))
            if resumes.any():
                edges = np.column_stack([line.starts[owners], given])[resumes].ravel()
                before[-1][:, resumes] = np.add.reduceat(logs, edges, 1)[:, ::2]
            through.append(before[-1] + logs[:, given])
        whole = np.vstack(joint)
        up_to = np.vstack(through)
        short_of = np.vstack(before)
        if self.varying:
            weights = self._log_weights(rows[0])
            whole = np.logaddexp.reduce(whole + weights, 0)[None]
            up_to, short_of = (
                np.logaddexp.reduce(logs + weights[:, owners], 0)[None] for logs in (up_to, short_of)
            )
        # The chance of each given sighting, after the record so far, is divided out.
        is_possible = whole > -np.inf
        with np.errstate(invalid="ignore"):
            np.subtract.at(whole.T, owners, (up_to - short_of).T)
        return np.where(is_possible, whole, IMPOSSIBLE)

    def mixed(self, row: Array, *, predicting: bool = False) -> tuple[RecordSteps, Array, Array]:
        """By step, given the record so far: the logarithm of the chance of a sighting, and before each,
        if `predicting`, the chance of each cell. Only looks and sightings are kept.
        """
        past = []
        shown = []
        for line, logs, occupancy in self.lives(row[None], running(), predicting=predicting):
            kept = line.rows >= 0
            kept[line.starts] = True
            owner = line.records_of(np.flatnonzero(kept))
            starts = np.searchsorted(owner, np.arange(len(line.starts)))
            so_far = np.cumsum(np.maximum(logs[:, kept], IMPOSSIBLE), 1)
            past.append(so_far - so_far[:, starts[owner]])
            shown.append(occupancy[:, kept] if predicting else np.empty((len(logs), kept.sum(), 0)))
        logs = np.vstack(past) + self._log_weights(row)[:, owner]
        whole = np.logaddexp.reduce(logs, 0)
        chances = np.einsum("ns,nsk->sk", np.exp(logs - whole), np.vstack(shown))
        by_step = np.diff(whole, prepend=0.0)
        by_step[starts] = 0.0
        return RecordSteps(line.steps[kept], starts, line.rows[kept], line.given[kept]), by_step, chances

    def lives(
        self, rows: Array, stop: Array, *, predicting: bool = False
    ) -> Iterator[tuple[RecordSteps, Array, Array]]:
        """A life is a row, or a point of the quadrature of one. Gives runs of lives with the same steps:
        those, and by life their logs and occupancies.
        """
        model = self.system
        found = self.found
        rule = self._rule(rows[0])
        unit = np.tile(rule.unit, (len(rows), 1))
        patterns = len(found.patterns)
        size = self._together
        learnt = np.broadcast_to(self.values(rows), (len(unit), len(self.inputs.learn)))
        for first in range(0, len(unit), size):
            part = slice(first, first + size)
            count = len(unit[part])
            drawn = self._draw(learnt[part], unit[part], {key: s[part] for key, s in rule.states.items()})
            model.check(drawn.values, drawn.where)
            if self.paths and not predicting:
                compact = drawn.values | dict(zip(self.inputs.learn, learnt[part].T, strict=True))
                logs = self.paths.log_chances(compact, count, int(rows[0, 0]) % NODES)
                yield self.paths.line, logs, logs
                continue
            weights = record_weights(model, found, drawn.values, count)
            values = (
                flow_rates(model, drawn.values, drawn.count) if self.markov else drawn.matrix(model.inputs)
            )
            values = values.reshape(count, patterns, *values.shape[1:])
            run = 2 * WIDTH if self.markov else 1
            if self.markov and not ((values >= 0) & (values < np.inf)).all():
                raise Fault("a rate is negative, or not finite")
            for at in range(0, count, run):
                run_values = values[at : at + run]
                table = weights[at : at + run]
                line = self._line(values[at], predicting)
                if self.markov:
                    logs, occupancy = follow_chain(run_values, line.steps, table, predicting)
                else:
                    matters = rule.weights[(first + at) % len(rule.weights)] > _SLIGHT * rule.weights.max()
                    level = int(rows[0, 0]) % NODES
                    one = self._follow(run_values[0], line, table[0].copy(), level, stop, predicting, matters)
                    logs = one[0][None]
                    occupancy = one[1][None]
                yield line, logs, _as_recorded(found, line, table, occupancy) if predicting else logs

    def _draw(self, learnt: Array, unit: Array, states: Mapping[Any, Array]) -> Rows:
        """Each life with each pattern of covariates, which runs fastest."""
        found = self.found
        patterns = len(self.found.patterns)
        given: dict[str, Any] = dict(zip(found.covariates, np.tile(found.patterns.T, len(unit)), strict=True))
        if len(unit) == 1:  # What is one number for all is then worked out once.
            learnt = learnt[0]
            unit = np.broadcast_to(unit, (patterns, unit.shape[1]))
        else:
            learnt = np.repeat(learnt.T, patterns, 1)
            unit = np.repeat(unit, patterns, 0)
        states = {key: np.repeat(state, patterns) for key, state in states.items()}
        return self._units.draw(
            unit, given | dict(zip(self.inputs.learn, learnt, strict=True)), states=states
        )

    def _log_weights(self, row: Array) -> Array:
        """(points of the quadrature, records). A network's tables go by a unit's first covariates."""
        unit, states, weights = self._rule(row)
        logs = np.log(weights)[:, None]
        if self._units.varying_tables and self._units.has_nodes(self.varying):
            drawn = self._draw(np.repeat(self.values(row[None]), len(unit), 0), unit, states)
            patterns = [record.sightings[0].pattern for record in self.found.records]
            logs = logs + drawn.log_weight.reshape(len(unit), -1)[:, patterns]
        return np.broadcast_to(logs, (len(unit), len(self.found.records)))

    def _follow(
        self,
        values: Array,
        line: RecordSteps,
        weights: Array,
        level: int,
        stop: Array,
        tallies: bool,
        matters: bool,
    ) -> tuple[Array, Array]:
        from mspm_uq.solvers.cohorts.integrator import Integrator, Resolution

        integrator = Integrator(self._plan, values, self._span * (1 + 1e-9), self._span / 40, 3e-4 / 3**level)
        integrator.cutoff = 1e-13 if self._plan.has_levels else 1e-200
        integrator.most_effort = 2e8 + 2e5 * len(line.steps) * 4**level * (1 + 9 * self._plan.has_levels)
        resolution = Resolution(4, 1 << (level - 1)) if level else Resolution(3)
        follow = partial(
            integrator.follow, line.steps, weights, step=self._span / 6, stop=stop, tallies=tallies
        )
        for _ in range(4):
            record = follow(resolution)
            # A sighting must not pass for impossible only because the cells are wide.
            with suppress(Unsupported):
                while matters and integrator.too_coarse and resolution.split < 16:
                    record = follow(resolution := Resolution(4, 4 * resolution.split))
            lost = record.lost.max() if self._plan.has_levels else 0.0
            if lost < 1e-6 or stop[0]:
                return record.logs, record.occupancy
            integrator.deepen(lost / 1e-6)
        raise Unsupported("a record is too unlikely to be told from the shock counts that are let go")

    def _rule(self, row: Array) -> MixingRule:
        network = self.inputs.posterior
        resolution = int(row[0]) // NODES
        learnt_states = {}
        if self.varying and network and network.first:
            unit = np.full((1, self.inputs.dimensions), 0.5)
            unit[0, self.columns] = row[1 : 1 + len(self.columns)]
            drawn = network.draw(unit[:, : len(network.steps)])
            learnt_states = {node: int(drawn[node][0]) for node in network.first}
        if (key := (resolution, *learnt_states.values())) not in self._rules:
            reach = 6 if resolution >= 0 else 3
            self._rules[key] = mixing_rule(self._units, self.varying, learnt_states, resolution, reach)
        return self._rules[key]

    def _line(self, values: Array, predicting: bool) -> RecordSteps:
        model = self.system
        timed = [
            column
            for column, name in enumerate(model.inputs)
            if any(name in schedule.timing_names for schedule in model.inspections)
        ]
        key = (predicting, values[:, timed].tobytes() if timed else b"")

        def inspections(record: Record) -> Array:
            last = record.sightings[-1].time * (1 + 1e-11)
            return inspection_steps(model, values[record.sightings[0].pattern], last)

        if (line := self._lines.get(key)) is None:
            forgets = self.markov and not self.varying and not self.found.reported
            line = record_steps(self.found, inspections if model.inspections else None, forgets, predicting)
            self._lines = {key: line}
        return line


def _as_recorded(found: RecordSet, line: RecordSteps, weights: Array, occupancy: Array) -> Array:
    """(lives, steps, cells). A look reads the table of weights of the sighting that follows it."""
    cells = len(found.cells)
    pattern = np.maximum(np.roll(line.steps["subject"], -1) - 1 - 2 * cells, 0) // (1 + cells)
    tables = weights[:, 1 + 2 * cells :].reshape(len(weights), -1, 1 + cells, weights.shape[2])[:, :, 1:]
    return np.einsum("nsck,nsk->nsc", tables[:, np.minimum(pattern, tables.shape[1] - 1)], occupancy)
