"""How close a fit's bounds are to a grid, where few failures leave a region with far corners.

Lives are Weibull, with the cumulative hazard load**b * (time / s)**k. The grid is over k and b. At each
point the log-likelihood is d log(rate) - rate * exposure + a constant, for d failures and rate = s**-k, and
the limits of the rate are found by bisection.

Usage: python validation/failure_corners.py [SETS]
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.stats import norm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from cases import chain

import mspm_uq as uq

SHAPES, POWERS = (0.5, 5), (0.5, 3)
GROUPS = 3


def on_grid(table, horizon, load, powers):
    """The least and the greatest failure, and the earliest B10 life."""
    k, b = (axis.reshape(-1, 1) for axis in np.meshgrid(np.linspace(*SHAPES, 451), powers))
    exposure = (table["count"] * table["load"] ** b * table["time"] ** k).sum(1)
    failures = table["event"].sum()
    if failures:
        constant = (table["event"] * np.log(k * table["load"] ** b * table["time"] ** (k - 1))).sum(1)
        tops = constant + failures * (np.log(failures / exposure) - 1)
        room = tops - tops.max() + norm.ppf(0.975) ** 2 / 2
        inner = np.zeros((2, len(room)))
        outer = inner + np.array([[-20], [5]])
        for _ in range(40):
            middle = (inner + outer) / 2
            is_inside = failures * (np.expm1(middle) - middle) < room
            inner, outer = np.where(is_inside, middle, inner), np.where(is_inside, outer, middle)
        rates = np.where(room >= 0, failures / exposure * np.exp(inner), np.nan)
    else:
        rates = np.outer([0, np.log(40)], 1 / exposure)
    rates = rates * load ** b[:, 0]
    least, most = -np.expm1(-rates * horizon ** k[:, 0])
    return np.nanmin(least), np.nanmax(most), np.nanmin((-np.log(0.9) / rates[1]) ** (1 / k[:, 0]))


def gaps(rng, failures, learns_power):
    """The share by which each bound is wider than the grid's."""
    rows = GROUPS + failures
    table = {
        "time": rng.uniform(3, 30, rows).round(1),
        "event": np.repeat([0, 1], [GROUPS, failures]),
        "count": np.append(rng.integers(2, 40, GROUPS), np.ones(failures, int)),
        "load": rng.choice([1.0, 2.0, 3.0], rows),
    }
    horizon, load = rng.uniform(3, 35), rng.uniform(0.7, 3.5)
    factors = {"k": "uniform(low={}, high={})".format(*SHAPES), "s": "lognormal(p5=1, p95=100)"}
    parameters = {"load": load}
    if learns_power:
        factors["b"] = "uniform(low={}, high={})".format(*POWERS)
    else:
        parameters["b"] = 1
    study = chain(
        "weibull(shape=k, scale=s / load**(b / k))",
        horizon=horizon,
        factors=factors,
        parameters=parameters,
        records={"learn": list(factors), "values": table, "covariates": {"load": "load"}},
    )
    fit = uq.fit(study, threads=1).fit
    least, most, life = on_grid(table, horizon, load, np.linspace(*POWERS, 251) if learns_power else [1])
    low, high = fit["failure"]["ci"]
    earliest = fit["failure_time"][0]["ci"][0]
    return [
        1 - low / least if least else 0,
        high / most - 1,
        1 - (horizon if earliest is None else earliest) / min(life, horizon),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", uq.StudyWarning)
    sets = int(sys.argv[1]) if len(sys.argv) > 1 else 8
    print("| factors | failures | narrowest | widest | seconds for each |")
    print("| --- | --- | --- | --- | --- |")
    for learns_power in (False, True):
        for failures in range(3):
            began = time.process_time()
            found = np.array(
                [
                    gaps(np.random.default_rng([seed, failures]), failures, learns_power)
                    for seed in range(sets)
                ]
            )
            each = (time.process_time() - began) / sets
            row = f"| {2 + learns_power} | {failures} | {found.min():.2%} | {found.max():.2%} | {each:.1f} |"
            print(row, flush=True)
