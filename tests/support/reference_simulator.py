"""A slow, plain simulator of a study, written from the manual. It shares no code with the package.

A study is a dict with the shape of its TOML file. A known past is met by rejection sampling: lives are
simulated from new, and kept with the probability that they would have given the sightings. All kept lives
then weigh alike, and each output is a plain mean over them.

It does not cover nets, networks, records, correlations, `since`, accelerations, the count `shocks` or the
long run. A factor must be written after those that its law uses.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from reference_histories import INSTANT, Histories

DEFAULT_POINTS = 81
# A standard error allows for this many more histories at the far end of the range. Without them it would
# be far too small for an outcome that was seen in few histories, or in none.
UNSEEN_HISTORIES = 8
# A past is given up as too unlikely after this many batches, each as large as the sample that is wanted.
MOST_BATCHES = 40
# If the batches run out, a history's sample is still used if it has this many lives.
FEWEST_HISTORIES = 500


class UnlikelyPastError(Exception):
    """Too few simulated lives agree with the sightings."""


@dataclass(frozen=True)
class Settings:
    histories: int = 20_000
    step: float = 0.05
    # Further ends of steps, for a pulse that is shorter than a step or a jump that falls inside one.
    extra_times: tuple = ()
    # An exact reading is taken as one with this error. The bias is of second order in it.
    exact_reading_sd: float = 0.025
    seed: int = 0

    def grid(self, horizon):
        return np.union1d(np.arange(0, horizon, self.step), self.extra_times)


class Estimate(NamedTuple):
    mean: float
    stderr: float


@dataclass
class Outputs:
    """`estimates` is keyed by section, any name, and any output time's index: ("states", "sound", 2)."""

    estimates: dict = field(default_factory=dict)
    times: np.ndarray = None
    # Of each history; infinite if it outlasts the horizon.
    remaining_life: np.ndarray = None
    # How far one may be off, as a random process is taken to cross the threshold in the middle of a step.
    life_resolution: float = 0.0
    # Of the working histories, at each output time.
    damage: list = field(default_factory=list)


def estimate(values, scale=1.0):
    """The mean over histories. `scale` is the least that an unseen history is taken to differ by."""
    values = np.asarray(values, dtype=float)
    unseen = UNSEEN_HISTORIES * max(np.ptp(values), scale) ** 2
    return Estimate(values.mean(), np.sqrt(values.var() * len(values) + unseen) / len(values))


def simulate(study, settings):
    random = np.random.default_rng(settings.seed)
    horizon = study["run"]["horizon"]
    seen = study.get("history", {}).get("seen", [])
    lives = lives_given(study, seen, horizon, settings, random)
    outputs = follow(lives, study["run"].get("points", DEFAULT_POINTS), settings)
    if "fleet" in study:
        outputs.estimates.update(forecast_fleet(study, settings, random))
    if "units" in study["run"]:
        outputs.estimates["any_failure", len(outputs.times) - 1] = any_failure(study, settings, random)
    return outputs


# A known past


def has_outcome(outcomes, found):
    if isinstance(found, list):
        return np.any([has_outcome(outcomes, one) for one in found], axis=0)
    if isinstance(found, bool):
        return (outcomes != "") == found
    return outcomes == found


def agrees(lives, sighting, settings):
    """Which lives are kept, given one sighting."""
    kept = np.ones(len(lives), dtype=bool)
    if "inspection" in sighting:
        kept = has_outcome(lives.make_inspection(sighting["inspection"]), sighting["found"])
    states = sighting.get("state", lives.working)
    kept &= lives.is_in([states] if isinstance(states, str) else states)
    if "damage" not in sighting:
        return kept
    miss = lives.columns["damage"] - sighting["damage"]
    if not sighting.get("sd") and np.any(kept & (miss == 0)):
        # The reading is a size that has a probability of its own, which outweighs any density.
        return kept & (miss == 0)
    sd = sighting.get("sd") or settings.exact_reading_sd
    return kept & (lives.random.random(len(lives)) < np.exp(-((miss / sd) ** 2) / 2))


