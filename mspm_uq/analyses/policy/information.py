"""The expected value of perfect information: what knowing a factor, or all, before choosing would save.

The rule that picks a policy from one factor is a regression of the savings on it (Strong, Oakley and Brennan,
2014). It is learnt on some samples and priced on others, so noise cannot pass for a saving, and the estimate
leans low. A finer rule, priced on the samples that it was learnt on, leans high, and gives the upper limit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mspm_uq.core.findings import CI_HIGH, MEAN, Findings
from mspm_uq.core.outer.adaptation import converge
from mspm_uq.core.outer.intervals import estimate_mean, unseen_share
from mspm_uq.core.outer.job import Solved
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.outer.search import Point, Search
from mspm_uq.core.outer.targets import Target
from mspm_uq.expressions.expression import Array

_FOLDS = 8
"""The folds of the cross-validation that learns a rule on some samples and prices it on others."""
_MOST_CONTENDERS = 8
"""The tails are searched among at most this many policies. It bounds the work."""
_FEW_SAMPLES = 10
"""If another policy wins in fewer samples than this, the interval allows for a region that none fell in."""
_EXTREME_CONTENDERS = 4
"""This many of the contenders are policies at the ends of the parameters' ranges."""
_KNOTS_POWER = 0.33
"""The coarsest broken line has as many knots as this power of the samples."""
_KNOTS = (3, 16)
"""The range that their number is kept within."""
_SAMPLES_PER_VALUE = 32
"""A factor gets a mean for each of its values, and no line, if there are this many samples for each."""
_MOST_VALUES = 50
"""That holds for up to this many values."""
_VALUES_IF_EXACT = 16
"""Where the samples are all the combinations, it holds for this many values in any case."""
_FINENESSES = 6
"""How many broken lines are tried, each with twice the pieces of the last."""
_SAMPLES_PER_PIECE = 4
"""A finer line is tried only if it leaves this many samples to each piece."""


def add_information(findings: Findings, search: Search, rivals: list[Point]) -> None:
    """`rivals` are the policies that meet the limits, the best first."""
    problem = search.job.runner.problem
    confidence = problem.run.confidence
    tails, contenders = _search_tails(findings, search, rivals)
    if tails.design is search.design:
        samples = [search.solved[point].sample for point in rivals]
    else:
        again = Search(search.job, tails.design, search.names, _whole, paired=True)
        again.solved |= zip(contenders, tails.samples, strict=True)
        again.solve(rivals)
        samples = [again.solved[point] for point in rivals]
    best = samples[0]
    savings = _savings(samples)
    factors = tails.design.space.rows(tails.drawn.points).matrix(problem.inputs.factors)
    everything = savings.argmax(1)
    # One rule for knowing all the factors, and then one for each. A lone factor is all of them.
    rules = [(everything, everything)]
    if factors.shape[1] == 1:
        rules.append((everything, everything))
    else:
        rules += [_rules(factor, savings, best) for factor in factors.T]
    choices, keen = (np.column_stack(side) for side in zip(*rules, strict=True))
    flattered = best.weights @ np.take_along_axis(savings, keen, 1)
    if best.histories is not None:
        # A sample's choice follows its own simulation noise, so it is priced on other histories.
        job = replace(search.job, runner=search.job.runner.reseeded(rows=False), stage="Information")
        judge = Search(job, tails.design, search.names, _whole, paired=True)
        judge.solve(rivals[index] for index in np.unique([0, *choices.ravel()]))
        samples = [judge.solved.get(point, sample) for point, sample in zip(rivals, samples, strict=True)]
    statistics = np.maximum(estimate_mean(_saved(samples, choices), confidence), 0)
    unseen = float(_tail_savings(tails))
    if len(rivals) > 1 and best.replicates > 1 and np.count_nonzero(everything) < _FEW_SAMPLES:
        # Another policy may still win in a region too narrow for any sample.
        runner_up = savings[:, 1 + savings[:, 1:].max(0).argmax()]
        unseen = max(unseen, unseen_share(best.effective_size, confidence) * np.ptp(runner_up))
    margins = np.hypot(statistics[CI_HIGH] - statistics[MEAN], unseen)
    highs = np.maximum(statistics[MEAN], flattered) + margins
    statistics[CI_HIGH] = np.maximum(np.minimum(highs, highs[0]), statistics[MEAN])
    findings.labels["known"] = problem.inputs.factors
    findings.add("information", ("statistic",), statistics[:, 0])
    findings.add("information_by_factor", ("statistic", "known"), statistics[:, 1:])


def _whole(_: Point, sample: Sample) -> Sample:
    return sample


def _savings(samples: list[Sample]) -> Array:
    """(samples, policies): what each policy saves against the first."""
    return np.column_stack([samples[0].value[:, 0] - sample.value[:, 0] for sample in samples])


