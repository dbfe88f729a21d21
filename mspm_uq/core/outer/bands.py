"""Quantiles of the outputs over the factors, each with its numerical error.

There are three estimates, and each output takes the one with the narrower interval.

- **From the solves alone.** The interval is that of order statistics, which assumes nothing of the output.
  It is widened by each solve's own error.
- **From the large sample**, whose outputs are fitted. Its error has two parts. One is that of the level: the
  share of the draws under the quantile scatters between their replicates, which is read back as a range of
  values (Woodruff, 1952). The other is the fit's. Write a true output as its prediction plus a residual r.
  The quantile then moves by the mean of r among the draws that are predicted to lie at it; and outward by
  var(r) z / 2σ, as a normal law of width σ does at the score z when noise is added. Both are measured on
  the nearest solves, each predicted from the others. A spline also rings beside a kink, so that solves far
  from the quantile in value move it too. Their residuals count as far as they pull on the draws at it.
- **From both**, where many solves lie near the quantile. Those that the fit puts on its wrong side then show
  by how much the level is off, and with what error. The fit is a control variate, and may be as wrong as it
  likes.

`validation/band_coverage.py` measures how often the intervals hold. It is the check on every constant here
that enters an error: one that is too bold shows there as intervals that miss.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mspm_uq.core.outer.design import EXACT
from mspm_uq.core.outer.population import FEWEST_DRAWS, Draws
from mspm_uq.core.outer.sample import Sample
from mspm_uq.expressions.expression import Array
from mspm_uq.laws.percentiles import normal_quantile
from mspm_uq.laws.special import beta_quantile
from mspm_uq.surrogate.calibration import STOPPING_CAUTION, student_interval
from mspm_uq.surrogate.fit import STEEPENING, ExactFit, Fit
from mspm_uq.surrogate.scales import Link, distinct_rows, varies

_NUMBERS_AT_ONCE = 2**20
"""The most draws times columns that are held at once. It bounds memory."""
_NUMBERS_FOR_OTHERS = 2**19
"""Draws times columns, for any but the first set of columns: the more columns, the fewer draws each gets."""
_MOST_FOR_OTHERS = 2**15
"""The most draws that a column gets, unless it is in the first set of `foremost` columns. It bounds time."""
_ENOUGH_MISPLACED = 12
"""Solves on the wrong side of a quantile, from which the fit's error there can be counted outright."""
_NEAREST = (6, 24)
"""The least and the most solves on which a fit is judged at a quantile."""
_AROUND = 4
"""The fit is judged again on this many times as many solves, and the larger error is taken."""
_DRAWS_AT_LEVEL = 32
"""This many draws stand for all that lie at a quantile. Eight times as many gave the same coverage."""
_UNSEEN_DRAWS = 1.5
"""Replicates can agree by chance, so a level is always in doubt by the weight of so many draws."""
_SCATTERS = 3.0
"""Every solve that is predicted within so many times the scatter of a quantile counts as near it."""
_EXTRAPOLATED = 0.1
"""Where a quantile lies beyond all the solves, a close fit may be wrong by this share of the distance."""
_ROUGHLY_EXTRAPOLATED = 0.5
"""The same for any other fit."""
_UNEXPLAINED = 0.25
"""The most of an output's variance that a fit may miss, on solves that it has not seen."""
_PAST_THE_EDGE = 3
"""Solves above 0 that must lie under a quantile, before it is taken to be above 0."""
_LITTLE_NOISE = 0.05
"""Simulation noise is treated as misfit if it is under this share of the spread over the factors. Such noise
moves the end of a band by a quarter of a percent of that spread.
"""
_FEW_ZEROS = 1e-3
"""Solves of exactly 0 say nothing of their noise. They are passed over if they weigh less than this."""
_LEVERAGE_AT_END = 5.0
"""Two standard deviations out, a fitted line rests in effect on one history in this many."""
_SURELY = 0.9999
"""The confidence at which a simulated solve lies on one side of a quantile, or the solves contradict a
fit.
"""
_SCORE_STEP = 0.25
"""The local width σ is measured between the quantiles this many normal scores to either side."""
_SOLVES_PER_NEAREST = 16
"""Within the range `_NEAREST`, one solve in this many counts as near a quantile."""
_MOST_SOLVER_ERROR = 10
"""The solver's error at a quantile is at most this many times its mean error at the nearest solves."""

