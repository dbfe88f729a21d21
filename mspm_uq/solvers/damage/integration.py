"""Where deterministic growth has taken each of many flaws by some times, for the likelihood of readings.

A part in `age` that the flaws share is integrated once, and then serves as the time. A part in `damage` is
tabulated if it can neither vanish nor have a zone. Anything else is integrated for each flaw, as in
simulation.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array, Expression, combined, constant
from mspm_uq.expressions.separation import separated
from mspm_uq.model.abruptness import is_rough
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.compiling.jit import Kernel, int64
from mspm_uq.solvers.damage.paths import NEVER, Paths, Tables
from mspm_uq.solvers.expressions.interpreter import run
from mspm_uq.solvers.expressions.translation import Compiler, Program
from mspm_uq.solvers.hazards.growth import grow, rate_at
from mspm_uq.solvers.hazards.quadrature import gauss

_STEP_TOLERANCE = 1e-11
"""A fit takes differences of the likelihood, so the choice of steps must leave next to no mark on it."""
_PATH = np.dtype(
    [*((name, "f8") for name in ("tolerance", "reached", "least", "most", "fault")), ("work", "i8")]
)
_CELLS = 14
"""Of the table of a part in `damage`."""
_LOWEST = 1e-9
"""Of the top: that table begins no lower, if it is in the logarithm."""
_POINTS = 24
"""Gauss points between two readings."""
_GRADING = 8
"""From age 0, they lie at this power of their usual places, for a negative power of the age."""
_FIRST_AGE = 1e-200


@lru_cache(64)
def _compiled(rate: Expression) -> tuple[Program, list[str]]:
    names = sorted(rate.names - {"age", "damage"})
    compiler = Compiler(names)
    compiler.formula([rate])
    return compiler.finish(), names


@Kernel
def _follow(
    code: Array,
    formulas: Array,
    rows: Array,
    paths: Array,
    initial: Array,
    times: Array,
    top: float,
    out: Array,
) -> None:
    """Integrates each flaw's path to each of its times. Past `top`, it goes on in a straight line."""
    formula = formulas[0]
    path = paths[0]
    for flaw in range(len(rows)):
        r = rows[flaw]
        x = initial[flaw]
        before = 0.0
        run(code, int64(0), int64(formula.start), r)
        for at in range(times.shape[1]):
            time = times[flaw, at]
            if x < top:
                x = grow(code, formula, r, path, x, before, time, top)
                before = path.reached
            out[flaw, at] = x
            if x >= top and time > before:
                out[flaw, at] += (time - before) * rate_at(code, formula, r, top, before)


def _stepped(rate: Expression, values: Mapping[str, Any], initial: Array, times: Array, top: float) -> Array:
    """(flaws, rising times). It is NaN from where the rate turns invalid."""
    program, names = _compiled(rate)
    rows = np.empty((len(times), len(names)))
    for column, name in enumerate(names):
        rows[:, column] = values[name]
    path = np.zeros(1, _PATH)
    found = np.empty(times.shape)
    path["tolerance"] = _STEP_TOLERANCE
    initial = np.array(initial, float)
    times = np.array(times, float, order="C")
    _follow(program.code, program.formulas, program.registers(rows), path, initial, times, top, found)
    return found


@lru_cache(16)
def _shared_totals(rate: Expression, numbers: tuple[tuple[str, float], ...], ages: bytes) -> Array:
    return _stepped(rate, dict(numbers), np.zeros(1), np.frombuffer(ages)[None], math.inf)[0]


def total_by(rate: Expression, values: Mapping[str, Any], ages: Array) -> Array:
    """The integral of a rate in `age`, from 0 to each of these. They rise along the last axis, and each of
    the `values` is a number or has a last axis of length 1.
    """
    parts = separated(rate, rate.names - {"age"})
    assert parts
    speed = parts.speed.evaluate(values)
    by_age = parts.by_age
    if not by_age:
        return speed * ages
    values = {name: values[name] for name in sorted(by_age.names - {"age"})}
    if not is_rough(by_age, "age"):
        return speed * _by_gauss(by_age, values, ages)
    if not any(np.ptp(value) for value in values.values()):
        numbers = tuple((name, float(np.ravel(value)[0])) for name, value in values.items())
        distinct, places = np.unique(ages, return_inverse=True)
        return speed * _shared_totals(by_age, numbers, distinct.tobytes())[places.reshape(ages.shape)]
    ages, *columns = np.broadcast_arrays(ages, *values.values())
    by_flaw = {name: column[..., 0].ravel() for name, column in zip(values, columns, strict=True)}
    flat = ages.reshape(-1, ages.shape[-1])
    return speed * _stepped(by_age, by_flaw, np.zeros(len(flat)), flat, math.inf).reshape(ages.shape)


def _by_gauss(rate: Expression, values: Mapping[str, Any], ages: Array) -> Array:
    """The integral of a rate with no abrupt changes, up to each of the ages."""
    starts = np.concatenate([np.zeros_like(ages[..., :1]), ages[..., :-1]], -1)
    nodes, weights = gauss(_POINTS)
    power = np.where(starts > 0, 1, _GRADING)[..., None]
    points = np.maximum(starts[..., None] + (ages - starts)[..., None] * nodes**power, _FIRST_AGE)
    rates = rate.evaluate(
        {name: np.expand_dims(value, -1) for name, value in values.items()} | {"age": points}
    )
    return np.cumsum((rates * power * nodes ** (power - 1)) @ weights * (ages - starts), -1)


def damage_by(drift: Expression, values: Mapping[str, Any], initial: Array, ages: Array, top: float) -> Array:
    """(flaws, rising ages). Past `top` a path goes on in a straight line, so that a fit can find its way
    back.
    """
    found = _damage_by(drift, values, initial, ages, top)
    return np.nan_to_num(found, nan=NEVER).clip(-NEVER, NEVER)


def _damage_by(
    drift: Expression, values: Mapping[str, Any], initial: Array, ages: Array, top: float
) -> Array:
    by_flaw = {name: np.reshape(values[name], (-1, 1)) for name in drift.names - {"age", "damage"}}
    if "damage" not in drift.names:
        return initial[:, None] + total_by(drift, by_flaw, ages)
    parts = separated(drift, frozenset(name for name in values if np.ndim(values[name])))
    if not parts:
        return _stepped(drift, values, initial, ages, top)
    clock = total_by(parts.by_age or constant(1), by_flaw, ages)
    if not parts.by_damage or not (np.diff(clock, prepend=0) >= 0).all():
        return _stepped(drift, values, initial, ages, top)
    if not is_rough(parts.by_damage, "damage"):
        with suppress(Unsupported):  # It is raised for a rate that is negative.
            low = max(initial.min(), _LOWEST * top) if initial.min() > 0 else initial.min()
            tables = Tables(parts._replace(by_age=None), values, low, top, 1.0, _CELLS)
            speeds = parts.speed.evaluate(values)
            return Paths(tables, np.arange(len(initial)), speeds, initial, 0.0).damage_after(clock)
    return _stepped(combined("*", parts.speed, parts.by_damage), values, initial, clock, top)
