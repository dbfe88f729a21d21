"""Adaptive sampling: finds the regions of the factors that carry the mean of the headline.

Rounds of rows, far wider than the factors' own law at first, are weighed by their part in that mean. The
proposal moves to where those parts lie. The rows that count are drawn afresh, so the mean stays unbiased.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.analysis.findings import Findings
from mspm_uq.analysis.intervals import Sample
from mspm_uq.analysis.runner import InvalidRow, Runner
from mspm_uq.errors import StudyError
from mspm_uq.factors.proposals import Mixture, effective_share
from mspm_uq.factors.sampling import Purpose, inside, streams, unit_rows
from mspm_uq.factors.sources import Rows
from mspm_uq.model.expression import Array

_ROUNDS, _MOST_REGIONS = 7, 12
_SOUGHT = 0.6
"""The share of the final rows that goes to the regions found. The rest keep the bands."""
_WIDTHS = np.array([1.6, 2.4, 3.4])


def seek(runner: Runner, findings: Findings) -> Mixture:
    from scipy.special import ndtr

    problem, run, size = runner.problem, runner.problem.run, runner.problem.inputs.dimensions
    column = problem.output_columns(runner.layout, problem.headline)[-1:]
    count = int(np.clip(run.samples // 4, 128 + 32 * min(size, 12), 4096))
    wide = Mixture(np.zeros((3, size)), _WIDTHS[:, None, None] * np.eye(size), np.full(3, 0.3))
    proposal, drawn, outputs, ratios = wide, list[Array](), list[Array](), list[Mixture]()
    for turn in range(_ROUNDS):
        unit = unit_rows(
            "sobol", count * (1 + (proposal is wide)), 1 + size, run.seed + turn, Purpose.SEEKING, 1
        )
        drawn.append(np.clip(proposal.draw(unit), -8, 8))
        keys = streams(run.seed + turn, Purpose.SEEKING, len(unit))
        outputs.append(_outputs(runner, inside(ndtr(drawn[-1])), keys, column))
        ratios += [proposal] * (len(unit) // count)
        # All rounds so far, as one sample of the mixture of their proposals.
        scores, output = np.vstack(drawn), np.concatenate(outputs)
        if not output.any():
            continue
        logs = np.log(output[output > 0]) - np.logaddexp.reduce(
            [-own.log_ratio(scores[output > 0]) for own in ratios]
        )
        proposal = _regions(scores[output > 0], logs, _SOUGHT if turn == _ROUNDS - 1 else 0.9)
    if proposal is wide:
        findings.warn(
            f"Adaptive sampling found no values of the factors, in {len(output):,} tries far into their "
            f"tails, at which {problem.headline} is not 0. A narrow region may still have been missed."
        )
        return Mixture(wide.centres, wide.roots, wide.shares * _SOUGHT)
    return proposal


def _outputs(runner: Runner, unit: Array, keys: Array, column: Array) -> Array:
    """A row so far out that the model is invalid there leads nowhere."""
    try:
        rows, histories = runner.problem.inputs.draw(unit), min(runner.problem.run.histories, 2000)
        solution = runner.solve("Seeking", rows, keys, histories, column)
    except (StudyError, InvalidRow):
        halves = zip(np.array_split(unit, 2), np.array_split(keys, 2), strict=True)
        return (
            np.concatenate([_outputs(runner, *own, column) for own in halves])
            if len(unit) > 1
            else np.zeros(1)
        )
    return np.abs(solution.value[:, 0]) * (1 if solution.evidence is None else solution.evidence[:, -1])


def _regions(scores: Array, logs: Array, share: float) -> Mixture:
    """Points go with the heaviest one that lies in much the same direction from the middle."""
    directions = scores / np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-9)
    left, centres, roots, masses = np.ones(len(scores), bool), list[Array](), list[Array](), list[float]()
    while left.any() and len(centres) < _MOST_REGIONS:
        members = left & (directions @ directions[left][logs[left].argmax()] > 0.5)
        members[np.flatnonzero(left)[logs[left].argmax()]] = True
        for _ in range(2):
            centre, root = _shape(scores[members], logs[members])
            members |= left & (directions @ centre > 0.55 * np.linalg.norm(centre))
        centres.append(centre)
        roots.append(root)
        masses.append(float(np.logaddexp.reduce(logs[members])))
        left &= ~members
    # The root of its part in the mean, so that a region whose part is underrated is still explored.
    shares = np.exp(0.5 * (np.array(masses) - max(masses)))
    kept = shares > 1e-3
    shares = shares[kept] + 0.02
    # Each region has a wide part too, in case the narrow one sits off its middle.
    middles, narrow = np.array(centres)[kept], np.array(roots)[kept]
    wide = np.broadcast_to(np.eye(scores.shape[1]), narrow.shape)
    shares = np.append(0.55 * shares, 0.45 * shares) * share / shares.sum()
    return Mixture(np.vstack([middles, 0.9 * middles]), np.vstack([narrow, wide]), shares)


def _shape(scores: Array, logs: Array) -> tuple[Array, Array]:
    """A centre and a spread, with the weights flattened until enough points count, and without what is only
    their noise. The spread is narrowed along an axis, or along the centre, where the points clearly are.
    """
    power, wanted = 1.0, min(len(logs) / 3, 10 + 3 * scores.shape[1])
    while effective_share(weights := np.exp(power * (logs - logs.max()))) * len(logs) < wanted:
        power *= 0.8
    weights /= weights.sum()
    centre = weights @ scores
    noise = np.sqrt(weights**2 @ (scores - centre) ** 2)
    centre, enough = np.where(np.abs(centre) > 2 * noise, centre, 0), len(logs) >= 30
    widths = np.sqrt(weights @ (scores - centre) ** 2)
    root = np.diag(np.where(enough & (widths < 0.6) & (centre != 0), np.maximum(1.2 * widths, 0.3), 0.9))
    along = centre / max(float(np.linalg.norm(centre)), 1e-9)
    seen, drawn = (
        max(1.2 * np.sqrt(weights @ ((scores - centre) @ along) ** 2), 0.3),
        np.linalg.norm(root @ along),
    )
    return centre, root - np.outer(root @ along, along) * (
        1 - seen / drawn
    ) if enough and seen < 0.7 * drawn else root


def add_typical(findings: Findings, names: list[str], rows: Rows, sample: Sample, column: int) -> None:
    """The factors' quantiles, over all and among failures."""
    values, parts = rows.matrix(names), sample.weights * np.abs(sample.value[:, column])
    if parts.any():
        levels, given = [0.05, 0.5, 0.95], {}
        for name, own in zip(names, values.T, strict=True):
            usual, found = (
                np.quantile(own, levels, weights=one, method="inverted_cdf")
                for one in (sample.weights, parts)
            )
            given[name] = {"median": found[1], "range": [found[0], found[2]], "overall_median": usual[1]}
        findings.facts["typical_factors"] = given
