"""Follows the damage of a simulated history, and the hazards that depend on it.

The increments of the gamma and Wiener processes are drawn for a whole stretch at once. Where the threshold
may lie within reach, or a hazard's bound is loose, the stretch is halved by their bridges (Avramidis,
L'Ecuyer and Tremblay, 2003; Lévy's construction), so no time step enters. Hazards are thinned under bounds
over the range of the damage. Only a growth that uses `damage`, beside one of those processes, needs steps: it
is split from them after Strang (1968), in steps over which it changes the damage's spread by under 2%.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array, constant
from mspm_uq.model.inner import describe_draw
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Fault, Work
from mspm_uq.solvers.compiling.jit import compiled, int64
from mspm_uq.solvers.expressions.bounds import BRANCHES, DOUBTFUL
from mspm_uq.solvers.expressions.formulas import (
    NO_SHAPE,
    checked_scale,
    formula_at,
    law_of,
    scale_of,
    shape_at,
    shape_bounds,
    shape_is_swift,
)
from mspm_uq.solvers.expressions.interpreter import DAMAGE, run
from mspm_uq.solvers.hazards.growth import grow, rate_at
from mspm_uq.solvers.hazards.paces import (
    FINE,
    MOST_PIECES,
    NO_ROOM,
    STEADY,
    Paces,
    age_after,
    current_pace,
    forget_flaw,
    gain,
)
from mspm_uq.solvers.hazards.thinning import law_wait
from mspm_uq.solvers.lowering.state_program import NONE, Plans, StateProgram, Structure
from mspm_uq.solvers.probability.laws import NO_LAW, cumulative_hazard, time_at
from mspm_uq.solvers.probability.random import (
    Generator,
    as_uniform,
    exponential,
    log_gamma,
    mixed_keys,
    normal,
    uniform,
)
from mspm_uq.solvers.probability.special import ROOT_2PI
from mspm_uq.solvers.simulation.histories import History, Rules
from mspm_uq.solvers.simulation.sightings import Calendar

PATH = np.dtype(
    [
        ("damage", "f8"),
        ("time", "f8"),  # up to which it is known
        *[(name, "f8") for name in ("reached", "least", "most", "fault")],  # left by `grow`
        ("tolerance", "f8"),  # of a step of `grow`
        ("end", "f8"),  # of the tables of paces
        ("member", "i8"),  # of the pool of factor values
        ("untabulated", "i8"),  # whether a growth's pace proved negative or too rough for a table
        ("depth", "i8"),  # how many segments lie ahead
        ("history", "i8"),
        ("flaw", "i8"),  # how many this history has had
        ("work", "i8"),
        ("certain", "f8"),  # the last value that was no matter of chance: an initial one, or an exact reading
        (
            "unaimed",
            "i8",
        ),  # whether an exact reading came while the damage rested, and so could not be aimed at
    ]
)
SEGMENT = np.dtype([(name, "f8") for name in ("end", "shape", "gamma", "wiener")])
"""A stretch of time whose increments are drawn."""
DUE = np.dtype([("origin", "f8"), ("offset", "f8"), ("done", "i8")])
"""A counted schedule's latest entry, the time from that to its next inspection, and those since."""
_FINEST_PASSAGE, _FINEST = 1e-6, 1e-12
"""Of the horizon: how closely a random passage is timed, and the shortest segment."""
_GROWTH_TOLERANCE = 1e-7
_EULER = 1e-3
"""Of the age: a segment so short that one evaluation of the growth will do."""
_MOST_FLAWS = 2e8
_SPLITTING_STEP = 0.02
"""The most that a step may be, times the slope of the growth in the damage."""
SPLITTING_BIAS = _SPLITTING_STEP**2 / 4
"""Under a linear growth, such steps miss the damage's variance by their square over 6, relatively."""


