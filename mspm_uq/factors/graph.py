"""Order and connection among named things."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

from mspm_uq.errors import StudyError

T = TypeVar("T", bound=Hashable)


def in_order(needs: Mapping[str, Iterable[str]], key_of: Callable[[str], str]) -> list[str]:
    """Each name after those that it needs."""
    try:
        return list(
            TopologicalSorter({name: sorted(needed) for name, needed in needs.items()}).static_order()
        )
    except CycleError as error:
        cycle = error.args[1][::-1]
        shown = " -> ".join(cycle if len(cycle) <= 12 else [*cycle[:10], "...", cycle[-1]])
        raise StudyError(f"circular dependence: {shown}; break the cycle", key_of(cycle[0])) from None


def with_ancestors(names: Iterable[str], parents: Mapping[str, Iterable[str]]) -> set[str]:
    found = set()
    waiting = list(names)
    while waiting:
        name = waiting.pop()
        if name not in found:
            found.add(name)
            waiting += parents[name]
    return found


def merge_overlapping(sets: Iterable[Iterable[T]]) -> list[set[T]]:
    merged: list[set[T]] = []
    for members in map(set, sets):
        apart = [other for other in merged if other.isdisjoint(members)]
        overlapping = [other for other in merged if not other.isdisjoint(members)]
        merged = [*apart, members.union(*overlapping)]
    return merged
