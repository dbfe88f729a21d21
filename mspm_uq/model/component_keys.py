"""The tables of a study that describe the component and its care."""

from __future__ import annotations

from datetime import date
from numbers import Integral
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, PlainValidator, StrictBool, Tag, WithJsonSchema

from mspm_uq import limits
from mspm_uq.tables.dates import DateOrder
from mspm_uq.tables.key_checks import (
    Formula,
    Name,
    Real,
    Table,
    Whole,
    finite,
    refuse_time_spans,
    table_or_plain,
)

Path = Annotated[str, BeforeValidator(lambda value: str(value) if hasattr(value, "__fspath__") else value)]


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | Integral) else value


Names = Annotated[list[Name], BeforeValidator(_as_list)]


Destination = Annotated[
    Annotated[Name, Tag("<plain>")] | Annotated[dict[Name, Formula], Tag("<table>")],
    Discriminator(table_or_plain),
]


def as_numbers(value: Any) -> Any:
    """Arrays, pandas Series and single numbers serve as lists."""
    refuse_time_spans(value)
    value = value.tolist() if hasattr(value, "tolist") else value
    return [value] if isinstance(value, int | float) else value


def _text_or_list(value: Any) -> str:
    if isinstance(value, str):
        return "<plain>"
    is_nested = any(isinstance(part, list | tuple | np.ndarray) for part in _members(value))
    return "<grid>" if is_nested else "<table>"


def _axes_or_list(value: Any) -> str:
    return "<grid>" if any(isinstance(part, str) for part in _members(value)) else _text_or_list(value)


def _members(value: Any) -> Any:
    return value[:1] if isinstance(value, list | tuple | np.ndarray) else ()


def _nested(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray):
        return [_nested(part) for part in value]
    return value if isinstance(value, str) else finite(value)


_Grid = Annotated[list[Any], BeforeValidator(_nested), Tag("<grid>")]


