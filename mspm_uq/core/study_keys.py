"""The tables of a study that say what to compute, and the study itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, PrivateAttr, StrictBool, Tag, model_validator

from mspm_uq import limits
from mspm_uq.analyses.fleet.register import Fleet
from mspm_uq.analyses.records.keys import Records
from mspm_uq.core.settings import evaluate_settings
from mspm_uq.errors import StudyError
from mspm_uq.factors.factor_keys import Correlation, Factor, Network
from mspm_uq.factors.functions import Function
from mspm_uq.model.component_keys import (
    Curve,
    Damage,
    History,
    Inspection,
    Mode,
    Model,
    Names,
    Net,
    Shocks,
    Transition,
)
from mspm_uq.model.costs import Costs
from mspm_uq.tables.curve_arrays import curve_keys
from mspm_uq.tables.key_checks import Formula, Name, Real, Table, Whole, table_or_plain
from mspm_uq.version import FORMAT

DEFAULT_PRECISION = 0.01
_SOLVERS_SHARE = 0.25
"""Of `run.precision`: the most that the exact solver's own error may take."""


def _as_list(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else [value] if np.isscalar(value) else value


class Run(Table):
    """How to solve the study.

    >>> Run(horizon=40, samples=1024)
    """

    horizon: Real = Field(gt=1e-100, lt=1e100)
    """The last time of interest."""
    points: Whole = Field(default=81, ge=2, le=limits.POINTS)
    """Evenly spaced output times, from 0 to the horizon."""
    solver: Literal["auto", "monte-carlo", "renewal", "enrichment"] = "auto"
    """"auto" takes "renewal" where it applies and meets the tolerance, else "monte-carlo"."""
    histories: Whole = Field(default=100_000, ge=1, le=limits.HISTORIES)
    """Simulated histories for each row of factor values."""
    samples: Whole = Field(default=256, ge=1, le=limits.SAMPLES)
    """Values of the factors that are solved. Unless it is stated, the run adds more as `precision` needs."""
    sampling: Literal["sobol", "latin-hypercube", "random", "adaptive"] = "sobol"
    """How the samples are spread. Unless it is stated, the run turns to "adaptive" if the mean lies in a
    tail.
    """
    redraw: Literal["never", "transition"] = "never"
    """"transition" draws the factors afresh at every change of state. There is then no band."""
    as_written: Annotated[list[str], BeforeValidator(_as_list)] = []
    """Keys that are meant as they stand, though they look like a slip. A refusal names the key to list."""
    confidence: Real = Field(default=0.95, gt=0, lt=1)
    """The level of `ci` and of `band`."""
    seed: Whole = Field(default=1, ge=0, lt=2**63)
    """Fixes every random number."""
    tolerance: Real = Field(default=1e-4, ge=1e-10, le=0.5)
    """The relative error that the renewal solver must meet."""
    step: Real | None = Field(default=None, gt=0)
    """The time step of the enrichment solver."""
    precision: Real | None = Field(default=None, gt=0)
    """The relative half-width asked of the headline's mean, and of both ends of its band. With factors, and
    no `samples`, it is 0.01 by default.
    """
    max_histories: Whole = Field(default=10**9, ge=1, le=limits.HISTORIES)
    """The cap on `precision`, over all rows."""
    max_events: Whole = Field(default=limits.EVENTS, ge=1, le=10**12)
    """The cap on events in one history."""
    failure_levels: Annotated[list[Annotated[Real, Field(gt=0, lt=1)]], BeforeValidator(_as_list)] | None = (
        None
    )
    """Failure probabilities to give the time of. By default the three highest powers of ten reached."""
    units: Whole = Field(default=1, ge=1, le=10**12)
    """Like components that share the factors' values, and are otherwise independent."""
    by_unit: Names | None = None
    """Factors that differ from unit to unit. They are averaged over within each sample, so the band leaves
    them out.
    """
    long_run: StrictBool = False
    """Also give the mean life; or, where nothing counts as failed, the averages in the limit."""
    headline: Name | None = None
    """The output that the answer opens with: any that `policy.minimise` takes."""
    rare: StrictBool | None = None
    """Steer simulation toward failure. By default the "auto" solver does when it pays."""

    def states(self, key: str) -> bool:
        """Whether the study gives this key, and does not leave it at its default."""
        return key in self.model_fields_set

    def with_tolerance_for_precision(self) -> Run:
        if self.precision is None or self.states("tolerance"):
            return self
        tolerance = min(self.tolerance, max(_SOLVERS_SHARE * self.precision, 1e-10))
        return self.model_copy(update={"tolerance": tolerance})


class Range(Table):
    """Evenly spaced values of a parameter."""

    low: Real
    """The first."""
    high: Real
    """The last."""
    points: Whole = Field(ge=2, le=limits.GRID_POINTS)
    """How many."""
    log: StrictBool = False
    """Space them evenly in the logarithm."""


Axis = Annotated[
    Annotated[list[Real], Field(min_length=1), BeforeValidator(_as_list), Tag("<plain>")]
    | Annotated[Range, Tag("<table>")],
    Discriminator(table_or_plain),
]


class Interval(Table):
    """Where a parameter is known to lie."""

    low: Real
    """Its least value."""
    high: Real
    """Its greatest."""
    mass: Real = Field(default=1.0, ge=0, le=1)
    """In a list of intervals: the weight of the evidence for this one."""


Intervals = Annotated[
    Annotated[list[Interval], Field(min_length=1), Tag("<plain>")] | Annotated[Interval, Tag("<table>")],
    Discriminator(table_or_plain),
]


class Span(Table):
    """A range to choose a parameter from."""

    low: Real
    """Its least value."""
    high: Real
    """Its greatest."""
    whole: StrictBool = False
    """Only whole numbers."""


Choice = Annotated[
    Annotated[list[Real], Field(min_length=1), BeforeValidator(_as_list), Tag("<plain>")]
    | Annotated[Span, Tag("<table>")],
    Discriminator(table_or_plain),
]


def _dotted(limits: Any) -> Any:
    """TOML reads `long_run.down = 0.01` as a table within a table."""
    if not isinstance(limits, Mapping):
        return limits
    nested = {name: inner for name, inner in limits.items() if isinstance(inner, Mapping)}
    flat = {f"{name}.{key}": value for name, inner in nested.items() for key, value in inner.items()}
    return {name: value for name, value in limits.items() if name not in nested} | flat


class Policy(Table):
    """What to choose, and what for."""

    minimise: Name = "cost"
    """An output: "cost", "cost_rate", "failure", a state or a measure, "averages.NAME", "counts.NAME",
    "long_run.NAME", "any_failure", "fleet.failures" or "fleet.cost".
    """
    choose: dict[Name, Choice] = Field(min_length=1, max_length=limits.SEARCHED)
    """Parameters, each with a list of values or a range."""
    limit: Annotated[dict[Name, Real], BeforeValidator(_dotted)] = {}
    """Outputs, each with the most that its mean may be."""
    information: StrictBool = False
    """Also give what knowing each factor, or all, before choosing would save."""


class Sensitivity(Table):
    """Which inputs matter.

    >>> Sensitivity(method="sobol", samples=256)
    """

    method: Literal["sobol", "morris", "shapley", "chaos", "elasticity", "borgonovo"] = "sobol"
    """Shares of variance; a screening; shares that suit dependent factors; shares from the fit alone;
    relative slopes, which need no factors; or shifts of the whole distribution.
    """
    samples: Whole = Field(default=1024, ge=4, le=limits.SAMPLES)
    """The least number of base samples, or of trajectories. Most get their outputs from a fit."""
    output: Name = "failure"
    """"reliability", or any output that `policy.minimise` takes."""
    log: StrictBool = False
    """Analyse the output's base-10 logarithm."""
    second_order: StrictBool = False
    """Sobol: also give the indices of pairs."""
    groups: dict[Name, Names] = {}
    """Factors to treat as one, under a name."""
    levels: Whole = Field(default=4, ge=2, le=1000, multiple_of=2)
    """Morris: the values that each factor takes."""


def _described(value: Any) -> Any:
    return Function.of(value) if callable(value) else value


class StudyTables(Table):
    """A component, what is uncertain about it, and what to compute. Its keys are a study file's."""

    format: Whole = FORMAT
    """The version of the file format."""
    title: str = ""
    """For reports."""
    parameters: dict[Name, Annotated[Formula, BeforeValidator(_described)]] = {}
    """Numbers, or expressions of parameters and factors. In Python, also functions of those."""
    factors: dict[Name, Factor] = {}
    """Uncertain inputs. A factor replaces a parameter of the same name."""
    correlation: Correlation | None = None
    """Between factors."""
    network: Network | None = None
    """A Bayesian network over factors."""
    curves: dict[Name, Curve] = {}
    """Tables that expressions call like functions."""
    model: Model | None = None
    """The states of the component."""
    net: Net | None = None
    """A Petri net, in place of `model`."""
    transitions: dict[Name, Transition] = Field(default={}, max_length=limits.TRANSITIONS)
    """By name."""
    shocks: Shocks | None = None
    """For a state model."""
    damage: Damage | None = None
    """For a state model: a continuous variable, such as the depth of a crack."""
    modes: dict[Name, Mode] = {}
    """For a state model, by name: conditions that switch, and plans that react."""
    inspections: dict[Name, Inspection] = {}
    """For a state model, by name."""
    history: History | None = None
    """For a state model: what is known of this very component."""
    records: Records | None = None
    """For a state model: what was seen of like units, to learn factors from."""
    fleet: Fleet | None = None
    """For a state model: units in service, to forecast the failures of."""
    notes: dict[Name, str] = {}
    """A line of text for any parameter, factor, state or transition: its unit, its source. `about` describes
    the study.
    """
    run: Run
    """It needs at least `horizon`."""
    grid: dict[Name, Axis] = {}
    """Parameter values to solve every combination of."""
    imprecise: dict[Name, Intervals] = {}
    """Parameters that are known only by an interval, or by several with masses."""
    costs: Costs | None = None
    """What things cost."""
    policy: Policy | None = None
    """Parameters to find the best values of."""
    sensitivity: Sensitivity | None = None
    """Which factors matter."""

    _origins: dict[str, str] = PrivateAttr(default_factory=dict)
    """The file that each key came from, by dotted key. The empty key is the study file itself."""
    _cautions: list[str] = PrivateAttr(default_factory=list)
    """What reading its files gave cause to warn of."""
    _files: frozenset[str] = PrivateAttr(default=frozenset())
    """The absolute paths of those files."""

    @model_validator(mode="before")
    @classmethod
    def _prepare(cls, keys: Any) -> Any:
        if not isinstance(keys, Mapping):
            return keys
        if keys.get("format", FORMAT) != FORMAT:
            raise StudyError(
                f"this version reads format {FORMAT}, not {keys['format']!r:.20}; upgrade mspm_uq, or "
                f"write {FORMAT}",
                "format",
            )
        if isinstance(curves := keys.get("curves"), Mapping):
            system = keys.get("model") or keys.get("net")
            unit = (
                system.get("time_unit") if isinstance(system, Mapping) else getattr(system, "time_unit", "")
            )
            taken = {name: curve_keys(curve, str(unit), f"curves.{name}") for name, curve in curves.items()}
            keys = {**keys, "curves": taken}
        return evaluate_settings(keys)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StudyTables) and self.model_dump() == other.model_dump()
