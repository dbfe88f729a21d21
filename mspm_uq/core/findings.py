"""Everything that a run found, as plain labelled arrays and a few facts. It is what gets saved."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar, cast

import numpy as np

from mspm_uq.core.distribution import LEVELS, Distribution
from mspm_uq.core.facts import Facts
from mspm_uq.core.study_outputs import default_headline
from mspm_uq.expressions.expression import Array
from mspm_uq.outputs import Named, Trait, by_name

T = TypeVar("T")

STATISTICS = [
    *("mean", "stderr", "ci_low", "ci_high", "band_low", "band_high", "median"),
    *("band_low_ci_low", "band_low_ci_high", "band_high_ci_low", "band_high_ci_high"),
]
MEAN, STDERR, CI_LOW, CI_HIGH, BAND_LOW, BAND_HIGH, MEDIAN = range(7)
"""An estimate is an array whose first axis is `statistic`. What does not apply is NaN."""
BAND_LOW_CI, BAND_HIGH_CI = [7, 8], [9, 10]
"""The numerical error of each end of the band, as an interval."""


def mirrored(statistics: Array) -> Array:
    """The estimate of one minus a probability."""
    order = [
        MEAN,
        STDERR,
        CI_HIGH,
        CI_LOW,
        BAND_HIGH,
        BAND_LOW,
        MEDIAN,
        *BAND_HIGH_CI[::-1],
        *BAND_LOW_CI[::-1],
    ]
    found = 1 - statistics[order]
    found[STDERR] = statistics[STDERR]
    return found


@dataclass
class Findings:
    study: dict[str, Any]
    """With its files read in, so that it stands alone."""
    facts: Facts
    """An analysis adds its own, through a `Fact`."""
    labels: dict[str, list[Any]] = field(default_factory=lambda: {"statistic": list(STATISTICS)})
    arrays: dict[str, Array] = field(default_factory=dict)
    axes: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def add(self, name: str, axes: Sequence[str], array: Array) -> None:
        if array.size:
            self.arrays[name] = np.asarray(array, float)
            self.axes[name] = tuple(axes)

    def add_distribution(self, name: str, law: Distribution | None) -> None:
        """Stores the law over the factors of an estimate that has already been added."""
        if law is None or name not in self:
            return
        self.labels["quantile"] = LEVELS.tolist()
        axes = ("quantile", *self.axes[name][1:])
        self.add(f"{name}_quantiles", axes, law.values)
        if law.reached is not None:
            self.add(f"{name}_reached", axes, law.reached)

    def add_estimate(
        self,
        name: str,
        axes: Sequence[str],
        found: tuple[Array, Distribution | None],
        arranged: Callable[[Array], Array] = lambda array: array,
    ) -> None:
        """Stores an output's statistics and its distribution. `arranged` reshapes both to have these axes
        after their first.
        """
        statistics, law = found
        self.add(name, ("statistic", *axes), arranged(statistics))
        self.add_distribution(name, law and law.arranged(arranged))

    def distribution(self, name: str) -> Distribution | None:
        if f"{name}_quantiles" not in self:
            return None
        return Distribution(self[f"{name}_quantiles"], self.arrays.get(f"{name}_reached"))

    def warn(self, warning: str) -> None:
        if warning not in self.facts["warnings"]:
            self.facts["warnings"].append(warning)

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def has(self, name: str) -> bool:
        """Whether this names an array, an axis with labels, or a fact."""
        return name in self.arrays or bool(self.labels.get(name) or self.facts.get(name))

    def __getitem__(self, name: str) -> Array:
        return self.arrays[name]

    def each(self, name: str) -> list[tuple[Any, Array]]:
        """An estimate, split along the axis after `statistic`."""
        if name not in self:
            return []
        return list(zip(self.labels[self.axes[name][1]], np.moveaxis(self[name], 1, 0), strict=True))

    def curve(self, output: str, prefix: str = "") -> Array:
        """The curve of failure, reliability, cost, a measure or a state, from the arrays whose names have
        this prefix.
        """
        if output in ("failure", "reliability") and self.facts["can_fail"]:
            return 1 - self["row_failure"] if prefix + output == "row_reliability" else self[prefix + output]
        if output == "cost" and prefix + output in self:
            return self[prefix + output]
        section, axis = ("measures", "measure") if output in self.labels["measure"] else ("states", "state")
        return self[prefix + section].take(
            self.labels[axis].index(output), self.axes[prefix + section].index(axis)
        )

    @property
    def coordinates(self) -> dict[str, list[Any]]:
        """The labels of the axes that some array has."""
        used = {axis for axes in self.axes.values() for axis in axes}
        return {axis: labels for axis, labels in self.labels.items() if axis in used}

    @property
    def is_sawtooth(self) -> bool:
        """Whether inspections make the headline saw up and down, so that its average says more."""
        return "inspections" in self.study and not self.facts["can_fail"]

    @property
    def lead(self) -> str:
        """The output that grids and bounds follow: the headline, or its average."""
        return ("averages." if self.is_sawtooth else "") + self.headline

    @property
    def headline(self) -> str:
        return default_headline(self.facts["can_fail"], self.labels, self._modes)

    @property
    def _modes(self) -> set[str]:
        return {state for mode in self.study.get("modes", {}).values() for state in mode["states"]}

    @property
    def stated_measures(self) -> list[str]:
        """The names of the measures, without those that stand for modes."""
        return [name for name in self.labels["measure"] if name not in self._modes]

    @property
    def answered(self) -> str:
        """The output that the answer opens with: the study's own choice, or what is most likely the point."""
        if stated := self.study["run"].get("headline"):
            return stated
        if self.facts["can_fail"]:
            return "failure"
        if "cost_rate" in self:
            return "cost_rate"
        if "average_states" not in self:
            return self.headline
        if self.stated_measures or ("model" in self.study and len(self.labels["state"]) > 1):
            return f"averages.{self.headline}"
        events = self.labels["event"]
        transitions = self.study.get("transitions", {})
        unplanned = [event for event in events if _is_unplanned(transitions.get(event))]
        return f"counts.{[*unplanned, *events][0]}" if events else self.headline

    @property
    def outputs(self) -> dict[str, Named]:
        """Every output that the study could name, by name."""
        traits = {Trait.FAILS if self.facts["can_fail"] else Trait.RENEWED}
        traits |= {
            trait for key, trait in (("costs", Trait.PRICED), ("fleet", Trait.FLEET)) if key in self.study
        }
        return by_name(self.labels, traits)

    def final(self, output: str) -> Array:
        """The estimate of any output, at the horizon. NaN if the run did not give it."""
        name, pick = self._place_of_final(output)
        return pick(self[name]) if name in self else np.full(len(STATISTICS), np.nan)

    def final_distribution(self, output: str) -> Distribution | None:
        name, pick = self._place_of_final(output)
        law = self.distribution(name)
        return law.arranged(pick) if law else None

    def _place_of_final(self, output: str) -> tuple[str, Callable[[Array], Array]]:
        """The name of the array that holds an output, and a function that takes the value at the horizon from
        it.
        """
        row, label = self.outputs[output]
        if row.section == "fleet_any":
            return "fleet_at_least", lambda array: array[:, 0]

        def pick(array: Array) -> Array:
            if label is not None:
                array = array[:, self.labels[row.axes[0]].index(label)]
            return array.reshape(len(array), -1)[:, -1]

        # With one unit, the failure of any is failure itself.
        return ("failure" if row.section == "any_failure" and row.section not in self else row.section), pick


@dataclass(frozen=True)
class Fact(Generic[T]):
    """The key under which an analysis keeps what it found beside its arrays, with the type of that. It must
    be what JSON can hold.
    """

    key: str

    def record(self, findings: Findings, value: T) -> T:
        cast(dict[str, Any], findings.facts)[self.key] = value
        return value

    def of(self, findings: Findings) -> T:
        return cast(dict[str, T], findings.facts)[self.key]

    def get(self, findings: Findings) -> T | None:
        return cast(dict[str, T], findings.facts).get(self.key)


def tie_reliability(failure: Array, reliability: Array) -> None:
    """Makes each estimate (statistics, times) one minus the other, from the one that is small."""
    early = failure[MEAN] <= 0.5
    for small, large, when in ((failure, reliability, early), (reliability, failure, ~early)):
        large[:, when] = mirrored(small)[:, when]


def _is_unplanned(transition: dict[str, Any] | None) -> bool:
    """Whether it comes at random, and is no repair."""
    if not transition or transition.get("repair"):
        return False
    time = transition.get("time")
    return "rate" in transition or (isinstance(time, str) and not time.lstrip().startswith("fixed("))
