"""Checks a study as a whole, and makes the `Problem` that is solved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mspm_uq.analyses.policy.past_choices import with_past_left_alone
from mspm_uq.analyses.records.checks import with_records
from mspm_uq.analyses.registry import ANALYSES
from mspm_uq.core import within
from mspm_uq.core.problem import Problem, changing_names
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import StudyError
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inputs import Inputs
from mspm_uq.model.costs import build_tariff
from mspm_uq.model.modes import with_modes
from mspm_uq.model.net import build_net
from mspm_uq.model.scope import build_curves
from mspm_uq.model.states import STATE_NAMES, StateModel, build_state_model
from mspm_uq.solvers.base import System
from mspm_uq.study import damage_checks
from mspm_uq.study.cautions import cautions_of
from mspm_uq.study.run_checks import check_run

_MOST_READINGS = 2500
"""The most inspections times curves whose values before and after are kept. More would not show in
a figure.
"""
_AGES = 1024
"""The number of ages at which a pace is tried."""
_IN_A_NET = {
    "shocks": "in a net, write shocks as transitions",
    "inspections": "in a net, write one as a fixed delay",
    "history": "for a net, start from the known marking",
    "modes": "in a net, write a mode as places",
    "damage": "write the net as a [model]",
}


def pose(study: StudyTables, cut: float | str | None = None) -> Problem:
    """The study must have had its files read in. With a `cut`, for a back-test, the records end there."""
    problem = with_records(_as_stated(study, cut))
    system = problem.system
    if isinstance(system, StateModel):
        system = system.given_listed_inspections()
    inputs, system = within.with_units(study, problem.inputs, system, problem.records)
    problem = replace(problem, inputs=within.given_start(inputs, system), system=system)
    for analysis in ANALYSES:
        problem = analysis.prepare(problem)
    problem = _with_rare_states_last(problem)
    check_run(problem)
    for analysis in ANALYSES:
        analysis.check(problem)
    problem = with_past_left_alone(problem)
    central = problem.inputs.central()
    problem.system.check(central.values, central.where)
    _check_paces(problem, central.values)
    model = problem.system
    if isinstance(model, StateModel):
        damage_checks.check(model, problem.inputs, central.values)
        times = _inspection_times(problem, model, central.values)
        problem = replace(problem, system=replace(model, inspection_times=times))
    return replace(problem, cautions=tuple(cautions_of(problem)))


def _as_stated(study: StudyTables, cut: float | str | None) -> Problem:
    """The problem as the study states it, with every factor in the outer loop."""
    inputs = Inputs(
        study.parameters,
        study.factors,
        study.network,
        build_curves(study.curves),
        study.records.learn if study.records else (),
        study.correlation,
        changing_names(study),
    )
    system = _system(study, inputs)
    if study.costs:
        system = replace(system, tariff=build_tariff(study.costs, system, inputs.scope))
    run = study.run.with_tolerance_for_precision()
    return Problem(study, run, inputs, inputs, system, rows_seed=run.seed, histories_seed=run.seed, cut=cut)


def _with_rare_states_last(problem: Problem) -> Problem:
    """A learnt node is drawn from the unit cube, where only its ends are searched as tails."""
    if not (problem.inputs.posterior and problem.inputs.posterior.first):
        return problem
    return replace(
        problem,
        inputs=problem.inputs.with_rare_states_last(),
        all_inputs=problem.all_inputs.with_rare_states_last(),
    )


def _system(study: StudyTables, inputs: Inputs) -> System:
    names = inputs.scope.all_names
    if study.model and not study.net:
        for name in STATE_NAMES & names:
            raise StudyError(
                f"{name!r} has its own meaning in a state model; choose another name",
                inputs.sources[name].key if name in inputs.sources else f"parameters.{name}",
            )
        model = build_state_model(
            study.model,
            study.transitions,
            study.shocks,
            study.inspections,
            study.history,
            study.damage,
            inputs.scope,
            study.run.horizon,
        )
        return with_modes(model, study.modes, inputs.scope)
    if not study.net or study.model:
        raise StudyError("give exactly one of [model] and [net]", "model")
    for table, mend in _IN_A_NET.items():
        if getattr(study, table):
            raise StudyError(f"[{table}] belongs to state models; {mend}", table)
    return build_net(study.net, study.transitions, inputs.scope)


def _check_paces(problem: Problem, values: Mapping[str, Any]) -> None:
    ages = np.linspace(0, problem.run.horizon, _AGES + 1)[1:]
    for timing in problem.system.timings:
        key = f"{timing.key}.pace"
        pace = timing.factors.get(key)
        scope = {**values, "age": ages}
        if pace and "age" in pace.names and pace.names <= scope.keys():
            found = pace.evaluate(scope)
            valid = (found >= 0) & (found < np.inf)
            if not valid.all():
                fault = (
                    f"is {found[~valid][0]:.6g} at age {ages[~valid][0]:.6g}; it must be finite and "
                    "not negative"
                )
                raise StudyError(pace.stray(scope) or fault, key)


def _inspection_times(problem: Problem, model: StateModel, values: Mapping[str, Any]) -> tuple[float, ...]:
    """The inspections, if they are few enough to draw, and at the same times whatever the factors."""
    timed = with_ancestors(
        {name for inspection in model.inspections for name in inspection.timing_names}, problem.inputs.needs
    )
    if uncertain := sorted(timed & set(problem.inputs.factors)):
        if problem.redraws:
            raise StudyError(
                f'inspections are timed by {uncertain[0]!r}, so it cannot be redrawn; write "never"',
                "run.redraw",
            )
        return ()
    by_calendar = [inspection for inspection in model.inspections if not inspection.anchor]
    times = np.unique(
        [time for inspection in by_calendar for time in inspection.until(values, problem.run.horizon)]
    )
    times = times[times > problem.times[0]]
    if len(times) * (len(model.states) + len(model.measures)) > _MOST_READINGS:
        return ()
    return tuple(times.tolist())
