"""Decides whether a simulation is steered toward failure."""

from __future__ import annotations

from functools import partial

import numpy as np

from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import Runner
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.execution.executor import Executor
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import Purpose, streams
from mspm_uq.model.convert import as_net
from mspm_uq.model.net import PetriNet, build_net
from mspm_uq.model.states import EXTREME_SHOCK
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Solver, System, Unsupported

# These choose between two sound simulators. `validation/rare_coverage.py` measures the intervals of both.
_RARE = 5e-4
"""By default a simulation is steered if under this share of a trial's plain histories fail."""
_TRIAL = (1000, 20_000)
"""The trial has `run.histories` histories, within this range, with the factors at their medians."""
_ENOUGH_FAILURES = 1000
"""Steering is not needed if the plain histories that are asked for would give this many failures."""


def steered(problem: Problem, plain: Solver, executor: Executor) -> Solver:
    """The simulator to use in place of the plain one, which may be that one."""
    run = problem.run
    system = problem.system
    is_left_to_us = run.rare is None and run.solver == "auto"
    if not (run.rare or (is_left_to_us and _pays(problem, plain, executor))):
        return plain
    (engine,) = engines.eligible("steering", problem.features)
    build = partial(
        engine.load(),
        partial(_simulator, problem.times, run.max_events),
        histories=run.histories,
        most_events=run.max_events,
        always=bool(run.rare),
        stream=int(streams(run.seed, Purpose.PILOTS, 1)[0]),
    )
    solver = build(system, *_as_net(problem))
    solver.engine = engine.name
    solver.engine_reason = plain.engine_reason
    return solver


def _simulator(times: Array, max_events: int, system: System) -> Solver:
    return engines.build("monte-carlo", system, times, max_events)


def _as_net(problem: Problem) -> tuple[PetriNet, dict[str, str]]:
    """The model as a net, and the cause of failure that each of its transitions stands for."""
    run = problem.run
    system = problem.system
    if isinstance(system, PetriNet):
        return system, {name: name for name in system.causes}
    study = problem.study
    scope = problem.inputs.scope
    assert study.model
    names = scope.all_names
    keys = as_net(study.model, study.transitions, study.shocks, study.inspections, names, run.horizon)
    tables = StudyTables(**keys, run=run)
    assert tables.net
    net = build_net(tables.net, tables.transitions, scope)
    lethal = [
        event
        for event in net.events
        if event.startswith(f"{EXTREME_SHOCK}_in_") and EXTREME_SHOCK in system.causes
    ]
    causes = dict.fromkeys(lethal, EXTREME_SHOCK) | {cause: cause for cause in system.causes}
    return net, causes


def _pays(problem: Problem, plain: Solver, executor: Executor) -> bool:
    """Whether a trial of plain histories shows failure to be rare enough for steering."""
    system = problem.system
    run = problem.run
    try:
        engines.eligible("steering", problem.features)
    except Unsupported:
        return False
    if not system.can_fail:
        return False
    runner = Runner(problem, plain, executor)
    column = plain.layout.columns("failure")[-1:]
    trial = int(np.clip(run.histories, *_TRIAL))
    failure = 1.0
    # A grid or a policy may reach a rare failure where the study as it stands has none.
    for given in (None, *({name: values} for name, values in problem.varied.items())):
        rows = problem.inputs.central(given)
        keys = streams(run.seed, Purpose.TAILS, rows.count)
        failure = min(failure, runner.solve("Trial", rows, keys, trial, column).value.min())
    # With enough histories asked for, plain ones do as well.
    return bool(failure < _RARE and failure * run.histories < _ENOUGH_FAILURES)
