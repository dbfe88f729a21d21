"""Checks what [records] says of the study's factors."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mspm_uq import limits
from mspm_uq.analyses.records.building import build_records
from mspm_uq.analyses.records.table.rows import row_error
from mspm_uq.core import within
from mspm_uq.core.problem import Problem
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.core.within import varying_factors
from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import symbol
from mspm_uq.factors.copula import Correlated
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sources import ByState, Linear
from mspm_uq.laws.distributions import Law
from mspm_uq.model.damage_rules import always_rises, fails_to_rise
from mspm_uq.model.records import RecordSet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import System


def with_records(problem: Problem) -> Problem:
    """The problem with its records checked and built. In their model, the flaw takes in the factors that the
    fit lets vary from unit to unit.
    """
    study = problem.study
    inputs = problem.all_inputs
    if not study.records:
        return problem
    _, system = within.with_flaw(study, inputs, problem.system)
    found = _checked_records(study, system, inputs, problem.cut)
    if found.model.damage:
        _, model = within.with_flaw(study, inputs, found.model, varying_factors(inputs, found))
        assert isinstance(model, StateModel)
        found = replace(found, model=model)
    return replace(problem, records=found)


def _checked_records(
    study: StudyTables, system: System, inputs: Inputs, cut: float | str | None
) -> RecordSet:
    keys = study.records
    assert keys
    if not isinstance(system, StateModel) or not study.model:
        raise StudyError(
            "[records] belongs to state models, and this is a net; write it as [model]", "records"
        )
    if study.modes:
        raise StudyError("they cannot be fitted with [modes]; give the conditions as covariates", "records")
    if study.run.redraw == "transition":
        raise StudyError('[records] needs factors that hold for a whole life; write "never"', "run.redraw")
    covariates = set(map(symbol, keys.covariates))
    for name in keys.covariates:
        key = f"records.covariates.{name}"
        require_known(symbol(name), inputs.sources, "parameter or factor", key)
        if symbol(name) in inputs.learn:
            raise StudyError("a covariate is known, so it cannot be learnt too; keep one", key)
    _require_sound_network(inputs, covariates)
    linked = [name for name, source in inputs.sources.items() if isinstance(source, Correlated)]
    for a, b in itertools.permutations(linked, 2):
        unlike = (a in covariates) != (b in covariates) or (a in inputs.learn) != (b in inputs.learn)
        if unlike and set(inputs.sources[a].columns) & set(inputs.sources[b].columns):
            raise StudyError(
                f"{a!r} and {b!r} are correlated; learn both, record both, or let both vary", "records"
            )
    learnt = set(inputs.columns_of(inputs.learn))
    behind = with_ancestors(inputs.learn, inputs.needs)
    for name in behind & covariates:
        raise StudyError(
            f"a learnt factor is one for all units, so its law cannot use {name!r}", "records.learn"
        )
    for name in (factor for factor in inputs.factors if factor not in inputs.learn):
        source = inputs.sources[name]
        follows = isinstance(source, Linear) and source.slopes and not source.continuous
        if name in behind or follows or set(inputs.columns_of([name])) <= learnt:
            raise StudyError(f"a learnt factor goes together with {name!r}; learn that too", "records.learn")
    if study.network and study.network.what_if and set(inputs.learn) & {*map(symbol, study.network.values)}:
        raise StudyError("the records decide the nodes that are learnt; remove it", "network.what_if")
    backtest_cut = None if cut is None or not study.fleet else (cut, study.fleet.ahead)
    start_names = (name for share in system.start.states.values() for name in share.names)
    start_is_drawn = not inputs.behind(start_names).isdisjoint(inputs.factors)
    found = build_records(keys, system, inputs.scope, study.model.time_unit, backtest_cut, start_is_drawn)
    _require_hazard_at_age_0(found, system, inputs)
    _require_few_inspections(found, system, inputs)
    if system.damage:
        units_differ = (
            system.damage.is_random or system.moves or system.shocks or varying_factors(inputs, found)
        )
        if found.doubt_of_units and (units_differ or (study.fleet and not study.fleet.values)):
            raise StudyError(found.doubt_of_units, "records.unit")
        columns = keys.columns_used(keys.values)
        found = _fit_to_readings(found, inputs, "state" in columns or "event" in columns)
    used = inputs.behind(system.dynamic_names | found.names)
    for name in sorted(covariates - used):
        raise StudyError("no rate or law uses it; remove it", f"records.covariates.{name}")
    for name in (parameter for parameter in study.imprecise if symbol(parameter) in used - covariates):
        raise StudyError(
            "the likelihood or a prior of [records] uses it, and the posterior is drawn for one value; "
            "learn it, or make it a covariate",
            f"imprecise.{name}",
        )
    for name in dict.fromkeys([*study.grid, *(study.policy.choose if study.policy else ())]):
        if symbol(name) in inputs.factors:
            continue  # A grid fixes it for the prediction alone.
        if symbol(name) in behind:
            raise StudyError(
                f"the prior of a learnt factor uses {name!r}, so it cannot be varied; run once for each "
                "value",
                "records.learn",
            )
        if symbol(name) in used - covariates:
            found.cautions.append(
                f"The records are taken to be of units with {name} as stated under [parameters]."
            )
    return found


def _require_sound_network(inputs: Inputs, covariates: set[str]) -> None:
    """A covariate's value is set, not observed, so it would say nothing of the nodes that are tied to it."""
    for group in inputs.groups():
        for kind in (ByState, Linear):
            nodes = {name for name in group.factors if isinstance(inputs.sources[name], kind)}
            for known, other in itertools.product(sorted(nodes & covariates), sorted(nodes - covariates)):
                raise StudyError(
                    f"the network ties {other!r} to this node; make the covariate a parameter, and use "
                    f"that in an expression in {other!r}",
                    f"records.covariates.{known}",
                )
    if network := inputs.posterior:
        learnt = with_ancestors(network.first, network.network.parents)
        for table in (table for table in inputs.varying_tables if table.nodes[-1] in learnt):
            raise StudyError(
                "the prior of a learnt node needs numbers here; give those, or let the node vary by unit "
                "and learn the factors in its table",
                table.key,
            )


