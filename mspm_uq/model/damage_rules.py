"""What a model's damage allows of two readings in a row."""

from __future__ import annotations

from collections.abc import Set

from mspm_uq.model.states import StateModel


def fails_to_rise(model: StateModel, states: Set[int], before: float, reading: float) -> bool:
    """Whether a reading is too low to follow the one `before`, for damage that always rises. It may stay as
    it was in a working state in which it does not grow.
    """
    may_rest = bool(model.damage and states - model.failed - model.damage.growth.keys())
    return reading < before or (reading == before and not may_rest)


def always_rises(model: StateModel) -> bool:
    """Whether the damage is a gamma process, with no noise or drift, that nothing repairs."""
    growths = model.damage.growth.values() if model.damage else ()
    repaired = any(effect.repairs for *_, effect in model.exits)
    return not repaired and all(
        growth.shape_rate and not (growth.noise or growth.drift) for growth in growths
    )
