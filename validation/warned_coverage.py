"""How often a 95% interval holds the truth in those runs that warn of thin evidence. Prints a Markdown table.

Each study is starved of samples or of histories on purpose, and its sampling is stated so that the run cannot
make up for that. Usage: python validation/warned_coverage.py [SEEDS]
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from scipy import special, stats

import mspm_uq as uq

WARNINGS = {
    "One sample gives": "One sample gives much of the mean (refused, but for `run.as_written`)",
    "too rare for any sample": "The mean may lie beyond the samples",
    "samples fit what was seen": "Few samples fit the history",
    "histories fit what was seen": "Few histories fit it",
    "steered histories carry": "Few steered histories carry failure",
    "would have failed": "Under one history would have failed",
}
SCORES = np.linspace(-12, 12, 24_001)
MASSES = stats.norm.pdf(SCORES)
PART = {
    "model": {"states": ["up", "down"], "failed": ["down"]},
    "transitions": {"fail": {"from": "up", "to": "down", "rate": "rate"}},
}
RUN = {"horizon": 12, "points": 2, "failure_levels": []}


def lognormal_rate(median, sigma, run, seen=0.0, *, hidden):
    """A Python function is `hidden` from the draws, which otherwise pin the mean down."""
    rate = (lambda z: median * np.exp(sigma * z)) if hidden else f"{median} * exp({sigma} * z)"
    history = {"history": {"seen": [{"time": seen, "state": "up"}]}} if seen else {}
    study = uq.Study(
        factors={"z": "normal(mean=0, sd=1)"}, parameters={"rate": rate}, run=RUN | run, **PART, **history
    )
    rates = median * np.exp(sigma * SCORES)
    return study, np.average(-np.expm1(-rates * (12 - seen)), weights=MASSES * np.exp(-rates * seen))


def hidden_peak(width, sampling):
    def rate(z):
        return 1e-5 + 0.1 * np.exp(-(((z - 0.5) / width) ** 2))

    run = RUN | {"samples": 64, "sampling": sampling, "as_written": ["run.samples"]}
    study = uq.Study(factors={"z": "normal(mean=0, sd=1)"}, parameters={"rate": rate}, run=run, **PART)
    return study, np.average(-np.expm1(-12 * rate(SCORES)), weights=MASSES)


def stages(count, rate, run):
    """Failure takes so many slow steps in a row."""
    states = [f"s{at}" for at in range(count + 1)]
    steps = {f"t{at}": {"from": states[at], "to": states[at + 1], "rate": rate} for at in range(count)}
    study = uq.Study(model={"states": states, "failed": states[-1:]}, transitions=steps, run=RUN | run)
    return study, special.gammainc(count, 12 * rate)


def repaired_pair(histories):
    study = uq.Study(
        net={"places": {"up": 3, "down": 0}, "failed": "up == 0"},
        transitions={
            "fail": {"inputs": {"up": 1}, "outputs": {"down": 1}, "rate": "1e-3 * up"},
            "mend": {"inputs": {"down": 1}, "outputs": {"up": 1}, "rate": 2},
        },
        run=RUN,
    )
    truth = uq.run(study).summary["failure"]["mean"]
    return study.replace({"run.rare": True, "run.histories": histories}), truth


def studies():
    for hidden in (False, True):
        for sampling in ("sobol", "random"):
            run = {"samples": 64, "sampling": sampling}
            yield lognormal_rate(1e-8, 2.0, run, hidden=hidden)
            yield lognormal_rate(1e-8, 3.0, run, hidden=hidden)
            yield lognormal_rate(1.0, 1.0, run, 10, hidden=hidden)
    for sampling in ("sobol", "random"):
        yield hidden_peak(0.02, sampling)
        yield hidden_peak(0.005, sampling)
    yield repaired_pair(3)
    yield repaired_pair(10)
    yield stages(3, 1e-3, {"rare": True, "histories": 4})
    yield stages(2, 1e-3, {"solver": "monte-carlo", "histories": 1000})
    study, _ = stages(2, 0.3, {"solver": "monte-carlo", "histories": 300})
    yield study.replace({"history.seen": [{"time": 10, "state": "s0"}]}), special.gammainc(2, 2 * 0.3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", uq.StudyWarning)
    held = defaultdict(list)
    for study, truth in studies():
        for seed in range(int(sys.argv[1]) if sys.argv[1:] else 100):
            result = uq.run(study.replace({"run.seed": seed}), threads=1)
            low, high = result.summary["failure"]["ci"]
            for words, kind in WARNINGS.items():
                if any(words in warning for warning in result.warnings):
                    held[kind].append(low <= truth <= high)
    print("| warning | runs that gave it | intervals that hold |\n| --- | --- | --- |")
    for kind, outcomes in held.items():
        print(f"| {kind} | {len(outcomes)} | {100 * np.mean(outcomes):.1f}% |")
