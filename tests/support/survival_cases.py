"""Models for survival biasing. An exact engine gives the truth of each. The numbers are illustrative."""

from typing import NamedTuple

import numpy as np
from cases import SIMULATE, arcs, chain, shipped

import mspm_uq as uq

RUN = {"horizon": 10, "points": 11, "failure_levels": []}
ROUNDING = 1e-12
"""An interval and an exact value that are this close are taken to meet."""


class Case(NamedTuple):
    study: uq.Study
    histories: int
    exact: uq.Study | None = None
    """If the study itself can only be simulated."""

    def simulated(self, changes=None):
        return uq.run(
            self.study.replace({**SIMULATE, "run.histories": self.histories, **(changes or {})}), threads=1
        )

    def truth(self):
        return uq.run((self.exact or self.study).replace({"run.solver": "renewal"}), threads=1)


def move(source, target, **timing):
    return {"from": source, "to": target, **timing}


def repairable(**tables):
    """Wear that is mended, or ends in one of two failures."""
    return uq.Study(
        model={
            "states": ["sound", "worn", "burst", "seized"],
            "failed": ["burst", "seized"],
            "measures": {"output": "sound + 0.6 * worn - 2 * seized"},
        },
        parameters={"k": 1},
        transitions={
            "wear": move("sound", "worn", time="weibull(shape=2, scale=4)"),
            "mend": move("worn", "sound", time="lognormal(median=0.5, error_factor=2)"),
            "burst": move("worn", "burst", time="weibull(shape=1.5, scale=20 / k)"),
            "seize": move("worn", {"seized": 0.7, "burst": 0.3}, rate="0.004 * k"),
        },
        costs={
            "failure": 500,
            "transitions": {"mend": 1, "seize": 40},
            "states": {"seized": 9},
            "discount": 0.05,
        },
        run=RUN,
        **tables,
    )


def with_modes():
    """The weather goes on switching after a failure, and a failed state costs more in a storm."""
    return repairable(
        modes={
            "weather": {
                "states": ["calm", "storm"],
                "rates": {"calm": {"storm": 0.4}, "storm": {"calm": 1.5}},
            }
        }
    ).replace(
        {
            "transitions.wear": move("sound", "worn", rate="0.2 + storm"),
            "transitions.mend": move("worn", "sound", rate="2 * calm"),
            "transitions.burst": move("worn", "burst", rate="0.002 + 0.03 * storm"),
            "model.measures.spill": "burst * storm",
            "costs.states.spill": 20,
        }
    )


def with_chances():
    """It may fail at the start, on a branch of its repair, and in an inspection."""
    finds = {"sound": {"probability": 0.002, "to": "seized"}, "worn": {"probability": 0.8, "to": "sound"}}
    return repairable(inspections={"look": {"every": 2.5, "finds": finds}}).replace(
        {
            "model.initial": {"sound": 0.9, "worn": 0.097, "burst": 0.003},
            "transitions.mend.to": {"sound": 0.995, "burst": 0.005},
            "costs.inspections": {"look": 30},
        }
    )


def with_shapes():
    """Hazards with no known integral, and a pace."""
    return repairable().replace(
        {
            "transitions.burst": move("worn", "burst", rate="0.01 * (1 + sojourn) + 0.2 * (6 < age < 6.3)"),
            "transitions.seize": move(
                "sound", "seized", time="weibull(shape=2, scale=90)", pace="1 + age / 5"
            ),
        }
    )


def hidden_route():
    """Nearly every history gives the same tiny value. About 3 in 2,000 take a route that is sure to fail."""
    transitions = {
        "stray": move("s0", "lost", rate=1.7e-4),
        "fall": move("lost", "s1", time="fixed(value=1)"),
    }
    return chain(
        {"rate": 1e-4}, transitions=transitions, costs={"failure": 1000, "initial": 50}, run=RUN
    ).replace({"model.states": ["s0", "lost", "s1"]})


def pumps():
    """Two of three must run. A trip takes a second one with it, through immediate transitions."""
    return uq.Study(
        net={
            "places": {"up": 3, "tripped": 0, "down": 0, "alarm": 0},
            "failed": "alarm > 0",
            "measures": {"running": "up", "strain": "down**2"},
        },
        transitions={
            "trip": arcs("up", "tripped", rate="0.03 * up"),
            "alone": arcs("tripped", "down", immediate=True, weight=0.99, guard="down == 0"),
            "both": {
                "inputs": {"tripped": 1, "up": 1},
                "outputs": {"down": 2},
                "immediate": True,
                "weight": 0.01,
            },
            "mend": arcs("down", "up", rate=6),
            "ring": arcs("", "alarm", immediate=True, guard="down >= 2", inhibitors={"alarm": 1}),
        },
        costs={
            "failure": 300,
            "transitions": {"mend": 1, "ring": 7},
            "states": {"down": 2},
            "discount": 0.05,
        },
        run=RUN,
    )


def cases():
    since = [{"time": 3, "state": "worn", "since": 2.6}]
    factor = {"parameters.k": False, "factors.k": "lognormal(median=1, error_factor=3)"}
    hidden = hidden_route().replace(
        {"factors.k": "lognormal(median=1, error_factor=3)", "transitions.t0.rate": "3e-4 * k"}
    )
    rare_wear = {"transitions.wear.time": "weibull(shape=2, scale=150)", "parameters.k": 8}
    return {
        "weld with shocks": Case(shipped("weld_shocks", {"run.points": 11, "run.failure_levels": []}), 5000),
        "repairable": Case(repairable(), 2000),
        "common failure": Case(repairable().replace({"parameters.k": 25}), 2000),
        "modes": Case(with_modes(), 2000),
        "chances": Case(with_chances(), 2000),
        "shapes": Case(with_shapes(), 2000),
        "skewed weights": Case(repairable().replace(rare_wear), 2000),
        "hidden route": Case(hidden_route(), 2000),
        "a state seen": Case(repairable(history={"seen": [{"time": 3, "state": "worn"}]}), 4000),
        "an entry seen": Case(repairable(history={"seen": since}), 4000),
        "a factor": Case(
            repairable().replace(factor | {"run.samples": 64}), 100, repairable().replace(factor)
        ),
        "a hidden route and a factor": Case(hidden.replace({"run.samples": 64}), 30, hidden),
        "a factor by unit": Case(repairable().replace(factor | {"run.by_unit": ["k"]}), 20_000),
        "Markov net": Case(pumps(), 2000),
        "net with Weibull lives": Case(
            shipped("weld_net", {"run.points": 11}), 20_000, shipped("weld", {"run.points": 11})
        ),
    }


def holds(estimate, truth):
    """Whether each interval meets the exact one, which is narrow."""
    low, high = estimate.ci.reindex_like(truth.ci).values
    least, most = truth.ci.values
    return (low <= most + ROUNDING) & (least <= high + ROUNDING) | np.isnan(least)
