"""The outputs that one study can rank, bound, minimise or limit, and their columns in a solution."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np

from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import StudyError, listing, require_known
from mspm_uq.expressions.expression import Array
from mspm_uq.outputs import Named, Source, Trait, by_name
from mspm_uq.solvers.base import Layout, System, traits_of

NO_COST_RATE = (
    "the component ends in a failed state, so there is no cost rate. To model its replacement, take that "
    "state out of `failed`, and add a transition from it to the first; or let failure lead straight there"
)


def default_headline(can_fail: bool, labels: Mapping[str, Sequence[Any]], modes: Container[str]) -> str:
    """The output that matters most: failure, else the first measure that is no mode, else the last state."""
    if can_fail:
        return "failure"
    return str(next((name for name in labels["measure"] if name not in modes), labels["state"][-1]))


class Outputs:
    def __init__(self, study: StudyTables, system: System) -> None:
        self._study = study
        self._system = system
        traits = traits_of(system) | ({Trait.FLEET} if study.fleet else set())
        self._known = by_name(Layout.of(system, np.arange(2.0)).labels, traits)

    def __getitem__(self, output: str) -> Named:
        return self._known[output]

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
        return self._known[output].output.source

    def is_curve(self, output: str) -> bool:
        return self._known[output].output.is_curve

    def columns(self, layout: Layout, output: str) -> Array:
        """Those of a curve, or the one of a total."""
        row, label = self._known[output]
        columns = layout.columns(row.section)
        if label is not None:
            columns = columns[layout.labels[row.axes[0]].index(label)]
        return np.ravel(columns) if row.is_curve else np.ravel(columns)[-1:]
