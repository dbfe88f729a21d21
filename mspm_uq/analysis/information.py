"""What knowing a factor, or all of them, before choosing a policy would save.

A rule that picks a policy from what is known is learnt on some rows and priced on others. So noise cannot
pass for a saving: the error, if any, is to the low side.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mspm_uq.analysis.findings import BAND_LOW, CI_HIGH, Findings
from mspm_uq.analysis.intervals import Sample, estimate, unseen_share
from mspm_uq.analysis.search import Point, Search
from mspm_uq.model.expression import Array

_FOLDS = 8


def add_information(findings: Findings, search: Search, rivals: Mapping[Point, Sample]) -> None:
    """`rivals` are the policies that meet the limits, the best first."""
    problem, points, best = search.runner.problem, list(rivals), next(iter(rivals.values()))
    inputs = problem.inputs
    factors = inputs.draw(search.design.unit(problem, inputs)).matrix(inputs.factors)
    savings = np.column_stack([best.value[:, 0] - own.value[:, 0] for own in rivals.values()])
    choices = [savings.argmax(1), *(_choices(own, savings, best.weights) for own in factors.T)]
    samples = list(rivals.values())
    if best.histories is not None:
        # Knowing all, a row's choice would follow its own simulation noise. So it is priced anew.
        runner = search.runner.reseeded(rows=False)
        judge = Search(
            runner, "Information", search.design, search.names, search.columns[:1], lambda own: own
        )
        judge.solve(points[own] for own in np.unique([0, *np.concatenate(choices)]))
        samples = [judge.solved.get(point, own) for point, own in rivals.items()]
    values, spreads = (
        np.column_stack([vars(own)[part][:, 0] for own in samples]) for part in ("value", "spread")
    )
    chosen = np.column_stack(choices)
    saved = values[:, :1] - np.take_along_axis(values, chosen, 1)
    # Simulation noise is in the spread between replicates already.
    errors = (
        (spreads[:, :1] + np.take_along_axis(spreads, chosen, 1)) * (chosen > 0) * (best.histories is None)
    )
    sample = replace(
        best,
        value=saved,
        spread=errors,
        histories=None,
        is_probability=np.zeros(len(choices), bool),
        ranges=None,
    )
    statistics = np.maximum(estimate(sample, problem.run.confidence), 0)
    statistics[BAND_LOW:] = np.nan
    if len(rivals) > 1:
        # Where no row changed the choice, the runner-up may still win in a part that the rows missed.
        unseen = unseen_share(1 / (best.weights @ best.weights), problem.run.confidence)
        room = unseen * np.ptp(savings[:, 1 + savings[:, 1:].max(0).argmax()])
        statistics[CI_HIGH, statistics[CI_HIGH] == 0] = room
        statistics[CI_HIGH, 0] = statistics[CI_HIGH].max()
    findings.labels["known"] = inputs.factors
    findings.add("information", ("statistic",), statistics[:, 0])
    findings.add("information_by_factor", ("statistic", "known"), statistics[:, 1:])


def _choices(factor: Array, savings: Array, weights: Array) -> Array:
    """For each row, the policy that the other rows expect to save most at its value of the factor.

    The expectation is a broken line over the factor's ranks, or a mean for each value if those are few.
    """
    values, groups = np.unique(factor, return_inverse=True)
    knots = int(np.clip(round(len(factor) ** 0.33), 3, 16))
    if len(values) <= max(knots, min(len(factor) // 32, 50)):
        basis = np.eye(len(values))[groups]
    else:
        shares = np.bincount(groups, weights)
        ranks = (shares.cumsum() - shares / 2)[groups]
        basis = np.maximum(1 - np.abs(ranks[:, None] * (knots - 1) - np.arange(knots)), 0)
    choices, folds, roots = (
        np.zeros(len(factor), int),
        np.arange(len(factor)) % _FOLDS,
        np.sqrt(weights)[:, None],
    )
    for fold in range(_FOLDS):
        fitted = np.linalg.lstsq((roots * basis)[folds != fold], (roots * savings)[folds != fold])[0]
        choices[folds == fold] = (basis[folds == fold] @ fitted).argmax(1)
    return choices