class Extras(NamedTuple):
    """All that only some models need."""

    active: bool
    plans: Plans
    calendar: Calendar
    paces: Paces
    path: Array
    segments: Array
    """A stack, with the nearest on top."""
    flaws: Array
    """(histories, flaws of each, values)"""
    first_weights: Array
    """(histories,): the density of an exact reading at time 0, given what else the first flaw has."""
    due: Array
    notes: Array
    """(histories, output times, 2): the damage, and the weight of a working history; if those are wanted."""
    has_damage: bool
    is_random: bool
    """If not, an exact reading only sets the damage."""
    starts_at_random: bool


def allocate_extras(
    program: StateProgram, calendar: Calendar, paces: Paces, drawn: tuple[Array, Array], times: int
) -> Extras:
    path = np.zeros(1, PATH)
    damage = program.model.damage
    flaws, first_weights = drawn
    path["history"], path["tolerance"] = -1, _GROWTH_TOLERANCE
    return Extras(
        bool(damage or len(program.plans.counted)),
        program.plans,
        calendar,
        paces,
        path,
        np.zeros(128, SEGMENT),
        flaws,
        first_weights,
        np.zeros(len(program.plans.counted), DUE),
        np.zeros((len(flaws), times, 2)),
        bool(damage),
        bool(damage and (damage.is_random or damage.flaw)),
        bool(damage and damage.starts_at_random),
    )


def draw_flaws(model: StateModel, work: Work, slots: int) -> tuple[Array, Array]:
    """`Extras.flaws` and `first_weights`. Each flaw goes by its stream, history and turn alone, so that rows
    and settings share random numbers.
    """
    names = model.flaw_names
    total = int(work.histories.sum())
    if total * slots * len(names) > _MOST_FLAWS:
        raise Fault(f"damage.redraw: a history has over {slots // 2:,} flaws; look for a loop of renewals")
    flaws = np.empty((total, slots, len(names)))
    first_weights = np.ones(total)
    if not (names and model.damage and model.damage.flaw):
        return flaws, first_weights
    flaw = model.damage.flaw
    first_flaw = None
    if model.damage.starts_at_random and model.start_reading is not None:
        first_flaw = flaw.given(model.damage.initial, constant(model.start_reading))
    ends = work.histories.cumsum()
    for row, count in enumerate(work.histories.tolist()):
        histories = slice(ends[row] - count, ends[row])
        given = model.by_name(work.values[row, 0])
        keys = mixed_keys(work.streams[row], work.first + np.arange(count))
        unit = as_uniform(mixed_keys(keys[:, None], np.arange(slots * flaw.dimensions)))
        try:
            values = flaw.values(given, unit.reshape(-1, flaw.dimensions))
            flaws[histories] = _checked(model, values).reshape(count, slots, -1)
            if first_flaw:
                values, first_weights[histories] = first_flaw.weighted_values(
                    given, unit[:, : flaw.dimensions]
                )
                flaws[histories, 0] = _checked(model, values)
        except StudyError as error:
            raise Fault(str(error), row) from None
    return flaws, first_weights


def _checked(model: StateModel, values: dict[str, Any]) -> Array:
    """(flaws, `model.flaw_names`)"""
    assert model.damage and model.damage.flaw
    model.check(values, partial(describe_draw, model.damage.flaw, values))
    return np.column_stack([values[name] for name in model.flaw_names])


@compiled
def new_flaw(model: Structure, rules: Rules, extra: Extras, r: Array) -> bool:
    """Returns whether there was one left to take."""
    path = extra.path[0]
    registers = extra.plans.flaw_registers
    if len(registers):
        if path.flaw == extra.flaws.shape[1]:
            return False
        for at in range(len(registers)):
            r[registers[at]] = extra.flaws[path.history, path.flaw, at]
        run(model.code, int64(0), rules.hoisted, r)
        forget_flaw(extra.paces)
        path.flaw, path.work = path.flaw + 1, path.work + 4 * len(registers)
    path.damage = r[extra.plans.initial]
    path.certain = math.nan if extra.starts_at_random else path.damage
    return True


