"""How often the 95% intervals of the sensitivity methods hold, and how wide they are. Prints Markdown tables.

    python validation/index_coverage.py [SEEDS] [MODEL ...]

Failure has a constant rate, made of two standard normal factors and a node with two states. The true indices,
at each of ten times, come from a product rule over the three. A cell gives the share of intervals that hold,
over seeds, inputs and times; the same at the worst time; and the mean half-width over what is needed, which
is the 95th percentile of the errors.
"""

import sys
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import mspm_uq as uq

TIMES = np.linspace(0, 10, 11)[1:]
INPUTS = ["a", "b", "regime"]
METHODS = {
    "sobol": ["S1", "ST"],
    "shapley": ["shapley"],
    "morris": ["mu_star"],
    "borgonovo": ["delta"],
    "elasticity": ["elasticity"],
}
QUADRATURE_ERROR = 2e-6
"""Relative, of the true values."""


class Model(NamedTuple):
    """The rate is base × regime × exp(slopes · (a, b)); or 0.1, if a + b / 2 is over the threshold."""

    base: float
    slopes: tuple[float, float]
    harsh: tuple[float, float] = (0.3, 2.0)
    """The probability of that regime, and its value."""
    threshold: float = np.inf
    histories: int = 0

    def rate(self, a, b, regime):
        smooth = self.base * regime * np.exp(self.slopes[0] * a + self.slopes[1] * b)
        return np.where(a + b / 2 > self.threshold, 0.1, smooth)

    def study(self, seed, method):
        rate = f"base * regime * exp({self.slopes[0]} * a + {self.slopes[1]} * b)"
        if np.isfinite(self.threshold):
            rate = f"0.1 if a + b / 2 > {self.threshold} else {rate}"
        share, value = self.harsh
        return uq.Study(
            parameters={"base": self.base},
            factors=dict.fromkeys("ab", "normal(mean=0, sd=1)"),
            network={
                "nodes": {"regime": {"states": ["calm", "harsh"], "table": [1 - share, share]}},
                "values": {"regime": {"calm": 1, "harsh": value}},
                "what_if": [],
            },
            model={"states": ["up", "down"], "failed": ["down"]},
            transitions={"fail": {"from": "up", "to": "down", "rate": rate}},
            sensitivity={"method": method},
            run={"horizon": TIMES[-1], "points": len(TIMES) + 1, "seed": seed, "failure_levels": []}
            | (
                {"solver": "monte-carlo", "histories": self.histories, "rare": False}
                if self.histories
                else {}
            ),
        )


MODELS = {
    "smooth": Model(0.03, (0.3, 0.2)),
    "saturating": Model(0.15, (1.0, 0.6)),
    "heavy tails": Model(1e-7, (1.4, 0.9)),
    "threshold": Model(1e-5, (0.3, 0.2), threshold=3.5),
    "rare state": Model(1e-5, (0.5, 0.3), harsh=(0.001, 100.0)),
    "simulated": Model(0.03, (0.5, 0.3), histories=1000),
}


