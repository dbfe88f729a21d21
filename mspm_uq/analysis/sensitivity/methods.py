"""Runs the method that [sensitivity] names."""

from __future__ import annotations

from types import ModuleType

from mspm_uq.analysis.analysis_type import Analysis, Stage
from mspm_uq.analysis.findings import Findings
from mspm_uq.analysis.propagation import Design
from mspm_uq.analysis.runner import Runner
from mspm_uq.analysis.sensitivity import morris, shapley, sobol
from mspm_uq.analysis.sensitivity.ranked_inputs import index_times, ranked_inputs, warn_if_unranked
from mspm_uq.errors import listing
from mspm_uq.solvers.base import Layout
from mspm_uq.study.problem import Problem

_METHODS: dict[str, ModuleType] = {"sobol": sobol, "morris": morris, "shapley": shapley}


def _stages(problem: Problem, layout: Layout) -> list[Stage]:
    if not (settings := problem.study.sensitivity):
        return []
    each = _METHODS[settings.method].rows_for_each_sample(settings, len(ranked_inputs(problem, settings)))
    return [Stage("sensitivity.samples", settings.samples * each, len(index_times(problem)))]


def add_sensitivity(findings: Findings, runner: Runner, design: Design) -> None:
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
            findings.warn(
                f"{listing(linked)} depend on each other, so they are ranked together, in the "
                f"group {name!r}. "
                'For a share of each, use method = "shapley".'
            )
    method.analyse(findings, runner, settings, ranked)
    warn_if_unranked(findings, method.RANKED_BY)


SENSITIVITY = Analysis(_stages, add_sensitivity)
