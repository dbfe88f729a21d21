"""How often a fleet's 95% prediction interval holds the count, in back-tests of simulated fleets.

Each fleet has its own Weibull law, drawn from the priors, and its records are kept in one of several shapes.
Usage: python validation/fleet_coverage.py [FLEETS] [SHAPE ...]
"""

import sys

import numpy as np

import mspm_uq as uq

UNITS, CUT, AHEAD = 150, 13, 10


def regular(rng):
    """Every unit is visited each 3 years, for 12 to 30."""
    return np.arange(3, 3 * rng.integers(4, 11) + 1, 3.0)


def irregular(rng):
    visits = rng.uniform(1.5, 5.5, 20).cumsum()
    return visits[visits < rng.uniform(12, 35)]


def unlike(rng):
    """Some units are visited every year, and the others every four."""
    gap = rng.choice([1.0, 4.0])
    return np.arange(gap, 29, gap)


def timed(rng, lives, blurred=0.0):
    """With late entry. A share of the failures is known only to a span of 6 years."""
    for life_from in lives:
        entry = round(rng.uniform(0, 15))
        life, end = life_from(entry), entry + rng.uniform(12, 40)
        after = ""
        if life < end and rng.random() < blurred:
            after = life - rng.uniform(0, 6)
            life, after, end = min(after + 6, end), max(after, entry), np.inf
        yield {"entry": entry, "after": after, "time": min(life, end), "event": int(life < end)}


def between_visits(rng, lives, schedule):
    for life_from in lives:
        life, visits = life_from(0), np.append(0, schedule(rng))
        if (found := visits.searchsorted(life)) < len(visits):
            yield {"after": visits[found - 1], "time": visits[found], "event": 1}
        else:
            yield {"after": "", "time": visits[-1], "event": 0}


def visited(rng, lives, schedule):
    for unit, life_from in enumerate(lives):
        life, visits = life_from(0), schedule(rng)
        for time in visits[: visits.searchsorted(life) + 1]:
            yield {"unit": unit, "time": time, "state": "up" if time < life else "down"}


SHAPES = {
    "timed failures": timed,
    "a fifth in intervals": lambda rng, lives: timed(rng, lives, 0.2),
    "common intervals": lambda rng, lives: between_visits(rng, lives, regular),
    "own intervals": lambda rng, lives: between_visits(rng, lives, irregular),
    "regular visits": lambda rng, lives: visited(rng, lives, regular),
    "irregular visits": lambda rng, lives: visited(rng, lives, irregular),
    "two schedules": lambda rng, lives: visited(rng, lives, unlike),
    "one visit each": lambda rng, lives: visited(rng, lives, lambda rng: rng.uniform(2, 25, 1)),
}


def fleet(rng, shape, units=UNITS):
    k, scale = 2.5 * rng.lognormal(0, 0.2), 25 * rng.lognormal(0, 0.2)

    def life_from(entry):
        return scale * ((entry / scale) ** k + rng.exponential()) ** (1 / k)

    rows = list(SHAPES[shape](rng, [life_from] * units))
    return uq.Study(
        factors={"k": "lognormal(mu=log(2.5), sigma=0.2)", "life": "lognormal(mu=log(25), sigma=0.2)"},
        model={"states": ["up", "down"], "failed": ["down"]},
        transitions={"fail": {"from": "up", "to": "down", "time": "weibull(shape=k, scale=life)"}},
        records={"values": {name: [row[name] for row in rows] for name in rows[0]}, "learn": ["k", "life"]},
        fleet={"ahead": 20 if shape == "one visit each" else AHEAD},
        run={"horizon": 40, "points": 2, "samples": 64, "sampling": "sobol", "failure_levels": []},
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print("| records | intervals that held | failures over those expected |\n| --- | --- | --- |")
    for number, shape in enumerate(SHAPES):
        if sys.argv[2:] and shape not in sys.argv[2:]:
            continue
        fleets = (fleet(np.random.default_rng([seed, number]), shape) for seed in range(count))
        found = [uq.backtest(study, CUT, threads=1).summary for study in fleets]
        held = np.mean([summary["backtest"]["holds"] for summary in found])
        observed = np.array([summary["backtest"]["observed"] for summary in found])
        expected = np.array([summary["fleet"]["failures"]["mean"] for summary in found])
        error = np.std(observed - expected) / np.sqrt(count) / expected.mean()
        print(f"| {shape} | {held:.1%} | {observed.sum() / expected.sum():.3f} ± {error:.3f} |", flush=True)
