"""One output as a function of the factors, at as many points as a method needs.

It is the fit that the bands use, with what that misses on solves it has not seen; or else true solves.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.space import Points
from mspm_uq.errors import RunError
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import Purpose, streams
from mspm_uq.laws.percentiles import normal_quantile
from mspm_uq.surrogate.scales import row_keys, varies

_EXTRAPOLATED = 0.1
"""A prediction beyond all the solves may be wrong by this share of the distance, on the scale of the link. If
that is too little, `validation/index_coverage.py` shows intervals that miss.
"""
_LEAST_EXTRAPOLATED = 0.002
"""The same, however well the fit predicts the probes."""
_PROBE_CAUTION = 3.0
"""Times the worst of that at any probe. `validation/index_coverage.py` would show too low a value."""
_FEWEST_PROBES = 4
"""Beyond the solves, for that to be judged on them."""
_TIED_WITHIN = 3.0
"""The outputs of two combinations count as equal within this many standard errors."""
_ROUNDING = 1e-12
"""They also do within this relative gap."""
_MOST_INVALID = 0.01
"""If more than this share of the points are invalid without lying far out, the run stops."""
_LEAST_COORDINATES = 16
"""A point is taken to cost at least as much as one with this many coordinates."""
_FAR_SCORE = 3
"""A point lies far out if any of its normal scores passes this."""


class Values(NamedTuple):
    outputs: Array
    """(points, times). A point at which the model is invalid has 0."""
    evidence: Array
    """What a history or a hybrid network makes each weigh; 0 where the model is invalid."""
    doubts: Array
    """(points, times): how far each output may be off, beyond what the solves show."""
    factors: Array
    """(points, names), of those that were asked for."""
    states: dict[Any, Array]
    """Of the discrete variables."""
    valid: Array
    """The indices of the points at which the model is valid."""

    def among(self, count: int) -> Values:
        """Spreads the values of the valid points over all `count` points, with 0 for the others."""
        if len(self.valid) == count:
            return self

        def spread(part: Array) -> Array:
            whole = np.zeros((count, *part.shape[1:]), part.dtype)
            whole[self.valid] = part
            return whole

        states = {variable: spread(state) for variable, state in self.states.items()}
        arrays = spread(self.outputs), spread(self.evidence), spread(self.doubts), spread(self.factors)
        return Values(*arrays, states, self.valid)


class Misfit(NamedTuple):
    """What the outputs' own errors can do to a share of the variance. Each is by time.

    Write the true output as the one used, f, plus a residual r. To first order an index S moves by the mean
    of r times a function whose size is 2 √(S (1 - S)) / σ. The solves measure that mean, whose standard error
    is `scatter` times that root. To second order it moves by up to the residual's own share of the variance.
    """

    share: Array
    scatter: Array
    size: Array
    """The mean absolute residual."""

    def with_sampling(self, index: Array, sampled: Array, confidence: float) -> Array:
        """The whole half-width of indices that have this one from sampling."""
        first_order = self.margin(index, confidence) - np.minimum(self.share, 1)
        return np.where(np.isnan(index), np.nan, np.minimum(np.hypot(sampled, first_order) + self.share, 1))

    def margin(self, index: Array, confidence: float) -> Array:
        """For indices whose last axis is time."""
        within = np.clip(np.nan_to_num(index), 0, 1)
        root = np.sqrt(within * (1 - within) + np.minimum(self.share, 1))
        return np.minimum(2 * normal_quantile(confidence) * root * self.scatter + self.share, 1)

    def at(self, times: slice) -> Misfit:
        return Misfit(*(part[times] for part in self))


class Response(ABC):
    def __init__(self, found: Propagation, columns: Array, log: str = "") -> None:
        """`columns` are those of the job at the times wanted. `log` is the output's name if its logarithm is
        ranked, and otherwise empty.
        """
        self.found = found
        self.columns = columns
        self._log = log
        self.space = found.design.space
        self.problem = found.job.runner.problem
        self.sample = found.sample.take(columns)
        self.solves = len(self.sample.value)

    @abstractmethod
    def at(self, points: Points, names: Sequence[str] = ()) -> Values:
        """The output at these points, and the values of the factors in `names`.

        If it is simulated, point i always has the same random numbers. So points that are compared share
        theirs, and an input with no effect changes nothing at all.
        """

    @abstractmethod
    def misfit(self, mean: Array, variance: Array) -> Misfit: ...

    @property
    @abstractmethod
    def most_points(self) -> int:
        """How many points can be afforded in all."""

    @cached_property
    def noise(self) -> Array:
        """The variance that simulation gives an output, or the square of a solver's error."""
        slope = self._slope(self.sample.value)
        return self.sample.weights @ np.nan_to_num(self.sample.noise * slope**2)

    def transformed(self, outputs: Array) -> Array:
        """The outputs as they are ranked: themselves, or their base-10 logarithms, with NaN where there is
        none.
        """
        if not self._log:
            return outputs
        if (outputs[:, -1] <= 0).any():
            mend = "raise run.histories, or " if self.found.job.runner.solver.simulates else ""
            raise RunError(
                f"sensitivity.log: {self._log} is {outputs[:, -1].min():g} at the horizon for some values of "
                f"the factors, and has no logarithm; {mend}set it to false"
            )
        return np.log10(np.where(outputs > 0, outputs, np.nan))

    def _slope(self, outputs: Array) -> Array | float:
        """The derivative of `transformed`."""
        return 1 / (np.log(10) * np.where(outputs > 0, outputs, np.nan)) if self._log else 1.0


