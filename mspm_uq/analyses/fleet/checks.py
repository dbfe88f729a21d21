"""Checks [fleet] against the rest of the study."""

from __future__ import annotations

from dataclasses import replace

from mspm_uq.analyses.fleet.register import Register, read_register, survivors
from mspm_uq.core.problem import Problem
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import Expression, named
from mspm_uq.factors.graph import in_order, with_ancestors
from mspm_uq.factors.inner import Inner
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sources import Formulaic
from mspm_uq.model.records import RecordSet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import System


def with_fleet(problem: Problem) -> Problem:
    """The problem with its register, and with a model whose rows carry what a unit's covariates need."""
    register = _register(problem.study, problem.system, problem.inputs, problem.records)
    if not register:
        return problem
    covariates, system = _with_covariates(register, problem.inputs, problem.system)
    return replace(problem, system=system, covariates=covariates, parts=(*problem.parts, register))


def _register(
    study: StudyTables, system: System, inputs: Inputs, records: RecordSet | None
) -> Register | None:
    if not (keys := study.fleet):
        return None
    if not isinstance(system, StateModel) or not study.model or not system.can_fail:
        raise StudyError("it needs a [model] with a `failed` state; failed units are not replaced", "fleet")
    others = {
        "history": study.history,
        "run.units": study.run.units > 1,
        "run.redraw": study.run.redraw != "never",
    }
    for key, given in others.items():
        if given:
            raise StudyError("it cannot go with [fleet], in which each unit has its own past; remove it", key)
    if keys.values:
        return read_register(keys, system, study.model.time_unit)
    if not (records and study.records):
        raise StudyError(
            "this key is missing; give a register, or [records] whose survivors are the fleet", "fleet.file"
        )
    if with_ancestors(records.sd.names, inputs.needs) & set(inputs.factors):
        raise StudyError(
            "a fleet's readings need a known error; fit it first, and give that number", "records.sd"
        )
    sd = records.sd.evaluate(inputs.central().values).item()
    return survivors(keys, records, system, study.records.complete, sd)


def _with_covariates(register: Register, inputs: Inputs, system: System) -> tuple[Inner, System]:
    """What computes a unit's values from its covariates; and the model, with what that needs in each row."""
    used = with_ancestors(system.inputs, inputs.needs)
    for name in register.covariates:
        key = f"fleet.covariates.{name}"
        require_known(name, inputs.sources, "parameter or factor", key)
        if name in inputs.learn or name in inputs.inner_names:
            raise StudyError(
                "it is known for each unit, so it is neither learnt nor averaged over; keep one", key
            )
        if name not in used:
            raise StudyError("no rate or law uses it; remove it", key)
    known = Inner(inputs, (), register.covariates)
    for name in sorted(known.names - set(register.covariates)):
        if name in inputs.factors:
            raise StudyError(
                f"the law of {name!r} uses a covariate, so it differs by unit; list it", "run.by_unit"
            )
    return known, replace(system, carried=system.carried | known.needs)


def covariate_formulas(register: Register, inputs: Inputs, system: System) -> dict[str, Expression]:
    """The covariates, and the parameters that are made from them, each written out in the covariates."""
    formulas = {name: named(name) for name in register.covariates}
    used = with_ancestors(system.inputs, inputs.needs)
    for name in in_order(inputs.needs, lambda name: inputs.sources[name].key):
        source = inputs.sources[name]
        if name in formulas or name not in used or source.needs.isdisjoint(formulas):
            continue
        if not (isinstance(source, Formulaic) and isinstance(source.rule, Expression)):
            raise StudyError(
                "it goes with a covariate that changed during a survivor's life, and a forecast can follow "
                "that only through expressions; write it as one, or give [fleet] a register",
                source.key,
            )
        formulas[name] = source.rule.substitute(formulas)
    return formulas
