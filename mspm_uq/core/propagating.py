"""A study's own propagation: which outputs it watches, and how far it is refined."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mspm_uq.core.findings import (
    BAND_HIGH,
    BAND_HIGH_CI,
    BAND_LOW,
    BAND_LOW_CI,
    CI_HIGH,
    CI_LOW,
    MEAN,
    Findings,
)
from mspm_uq.core.outer.cases import case_ratio
from mspm_uq.core.outer.precision import Goal, add_precision, refine
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.targets import Target, column_target
from mspm_uq.core.problem import Problem
from mspm_uq.model.states import StateModel
from mspm_uq.outputs import Source

_MOST_RARE_CASES = 4
"""The tails of at most this many what-if cases are searched, the rarest first. It bounds the work."""


def to_precision(first: Propagation, findings: Findings | None = None) -> Propagation:
    """Refines the study's own propagation, whose tails have been searched, to the precision that is asked."""
    job = first.job
    problem = first.job.runner.problem
    watched = list(
        dict.fromkeys(target.column for target in study_targets(first) if target.column is not None)
    )
    found, reached = refine(first, watched, Goal.of(problem))
    if problem.run.precision and not (problem.run.headline or problem.system.can_fail):
        # The answer then opens with the headline's average over time.
        average = problem.output_columns(job.runner.layout, f"averages.{problem.headline}")
        found, _ = refine(found, [int(average[0]), *watched], Goal.of(problem))
    if findings:
        add_precision(findings, problem, _lead_name(problem), reached, job.runner.solver.simulates)
    reusable = first.design
    if problem.run.precision and found.design.histories != reusable.histories:
        reusable = replace(reusable, histories=found.design.histories)
    return replace(found, before_refining=reusable)


def check_precision_of_answer(findings: Findings, problem: Problem) -> None:
    """The answer may open with an output that follows from the refined one, or comes from another solver."""
    precision = findings.facts.get("precision")
    statistics = findings.final(findings.answered)
    if not (precision and precision["met"] and np.isfinite(statistics[MEAN])):
        return
    parts = [(MEAN, [CI_LOW, CI_HIGH]), (BAND_LOW, BAND_LOW_CI), (BAND_HIGH, BAND_HIGH_CI)]
    widths = [np.ptp(statistics[ends]) / 2 / abs(statistics[at]) for at, ends in parts if statistics[at]]
    reached = float(np.nanmax([0.0, *widths]))
    if findings.answered != _lead_name(problem) and reached > (precision["reached"] or 0.0):
        add_precision(findings, problem, findings.answered, reached, bool(findings.facts["histories"]))


def _lead_name(problem: Problem) -> str:
    """The output on which precision is judged."""
    stated = problem.run.headline
    return stated if stated and problem.outputs.source(stated) is Source.MAIN else problem.headline


def study_targets(found: Propagation) -> list[Target]:
    """All that the answer prints at the horizon, the headline first; and failure in the rarest what-if
    cases.
    """
    problem = found.job.runner.problem
    layout = found.job.runner.layout
    space = found.design.space
    names = [_lead_name(problem), problem.headline]
    if problem.system.tariff:
        names.append("cost")
    names += layout.labels["measure"]
    if isinstance(problem.system, StateModel):
        names += [problem.system.states[state] for state in problem.system.reported_failed]
    columns = {name: int(problem.output_columns(layout, name)[-1]) for name in names}
    for cause, column in zip(layout.labels["cause"], layout.columns("causes").tolist(), strict=True):
        columns[f"the cause {cause}"] = column
    if problem.system.can_fail and found.sample.mean[columns["failure"]] > 0.5:
        columns["reliability"] = int(layout.columns("reliability")[-1])
    if (problem.study.inspections or problem.run.precision) and not problem.system.can_fail:
        average = f"averages.{problem.headline}"
        columns[average] = int(problem.output_columns(layout, average)[0])
    targets = [column_target(name, 0, column) for name, column in _distinct(found, columns).items()]
    for node, state in list(space.rare_cases)[:_MOST_RARE_CASES]:
        failure = column_target("failure in some what-if cases", 0, columns["failure"])
        targets.append(replace(failure, likelihood=case_ratio(space, node, state)))
    return targets


def _distinct(found: Propagation, columns: dict[str, int]) -> dict[str, int]:
    """The columns, without a lone failed state or a lone cause, which only repeat failure."""
    system = found.job.runner.problem.system
    layout = found.job.runner.layout
    repeats = layout.columns("causes").tolist() if len(system.causes) == 1 else []
    if isinstance(system, StateModel):
        failed = system.reported_failed
        if len(failed) == 1:
            repeats += layout.columns("states")[failed, -1].tolist()
    first = next(iter(columns))
    return {name: column for name, column in columns.items() if name == first or column not in repeats}
