"""Where each channel of each phase leads. A phase is a state, with a shock count if the clock restarts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Layout
from mspm_uq.solvers.lowering.state_program import NO_CAUSE, StateProgram
from mspm_uq.solvers.renewal.march import CHANNEL, NOWHERE
from mspm_uq.solvers.renewal.panel_survival import EXTREME, OVERFLOW, SURVIVAL


@dataclass(frozen=True)
class PhaseGraph:
    """It depends on the model and on the number of levels alone."""

    channels: Array
    """One for each row of the moments."""
    counted_in: Array
    """As in `march.Equations`. The column past the last takes what is not wanted."""
    flows: Array
    by_target: Array
    tallies: Array
    heads: dict[int, int]
    """The phase in which each working state is entered. It is also the index of the state's stay."""
    head_rows: list[slice]
    """The channels of each of those phases."""
    phases: int
    initial: int
    """The phase that a life starts in."""


def link_phases(compiled: StateProgram, layout: Layout, stays: Array) -> PhaseGraph:
    """Curves 0 to states - 1 are the states' probabilities; the rest, each state's overflow."""
    structure, count = compiled.structure, len(compiled.model.states)
    heads = {state: phase for phase, state in enumerate(stays["state"].tolist())}
    starts, spare = {section: span.start for section, span in layout.spans.items()}, layout.width
    records: list[tuple[int, int, int, int, bool]] = []
    counted_in, head_rows, phases = [], [], len(stays)
    for state, restarts, levels in stays[["state", "restarts", "levels"]].tolist():
        first, last, exposed, _, counts_shocks = structure.states[state].tolist()
        channels, phase = last - first + OVERFLOW + (not restarts), heads[state]
        head_rows.append(slice(len(records), len(records) + channels))
        for level in range(levels if restarts else 1):
            following = phase
            for channel in range(channels):
                target, curve, columns = NOWHERE, NOWHERE, [spare] * 4
                extra = channel - (last - first)
                if extra == SURVIVAL:
                    curve, columns[0] = state, starts["time_in_state"] + state
                elif extra == OVERFLOW:
                    curve = count + state if counts_shocks else NOWHERE
                elif exposed and extra == -1:
                    columns[0] = starts["mean_shocks"]
                    if restarts and not counts_shocks:
                        target = phase
                    elif restarts and level == levels - 1:
                        curve = count + state
                    elif restarts:
                        target = following = phases
                        phases += 1
                elif extra < 0 or exposed:
                    end, cause = (
                        int(structure.targets[first + channel]),
                        int(structure.causes[first + channel]),
                    )
                    if cause == NO_CAUSE:
                        target = heads[end]
                    else:
                        curve, columns[0] = end, starts["causes"] + cause
                    if extra < 0 and "counts" in starts:
                        columns[1] = starts["counts"] + int(structure.events[first + channel])
                    if extra == EXTREME:
                        columns[1] = starts["mean_shocks"]
                        columns[2] = spare if cause == NO_CAUSE else starts["extreme_by_state"] + state
                if curve != NOWHERE and extra != SURVIVAL:
                    columns[3] = starts["time_in_state"] + curve % count
                records.append((len(records), phase, target, curve, extra == SURVIVAL))
                counted_in.append(columns)
            phase = following
    table, columns_table = np.array(records, CHANNEL), np.array(counted_in)
    flows, tallies = table[table["target"] != NOWHERE], table[(columns_table != spare).any(1)]
    by_target, initial = np.argsort(flows["target"], kind="stable"), heads[compiled.model.initial]
    return PhaseGraph(table, columns_table, flows, by_target, tallies, heads, head_rows, phases, initial)
