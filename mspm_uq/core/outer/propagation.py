"""One pass of the outer loop: draw the design's samples, solve each, and probe the tails."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from mspm_uq.core.outer.design import Design, Drawn
from mspm_uq.core.outer.job import Job, Solved
from mspm_uq.core.outer.population import Population, Solves
from mspm_uq.core.outer.ranges import column_ranges, cost_steps, output_limits, steered_ranges, working_limits
from mspm_uq.core.outer.sample import Probes, Sample
from mspm_uq.core.outer.space import Points
from mspm_uq.core.outer.tail_probes import UNSEEN_SAMPLES, Probed, probe_rays
from mspm_uq.core.problem import Problem
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import Purpose, streams
from mspm_uq.factors.sources import Rows
from mspm_uq.model.abruptness import is_smooth
from mspm_uq.outputs import Source
from mspm_uq.solvers.base import Unsupported

_NEGLIGIBLE = 1e-3
"""Samples that the solver cannot solve may be left out, if they weigh under this share of the headline's
mean.
"""
_MOST_LEFT_OUT = 0.02
"""If the invalid samples weigh more than this, they are no mere tail, and stop the run."""
_FIRST_DRAWS = 2**15
"""The size that the study's large sample starts with. It grows if the precision needs that."""
_FIRST_DRAWS_OF_A_SETTING = 2**13
"""The same for each point of a grid or a search."""


@dataclass(frozen=True)
class Propagation:
    job: Job
    design: Design
    drawn: Drawn
    rows: Rows
    """The factors' values, for each sample and setting."""
    solved: Solved
    plain_samples: list[Sample]
    """One for each setting, with the design's own weights."""
    left_out: tuple[Points, Array]
    """The samples for which the model was invalid, and their weights."""
    rays: Probed | None = None
    probed: tuple[tuple[Probed, list[int]], ...] = ()
    """All the probes, each set with the settings at which it was solved."""
    calibrated: list[Sample] | None = None
    before_refining: Design | None = None
    others: dict[Source, Propagation] = field(default_factory=dict)
    """Those of the long run and of a fleet, once their analyses have solved them."""

    @property
    def samples(self) -> list[Sample]:
        """One for each setting: calibrated if that has been done, and otherwise plain."""
        return self.calibrated or self.plain_samples

    @property
    def sample(self) -> Sample:
        (sample,) = self.samples
        return sample

    @property
    def reusable_design(self) -> Design:
        """The design for other analyses: without the solves that were added for the headline's precision."""
        return self.before_refining or self.design

    def at(self, setting: int) -> Propagation:
        """The propagation of one setting alone, not calibrated."""
        probed = tuple(
            (part._replace(solved=part.solved.take(slice(None), [settings.index(setting)])), [0])
            for part, settings in self.probed
            if setting in settings
        )
        rows = self.rows.take(slice(setting, None, self.job.count))
        solved = self.solved.take(slice(None), [setting])
        samples = [self.plain_samples[setting]]
        return Propagation(
            self.job.at([setting]),
            self.design,
            self.drawn,
            rows,
            solved,
            samples,
            self.left_out,
            None,
            probed,
        )

    def with_probes(self, probed: Probed, settings: list[int]) -> Propagation:
        """Adds probes, which were solved at these settings."""
        samples = list(self.plain_samples)
        stratum = self.design.stratum_at(probed.points)
        solved = probed.solved
        errors = solved.error
        for at, setting in enumerate(settings):
            usual = np.average(self.solved.evidence[:, setting, -1], weights=self.drawn.weights)
            ratio = solved.evidence[:, at, -1] / usual
            probes = Probes(
                solved.value[:, at], errors[:, at], probed.mass, probed.weight, ratio, stratum, solved.states
            )
            samples[setting] = replace(samples[setting], probes=(*samples[setting].probes, probes))
        return replace(
            self, plain_samples=samples, probed=(*self.probed, (probed, settings)), calibrated=None
        )

    def with_invalid(self, setting: int, probability: float) -> Propagation:
        def changed(samples: list[Sample]) -> list[Sample]:
            return [
                *samples[:setting],
                replace(samples[setting], invalid=probability),
                *samples[setting + 1 :],
            ]

        calibrated = self.calibrated and changed(self.calibrated)
        return replace(self, plain_samples=changed(self.plain_samples), calibrated=calibrated)

    def with_draws(self, size: int, size_for_means: int) -> Propagation:
        """With large samples of these sizes. A calibration that there is stays as it was."""
        populations = [
            sample.population and sample.population.with_sizes(size, size_for_means)
            for sample in self.plain_samples
        ]

        def changed(samples: list[Sample]) -> list[Sample]:
            return [
                replace(sample, population=each) for sample, each in zip(samples, populations, strict=True)
            ]

        calibrated = self.calibrated and changed(self.calibrated)
        return replace(self, plain_samples=changed(self.plain_samples), calibrated=calibrated)


