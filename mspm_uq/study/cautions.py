"""Warnings of what a study says oddly. Its numbers are right for what it says."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from mspm_uq.analyses.registry import ANALYSES
from mspm_uq.core.problem import Problem
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import listing, suggest
from mspm_uq.expressions.expression import symbol
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.model.states import StateModel
from mspm_uq.model.timing import Timing
from mspm_uq.study import damage_checks

_ABSURDLY_LONG = 1e9
"""A law whose typical time is over this many horizons is likely in the wrong unit, and gets a warning."""
_ABSURDLY_SHORT = 1e-8
"""So does one whose typical time is under this share of the horizon."""


def cautions_of(problem: Problem) -> Iterator[str]:
    """Yields the warnings about a study, judged with every factor at its median."""
    yield from problem.study._cautions
    if problem.records:
        yield from problem.records.cautions
    rows = problem.inputs.central()
    for timing in problem.system.timings:
        yield from timing.cautions(rows.values)
        yield from _absurd_scale(timing, rows.values, problem.run.horizon)
    if isinstance(problem.system, StateModel):
        yield from damage_checks.cautions(problem.system, problem.inputs)
    yield from _stray_notes(problem.study, problem.all_inputs.scope.all_names)
    used = with_ancestors(
        {
            *problem.system.inputs,
            *problem.inputs.weighed_names,
            *(problem.records.names if problem.records else ()),
        },
        {**problem.inputs.needs, **problem.all_inputs.needs},
    )
    if network := problem.study.network:
        # A node that is linked to one that is used says something of it, and so does evidence.
        nodes = set(map(symbol, (*network.values, *network.gaussian)))
        linked = (group.factors for group in problem.inputs.groups() if used.intersection(group.factors))
        used |= nodes.intersection(
            [*map(symbol, network.evidence), *(name for factors in linked for name in factors)]
        )
    idle = [name for name in (*problem.all_inputs.factors, *problem.varied) if name not in used]
    if idle:
        yield (
            f"No rate or law uses {listing(idle)}, so varying {'them' if len(idle) > 1 else 'it'} "
            "changes nothing."
        )
    for analysis in ANALYSES:
        yield from analysis.cautions(problem)
    if isinstance(problem.system, StateModel):
        unreachable = problem.system.unreachable()
        if unreachable:
            yield f"No transition leads to {listing(unreachable)} from the initial state."


def _stray_notes(study: StudyTables, values: frozenset[str]) -> Iterator[str]:
    parts: list[str] = []
    if study.model:
        parts = [*study.model.states, *study.model.measures]
    elif study.net:
        parts = [*study.net.places, *study.net.measures]
    known = [
        *parts,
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


def _absurd_scale(timing: Timing, values: Mapping[str, Any], horizon: float) -> Iterator[str]:
    law = timing.law
    if law is None or law.length or timing.pace or not law.names <= values.keys():
        return
    distribution = law.distribution
    typical = distribution.typical(values).item()
    if typical > _ABSURDLY_LONG * horizon or 0 < typical < _ABSURDLY_SHORT * horizon:
        yield (
            f"{distribution.key}: this law's times are about {typical:.2g}, and the horizon is "
            f"{horizon:g}. Check that both are in one unit, and that no rate stands where a time belongs."
        )
