"""The state diagram, the Petri net and the Bayesian network."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import rc_context, rcParams, rcParamsDefault
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from mspm_uq.display.canvas import Axes, text
from mspm_uq.display.graph_layout import Point, lay_out
from mspm_uq.display.palette import BLUE, GREY, INK, ORANGE, RED, is_users, state_look
from mspm_uq.display.sheets import plain
from mspm_uq.expressions.expression import symbol

_FONT = 9.0
"""All sizes are in points."""
_SMALLEST_FONT = 5.5
"""A diagram is made as narrow as the user's figures only while it can still be read."""
_MARGIN = 16.0
_LARGEST = 2800
"""A diagram whose longer side would be more is shrunk to this."""
_NOTE_LETTERS = 70
"""The note under a diagram may be this many letters wide, however narrow the diagram is."""
_NOTE_LETTER_WIDTH = 4.3
_MOST_DOTS = 4
"""More tokens than this are written as a number."""


@dataclass(frozen=True)
class Box:
    label: str
    edge: Any = INK
    face: Any = "white"
    ink: Any = INK
    rounded: bool = True
    weight: float = 1.2

    @property
    def lines(self) -> str:
        return "\n".join(text(line, 24) for line in self.label.split("\n"))

    @property
    def size(self) -> Point:
        lines = self.lines.split("\n")
        padding = 1.0 if self.edge == "none" else 2.6
        return 0.6 * _FONT * max(map(len, lines)) + 6 * padding, 1.25 * _FONT * len(lines) + 4 * padding


@dataclass(frozen=True)
class Arrow:
    source: Hashable
    target: Hashable
    head: str = "-|>"
    """An arrow style, or "o" for an inhibitor."""
    label: str = ""
    upward: bool = False
    colour: str = INK


def model(study: Mapping[str, Any]) -> Figure:
    return _net(study) if "net" in study else _states(study)


def _tint(colour: str) -> Any:
    return tuple(0.82 + 0.18 * part for part in to_rgb(colour))


def _states(study: Mapping[str, Any]) -> Figure:
    states = study["model"]["states"]
    failed = study["model"].get("failed", [])
    start = study["model"].get("initial", states[0])
    boxes = dict[Hashable, Box]()
    arrows = list[Arrow]()
    starts = (
        {start: "\n(start)"}
        if isinstance(start, str)
        else {name: f"\n(start: {plain(share)})" for name, share in start.items()}
    )
    for name in sorted(states, key=lambda state: state not in starts):
        # The diagram's paper is white in any style, so a style's own colours may not show on it.
        with rc_context({"axes.prop_cycle": rcParamsDefault["axes.prop_cycle"]}):
            colour = state_look(study, states, states.index(name))["color"]
        note = "\n(failed)" if name in failed else starts.get(name, "")
        boxes[name] = Box(name + note, colour, _tint(colour), weight=2.6 if name in failed else 1.2)

    def join(node: Hashable, label: str, source: str, to: Any, upward: bool, colour: str) -> None:
        boxes[node] = Box(label, "none", ink=colour)
        arrows.append(Arrow(source, node, "-", upward=upward, colour=colour))
        for target, share in ({to: ""} if isinstance(to, str) else to).items():
            arrows.append(Arrow(node, target, label=plain(share), upward=upward, colour=colour))

    for name, transition in study.get("transitions", {}).items():
        repair = transition.get("repair", False)
        join(
            ("transition", name),
            name + _effects(transition),
            transition["from"],
            transition["to"],
            repair,
            GREY if repair else INK,
        )
    notes = ["Dashed: a repair."] if any(arrow.upward for arrow in arrows) else []
    for name, inspection in study.get("inspections", {}).items():
        for state, find in inspection["finds"].items():
            to = find.get("to", state)
            better = min(map(states.index, [to] if isinstance(to, str) else to)) < states.index(state)
            join(("inspection", name, state), name + _effects(find), state, to, better, BLUE)
    if study.get("inspections"):
        notes.append("Blue: found by an inspection.")
    shocks = study.get("shocks") or {}
    target = shocks.get("to") or next(iter(failed), None)
    if shocks.get("extreme") and target:
        boxes["shock",] = Box("extreme shock\nin any exposed state", "none", ink=RED)
        arrows.append(Arrow(("shock",), target, colour=RED))
    damage = study.get("damage", {})
    if "threshold" in damage:
        target = damage.get("to") or failed[0]
        label = f"damage reaches {plain(damage['threshold'])}"
        for state in damage.get("states") or [state for state in states if state not in failed]:
            if state != target or damage.get("renew"):
                join(("damage", state), label + _effects(damage), state, target, False, RED)
    for name, mode in study.get("modes", {}).items():
        for state in mode["states"]:
            boxes["mode", state] = Box(f"{name}:\n{state}", GREY, _tint(GREY), rounded=False)
        for before, rates in mode.get("rates", {}).items():
            arrows += [
                Arrow(("mode", before), ("mode", after), label=plain(rate)[:14], colour=GREY)
                for after, rate in rates.items()
            ]
    if study.get("modes"):
        notes.append("Square: a mode.")
    return _draw(boxes, arrows, " ".join(notes))


