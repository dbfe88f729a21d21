"""The likelihood of records under a model with damage.

A unit with readings alone needs no solver: see `solvers/damage/readings.py` and `filtering.py`. Under
deterministic growth its own factors are then integrated out by adaptive Gauss-Hermite quadrature (Liu and
Pierce, 1994). Any other unit is a history for the exact engine, which is far slower.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mspm_uq.analyses.records.likelihood import IMPOSSIBLE, NODES, Likelihood, require_supported
from mspm_uq.expressions.expression import Array, named
from mspm_uq.factors.inner import Inner
from mspm_uq.factors.mixing import mixing_rule
from mspm_uq.model.features import features_of
from mspm_uq.model.history import Seen
from mspm_uq.model.inner import MixingRule
from mspm_uq.model.records import Record, RecordSet, seen_in
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Fault
from mspm_uq.solvers.damage import readings
from mspm_uq.solvers.damage.filtering import WIDEST_RATIO, filtered_logs
from mspm_uq.solvers.damage.readings import Series
from mspm_uq.solvers.damage.solver import DamageSolver
from mspm_uq.solvers.probability.laplace import FURTHEST, find_peaks

_MOMENT = 2e-3
"""The density of a failure is taken from its probability within this share of its time, on either side. A
wider span blurs the density, and a narrower one magnifies the engine's error.
"""
_START = "the reading at time 0"
"""The name under which that reading is passed among the values. No study can have a name with spaces."""
_MOST_HERMITE_DIMENSIONS = 4
"""The most varying factors that Gauss-Hermite quadrature takes. Its points grow as a power of their
number.
"""
_HERMITE_NODES, _HERMITE_NODES_IF_MANY = 5, 3
"""The nodes along each factor at level 0: for one or two factors, and for more. Each level adds two."""
_ENGINE_TOLERANCE = 1e-3
"""The tolerance of the exact engine, which follows the units that have more than readings."""
_PAST_LAST_SIGHTING = 0.001
"""The engine needs a span to forecast over. It gets this share of the last sighting's time."""
_HEADROOM = 1.5
"""Paths are followed up to this many times the highest reading."""

# Rough efforts, in about nanoseconds. They size the blocks of work, and decide what counts as cheap.
_EFFORT_OF_ROW = 3e5
_EFFORT_OF_PATHS = 3e6
_EFFORT_OF_READING = 200.0
_EFFORT_OF_FILTERING = 6e4
"""Added to each reading, if any must be filtered for its error."""
_EFFORT_OF_ENGINE = 1e7
_NODES_OF_PEAK_SEARCH = 60
"""The search for each unit's peak is counted as so many points of the quadrature."""


