"""Runs the method that [sensitivity] names."""

from __future__ import annotations

from dataclasses import replace
from types import ModuleType

import numpy as np

from mspm_uq.analysis.analysis_type import Analysis, Stage
from mspm_uq.analysis.findings import Findings
from mspm_uq.analysis.other_outputs import on_outputs
from mspm_uq.analysis.outer.job import Job
from mspm_uq.analysis.outer.propagation import Propagation, propagate
from mspm_uq.analysis.runner import Runner
from mspm_uq.analysis.sensitivity import chaos, enumerated, morris, shapley, sobol
from mspm_uq.analysis.sensitivity.ranked_inputs import index_times, ranked_inputs, warn_if_unranked
from mspm_uq.errors import listing
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.sources import ByState
from mspm_uq.model.expression import symbol
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Layout
from mspm_uq.study.problem import Problem
from mspm_uq.study.study_keys import Sensitivity

_WEIGHTED_SAMPLES, _WEIGHING_EFFORT = (2048, 8192), 2e9
_METHODS: dict[str, ModuleType] = {"sobol": sobol, "morris": morris, "shapley": shapley, "chaos": chaos}


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    if not (settings := problem.study.sensitivity):
        return []
    each = _METHODS[settings.method].rows_for_each_sample(settings, len(ranked_inputs(problem, settings)))
    return [Stage("sensitivity.samples", settings.samples * each, len(index_times(problem)))]


def _given_evidence(base: Propagation) -> Runner:
    """Sightings tie together the factors that bear on them. Weighted samples then stand for their joint
    law.
    """
    runner, design = base.job.runner, base.reusable_design
    problem, inputs, found = runner.problem, runner.problem.inputs, base
    if not design.space.exact:
        size = np.clip(_WEIGHING_EFFORT / max(float(runner.cost.of(np.array(2000))), 1), *_WEIGHTED_SAMPLES)
        growth = 2 ** int(np.log2(max(size / design.samples, 1)))
        pool = replace(design.enlarged(growth), histories=min(design.histories, 2000))
        found = propagate(Job(runner.rough(), "Weighing samples", np.zeros(1, int)), pool, probing=False)
    chances = found.solved.evidence[:, 0, -1]
    if np.ptp(chances) <= 1e-3 * chances.max():
        return runner
    used = set[str]()
    if problem.study.history and isinstance(problem.system, StateModel):
        used |= problem.system.dynamic_names & inputs.needs.keys()
    if inputs.varying_tables:
        used |= {name for name, source in inputs.sources.items() if isinstance(source, ByState)}
    used = with_ancestors(used | inputs.weighed_names, inputs.needs)
    names = [name for group in inputs.groups() if used & set(group.factors) for name in group.factors]
    return runner.under(inputs.resampling(names, found.rows.matrix(names), found.sample.weights))


def _allow_for_rare_values(findings: Findings, base: Propagation, settings: Sensitivity) -> None:
    """The methods draw from the factors' own law. The study's weighted sample shows what that has missed."""
    problem, facts = base.job.runner.problem, findings.facts["sensitivity"]
    drawn = facts.pop("variance")
    if settings.log or base.sample.stratum is None or settings.method == "morris":
        return
    sample = base.sample.take(problem.output_columns(base.job.runner.layout, settings.output)[-1:])
    variance = float(sample.weights @ (sample.value[:, 0] - sample.mean[0]) ** 2)
    if (
        agreement := min(drawn, variance) / max(drawn, variance, 1e-300)
    ) < 0.5 and variance > 1e-26 * sample.mean[0] ** 2:
        for name in findings.arrays.keys() & {"S1_conf", "ST_conf", "S2_conf", "shapley_conf"}:
            findings.arrays[name] = np.maximum(findings[name], 1 - agreement)
        findings.warn(
            f"The variance of {settings.output} comes from values of the factors that are too rare for the "
            "sensitivity samples, so the indices cannot be relied on. Raise sensitivity.samples, or rank the "
            "logarithm with sensitivity.log = true."
        )


def _ranked_output(problem: Problem) -> list[str]:
    return [problem.study.sensitivity.output] if problem.study.sensitivity else []


def add_sensitivity(findings: Findings, base: Propagation) -> None:
    runner = _given_evidence(base) if base.job.runner.problem.weighs else base.job.runner
    problem, settings = runner.problem, runner.problem.study.sensitivity
    assert settings
    method = _METHODS[settings.method]
    ranked = ranked_inputs(problem, settings)
    findings.labels |= {"input": list(ranked), "index_time": problem.times[index_times(problem)].tolist()}
    findings.facts["sensitivity"] = {
        **settings.model_dump(include={"method", "samples", "output", "log"}),
        "ranked_by": method.RANKED_BY,
        "groups": {name: list(group.factors) for name, group in ranked.items() if group.factors != (name,)},
    }
    if settings.method != "shapley":
        for linked in (group.factors for group in problem.inputs.groups() if len(group.factors) > 1):
            name = next(name for name, group in ranked.items() if linked[0] in group.factors)
            if set(linked) <= set(map(symbol, settings.groups.get(name, ()))):
                continue
            findings.warn(
                f"{listing(linked)} depend on each other, so they are ranked together, in the "
                f"group {name!r}. "
                'For a share of each, use method = "shapley".'
            )
    if enumerated.applies(base, settings, ranked):
        enumerated.analyse(findings, base, settings, ranked)
    else:
        method.analyse(findings, runner, settings, ranked)
        _allow_for_rare_values(findings, base, settings)
    warn_if_unranked(findings, method.RANKED_BY)


SENSITIVITY = Analysis(_stages, on_outputs(add_sensitivity, _ranked_output, "sensitivity.output"))
