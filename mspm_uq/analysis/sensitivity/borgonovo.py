"""Borgonovo's measure δ (2007), by SALib's estimator (Plischke, Borgonovo and Smith, 2013).

It is half the mean area between the output's density and that given one input. No rising function of the
output changes it, so the output's normal scores stand in for it, and a heavy tail does no harm. The estimator
parts the input into classes and smooths each one's outputs. Both bias it, by less as the sample grows. So the
gap to a smaller sample is in its interval.
"""

from __future__ import annotations

import warnings

import numpy as np

from mspm_uq.analysis.findings import Findings
from mspm_uq.analysis.outer.space import Points
from mspm_uq.analysis.sensitivity.ranked_inputs import Ranking
from mspm_uq.analysis.sensitivity.sampling_law import given_evidence
from mspm_uq.factors.sampling import REPLICATES, Purpose, generator, unit_rows
from mspm_uq.model.expression import Array
from mspm_uq.surrogate.calibration import student_interval

RANKED_BY = "delta"
_DRAWS, _NUMBERS = 2**16, 2**19
"""The second bounds the draws times the inputs. Each of those takes a few microseconds."""
_GRID = np.linspace(-5, 5, 101)
"""Of normal scores, on which the densities are compared."""
_BIAS_LEFT = 1.0
"""Of the gap to the estimate from an eighth of the draws: the most that may be left. The bias falls no slower
than the cube root of their number.
"""


def analyse(findings: Findings, ranking: Ranking) -> int:
    """Returns the number of draws."""
    response, law, problem = ranking.response, ranking.law, ranking.response.problem
    names = [group.factors[0] for group in ranking.ranked.values()]
    affordable = min(_DRAWS, _NUMBERS // len(names), response.most_points // 4)
    each = 1 << (max(ranking.settings.samples, affordable, 64 * REPLICATES) // REPLICATES - 1).bit_length()
    uniform = unit_rows("sobol", each * REPLICATES, law.width, problem.rows_seed, Purpose.DESIGN, REPLICATES)
    points = Points.join(
        [given_evidence(response, law, uniform[at::REPLICATES], at) for at in range(REPLICATES)]
    )
    values = response.at(points, names)
    replicate = np.repeat(np.arange(REPLICATES), each)[values.valid]
    outputs, factors = values.outputs[values.valid, -1], values.factors[values.valid]
    # Ties are broken at random, which leaves the measure as it is.
    order = generator(problem.rows_seed, Purpose.BOOTSTRAP).permutation(len(outputs))
    outputs, factors, replicate = outputs[order], factors[order], replicate[order]
    used = problem.inputs.behind(problem.system.inputs)
    deltas, margins = np.zeros((2, len(names), 1))
    for at, name in enumerate(names):
        if not any(name in group.factors and used & set(group.factors) for group in ranking.linked):
            continue
        deltas[at] = _delta(outputs, factors[:, at])
        rough = np.array(
            [
                [_delta(outputs[some], factors[some, at])]
                for some in replicate == np.arange(REPLICATES)[:, None]
            ]
        )
        margins[at] = student_interval(rough, ranking.confidence)[1] + _BIAS_LEFT * np.abs(
            rough.mean() - deltas[at]
        )
    margins += np.nan_to_num(ranking.misfit.size / _typical_width(outputs)) * (deltas > 0)
    undefined = np.isnan(ranking.pilot.variance)
    findings.add("delta", ("input", "index_time"), np.where(undefined, np.nan, deltas))
    findings.add("delta_conf", ("input", "index_time"), np.where(undefined, np.nan, np.minimum(margins, 1)))
    return each * REPLICATES


def _typical_width(outputs: Array) -> float:
    return float(np.abs(outputs - np.median(outputs)).mean()) or np.nan


def _delta(outputs: Array, factor: Array) -> float:
    from SALib.analyze.delta import calc_delta
    from scipy.special import ndtri

    count = len(outputs)
    scores = ndtri((np.argsort(np.argsort(outputs, kind="stable")) + 0.5) / count)
    # A class never parts equal values of the input, and has at least a few draws.
    ends = np.unique(factor, return_counts=True)[1].cumsum()
    even = np.linspace(0, count, round(1.5 * count ** (1 / 3)) + 1)[1:]
    if len(ends) > len(even):
        ends = np.unique(ends[ends.searchsorted(even - 0.5)])
    ends = np.append(0, ends)
    ends = np.append(ends[:-1][np.diff(ends) > 2], count)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return float(
            calc_delta(scores, _GRID, factor, np.append(0, ends[1:]) if len(ends) > 1 else [0, count])
        )
