"""What can happen next in a net. Each structure costs at most a logarithm to update.

Constant hazards lie in a tree of sums, eight to a node, and share one draw. Other timed transitions
lie, by priority, in a like tree of earliest due times. Enabled immediate transitions stand in a list.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import inlined, int64
from mspm_uq.solvers.compiling.lanes import Lanes, count_up_to, lane, load
from mspm_uq.solvers.expressions.formulas import TIE

FAN = 8
_STAIRS = np.triu(np.ones((FAN, FAN))).ravel()


@inlined
def _node_sum(tree: Array, at: int) -> float:
    first = (tree[at] + tree[at + 1]) + (tree[at + 2] + tree[at + 3])
    return first + ((tree[at + 4] + tree[at + 5]) + (tree[at + 6] + tree[at + 7]))


@inlined
def set_rate(tree: Array, leaf: int, rate: float) -> None:
    """The children of entry i start at 8 (i + 1). Sums are made afresh, so that they never drift."""
    tree[leaf] = rate
    while leaf >= FAN:
        parent = (leaf >> 3) - 1
        tree[parent] = _node_sum(tree, leaf & -FAN)
        leaf = parent


@inlined
def running_sums(tree: Array, at: int) -> Lanes:
    """Of one node's eight entries. They are read singly, since they were just written singly."""
    a = load(_STAIRS, 0) * tree[at] + load(_STAIRS, 8) * tree[at + 1]
    b = load(_STAIRS, 16) * tree[at + 2] + load(_STAIRS, 24) * tree[at + 3]
    c = load(_STAIRS, 32) * tree[at + 4] + load(_STAIRS, 40) * tree[at + 5]
    return (a + b) + (c + (load(_STAIRS, 48) * tree[at + 6] + load(_STAIRS, 56) * tree[at + 7]))


@inlined
def pick_leaf(tree: Array, first_leaf: int, root: Lanes, rest: float) -> int:
    """The leaf that `rest`, below the sum of all, falls in. It takes no branch that depends on `rest`."""
    sums = root
    at = int64(0)
    while True:
        child = count_up_to(sums, rest, FAN) & (FAN - 1)
        if at >= first_leaf:
            return at + child
        rest -= lane(sums, child) - tree[at + child]
        at = FAN * (at + child + 1)
        sums = running_sums(tree, at)


@inlined
def _least(a: float, b: float) -> float:
    return a if a < b else b


@inlined
def _node_least(dues: Array, at: int) -> float:
    first = _least(_least(dues[at], dues[at + 1]), _least(dues[at + 2], dues[at + 3]))
    return _least(first, _least(_least(dues[at + 4], dues[at + 5]), _least(dues[at + 6], dues[at + 7])))


@inlined
def set_due(dues: Array, leaf: int, due: float) -> None:
    dues[leaf] = due
    while leaf >= FAN:
        parent = (leaf >> 3) - 1
        dues[parent] = _node_least(dues, leaf & -FAN)
        leaf = parent


@inlined
def soonest(dues: Array, first_leaf: int) -> int:
    """The first of the leaves that are due at the earliest instant."""
    at = int64(0)
    tie = _node_least(dues, 0) * (1 + TIE)
    while True:
        # Counts the leading entries that are all late, by comparisons that do not wait for each other.
        # Not in lanes: on some processors one wide instruction slows all the narrow ones around it.
        two = _least(dues[at], dues[at + 1])
        later = _least(dues[at + 4], dues[at + 5])
        four = _least(two, _least(dues[at + 2], dues[at + 3]))
        six = _least(four, later)
        early = int64(dues[at] > tie) + int64(two > tie) + int64(_least(two, dues[at + 2]) > tie)
        late = (
            int64(_least(four, dues[at + 4]) > tie)
            + int64(six > tie)
            + int64(_least(six, dues[at + 6]) > tie)
        )
        at += (early + int64(four > tie)) + late
        if at >= first_leaf:
            return at
        at = FAN * (at + 1)


def lay_out(owners: list[int]) -> tuple[int, Array]:
    """A tree with a leaf for each owner. Returns its first leaf, and the owner of each of its entries."""
    first = 0
    while FAN * (first + 1) - first < len(owners):
        first = FAN * (first + 1)
    entries = np.zeros(FAN * (first + 1), np.int64)
    entries[first : first + len(owners)] = owners
    return first, entries
