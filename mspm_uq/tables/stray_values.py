"""Finds the values in a plant's record that are no readings: placeholders, absurd numbers and dropouts.

A real outage or a duty of on and off must pass, so each test asks for more than that a value is unusual.
The thresholds are judgements. A value that is found is only refused, until `bad_rows` says what to do.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array

_NINES = [float("9" * digits + tail) for digits in range(3, 11) for tail in ("", ".9", ".99", ".999")]
_PLACEHOLDERS = (*_NINES, 999.25, 3276.7, 3276.8, 6553.5, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1)
"""What loggers write, with either sign, where they have no reading."""
_NO_QUANTITY = 1e30
"""From here on, a number stands for an overflow. The greatest in single precision is 3.4e38."""
_ABSURD, _ABSURD_BESIDE_ZERO = 10, 1000
"""A few values are absurd if they are this many times the size of all the rest. The second holds where the
rest come near 0, and so may be a plant at rest, between rare loads.
"""
_FEW = 0.05
"""The greatest share of the rows that counts as a few."""
_NEAR_ZERO = 0.25
"""A value under this share of the median's size is near 0."""
_DROPOUTS = ((2.5, 0.03), (24.5, 0.005))
"""Zeros are dropouts if no run of them lasts more usual steps than the first of a pair, and all together take
less of the record's span than the second. More or longer ones are outages, or a duty.
"""


def stray_values(times: Array, values: Array) -> dict[int, str]:
    """By index, why a value is doubted. The `times` rise, and the `values` are finite."""
    found = dict[int, str]()
    rest = np.arange(len(values))

    def set_aside(is_stray: Array, why: str) -> Array:
        found.update({at: f"its value is {values[at]:g}, {why}" for at in rest[is_stray].tolist()})
        return rest[~is_stray]

    for_no_reading = "which loggers write for no reading"
    rest = set_aside(np.abs(values) >= _NO_QUANTITY, for_no_reading)
    rest = set_aside(_is_placeholder(values[rest]), for_no_reading)
    rest = set_aside(_is_absurd(values[rest]), "which lies absurdly far outside all the rest")
    set_aside(_is_dropout(times[rest], values[rest]), "briefly and among values far from 0, as in a dropout")
    return found


def _is_placeholder(values: Array) -> Array:
    """Those that lie far from all true readings."""
    is_listed = np.isin(np.abs(values), _PLACEHOLDERS)
    others = values[~is_listed]
    if not len(others):
        return np.zeros(len(values), bool)
    return is_listed & (np.abs(values - np.median(others)) > 2 * np.ptp(others))


def _is_absurd(values: Array) -> Array:
    sizes = np.sort(np.abs(values))
    if len(sizes) < 1 / _FEW:
        return np.zeros(len(values), bool)
    factor = _ABSURD if _keeps_off_zero(values) else _ABSURD_BESIDE_ZERO
    largest = sizes[-int(_FEW * len(sizes)) - 1 :]
    jumps = np.flatnonzero((largest[:-1] > 0) & (largest[1:] > factor * largest[:-1]))
    return np.abs(values) > (largest[jumps[0]] if len(jumps) else np.inf)


def _keeps_off_zero(values: Array) -> bool:
    sizes = np.abs(values)
    return bool(np.quantile(sizes, _FEW) > _NEAR_ZERO * np.median(sizes))


def _is_dropout(times: Array, values: Array) -> Array:
    is_zero = values == 0
    none = np.zeros(len(values), bool)
    steps = np.diff(np.unique(times))
    if not is_zero.any() or is_zero.all() or not len(steps) or not _keeps_off_zero(values[~is_zero]):
        return none
    # Each run is from its first zero to the next reading. A record may keep only one row of a long outage.
    starts, stops = np.flatnonzero(np.diff(is_zero, prepend=False, append=False)).reshape(-1, 2).T
    usual = np.median(steps)
    lengths = np.append(times, times[-1] + usual)[stops] - times[starts]
    beside = values[np.concatenate([starts[starts > 0] - 1, stops[stops < len(values)]])]
    is_gradual = np.median(np.abs(beside)) < _NEAR_ZERO * np.median(np.abs(values))
    are_brief = any(
        lengths.max() < most_steps * usual and lengths.sum() < share * steps.sum()
        for most_steps, share in _DROPOUTS
    )
    return is_zero if are_brief and not is_gradual else none
