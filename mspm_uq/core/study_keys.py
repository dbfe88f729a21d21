"""All the tables of a study. An analysis's own keys are in its folder."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from mspm_uq import limits
from mspm_uq.analyses.bounds.keys import Intervals
from mspm_uq.analyses.fleet.keys import Fleet
from mspm_uq.analyses.grid.keys import Axis
from mspm_uq.analyses.policy.keys import Policy
from mspm_uq.analyses.records.keys import Records
from mspm_uq.analyses.requirements.keys import Requirement
from mspm_uq.analyses.sensitivity.keys import Sensitivity
from mspm_uq.core.run_keys import Run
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
    Net,
    Shocks,
    Transition,
)
from mspm_uq.model.costs import Costs
from mspm_uq.tables.curve_arrays import curve_keys, time_unit_of
from mspm_uq.tables.key_checks import Formula, Name, Table, Whole
from mspm_uq.version import FORMAT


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
    requirements: dict[Name, Requirement] = {}
    """Limits on outputs, by name."""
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
        curves = keys.get("curves")
        if isinstance(curves, Mapping):
            unit = time_unit_of(keys)
            taken = {name: curve_keys(curve, unit, f"curves.{name}") for name, curve in curves.items()}
            keys = {**keys, "curves": taken}
        return evaluate_settings(keys)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StudyTables) and self.model_dump() == other.model_dump()
