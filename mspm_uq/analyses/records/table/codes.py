"""What the cells of `event` or `state` say: states, transitions, flags, codes and kinds of censoring."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.analyses.records.table.cells import code, flag, label
from mspm_uq.analyses.records.table.censoring import KINDS, Censoring, censoring_word
from mspm_uq.analyses.records.table.rows import RecordTable
from mspm_uq.errors import StudyError, require_known, suggest
from mspm_uq.model.states import StateModel

_MOST_PERMUTED = 7
"""The most states whose every order is tried against the records. Seven have 5,040 orders."""


class Event(NamedTuple):
    states: frozenset[int]
    entered: bool = False
    """Whether the unit entered one of them at this time, or was only seen there."""
    by: frozenset[int] = frozenset()
    """If given, it entered by one of these transitions."""


def working_event(model: StateModel) -> Event:
    return Event(frozenset(range(len(model.states))) - model.failed)


def failure_event(model: StateModel) -> Event:
    """What a flag of 1 says: that the unit failed; or, in a repair log, that the one transition fired."""
    if model.failed:
        return Event(model.failed, True)
    if len(model.moves) == 1 and model.moves[0].to.states.keys() == {model.moves[0].source}:
        return Event(frozenset(model.moves[0].to.states), True, frozenset([0]))
    raise ValueError("the model has no failed state, so name the transition that fired in a column `event`")


def event_reader(table: RecordTable, model: StateModel) -> Callable[[Any], tuple[Event, Censoring | None]]:
    """A function that reads one cell of the column of events. A doubtful column is refused at once."""
    column = table.columns["event"]
    working = working_event(model)
    known = {
        name: Event(frozenset([state]), state in model.failed) for state, name in enumerate(model.states)
    }
    for index, move in enumerate(model.moves):
        known.setdefault(move.name, Event(frozenset(move.to.states), True, frozenset([index])))
    for stated, name in table.keys.codes.items():
        require_known(name, [*known, *KINDS], "state, transition or censoring", f"records.codes.{stated}")
    codes = {code(stated).casefold(): name for stated, name in table.keys.codes.items()}
    texts = {label(cell).strip().casefold() for cell in table.cells(column, "event")}
    example = f'"{model.states[min(model.failed, default=0)]}"', f'"{model.states[0]}"'
    if "cens" in column.casefold() and not codes and any(flag(text) is not None for text in texts):
        raise StudyError(
            f"in a column called {column!r}, 1 may mean a failure or none; say what each value means, as "
            f"{{ 0 = {example[0]}, 1 = {example[1]} }}",
            "records.codes",
        )
    if "f" in texts and "t" not in texts and "f" not in codes and _match("f", known) is None:
        raise StudyError(
            f"in the column {column!r}, F may mean failed or false; say what each value means, as "
            f"{{ F = {example[0]}, S = {example[1]} }}",
            "records.codes",
        )
    # Left and right may be the two sides of a machine, and then both are failures.
    rights = [name for text, name in codes.items() if text == "r" or censoring_word(text) == "right"]
    are_sides = any(name in known and known[name].entered for name in rights)

    def coded(text: str, name: str) -> tuple[Event, Censoring | None]:
        if name not in known:
            return worded(name)
        event = known[name]
        if rights:  # Beside a code for right-censored, L and I are kinds of censoring too.
            text = {"l": "left", "i": "interval"}.get(text, text)
        kind = censoring_word(text)
        is_bounded_failure = event.entered and kind in ("left", "interval") and not are_sides
        is_survivor = kind == "right" and not event.entered
        return event, (kind if is_bounded_failure or is_survivor else None)

    def worded(text: str) -> tuple[Event, Censoring | None]:
        kind = censoring_word(text)
        event = working if kind == "right" else failure_event(model)
        return event, kind

    def read(cell: Any) -> tuple[Event, Censoring | None]:
        text = label(cell)
        truth = flag(cell)
        spellings = [code(cell).casefold()]
        if truth is not None:
            spellings.append("1" if truth else "0")
        for spelling in spellings:
            if spelling in codes:
                return coded(spelling, codes[spelling])
        if truth is not None and not (text.isalpha() and _match(text, known)):
            event = failure_event(model) if truth else working
            return event, None
        if match := _match(text, known) or _match(code(cell), known):
            return known[match], None
        if censoring_word(text) or text.casefold() in ("failed", "failure"):
            return worded(text)
        raise ValueError(
            f"{text!r} is neither 0 nor 1, nor a state or a transition; {suggest(text, known)} "
            "(or give it in records.codes)"
        )

    return read


def state_reader(table: RecordTable, model: StateModel, times: list[float]) -> Callable[[Any], Event]:
    """A function that reads one cell of the column of states."""
    states = model.states
    known = {name: index for index, name in enumerate(states)}
    for stated, name in table.keys.codes.items():
        require_known(name, states, "state", f"records.codes.{stated}")
        known[code(stated)] = states.index(name)
    if not table.keys.codes:
        known |= _numbered_states(table, model, times)

    def state(text: str) -> int:
        name = _match(text, known) or _match(code(text), known)
        if name is None:
            raise ValueError(f"unknown state {text!r}; {suggest(text, states)} (or give it in records.codes)")
        return known[name]

    def read(cell: Any) -> Event:
        text = label(cell)
        parts = [text] if text in known else text.split("|")
        return Event(frozenset(state(part.strip()) for part in parts))

    return read


def _numbered_states(table: RecordTable, model: StateModel, times: list[float]) -> dict[str, int]:
    """Numbers are taken in the order of the model's states only if the records allow no other order."""
    states = model.states
    cells = table.cells(table.columns["state"], "state")
    split = {cell: [code(part.strip()) for part in label(cell).split("|")] for cell in set(cells)}
    parts = {part for each in split.values() for part in each} - {""}
    firsts = [first for first in (0, 1) if parts <= {str(first + state) for state in range(len(states))}]
    if not parts or not firsts or parts & set(states):
        return {}
    numbers = {str(firsts[0] + index): index for index in range(len(states))}
    meaning = ", ".join(f'{text} = "{states[index]}"' for text, index in numbers.items())
    rows = sorted(zip(table.owners, times, cells, strict=True), key=lambda row: row[:2])
    changes = {
        (numbers[split[before[2]][0]], numbers[split[after[2]][0]])
        for before, after in itertools.pairwise(rows)
        if before[0] == after[0]
        and all(len(split[row[2]]) == 1 and split[row[2]][0] for row in (before, after))
    }
    if len(firsts) > 1 or parts <= {"0", "1"} or not _has_one_order(model, changes):
        raise StudyError(
            f"the column {table.columns['state']!r} holds numbers, which could stand for the states in more "
            f"than one order; say what each means, as {{ {meaning} }}. Each row is then a visit. If the "
            "times are lives, write "
            f'event = "{table.columns["state"]}" instead',
            "records.codes",
        )
    table.cautions.append(f"The records' codes were read as {meaning}. No other order could produce them.")
    return numbers


def _has_one_order(model: StateModel, changes: set[tuple[int, int]]) -> bool:
    """Whether the states as they stand are the only order in which the model can make all these changes."""
    if len(model.states) > _MOST_PERMUTED or not changes:
        return False
    orders = np.array(list(itertools.permutations(range(len(model.states)))))
    sources, targets = np.array(list(changes)).T
    possible = model.leads_to[orders[:, sources], orders[:, targets]].all(1)
    return bool(possible[0] and possible.sum() == 1)


def _match(text: str, known: Mapping[str, Any]) -> str | None:
    """The known name that this text is; in any letter case, if that can mean only one thing."""
    if text in known:
        return text
    alike = {meaning: name for name, meaning in known.items() if name.casefold() == text.casefold()}
    return alike.popitem()[1] if len(alike) == 1 else None
