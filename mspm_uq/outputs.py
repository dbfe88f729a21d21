"""The one table of outputs: the name, axes, range, source and wording of everything that a solver gives.

A solver's columns, the names that a study may write, and the words of the report are all read from it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple


class Source(Enum):
    """The solver that gives an output."""

    MAIN = auto()
    WEIGHTED = auto()
    """The main one, if it is steered or tallies failure by its expected value."""
    DERIVED = auto()
    """The main one's, row by row."""
    LONG_RUN = auto()
    FLEET = auto()


class Range(Enum):
    PROBABILITY = auto()
    """From 0 to 1, and one plain history gives 0 or 1."""
    SHARE = auto()
    """From 0 to 1."""
    DURATION = auto()
    """From 0 to the time that the results span."""
    COUNT = auto()
    """From 0 up."""
    ANY = auto()


class Moment(Enum):
    """What time an output is of."""

    INSTANT = auto()
    PERIOD = auto()
    """From the start of the results."""
    NONE = auto()


class Trait(Enum):
    """What a study must have, to have an output."""

    FAILS = auto()
    RENEWED = auto()
    """Nothing counts as failed."""
    PRICED = auto()
    SHOCKS = auto()
    COUNTED_SHOCKS = auto()
    INSPECTED = auto()
    SEEN = auto()
    FLEET = auto()
    DATED = auto()
    """The date at which each unit of a fleet passes a limit is wanted."""


@dataclass(frozen=True)
class Output:
    section: str
    """The name of its columns in a solution, and of its array in the findings."""
    axes: tuple[str, ...]
    range: Range
    name: str = ""
    """As a study writes it, if it can. `{label}` stands for each label of the first axis."""
    words: str = ""
    """For a sentence. `{unit}` stands for the unit of time."""
    moment: Moment = Moment.INSTANT
    source: Source = Source.MAIN
    needs: tuple[Trait, ...] = ()
    """Without these it has no columns."""
    needs_failure: bool = False
    """Whether it has no name, though it has columns, where nothing counts as failed."""
    words_in_a_net: str = ""

    @property
    def is_labelled(self) -> bool:
        return "{label}" in self.name

    @property
    def is_curve(self) -> bool:
        """Whether it has a value at each output time."""
        return "time" in self.axes