class Truth:
    def __init__(self, model):
        self.model = model
        # No node of the rule lies on the threshold, and it parts the nodes evenly.
        step, reach = (0.005, 6.5) if np.isfinite(model.threshold) else (0.01, 9)
        a, b = np.arange(-reach, reach, step) + step / 2, np.arange(-reach, reach, 4 * step)
        share, value = model.harsh
        self.nodes = [a, b, np.array([1, value])]
        self.masses = [
            *(stats.norm.pdf(x) / stats.norm.pdf(x).sum() for x in (a, b)),
            np.array([1 - share, share]),
        ]
        self.rates = model.rate(*np.ix_(*self.nodes))
        by_time = [self._at(time) for time in TIMES]
        self.values = {name: np.transpose([found[name] for found in by_time]) for name in by_time[0]}
        self.values |= {"delta": self._deltas()[:, None], "elasticity": self._elasticities()[:, None]}

    def _mean(self, values, axes=(0, 1, 2)):
        for axis in sorted(axes, reverse=True):
            values = np.expand_dims(np.tensordot(values, self.masses[axis], (axis, 0)), axis)
        return values

    def _closed(self, deviations, held):
        """The variance of the mean, given these inputs."""
        given = self._mean(deviations, set(range(3)) - set(held))
        return self._mean(given**2, held).item()

    def _at(self, time):
        failure = -np.expm1(-self.rates * time)
        deviations = failure - self._mean(failure)
        whole = self._closed(deviations, (0, 1, 2))
        first = np.array([self._closed(deviations, (axis,)) for axis in range(3)]) / whole
        others = [tuple(set(range(3)) - {axis}) for axis in range(3)]
        total = 1 - np.array([self._closed(deviations, held) for held in others]) / whole
        # Each pair's interaction is shared by two, and that of all by three.
        of_all = (total - first).sum() - 2 * (1 - first.sum())
        return {
            "S1": first,
            "ST": total,
            "shapley": first + (total - first - of_all) / 2 + of_all / 3,
            "mu_star on levels": self._on_levels(time),
            "mu_star": [3 * self._mean_gap(failure, axis) for axis in range(3)],
        }

    def _mean_gap(self, failure, axis):
        """E|Y - Y'|, with this input drawn twice. Y rises with each input."""
        masses = self.masses[axis]
        signs = 2 * masses.cumsum() - masses - 1
        return 2 * self._mean(failure * np.expand_dims(signs, tuple(set(range(3)) - {axis}))).item()

    def _on_levels(self, time):
        levels = (np.arange(4) + 0.5) / 4
        regimes = np.where(levels > 1 - self.model.harsh[0], self.model.harsh[1], 1)
        rates = self.model.rate(*np.ix_(special.ndtri(levels), special.ndtri(levels), regimes))
        failure = -np.expm1(-rates * time)
        return [
            2 * np.abs(failure.take([2, 3], axis) - failure.take([0, 1], axis)).mean() for axis in range(3)
        ]

    def _deltas(self):
        """The logarithm of the rate is a mixture of two normal laws, and δ is the same for it."""
        model, logs = self.model, np.linspace(-15, 20, 7001)
        if np.isfinite(model.threshold):
            return np.full(3, np.nan)
        shifts, shares, sd = np.log(self.nodes[2]), self.masses[2], np.hypot(*model.slopes)

        def density(centres, sd):
            return sum(
                share * stats.norm.pdf(logs, np.add(centres, shift)[..., None], sd)
                for share, shift in zip(shares, shifts, strict=True)
            )

        given = [
            density(model.slopes[0] * self.nodes[0], model.slopes[1]),
            density(model.slopes[1] * self.nodes[1], model.slopes[0]),
            stats.norm.pdf(logs, shifts[:, None], sd),
        ]
        whole = density(np.zeros(1), sd)
        areas = [np.trapezoid(np.abs(each - whole), logs) for each in given]
        return np.array([masses @ area / 2 for masses, area in zip(self.masses, areas, strict=True)])

    def _elasticities(self):
        """Of `base`, and of the probability of the harsh regime."""
        exposure = self.rates * TIMES[-1]
        failure, goes_with_base = -np.expm1(-exposure), self.rates != 0.1
        mean, by_regime = self._mean(failure).item(), self._mean(failure, (0, 1)).ravel()
        of_base = self._mean(exposure * np.exp(-exposure) * goes_with_base).item()
        return np.array([of_base, self.model.harsh[0] * np.diff(by_regime).item()]) / mean


def intervals(model, seed, methods):
    """By name: the estimates and their half-widths, each (inputs, times), and the name of their truth."""
    for method in methods:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = uq.run(model.study(seed, method), threads=1)
        inputs = ["base", "P(regime=harsh)"] if method == "elasticity" else INPUTS
        found = result.sensitivity.sel(input=inputs)
        found = found.sel(time=found.time[found.time > 0])
        is_radial = any("between any two values" in text for text in result.warnings)
        for name in METHODS[method]:
            truth = "mu_star on levels" if name == "mu_star" and not is_radial else name
            yield name, found[name].values, found[f"{name}_conf"].values, truth
        if method == "sobol":
            drivers = result.summary["drivers"]
            shares, margins = ([[drivers[name][key]] for name in INPUTS] for key in ("S1", "S1_conf"))
            yield "drivers", np.array(shares), np.array(margins), "S1"


def measure(name, seeds, methods=tuple(METHODS)):
    """By kind of interval: the shares that hold, in all and at the worst time; the mean half-width at the
    horizon; and that over what is needed.
    """
    truth, errors, margins = Truth(MODELS[name]).values, defaultdict(list), defaultdict(list)
    for seed in range(seeds):
        for kind, values, half_widths, key in intervals(MODELS[name], seed, methods):
            exact = truth[key][:, -values.shape[1] :]
            scale = np.abs(exact).max(0) if kind == "mu_star" else 1
            errors[kind].append(
                np.maximum(np.abs(values - exact) - QUADRATURE_ERROR * np.abs(exact), 0) / scale
            )
            margins[kind].append(half_widths / scale)
    found = {}
    for kind in errors:
        error, margin = np.array(errors[kind]), np.array(margins[kind])
        if np.isnan(truth.get(kind, 0)).any():
            continue
        # An index that is withheld holds nothing.
        holds, needed = (error <= margin).mean((0, 1)), np.nanquantile(error, 0.95, 0)
        width = np.nanmean(margin, 0)
        found[kind] = holds.mean(), holds.min(), width[:, -1].mean(), width.sum() / max(needed.sum(), 1e-300)
    return found


if __name__ == "__main__":
    seeds, names = int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2:] or list(MODELS)
    print("| model | interval | hold, % | at the worst time | half-width | over what is needed |")
    print("|" + " --- |" * 6)
    with ProcessPoolExecutor() as pool:
        for name, found in zip(names, pool.map(measure, names, [seeds] * len(names)), strict=True):
            for kind, (holds, worst, width, ratio) in found.items():
                cells = f"{100 * holds:.0f} | {100 * worst:.0f} | {width:.1g} | {ratio:.1f}"
                print(f"| {name} | {kind} | {cells} |", flush=True)
