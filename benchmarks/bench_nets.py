"""The net simulator."""

import rebop
import rivals
from common import (
    COUNT,
    SIMULATE,
    ratio,
    report,
    report_speed,
    report_time,
    shipped,
    solving,
    to_unit_error,
    wall,
)

import mspm_uq as uq

NEEDS = []


def mass_action(places, reactions, horizon):
    """One history of a net whose reactions are (constant, inputs, outputs), for us and for rebop."""
    theirs, transitions = rebop.Gillespie(), {}
    for index, (constant, inputs, outputs) in enumerate(reactions):
        theirs.add_reaction(constant, inputs, outputs)
        rate = " * ".join([str(constant), *inputs])
        transitions[f"t{index}"] = {
            "inputs": dict.fromkeys(inputs, 1),
            "outputs": dict.fromkeys(outputs, 1),
            "rate": rate,
        }
    # Twenty histories to rebop's one, of a twentieth of the length: the same number of events.
    run = {"horizon": horizon / 20, "points": 11, "histories": 20, "solver": "monte-carlo"}
    ours = uq.Study(net={"places": places}, transitions=transitions, run=run)
    return wall(lambda: theirs.run(places, tmax=horizon, nb_steps=10, rng=1)), solving(ours)


def fleets(count, size, horizon):
    """Independent fleets, whose members fail, wait and are mended."""
    places = {f"{state}{i}": size * (state == "up") for i in range(count) for state in ("up", "down", "busy")}
    steps = ((1.0, "up", "down"), (5.0, "down", "busy"), (5.0, "busy", "up"))
    return mass_action(
        places, [(rate, [f"{a}{i}"], [f"{b}{i}"]) for i in range(count) for rate, a, b in steps], horizon
    )


def main():
    for count in (1, 2, 5):
        report_speed(
            f"Events a second against rebop, {3 * count} transitions",
            ratio(*fleets(count, 20, 2e5 / count), 5),
            ">= 1",
        )
    fixed = {
        **SIMULATE,
        "factors.temperature": False,
        "parameters.temperature": 330,
        "run.histories": 100_000,
    }
    biased = shipped("two_out_of_three", fixed)
    study = biased.replace(COUNT)
    report_speed(
        "Two-out-of-three, with Weibull lives, to the same error in failure, against counting failures",
        ratio(to_unit_error(study), to_unit_error(biased), 5),
        ">= 10",
    )
    report_speed(
        "Two-out-of-three, counting, against SimPy",
        50 * ratio(wall(lambda: rivals.two_out_of_three(2000)), solving(study), 21),
        ">= 50",
    )
    report("Its failure by this simulator, 1e5 histories", uq.run(study).summary["failure"]["mean"], unit="")
    report("By SimPy, 2e4", rivals.two_out_of_three(20_000), unit="")
    for few in (3, 10):
        many, some = (fleets(count, 1, 4e6 / count)[1] for count in (10 * few, few))
        report_time(f"Cost of an event, {10 * few} components against {few}", ratio(many, some, 5), "<= 2")
