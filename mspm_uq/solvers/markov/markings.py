"""A hash table of markings, which numbers them as they are met."""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel, inlined, int64

_MIX = np.uint64(0x9E3779B97F4A7C15)
_FEW = 512
"""Up to this many a dict serves, so that a small net needs nothing compiled."""


class Markings:
    def __init__(self, initial: Array) -> None:
        self.count = 1
        self._slots = np.zeros(0, np.int32)
        self.rows = np.empty((2 * _FEW, len(initial)), np.int32)
        self.rows[0] = initial
        self._index = {self.rows[0].tobytes(): 0}

    def successors(self, first: int, can_fire: Array, changes: Array) -> Array:
        """The number of the marking after each firing, from those numbered from `first` on."""
        found = np.empty(np.count_nonzero(can_fire), np.int32)
        if not len(self._slots) and self.count + len(found) <= _FEW:
            sources, transitions = np.nonzero(can_fire)
            after = (self.rows[first + sources] + changes[transitions]).astype(np.int32)
            index = self._index
            text = after.tobytes()
            width = self.rows[0].nbytes
            found[:] = [
                index.setdefault(text[at : at + width], len(index)) for at in range(0, len(text), width)
            ]
            self.rows[found], self.count = after, len(index)
            return found
        if self.count + len(found) > len(self._slots) // 2:
            size = 1 << (2 * (self.count + len(found))).bit_length()
            rows = np.empty((size, self.rows.shape[1]), np.int32)
            self._slots = np.zeros(2 * size, np.int32)
            rows[: self.count], self.rows = self.rows[: self.count], rows
            _add(self.rows, self._slots, 0, self.count, first, can_fire[:0], changes, found)
        self.count = _add(self.rows, self._slots, self.count, self.count, first, can_fire, changes, found)
        return found


@inlined
def _number(rows: Array, slots: Array, row: int) -> int:
    """That of an equal row, or else its own."""
    marking = rows[row]
    key = np.uint64(0)
    for place in range(len(marking)):
        key = (key + np.uint64(marking[place])) * _MIX
    slot = int64(((key ^ (key >> np.uint64(29))) * _MIX) >> np.uint64(36)) & (len(slots) - 1)
    while slots[slot]:
        other = rows[slots[slot] - 1]
        differs = 0
        for place in range(len(marking)):
            differs |= other[place] ^ marking[place]
        if not differs:
            return slots[slot] - 1
        slot = (slot + 1) & (len(slots) - 1)
    slots[slot] = row + 1
    return row


@Kernel
def _add(
    rows: Array,
    slots: Array,
    hashed: int,
    count: int,
    first: int,
    can_fire: Array,
    changes: Array,
    found: Array,
) -> int:
    for row in range(hashed, count):
        _number(rows, slots, row)
    at = 0
    for source in range(len(can_fire)):
        for transition in range(len(changes)):
            if can_fire[source, transition]:
                for place in range(rows.shape[1]):
                    rows[count, place] = rows[first + source, place] + changes[transition, place]
                found[at] = _number(rows, slots, count)
                at, count = at + 1, count + (found[at] == count)
    return count
