"""How often the 95% interval of a simulated cost rate holds the exact one.

Each model is solved exactly as it stands. A mode that changes nothing then sends it to the simulator.
Usage: python validation/cost_rate_coverage.py [SEEDS]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from plan_studies import DELAY, REPLACEMENT, WEATHER

import mspm_uq as uq

AGE = REPLACEMENT.replace({"policy": False})
BY_CALENDAR = {
    name: value for name, value in DELAY.inspections["look"].to_dict().items() if name != "counted_from"
}
MODELS = {
    "delay time": DELAY,
    "replacement by age": AGE,
    "a dear failure in one cycle of 8,000": AGE.replace(
        {"parameters.keep": 0.33, "costs.transitions.fail": 1e4}
    ),
    "a lognormal life with sigma 1.5": AGE.replace(
        {"parameters.keep": 3000, "transitions.fail.time": "lognormal(mu=1, sigma=1.5)"}
    ),
    "delay time, inspected by the calendar": uq.Study(
        **DELAY.to_dict() | {"inspections": {"look": BY_CALENDAR}}
    ),
}

if __name__ == "__main__":
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    for name, study in MODELS.items():
        exact = uq.run(study).summary["cost_rate"]["mean"]
        settings = {"modes": WEATHER, "run.histories": 2000, "run.confidence": 0.95, "run.points": 2}
        found = [
            uq.run(study.replace(settings | {"run.seed": seed}), threads=1).summary for seed in range(seeds)
        ]
        low, high = np.transpose([summary["cost_rate"]["ci"] for summary in found])
        held = np.mean((low <= exact) & (exact <= high))
        print(
            f"{name}, by {found[0]['long_run_engine']}: held in {held:.1%}, "
            f"with a half-width of {np.median(high - low) / 2 / exact:.1%}",
            flush=True,
        )