@compiled
def set_damage(model: Structure, extra: Extras, r: Array, formula: int, sojourn: float, age: float) -> bool:
    """Returns whether the new value is valid."""
    r[DAMAGE] = extra.path[0].damage
    value = formula_at(model.code, model.formulas[formula], r, sojourn, age)
    if abs(value) < math.inf:
        extra.path[0].damage = value
    return abs(value) < math.inf


@compiled
def add_jump(model: Structure, extra: Extras, r: Array, state: int, rng: Generator) -> Generator:
    jump = extra.plans.growth[state].jump
    if jump != NONE:
        rng, draw = exponential(rng)
        extra.path[0].damage += time_at(law_of(model.formulas[jump], r), draw)
        extra.path[0].work += 8
    return rng


@compiled
def note_damage(extra: Extras, point: int, weight: float) -> None:
    note = extra.notes[extra.path[0].history, point]
    note[0], note[1] = extra.path[0].damage, weight


@compiled
def read_damage(extra: Extras, sighting: int) -> float:
    """The density of a reading with an error. An exact one was aimed at, and sets the damage."""
    reading = extra.calendar.readings[sighting, 0]
    sd = extra.calendar.readings[sighting, 1]
    if sd > 0:
        return math.exp(-0.5 * ((reading - extra.path[0].damage) / sd) ** 2) / (ROOT_2PI * sd)
    if not math.isnan(reading):
        extra.path[0].damage = extra.path[0].certain = reading
    return 1.0


@compiled
def _value(model: Structure, r: Array, formula: int) -> float:
    return 0.0 if formula == NONE else scale_of(model.code, model.formulas[formula], r)


@compiled
def _grow(
    model: Structure, extra: Extras, r: Array, rate: Any, x: float, start: float, stop: float, top: float
) -> float:
    """As `grow`. `rate` is three formulas, the whole, its pace and the rest; and whether that pace is the
    flaw's own. The pace's integral is read from a table and serves as the time, so its pulses and cycles are
    followed once for all histories.
    """
    whole, pace, rest, of_flaw = rate
    path = extra.path[0]
    use = extra.paces.use[0]
    if pace != NONE and not path.untabulated:
        table, speed = current_pace(model.code, model.formulas, pace, r, extra.paces, path.member, path.end)
        if of_flaw and table != STEADY and not extra.paces.tables[table].of_flaw:
            extra.paces.tables[table].of_flaw = True
            path.work += extra.paces.tables[table].stop - extra.paces.tables[table].start
        if speed >= 0:
            span = gain(extra.paces, table, speed, start, stop)
            x = grow(model.code, model.formulas[rest], r, path, x, 0.0, span, top)
            if path.reached < span:
                path.reached = min(age_after(extra.paces, table, speed, start, path.reached), stop)
            else:
                path.reached = stop
            return x
        if use.outcome == NO_ROOM and len(extra.paces.pieces) < MOST_PIECES:
            path.reached = start
            path.fault = x
            return math.nan
        path.untabulated = True
        use.outcome = FINE
    return grow(model.code, model.formulas[whole], r, path, x, start, stop, top)


@compiled
def _drift(
    model: Structure, extra: Extras, r: Array, growth: Any, x: float, start: float, stop: float, top: float
) -> float:
    rate = growth.drift, growth.drift_pace, growth.drift_rest, growth.drift_of_flaw
    return _grow(model, extra, r, rate, x, start, stop, top)


@compiled
def _shape(model: Structure, extra: Extras, r: Array, growth: Any, start: float, stop: float) -> float:
    """That the gamma process gains; NaN if its rate is invalid."""
    if growth.shape_rate == NONE:
        return 0.0
    extra.path[0].least = 0.0
    rate = growth.shape_rate, growth.shape_rate_pace, growth.shape_rate_rest, growth.shape_rate_of_flaw
    shape = _grow(model, extra, r, rate, 0.0, start, stop, math.inf)
    return shape if extra.path[0].least >= 0 else math.nan