class ReadingsLikelihood(Likelihood):
    def _choose_method(self) -> None:
        model = self.system
        found = self.found
        assert model.damage
        require_supported(engines.DAMAGE, features_of(model))
        self.growth = readings.plain_growth(model)
        self._inner = Inner(self._units, self.varying)
        can_integrate = not self.varying or (
            self._inner.smooth and self._inner.dimensions <= _MOST_HERMITE_DIMENSIONS
        )
        self.by_path = bool(self.growth and readings.has_path(self.growth)) and can_integrate
        """Whether each unit's readings are set against one deterministic path, and not against increments."""
        self._starts = np.array([_start_of(record, found) for record in found.records])
        """Each record's exact reading at time 0, or NaN."""
        # The varying factors, conditioned on that reading if they bear on it.
        self._read_units = self._units
        self._read_inner = self._inner
        initial = model.damage.initial
        if np.isfinite(self._starts).any() and self._units.behind(initial.names) & set(self.varying):
            self._read_units = self._units.pinned(initial, named(_START), self.varying, {})
            self._read_inner = self._inner.given(initial, named(_START))
        plain = [self._is_plain(record) for record in found.records]
        self.plain = np.flatnonzero(plain)
        """The indices of the records that need no solver."""
        self._others = np.flatnonzero(np.logical_not(plain))
        self.series = _series([found.records[at] for at in self.plain], found)
        self._noisy = np.array(
            [not self.by_path and self._is_noisy(found.records[at]) for at in self.plain], bool
        )
        flaw = model.damage.flaw.factors if model.damage.flaw else ()
        self._outside = [name for name in self.varying if name not in flaw]
        """The varying factors that the engine does not integrate out itself."""
        if len(self._others):
            # It is built only so that it can refuse now what it cannot follow.
            DamageSolver(
                replace(model, seen=seen_in(found, found.records[self._others[0]], 1.0)),
                np.array([0.0, 1.0]),
                _ENGINE_TOLERANCE,
            )
        self.refinements = []
        if self.varying:
            self.refinements.append(NODES)
        if self._noisy.any():
            self.refinements.append(1)
        self._together = 1
        self.exact = not (len(self._others) or self._noisy.any() or (self.by_path and self.varying))

    def _is_plain(self, record: Record) -> bool:
        found = self.found
        if not self.growth or found.conditioned or not all(sighting.reading for sighting in record.sightings):
            return False
        return self.by_path or (readings.has_increments(self.growth) and self._is_noisy(record) is not None)

    def _is_noisy(self, record: Record) -> bool | None:
        """Whether its readings have errors. None if those differ too much for one grid."""
        seen = seen_in(self.found, record, _usual_sd(self.found))
        errors = [one.sd for one in seen if one.time or one.sd] or [0.0]
        if not max(errors) <= WIDEST_RATIO * min(errors):
            return None
        return max(errors) > 0

    def warm_up(self) -> None:
        import scipy.special  # noqa: F401

    def effort(self, level: int) -> float:
        overhead = _EFFORT_OF_ROW
        if self.by_path:
            overhead += _EFFORT_OF_PATHS
            nodes = len(self._hermite(level // NODES)[1]) + _NODES_OF_PEAK_SEARCH
        else:
            nodes = len(self._mixing(self.varying, level).weights)
        each = _EFFORT_OF_READING
        if self._noisy.any():
            each += _EFFORT_OF_FILTERING * 2 ** (level % NODES)
        solves = len(self._others) * len(self._mixing(self._outside, level).weights)
        return overhead + each * nodes * self.series.times.size + _EFFORT_OF_ENGINE * solves

    def _mixing(self, names: list[str], level: int) -> MixingRule:
        key = (len(names), level // NODES)
        if key not in self._rules:
            self._rules[key] = mixing_rule(self._units, names, {}, level // NODES)
        return self._rules[key]

    def _hermite(self, level: int) -> tuple[Array, Array]:
        """The nodes and weights of the Gauss-Hermite product rule over the varying factors."""
        dimensions = self._inner.dimensions
        at_level_0 = _HERMITE_NODES if dimensions < 3 else _HERMITE_NODES_IF_MANY
        nodes, weights = np.polynomial.hermite_e.hermegauss(at_level_0 + 2 * level)
        index = np.array(list(itertools.product(range(len(nodes)), repeat=dimensions)), np.intp)
        return nodes[index], (weights / weights.sum())[index].prod(1)

    def unit_values(
        self,
        row: Array,
        records: Array,
        unit: Array,
        states: Mapping[Any, Array] | None = None,
        *,
        given_start: bool = False,
    ) -> tuple[dict[str, Any], Array]:
        """The model's values for each of these records, at its point of the cube; and what each point's
        weight is to be multiplied by.
        """
        patterns = self.found.patterns[[self.found.records[at].sightings[0].pattern for at in records]]
        given = dict(zip(self.found.covariates, patterns.T, strict=True))
        given |= zip(self.inputs.learn, self.values(row[None])[0].tolist(), strict=True)
        units = self._read_units if given_start else self._units
        if units.pin:
            given[_START] = self._starts[records]
        drawn = units.draw(unit, given, states=states)
        self.system.check(drawn.values, drawn.where)
        weighed = self._units.has_nodes(self.varying) or units.pin
        return drawn.values, np.broadcast_to(np.exp(drawn.log_weight if weighed else 0.0), len(unit))

    def by_record(self, rows: Array, stop: Array) -> Array:
        (row,) = rows
        logs = np.zeros(len(self.found.records))
        if len(self.plain):
            logs[self.plain] = self._along_paths(row) if self.by_path else self._by_increments(row)
        for at in self._others.tolist():
            logs[at] = self._by_engine(row, at, stop)
        return np.where(logs > IMPOSSIBLE, logs, IMPOSSIBLE)[None]

    def _by_increments(self, row: Array) -> Array:
        """The log-likelihood of each plain record, from the increments of a gamma or Wiener process."""
        assert self.growth
        unit, states, weights = self._mixing(self.varying, int(row[0]))
        count = len(self.plain)
        states = {key: np.repeat(state, count) for key, state in states.items()}
        values, factors = self.unit_values(
            row, np.tile(self.plain, len(unit)), np.repeat(unit, count, 0), states, given_start=True
        )
        scope = {
            name: np.reshape(value, (-1, count, 1)) if np.ndim(value) else value
            for name, value in values.items()
        }
        logs = np.empty((len(unit), count))
        for noisy in np.unique(self._noisy).tolist():
            chosen = self._noisy == noisy
            series = Series(*(part[chosen] for part in self.series))
            part = {name: value[:, chosen] if np.ndim(value) else value for name, value in scope.items()}
            if not noisy:
                logs[:, chosen] = readings.increment_logs(self.system, self.growth, part, series)
                continue
            sd = np.where(np.isnan(series.sd), self.found.sd.evaluate(part), series.sd)
            if not (sd > 0).all(where=series.counted):
                raise Fault("records.sd: it must be positive")
            logs[:, chosen] = filtered_logs(self.system, self.growth, part, series, sd, int(row[0]) % NODES)
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights[:, None] * factors.reshape(-1, count))
        return np.logaddexp.reduce(log_weights + logs, 0)

    def fitted(self, row: Array, scores: Array, times: Array) -> tuple[Array, dict[str, Any], Array]:
        """Each unit's path (units, points, times), at its factors' normal scores (units, points, dimensions).
        Also gives the model's values at those scores, and the density of the exact reading at time 0.
        """
        from scipy.special import ndtr

        assert self.growth
        units, points = scores.shape[:2]
        known, _ = self.unit_values(row, self.plain, np.full((units, self._units.dimensions), 0.5))
        values = {
            name: np.repeat(value, points) if np.ndim(value) else value for name, value in known.items()
        }
        densities = np.ones(units * points)
        if self.varying:
            values[_START] = np.repeat(self.series.start, points)
            values, densities = self._read_inner.weighted_values(
                values, ndtr(np.clip(scores, -FURTHEST, FURTHEST)).reshape(units * points, -1)
            )
        top = max(_HEADROOM * self.series.damage.max(), 1e-9)
        found = readings.path_at(
            self.system,
            self.growth,
            values,
            np.repeat(times, points, 0),
            np.repeat(self.series.start, points),
            top,
        )
        return found.reshape(units, points, -1), values, densities.reshape(units, points)

    def _residuals(self, row: Array, scores: Array) -> tuple[Array, Array, Array, Array]:
        """Four arrays, by unit and point: the residuals in standard deviations; those standard deviations;
        how far the path's highest value is under the threshold; and the density of the exact reading at time
        0.
        """
        damage = self.system.damage
        series = self.series
        found, values, densities = self.fitted(row, scores, self.series.times)
        assert damage

        def by_point(value: Array) -> Array:
            return np.broadcast_to(value, scores.shape[0] * scores.shape[1]).reshape(scores.shape[:2])

        sd = np.where(
            np.isnan(series.sd[:, None]),
            by_point(self.found.sd.evaluate(values))[..., None],
            series.sd[:, None],
        )
        if not (sd > 0)[np.broadcast_to(series.counted[:, None], sd.shape)].all():
            raise Fault("records.sd: it must be positive for deterministic growth")
        sd = np.where(series.counted[:, None], sd, 1.0)
        threshold = damage.threshold.evaluate(values) if damage.threshold else np.array(np.inf)
        room = by_point(threshold) - found.max(-1)
        return (found - series.damage[:, None]) / sd * series.counted[:, None], sd, room, densities

    def peaks(self, row: Array) -> tuple[Array, Array]:
        """The normal scores of the varying factors that fit each unit best, and the precision
        matrix there.
        """
        start = np.zeros((len(self.plain), self._inner.dimensions))
        if not self.varying:
            return start, np.zeros((len(start), 0, 0))
        return find_peaks(lambda scores: self._residuals(row, scores)[0], start)

    def _along_paths(self, row: Array) -> Array:
        """The log-likelihood of each plain record, by Gauss-Hermite quadrature about its own peak."""
        from scipy.special import log_ndtr

        centres, precision = self.peaks(row)
        nodes, weights = self._hermite(int(row[0]) // NODES)
        roots = np.linalg.inv(np.linalg.cholesky(precision))
        scores = centres[:, None] + nodes @ roots
        residuals, sd, room, densities = self._residuals(row, scores)
        logs = readings.normal_logs(residuals, sd, self.series.counted[:, None]) + np.log(weights)
        logs += ((nodes**2).sum(1) - (scores**2).sum(2)) / 2 + np.linalg.slogdet(roots)[1][:, None]
        with np.errstate(divide="ignore"):
            logs += np.log(densities)
        total = np.logaddexp.reduce(logs, 1)
        if np.isinf(room).all() or not np.isfinite(total).all():
            return total
        # That it still works is a step in its factors. Their posterior is taken as normal across it.
        shares = np.exp(logs - total[:, None])
        mean = (shares * room).sum(1)
        return total + log_ndtr(mean / np.sqrt((shares * (room - mean[:, None]) ** 2).sum(1) + 1e-200))

    def _by_engine(self, row: Array, at: int, stop: Array) -> float:
        """The log-likelihood of one record, as the probability of its history in the exact engine."""
        record = self.found.records[at]
        unit, states, weights = self._mixing(self._outside, int(row[0]))
        assert self.system.damage
        # The engine conditions the flaw's own factors.
        given_start = not self.system.damage.starts_at_random
        values, factors = self.unit_values(row, np.full(len(unit), at), unit, states, given_start=given_start)
        chances = []
        for node in range(len(unit)):
            here = {name: np.broadcast_to(value, len(unit))[node] for name, value in values.items()}
            seen = list(seen_in(self.found, record, float(self.found.sd.evaluate(here))))
            density = 1.0
            given = seen[:1] if self.found.conditioned or not seen[0].time else []
            if record.sightings[-1].exact:
                last = seen.pop()
                working = frozenset(range(len(self.system.states))) - self.system.failed
                moment = min(_MOMENT * last.time, last.time - (seen[-1].time if seen else 0.0))
                seen += [Seen(last.time - moment, working, None), replace(last, time=last.time + moment)]
                density = 1 / (2 * moment + 1e-300)
            if given and given[0].damage is not None and not given[0].time:
                given = []  # It is a reading of the new unit.
            chances.append([density * self._chance(seen, here, stop), self._chance(given, here, stop)])
        whole, first = (weights * factors) @ np.array(chances)
        if np.isfinite(self._starts[at]):
            first = 1.0  # The factors hold that reading's density, which must not cancel.
        return float(np.log(whole / first)) if whole > 0 and first > 0 else IMPOSSIBLE

    def _chance(self, seen: list[Seen], values: Mapping[str, Any], stop: Array) -> float:
        if not seen or (not seen[-1].time and seen[-1].damage is None):
            return 1.0
        times = seen[-1].time + _PAST_LAST_SIGHTING * (seen[-1].time or self.system.horizon) * np.arange(2)
        model = replace(self.system, seen=tuple(seen), horizon=float(times[-1]), measures={}, tariff=None)
        solver = DamageSolver(model, times, _ENGINE_TOLERANCE)
        solver.needed = ("evidence",)
        return float(solver.solve_row(np.array([values[name] for name in model.inputs], float), stop)[0][-1])


def _usual_sd(found: RecordSet) -> float:
    """A stand-in for `records.sd`, for callers that need to know only whether it is 0."""
    return 1.0 if found.sd.names else float(found.sd.evaluate({}))


def _start_of(record: Record, found: RecordSet) -> float:
    starts = (seen.damage for seen in seen_in(found, record, _usual_sd(found)) if seen.gives_start)
    return next((start for start in starts if start is not None), np.nan)


def _series(records: list[Record], found: RecordSet) -> Series:
    """The readings as arrays (records, readings). Shorter records are padded with readings that do
    not count.
    """
    width = max((len(record.sightings) for record in records), default=1)
    table = np.zeros((4, len(records), width))
    start = np.array([_start_of(record, found) for record in records])
    for at, record in enumerate(records):
        rows: list[Any] = []
        for sighting, seen in zip(record.sightings, seen_in(found, record, _usual_sd(found)), strict=True):
            own_sd = sighting.reading[1] if len(sighting.reading) > 1 else np.nan
            rows.append((seen.time, seen.damage, own_sd, not seen.gives_start))
        table[:, at] = np.transpose(rows + [(*rows[-1][:3], False)] * (width - len(rows)))
    return Series(table[0], table[1], table[2], table[3] > 0, start)
