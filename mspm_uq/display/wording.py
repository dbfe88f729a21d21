"""Numbers and conclusions in words, for the terminal and the report."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

import numpy as np

from mspm_uq.core.findings import (
    BAND_HIGH,
    BAND_HIGH_CI,
    BAND_LOW,
    BAND_LOW_CI,
    CI_HIGH,
    CI_LOW,
    MEAN,
    Findings,
)
from mspm_uq.expressions.expression import Array

NEGLIGIBLE = 1e-25
"""Solvers do not resolve what is smaller."""
_NEARLY_CERTAIN = 0.999
"""The draws do not resolve a probability much past this."""
_NEARLY_ONE = 0.99
"""What matters of a probability above this is what it lacks of 1, so its digits are counted from there."""
_PLAIN_RANGE = (1e-3, 1e6)
"""A number whose size is outside this range is written with an exponent."""
_NO_ERROR = 1e-9
"""A relative error up to this is written as "none"."""
_VISIBLE_ERROR = 1e-3
"""In a sentence, an interval is given only if it is wider than this share of the mean."""
_TWO_DIGIT_ERROR = 0.01
"""A relative error above this is written with two digits, and any other with one."""
_LARGE_ERROR, _LOPSIDED = 0.05, 0.6
"""An interval is written by its ends, and not with ±, if its relative error is over the first, and its
shorter side is at most the second times its longer.
"""
_WIDE_PROBABILITY, _NARROW_PROBABILITY = 0.05, 0.005
"""A probability whose interval is wider than the first is written as a range. One whose interval is narrower
than the second gets a third decimal.
"""
_COUNTABLE = {"second", "minute", "hour", "day", "week", "month", "year", "cycle", "demand"}
"""The units of time that take an s in the plural."""


def _needs_no_exponent(size: float | Decimal) -> bool:
    least, limit = _PLAIN_RANGE
    return least <= size < limit


def number(value: float, digits: int = 4) -> str:
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "past the horizon"
    if value and not _needs_no_exponent(abs(value)):
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    if _NEARLY_ONE < value < 1:
        digits = min(max(digits, 2 - math.floor(math.log10(1 - value))), 15)
    whole_digits = len(f"{abs(value):.0f}")
    return f"{value:.{max(digits, whole_digits)}g}"


def as_typed(value: float) -> str:
    """A number that the user stated, with no digit added or lost."""
    mantissa = f"{abs(value):.14e}".split("e")[0]
    return number(value, max(len(mantissa.replace(".", "").rstrip("0")), 1))


def together(mean: float, low: float, high: float) -> tuple[str, str]:
    """A mean, with no more digits than its numerical error allows or a reader can use; and that error."""
    below = mean - low
    above = high - mean
    if not (math.isfinite(mean) and math.isfinite(low)):
        return number(mean), span(low, high)
    if max(abs(mean), above, below) < NEGLIGIBLE:
        return "0", ""
    error = max(below, above)
    size = 1 - mean if _NEARLY_ONE < mean < 1 else abs(mean)
    digits = 4
    if size and 0 < error < math.inf:
        known_digits = math.floor(math.log10(size)) - math.floor(math.log10(error)) + 1
        digits = min(max(known_digits, 2), 4)
    if error <= _NO_ERROR * size:
        return number(mean), "none"
    if not mean and not low:
        return "0", f"up to {_rounded(high, ROUND_CEILING)}"
    if error > _LARGE_ERROR * size and not min(below, above) > _LOPSIDED * error:
        return number(mean, digits), f"{_rounded(low, ROUND_FLOOR)} to {_rounded(high, ROUND_CEILING)}"
    error_digits = 2 if error > _TWO_DIGIT_ERROR * size else 1
    return number(mean, digits), f"± {_rounded(error, ROUND_CEILING, error_digits)}"


def _rounded(value: float, rounding: str, digits: int = 2) -> str:
    """A number rounded in this direction. Callers round outward, so that what is printed still holds what was
    found.
    """
    if not value or not math.isfinite(value):
        return number(value)
    exact = Decimal(repr(1 - value if 0.9 < value < 1 else value))
    rounded = Decimal(repr(value)).quantize(Decimal(1).scaleb(exact.adjusted() + 1 - digits), rounding)
    return _written(rounded)


def _written(value: Decimal) -> str:
    return f"{value:f}" if _needs_no_exponent(abs(value)) else f"{value:e}".replace("e+", "e")


def span(low: float, high: float) -> str:
    """An interval as "low to high", with the digits that it takes to tell the ends apart, up to six."""
    if math.isnan(low):
        return ""
    low, high = (0.0 if abs(end) < NEGLIGIBLE else end for end in (low, high))
    # An upper end is written as 1 if it is very near that, and far nearer than the lower end.
    if 0 < 1 - high < 1e-4 * (1 - low) and high > 1 - 1e-6:
        high = 1.0
    apart = max(abs(low), abs(high)) / (high - low) if low < high < math.inf else 1
    digits = min(max(math.ceil(math.log10(apart)) + 1, 3), 6)
    return number(low) if low in (math.inf, high) else f"{number(low, digits)} to {number(high, digits)}"


def band_span(statistics: Array) -> str:
    """The band over the factors, each end with only the digits that its numerical error leaves. An end with
    none is given as its interval.
    """
    low, high = statistics[[BAND_LOW, BAND_HIGH]].tolist()
    if np.isnan(statistics[BAND_LOW_CI]).any() or low == math.inf:
        return span(low, high)
    usual = span(low, high).split(" to ")
    ends = [
        _held(end, statistics[ci], words)
        for end, ci, words in ((low, BAND_LOW_CI, usual[0]), (high, BAND_HIGH_CI, usual[-1]))
    ]
    return ends[0] if ends[0] == ends[1] else " to ".join(ends)


def _held(value: float, interval: Array, usual: str) -> str:
    """One end of a band, down to the last digit that its error leaves within a unit. `usual` is that end with
    the most digits that are wanted.
    """
    low, high = interval.tolist()
    error = max(value - low, high - value)
    if not math.isfinite(value) or error < NEGLIGIBLE:
        return usual
    if error < math.inf and value:
        place = math.ceil(math.log10(error))
        digits = math.floor(math.log10(abs(value))) - place + 1
        if digits >= 1:
            if int(Decimal(usual).as_tuple().exponent) >= place:
                return usual
            return _written(Decimal(repr(value)).quantize(Decimal(1).scaleb(place)))
    ends = [
        _rounded(end, rounding) if math.isfinite(end) else "?"
        for end, rounding in ((low, ROUND_FLOOR), (high, ROUND_CEILING))
    ]
    return f"[{ends[0]}, {ends[1]}]"


def estimate_cells(statistics: Array) -> list[str]:
    """Mean, band and numerical error."""
    mean, error = together(*statistics[[MEAN, CI_LOW, CI_HIGH]].tolist())
    return [mean, band_span(statistics), error]


def share_with_margin(value: float, margin: float) -> str:
    """Rounded outward, so that what is printed holds the whole interval."""
    return f"{value:z.3f} ± {math.ceil(1e3 * (margin + abs(value - round(value, 3)))) / 1e3:.3f}"


def probability(value: float, low: float, high: float) -> str:
    """A probability over the factors, with the digits that its interval leaves."""
    if low == high:
        return number(value, 3)
    if low > _NEARLY_CERTAIN:
        return f"over {_NEARLY_CERTAIN}"
    if high < 1 - _NEARLY_CERTAIN:
        return f"under {1 - _NEARLY_CERTAIN:.3f}"
    if high - low > _WIDE_PROBABILITY:
        return f"between {math.floor(100 * low) / 100:g} and {math.ceil(100 * high) / 100:g}"
    decimals = 3 if high - low < _NARROW_PROBABILITY else 2
    if round(value, decimals) == 1:
        return f"over {math.floor(low * 10**decimals) / 10**decimals:g}"
    if round(value, decimals) == 0:
        return f"under {math.ceil(high * 10**decimals) / 10**decimals:g}"
    return f"{value:.{decimals}f}"


def ordinal(value: float) -> str:
    words = f"{value:.6g}"
    is_regular = "." in words or words[-2:-1] == "1"
    return words + ("th" if is_regular else {"1": "st", "2": "nd", "3": "rd"}.get(words[-1], "th"))


def capital(label: str) -> str:
    """Unlike `str.capitalize`, it leaves the user's names in the rest as they are."""
    return label[0].upper() + label[1:]