@compiled
def _split(h: History, model: Structure, extra: Extras, r: Array, time: float) -> None:
    """Puts the part of the nearest segment up to `time` on top."""
    path = extra.path[0]
    growth = extra.plans.growth[h.state]
    whole = extra.segments[path.depth - 1]
    part = extra.segments[path.depth]
    share = (time - path.time) / (whole.end - path.time)
    part.end = time
    part.shape = 0.0
    part.gamma = 0.0
    part.wiener = 0.0
    if whole.gamma > 0:
        part.shape = min(max(_shape(model, extra, r, growth, path.time, time), 0.0), whole.shape)
        h.rng, first = log_gamma(h.rng, part.shape)
        h.rng, second = log_gamma(h.rng, whole.shape - part.shape)
        part.gamma = whole.gamma / (1 + math.exp(second - first)) if part.shape > 0 else 0.0
    if growth.noise != NONE:
        h.rng, z = normal(h.rng)
        spread = _value(model, r, growth.noise) * math.sqrt(share * (whole.end - time))
        part.wiener = share * whole.wiener + spread * z
    whole.shape, whole.gamma, whole.wiener = (
        whole.shape - part.shape,
        whole.gamma - part.gamma,
        whole.wiener - part.wiener,
    )
    path.depth, path.work = path.depth + 1, path.work + 3


@compiled
def _end_of(model: Structure, extra: Extras, r: Array, state: int, top: float) -> float:
    """The damage at the end of the nearest segment. It leaves its range without the Wiener bridge in
    `path`.
    """
    path = extra.path[0]
    growth = extra.plans.growth[state]
    segment = extra.segments[path.depth - 1]
    x = path.damage
    path.least = x
    path.most = x
    path.reached = segment.end
    added = segment.gamma + segment.wiener
    random = growth.noise != NONE or growth.shape_rate != NONE
    if growth.drift == NONE:
        x += added
    elif (
        random and segment.end - path.time < _EULER * path.time and not model.formulas[growth.drift].uses_age
    ):
        x += added + (segment.end - path.time) * rate_at(
            model.code, model.formulas[growth.drift], r, x + added / 2, 0.0
        )
        path.least, path.most = min(path.least, x - added), max(path.most, x - added)
    elif random and model.formulas[growth.drift].uses_damage:
        middle = 0.5 * (path.time + segment.end)
        x = _drift(model, extra, r, growth, x, path.time, middle, top) + added
        x = x if not x < top else _drift(model, extra, r, growth, x, middle, segment.end, top)
    else:
        x = _drift(model, extra, r, growth, x, path.time, segment.end, math.inf if random else top) + added
    if not random:
        segment.end = path.reached
    return x


@compiled
def _begin(h: History, model: Structure, extra: Extras, r: Array, until: float, reading: float) -> bool:
    """Draws the increments up to `until`; if there is a `reading`, given that, and weighs the history by its
    density. Returns whether the shape is valid.
    """
    path = extra.path[0]
    growth = extra.plans.growth[h.state]
    segment = extra.segments[0]
    shape, scale = _shape(model, extra, r, growth, path.time, until), _value(model, r, growth.scale)
    sd = _value(model, r, growth.noise) * math.sqrt(until - path.time)
    segment.end = until
    segment.shape = shape
    segment.gamma = 0.0
    segment.wiener = 0.0
    path.depth = 1
    if shape > 0 and (sd > 0 or math.isnan(reading)):
        h.rng, logarithm = log_gamma(h.rng, shape)
        segment.gamma = scale * math.exp(logarithm)
    if not math.isnan(reading):
        rest = reading - _end_of(model, extra, r, h.state, math.inf)
        if sd > 0:
            segment.wiener = rest
            density = math.exp(-0.5 * (rest / sd) ** 2) / (ROOT_2PI * sd)
        elif shape > 0 and scale > 0 and rest > 0:
            segment.gamma = rest
            density = math.exp(shape * math.log(rest / scale) - rest / scale - math.lgamma(shape)) / rest
        else:
            density = 0.0
            rests = not (shape > 0 and scale > 0)
            path.unaimed |= rests and (path.damage != path.certain or path.damage == reading)
        h.weight *= density
    elif sd > 0:
        h.rng, z = normal(h.rng)
        segment.wiener = sd * z
    return shape >= 0


