"""The eight-input Sobol study at 1,024 base samples, on all threads, as the command runs it."""

import time

from common import import_baseline, report, shipped, wall

import mspm_uq as uq

NEEDS = ["baseline"]


def main(path):
    baseline, study = import_baseline(path), shipped("weld_sobol")
    uq.run(study.replace({"sensitivity.samples": 4, "run.samples": 2}))
    baseline.simulate(1)
    row = wall(lambda: baseline.simulate(10**6))
    rows = [row() for _ in range(5)]
    started = time.perf_counter()
    solve = uq.run(study).summary["seconds"]["solve"]
    seconds = time.perf_counter() - started
    rows += [row() for _ in range(5)]
    report(
        "Eight-input Sobol study: share of the time in the solver", 100 * solve / seconds, ">= 85", unit="%"
    )
    label = "Against 10,240 rows of a million hand-written histories (from 10 rows)"
    report(label, 10_240 * sum(rows) / len(rows) / seconds, ">= 100")