class ImpossibleHistory(StudyError):
    pass


def propagate(
    job: Job, design: Design, *, probing: bool = True, earlier: Propagation | None = None
) -> Propagation:
    """Draws and solves the design's samples, and probes the tails. The result is not calibrated.

    What an `earlier` propagation of the same job has solved is not solved again.
    """
    runner = job.runner
    space = design.space
    problem = runner.problem
    layout = runner.layout
    kept = job.kept
    has_band = bool(problem.inputs.factors) and not problem.redraws
    headline = problem.output_columns(layout, problem.headline)[-1] if "failure" in layout.spans else 0
    lead = int(np.argmax(kept == headline))
    drawn, solved, left_out = _solve(job, design, lead, earlier)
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
        limits=output_limits(problem, layout, rows)[:, kept] if has_band else None,
        steered=runner.solver.weighs,
        survival_biased=runner.solver.survival_biased,
        step_bias=runner.solver.step_bias,
        proposed=bool(drawn.proposed),
        unlisted=space.listed.probabilities[-1] if space.listed and unsought else 0.0,
    )
    samples = [_at_setting(template, solved, setting, drawn, problem) for setting in range(job.count)]
    if runner.solver.simulates:
        samples = _with_ranges(job, rows, samples)
    if has_band and space.can_screen:
        populations = _populations(job, design, drawn, rows, solved, lead)
        samples = [
            replace(sample, population=each) for sample, each in zip(samples, populations, strict=True)
        ]
    found = Propagation(job, design, drawn, rows, solved, samples, left_out)
    rays = probe_rays(job, design, drawn, samples, lead) if has_band and probing else None
    if rays:
        return replace(found.with_probes(rays, list(range(job.count))), rays=rays)
    return found


def propagate_again(found: Propagation, design: Design) -> Propagation:
    """Propagates a design with more samples or histories. The probes, and all else that is known,
    carry over.
    """
    again = propagate(found.job, design, probing=False, earlier=found)
    for probed, settings in found.probed:
        weight = design.weight_at(probed.points)
        mass = np.minimum(probed.mass, UNSEEN_SAMPLES * weight)
        again = again.with_probes(probed._replace(mass=mass, weight=weight), settings)
    for setting, sample in enumerate(found.plain_samples):
        if sample.invalid:
            again = again.with_invalid(setting, sample.invalid)
    population = found.plain_samples[0].population
    return again.with_draws(population.size, population.size_for_means) if population else again


