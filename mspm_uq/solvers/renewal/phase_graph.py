"""Where each channel of each phase leads. A phase is a state, with a shock count if the clock restarts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model import costs
from mspm_uq.solvers.base import Layout
from mspm_uq.solvers.lowering.exits import tally_columns
from mspm_uq.solvers.lowering.state_program import StateProgram
from mspm_uq.solvers.renewal.accrual import NO_ACCOUNT, Account, Accounts
from mspm_uq.solvers.renewal.march import CHANNEL, NOWHERE, TIME_SINCE
from mspm_uq.solvers.renewal.panel_survival import OVERFLOW, SURVIVAL

START = np.dtype([(name, "i8") for name in ("head", "first_row", "rows", "share")])
"""`share` is a register."""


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
    accounts: int
    """How many there are. They are numbered after the phases."""
    starts: Array
    """Of START: where a life may begin."""
    initial_account: int


def link_phases(compiled: StateProgram, layout: Layout, stays: Array, accounts: Accounts) -> PhaseGraph:
    """Curves 0 to states - 1 are the states' probabilities; the rest, each state's overflow."""
    model = compiled.model
    structure = compiled.structure
    count = len(compiled.model.states)
    heads = {state: phase for phase, state in enumerate(stays["state"].tolist())}
    starts = {section: span.start for section, span in layout.spans.items()}
    spare = layout.width
    records: list[tuple[int, int, int, int, bool, int]] = []
    counted_in = []
    head_rows = []
    phases = len(stays)
    for state, restarts, levels in stays[["state", "restarts", "levels"]].tolist():
        first, last, exposed, counts_shocks = structure.states[state][
            ["first", "last", "exposed", "counts_shocks"]
        ].tolist()
        exits = last - first
        channels = exits + OVERFLOW if restarts else exits + OVERFLOW + 1
        phase = heads[state]
        head_rows.append(slice(len(records), len(records) + channels))
        for level in range(levels if restarts else 1):
            following = phase
            for channel in range(channels):
                target = NOWHERE
                curve = NOWHERE
                account = NO_ACCOUNT
                columns = [spare] * 4
                extra = channel - exits  # It is negative for an exit, and -1 for the cumulative shocks.
                if extra == SURVIVAL:
                    curve = state
                    columns[0] = starts["time_in_state"] + state
                    account = accounts.index(Account(costs.STATE, state))
                elif extra == OVERFLOW:
                    curve = count + state if counts_shocks else NOWHERE
                elif exposed and extra == -1:
                    columns[0] = starts["mean_shocks"]
                    if restarts and not counts_shocks:
                        target = phase
                    elif restarts and level == levels - 1:
                        curve = count + state
                    elif restarts:
                        following = phases
                        target = following
                        phases += 1
                elif extra < 0 or exposed:
                    exit = compiled.exits[first + channel]
                    end = int(structure.targets[first + channel])
                    account = accounts.index(accounts.of_event(int(structure.events[first + channel]), end))
                    if end in model.failed:
                        curve = end
                    else:
                        target = heads[end]
                    columns = [*tally_columns(model, layout, exit, end), *columns][:4]
                if curve != NOWHERE and extra != SURVIVAL:
                    columns[TIME_SINCE] = starts["time_in_state"] + curve % count
                records.append((len(records), phase, target, curve, extra == SURVIVAL, account))
                counted_in.append(columns)
            phase = following
    table = np.array(records, CHANNEL)
    columns_table = np.array(counted_in)
    paid = table["account"] != NO_ACCOUNT
    table["account"][paid] += phases
    payments = table[paid]
    tallies = table[(columns_table != spare).any(1)]
    payments["target"] = payments["account"]
    flows = np.concatenate([table[table["target"] != NOWHERE], payments])
    begun = []
    for state, share, _ in structure.branches[structure.first_branch[-2] :].tolist():
        rows = head_rows[heads[state]]
        begun.append((heads[state], rows.start, rows.stop - rows.start, share))
    return PhaseGraph(
        table,
        columns_table,
        flows,
        np.argsort(flows["target"], kind="stable"),
        tallies,
        heads,
        head_rows,
        phases,
        len(accounts),
        np.array(begun, START),
        accounts.index(Account(costs.INITIAL, -1)),
    )