class Fitted(Response):
    """The response from the fit to the solves. The sample must be one that `can_fit`."""

    _MOST_NUMBERS = 2**26
    """Bounds the points times their coordinates and outputs, to a few seconds of work."""

    def __init__(self, found: Propagation, columns: Array, log: str = "") -> None:
        super().__init__(found, columns, log)
        assert self.sample.population
        self._population = self.sample.population
        self._varying = np.flatnonzero(varies(self.sample.value[self._population.usable]))
        self._fit = self.sample.take(self._varying).fit() if len(self._varying) else None

    @property
    def most_points(self) -> int:
        coordinates = max(self.space.inputs.dimensions + len(self.space.arguments.parts), _LEAST_COORDINATES)
        return self._MOST_NUMBERS // (coordinates + len(self.columns) - 1)

    def at(self, points: Points, names: Sequence[str] = ()) -> Values:
        screened = self.space.screen(points, {}, names)
        count = len(points.unit)
        outputs = np.tile(self.sample.mean, (len(screened.valid), 1))
        doubts = np.zeros(outputs.shape)
        evidence = screened.evidence
        if len(screened.valid):
            evidence = self._population.evidence_at(screened)
        fit = self._fit
        if fit and len(screened.valid):
            linked = fit.predict(screened.arguments)
            outputs[:, self._varying] = fit.link.inverse(linked)
            beyond = fit.beyond_solves(linked)
            if beyond.any():
                # At the very end of its reach, a fit says only that the output lies further out.
                off = np.where(fit.is_at_end(linked), 1.0, self._extrapolation_error) * beyond
                doubts[:, self._varying] = off * fit.link.slope(linked)
        doubts *= self._slope(outputs)
        found = Values(
            self.transformed(outputs), evidence, doubts, screened.kept, screened.states, screened.valid
        )
        return found.among(count)

    @cached_property
    def _extrapolation_error(self) -> Array:
        """For each column that varies: `_EXTRAPOLATED`; or less, if probes beyond the solves show that."""
        fit = self._fit
        assert fit
        worst, count = np.zeros((2, len(self._varying)))
        for far, (probed, _) in zip(self.sample.probes, self.found.probed, strict=True):
            screened = self.space.screen(probed.points, {}, ())
            if self.sample.histories is not None or not len(screened.valid):
                continue
            predicted = fit.predict(screened.arguments)
            value, error = (part[np.ix_(screened.valid, self._varying)] for part in (far.value, far.error))
            missed = np.maximum(np.abs(fit.link.inverse(predicted) - value) - error, 0)
            beyond = fit.beyond_solves(predicted) * fit.link.slope(predicted)
            is_beyond = (beyond > 0) & ~fit.is_at_end(predicted)
            worst = np.maximum(worst, (missed / np.where(is_beyond, beyond, np.inf)).max(0))
            count += is_beyond.sum(0)
        shown = np.clip(_PROBE_CAUTION * worst, _LEAST_EXTRAPOLATED, _EXTRAPOLATED)
        return np.where(count >= _FEWEST_PROBES, shown, _EXTRAPOLATED)

    def misfit(self, mean: Array, variance: Array) -> Misfit:
        sample = self.sample
        usable = self._population.usable
        true = sample.value[usable]
        weights = sample.weights[usable]
        held_out = true.copy()
        if self._fit:
            held_out[:, self._varying] = self._fit.link.inverse(self._fit.held_out)
        slope = self._slope((true + held_out) / 2)
        residuals = (true - held_out) * slope
        # Simulation noise is in the residuals, and is no part of the true output. A solver's error is not.
        noise = weights @ (sample.noise[usable] * slope**2)
        squared = weights @ residuals**2
        squared = squared + noise if sample.histories is None else np.maximum(squared - noise, 0)
        distances = np.maximum(np.abs(self._at_solves - mean), np.sqrt(variance))
        scatter = np.linalg.norm(weights[:, None] * residuals * distances, axis=0)
        scatter = np.hypot(scatter, self._misweighed(mean, variance))
        size = weights @ np.abs(residuals)
        if sample.histories is not None:
            size = np.sqrt(squared + noise * len(self._population.basis.features.T) / len(true))
        parts = weights[:, None] * _changes_in_square(np.abs(residuals), self._at_solves - mean)
        missed = self._missed_at_probes(mean, parts.max(0))
        with np.errstate(divide="ignore", invalid="ignore"):
            return Misfit((squared + missed) / variance, scatter / variance, size)

    @cached_property
    def _at_solves(self) -> Array:
        """The outputs of the solves. Simulated ones are taken from the fit, as they may be 0 by chance."""
        outputs = self.sample.value[self._population.usable]
        if self._fit and self.sample.histories is not None:
            outputs[:, self._varying] = self._fit.link.inverse(self._fit.held_out)
        return self.transformed(outputs)

    def _misweighed(self, mean: Array, variance: Array) -> Array:
        """What the fit of a history's chance adds to `Misfit.scatter`, before it is divided by the
        variance.
        """
        solves = self._population.solves
        usable = self._population.usable
        if solves.history is None:
            return np.zeros(len(mean))
        fitted = self._population.held_out_evidence[usable] / (solves.network * solves.history)[usable]
        squares = (self._at_solves - mean) ** 2
        parts = (self.sample.weights[usable] * (1 - fitted))[:, None] * np.maximum(squares, variance)
        return np.linalg.norm(parts, axis=0) / 2

    def _missed_at_probes(self, mean: Array, reach: Array) -> Array:
        """How much of the variance the fit has wrong in the tails that were solved beyond the samples.
        `reach` is the most that it has wrong at one sample. Up to that, the samples show it, and it is in the
        scatter.
        """
        missed = np.zeros(len(mean))
        for far, (probed, _) in zip(self.sample.probes, self.found.probed, strict=True):
            if not len(far.mass) or (self._log and (far.value[:, -1] <= 0).any()):
                continue
            predicted = self.at(probed.points)
            off = np.abs(self.transformed(far.value) - predicted.outputs) - far.error * self._slope(far.value)
            off = np.nan_to_num(np.maximum(off, 0)) * (predicted.evidence > 0)[:, None]
            shown = reach / np.maximum(far.weight * far.ratio, 1e-200)[:, None]
            excess = np.maximum(_changes_in_square(off, predicted.outputs - mean) - shown, 0)
            missed = np.fmax(missed, far.mass * far.ratio @ excess)
        return missed


