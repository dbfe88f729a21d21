"""Columns that no key names, but whose name and cells say that one should. To leave out such a column would
change the answer, so it must be named, or listed under `ignore`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mspm_uq.analyses.records.table.cells import as_number, flag, label
from mspm_uq.analyses.records.table.censoring import censoring_word

_THINGS = (
    r"(?:units?|items?|parts?|pieces?|components?|specimens?|samples?|failures?|failed|events?|in state)"
)
_NAMES = {
    "count": rf"(?:(?:counts?|n|no|nr|num|number|qty|quantity|freq|frequency|total)(?: ?(?:of )?{_THINGS})?"
    rf"|{_THINGS} (?:counts?|qty|quantity)|units|items|pieces|pcs|weights?|multiplicity|cnt|anzahl"
    r"|(?:batch|group|lot) size)",
    "event": r"events?|status|\w*cens\w*(?: \w+)?|(?:is )?(?:failed|failure|suspended|suspension)|outcome",
    "entry": r"entry|entered|(?:left )?trunc\w*|(?:age|time) at entry|entry (?:age|time)",
    "after": r"after|(?:lower|left)(?: bound| limit| time)?|last (?:seen|good|ok)",
    "unit": r"(?:(?:unit|asset|serial|specimen|machine|component|system|item|equipment|tag)"
    r"(?: ?(?:id|no|nr|number|name))?|id|s n|sn)",
    "sd": r"sd|sigma|std|(?:st|std|standard) ?(?:dev|deviation|err|error)"
    r"|(?:measurement )?(?:error|uncertainty)",
    "start": r"(?:year |date )?(?:of )?(?:start|install|commission|built|in service|manufactur)\w*"
    r"(?: year| date)?",
}
"""For each key, the names that a column of its kind usually has."""
_LONGEST_CHANCE_RUN = 3
"""A column that goes 1, 2, 3 may hold counts. If it goes on so for longer, it only numbers the rows."""


def is_named_like(name: str, key: str) -> bool:
    words = " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", name).casefold()))
    return bool(re.fullmatch(_NAMES[key], words))


def meant_for(name: str, cells: Callable[[], Sequence[Any]], keys: Iterable[str]) -> str | None:
    """Which of these keys a column could serve, with another answer than without it."""
    for key in keys:
        if is_named_like(name, key) and _MATTERS[key]([label(cell).strip() for cell in cells()]):
            return key
    return None


def _are_counts(cells: list[str]) -> bool:
    """Whether they are whole numbers, not all 1, that do more than number the rows."""
    numbers = [as_number(cell) for cell in cells if cell]
    if not all(number is not None and number >= 0 and number.is_integer() for number in numbers):
        return False
    is_numbering = len(numbers) > _LONGEST_CHANCE_RUN and numbers == list(range(1, len(numbers) + 1))
    return any(number != 1 for number in numbers) and not is_numbering


def _are_events(cells: list[str]) -> bool:
    kinds = set(cells) - {""}
    are_flags = all(flag(cell) is not None or censoring_word(cell) for cell in kinds)
    return len(kinds) > 1 and (are_flags or any(cell.casefold() in ("failed", "failure") for cell in kinds))


def _have_numbers(cells: list[str]) -> bool:
    return any(re.search(r"[1-9]", cell) for cell in cells)


def _repeat(cells: list[str]) -> bool:
    names = [cell for cell in cells if cell]
    return len(set(names)) < len(names)


_MATTERS: dict[str, Callable[[list[str]], bool]] = {
    "count": _are_counts,
    "event": _are_events,
    "entry": _have_numbers,
    "after": _have_numbers,
    "sd": _have_numbers,
    "unit": _repeat,
}