def percent(findings: Findings) -> str:
    return f"{100 * findings.facts['confidence']:.6g}%"


def duration(findings: Findings, time: float) -> str:
    unit = findings.facts["time_unit"]
    if unit in _COUNTABLE and time != 1:
        unit += "s"
    return f"{time:g} {unit}".rstrip()


def when(findings: Findings, time: float | None = None) -> str:
    return f"t = {duration(findings, findings.labels['time'][-1] if time is None else time)}"


def describe_output(findings: Findings, output: str) -> str:
    row, label = findings.outputs[output]
    words = row.words_in_a_net if row.words_in_a_net and "net" in findings.study else row.words
    return words.format(label=label, unit=findings.facts["time_unit"] or "unit of time")


def period(findings: Findings) -> str:
    start = findings.labels["time"][0]
    if not start:
        return f"up to {when(findings)}"
    return f"from t = {start:g} to {duration(findings, findings.labels['time'][-1])}"


def stated(findings: Findings, statistics: Array) -> str:
    """A mean, with its band in brackets; or else its numerical error, if that shows in its digits."""
    mean, band, error = estimate_cells(statistics)
    if band:
        return f"{mean} ({percent(findings)} band {band})"
    if error and statistics[CI_HIGH] - statistics[CI_LOW] > _VISIBLE_ERROR * abs(statistics[MEAN]):
        return f"{mean} (numerical error {error})"
    return mean


def in_unit(findings: Findings) -> str:
    unit = findings.facts["time_unit"]
    return f" ({unit})" if unit else ""


def state_heading(findings: Findings) -> str:
    return "place holds a token" if "net" in findings.study else "state"


def describe_solver(findings: Findings, *, with_reasons: bool = False) -> str:
    facts = findings.facts
    outer = facts.get("outer_loop", {"solved": facts["samples"]})
    solved = (
        "combinations of the factors' values, which are all that there are"
        if outer.get("exact")
        else "samples of the factors"
    )
    work = [
        f"{count:,} {noun}"
        for count, noun in ((outer["solved"], solved), (facts["histories"], "histories in all"))
        if count
    ]
    words = f"Solver: {facts['solver']}."
    if with_reasons:
        words = f"Solver: {facts['solver']}, because {facts['solver_reason']}."
        if engine := facts.get("engine"):
            reason = facts["engine_reason"]
            words += (
                f" Engine: {engine}."
                if reason in ("", facts["solver_reason"])
                else f" Engine: {engine}, as {reason}."
            )
    if work:
        words += f" It used {', and '.join(work)}."
    if draws := outer.get("draws"):
        words += f" A fit to those solves gave the outputs of {draws:,} draws."
    if outer.get("combinations") and not outer["exact"]:
        rest = outer["not_enumerated"]
        words += (
            f" {outer['combinations']:,} combinations of the discrete factors have their exact probabilities"
        )
        words += f"; the others, of probability {rest:.2g}, were sampled and searched." if rest else "."
    return words
