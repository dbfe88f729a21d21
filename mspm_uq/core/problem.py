"""A study, checked as a whole and ready to solve."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mspm_uq.analyses.fleet import checks as fleets
from mspm_uq.analyses.grid.fixed_factors import with_fixed_factors
from mspm_uq.analyses.policy.past_choices import choices_of_the_past
from mspm_uq.analyses.records.checks import checked_records, varying_factors
from mspm_uq.core import within
from mspm_uq.core.outputs import Outputs, default_headline
from mspm_uq.core.study_keys import DEFAULT_PRECISION, StudyTables
from mspm_uq.errors import RunError, StudyError, listing
from mspm_uq.expressions.expression import Array, Expression, named, symbol
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inner import Inner
from mspm_uq.factors.inputs import Inputs, scale_of
from mspm_uq.factors.sampling import Purpose, streams
from mspm_uq.laws.percentiles import normal_quantile
from mspm_uq.model.arguments import Arguments, expressions_in
from mspm_uq.model.costs import build_tariff
from mspm_uq.model.features import Feature, features_of
from mspm_uq.model.modes import mode_names, with_modes
from mspm_uq.model.net import PetriNet, build_net
from mspm_uq.model.records import RecordSet
from mspm_uq.model.scope import CLOCK_NAMES, build_curves
from mspm_uq.model.states import STATE_NAMES, StateModel, build_state_model
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Layout, System, Unsupported
from mspm_uq.solvers.wrappers import Effort
from mspm_uq.study import choices, damage_checks, traps

_MOST_READINGS = 2500
"""Inspections times curves."""
_MOST_WHAT_IF_NODES = 12
"""By default. Past that many, only those that are factors get a table."""

_IN_A_NET = {
    "shocks": "in a net, write shocks as transitions",
    "inspections": "in a net, write one as a fixed delay",
    "history": "for a net, start from the known marking",
    "modes": "in a net, write a mode as places",
    "damage": "write the net as a [model]",
}


def changing_names(study: StudyTables) -> frozenset[str]:
    """The variables that change during a life."""
    modes = mode_names(study.modes, study.model.states if study.model else [])
    return CLOCK_NAMES.union(["damage"] * bool(study.damage), modes)


class Problem:
    """The study must have had its files read in."""

    def __init__(self, study: StudyTables, cut: float | str | None = None) -> None:
        """With a `cut`, for a back-test, the records end there."""
        self.study, self.run, self.cut = study, study.run.with_tolerance_for_precision(), cut
        self.rows_seed = self.histories_seed = study.run.seed
        learn = study.records.learn if study.records else ()
        self.inputs = self.all_inputs = Inputs(
            study.parameters,
            study.factors,
            study.network,
            build_curves(study.curves),
            learn,
            study.correlation,
            changing_names(study),
        )
        """The outer loop's; and the same with the factors that are integrated out inside a sample."""
        self.system = self._build_system()
        if study.costs:
            self.system = replace(
                self.system, tariff=build_tariff(study.costs, self.system, self.inputs.scope)
            )
        self.records = self._checked_records() if study.records else None
        self.inputs, self.system = within.with_units(study, self.inputs, self.system, self.records)
        self.inputs = within.given_start(self.inputs, self.system)
        if study.sensitivity and study.sensitivity.method == "elasticity":
            inner = [name for name in self.all_inputs.factors if name not in self.inputs.factors]
            self.inputs = self.inputs.with_scales(inner)
            self.system = replace(self.system, carried=self.system.carried.union(map(scale_of, inner)))
        self.fleet = fleets.checked_fleet(study, self.system, self.inputs, self.records)
        self.fleet_values = None
        if self.fleet:
            self.fleet_values, self.system = fleets.with_covariates(self.fleet, self.inputs, self.system)
        self.times = np.linspace(
            study.history.seen[-1].time if study.history else 0, self.run.horizon, self.run.points
        )
        self.time_unit = study.model.time_unit if study.model else study.net.time_unit if study.net else ""
        self.grid = choices.grid_axes(study, self.inputs)
        self.inputs = with_fixed_factors(study, self.inputs, self.grid)
        self.imprecise = choices.focal_intervals(study, self.inputs, self.system)
        self.periods = choices.periods(self.system)
        choices.check_policy(study, self.inputs, self.system)
        self._check_settings()
        central = self.inputs.central()
        self.system.check(central.values, central.where)
        self._check_paces(central.values)
        if isinstance(self.system, StateModel):
            damage_checks.check(self.system, self.inputs, central.values)
        if isinstance(self.system, StateModel):
            self.system = replace(
                self.system, inspection_times=self._inspection_times(self.system, central.values)
            )

    def _checked_records(self) -> RecordSet:
        """Their model's flaw has the factors that vary from unit to unit in the fit."""
        study, inputs = self.study, self.all_inputs
        found = checked_records(study, within.with_flaw(study, inputs, self.system)[1], inputs, self.cut)
        assert found
        if not found.model.damage:
            return found
        model = within.with_flaw(study, inputs, found.model, varying_factors(inputs, found))[1]
        assert isinstance(model, StateModel)
        return replace(found, model=model)

    def with_units_drawn(self) -> Problem:
        """The same, with the factors that vary by unit in the outer loop. It has the same means."""
        assert isinstance(self.system.by_unit, Inner)
        other = copy.copy(self)
        other.system, other.inputs = (
            replace(self.system, by_unit=None),
            copy.copy(self.system.by_unit.all_inputs),
        )
        other.inputs.draws, other.inputs.density = self.inputs.draws, self.inputs.density
        other.inputs = within.given_start(other.inputs, other.system)
        for cached in ("expressions", "arguments"):
            vars(other).pop(cached, None)
        return other

    @cached_property
    def cautions(self) -> list[str]:
        tables = self.records.cautions if self.records else []
        return [*self.study._cautions, *tables, *self._suspicions()]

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
        """Those that a solver gives values of its own: for each unit, for each flaw, or from a covariate."""
        return self.inputs.inner_names.union(self.fleet_values.names if self.fleet_values else ())

    @property
    def hidden_names(self) -> list[frozenset[str]]:
        """Those whose value in the row a solve does not read: for a fleet's units, and for the row's own
        unit, which does read the covariates.
        """
        return list(dict.fromkeys([self.inside_names, frozenset(self.inputs.inner_names)]))

    @cached_property
    def expressions(self) -> list[Expression]:
        """All that a solver reads of a row."""
        return [*expressions_in(self.system), *map(named, sorted(self.system.carried))]

    @cached_property
    def arguments(self) -> Arguments:
        """Rows in which these are the same have the same solution."""
        names = set(self.system.inputs)
        return Arguments.joined([Arguments.of(self.expressions, names - own) for own in self.hidden_names])

    @property
    def patience(self) -> float:
        """As `Solver.patience`: about what simulating the study would take, but no less than a second."""
        histories = self.run.histories * (self.run.samples if self.inputs.factors else 1)
        return max(1e9, 1e3 * histories) if self.run.solver == "auto" else math.inf

    @property
    def simulation_effort(self) -> Effort:
        """For a simulation that stands in for an exact solver."""
        run, stream = self.run, int(streams(self.histories_seed, Purpose.HISTORIES, 1)[0])
        return Effort(run.histories, run.max_events, stream, normal_quantile(run.confidence))

    @property
    def precision(self) -> float | None:
        """That is asked of the headline, if any is."""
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
        network, posterior = self.study.network, self.inputs.posterior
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

    def grid_points(self) -> dict[str, Array]:
        """Every combination, with the last parameter running fastest."""
        return {
            name: values.ravel()
            for name, values in zip(self.grid, np.meshgrid(*self.grid.values(), indexing="ij"), strict=True)
        }

    @cached_property
    def outputs(self) -> Outputs:
        return Outputs(self.study, self.system)

    def output_columns(self, layout: Layout, output: str) -> Array:
        return self.outputs.columns(layout, output)

    def _build_system(self) -> System:
        study, names = self.study, self.inputs.scope.all_names
        if study.model and not study.net:
            for name in STATE_NAMES & names:
                raise StudyError(
                    f"{name!r} has its own meaning in a state model; choose another name",
                    self.inputs.sources[name].key if name in self.inputs.sources else f"parameters.{name}",
                )
            model = build_state_model(
                study.model,
                study.transitions,
                study.shocks,
                study.inspections,
                study.history,
                study.damage,
                self.inputs.scope,
                self.run.horizon,
            )
            return with_modes(model, study.modes, self.inputs.scope)
        if not study.net or study.model:
            raise StudyError("give exactly one of [model] and [net]", "model")
        for table, mend in _IN_A_NET.items():
            if getattr(study, table):
                raise StudyError(f"[{table}] belongs to state models; {mend}", table)
        return build_net(study.net, study.transitions, self.inputs.scope)

    def _check_paces(self, values: Mapping[str, Any]) -> None:
        ages = np.linspace(0, self.run.horizon, 1025)[1:]
        for timing in self.system.timings:
            pace, scope = timing.factors.get(key := f"{timing.key}.pace"), {**values, "age": ages}
            if pace and "age" in pace.names and pace.names <= scope.keys():
                found = pace.evaluate(scope)
                if not (valid := (found >= 0) & (found < np.inf)).all():
                    problem = (
                        f"is {found[~valid][0]:.6g} at age {ages[~valid][0]:.6g}; it must be finite and "
                        "not negative"
                    )
                    raise StudyError(pace.stray(scope) or problem, key)

    def _inspection_times(self, model: StateModel, values: Mapping[str, Any]) -> tuple[float, ...]:
        """The inspections, if they are few enough to draw, and at the same times whatever the factors."""
        timed = with_ancestors(
            {name for inspection in model.inspections for name in inspection.timing_names}, self.inputs.needs
        )
        if uncertain := sorted(timed & set(self.inputs.factors)):
            if self.redraws:
                raise StudyError(
                    f'inspections are timed by {uncertain[0]!r}, so it cannot be redrawn; write "never"',
                    "run.redraw",
                )
            return ()
        by_calendar = [inspection for inspection in model.inspections if not inspection.anchor]
        times = np.unique(
            [time for inspection in by_calendar for time in inspection.until(values, self.run.horizon)]
        )
        times = times[times > self.times[0]]
        return (
            tuple(times.tolist())
            if len(times) * (len(model.states) + len(model.measures)) <= _MOST_READINGS
            else ()
        )

    def _require_engine(self, task: engines.Task, problem: str, key: str) -> None:
        try:
            engines.eligible(task, self.features)
        except Unsupported as refusal:
            raise StudyError(f"{problem}, as {refusal}; remove one of the two", key) from None

    def _check_rare(self) -> None:
        run = self.run
        if run.rare and not self.system.can_fail:
            raise StudyError("a study with nothing that is `failed` cannot be steered; remove it", "run.rare")
        if run.rare:
            self._require_engine("steering", "this study cannot be steered", "run.rare")
        if run.rare and run.solver in ("renewal", "enrichment"):
            raise StudyError(
                f"only simulation is steered, and the solver is {run.solver}; remove one", "run.rare"
            )
        if run.sampling == "adaptive" and self.redraws:
            raise StudyError(
                '"adaptive" needs factors that hold for a whole history; write "never"', "run.redraw"
            )
        if self.inputs.posterior and self.inputs.posterior.first:
            self.inputs = self.inputs.with_rare_states_last()
            self.all_inputs = self.all_inputs.with_rare_states_last()

    def _check_settings(self) -> None:
        run, study = self.run, self.study
        self._check_rare()
        if run.headline is not None:
            self.outputs.require(run.headline, "run.headline")
        if policy := study.policy:
            for key, name in [
                ("minimise", policy.minimise),
                *((f"limit.{output}", output) for output in policy.limit),
            ]:
                self.outputs.require(name, f"policy.{key}")
        if self.redraws and study.costs:
            priced = self.system.tariff.names if self.system.tariff else ()
            for name in sorted(with_ancestors(priced, self.inputs.needs) & set(self.inputs.factors)):
                raise StudyError(
                    f'a cost uses {name!r}, so it cannot be redrawn; write "never"', "run.redraw"
                )
        if run.solver == "enrichment" and run.step is None:
            raise StudyError("the enrichment solver needs a time step; add one", "run.step")
        if run.step and run.solver == "enrichment":
            steps = run.horizon / run.step
            if not (1 <= round(steps, 6) < 1e9 and abs(steps - round(steps)) <= 1e-9 * steps):
                raise StudyError(
                    f"the horizon must be a whole number of steps, but is {steps:.6g}; change the step",
                    "run.step",
                )
        if self.inputs.factors and run.samples < 2 and not self.redraws:
            raise StudyError("one sample says nothing of the factors' spread; give 2 or more", "run.samples")
        if self.redraws and isinstance(self.system, PetriNet):
            raise StudyError(
                'a net has no single state to redraw the factors on leaving; write "never"', "run.redraw"
            )
        if self.redraws and self.inputs.weighs:
            raise StudyError(
                'a hybrid network needs factors that hold for a whole life; write "never"', "run.redraw"
            )
        if run.units > 1 and (study.history or self.redraws):
            other = "[history] is of one component" if study.history else "redrawn factors are not shared"
            raise StudyError(
                f"like units share the factors' values, but {other}; remove one of the two", "run.units"
            )
        if run.long_run and (isinstance(self.system, PetriNet) or self.redraws):
            self._require_engine("long run", "it is solved exactly, and this study cannot be", "run.long_run")
        if not self.system.can_fail and (run.failure_levels or run.units > 1):
            key = "run.failure_levels" if run.failure_levels else "run.units"
            raise StudyError(
                "this is about failure, and nothing counts as failed; set `failed`, or remove it", key
            )
        if study.sensitivity:
            self.outputs.require(study.sensitivity.output, "sensitivity.output")
            choices.check_sensitivity(study.sensitivity, self.inputs, redraws=self.redraws)

    def _suspicions(self) -> Iterator[str]:
        """With every factor at its median."""
        rows = self.inputs.central()
        for timing in self.system.timings:
            yield from timing.cautions(rows.values)
            yield from traps.absurd_scale(timing, rows.values, self.run.horizon)
        if isinstance(self.system, StateModel):
            yield from damage_checks.cautions(self.system, self.inputs)
        yield from traps.stray_notes(self.study, self.all_inputs.scope.all_names)
        used = with_ancestors(
            {*self.system.inputs, *self.inputs.weighed_names, *(self.records.names if self.records else ())},
            {**self.inputs.needs, **self.all_inputs.needs},
        )
        if network := self.study.network:
            # A node that is linked to one that is used says something of it, and so does evidence.
            nodes = set(map(symbol, (*network.values, *network.gaussian)))
            linked = (group.factors for group in self.inputs.groups() if used.intersection(group.factors))
            used |= nodes.intersection(
                [*map(symbol, network.evidence), *(name for g in linked for name in g)]
            )
        if idle := [name for name in (*self.all_inputs.factors, *self.grid) if name not in used]:
            yield (
                f"No rate or law uses {listing(idle)}, so varying {'them' if len(idle) > 1 else 'it'} "
                "changes nothing."
            )
        if isinstance(self.system, StateModel) and (
            chosen := list(choices_of_the_past(self.study, self.inputs, self.system))
        ):
            yield (
                f"A choice of {listing(chosen)} applies to the whole life, before the last sighting too. To "
                "change only the future, use `age` in its expressions, or an inspection with a later `first`."
            )
        if isinstance(self.system, StateModel) and (unreachable := self.system.unreachable()):
            yield f"No transition leads to {listing(unreachable)} from the initial state."


def origin_of(key: str, origins: dict[str, str]) -> str:
    """The file that a key, or else its nearest table, was written in."""
    while key and key not in origins:
        key = key.rpartition(".")[0]
    return origins.get(key, "")


@contextmanager
def naming_files(origins: dict[str, str]) -> Iterator[None]:
    """Adds the file to errors that know only their key."""
    try:
        yield
    except StudyError as error:
        raise error.at(file=origin_of(error.key, origins)) from None
    except RunError as error:
        file = origin_of(str(error).partition(":")[0], origins)
        raise RunError(f"{file}: {error}" if file else str(error)) from None
