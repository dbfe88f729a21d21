"""Sobol indices from a sparse polynomial expansion, whose terms are orthonormal under each input's own law.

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
_MOST_TERMS = 400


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
        orthonormal(reference.matrix(own.factors), rows.matrix(own.factors), settings.samples)
        for own in ranked.values()
    ]
    terms = terms_within([degrees for _, degrees in bases], int(np.clip(4 * settings.samples, 100, 3000)))
    design = np.ones((rows.count, len(terms)))
    for (values, _), own in zip(bases, terms.T, strict=True):
        design *= values[:, own]
    present = terms > 0
    alone, pairs = present.sum(1) == 1, list(itertools.product(range(len(ranked)), repeat=2))
    both = np.column_stack(
        [present[:, a] & present[:, b] & (present.sum(1) == 2) & (a != b) for a, b in pairs]
    )
    owners = np.hstack([present & alone[:, None], present, both])
    found = np.full((2, owners.shape[1], output.shape[1]), np.nan)
    misfit = None
    for time in np.flatnonzero(np.isfinite(output).all(0)):
        folds = 8 if time == output.shape[1] - 1 else 4
        parts, misfit = _expand(design, output[:, time], min(folds, rows.count))
        indices = parts @ owners / np.maximum(parts.sum(1, keepdims=True), 1e-300)
        spread = np.sqrt((len(indices) - 2) * ((indices[1:] - indices[1:].mean(0)) ** 2).mean(0))
        # What is not explained may belong to any input.
        margin = (
            stdtrit(len(indices) - 2, 0.5 + run.confidence / 2) * spread + misfit + 2e-4 * np.sqrt(indices[0])
        )
        found[:, :, time] = indices[0], np.minimum(margin, 1)
    findings.labels["other_input"] = list(ranked)
    for own, suffix in zip(found, ("", "_conf"), strict=True):
        first, total, second = np.split(own, [len(ranked), 2 * len(ranked)])
        findings.add(f"S1{suffix}", ("input", "index_time"), first)
        findings.add(f"ST{suffix}", ("input", "index_time"), total)
        second = np.where(np.eye(len(ranked)), np.nan, second[:, -1].reshape(len(ranked), -1))
        findings.add(f"S2{suffix}", ("input", "other_input"), second)
    findings.facts["sensitivity"]["misfit"] = misfit = misfit if np.isfinite(output[0, -1]) else None
    if misfit and misfit > _POOR:
        findings.warn(
            f"The expansion misses {share(min(misfit, 1))} of the variance of {settings.output} on rows "
            f"that it has not "
            'seen, so its indices are rough. Raise sensitivity.samples, or use method = "sobol".'
        )


def _expand(design: Array, output: Array, folds: int) -> tuple[Array, float]:
    """Each term's variance in the fit to all rows, and in each that leaves a fold out; and the misfit."""
    from sklearn.linear_model import orthogonal_mp_gram

    output = (output - output.mean()) / output.std()
    most = max(min(len(output) * (folds - 1) // (2 * folds), design.shape[1], _MOST_TERMS), 1)
    fold, whole = np.arange(len(output)) * folds // len(output), design.T @ design

    def path(left_out: Array, count: int) -> Array:
        """(terms, steps)"""
        gram = whole - design[left_out].T @ design[left_out]
        norms = np.sqrt(np.maximum(np.diag(gram), 1e-9 * len(output)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It ends early once the fit is exact.
            found = orthogonal_mp_gram(
                gram / np.outer(norms, norms),
                output[~left_out] @ design[~left_out] / norms,
                n_nonzero_coefs=count,
                return_path=True,
            )
        found = found.reshape(len(norms), -1) / norms[:, None]
        last = max(np.flatnonzero(found.any(0)), default=0)
        return found[:, np.minimum(np.arange(count), last)] if found.size else np.zeros((len(norms), count))

    paths = [path(fold == own, most) for own in range(folds)]
    errors = sum(
        ((output[fold == at, None] - design[fold == at] @ own) ** 2).sum(0) for at, own in enumerate(paths)
    )
    step = int(np.argmin(errors))
    fits = np.array([path(fold < 0, step + 1)[:, step], *(own[:, step] for own in paths)])
    fits[:, 0] = 0
    return fits**2, float(np.min(errors)) / len(output)
