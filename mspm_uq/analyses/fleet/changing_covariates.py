"""The model of one unit whose covariates have changed during its life.

Each covariate becomes a step curve of age. The arguments of a time law cannot use `age`, so a transition
whose law or shares go with a covariate gets a copy for each set of values, which acts only while that set
holds. All the copies read one clock, as in the likelihood of the records.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mspm_uq.analyses.fleet.register import Past
from mspm_uq.errors import StudyError, listing
from mspm_uq.expressions.curves import Lookup
from mspm_uq.expressions.expression import Expression, Operation, constant
from mspm_uq.laws.distributions import Law
from mspm_uq.model.calendar import Shares
from mspm_uq.model.states import Move, StateModel


def with_past(
    model: StateModel, names: Sequence[str], past: Past, formulas: Mapping[str, Expression]
) -> StateModel:
    """The model of a unit whose covariates, `names`, have had this past. `formulas` writes out, in terms of
    the covariates, each of them and each parameter that is made from them.
    """
    ages = np.array([age for age, _ in past])
    sets = [values for _, values in past]
    changed = {name for name, values in zip(names, zip(*sets, strict=True), strict=True) if np.ptp(values)}
    moving = {name: formula for name, formula in formulas.items() if formula.names & changed}

    def given(covariates: Sequence[Expression]) -> dict[str, Expression]:
        known = dict(zip(names, covariates, strict=True))
        return {name: formula.substitute(known) for name, formula in moving.items()}

    by_age = given([_step_curve(ages, values) for values in zip(*sets, strict=True)])
    moves: list[Move] = []
    for move in model.moves:
        timing = move.timing.substitute(by_age)
        fixed_names = move.to.names | (timing.law.names if timing.law else frozenset())
        if fixed_names.isdisjoint(moving):
            moves.append(replace(move, timing=timing))
            continue
        if timing.is_fixed_delay:
            raise _beyond(timing.key, changed)
        for values in dict.fromkeys(sets):
            known = given([constant(value) for value in values])
            holds = {"records.covariates": _step_curve(ages, [float(each == values) for each in sets])}
            copy = replace(
                timing, law=timing.law and _law(timing.law, known), multipliers=timing.multipliers | holds
            )
            moves.append(replace(move, timing=copy, to=_shares(move.to, known)))
    inspections = []
    for schedule in model.inspections:
        fixed_names = schedule.timing_names.union(*(find.to.names for find in schedule.finds.values()))
        if not fixed_names.isdisjoint(moving):
            raise _beyond(f"inspections.{schedule.name}", changed)
        finds = {
            state: replace(find, probability=find.probability.substitute(by_age))
            for state, find in schedule.finds.items()
        }
        when = tuple(condition.substitute(by_age) for condition in schedule.when)
        inspections.append(replace(schedule, finds=finds, when=when))
    shocks = model.shocks and replace(
        model.shocks,
        arrival=model.shocks.arrival.substitute(by_age),
        extreme=model.shocks.extreme.substitute(by_age),
    )
    start = _shares(model.start, given([constant(value) for value in sets[0]]))
    return replace(model, start=start, moves=tuple(moves), inspections=tuple(inspections), shocks=shocks)


def _step_curve(ages: Sequence[float] | np.ndarray, values: Sequence[float]) -> Expression:
    curve = Lookup("covariate", np.array(ages, float), np.array(values, float), {}, "step", holds=True)
    return Expression("a covariate", ("age", Operation("curve", 1, curve)))


def _law(law: Law, known: Mapping[str, Expression]) -> Law:
    length, probability = (part and part.substitute(known) for part in (law.length, law.probability))
    return replace(law.substitute(known), length=length, probability=probability)


def _shares(shares: Shares, known: Mapping[str, Expression]) -> Shares:
    return Shares(shares.key, {state: share.substitute(known) for state, share in shares.states.items()})


def _beyond(key: str, changed: set[str]) -> StudyError:
    return StudyError(
        f"it goes with {listing(sorted(changed))}, which changed during a survivor's life, and a forecast "
        "cannot follow that here; give [fleet] a register with each unit's present state",
        key,
    )
