"""Adds draws, solves or histories, whichever leaves the most error, until a precision is met."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mspm_uq.core.findings import Findings
from mspm_uq.core.outer import favouring
from mspm_uq.core.outer.bands import quantiles
from mspm_uq.core.outer.controls import calibrated
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.intervals import mean_errors
from mspm_uq.core.outer.propagation import Propagation, propagate_again
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.problem import Problem

# These decide how much work is done, and of which kind. The errors that are stated hold whatever they are.
_EFFORT_BY_DEFAULT = 2e10
"""The effort that may be added, as solvers count it: about 20 seconds of one processor."""
_EFFORT_IF_STATED = 3e11
"""The same where the study states `run.precision`: about 5 minutes."""
_SOLVES_BY_DEFAULT = 2**13
"""The most solves that a sample may grow to."""
_SOLVES_IF_STATED = 2**16
"""The same where the study states `run.precision`."""
_DEARER_FIT = 4
"""A simulator gets this many times fewer solves, as a fit to them is dearer."""
_MOST_NUMBERS = 2**23
"""The most solves times columns. It keeps the results under about a gigabyte."""
_FREE_PRECISION = 1e-3
"""With no precision asked, draws alone are added, until they leave this relative error."""
_FREE_DRAWS = 2**18
"""With no precision asked, the large sample grows no larger than this."""
_NEGLIGIBLE = 1e-25
"""Solvers do not resolve a smaller error."""
_FIRST_FAVOURED = 64
"""The fewest favoured solves that are worth adding at once."""
_PROGRESS = 0.9
"""More solves are given up if `_PATIENCE` rounds of them leave over this share of the error."""
_PATIENCE = 3
_AIM_OF_DRAWS = 0.9
"""Draws are added to reach this share of the precision, so that the next round is likely the last."""
_MOST_GROWTH_OF_DRAWS = 8
"""The large sample grows at most this many times in a round."""
_MOSTLY_NOISE = 0.6
"""Histories are added, and not samples, if noise alone would leave this share of the solves' error."""
_SPARE_HISTORIES = 1.2
"""This many times the histories that should meet the precision are simulated, as the error is
itself noisy.
"""
_LEAST_GROWTH_OF_HISTORIES = 1.5
"""All histories are simulated anew in each round, so a smaller growth is not worth a round."""
_LEAST_GROWTH_IF_STATED = 1.01
"""For a stated precision, a last round is made even if the cap allows only this growth."""
_MOST_GROWTH_OF_HISTORIES = 30
"""The histories grow at most this many times in a round."""


class Error(NamedTuple):
    """The half-width of a mean or of a band's end, and what some sources alone would leave. All are
    relative.
    """

    total: float
    of_draws: float
    of_noise: float
    of_solver: float
    level: float | None
    """None for the mean."""

    @property
    def of_solves(self) -> float:
        """The part that the solves leave, their noise included."""
        if self.total < math.inf:
            return math.sqrt(max((self.total - self.of_solver) ** 2 - self.of_draws**2, 0))
        return math.inf


@dataclass(frozen=True)
class Goal:
    precision: float | None
    levels: tuple[float, ...]
    """The quantiles over the factors that must meet it, beside the mean."""
    adds_samples: bool
    adds_histories: bool
    effort: float

    @classmethod
    def of(cls, problem: Problem) -> Goal:
        run = problem.run
        band = (1 - run.confidence) / 2, (1 + run.confidence) / 2
        if run.precision is not None:
            return cls(run.precision, band, adds_samples=True, adds_histories=True, effort=_EFFORT_IF_STATED)
        has_precision = problem.precision is not None
        return cls(
            problem.precision,
            band,
            adds_samples=has_precision,
            adds_histories=has_precision and not run.states("histories"),
            effort=_EFFORT_BY_DEFAULT,
        )


