"""One cell of records or of a register, as a label, a number or a flag. A bad one raises ValueError."""

from __future__ import annotations

import math
from typing import Any

_FLAGS = {
    **dict.fromkeys(("0", "false", "no", "n", "f", "falsch", "faux"), False),
    **dict.fromkeys(("1", "true", "yes", "y", "t", "wahr", "vrai"), True),
}


def label(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def as_number(cell: Any) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None


def code(cell: Any) -> str:
    """A label in which 1, 1.0 and 1,0 are one, as programs save a whole number."""
    value = as_number(str(cell).replace(",", "."))
    return label(value) if value is not None and value.is_integer() else str(cell)


def number(cell: Any) -> float:
    if (value := as_number(cell)) is None or not math.isfinite(value):
        raise ValueError(f"{cell!r} is not a finite number; mend it")
    return value


def flag(cell: Any) -> bool | None:
    """A cell as true or false, in any form that programs save: 1, 1.0, TRUE, yes. None if it is no flag."""
    return _FLAGS.get(code(cell).casefold())


def unit_count(cell: Any) -> float:
    if (value := number(cell)) < 0 or not value.is_integer():
        raise ValueError(f"{cell!r} is no number of units; give a whole number from 0")
    return value


def covariate(cell: Any) -> float:
    if as_number(cell) is not None:
        return number(cell)
    if str(cell).casefold() in ("true", "false", "yes", "no"):
        return float(bool(flag(cell)))
    raise ValueError(
        f"{cell!r} is text, and a covariate is a number; mend it. Is the column one of categories? Code it: "
        "give each of its values but one a column that is 1 for that value and otherwise 0, and make "
        "each a covariate"
    )
