"""Sources of factors, and analyses that each check themselves against a closed form.

The model has one constant rate, scale × k × x × y. The factor x comes from the source, y is 0.5 or 1.5, and k
is a parameter. So every answer is a sum over a quadrature of x and y. With modes, damage or a factor that
varies by unit, that rate enters another closed form.
"""

import itertools
from functools import cached_property

import numpy as np
import pytest
from scipy import linalg, stats

import mspm_uq as uq

HORIZON, SEEN = 10, 4
Y, LEVELS = np.array([0.5, 1.5]), (np.arange(4000) + 0.5) / 4000
TELLING = 60
"""An inspection finds nothing with probability exp(-TELLING x), which keeps the law of x a gamma."""
LIVES = [5, 12, 30]
DATA = [0.01, 0.02, 0.02, 0.04, 0.09]
REGIMES = {"calm": 0.02, "harsh": 0.06, "wild": 0.15}
PRIOR = {"factors.x": "gamma(shape=4, scale=0.01)"}


def continuous(law):
    return law.ppf(LEVELS), np.full(len(LEVELS), 1 / len(LEVELS))


SOURCES = {
    "stated": (PRIOR, continuous(stats.gamma(4, scale=0.01))),
    "pool": (
        {
            "factors.x": {
                "pool": ["uniform(low=0.01, high=0.03)", "uniform(low=0.03, high=0.09)"],
                "weights": [1, 3],
            }
        },
        continuous(stats.uniform(0.01, 0.08)),
    ),
    "discrete network": (
        {
            "network": {
                "nodes": {
                    "x": {"states": list(REGIMES), "table": [0.8, 0.15, 0.05]},
                    "alarm": {
                        "states": ["on", "off"],
                        "parents": ["x"],
                        "table": {"calm": [0.25, 0.75], "harsh": [0.5, 0.5], "wild": [1, 0]},
                    },
                },
                "values": {"x": REGIMES},
                "evidence": {"alarm": "on"},
            }
        },
        (np.array(list(REGIMES.values())), np.array([8, 3, 2]) / 13),
    ),
    "gaussian network": (
        {
            "parameters.x": "0.04 * exp(z)",
            "network": {
                "gaussian": {"z": {"sd": 0.6}, "gauge": {"coefficients": {"z": 1}, "sd": 0.6}},
                "evidence": {"gauge": 0.4},
            },
        },
        continuous(stats.lognorm(np.sqrt(0.18), scale=0.04 * np.exp(0.2))),
    ),
    "hybrid network": (
        {
            "factors.z": "normal(mean=0, sd=0.6)",
            "parameters.x": "0.04 * exp(z)",
            "network": {"gaussian": {"gauge": {"intercept": "z", "sd": 0.6}}, "evidence": {"gauge": 0.4}},
        },
        continuous(stats.lognorm(np.sqrt(0.18), scale=0.04 * np.exp(0.2))),
    ),
    "copula": (
        {"factors.w": "uniform(low=0, high=1)", **PRIOR, "correlation.pairs": [["w", "x", 0.7]]},
        continuous(stats.gamma(4, scale=0.01)),
    ),
    "weighted draws through a function": (
        {
            "factors.table": {"values": {"z": [1, 2, 9], "w": [1, 3, 1]}, "weight": "w"},
            "parameters.x": lambda z: z / 100,
        },
        (np.array([0.01, 0.02, 0.09]), np.array([0.2, 0.6, 0.2])),
    ),
    "data": ({"factors.table": {"values": {"x": DATA}}}, (np.array(DATA), np.full(5, 0.2))),
    "posterior": (
        PRIOR
        | {
            "records": {
                "values": {"unit": [1, 2, 3], "time": LIVES, "state": ["down"] * 3, "one": [1] * 3},
                "covariates": dict.fromkeys(("scale", "k", "y"), "one"),
                "exact": ["down"],
                "learn": ["x"],
            }
        },
        continuous(stats.gamma(4 + 3, scale=1 / (100 + sum(LIVES)))),
    ),
    "history": (
        PRIOR | {"history.seen": [{"time": SEEN, "state": "up"}]},
        continuous(stats.gamma(4, scale=0.01)),
    ),
    "clean inspection": (
        PRIOR
        | {
            "inspections.look": {"at": [], "finds": {"up": {"probability": f"1 - exp(-{TELLING} * x)"}}},
            "history.seen": [{"time": SEEN, "inspection": "look", "found": False}],
        },
        continuous(stats.gamma(4, scale=1 / (100 + TELLING))),
    ),
}
HISTORIES = ("history", "clean inspection")
INNER = {
    "exact": {"run.samples": 256},
    "steered": {"parameters.scale": 1e-7, "run.rare": True, "run.histories": 300, "run.samples": 64},
}
RATE = "scale * k * x * y"
DUTY = 1 + np.sin(np.arange(24) * np.pi / 12)
"""Its mean over each half of a unit of time is 1, which leaves the closed form as it is at whole ages."""
FEATURES = {
    "modes": {
        "modes.weather": {
            "states": ["calm", "storm"],
            "rates": {"calm": {"storm": 0.5}, "storm": {"calm": 2}},
        },
        "transitions.fail.rate": f"5 * storm * {RATE}",
    },
    "damage": {
        "transitions.fail": False,
        "factors.speed": "lognormal(mu=0, sigma=1.2)",
        "damage": {"growth": f"speed * {RATE}", "threshold": 0.7, "redraw": ["speed"]},
    },
    "plant record": {
        "curves.duty": {"x": np.arange(24) / 48, "y": DUTY, "between": "step", "outside": "repeat"},
        "transitions.fail.rate": f"duty(age) * {RATE}",
    },
    "by unit": {
        "factors.frailty": "gamma(shape=2, scale=0.5)",
        "run.by_unit": ["frailty"],
        "transitions.fail.rate": f"frailty * {RATE}",
    },
}
REFUSED = {
    (source, other): key
    for source in HISTORIES
    for other, key in (("units", "run.units"), ("steered", "run.rare"), ("fleet", "fleet"))
}