# fmt: off
OUTPUTS = (
    Output("failure", ("time",), Range.PROBABILITY, "failure", "probability of failure", needs_failure=True),
    Output("reliability", ("time",), Range.PROBABILITY, "reliability", "reliability", needs_failure=True),
    Output("states", ("state", "time"), Range.PROBABILITY, "{label}", "probability of {label}"),
    Output("measures", ("measure", "time"), Range.ANY, "{label}", "expected value of {label}"),
    Output("time_in_state", ("state",), Range.DURATION),
    Output("causes", ("cause",), Range.PROBABILITY, "causes.{label}", "probability of failure by {label!r}"),
    Output(
        "counts", ("event",), Range.COUNT, "counts.{label}", "expected number of {label!r} events",
        Moment.PERIOD,
    ),
    Output(
        "average_states", ("state",), Range.SHARE, "averages.{label}", "share of time in {label!r}",
        Moment.PERIOD, words_in_a_net="share of time that {label!r} holds a token",
    ),
    Output(
        "average_measures", ("measure",), Range.ANY, "averages.{label}", "average of {label}", Moment.PERIOD
    ),
    Output("mean_shocks", (), Range.COUNT, needs=(Trait.SHOCKS,)),
    Output("extreme_by_state", ("state",), Range.PROBABILITY, needs=(Trait.SHOCKS,)),
    Output("shocks_per_history", ("count",), Range.PROBABILITY, needs=(Trait.COUNTED_SHOCKS,)),
    Output("extreme_by_count", ("count",), Range.PROBABILITY, needs=(Trait.COUNTED_SHOCKS,)),
    Output("cost", ("time",), Range.ANY, "cost", "expected cost", Moment.PERIOD, needs=(Trait.PRICED,)),
    Output("cost_items", ("item",), Range.ANY, needs=(Trait.PRICED,)),
    # A "tooth" is an inspection, with the values before and after it. Stored results use that name.
    Output("teeth_states", ("state", "tooth", "moment"), Range.PROBABILITY, needs=(Trait.INSPECTED,)),
    Output("teeth_measures", ("measure", "tooth", "moment"), Range.ANY, needs=(Trait.INSPECTED,)),
    # Of the main solver's columns, these must come last.
    Output("evidence", ("sighting",), Range.ANY, needs=(Trait.SEEN,)),
    Output("failure_steps", ("step",), Range.PROBABILITY, source=Source.WEIGHTED),
    Output(
        "mean_life", (), Range.ANY, "mean_life", "mean life", Moment.NONE, Source.LONG_RUN, (Trait.FAILS,)
    ),
    Output(
        "limit_measures", ("measure",), Range.ANY, "long_run.{label}", "long-run average of {label}",
        Moment.NONE, Source.LONG_RUN, (Trait.RENEWED,),
    ),
    Output(
        "limit_states", ("state",), Range.ANY, "long_run.{label}", "long-run average of {label}",
        Moment.NONE, Source.LONG_RUN, (Trait.RENEWED,),
    ),
    Output(
        "cost_rate", (), Range.ANY, "cost_rate", "long-run cost per {unit}",
        Moment.NONE, Source.LONG_RUN, (Trait.RENEWED, Trait.PRICED),
    ),
    Output(
        "fleet_any", (), Range.PROBABILITY, "any_failure", "probability that any unit fails",
        Moment.NONE, Source.FLEET, (Trait.FLEET,),
    ),
    Output(
        "fleet_failures", ("ahead",), Range.ANY, "fleet.failures", "expected number of failures in the fleet",
        Moment.NONE, Source.FLEET, (Trait.FLEET,),
    ),
    Output("fleet_squares", ("ahead",), Range.ANY, source=Source.FLEET, needs=(Trait.FLEET,)),
    Output(
        "fleet_cost", (), Range.ANY, "fleet.cost", "fleet's expected cost",
        Moment.NONE, Source.FLEET, (Trait.FLEET, Trait.PRICED),
    ),
    Output("fleet_curves", ("kind", "ahead"), Range.PROBABILITY, source=Source.FLEET, needs=(Trait.DATED,)),
    Output("fleet_units", ("kind",), Range.PROBABILITY, source=Source.FLEET, needs=(Trait.FLEET,)),
    Output(
        "any_failure", (), Range.PROBABILITY, "any_failure", "probability that any unit fails",
        source=Source.DERIVED, needs=(Trait.FAILS,),
    ),
    Output(
        "failure_rate", (), Range.ANY, "failure_rate", "failure rate",
        source=Source.DERIVED, needs=(Trait.FAILS,),
    ),
)
# fmt: on
RANGES = {output.section: output.range for output in OUTPUTS}


def sections_of(source: Source, traits: Set[Trait]) -> dict[str, tuple[str, ...]]:
    """The axes of each output that this solver gives a study with these traits, in the columns' order."""
    return {
        output.section: output.axes
        for output in OUTPUTS
        if output.source is source and traits >= set(output.needs)
    }


class Named(NamedTuple):
    """What a name stands for."""

    output: Output
    label: str | None
    """Its place on the output's first axis, if the name has one."""


def by_name(labels: Mapping[str, Sequence[Any]], traits: Set[Trait]) -> dict[str, Named]:
    """All that a study may name."""
    found: dict[str, Named] = {}
    for output in sorted(OUTPUTS, key=_precedence):
        lacks_failure = output.needs_failure and Trait.FAILS not in traits
        if not output.name or lacks_failure or not traits >= set(output.needs):
            continue
        for label in labels.get(output.axes[0], ()) if output.is_labelled else [None]:
            found.setdefault(output.name.format(label=label), Named(output, label))
    return found


def _precedence(output: Output) -> tuple[bool, bool, bool]:
    """Of two with one name, the lower counts. So a state that is called "mean_life" keeps its name, but one
    called "failure" or "cost" does not; and a measure counts before a state.
    """
    return output.source is not Source.MAIN, output.is_labelled, output.axes[:1] != ("measure",)
