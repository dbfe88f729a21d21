"""Random studies whose means lie in a tail, and are known by sums or quadrature."""

import numpy as np
from scipy import integrate, stats

import mspm_uq as uq

NORMAL = "normal(mean=0, sd=1)"
FLOOR = 1e-12
"""The rate outside the region."""


def study_of(rate, **tables):
    return uq.Study(
        model={"states": ["up", "down"], "failed": ["down"]},
        transitions={"fail": {"from": "up", "to": "down", "rate": rate}},
        run={"horizon": 1, "points": 2},
        **tables,
    )


def threshold(condition, probability, **tables):
    return study_of(f"1 if {condition} else {FLOOR}", **tables), FLOOR - probability * np.expm1(-1)


def random_network(rng, count, linked=True):
    """Nodes n0, n1, ... that are seldom 1, each with one earlier parent or none; and their joint law."""
    nodes, chances = {}, []
    for index in range(count):
        parent = int(rng.integers(index)) if linked and index and rng.random() < 0.6 else None
        true = 10 ** rng.uniform(-2.5, -1, 2)
        table = [[1 - p, p] for p in true]
        nodes[f"n{index}"] = {"states": ["no", "yes"], "table": table[0]}
        if parent is not None:
            nodes[f"n{index}"] |= {"parents": [f"n{parent}"], "table": {"no": table[0], "yes": table[1]}}
        chances.append((parent, np.array(table)))

    def all_true(chosen):
        """By summing out the tree from its leaves."""
        messages = np.array([[index not in chosen, 1.0] for index in range(count)])
        total = 1.0
        for index, (parent, table) in reversed(list(enumerate(chances))):
            if parent is None:
                total *= table[0] @ messages[index]
            else:
                messages[parent] *= table @ messages[index]
        return total

    return {"nodes": nodes, "values": {name: {"no": 0, "yes": 1} for name in nodes}, "what_if": []}, all_true


def nodes_that_meet(rng, count, meeting, load=None):
    network, all_true = random_network(rng, count)
    chosen = rng.choice(count, meeting, replace=False).tolist()
    condition, probability = " and ".join(f"n{index} > 0" for index in chosen), all_true(chosen)
    if load is None:
        return threshold(condition, probability, network=network)
    return threshold(
        f"{condition} and load > {load}",
        probability * stats.norm.sf(load),
        network=network,
        factors={"load": NORMAL},
    )


def combination_and_smooth_factor(rng):
    network, all_true = random_network(rng, 8)
    exact = integrate.quad(lambda z: -stats.norm.pdf(z) * np.expm1(-0.1 * np.exp(0.8 * z)), -9, 9)[0]
    study = study_of(f"{FLOOR} + 0.1 * n2 * n5 * n7 * exp(0.8 * z)", network=network, factors={"z": NORMAL})
    return study, FLOOR + all_true([2, 5, 7]) * exact


def normals(count):
    return {f"x{index}": NORMAL for index in range(count)}


def several_at_once(rng):
    count = int(rng.integers(3, 11))
    chosen, levels, signs = (
        rng.choice(count, 3, replace=False),
        rng.uniform(1.5, 3, 3),
        rng.choice([-1, 1], 3),
    )
    condition = " and ".join(f"{s} * x{i} > {v}" for s, i, v in zip(signs, chosen, levels, strict=True))
    return threshold(condition, stats.norm.sf(levels).prod(), factors=normals(count))


def sum_of_many(rng):
    slopes, level = rng.normal(size=rng.integers(2, 13)), rng.uniform(3, 5.5)
    total = " + ".join(f"{slope} * x{index}" for index, slope in enumerate(slopes))
    return threshold(
        f"{total} > {level * np.linalg.norm(slopes)}", stats.norm.sf(level), factors=normals(len(slopes))
    )


def any_two_of_six(rng):
    level = rng.uniform(2.5, 3.5)
    condition = " + ".join(f"(x{index} > {level})" for index in range(6)) + " >= 2"
    return threshold(condition, stats.binom(6, stats.norm.sf(level)).sf(1), factors=normals(6))


def heavy_tail(rng):
    slopes = rng.uniform(0.5, 1.5, rng.integers(1, 6))
    exponent = " + ".join(f"{slope} * x{index}" for index, slope in enumerate(slopes))
    return study_of(f"1e-14 * exp({exponent})", factors=normals(len(slopes))), 1e-14 * np.exp(
        slopes @ slopes / 2
    )