def errors_of(sample: Sample, confidence: float, levels: Sequence[float]) -> list[Error]:
    """The errors of the mean of the sample's one column, and then of its quantile at each level."""

    def share_of(value: float, error: float) -> float:
        if error <= _NEGLIGIBLE:
            return 0.0
        return error / abs(value) if value else math.inf

    def relative(value: float, *errors: float) -> list[float]:
        return [share_of(value, error) for error in errors]

    mean = mean_errors(sample, confidence)
    total, draws, inner = (float(part.mean()) for part in (mean.margins, mean.of_draws, mean.of_inner_loop))
    noise, solver = (0.0, inner) if sample.histories is None else (inner, 0.0)
    parts = relative(float(sample.mean[0]), total, draws, noise, solver + float(mean.of_invalid.mean()))
    errors = [Error(*parts, None)]  # type: ignore[call-arg,arg-type]
    if levels and sample.has_band:
        ends = np.array(quantiles(sample, levels, confidence, [np.zeros(1, int)]))[..., 0].T.tolist()
        for level, (value, low, high, draws, noise, solver) in zip(levels, ends, strict=True):
            errors.append(Error(*relative(value, (high - low) / 2, draws, noise, solver), level))  # type: ignore[call-arg,arg-type]
    return errors


def refine(
    found: Propagation, watched: list[int], goal: Goal, derived: Callable[[Sample], Sample] | None = None
) -> tuple[Propagation, float]:
    """Adds work until the goal is met or out of reach. Also returns the relative half-width that was reached.

    The goal is judged on the first of the watched columns, or on one that is `derived` from the whole sample.
    """
    confidence = found.job.runner.problem.run.confidence
    column = np.array(watched[:1])
    spent = 0.0
    after_solves = list[float]()
    while True:
        sample = derived(found.sample) if derived else found.sample.take(column)
        errors = errors_of(sample, confidence, goal.levels)
        reached = max(error.total for error in errors)
        if (more := _with_more_draws(found, errors, goal.precision, watched)) is not None:
            found = more
            continue
        if goal.precision is None or reached <= goal.precision:
            return found, reached
        # More solves help only where they leave much of the error.
        lacking = [
            error
            for error in errors
            if error.total > goal.precision and error.of_solves > max(error.of_draws, error.of_solver) / 2
        ]
        if not lacking:
            return found, reached
        worst = max(lacking, key=lambda error: error.of_solves)
        if _needs_histories(found, worst) and goal.adds_histories:
            design, effort = _more_histories(found, worst, goal, spent)
        elif len(after_solves) >= _PATIENCE and not reached < _PROGRESS * after_solves[-_PATIENCE]:
            return found, reached
        else:
            design, effort = _more_solves(found, sample, lacking, goal, spent, len(after_solves))
            after_solves.append(reached)
        if design is None:
            return found, reached
        found = calibrated(propagate_again(found, design), watched)
        spent = spent + effort


def add_precision(findings: Findings, problem: Problem, name: str, reached: float, simulates: bool) -> None:
    """Records whether the precision was met, and warns if not. `name` is the output that it was judged on."""
    if (target := problem.precision) is None:
        return
    met = bool(reached <= target)
    run = problem.run
    findings.facts["precision"] = {
        "target": target,
        "reached": reached if reached < math.inf else None,
        "met": met,
    }
    if met:
        return
    error = (
        f"a relative half-width of {reached:.2g}" if reached < math.inf else "an error as large as the value"
    )
    if run.precision is None:
        findings.warn(
            f"The default precision of {target:g} was not met within the bound on effort: the mean of "
            f"{name}, or an end of its band, has {error}. The stated errors hold. To allow more "
            "work, set run.precision."
        )
    else:
        cap = f"the cap run.max_histories = {run.max_histories:,}, or " if simulates else ""
        findings.warn(
            f"run.precision = {target:g} was not met: {cap}the bound on effort stopped the run at {error}."
        )


