"""The names of what can be ranked, bounded, minimised or limited, and their columns in a solution."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from enum import Enum, auto
from typing import Any

import numpy as np

from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import StudyError, listing, require_known
from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Layout, System

NO_COST_RATE = (
    "the component ends in a failed state, so there is no cost rate. To model its replacement, take that "
    "state out of `failed`, and add a transition from it to the first; or let failure lead straight there"
)


def default_headline(can_fail: bool, labels: Mapping[str, Sequence[Any]], modes: Container[str]) -> str:
    """The output that matters most: failure, else the first measure that is no mode, else the last state."""
    if can_fail:
        return "failure"
    return str(next((name for name in labels["measure"] if name not in modes), labels["state"][-1]))


class Source(Enum):
    """The solver that gives an output."""

    MAIN = auto()
    LONG_RUN = auto()
    FLEET = auto()
    DERIVED = auto()
    """The main one's, row by row."""


class Outputs:
    def __init__(self, study: StudyTables, system: System) -> None:
        labels = Layout.of(system, np.arange(2.0)).labels
        self._study = study
        self._system = system
        named = [("measure", name) for name in labels["measure"]] + [
            ("state", name) for name in labels["state"]
        ]
        fails = system.can_fail
        priced = bool(system.tariff)
        # Of two that have one name, the first counts.
        entries: list[tuple[str, Source, str, str, bool]] = [
            ("failure", Source.MAIN, "failure", "", fails),
            ("reliability", Source.MAIN, "reliability", "", fails),
            ("cost", Source.MAIN, "cost", "", priced),
            *((name, Source.MAIN, f"{axis}s", name, True) for axis, name in named),
            *((f"averages.{name}", Source.MAIN, f"average_{axis}s", name, True) for axis, name in named),
            *((f"counts.{name}", Source.MAIN, "counts", name, True) for name in labels["event"]),
            *((f"causes.{name}", Source.MAIN, "causes", name, True) for name in labels["cause"]),
            ("failure_rate", Source.DERIVED, "failure_rate", "", fails),
            ("mean_life", Source.LONG_RUN, "mean_life", "", fails),
            ("cost_rate", Source.LONG_RUN, "cost_rate", "", priced and not fails),
            *(
                (f"long_run.{name}", Source.LONG_RUN, f"limit_{axis}s", name, not fails)
                for axis, name in named
            ),
            ("fleet.failures", Source.FLEET, "fleet_failures", "", bool(study.fleet)),
            ("fleet.cost", Source.FLEET, "fleet_cost", "", bool(study.fleet) and priced),
            ("any_failure", Source.FLEET, "fleet_any", "", bool(study.fleet)),
            ("any_failure", Source.DERIVED, "any_failure", "", fails),
        ]
        self._known: dict[str, tuple[Source, str, str]] = {}
        for name, source, section, label, present in entries:
            if present:
                self._known.setdefault(str(name), (source, section, label))

    def require(self, output: str, key: str) -> None:
        if output not in self._known:
            if output in ("cost", "cost_rate") and not self._system.tariff:
                raise StudyError("the study has no costs; add [costs], or name another output", key)
            if output == "cost_rate":
                raise StudyError(NO_COST_RATE, key)
            if output in ("failure", "reliability"):
                raise StudyError(
                    f"nothing counts as failed; set `failed`, or choose from {listing(self._known, 40)}", key
                )
            require_known(output, self._known, "output", key)
        if self.source(output) is Source.LONG_RUN and not self._study.run.long_run:
            raise StudyError(f"{output!r} is of the long run; set run.long_run = true", key)

    def source(self, output: str) -> Source:
        return self._known[output][0]

    def is_curve(self, output: str) -> bool:
        """Whether it has a value at each output time."""
        return self._known[output][1] in ("failure", "reliability", "cost", "states", "measures")

    def columns(self, layout: Layout, output: str) -> Array:
        """Those of a curve, or the one of a total."""
        _, section, label = self._known[output]
        columns = layout.columns(section)
        columns = columns[layout.labels[layout.sections[section][0]].index(label)] if label else columns
        return np.ravel(columns)[0 if self.is_curve(output) else -1 :]
