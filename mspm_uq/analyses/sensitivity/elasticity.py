"""Elasticities: d ln(mean output) / d ln(input), of each parameter, each factor and each entry of a table.

A parameter or a factor is scaled a little up and down, with the same samples and random numbers. That is a
central difference, whose error is judged from the curvature that the three means show.

An entry θ = P(x | parents) needs no solve. With the rest of its row scaled in proportion, the logarithm of a
configuration's probability changes with ln θ at the rate 1 if the node is x under those parents; -θ / (1 - θ)
if it is anything else under them; and 0 otherwise. The elasticity is the covariance of the output with that
score, over its mean (the likelihood-ratio method; Glynn, 1990).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mspm_uq.analyses.sensitivity.keys import Sensitivity
from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.core.outer.cases import states_given_factors
from mspm_uq.core.outer.controls import calibrated
from mspm_uq.core.outer.intervals import estimate_mean, gap_margins
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.propagation import Propagation, propagate
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import InvalidRow
from mspm_uq.errors import StudyError, listing
from mspm_uq.expressions.expression import Array, symbol
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.sources import Formulaic, Linear, scale_name

RANKED_BY = "elasticity"
_EXACT_STEP = 0.01
"""The step of a central difference, in the logarithm of the input."""
_SIMULATED_STEP = 0.1
"""A simulated difference needs a longer step, to stand out from its noise."""
_LARGEST_CHANGE = 20
"""If the logarithm of the mean changes by more than this many times `_EXACT_STEP`, the difference is taken
again with a shorter step.
"""
_AT_ONCE = 16
"""The solves for this many inputs are held in memory together."""
_SHORTER = 10
"""If the model is invalid a step away on both sides, a step this many times shorter is tried."""


def scaled_inputs(problem: Problem) -> dict[str, tuple[str, float]]:
    """For each parameter that is a number, and each factor: the name that scales it, and its usual value."""
    inputs = problem.all_inputs
    found = {}
    for name, source in inputs.sources.items():
        if name in inputs.factors:
            found[name] = scale_name(name), 1.0
        elif isinstance(source, Formulaic) and not source.needs:
            found[name] = name, float(source.rule.evaluate({}))  # type: ignore[arg-type]
    return found


def analyse(findings: Findings, base: Propagation, settings: Sensitivity) -> None:
    problem = base.job.runner.problem
    column = problem.output_columns(base.job.runner.layout, settings.output)[-1:]
    sample = base.sample.take(column)
    scaled = scaled_inputs(problem)
    used = _used(problem)
    withheld = _needing_a_new_posterior(problem)
    found = dict.fromkeys(scaled, (0.0, 0.0))
    moving = {
        name: (scale, usual)
        for name, (scale, usual) in scaled.items()
        if name in used - withheld and usual != 0
    }
    withheld = withheld.intersection(scaled)
    if withheld:
        found |= dict.fromkeys(withheld, (np.nan, np.nan))
        findings.warn(
            f"A change in {listing(sorted(withheld))} would change a posterior, so there is no elasticity. "
            "Run the study at two values."
        )
    if sample.mean[0]:
        solver = base.job.runner.solver
        step = _SIMULATED_STEP if solver.simulates or solver.hides_simulation else _EXACT_STEP
        found |= _by_differences(base, column, moving, dict.fromkeys(moving, step))
        steep = {
            name: pair
            for name, pair in moving.items()
            if abs(found[name][0]) > _LARGEST_CHANGE * _EXACT_STEP / step
        }
        shorter = {name: _LARGEST_CHANGE * _EXACT_STEP / abs(found[name][0]) for name in steep}
        found |= _by_differences(base, column, steep, shorter)
        found |= dict(_of_tables(base, sample))
    values, margins = np.array(list(found.values())).reshape(-1, 2).T[..., None]
    if not sample.mean[0]:
        values[:] = margins[:] = np.nan
        findings.warn(f"The mean of {settings.output} is 0, so its elasticities are undefined.")
    elif undefined := [name for name in moving if np.isnan(found[name][0])]:
        findings.warn(
            f"{listing(undefined)} cannot change a little and leave the model valid, or makes the output "
            "jump, so there is no elasticity."
        )
    findings.labels["input"] = list(found)
    findings.add("elasticity", ("input", "index_time"), values)
    findings.add("elasticity_conf", ("input", "index_time"), margins)


def _used(problem: Problem) -> set[str]:
    """All that the output may change with."""
    inputs = problem.all_inputs
    used = inputs.behind([*problem.system.inputs, *problem.inputs.weighed_names])
    sources = [inputs.sources[name] for name in used]
    nodes = [source for source in sources if isinstance(source, Linear)]
    followed = {scale for source in nodes for scale in source.effects}
    return used | {name for name in inputs.factors if scale_name(name) in followed}


def _needing_a_new_posterior(problem: Problem) -> set[str]:
    """What the priors of learnt factors use; and the parents in a Gaussian network that has been
    conditioned.
    """
    inputs = problem.all_inputs
    network = problem.study.network
    found = with_ancestors({need for name in inputs.learn for need in inputs.needs[name]}, inputs.needs)
    if not network:
        return found
    for node, keys in network.gaussian.items():
        source = inputs.sources[symbol(node)]
        if isinstance(source, Linear) and not source.effects:
            found.update(symbol(parent) for parent, coefficient in keys.coefficients.items() if coefficient)
    return found


def _by_differences(
    base: Propagation, column: Array, inputs: dict[str, tuple[str, float]], steps: dict[str, float]
) -> dict[str, tuple[float, float]]:
    """Each one's elasticity and its half-width."""
    found: dict[str, tuple[float, float]] = {}
    names = list(inputs)
    for first in range(0, len(names), _AT_ONCE):
        some = names[first : first + _AT_ONCE]
        try:
            sides = {name: _valid_sides(base, *inputs[name], steps[name]) for name in some}
            found |= _differences(base, column, {name: (*inputs[name], sides[name]) for name in some})
        except (InvalidRow, StudyError):
            # Some change makes the model invalid in a way that only solving shows.
            for name in some:
                if len(some) > 1:
                    found |= _by_differences(base, column, {name: inputs[name]}, steps)
                else:
                    found[name] = (np.nan, np.nan)
    return found