class Solved(Response):
    """The response from a true solve of every point."""

    _EFFORT = 1e10
    """The effort that all the points may take, as solvers count it: about ten seconds."""
    _EFFORT_OF_ROW = 2e4
    """The effort that a point takes apart from the solver."""

    def __init__(self, found: Propagation, columns: Array, log: str = "") -> None:
        super().__init__(found, columns, log)
        self._job = replace(found.job, stage="Sensitivity", columns=found.job.kept[columns])

    @property
    def most_points(self) -> int:
        each = float(self._job.runner.cost.of(np.array(self.problem.run.histories)))
        return int(self._EFFORT / (self._EFFORT_OF_ROW + each))

    def at(self, points: Points, names: Sequence[str] = ()) -> Values:
        count = len(points.unit)
        run = self.problem.run
        keys = streams(run.seed, Purpose.DESIGN_HISTORIES, count)
        histories = np.full(count, run.histories)
        solved = self._job.solve_leniently(self.space, points, keys, histories)
        valid = np.flatnonzero(solved.valid)
        self.solves = self.solves + count
        usual = ~solved.valid & (np.abs(points.scores) < _FAR_SCORE).all(1)
        if usual.sum() > _MOST_INVALID * count:
            worst = np.flatnonzero(usual)[:1]
            self._job.solve(self._job.rows(self.space, points.take(worst)), keys[worst], histories[worst])
        solved = solved.take(valid)
        outputs = solved.value[:, 0]
        factors = self.space.rows(points.take(valid)).matrix(list(names)) if names else outputs[:, :0]
        evidence = solved.evidence[:, 0, -1]
        doubts = np.zeros(outputs.shape)
        found = Values(self.transformed(outputs), evidence, doubts, factors, dict(solved.states), valid)
        return found.among(count)

    def misfit(self, mean: Array, variance: Array) -> Misfit:
        """The noise of each point shows in the scatter between replicates, but for its share of the
        variance.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            return Misfit(self.noise / variance, np.zeros(len(mean)), np.sqrt(self.noise))


class Listed(Response):
    """The study has solved every combination of its factors, so a point's output is looked up."""

    _MOST_POINTS = 2**22
    """A look-up is cheap, so this bounds only time and memory."""

    def __init__(self, found: Propagation, columns: Array, log: str = "") -> None:
        super().__init__(found, columns, log)
        self._keys, combination = np.unique(self._keys_of(found.drawn.points), return_inverse=True)
        # A simulated combination may have several rows.
        weights = np.maximum(self.sample.weights, 1e-300)
        shares = weights / np.bincount(combination, weights)[combination]
        self._outputs = np.zeros((len(self._keys), len(columns)))
        np.add.at(self._outputs, combination, shares[:, None] * self.sample.value)
        errors = np.sqrt(np.bincount(combination, shares**2 * self.sample.noise[:, -1]))
        self._outputs[:, -1] = _with_ties(self._outputs[:, -1], errors)
        self._evidence = np.bincount(combination, shares * found.solved.evidence[:, 0, -1])

    @staticmethod
    def _keys_of(points: Points) -> Array:
        return row_keys(points.states)

    @property
    def most_points(self) -> int:
        return self._MOST_POINTS

    def at(self, points: Points, names: Sequence[str] = ()) -> Values:
        keys = self._keys_of(points)
        places = np.minimum(self._keys.searchsorted(keys), len(self._keys) - 1)
        valid = np.flatnonzero((self._keys[places] == keys) & (self._evidence[places] > 0))
        outputs = self.transformed(self._outputs[places[valid]])
        factors = self.space.rows(points.take(valid)).matrix(list(names)) if names else outputs[:, :0]
        found = Values(outputs, self._evidence[places[valid]], np.zeros(outputs.shape), factors, {}, valid)
        return found.among(len(keys))

    def misfit(self, mean: Array, variance: Array) -> Misfit:
        """No replicate shows the error of a combination. If that is e, relatively, it moves a share by at
        most about 2 e.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            return Misfit(self.noise / variance, np.sqrt(self.noise / variance), np.sqrt(self.noise))


def _changes_in_square(errors: Array, deviations: Array) -> Array:
    """The most by which such errors can change the squares of the deviations."""
    return errors * (errors + 2 * np.abs(deviations))


def _with_ties(outputs: Array, errors: Array) -> Array:
    """The outputs, with those that their errors cannot tell apart made equal. Borgonovo's measure would count
    any gap.
    """
    tied = outputs.copy()
    order = np.argsort(outputs)
    first = order[0]
    for at in order[1:]:
        reach = _TIED_WITHIN * np.hypot(errors[at], errors[first]) + _ROUNDING * abs(outputs[at])
        if outputs[at] - outputs[first] > reach:
            first = at
        tied[at] = outputs[first]
    return tied
