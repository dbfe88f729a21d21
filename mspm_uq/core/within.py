"""Takes the factors of `damage.redraw` and `run.by_unit` from the outer loop, and gives them to the model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mspm_uq.core.run_keys import DEFAULT_PRECISION, Run
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import StudyError, listing
from mspm_uq.expressions.expression import constant, symbol
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inner import Inner, take_inside
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sources import Recorded
from mspm_uq.model.records import RecordSet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import System

_PRECISION_ALONE = 1e-3
"""The precision of a sampled mean over the units, in a study that has no other factors and states none."""
_SHARE_OF_PRECISION = 0.4
"""Otherwise that mean may take this share of the study's precision."""
_MOST_FLAW_FACTORS = 3
"""The most factors that the exact engine's quadrature rule over flaws takes."""


def with_flaw(
    study: StudyTables, inputs: Inputs, system: System, by_unit: Sequence[str] = ()
) -> tuple[Inputs, System]:
    """Gives the model the factors of its flaw, and takes them from the outer loop.

    A unit that is never renewed has one flaw, so the constants of its deterministic growth that vary
    `by_unit` are that flaw's. Failure is a step in them, which only the rule over flaws integrates well.
    """
    if study.run.redraw == "transition" and (study.damage or study.modes or study.run.by_unit):
        raise StudyError('it cannot go with [damage], [modes] or `by_unit`; write "never"', "run.redraw")
    if not (study.damage and isinstance(system, StateModel) and system.damage):
        return inputs, system
    constants = [name for name in by_unit if name in inputs.behind(system.damage.names)]
    if constants and not system.damage.is_random and not _renews(system):
        with suppress(StudyError):
            outer, model = _with_flaw(inputs, system, [*study.damage.redraw, *constants])
            flaw = model.damage and model.damage.flaw
            if flaw and flaw.smooth:
                return outer, model
    return _with_flaw(inputs, system, study.damage.redraw)


def _within_exact_engine(
    study: StudyTables, inputs: Inputs, system: System, taken: tuple[Inputs, System]
) -> tuple[Inputs, System]:
    """`taken` has the flaw that the study states. If that has more factors than the exact engine takes, or
    discrete ones, and is a unit's only flaw, it keeps as many as the engine does take. The rest vary by unit.
    """
    model = taken[1]
    flaw = model.damage.flaw if isinstance(model, StateModel) and model.damage else None
    if not (flaw and isinstance(system, StateModel) and system.damage) or study.run.solver == "monte-carlo":
        return taken
    if (flaw.smooth and flaw.dimensions <= _MOST_FLAW_FACTORS) or system.damage.is_random or _renews(system):
        return taken
    if not study.records and _merges_enough(taken, study.run.tolerance):
        return taken
    # Readings are of the initial size and the growth, so those factors are the first to stay.
    growth = [name for part in system.damage.growth.values() for name in part.names]
    read = inputs.behind([*system.damage.initial.names, *growth])
    kept = list[str]()
    best = (inputs, system)
    for name in sorted(flaw.factors, key=lambda name: name not in read):
        with suppress(StudyError):
            outer, tried = _with_flaw(inputs, system, [*kept, name])
            smaller = tried.damage and tried.damage.flaw
            if smaller and smaller.smooth and smaller.dimensions <= _MOST_FLAW_FACTORS:
                # This raises if the rest cannot vary by unit.
                take_inside(outer, [other for other in flaw.factors if other not in smaller.factors], "")
                kept.append(name)
                best = outer, tried
    # With none left to the flaw, failure is a step in the rest, and simulation averages that far sooner.
    return taken if flaw.continuous and not kept else best


def _merges_enough(taken: tuple[Inputs, System], tolerance: float) -> bool:
    """Whether the exact engine takes the whole flaw after all, with the factors of its speed as one."""
    from mspm_uq.solvers.damage.flaw_factors import fits_one_rule

    inputs, model = taken
    assert isinstance(model, StateModel)
    central = inputs.central().values
    return fits_one_rule(model, {name: float(np.ravel(central[name])[0]) for name in model.inputs}, tolerance)


def _renews(model: StateModel) -> bool:
    return any(effect.renews for *_, effect in model.exits)


def _with_flaw(inputs: Inputs, system: StateModel, names: Sequence[str]) -> tuple[Inputs, StateModel]:
    assert system.damage
    outer, flaw = take_inside(inputs, names, "damage.redraw")
    if not flaw or _is_random_effect(system, flaw):
        return inputs, system
    _require_shared(system, flaw, "damage.redraw")
    return outer, replace(system, damage=replace(system.damage, flaw=flaw), carried=flaw.needs)