def _effects(action: Mapping[str, Any]) -> str:
    words = []
    if action.get("renew"):
        words.append("renews")
    if "damage" in action:
        words.append("sets damage")
    words += [f"to {mode}" for mode in action.get("mode", ())]
    return "".join(f"\n({word})" for word in words)


def _tokens_label(tokens: float | str) -> str:
    if isinstance(tokens, str):
        return tokens
    return "●" * int(tokens) if tokens <= _MOST_DOTS else f"{tokens:.0f} ●"


def _weight_label(tokens: float | str) -> str:
    if isinstance(tokens, str):
        return tokens
    return "" if tokens == 1 else f"{tokens:.0f}"


def _net(study: Mapping[str, Any]) -> Figure:
    boxes = dict[Hashable, Box]()
    arrows = []
    places = study["net"]["places"]
    marked = {symbol(name) for name, tokens in places.items() if tokens}
    for name in sorted(places, key=lambda place: not places[place]):
        shown = _tokens_label(places[name])
        boxes[symbol(name)] = Box(f"{name}\n{shown}".strip(), BLUE, _tint(BLUE))
    for name, transition in study.get("transitions", {}).items():
        node = ("transition", name)
        label = name + ("\n[guard]" if "guard" in transition else "")
        boxes[node] = (
            Box(label, INK, INK, "white", False) if transition.get("immediate") else Box(label, rounded=False)
        )
        inputs = transition.get("inputs", {})
        outputs = transition.get("outputs", {})
        # A place that gets back just what it gives has one arc, with two heads.
        for place, tokens in inputs.items():
            head = "<|-|>" if outputs.get(place) == tokens else "-|>"
            arrows.append(Arrow(symbol(place), node, head, _weight_label(tokens)))
        for place, tokens in outputs.items():
            if inputs.get(place) != tokens:
                arrows.append(
                    Arrow(node, symbol(place), "-|>", _weight_label(tokens), upward=symbol(place) in marked)
                )
        for place, tokens in transition.get("inhibitors", {}).items():
            arrows.append(Arrow(symbol(place), node, "o", _weight_label(tokens)))
    return _draw(
        boxes,
        arrows,
        "Rounded: a place. Square: a transition, black if immediate. An arc that ends in a ring inhibits.",
    )


def _named_factors(study: Mapping[str, Any]) -> dict[str, list[str]]:
    """For each node, the factors that its expressions name, directly or through parameters."""
    keys = study["network"]
    factors = {
        symbol(name): name
        for name in (*study.get("factors", ()), *keys.get("values", ()), *keys.get("gaussian", ()))
    }

    def names(value: Any) -> set[str]:
        if isinstance(value, Mapping | list):
            return set().union(*map(names, value.values() if isinstance(value, Mapping) else value))
        return set(re.findall(r"\w+", value)) if isinstance(value, str) else set()

    rules = {
        symbol(name): names(rule)
        for name, rule in study.get("parameters", {}).items()
        if symbol(name) not in factors
    }
    nodes = {name: node["table"] for name, node in keys.get("nodes", {}).items()} | keys.get("gaussian", {})
    found = {}
    for name, numbers in nodes.items():
        used = names(numbers)
        while (further := used.union(*(rules.get(word, ()) for word in used))) != used:
            used = further
        found[name] = [factor for word, factor in factors.items() if word in used]
    return found


def network(study: Mapping[str, Any], shares: Mapping[str, float] | None = None) -> Figure:
    """`shares` are those of the headline's variance, by name."""
    keys = study["network"]
    parents = {name: node.get("parents", []) for name, node in keys.get("nodes", {}).items()}
    parents |= {name: list(node.get("coefficients", {})) for name, node in keys.get("gaussian", {}).items()}
    for name, behind in _named_factors(study).items():
        parents[name] = list(dict.fromkeys([*parents[name], *behind]))
    outside: dict[str, list[str]] = {
        parent: [] for above in parents.values() for parent in above if parent not in parents
    }
    parents = parents | outside
    boxes = dict[Hashable, Box]()
    for name in parents:
        if name in keys.get("evidence", {}):
            colour = ORANGE
        elif name in {*keys.get("values", {}), *keys.get("gaussian", {}), *outside}:
            colour = BLUE
        else:
            colour = GREY
        label = name
        share = (shares or {}).get(name, (shares or {}).get(symbol(name)))
        if colour == ORANGE:
            label += f"\n= {keys['evidence'][name]}"
        if share is not None:
            label += f"\n{share:.0%}"
        boxes[name] = Box(label, colour, _tint(colour))
    arrows = [Arrow(parent, name) for name, above in parents.items() for parent in above]
    note = "Blue: a factor. Orange: observed. Grey: any other node."
    if shares:
        note += " %: its share of the variance."
    return _draw(boxes, arrows, note)


