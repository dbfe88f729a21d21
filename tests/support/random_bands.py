"""Random models whose bands are known, and one trial of each."""

import time
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

import mspm_uq as uq

HORIZON, POINTS = 20.0, 11
CHECKED = [1, 5, 10]
"""The output times at which intervals are checked: a tenth of the horizon, half, and all."""
ENDS = [0.025, 0.975]
Z95 = stats.norm.ppf(0.95)


class Model(NamedTuple):
    study: uq.Study
    failure: object
    """At a time, for every point of the truth."""
    weights: object = None


class Factors:
    """Makes up factors, and keeps their values at the truth's points."""

    def __init__(self, rng, doublings):
        self.rng, self.text, self.weights = rng, {}, 1.0
        self._columns = iter(qmc.Sobol(12, rng=rng, bits=52).random_base2(doublings).T)

    def uniforms(self):
        return next(self._columns)

    def add(self, text, values):
        name = f"x{len(self.text)}"
        self.text[name] = text
        return name, values

    def lognormal(self, low, high, widening=1.0):
        """With a widening, the points reach further into the tails, and are weighted back."""
        factor, standard = round(self.rng.uniform(low, high), 3), special.ndtri(self.uniforms())
        self.weights = self.weights * np.exp(standard**2 * (1 - widening**2) / 2)
        return self.add(
            f"lognormal(median=1, error_factor={factor})", np.exp(np.log(factor) / Z95 * widening * standard)
        )

    def normal(self):
        return self.add("normal(mean=0, sd=1)", special.ndtri(self.uniforms()))

    def uniform(self, low, high):
        return self.add(f"uniform(low={low}, high={high})", low + (high - low) * self.uniforms())

    def multiplier(self):
        """About 1: a lognormal, a uniform, or an Arrhenius term in a truncated normal temperature."""
        kind = self.rng.integers(3)
        if kind == 0:
            return self.lognormal(1.2, 3)
        if kind == 1:
            return self.uniform(round(self.rng.uniform(0.3, 0.8), 2), round(self.rng.uniform(1.2, 2), 2))
        sd = round(self.rng.uniform(4, 15), 1)
        low, high = special.ndtr(np.array([-30, 25]) / sd)
        heat = 570 + sd * special.ndtri(low + (high - low) * self.uniforms())
        name, _ = self.add(f"truncnorm(mean=570, sd={sd}, low=540, high=595)", heat)
        return f"exp(9000 / 570 - 9000 / {name})", np.exp(9000 / 570 - 9000 / heat)

    def size(self, low, high):
        return float(f"{10 ** self.rng.uniform(low, high):.3g}")


def study_of(transitions, factors, **tables):
    """`transitions` are (from, to, timing), among the states up, worn and down."""
    moves = {f"t{at}": {"from": a, "to": b, **timing} for at, (a, b, timing) in enumerate(transitions)}
    states = ["up", *(["worn"] if any(b == "worn" for _, b, _ in transitions) else []), "down"]
    run = {"horizon": HORIZON, "points": POINTS, "seed": int(factors.rng.integers(10**6))} | tables.pop(
        "run", {}
    )
    model = {"states": states, "failed": ["down"]}
    return uq.Study(model=model, transitions=moves, factors=factors.text, run=run, **tables)


def two_stages(first, second, time):
    """The probability that two exponential stages have both ended."""
    slow, gap = np.minimum(first, second) * time, np.abs(first - second) * time
    series = slow * (slow + gap) / 2 * (1 - (2 * slow + gap) / 3)
    exact = -np.expm1(-slow) - slow * np.exp(-slow) * special.exprel(-gap)
    return np.where(slow + gap < 1e-4, series, exact)


def staged(factors, first, second, **tables):
    """Each of the two rates is its text and its values."""
    moves = [("up", "worn", {"rate": first[0]}), ("worn", "down", {"rate": second[0]})]
    return Model(study_of(moves, factors, **tables), lambda time: two_stages(first[1], second[1], time))