def log_survival(inner, rate, time):
    if inner == "modes":
        generator = np.array([[-0.5, 0.5], [2, -2]]) - np.multiply.outer(5 * rate, [[0, 0], [0, 1]])
        return np.log(linalg.expm(generator * time)[..., 0, :].sum(-1))
    if inner == "damage" and time:
        return stats.norm.logcdf(np.log(0.7 / (rate * time)) / 1.2)
    return -2 * np.log1p(rate * time / 2) if inner == "by unit" else -rate * time


class Pairing:
    def __init__(self, source, inner):
        self.changes, (self.x, masses) = SOURCES[source][0] | (INNER | FEATURES)[inner], SOURCES[source][1]
        self.inner = inner
        self.prior, self.start = np.outer(masses, [0.5, 0.5]), SEEN * (source in HISTORIES)
        self.scale, self.steered = self.changes.get("parameters.scale", 1), inner == "steered"
        self.factor = "z" if "parameters.x" in self.changes else "x"

    def sharing(self):
        """Units share every factor, unless the pairing says otherwise."""
        return {"run__by_unit": self.changes.get("run.by_unit", [])}

    def failure(self, k=1, start=None, end=HORIZON):
        """By x and y."""
        before, after = (
            log_survival(self.inner, self.scale * k * np.outer(self.x, Y), time)
            for time in (self.start if start is None else start, end)
        )
        return -np.expm1(after - before)

    def weights(self, k=1):
        weights = self.prior * (1 - self.failure(k, 0, self.start))
        return weights / weights.sum()

    def mean(self, k=1):
        return (self.weights(k) * self.failure(k)).sum()

    @cached_property
    def closed_indices(self):
        """Of x, and of y."""
        weights, deviations = self.weights(), self.failure() - self.mean()
        explained = [((weights * deviations).sum(axis) ** 2 / weights.sum(axis)).sum() for axis in (1, 0)]
        return np.array(explained) / (weights * deviations**2).sum()

    def run(self, **changes):
        study = uq.Study(
            parameters={"scale": 1, "k": 1, "upgrade": 0},
            factors={"y": {"pool": Y.tolist()}},
            model={"states": ["up", "down"], "failed": ["down"]},
            transitions={"fail": {"from": "up", "to": "down", "rate": RATE}},
            run={"horizon": HORIZON, "points": 2, "confidence": 0.999},
        )
        changes = {key.replace("__", "."): value for key, value in changes.items()}
        self.result = uq.run(study.replace(self.changes | changes), threads=1)
        return self.result.summary

    def assert_holds(self, estimate, exact, widest=0.12):
        """The slack is the quadrature's."""
        low, high = estimate["ci"]
        assert low - 2e-4 * exact <= exact <= high + 2e-4 * exact
        assert high - low < 2 * widest * (1 + 2 * self.steered) * exact


