"""The weighted sample that every analysis takes: solved values of the factors, and probes of their tails."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.core.outer.design import EXACT
from mspm_uq.core.outer.population import Population
from mspm_uq.expressions.expression import Array
from mspm_uq.surrogate.calibration import Calibration
from mspm_uq.surrogate.fit import ExactFit, Fit
from mspm_uq.surrogate.noisy_fit import NoisyFit
from mspm_uq.surrogate.scales import Link

_FEWEST_TO_FIT = 8
"""No fit is made to fewer solves than this."""

States = Mapping[Any, Array]
"""The state of each discrete variable, at each point."""
_OUTERMOST = 8
"""How many of the outermost samples the `inner` reach ignores. See `Reach.of`."""


class Probes(NamedTuple):
    """Points beyond the samples. They widen intervals, and never move a mean."""

    value: Array
    """(probes, columns)"""
    error: Array
    """A bound on the error of each."""
    mass: Array
    """(probes,): the probability that each stands for."""
    weight: Array
    """What a sample there would weigh."""
    ratio: Array
    """What evidence, or a what-if case, multiplies the mass and the weight by."""
    stratum: Array
    states: States
    controls: Array | None = None
    """The controls of the sample's calibration at each probe, if it has one."""
    draw_weight: Array | None = None
    """What a draw of its large sample would weigh there."""