def scaled(size, *parts):
    return " * ".join([str(size), *(text for text, _ in parts)]), size * np.prod([v for _, v in parts], 0)


def smooth(factors, sizes=(-3, -1), **tables):
    """Two stages, or up to three competing Weibull lives with uncertain shapes."""
    if factors.rng.random() < 0.5:
        shared = factors.multiplier()
        rates = [scaled(factors.size(*sizes), shared, factors.multiplier()) for _ in range(2)]
        return staged(factors, *rates, **tables)
    lives = [
        (
            factors.uniform(1.5, 3),
            scaled(round(HORIZON * 10 ** (-0.3 * sum(sizes) / 2)) * 1.5, factors.multiplier()),
        )
        for _ in range(factors.rng.integers(1, 4))
    ]
    moves = [("up", "down", {"time": f"weibull(shape={k[0]}, scale={scale[0]})"}) for k, scale in lives]
    return Model(
        study_of(moves, factors, **tables),
        lambda time: -np.expm1(-sum((time / scale[1]) ** k[1] for k, scale in lives)),
    )


def stepped(factors):
    """A rate that jumps across a line in the factors; or one that sets in at an uncertain age, which puts a
    kink where only the solver can see it.
    """
    if factors.rng.random() < 0.5:
        (a, x), (b, y) = factors.normal(), factors.normal()
        limit, jump = round(factors.rng.uniform(0, 3.2), 2), round(factors.rng.uniform(2, 20), 1)
        step = f"({jump} if {a} + {b} > {limit} else 1)", np.where(x + y > limit, jump, 1)
        first = scaled(factors.size(-3, -1.5), (f"exp(0.3 * {a})", np.exp(0.3 * x)), step)
        return staged(factors, first, scaled(factors.size(-2, -1), factors.multiplier()))
    (name, onset), base = factors.uniform(4, round(factors.rng.uniform(15, 40), 1)), factors.size(-4, -3)
    early, late = scaled(base, factors.multiplier()), scaled(20 * base, factors.multiplier())
    moves = [("up", "down", {"rate": f"{early[0]} + {late[0]} * (age > {name})"})]
    return Model(
        study_of(moves, factors),
        lambda time: -np.expm1(-early[1] * time - late[1] * np.maximum(time - onset, 0)),
    )


def heavy_tailed(factors):
    rates = [
        scaled(
            factors.size(-6, -2.5),
            *(factors.lognormal(3, 10, 1.5) for _ in range(factors.rng.integers(1, 3))),
        )
        for _ in range(2)
    ]
    return staged(factors, *rates)._replace(weights=factors.weights)


def networks(factors):
    """A regime, and two nodes that depend on it: one with a law for each state, and one with a number."""
    rng = factors.rng
    harsh, hot, wet = (
        round(rng.uniform(0.02, 0.4), 3),
        rng.uniform(0.02, 0.9, 2).round(3),
        rng.uniform(0.02, 0.9, 2).round(3),
    )
    in_harsh = (factors.uniforms() < harsh).astype(int)
    is_hot, is_wet = factors.uniforms() < hot[in_harsh], factors.uniforms() < wet[in_harsh]
    median, ratio = round(rng.uniform(1.5, 6), 2), round(rng.uniform(1.5, 5), 2)
    heat = np.exp(np.where(is_hot, 0.2, 0.35) * special.ndtri(factors.uniforms())) * np.where(
        is_hot, median, 1
    )
    nodes = {"regime": {"states": ["calm", "harsh"], "table": [1 - harsh, harsh]}}
    for name, chances in (("heat", hot), ("wet", wet)):
        table = {regime: [1 - p, p] for regime, p in zip(("calm", "harsh"), chances.tolist(), strict=True)}
        nodes[name] = {"states": ["no", "yes"], "parents": ["regime"], "table": table}
    values = {
        "heat": {"no": "lognormal(mu=0, sigma=0.35)", "yes": f"lognormal(mu=log({median}), sigma=0.2)"},
        "wet": {"no": 1, "yes": ratio},
    }
    first = scaled(factors.size(-3, -2), ("heat", heat), factors.multiplier())
    second = scaled(factors.size(-2.5, -1), ("wet", np.where(is_wet, ratio, 1)))
    return staged(factors, first, second, network={"nodes": nodes, "values": values})