@compiled
def _candidate(
    h: History, model: Structure, extra: Extras, r: Array, low: float, high: float, horizon: float
) -> tuple[int, float, float, float]:
    """The first candidate for thinning in the nearest segment: its formula or NONE, its time and its bound;
    and how many candidates the bounds may waste.
    """
    path = extra.path[0]
    here = model.states[h.state]
    width = extra.segments[path.depth - 1].end - path.time
    sojourn = h.sojourn + path.time - h.now
    first = int64(NONE)
    wait = width
    bound = 0.0
    waste = 0.0
    for index in range(here.first, here.last):
        if not model.effects[index].follows_damage:
            continue
        formula = model.formulas[index]
        least = 1.0
        most = 1.0
        span = width
        scale = checked_scale(model.code, formula, r)
        path.work = path.work + 2
        if formula.shape != NO_SHAPE:
            r[DAMAGE], r[DAMAGE + 1] = low, high
            least, most, flags = shape_bounds(model.code, formula, r, sojourn, path.time, 0.0, width)
            if least < 0 or flags & DOUBTFUL:
                least = 0.0
                waste = waste + (64 * width > horizon)
        if formula.family != NO_LAW:
            passed = cumulative_hazard(law_of(formula, r), sojourn)
            span = (
                cumulative_hazard(law_of(formula, r), sojourn + width) - passed if passed < math.inf else 0.0
            )
        if scale > 0 and span > 0 and not most <= 0:
            waste += scale * (most - least) * min(span, 1e9)
            h.rng, draw = exponential(h.rng)
            if draw < scale * most * span and most < math.inf:
                due = draw / (scale * most)
                due = due if formula.family == NO_LAW else law_wait(law_of(formula, r), sojourn, due)
                if due < wait or first == NONE:
                    first = index
                    wait = min(due, width)
                    bound = most
    return first, path.time + wait, bound, waste


@compiled
def _invalid_hazard(h: History, model: Structure, extra: Extras, r: Array) -> int:
    """The first that is so now, or NONE."""
    path = extra.path[0]
    here = model.states[h.state]
    for index in range(here.first, here.last):
        if model.effects[index].follows_damage:
            formula, r[DAMAGE] = model.formulas[index], path.damage
            scale = checked_scale(model.code, formula, r)
            if (
                scale < 0
                or not shape_at(model.code, formula, r, h.sojourn + path.time - h.now, path.time) >= 0
            ):
                return index
    return NONE


