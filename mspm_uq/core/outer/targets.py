"""The means that a design must serve, and how well a sample serves each."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mspm_uq.core.outer.design import EXACT
from mspm_uq.core.outer.job import Solved
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.sample import Reach, States
from mspm_uq.expressions.expression import Array

_MOST_SETTINGS = 8
"""The tails are searched at no more than this many settings of a job. It bounds the work."""


@dataclass(frozen=True)
class Target:
    name: str
    settings: tuple[int, ...]
    """The settings of the job that it reads."""
    read: Callable[[Solved], tuple[Array, Array]]
    """Its value and the error of that at each point, from the solutions at those settings."""
    likelihood: Callable[[States], Array] | None = None
    """Set if the mean is conditional on something about the discrete factors."""
    column: int | None = None
    """Set if the target is simply one column of the job."""


Targets = Callable[[Propagation], list[Target]]


def column_target(name: str, setting: int, column: int) -> Target:
    def read(solved: Solved) -> tuple[Array, Array]:
        one = solved._replace(value=solved.value[..., [column]], spread=solved.spread[..., [column]])
        return one.value[:, 0, 0], one.error[:, 0, 0]

    return Target(name, (setting,), read, column=column)


def watching(columns: Mapping[str, int]) -> Targets:
    """Targets for these columns at every setting. Of many settings, only the extreme and the most doubtful
    are watched.
    """

    def targets(found: Propagation) -> list[Target]:
        chosen = list(range(len(found.samples)))
        if len(chosen) > _MOST_SETTINGS:
            watched = list(columns.values())
            means = np.abs([sample.mean[watched] for sample in found.samples])
            doubts = np.array([sample.beyond[:, watched].max(0) for sample in found.samples]) / (
                means + 1e-200
            )
            doubtful = np.argsort(-doubts.max(1), kind="stable").tolist()
            extreme = [0, chosen[-1], len(chosen) // 2, int(means[:, 0].argmin()), int(means[:, 0].argmax())]
            chosen = list(dict.fromkeys([*extreme, *doubtful]))[:_MOST_SETTINGS]
        return [
            column_target(name, setting, column) for setting in chosen for name, column in columns.items()
        ]

    return targets


class Gauge:
    """A target, with what the samples say of it."""

    def __init__(self, target: Target, found: Propagation, solved_settings: Sequence[int]) -> None:
        """Points will be solved at `solved_settings`."""
        self.target = target
        drawn = found.drawn
        self._places = [solved_settings.index(setting) for setting in target.settings]
        solved = found.solved.take(slice(None), list(target.settings))
        value, error, likelihood = self._read(solved)
        weights = np.full(len(value), 1 / len(value)) if drawn.weights is None else drawn.weights
        self._total = max(float(weights @ likelihood), 1e-300)
        weights = weights * likelihood / self._total
        stratum = found.samples[0].strata
        self.size = float(weights @ np.abs(value))
        self.count = int((stratum != EXACT).sum())
        self.parts = weights * np.maximum(np.abs(value) - error, 0) * (stratum != EXACT)
        """What each sample surely adds to the mean, where that has sampling error."""
        self._reach = Reach.of(value[:, None], weights, stratum, inner=False)
        deviations = weights * (value - weights @ value) * (stratum != EXACT)
        self.scatter = float(np.sqrt(deviations @ deviations))
        """The standard error that random samples would have."""

    def _read(self, solved: Solved) -> tuple[Array, Array, Array]:
        likelihood = self.target.likelihood(solved.states) if self.target.likelihood else 1.0
        return *self.target.read(solved), likelihood * solved.evidence[:, 0, -1]

    def excess(self, solved: Solved, weight: Array, stratum: Array, *, past_average: bool) -> Array:
        """By how much a sample at each point would pass all of those drawn; or twice their average part in
        the mean. It is scaled so that its mean under the factors' law is that much of the target's.
        """
        value, error, likelihood = self._read(solved.take(slice(None), self._places))
        ratio = likelihood / self._total
        if past_average:
            average = 2 * self.size / max(self.count, 1) / np.maximum(weight * ratio, 1e-200)
            found = np.maximum(np.abs(value) - error - average, 0) * (weight > 0)
        else:
            sides = self._reach.excess(value[:, None], error[:, None], weight * ratio, stratum)[..., 0]
            found = np.where(value < 0, *sides)
        found = np.nan_to_num(found * ratio)
        return found * (found > 1e-9 * self.size + 1e-28)
