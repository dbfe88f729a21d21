"""Seeded random studies that cross damage, readings, modes, inspections, costs, `by_unit` and fleets.

Rates and growths have pulses and cycles in age, and zones in depth. Each feature is left out of many studies,
so that the exact engines get their share. Failure is likely enough for plain simulation to see. All numbers
are illustrative.
"""

from typing import NamedTuple

import numpy as np
from reference_histories import Histories
from reference_simulator import Settings

THRESHOLD = 3
# The reference's step. Every jump in age falls on a multiple of it, or on a pulse's extra times.
STEP = 0.05
# A path crosses a zone in depth within a few usual steps, so those are halved.
STEP_WITH_ZONES = 0.025
STEP_WITH_RECORDS = STEP / 4
# The reference blurs an exact reading, which must so lie well away from where the density of damage jumps.
CLEARANCE = 0.2
# Sightings are those of one of this many simulated lives.
CANDIDATE_LIVES = 200
# Few, to keep the runs short. The stated errors must allow for that.
SHARED_SAMPLES = 16
# From this seed on, a study has inspections whose outcomes are known, and a requirement.
FIRST_WITH_FINDS = 1000
# From this one on, some curves are a plant's record, which repeats.
FIRST_WITH_RECORDS = 2000
TWO_SIZES = {"pool": ["fixed(value=0.3)", "fixed(value=0.7)"]}


class CrossedModel(NamedTuple):
    study: dict
    settings: Settings


def crossed_model(seed):
    builder = Builder(seed)
    builder.add_states()
    if builder.chance(0.35):
        builder.add_modes()
    if builder.chance(0.75):
        builder.add_damage()
    builder.add_transitions()
    if builder.chance(0.12):
        builder.add_shocks()
    has_finds = seed >= FIRST_WITH_FINDS and (seed < FIRST_WITH_RECORDS or builder.chance(0.3))
    if has_finds or builder.chance(0.6):
        builder.add_inspections()
    if builder.chance(0.6):
        builder.add_costs()
    question = builder.pick("new", "history", "history", "history", "fleet", "fleet", "fleet", "units")
    if has_finds:
        builder.add_inspected_history()
    elif question == "history":
        builder.add_history()
    elif question == "fleet" and builder.can_fail:
        builder.add_fleet()
    elif question == "units" and builder.can_fail:
        builder.study["run"]["units"] = 3
    if seed >= FIRST_WITH_FINDS and builder.can_fail and "fleet" not in builder.study:
        builder.add_requirement()
    return CrossedModel(builder.study, builder.settings())


