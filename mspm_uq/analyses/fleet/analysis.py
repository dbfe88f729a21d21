"""The fleet's expected failures, the law of their count, and its units in order of risk."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mspm_uq.analyses.analysis import Analysis
from mspm_uq.analyses.fleet.checks import with_fleet
from mspm_uq.analyses.fleet.counts import approximate_interval, central_interval, count_law
from mspm_uq.analyses.fleet.facts import BACKTEST, FORECAST
from mspm_uq.analyses.fleet.limit_dates import add_limit_dates, check_periods
from mspm_uq.analyses.fleet.register import Register
from mspm_uq.analyses.fleet.report import Fleet
from mspm_uq.analyses.fleet.solver import FleetSolver
from mspm_uq.analyses.records.table.rows import row_error
from mspm_uq.core.findings import MEAN, Findings
from mspm_uq.core.other_outputs import on_outputs
from mspm_uq.core.outer.controls import calibrated_anew
from mspm_uq.core.outer.intervals import estimate, estimate_with_law
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.problem import Problem
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.outputs import Source
from mspm_uq.solvers.base import Layout, Solver

_NEGLIGIBLE = 1e-6
"""The chances of at least 1, 2, ... failures are listed until they fall under this."""
_TAIL_DEVIATIONS, _TAIL_COUNTS = 7, 12
"""The law of the count is computed up to its largest mean, plus so many Poisson standard deviations, plus so
many failures. Its last entry holds all that lies beyond.
"""
_TAIL_ERROR_MARGIN = 1.5
"""A safety factor on the first-order estimate of the error in the chance of at least so many failures."""
_MOST_PROBED_KINDS = 2000
"""With so many kinds of unit or more, the law of the count is not computed for the sample's probes. It limits
the work.
"""
_NOTABLE_ERROR, _NOTABLE_SHARE = 0.05, 0.1
"""There is a warning if the expected count has more than this relative error in more than this share of the
samples. The warning's words state the first.
"""


def _forecast(findings: Findings, found: Propagation) -> None:
    runner = found.job.runner
    problem = runner.problem
    layout = runner.layout
    solver = runner.solver
    sample = found.sample
    assert isinstance(solver, FleetSolver)
    register = problem.part(Register)
    confidence = problem.run.confidence
    assert register
    kind_of = solver.kind_of
    counts = solver.counts
    columns = layout.columns("fleet_units")
    chances, errors = (layout.view(array, "fleet_units") for array in (sample.value, sample.spread))
    for unit, kind in zip(register.units, kind_of, strict=True):
        if unit.seen and (errors[:, kind] >= 1).all():
            error = row_error(
                unit.name,
                unit.row,
                f"the model cannot give what is known of it at age {unit.age:g}; mend the row",
            )
            has_register = problem.study.fleet and problem.study.fleet.values
            raise type(error)(error.problem, "fleet.values" if has_register else error.key)
    by_kind, law = estimate_with_law(sample.take(columns), confidence)
    order = np.argsort(-by_kind[MEAN, kind_of], kind="stable")
    units = [register.units[at] for at in order]
    total = int(counts.sum())
    findings.labels |= {
        "ahead": layout.labels["ahead"],
        "fleet_unit": [unit.name for unit in units],
        "side": ["low", "high"],
    }
    findings.add_estimate(
        "fleet_units", ("fleet_unit",), (by_kind, law), lambda array: np.clip(array[:, kind_of[order]], 0, 1)
    )
    findings.add("fleet_ages", ("fleet_unit",), np.array([unit.age for unit in units]))
    findings.add("fleet_alike", ("fleet_unit",), np.array([unit.alike for unit in units]))
    findings.add(
        "fleet_failures",
        ("statistic", "ahead"),
        np.clip(estimate(sample.take(layout.columns("fleet_failures")), confidence), 0, total),
    )
    if "fleet_cost" in layout.spans:
        findings.add(
            "fleet_cost",
            ("statistic",),
            estimate(sample.take(layout.columns("fleet_cost")[None]), confidence)[:, 0],
        )

    means = layout.view(sample.value, "fleet_failures")
    largest = means[:, -1].max()
    width = min(math.ceil(largest + _TAIL_DEVIATIONS * math.sqrt(largest) + _TAIL_COUNTS), total) + 1

    def at_least(value: Array, spread: Array, _: bool) -> tuple[Array, Array]:
        """For each sample, the chances of at least 1, 2, ... failures, and their errors."""
        law = count_law(layout.view(value, "fleet_units"), counts, width)
        doubt = layout.view(spread, "fleet_units") @ counts
        tails = law[:, ::-1].cumsum(1)[:, -2::-1]
        return tails, np.minimum(_TAIL_ERROR_MARGIN * doubt[:, None] * law[:, :-1], 1) + 1e-16

    def of_tails(plain: Sample) -> Sample:
        return plain.derive(at_least)

    if len(counts) < _MOST_PROBED_KINDS:
        of_counts = calibrated_anew(found, of_tails, 0)
    else:
        of_counts = of_tails(replace(sample, probes=()))
    tails, law = estimate_with_law(of_counts, confidence)
    shown = max(int((tails[MEAN] >= _NEGLIGIBLE).sum()), 1)
    findings.labels["at_least"] = list(range(1, shown + 1))
    findings.add_estimate("fleet_at_least", ("at_least",), (tails, law), lambda array: array[:, :shown])
    squares = layout.view(sample.value, "fleet_squares")
    cumulative = np.append(1 - tails[MEAN], 1)
    band = [
        approximate_interval(means[:, at], squares[:, at], sample.weights, width, confidence)
        for at in range(means.shape[1] - 1)
    ]
    final = central_interval(cumulative, confidence)
    findings.add("fleet_prediction", ("ahead", "side"), np.minimum([*band, final], final))
    FORECAST.record(findings, {"units": total, "prediction": final, "simulated": solver.simulated})
    is_rough = errors @ counts > _NOTABLE_ERROR * (chances @ counts)
    if is_rough @ sample.weights > _NOTABLE_SHARE:
        findings.warn(
            "The fleet's forecast has a numerical error of over 5%. Raise run.histories, or lower "
            "run.tolerance."
        )
    add_limit_dates(findings, found, units, simulated=solver.simulated)
    if register.failures is not None:
        _add_outcome(
            findings, register.failures, np.array([unit.alike for unit in register.units]), cumulative
        )
        watched_less = sum(
            unit.alike for unit in register.units if unit.ahead and unit.ahead < register.ahead
        )
        BACKTEST.of(findings).update({"cut": problem.cut, "watched_less": watched_less})


def _add_outcome(findings: Findings, failures: Array, alike: Array, cumulative: Array) -> None:
    """Adds what happened in a back-test, and where that lies in the forecast's distribution function,
    `cumulative`.
    """
    times = np.array(findings.labels["ahead"])
    findings.add("fleet_observed", ("ahead",), (failures <= times[:, None] * (1 + 1e-9)) @ alike)
    observed = int(findings["fleet_observed"][-1])
    low, high = FORECAST.of(findings)["prediction"]
    below = np.append(0, cumulative)  # The chance of fewer than 0, 1, ... failures.
    fewer = below[min(observed, len(cumulative))]
    at_most = below[min(observed + 1, len(cumulative))]
    BACKTEST.record(
        findings,
        {
            "observed": observed,
            "holds": low <= observed <= high,
            "at_most": float(at_most),
            "at_least": float(1 - fewer),
        },
    )


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    if not problem.study.fleet:
        return []
    register = problem.part(Register)
    if not register:
        raise StudyError(
            "no unit of the records is left working; give a `file` of units, or back-test them", "fleet"
        )
    return [Stage("fleet", samples, len(register.units))]


def _solver(problem: Problem, simulated: bool) -> Solver:
    return FleetSolver(problem, simulated=simulated)


def _prepare(problem: Problem) -> Problem:
    if not problem.study.fleet:
        return problem
    return replace(with_fleet(problem), other_solvers={**problem.other_solvers, Source.FLEET: _solver})


FLEET = Analysis(
    _stages, on_outputs(_forecast, lambda _: ["fleet.failures"], "fleet"), Fleet(), _prepare, check_periods
)
