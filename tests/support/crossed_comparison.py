"""Sets every output of the package beside the reference simulator's, as z-scores."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

import mspm_uq as uq

SOLVERS = ("auto", "monte-carlo")
# The chance that a right package is called wrong, over all the comparisons that are judged together.
FALSE_ALARM = 1e-3
# `ci` is a 95% interval. It can be wider than `stderr` implies, as where few samples or failures count.
STDERRS_IN_HALF_CI = NormalDist().inv_cdf(0.975)
# Percentiles have no stated error. The manual finds those of damage within 1%, and from this many histories.
PERCENTILE_SLACK = 0.01
FAN_HISTORIES = 15_000
# Times or sizes that differ by less are the same.
ROUNDING = 1e-9
REMAINING_LIFE_LEVELS = (0.05, 0.5, 0.95)
# A percentile of damage is not compared if fewer of the reference's histories still work.
FEWEST_WORKING = 500
# Simulated lives over all samples, which is about twice the reference's.
PACKAGE_HISTORIES = 40_000


class Comparison(NamedTuple):
    output: tuple
    package: float
    reference: float
    z: float

    def __str__(self):
        name = ".".join(map(str, self.output))
        return f"{name}: {self.package:.5g} against the reference's {self.reference:.5g}, z = {self.z:.1f}"


def z_limit(comparisons):
    """Bonferroni's threshold for that many two-sided comparisons."""
    return -NormalDist().inv_cdf(FALSE_ALARM / (2 * comparisons))


def disagreements(comparisons, limit):
    """Worst first. An output that is not a number disagrees."""
    found = [comparison for comparison in comparisons if not abs(comparison.z) <= limit]
    return sorted(found, key=lambda comparison: -abs(comparison.z))


def solve(study, solver):
    histories = PACKAGE_HISTORIES // study["run"].get("samples", 1)
    run = {**study["run"], "solver": solver, "histories": histories}
    return uq.run(uq.Study(**{**study, "run": run}), threads=1)


def stated_error(stderr, ci):
    return max(stderr, (ci[1] - ci[0]) / 2 / STDERRS_IN_HALF_CI)


def package_estimates(result):
    """Triples of an output, its mean and its standard error."""

    def from_summary(output, entry):
        return output, entry["mean"], stated_error(entry["stderr"], entry["ci"])

    def over_time(output, estimate, **label):
        mean, stderr, ci = (part.sel(label) for part in (estimate.mean, estimate.stderr, estimate.ci))
        for index in range(len(mean)):
            yield (
                (*output, index),
                float(mean[index]),
                stated_error(float(stderr[index]), ci.values[:, index]),
            )

    summary = result.summary
    for name in ("failure", "cost"):
        if getattr(result, name) is not None:
            yield from over_time((name,), getattr(result, name))
    for state in summary["states"]:
        yield from over_time(("states", state), result.states, state=state)
    for measure in summary.get("measures") or {}:
        yield from over_time(("measures", measure), result.measures, measure=measure)
    for section in ("time_in_state", "counts", "causes", "averages", "cost_items"):
        for name, entry in (summary.get(section) or {}).items():
            yield from_summary((section, name), entry)
    for verdict in (summary.get("requirements") or {}).values():
        yield ("worst period",), verdict["value"], stated_error(0.0, verdict["value_ci"])
    if result.study.run.units > 1:
        yield from_summary(("any_failure", result.states.mean.sizes["time"] - 1), summary["any_failure"])
    if fleet := summary.get("fleet"):
        for name in ("failures", "cost"):
            if fleet.get(name):
                yield from_summary(("fleet", name), fleet[name])
        for count, entry in enumerate(fleet["at_least"], start=1):
            yield from_summary(("fleet", "at_least", count), entry)
        for entry in fleet["ranking"]:
            yield from_summary(("fleet", "unit", entry["unit"]), entry)


def reference_estimate(reference, output):
    if output not in reference.estimates and output[0] in ("counts", "causes"):
        return reference.estimates["never",]
    if output not in reference.estimates and output[0] == "cost_items":
        return reference.estimates["never paid",]
    return reference.estimates[output]


def compare_percentile(output, level, lowest, highest, sample, package_histories):
    """Judges the shares of the sample under `lowest` and `highest`, which bound the package's percentile."""
    excess = max(np.mean(sample < lowest) - level, 0)
    shortfall = max(level - np.mean(sample <= highest), 0)
    stderr = np.sqrt(level * (1 - level) * (1 / len(sample) + 1 / package_histories))
    percentile = np.quantile(sample, level, method="inverted_cdf")
    return Comparison(output, (lowest + highest) / 2, percentile, (excess - shortfall) / stderr)


def effective_histories(result):
    """As many plain histories as would give the largest stated error of any state at the horizon."""
    sizes = [np.inf]
    for entry in result.summary["states"].values():
        error = stated_error(entry["stderr"], entry["ci"])
        # Near a probability of 0 or 1, the error of n histories is about 1 / n.
        variance = max(entry["mean"] * (1 - entry["mean"]), error)
        if error > 0:
            sizes.append(variance / error**2)
    return min(sizes)


def compare_percentiles(result, reference):
    histories = effective_histories(result)
    span = reference.times[-1] - reference.times[0]
    for level, life in zip(REMAINING_LIFE_LEVELS, result.summary.get("remaining_life") or (), strict=False):
        # None is a life that ends past the horizon.
        lowest = (span if life is None else life) * (1 - PERCENTILE_SLACK) - reference.life_resolution
        highest = np.inf if life is None else life * (1 + PERCENTILE_SLACK) + reference.life_resolution
        output = ("remaining_life", level)
        yield compare_percentile(output, level, lowest, highest, reference.remaining_life, histories)
    if result.damage is None:
        return
    fan_times = result.damage.time.values
    for index, (time, sample) in enumerate(zip(reference.times, reference.damage, strict=True)):
        nearest = np.abs(fan_times - time).argmin()
        if abs(fan_times[nearest] - time) > ROUNDING or len(sample) < FEWEST_WORKING:
            continue
        working = len(sample) / len(reference.remaining_life) * min(histories, FAN_HISTORIES)
        # The fan mixes the samples of the shared factors, and can be no surer than their number allows.
        if result.summary["samples"]:
            working = min(working, result.summary["samples"])
        for level, size in zip(
            result.damage.percentile.values, result.damage.values[:, nearest], strict=True
        ):
            slack = PERCENTILE_SLACK * max(abs(size), sample.std()) + ROUNDING
            output = ("damage", float(level), index)
            yield compare_percentile(output, level, size - slack, size + slack, sample, working)


def compare(result, reference):
    comparisons = []
    for output, mean, stderr in package_estimates(result):
        expected = reference_estimate(reference, output)
        z = (mean - expected.mean) / np.hypot(stderr, expected.stderr)
        comparisons.append(Comparison(output, mean, expected.mean, z))
    return comparisons + list(compare_percentiles(result, reference))
