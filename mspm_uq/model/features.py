"""What a model uses, as a set of features. An engine may run only if it supports all of them.

Every field of a model's classes is classified here, and a test holds this table to those classes. So a new
field cannot reach an engine that would ignore it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from enum import Enum
from typing import Any

from mspm_uq.expressions.expression import Expression
from mspm_uq.model.calendar import Effect, Finding, Schedule
from mspm_uq.model.damage import DamageProcess, Growth
from mspm_uq.model.history import Inspected, Seen
from mspm_uq.model.net import NetTransition, PetriNet
from mspm_uq.model.states import Move, ShockProcess, StateModel
from mspm_uq.model.timing import Timing

_DENSE_CURVE = 200
"""A curve with more points than this is dense. It matters since a mesh of panels gets one panel for each
point.
"""


class Feature(Enum):
    """Something that a model may use. Its value is the wording that messages give it."""

    STATES = "a state model"
    NET = "a Petri net"
    TIME_LAW = "a time law, or `sojourn` in a rate"
    AGE = "`age` in a rate"
    FIXED_DELAY = "a fixed delay"
    DENSE_CURVE = f"a curve of over {_DENSE_CURVE} points in `sojourn`"
    PACE = "a pace"
    SHOCKS = "shocks"
    SHOCKED_LAW = "a law that changes with `shocks` while its clock continues"
    BRANCHES = "a transition that branches"
    SPREAD_START = "shares in `initial`"
    MEASURES = "measures"
    COSTS = "costs"
    INSPECTIONS = "inspections"
    TIMED_INSPECTIONS = "an inspection timed by a parameter"
    COMPLEX_FIND = "a find that branches, fails, or uses `age` or `shocks`"
    WHEN = "an inspection with `when`"
    HIDDEN_WHEN = "`sojourn`, `shocks` or `damage` in an inspection's `when`"
    COUNTED_FROM = "an inspection with `counted_from`"
    MODES = "modes"
    KEPT_CLOCK = "a clock that runs on through a find or a change of mode"
    DAMAGE = "damage"
    BY_UNIT = "factors that vary by unit"
    HISTORY = "a history"
    REDRAW = "factors that are redrawn at every transition"


def features_named(names: str) -> frozenset[Feature]:
    return frozenset(Feature[name] for name in names.split())


def first_lacking(supported: frozenset[Feature], features: frozenset[Feature]) -> str:
    """The wording of the first feature that is not supported. Empty if all are."""
    return next((feature.value for feature in Feature if feature in features - supported), "")


Finder = Callable[[Any, Any], Mapping[Feature, object]]
"""From a field's value and the whole model: features, each with whether it is present."""


def _always(value: Any, model: Any) -> Mapping[Feature, object]:
    """For a field that every engine for its kind of model honours."""
    return {}


def _if_given(feature: Feature) -> Finder:
    return lambda value, model: {feature: value}


def _of_hazard(*parts: Expression) -> dict[Feature, object]:
    names = frozenset().union(*(part.names for part in parts))
    curves = [curve for part in parts if "sojourn" in part.names for curve in part.curves]
    dense = any(len(curve.x) > _DENSE_CURVE or curve.period for curve in curves)
    return {Feature.AGE: "age" in names, Feature.TIME_LAW: "sojourn" in names, Feature.DENSE_CURVE: dense}


def _of_law(law: Any, model: Any) -> Mapping[Feature, object]:
    continues = isinstance(model, StateModel) and model.shocks and not model.shocks.restarts
    return {
        Feature.TIME_LAW: law,
        Feature.FIXED_DELAY: law and law.distribution.family == "fixed",
        Feature.SHOCKED_LAW: law and continues and "shocks" in law.names,
    }


def _has_kept_clock(model: StateModel) -> bool:
    """A known time of entry is a clock too, which an exact engine would take a find to restart."""
    is_timed = any(seen.since is not None for seen in model.seen)
    return any(
        effect.keeps_clocks and (is_timed or model.remembers(source)) for _, source, _, effect in model.exits
    )


