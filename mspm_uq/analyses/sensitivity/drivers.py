"""What drives the headline: for each factor and each node X, Var E(Y | X) / Var Y.

That first-order index holds under any dependence, and needs no solve beyond the study's own. A large weighted
sample gets its outputs from the fit, and is parted into classes by the value of X (the given-data method;
Plischke, 2010). The noise in a class's mean would add to the variance between classes, so the spread between
independent replicates is taken off. A node with no values has classes too: each draw is shared among its
states, by their probabilities given that draw's factors.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mspm_uq.analyses.analysis import Analysis
from mspm_uq.analyses.sensitivity.drivers_report import Drivers
from mspm_uq.analyses.sensitivity.facts import DRIVEN
from mspm_uq.analyses.sensitivity.preparation import misfit_of
from mspm_uq.analyses.sensitivity.response import Fitted, Misfit
from mspm_uq.analyses.sensitivity.sampling_law import Weighted, toward_variance
from mspm_uq.core.findings import MEAN, Findings
from mspm_uq.core.other_outputs import propagation_for
from mspm_uq.core.outer.cases import states_given_factors
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.sample import States
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.problem import Problem
from mspm_uq.expressions.expression import Array, symbol
from mspm_uq.factors.sampling import REPLICATES
from mspm_uq.factors.sources import Recorded
from mspm_uq.outputs import Source
from mspm_uq.solvers.base import Layout
from mspm_uq.surrogate.calibration import student_interval

_DRAWS = 2**15
"""The most draws. With many inputs there are fewer, down to an eighth of this."""
_NUMBERS = 2**20
"""Bounds the draws times the inputs."""
_DRAWS_IN_CLASS = 16 * REPLICATES
"""The draws that each class should have. `validation/index_coverage.py` checks the intervals that result."""
_MOST_CLASSES = 256
"""The most classes that an input is parted into."""
_RECORDS_IN_CLASS = 16
"""The fewest records of a table in a class. They stand for a wider population, in which one column does not
fix the others.
"""
_MOST_POINTS = 24
"""The most points that a main effect is drawn with."""
_SAME = 1e-13
"""An output that varies less than this, relatively, varies by rounding alone."""
_CLASSES_OF_FEW_DRAWS = 32
"""A small sample still gets half the root of its size in classes, up to this many."""
_FEWEST_CLASSES_OF_RECORDS = 4
"""However few a table's records are, they may have this many classes."""


class _Draws(NamedTuple):
    outputs: Array
    weights: Array
    """They sum to 1."""
    replicate: Array | None
    """None if the draws are all the combinations that there are."""
    factors: Array
    states: States
    misfit: Misfit


class _Classes(NamedTuple):
    """Sums over the draws in each class of one input. The first two are (replicates, classes)."""

    masses: Array
    totals: Array
    """The sum of the weighted output, less its mean."""
    squares: Array
    """(replicates,): the same of its square, in all the classes."""
    places: Array | None = None
    """(classes,): the mean value of a factor."""

    def shares(self) -> Array:
        """The first-order index from all the replicates; and then from all but each in turn, for the
        jackknife.
        """
        count = len(self.masses)
        kept = np.vstack([np.ones(count), 1 - np.eye(count)]) if count > 1 else np.ones((1, 1))
        return np.array([self._share(chosen > 0) for chosen in kept])

    def _share(self, chosen: Array) -> float:
        masses = self.masses[chosen]
        totals = self.totals[chosen]
        count = int(chosen.sum())
        mass = np.maximum(masses.sum(0), 1e-300)
        total = totals.sum(0)
        noise = ((totals - total / mass * masses) ** 2).sum(0) * count / max(count - 1, 1)
        about_mean = total.sum() ** 2 / mass.sum()
        between = ((total**2 - noise) / mass).sum() - about_mean
        return float(between / max(self.squares[chosen].sum() - about_mean, 1e-300))

    def merged(self, count: int) -> _Classes:
        """With so many neighbouring classes as one."""
        starts = np.arange(0, self.masses.shape[1], count)
        masses, totals = (np.add.reduceat(part, starts, 1) for part in (self.masses, self.totals))
        if self.places is None:
            return _Classes(masses, totals, self.squares)
        places = np.add.reduceat(self.places * self.masses.sum(0), starts) / np.maximum(masses.sum(0), 1e-300)
        return _Classes(masses, totals, self.squares, places)