def _with_more_draws(
    found: Propagation, errors: list[Error], precision: float | None, watched: list[int]
) -> Propagation | None:
    """The propagation with a larger large sample. None if that is large enough, or can be no larger."""
    if (population := found.sample.population) is None:
        return None

    def wanted(size: int, errors: list[Error], most: int) -> int:
        goal = precision or _FREE_PRECISION
        short = [
            error.of_draws / (_AIM_OF_DRAWS * goal)
            for error in errors
            if error.total > goal and error.of_draws > max(error.of_solves, error.of_solver, goal / 2)
        ]
        # The error of Sobol points falls about as their number to the power -2/3.
        growth = (
            2 ** math.ceil(math.log2(np.clip(max(short) ** 1.5, 2, _MOST_GROWTH_OF_DRAWS))) if short else 1
        )
        return max(size, min(size * growth, most, most if precision else _FREE_DRAWS))

    for_means = wanted(population.size_for_means, errors[:1], population.most_draws(with_tails=True))
    for_band = wanted(population.size, errors[1:], population.most_draws(with_tails=False))
    if for_means > population.size_for_means:
        return calibrated(found.with_draws(for_band, for_means), watched)
    return found.with_draws(for_band, for_means) if for_band > population.size else None


def _needs_histories(found: Propagation, error: Error) -> bool:
    sample = found.sample
    has_no_samples = not sample.has_band or found.design.space.exact
    return sample.histories is not None and (
        has_no_samples or error.of_noise >= _MOSTLY_NOISE * error.of_solves
    )


def _effort(found: Propagation, design: Design) -> float:
    runner = found.job.runner
    return float(runner.cost.of(design.draw(runner.problem.rows_seed).histories).sum())


def _more_histories(
    found: Propagation, error: Error, goal: Goal, spent: float
) -> tuple[Design | None, float]:
    """A design with more histories, or None, and the effort of simulating them all anew. A stated precision
    is bounded by `run.max_histories` alone.
    """
    assert goal.precision
    run = found.job.runner.problem.run
    design = found.design
    most = run.max_histories / found.drawn.histories.sum()
    if run.precision is None:
        most = min(most, (goal.effort - spent) / _effort(found, design))
    growth = min(
        max(_SPARE_HISTORIES * (error.total / goal.precision) ** 2, _LEAST_GROWTH_OF_HISTORIES),
        _MOST_GROWTH_OF_HISTORIES,
        most,
    )
    if (
        growth < (_LEAST_GROWTH_IF_STATED if run.precision else _LEAST_GROWTH_OF_HISTORIES)
        or int(design.histories * growth) == design.histories
    ):
        return None, 0.0
    design = replace(design, histories=int(design.histories * growth))
    return design, _effort(found, design)


def _more_solves(
    found: Propagation, sample: Sample, lacking: list[Error], goal: Goal, spent: float, turn: int
) -> tuple[Design | None, float]:
    """A design with more solves, or None, and their effort. They go by turns where the fit says that they are
    needed, and everywhere, in case it is wrong.
    """
    assert goal.precision
    design = found.design
    count = len(sample.value)
    run = found.job.runner.problem.run
    if not (goal.adds_samples and sample.has_band) or design.space.exact:
        return None, 0.0
    each = _effort(found, design) / count
    most: float = _SOLVES_IF_STATED if run.precision else _SOLVES_BY_DEFAULT
    if sample.histories is not None:
        most = min(most / _DEARER_FIT, count * run.max_histories / found.drawn.histories.sum())
    most = min(most, _MOST_NUMBERS / found.sample.value.shape[1], count + (goal.effort - spent) / each)
    added = int(min(max(_FIRST_FAVOURED, count * turn // 2), most - count))
    more = None
    if turn % 2 == 0 and sample.can_fit and added >= _FIRST_FAVOURED:
        if levels := [error.level for error in lacking if error.level is not None]:
            more = favouring.at_quantiles(sample, levels, added)
        else:
            more = favouring.where_the_mean_is(sample, added)
    if more is None:
        # In powers of two, at which Sobol points are most even.
        growth = min(4 if max(error.total for error in lacking) > 2 * goal.precision else 2, most / count)
        more = design.enlarged(2 ** int(math.log2(growth))) if growth >= 2 else None
    return (None, 0.0) if more is None else (more, each * max(more.size - count, 0))
