"""Lays a directed graph out in layers, top to bottom, after Sugiyama. Sizes are in points."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np

Point = tuple[float, float]
_GAP_ACROSS = 14.0
_GAP_DOWN = 24.0
_SWEEPS = 12
"""The passes over the layers that untangle the edges. Spreading the nodes takes four times as many. It is a
free choice.
"""


@dataclass(frozen=True)
class Drawing:
    centres: dict[Hashable, Point]
    routes: list[list[Point]]
    """For each edge, from its source's centre to its target's, clear of the nodes between."""
    size: Point


def lay_out(
    sizes: Mapping[Hashable, Point], edges: Sequence[tuple[Hashable, Hashable]], upward: Sequence[bool] = ()
) -> Drawing:
    """The first nodes go on top. Edges marked `upward` are drawn so, where the others allow it."""
    wished = [
        edge[::-1] if up else edge for edge, up in zip(edges, upward or [False] * len(edges), strict=True)
    ]
    downward = _without_cycles(list(sizes), wished)
    depth = _depths(list(sizes), downward)
    widths = {node: size[0] for node, size in sizes.items()}
    near: dict[Hashable, list[Hashable]] = {node: [] for node in sizes}
    chains = []
    for index, (top, bottom) in enumerate(downward):
        bends = [("bend", index, level) for level in range(depth[top] + 1, depth[bottom])]
        for bend in bends:
            depth[bend] = bend[2]
            widths[bend] = 0.0
            near[bend] = []
        chains.append([top, *bends, bottom])
        for a, b in zip(chains[-1], chains[-1][1:], strict=False):
            near[a].append(b)
            near[b].append(a)
    layers = [[node for node in widths if depth[node] == level] for level in range(max(depth.values()) + 1)]
    x = _spread(_untangle(layers, near, depth), near, widths)
    heights = np.array(
        [max((sizes[node][1] for node in layer if node in sizes), default=0) for layer in layers]
    )
    y = np.cumsum(heights + _GAP_DOWN) - heights / 2 - _GAP_DOWN
    left = min(x[node] - widths[node] / 2 for node in x)
    centres = {node: (x[node] - left, float(y[depth[node]])) for node in x}
    routes = [
        [centres[node] for node in (chain if chain[0] == edge[0] else chain[::-1])]
        for chain, edge in zip(chains, edges, strict=True)
    ]
    return Drawing(
        centres,
        routes,
        (max(x[node] + widths[node] / 2 for node in x) - left, float(y[-1] + heights[-1] / 2)),
    )


def _without_cycles(
    nodes: list[Hashable], edges: Sequence[tuple[Hashable, ...]]
) -> list[tuple[Hashable, Hashable]]:
    """Turns round the edges that close a cycle in a depth-first search."""
    following: dict[Hashable, list[Hashable]] = {node: [] for node in nodes}
    for source, target in edges:
        following[source].append(target)
    finished: dict[Hashable, int] = {}
    seen = set()
    for root in nodes:
        stack = [] if root in seen else [root]
        while stack:
            seen.add(stack[-1])
            if unseen := [node for node in following[stack[-1]] if node not in seen]:
                stack.append(unseen[0])
            else:
                finished[stack.pop()] = len(finished)
    return [(a, b) if finished[a] > finished[b] else (b, a) for a, b in edges]


def _depths(nodes: list[Hashable], edges: list[tuple[Hashable, Hashable]]) -> dict[Hashable, int]:
    above = {node: [a for a, b in edges if b == node] for node in nodes}
    order = list(TopologicalSorter(above).static_order())
    depth = dict[Hashable, int]()
    for node in order:
        depth[node] = max((depth[other] + 1 for other in above[node]), default=0)
    # A node with more edges below than above moves down to shorten them.
    for node in reversed(order):
        below = [target for source, target in edges if source == node]
        if len(below) > len(above[node]):
            depth[node] = min(depth[other] for other in below) - 1
    return depth


def _untangle(
    layers: list[list[Hashable]], near: Mapping[Hashable, list[Hashable]], depth: Mapping[Hashable, int]
) -> list[list[Hashable]]:
    """Sorts each layer by its neighbours' mean place, sweeping down and up. Keeps the fewest crossings."""
    place = {node: index - len(layer) / 2 for layer in layers for index, node in enumerate(layer)}
    best = layers
    fewest = np.inf
    for sweep in range(_SWEEPS):
        side = 1 if sweep % 2 else -1
        for layer in layers[::-side]:
            wish = {
                node: np.mean(
                    [place[other] for other in near[node] if depth[other] - depth[node] == side]
                    or [place[node]]
                )
                for node in layer
            }
            layer.sort(key=wish.__getitem__)
            place |= {node: index - len(layer) / 2 for index, node in enumerate(layer)}
        crossings = 0
        for layer in layers:
            tops, bottoms = np.reshape(
                [
                    (place[node], place[other])
                    for node in layer
                    for other in near[node]
                    if depth[other] > depth[node]
                ],
                (-1, 2),
            ).T
            crossings += int(((tops[:, None] < tops) & (bottoms[:, None] > bottoms)).sum())
        if crossings < fewest:
            best = [layer.copy() for layer in layers]
            fewest = crossings
    return best


def _spread(
    layers: list[list[Hashable]], near: Mapping[Hashable, list[Hashable]], widths: Mapping[Hashable, float]
) -> dict[Hashable, float]:
    """Pulls each node towards its neighbours, as far as its layer's order and spacing let it go."""
    x = dict.fromkeys(widths, 0.0)
    for sweep in range(4 * _SWEEPS):
        for layer in filter(None, layers[:: 1 if sweep % 2 else -1]):
            spacing = np.array([widths[node] + _GAP_ACROSS for node in layer])
            packed = np.cumsum(spacing) - spacing / 2
            wish = np.array([np.mean([x[other] for other in near[node]] or [0]) for node in layer]) - packed
            # The nearest offsets that never fall: neighbours that would overlap move as one.
            blocks: list[tuple[float, int]] = []
            for total in wish:
                count = 1
                while blocks and blocks[-1][0] / blocks[-1][1] > total / count:
                    earlier_total, earlier_count = blocks.pop()
                    total = total + earlier_total
                    count = count + earlier_count
                blocks.append((total, count))
            x |= zip(
                layer, packed + [total / count for total, count in blocks for _ in range(count)], strict=True
            )
    return x
