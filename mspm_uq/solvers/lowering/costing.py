"""Costs from an exact solution. Each item is linear in what is discounted: firings, and time in states."""

from __future__ import annotations

import math

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model import costs
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Layout
from mspm_uq.solvers.compiling.jit import compiled
from mspm_uq.solvers.lowering.exits import COUNTED, Exit, shares_of


def item_worth(model: StateModel, exits: list[Exit], row: Array) -> tuple[Array, Array]:
    """Per unit of each item's price: (items, exits + states), of a firing or a unit of time; and (items,),
    of the start. Inspections are left out.
    """
    assert model.tariff
    items = model.tariff.items
    failed = list(model.failed)
    worth = np.zeros((len(items), len(exits) + len(model.states)))
    start = np.zeros(len(items))
    for index, item in enumerate(items):
        by_exit, by_state = np.split(worth[index], [len(exits)])
        if item.kind == costs.INITIAL:
            start[index] = 1
        elif item.kind == costs.FAILURE:
            start[index] = 0 if model.seen else shares_of(model, model.start, row)[failed].sum()
            by_exit[:] = [
                0 if exit.state in model.failed else shares_of(model, exit.to, row)[failed].sum()
                for exit in exits
            ]
        elif item.kind == costs.EVENT:
            by_exit[:] = [
                exit.kind in COUNTED and model.events.index(exit.name) in item.subjects for exit in exits
            ]
        elif item.kind == costs.STATE:
            by_state[list(item.subjects)] = 1
        elif item.kind == costs.MEASURE:
            by_state[:] = model.measure_values(row)[item.subjects[0]]
    return worth, start


def fill_costs(layout: Layout, value: Array, amounts: Array, prices: Array) -> None:
    """`amounts` is (items, times): how much of each has accrued, discounted."""
    layout.view(value, "cost")[:] = prices @ amounts
    layout.view(value, "cost_items")[:] = prices * amounts[:, -1]


@compiled
def annuity_of(discount: float, span: float) -> float:
    """The present value of one unit of cost for each unit of time."""
    return -math.expm1(-discount * span) / discount if discount > 0 else span
