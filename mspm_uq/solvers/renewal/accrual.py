"""Discounted costs from the renewal equations: renewal-reward, over a finite horizon.

Whatever is paid for flows into an account, which the march treats as a phase that nothing leaves. So each
account has a density in every cell, and that is integrated against the discount factor. What happens at
the edge of a cell, such as an inspection, is a lump.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model import costs
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.compiling.jit import compiled
from mspm_uq.solvers.compiling.loops import clear
from mspm_uq.solvers.compiling.views import flat
from mspm_uq.solvers.hazards.quadrature import NODES, POINTS, WEIGHTS
from mspm_uq.solvers.lowering.costing import annuity_of
from mspm_uq.solvers.renewal.assessment import LINEAR, Accuracy

NO_ACCOUNT = -1
_ONCE, _FOR_TIME, _FROM_THEN_ON = range(3)
"""What a unit in an account costs: at once; for each unit of time in it; or for all the time that is left."""


class Account(NamedTuple):
    kind: int
    """As that of a cost item: INITIAL, EVENT, STATE or INSPECTION."""
    subject: int
    """The event, with -1 for a shock; or the state, or the inspection."""
    fails_to: int = -1
    """The failed state that the event leads to, if it does."""


def _is_paid_once(item: costs.Item, account: Account) -> bool:
    if item.kind == costs.FAILURE:
        return account.fails_to >= 0
    if item.kind != account.kind or item.kind == costs.STATE:
        return False
    return item.kind == costs.INITIAL or account.subject in item.subjects


class Accounts:
    """Those for which something is paid."""

    def __init__(self, model: StateModel) -> None:
        self._model = model
        self._items = model.tariff.items if model.tariff else ()
        every = self._possible_accounts()
        by_event = np.zeros((len(self._items), len(every)))
        by_state = np.zeros((2, len(model.states), len(every)))
        for column, account in enumerate(every):
            if account.kind == costs.STATE:
                by_state[0, account.subject, column] = 1
            elif account.fails_to >= 0:
                by_state[1, account.fails_to, column] = 1
            by_event[:, column] = [_is_paid_once(item, account) for item in self._items]
        self._in_state = np.zeros((len(self._items), len(model.states)))
        """(items, states): 1 where the item may be paid for the time in the state."""
        for row, item in zip(self._in_state, self._items, strict=True):
            if item.kind == costs.STATE:
                row[list(item.subjects)] = 1
            elif item.kind == costs.MEASURE:
                row[:] = 1
        used = by_event.any(0) | (self._in_state @ by_state).any((0, 1))
        self._by_event = by_event[:, used]
        """(items, accounts): 1 where the item is paid once for each unit that enters the account."""
        self._by_state = by_state[..., used]
        """(2, states, accounts): 1 for the time in a working state; and for an entry to a failed one."""
        self._index = {every[at]: index for index, at in enumerate(np.flatnonzero(used))}

    def _possible_accounts(self) -> list[Account]:
        model = self._model
        targets = [move.to.states for move in model.moves] + [find.to.states for _, find in model.finds]
        events = [self.of_event(event, to) for event, states in enumerate(targets) for to in states]
        if model.shocks:
            events.append(self.of_event(-1, model.shocks.target))
        return [
            Account(costs.INITIAL, -1),
            *(Account(costs.INSPECTION, index) for index in range(len(model.inspections))),
            *(Account(costs.STATE, state) for state in range(len(model.states)) if state not in model.failed),
            *dict.fromkeys(events),
        ]

    def __len__(self) -> int:
        return len(self._index)

    def of_event(self, event: int, target: int) -> Account:
        return Account(costs.EVENT, event, target if target in self._model.failed else -1)

    def index(self, account: Account) -> int:
        """NO_ACCOUNT if nothing is paid for it."""
        return self._index.get(account, NO_ACCOUNT)

    def prices(self, rows: Array) -> tuple[Array, Array]:
        """(rows, 3, items, accounts), and each row's rate of discount."""
        model = self._model
        worth = np.zeros((len(rows), 3, len(self._items), len(self)))
        if not model.tariff:
            return worth, np.zeros(len(rows))
        prices = model.tariff.prices(model.inputs, rows)
        levels = np.tile(self._in_state, (len(rows), 1, 1))
        for index, item in enumerate(self._items):
            if item.kind == costs.MEASURE:
                levels[:, index] = model.measure_values(rows)[:, item.subjects[0]]
        worth[:, _ONCE] = self._by_event
        worth[:, _FOR_TIME:] = levels[:, None] @ self._by_state
        return worth * prices[:, None, :-1, None], prices[:, -1].copy()