def _valid_sides(base: Propagation, name: str, usual: float, step: float) -> list[float]:
    """Two changes of its logarithm: one each way; or, at the end of its range, two to one side."""
    problem = base.job.runner.problem
    points = base.drawn.points

    def is_valid(change: float) -> bool:
        try:
            rows = base.design.space.rows(points, {name: usual * np.exp(change)})
            problem.system.check(rows.values, rows.where)
        except StudyError:
            return False
        return True

    tries = [[-step, step], [-step, -2 * step], [step, 2 * step]]
    tries += [[change / _SHORTER for change in sides] for sides in tries]
    return next((sides for sides in tries if all(map(is_valid, sides))), [])


def _differences(
    base: Propagation, column: Array, inputs: dict[str, tuple[str, float, list[float]]]
) -> dict[str, tuple[float, float]]:
    found = dict.fromkeys(inputs, (np.nan, np.nan))
    inputs = {name: (scale, usual, sides) for name, (scale, usual, sides) in inputs.items() if sides}
    if not inputs:
        return found
    settings = {}
    for place, (scale, usual, sides) in enumerate(inputs.values()):
        settings[scale] = np.full(1 + 2 * len(inputs), usual)
        settings[scale][1 + 2 * place : 3 + 2 * place] *= np.exp(sides)
    job = Job(base.job.runner, "Elasticities", column, settings)
    samples = calibrated(propagate(job, base.reusable_design, probing=False), [0]).samples
    confidence = job.runner.problem.run.confidence
    for place, (name, (*_, sides)) in enumerate(inputs.items()):
        three = [samples[0], *samples[1 + 2 * place : 3 + 2 * place]]
        found[name] = _slope(three, sides, confidence)
    return found