def _solve(
    job: Job, design: Design, lead: int, earlier: Propagation | None
) -> tuple[Drawn, Solved, tuple[Points, Array]]:
    """The samples, their solutions, and the points and weights of those that are left out as invalid. A
    proposal may reach further than the user's model is meant to.
    """
    problem = job.runner.problem
    space = design.space
    drawn = design.draw(problem.rows_seed)
    keys = streams(design.fresh_seed(problem.histories_seed), Purpose.HISTORIES, len(drawn.histories))
    if not space.inputs.factors or problem.redraws:
        solved = job.solve(job.rows(space, drawn.points, drawn.pool), keys, drawn.histories, drawn.pool)
        return drawn, solved, (drawn.points.take(slice(0)), np.empty(0))
    known = _solved_before(job, drawn, keys, earlier)
    # Evidence may rule out an invalid sample, and one that was not asked for must not stop the run.
    new = np.flatnonzero(known < 0)
    asked = 0 if design.grown or space.inputs.weighs else len(keys) - drawn.proposed
    strict = new[new < asked]
    lenient = new[new >= asked]
    parts = [earlier.solved.take(known[known >= 0])] if earlier else []
    if len(strict):
        parts.append(
            job.solve(job.rows(space, drawn.points.take(strict)), keys[strict], drawn.histories[strict])
        )
    if len(lenient):
        parts.append(
            job.solve_leniently(space, drawn.points.take(lenient), keys[lenient], drawn.histories[lenient])
        )
    solved = Solved.join(parts) if len(parts) > 1 else parts[0]
    if earlier:
        solved = solved.take(np.argsort(np.concatenate([np.flatnonzero(known >= 0), new])))
    valid = solved.valid
    weights = drawn.shares
    left_out = drawn.points.take(solved.invalid), weights[solved.invalid]
    if valid.all():
        return drawn, solved, left_out
    if left_out[1].sum() > _MOST_LEFT_OUT:
        worst = np.array([np.argmax(weights * solved.invalid)])
        # A strict solve of the heaviest invalid sample raises the error that says what is wrong with it.
        job.solve(job.rows(space, drawn.points.take(worst)), keys[worst], drawn.histories[worst])
    negligible = _NEGLIGIBLE * float((weights[valid] @ np.abs(solved.value[valid, :, lead])).min())
    if weights[~valid & ~solved.invalid].sum() > negligible:
        raise Unsupported("it cannot meet the tolerance in the tail of the factors that carries the mean")
    # They stay in their places with no weight, so that all settings of a search have the same samples.
    stand_in = np.where(valid, np.arange(len(valid)), valid.argmax())
    drawn = drawn._replace(points=drawn.points.take(stand_in), weights=weights * valid)
    return drawn, solved.take(stand_in), left_out


def _solved_before(job: Job, drawn: Drawn, keys: Array, earlier: Propagation | None) -> Array:
    """For each sample, its place in the earlier propagation, or -1."""
    if earlier is None:
        return np.full(len(keys), -1)

    def names(drawn: Drawn, keys: Array) -> list[bytes]:
        parts = [drawn.points.unit, drawn.points.states]
        if job.runner.solver.simulates:
            parts += [keys >> np.uint64(12), drawn.histories]  # A double holds 52 bits of a key.
        return [row.tobytes() for row in np.column_stack(parts)]

    seed = earlier.design.fresh_seed(job.runner.problem.histories_seed)
    before = names(earlier.drawn, streams(seed, Purpose.HISTORIES, len(earlier.drawn.histories)))
    places = {name: place for place, name in enumerate(before)}
    return np.array([places.get(name, -1) for name in names(drawn, keys)])


def _populations(
    job: Job, design: Design, drawn: Drawn, rows: Rows, solved: Solved, lead: int
) -> list[Population | None]:
    """The large sample of each setting. There is none if all that there is has been solved exactly."""
    problem = job.runner.problem
    space = design.space
    if space.exact and solved.histories is None:
        return [None] * job.count
    shape = (len(drawn.histories), job.count)
    arguments = space.arguments.evaluate(rows.values, rows.count).reshape(*shape, len(space.arguments.parts))
    network = np.broadcast_to(np.exp(rows.log_weight), rows.count).reshape(shape)
    size = _FIRST_DRAWS_OF_A_SETTING if job.settings else _FIRST_DRAWS
    may_kink = not is_smooth(problem.system, rows.values, float(problem.times[1] - problem.times[0]))
    populations: list[Population | None] = []
    for setting in range(job.count):
        history = noise = None
        if problem.study.history:
            history = solved.evidence[:, setting, -1] / np.maximum(network[:, setting], 1e-300)
            if solved.histories is not None:
                effective = np.maximum(solved.histories[:, setting], 1)
                noise = history**2 * np.maximum(1 / effective - 1 / drawn.histories, 0)
        solves = Solves(
            arguments[:, setting],
            drawn.shares,
            network[:, setting],
            history,
            noise,
            drawn.histories,
            drawn.kinds,
            solved.value[:, setting, [lead]],
            job.runner.layout.is_probability[job.kept[[lead]]],
            may_kink,
        )
        populations.append(Population(design, job.setting(setting), problem.rows_seed, solves, size, size))
    return populations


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
        if seen.inspection is not None:
            with_state = f", with {what}," if what else ""
            what = f"what {seen.inspection!r} found{with_state}"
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
    """Gives each sample the range of what an unseen history could add. In a column that steered histories
    have reached, that leaves out what comes of failing, since they answer for it.
    """
    system = job.runner.problem.system
    layout = job.runner.layout
    steered = job.runner.solver.weighs
    working = working_limits(system, rows) if steered else None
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