_ROUNDING = 1e-9
"""A solve may pass a limit by this share of the range, from rounding alone."""
_FEW_FACTORS = 3
"""With no more factors than this, a probe 7 standard deviations along one of them goes further than all of
them do together at the last level of a table, one in 10,000.
"""


class Quantiles(NamedTuple):
    """Quantiles over the factors, with the ends of their intervals. Each array is (levels, columns)."""

    value: Array
    low: Array
    high: Array
    of_draws: Array
    """The half-width that the large sample alone would leave."""
    of_noise: Array
    """The half-width that simulation noise alone would leave."""
    of_solver: Array
    """The half-width that an exact solver's error alone would leave."""


def quantiles(
    sample: Sample, levels: Sequence[float], confidence: float, foremost: Sequence[Array] = ()
) -> Quantiles:
    """The quantiles of every column. `foremost` are sets of columns that get more draws than the rest, the
    most important first.
    """
    return quantiles_with_table(sample, levels, confidence, foremost, np.empty(0))[0]


def quantiles_with_table(
    sample: Sample, levels: Sequence[float], confidence: float, foremost: Sequence[Array], others: Array
) -> tuple[Quantiles, Array]:
    """As `quantiles`, and also a table (others, columns) of the quantiles at the `others` levels.

    The table has no errors, and so costs little more. It comes from the fit, for each column in which the fit
    served any of `levels`.
    """
    found = np.zeros((len(Quantiles._fields), len(levels), sample.value.shape[1]))
    table = np.zeros((len(others), sample.value.shape[1]))
    first, copies = distinct_rows(sample.value.T)
    present = sample.weights > 0
    for columns, count in _batches(sample, first, copies, foremost):
        some, origin, width = _as_shares(sample.take(columns))
        best = np.array(_from_solves(some, levels, confidence))
        is_tabled = np.zeros(len(columns), bool)
        can_fit = varies(some.value) & sample.can_fit
        possible = np.array(_from_solves(some, levels, _SURELY)) if can_fit.any() else best
        for fitted, solves in ((can_fit, some), (can_fit & _has_little_noise(some), _as_exact(some))):
            if not fitted.any():
                continue
            draws = _fitted_draws(solves.take(np.flatnonzero(fitted)), count)
            other = Quantiles(
                *np.array([draws.quantile(level, confidence) for level in levels]).swapaxes(0, 1)
            )
            before = best[..., fitted]
            best[..., fitted] = _better(Quantiles(*before), other, Quantiles(*possible[..., fitted]))
            if len(others):
                served = (best[..., fitted] != before).any((0, 1))
                table[:, columns[fitted][served]] = draws.table(others, confidence)[:, served]
                is_tabled[np.flatnonzero(fitted)[served]] = True
        if len(others) and not is_tabled.all():
            values = some.value[present][:, ~is_tabled].T
            table[:, columns[~is_tabled]] = _Distribution(values, sample.weights[present]).table(others)
        best *= width
        best[:3] += origin
        found[..., columns] = best
        table[:, columns] = origin + width * table[:, columns]
    if sample.population:
        sample.population.rest()
    whole = Quantiles(*found[..., first[copies]])
    if sample.survival_biased:
        whole = _with_unseen_routes(sample, whole, confidence)
    value, low, high, table = (_within_limits(sample, part) for part in (*whole[:3], table[:, first[copies]]))
    return whole._replace(value=value, low=low, high=high), table


def _within_limits(sample: Sample, values: Array) -> Array:
    if sample.limits is None:
        return values
    least, most = sample.limits
    return np.clip(values, np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most))


