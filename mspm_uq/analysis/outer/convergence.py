"""Whether enough work was done: batch convergence, the noise in a band, and reaching a precision."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mspm_uq.analysis.findings import BAND_LOW, CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.analysis.outer.adaptation import converge
from mspm_uq.analysis.outer.design import BATCHES, EXACT, Design
from mspm_uq.analysis.outer.intervals import estimate
from mspm_uq.analysis.outer.job import Job
from mspm_uq.analysis.outer.propagation import Propagation
from mspm_uq.analysis.outer.sample import Sample
from mspm_uq.analysis.outer.tail_probes import UNSEEN_SAMPLES
from mspm_uq.analysis.outer.targets import Targets
from mspm_uq.errors import share
from mspm_uq.model.expression import Array
from mspm_uq.model.percentiles import normal_quantile
from mspm_uq.solvers.base import Layout

_LARGE_NOISE = 0.2
_AIMED_NOISE = 0.1
_LARGE_SHARE = 0.2
_FEW_ROWS = 50
_FEW_HISTORIES = 100
_AT_EACH_END = 1.5
"""The fewest samples that must be expected past the end of a band."""


def add_batches(findings: Findings, sample: Sample, layout: Layout) -> None:
    """Equations 26-28 of Li, Zio and Lin (2012), at the horizon: batch means and their running mean."""
    members, count = np.flatnonzero(sample.weights), min(BATCHES, int(np.count_nonzero(sample.weights)))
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
            values, weights = layout.view(sample.value, section)[..., -1], sample.weights
            sums = np.stack([np.tensordot(weights[part], values[part], 1) for part in parts], -1)
            shares = np.array([weights[part].sum() for part in parts])
            findings.add(f"batch_{section}", (*axes[:-1], "batch"), sums / shares)
            findings.add(f"running_{section}", (*axes[:-1], "batch"), sums.cumsum(-1) / shares.cumsum())


def noise_share(sample: Sample, columns: Array) -> Array:
    """The share of the variance over rows that simulation alone would give. NaN where nothing varies."""
    weights, deviations = sample.weights, sample.value[:, columns] - sample.mean[columns]
    variance = weights @ deviations**2 / (max(1 - weights @ weights, 1e-9) if sample.stratum is None else 1)
    return np.minimum(weights @ sample.noise[:, columns] / np.where(variance > 0, variance, np.nan), 1)


def histories_needed(share: float, histories: int, rows: int) -> str:
    """For noise to be a tenth of the variance. Near a share of 1, the true spread is only bounded."""
    unseen = 2 * math.sqrt(2 / rows)
    needed = histories * share / max(1 - share, min(unseen, 0.5)) * (1 / _AIMED_NOISE - 1)
    return f"{'at least' if 1 - share < unseen else 'about'} {int(float(f'{needed:.2g}')):,}"


def add_band_noise(findings: Findings, sample: Sample, layout: Layout, headline: int, histories: int) -> None:
    if not sample.has_band or sample.histories is None:
        return
    for section in ("failure", "states", "measures"):
        columns = layout.columns(section)[..., -1]
        findings.add(
            f"noise_{section}",
            layout.sections[section][:-1],
            noise_share(sample, columns.ravel()).reshape(columns.shape),
        )
    noise = float(noise_share(sample, np.array([headline]))[0])
    if histories <= 1:
        findings.warn("With one history a sample, the band is all simulation noise. Raise run.histories.")
    elif noise > _LARGE_NOISE:
        findings.warn(
            f"Simulation noise is {share(noise)} of the variance behind the band of {findings.headline}, so "
            "the band is too "
            f"wide. It takes {histories_needed(noise, histories, len(sample.value))} histories a sample "
            f"(run.histories is {histories:,}) to bring that to {_AIMED_NOISE:.0%}."
        )


def warn_of_thin_evidence(findings: Findings, sample: Sample, column: int, name: str) -> None:
    """Where the samples or the histories cannot carry the mean of one column."""
    values, sampled = sample.value[:, column], sample.replicate != EXACT
    stated = findings.study["run"].get("sampling", "adaptive") != "adaptive"
    mend = "Raise run.samples" + ', or set run.sampling = "adaptive"' * stated + "."
    beyond, parts = sample.beyond[:, column].max(), sample.weights * np.abs(values)
    if sample.histories is not None and name == "failure" and not values.any():
        findings.warn(
            f"None of {int(sample.histories.sum()):,} histories failed, so only the upper end of the "
            "interval says anything. Raise run.histories"
            + (", or set run.rare = true." if not sample.steered else ".")
        )
    if not sample.has_band or not sampled.any():
        return
    count, heaviest = int(np.count_nonzero(sample.weights[sampled])), parts[sampled].max()
    if beyond > _LARGE_SHARE * max(np.sqrt(64 / max(count, 1)), 1) * parts.sum() and beyond > 1e-25:
        findings.warn(
            f"Much of the mean of {name} may come from values of the factors that are too rare for any "
            "sample to have them, so the mean is likely off. The interval is widened by an estimate of "
            f"that. {mend}"
        )
    elif count >= 32 and heaviest > _LARGE_SHARE * parts.sum():
        findings.warn(
            f"One sample gives {share(heaviest / parts.sum())} of the mean of {name}, so the mean "
            f"may be too low and its interval too narrow. {mend}"
        )
    elif sample.probes and sample.histories is None and name == "failure" and not values.any() and not beyond:
        findings.warn(
            "Failure is 0 in every sample, and in a search of the tails. If it needs a narrow range of "
            f"the factors, up to {min(UNSEEN_SAMPLES * sample.weights[sampled].max(), 1):.2g} of their "
            f"probability may have had no sample. {mend}"
        )


def warn_of_the_band(findings: Findings, sample: Sample, statistics: Array, design: Design) -> None:
    """`sample` and `statistics` are of the headline alone."""
    tail, sampled = (1 - findings.facts["confidence"]) / 2, sample.replicate != EXACT
    # The weight of a typical sample. Light ones in a tail do not place the other end.
    grain = sample.weights[sampled] @ sample.weights[sampled]
    if grain * _AT_EACH_END > tail and np.ptp(sample.value, axis=0).any():
        needed = 2 ** math.ceil(math.log2(design.space.problem.run.samples * 3 * grain * _AT_EACH_END / tail))
        findings.warn(
            "There are too few samples to place the ends of a "
            f"{100 * findings.facts['confidence']:.6g}% band, so the bands may be too narrow. Raise "
            f"run.samples to {needed:,} or more."
        )
    if statistics[MEAN] and not statistics[BAND_LOW:].any():
        rare = sample.weights @ (sample.value[:, 0] != 0)
        findings.warn(
            f"The band of {findings.headline} is 0 to 0, though its mean is not 0. All of the mean "
            f"comes from values of the factors that have a probability of {rare:.2g}, and a band leaves "
            f"out the outer {100 * tail:g}% on each side."
        )


def add_steering(findings: Findings, sample: Sample, column: int) -> None:
    """The effective number is that of equal failures which would give the same relative noise."""
    mean, noise = sample.weights @ sample.value[:, column], sample.weights**2 @ sample.noise[:, column]
    effective = float(mean**2 / noise) if noise > 0 else 0.0
    findings.facts["steering"] = {"effective_histories": effective}
    if 0 < effective < _FEW_HISTORIES:
        findings.warn(
            f"In effect only {effective:.0f} steered histories carry the probability of failure, so it may "
            "be too low and its interval too narrow. Raise run.histories."
        )


def warn_of_few_effective_rows(findings: Findings, sample: Sample, weights: Array | None) -> None:
    """`weights` are those of the design, before the history."""
    if not sample.conditioned:
        return
    if (
        "history" in findings.study
        and sample.histories is not None
        and (kept := sample.histories.sum()) < _FEW_HISTORIES
    ):
        findings.warn(
            f"In effect only {kept:.0f} of the simulated histories fit what was seen, so means and intervals "
            "may be off. Raise run.histories."
        )
    if not sample.has_band:
        return
    rows = findings.facts["effective_samples"] = sample.effective_size
    before = len(sample.value) if weights is None else weights.sum() ** 2 / (weights @ weights)
    if rows < min(_FEW_ROWS, before / 2) and sample.replicates > 1:
        findings.warn(
            f"In effect only {rows:.1f} of the {len(sample.value):,} samples fit what was seen, so means, "
            "intervals and bands may be off. Raise run.samples; or, if the history is a surprise, widen the "
            "factors."
        )


def relative_half_width(final: Array) -> float:
    return float((final[CI_HIGH] - final[CI_LOW]) / (2 * final[MEAN])) if final[MEAN] > 0 else math.inf


def add_precision(findings: Findings, target: float, reached: float, why: str) -> None:
    """`why` ends the warning, if the target is not met."""
    met = bool(reached <= target)
    findings.facts["precision"] = {
        "target": target,
        "reached": reached if reached < math.inf else None,
        "met": met,
    }
    if not met:
        findings.warn(f"run.precision = {target:g} was not met{why}")


def propagate_to_precision(job: Job, design: Design, targets: Targets, findings: Findings) -> Propagation:
    """Runs again with more work until `run.precision` is met, or `run.max_histories` stands in the way."""
    run, column = job.runner.problem.run, job.runner.layout.spans["failure"].stop - 1
    while True:
        found = converge(job, design, targets, findings)
        design, sample = found.design, found.sample
        if run.precision is None or sample.histories is None:
            return found
        final = estimate(sample, run.confidence)[:, column]
        reached, total = relative_half_width(final), int(found.drawn.histories.sum())
        growth = min(max(1.2 * (reached / run.precision) ** 2, 1.5), 30, run.max_histories / total)
        noise = normal_quantile(run.confidence) ** 2 * sample.weights**2 @ sample.noise[:, column]
        # More histories cannot remove the error that comes from too few samples.
        if (
            sample.has_band
            and sample.replicates > 1
            and final[MEAN] > 0
            and noise < 0.5 * (reached * final[MEAN]) ** 2
        ):
            design = design.enlarged(min(growth, 4))
        else:
            design = replace(design, histories=max(int(design.histories * growth), 1))
        planned = design.draw(job.runner.problem.rows_seed).histories.sum()
        if reached <= run.precision or planned <= 1.01 * total or planned > 1.01 * run.max_histories:
            why = (
                f": the cap run.max_histories = {run.max_histories:,} stopped the run at a relative "
                f"half-width of {reached:.2g}."
            )
            add_precision(findings, run.precision, reached, why)
            return found


def add_typical(findings: Findings, names: list[str], values: Array, sample: Sample, column: int) -> None:
    """The quantiles of the factors' values (samples, factors), over all and among failures."""
    if (parts := sample.weights * np.abs(sample.value[:, column])).any():
        given = {}
        for name, factor in zip(names, values.T, strict=True):
            usual, found = (
                np.quantile(factor, [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
                for weights in (sample.weights, parts)
            )
            given[name] = {"median": found[1], "range": [found[0], found[2]], "overall_median": usual[1]}
        findings.facts["typical_factors"] = given
