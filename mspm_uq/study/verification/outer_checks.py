"""Checks the means over the factors and over the units, and the headline's band, by an unrelated sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN
from mspm_uq.core.outer.bands import quantiles
from mspm_uq.core.outer.intervals import estimate_mean
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.runner import Runner
from mspm_uq.expressions.expression import Array
from mspm_uq.laws.percentiles import normal_quantile
from mspm_uq.solvers import engines
from mspm_uq.study.verification.cross_check import PLAIN_SHARE, CrossCheck, cross_check

FALSE_ALARM = 1e-3
"""The chance of finding fault with a sound model, over all outputs and times together."""
ROUNDING = 1e-9
"""Two means may always differ by this share of their size."""
UNRESOLVED = 1e-25
"""Solvers do not resolve what is smaller, so no check of it is asked to have power."""
_NOTABLE_GAP = 0.2
"""If the unrelated sample misses the headline by this share of its size, and by more than its own scatter
explains, it is too weak to check it.
"""
_BAND_SHARE_OF_ALARMS = 1 / 8
"""Each end of the band is tested at this share of `FALSE_ALARM`."""


@dataclass(frozen=True)
class OuterCheck:
    """One mean at the horizon, or one end of a band, by the run's own sample and by an unrelated one."""

    output: str
    mean: float
    unrelated: float
    samples: int
    ratio: float
    """Their difference over the most that their errors allow."""


def check_outer_loop(base: Propagation) -> tuple[list[OuterCheck], list[OuterCheck], str]:
    """The checks of the means; those of the band; and advice, if the unrelated sample was too weak
    to tell.
    """
    runner = base.job.runner
    problem = runner.problem
    layout = runner.layout
    names = [problem.headline]
    if problem.system.tariff:
        names.append("cost")
    names = list(dict.fromkeys([*names, *layout.labels["measure"]]))
    columns = np.array([problem.output_columns(layout, name)[-1] for name in names])
    sample = base.sample.take(columns)
    other = None
    bands = []
    variance = sample.weights @ (sample.value - sample.mean) ** 2
    if sample.has_band:
        other = cross_check(replace(base.job, columns=columns))
        bands = _check_band(names[0], sample.take(np.zeros(1, int)), other, problem.run.confidence)
    if problem.system.by_unit and runner.solver.meets_tolerance:
        # The units' factors are drawn like any others, so nothing of the run's average over them is used.
        flat = problem.with_units_drawn()
        solver = engines.build("renewal", flat.system, flat.times, flat.run.tolerance)
        other = cross_check(Job(Runner(flat, solver, runner.executor), "", columns))
        variance = np.where(sample.is_probability, np.abs(sample.mean * (1 - sample.mean)), variance)
    if other is None:
        return [], [], ""
    means, advice = _check_means(names, sample, variance, other)
    return means, bands, advice


def _check_means(
    names: list[str], sample: Sample, variance: Array, other: CrossCheck
) -> tuple[list[OuterCheck], str]:
    """`variance` is that of each output over all that the unrelated sample draws."""
    confidence = 1 - FALSE_ALARM / (len(names) + 2)
    found = estimate_mean(sample, confidence)
    z = normal_quantile(confidence)
    gap = other.mean - found[MEAN]
    errors = np.abs(np.where(gap > 0, found[CI_HIGH], found[CI_LOW]) - found[MEAN]) + other.bound
    shown = z * other.stderr + errors + ROUNDING * np.abs(found[MEAN]) + 1e-300
    # A sample that misses a rare region does not show that in its own scatter.
    expected = z * np.sqrt(variance / (PLAIN_SHARE * other.samples))
    allowed = np.where(np.abs(other.mean) < np.abs(found[MEAN]), np.maximum(shown, expected + errors), shown)
    checks = [
        OuterCheck(name, float(mean), float(unrelated), other.samples, float(ratio))
        for name, mean, unrelated, ratio in zip(
            names, found[MEAN], other.mean, np.abs(gap) / allowed, strict=True
        )
    ]
    size = abs(found[MEAN, 0])
    headline = sample.value[:, 0]
    if headline.min() < 0:  # Its mean may then be near 0 only because its values cancel.
        size = max(size, np.sqrt(sample.weights @ headline**2))
    missed = abs(gap[0]) > max(shown[0], _NOTABLE_GAP * size)
    is_weak = size + abs(other.mean[0]) > UNRESOLVED and (missed or 2 * other.stderr[0] > size)
    if not is_weak:
        return checks, ""
    return checks, (
        f"The solvers agree, but the mean of {names[0]} comes from values of the factors that are too "
        f"rare for an unrelated sample of {other.samples:,} to check. Run with another run.seed, and compare."
    )


def _check_band(name: str, sample: Sample, other: CrossCheck, confidence: float) -> list[OuterCheck]:
    """Checks the ends of the band by counting: the unrelated sample must have about the right share of its
    weight under each.
    """
    strict = 1 - _BAND_SHARE_OF_ALARMS * FALSE_ALARM
    levels = [(1 - confidence) / 2, (1 + confidence) / 2]
    ends = quantiles(sample, levels, strict, [np.zeros(1, int)])
    values = other.values[:, 0]
    errors = other.errors[:, 0]
    weights = other.weights
    checks = []
    for place, (level, end) in enumerate(zip(levels, ("lower", "upper"), strict=True)):
        # Too much surely lies under the end, or too little may.
        under = values + errors < ends.low[place, 0]
        at_most = values - errors <= ends.high[place, 0]
        too_much = weights @ under - level
        too_little = level - weights @ at_most
        excess, counted = (too_little, at_most) if too_little >= too_much else (too_much, under)
        observed = weights**2 @ (counted - level) ** 2
        expected = level * (1 - level) * (weights @ weights)
        allowed = normal_quantile(strict) * np.sqrt(max(observed, expected)) + weights.max()
        unrelated = np.quantile(values, level, weights=weights, method="inverted_cdf")
        ratio = max(excess, 0) / allowed
        output = f"{name}, {end} end of the band"
        checks.append(
            OuterCheck(output, float(ends.value[place, 0]), float(unrelated), other.samples, float(ratio))
        )
    return checks
