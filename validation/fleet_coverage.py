"""How often a fleet's 95% prediction interval holds the count, in back-tests of simulated fleets.

Each has its own Weibull law, drawn from the priors, and units whose watch ends at random.
Usage: python validation/fleet_coverage.py [FLEETS]
"""

import sys

import numpy as np

import mspm_uq as uq


def fleet(rng, units=120):
    shape, life = 2.5 * rng.lognormal(0, 0.25), 50 * rng.lognormal(0, 0.3)
    entry = rng.uniform(0, 30, units).round()
    lives = life * ((entry / life) ** shape + rng.exponential(size=units)) ** (1 / shape)
    end = entry + rng.uniform(12, 40, units)
    return uq.Study(
        factors={"k": "lognormal(mu=log(2.5), sigma=0.25)", "life": "lognormal(mu=log(50), sigma=0.3)"},
        model={"states": ["up", "down"], "failed": ["down"]},
        transitions={"fail": {"from": "up", "to": "down", "time": "weibull(shape=k, scale=life)"}},
        records={
            "values": {"entry": entry, "time": np.minimum(lives, end), "event": 1 * (lives < end)},
            "learn": ["k", "life"],
        },
        fleet={"ahead": 10},
        run={"horizon": 40, "points": 2, "samples": 64, "sampling": "sobol"},
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    found = [uq.backtest(fleet(np.random.default_rng(seed)), 10, threads=1).summary for seed in range(count)]
    held = np.mean([summary["backtest"]["holds"] for summary in found])
    ratio = sum(s["backtest"]["observed"] for s in found) / sum(s["fleet"]["failures"]["mean"] for s in found)
    print(
        f"Of {count} fleets, the interval held in {held:.1%}. Failures came to {ratio:.3f} of those expected."
    )