@compiled
def _is_too_long(model: Structure, extra: Extras, r: Array, state: int, end: float, sd: float) -> bool:
    """For splitting a growth that uses the damage from the random increments."""
    path = extra.path[0]
    growth = extra.plans.growth[state]
    segment = extra.segments[path.depth - 1]
    if (
        growth.drift == NONE
        or not model.formulas[growth.drift].uses_damage
        or not (sd > 0 or segment.gamma > 0)
    ):
        return False
    drift = model.formulas[growth.drift]
    width = segment.end - path.time
    low, high = min(path.damage, end) - sd * math.sqrt(width), max(path.damage, end) + sd * math.sqrt(width)
    span = width
    if growth.drift_pace != NONE and not path.untabulated:
        pace = growth.drift_pace
        drift = model.formulas[growth.drift_rest]
        table, speed = current_pace(model.code, model.formulas, pace, r, extra.paces, path.member, path.end)
        span = gain(extra.paces, table, speed, path.time, segment.end)
    at_low = rate_at(model.code, drift, r, low, segment.end)
    at_high = rate_at(model.code, drift, r, high, segment.end)
    between = rate_at(model.code, drift, r, 0.5 * (low + high), segment.end)
    variation = abs(at_high - between) + abs(between - at_low)
    r[DAMAGE], r[DAMAGE + 1] = low, high
    least, most, flags = shape_bounds(model.code, drift, r, 0.0, path.time, 0.0, width)
    if flags & BRANCHES or shape_is_swift(model.code, drift, r):  # Three samples may miss a zone.
        variation = abs(r[drift.scale]) * (most - least)
    return not variation * span <= _SPLITTING_STEP * (high - low)


@compiled
def advance(
    h: History, model: Structure, rules: Rules, extra: Extras, r: Array, until: float, reading: float
) -> int:
    """Follows the damage up to `until`, or to an earlier event, whose formula it returns. Else NONE."""
    path = extra.path[0]
    growth = extra.plans.growth[h.state]
    top = r[extra.plans.threshold] if growth.passage != NONE else math.inf
    sd = _value(model, r, growth.noise)
    random = growth.noise != NONE or growth.shape_rate != NONE
    path.depth = 0
    path.member = h.member
    path.end = rules.end
    while (path.depth > 0 or path.time < until) and path.damage < top and h.weight > 0:
        if path.depth == 0 and not _begin(h, model, extra, r, until, reading):
            h.culprit = growth.shape_rate
            return h.culprit
        segment = extra.segments[path.depth - 1]
        end = _end_of(model, extra, r, h.state, top)
        width = segment.end - path.time
        start = path.damage
        room = path.depth < len(extra.segments) - 1
        coarse = room and width > _FINEST_PASSAGE * rules.horizon
        divisible = room and width > _FINEST * rules.horizon
        if not abs(end) < math.inf and not (random and divisible):
            path.time, path.damage, h.culprit = path.reached, path.fault, growth.drift
            return h.culprit
        # A Wiener bridge leaves this range once in 1e11 times.
        margin = math.sqrt(0.25 * segment.wiener**2 + 12.7 * sd * sd * width)
        low = min(path.least + 0.5 * segment.wiener - margin, end)
        high = max(path.most + segment.gamma + 0.5 * segment.wiener + margin, end)
        halve = not abs(end) < math.inf
        halve |= random and coarse and (high >= top or _is_too_long(model, extra, r, h.state, end, sd))
        formula = int64(NONE)
        time = segment.end
        bound = 0.0
        if not halve:
            formula, time, bound, waste = _candidate(h, model, extra, r, low, min(high, top), rules.horizon)
            halve = divisible and not waste <= 0.5
        if halve:
            _split(h, model, extra, r, path.time + 0.5 * width)
            continue
        if random and high >= top:
            h.rng, u = uniform(h.rng)
            if end >= top or u < math.exp(-2 * (top - start) * (top - end) / (sd * sd * width)):
                path.time = path.time + 0.5 * width
                path.damage = top if sd > 0 else end
                break
        if formula != NONE and time < segment.end:
            _split(h, model, extra, r, time)
            end = _end_of(model, extra, r, h.state, top)
        path.time, path.damage, path.depth = extra.segments[path.depth - 1].end, end, path.depth - 1
        h.culprit = _invalid_hazard(h, model, extra, r)
        if h.culprit != NONE:
            return h.culprit
        if formula != NONE:
            h.rng, u = uniform(h.rng)
            sojourn = h.sojourn + path.time - h.now
            if u * bound < shape_at(model.code, model.formulas[formula], r, sojourn, path.time):
                return formula
    r[DAMAGE] = path.damage
    return growth.passage if path.damage >= top else NONE
