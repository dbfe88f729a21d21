"""When each unit of a fleet passes the limit of a requirement on failure.

A unit's probabilities are from now on, given all that is known of it, as `[history]` would give them. Its
periods count from now too. The search ends at `fleet.ahead`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mspm_uq.analyses.fleet.facts import LIMITED_UNITS, LimitedUnits
from mspm_uq.analyses.fleet.register import Register, Unit
from mspm_uq.analyses.fleet.solver import FleetSolver
from mspm_uq.analyses.requirements.judging import VALUE, WORST, crossing, judged_values
from mspm_uq.analyses.requirements.limits import Course, Limit, limits_of
from mspm_uq.analyses.requirements.series import Series
from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.controls import calibrated
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.propagation import Propagation, propagate
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import Runner
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array

_STEPS = 32
"""The steps of a unit's curve, for a limit on its total. The date is interpolated between them."""
_MOST_PERIODS = 1000
"""The most periods in a forecast, for a limit on each period. Each is a step of every unit's curve."""
_NUMBERS_AT_ONCE = 2**13
"""The most units times steps that are solved together. It limits the memory that each sample takes."""


def limits_on_units(problem: Problem) -> list[Limit]:
    """The study's limits on failure or reliability, with times that count from now. A back-test has none."""
    register = problem.part(Register)
    if not register or register.failures is not None:
        return []
    return [
        replace(limit, start=0.0, until=register.ahead)
        for limit in limits_of(problem)
        if limit.name in problem.study.requirements
        and (limit.output, limit.side) in (("failure", 1), ("reliability", -1))
    ]


def check_periods(problem: Problem) -> None:
    for limit in limits_on_units(problem):
        if limit.per and (limit.has_part_period or limit.whole_periods > _MOST_PERIODS):
            raise StudyError(
                f"each unit is held against {limit.key} for this long, so it must be a whole number of "
                f"periods of {limit.per:g}, and at most {_MOST_PERIODS:,}",
                "fleet.ahead",
            )


def add_limit_dates(findings: Findings, found: Propagation, units: list[Unit], *, simulated: bool) -> None:
    """`found` is the fleet's own propagation, whose design serves here too."""
    limits = limits_on_units(found.job.runner.problem)
    if not limits:
        return
    times = np.zeros((2, len(limits), len(units)))
    for at, limit in enumerate(limits):
        steps = limit.whole_periods if limit.per else _STEPS
        size = max(_NUMBERS_AT_ONCE // steps, 1)
        for first in range(0, len(units), size):
            part = slice(first, first + size)
            times[:, at, part] = _times_within(found, limit, units[part], steps, simulated)
    findings.labels |= {"fleet_limit": [limit.name for limit in limits], "sureness": ["estimate", "earliest"]}
    findings.add("fleet_met_for", ("sureness", "fleet_limit", "fleet_unit"), times)
    alike = np.array([unit.alike for unit in units])
    counts = {
        limit.name: LimitedUnits(
            passing=int(alike @ (estimate < math.inf)),
            undecided=int(alike @ ((earliest < math.inf) & (estimate == math.inf))),
        )
        for limit, estimate, earliest in zip(limits, *times, strict=True)
    }
    LIMITED_UNITS.record(findings, counts)


def _times_within(found: Propagation, limit: Limit, units: list[Unit], steps: int, simulated: bool) -> Array:
    """(2, units): for how long each meets the limit, and the least that the error allows."""
    fleet_runner = found.job.runner
    problem = fleet_runner.problem
    solver = FleetSolver(problem, simulated=simulated, curves=(units, steps))
    runner = Runner(problem, solver, fleet_runner.executor)
    columns = solver.layout.columns("fleet_curves")[:, 1:]
    job = Job(runner, "Dates of the fleet", columns.ravel()[::-1], known=found.job.known)
    sample = calibrated(propagate(job, found.reusable_design, probing=False)).sample
    curves = sample.take(np.arange(columns.size)[::-1])
    times = solver.times
    if limit.output == "reliability":
        limit = replace(limit, output="failure", bound=1 - limit.bound, side=1, course=Course.RISING)
    if limit.per:
        # All units are judged as one long series of periods.
        series = Series(limit, np.zeros(columns.size), _by_period(curves, steps))
        curves = _worst_so_far(series.of_rows, steps) if limit.confidence else series.of_population
    judged = judged_values(limit, curves, problem.run.confidence).reshape(3, -1, steps)[[VALUE, WORST]]
    if not limit.per:
        judged = np.pad(judged, ((0, 0), (0, 0), (1, 0)))
    estimated, worst = ([crossing(limit, times, curve) for curve in each] for each in judged)
    by_kind = np.array(
        [[each.time for each in estimated], [max(each.time - each.doubt, 0) for each in worst]]
    )
    return by_kind[:, solver.kind_of]


def _by_period(curves: Sample, steps: int) -> Sample:
    """Turns each unit's failure by the end of each step into its failure within that step, followed by its
    survival to the step's start.
    """

    def change(value: Array, error: Array, _: bool) -> tuple[Array, Array]:
        failure, bound = (part.reshape(len(part), -1, steps) for part in (value, error))
        before, earlier_bound = (
            np.pad(part[..., :-1], ((0, 0), (0, 0), (1, 0))) for part in (failure, bound)
        )
        values = np.maximum(failure - before, 0), 1 - before
        bounds = bound + earlier_bound, earlier_bound
        return np.stack(values, 1).reshape(len(value), -1), np.stack(bounds, 1).reshape(len(value), -1)

    return curves.derive(change)


def _worst_so_far(periods: Sample, steps: int) -> Sample:
    def change(value: Array, error: Array, _: bool) -> tuple[Array, Array]:
        worst, bound = (
            np.maximum.accumulate(part.reshape(len(part), -1, steps), 2) for part in (value, error)
        )
        return worst.reshape(value.shape), bound.reshape(value.shape)

    return periods.derive(change)