def _search_tails(findings: Findings, search: Search, rivals: list[Point]) -> tuple[Propagation, list[Point]]:
    """Searches the tails for the region in which the choice would change, among the policies likeliest to win
    there. Also returns those policies.
    """
    savings = _savings([search.solved[point].sample for point in rivals])
    wins = np.bincount(savings.argmax(1), minlength=len(rivals))
    extremes = [*np.argmin(rivals, 0), *np.argmax(rivals, 0)]
    chosen = list(dict.fromkeys([0, *extremes[:_EXTREME_CONTENDERS], *np.argsort(-wins, kind="stable")]))[
        :_MOST_CONTENDERS
    ]

    def saving(solved: Solved) -> tuple[Array, Array]:
        values = solved.value[..., 0]
        errors = solved.error[..., 0]
        winner = np.nan_to_num(values).argmin(1)[:, None]
        error = (errors[:, 0] + np.take_along_axis(errors, winner, 1)[:, 0]) * (winner[:, 0] > 0)
        return values[:, 0] - values.min(1), error

    target = Target("the saving", tuple(range(len(chosen))), saving)
    contenders = [rivals[index] for index in chosen]
    job = replace(search.at(contenders), stage="Information")
    return converge(job, search.design, lambda _: [target], findings), contenders


def _tail_savings(tails: Propagation) -> Array:
    """What the probes say may be saved beyond the samples."""
    samples = tails.samples
    probes = []
    for alike in zip(*(sample.probes for sample in samples), strict=True):
        lowest = np.min([far.value[:, :1] + far.error[:, :1] for far in alike], 0)
        saved = np.maximum(alike[0].value[:, :1] - alike[0].error[:, :1] - lowest, 0)
        probes.append(alike[0]._replace(value=saved, error=0 * saved))
    best_savings = replace(samples[0], value=_savings(samples).max(1, keepdims=True), probes=tuple(probes))
    return best_savings.beyond[1, 0]


def _saved(samples: list[Sample], choices: Array) -> Sample:
    """A sample of what each rule saves, one column for each."""
    best = samples[0]
    saved = np.take_along_axis(_savings(samples), choices, 1)
    errors = np.column_stack([np.sqrt(sample.noise[:, 0]) for sample in samples])
    errors = (errors[:, :1] + np.take_along_axis(errors, choices, 1)) * (choices > 0)
    if best.histories is not None:
        # Replicates show the simulation's noise, where there are some.
        errors *= 2 if best.replicates == 1 else 0
    plain = np.zeros(choices.shape[1], bool)
    return replace(
        best,
        value=saved,
        spread=errors,
        histories=None,
        importance=best.weights,
        is_probability=plain,
        probes=(),
    )


def _rules(factor: Array, savings: Array, sample: Sample) -> tuple[Array, Array]:
    """For each sample, the policy expected to save most at its value of the factor: by the other samples,
    and by all.

    The expectation is a broken line over the factor's ranks, or a mean for each value if those are few.
    """
    values, groups, counts = np.unique(factor, return_inverse=True, return_counts=True)
    weights = sample.weights
    exact = sample.replicates == 1
    folds = np.arange(len(factor)) % _FOLDS if exact else sample.replicate % _FOLDS
    knots = int(np.clip(round(len(factor) ** _KNOTS_POWER), *_KNOTS))

    def crossed(position: Array) -> Array:
        choices = np.zeros(len(factor), int)
        for held in (folds == fold for fold in range(_FOLDS)):
            choices[held] = _broken_line(position, savings, weights * ~held)[held].argmax(1)
        return choices

    few_values = max(knots, min(len(factor) // _SAMPLES_PER_VALUE, _MOST_VALUES))
    if exact:
        few_values = max(few_values, _VALUES_IF_EXACT)
    if len(values) <= few_values:
        by_all = _broken_line(1.0 * groups, savings, weights).argmax(1)
        return by_all if exact else crossed(1.0 * groups), by_all
    ranks = ((counts.cumsum() - counts / 2) / len(factor))[groups]
    tried = {
        pieces: crossed(ranks * pieces)
        for pieces in (knots - 1) * 2 ** np.arange(_FINENESSES)
        if pieces * _SAMPLES_PER_PIECE <= max(len(factor), _SAMPLES_PER_PIECE * knots)
    }
    pieces = max(tried, key=lambda pieces: weights @ savings[np.arange(len(factor)), tried[pieces]])
    return tried[pieces], _broken_line(ranks * 2 * pieces, savings, weights).argmax(1)


def _broken_line(position: Array, values: Array, weights: Array) -> Array:
    """The weighted least-squares fit at each position, with knots at the whole numbers."""
    from scipy import sparse
    from scipy.linalg import solve_banded

    left = position.astype(int)
    rows = np.arange(len(position))
    hats = np.append(1 - (position - left), position - left), (np.tile(rows, 2), np.append(left, left + 1))
    basis = sparse.csr_array(hats)
    weighted = basis.T * weights
    gram = weighted @ basis
    bands = np.array(
        [
            np.append(0, gram.diagonal(1)),
            gram.diagonal() * (1 + 1e-9) + 1e-300,
            np.append(gram.diagonal(1), 0),
        ]
    )
    return basis @ solve_banded((1, 1), bands, weighted @ values)
