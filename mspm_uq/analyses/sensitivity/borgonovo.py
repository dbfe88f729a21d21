"""Borgonovo's measure δ (2007), by SALib's estimator (Plischke, Borgonovo and Smith, 2013).

It is half the mean area between the output's density and that given one input. No rising function of the
output changes it, so the output's normal scores stand in for it, and a heavy tail does no harm. The estimator
parts the input into classes and smooths each one's outputs. Both bias it. So each bias is measured on a
part of the sample and taken off, after Richardson, and what that may leave is in the interval.
"""

from __future__ import annotations

import warnings

import numpy as np

from mspm_uq.analyses.sensitivity.ranked_inputs import Ranking
from mspm_uq.analyses.sensitivity.sampling_law import given_evidence
from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.space import Points
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import REPLICATES, Purpose, generator, unit_rows
from mspm_uq.surrogate.calibration import student_interval

RANKED_BY = "delta"
_DRAWS = 2**16
"""The most draws, unless more are asked for."""
_NUMBERS = 2**19
"""Bounds the draws times the inputs. Each of those takes a few microseconds."""
_GRID = np.linspace(-5, 5, 101)
"""The normal scores at which the densities are compared."""
_CLASSES = 0.75
"""The number of classes is this times the cube root of the draws."""
_LEAST_IN_CLASS = 3
"""A class with fewer draws is merged with a neighbour."""
_BINS = 64
"""The bins of the output, in a histogram that checks the smoothed estimate."""
_BIAS_POWER = 0.4
"""With Silverman's bandwidth, a density's blur and its noise both fall as this power of its draws."""
_NOISE = 0.28
"""An input with no effect gets an estimate of about this, over the draws of a class to `_BIAS_POWER`."""
_LEFT_OF_SMOOTHING = 0.25
"""The share of the biases from blur and from noise that their correction may leave. They have opposite signs,
so both count. If it is too small, `validation/index_coverage.py` shows intervals that miss.
"""
_LEAST_PER_REPLICATE = 64
"""The fewest draws in a replicate."""
_POINTS_PER_DRAW = 4
"""The draws take at most one in this many of the points that the response can afford."""


def analyse(findings: Findings, ranking: Ranking) -> int:
    """Returns the number of draws."""
    response = ranking.response
    law = ranking.law
    problem = response.problem
    names = [group.factors[0] for group in ranking.ranked.values()]
    affordable = min(_DRAWS, _NUMBERS // len(names), response.most_points // _POINTS_PER_DRAW)
    each = (
        1
        << (
            max(ranking.settings.samples, affordable, _LEAST_PER_REPLICATE * REPLICATES) // REPLICATES - 1
        ).bit_length()
    )
    uniform = unit_rows("sobol", each * REPLICATES, law.width, problem.rows_seed, Purpose.DESIGN, REPLICATES)
    points = Points.join(
        [given_evidence(response, law, uniform[at::REPLICATES], at) for at in range(REPLICATES)]
    )
    values = response.at(points, names)
    replicate = np.repeat(np.arange(REPLICATES), each)[values.valid]
    outputs = values.outputs[values.valid, -1]
    factors = values.factors[values.valid]
    # Ties are broken at random, which leaves the measure as it is.
    order = generator(problem.rows_seed, Purpose.BOOTSTRAP).permutation(len(outputs))
    outputs = outputs[order]
    factors = factors[order]
    replicate = replicate[order]
    used = problem.inputs.behind(problem.system.inputs)
    deltas, margins = np.zeros((2, len(names), 1))
    for at, name in enumerate(names):
        if not any(name in group.factors and used & set(group.factors) for group in ranking.linked):
            continue
        deltas[at], margins[at] = _corrected(outputs, factors[:, at], replicate, ranking.confidence)
    margins += np.nan_to_num(ranking.misfit.size / _typical_width(outputs)) * (deltas > 0)
    undefined = np.isnan(ranking.pilot.variance)
    findings.add("delta", ("input", "index_time"), np.where(undefined, np.nan, deltas))
    findings.add("delta_conf", ("input", "index_time"), np.where(undefined, np.nan, np.minimum(margins, 1)))
    return each * REPLICATES


def _typical_width(outputs: Array) -> float:
    return float(np.abs(outputs - np.median(outputs)).mean()) or np.nan


def _corrected(outputs: Array, factor: Array, replicate: Array, confidence: float) -> tuple[float, float]:
    """The measure without its biases, and its half-width."""
    classes = 2 * round(_CLASSES * len(outputs) ** (1 / 3) / 2)
    whole = _delta(outputs, factor, classes)
    members = replicate == np.arange(REPLICATES)[:, None]
    alone = np.array([[_delta(outputs[some], factor[some], classes)] for some in members])
    by_smoothing = (alone.mean() - whole) / (REPLICATES**_BIAS_POWER - 1)
    by_classes = 0.0
    if len(np.unique(factor)) > classes:
        # Half the draws in half the classes are smoothed alike, so only the classes differ.
        half = replicate < REPLICATES // 2
        by_classes = min(_delta(outputs[half], factor[half], classes // 2) - whole, 0)
    noise_floor = _NOISE * (len(outputs) / classes) ** -_BIAS_POWER
    left = _LEFT_OF_SMOOTHING * (abs(by_smoothing) + noise_floor) + abs(by_classes) / 2
    delta = float(np.clip(whole - by_smoothing - by_classes / 2, 0, 1))
    margin = float(student_interval(alone, confidence)[1][0] + left)
    fine, coarse = (_lower_bounds(outputs, factor, replicate, classes, bins) for bins in (_BINS, _BINS // 2))
    if fine.mean() <= delta:
        return delta, margin
    # The densities have steps, which smoothing blurs more than the correction allows for.
    by_bins = max(fine.mean() - coarse.mean(), 0)
    return float(fine.mean() + by_bins / 2 - by_classes / 2), margin + by_bins


def _lower_bounds(outputs: Array, factor: Array, replicate: Array, classes: int, bins: int) -> Array:
    """A lower bound on the measure, from each replicate's histogram. The other replicates say which cells are
    denser than they would be under independence, so noise adds nothing.
    """
    cells = (replicate * classes + _parted(factor, classes)) * bins + _parted(outputs, bins)
    counts = np.bincount(cells, minlength=REPLICATES * classes * bins).reshape(REPLICATES, classes, bins)
    joint = counts / counts.sum((1, 2), keepdims=True)
    excess = joint - joint.sum(1, keepdims=True) * joint.sum(2, keepdims=True)
    return (excess * (excess.sum(0) - excess > 0)).sum((1, 2))


def _parted(values: Array, count: int) -> Array:
    """The number of each one's class, of about equal size. Equal values share one."""
    edges = np.quantile(values, np.arange(1, count) / count, method="higher")
    return edges.searchsorted(values, "right")


def _delta(outputs: Array, factor: Array, classes: int) -> float:
    from SALib.analyze.delta import calc_delta
    from scipy.special import ndtri

    count = len(outputs)
    scores = ndtri((np.argsort(np.argsort(outputs, kind="stable")) + 0.5) / count)
    # A class never parts equal values of the input, and has at least a few draws.
    ends = np.unique(factor, return_counts=True)[1].cumsum()
    if len(ends) > classes:
        ends = np.unique(ends[ends.searchsorted(np.linspace(0, count, classes + 1)[1:] - 0.5)])
    starts = np.append(0, ends[:-1])
    starts = starts[ends - starts >= _LEAST_IN_CLASS]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return float(calc_delta(scores, _GRID, factor, [0, *starts[1:], count]))
