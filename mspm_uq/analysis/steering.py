"""Decides whether a simulation is steered toward failure."""

from __future__ import annotations

import numpy as np

from mspm_uq.analysis.runner import Runner
from mspm_uq.execution.executor import Executor
from mspm_uq.factors.sampling import Purpose, streams
from mspm_uq.model.convert import as_net
from mspm_uq.model.net import PetriNet, build_net
from mspm_uq.model.states import EXTREME_SHOCK
from mspm_uq.solvers.base import Solver
from mspm_uq.study.problem import Problem
from mspm_uq.study.study_keys import StudyTables

_TRIAL, _RARE = 20_000, 5e-4
"""By default it is, if under this share of so many plain histories fail with the factors at their medians."""


def steered(problem: Problem, plain: Solver, executor: Executor) -> Solver:
    """The simulator to use in place of the plain one, which may be that one."""
    run, system = problem.run, problem.system
    if not (run.rare or (run.rare is None and run.solver == "auto" and _pays(problem, plain, executor))):
        return plain
    from mspm_uq.solvers.steering.solver import SteeredSimulator

    limits = run.histories, run.max_events
    if isinstance(system, PetriNet):
        return SteeredSimulator(
            plain, system, {name: name for name in system.causes}, [], limits, bool(run.rare)
        )
    study, scope = problem.study, problem.inputs.scope
    assert study.model
    names = scope.names | scope.timed.keys()
    keys = as_net(study.model, study.transitions, study.shocks, study.inspections, names, run.horizon)
    tables = StudyTables(**keys, run=run)
    assert tables.net
    net = build_net(tables.net, tables.transitions, scope)
    lethal = [
        own for own in net.events if own.startswith(f"{EXTREME_SHOCK}_in_") and EXTREME_SHOCK in system.causes
    ]
    causes = dict.fromkeys(lethal, EXTREME_SHOCK) | {own: own for own in system.causes}
    return SteeredSimulator(plain, net, causes, sorted(system.failed), limits, bool(run.rare))


def _pays(problem: Problem, plain: Solver, executor: Executor) -> bool:
    system, run = problem.system, problem.run
    if not system.can_fail or not system.tallied or problem.redraws or problem.study.history:
        return False
    runner, column = Runner(problem, plain, executor), plain.layout.columns("failure")[-1:]
    keys, trial = streams(run.seed, Purpose.SEEKING, 1), int(np.clip(run.histories, 1000, _TRIAL))
    failure = runner.solve("Trial", problem.inputs.central(), keys, trial, column).value[0, 0]
    # With enough histories asked for, plain ones do as well.
    return bool(failure < _RARE and failure * run.histories < 1000)