@compiled
def accrue(
    densities: Array,
    lumps: Array,
    worth: Array,
    discount: float,
    step: float,
    accuracy: Accuracy,
    running: Array,
    totals: Array,
) -> float:
    """Fills the columns of costs in `totals`. Returns a bound on what one more event could cost.

    `densities` is (accounts, 5, cells), as `Scratch.entries`. `running` is scratch, of (2, items, 2).
    """
    cells = lumps.shape[1] - 1
    items = worth.shape[1]
    if items == 0:
        return 0.0
    stride = cells // (accuracy.cost_items - accuracy.cost - 1)
    dearest = 0.0
    d0 = d1 = d2 = a0 = a1 = a2 = 0.0  # Legendre moments, over one cell, of the discount and the annuity.
    for node in range(POINTS):
        slope = 2 * NODES[node] - 1
        bend = 1.5 * slope * slope - 0.5
        time = step * NODES[node]
        d = WEIGHTS[node] * math.exp(-discount * time)
        a = WEIGHTS[node] * annuity_of(discount, time)
        d0 = d0 + d
        d1 = d1 + d * slope
        d2 = d2 + d * bend
        a0 = a0 + a
        a1 = a1 + a * slope
        a2 = a2 + a * bend
    clear(flat(running))
    paid = running[0]
    rate = running[1]
    earlier_factor = 0.0
    earlier_annuity = 0.0
    for edge in range(cells + 1):
        factor = math.exp(-discount * step * edge)
        annuity = annuity_of(discount, step * edge)
        for account in range(len(lumps)):
            z = densities[account]
            at = cells - edge
            for degree in range(2):
                if degree == LINEAR:
                    z0 = z[3, at]
                    z1 = z[4, at]
                    z2 = 0.0
                else:
                    z0 = z[0, at]
                    z1 = z[1, at]
                    z2 = z[2, at]
                lump = lumps[account, edge, degree]
                discounted = earlier_factor * (z0 * d0 + z1 * d1 + z2 * d2) + factor * lump
                elapsed = (
                    earlier_annuity * z0 + earlier_factor * (z0 * a0 + z1 * a1 + z2 * a2) + annuity * lump
                )
                for item in range(items):
                    # A lasting cost is the annuity up to the output time, less that up to its own start.
                    lasting = worth[_FROM_THEN_ON, item, account]
                    once = worth[_ONCE, item, account] + step * worth[_FOR_TIME, item, account]
                    paid[item, degree] += once * discounted - lasting * elapsed
                    rate[item, degree] += lasting * (z0 + lump)
        if edge % stride == 0:  # An output time.
            for item in range(items):
                for degree in range(2):
                    value = paid[item, degree] + rate[item, degree] * annuity
                    totals[accuracy.cost + edge // stride, degree] += value
                    totals[accuracy.cost_items + item, degree] = value
        earlier_factor = factor
        earlier_annuity = annuity
    for item in range(items):
        for account in range(len(lumps)):
            lasting = abs(worth[_FOR_TIME, item, account]) + abs(worth[_FROM_THEN_ON, item, account])
            dearest = max(dearest, items * (abs(worth[_ONCE, item, account]) + accuracy.horizon * lasting))
    return dearest
