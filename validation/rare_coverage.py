"""How often the 95% interval of a steered simulation holds the truth, and whether its mean is biased.

Usage: python validation/rare_coverage.py CASES [SEEDS], where CASES/rare holds nets with known answers.
"""

import re
import sys
from pathlib import Path

import numpy as np

import mspm_uq as uq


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


if __name__ == "__main__":
    seeds, steered = (
        int(sys.argv[2]) if sys.argv[2:] else 200,
        {"run.rare": True, "run.precision": None, "run.histories": 1000},
    )
    for path in sorted(Path(sys.argv[1], "rare").glob("*.toml")):
        study, truth = uq.load(path), float(re.search(r"near\(s.failure.mean, ([^,]+)", path.read_text())[1])
        changes = (
            {"run.samples": 1024}
            if study.model
            else steered | ({"run.samples": 16, "run.histories": 200} if study.factors else {})
        )
        tally(path.stem, [(study.replace(changes), truth)] * seeds)
    tally(
        "random nets",
        [
            (net.replace(steered), uq.run(net).summary["failure"]["mean"])
            for net in map(random_net, range(seeds))
        ],
    )
    failure_rate(seeds)