class Builder:
    def __init__(self, seed):
        self.seed = seed
        self.random = np.random.default_rng(seed)
        self.step = STEP
        self.extra_times = []
        self.horizon = self.pick(8, 10, 12)
        run = {"horizon": self.horizon, "points": self.pick(2, 3, 5, 6), "seed": seed, "failure_levels": []}
        self.study = {"parameters": {"load": 1}, "factors": {}, "transitions": {}, "run": run}
        self.has_initiation = self.chance(0.5)
        self.has_repair_state = self.chance(0.2)
        self.can_fail = self.chance(0.88)
        self.has_weather = False
        self.has_plan = False

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def number(self, low, high):
        return float(f"{self.random.uniform(low, high):.3g}")

    def time(self, low, high):
        """A multiple of the step."""
        return round(STEP * round(self.random.uniform(low, high) / STEP), 2)

    def settings(self):
        return Settings(step=self.step, extra_times=tuple(self.extra_times), seed=self.seed)

    # Multipliers of a rate, a pace or a growth

    def pulse(self):
        """A short excursion that does the harm of one to three units of time."""
        centre = self.number(0.5, self.horizon - 0.5)
        width = self.pick(0.002, 0.02, 0.1)
        height = round(self.number(1, 3) / (2 * width), 1)
        if self.chance(0.5):
            self.extra_times += list(centre + width * np.linspace(-4, 4, 81))
            return f"(1 + {height} * exp(-((age - {centre}) / {width})**2))"
        start, end = round(centre - width, 3), round(centre + width, 3)
        self.extra_times += list(np.linspace(start, end, 41))
        return self.pick(
            f"({height} if {start} < age < {end} else 1)", f"(1 + {height} * (abs(age - {centre}) < {width}))"
        )

    def cycle(self):
        period = self.pick(0.2, 0.5, 1, 2)
        if period >= 1 and self.chance(0.6):
            return f"(1 + {self.number(0.5, 0.95)} * sin(2 * pi * age / {period}))"
        return f"(2 if age % {period} < {self.time(0.2 * period, 0.6 * period)} else {self.pick(0, 0.4)})"

    def curve(self):
        curves = self.study.setdefault("curves", {})
        name = f"duty{len(curves)}"
        curves[name] = {
            "x": [0, self.time(1, 4), self.time(4.5, 8)],
            "y": [self.number(0.3, 2) for _ in range(3)],
            "between": self.pick("step", "linear", "log"),
            "outside": "hold",
        }
        return f"{name}(age)"

    def record(self):
        """Readings a quarter of a step apart, so that there are several hundred up to the horizon."""
        self.step = STEP_WITH_RECORDS
        curves = self.study.setdefault("curves", {})
        name = f"duty{len(curves)}"
        count = self.pick(8, 60, 200)
        at = np.arange(count)
        heights = (1 + 0.7 * np.sin(2 * np.pi * at / count)) * self.random.uniform(0.5, 1.5, count)
        heights[: self.pick(0, count // 4)] = 0.01
        curves[name] = {
            "x": (self.time(-2, 2) + STEP_WITH_RECORDS * at).tolist(),
            "y": heights.tolist(),
            "between": self.pick("step", "step", "linear"),
            "outside": "repeat",
        }
        return self.pick(f"{name}(age)", f"{name}(age)", f"{name}(age + 0.5)**1.5")

    def zone(self):
        self.step = min(self.step, STEP_WITH_ZONES)
        depth = self.number(1, 2.5)
        return self.pick(
            f"(1 + 3 * exp(-((damage - {depth}) / 0.15)**2))",
            f"(1 - 0.85 * exp(-((damage - {depth}) / 0.05)**2))",
            f"({self.pick(0.2, 3)} if {depth} < damage < {depth + 0.2:.3g} else 1)",
        )

    def in_age(self, expression, probability):
        if self.seed >= FIRST_WITH_RECORDS and self.chance(1.5 * probability):
            return f"{expression} * {self.record()}"
        if not self.chance(probability):
            return expression
        return f"{expression} * {self.pick(self.pulse, self.pulse, self.cycle, self.cycle, self.curve)()}"

    def in_weather(self, expression):
        if self.has_weather and self.chance(0.5):
            return f"{expression} * (1 + {self.number(0.5, 2)} * storm)"
        return expression

    def with_factor(self, expression, probability=0.2):
        """Times the factor `quality`, which is either shared or differs by unit."""
        if not self.chance(probability):
            return expression
        if "quality" not in self.study["factors"]:
            two_kinds = {"pool": ["fixed(value=0.7)", "fixed(value=1.6)"], "weights": [2, 1]}
            self.study["factors"]["quality"] = self.pick("uniform(low=0.5, high=1.6)", two_kinds)
            if self.chance(0.6):
                self.study["run"].setdefault("by_unit", []).append("quality")
            else:
                self.study["run"]["samples"] = SHARED_SAMPLES
        return f"{expression} * quality"

    # The tables

    def add_states(self):
        states = ["flawed"]
        if self.has_initiation:
            states.insert(0, "sound")
        if self.has_repair_state or not self.can_fail:
            states.append("repair")
        self.study["model"] = {"states": states}
        if self.can_fail:
            states.append("leak")
            self.study["model"]["failed"] = ["leak"]
        if self.has_initiation and self.chance(0.25):
            self.study["model"]["initial"] = {"sound": 0.7, "flawed": 0.3}
        self.new = states[0]
        self.broken = states[-1]

    def add_modes(self):
        self.study["modes"] = {}
        self.has_plan = self.chance(0.4)
        self.has_weather = not self.has_plan or self.chance(0.3)
        if self.has_plan:
            self.study["modes"]["plan"] = {"states": ["usual", "watched"]}
        if self.has_weather:
            onset = self.with_factor(self.in_age(str(self.number(0.2, 0.8)), 0.25), 0.1)
            self.study["modes"]["weather"] = {
                "states": ["calm", "storm"],
                "rates": {"calm": {"storm": onset}, "storm": {"calm": self.number(0.3, 1.5)}},
                "initial": self.pick("calm", {"calm": 0.6, "storm": 0.4}),
            }
        mode = "storm" if self.has_weather else "watched"
        self.study["model"]["measures"] = {"outage": f"{self.broken} * {mode}"}

    def add_damage(self):
        factors = self.study["factors"]
        damage = self.study["damage"] = {"threshold": THRESHOLD, "redraw": []}
        if self.has_initiation and self.chance(0.8):
            damage["states"] = ["flawed"]
        elif "repair" in self.study["model"]["states"]:
            damage["states"] = ["sound", "flawed"] if self.has_initiation else ["flawed"]
        if not self.can_fail or (self.has_repair_state and self.chance(0.3)):
            damage["to"] = "repair"
            damage["renew"] = self.chance(0.5)
        if self.chance(0.35):
            factors["flaw"] = self.pick(
                "lognormal(median=0.4, error_factor=2)", "uniform(low=0.1, high=0.9)", TWO_SIZES
            )
            damage["initial"] = "flaw"
            damage["redraw"].append("flaw")
        elif self.chance(0.4):
            damage["initial"] = 0.3
        kind = self.pick("growth", "growth", "growth", "growth", "gamma", "wiener")
        if kind == "growth":
            self.add_deterministic_growth()
            return
        speed = self.with_factor(self.in_weather(self.in_age(f"{self.number(0.2, 0.35)} * load", 0.5)), 0.1)
        if kind == "gamma":
            scale = self.number(0.1, 0.4)
            damage["gamma"] = {"shape_rate": f"{speed} / {scale}", "scale": scale}
        else:
            damage["growth"] = speed
            damage["noise"] = self.number(0.15, 0.4)

    def add_deterministic_growth(self):
        damage = self.study["damage"]
        median = str(self.number(0.18, 0.35))
        is_own_to_flaw = self.chance(0.8)
        if is_own_to_flaw and "flaw" in damage["redraw"] and self.chance(0.5):
            median += " * (0.5 + flaw)"
        elif is_own_to_flaw and self.chance(0.3):
            median += " * load"
        self.study["factors"]["speed"] = f"lognormal(median={median}, error_factor={self.number(1.6, 2.5)})"
        if is_own_to_flaw:
            damage["redraw"].append("speed")
        else:
            self.study["run"].setdefault("by_unit", []).append("speed")
        growth = "speed * load" + self.pick("", "", " * (0.5 + 0.5 * damage)", " * (1.8 - 0.45 * damage)")
        if self.chance(0.25):
            growth += f" * {self.zone()}"
        damage["growth"] = self.with_factor(self.in_weather(self.in_age(growth, 0.5)), 0.1)

    def timing(self, mean_time, may_read_damage):
        """The keys that say when a transition fires."""
        if may_read_damage and self.chance(0.7):
            rate = f"{1 / mean_time:.3g} * " + self.pick("abs(damage)", "damage**2 / 2", self.zone())
            return {"rate": self.with_factor(self.in_weather(self.in_age(rate, 0.3)))}
        if self.chance(0.55):
            rate = f"{1 / mean_time:.3g} * load" + self.pick("", "", "", " * sojourn / 3", " * age / 5")
            return {"rate": self.with_factor(self.in_weather(self.in_age(rate, 0.35)))}
        scale = self.with_factor(f"{mean_time} / load")
        keys = {
            "time": self.pick(
                f"weibull(shape={self.number(0.8, 3)}, scale={scale})",
                f"lognormal(median={scale}, error_factor=3)",
                f"uniform(low=1, high=2 * {scale})",
            )
        }
        pace = self.in_weather(self.in_age("1", 0.35))
        if pace != "1":
            keys["pace"] = pace
        return keys

    def renewal(self):
        """The keys that say what a repair does to the damage."""
        if "damage" not in self.study:
            return {}
        return {"renew": True} if self.chance(0.85) else {"damage": "0.4 * damage"}

    def add_transitions(self):
        transitions = self.study["transitions"]
        has_damage = "damage" in self.study
        if self.has_initiation:
            transitions["start"] = {"from": "sound", "to": "flawed", **self.timing(self.number(2, 5), False)}
        if not has_damage or self.chance(0.45):
            timing = self.timing(self.number(12, 30) if has_damage else self.number(5, 12), has_damage)
            transitions["burst"] = {"from": "flawed", "to": self.broken, **timing}
        if "repair" in self.study["model"]["states"]:
            timing = self.pick(
                {"rate": 1.5}, {"time": "fixed(value=0.5)"}, {"time": "uniform(low=0.2, high=1)"}
            )
            transitions["mend"] = {"from": "repair", "to": self.new, **timing, **self.renewal()}
            if self.has_plan:
                transitions["mend"]["mode"] = "usual"
        if self.chance(0.12):
            delay = f"fixed(value={self.pick(3, 4, 5.5)})"
            transitions["replace"] = {"from": "flawed", "to": self.new, "time": delay, **self.renewal()}

    def add_shocks(self):
        shocks = self.study["shocks"] = {
            "rate": self.in_weather(self.in_age("0.3", 0.3)),
            "clock": "continue",
        }
        if self.can_fail:
            shocks["extreme"] = self.number(0.02, 0.1)
        if "damage" in self.study:
            shocks["damage"] = self.pick(0.3, "exponential(rate=4)")

    def add_inspections(self):
        probabilities = [1, self.number(0.3, 0.8), "1 - exp(-sojourn / 3)", "0.3 + 0.4 * (age > 4.2)"]
        if "damage" in self.study:
            probabilities += [
                "1 - exp(-(damage / 2)**2)",
                "1 - exp(-(damage / 2)**2)",
                "0.8 * (damage > 1.5)",
            ]
        if self.has_weather:
            probabilities.append("0.7 - 0.5 * storm")
        repair = {"probability": self.pick(*probabilities), "to": self.new, **self.renewal()}
        if "repair" in self.study["model"]["states"] and self.chance(0.7):
            repair = {
                "probability": repair["probability"],
                "to": self.pick("repair", {"repair": 0.7, "flawed": 0.3}),
            }
            if "flawed" in repair["to"] and "damage" in self.study:
                repair["damage"] = "damage"
        elif "damage" in self.study and not self.has_initiation and self.chance(0.4):
            del repair["to"]
        schedule = self.pick(
            {"every": self.pick(2, 2.5, 3, 4)},
            {"every": self.pick(2, 2.5, 3, 4)},
            {"every": 3, "first": self.time(0.5, 4)},
            {"at": [self.time(1, 4), self.time(4.5, 7.5)]},
            {"every": self.pick(2, 3), "counted_from": self.new},
        )
        if self.has_weather and self.chance(0.25):
            schedule["when"] = "calm"
        inspections = self.study["inspections"] = {"look": {**schedule, "finds": {"flawed": repair}}}
        if self.has_plan:
            inspections["look"]["finds"] = {"flawed": {"probability": 0.6, "mode": "watched"}}
            inspections["closer"] = {"every": 1.5, "when": "watched", "finds": {"flawed": repair}}
            repair["mode"] = "usual"
            if self.chance(0.6):
                inspections["closer"]["counted_from"] = "watched"

    def add_costs(self):
        priced = [*self.study["model"]["states"], *self.study["model"].get("measures", [])]
        costs = self.study["costs"] = {
            "states": {name: self.number(0.1, 1) for name in priced if self.chance(0.6)},
            "transitions": {
                name: self.number(1, 3) for name in self.study["transitions"] if self.chance(0.6)
            },
        }
        if self.can_fail:
            costs["failure"] = self.with_factor(str(self.number(3, 10)), 0.1)
        if self.chance(0.5):
            costs["initial"] = self.number(1, 3)
        if self.chance(0.5):
            costs["discount"] = self.number(0.02, 0.15)
        if "inspections" in self.study:
            costs["inspections"] = {name: self.number(0.3, 1) for name in self.study["inspections"]}
            costs["finds"] = {self.pick("look", "look.flawed"): self.number(1, 3)}

    # What is known of a unit

    def sightings(self, times, sd):
        """What one simulated life that works throughout would show, with readings of that error."""
        lives = Histories(self.study, times[-1] + 1, self.random)
        lives.start(CANDIDATE_LIVES, {})
        for time in times:
            lives.advance(time, self.settings().grid(time))
            lives.columns["state at", time] = lives.columns["state"].copy()
            lives.columns["damage at", time] = lives.columns["damage"].copy()
            lives.keep(lives.is_in(lives.working))
        seen = []
        for time in times:
            state = lives.states[lives.columns["state at", time][0]]
            sighting = {"time": time, "state": state}
            if "damage" in self.study:
                size = float(lives.columns["damage at", time][0])
                sighting["damage"] = round(max(size + self.random.normal(0, sd), 0), 2)
                sighting["sd"] = sd
            seen.append(sighting)
        return seen

    def may_be_exact(self, sighting):
        """Whether the reference can take this reading without an error."""
        damage = self.study["damage"]
        initial = damage.get("initial", 0)
        if sighting["time"] == 0:
            return initial == "flaw" and 0.2 < sighting["damage"] < 0.8
        if "shocks" in self.study or sighting["state"] == "repair":
            return False
        if sighting["state"] == "sound" and sighting["damage"] == initial:
            return True
        # If the reading left the future certain, the reference would blur a step in time.
        future_is_random = (
            "speed" not in self.study["factors"] or self.study["factors"].get("flaw", TWO_SIZES) != TWO_SIZES
        )
        future_is_random |= damage.get("states") == ["flawed"] and self.has_initiation
        lowest = 0.9 if initial == "flaw" else initial
        return future_is_random and lowest + CLEARANCE < sighting["damage"] < THRESHOLD - CLEARANCE

    def add_history(self):
        times = sorted({self.pick(0, 2, 3, 4, self.time(1, 5)) for _ in range(self.pick(1, 1, 2, 3))})
        sd = self.pick(0, 0.15, 0.3)
        seen = self.sightings(times, sd)
        has_exact_reading = False
        for sighting in seen:
            if "damage" in sighting and self.chance(0.8):
                if sd == 0 and not has_exact_reading and self.may_be_exact(sighting):
                    has_exact_reading = True
                    del sighting["sd"]
                elif sd == 0:
                    sighting["sd"] = 0.3
                if self.chance(0.6):
                    del sighting["state"]
                continue
            sighting.pop("damage", None)
            sighting.pop("sd", None)
            if self.has_initiation and sighting["state"] != "repair" and self.chance(0.4):
                sighting["state"] = ["sound", "flawed"]
        self.study["history"] = {"seen": seen}

    def add_inspected_history(self):
        """What the inspections of one simulated life found. Some come with a reading, or before a visit."""
        times = sorted({self.pick(0, 2, 3, 4, self.time(1, 5)) for _ in range(self.pick(1, 2, 2, 3))})
        seen = [{"time": time, "inspection": self.pick(*self.study["inspections"])} for time in times]
        if self.chance(0.3):
            seen.append({"time": round(times[-1] + self.pick(0, 0.5, 2.5), 2)})
        lives = Histories(self.study, self.horizon, self.random)
        lives.suspended = {sighting.get("inspection") for sighting in seen}
        lives.start(CANDIDATE_LIVES, {})
        for index, sighting in enumerate(seen):
            lives.advance(sighting["time"], self.settings().grid(self.horizon))
            if "inspection" in sighting:
                lives.columns["found", index] = lives.make_inspection(sighting["inspection"])
            lives.columns["state at", index] = lives.columns["state"].copy()
            lives.columns["damage at", index] = lives.columns["damage"].copy()
            lives.keep(lives.is_in(lives.working))
        # Most lives have no find, so half of the studies take one that has.
        has_find = np.any([lives.columns["found", index] != "" for index in range(len(times))], axis=0)
        life = has_find.argmax() if self.chance(0.5) else 0
        for index, sighting in enumerate(seen):
            if "inspection" in sighting:
                found = lives.columns["found", index][life] or False
                sighting["found"] = self.pick(found, found, found, bool(found), [False, "flawed"])
            else:
                sighting["state"] = lives.states[lives.columns["state at", index][life]]
            if "damage" in self.study and not sighting.get("found") and self.chance(0.25):
                sighting["damage"] = round(float(lives.columns["damage at", index][life]), 2)
                sighting["sd"] = 0.4
        self.study["history"] = {"seen": seen}

    def add_requirement(self):
        """Its periods are those between the output times."""
        seen = self.study.get("history", {}).get("seen")
        span = self.horizon - (seen[-1]["time"] if seen else 0)
        per = span / (self.study["run"]["points"] - 1)
        self.study["requirements"] = {"each": {"per": per, "at_most": 0.2}}

    def add_fleet(self):
        ages = [self.pick(0, 2, 3, 4, 6, self.time(0.5, 6), self.time(0.5, 6)) for _ in range(3)]
        values = {"unit": ["A", "B", "C"], "age": ages}
        fleet = self.study["fleet"] = {"values": values, "ahead": self.pick(0.5, 2, 3, 4, 7)}
        sd = self.pick(0, 0.25, 0.4)
        seen = [self.sightings([age], sd)[0] for age in ages]
        if self.chance(0.35):
            fleet["state"] = "state"
            values["state"] = [sighting["state"] if self.chance(0.8) else "" for sighting in seen]
        if "damage" in self.study and self.chance(0.6):
            fleet["damage"] = "depth"
            values["depth"] = [sighting["damage"] if self.chance(0.85) else "" for sighting in seen]
            errors = [sd or (0 if self.may_be_exact(sighting) else 0.3) for sighting in seen]
            if len(set(errors)) == 1:
                fleet["sd"] = errors[0]
            else:
                fleet["sd"] = "error"
                values["error"] = errors
        if self.chance(0.35):
            fleet["covariates"] = {"load": "load"}
            values["load"] = [self.pick(0.8, 1, 1.25) for _ in ages]
            if self.chance(0.4):
                # A covariate may be a factor. It comes first, as the laws of others may use it.
                del self.study["parameters"]["load"]
                self.study["factors"] = {"load": "uniform(low=0.7, high=1.4)", **self.study["factors"]}
                self.study["run"]["samples"] = SHARED_SAMPLES
        if self.chance(0.2):
            fleet["count"] = "count"
            values["count"] = [2, 1, 1]