def _law_text(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        raise ValueError(
            f'expected a law; for exactly this time write "fixed(value={value!s:.20})", and for this mean '
            f'"exponential(rate=1 / {value!s:.20})"'
        )
    return value


class Model(Table):
    """A component that is in one of several states.

    >>> Model(states=["new", "worn", "broken"], failed=["broken"], time_unit="year")
    """

    states: list[Name] = Field(min_length=1, max_length=limits.STATES)
    """The states, best first."""
    failed: Names = []
    """The states that count as failure. Nothing leaves them."""
    initial: Destination | None = None
    """The state at time 0, or states with their probabilities. By default the first."""
    measures: dict[Name, Formula] = {}
    """Expressions in which a state's name is 1 while in it. Their expected values are reported."""
    time_unit: str = ""
    """The unit of all times and rates, for labels."""


class Net(Table):
    """A stochastic Petri net.

    >>> Net(places={"up": 2, "down": 0}, failed="up == 0")
    """

    file: Path | None = None
    """A PNML or PNPRO file that gives places and transitions."""
    name: str | None = None
    """Which net to read, of a file that holds several."""
    dialect: Literal["prom", "pm4py"] | None = None
    """Whose meaning the file's stochastic laws have. By default it is told from the file."""
    places: dict[Name, Formula] = Field(default={}, max_length=limits.STATES)
    """Each place and its tokens at time 0."""
    failed: str | None = None
    """A condition on the marking. A history stops in the first such marking that it rests in."""
    measures: dict[Name, Formula] = {}
    """Expressions of the marking, whose expected values are reported."""
    time_unit: str = ""
    """The unit of all times and rates, for labels."""


class Action(Table):
    """What a transition or a find may do, besides changing the state."""

    damage: Formula | None = None
    """The damage after it, such as "0.6 * damage". By default the damage carries on."""
    renew: StrictBool = False
    """The damage goes back to `damage.initial`, and the factors in `damage.redraw` are drawn anew."""
    mode: Names = []
    """The state that a mode takes; or one for each of several modes."""


class Transition(Action):
    """A change of state, or of marking. It has one of `time`, `rate` and `immediate`.

    >>> Transition(from_="new", to="worn", time="weibull(shape=2, scale=10)")
    """

    from_: Name | None = Field(default=None, alias="from")
    """State models: the state that it leaves."""
    to: Destination | None = None
    """State models: the state that it enters, or states with their probabilities."""
    time: Annotated[str | None, BeforeValidator(_law_text)] = None
    """The law of the time until it fires."""
    rate: Formula | None = None
    """Its hazard."""
    acceleration: Formula | None = None
    """Multiplies its hazard, in place of `shocks.acceleration`."""
    pace: Formula | None = None
    """The speed of its own clock, so that damage carries over when conditions change."""
    repair: StrictBool = False
    """State models: `shocks.acceleration` does not apply to it."""
    inputs: dict[Name, Formula] = {}
    """Nets: the tokens that it needs and takes."""
    outputs: dict[Name, Formula] = {}
    """Nets: the tokens that it gives."""
    inhibitors: dict[Name, Formula] = {}
    """Nets: it is disabled while a place holds this many tokens or more."""
    guard: str | None = None
    """Nets: it is disabled while this condition on the marking is false."""
    immediate: StrictBool = False
    """Nets: it fires as soon as it is enabled."""
    weight: Formula = 1.0
    """Nets: its share among the enabled immediate transitions of its priority."""
    priority: Whole = Field(default=1, ge=-(10**6), le=10**6)
    """Nets: of transitions due at the same instant, the highest fires first."""
    servers: Formula = 1.0
    """Nets: how many of its enablings have a clock of their own at once. A whole number, or "infinite"."""
    clock: Literal["restart", "keep", "continue"] = "restart"
    """Nets: "keep" resumes the clock after a time disabled; "continue" lets it run through its own firing."""


class Shocks(Table):
    """Random shocks. Each is extreme, and fails the component, or cumulative.

    >>> Shocks(rate=0.5, extreme=0.01, acceleration="1.1 ** shocks", clock="continue")
    """

    rate: Formula
    """The rate at which shocks arrive."""
    extreme: Formula = 0.0
    """The probability that a shock is extreme."""
    acceleration: Formula = 1.0
    """Multiplies the hazard of every transition that is no repair."""
    clock: Literal["restart", "continue"]
    """Whether a cumulative shock makes `sojourn` "restart" from 0 or "continue". Results differ widely."""
    states: Names | None = None
    """The states that are exposed. By default all that are not failed."""
    to: Name | None = None
    """The state that an extreme shock leads to. By default the only failed state."""
    damage: Formula | None = None
    """What each cumulative shock adds to the damage: a law, or a number."""


class GammaProcess(Table):
    """Wear that comes in many small jumps."""

    shape_rate: Formula
    """The shape gained in a unit of time. It may use `age` and modes."""
    scale: Formula
    """The mean wear in a unit of time is this times `shape_rate`."""


class Damage(Table):
    """One continuous variable beside the state: crack depth, wall loss, wear or virtual age."""

    initial: Formula = 0.0
    """The damage when new."""
    growth: Formula | None = None
    """What it gains in a unit of time. It may use `damage`, `age` and modes."""
    noise: Formula | None = None
    """Adds a Wiener process with this standard deviation at unit time."""
    gamma: GammaProcess | None = None
    """Adds a gamma process."""
    threshold: Formula | None = None
    """Reaching it leads to `to`."""
    to: Name | None = None
    """By default the only failed state."""
    renew: StrictBool = False
    """Reaching the threshold also renews the damage, as when the part is replaced."""
    states: Names | None = None
    """Where it grows. By default all that are not failed."""
    redraw: Names = []
    """Factors of this flaw. They are averaged over within each sample, and drawn anew on renewal."""


class Mode(Table):
    """A small discrete variable beside the state. Its changes leave every clock running."""

    states: list[Name] = Field(min_length=2, max_length=limits.STATES)
    """In expressions, each is 1 while the mode is in it."""
    initial: Destination | None = None
    """The state at time 0, or states with their probabilities. By default the first."""
    rates: dict[Name, dict[Name, Formula]] = {}
    """Of switching from one state to another. They may use factors and `age`."""


class FileOptions(Table):
    """How to read a table from a file."""

    file: Path | None = None
    """A CSV or xlsx file with a header row."""
    sheet: str | None = None
    """The sheet of a workbook. By default the one that has the columns."""
    delimiter: Literal[",", ";", "\t", "|"] | None = None
    """What separates cells. By default it is detected."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. By default it is detected."""
    encoding: str | None = None
    """For a file that is neither Unicode nor Windows-1252."""
    hidden_rows: Literal["read", "skip"] | None = None
    """Whether a workbook's hidden or filtered rows count. One that has any needs this key."""


def _date_text(value: Any) -> str:
    if not isinstance(value, str | date | np.datetime64):
        raise ValueError(f"expected a date, such as 2019-01-01, not {value!r:.60}")
    return str(value)


Date = Annotated[str, PlainValidator(_date_text), WithJsonSchema({})]
"""TOML's own dates have no type in JSON."""


class Curve(FileOptions):
    """A table that expressions call like a function. In Python, `y` alone may be a pandas Series, or an
    xarray.
    """

    x: Annotated[
        Annotated[str, Tag("<plain>")]
        | Annotated[
            list[Real], Field(max_length=limits.CURVE_POINTS), BeforeValidator(as_numbers), Tag("<table>")
        ]
        | _Grid,
        Discriminator(_axes_or_list),
    ]
    """Rising numbers, or dates; or, with `file`, their column. For two or three inputs, a list of those."""
    y: Annotated[
        Annotated[str, Tag("<plain>")]
        | Annotated[list[Formula], BeforeValidator(as_numbers), Tag("<table>")]
        | _Grid,
        Discriminator(_text_or_list),
    ]
    """A number or an expression for each x, nested for several inputs; or, with `file`, their column."""
    between: Literal["linear", "log", "step"] = "linear"
    """A straight line, one in the logarithm of y, or each y from its x on."""
    outside: Literal["stop", "hold", "repeat"] = "stop"
    """Beyond the ends of x the run stops, the end's value holds, or the curve repeats. With "stop", a last
    step may be as long as all the others together. That of steps that are typed in holds for ever, unless
    this key is stated. With "repeat", it is as long as the one before it.
    """
    start: Date | None = None
    """Where x holds dates: that of age 0. By default the first."""
    date_order: DateOrder | None = None
    """For dates such as 03/04/2020. By default it is told from the dates."""
    time_zone: str | None = None
    """Of times that state no offset, such as "Europe/Berlin". It places the hour that autumn repeats."""
    bad_rows: Literal["read", "skip"] | None = None
    """Whether the rows of a dated record that are marked as bad count. One that has any needs this key."""
    converted_dates: Literal["read", "swap"] | None = None
    """Where a spreadsheet seems to have swapped day and month: read the dates so, or swap them back."""
    ignore: list[str] | None = None
    """Columns of a dated record's file that say nothing of its series, its quality or its times."""


class Find(Action):
    """What an inspection does on finding a state."""

    probability: Formula = 1.0
    """The chance of detection. It may use `sojourn`, `age`, `shocks`, `damage` and modes."""
    to: Destination | None = None
    """The state that is then entered anew, or states with their probabilities. Without it the state stays,
    and its clocks run on.
    """


class Inspection(Table):
    """A test at planned times. It has one of `every` and `at`."""

    every: Formula | None = None
    """The time between inspections."""
    first: Formula | None = None
    """With `every`, the time of the first. By default one interval."""
    at: Annotated[list[Formula], BeforeValidator(as_numbers), Field(max_length=limits.INSPECTIONS)] | None = (
        None
    )
    """The times."""
    counted_from: Name | None = None
    """A state, or a mode's state. Times count from its latest entry, and none come before the first."""
    when: Formula | None = None
    """Where this is 0, no inspection is made or paid for."""
    finds: dict[Name, Find] = Field(min_length=1)
    """By state."""


def _outcome(value: Any) -> bool | str:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str | Integral):
        return str(value)
    raise ValueError(f"expected false, true, or the state that was found, not {value!r:.60}")


