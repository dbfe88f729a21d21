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
from mspm_uq.model.calendar import SAME_AGE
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
"""A level packs two resolutions into one number: the solver's is `level % NODES`, and that of the quadrature
over factors is `level // NODES`. It must exceed any resolution that the solver reaches.
"""
_SLIGHT = 0.02
"""At a point of the quadrature that weighs less than this share of the heaviest, a very unlikely record may
count as impossible.
"""
_MOST_VALUES = 50_000
"""How many rows of values are drawn at once. It limits the memory in use."""
_LOWEST_LOG = -1e250
"""A record's log-likelihood is raised to this, so that the sum over records stays finite."""
_REACH, _SEARCH_REACH = 6, 3
"""How far the quadrature over factors goes, in normal scores: usually, and in the rough search for peaks."""

# Rough efforts, in about nanoseconds. They size the blocks of work, and decide what counts as cheap.
_EFFORT_OF_ROW = 3e4
_EFFORT_OF_MIXING = 1e6
"""Added to a row if some factors vary from unit to unit."""
_EFFORT_OF_PATH_NODE = 100.0
_EFFORT_OF_CHAIN, _EFFORT_OF_CHAIN_SIGHTING = 2e4, 80.0
_EFFORT_OF_COHORTS, _EFFORT_OF_COHORT_SIGHTING = 1e6, 1e4
_SHOCK_LEVELS_COST = 10
"""How many times dearer the cohort solver is when it follows counts of shocks."""

