"""One pass of the outer loop: draw the design's samples, solve each, and probe the tails."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mspm_uq.analysis.outer.design import Design, Drawn
from mspm_uq.analysis.outer.job import Job, Solved
from mspm_uq.analysis.outer.ranges import column_ranges, cost_steps, steered_ranges, working_limits
from mspm_uq.analysis.outer.sample import Probes, Sample
from mspm_uq.analysis.outer.tail_probes import Probed, probe_rays
from mspm_uq.errors import StudyError
from mspm_uq.factors.sampling import Purpose, streams
from mspm_uq.factors.sources import Rows
from mspm_uq.solvers.base import Unsupported
from mspm_uq.study.problem import Problem

_NEGLIGIBLE = 1e-3
"""Of the headline's mean: the weight of proposed samples that may be left out without a word."""


@dataclass(frozen=True)
class Propagation:
    job: Job
    design: Design
    drawn: Drawn
    rows: Rows
    """The factors' values, for each sample and setting."""
    solved: Solved
    samples: list[Sample]
    """One for each setting."""
    rays: Probed | None = None
    invalid: float = 0.0
    """The probability of the tail that was left out, because the model is invalid there."""

    @property
    def sample(self) -> Sample:
        (sample,) = self.samples
        return sample

    def with_probes(self, probed: Probed, settings: list[int]) -> Propagation:
        """`probed` was solved at these settings."""
        samples, stratum, solved = list(self.samples), self.design.stratum_at(probed.points), probed.solved
        errors = solved.error
        for at, setting in enumerate(settings):
            usual = np.average(self.solved.evidence[:, setting, -1], weights=self.drawn.weights)
            ratio = solved.evidence[:, at, -1] / usual
            probes = Probes(
                solved.value[:, at],
                errors[:, at],
                probed.mass * ratio,
                probed.weight * ratio,
                stratum,
                solved.states,
            )
            samples[setting] = replace(samples[setting], probes=(*samples[setting].probes, probes))
        return replace(self, samples=samples)


class ImpossibleHistory(StudyError):
    pass


def propagate(job: Job, design: Design, *, probing: bool = True) -> Propagation:
    runner, space = job.runner, design.space
    problem, layout, kept = runner.problem, runner.layout, job.kept
    has_band = bool(problem.inputs.factors) and not problem.redraws
    headline = problem.output_columns(layout, problem.headline)[-1] if "failure" in layout.spans else 0
    lead = int(np.argmax(kept == headline))
    drawn, solved, invalid = _solve(job, design, lead)
    rows = job.rows(space, drawn.points, drawn.pool)
    unsought = space.listed and not space.listed.complete and not design.adaptive
    template = Sample(
        value=solved.value[:, 0],
        spread=solved.spread[:, 0],
        histories=None,
        is_probability=layout.is_probability[kept],
        replicates=drawn.replicates,
        replicate=drawn.replicate,
        has_band=has_band,
        importance=drawn.weights,
        stratum=drawn.stratum,
        states=solved.states,
        steered=runner.solver.weighs,
        step_bias=runner.solver.step_bias,
        proposed=bool(drawn.proposed),
        unlisted=space.listed.probabilities[-1] if space.listed and unsought else 0.0,
    )
    samples = [_at_setting(template, solved, setting, drawn, problem) for setting in range(job.count)]
    if runner.solver.simulates:
        samples = _with_ranges(job, rows, samples)
    found = Propagation(job, design, drawn, rows, solved, samples, None, invalid)
    if has_band and probing and (rays := probe_rays(job, design, drawn, samples, lead)):
        return replace(found.with_probes(rays, list(range(job.count))), rays=rays)
    return found


