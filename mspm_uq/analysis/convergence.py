"""Whether enough work was done: batch convergence, the noise in a band, and reaching a precision."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mspm_uq.analysis.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.analysis.intervals import Sample, estimate, normal_quantile
from mspm_uq.analysis.propagation import BATCHES, Design, propagate
from mspm_uq.analysis.runner import Runner
from mspm_uq.analysis.tails import UNSEEN_ROWS
from mspm_uq.errors import share
from mspm_uq.factors.sources import Rows
from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Layout

_LARGE_NOISE = 0.2
_AIMED_NOISE = 0.1
_LARGE_SHARE = 0.2
_FEW_ROWS = 50
_FEW_HISTORIES = 100


def add_batches(findings: Findings, sample: Sample, layout: Layout) -> None:
    """Equations 26-28 of Li, Zio and Lin (2012), at the horizon: batch means and their running mean."""
    if len(sample.value) < 2:
        return
    parts = np.array_split(np.arange(len(sample.value)), min(BATCHES, len(sample.value)))
    findings.labels["batch"] = list(range(1, len(parts) + 1))
    for section, axes in layout.sections.items():
        if "time" in axes and section != "reliability":
            values, weights = layout.view(sample.value, section)[..., -1], sample.weights
            sums = np.stack([np.tensordot(weights[part], values[part], 1) for part in parts], -1)
            shares = np.array([weights[part].sum() for part in parts])
            if not shares.all():
                return
            findings.add(f"batch_{section}", (*axes[:-1], "batch"), sums / shares)
            findings.add(f"running_{section}", (*axes[:-1], "batch"), sums.cumsum(-1) / shares.cumsum())


def noise_share(sample: Sample, columns: Array) -> Array:
    """The share of the variance over rows that simulation alone would give. NaN where nothing varies."""
    variance = sample.value[:, columns].var(0, ddof=1)
    return np.minimum(sample.noise[:, columns].mean(0) / np.where(variance > 0, variance, np.nan), 1)


def histories_needed(share: float, histories: int, rows: int) -> str:
    """For noise to be a tenth of the variance. Near a share of 1, the true spread is only bounded."""
    unseen = 2 * math.sqrt(2 / rows)
    needed = histories * share / max(1 - share, min(unseen, 0.5)) * (1 / _AIMED_NOISE - 1)
    return f"{'at least' if 1 - share < unseen else 'about'} {int(float(f'{needed:.2g}')):,}"


def add_band_noise(findings: Findings, sample: Sample, layout: Layout, headline: int) -> None:
    if not sample.has_band or sample.histories is None:
        return
    for section in ("failure", "states", "measures"):
        columns = layout.columns(section)[..., -1]
        findings.add(
            f"noise_{section}",
            layout.sections[section][:-1],
            noise_share(sample, columns.ravel()).reshape(columns.shape),
        )
    noise, histories = float(noise_share(sample, np.array([headline]))[0]), int(sample.histories.mean())
    if histories <= 1:
        findings.warn("With one history a row, the band is all simulation noise. Raise run.histories.")
    elif noise > _LARGE_NOISE:
        findings.warn(
            f"Simulation noise is {share(noise)} of the variance behind the band of {findings.headline}, so "
            "the band is too "
            f"wide. It takes {histories_needed(noise, histories, len(sample.value))} histories a row "
            f"(run.histories is {histories:,}) to bring that to {_AIMED_NOISE:.0%}."
        )


def warn_of_thin_evidence(
    findings: Findings, sample: Sample, column: int, name: str, mend: str = "run.samples"
) -> None:
    """Where the rows or the histories cannot carry the mean of one column."""
    values = sample.value[:, column]
    mend += ', or set run.sampling = "adaptive"' * (findings.study["run"].get("sampling") != "adaptive")
    beyond = sample.beyond(sample.value.min(0), sample.value.max(0))[:, column].max()
    size, heaviest = sample.weights @ np.abs(values), (sample.weights * np.abs(values)).max()
    if sample.histories is not None and name == "failure" and not values.any():
        findings.warn(
            f"None of {int(sample.histories.sum()):,} histories failed, so only the upper end of the "
            "interval says anything. Raise run.histories"
            + (", or set run.rare = true." if not sample.weighted else ".")
        )
    if beyond > _LARGE_SHARE * size and beyond > 1e-25:
        findings.warn(
            f"Much of the mean of {name} may come from values of the factors that are too rare for any "
            "row to "
            f"have them. The interval allows for that, but the mean itself is likely off. Raise {mend}."
        )
    elif sample.has_band and len(values) >= 32 and heaviest > _LARGE_SHARE * size:
        findings.warn(
            f"One row gives {share(heaviest / size)} of the mean of {name}, so the mean "
            f"may be too low and its interval too narrow. Raise {mend}."
        )
    elif sample.scouts and sample.histories is None and name == "failure" and not values.any() and not beyond:
        findings.warn(
            "Failure is 0 in every row. If it needs a narrow range of the factors, up to "
            f"{min(UNSEEN_ROWS / len(values), 1):.2g} of their probability may have had no row. Raise {mend}."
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


def warn_of_few_effective_rows(findings: Findings, sample: Sample) -> None:
    if "history" not in findings.study:
        return
    if sample.histories is not None and (kept := sample.histories.sum()) < _FEW_HISTORIES:
        findings.warn(
            f"In effect only {kept:.0f} of the simulated histories fit what was seen, so means and intervals "
            "may be off. Raise run.histories."
        )
    if not sample.has_band:
        return
    rows = findings.facts["effective_samples"] = sample.effective_rows
    if rows < min(_FEW_ROWS, len(sample.value) / 2):
        findings.warn(
            f"In effect only {rows:.1f} of the {len(sample.value):,} rows fit what was seen, so means, "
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


def propagate_to_precision(runner: Runner, findings: Findings, design: Design) -> tuple[Design, Rows, Sample]:
    """Runs again with more work until `run.precision` is met, or `run.max_histories` stands in the way."""
    problem, run = runner.problem, runner.problem.run
    samples, histories, column = run.samples, run.histories, runner.layout.spans["failure"].stop - 1
    while True:
        rows, (sample,) = propagate(runner, "Propagation", design, problem.inputs)
        if run.precision is None or sample.histories is None:
            return design, rows, sample
        final = estimate(sample, run.confidence)[:, column]
        reached = relative_half_width(final)
        total = int(design.histories.sum())
        growth = min(max(1.2 * (reached / run.precision) ** 2, 1.5), 30, run.max_histories / total)
        noise = normal_quantile(run.confidence) ** 2 * sample.noise[:, column].mean() / len(sample.value)
        # More histories cannot remove the error that comes from too few rows.
        if sample.has_band and final[MEAN] > 0 and noise < 0.5 * (reached * final[MEAN]) ** 2:
            samples = int(samples * min(growth, 4))
        else:
            histories = int(histories * growth)
        following = replace(Design.of(problem, True, samples, histories), proposal=design.proposal)
        if reached <= run.precision or following.histories.sum() <= 1.01 * total:
            why = (
                f": the cap run.max_histories = {run.max_histories:,} stopped the run at a relative "
                f"half-width of {reached:.2g}."
            )
            add_precision(findings, run.precision, reached, why)
            return design, rows, sample
        design = following