def posteriors(factors):
    """A Weibull life, learnt from 15 to 60 units that were watched for a while."""
    rng, watch = factors.rng, 60.0
    lives = rng.uniform(50, 90) * rng.weibull(rng.uniform(1.5, 3), rng.integers(15, 60))
    ages, failed = np.minimum(lives, watch).round(2) + 0.01, lives < watch
    factors.text |= {"k": "lognormal(mu=log(2), sigma=0.4)", "life": "lognormal(mu=log(70), sigma=0.6)"}
    scores = special.ndtri(factors.uniforms()), special.ndtri(factors.uniforms())
    k, life = 2 * np.exp(0.4 * scores[0]), 70 * np.exp(0.6 * scores[1])
    logs = failed.sum() * np.log(k / life) + (k - 1) * (
        np.log(ages[failed]).sum() - failed.sum() * np.log(life)
    )
    for age, count in zip(*np.unique(ages, return_counts=True), strict=True):
        logs -= count * (age / life) ** k
    values = {
        "unit": range(len(ages)),
        "time": ages.tolist(),
        "state": np.where(failed, "down", "up").tolist(),
    }
    records = {"values": values, "exact": ["down"], "learn": ["k", "life"]}
    study = study_of([("up", "down", {"time": "weibull(shape=k, scale=life)"})], factors, records=records)
    return Model(study, lambda time: -np.expm1(-((time / life) ** k)), np.exp(logs - logs.max()))


def histories(factors):
    """A component that is known to have lasted, which tells of its factors."""
    (k, shape), scale = factors.uniform(1.5, 3), scaled(60, factors.lognormal(1.5, 2.5), factors.multiplier())
    age = round(factors.rng.uniform(10, 60))
    study = study_of(
        [("up", "down", {"time": f"weibull(shape={k}, scale={scale[0]})"})],
        factors,
        history={"seen": [{"time": age, "state": "up"}]},
        run={"horizon": age + HORIZON},
    )
    spent = (age / scale[1]) ** shape
    return Model(study, lambda time: -np.expm1(spent - ((age + time) / scale[1]) ** shape), np.exp(-spent))


def simulated(factors):
    return smooth(factors, (-2, -1), run={"solver": "monte-carlo"})


FAMILIES = {
    "smooth": smooth,
    "stepped": stepped,
    "heavy-tailed": heavy_tailed,
    "networks": networks,
    "posteriors": posteriors,
    "histories": histories,
    "simulated": simulated,
}


class Trial(NamedTuple):
    errors: np.ndarray
    """Relative, of the band's two ends at the horizon."""
    band_holds: np.ndarray
    """(times, ends)"""
    mean_holds: np.ndarray
    solves: int
    met: bool
    seconds: float


def trial(family, seed, doublings=22, changes=None):
    model = FAMILIES[family](Factors(np.random.default_rng([seed, *family.encode()]), doublings))
    started = time.perf_counter()
    result = uq.run(model.study.replace(changes or {}), threads=1)
    seconds, failure = time.perf_counter() - started, result.failure
    band_holds, mean_holds = [], []
    for point in CHECKED:
        values = model.failure(HORIZON * point / (POINTS - 1))
        band = np.quantile(values, ENDS, weights=model.weights, method="inverted_cdf")
        low, high = failure.band_ci.values[..., point].T
        band_holds.append((low <= band) & (band <= high))
        low, high = failure.ci.values[:, point]
        mean_holds.append(low <= np.average(values, weights=model.weights) <= high)
    summary = result.summary
    errors, met = failure.band.values[:, -1] / band - 1, summary.get("precision", {}).get("met")
    return Trial(
        errors, np.array(band_holds), np.array(mean_holds), summary["outer_loop"]["solved"], met, seconds
    )