def _draw(boxes: Mapping[Hashable, Box], arrows: list[Arrow], note: str) -> Figure:
    drawing = lay_out(
        {node: box.size for node, box in boxes.items()},
        [(arrow.source, arrow.target) for arrow in arrows],
        [arrow.upward for arrow in arrows],
    )
    lines = textwrap.wrap(note, max(_NOTE_LETTERS, int(drawing.size[0] / _NOTE_LETTER_WIDTH))) or [""]
    note = "\n".join(lines)
    width = max(drawing.size[0], _NOTE_LETTER_WIDTH * max(map(len, lines)), 200) + 2 * _MARGIN
    height = drawing.size[1] + 2 * _MARGIN + 4 + 10 * len(lines)
    shrink = min(1.0, _LARGEST / max(width, height))
    if is_users("figure.figsize"):
        shrink = min(shrink, max(72 * rcParams["figure.figsize"][0] / width, _SMALLEST_FONT / _FONT))
    # Its colours are named in the note, so they are ours in any style.
    figure = Figure(figsize=(shrink * width / 72, shrink * height / 72), facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1))
    left = (drawing.size[0] - width) / 2
    axes.set(xlim=(left, left + width), ylim=(height - _MARGIN, -_MARGIN))
    axes.set_axis_off()
    axes.text(left + width / 2, height - _MARGIN - 6, note, ha="center", fontsize=8 * shrink, color=GREY)
    for node, box in boxes.items():
        x, y = drawing.centres[node]
        w, h = box.size
        outline = f"round,pad=0,rounding_size={min(h / 2, 11) if box.rounded else 0.01}"
        axes.add_patch(
            FancyBboxPatch(
                (x - w / 2, y - h / 2),
                w,
                h,
                outline,
                facecolor=box.face,
                edgecolor=box.edge,
                linewidth=box.weight * shrink,
            )
        )
        axes.text(x, y, box.lines, ha="center", va="center", fontsize=_FONT * shrink, color=box.ink)
    for arrow, route in zip(arrows, _attach(boxes, arrows, drawing.routes), strict=True):
        _draw_arrow(axes, arrow, route, shrink)
    return figure


def _attach(
    boxes: Mapping[Hashable, Box], arrows: list[Arrow], routes: list[list[Point]]
) -> list[list[Point]]:
    """Moves each route's ends from the centres to places of their own along the boxes' tops and bottoms."""
    sides: dict[tuple[Hashable, int], list[tuple[float, int, int]]] = {}
    for index, (arrow, route) in enumerate(zip(arrows, routes, strict=True)):
        for node, end, beside in ((arrow.source, 0, 1), (arrow.target, -1, -2)):
            side = 1 if route[beside][1] > route[end][1] else -1
            sides.setdefault((node, side), []).append((route[beside][0], index, end))
    for (node, side), ends in sides.items():
        w, h = boxes[node].size
        count = len(ends)
        for place, (_, index, end) in enumerate(sorted(ends)):
            x, y = routes[index][end]
            routes[index][end] = (x + (place - (count - 1) / 2) * min((w - 12) / count, 16), y + side * h / 2)
    return routes


def _draw_arrow(axes: Axes, arrow: Arrow, route: list[Point], shrink: float) -> None:
    points = np.array(route)
    down = np.sign(route[-1][1] - route[0][1])
    if arrow.head == "o":
        axes.add_patch(
            Circle((route[-1][0], route[-1][1] - 3.5 * down), 3, facecolor="white", edgecolor=INK, zorder=3)
        )
    slopes = np.diff(points[:, 0]) / np.diff(points[:, 1])
    # Upright at both ends and at turning points; elsewhere along the gentler of the two neighbouring slopes.
    tangents = [0, *(min(a, b, key=abs) if a * b > 0 else 0 for a, b in pairwise(slopes)), 0]
    curve = [points[0]]
    for (start, end), (leaving, arriving) in zip(pairwise(points), pairwise(tangents), strict=True):
        reach = 0.45 * (end[1] - start[1])
        curve += [start + [reach * leaving, reach], end - [reach * arriving, reach], end]
    path = Path(curve, [Path.MOVETO] + [Path.CURVE4] * (len(curve) - 1))
    line: dict[str, Any] = {"color": arrow.colour, "linewidth": 0.9 * shrink, "mutation_scale": 10 * shrink}
    axes.add_patch(
        FancyArrowPatch(
            path=path, arrowstyle="-", linestyle=(0, (4, 2)) if arrow.colour == GREY else "-", **line
        )
    )
    # The heads are drawn apart, so that they are never dashed and always meet a box squarely.
    for tip, direction, wanted in (
        (points[-1], down, arrow.head.endswith(">")),
        (points[0], -down, arrow.head.startswith("<")),
    ):
        if wanted:
            axes.add_patch(
                FancyArrowPatch(tip - [0, 5 * direction], tip, arrowstyle="-|>", shrinkA=0, shrinkB=0, **line)
            )
    if arrow.label:
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
        axes.text(
            *points[:2].mean(0),
            text(arrow.label),
            ha="center",
            va="center",
            fontsize=8 * shrink,
            bbox=box,
            color=INK,
        )