def batch_given(study, seen, horizon, settings, random, size, shared):
    """The lives of one batch that agree with the sightings. The column "origin" has their rows in it."""
    lives = Histories(study, horizon, random)
    lives.suspended = {sighting["inspection"] for sighting in seen if "inspection" in sighting}
    lives.last_seen = seen[-1]["time"] if seen else 0.0
    lives.start(size, shared)
    lives.columns["origin"] = np.arange(size)
    for sighting in seen:
        lives.advance(sighting["time"], settings.grid(horizon))
        lives.keep(agrees(lives, sighting, settings))
        if "damage" in sighting and not sighting.get("sd"):
            lives.columns["damage"][:] = sighting["damage"]
    lives.suspended = set()
    if seen:
        lives.restart_totals()
    return lives


def joined(batches):
    lives = batches[0]
    if len(batches) > 1:
        lives.columns = {
            key: np.concatenate([batch.columns[key] for batch in batches]) for key in lives.columns
        }
    return lives


def lives_given(study, seen, horizon, settings, random):
    """Lives at the last sighting. Each try draws all factors anew, so the sightings inform them all."""
    batches = []
    while sum(map(len, batches)) < settings.histories / 2 and len(batches) < MOST_BATCHES:
        batches.append(batch_given(study, seen, horizon, settings, random, settings.histories, {}))
    lives = joined(batches)
    if len(lives) < min(FEWEST_HISTORIES, settings.histories):
        raise UnlikelyPastError(seen)
    return lives


def one_life_for_each(shared, size, study, seen, horizon, settings, random):
    """A life for each row of the shared factors. Each is tried until it agrees, so those keep their laws."""
    batches = []
    pending = np.arange(size)
    while len(pending):
        if len(batches) == MOST_BATCHES:
            raise UnlikelyPastError(seen)
        tried = np.resize(pending, settings.histories)
        values = {name: column[tried] for name, column in shared.items()}
        lives = batch_given(study, seen, horizon, settings, random, len(tried), values)
        if shared:
            met, first = np.unique(tried[lives.columns["origin"]], return_index=True)
        else:
            # Rows do not differ, so any life serves for any of them.
            met = pending[: len(lives)]
            first = np.arange(len(met))
        lives.keep(first)
        lives.columns["origin"] = met
        batches.append(lives)
        pending = np.setdiff1d(pending, met)
    lives = joined(batches)
    lives.keep(np.argsort(lives.columns["origin"]))
    return lives


# One component


def total_cost(lives):
    return sum(total for (section, _), total in lives.totals.items() if section == "cost_items")


def follow(lives, points, settings):
    """Runs the lives on to the horizon, and takes every output."""
    start = lives.now
    span = lives.horizon - start
    outputs = Outputs(times=np.linspace(start, lives.horizon, points))
    estimates = outputs.estimates
    lives.pay_initial_cost()
    costs = []
    periods = []
    worked = None
    for index, time in enumerate(outputs.times):
        lives.advance(time, settings.grid(lives.horizon))
        estimates["failure", index] = estimate(lives.is_in(lives.failed))
        if index and worked.any():
            periods.append(estimate(lives.is_in(lives.failed)[worked]))
        worked = lives.is_in(lives.working)
        for state in lives.states:
            estimates["states", state, index] = estimate(lives.is_in([state]))
        for name, measure in lives.measures.items():
            estimates["measures", name, index] = estimate(lives.scope().value(measure))
        costs.append(total_cost(lives))
        outputs.damage.append(lives.columns["damage"][lives.is_in(lives.working)])

    if periods:
        # The worst may be any whose error reaches that of the highest.
        highest = max(periods)
        rivals = [period.stderr for period in periods if period.mean + 3 * period.stderr >= highest.mean]
        estimates["worst period",] = Estimate(highest.mean, max(rivals))
    cost_scale = np.abs(costs).max()
    for index, cost in enumerate(costs):
        estimates["cost", index] = estimate(cost, cost_scale)
    for (section, name), total in lives.totals.items():
        if section == "time":
            estimates["time_in_state", name] = estimate(total, span)
            estimates["averages", name] = estimate(total / span)
        elif section == "cost_items":
            estimates[section, name] = estimate(total, cost_scale)
        else:
            estimates[section, name] = estimate(total)
    # For an event that no history had.
    estimates["never",] = estimate(np.zeros(len(lives)))
    estimates["never paid",] = estimate(np.zeros(len(lives)), cost_scale)
    outputs.remaining_life = np.maximum(lives.columns["failed_at"] - start, 0)
    if "gamma" in lives.damage or "noise" in lives.damage:
        outputs.life_resolution = settings.step / 2
    return outputs