def ranked_names(problem: Problem) -> tuple[list[str], list[str]]:
    """The factors, and the nodes with no values, that are not observed."""
    network = problem.study.network
    inputs = problem.inputs
    if problem.redraws or not inputs.factors:
        return [], []
    if not (network and inputs.posterior):
        return list(inputs.factors), []
    observed = {
        symbol(node)
        for node in network.evidence
        if node in inputs.posterior.evidence or node in network.gaussian
    }
    nodes = [node for node in network.nodes if node not in network.values and symbol(node) not in observed]
    return [name for name in inputs.factors if name not in observed], nodes


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    return [Stage("run.samples", 0, 1)] if sum(map(len, ranked_names(problem))) > 1 else []


def _add(findings: Findings, main: Propagation) -> None:
    problem = main.job.runner.problem
    output = findings.answered
    source = problem.outputs.source(output)
    if source in (Source.MAIN, Source.DERIVED):
        _add_shares(findings, propagation_for(main, [output], False, findings), output)
    elif source in main.others and np.isfinite(findings.final(output)[MEAN]):
        _add_shares(findings, main.others[source], output)


def _add_shares(findings: Findings, base: Propagation, output: str) -> None:
    problem = base.job.runner.problem
    column = problem.output_columns(base.job.runner.layout, output)[-1:]
    factors, nodes = ranked_names(problem)
    draws = _draws(base, column, factors)
    mean = draws.weights @ draws.outputs
    deviations = draws.outputs - mean
    if not np.sqrt(draws.weights @ deviations**2) > _SAME * abs(mean):
        return
    scale = np.abs(deviations).max()
    draws = draws._replace(outputs=deviations / scale)
    names = [*factors, *nodes]
    each = [*_of_factors(base, draws, factors), *_of_nodes(base, draws, nodes)]
    shares, margins = np.zeros((2, len(names)))
    places, effects, masses = np.full((3, len(names), _MOST_POINTS), np.nan)
    for at, (classes, is_parted) in enumerate(each):
        if classes is None:
            continue
        shares[at], margins[at] = _share(classes, is_parted, draws.misfit, problem.run.confidence)
        shown = classes.merged(math.ceil(classes.masses.shape[1] / _MOST_POINTS))
        mass = shown.masses.sum(0)
        count = len(mass)
        places[at, :count] = np.arange(count) if shown.places is None else shown.places
        effects[at, :count] = mean + scale * shown.totals.sum(0) / np.where(mass > 0, mass, np.nan)
        masses[at, :count] = mass
    order = np.argsort(-shares, kind="stable")
    findings.labels |= {"driver": [names[at] for at in order], "effect_point": list(range(_MOST_POINTS))}
    DRIVEN.record(findings, {"output": output, "nodes": nodes})
    findings.add("driver_S1", ("driver",), shares[order])
    findings.add("driver_S1_conf", ("driver",), margins[order])
    for name, array in (("value", places), ("effect", effects), ("probability", masses)):
        findings.add(f"driver_{name}", ("driver", "effect_point"), array[order])