def _outcomes(value: Any) -> bool | str | list[bool | str]:
    return list(map(_outcome, value)) if isinstance(value, list | tuple) and value else _outcome(value)


_OUTCOME = {"type": ["boolean", "string"]}
Outcomes = Annotated[
    bool | str | list[bool | str],
    PlainValidator(_outcomes),
    WithJsonSchema({"anyOf": [_OUTCOME, {"type": "array", "items": _OUTCOME, "minItems": 1}]}),
]


class Sighting(Table):
    """The state that the component was seen in, a reading of its damage, or what an inspection found."""

    time: Real
    """Its age then."""
    state: Annotated[Names, Field(min_length=1)] | None = None
    """A state, or a list of which it was in one. With a reading, by default any that is not failed."""
    since: Real | None = None
    """The known time at which it entered that state."""
    damage: Real | None = None
    """A reading of the damage."""
    sd: Real = Field(default=0.0, ge=0)
    """The standard deviation of that reading's normal error."""
    inspection: Name | None = None
    """The inspection that was made then. The sightings must list all of that kind that were made."""
    found: Outcomes | None = None
    """What that found: false for nothing; the state whose find was made and acted on; true for any find; or a
    list, of which it was one.
    """


class History(Table):
    """What is known of this very component."""

    seen: list[Sighting] = Field(min_length=1)
    """In order of time."""
