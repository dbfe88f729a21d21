"""How often a 95% interval holds the truth where histories have weights: under survival biasing, and steered.

Usage: python validation/rare_coverage.py [--seeds N] [--cases FOLDER] [PART ...]. A part is "steering",
"differences" or a model of tests/support/survival_cases.py. FOLDER/rare holds nets with known answers.
"""

import argparse
import re
import sys
import warnings
from collections import defaultdict
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import numpy as np
from survival_cases import cases, holds, repairable

import mspm_uq as uq

KINDS = ("failure", "early failure", "failure_rate", "states", "causes", "counts", "measures", "cost", "band")
EARLY_TIMES = 2
"""The output times after the start at which failure counts as early."""


def random_net(seed):
    """Unlike fleets that share a crew. Its rates are constant, so it can be solved exactly too."""
    rng, places, transitions = np.random.default_rng(seed), {"crew": 1}, {}
    for i in range(count := rng.integers(2, 5)):
        up, down, busy = f"up{i}", f"down{i}", f"busy{i}"
        places |= {up: int(rng.integers(1, 4)), down: 0, busy: 0}
        transitions |= {
            f"fail{i}": {
                "inputs": {up: 1},
                "outputs": {down: 1},
                "rate": f"{10 ** rng.uniform(-4, -2.5):.3g} * {up}",
            },
            f"start{i}": {"inputs": {down: 1, "crew": 1}, "outputs": {busy: 1}, "immediate": True},
            f"mend{i}": {
                "inputs": {busy: 1},
                "outputs": {up: 1, "crew": 1},
                "rate": 10 ** rng.uniform(-0.7, 0.5),
            },
        }
    failed = f"up0 + up1 == 0 or {' + '.join(f'down{i}' for i in range(count))} >= 3"
    return uq.Study(net={"places": places, "failed": failed}, transitions=transitions, run={"horizon": 300})


def tally(name, runs):
    """Each run is a study and its truth."""
    found = [
        (uq.run(study.replace({"run.seed": seed, "run.points": 5}), threads=1).summary["failure"], truth)
        for seed, (study, truth) in enumerate(runs)
    ]
    held = np.mean([failure["ci"][0] <= truth <= failure["ci"][1] for failure, truth in found])
    ratios = np.array([failure["mean"] / truth for failure, truth in found])
    print(
        f"| {name} | {held:.1%} | {ratios.mean():.4f} ± {ratios.std() / len(ratios) ** 0.5:.4f} |", flush=True
    )


def failure_rate(seeds):
    """Over the steps in the first and the last quarter of the horizon."""
    held = []
    for seed in range(seeds):
        net = random_net(seed).replace({"run.points": 41, "run.seed": seed})
        exact = uq.run(net).failure_rate.mean.values
        low, high = uq.run(
            net.replace({"run.rare": True, "run.histories": 4000}), threads=1
        ).failure_rate.ci.values
        held.append((low <= exact) & (exact <= high))
    print(
        f"| failure rate of random nets, early and late | {np.mean(held, 0)[:10].mean():.1%} and "
        f"{np.mean(held, 0)[-10:].mean():.1%} | |"
    )


def steering(seeds, folder):
    steered = {"run.rare": True, "run.precision": None, "run.histories": 1000}
    for path in sorted(Path(folder, "rare").glob("*.toml")) if folder else ():
        study = uq.load(path)
        truth = float(re.search(r"near\(s.failure.mean, ([^,]+)", path.read_text())[1])
        changes = steered
        if study.model:
            changes = {"run.samples": 1024}
        elif study.factors:
            changes = steered | {"run.samples": 16, "run.histories": 200}
        tally(path.stem, [(study.replace(changes), truth)] * seeds)
    nets = map(random_net, range(seeds))
    tally("random nets", [(net.replace(steered), uq.run(net).summary["failure"]["mean"]) for net in nets])
    failure_rate(seeds)


def survival_biasing(name, case, seeds):
    """Of a kind with several columns, the share is over them all, leaving out those that are certain."""
    truth = case.truth()
    held = defaultdict(list)
    ratios = []
    for seed in range(seeds):
        found = case.simulated({"run.seed": seed})
        failure = holds(found.failure, truth.failure)
        held["failure"].append(failure[-1])
        held["early failure"].extend(failure[1 : EARLY_TIMES + 1])
        for kind in KINDS[2:-1]:
            if (exact := getattr(truth, kind)) is not None:
                held[kind].extend(holds(getattr(found, kind), exact)[exact.mean.values != 0])
        summary = found.summary["failure"]
        if summary.get("band"):
            ends = zip(summary["band_ci"], truth.summary["failure"]["band"], strict=True)
            held["band"].extend(low <= end <= high for (low, high), end in ends)
        ratios.append(summary["mean"] / truth.summary["failure"]["mean"])
    shares = " | ".join(f"{np.mean(held[kind]):.1%}" if held[kind] else "" for kind in KINDS)
    print(f"| {name} | {shares} | {np.mean(ratios):.4f} ± {np.std(ratios) / seeds**0.5:.4f} |", flush=True)


def differences(seeds):
    """Elasticities and the choice of a policy, which rest on common random numbers."""
    wear = {"parameters.speed": 1, "transitions.wear.time": "weibull(shape=2, scale=4 / speed)"}
    ranked = repairable().replace(wear | {"sensitivity": {"method": "elasticity"}})
    # The better value saves a hundredth of the cost.
    chosen = repairable().replace({"policy": {"choose": {"k": [1, 0.9]}}, "costs.initial": "0.75 * (k < 1)"})
    slopes = uq.run(ranked).summary["sensitivity"]
    policy = uq.run(chosen).summary["policy"]
    held = defaultdict(list)
    for seed in range(seeds):
        simulated = {"run.solver": "monte-carlo", "run.histories": 20_000, "run.seed": seed}
        for name, found in uq.run(ranked.replace(simulated), threads=1).summary["sensitivity"].items():
            gap = abs(found["elasticity"] - slopes[name]["elasticity"])
            held["elasticities"].append(gap <= found["elasticity_conf"])
        found = uq.run(chosen.replace(simulated), threads=1).summary["policy"]
        least, most = found["as_good"]["k"]
        held["the best policy among `as_good`"].append(least <= policy["best"]["k"] <= most)
    for name, each in held.items():
        print(f"| {name} | {np.mean(each):.1%} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", uq.StudyWarning)
    models = cases()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*models, "differences", "steering"])
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--cases")
    options = parser.parse_args()
    print(f"| model | {' | '.join(KINDS)} | mean over the truth |\n|{' --- |' * (len(KINDS) + 2)}")
    for part in options.parts:
        if part == "steering":
            steering(options.seeds, options.cases)
        elif part == "differences":
            differences(options.seeds)
        else:
            survival_biasing(part, models[part], options.seeds)
