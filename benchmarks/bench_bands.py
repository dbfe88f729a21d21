"""The error in the ends of the demo's band against the number of solves: ours, that of plain Sobol points,
and that of OpenTURNS's sparse chaos expansion.

The rivals draw the plant with pgmpy and scipy, and solve through `study.function`. The truth is a quartic in
the logarithms of what reaches the solver, fitted here to 4,096 solves, on 16 million draws.
"""

import itertools

import numpy as np
from common import peak_memory, report, shipped
from scipy import stats
from scipy.stats import qmc

import mspm_uq as uq

NEEDS = []
SEEDS, ENDS = 12, [0.025, 0.975]
NODES = ["temperature", "stress", "shock_rate", "chemistry"]
UNIFORMS = {"delta": (1e-4, 2e-4), "epsilon": (0.2, 0.4), "b": (1.5, 2.5), "P_D": (0.005, 0.013)}
SAMPLES = {64: 48, 256: 224}
"""For the most solves: the `run.samples` that stays within it, once each combination of nodes has its
share.
"""
CHAOS_DRAWS = 2**18


class Plant:
    def __init__(self, study):
        from pgmpy.inference import VariableElimination

        joint = VariableElimination(study.to_pgmpy()).query(NODES, show_progress=False)
        self._chances = joint.values.transpose([joint.variables.index(node) for node in NODES]).ravel()
        self.solve = study.function([*NODES, *UNIFORMS])

    def draw(self, count, seed):
        unit = qmc.Sobol(7, rng=seed, bits=52).random(count)
        hot, high, frequent, upset = np.unravel_index(
            self._chances.cumsum().searchsorted(unit[:, 0]), (2,) * 4
        )
        temperature = truncated(unit[:, 1], np.where(hot, 608, 596), np.where(hot, 3, 2), 573.15, 623.15)
        stress = truncated(unit[:, 2], np.where(high, 495, 440), np.where(high, 15, 12), 385, 535)
        others = qmc.scale(unit[:, 3:], *np.transpose(list(UNIFORMS.values())))
        return np.column_stack(
            [temperature, stress, np.where(frequent, 1 / 12, 1 / 20), np.where(upset, 1.6, 1), others]
        )


def truncated(unit, mean, sd, low, high):
    first, last = stats.norm.cdf(low, mean, sd), stats.norm.cdf(high, mean, sd)
    return stats.norm.ppf(first + (last - first) * unit, mean, sd)


def true_band(plant):
    def logs(rows):
        return np.column_stack([129 / 8.314e-3 / rows[:, 0] - 7 * np.log(rows[:, 1]), np.log(rows[:, 2:])])

    solved = plant.draw(4096, 1000)
    centre, width = logs(solved).mean(0), logs(solved).std(0)

    def terms(rows):
        standard, found = ((logs(rows) - centre) / width).T.copy(), {(): np.ones(len(rows))}
        for degree in range(1, 5):
            for power in itertools.combinations_with_replacement(range(7), degree):
                found[power] = found[power[:-1]] * standard[power[-1]]
        return np.array(list(found.values())).T

    coefficients = np.linalg.lstsq(terms(solved), np.log(plant.solve(solved)), rcond=1e-10)[0]
    draws = (part for seed in range(16) for part in np.split(plant.draw(2**20, 2000 + seed), 256))
    return np.exp(np.quantile(np.concatenate([terms(part) @ coefficients for part in draws]), ENDS))


def by_sobol(plant, solves, seed):
    return np.quantile(plant.solve(plant.draw(solves, seed)), ENDS, method="hazen")


def by_chaos(plant, solves, seed):
    """Log failure in the eight factors, up to degree 4, with terms chosen by least angle regression."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    solved, draws = plant.draw(solves, seed), plant.draw(CHAOS_DRAWS, 100 + seed)
    law = ot.JointDistribution(
        [ot.Uniform(*ends) for ends in zip(draws.min(0) * 0.999, draws.max(0) * 1.001, strict=True)]
    )
    # Two of the factors have two values each. Their higher powers would repeat other terms.
    degrees = [4, 4, 1, 1, 4, 4, 4, 4]
    order = ot.HyperbolicAnisotropicEnumerateFunction(8, 1.0)
    order.setUpperBound(degrees)
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * 8, order)
    count = sum(sum(powers) <= 4 for powers in itertools.product(*(range(most + 1) for most in degrees)))
    terms = ot.FixedStrategy(basis, count)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    outputs = np.log(plant.solve(solved))[:, None]
    chaos = ot.FunctionalChaosAlgorithm(solved, outputs, law, terms, ot.LeastSquaresStrategy(selection))
    chaos.run()
    return np.exp(np.quantile(np.asarray(chaos.getResult().getMetaModel()(draws)), ENDS))


def by_us(study, solves, seed):
    summary = uq.run(study.replace({"run.samples": SAMPLES[solves], "run.seed": seed})).summary
    assert summary["outer_loop"]["solved"] <= solves
    return summary["failure"]["band"]


def memory_with(factors, points):
    rate = " * ".join(["1e-3", *(f"x{index}" for index in range(factors))])
    study = uq.Study(
        factors={f"x{index}": "lognormal(median=1, error_factor=1.3)" for index in range(factors)},
        model={"states": ["up", "worn", "down"], "failed": "down"},
        transitions={
            "wear": {"from": "up", "to": "worn", "rate": rate},
            "fail": {"from": "worn", "to": "down", "rate": "x0"},
        },
        run={"horizon": 10, "points": points},
    )
    return peak_memory(study)


def main():
    study = shipped("demo", {"sensitivity": False, "run.points": 11})
    plant = Plant(study)
    truth = true_band(plant)

    def error(method, source, solves):
        bands = np.array([method(source, solves, seed) for seed in range(1, SEEDS + 1)])
        return 100 * np.sqrt(((bands / truth - 1) ** 2).mean())

    for solves in SAMPLES:
        ours, rivals = (
            error(by_us, study, solves),
            [error(method, plant, solves) for method in (by_sobol, by_chaos)],
        )
        for name, found in zip(("ours", "plain Sobol points", "OpenTURNS"), (ours, *rivals), strict=True):
            report(f"The demo's band from {solves} solves, rms error: {name}", found, unit="%")
        report("The better rival's error over ours", min(rivals) / ours, ">= 2" if solves == 256 else "")
    small = memory_with(4, 81)
    report("Peak memory with ten times the factors", memory_with(40, 81) / small, "<= 10")
    report("Peak memory with ten times the factors and output times", memory_with(40, 801) / small, "<= 10")