def _is_random_effect(model: StateModel, flaw: Inner) -> bool:
    """Whether these are constants of a random process that is never renewed. They then simply vary by
    unit.
    """
    assert model.damage
    used = frozenset().union(*(growth.names for growth in model.damage.growth.values()))
    return model.damage.is_random and not _renews(model) and bool(used & flaw.names or flaw.dimensions > 1)


def doubtful_sharing(
    study: StudyTables, inputs: Inputs, system: System, records: RecordSet | None
) -> Iterator[StudyError]:
    if (study.run.units == 1 and not study.fleet) or study.run.by_unit is not None:
        return
    used = with_ancestors(system.inputs, inputs.needs) - set(study.fleet.covariates if study.fleet else ())
    from_data = [
        name for name in inputs.factors if name in used and isinstance(inputs.sources[name], Recorded)
    ]
    from_fit = varying_factors(inputs, records) if records else []
    doubtful = list(dict.fromkeys([*from_fit, *from_data]))
    if doubtful:
        why = "come from a table of data" if doubtful == from_data else "vary by unit in the fit"
        yield StudyError(
            f"the values of {listing(doubtful)} {why}, and by default all the units would share one. If "
            "each unit has its own, list them here; if not, write run.by_unit = []",
            "run.by_unit",
        )


def with_units(
    study: StudyTables, inputs: Inputs, system: System, records: RecordSet | None
) -> tuple[Inputs, System]:
    """Gives the model the factors that vary by unit, and those of a flaw, and takes them from the
    outer loop.
    """
    stated = study.run.by_unit
    default = varying_factors(inputs, records) if study.fleet and records else []
    names = list(map(symbol, default if stated is None else stated))
    redrawn = list[str]()
    inputs, system = _within_exact_engine(study, inputs, system, with_flaw(study, inputs, system, names))
    if study.damage and isinstance(system, StateModel) and system.damage:
        redrawn = list(map(symbol, study.damage.redraw))
        if flaw := system.damage.flaw:
            # One that is listed in both places is left, to be refused.
            twice = redrawn if stated else []
            names = [name for name in names if name not in flaw.factors or name in twice]
            redrawn = [name for name in redrawn if name not in flaw.factors]
    # Any that the flaw has left vary by unit.
    names += redrawn
    outer, inner = take_inside(inputs, names, "run.by_unit")
    if not inner:
        return inputs, system
    inner.seed = study.run.seed
    inner.precision = _precision_over_units(study.run, bool(outer.factors))
    return outer, replace(system, by_unit=inner, carried=system.carried | inner.needs)


def given_start(inputs: Inputs, system: System) -> Inputs:
    """The outer loop's inputs, given an exact reading at time 0. If the initial damage has factors
    of the flaw or of the unit, the solver conditions those instead, and their density weighs the row.
    """
    if not (isinstance(system, StateModel) and system.damage) or system.start_reading is None:
        return inputs
    initial = system.damage.initial
    behind = inputs.behind(initial.names).intersection(inputs.factors)
    by_unit = system.by_unit.names if system.by_unit else frozenset()
    if not behind or system.damage.starts_at_random or initial.names & by_unit:
        return inputs
    free = behind - set(inputs.learn)
    if not free:
        raise StudyError(
            f"an exact reading would fix {listing(sorted(behind))}, which the records teach; give the "
            "reading's error as `sd`",
            "history.seen.0",
        )
    return inputs.pinned(initial, constant(system.start_reading), free, {})


def _precision_over_units(run: Run, has_shared_factors: bool) -> float:
    """The precision of the mean over the units. It is a part of the study's own, since every sample of the
    shared factors pays for it.
    """
    if run.precision is None and not has_shared_factors:
        return 0.0 if run.states("tolerance") else _PRECISION_ALONE
    return _SHARE_OF_PRECISION * (run.precision or DEFAULT_PRECISION)


def _require_shared(model: StateModel, flaw: Inner, key: str) -> None:
    uses = {
        "a cost": model.tariff.names if model.tariff else (),
        "a measure": [
            name for measure in model.measures.values() for value in measure for name in value.names
        ],
        "the time of an inspection": [
            name for schedule in model.inspections for name in schedule.timing_names
        ],
        "a pace": [name for timing in model.timings if timing.pace for name in timing.names],
    }
    for what, names in uses.items():
        for name in sorted(flaw.names.intersection(names)):
            raise StudyError(
                f"{what} goes with {name!r}, so that cannot change with the flaw; remove it here", key
            )


def varying_factors(inputs: Inputs, records: RecordSet) -> list[str]:
    """The factors that the likelihood of the records averages over, unit by unit."""
    known = {*inputs.learn, *records.covariates}
    used = inputs.behind(records.model.dynamic_names | records.names, known)
    return [factor for factor in inputs.factors if factor in used - known]
