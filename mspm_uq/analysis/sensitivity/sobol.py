"""Sobol indices, by the estimators of Saltelli and others (2010), through SALib.

SALib sees the unit cube alone: the factors are our own transform of it.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from mspm_uq.analysis.findings import Findings
from mspm_uq.analysis.runner import Runner
from mspm_uq.analysis.sensitivity.ranked_inputs import (
    salib_order,
    salib_problem,
    settling_sizes,
    solve_design,
)
from mspm_uq.factors.inputs import Group
from mspm_uq.factors.sampling import Purpose, generator, inside
from mspm_uq.model.expression import Array
from mspm_uq.study.study_keys import Sensitivity

RANKED_BY = "ST"
_RESAMPLES = 200
_FEWER_RESAMPLES = 50
"""For the earlier times and the smaller samples, whose intervals are only drawn."""


def rows_for_each_sample(settings: Sensitivity, inputs: int) -> int:
    return max(inputs, 2) * (1 + settings.second_order) + 2


def analyse(findings: Findings, runner: Runner, settings: Sensitivity, ranked: dict[str, Group]) -> None:
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as sampling

    problem, run = runner.problem, runner.problem.run
    definition = salib_problem(problem, ranked)
    order = salib_order(definition, len(ranked))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # Any number of samples is valid.
        unit = sampling.sample(
            definition,
            settings.samples,
            calc_second_order=settings.second_order,
            seed=generator(run.seed, Purpose.DESIGN),
        )
    rows = problem.inputs.draw(inside(unit[:, : problem.inputs.dimensions]))
    output = solve_design(findings, runner, settings, rows)
    seed = int(generator(run.seed, Purpose.BOOTSTRAP).integers(1, 2**31))  # SALib ignores a seed of 0.

    def indices(values: Array, resamples: int, pairs: bool = False) -> dict[str, Any]:
        if settings.second_order and not pairs:
            values = values[:, [*range(values.shape[1] // 2), -1]]
        if not np.ptp(values[:, [0, -1]]) > 0:
            return {
                name: np.full((len(order),) * (1 + name.startswith("S2")), np.nan)
                for name in ("S1", "S1_conf", "ST", "ST_conf", "S2", "S2_conf")
            }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A resample of mostly equal outputs may be constant.
            found = analysis.analyze(
                definition,
                (values / np.abs(values).max()).ravel(),
                calc_second_order=pairs,
                num_resamples=resamples,
                conf_level=run.confidence,
                seed=seed,
            )
        return {
            name: np.fmax(values, values.T)[np.ix_(order, order)] if values.ndim == 2 else values[order]
            for name, values in found.items()
        }

    final = indices(output[..., -1], _RESAMPLES, settings.second_order)
    over_time = [indices(output[..., time], _FEWER_RESAMPLES) for time in range(output.shape[2] - 1)] + [
        final
    ]
    sizes = findings.labels["samples"] = settling_sizes(settings.samples)
    settling = [indices(output[:size, :, -1], _FEWER_RESAMPLES) for size in sizes[:-1]] + [final]
    for name in ("S1", "S1_conf", "ST", "ST_conf"):
        findings.add(name, ("input", "index_time"), np.stack([at_time[name] for at_time in over_time], -1))
    for suffix in ("", "_conf"):
        findings.add(
            f"settling{suffix}",
            ("input", "samples"),
            np.stack([at_size[f"ST{suffix}"] for at_size in settling], -1),
        )
        if settings.second_order:
            findings.labels["other_input"] = list(ranked)
            findings.add(f"S2{suffix}", ("input", "other_input"), final[f"S2{suffix}"])