def mean(pairing):
    pairing.assert_holds(pairing.run()["failure"], pairing.mean())
    rows = pairing.result.rows
    plain = (
        rows.failure[:, -1].weighted(rows.weight).mean() if "weight" in rows else rows.failure[:, -1].mean()
    )
    assert plain == pytest.approx(pairing.mean(), rel=0.1)


def band(pairing):
    low, high = pairing.run(run__confidence=0.7)["failure"]["band"]
    failure, weights = pairing.failure(), pairing.weights()
    noise, slack = (0.15, 0.06) if pairing.steered else (1e-6, 0.03 * (len(pairing.x) > 5))
    for end, level in ((low, 0.15), (high, 0.85)):
        assert weights[failure < end * (1 - noise)].sum() - slack <= level + 1e-9
        assert weights[failure <= end * (1 + noise)].sum() + slack >= level - 1e-9


def adaptive(pairing):
    pairing.assert_holds(pairing.run(run__sampling="adaptive")["failure"], pairing.mean())
    assert float(pairing.result.rows.weight.sum()) == pytest.approx(1)


def grid(pairing):
    for point, k in zip(pairing.run(grid__k=[0.3, 2])["grid"], [0.3, 2], strict=True):
        pairing.assert_holds(point["failure"], pairing.mean(k))


