"""Sobol indices and Shapley effects of a purely discrete study, as exact sums over its combinations.

Both follow from the closed index of a set S of inputs, Var E(Y | S) / Var Y.
"""

from __future__ import annotations

import itertools
import math
from functools import cache

import numpy as np

from mspm_uq.analyses.sensitivity.facts import RANKED
from mspm_uq.analyses.sensitivity.keys import Sensitivity
from mspm_uq.analyses.sensitivity.ranked_inputs import index_times, settling_sizes
from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.inputs import Group
from mspm_uq.laws.percentiles import normal_quantile

_MOST_FOR_SHAPLEY = 12
"""Exact Shapley effects take every subset of the inputs, so they are found for no more than this many."""
_SAME = 1e-13
"""An output that varies less than this, relatively, varies by rounding alone."""
_MOST_CELLS = 2**16
"""Past this label, the cells that are in use are numbered afresh, which keeps the labels small."""


def applies(base: Propagation, settings: Sensitivity, ranked: dict[str, Group]) -> bool:
    if not base.design.space.exact or settings.method in ("morris", "borgonovo"):
        return False
    if settings.log and not (base.sample.value[:, _columns(base, settings)[-1]] > 0).all():
        return False
    # A table's records stand for a wider population, in which one column does not fix the others.
    tables = base.design.space.inputs.tables().values()
    has_lone_columns = all(len(columns) == 1 for columns in tables)
    return settings.method != "shapley" or (len(ranked) <= _MOST_FOR_SHAPLEY and has_lone_columns)


def _columns(base: Propagation, settings: Sensitivity) -> Array:
    problem = base.job.runner.problem
    return problem.output_columns(base.job.runner.layout, settings.output)[index_times(problem)]


def analyse(findings: Findings, base: Propagation, settings: Sensitivity, ranked: dict[str, Group]) -> None:
    from scipy import sparse

    sample = base.sample.take(_columns(base, settings))
    count = len(ranked)
    weights = sample.weights
    output = sample.value
    noise = sample.noise
    if settings.log:
        positive = np.where(output > 0, output, np.nan)
        output = np.log10(positive)
        noise = noise / (positive * np.log(10)) ** 2
    size = np.abs(output).max(0)
    output = np.where(np.ptp(output, axis=0) > _SAME * size, output - weights @ output, np.nan)
    noise = weights @ noise
    variance = weights @ output**2
    codes = [
        np.unique(base.rows.matrix(group.factors), axis=0, return_inverse=True)[1]
        for group in ranked.values()
    ]

    @cache
    def closed(inputs: frozenset[int]) -> Array:
        cells = np.zeros(len(weights), np.int64)
        for code in (codes[index].ravel() for index in inputs):
            cells = cells * (code.max() + 1) + code
            if cells.max() > _MOST_CELLS:
                cells = np.unique(cells, return_inverse=True)[1]
        sums = sparse.csr_array((weights, (cells, np.arange(len(cells)))))
        masses = sums.sum(1)
        return (1 / masses[masses > 0]) @ (sums[masses > 0] @ output) ** 2 / variance

    everything = frozenset(range(count))
    found = dict[str, Array]()
    if settings.method == "shapley":
        found["shapley"] = np.zeros((count, len(variance)))
        for held in (frozenset(s) for size in range(count) for s in itertools.combinations(everything, size)):
            for joiner in everything - held:
                gain = closed(held | {joiner}) - closed(held)
                found["shapley"][joiner] += gain / (count * math.comb(count - 1, len(held)))
    else:
        found["S1"] = np.array([closed(frozenset([index])) for index in range(count)])
        found["ST"] = np.array([closed(everything) - closed(everything - {index}) for index in range(count)])
    # An error of relative size e in the output moves a share of its variance by at most about 2 e.
    share = noise / variance
    margin = np.minimum(2 * np.sqrt(share) * normal_quantile(findings.facts["confidence"]) + share + 1e-12, 1)
    for name, indices in found.items():
        findings.add(name, ("input", "index_time"), np.clip(indices, 0, 1))
        findings.add(f"{name}_conf", ("input", "index_time"), np.broadcast_to(margin, indices.shape))
    if settings.second_order or settings.method == "chaos":
        pairs = np.full((count, count), np.nan)
        for a, b in itertools.permutations(range(count), 2):
            pairs[a, b] = (closed(frozenset([a, b])) - found["S1"][a] - found["S1"][b])[-1]
        findings.labels["other_input"] = list(ranked)
        findings.add("S2", ("input", "other_input"), np.clip(pairs, 0, 1))
        findings.add("S2_conf", ("input", "other_input"), 0 * pairs + margin[-1])
    facts = RANKED.of(findings)
    simulated = sample.histories is not None and np.isfinite(share[-1])
    facts |= {"exact": True, "noise_share": min(float(share[-1]), 1.0) if simulated else None}
    if settings.method == "chaos":
        facts["misfit"] = 0.0
    else:
        sizes = settling_sizes(settings.samples)
        findings.labels["samples"] = sizes
        for suffix in ("", "_conf"):
            final = findings[facts["ranked_by"] + suffix][:, -1:]
            findings.add(f"settling{suffix}", ("input", "samples"), np.repeat(final, len(sizes), 1))
    if np.isnan(variance[-1]):
        findings.warn(
            f"{settings.output} is the same in every combination at the horizon, so its indices are "
            "undefined."
        )
