"""A net's clocks that run at a pace, and transitions with several servers.

Each server of a transition is a node of its own. They stand in `Working.servers`, the busy ones first.
"""

from __future__ import annotations

import math
from typing import Any

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, int64
from mspm_uq.solvers.expressions.formulas import scale_of
from mspm_uq.solvers.hazards.paces import current_pace, gain, next_firing
from mspm_uq.solvers.probability.random import Generator, uniform
from mspm_uq.solvers.simulation.agenda import set_due
from mspm_uq.solvers.simulation.net_program import KEEP, SHORT_OF_SERVERS, Structure, Working


@compiled
def reading_of(work: Working, node: Any, now: float) -> float:
    """Of a running clock. `kept` is its reading at `origin`."""
    return node.kept + gain(work.paces, int64(node.table), node.speed, node.origin, now)


@compiled
def refresh_paced(
    net: Structure, work: Working, r: Array, index: int, was: bool, now: float, end: float, rng: Generator
) -> Generator:
    node = work.nodes[index]
    if was:
        node.kept = reading_of(work, node, now)
    elif node.enabled:
        node.born = now
    node.origin = now
    if not node.enabled:
        node.kept *= node.memory == KEEP
        set_due(work.dues, int64(node.leaf), math.inf)
    elif not was or node.follows_marking:
        table, speed = current_pace(net.code, net.formulas, int64(node.pace), r, work.paces, int64(0), end)
        rng, due, valid = next_firing(
            net.code, net.formulas[node.owner], r, work.paces, (table, speed, node.kept, now), end, rng
        )
        node.table = table
        node.speed = speed
        node.invalid = not valid
        set_due(work.dues, int64(node.leaf), due if due <= end else math.inf)
    return rng


@compiled
def release_server(work: Working, index: int) -> None:
    server = work.nodes[index]
    owner = work.nodes[server.owner]
    owner.busy -= 1
    last = work.servers[owner.first_server + owner.busy]
    work.servers[server.position], work.nodes[last].position = last, server.position
    work.servers[owner.first_server + owner.busy], server.position = index, owner.first_server + owner.busy


@compiled
def refresh_servers(
    net: Structure, work: Working, r: Array, index: int, now: float, end: float, born: float, rng: Generator
) -> Generator:
    """A token that another transition takes costs the clock that began with that transition's, at `born`,
    as it is then the same token; or else a clock at random.
    """
    owner = work.nodes[index]
    wanted = scale_of(net.code, net.formulas[owner.degree], r) if owner.enabled else 0.0
    if wanted > owner.most_servers:
        work.sizes[SHORT_OF_SERVERS], wanted = index + 1, owner.most_servers
    while owner.busy > wanted:
        rng, u = uniform(rng)
        chosen = work.servers[owner.first_server + int64(u * owner.busy)]
        for at in range(owner.first_server, owner.first_server + owner.busy * (wanted > 0)):
            chosen = work.servers[at] if work.nodes[work.servers[at]].born == born else chosen
        work.nodes[chosen].enabled = False
        rng = refresh_paced(net, work, r, chosen, owner.busy > 0, now, end, rng)
        release_server(work, chosen)
    for at in range(0 if owner.follows_marking else int64(owner.busy), int64(wanted)):
        server = work.servers[owner.first_server + at]
        work.nodes[server].enabled = True
        rng = refresh_paced(net, work, r, server, at < owner.busy, now, end, rng)
    owner.busy = int64(wanted)
    return rng
