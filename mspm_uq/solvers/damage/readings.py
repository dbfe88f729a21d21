"""The likelihood of readings where it needs no solver: one working state, and nothing but growth in it.

Exact readings of a gamma or a Wiener process have independent increments. Deterministic growth that is read
with an error is the general path model of Lu and Meeker (1993).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array, Expression, constant
from mspm_uq.model.damage import Growth
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.damage.integration import damage_by, total_by

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class Series(NamedTuple):
    """The readings of some units, as (units, readings). Shorter ones repeat their last."""

    times: Array
    damage: Array
    sd: Array
    """NaN where the records' own expression gives it."""
    counted: Array
    """Whether each adds to the likelihood."""
    start: Array
    """(units,): the damage at time 0, or NaN where no exact reading gives it."""


def plain_growth(model: StateModel) -> Growth | None:
    """The growth of a model whose damage alone can end its one working state; or None for any other."""
    damage = model.damage
    if not damage or len(model.states) - len(model.failed) > 1 or model.moves or model.shocks or model.finds:
        return None
    return None if damage.renews or not model.start.single else next(iter(damage.growth.values()))


def has_increments(growth: Growth) -> bool:
    """Whether it is a Wiener or a gamma process, whose increments have a law in closed form."""
    drift = growth.drift.names if growth.drift else frozenset()
    return (
        bool(growth.noise) != bool(growth.shape_rate)
        and "damage" not in drift
        and not (growth.noise and "age" in drift)
    )


def has_path(growth: Growth) -> bool:
    """Whether it is deterministic."""
    return bool(not growth.diffuses and growth.drift)


def _gains(rate: Expression | None, scope: Mapping[str, Any], times: Array) -> Array:
    """The rate's integral up to each time, from the time before."""
    return np.diff(total_by(rate or constant(0), scope, times), prepend=0)


def increments(model: StateModel, growth: Growth, scope: Mapping[str, Any], series: Series) -> list[Any]:
    """The initial damage and the threshold; and up to each reading, the drift and the random part. That is
    a Wiener process's time and noise, or a gamma process's shape and scale.
    """
    damage = model.damage
    scale = growth.noise or growth.scale
    given = series.start[:, None]
    assert damage and scale
    return [
        np.where(np.isnan(given), damage.initial.evaluate(scope), given),
        damage.threshold.evaluate(scope) if damage.threshold else np.inf,
        _gains(growth.drift, scope, series.times),
        _gains(constant(1) if growth.noise else growth.shape_rate, scope, series.times),
        scale.evaluate(scope),
    ]


def increment_logs(model: StateModel, growth: Growth, scope: Mapping[str, Any], series: Series) -> Array:
    """The log-likelihood of exact readings, as (..., units), for values of shape (..., units, 1)."""
    from scipy.special import gammaln

    initial, top, drift, size, scale = increments(model, growth, scope, series)
    follows_reading = np.pad(series.times[:, :-1] > 0, ((0, 0), (1, 0)))
    before = np.where(follows_reading, np.roll(series.damage, 1, 1), initial)
    rest = series.damage - before - drift
    with np.errstate(all="ignore"):
        if growth.noise:
            variance = scale**2 * size
            logs = -0.5 * (rest**2 / variance + np.log(variance)) - _LOG_ROOT_2PI
            # The chance that the Brownian bridge between the two readings stays under the threshold.
            logs = logs + np.log(-np.expm1(-2 * (top - before) * (top - series.damage) / variance))
        else:
            logs = size * np.log(rest / scale) - rest / scale - np.log(rest) - gammaln(size)
    logs = np.where(np.isnan(logs) | (series.damage >= top), -np.inf, logs)
    return np.where(series.counted, logs, 0).sum(-1)


def path_at(
    model: StateModel, growth: Growth, values: Mapping[str, Any], times: Array, start: Array, top: float
) -> Array:
    """(flaws, times), for flat values and `start`. Past `top` a path goes on in a straight line."""
    assert model.damage and growth.drift
    initial = np.where(np.isnan(start), model.damage.initial.evaluate(values), start)
    return damage_by(growth.drift, values, initial, times, top)


def normal_logs(residuals: Array, sd: Array, counted: Array) -> Array:
    return np.where(counted, -0.5 * residuals**2 - np.log(sd) - _LOG_ROOT_2PI, 0).sum(-1)
