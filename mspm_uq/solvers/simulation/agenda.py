"""What can happen next in a net. Each structure costs at most a logarithm to update.

Constant hazards lie in a tree of sums, eight to a node, and share one draw. Other timed transitions
wait in a heap by due time. Enabled immediate transitions stand in a list.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.kernels.formulas import TIE
from mspm_uq.solvers.kernels.jit import compiled, inlined, int64
from mspm_uq.solvers.kernels.lanes import Lanes, count_up_to, lane, load

FAN = 8
ABSENT = -1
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
    sums, at = root, int64(0)
    while True:
        child = count_up_to(sums, rest) & (FAN - 1)
        if at >= first_leaf:
            return at + child
        rest -= lane(sums, child) - tree[at + child]
        at = FAN * (at + child + 1)
        sums = running_sums(tree, at)


@inlined
def _sooner(a: Any, b: Any) -> bool:
    return a.rank < b.rank if abs(a.due - b.due) <= TIE * a.due else a.due < b.due


@compiled
def sift(heap: Array, size: int, nodes: Array, index: int, at: int) -> None:
    """Put transition `index` in the heap, starting from the vacant position `at`."""
    while at > 0 and _sooner(nodes[index], nodes[heap[(at - 1) >> 1]]):
        heap[at] = heap[(at - 1) >> 1]
        nodes[heap[at]].position = at
        at = (at - 1) >> 1
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and _sooner(nodes[heap[child + 1]], nodes[heap[child]]):
            child += 1
        if not _sooner(nodes[heap[child]], nodes[index]):
            break
        heap[at] = heap[child]
        nodes[heap[at]].position = at
        at = child
    heap[at], nodes[index].position = index, at
