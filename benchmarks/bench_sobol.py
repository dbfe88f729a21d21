"""The worst error in a total Sobol index by the default method, and by SALib alone from as many solves."""

import numpy as np
from common import report, shipped
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling
from scipy import stats

import mspm_uq as uq

NEEDS = []
SEEDS = range(1, 6)
WELD_LAWS = {
    "delta": stats.uniform(1e-4, 1e-4),
    "epsilon": stats.uniform(0.2, 0.2),
    "mu": stats.uniform(1 / 18, 1 / 13 - 1 / 18),
    "temperature": stats.truncnorm(-25 / 8, 25 / 8, 598.15, 8),
    "stress": stats.truncnorm(-3, 3, 460, 25),
    "b": stats.uniform(1.5, 1),
    "a_M": stats.uniform(7, 5),
    "P_D": stats.uniform(0.005, 0.008),
}
REFERENCE_SAMPLES = 2**13
"""Base samples of SALib alone, for the weld's reference: 81,920 solves, good to about 0.0003."""


def by_default(study, seed):
    """The total indices, and the solves behind them."""
    result = uq.run(study.replace({"run.seed": seed}))
    return result.sensitivity.ST.values[:, -1], result.summary["sensitivity_method"]["solves"]


def by_salib(study, laws, samples, seed):
    problem = {"num_vars": len(laws), "names": list(laws), "bounds": [[0, 1]] * len(laws)}
    unit = sampling.sample(problem, samples, calc_second_order=False, seed=seed)
    values = np.column_stack([law.ppf(column) for law, column in zip(laws.values(), unit.T, strict=True)])
    outputs = study.function(list(laws))(values)
    return analysis.analyze(problem, outputs, calc_second_order=False, num_resamples=2, seed=seed)["ST"]


def function(text, laws):
    rate = {"from": "up", "to": "down", "rate": f"1e-9 * (100 + {text})"}
    return uq.Study(
        model={"states": ["up", "down"], "failed": "down"},
        transitions={"t": rate},
        factors=laws,
        sensitivity={},
        run={"horizon": 1, "points": 2},
    )


def main():
    weld, angles = shipped("weld_sobol"), dict.fromkeys("abc", stats.uniform(-np.pi, 2 * np.pi))
    ishigami = function("sin(a) + 7 * sin(b)**2 + 0.1 * c**4 * sin(a)", angles)
    for name, study, laws, exact, targets in (
        ("Weld", weld, WELD_LAWS, by_salib(weld, WELD_LAWS, REFERENCE_SAMPLES, 100), ("<= 0.002", "<= 512")),
        ("Ishigami", ishigami, angles, [0.557589, 0.442411, 0.243684], ("", "")),
    ):
        ours, solves = zip(*(by_default(study, seed) for seed in SEEDS), strict=True)
        # Sobol points come in powers of two, so SALib gets the next one up.
        samples = 2 ** int(np.ceil(np.log2(max(*solves, 512) / (len(laws) + 2))))
        alone = [by_salib(study, laws, samples, seed) for seed in SEEDS]
        report(
            f"{name}: the worst error in a total index",
            np.abs(np.subtract(ours, exact)).max(),
            targets[0],
            "",
        )
        report("The most solves", max(solves), targets[1], "")
        label = f"The same error by SALib alone, from {samples * (len(laws) + 2)} solves"
        report(label, np.abs(np.subtract(alone, exact)).max(), unit="")
