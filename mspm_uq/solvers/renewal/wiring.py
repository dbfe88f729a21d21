"""Where each channel of each phase leads. A phase is a state, with a shock count if the clock restarts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Layout
from mspm_uq.solvers.renewal.march import CHANNEL, NOWHERE
from mspm_uq.solvers.renewal.sojourns import EXTREME, OVERFLOW, SURVIVAL
from mspm_uq.solvers.renewal.stays import StateStay
from mspm_uq.solvers.state_program import NO_CAUSE, StateProgram


@dataclass(frozen=True)
class Wiring:
    """It depends on the model and on the number of levels alone."""

    channels: Array
    """One for each row of the moments."""
    counted_in: Array
    """(channels, 3): the columns that a channel's total adds to, or the spare one past the last."""
    flows: Array
    tallies: Array
    heads: dict[int, int]
    """The phase in which each working state is entered."""
    rows: dict[int, slice]
    phases: int


def wire(compiled: StateProgram, layout: Layout, stays: list[StateStay]) -> Wiring:
    """Curves 0 to states - 1 are the states' probabilities; the rest, each state's overflow."""
    model, structure = compiled.model, compiled.structure
    heads = {stay.state: phase for phase, stay in enumerate(stays)}
    starts, spare = {section: span.start for section, span in layout.spans.items()}, layout.width
    records, counted_in, rows, phases = [], [], {}, len(stays)
    for stay in stays:
        first, phase, overflow = len(records), heads[stay.state], len(model.states) + stay.state
        for level in range(stay.phases):
            following = phase
            for channel in range(stay.channels):
                target, curve, columns = NOWHERE, NOWHERE, [spare] * 3
                extra = channel - stay.ways
                if extra == SURVIVAL:
                    curve, columns[0] = stay.state, starts["time_in_state"] + stay.state
                elif extra == OVERFLOW:
                    curve = overflow if stay.counts_shocks and not stay.restarts else NOWHERE
                elif stay.exposed and extra == -1:
                    columns[0] = starts["mean_shocks"]
                    if stay.restarts and not stay.counts_shocks:
                        target = phase
                    elif stay.restarts and level == stay.phases - 1:
                        curve = overflow
                    elif stay.restarts:
                        target = following = phases
                        phases += 1
                elif extra < 0 or stay.exposed:
                    formula = stay.first + channel
                    state, cause = int(structure.targets[formula]), int(structure.causes[formula])
                    target, curve = (
                        (heads.get(state, NOWHERE), NOWHERE) if cause == NO_CAUSE else (NOWHERE, state)
                    )
                    columns[0] = spare if cause == NO_CAUSE else starts["causes"] + cause
                    if extra == EXTREME:
                        columns[1:] = (
                            starts["mean_shocks"],
                            spare if cause == NO_CAUSE else starts["extreme_by_state"] + stay.state,
                        )
                records.append((len(records), phase, target, curve, extra == SURVIVAL))
                counted_in.append(columns)
            phase = following
        rows[stay.state] = slice(first, len(records))
    channels, columns_array = np.array(records, CHANNEL), np.array(counted_in)
    wanted = (channels["curve"] != NOWHERE) | (columns_array != spare).any(1)
    return Wiring(
        channels,
        columns_array,
        channels[channels["target"] != NOWHERE],
        channels[wanted],
        heads,
        rows,
        phases,
    )
