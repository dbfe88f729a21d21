"""The renewal solver."""

import tracemalloc

import numpy as np
from common import (
    import_baseline,
    in_histories,
    ratio,
    report,
    report_speed,
    report_time,
    shipped,
    solving,
    wall,
)

import mspm_uq as uq

NEEDS = ["baseline"]


def ladder(states):
    """A row of Weibull stages, each with a repair, under the weld's shocks."""
    names = [f"s{i}" for i in range(states)]
    law = f"weibull(shape=2, scale={100 / states})"
    wear = {f"wear{i}": {"from": names[i], "to": names[i + 1], "time": law} for i in range(states - 1)}
    mend = {
        f"mend{i}": {"from": names[i], "to": "s0", "rate": 0.01, "repair": True} for i in range(1, states - 1)
    }
    shocks = {
        "rate": 1 / 15,
        "extreme": "1 - exp(-1e-4 * shocks)",
        "acceleration": "1.3**shocks",
        "clock": "restart",
    }
    run = {"horizon": 80, "solver": "renewal"}
    return uq.Study(
        model={"states": names, "failed": names[-1:]}, transitions=wear | mend, shocks=shocks, run=run
    )


def main(path):
    baseline = import_baseline(path)
    factors = {
        "delta": "uniform(low=1e-4, high=2e-4)",
        "epsilon": "uniform(low=0.2, high=0.4)",
        "tau": "uniform(low=3, high=5)",
    }
    rows = shipped("weld_shocks", {"factors": factors, "run.samples": 1024})
    histories = in_histories(solving(rows), baseline) / 1024
    report("One renewal solve with new values, in hand-written histories", histories, unit="")
    report_speed("Renewal rows on two threads against one", ratio(solving(rows), solving(rows, threads=2), 3))
    function = rows.function(list(factors), threads=1)
    matrix = np.random.default_rng(1).uniform([1e-4, 0.2, 3], [2e-4, 0.4, 5], (1024, 3))
    both = wall(lambda: function(matrix)), wall(lambda: uq.run(rows, threads=1))
    report_time("`study.function` against a run with as many samples", ratio(*both, 3), "<= 1.5")
    plain = shipped("weld", {"factors.tau": factors["tau"], "run.samples": 4096})
    report_speed("The same without shocks", ratio(solving(plain), solving(plain, threads=2)), ">= 1.7")
    alone = shipped("weld_plant", {"network.what_if": []})
    report_time(
        "The weld in its network: what-if against the study itself",
        ratio(solving(shipped("weld_plant")), solving(alone), 3) - 1,
        "<= 3",
    )
    for name, study in (
        ("6 states", ladder(6)),
        ("60 states", ladder(60)),
        ("the weld with shocks", shipped("weld_shocks")),
        ("the same at ten times the horizon", shipped("weld_shocks", {"run.horizon": 800})),
    ):
        seconds = min(solving(study)() for _ in range(3))
        tracemalloc.start()
        uq.run(study)
        report(
            f"Renewal, {name}", 1e3 * seconds, unit=f" ms, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        )
        tracemalloc.stop()
