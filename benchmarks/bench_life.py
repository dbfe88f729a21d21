"""The exact solver in calendar time."""

import tracemalloc
from pathlib import Path

from common import SIMULATE, import_baseline, in_histories, ratio, report, report_time, shipped, solving, wall

import mspm_uq as uq

NEEDS = ["baseline", "cases"]
ROWS = 8
HARSH = uq.Study(
    model={"states": ["a", "b", "c", "failed"], "failed": ["failed"], "initial": {"a": 0.8, "b": 0.2}},
    transitions={
        "start": {"from": "a", "to": {"b": 0.7, "a": 0.3}, "time": "fixed(value=2.93)"},
        "grow": {
            "from": "b",
            "to": {"c": 0.7, "a": 0.3},
            "time": "gamma(shape=3.23, scale=0.345)",
            "pace": "0.5 + age / 10",
        },
        "break": {
            "from": "c",
            "to": {"failed": 0.7, "a": 0.3},
            "rate": "0.789 if sojourn > 0.35 else 0.05",
            "pace": "1 if age < 3.08 else 0.322",
        },
        "mend": {"from": "c", "to": "a", "rate": 2.16},
    },
    run={"horizon": 10},
)
"""A fixed delay in a loop, whose jumps no grid follows."""


def grid(points):
    return {"grid.tau": {"low": 3.5, "high": 4.5, "points": points}}


def main(path, cases):
    baseline = import_baseline(path)
    uprated, inspected = (
        uq.load(Path(cases, "life", f"weld-{name}.toml")) for name in ("uprated", "inspected")
    )
    law = {"parameters.tau": 4, "transitions.initiation.time": "weibull(shape=2, scale=tau)"}
    uprated, inspected = uprated.replace(law), inspected.replace(law)
    shocked = shipped("weld_shocks").to_dict()
    extra = {f"parameters.{name}": shocked["parameters"][name] for name in ("mu", "delta", "epsilon")}
    for name, study, target in (
        ("Uprated and inspected weld", uprated, "<= 100000"),
        ("The same with shocks", uprated.replace(extra | {"shocks": shocked["shocks"]}), "<= 1000000"),
        (
            "With shocks under which clocks continue",
            uprated.replace(extra | {"shocks": shocked["shocks"] | {"clock": "continue"}}),
            "<= 680000",
        ),
    ):
        # A run also makes a pilot solve, so the cost of one more is the difference between two grids.
        few, more = (solving(study.replace(grid(points))) for points in (2, 2 + ROWS))
        histories = in_histories(lambda few=few, more=more: (more() - few()) / ROWS, baseline, 5)
        report(f"{name}: one solve, in hand-written histories", histories, target, "")
    both = (solving(timed.replace(grid(256))) for timed in (inspected, shipped("weld")))
    report_time("Inspected weld against the plain one", ratio(*both, 21), "<= 3")
    tried, simulated = (
        wall(lambda study=study: uq.run(study, threads=1)) for study in (HARSH, HARSH.replace(SIMULATE))
    )
    report_time(
        "A run that gives up the exact solver, against simulation at once", ratio(tried, simulated, 3), "<= 2"
    )
    peaks = []
    for points in (81, 321):
        tracemalloc.start()
        uq.run(uprated.replace({"run.points": points}))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    report("Peak memory, with four times the cells", peaks[1] / peaks[0], "<= 8")