def _slope(samples: list[Sample], sides: list[float], confidence: float) -> tuple[float, float]:
    """The slope at 0, and its half-width, of the parabola through the logarithms of the means at 0 and at the
    two `sides`.
    """
    means = np.array([sample.mean[0] for sample in samples])
    if not means[0]:
        return np.nan, np.nan
    if (means == means[0]).all() and samples[0].histories is None:
        return 0.0, 0.0
    ratios = means[1:] / means[0]
    logs = np.log(ratios) if (ratios > 0).all() else ratios - 1
    slope, half_curvature = np.linalg.solve(np.vander(sides, 3, increasing=True)[:, 1:], logs)
    step = abs(sides[0])
    curvature = 2 * abs(half_curvature)
    is_central = sides[0] == -sides[1]
    # The third derivative is taken as the curvature's own size, and its square over the slope. At a kink or
    # a jump, the two one-sided slopes bound the error.
    third = curvature * (1 + curvature / max(abs(slope), 1e-100))
    if is_central:
        truncation = min(0.5 * step**2 * third, curvature * step * 0.5)
    else:
        truncation = min(step**2 * third, curvature * step * 2)
    if truncation > max(abs(slope) / 2, 1) and samples[0].histories is None:
        return np.nan, np.nan
    if is_central:
        noise = gap_margins(samples[2], samples[1], 0, confidence).max() / (2 * step)
    else:
        noise = 2 * gap_margins(samples[1], samples[0], 0, confidence).max() / step
    own = estimate_mean(samples[0], confidence)[[CI_LOW, CI_HIGH], 0] / means[0] - 1
    return float(slope), float(np.hypot(noise / abs(means[0]), slope * np.abs(own).max()) + truncation)


def _of_tables(base: Propagation, sample: Sample) -> Iterator[tuple[str, tuple[float, float]]]:
    posterior = base.design.space.inputs.posterior
    confidence = base.job.runner.problem.run.confidence
    if not posterior:
        return
    network = posterior.network
    bearing = with_ancestors(
        [*posterior.wanted, *posterior.evidence, *posterior.likelihoods], network.parents
    )
    relative = sample.value / sample.mean - 1
    for node in network.order:
        family = network.tables[node].nodes
        table = network.tables[node].table
        rows = table.reshape(-1, table.shape[-1])
        values, margins = np.zeros((2, *rows.shape))
        if node in bearing:
            chances = states_given_factors(base.design.space, family, sample.states).reshape(-1, *rows.shape)
            with np.errstate(divide="ignore", invalid="ignore"):
                scores = chances - rows / (1 - rows) * (chances.sum(2, keepdims=True) - chances)
            scores = np.nan_to_num(scores, posinf=0, neginf=0).reshape(len(chances), -1)
            scores -= sample.weights @ scores
            statistics = estimate_mean(_products(sample, relative, scores), confidence)
            values = statistics[MEAN].reshape(rows.shape)
            margins = np.abs(statistics[[CI_LOW, CI_HIGH]] - statistics[MEAN]).max(0).reshape(rows.shape)
        values[rows == 1] = margins[rows == 1] = np.nan  # The rest of its row cannot be scaled.
        cases = itertools.product(*(range(len(network.states[parent])) for parent in family[:-1]))
        for row, case in enumerate(cases):
            if case in network.formulas.get(node, {}):
                continue
            given = ", ".join(
                f"{parent}={network.states[parent][at]}" for parent, at in zip(family, case, strict=False)
            )
            for place, state in enumerate(network.states[node]):
                name = f"P({node}={state} | {given})" if given else f"P({node}={state})"
                yield name, (float(values[row, place]), float(margins[row, place]))


def _products(sample: Sample, relative: Array, scores: Array) -> Sample:
    """A sample of the output's relative deviation times each score, with the errors of the solves."""
    value = relative * scores
    slopes = np.abs(scores / sample.mean)
    spread = (
        sample.spread * slopes
        if sample.histories is None
        else value**2 + (sample.spread - sample.value**2) * slopes**2
    )
    ranges = None if sample.histories is None else np.full((2, value.shape[1]), np.nan)
    return replace(
        sample,
        value=value,
        spread=spread,
        is_probability=np.zeros(value.shape[1], bool),
        probes=(),
        ranges=ranges,
    )
