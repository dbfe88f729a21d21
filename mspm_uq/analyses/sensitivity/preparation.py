"""Gets an output ready to be ranked: searches the tails of its variance, and solves more until the fit is
close.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mspm_uq.analyses.sensitivity import response as responses
from mspm_uq.analyses.sensitivity.keys import Sensitivity
from mspm_uq.analyses.sensitivity.ranked_inputs import GOAL, Ranking, index_times, of_earlier_times
from mspm_uq.analyses.sensitivity.response import Fitted, Misfit, Response
from mspm_uq.analyses.sensitivity.sampling_law import SamplingLaw, Weighted, toward_variance
from mspm_uq.core.outer import favouring
from mspm_uq.core.outer.adaptation import converge, lies_beyond_samples
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.job import Job, Solved
from mspm_uq.core.outer.propagation import Propagation, propagate_again
from mspm_uq.core.outer.targets import Target, column_target
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inputs import Group
from mspm_uq.factors.sampling import whole_replicates
from mspm_uq.factors.sources import ByState
from mspm_uq.model.states import StateModel

# These decide how much work is done. The fit's error is in the intervals whatever they are.
_EFFORT = 2e10
"""The effort that may be added, as solvers count it: about 20 seconds."""
_MOST_SOLVES = 2**12
"""No solves are added past this many in all."""
_FIRST_TURNS = 2
"""This many turns add solves only where the variance lies. After those, every other turn adds them
everywhere.
"""
_NEAR_ENOUGH = 2
"""After the first turns, an error within this many times the goal is not worth doubling the solves."""
_PROGRESS = 0.85
"""More solves are given up if two rounds of them leave over this share of the error."""
_POOR = 0.02
"""A half-width from the fit alone, at which solving every point may do better."""
_SAME_EVIDENCE = 1e-3
"""Evidence ties no factors together if its likelihood varies by less than this, relatively."""
_FEWEST_ADDED = 64
"""The fewest solves that a turn adds."""


def tied_by_evidence(base: Propagation) -> frozenset[str]:
    """The factors that a history or a hybrid network bears on, and so ties together."""
    problem = base.job.runner.problem
    chances = base.solved.evidence[:, 0, -1]
    if not problem.weighs or np.ptp(chances) <= _SAME_EVIDENCE * chances.max():
        return frozenset()
    inputs = problem.inputs
    used = set[str]()
    if problem.study.history and isinstance(problem.system, StateModel):
        used |= problem.system.dynamic_names & inputs.needs.keys()
    if inputs.varying_tables:
        used |= {name for name, source in inputs.sources.items() if isinstance(source, ByState)}
    return frozenset(with_ancestors(used | inputs.weighed_names, inputs.needs)).intersection(inputs.factors)


def misfit_of(response: Response, pilot: Weighted) -> Misfit:
    misfit = response.misfit(pilot.mean, pilot.variance)
    return misfit._replace(share=misfit.share + pilot.doubted_share)


def prepare(
    base: Propagation,
    settings: Sensitivity,
    linked: list[Group],
    ranked: dict[str, Group],
    tied: frozenset[str],
) -> Ranking:
    problem = base.job.runner.problem
    columns = problem.output_columns(base.job.runner.layout, settings.output)[index_times(problem)]
    log = settings.output if settings.log else ""
    found = base
    places = columns
    if _needs_search(base, columns, settings):
        job = Job(base.job.runner, "Sensitivity", columns)
        found = converge(job, base.reusable_design, _mean_and_variance)
        places = np.arange(len(columns))

    def ranking_of(response: Response) -> Ranking:
        law, pilot = toward_variance(response)
        return Ranking(response, law, pilot, misfit_of(response, pilot), settings, linked, ranked, tied)

    def with_own_horizon(ranking: Ranking) -> Ranking:
        if len(places) == 1:
            return ranking
        return ranking._replace(horizon=ranking_of(Fitted(ranking.response.found, places[-1:], log)))

    if found.design.space.exact:
        return ranking_of(responses.Listed(found, places, log))
    spent = 0.0
    errors = list[float]()
    best = None
    while found.sample.population:
        law = None
        if found.sample.can_fit:
            ranking = ranking_of(Fitted(found, places, log))
            law = ranking.law
            error = _error(ranking)
            if not errors or error <= min(errors):
                best = ranking
            errors.append(error)
            goal = GOAL if len(errors) <= _FIRST_TURNS else _NEAR_ENOUGH * GOAL
            has_stalled = len(errors) > 2 and not min(errors[-2:]) < _PROGRESS * min(errors[:-2])
            if error <= goal or has_stalled:
                break
        design = _more_solves(found, places, law, len(errors))
        each = float(found.job.runner.cost.of(np.array(design.histories)))
        spent += each * max(design.size - found.design.size, found.design.size)
        if spent > _EFFORT or design.size > max(_MOST_SOLVES, base.design.size):
            break
        found = propagate_again(found, design)
    if best and (settings.method == "chaos" or _error(best, earlier=False) <= _POOR):
        return with_own_horizon(best)
    solved = responses.Solved(found, places, log)
    # A share from n plain base samples has a half-width of about 2 / √n; and the noise of each is in it.
    count = max(solved.most_points / (2 * len(ranked) + 2), settings.samples)
    if (
        best
        and _error(best, earlier=False) <= 2 / np.sqrt(count) + solved.noise[-1] / best.pilot.variance[-1]
    ):
        return with_own_horizon(best)
    return ranking_of(solved)


def _error(ranking: Ranking, *, earlier: bool = True) -> float:
    """The most that the fit can leave of an index, as compared with the goal."""
    margins = np.nan_to_num(ranking.misfit.margin(np.array(0.5), ranking.confidence))
    if not earlier:
        return float(margins[-1])
    return float(max(margins[-1], of_earlier_times(margins)))


def _needs_search(base: Propagation, columns: Array, settings: Sensitivity) -> bool:
    """Whether the tails must be searched for this output. They need not be if the study's own search was for
    it, and its variance lies within the samples too.
    """
    problem = base.job.runner.problem
    sample = base.sample.take(columns[-1:])
    if base.design.space.exact:
        return False
    if settings.output not in (problem.headline, problem.run.headline, "reliability", "cost"):
        return "failure" in base.job.runner.layout.spans
    if settings.log or settings.method == "borgonovo":
        return False
    squares = sample.derive(
        lambda value, spread, _: ((value - sample.mean) ** 2 / _scale(sample.value), 0 * spread)
    )
    return lies_beyond_samples(squares)


def _scale(values: Array) -> float:
    """What squared deviations are divided by, to keep them within the range that the search resolves."""
    return float(np.ptp(values)) or 1.0


def _mean_and_variance(found: Propagation) -> list[Target]:
    last = len(found.job.kept) - 1
    mean = float(found.sample.mean[last])
    scale = _scale(found.sample.value[:, last])

    def read(solved: Solved) -> tuple[Array, Array]:
        distance = np.abs(solved.value[:, 0, last] - mean)
        error = solved.error[:, 0, last]
        return distance**2 / scale, 2 * distance * error / scale

    return [column_target("the output", 0, last), Target("its variance", (0,), read)]


def _more_solves(found: Propagation, places: Array, law: SamplingLaw | None, turn: int) -> Design:
    """A design with more solves: by turns where the variance lies, and everywhere, in case the fit is wrong
    about that.
    """
    design = found.design
    is_first = turn <= _FIRST_TURNS
    favours = is_first or turn % 2 == 0
    count = whole_replicates(max(design.size // (turn + 1 if is_first else 2), _FEWEST_ADDED))
    if law and favours and law.mixture:
        added = [(part, count * share) for part, share in law.mixture]
        proposals = [*design.proposals, *added]
        tails = design.tail_proposals + len(added)
        return replace(design, proposals=proposals, tail_proposals=tails, grown=True)
    if law and favours:
        more = favouring.where_the_mean_is(found.sample.take(places[-1:]), count)
        if more:
            return more
    return design.enlarged(2)
