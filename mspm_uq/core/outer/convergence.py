"""Whether enough work was done: batch convergence, and warnings where a mean or a band rests on little."""

from __future__ import annotations

import numpy as np

from mspm_uq.core.facts import TypicalFactor
from mspm_uq.core.findings import BAND_HIGH, BAND_HIGH_CI, BAND_LOW, BAND_LOW_CI, MEAN, Findings
from mspm_uq.core.outer.design import BATCHES, EXACT
from mspm_uq.core.outer.intervals import mean_errors
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.outer.tail_probes import UNSEEN_SAMPLES
from mspm_uq.errors import share, unless_meant
from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Layout

# These decide only whether a warning is given. `validation/warned_coverage.py` measures the intervals of
# the runs that warn, and `validation/interval_coverage.py` those of the runs that do not.
_PINNED_DOWN = 0.05
"""A mean whose relative half-width is under this needs no warning, however unevenly its solves weigh."""
_LARGE_SHARE = 0.2
"""A warning is given if this share of a mean comes from one sample, or from beyond all of them."""
_FEW_ROWS = 50
"""A warning is given if a known history leaves an effective number of samples under this."""
_FEW_HISTORIES = 100
"""A warning is given if the effective number of histories is under this."""
_SMALL_SAMPLE = 64
"""With fewer samples than this, more lies beyond them by chance, so `_LARGE_SHARE` is raised as 1 /
sqrt(n).
"""
_FEWEST_TO_JUDGE_HEAVIEST = 32
"""Among fewer samples than this, one may give a large share of a mean by chance."""
_NEGLIGIBLE = 1e-25
"""Solvers do not resolve a smaller value."""
_CONFIDENCE_OF_PINNING = 0.95
"""The confidence of the half-width that `_PINNED_DOWN` limits, whatever the study's own."""
_TYPICAL_LEVELS = [0.05, 0.5, 0.95]
"""The quantiles of a factor among failures that are reported: a central 90%, and the median."""


def add_batches(findings: Findings, sample: Sample, layout: Layout) -> None:
    """Equations 26-28 of Li, Zio and Lin (2012), at the horizon: batch means and their running mean."""
    members = np.flatnonzero(sample.weights)
    count = min(BATCHES, int(np.count_nonzero(sample.weights)))
    if count < 2:
        return
    # Stratified samples are in order of stratum, so they are dealt out.
    parts = (
        np.array_split(members, count)
        if sample.stratum is None
        else [members[at::count] for at in range(count)]
    )
    findings.labels["batch"] = list(range(1, len(parts) + 1))
    for section, axes in layout.sections.items():
        if "time" in axes and section != "reliability":
            values = layout.view(sample.value, section)[..., -1]
            weights = sample.weights
            sums = np.stack([np.tensordot(weights[part], values[part], 1) for part in parts], -1)
            shares = np.array([weights[part].sum() for part in parts])
            findings.add(f"batch_{section}", (*axes[:-1], "batch"), sums / shares)
            findings.add(f"running_{section}", (*axes[:-1], "batch"), sums.cumsum(-1) / shares.cumsum())


def noise_share(sample: Sample, columns: Array) -> Array:
    """The share of the variance over rows that simulation alone would give. NaN where nothing varies."""
    weights = sample.weights
    deviations = sample.value[:, columns] - sample.mean[columns]
    variance = weights @ deviations**2 / (max(1 - weights @ weights, 1e-9) if sample.stratum is None else 1)
    return np.minimum(weights @ sample.noise[:, columns] / np.where(variance > 0, variance, np.nan), 1)


def add_noise_shares(findings: Findings, sample: Sample, layout: Layout) -> None:
    if not sample.has_band or sample.histories is None:
        return
    for section in ("failure", "states", "measures"):
        columns = layout.columns(section)[..., -1]
        findings.add(
            f"noise_{section}",
            layout.sections[section][:-1],
            noise_share(sample, columns.ravel()).reshape(columns.shape),
        )


def warn_of_thin_evidence(findings: Findings, sample: Sample, column: int, name: str) -> None:
    """Warns where too few samples or histories carry the mean of one column."""
    values = sample.value[:, column]
    sampled = sample.replicate != EXACT
    is_fixed_sampling = findings.study["run"].get("sampling", "adaptive") != "adaptive"
    mend = "Raise run.samples."
    if is_fixed_sampling:
        mend = 'Raise run.samples, or set run.sampling = "adaptive".'
    beyond = sample.beyond[:, column].max()
    parts = sample.weights * np.abs(values)
    if sample.histories is not None and name == "failure" and not values.any():
        findings.warn(
            f"None of {int(sample.histories.sum()):,} histories failed, so only the upper end of the "
            "interval says anything. Raise run.histories"
            + (", or set run.rare = true." if not sample.steered else ".")
        )
    elif (
        sample.survival_biased
        and sample.histories is not None
        and name == "failure"
        and sample.mean[column] * sample.histories.sum() < 1
    ):
        findings.warn(
            f"Under one of {int(sample.histories.sum()):,} histories would have failed, so a route to "
            "failure that none took could outweigh the mean. The interval allows for that. Raise "
            "run.histories, or set run.rare = true."
        )
    if not sample.has_band or not sampled.any() or _is_carried_by_draws(sample, column):
        return
    count = int(np.count_nonzero(sample.weights[sampled]))
    heaviest = parts[sampled].max()
    if (
        beyond > _LARGE_SHARE * max(np.sqrt(_SMALL_SAMPLE / max(count, 1)), 1) * parts.sum()
        and beyond > _NEGLIGIBLE
    ):
        findings.warn(
            f"Much of the mean of {name} may come from values of the factors that are too rare for any "
            "sample to have them, so the mean is likely off. The interval is widened by an estimate of "
            f"that. {mend}"
        )
    elif count >= _FEWEST_TO_JUDGE_HEAVIEST and heaviest > _LARGE_SHARE * parts.sum():
        words = f"one sample gives {share(heaviest / parts.sum())} of the mean of {name}"
        is_meant = "run.samples" in findings.study["run"].get("as_written", ())
        if sample.histories is None and name == findings.headline and not is_meant:
            # It may lie on the flank of a peak. In validation/warned_coverage.py a fifth of these missed.
            raise unless_meant(
                f"{words}, so its interval would not hold. {mend.removesuffix('.')}", "run.samples"
            )
        findings.warn(f"O{words[1:]}, so the mean may be too low. {mend}")
    elif sample.probes and sample.histories is None and name == "failure" and not values.any() and not beyond:
        findings.warn(
            "Failure is 0 in every sample, and in a search of the tails. If it needs a narrow range of "
            f"the factors, up to {min(UNSEEN_SAMPLES * sample.weights[sampled].max(), 1):.2g} of their "
            f"probability may have had no sample. {mend}"
        )


