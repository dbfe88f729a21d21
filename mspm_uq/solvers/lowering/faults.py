"""Words for what a kernel ran into. Kernels report only where; the expressions are asked again why."""

from __future__ import annotations

import math
from collections.abc import Mapping

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel
from mspm_uq.model.timing import Timing


def describe_timing(timing: Timing, values: Mapping[str, float], situation: str) -> str:
    if timing.law:
        try:
            timing.law.check(values, lambda _: f" {situation}")
        except StudyError as error:
            return str(error)
    for key, multiplier in timing.factors.items():
        if not 0 <= (value := float(multiplier.evaluate(values))) < math.inf:
            if stray := multiplier.stray(values):
                return f"{key}: {situation}, {stray}"
            owner = "" if key.startswith(timing.key) else f" (for {timing.key})"
            return (
                f"{key}{owner}: {multiplier.text!r} is {value:.6g} {situation}; it must be finite and "
                "not negative"
            )
    return (
        f"{timing.key}: its hazard turns negative, NaN or unbounded {situation}; it must be finite and "
        "not negative"
    )


def describe_probability(key: str, chance: Expression, values: Mapping[str, float], situation: str) -> str:
    if stray := chance.stray(values):
        return f"{key}: {situation}, {stray}"
    value = float(chance.evaluate(values))
    return f"{key}: {chance.text!r} is {value:.6g} {situation}; a probability must lie between 0 and 1"


def describe_part(key: str, part: Expression, values: Mapping[str, float], situation: str) -> str:
    """Of the growth or the repair of damage, or of an inspection's condition."""
    if stray := part.stray(values):
        return f"{key}: {situation}, {stray}"
    value = float(part.evaluate(values))
    need = "finite" + " and not negative" * key.startswith("damage.gamma")
    if math.isfinite(value) and (value >= 0 or need == "finite"):
        mend = "; or give a `threshold` that comes first" if key == "damage.growth" else ""
        return (
            f"{key}: {part.text!r} turns invalid or unbounded just after it is {situation}; it must be "
            f"{need}{mend}"
        )
    return f"{key}: {part.text!r} is {value:.6g} {situation}; it must be {need}"


def describe_not_finite(key: str, situation: str) -> str:
    return f"{key}: is not a finite number {situation}; guard against 0 / 0 with `if`"


def situation_in(
    model: StateModel, state: int, row: Array, sojourn: float, shocks: int, age: float | None
) -> tuple[dict[str, float], str]:
    """The values that a state model's expressions saw, and words for that moment."""
    clocks = {"sojourn": sojourn, "age": age or 0.0, "shocks": shocks}
    values = model.by_name(row) | model.on_entry(state) | clocks
    values |= {
        name: float(value.evaluate({})) for name, value in (model.modes[state] if model.modes else {}).items()
    }
    situation = f"in state {model.states[state]!r} at time " + ("" if age is None else f"age={age:.6g}, ")
    return values, situation + f"sojourn={sojourn:.6g}" + (f", shocks={shocks}" if model.shocks else "")


def describe_rough_pace(timing: Timing) -> str:
    return f"{timing.key}.pace: it changes too sharply with `age`, or takes too many forms; simplify it"


def describe_busy_state(model: StateModel, state: int, age: float, max_events: int) -> str:
    exits = ", ".join(repr(name) for name, source, _, _ in model.exits if source == state)
    return (
        f"run.max_events: a history passed the limit of {max_events:,} events by time {age:.6g}, in state "
        f"{model.states[state]!r} (left by {exits or 'shocks'}); look for a loop of very fast transitions or "
        'shocks, raise the limit, or use solver = "renewal"'
    )


def describe_marking(net: PetriNet, marking: Array) -> str:
    """The fullest places first."""
    marked = sorted(
        ((tokens, place) for tokens, place in zip(marking, net.places, strict=True) if tokens),
        key=lambda p: -p[0],
    )
    shown = ", ".join(f"{place}={tokens:.0f}" for tokens, place in marked[:10])
    return f"the marking {shown}{', ...' * (len(marked) > 10)}" if marked else "no tokens"
