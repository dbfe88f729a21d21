"""Refuses what a study may say validly, and is unlikely to mean.

Each refusal names a way to say that it is meant: a key of its own, or else `run.as_written`. The checks take
every factor at its median. A saved result is never put to them.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mspm_uq.analyses.grid.checks import grid_axes
from mspm_uq.analyses.policy.past_choices import choices_of_the_past
from mspm_uq.core import within
from mspm_uq.core.problem import Problem
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import StudyError, unless_meant
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import Move, StateModel
from mspm_uq.study import damage_checks, net_misreadings

Values = Mapping[str, Any]
_AGES = 1025
"""The number of ages at which an expression of `age` is tried."""
_SIGMAS = 8
"""A lognormal `mu` looks like a time if it puts the median this many sigmas past the horizon."""
_LOG_RATIO = 9
"""The median must also be past the horizon by a factor of exp(this)."""
_MOST_DISCOUNTING = 100
"""The largest discount rate times the horizon. Past this, nine tenths of the horizon count for under 1e-4."""
_MOST_COMPARED = 200
"""With this many transitions that age, they are not compared, as that takes the square of their number."""


def refuse_misreadings(problem: Problem) -> None:
    study = problem.study
    system = problem.system
    values = problem.inputs.central().values
    settled_by_a_key = [
        _times_for_logarithms(problem, values),
        _outrun_steps(problem, values),
        within.doubtful_sharing(study, problem.inputs, system, problem.records),
    ]
    settled_by_listing = [_steep_discount(problem, values), _factors_in_another_case(problem)]
    if isinstance(system, PetriNet):
        for point in (values, *_ends_of_grid(problem)):
            settled_by_a_key.append(net_misreadings.shared_clocks(system, study, point))
        settled_by_listing.append(net_misreadings.fleeting_conditions(system, values))
    elif isinstance(system, StateModel):
        settled_by_a_key.append(damage_checks.doubtful_repairs(study, system, problem.inputs))
        settled_by_listing += [
            damage_checks.never_starts(study, system, values),
            _restarted_clocks(study, system),
            choices_of_the_past(problem),
        ]
    for error in itertools.chain(*settled_by_a_key):
        raise error
    for error in itertools.chain(*settled_by_listing):
        if error.key not in study.run.as_written:
            raise unless_meant(error.problem, error.key)


def _ends_of_grid(problem: Problem) -> Iterator[Values]:
    """The values at the least and the greatest point of any grid. A count of tokens may be small as the study
    stands, and large there.
    """
    if not problem.study.grid:
        return
    for end in (np.min, np.max):
        point = {name: np.array([end(axis)]) for name, axis in grid_axes(problem).items()}
        yield problem.inputs.central(point).values


def _times_for_logarithms(problem: Problem, values: Values) -> Iterator[StudyError]:
    horizon = problem.run.horizon
    for timing in problem.system.timings:
        law = timing.law
        if law is None or law.length or timing.pace or not law.names <= values.keys():
            continue
        if "mu" not in law.distribution.given:
            continue
        mu, sigma = (argument.evaluate(values).item() for argument in law.distribution.arguments[:2])
        if mu - math.log(horizon) > max(_SIGMAS * sigma, _LOG_RATIO):
            yield StudyError(
                f"mu is the mean of the logarithm, so this law's median is exp({mu:g}), far past the horizon "
                f"of {horizon:g}. If {mu:g} is a time, write lognormal(median={mu:g}, error_factor=...); if "
                f"exp({mu:g}) is meant, give that as the median",
                law.distribution.key,
            )


def _outrun_steps(problem: Problem, values: Values) -> Iterator[StudyError]:
    """Refuses a curve of steps that is read past its end. A run would stop on this too, but only once it got
    there.
    """
    scope = {**values, "age": np.linspace(0, problem.run.horizon, _AGES)[1:]}
    for expression in problem.expressions:
        steps = [curve for curve in expression.curves if curve.between == "step" and not curve.holds_last]
        if not steps or not expression.names <= scope.keys():
            continue
        if np.isnan(expression.evaluate(scope)).any():
            stray = expression.stray(scope)
            if stray:
                yield StudyError(stray, f"curves.{steps[0].name}")


def _factors_in_another_case(problem: Problem) -> Iterator[StudyError]:
    """Refuses a factor that differs from a parameter only in letter case: a column headed Load leaves the
    parameter `load` at its nominal value.
    """
    inputs = problem.all_inputs
    used = with_ancestors(inputs.needs.keys() & problem.system.names, inputs.needs)
    parameters = {name.casefold(): name for name in used.difference(inputs.factors)}
    for name in (name for name in inputs.factors if name not in used and name.casefold() in parameters):
        yield StudyError(
            f"the model does not use the factor {name!r}, but the parameter "
            f"{parameters[name.casefold()]!r}. For the factor to replace it, spell them alike",
            inputs.sources[name].key,
        )


def _steep_discount(problem: Problem, values: Values) -> Iterator[StudyError]:
    if not problem.system.tariff:
        return
    rate = problem.system.tariff.discount.evaluate(values).item()
    horizon = problem.run.horizon
    if rate >= 1 or rate * horizon > _MOST_DISCOUNTING:
        yield StudyError(
            f"at {rate:g} for each unit of time, a cost at t = {math.log(1000) / rate:.2g} counts for a "
            f"thousandth, and the horizon is {horizon:g}. Give the rate in the study's unit, and 3% as 0.03",
            "costs.discount",
        )


def _restarted_clocks(study: StudyTables, model: StateModel) -> Iterator[StudyError]:
    """Two states look like one state under two conditions if they age by the very same law; or toward failure
    by laws of one family, while they switch to and fro at constant rates and by no repair.
    """
    ageing = [move for move in model.moves if move.timing.law or "sojourn" in move.timing.names]
    ageing = [move for move in ageing if _form(move)[0] != "exponential"]
    if len(ageing) >= _MOST_COMPARED:
        return
    repairs = {name for name, transition in study.transitions.items() if transition.repair}
    switches = {
        (move.source, target)
        for move in model.moves
        if move.timing.memoryless and move.name not in repairs
        for target in move.to.states
    }
    told = set()
    for name, source, to, effect in model.exits:
        if effect.keeps_clocks or effect.repairs:
            continue
        for target in (target for target in to.states if model.states[target] != model.states[source]):
            out_of = ([move for move in ageing if move.source == state] for state in (source, target))
            for left, entered in itertools.product(*out_of):
                onward = (
                    left.name != name and source not in entered.to.states and target not in left.to.states
                )
                alike = (
                    _form(left)[0] == _form(entered)[0] != "fixed"
                    and left.to.states.keys() == entered.to.states.keys()
                )
                to_and_fro = {(source, target), (target, source)} <= switches
                returns = to_and_fro and left.to.states.keys() <= model.failed
                ends = frozenset(model.states[state] for state in (source, target))
                if onward and (_form(left) == _form(entered) or (alike and returns)) and ends not in told:
                    told.add(ends)
                    yield StudyError(
                        f"it leads from {model.states[source]!r} to {model.states[target]!r}, and both age "
                        f"alike ({left.name}, {entered.name}), but entering a state restarts its clock. If "
                        "they are one state under two conditions, use [modes], or a find with no `to`",
                        effect.key,
                    )


def _form(move: Move) -> tuple[Any, ...]:
    if law := move.timing.law:
        parts = (*law.distribution.arguments, law.length, law.probability)
        return law.distribution.family, *(part and part.terms for part in parts)
    return "rate", *(part.terms for part in move.timing.multipliers.values())
