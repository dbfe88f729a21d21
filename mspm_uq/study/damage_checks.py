"""Checks [damage] against the rest of the study, with every factor at its median."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import StudyError, listing
from mspm_uq.expressions.expression import Expression
from mspm_uq.expressions.separation import separated
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inputs import Inputs
from mspm_uq.model.component_keys import Action
from mspm_uq.model.damage import KEYS
from mspm_uq.model.damage_rules import always_rises, fails_to_rise
from mspm_uq.model.states import StateModel

_MOST_STEPS = 20_000
"""The most points of a curve in `age` that a growth may pass, if its exposure cannot be summed once. More
would take hours to simulate.
"""
_AGES = 256
"""The number of ages at which a growth is tried."""


def check(model: StateModel, inputs: Inputs, values: Mapping[str, Any]) -> None:
    damage = model.damage
    if not damage:
        return
    for timing in (timing for timing in model.timings if timing.pace and "damage" in timing.names):
        raise StudyError(
            "a hazard that uses `damage` cannot have one; put it in the rate", f"{timing.key}.pace"
        )
    initial = damage.initial.evaluate(values).item()
    threshold = damage.threshold.evaluate(values).item() if damage.threshold else np.inf
    if initial >= threshold:
        raise StudyError(
            f"is {initial:.6g}, and the threshold is {threshold:.6g}. Damage rises to its threshold; "
            "for a wall that thins, give the loss",
            "damage.initial",
        )
    scope = {**values, "damage": initial, "age": np.linspace(0, model.horizon, _AGES + 1)[1:]}
    for growth in damage.growth.values():
        for name, part in growth.parts.items():
            _require_summable(part, values, model.horizon, KEYS[name])
            found = np.broadcast_to(part.evaluate(scope), _AGES)
            may_be_negative = name == "drift"
            valid = np.isfinite(found) & ((found >= 0) | may_be_negative)
            if not valid.all():
                at = ""
                if "age" in part.names:
                    at += f" at age {scope['age'][valid.argmin()]:.6g}"
                if "damage" in part.names:
                    at += f" at the initial damage of {initial:.6g}"
                need = "finite" if may_be_negative else "finite and not negative"
                raise StudyError(
                    part.stray(scope) or f"is {found[~valid][0]:.6g}{at}; it must be {need}", KEYS[name]
                )
    _check_readings(model, inputs, initial, threshold)


def _require_summable(growth: Expression, values: Mapping[str, Any], horizon: float, key: str) -> None:
    if separated(growth) is None and growth.points_passed("age", values, 0, horizon) > _MOST_STEPS:
        raise StudyError(
            f"it passes over {_MOST_STEPS:,} points of a curve in `age`, and every simulated life would step "
            "through each. Write it as a product of a part in `age` and a part in `damage`, or average the "
            "curve over longer steps",
            key,
        )


def _check_readings(model: StateModel, inputs: Inputs, initial: float, threshold: float) -> None:
    damage = model.damage
    assert damage
    growths = damage.growth.values()
    rises = always_rises(model)
    before = -np.inf if damage.initial.names else initial
    for index, seen in enumerate(model.seen):
        if seen.damage is None or seen.sd:
            continue
        key = f"history.seen.{index}"
        mend = "give the reading's error as `sd`"
        if seen.damage >= threshold and all(growth.to for growth in growths):
            raise StudyError(
                f"{seen.damage:g} is past the threshold, and the unit works; {mend}", f"{key}.damage"
            )
        if rises and seen.time and fails_to_rise(model, seen.states, before, seen.damage):
            raise StudyError(
                f"{seen.damage:g} is exact, and no more than the {before:g} before it, but a gamma process "
                f"always rises; {mend}",
                f"{key}.damage",
            )
        before = seen.damage
        if not seen.time or damage.flaw or damage.is_random:
            continue
        drawn = _constants(model, inputs)
        if drawn:
            raise StudyError(
                f"an exact reading would fix {listing(drawn)}, which samples cannot hit; {mend}, or put "
                "them in damage.redraw",
                key,
            )


def _constants(model: StateModel, inputs: Inputs) -> list[str]:
    """The outer loop's factors that the damage goes by."""
    names = model.damage.names & inputs.needs.keys() if model.damage else set()
    used = with_ancestors(names, inputs.needs)
    return [name for name in inputs.factors if name in used and inputs.sources[name].continuous]


def _shared_by_flaws(model: StateModel, inputs: Inputs) -> list[str]:
    """The factors that alone decide when deterministic growth reaches the threshold."""
    damage = model.damage
    if not damage or not damage.threshold or damage.is_random or damage.flaw:
        return []
    return [name for name in _constants(model, inputs) if name not in inputs.learn]


def cautions(model: StateModel, inputs: Inputs) -> Iterator[str]:
    if drawn := _shared_by_flaws(model, inputs):
        yield (
            f"The damage grows deterministically, so in each sample of {listing(drawn)} it reaches the "
            "threshold for certain or not at all, and the mean converges slowly. If they belong to the flaw, "
            "list them in damage.redraw."
        )


def _actions(study: StudyTables) -> list[Action]:
    finds = (find for inspection in study.inspections.values() for find in inspection.finds.values())
    return [*study.transitions.values(), *finds]


def doubtful_repairs(study: StudyTables, model: StateModel, inputs: Inputs) -> Iterator[StudyError]:
    damage = model.damage
    if not study.damage or not damage:
        return
    renews = study.damage.renew or any(action.renew for action in _actions(study))
    drawn = _shared_by_flaws(model, inputs)
    if renews and "redraw" not in study.damage.model_fields_set and drawn:
        yield StudyError(
            f"a renewed part would get the same {listing(drawn)} as the old one, and so the same flaw. List "
            "here the factors that belong to a flaw; if all flaws share them, write redraw = []",
            "damage.redraw",
        )
    finds = {find.name for _, find in model.finds}
    for name, source, to, effect in model.exits:
        back = any(
            model.origins[at] <= model.origins[source] if model.origins else at <= source for at in to.states
        )
        if source in damage.growth and name in finds and back and not (effect.repairs or effect.keeps_clocks):
            yield StudyError(
                "it leads back to a state no worse, but the damage would carry on as it was. For a repair, "
                'add renew = true; to keep the damage, write damage = "damage"',
                effect.key,
            )


def never_starts(study: StudyTables, model: StateModel, values: Mapping[str, Any]) -> Iterator[StudyError]:
    """Refuses growth that is 0 with no damage, such as Paris's law, if there is no first flaw for it to act
    on.
    """
    damage = model.damage
    if not damage or damage.is_random or damage.initial.names or damage.initial.evaluate(values).any():
        return
    if any(action.damage is not None for action in _actions(study)):
        return
    if study.history and any(sighting.damage for sighting in study.history.seen):
        return
    drifts = [growth.drift for growth in damage.growth.values() if growth.drift]
    ages = np.linspace(0, model.horizon, _AGES + 1)[1:]

    def grows(size: float) -> bool:
        scope = {**values, "damage": size, "age": ages}
        return any(not drift.names <= scope.keys() or drift.evaluate(scope).any() for drift in drifts)

    if not grows(0) and grows(1):
        yield StudyError(
            "it is 0 where there is no damage, so the damage never starts. Give the first flaw as "
            "damage.initial",
            "damage.growth",
        )
