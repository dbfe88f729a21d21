"""Screening by elementary effects (Morris, 1991), through SALib.

Its levels are moved to the middles of equal slices of probability, so that an unbounded factor stays
finite. An effect is the change in the output over a unit of probability.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.analysis.findings import Findings
from mspm_uq.analysis.runner import Runner
from mspm_uq.analysis.sensitivity.ranked_inputs import salib_order, salib_problem, solve_design
from mspm_uq.factors.inputs import Group
from mspm_uq.factors.sampling import Purpose, generator
from mspm_uq.model.percentiles import normal_quantile
from mspm_uq.study.study_keys import Sensitivity

RANKED_BY = "mu_star"


def rows_for_each_sample(settings: Sensitivity, inputs: int) -> int:
    return max(inputs, 2) + 1


def analyse(findings: Findings, runner: Runner, settings: Sensitivity, ranked: dict[str, Group]) -> None:
    from SALib.analyze import morris as analysis
    from SALib.sample import morris as sampling
    from scipy.special import stdtrit

    problem, run, levels = runner.problem, runner.problem.run, settings.levels
    definition = salib_problem(problem, ranked)
    order = salib_order(definition, len(ranked))
    design = sampling.sample(
        definition, settings.samples, num_levels=levels, seed=generator(run.seed, Purpose.DESIGN)
    )
    steps = np.round(design[:, : problem.inputs.dimensions] * (levels - 1)).astype(int)
    unit = (steps + 0.5) / levels
    for column, sources in problem.inputs.tables().items():
        # A level is a slice of the records, sorted by their first column. Each trajectory picks its own.
        within = generator(run.seed, Purpose.MATCHING, column).random((settings.samples, levels))
        trajectory = np.arange(len(steps)) // (len(steps) // settings.samples)
        unit[:, column] = sources[0].at_rank(
            (steps[:, column] + within[trajectory, steps[:, column]]) / levels
        )
    output = solve_design(findings, runner, settings, problem.inputs.draw(unit))
    found = {
        name: np.full((len(ranked), output.shape[2]), np.nan)
        for name in ("mu_star", "mu_star_conf", "mu", "sigma")
    }
    for time in np.flatnonzero(~np.isnan(output[0, 0])):
        effects = analysis.analyze(
            definition,
            design,
            output[..., time].ravel(),
            conf_level=run.confidence,
            num_levels=levels,
            num_resamples=1000,
            seed=generator(run.seed, Purpose.BOOTSTRAP),
        )
        for name, by_time in found.items():
            by_time[:, time] = np.ma.filled(effects[name], np.nan)[order] * levels / (levels - 1)
    # SALib's margin takes the effects' variance as known.
    count = max(settings.samples, 2)
    student = stdtrit(count - 1, 0.5 + run.confidence / 2) * np.sqrt(count / (count - 1))
    found["mu_star_conf"] *= student / normal_quantile(run.confidence)
    # The columns of a group move in directions of their own, so its effects have no sign.
    found["mu"][[max(len(group.columns), len(group.factors)) > 1 for group in ranked.values()]] = np.nan
    for name, by_time in found.items():
        findings.add(name, ("input", "index_time"), by_time)
    if problem.inputs.posterior and problem.inputs.posterior.steps:
        findings.warn(
            f"Morris's {levels} levels can pass over network states rarer than 1 in {levels}. Raise "
            "sensitivity.levels to see them."
        )
