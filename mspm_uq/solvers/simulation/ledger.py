"""Tallies the discounted costs of one simulated history, by item and up to each output time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.costs import EVENT
from mspm_uq.solvers.base import Layout, System
from mspm_uq.solvers.compiling.jit import compiled, int64
from mspm_uq.solvers.lowering.costing import annuity_of

ITEM = np.dtype([("kind", "i8"), ("subject", "i8"), ("rate", "f8"), ("total", "f8")])
POINT = np.dtype([(name, "f8") for name in ("time", "annuity", "lump", "slope")])
"""What a unit of cost for each unit of time is worth up to it; and the changes, since the point before, in
the cost and in its multiple of that.
"""


class Ledger(NamedTuple):
    items: Array
    events: Array
    """(items, events): whether an event is charged to an item."""
    prices: Array
    """(rows or members of a pool, items + 1); the last is the rate of discount."""
    points: Array
    first: int
    """The column of the tallies at which the curve begins. The items follow it."""


def open_ledger(system: System, layout: Layout, rows: Array) -> Ledger:
    items = system.tariff.items if system.tariff else ()
    events = np.zeros((len(items), len(system.events)), bool)
    points = np.zeros(len(layout.labels["time"]), POINT)
    for event, item in zip(events, items, strict=True):
        event[list(item.subjects) if item.kind == EVENT else []] = True
    points["time"] = layout.labels["time"]
    return Ledger(
        np.array([(item.kind, (*item.subjects, -1)[0], 0, 0) for item in items], ITEM),
        events,
        system.tariff.prices(system.inputs, rows) if system.tariff else np.zeros((len(rows), 1)),
        points,
        layout.spans["cost"].start if items else -1,
    )


@compiled
def _point_at(points: Array, time: float) -> int:
    """The first output time that is not before this."""
    along = (time - points[0].time) / (points[1].time - points[0].time)
    return min(max(int64(math.ceil(along - 1e-9)), 0), len(points) - 1)


@compiled
def charge(ledger: Ledger, row: int, kind: int, subject: int, time: float, times: float) -> None:
    """Every item of this kind that the subject falls under, so many times over."""
    prices = ledger.prices[row]
    points = ledger.points
    for index in range(len(ledger.items)):
        item = ledger.items[index]
        if item.kind == kind and (
            ledger.events[index, subject] if kind == EVENT else item.subject == subject
        ):
            decay = prices[len(prices) - 1] * (time - points[0].time)
            amount = times * prices[index] * (math.exp(-decay) if decay else 1.0)
            item.total += amount
            points[_point_at(points, time)].lump += amount


@compiled
def set_level(
    ledger: Ledger, row: int, index: int, level: float, time: float, share: float, goes_on: bool
) -> None:
    """From this time on, that share of the history pays the item's price `level` times over for each unit of
    time. Unless it is the share that `goes_on`, the history's own level stays as it was.
    """
    prices = ledger.prices[row]
    points = ledger.points
    item = ledger.items[index]
    change = share * (level * prices[index] - item.rate)
    if goes_on:
        item.rate = level * prices[index]
    if change != 0:
        so_far = annuity_of(prices[len(prices) - 1], time - points[0].time)
        point = points[_point_at(points, time)]
        point.slope += change
        point.lump -= change * so_far
        item.total += change * (points[len(points) - 1].annuity - so_far)


@compiled
def begin_row(ledger: Ledger, row: int) -> None:
    prices = ledger.prices[row]
    points = ledger.points
    for at in range(len(points)):
        points[at].annuity = annuity_of(prices[len(prices) - 1], points[at].time - points[0].time)


@compiled
def settle(ledger: Ledger, sums: Array, squares: Array, weight: float, histories: float) -> None:
    """Adds a history, or a batch of them, to the tallies, and leaves the ledger blank."""
    lump = 0.0
    slope = 0.0
    points = len(ledger.points)
    for at in range(points + len(ledger.items)):
        if at < points:
            point = ledger.points[at]
            lump = lump + point.lump
            slope = slope + point.slope
            point.lump = 0.0
            point.slope = 0.0
            value = lump + slope * point.annuity
        else:
            item = ledger.items[at - points]
            value = item.total
            item.total = 0.0
            item.rate = 0.0
        sums[ledger.first + at] += weight * value
        squares[ledger.first + at] += weight * value * value / histories
