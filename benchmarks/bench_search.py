"""How many solves, for each row, bounds and policies take."""

from common import report, shipped

import mspm_uq as uq

NEEDS = []


def main():
    ranges = {"tau": (3, 5), "P_D": (0.005, 0.013), "P_C": (5e-4, 2e-3), "a_M": (7, 12)}
    imprecise = {name: {"low": low, "high": high} for name, (low, high) in ranges.items()}
    report(
        "Bounds on the weld and its states, over four intervals",
        1 + uq.run(shipped("weld", {"imprecise": imprecise})).summary["bounds"]["points"],
        unit="",
    )
    wear = {"from": "up", "to": "down", "time": "weibull(shape=2, scale=1e4 * tau * P_D / (P_C * a_M))"}
    monotone = uq.Study(
        parameters={name: span[0] for name, span in ranges.items()},
        model={"states": ["up", "down"], "failed": "down"},
        transitions={"wear": wear},
        imprecise=imprecise,
        run={"horizon": 80},
    )
    report(
        "Bounds over four intervals, with every output monotone",
        1 + uq.run(monotone).summary["bounds"]["points"],
        "<= 40",
        "",
    )
    changes = {"factors": False, "parameters.flaws": 4e-4, "policy.information": False}
    changes |= {"policy.choose.interval": {"low": 1, "high": 30}}
    one = shipped("piping_policy", changes)
    report("The best of one range", 2 + uq.run(one).policy["tried"], "<= 100", "")
    three = one.replace(
        {"parameters.care": 1, "parameters.watch": 1, "costs.initial": "2e3 * care + 1e3 * watch"}
        | {"transitions.flaw.rate": "flaws / care", "transitions.mend.rate": "0.8 * watch"}
        | {f"policy.choose.{name}": {"low": 0.2, "high": 5} for name in ("care", "watch")}
    )
    report("The best of three", 2 + uq.run(three).policy["tried"], "<= 1000", "")
