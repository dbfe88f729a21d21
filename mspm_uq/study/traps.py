"""Warnings of what a study says oddly. Its numbers are right for what it says."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import suggest
from mspm_uq.expressions.expression import symbol
from mspm_uq.model.timing import Timing


def stray_notes(study: StudyTables, values: frozenset[str]) -> Iterator[str]:
    parts = study.model.states if study.model else study.net.places if study.net else ()
    measures = study.model.measures if study.model else study.net.measures if study.net else ()
    known = [
        *parts,
        *measures,
        *study.transitions,
        *study.factors,
        *study.inspections,
        *study.curves,
        *study.modes,
        *values,
    ]
    known += [*(study.network.nodes if study.network else ()), "about", "damage", "shocks"]
    for name in (name for name in study.notes if symbol(name) not in map(symbol, known)):
        yield f"notes.{name} is of nothing in the study, so no table shows it; {suggest(name, known)}"


def absurd_scale(timing: Timing, values: Mapping[str, Any], horizon: float) -> Iterator[str]:
    law = timing.law
    if law is None or law.length or timing.pace or not law.names <= values.keys():
        return
    distribution = law.distribution
    if (typical := distribution.typical(values).item()) > 1e9 * horizon or 0 < typical < 1e-8 * horizon:
        yield (
            f"{distribution.key}: this law's times are about {typical:.2g}, and the horizon is "
            f"{horizon:g}. Check that both are in one unit, and that no rate stands where a time belongs."
        )
