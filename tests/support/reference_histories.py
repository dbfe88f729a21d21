"""Many lives of one component, moved through time in small steps. Nothing is taken from the package.

Whatever can happen is an *event*, which uses up an allowance at some speed, and fires when none is left:

| event | allowance | speed |
| --- | --- | --- |
| a transition with a time law | a draw from that law | its pace |
| a transition with a rate, a switch of mode, a shock | a draw from the unit exponential | its hazard |
| an inspection | the time to the next one | 1 |

Speeds and growth are taken at the middle of a step (the midpoint rule), and an event is placed within the
step by linear interpolation. The history then finishes the step from there. So the bias is of second order in
the step, provided that expressions jump in `age` only at the ends of steps. It is of first order where one
jumps in `damage`, and in the time at which a random process crosses the threshold.
"""

from typing import NamedTuple

import numpy as np
from reference_expressions import Scope

# Times that differ by less are one instant. It is far above the rounding of a sum of steps.
INSTANT = 1e-9
EVERY_ROW = slice(None)


class Event(NamedTuple):
    kind: str
    name: str
    keys: dict


def events_of(study):
    """In the order in which they fire at one instant."""
    events = [Event("transition", name, keys) for name, keys in study.get("transitions", {}).items()]
    if "damage" in study:
        events.append(Event("threshold", "damage", study["damage"]))
    if "shocks" in study:
        events.append(Event("shock", "extreme_shock", study["shocks"]))
    for group, mode in study.get("modes", {}).items():
        for source, targets in mode.get("rates", {}).items():
            for target, rate in targets.items():
                keys = {"from": source, "mode": target, "rate": rate}
                events.append(Event("switch", f"{group}.{source}.{target}", keys))
    events += [Event("inspection", name, keys) for name, keys in study.get("inspections", {}).items()]
    return events


def inspection_time(inspection, number):
    """When the inspection of that number is due, counted from 0."""
    if "at" in inspection:
        times = np.array([*inspection["at"], np.inf])
        return times[np.minimum(number, len(times) - 1)]
    return inspection.get("first", inspection["every"]) + number * inspection["every"]


