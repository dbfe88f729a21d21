"""What follows from the failure curve: the failure rate, and the time to reach a given probability."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mspm_uq.analysis.findings import BAND_HIGH, BAND_LOW, CI_HIGH, CI_LOW, MEAN, STDERR, Findings
from mspm_uq.analysis.intervals import Sample, estimate, normal_quantile
from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Layout


def tie_reliability(failure: Array, reliability: Array) -> None:
    """Makes each estimate (statistics, times) one minus the other, from the one that is small."""
    mirror, early = [MEAN, STDERR, CI_HIGH, CI_LOW, BAND_HIGH, BAND_LOW], failure[MEAN] <= 0.5
    for small, large, when in ((failure, reliability, early), (reliability, failure, ~early)):
        large[:, when] = 1 - small[mirror][:, when]
        large[STDERR, when] = small[STDERR, when]


def add_failure_rate(findings: Findings, sample: Sample, layout: Layout, confidence: float) -> None:
    """The hazard of failing, -d ln R / dt, averaged between output times.

    The mean is that of the whole population, whose weaker members fail first. The band is over rows.
    """
    times = np.array(layout.labels["time"])

    def lost_between(value: Array, spread: Array, bounded: bool) -> tuple[Array, Array]:
        failure, reliability = (layout.view(value, section) for section in ("failure", "reliability"))
        # Differences are taken of whichever curve is small, and so has the digits.
        early = failure[:, 1:] < 0.5
        lost = np.maximum(np.where(early, np.diff(failure), -np.diff(reliability)), 0)
        errors = [layout.view(spread, section) for section in ("failure", "reliability")]
        if bounded:
            return lost, np.where(early, *(own[:, 1:] + own[:, :-1] for own in errors))
        # A weighted history's square falls in the interval in which it fails, near enough.
        return lost, np.maximum(np.diff(errors[0]), 2 * lost**2) if sample.weighted else lost

    own, reliability = sample.derive(lost_between), layout.view(sample.value, "reliability")
    lost, statistics, surviving = own.value, estimate(own, confidence), findings["reliability"][MEAN, :-1]
    with np.errstate(all="ignore"):
        rate = -np.log1p(-np.minimum(statistics / surviving, 1))
        # The survivors' number is uncertain too, which counts once most have failed.
        doubt = findings["reliability"][[CI_HIGH, CI_LOW], :-1] / surviving - 1
        own_part, shared = np.abs(rate[CI_LOW : CI_HIGH + 1] - rate[MEAN]), np.abs(doubt * rate[MEAN])
        # Rows that fail faster leave fewer survivors, so over factors the two errors add up.
        reach = own_part + shared if sample.has_band else np.hypot(own_part, shared * (surviving < 0.5))
        rate[CI_LOW], rate[CI_HIGH] = np.fmax(rate[MEAN] - reach[0], 0), rate[MEAN] + reach[1]
        rate[STDERR] = statistics[STDERR] / (surviving - statistics[MEAN])
        if sample.has_band:
            # A row with no survivors has failed faster than any other.
            by_row = np.where(
                reliability[:, :-1] > 0, -np.log1p(-np.minimum(lost / reliability[:, :-1], 1)), np.inf
            )
            levels = [0.5 - confidence / 2, 0.5 + confidence / 2]
            rate[BAND_LOW:] = sample.quantiles(by_row, np.array(levels))
    findings.labels["midpoint"] = ((times[1:] + times[:-1]) / 2).tolist()
    findings.add(
        "failure_rate",
        ("statistic", "midpoint"),
        np.where(surviving > 0, rate / (times[1] - times[0]), np.nan),
    )


def add_any_failure(
    findings: Findings, sample: Sample, layout: Layout, units: int, confidence: float
) -> None:
    """Given the factors, units are independent: 1 - (1 - F) ** units in each row."""

    def among(failure: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -np.expm1(units * np.log1p(-np.clip(failure, 0, 1)))

    def slope(failure: Array) -> Array:
        return units * (1 - np.clip(failure, 0, 1)) ** (units - 1)

    def by_row(value: Array, spread: Array, bounded: bool) -> tuple[Array, Array]:
        failure, error = layout.view(value, "failure"), layout.view(spread, "failure")
        if bounded:
            return among(failure), np.maximum(
                among(failure + error) - among(failure), among(failure) - among(failure - error)
            )
        assert sample.histories is not None
        # The chance that none of `units` histories, drawn from a row's without replacement, has failed.
        # The power itself would be biased.
        count = sample.histories[:, None]
        found = among(failure)
        if units <= count.min() and not sample.weighted:
            from scipy.special import betaln

            failed = np.round(failure * count)
            logs = betaln(count - units + 1, units) - betaln(
                np.maximum(count - failed - units + 1, 1e-300), units
            )
            found = np.where(count - failed >= units, -np.expm1(logs), 1.0)
        return found, found**2 + slope(failure) ** 2 * np.maximum(error - failure**2, 0)

    if sample.has_band:
        own, times = sample.derive(by_row), len(layout.labels["time"])
        own = replace(
            own, is_probability=np.full(times, sample.weighted), ranges=np.outer([0.0, units], np.ones(times))
        )
        statistics = np.clip(estimate(own, confidence), 0, 1)
        if sample.histories is not None and units > sample.histories.min():
            findings.warn(
                "With fewer histories a row than run.units, any_failure comes out too low. Raise "
                "run.histories."
            )
    else:
        statistics = among(findings["failure"])
        statistics[STDERR] = slope(findings["failure"][MEAN]) * findings["failure"][STDERR]
    findings.add("any_failure", ("statistic", "time"), statistics)


def add_failure_times(
    findings: Findings, levels: list[float] | None, confidence: float, smooth: bool
) -> None:
    """A time past the horizon is inf. Unless the curve is `smooth`, `ci` runs from output time to output
    time.
    """
    start, curves = findings.labels["time"][0], findings["failure"]
    times = np.array(findings.labels["time"]) - start
    if levels is None:
        top = min(math.floor(math.log10(curves[MEAN, -1])), -1) if curves[MEAN, -1] > 1e-290 else None
        levels = [] if top is None else [float(f"1e{power}") for power in range(top - 2, top + 1)]
    table = np.full((len(curves), len(levels)), np.nan)
    for own, level in zip(table.T, levels, strict=True):
        own[MEAN] = _crossing(times, curves[MEAN], level)[1]
        own[CI_LOW], own[CI_HIGH] = (
            _crossing(times, curves[CI_HIGH], level)[0],
            _crossing(times, curves[CI_LOW], level)[2],
        )
        if not smooth:
            reached = [int(np.append(curves[side] >= level, True).argmax()) for side in (CI_HIGH, CI_LOW)]
            own[CI_LOW], own[CI_HIGH] = times[max(reached[0] - 1, 0)], np.append(times, np.inf)[reached[1]]
            own[CI_LOW] = own[CI_LOW] if reached[0] < len(times) else np.inf
        if np.isfinite(own[CI_HIGH]):
            own[STDERR] = (own[CI_HIGH] - own[CI_LOW]) / (2 * normal_quantile(confidence))
        if not np.isnan(curves[BAND_LOW, 0]):
            own[BAND_LOW], own[BAND_HIGH] = sorted(
                _crossing(times, curves[side], level)[1] for side in (BAND_HIGH, BAND_LOW)
            )
    table[np.arange(len(table)) != STDERR] += start
    findings.labels["level"] = levels
    findings.add("failure_time", ("statistic", "level"), table)


def _crossing(times: Array, curve: Array, level: float) -> tuple[float, float, float]:
    """The earliest, best and latest guess of when a curve reaches a level between two output times.

    Log time is interpolated against log cumulative hazard, in which a Weibull life is a straight line.
    Parabolas through the neighbour on either side give the guess and its doubt.
    """
    if not (curve >= level).any():
        return math.inf, math.inf, math.inf
    after = int(np.argmax(curve >= level))
    if after == 0:
        return 0.0, 0.0, 0.0
    first, last = float(times[after - 1]), float(times[after])
    with np.errstate(all="ignore"):
        x, y, at = np.log(-np.log1p(-curve)), np.log(times), math.log(-math.log1p(-level))
        # In the first interval, the nearest points that have a logarithm lie beyond it.
        near = max(after - 1, 1)
        slopes = np.diff(y) / np.diff(x)
        if near >= len(slopes) or not 0 < slopes[near] < math.inf:
            return (
                first,
                first + (last - first) * (level - curve[after - 1]) / (curve[after] - curve[after - 1]),
                last,
            )
        line = y[near] + slopes[near] * (at - x[near])
        bends = [
            (slopes[i + 1] - slopes[i]) / (x[i + 2] - x[i])
            for i in (near - 1, near)
            if 1 <= i < len(slopes) - 1
        ]
        shifts = np.array(bends) * (at - x[near]) * (at - x[near + 1])
        trusted = len(shifts) and np.isfinite(shifts).all()
        best, doubt = (line + shifts.mean(), 2 * np.abs(shifts).max()) if trusted else (line, math.inf)
        low, middle, high = np.clip(np.exp([best - doubt, best, best + doubt]), first, last).tolist()
    return (first, middle, last) if after == 1 else (low, middle, high)
