"""Propagations for the outputs that the study's own solver does not give: the long run, and fleets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.adaptation import converge
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.known_solves import KnownSolves
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.targets import watching
from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import Runner
from mspm_uq.errors import StudyError
from mspm_uq.outputs import Source
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Solver, Unsupported
from mspm_uq.solvers.wrappers import Bounded, Derived, Joined, OrSimulated

T = TypeVar("T")


def limit_solver(problem: Problem, simulated: bool) -> Solver:
    if simulated:
        return engines.build("simulated limit", problem.system, problem.times, problem.simulation_effort)
    return engines.build("long run", problem.system, problem.times, problem.run.tolerance)


def _limit_or_simulated(problem: Problem) -> Solver:
    """For a search or a grid, of which the exact solver may decline only a few points."""
    try:
        exact = limit_solver(problem, False)
    except Unsupported:
        return limit_solver(problem, True)
    engines.eligible("simulated limit", problem.features)
    stand_in = partial(
        engines.build, "simulated limit", problem.system, problem.times, problem.simulation_effort
    )
    return OrSimulated(exact, stand_in)


def for_many_settings(runner: Runner) -> Runner:
    """A runner for a grid or a search. Where the solver is "auto", a setting that the exact one declines is
    simulated, and the others are not.
    """
    problem = runner.problem
    if problem.run.solver != "auto" or not runner.solver.meets_tolerance:
        return runner
    stand_in = partial(engines.bounded_simulator, problem.system, problem.times, problem.simulation_effort)
    return runner.with_solver(OrSimulated(runner.solver, stand_in))


def solver_for(
    problem: Problem, main: Solver, outputs: Sequence[str], simulated: bool, beside: Sequence[Solver] = ()
) -> Solver:
    """A solver whose layout has all these outputs, and the columns of the solvers `beside`. `simulated` says
    how to find the outputs that `main` does not give.
    """
    sources = {problem.outputs.source(name) for name in outputs}
    if sources == {Source.MAIN} and not beside:
        return main
    parts: list[Solver] = []
    if sources & {Source.MAIN, Source.DERIVED}:
        parts.append(Bounded(main, problem.simulation_effort) if main.simulates else main)
    if Source.DERIVED in sources:
        parts[0] = Derived(parts[0], problem.run.units)
    if Source.LONG_RUN in sources:
        parts.append(_limit_or_simulated(problem) if simulated else limit_solver(problem, False))
    parts += [
        build(problem, simulated) for source, build in problem.other_solvers.items() if source in sources
    ]
    parts += beside
    return parts[0] if len(parts) == 1 else Joined(parts)


def propagation_for(
    base: Propagation, outputs: Sequence[str], simulated: bool, findings: Findings
) -> Propagation:
    """A propagation that has these outputs: `base` itself, if it has them."""
    main = base.job.runner
    problem = main.problem
    solver = solver_for(problem, main.solver, outputs, simulated)
    if solver is main.solver:
        return base
    runner = Runner(problem, solver, main.executor)
    design = Design.of(problem, False)
    watched = {name: int(problem.output_columns(solver.layout, name)[-1]) for name in outputs}
    is_of_fleet = {problem.outputs.source(name) for name in outputs} == {Source.FLEET}
    # One row of a fleet is hundreds of solves.
    known = KnownSolves(problem.run.tolerance, earlier=problem.run.tolerance) if is_of_fleet else None
    found = converge(Job(runner, solver.name.capitalize(), known=known), design, watching(watched), findings)
    if is_of_fleet:
        base.others.setdefault(Source.FLEET, found)
    return found


def with_fallback(task: Callable[[bool], T], key: str) -> T:
    """Does the task with exact solvers; or, if one declines, by simulation."""
    try:
        return task(False)
    except Unsupported as first:
        try:
            return task(True)
        except Unsupported as second:
            raise StudyError(f"no solver can give this: {first}; and by simulation, {second}", key) from None


def on_outputs(
    add: Callable[[Findings, Propagation], None], outputs: Callable[[Problem], Sequence[str]], key: str
) -> Callable[[Findings, Propagation], None]:
    """An analysis that is given a propagation of the outputs that it reads."""

    def run(findings: Findings, base: Propagation) -> None:
        problem = base.job.runner.problem
        names = outputs(problem)
        if all(problem.outputs.source(name) is Source.MAIN for name in names):
            add(findings, base)
        else:
            with_fallback(
                lambda simulated: add(findings, propagation_for(base, names, simulated, findings)), key
            )

    return run


def require_defined(found: Propagation, output: str, key: str) -> None:
    """Refuses an output of the long run that has no value for some of the samples."""
    layout = found.job.runner.layout
    problem = found.job.runner.problem
    if problem.outputs.source(output) is Source.LONG_RUN and layout.view(found.sample.mean, "undefined") > 0:
        why = "the component may never fail" if problem.system.can_fail else "the states cycle for ever"
        raise StudyError(
            f"{output} has no finite value for some values of the factors, as {why}; name another output", key
        )


def long_run_too(problem: Problem) -> list[str]:
    """The cost rate, if the study has one."""
    has_rate = problem.run.long_run and problem.system.tariff and not problem.system.can_fail
    return ["cost_rate"] if has_rate else []


def totals(problem: Problem) -> list[str]:
    """What a grid and bounds give besides the solver's own outputs. A study has one at most."""
    return ["fleet.failures"] if problem.study.fleet else long_run_too(problem)
