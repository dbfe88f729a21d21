"""How often a fit's 95% intervals hold the truth, on small sets of records whose likelihood is no parabola.

Beside each is how often the estimate ± 1.96 standard errors would have held it, on the logarithmic scale.
Usage: python validation/profile_coverage.py [SETS] [CASE ...]
"""

import sys

import numpy as np

import mspm_uq as uq

WIDE = "lognormal(median=3, error_factor=30)"
STEPS, LOADS = np.array([0, 60, 90, 110, 1e4]), np.array([4.0, 6, 8, 10])


def step_stress(rng):
    exposures = np.append(0, (np.diff(STEPS) * (LOADS / 40) ** 2.5).cumsum())
    return np.interp(rng.weibull(2, 30), exposures, STEPS)


CASES = {
    "8 Weibull lives, half censored": (
        {"k": 2, "s": 10},
        {"time": "weibull(shape=k, scale=s)"},
        lambda rng: 10 * rng.weibull(2, 8),
        8.3,
    ),
    "40 Weibull lives, a tenth failed": (
        {"k": 2, "s": 10},
        {"time": "weibull(shape=k, scale=s)"},
        lambda rng: 10 * rng.weibull(2, 40),
        3.25,
    ),
    "15 normal lives": (
        {"m": 10, "s": 4},
        {"time": "normal(mean=m, sd=s)"},
        lambda rng: (draws := rng.normal(10, 4, 40))[draws > 0][:15],
        np.inf,
    ),
    "25 lives, with a slight rise in the rate": (
        {"q": 0.1, "r": 0.005},
        {"rate": "q + r * age"},
        lambda rng: (np.sqrt(0.01 + 0.01 * rng.exponential(size=25)) - 0.1) / 0.005,
        np.inf,
    ),
    "30 lives under step stress": (
        {"k": 2, "a": 40, "p": 2.5},
        {"time": "weibull(shape=k, scale=1)", "pace": "(load(age) / a)**p"},
        step_stress,
        np.inf,
    ),
}


def holds(rng, truth, timing, draw, end):
    """For each factor: whether the fit's interval holds it, and whether the symmetric one does."""
    lives = draw(rng)
    study = uq.Study(
        factors=dict.fromkeys(truth, WIDE),
        curves={"load": {"x": STEPS[:-1].tolist(), "y": LOADS.tolist(), "between": "step"}},
        model={"states": ["up", "down"], "failed": ["down"]},
        transitions={"fail": {"from": "up", "to": "down", **timing}},
        records={"learn": list(truth), "values": {"time": np.minimum(lives, end), "event": lives < end}},
        run={"horizon": 10},
    )
    for name, found in uq.fit(study, threads=1).fit["parameters"].items():
        (low, high), estimate, error = found["ci"], found["estimate"], found["stderr"]
        symmetric = abs(np.log(truth[name] / estimate)) < 1.96 * error / estimate if error else np.nan
        yield np.nan if low is high is None else (low or 0) <= truth[name] <= (high or np.inf), symmetric


if __name__ == "__main__":
    sets = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    print(
        "| records | factor | intervals given | that held | symmetric ones |\n| --- | --- | --- | --- | --- |"
    )
    for number, (title, case) in enumerate(CASES.items()):
        if sys.argv[2:] and not any(word in title for word in sys.argv[2:]):
            continue
        held = np.array(
            [list(holds(np.random.default_rng([seed, number]), *case)) for seed in range(sets)], float
        )
        for name, (given, _), (share, symmetric) in zip(
            case[0], np.isfinite(held).sum(0), np.nanmean(held, 0), strict=True
        ):
            print(f"| {title} | {name} | {given} of {sets} | {share:.1%} | {symmetric:.1%} |", flush=True)