def ranked(pairing, method, samples):
    indices = pairing.run(sensitivity={"method": method, "samples": samples // (1 + 3 * pairing.steered)})
    by_factor = {name: found for found in indices["sensitivity"].values() for name in found["factors"]}
    return by_factor[pairing.factor], by_factor["y"]


def assert_index(found, name, exact):
    assert abs(found[name] - exact) <= found[f"{name}_conf"] + 1e-3
    assert abs(found[name] - exact) < 0.15


def variance_shares(pairing, method, samples):
    x, y = ranked(pairing, method, samples)
    # A history ties the two factors, so they are one input.
    closed = [1, 1] if pairing.start else pairing.closed_indices
    for found, first, other in ((x, *closed), (y, *closed[::-1])):
        assert_index(found, "S1", first)
        assert_index(found, "ST", 1 if pairing.start else 1 - other)


def sobol(pairing):
    variance_shares(pairing, "sobol", 512)


def chaos(pairing):
    variance_shares(pairing, "chaos", 512)


def shapley(pairing):
    (x, y), closed = ranked(pairing, "shapley", 512), pairing.closed_indices
    if "correlation.pairs" in pairing.changes:  # What x shares with w is split between them.
        assert closed[1] - y["shapley_conf"] < y["shapley"] < 1 - closed[0] + y["shapley_conf"]
        return
    assert_index(x, "shapley", (closed[0] + 1 - closed[1]) / 2)
    assert_index(y, "shapley", (closed[1] + 1 - closed[0]) / 2)


def morris(pairing):
    """A step of y crosses half of its column, from one value to the other."""
    x, y = ranked(pairing, "morris", 256)
    assert 0 < x["mu_star"] < 2 * np.ptp(pairing.failure())
    if not pairing.start:
        effect = 2 * pairing.prior.sum(1) @ np.diff(pairing.failure())[:, 0]
        assert y["mu_star"] == pytest.approx(effect, rel=0.35)


def drivers(pairing):
    found = pairing.run()["drivers"]
    for name, exact in zip((pairing.factor, "y"), pairing.closed_indices, strict=True):
        assert_index(found[name], "S1", exact)


def elasticity(pairing):
    found = pairing.run(sensitivity={"method": "elasticity"})["sensitivity"]
    exact = np.log(pairing.mean(1.001) / pairing.mean(1 / 1.001)) / (2 * np.log(1.001))
    for name in ("k", "y"):
        assert_index(found[name], "elasticity", exact)
    assert found["upgrade"]["elasticity"] == 0


def borgonovo(pairing):
    """Given y, which has two values, the measure is a sum over the classes of the output."""
    _, y = ranked(pairing, "borgonovo", 512)
    failure, weights = pairing.failure(), pairing.weights()
    edges = np.unique(np.quantile(failure, np.linspace(0, 1, 101)) * (1 + 1e-9))
    joint = np.array(
        [np.bincount(edges.searchsorted(f), w, 102) for f, w in zip(failure.T, weights.T, strict=True)]
    )
    exact = np.abs(joint - np.outer(joint.sum(1), joint.sum(0))).sum() / 2
    assert abs(y["delta"] - exact) <= y["delta_conf"] + 0.005 < 0.2


def grid_over_a_factor(pairing):
    for at, point in enumerate(pairing.run(grid__y=Y.tolist())["grid"]):
        exact = np.average(pairing.failure()[:, at], weights=pairing.weights()[:, at])
        pairing.assert_holds(point["failure"], exact)


def bounds(pairing):
    found = pairing.run(imprecise__k={"low": 0.5, "high": 2})["bounds"]
    exact = [pairing.mean(0.5), pairing.mean(2)]
    assert found["ci"]["failure"][0] <= exact[0] * 1.0002 and exact[1] <= found["ci"]["failure"][1] * 1.0002
    assert found["failure"] == pytest.approx(exact, rel=0.1)


def decision(pairing, share, **policy):
    """An upgrade to k = 0.2 costs this share of what it saves on average."""
    price = 100 / pairing.scale
    outlay = share * price * (pairing.mean() - pairing.mean(0.2))
    costs = {"failure": price, "initial": f"{outlay} * (k < 1)"}
    # With a history, the closed forms are of a choice that holds from new.
    found = pairing.run(
        costs=costs, policy={"choose": {"k": [0.2, 1]}, **policy}, run__as_written=["policy.choose.k"]
    )
    return price, outlay, found["policy"]


def policy(pairing):
    price, outlay, found = decision(pairing, 0.7)
    assert found["best"] == {"k": 0.2}
    pairing.assert_holds(found["cost"], outlay + price * pairing.mean(0.2))


def information(pairing):
    price, outlay, found = decision(pairing, 1.3, information=True)
    assert found["best"] == {"k": 1}
    savings, weights = price * (pairing.failure() - pairing.failure(0.2)) - outlay, pairing.weights()
    pairing.assert_holds(found["information"]["all"], (weights * np.maximum(savings, 0)).sum(), 0.4)
    for name, axis in ((pairing.factor, 1), ("y", 0)):
        low, high = found["information"]["factors"][name]["ci"]
        assert low - 1e-3 <= np.maximum((weights * savings).sum(axis), 0).sum() <= high + 1e-3


def requirement(pairing):
    """The worst of two periods, for the population and with a confidence."""
    times = np.linspace(pairing.start, HORIZON, 3)
    weights = pairing.weights()
    periods = np.array([pairing.failure(1, *ends) for ends in itertools.pairwise(times)])
    survivors = [weights, weights * (1 - periods[0])]
    worst = max(np.average(each, weights=alive) for each, alive in zip(periods, survivors, strict=True))
    limit = {"per": times[1] - times[0], "at_most": 1.7 * worst}
    found = pairing.run(requirements={"mean": limit, "sure": limit | {"confidence": 0.995}})["requirements"]
    pairing.assert_holds({"ci": found["mean"]["value_ci"]}, worst)
    assert found["mean"]["met"] and found["mean"]["met_until"] is None
    holds = weights[periods.max(0) <= limit["at_most"]].sum()
    low, high = found["sure"]["probability_ci"]
    assert low - 1e-3 <= holds <= high + 1e-3 and high - low < 0.1 + 0.4 * pairing.steered
    assert found["sure"]["met"] in (holds >= 0.995, None if low < 0.995 < high else holds >= 0.995)


def units(pairing):
    exact = (pairing.weights() * -np.expm1(5 * np.log1p(-pairing.failure()))).sum()
    pairing.assert_holds(pairing.run(run__units=5, **pairing.sharing())["any_failure"], exact)


def fleet(pairing):
    ages = [0, 3, 8]
    register = {"values": {"unit": list("abc"), "age": ages}, "ahead": 5}
    found = pairing.run(fleet=register, run__samples=1024, **pairing.sharing())["fleet"]
    chances = np.array([pairing.failure(1, age, age + 5) for age in ages])
    pairing.assert_holds(found["failures"], (pairing.weights() * chances).sum())
    pairing.assert_holds(found["at_least"][2], (pairing.weights() * chances.prod(0)).sum(), 0.3)


ANALYSES = [
    mean,
    band,
    adaptive,
    grid,
    sobol,
    chaos,
    shapley,
    morris,
    bounds,
    policy,
    information,
    units,
    drivers,
    elasticity,
    borgonovo,
    grid_over_a_factor,
    requirement,
]
SLOW_IF_STEERED = [
    sobol,
    chaos,
    shapley,
    morris,
    bounds,
    information,
    elasticity,
    borgonovo,
    drivers,
    grid_over_a_factor,
    requirement,
]
LONG = [
    (source, "steered", analysis)
    for (row, source), (column, analysis) in itertools.product(enumerate(SOURCES), enumerate(SLOW_IF_STEERED))
    if (row + column) % 10 and source not in HISTORIES
]
LONG += [
    ("clean inspection", "exact", analysis)
    for analysis in ANALYSES
    if analysis not in (mean, units, requirement)
]
LONG += [("clean inspection", feature, mean) for feature in FEATURES]
LONG += [("discrete network", "plant record", analysis) for analysis in ANALYSES]
LONG += [
    (source, "plant record", mean) for source in SOURCES if source not in ("posterior", "clean inspection")
]
"""Nine tenths of the slowest steered ones, and most with an inspection or a record, whose solves are dearer.
They are left to validation/steered_pairings.py.
"""


def check_pairing(source, inner, analysis):
    if key := REFUSED.get((source, inner)) or REFUSED.get((source, analysis.__name__)):
        with pytest.raises(uq.StudyError, match=f"{key}.*history|history.*{key}"):
            analysis(Pairing(source, inner))
    else:
        analysis(Pairing(source, inner))


WITH_FEATURES = [
    *((source, "exact", fleet) for source in SOURCES),
    *(
        (source, feature, mean)
        for source in SOURCES
        if source not in ("posterior", "clean inspection")
        for feature in ("modes", "by unit")
    ),
    *((source, "damage", mean) for source in ("discrete network", "data", "history")),
    *itertools.product(["discrete network"], ["modes", "damage", "by unit"], [*ANALYSES[1:], fleet]),
    *itertools.product(
        ["discrete network"], ["plant record"], [mean, band, grid, policy, units, fleet, requirement]
    ),
]