def gaussian_network(rng):
    reading, level = rng.normal(), rng.uniform(3, 5)
    nodes = {
        "a": {"sd": 1},
        "b": {"coefficients": {"a": 0.5}, "sd": 1},
        "gauge": {"coefficients": {"a": 1, "b": 1}, "sd": 0.5},
    }
    # Var(a - b) = 1.25, Var(gauge) = 3.5, and their covariance is -0.25.
    mean, sd = -0.25 / 3.5 * reading, np.sqrt(1.25 - 0.25**2 / 3.5)
    network = {"gaussian": nodes, "evidence": {"gauge": reading}}
    return threshold(f"a - b > {mean + level * sd}", stats.norm.sf(level), network=network)


def long_table(rng):
    x, y = rng.normal(size=(2, 20_000))
    level = np.sort(x)[-int(rng.integers(2, 12))]
    return threshold(f"x > {level}", np.mean(x > level), factors={"d": {"values": {"x": x, "y": y}}})


def table_and_load(rng):
    x, level = rng.normal(size=500), rng.uniform(5, 7)
    factors = {"d": {"values": {"x": x}}, "load": NORMAL}
    return threshold(f"x + load > {level}", stats.norm.sf(level - x).mean(), factors=factors)


def many_of_thirty(rng):
    p = rng.uniform(0.01, 0.04)
    nodes = {f"n{index}": {"states": ["no", "yes"], "table": [1 - p, p]} for index in range(30)}
    network = {"nodes": nodes, "values": {name: {"no": 0, "yes": 1} for name in nodes}, "what_if": []}
    return threshold(" + ".join(nodes) + " >= 6", stats.binom(30, p).sf(5), network=network)


def posterior_tail(rng):
    lives, level = rng.exponential(30, 4), 10 ** rng.uniform(-6, -2.5)
    law = stats.gamma(2 + len(lives), scale=1 / (50 + lives.sum()))
    study = uq.Study(
        factors={"lam": "gamma(shape=2, scale=0.02)"},
        parameters={"exposed": 1},
        model={"states": ["up", "worn", "burst"], "failed": ["burst"]},
        transitions={
            "wear": {"from": "up", "to": "worn", "rate": "lam * (1 - exposed)"},
            "burst": {"from": "up", "to": "burst", "rate": f"exposed * (lam > {law.isf(level)})"},
        },
        records={
            "values": {"unit": range(4), "time": lives, "state": ["worn"] * 4, "seen": [0] * 4},
            "covariates": {"exposed": "seen"},
            "exact": ["worn"],
            "learn": ["lam"],
        },
        run={"horizon": 1, "points": 2},
    )
    return study, -level * np.expm1(-1)


FAMILIES = {
    "3 nodes of 12": lambda rng: nodes_that_meet(rng, 12, 3),
    "4 nodes of 24": lambda rng: nodes_that_meet(rng, 24, 4),
    "any 6 nodes of 30": many_of_thirty,
    "3 nodes of 8, with a smooth factor": combination_and_smooth_factor,
    "2 nodes of 6, with a load's tail": lambda rng: nodes_that_meet(rng, 6, 2, rng.uniform(2, 4.5)),
    "3 nodes of 18, with a load's tail": lambda rng: nodes_that_meet(rng, 18, 3, rng.uniform(1, 3.5)),
    "3 tails at once": several_at_once,
    "any 2 tails of 6": any_two_of_six,
    "a sum of up to 12 factors": sum_of_many,
    "a product of lognormals": heavy_tail,
    "a Gaussian network with evidence": gaussian_network,
    "a few of 20,000 records": long_table,
    "500 records, with a load's tail": table_and_load,
    "a posterior's tail": posterior_tail,
}


def measure(family, seeds):
    """For each seed: whether the interval held, the mean over the truth, and the relative half-width."""
    found = []
    for seed in range(seeds):
        study, truth = FAMILIES[family](np.random.default_rng(seed))
        failure = uq.run(study.replace({"run.seed": seed}), threads=1).summary["failure"]
        low, high = failure["ci"]
        held = low <= truth * (1 + 1e-7) and truth * (1 - 1e-7) <= high
        found.append((held, failure["mean"] / truth, (high - low) / 2 / truth))
    return np.array(found)
