"""What a life costs: [costs], and its items checked against a model or a net."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.errors import InvalidValues, StudyError, require_known
from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.laws.distributions import Where
from mspm_uq.model.scope import Scope
from mspm_uq.model.timing import check_range
from mspm_uq.tables.key_checks import Formula, Name, Table

INITIAL, FAILURE, EVENT, STATE, MEASURE, INSPECTION = range(6)
"""The kinds of `Item`."""
_LARGEST_PRICE = 1e150
"""A price must be less than this in size. Its square is then finite too."""


class Costs(Table):
    """What things cost. Each is a number, or an expression of parameters and factors."""

    discount: Formula = 0.0
    """The continuous rate of discount, for each unit of time."""
    initial: Formula | None = None
    """Paid at the start."""
    failure: Formula | None = None
    """Paid on failing."""
    transitions: dict[Name, Formula] = {}
    """For each firing."""
    states: dict[Name, Formula] = {}
    """For each unit of time in a state, or with a token in a place; or times the value of a measure."""
    inspections: dict[Name, Formula] = {}
    """For each inspection of a component that has not failed."""
    finds: dict[Name, Formula] = {}
    """For each find of an inspection, or of "inspection.state", on top of that."""


class Item(NamedTuple):
    label: str
    kind: int
    subjects: tuple[int, ...]
    """Indices of events, or of a state and its copies; or the one of a measure or an inspection."""
    price: Expression


@dataclass(frozen=True)
class Tariff:
    discount: Expression
    items: tuple[Item, ...]

    @property
    def names(self) -> frozenset[str]:
        return self.discount.names.union(*(item.price.names for item in self.items))

    def check(self, values: Mapping[str, Any], where: Where) -> None:
        check_range(self.discount, values, where, "costs.discount")
        for item in self.items:
            valid = np.abs(np.atleast_1d(item.price.evaluate(values))) < _LARGEST_PRICE
            if not valid.all():
                problem = f"is not a finite number{where(int(np.argmin(valid)))}; mend its expression"
                raise InvalidValues(item.price.stray(values) or problem, f"costs.{item.label}", valid=valid)

    def prices(self, inputs: Sequence[str], rows: Array) -> Array:
        """The prices for rows of values, as (rows, items + 1). The last column is the rate of discount."""
        values = dict(zip(inputs, rows.T, strict=True))
        amounts = [*(item.price for item in self.items), self.discount]
        return np.column_stack(
            [np.broadcast_to(amount.evaluate(values), len(rows)) for amount in amounts]
        ).astype(float)


def build_tariff(costs: Costs, system: Any, scope: Scope) -> Tariff:
    """`system` is a state model or a net."""
    states = list(getattr(system, "states", None) or system.places)
    measures = list(system.measures)
    schedules = getattr(system, "inspections", ())
    finds = {
        schedule.name: list(dict.fromkeys(find.name for find in schedule.finds.values()))
        for schedule in schedules
    }
    finds |= {name: [name] for find in finds.values() for name in find}
    inspection_names = [schedule.name for schedule in schedules]
    moves = [event for event in system.events if event not in finds or event in inspection_names]
    items = []

    def add(label: str, kind: int, subjects: Sequence[int], price: float | str) -> None:
        items.append(Item(label, kind, tuple(subjects), scope.parse(price, f"costs.{label}")))

    if costs.initial is not None:
        add("initial", INITIAL, (), costs.initial)
    if costs.failure is not None:
        if not system.can_fail:
            raise StudyError(
                "nothing counts as failed; set `failed`, or put the cost on a transition", "costs.failure"
            )
        add("failure", FAILURE, (), costs.failure)
    for name, price in costs.transitions.items():
        require_known(name, moves, "transition", f"costs.transitions.{name}")
        add(f"transitions.{name}", EVENT, [system.events.index(name)], price)
    for name, price in costs.states.items():
        require_known(name, [*states, *measures], "state, place or measure", f"costs.states.{name}")
        kind, names = (MEASURE, measures) if name in measures else (STATE, states)
        add(f"states.{name}", kind, [at for at, other in enumerate(names) if other == name], price)
    for name, price in costs.inspections.items():
        require_known(name, inspection_names, "inspection", f"costs.inspections.{name}")
        add(f"inspections.{name}", INSPECTION, [inspection_names.index(name)], price)
    for name, price in costs.finds.items():
        require_known(name, finds, "inspection", f"costs.finds.{name}")
        add(f"finds.{name}", EVENT, [system.events.index(find_name) for find_name in finds[name]], price)
    if not items:
        raise StudyError("nothing has a cost; give one, or remove this table", "costs")
    return Tariff(scope.parse(costs.discount, "costs.discount"), tuple(items))