def _as_shares(sample: Sample) -> tuple[Sample, Array, Array]:
    """Turns each simulated output that comes near one of its limits into a share of the way between them. It
    is then fitted as a probability is, and levels off at the limits.

    Also returns each column's origin and width, which turn a share back.
    """
    count = sample.value.shape[1]
    if sample.limits is None or sample.histories is None:
        return sample, np.zeros(count), np.ones(count)
    least, most = sample.limits
    lowest = sample.value.min(0)
    highest = sample.value.max(0)
    room = np.minimum(lowest - least, most - highest)
    is_share = (most > least) & (room >= -_ROUNDING * (most - least)) & (room < highest - lowest)
    origin = np.where(is_share, least, 0.0)
    width = np.where(is_share, most - least, 1.0)
    value = np.where(is_share, np.clip((sample.value - origin) / width, 0, 1), sample.value)
    variance = np.maximum(sample.spread - sample.value**2, 0) / width**2
    shares = replace(
        sample,
        value=value,
        spread=np.where(is_share, value**2 + variance, sample.spread),
        is_probability=sample.is_probability | is_share,
        ranges=None if sample.ranges is None else (sample.ranges - origin) / width,
        limits=None,
        probes=tuple(
            far._replace(value=(far.value - origin) / width, error=far.error / width) for far in sample.probes
        ),
    )
    return shares, origin, width


def _with_unseen_routes(sample: Sample, found: Quantiles, confidence: float) -> Quantiles:
    """Widens the intervals under survival biasing, where expected values can agree closely while no history
    has taken some rare route to failure.
    """
    if sample.histories is None:
        return found
    histories = 1 / (sample.weights**2 / np.maximum(sample.histories, 1)).sum()
    unseen = min(-np.log((1 - confidence) / 2) * _LEVERAGE_AT_END / histories, 1)
    ends = np.where(sample.is_probability, [[0.0], [1.0]], np.nan if sample.ranges is None else sample.ranges)
    below = unseen * np.nan_to_num(np.maximum(found.value - ends[0], 0))
    above = unseen * np.nan_to_num(np.maximum(ends[1] - found.value, 0))
    return found._replace(
        low=found.value - np.hypot(found.value - found.low, below),
        high=found.value + np.hypot(found.high - found.value, above),
        of_noise=np.hypot(found.of_noise, (below + above) / 2),
    )


def _has_little_noise(sample: Sample) -> Array:
    """For each column, whether it is simulated, and yet so closely that a spline may pass through the
    solves.
    """
    if sample.histories is None or (sample.histories[sample.weights > 0] <= 1).any():
        return np.zeros(sample.value.shape[1], bool)  # One history shows nothing of its noise.
    values = sample.value[sample.weights > 0]
    link = Link(values, sample.is_probability, noisy=True)
    # The noise and the spread are compared in logarithms, unless the output changes sign.
    sizes = np.maximum(np.abs(sample.value), 1e-100)
    scaled = np.where(link.logarithmic, np.log(sizes), link(sample.value))
    slopes = np.where(link.logarithmic, sizes, link.slope(scaled))
    has_scale = (sample.value != 0) | ~link.logarithmic
    weights = sample.weights[:, None] * has_scale
    noise = (weights * sample.noise / slopes**2).sum(0)
    mean = (weights * scaled).sum(0) / np.maximum(weights.sum(0), 1e-300)
    spread = (weights * (scaled - mean) ** 2).sum(0)
    return (sample.weights @ ~has_scale < _FEW_ZEROS) & (noise < _LITTLE_NOISE**2 * spread)


def _as_exact(sample: Sample) -> Sample:
    """A simulated sample as if an exact solver had given it. Its noise then shows as misfit."""
    return replace(
        sample, histories=None, spread=np.abs(sample.value) * sample.step_bias, importance=sample.weights
    )