class Reach(NamedTuple):
    """How far the samples of each stratum go, as their weight times their distance from its mean."""

    means: Array
    """(strata, columns)"""
    ends: Array
    """(2, strata, columns): downward and upward."""

    @classmethod
    def of(cls, value: Array, weights: Array, stratum: Array, *, inner: bool) -> Reach:
        """`inner` ends are where the samples would stop if they went on as densely as just inside their
        `_OUTERMOST`. The spread between replicates says little of what lies past those.
        """
        means = np.tile(weights @ value, (max(stratum.max(), 0) + 1, 1))
        ends = np.zeros((2, *means.shape))
        for label, members in _members(stratum, weights):
            means[label] = weighted_mean(value[members], weights[members] / weights[members].sum())
            ordered = np.sort(weights[members, None] * (value[members] - means[label]), 0)
            depth = min(_OUTERMOST, len(ordered) // 4) if inner else 0
            for side, outward in enumerate((-ordered, ordered[::-1])):
                ends[side, label] = np.clip(2 * outward[depth] - outward[2 * depth], 0, np.abs(outward[0]))
        return cls(means, ends)

    def excess(self, value: Array, error: Array, weight: Array, stratum: Array) -> Array:
        """(2, points, columns): how far values lie below and above the reach, for certain."""
        known = (stratum == EXACT) | ~(weight > 0)
        deviation = value - self.means[stratum]
        allowed = self.ends[:, stratum] / np.where(known, 1, np.maximum(weight, 1e-200))[:, None] + error
        return np.where(known[:, None], 0, np.maximum(np.stack([-deviation, deviation]) - allowed, 0))


@dataclass(frozen=True)
class Sample:
    value: Array
    """(samples, columns)"""
    spread: Array
    """From a simulator, the mean square over histories; else a bound on the error."""
    histories: Array | None
    """(samples,); None from a deterministic solver. With a history, they are effective numbers."""
    is_probability: Array
    """(columns,)"""
    replicates: int
    """How many independent sets the samples are in. 1 if nothing is sampled; 0 for batches of histories."""
    replicate: Array
    has_band: bool
    importance: Array | None = None
    """(samples,): what each weighs, where they differ."""
    stratum: Array | None = None
    """Where the samples are stratified, or come from proposals."""
    states: States = field(default_factory=dict)
    probes: tuple[Probes, ...] = ()
    ranges: Array | None = None
    """(2, columns): the least and most that a history unlike any simulated one can give, or NaN."""
    working_ranges: bool = False
    """Whether those leave out what comes of failing."""
    limits: Array | None = None
    """(2, columns): the least and most that an output can be, whatever the factors are; or NaN."""
    steered: bool = False
    """Whether the histories carry weights, so that a probability is no plain count."""
    survival_biased: bool = False
    """Whether the solver uses survival biasing, so that a history gives an expected value and not a count."""
    step_bias: float = 0.0
    """The solver's bound on the relative bias from its time step."""
    proposed: bool = False
    """Whether some samples come from proposals."""
    conditioned: bool = False
    """Whether `importance` holds the chance of a known history."""
    unlisted: float = 0.0
    """The most probability that one combination of discrete factors has, of those not enumerated."""
    invalid: float = 0.0
    """The probability of the factors' values for which the model is invalid."""
    population: Population | None = None
    """The large sample behind it, if the factors can be drawn cheaply."""
    calibration: Calibration | None = None
    """If `importance` has been adjusted to agree with the large sample."""
    case: Callable[[States], Array] | None = None
    """The likelihood of what the sample is `given`."""

    @cached_property
    def weights(self) -> Array:
        if self.importance is not None:
            counts = self.importance
        elif self.histories is not None:
            counts = self.histories
        else:
            counts = np.ones(len(self.value))
        return counts / counts.sum()

    @cached_property
    def mean(self) -> Array:
        return weighted_mean(self.value, self.weights)

    @property
    def effective_size(self) -> float:
        """Kish's effective sample size."""
        return len(self.value) if self.importance is None else 1 / float(self.weights @ self.weights)

    @property
    def strata(self) -> Array:
        return np.zeros(len(self.value), int) if self.stratum is None else self.stratum

    def by_stratum(self) -> Iterator[Array]:
        """The indices of the samples in each stratum that has sampling error."""
        return (members for _, members in _members(self.strata, self.weights))

    @property
    def noise(self) -> Array:
        """(samples, columns): the variance of each value from simulation, or its squared error bound."""
        return sample_noise(
            self.value, self.spread, None if self.histories is None else self.histories[:, None]
        )

    @cached_property
    def beyond(self) -> Array:
        """(2, columns): how much of the mean may lie below and above the samples' reach, by the probes."""
        found = np.zeros((2, self.value.shape[1]))
        if self.probes:
            reach = Reach.of(self.value, self.weights, self.strata, inner=True)
            for probes in self.probes:
                excess = reach.excess(
                    probes.value, probes.error, probes.weight * probes.ratio, probes.stratum
                )
                found = np.maximum(found, np.einsum("p,spc->sc", probes.mass * probes.ratio, excess))
        return found

    @property
    def can_fit(self) -> bool:
        population = self.population
        return bool(population and len(population.usable) >= _FEWEST_TO_FIT and population.can_fit)

    def fit(self) -> Fit:
        """A fit of every column, as a function of the solver's arguments."""
        assert self.population
        basis = self.population.basis
        usable = self.population.usable
        values = self.value[usable]
        link = Link(values, self.is_probability, noisy=self.histories is not None)
        if self.histories is None:
            return ExactFit(basis, values, link)
        counted = not (self.steered or self.survival_biased)
        return NoisyFit(basis, values, link, self.noise[usable], self.histories[usable], counted=counted)

    def derive(self, change: Callable[[Array, Array, bool], tuple[Array, Array]]) -> Sample:
        """A sample of other probabilities, given by `change(value, spread, whether the spread is an error
        bound)`.
        """
        value, spread = change(self.value, self.spread, self.histories is None)
        probes = []
        for far in self.probes:
            far_value, far_error = change(far.value, far.error, True)
            probes.append(far._replace(value=far_value, error=far_error))
        probabilities = np.ones(value.shape[1], bool)
        return replace(
            self,
            value=value,
            spread=spread,
            is_probability=probabilities,
            ranges=None,
            limits=None,
            probes=tuple(probes),
        )

    def take(self, columns: Array) -> Sample:
        taken = self.derive(lambda value, spread, _: (value[:, columns], spread[:, columns]))
        ranges = None if self.ranges is None else self.ranges[:, columns]
        limits = None if self.limits is None else self.limits[:, columns]
        return replace(taken, is_probability=self.is_probability[columns], ranges=ranges, limits=limits)

    def given(self, likelihood: Callable[[States], Array]) -> tuple[float, Sample | None]:
        """The probability of an event with this likelihood, and the sample conditioned on it. The sample is
        None if no point of it allows the event.
        """
        importance = self.weights * likelihood(self.states)
        total = float(importance.sum())
        if not total > 0:
            return 0.0, None
        probes = tuple(far._replace(ratio=far.ratio * likelihood(far.states) / total) for far in self.probes)
        return total, replace(self, importance=importance, probes=probes, unlisted=0.0, case=likelihood)


def _members(stratum: Array, weights: Array) -> Iterator[tuple[int, Array]]:
    for label in np.unique(stratum[(stratum != EXACT) & (weights > 0)]).tolist():
        yield label, np.flatnonzero((stratum == label) & (weights > 0))


def weighted_mean(value: Array, weights: Array) -> Array:
    """The mean of each column. It is summed about one sample, so that a column that does not vary keeps its
    exact value.
    """
    base = value[weights.argmax()]
    return base + np.einsum("r,rc->c", weights, value - base)


def sample_noise(value: Array, spread: Array, histories: Array | int | None) -> Array:
    """The variance that a solved value has from simulation; with no histories, its squared error bound."""
    if histories is None:
        return spread**2
    return np.maximum(spread - value**2, 0) / np.maximum(histories - 1, 1)