def _draws(base: Propagation, column: Array, factors: list[str]) -> _Draws:
    """The large sample; or, if there is no fit, the solves themselves."""
    sample = base.sample.take(column)
    if sample.can_fit:
        response = Fitted(base, column)
        law, _ = toward_variance(response)
        count = int(np.clip(_NUMBERS // max(len(factors), 1), _DRAWS // 8, _DRAWS))
        if response.space.inputs.density and law.mixture and sample.population:
            count = min(count, sample.population.most_draws(with_tails=True))
        found = Weighted.of(response, law, 1 << (count.bit_length() - 1), names=factors)
        replicate = np.arange(len(found.weights)) % REPLICATES
        values = found.values
        misfit = misfit_of(response, found)
        return _Draws(values.outputs[:, 0], found.weights, replicate, values.factors, values.states, misfit)
    variance = max(float(sample.weights @ (sample.value[:, 0] - sample.mean[0]) ** 2), 1e-300)
    share = sample.weights @ sample.noise / variance
    # An error of relative size e in the output moves a share of its variance by at most about 2 e.
    scatter = np.sqrt(share) if base.design.space.exact else np.zeros_like(share)
    misfit = Misfit(share, scatter, np.zeros(1))
    sets = None if base.design.space.exact else np.arange(len(sample.value)) % REPLICATES
    return _Draws(sample.value[:, 0], sample.weights, sets, base.rows.matrix(factors), sample.states, misfit)


def _share(classes: _Classes, is_parted: bool, misfit: Misfit, confidence: float) -> tuple[float, float]:
    """An input's share of the variance, and its half-width. `is_parted` says that a class holds several
    values of the input, and so loses what the output does among those.
    """
    share, *without = classes.shares()
    margin = np.zeros(1)
    if without:
        # The jackknife's pseudo-values, whose mean has the variance of the estimate.
        margin = student_interval((len(without) - 1) * np.array(without)[:, None], confidence)[1]
    lost = max(share - classes.merged(2).shares()[0], 0) if is_parted else 0.0
    # What is lost halves with twice the classes at a step, and falls to a quarter where the output is smooth.
    share = float(np.clip(share + lost / 2, 0, 1))
    half_width = misfit.with_sampling(np.array([share]), margin, confidence)[0] + lost / 2 + 1e-12
    return share, float(min(half_width, 1))


def _classes(draws: _Draws, labels: Array, count: int, replicate: Array | None, values: Array) -> _Classes:
    replicates = 1 if replicate is None else REPLICATES
    replicate = np.zeros(len(labels), np.intp) if replicate is None else replicate
    masses, totals = (
        np.bincount(replicate * count + labels, parts, replicates * count).reshape(replicates, count)
        for parts in (draws.weights, draws.weights * draws.outputs)
    )
    squares = np.bincount(replicate, draws.weights * draws.outputs**2, replicates)
    places = np.bincount(labels, draws.weights * values, count) / np.maximum(masses.sum(0), 1e-300)
    return _Classes(masses, totals, squares, places)


def _of_factors(
    base: Propagation, draws: _Draws, factors: list[str]
) -> Iterator[tuple[_Classes | None, bool]]:
    """Yields each factor's classes, and whether any holds several values. They are None for a factor that
    nothing links to the output.
    """
    problem = base.job.runner.problem
    inputs = problem.inputs
    used = inputs.behind([*problem.system.inputs, *inputs.weighed_names])
    linked = {name for group in inputs.groups() if used & set(group.factors) for name in group.factors}
    tables = inputs.tables()
    present = draws.weights > 0
    for name, values in zip(factors, draws.factors.T, strict=True):
        if name not in linked:
            yield None, False
            continue
        source = inputs.sources[name]
        replicate = draws.replicate
        distinct = np.unique(values[present])
        least = min(np.sqrt(present.sum()) / 2, _CLASSES_OF_FEW_DRAWS)
        most = int(np.clip(present.sum() // _DRAWS_IN_CLASS, least, _MOST_CLASSES))
        if replicate is None:
            most = len(distinct)
        if (
            isinstance(source, Recorded)
            and len(tables[source.columns[0]]) > 1
            and len(distinct) > 2 * _RECORDS_IN_CLASS
        ):
            record = draws.states.get(source.columns[0])
            if record is not None:
                most = min(most, max(len(distinct) // _RECORDS_IN_CLASS, _FEWEST_CLASSES_OF_RECORDS))
                replicate = record % REPLICATES
        is_parted = len(distinct) > max(most, 2)
        edges = distinct[1:]
        if is_parted:
            # Equally many draws in each, so that a tail which they favour is parted finely.
            edges = np.unique(
                np.quantile(values[present], np.arange(1, most) / max(most, 2), method="higher")
            )
        yield (
            _classes(draws, edges.searchsorted(values, "right"), len(edges) + 1, replicate, values),
            is_parted,
        )


def _of_nodes(base: Propagation, draws: _Draws, nodes: list[str]) -> Iterator[tuple[_Classes | None, bool]]:
    space = base.design.space
    replicate = np.zeros(len(draws.weights), np.intp) if draws.replicate is None else draws.replicate
    members = replicate == np.arange(replicate.max() + 1)[:, None]
    squares = members @ (draws.weights * draws.outputs**2)
    for node in nodes:
        chances = states_given_factors(space, [node], draws.states)
        masses = members * draws.weights @ chances
        totals = members * (draws.weights * draws.outputs) @ chances
        yield _Classes(masses, totals, squares), False


DRIVERS = Analysis(_stages, _add, Drivers())