_FIELDS: dict[type, dict[str, Finder]] = {
    StateModel: dict.fromkeys(
        ("failed", "horizon", "inspection_times", "origins", "folds_modes", "carried"), _always
    )
    | {
        "states": _if_given(Feature.STATES),
        "start": lambda start, model: {Feature.SPREAD_START: not start.single},
        "shocks": _if_given(Feature.SHOCKS),
        "measures": _if_given(Feature.MEASURES),
        "inspections": _if_given(Feature.INSPECTIONS),
        "seen": _if_given(Feature.HISTORY),
        "tariff": _if_given(Feature.COSTS),
        "modes": _if_given(Feature.MODES),
        "damage": _if_given(Feature.DAMAGE),
        "by_unit": _if_given(Feature.BY_UNIT),
        "moves": lambda moves, model: {Feature.KEPT_CLOCK: _has_kept_clock(model)},
    },
    Move: dict.fromkeys(("name", "source", "timing", "effect"), _always)
    | {"to": lambda to, model: {Feature.BRANCHES: not to.single}},
    # These exist only in a model with damage or modes, but for a kept clock, which `moves` looks for.
    Effect: dict.fromkeys(("key", "damage", "renews", "modes", "keeps_clocks"), _always),
    DamageProcess: dict.fromkeys(("initial", "threshold", "renews", "growth", "flaw"), _always),
    Growth: dict.fromkeys(("drift", "noise", "shape_rate", "scale", "jump", "to"), _always),
    Timing: {
        "key": _always,
        "law": _of_law,
        "multipliers": lambda multipliers, model: _of_hazard(*multipliers.values()),
        "pace": lambda pace, model: {Feature.PACE: pace, Feature.AGE: pace and "age" in pace.names},
    },
    ShockProcess: dict.fromkeys(("arrival", "restarts", "exposed", "target"), _always)
    | {"extreme": lambda chance, model: _of_hazard(chance)},
    Schedule: dict.fromkeys(("name", "finds", "states_first", "applies_after", "made"), _always)
    | {
        "every": lambda every, model: {Feature.TIMED_INSPECTIONS: every and every.names},
        "times": lambda times, model: {Feature.TIMED_INSPECTIONS: any(time.names for time in times)},
        "anchor": _if_given(Feature.COUNTED_FROM),
        "when": lambda when, model: {
            Feature.WHEN: when,
            Feature.HIDDEN_WHEN: any(
                condition.names & {"sojourn", "shocks", "damage"} - set(model.inputs) for condition in when
            ),
        },
    },
    Finding: dict.fromkeys(("key", "name", "effect"), _always)
    | {
        "probability": lambda chance, model: {
            Feature.COMPLEX_FIND: chance.names & {"age", "shocks"},
            Feature.DENSE_CURVE: _of_hazard(chance)[Feature.DENSE_CURVE],
        },
        "to": lambda to, model: {
            Feature.COMPLEX_FIND: not to.single or to.names or model.failed & to.states.keys()
        },
    },
    Seen: dict.fromkeys(("time", "states", "since", "damage", "sd", "inspected"), _always),
    Inspected: dict.fromkeys(("inspection", "missed", "found"), _always),
    PetriNet: dict.fromkeys(("initial", "transitions", "failed", "server_counts", "carried"), _always)
    | {
        "by_unit": _if_given(Feature.BY_UNIT),
        "places": _if_given(Feature.NET),
        "measures": _if_given(Feature.MEASURES),
        "tariff": _if_given(Feature.COSTS),
    },
    NetTransition: dict.fromkeys(
        (
            "name",
            "inputs",
            "outputs",
            "inhibitors",
            "guard",
            "timing",
            "immediate",
            "priority",
            "clock",
            "servers",
        ),
        _always,
    ),
}


def features_of(model: StateModel | PetriNet, *, redraws: bool = False) -> frozenset[Feature]:
    def within(part: Any) -> Iterator[Feature]:
        if isinstance(part, tuple | dict):
            for member in part.values() if isinstance(part, dict) else part:
                yield from within(member)
        if type(part) in _FIELDS:
            for field in fields(part):
                value = getattr(part, field.name)
                found = _FIELDS[type(part)][field.name](value, model)
                yield from (feature for feature, present in found.items() if present)
                yield from within(value)

    features = set(within(model))
    if redraws:
        features.add(Feature.REDRAW)
    return frozenset(features)