def _is_carried_by_draws(sample: Sample, column: int) -> bool:
    """Whether the large sample has pinned the mean down, however unevenly the solves weigh."""
    if sample.calibration is None:
        return False
    one = sample.take(np.array([column]))
    return bool(mean_errors(one, _CONFIDENCE_OF_PINNING).margins.max() < _PINNED_DOWN * abs(one.mean[0]))


def warn_of_the_band(findings: Findings, sample: Sample, statistics: Array) -> None:
    """Warns of a band that is too uncertain to read, or is 0 to 0. `sample` and `statistics` are those of the
    headline alone.
    """
    tail = (1 - findings.facts["confidence"]) / 2
    width = statistics[BAND_HIGH] - statistics[BAND_LOW]
    doubt = max(np.ptp(statistics[end]) for end in (BAND_LOW_CI, BAND_HIGH_CI))
    if (
        doubt > max(width, _LARGE_SHARE * abs(statistics[BAND_HIGH]), _NEGLIGIBLE)
        and "precision" not in findings.facts
    ):
        mend = "run.samples" if sample.histories is None else "run.samples or run.histories"
        findings.warn(
            f"There are too few samples to place the ends of a {100 * findings.facts['confidence']:.6g}% "
            f"band: their numerical errors are wider than the band. Raise {mend}, or set run.precision."
        )
    if statistics[MEAN] and not statistics[[BAND_LOW, BAND_HIGH]].any():
        rare = sample.weights @ (sample.value[:, 0] != 0)
        findings.warn(
            f"The band of {findings.headline} is 0 to 0, though its mean is not 0. All of the mean "
            f"comes from values of the factors that have a probability of {rare:.2g}, and a band leaves "
            f"out the outer {100 * tail:g}% on each side."
        )


def add_steering(findings: Findings, sample: Sample, column: int) -> None:
    """Records the effective number of steered histories, and warns if it is small. It is the number of
    equally weighted failures that would give the same relative noise.
    """
    mean = sample.weights @ sample.value[:, column]
    noise = sample.weights**2 @ sample.noise[:, column]
    effective = float(mean**2 / noise) if noise > 0 else 0.0
    findings.facts["steering"] = {"effective_histories": effective}
    if 0 < effective < _FEW_HISTORIES:
        findings.warn(
            f"In effect only {effective:.0f} steered histories carry the probability of failure, so it may "
            "be too low and its interval too narrow. Raise run.histories."
        )


def warn_of_few_effective_rows(findings: Findings, sample: Sample, weights: Array | None) -> None:
    """Warns if few samples or histories fit what was seen. `weights` are the design's, before the history."""
    if not sample.conditioned:
        return
    if "history" in findings.study and sample.histories is not None:
        kept = sample.histories.sum()
        if kept < _FEW_HISTORIES:
            findings.warn(
                f"In effect only {kept:.0f} of the simulated histories fit what was seen, so means and "
                "intervals may be off. Raise run.histories."
            )
    if not sample.has_band:
        return
    rows = sample.effective_size
    findings.facts["effective_samples"] = rows
    before = len(sample.value) if weights is None else weights.sum() ** 2 / (weights @ weights)
    if rows < min(_FEW_ROWS, before / 2) and sample.replicates > 1:
        findings.warn(
            f"In effect only {rows:.1f} of the {len(sample.value):,} samples fit what was seen, so means, "
            "intervals and bands may be off. Raise run.samples; or, if the history is a surprise, widen the "
            "factors."
        )


def add_typical(findings: Findings, names: list[str], values: Array, sample: Sample, column: int) -> None:
    """The quantiles of the factors' values (samples, factors), over all and among failures."""
    parts = sample.weights * np.abs(sample.value[:, column])
    if parts.any():
        given: dict[str, TypicalFactor] = {}
        for name, factor in zip(names, values.T, strict=True):
            usual, found = (
                np.quantile(factor, _TYPICAL_LEVELS, weights=weights, method="inverted_cdf")
                for weights in (sample.weights, parts)
            )
            given[name] = {"median": found[1], "range": [found[0], found[2]], "overall_median": usual[1]}
        findings.facts["typical_factors"] = given
