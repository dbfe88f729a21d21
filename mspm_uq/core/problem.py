"""A study, checked as a whole and ready to solve. `study/posing.py` makes one."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from mspm_uq.core import within
from mspm_uq.core.run_keys import DEFAULT_PRECISION, Run
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.core.study_outputs import Outputs, default_headline
from mspm_uq.expressions.expression import Array, Expression, named
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inner import Inner
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sampling import Purpose, streams
from mspm_uq.laws.percentiles import normal_quantile
from mspm_uq.model.arguments import Arguments, expressions_in
from mspm_uq.model.features import Feature, features_of
from mspm_uq.model.modes import mode_names
from mspm_uq.model.records import RecordSet
from mspm_uq.model.scope import CLOCK_NAMES
from mspm_uq.outputs import Source
from mspm_uq.solvers.base import Layout, Solver, System
from mspm_uq.solvers.wrappers import Effort

T = TypeVar("T")
SolverBuilder = Callable[["Problem", bool], Solver]
"""Builds a solver for a problem. Its second argument says whether to simulate."""

_MOST_WHAT_IF_NODES = 12
"""By default every node upstream of the factors gets a what-if table. If there are more than this, only the
nodes that are factors do.
"""
_LEAST_PATIENCE = 1e9
"""An exact solver may always take this much effort, about a second, before "auto" turns to simulation."""
_EFFORT_OF_HISTORY = 1e3
"""The effort that one simulated history is taken to cost, for that choice."""


def changing_names(study: StudyTables) -> frozenset[str]:
    """The variables that change during a life."""
    names = CLOCK_NAMES.union(mode_names(study.modes, study.model.states if study.model else []))
    return names | {"damage"} if study.damage else names


_SAMPLES_SHARE = 0.1
"""Each sample is solved to this share of the precision. Such an error widens an interval by a tenth
at most.
"""


@dataclass(frozen=True, eq=False)
class Problem:
    """A posed study. It never changes: for other seeds, or a posterior, `dataclasses.replace` makes
    another.
    """

    study: StudyTables
    """With its files read in."""
    run: Run
    """The study's [run] table, with a tolerance that suits its precision."""
    inputs: Inputs
    """The outer loop's parameters and factors."""
    all_inputs: Inputs
    """The same, with the factors that are integrated out inside a sample."""
    system: System
    rows_seed: int
    histories_seed: int
    cut: float | str | None = None
    """For a back-test: where the records end."""
    records: RecordSet | None = None
    covariates: Inner | None = None
    """What computes the values of a unit that has covariates of its own."""
    varied: Mapping[str, Array] = field(default_factory=dict)
    """The first and the last value that an analysis gives each of some parameters and factors."""
    other_solvers: Mapping[Source, SolverBuilder] = field(default_factory=dict)
    """For the outputs that an analysis adds."""
    parts: tuple[object, ...] = ()
    """What analyses made of their tables. Each finds its own by its type, with `part`."""
    cautions: tuple[str, ...] = ()
    """What the study says oddly. They become the first warnings."""
    merges_rows: bool = True
    """Whether rows that differ in some input, but in no argument of the solver, are solved as one."""

    def part(self, kind: type[T]) -> T | None:
        return next((part for part in self.parts if isinstance(part, kind)), None)

    def with_units_drawn(self) -> Problem:
        """The same, with the factors that vary by unit in the outer loop. It has the same means."""
        assert isinstance(self.system.by_unit, Inner)
        system = replace(self.system, by_unit=None)
        inputs = copy.copy(self.system.by_unit.all_inputs)
        inputs.draws = self.inputs.draws
        inputs.density = self.inputs.density
        return replace(self, system=system, inputs=within.given_start(inputs, system))

    @cached_property
    def times(self) -> Array:
        """The output times. After a history, they begin at its last sighting."""
        start = self.study.history.seen[-1].time if self.study.history else 0
        return np.linspace(start, self.run.horizon, self.run.points)

    @property
    def time_unit(self) -> str:
        described = self.study.model or self.study.net
        return described.time_unit if described else ""

    @property
    def weighs(self) -> bool:
        """Whether what was seen makes some samples of the factors count for more than others."""
        return bool(self.study.history) or self.inputs.weighs

    @property
    def solvers_call_python(self) -> bool:
        """Whether a parameter that is a function has a value for each unit, or for each flaw."""
        return not self.inside_names.isdisjoint(self.inputs.computed)

    @property
    def inside_names(self) -> frozenset[str]:
        """The names that a solver gives values of its own: for each unit, for each flaw, or from a
        covariate.
        """
        return self.inputs.inner_names.union(self.covariates.names if self.covariates else ())

    @property
    def hidden_names(self) -> list[frozenset[str]]:
        """The names whose value in the row a solve does not read. There is one set for a fleet's units, and
        one for the row's own unit, which does read the covariates.
        """
        return list(dict.fromkeys([self.inside_names, frozenset(self.inputs.inner_names)]))

    @cached_property
    def expressions(self) -> list[Expression]:
        """All that a solver reads of a row."""
        return [*expressions_in(self.system), *map(named, sorted(self.system.carried))]

    @cached_property
    def arguments(self) -> Arguments:
        """The expressions that reach the solver. Rows in which they are the same have the same solution."""
        names = set(self.system.inputs)
        if not self.merges_rows:
            return Arguments.of(map(named, self.system.inputs), names)
        return Arguments.joined([Arguments.of(self.expressions, names - own) for own in self.hidden_names])

    @property
    def patience(self) -> float:
        """As `Solver.patience`: about what simulating the study would take, but no less than a second."""
        histories = self.run.histories * (self.run.samples if self.inputs.factors else 1)
        return max(_LEAST_PATIENCE, _EFFORT_OF_HISTORY * histories) if self.run.solver == "auto" else math.inf

    @property
    def simulation_effort(self) -> Effort:
        """For a simulation that stands in for an exact solver."""
        run = self.run
        stream = int(streams(self.histories_seed, Purpose.HISTORIES, 1)[0])
        z = normal_quantile(run.confidence)
        return Effort(run.histories, run.max_events, run.is_survival_biased, stream, z)

    @property
    def tolerance_of_samples(self) -> float:
        """Where only a statistic over the factors is wanted, each sample need be no closer than this."""
        return max(self.run.tolerance, _SAMPLES_SHARE * (self.precision or 0.0))

    @property
    def precision(self) -> float | None:
        """The relative precision that is asked of the headline, if any is."""
        if self.run.precision is None and self.inputs.factors and not self.run.states("samples"):
            return DEFAULT_PRECISION
        return self.run.precision

    @property
    def redraws(self) -> bool:
        return self.run.redraw == "transition" and bool(self.inputs.factors)

    @property
    def features(self) -> frozenset[Feature]:
        return features_of(self.system, redraws=self.redraws)

    @cached_property
    def what_if_nodes(self) -> list[str]:
        network = self.study.network
        posterior = self.inputs.posterior
        # With factors redrawn at every transition, a history has no one state to condition on. And a node
        # that is learnt from records has its posterior in place of a diagnosis.
        if not network or not posterior or not self.system.can_fail or self.redraws or posterior.first:
            return []
        if network.what_if is not None:
            return list(dict.fromkeys(network.what_if))
        upstream = with_ancestors(posterior.wanted, posterior.network.parents) - posterior.evidence.keys()
        chosen = upstream if len(upstream) <= _MOST_WHAT_IF_NODES else upstream & network.values.keys()
        return [node for node in posterior.network.order if node in chosen]

    @cached_property
    def headline(self) -> str:
        modes = {state for mode in self.study.modes.values() for state in mode.states}
        return default_headline(self.system.can_fail, Layout.of(self.system, self.times).labels, modes)

    @cached_property
    def outputs(self) -> Outputs:
        return Outputs(self.study, self.system)

    def output_columns(self, layout: Layout, output: str) -> Array:
        return self.outputs.columns(layout, output)
