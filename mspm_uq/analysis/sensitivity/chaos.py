"""Sobol indices from a sparse polynomial chaos expansion (Blatman and Sudret, 2011), with orthogonal matching
pursuit in place of least angle regression. Its terms are orthonormal under each input's own law.

The variance of a term belongs to the inputs in it. Intervals come from fits that each leave some rows
out: from how those differ, and from how badly they predict the rows left out.
"""

from __future__ import annotations

import itertools
import warnings

import numpy as np

from mspm_uq.analysis.findings import Findings
from mspm_uq.analysis.runner import Runner
from mspm_uq.analysis.sensitivity.polynomials import orthonormal, terms_within
from mspm_uq.analysis.sensitivity.ranked_inputs import solve_design
from mspm_uq.errors import share
from mspm_uq.factors.inputs import Group
from mspm_uq.factors.sampling import Purpose, unit_rows
from mspm_uq.model.expression import Array
from mspm_uq.study.study_keys import Sensitivity

RANKED_BY = "ST"
_REFERENCE = 2**15
"""Rows of the factors alone, on which the polynomials are made orthonormal."""
_POOR = 0.05
_MOST_TERMS, _FOLDS = 400, 8


def rows_for_each_sample(settings: Sensitivity, inputs: int) -> int:
    return 1


def analyse(findings: Findings, runner: Runner, settings: Sensitivity, ranked: dict[str, Group]) -> None:
    from scipy.special import stdtrit

    inputs, run = runner.problem.inputs, runner.problem.run
    rows, reference = (
        inputs.draw(unit_rows("sobol", count, inputs.dimensions, run.seed, purpose, 1))
        for count, purpose in ((settings.samples, Purpose.DESIGN), (_REFERENCE, Purpose.MATCHING))
    )
    output = solve_design(findings, runner, settings, rows)[:, 0]
    bases = [
        orthonormal(reference.matrix(group.factors), rows.matrix(group.factors), settings.samples)
        for group in ranked.values()
    ]
    terms = terms_within([degrees for _, degrees in bases], int(np.clip(4 * settings.samples, 100, 1500)))
    design = np.ones((rows.count, len(terms)))
    for (values, _), degrees_used in zip(bases, terms.T, strict=True):
        design *= values[:, degrees_used]
    present = terms > 0
    alone, pairs = present.sum(1) == 1, list(itertools.product(range(len(ranked)), repeat=2))
    both = np.column_stack(
        [present[:, a] & present[:, b] & (present.sum(1) == 2) & (a != b) for a, b in pairs]
    )
    owners = np.hstack([present & alone[:, None], present, both])
    found = np.full((2, owners.shape[1], output.shape[1]), np.nan)
    varying, misfit = np.flatnonzero(np.isfinite(output).all(0)), None
    variances, misfits = (
        _expand(design, output[:, varying]) if len(varying) else (np.empty((0, 0, 0)), np.empty(0))
    )
    for time, parts, misfit in zip(varying, np.moveaxis(variances, -1, 0), misfits.tolist(), strict=True):
        indices = parts @ owners / np.maximum(parts.sum(1, keepdims=True), 1e-300)
        spread = np.sqrt((len(indices) - 2) * ((indices[1:] - indices[1:].mean(0)) ** 2).mean(0))
        # What is not explained may belong to any input.
        margin = (
            stdtrit(len(indices) - 2, 0.5 + run.confidence / 2) * spread + misfit + 2e-4 * np.sqrt(indices[0])
        )
        found[:, :, time] = indices[0], np.minimum(margin, 1)
    findings.labels["other_input"] = list(ranked)
    for statistic, suffix in zip(found, ("", "_conf"), strict=True):
        first, total, second = np.split(statistic, [len(ranked), 2 * len(ranked)])
        findings.add(f"S1{suffix}", ("input", "index_time"), first)
        findings.add(f"ST{suffix}", ("input", "index_time"), total)
        second = np.where(np.eye(len(ranked)), np.nan, second[:, -1].reshape(len(ranked), -1))
        findings.add(f"S2{suffix}", ("input", "other_input"), second)
    findings.facts["sensitivity"]["misfit"] = misfit = misfit if np.isfinite(output[0, -1]) else None
    if misfit and misfit > _POOR:
        findings.warn(
            f"The expansion misses {share(min(misfit, 1))} of the variance of {settings.output} on samples "
            "that it has not "
            'seen, so its indices are rough. Raise sensitivity.samples, or use method = "sobol".'
        )


def _expand(design: Array, outputs: Array) -> tuple[Array, Array]:
    """(fits, terms, times): each term's variance in the fit to all rows, and in each that leaves a fold out.
    And the misfit at each time.
    """
    outputs, folds = (outputs - outputs.mean(0)) / outputs.std(0), min(_FOLDS, len(outputs))
    most = max(min(len(outputs) * (folds - 1) // (2 * folds), design.shape[1], _MOST_TERMS), 1)
    fold, whole = np.arange(len(outputs)) * folds // len(outputs), design.T @ design
    # The times before the last are only drawn, so they make do with fewer terms.
    counts = [min(most, _MOST_TERMS // 5)] * (outputs.shape[1] - 1) + [most]
    paths, errors = [], [np.zeros(count) for count in counts]
    for out in (fold == left_out for left_out in range(folds)):
        paths.append(_paths(whole - design[out].T @ design[out], outputs[~out].T @ design[~out], counts))
        for error, output, (used, path) in zip(errors, outputs.T, paths[-1], strict=True):
            error += ((output[out, None] - design[out][:, used] @ path) ** 2).sum(0)
    steps = [int(error.argmin()) for error in errors]
    fits = np.zeros((1 + folds, design.shape[1], len(counts)))
    for fit, each in zip(
        fits, [_paths(whole, outputs.T @ design, [step + 1 for step in steps]), *paths], strict=True
    ):
        for time, (used, path) in enumerate(each):
            fit[used, time] = path[:, steps[time]]
    fits[:, 0] = 0
    return fits**2, np.array([error.min() for error in errors]) / len(outputs)


def _paths(gram: Array, products: Array, counts: list[int]) -> list[tuple[Array, Array]]:
    """For each output: the terms that are ever used, and their coefficients after each step."""
    from sklearn import config_context
    from sklearn.linear_model import orthogonal_mp_gram

    norms, paths = np.sqrt(np.maximum(np.diag(gram), 1e-9 * gram[0, 0])), []
    gram = np.asfortranarray(gram / np.outer(norms, norms))
    for product, count in zip(products, counts, strict=True):
        # The pursuit reorders the matrix, which it would otherwise check and copy twice for each output.
        with warnings.catch_warnings(), config_context(assume_finite=True):
            warnings.simplefilter("ignore")  # It ends early once the fit is exact.
            found = orthogonal_mp_gram(
                gram.copy("F"), product / norms, n_nonzero_coefs=count, copy_Gram=False, return_path=True
            )
        found = found.reshape(len(norms), -1) / norms[:, None] if found.size else np.zeros((len(norms), 1))
        used, last = np.flatnonzero(found.any(1)), max(np.flatnonzero(found.any(0)), default=0)
        paths.append((used, found[used][:, np.minimum(np.arange(count), last)]))
    return paths
