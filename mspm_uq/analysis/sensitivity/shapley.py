"""Shapley effects (Song, Nelson and Staum, 2016): each input's share of the variance, which is well defined
under dependence.

Let V(S) = E Var(Y | inputs in S) = E (Y - Y')² / 2, where Y' keeps the inputs in S and draws the others
given those. An input's effect is the mean fall in V, over all orders, when it joins those before it.
Up to five inputs, every subset is solved. Beyond that each base sample takes a random order and its
reverse.
"""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from mspm_uq.analysis.findings import Findings
from mspm_uq.analysis.runner import Runner
from mspm_uq.analysis.sensitivity.matching import Matcher
from mspm_uq.analysis.sensitivity.ranked_inputs import settling_sizes, solve_design
from mspm_uq.errors import StudyError, listing
from mspm_uq.factors.inputs import Group
from mspm_uq.factors.sampling import Purpose, generator, unit_rows
from mspm_uq.model.expression import Array
from mspm_uq.model.percentiles import normal_quantile
from mspm_uq.study.problem import Problem
from mspm_uq.study.study_keys import Sensitivity

RANKED_BY = "shapley"
_MOST_ENUMERATED = 5
_MOST_LINKED = 10


def rows_for_each_sample(settings: Sensitivity, inputs: int) -> int:
    return 2**inputs if inputs <= _MOST_ENUMERATED else 2 * inputs


def analyse(findings: Findings, runner: Runner, settings: Sensitivity, ranked: dict[str, Group]) -> None:
    problem, count, samples = runner.problem, len(ranked), settings.samples
    orders = np.argsort(generator(problem.run.seed, Purpose.BOOTSTRAP).random((samples, count)), axis=1)
    values, mismatch = _factor_values(problem, ranked, _subsets(orders))
    rows = problem.inputs.central(dict(zip(problem.inputs.factors, values.T, strict=True)))
    output = solve_design(findings, runner, settings, rows)
    output = output / np.abs(output).max((0, 1))
    left = (output - output[:, -1:]) ** 2 / 2
    falls, z = _falls(left, orders), normal_quantile(problem.run.confidence)

    def effects(size: int) -> tuple[Array, Array]:
        variance = left[:size, 0].mean(0)
        variance = np.where(variance > 0, variance, np.nan)
        share = falls[:size].mean(0) / variance
        residuals = falls[:size] - share * left[:size, :1]
        margin = z * residuals.std(0, ddof=1) / variance / math.sqrt(size) + mismatch
        # The true effects are not negative and sum to 1. Noise can put an estimate outside that.
        share = np.maximum(share, 0)
        return share / share.sum(0), margin

    sizes = findings.labels["samples"] = settling_sizes(samples)
    settling = [effects(size) for size in sizes]
    for part, suffix in enumerate(("", "_conf")):
        findings.add(f"shapley{suffix}", ("input", "index_time"), settling[-1][part])
        findings.add(
            f"settling{suffix}",
            ("input", "samples"),
            np.stack([at_size[part][:, -1] for at_size in settling], -1),
        )
    if mismatch > 0.02:
        findings.warn(
            "Dependent factors could be held fixed only roughly, which may shift an effect by "
            f"{mismatch:.2f}; the "
            "intervals allow for it. Put some in sensitivity.groups, or give more records."
        )


def _subsets(orders: Array) -> Array:
    """(base samples, rows of each, inputs): which are held. The first row holds none, and the last all."""
    samples, count = orders.shape
    if count <= _MOST_ENUMERATED:
        return (
            np.broadcast_to(np.arange(2**count)[:, None] >> np.arange(count) & 1, (samples, 2**count, count))
            == 1
        )
    places, steps = np.argsort(orders, axis=1)[:, None, :], np.arange(count)[:, None]
    return np.concatenate([places < steps, count - 1 - places <= steps], axis=1)


def _falls(left: Array, orders: Array) -> Array:
    """(base samples, inputs, times), from each row's term of V."""
    samples, count = orders.shape
    falls = np.zeros((samples, count, left.shape[2]))
    if count <= _MOST_ENUMERATED:
        for subset in range(2**count):
            for joiner in (index for index in range(count) if not subset >> index & 1):
                falls[:, joiner] += (left[:, subset] - left[:, subset | 1 << joiner]) / (
                    count * math.comb(count - 1, subset.bit_count())
                )
        return falls
    for chain, joiners in (([*range(count), -1], orders), ([0, *range(count, 2 * count)], orders[:, ::-1])):
        falls[np.arange(samples)[:, None], joiners] -= np.diff(left[:, chain], axis=1) / 2
    return falls


def _factor_values(problem: Problem, ranked: dict[str, Group], subsets: Array) -> tuple[Array, float]:
    """(rows, factors), and how far off the held factors are."""
    inputs, seed, samples = problem.inputs, problem.run.seed, len(subsets)
    unit = unit_rows("sobol", samples, 2 * inputs.dimensions, seed, Purpose.DESIGN, 1)
    base, fresh = (inputs.draw(half).matrix(inputs.factors) for half in np.hsplit(unit, 2))
    owner = {factor: index for index, group in enumerate(ranked.values()) for factor in group.factors}
    held = subsets[..., [owner[factor] for factor in inputs.factors]]
    values, mismatch = np.where(held, base[:, None], fresh[:, None]), 0.0
    for group in inputs.groups():
        parts = len({owner[factor] for factor in group.factors})
        if parts > _MOST_LINKED:
            raise StudyError(
                f"{listing(group.factors)} depend on each other, and the limit for Shapley effects is "
                f"{_MOST_LINKED}; put some of them in a group",
                "sensitivity.groups",
            )
        if parts == 1:
            continue
        columns = [inputs.factors.index(factor) for factor in group.factors]
        matcher = Matcher(inputs, group, base[:, columns], seed)
        u = unit[:, inputs.dimensions + group.columns[0]]
        places: dict[bytes, list[int]] = defaultdict(list)
        for place, pattern in enumerate(held[..., columns].reshape(-1, len(columns))):
            places[pattern.tobytes()].append(place)
        for key, found in places.items():
            if 0 < len(kept := np.flatnonzero(np.frombuffer(key, bool))) < len(columns):
                sample, row = np.divmod(found, subsets.shape[1])
                values[sample[:, None], row[:, None], columns] = matcher.match(
                    kept.tolist(), sample, u[sample]
                )
        mismatch = max(mismatch, matcher.mismatch)
    return values.reshape(-1, len(inputs.factors)), mismatch