def _require_few_inspections(found: RecordSet, model: StateModel, inputs: Inputs) -> None:
    longest = max(found.records, key=lambda record: record.sightings[-1].time)
    last = longest.sightings[-1].time
    for inspection in model.inspections:
        if not inspection.every:
            continue
        interval = inspection.every.evaluate(inputs.central().values).item()
        if interval > 0 and last > limits.INSPECTIONS * interval:
            raise row_error(
                longest.unit,
                longest.rows[-1],
                f"a time of {last:g} comes after more than {limits.INSPECTIONS:,} of "
                f"inspections.{inspection.name}; give the unit's age, in the model's unit of time",
            )


def _require_hazard_at_age_0(found: RecordSet, model: StateModel, inputs: Inputs) -> None:
    """An event at age 0 has the hazard there as its density. A Weibull law's may be 0 or infinite."""
    if not found.at_age_0:
        return
    # Three trials: all factors low in their laws, all at their medians, and all high.
    values = inputs.draw(np.outer([0.001, 0.5, 0.999], np.ones(inputs.dimensions))).values
    total = np.zeros(3)
    for move in (move for move in model.moves if move.source in model.start.states):
        scope = values | dict.fromkeys(("age", "sojourn"), np.zeros(3))
        with np.errstate(all="ignore"):
            hazard = move.timing.multiplier(model.on_entry(move.source) | scope)
            total += hazard * _law_at_0(move.timing.law, values, inputs)
    if not ((total > 0) & (total < np.inf)).all():
        raise row_error(
            *found.at_age_0,
            "its event is at age 0, where the model's hazard is 0 or has no finite value. If the age was "
            "rounded, give the failure as an interval, with 0 in a column `after` and the least age that "
            "can be recorded as its time; or give the true age. If the unit was dead on arrival, give "
            "model.initial a share that starts failed",
        )


def _law_at_0(law: Law | None, values: Mapping[str, Any], inputs: Inputs) -> Any:
    """1 if its hazard at time 0 is positive and finite, 0 if it is 0, and NaN if it may be infinite."""
    if law is None:
        return 1.0
    if law.length:
        return 0.0
    family = law.distribution.family
    arguments = dict(zip(law.distribution.record.arguments, law.distribution.arguments, strict=True))
    if shape := arguments.get("shape") or arguments.get("a"):
        if not inputs.behind(shape.names).isdisjoint(inputs.factors):
            return np.nan
        power = shape.evaluate(values)
        return np.where(power < 1, np.nan, power == 1)
    if family in ("uniform", "truncnorm"):
        return arguments["low"].evaluate(values) == 0
    return float(family == "normal")


def _fit_to_readings(found: RecordSet, inputs: Inputs, has_states: bool) -> RecordSet:
    """Checks the readings, and returns the records as they are to be fitted. If there are only readings and
    some pass the threshold, the threshold is taken out of the model, so that it plays no part in their
    likelihood.
    """
    model = found.model
    values = inputs.central().values
    damage = model.damage
    assert damage
    exact_by_default = not found.sd.names and not found.sd.evaluate({})
    highest = -np.inf
    if found.sd.evaluate(values).item() < 0:
        raise StudyError("is negative; give the readings' standard deviation", "records.sd")
    for record in found.records:
        if len({sighting.pattern for sighting in record.sightings}) > 1:
            raise row_error(
                record.unit, record.rows[0], "with [damage], a unit's covariates cannot change; keep one"
            )
        before = -np.inf if damage.initial.names else damage.initial.evaluate({}).item()
        last_exact_time = -1.0
        for sighting, row in zip(record.sightings, record.rows, strict=True):
            cell = found.cells[sighting.cell]
            if sighting.exact and cell[list(model.failed)].sum() != cell.sum():
                raise row_error(
                    record.unit, row, "with [damage], only a failure can be `exact`; make this a visit"
                )
            if not sighting.reading:
                continue
            reading, *error = sighting.reading
            highest = max(highest, reading)
            mend = "give the readings' error as records.sd"
            is_exact = error == [0] if error else exact_by_default
            if not is_exact:
                continue
            if sighting.time == last_exact_time:
                raise row_error(
                    record.unit, row, f"it has two exact readings at one time; keep one, or {mend}"
                )
            if sighting.time and not damage.is_random:
                raise row_error(record.unit, row, f"deterministic growth cannot meet exact readings; {mend}")
            states = set(np.flatnonzero(cell).tolist())
            if sighting.time and always_rises(model) and fails_to_rise(model, states, before, reading):
                problem = (
                    f"{reading:g} is no more than the {before:g} before it, but a gamma process always rises"
                )
                raise row_error(record.unit, row, f"{problem}; {mend}")
            before = reading
            last_exact_time = sighting.time
    if not has_states and not any(seen.reading for record in found.records for seen in record.sightings):
        raise StudyError("this column is empty; fill it in, or name that of the readings", "records.damage")
    if has_states or not damage.threshold or highest < damage.threshold.evaluate(values).item():
        return found
    found.cautions.append(
        "Some readings pass the threshold, so the fit takes it that units were kept running past it."
    )
    growth = {state: replace(growth, to=None) for state, growth in damage.growth.items()}
    return replace(found, model=replace(model, damage=replace(damage, threshold=None, growth=growth)))