def _batches(
    sample: Sample, first: Array, copies: Array, foremost: Sequence[Array]
) -> Iterator[tuple[Array, int]]:
    """Yields batches of the distinct columns, each with the number of draws that it gets."""
    done = np.zeros(len(first), bool)
    most = _NUMBERS_AT_ONCE if foremost else _MOST_FOR_OTHERS
    numbers = _NUMBERS_AT_ONCE if foremost else _NUMBERS_FOR_OTHERS
    for tier in (*(np.unique(copies[columns]) for columns in foremost), np.arange(len(first))):
        columns = first[tier[~done[tier]]]
        done[tier] = True
        count = int(np.clip(numbers // max(len(columns), 1), FEWEST_DRAWS, most))
        most = _MOST_FOR_OTHERS
        numbers = _NUMBERS_FOR_OTHERS
        size = max(_NUMBERS_AT_ONCE // max(count, len(sample.value)), 1)
        for start in range(0, len(columns), size):
            yield columns[start : start + size], count


def _better(plain: Quantiles, fitted: Quantiles, possible: Quantiles) -> Array:
    """The narrower of the two estimates. The fitted one is kept within what the solves alone show to be
    `possible`.
    """
    agrees = (fitted.low <= possible.high) & (fitted.high >= possible.low)
    is_better = agrees & (fitted.high - fitted.low < plain.high - plain.low)
    value, low, high = np.clip(fitted[:3], possible.low, possible.high)
    return np.where(is_better, fitted._replace(value=value, low=low, high=high), plain)


class _Distribution:
    """The weighted empirical law of each line of `values` (columns, points)."""

    def __init__(self, values: Array, weights: Array) -> None:
        self._values = values
        self._order = np.argsort(values, axis=1)
        self._reached = weights[self._order]
        self._reached.cumsum(1, out=self._reached)

    def at(self, levels: Array | float) -> Array:
        """The least value with that much weight at or under it: one level for all, or one for each line."""
        lines = np.arange(len(self._order))
        return self._values[lines, self._order[lines, self._ranks(levels)]]

    def around(self, level: float, count: int) -> Array:
        """(lines, count): the points that lie nearest to each line's quantile, in rank."""
        ranks = self._ranks(level)[:, None] + np.arange(count) - count // 2
        return np.take_along_axis(self._order, np.clip(ranks, 0, self._order.shape[1] - 1), 1)

    def _ranks(self, levels: Array | float) -> Array:
        wanted = np.broadcast_to(levels, len(self._reached)) * self._reached[:, -1] * (1 - 1e-12)
        ranks = [reached.searchsorted(level) for reached, level in zip(self._reached, wanted, strict=True)]
        return np.minimum(ranks, self._order.shape[1] - 1)

    def table(self, levels: Array) -> Array:
        """As `at`, for many levels that all lines share. The result is (levels, lines)."""
        ranks = np.array(
            [reached.searchsorted(levels * reached[-1] * (1 - 1e-12)) for reached in self._reached]
        )
        places = np.take_along_axis(self._order, np.minimum(ranks, self._order.shape[1] - 1), 1)
        return np.take_along_axis(self._values, places, 1).T


def _from_solves(sample: Sample, levels: Sequence[float], confidence: float) -> Quantiles:
    """Weighted order statistics of the solves, with their distribution-free interval."""
    present = sample.weights > 0
    tail = (1 - confidence) / 2
    weights = sample.weights[present]
    values = sample.value[present].T
    below, above = (margin[present].T for margin in _own_errors(sample, confidence))
    middle, lower, upper = (_Distribution(ends, weights) for ends in (values, values - below, values + above))
    sampled = sample.weights[sample.replicate != EXACT]
    size = 1 / (sampled @ sampled) if sampled.any() else np.inf
    found = np.zeros((len(Quantiles._fields), len(levels), len(values)))
    for place, level in enumerate(levels):
        least = most = level
        if size < np.inf:
            least = float(beta_quantile(size * level, size * (1 - level) + 1, tail))
            most = float(beta_quantile(size * level + 1, size * (1 - level), 1 - tail))
        value = middle.at(level)
        low = lower.at(least)
        high = upper.at(most)
        # With too few samples, all of them may well lie to one side of the quantile.
        unknown = varies(values.T)
        if (1 - level) ** size > tail:
            low = np.where(unknown, np.where(sample.is_probability, 0.0, -np.inf), low)
        if level**size > tail:
            high = np.where(unknown, np.where(sample.is_probability, 1.0, np.inf), high)
        own = (upper.at(level) - lower.at(level)) / 2
        none = np.zeros(len(values))
        noise, solver = (none, own) if sample.histories is None else (own, none)
        found[:, place] = value, low, high, none, noise, solver
    return Quantiles(*found)


def _own_errors(sample: Sample, confidence: float) -> tuple[Array, Array]:
    """How far under and over each solve its true value may lie."""
    if sample.histories is None:
        return sample.spread, sample.spread
    margin = normal_quantile(confidence) * np.sqrt(sample.noise)
    unseen = -np.log((1 - confidence) / 2) / np.maximum(sample.histories, 1)[:, None]
    if sample.ranges is not None:
        # Where all histories agree, an unseen one could still give anything in the output's range.
        room = np.nan_to_num(np.abs(sample.value - sample.ranges[:, None]).max(0), posinf=0)
        margin = np.where((margin == 0) & ~sample.is_probability, unseen * room, margin)
    # A count near 0 or near all has a longer tail than its variance shows.
    is_plain_count = sample.is_probability & ~(sample.steered & (margin > 0))
    unseen = unseen * is_plain_count
    return margin + unseen * (sample.value > 0.5), margin + unseen * (sample.value <= 0.5)


def _fitted_draws(sample: Sample, count: int) -> _FittedDraws:
    population = sample.population
    assert population
    draws = population.draws(min(count, population.size), with_tails=sample.case is not None)
    # The precision is judged on the headline, which is then reported.
    key = sample.value.tobytes(), sample.weights.tobytes(), sample.histories is None, len(draws.weights)
    return population.recall(key, lambda: _FittedDraws(sample, draws))


class _FittedDraws:
    """The large sample, with each draw's outputs predicted by a fit to the solves."""

    def __init__(self, sample: Sample, draws: Draws) -> None:
        self._sample = sample
        self._draws = draws
        self._fit = sample.fit()
        self._weights = _weights(sample, draws)
        self._predicted = self._fit.predict(draws.arguments)
        self._law = _Distribution(np.ascontiguousarray(self._predicted.T), self._weights)

    def quantile(self, level: float, confidence: float) -> Array:
        """The fields of `Quantiles`, each by column."""
        sample = self._sample
        fit = self._fit
        law = self._law
        value_of = self._fit.link.inverse
        linked = law.at(level)
        value = value_of(linked)
        doubt = self._doubt(linked, confidence)
        near = nearest_solves(fit, linked)
        error = fit.level_error(near, confidence)
        z = normal_quantile(confidence)
        shift = error.shift + self._outward(level, error.scatter)
        if sample.histories is None:
            # Beside a kink a few draws are far off, and the nearest solves may include none like them.
            around = fit.level_error(nearest_solves(fit, linked, _AROUND), confidence)
            shift = np.maximum(shift, around.shift + self._outward(level, around.scatter))
            shift = np.maximum(shift, self._pulled_error(level, doubt, confidence))
        beyond = fit.beyond_solves(linked)
        shift += _EXTRAPOLATED * beyond

        misplaced, misweighed = _misplaced(sample, value_of(fit.held_out), value, level)
        far = misplaced * ~near + misweighed
        wider = np.hypot(doubt, np.abs(far.sum(0)) + z * np.linalg.norm(far, axis=0))
        low = linked - np.hypot(linked - law.at(level - wider), shift)
        high = linked + np.hypot(law.at(level + wider) - linked, shift)
        # A fit leads past the last solve only as far as it is sure of.
        found = np.array([np.clip(fit.within_solves(linked), low, high), low, high])
        # A rough fit needs more room there, which says nothing of where the value lies.
        rougher = np.where(fit.is_close, 0.0, _ROUGHLY_EXTRAPOLATED - _EXTRAPOLATED) * beyond
        found[1:] += np.array([-rougher, rougher])
        low, high = found[1:]

        countable = (np.count_nonzero(misplaced, axis=0) >= _ENOUGH_MISPLACED) & (sample.histories is None)
        if countable.any():
            parts = misplaced + misweighed
            middle = level - parts.sum(0)
            # With room for one more as heavy as the solves nearby.
            unseen = (sample.weights[self._usable, None] * near).max(0)
            wider = np.hypot(doubt, z * np.hypot(np.linalg.norm(parts, axis=0), unseen))
            counted = np.array([law.at(middle), law.at(middle - wider), law.at(middle + wider)])
            # Past the solves there is nothing to count; and where predictions pile up, no level can be read.
            countable &= (counted[1] < counted[0]) & (counted[0] < counted[2])
            countable &= (fit.beyond_solves(np.vstack([linked, counted])) == 0).all(0)
            found = np.where(countable & (counted[2] - counted[1] < high - low), counted, found)

        value, low, high = value_of(found)
        at_edge = _is_at_edge_of_zeros(sample, value)
        low = np.where(at_edge, np.minimum(low, 0), low)
        high = np.where(at_edge, np.maximum(high, 0), high)
        of_draws = (value_of(law.at(level + doubt)) - value_of(law.at(level - doubt))) / 2
        of_noise = (value_of(linked + error.noise) - value_of(linked - error.noise)) / 2
        solver = _solvers_error(sample, near, value)
        solver_or_all = np.where(self._follows_solves, solver, np.inf)
        return np.array([value, low - solver_or_all, high + solver_or_all, of_draws, of_noise, solver])

    def table(self, levels: Array, confidence: float) -> Array:
        """Quantiles (levels, columns) at rising levels, without errors. Those past the last solves are drawn
        back toward them, by as much as the fit may be wrong.
        """
        fit = self._fit
        linked = self._law.table(levels)
        under, over = (fit.level_error(nearest_solves(fit, end), confidence).shift for end in linked[[0, -1]])
        linked = np.clip(fit.within_solves(linked), linked - over, linked + under)
        return np.clip(fit.link.inverse(np.clip(linked, *self._furthest(levels))), *self._probed_range())

    def _probed_range(self) -> Array:
        """(2, columns): the least and the most that any solve or probe gave. There is no such bound where the
        fit is close, or the probes leave much of the tails unvisited.
        """
        sample = self._sample
        assert sample.population
        space = sample.population.design.space
        unbounded = np.outer([-np.inf, np.inf], np.ones(sample.value.shape[1]))
        if not sample.probes or space.law.variables or len(space.active) > _FEW_FACTORS:
            return unbounded
        met = np.vstack(
            [sample.value, *(far.value + sign * far.error for far in sample.probes for sign in (-1, 1))]
        )
        return np.where(self._fit.is_close, unbounded, [met.min(0), met.max(0)])

    def _furthest(self, levels: Array) -> tuple[Array, Array]:
        """The least and the most that the quantiles (levels, columns) may be, on the scale of the link.

        A fit that misses its own solves may swing anywhere past them. Its tails are therefore held to the
        trend that the quantiles have as they reach the last solves.
        """
        from scipy.special import ndtr, ndtri

        fit = self._fit
        scores = ndtri(levels)
        is_within = fit.beyond_solves(self._law.table(levels)) == 0
        ends = []
        for sign in (-1.0, 1.0):
            outward = sign * scores[:, None]
            last = np.where(is_within, outward, 0).max(0)
            slope = np.abs(self._law.at(ndtr(sign * last)) - self._law.at(ndtr(sign * (last - 1))))
            room = np.where(fit.is_close, np.inf, STEEPENING * slope * np.maximum(outward - last, 0))
            ends.append(fit.within_solves(np.full(len(last), sign * np.inf)) + sign * room)
        return ends[0], ends[1]

    @cached_property
    def _follows_solves(self) -> Array:
        """For each column, whether the fit explains most of the spread. One that does not has quantiles that
        are too close together.
        """
        sample = self._sample
        fit = self._fit
        if sample.histories is not None:
            return np.ones(sample.value.shape[1], bool)
        true = fit.link(sample.value[self._usable])
        weights = sample.weights[self._usable]
        held_out = fit.link(fit.link.inverse(fit.held_out))
        spread = weights @ (true - weights @ true / weights.sum()) ** 2
        return weights @ (true - held_out) ** 2 <= _UNEXPLAINED * spread

    @property
    def _usable(self) -> Array:
        assert self._sample.population
        return self._sample.population.usable

    def _doubt(self, linked: Array, confidence: float) -> Array:
        """How far the share of the draws under these values may be from the truth."""
        weights = self._weights
        replicate = self._draws.replicate
        count = replicate.max() + 1
        if count <= 1:
            return np.zeros(len(linked))
        by_replicate = weights * (replicate == np.arange(count)[:, None])
        under = by_replicate @ (self._predicted <= linked)
        deviations = count * (under - under.sum(0) * by_replicate.sum(1)[:, None])
        _, margin = student_interval(deviations, confidence)
        return np.hypot(STOPPING_CAUTION * margin, _UNSEEN_DRAWS * weights @ weights)

    def _pulled_error(self, level: float, doubt: Array, confidence: float) -> Array:
        """How far a spline's ringing beside a kink may move the quantile. It is sought only where there may
        be a kink, and the residuals pass the error of the draws.
        """
        fit = self._fit
        law = self._law
        assert isinstance(fit, ExactFit)
        assert self._sample.population
        errors = np.zeros(len(doubt))
        if not self._sample.population.solves.may_kink:
            return errors
        of_draws = (law.at(level + doubt) - law.at(level - doubt)) / 2
        columns = np.flatnonzero(fit.spline_misfit > of_draws)
        if len(columns):
            near = law.around(level, _DRAWS_AT_LEVEL)[columns]
            errors[columns] = fit.pulled_error(self._draws.arguments[near], columns, confidence)
        return errors

    def _outward(self, level: float, scatter: Array) -> Array:
        """How far the fit's scatter may move a quantile outward: twice as far as it would that of a normal
        law, but no more than twice the scatter.
        """
        from scipy.special import ndtr, ndtri

        score = ndtri(level)
        width = self._law.at(ndtr(score + _SCORE_STEP)) - self._law.at(ndtr(score - _SCORE_STEP))
        width = np.maximum(width / (2 * _SCORE_STEP), 1e-300)
        return np.minimum(scatter**2 * max(abs(score), 1) / width, 2 * scatter)


def _is_at_edge_of_zeros(sample: Sample, value: Array) -> Array:
    """For each column, whether the value lies between solves that are exactly 0 and nearly all the others. A
    fit rounds off the corner at which an output leaves 0, and no solve shows by how much.
    """
    sizes = np.abs(sample.value[sample.weights > 0])
    ordered = np.sort(np.where(sizes > 0, sizes, sizes.max(0)), axis=0)
    least = ordered[min(_PAST_THE_EDGE, len(ordered)) - 1]
    return (sizes == 0).any(0) & (np.abs(value) < least * (1 - 1e-6)) & (sample.histories is None)


def _weights(sample: Sample, draws: Draws) -> Array:
    weights = draws.weights * draws.evidence * (sample.case(draws.states) if sample.case else 1.0)
    return weights / max(weights.sum(), 1e-300)


def nearest_solves(fit: Fit, linked: Array, times: int = 1) -> Array:
    """(usable solves, columns): whether each is among those that are predicted nearest to a quantile."""
    distances = np.abs(fit.held_out - linked)
    count = min(times * int(np.clip(len(distances) // _SOLVES_PER_NEAREST, *_NEAREST)), len(distances))
    near = distances <= np.partition(distances, count - 1, axis=0)[count - 1]
    return near | (distances <= _SCATTERS * fit.level_error(near, 0.5).scatter)


def _misplaced(sample: Sample, predicted: Array, value: Array, level: float) -> tuple[Array, Array]:
    """What each usable solve says that the share under these values lacks, as (solves, columns): because the
    fit puts it on the wrong side, and because a fit of the history gives it the wrong weight.
    """
    population = sample.population
    assert population
    usable = population.usable
    solves = population.solves
    true = sample.value[usable]
    weights = sample.weights[usable, None]
    wrong = (true <= value) * 1.0 - (predicted <= value)
    margin = 0.0 if sample.histories is None else np.maximum(*_own_errors(sample, _SURELY))[usable]
    is_clear = np.maximum(np.abs(true - value) - margin, 0) > 1e-9 * np.abs(value)
    misweighed = np.zeros(true.shape)
    if solves.history is not None:
        fitted = population.held_out_evidence / np.maximum(solves.network * solves.history, 1e-300)
        misweighed = weights * (1 - fitted[usable, None]) * ((predicted <= value) - level)
    return weights * wrong * is_clear, misweighed


def _solvers_error(sample: Sample, near: Array, value: Array) -> Array:
    """The solver's error in a quantile, taken to be the same share of it as it is of the nearest solves."""
    assert sample.population
    if sample.histories is not None:
        return np.abs(value) * sample.step_bias
    usable = sample.population.usable
    errors, sizes = ((array[usable] * near).sum(0) for array in (sample.spread, np.abs(sample.value)))
    mean = errors / near.sum(0)
    return np.minimum(
        errors * np.abs(value) / np.maximum(sizes, 1e-300), _MOST_SOLVER_ERROR * mean
    ) + np.where(sizes > 0, 0, mean)