class Histories:
    """`columns` has an array for each variable of a life, with a row for each history. So has `totals`."""

    def __init__(self, study, horizon, random):
        self.study = study
        self.horizon = horizon
        self.random = random
        self.states = study["model"]["states"]
        self.failed = study["model"].get("failed", [])
        self.working = [state for state in self.states if state not in self.failed]
        self.modes = study.get("modes", {})
        self.group_of = {value: group for group, mode in self.modes.items() for value in mode["states"]}
        self.measures = {**study["model"].get("measures", {}), **{value: value for value in self.group_of}}
        self.damage = study.get("damage", {})
        self.costs = study.get("costs", {})
        self.events = events_of(study)
        self.columns = {}
        self.totals = {}
        self.now = 0.0
        self.totals_from = 0.0
        # The kinds of inspection that the history lists. Their schedules wait until its last sighting.
        self.suspended = set()
        self.last_seen = 0.0

    def __len__(self):
        return len(self.columns["age"])

    # The population

    def start(self, size, given):
        """Makes new components. `given` has the values of some factors; the others are drawn."""
        rows = np.arange(size)
        for name in ["age", "entered", "totalled_to", "damage"]:
            self.columns[name] = np.zeros(size)
        self.columns["failed_at"] = np.full(size, np.inf)
        self.columns["state"] = np.zeros(size, dtype=int)
        for event in self.events:
            self.columns["left", event.name] = np.full(size, np.inf)
            if event.kind == "transition":
                self.columns["clock", event.name] = np.zeros(size)
            elif event.kind == "inspection":
                self.columns["number", event.name] = np.zeros(size, dtype=int)
                if "counted_from" not in event.keys:
                    self.columns["left", event.name][:] = inspection_time(event.keys, 0)
            elif event.kind in ("switch", "shock"):
                self.columns["left", event.name] = self.random.exponential(size=size)
        for name, law in self.study.get("factors", {}).items():
            if name in given:
                self.columns["factor", name] = np.array(given[name])
            else:
                self.columns["factor", name] = self.scope(rows).draw(law, size, self.random)
        for group, mode in self.modes.items():
            self.columns["mode", group] = np.full(size, -1)
            for value, chosen in self._share_out(mode.get("initial", mode["states"][0]), rows):
                self._set_mode(value, chosen)
        self.columns["damage"][:] = self.scope(rows).value(self.damage.get("initial", 0))
        for state, chosen in self._share_out(self.study["model"].get("initial", self.states[0]), rows):
            self._enter(state, chosen)
            if state in self.failed:
                self._pay_price("failure", self.costs.get("failure", 0), chosen)
        self._step(0.0)

    def keep(self, rows):
        self.columns = {name: column[rows] for name, column in self.columns.items()}
        self.totals = {name: total[rows] for name, total in self.totals.items()}

    def restart_totals(self):
        """Counts, times and costs run from now."""
        self.totals = {}
        self.totals_from = self.now
        self.columns["totalled_to"][:] = self.now

    def is_in(self, states, rows=EVERY_ROW):
        return np.array([state in states for state in self.states])[self.columns["state"][rows]]

    def holds(self, mode, rows):
        group = self.group_of[mode]
        return self.columns["mode", group][rows] == self.modes[group]["states"].index(mode)

    def scope(self, rows=EVERY_ROW, **overrides):
        def variable(name):
            if name in overrides:
                return overrides[name]
            if name in ("age", "damage"):
                return self.columns[name][rows]
            if name == "sojourn":
                return self.columns["age"][rows] - self.columns["entered"][rows]
            if ("factor", name) in self.columns:
                return self.columns["factor", name][rows]
            if name in self.states:
                return self.is_in([name], rows).astype(float)
            if name in self.group_of:
                return self.holds(name, rows).astype(float)
            return None

        return Scope(self.study, variable)

    # The passing of time

    def advance(self, until, grid):
        """Steps through the times of the grid, up to and including all that happens at `until`."""
        for end in [*grid[(grid > self.now + INSTANT) & (grid < until - INSTANT)], until]:
            self._step(end)
        self._total_time(np.arange(len(self)))

    def _step(self, end):
        rows = self._move_to_next_event(EVERY_ROW, self.now, end)
        while len(rows):
            rows = self._move_to_next_event(rows, self.columns["age"][rows], end)
        self.now = end

    def _move_to_next_event(self, rows, age, end):
        """Moves the rows to `end`, or to their first event, which fires. Gives the rows that had one."""
        numbers = np.arange(len(self))[rows]
        length = np.maximum(end - age, 0.0)
        damage = self.columns["damage"][rows]
        gain, wait_for_threshold = self._damage_over(rows, age, length)
        middle = {"age": age + length / 2, "damage": damage + gain / 2}

        waits, speeds, paces = [], {}, {}
        for event in self.events:
            if event.kind == "threshold":
                waits.append(wait_for_threshold)
                continue
            if event.kind == "transition":
                paces[event.name] = self.scope(rows, **middle).value(event.keys.get("pace", 1))
            speeds[event.name] = self._speed(event, rows, length, middle, paces.get(event.name))
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                wait = self.columns["left", event.name][rows] / speeds[event.name]
            wait = np.where(speeds[event.name] > 0, wait, np.inf)
            if event.kind == "inspection" and end > self.horizon - INSTANT:
                wait[age + wait > self.horizon - INSTANT] = np.inf
            waits.append(wait)
        soonest = np.min(waits, axis=0)
        elapsed = np.clip(soonest, 0, length)

        for name, speed in speeds.items():
            self.columns["left", name][rows] -= speed * elapsed
        for name, pace in paces.items():
            self.columns["clock", name][rows] += pace * elapsed
        self.columns["damage"][rows] += gain * elapsed / np.maximum(length, INSTANT)
        self.columns["age"][rows] = age + elapsed

        fires = np.flatnonzero(soonest <= length + INSTANT)
        first = np.argmax([wait[fires] <= soonest[fires] + INSTANT for wait in waits], axis=0)
        self._total_time(numbers[fires])
        for index in np.unique(first):
            self._fire(self.events[index], numbers[fires[first == index]])
        return numbers[fires]

    def _speed(self, event, rows, length, middle, pace):
        if event.kind == "inspection":
            return 1.0
        if event.kind == "switch":
            return self.holds(event.keys["from"], rows) * self.scope(rows, **middle).value(event.keys["rate"])
        if event.kind == "shock":
            exposed = self.is_in(event.keys.get("states", self.working), rows)
            return exposed * self.scope(rows, **middle).value(event.keys["rate"])
        speed = self.is_in([event.keys["from"]], rows) * pace
        if "time" in event.keys:
            return speed
        clock = self.columns["clock", event.name][rows] + pace * length / 2
        return speed * self.scope(rows, sojourn=clock, **middle).value(event.keys["rate"])

    def _damage_over(self, rows, age, length):
        """What the damage would gain in that length of time, and the wait until it reaches the threshold."""
        if not self.damage:
            return 0.0, None
        damage = self.columns["damage"][rows]
        active = self.is_in(self.damage.get("states", self.working), rows)
        growth = self.damage.get("growth", 0)
        # The age is the middle's here too, as an expression may jump just at the start of a step.
        halfway = damage + self.scope(rows, age=age + length / 2).value(growth) * length / 2
        middle = self.scope(rows, age=age + length / 2, damage=halfway)
        gain = middle.value(growth) * length
        if "gamma" in self.damage:
            shape = middle.value(self.damage["gamma"]["shape_rate"]) * length
            gain = gain + self.random.gamma(shape, middle.value(self.damage["gamma"]["scale"]), len(damage))
        if "noise" in self.damage:
            variance = middle.value(self.damage["noise"]) ** 2 * length
            gain = gain + self.random.normal(0, np.sqrt(variance), len(damage))
        gain = gain * active

        room = middle.value(self.damage["threshold"]) - damage
        crosses = gain >= room
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if "noise" in self.damage:
                # A Brownian bridge may touch the threshold between two ends that lie under it.
                crosses |= self.random.random(len(damage)) < np.exp(-2 * room * (room - gain) / variance)
            # A random process is about as likely to cross at any moment of the step.
            is_random = "gamma" in self.damage or "noise" in self.damage
            wait = length / 2 if is_random else length * room / gain
        wait = np.where(crosses, wait, np.inf)
        wait[room <= 0] = 0
        wait[~active] = np.inf
        return gain, wait

    # What events do

    def _fire(self, event, rows):
        if event.kind == "inspection":
            self._inspect(event, rows)
        elif event.kind == "shock":
            self._shock(event, rows)
        else:
            self._add("counts", event.name, rows, 1)
            self._pay("transitions", event.name, rows)
            effects = event.keys
            if event.kind == "switch":
                self.columns["left", event.name][rows] = self.random.exponential(size=len(rows))
            elif event.kind == "threshold":
                effects = {"to": event.keys.get("to") or self.failed[0], "renew": event.keys.get("renew")}
            self._apply(effects, event.name, rows)

    def _shock(self, event, rows):
        if event.keys["clock"] != "continue" or "acceleration" in event.keys:
            raise NotImplementedError("shocks that restart or speed up a clock")
        self.columns["left", event.name][rows] = self.random.exponential(size=len(rows))
        is_extreme = self.random.random(len(rows)) < self.scope(rows).value(event.keys.get("extreme", 0))
        if is_extreme.any():
            self._apply({"to": event.keys.get("to") or self.failed[0]}, event.name, rows[is_extreme])
        harmed = rows[~is_extreme & self.is_in(self.damage.get("states", self.working), rows)]
        jumps = self.scope(harmed).draw(event.keys.get("damage", 0), len(harmed), self.random)
        self.columns["damage"][harmed] += jumps

    def _inspect(self, event, rows):
        number = self.columns["number", event.name][rows]
        interval = inspection_time(event.keys, number + 1) - inspection_time(event.keys, number)
        self.columns["left", event.name][rows] = interval
        self.columns["number", event.name][rows] += 1

        if event.name not in self.suspended:
            is_wanted = self.scope(rows).value(event.keys.get("when", 1)) != 0
            self._look(event, rows[self.is_in(self.working, rows) & is_wanted])

    def make_inspection(self, name):
        """Of every life that works, now. Gives the state that was found in each, or an empty name."""
        event = next(event for event in self.events if event.kind == "inspection" and event.name == name)
        if "every" in event.keys:
            # The next comes one interval from now, if the schedule has begun.
            running = np.isfinite(self.columns["left", name])
            first_is_ahead = "counted_from" not in event.keys and event.keys.get("first", 0) > self.last_seen
            if not first_is_ahead:
                self.columns["left", name][running] = event.keys["every"]
        outcomes = np.full(len(self), "", dtype=object)
        for state, rows in self._look(event, np.flatnonzero(self.is_in(self.working))).items():
            outcomes[rows] = state
        # What a repair sets off at this very instant.
        self._step(self.now)
        return outcomes

    def _look(self, event, rows):
        """Inspects the rows, and acts on the finds. Gives the rows of each."""
        self._pay("inspections", event.name, rows)
        # All finds are settled before any repair, so that one repair cannot lead to another find.
        found = {}
        for state, find in event.keys["finds"].items():
            present = rows[self.is_in([state], rows)]
            probability = self.scope(present).value(find.get("probability", 1))
            found[state] = present[self.random.random(len(present)) < probability]
        for state, find in event.keys["finds"].items():
            name = f"{event.name}.{state}"
            self._add("counts", name, found[state], 1)
            self._pay("finds", event.name, found[state])
            self._pay("finds", name, found[state])
            self._apply(find, name, found[state])
        return found

    def _apply(self, effects, cause, rows):
        """Carries out the keys `damage`, `renew`, `mode` and `to` of a transition or a find."""
        if "damage" in effects:
            self.columns["damage"][rows] = self.scope(rows).value(effects["damage"])
        if effects.get("renew"):
            for name, law in self.study.get("factors", {}).items():
                if name in self.damage.get("redraw", []):
                    self.columns["factor", name][rows] = self.scope(rows).draw(law, len(rows), self.random)
            self.columns["damage"][rows] = self.scope(rows).value(self.damage.get("initial", 0))
        if "mode" in effects:
            self._set_mode(effects["mode"], rows)
        if "to" in effects:
            for state, chosen in self._share_out(effects["to"], rows):
                self._enter(state, chosen)
                if state in self.failed:
                    self._add("causes", cause, chosen, 1)
                    self._pay_price("failure", self.costs.get("failure", 0), chosen)

    def _share_out(self, shares, rows):
        """Pairs of a name and the rows that fall to it."""
        if isinstance(shares, str):
            return [(shares, rows)]
        draw = self.random.random(len(rows))
        pairs, lower = [], 0.0
        for name, share in shares.items():
            upper = lower + self.scope(rows).value(share)
            pairs.append((name, rows[(lower <= draw) & (draw < upper)]))
            lower = upper
        return pairs

    def _enter(self, state, rows):
        self.columns["state"][rows] = self.states.index(state)
        self.columns["entered"][rows] = self.columns["age"][rows]
        if state in self.failed:
            self.columns["failed_at"][rows] = self.columns["age"][rows]
        for event in self.events:
            if event.kind == "transition" and event.keys["from"] == state:
                law = event.keys.get("time", "exponential(rate=1)")
                self.columns["left", event.name][rows] = self.scope(rows).draw(law, len(rows), self.random)
                self.columns["clock", event.name][rows] = 0
        self._restart_schedules(state, rows)

    def _set_mode(self, mode, rows):
        changing = rows[~self.holds(mode, rows)]
        group = self.group_of[mode]
        self.columns["mode", group][changing] = self.modes[group]["states"].index(mode)
        self._restart_schedules(mode, changing)

    def _restart_schedules(self, entered, rows):
        for event in self.events:
            if event.kind == "inspection" and event.keys.get("counted_from") == entered:
                self.columns["left", event.name][rows] = inspection_time(event.keys, 0)
                self.columns["number", event.name][rows] = 0

    # Totals

    def _add(self, section, name, rows, amount):
        if (section, name) not in self.totals:
            self.totals[section, name] = np.zeros(len(self))
        self.totals[section, name][rows] += amount

    def _discount(self, rows, age):
        return np.exp(-self.scope(rows).value(self.costs.get("discount", 0)) * (age - self.totals_from))

    def _pay(self, table, name, rows):
        if name in self.costs.get(table, {}):
            self._pay_price(f"{table}.{name}", self.costs[table][name], rows)

    def _pay_price(self, item, price, rows):
        amount = self.scope(rows).value(price) * self._discount(rows, self.columns["age"][rows])
        self._add("cost_items", item, rows, amount)

    def pay_initial_cost(self):
        self._pay_price("initial", self.costs.get("initial", 0), EVERY_ROW)

    def _total_time(self, rows):
        """Adds the time since the last call, in which the rows' states and modes have not changed."""
        start = self.columns["totalled_to"][rows]
        end = self.columns["age"][rows]
        scope = self.scope(rows)
        rate = scope.value(self.costs.get("discount", 0))
        if np.all(rate == 0):
            discounted_time = end - start
        else:
            discounted_time = (self._discount(rows, start) - self._discount(rows, end)) / rate
        for name in [*self.states, *self.measures]:
            value = scope.value(self.measures.get(name, name))
            self._add("time", name, rows, value * (end - start))
            if name in self.costs.get("states", {}):
                price = scope.value(self.costs["states"][name])
                self._add("cost_items", f"states.{name}", rows, price * value * discounted_time)
        self.columns["totalled_to"][rows] = end
