"""Runs the method that [sensitivity] names."""

from __future__ import annotations

from types import ModuleType

import numpy as np

from mspm_uq.analysis.analysis_type import Analysis, Stage
from mspm_uq.analysis.findings import Findings
from mspm_uq.analysis.propagation import Design, propagate
from mspm_uq.analysis.runner import Runner
from mspm_uq.analysis.sensitivity import chaos, morris, shapley, sobol
from mspm_uq.analysis.sensitivity.ranked_inputs import index_times, ranked_inputs, warn_if_unranked
from mspm_uq.errors import listing
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.model.expression import symbol
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Layout
from mspm_uq.study.problem import Problem

_WEIGHTED_ROWS = 2048
_METHODS: dict[str, ModuleType] = {"sobol": sobol, "morris": morris, "shapley": shapley, "chaos": chaos}


def _stages(problem: Problem, layout: Layout) -> list[Stage]:
    if not (settings := problem.study.sensitivity):
        return []
    each = _METHODS[settings.method].rows_for_each_sample(settings, len(ranked_inputs(problem, settings)))
    return [Stage("sensitivity.samples", settings.samples * each, len(index_times(problem)))]


def _given_history(runner: Runner, design: Design) -> Runner:
    """Sightings tie together the factors that bear on them. Weighted rows then stand for their joint law."""
    problem, inputs = runner.problem, runner.problem.inputs
    assert isinstance(problem.system, StateModel)
    pool = Design.of(problem, True, max(design.rows, _WEIGHTED_ROWS), min(problem.run.histories, 10_000))
    rows, (sample,) = propagate(runner, "Weighing rows", pool, inputs, np.zeros(1, int), scouting=False)
    if sample.effective_rows > (1 - 1e-6) * rows.count:
        return runner
    used = with_ancestors(problem.system.dynamic_names & inputs.needs.keys(), inputs.needs)
    names = [name for group in inputs.groups() if used & set(group.factors) for name in group.factors]
    return runner.under(inputs.resampling(names, rows.matrix(names), sample.weights))


def add_sensitivity(findings: Findings, runner: Runner, design: Design) -> None:
    if runner.problem.study.history:
        runner = _given_history(runner, design)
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
    method.analyse(findings, runner, settings, ranked)
    warn_if_unranked(findings, method.RANKED_BY)


SENSITIVITY = Analysis(_stages, add_sensitivity)