# Several components


def draw_shared_factors(study, size, random):
    own = [*study["run"].get("by_unit", []), *study.get("damage", {}).get("redraw", [])]
    lives = Histories(study, INSTANT, random)
    lives.start(size, {})
    return {name: lives.columns["factor", name] for name in study.get("factors", {}) if name not in own}


def any_failure(study, settings, random):
    """The probability that any of `run.units` new components has failed by the horizon."""
    horizon = study["run"]["horizon"]
    shared = draw_shared_factors(study, settings.histories, random)
    has_failed = np.zeros(settings.histories, dtype=bool)
    for _ in range(study["run"]["units"]):
        lives = batch_given(study, [], horizon, settings, random, settings.histories, shared)
        lives.advance(horizon, settings.grid(horizon))
        has_failed |= lives.is_in(lives.failed)
    return estimate(has_failed)


def sighting_of(fleet, row):
    """What a row of the register says of its unit. An empty cell says nothing."""
    sighting = {"time": row[fleet.get("age", "age")]}
    if "state" in fleet and row[fleet["state"]] != "":
        sighting["state"] = row[fleet["state"]]
    if "damage" in fleet and row[fleet["damage"]] != "":
        sighting["damage"] = row[fleet["damage"]]
        sd = fleet.get("sd", 0)
        sighting["sd"] = row[sd] if isinstance(sd, str) else sd
    return sighting


def forecast_fleet(study, settings, random):
    """Simulates whole fleets, in each of which the units have the same values of the shared factors."""
    fleet = study["fleet"]
    # A batch then meets the past of most rows at once, unless there is a reading.
    size = settings.histories // 2
    shared = draw_shared_factors(study, size, random)
    estimates = {}
    failures = np.zeros(size)
    cost = np.zeros(size)
    units = 0
    for cells in zip(*fleet["values"].values(), strict=True):
        row = dict(zip(fleet["values"], cells, strict=True))
        known = {name: row[column] for name, column in fleet.get("covariates", {}).items()}
        unit_study = {
            **study,
            "parameters": {**study.get("parameters", {}), **known},
            "factors": {name: law for name, law in study.get("factors", {}).items() if name not in known},
        }
        sighting = sighting_of(fleet, row)
        horizon = sighting["time"] + fleet["ahead"]
        for _ in range(row[fleet["count"]] if "count" in fleet else 1):
            lives = one_life_for_each(shared, size, unit_study, [sighting], horizon, settings, random)
            lives.pay_initial_cost()
            lives.advance(horizon, settings.grid(horizon))
            failures += lives.is_in(lives.failed)
            cost += total_cost(lives)
            units += 1
        estimates["fleet", "unit", row[fleet.get("unit", "unit")]] = estimate(lives.is_in(lives.failed))
    estimates["fleet", "failures"] = estimate(failures)
    estimates["fleet", "cost"] = estimate(cost, np.abs(cost).max())
    for count in range(1, units + 1):
        estimates["fleet", "at_least", count] = estimate(failures >= count)
    return estimates