def _solve(job: Job, design: Design, lead: int) -> tuple[Drawn, Solved, float]:
    """A proposal reaches further than the user's model may be meant to. Such samples are left out."""
    problem = job.runner.problem
    drawn = design.draw(problem.rows_seed)
    keys = streams(design.fresh_seed(problem.histories_seed), Purpose.HISTORIES, len(drawn.histories))
    count = len(keys) - drawn.proposed
    rows = job.rows(design.space, drawn.points.take(slice(count * drawn.pool)), drawn.pool)
    solved = job.solve(rows, keys[:count], drawn.histories[:count], drawn.pool)
    if not drawn.proposed:
        return drawn, solved, 0.0
    proposed = drawn.points.take(slice(count, None))
    solved = Solved.join(
        [solved, job.solve_leniently(design.space, proposed, keys[count:], drawn.histories[count:])]
    )
    valid, weights = solved.valid, drawn.weights
    assert weights is not None
    negligible = _NEGLIGIBLE * float((weights[valid] @ np.abs(solved.value[valid, :, lead])).min())
    if weights[~valid & (solved.spread[..., 0] == np.inf).any(1)].sum() > negligible:
        raise Unsupported("it cannot meet the tolerance in the tail of the factors that carries the mean")
    # They stay in their places with no weight, so that all settings of a search have the same samples.
    invalid, stand_in = float(weights[~valid].sum()), np.where(valid, np.arange(len(valid)), 0)
    drawn = drawn._replace(points=drawn.points.take(stand_in), weights=weights * valid)
    return drawn, solved.take(stand_in), invalid * (invalid > negligible)


def _at_setting(template: Sample, solved: Solved, setting: int, drawn: Drawn, problem: Problem) -> Sample:
    """With a history, each sample weighs as much as it makes the sightings likely."""
    histories = None if solved.histories is None else solved.histories[:, setting]
    sample = replace(
        template, value=solved.value[:, setting], spread=solved.spread[:, setting], histories=histories
    )
    if not problem.weighs:
        return sample
    evidence = solved.evidence[:, setting]
    if not evidence[:, -1].any():
        if not problem.study.history:
            raise StudyError(
                "no values of the factors were found that allow it; check it", "network.evidence"
            )
        index = int(np.argmin(evidence.any(0)))
        seen = problem.study.history.seen[index]
        what = (
            " or ".join(map(repr, seen.state or ()))
            if seen.damage is None
            else f"a reading of {seen.damage:g}"
        )
        what += f" at {seen.time:g}" + ("" if seen.since is None else f", since {seen.since:g},")
        why = (
            "the model gives it probability 0"
            if histories is None
            else "no simulated history had it; if it can happen, raise run.histories"
        )
        raise ImpossibleHistory(
            f"{what} is impossible after what comes before it: {why}", f"history.seen.{index}"
        )
    importance = evidence[:, -1] * (drawn.histories if drawn.weights is None else drawn.weights)
    # A sample that weighs nothing must not stretch the range of the others.
    value = np.where(importance[:, None] > 0, sample.value, sample.value[importance.argmax()])
    return replace(sample, value=value, importance=importance, conditioned=True)


def _with_ranges(job: Job, rows: Rows, samples: list[Sample]) -> list[Sample]:
    """Steered histories answer for what comes of failing, in each column that they have reached."""
    system, layout, steered = job.runner.problem.system, job.runner.layout, job.runner.solver.weighs
    working = working_limits(system, rows) if "failure_steps" in layout.spans else None
    plain = (
        column_ranges(system, layout, rows)[:, job.kept],
        cost_steps(system, layout, rows, None, steered)[:, job.kept],
    )
    narrow = plain
    if working:
        narrow = (
            steered_ranges(layout, working)[:, job.kept],
            cost_steps(system, layout, rows, working, steered)[:, job.kept],
        )
    ranged = []
    for sample in samples:
        ranges, steps = np.where(sample.noise.any(0), narrow, plain) if working else plain
        # A cost may be one event either side of the mean; or none at all, unless it is certain.
        costs = sample.mean + steps
        widened = np.stack([np.minimum(costs[0], 0), np.maximum(costs[1], 0)])
        ranges = np.where(np.isnan(steps), ranges, np.where(steps[0] < steps[1], widened, costs))
        ranged.append(replace(sample, ranges=ranges, working_ranges=bool(working)))
    return ranged