# Settings of the cohort solver. The fit refines the level until the likelihood stops changing, so a coarser
# start costs refinements. validation/records_coverage.py exercises this solver.
_TOLERANCE = 3e-4
"""At level 0. Each level divides it by 3."""
_SCOPES_IN_SPAN = 40
"""The longest record, over the time that the integrator is to regard as short."""
_STEPS_IN_SPAN = 6
"""The longest record, over the integrator's step."""
_CUTOFF, _CUTOFF_WITH_SHOCK_LEVELS = 1e-200, 1e-13
"""The probability below which the integrator may let go of a part of the population."""
_MOST_EFFORT, _MOST_EFFORT_PER_STEP = 2e8, 2e5
"""Past their sum, a row is given up as beyond the solver. Each level multiplies the second by 4."""
_MOST_SPLIT = 16
"""Cells that are too wide for a sighting are split until each is in at least this many parts."""
_MOST_LOST = 1e-6
"""The probability that may be lost with the shock counts that are not followed."""
_DEPTHS_TRIED = 4
"""How many times the records are followed, with ever more shock counts, before a row is given up."""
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
        self.refinements = []
        """The steps by which a level can be raised. There are two kinds, since a factor that needs more
        points does not need finer cells.
        """
        if self.varying:
            self.refinements.append(NODES)
        if by_quadrature:
            self.refinements.append(1)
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
        """A rough estimate of the effort of one row."""
        nodes = len(self._rule(np.append(level, np.full(len(self.columns), 0.5))).weights)
        overhead = _EFFORT_OF_ROW
        if self.varying:
            overhead += _EFFORT_OF_MIXING
        if self.paths:
            return overhead + _EFFORT_OF_PATH_NODE * nodes * self._sightings * self.paths.nodes(level % NODES)
        if self.markov:
            return overhead + nodes * (_EFFORT_OF_CHAIN_SIGHTING * self._sightings + _EFFORT_OF_CHAIN)
        each = _EFFORT_OF_COHORT_SIGHTING * 2 ** (level % NODES) * self._cost_of_shocks
        return overhead + nodes * (each * self._sightings + _EFFORT_OF_COHORTS)

    @property
    def _cost_of_shocks(self) -> int:
        return _SHOCK_LEVELS_COST if self._plan.has_levels else 1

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
                if part.stop > part.start + 1:  # Each row is tried alone, to find those at fault.
                    pending += [slice(at, at + 1) for at in range(part.start, part.stop)]
        value[:, 0] = (np.maximum(value[:, 1:], _LOWEST_LOG) * self.found.counts).sum(1)
        return Solution(value, np.zeros_like(value))

    def values(self, rows: Array) -> Array:
        """The learnt factors' values in these rows: (rows, learnt factors)."""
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
        """The rows with their factors' values filled in. One draw for all is cheaper than one for each as it
        is integrated.
        """
        return np.hstack([rows[:, : 1 + len(self.columns)], self.values(rows)])

    def by_record(self, rows: Array, stop: Array) -> Array:
        """The log-likelihood of each record: (rows, records). With factors that vary by unit, there must be
        one row.
        """
        # By life: the log-chance of each whole record; and of the record through, and before, each sighting
        # that is conditioned on.
        joint = []
        through = []
        before = []
        for line, logs, _ in self.lives(rows, stop):
            joint.append(np.add.reduceat(logs, line.starts, 1))
            # Known paths leave these steps at 0, unless they are to be mixed over.
            has_given = self.varying or not self.paths
            given = np.flatnonzero(line.given) if has_given else np.empty(0, np.intp)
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
        """Follows the records at one row, with the varying factors integrated out. Gives the steps that are
        looks or sightings; the log-chance of each, given its record so far; and, if `predicting`, the chance
        of each cell before each.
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
        """Follows the records for each "life": a row, or one point of its quadrature over factors. Yields
        runs of lives that share their steps: the steps, and by life the log-chance and the occupancy at each.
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
                    life_logs, life_occupancy = self._follow(
                        run_values[0], line, table[0].copy(), level, stop, predicting, matters
                    )
                    logs = life_logs[None]
                    occupancy = life_occupancy[None]
                yield line, logs, _as_recorded(found, line, table, occupancy) if predicting else logs

    def _draw(self, learnt: Array, unit: Array, states: Mapping[Any, Array]) -> Rows:
        """Draws the values of each life under each pattern of covariates. The pattern varies fastest."""
        found = self.found
        patterns = len(found.patterns)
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
        """The logarithms of the quadrature's weights, as (points, records). A network's tables go by a unit's
        first covariates.
        """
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
        """Follows one life with the cohort solver. `matters` says that it is heavy enough to deserve finer
        cells.
        """
        from mspm_uq.solvers.cohorts.integrator import Integrator, Resolution

        has_levels = self._plan.has_levels
        horizon = self._span * (1 + 1e-9)  # Rounding must not put the last sighting past it.
        integrator = Integrator(
            self._plan, values, horizon, self._span / _SCOPES_IN_SPAN, _TOLERANCE / 3**level
        )
        integrator.cutoff = _CUTOFF_WITH_SHOCK_LEVELS if has_levels else _CUTOFF
        integrator.most_effort = (
            _MOST_EFFORT + _MOST_EFFORT_PER_STEP * len(line.steps) * 4**level * self._cost_of_shocks
        )
        resolution = Resolution(degree=4, split=1 << (level - 1)) if level else Resolution(degree=3)
        follow = partial(
            integrator.follow,
            line.steps,
            weights,
            step=self._span / _STEPS_IN_SPAN,
            stop=stop,
            tallies=tallies,
        )
        for _ in range(_DEPTHS_TRIED):
            record = follow(resolution)
            # A sighting must not pass for impossible only because the cells are wide.
            with suppress(Unsupported):
                while matters and integrator.too_coarse and resolution.split < _MOST_SPLIT:
                    resolution = Resolution(degree=4, split=4 * resolution.split)
                    record = follow(resolution)
            lost = record.lost.max() if has_levels else 0.0
            if lost < _MOST_LOST or stop[0]:
                return record.logs, record.occupancy
            integrator.deepen(lost / _MOST_LOST)
        raise Unsupported("a record is too unlikely to be told from the shock counts that are let go")

    def _rule(self, row: Array) -> MixingRule:
        """The quadrature over the varying factors, at this row's level and states of the learnt nodes."""
        network = self.inputs.posterior
        resolution = int(row[0]) // NODES
        learnt_states = {}
        if self.varying and network and network.first:
            unit = np.full((1, self.inputs.dimensions), 0.5)
            unit[0, self.columns] = row[1 : 1 + len(self.columns)]
            drawn = network.draw(unit[:, : len(network.steps)])
            learnt_states = {node: int(drawn[node][0]) for node in network.first}
        key = (resolution, *learnt_states.values())
        if key not in self._rules:
            reach = _REACH if resolution >= 0 else _SEARCH_REACH
            self._rules[key] = mixing_rule(self._units, self.varying, learnt_states, resolution, reach)
        return self._rules[key]

    def _line(self, values: Array, predicting: bool) -> RecordSteps:
        """The steps of all the records, with the inspections that these values schedule. The last
        are cached.
        """
        model = self.system
        timed = [
            column
            for column, name in enumerate(model.inputs)
            if any(name in schedule.timing_names for schedule in model.inspections)
        ]
        key = (predicting, values[:, timed].tobytes() if timed else b"")

        def inspections(record: Record) -> Array:
            # An inspection at the very time of the last sighting is included, despite rounding.
            last = record.sightings[-1].time * (1 + SAME_AGE)
            return inspection_steps(model, values[record.sightings[0].pattern], last)

        line = self._lines.get(key)
        if line is None:
            forgets = self.markov and not self.varying and not self.found.reported
            line = record_steps(self.found, inspections if model.inspections else None, forgets, predicting)
            self._lines = {key: line}
        return line


def _as_recorded(found: RecordSet, line: RecordSteps, weights: Array, occupancy: Array) -> Array:
    """The chance that each cell is recorded, as (lives, steps, cells). A look reads the table of weights of
    the sighting that follows it.
    """
    cells = len(found.cells)
    pattern = np.maximum(np.roll(line.steps["subject"], -1) - 1 - 2 * cells, 0) // (1 + cells)
    tables = weights[:, 1 + 2 * cells :].reshape(len(weights), -1, 1 + cells, weights.shape[2])[:, :, 1:]
    return np.einsum("nsck,nsk->nsc", tables[:, np.minimum(pattern, tables.shape[1] - 1)], occupancy)
