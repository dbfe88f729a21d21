"""How close the default band is, and how often `band_ci` and `ci` hold. Prints a Markdown table.

    python validation/band_coverage.py [SEEDS] [FAMILY ...]

Each seed is another random model, run with the default settings. Its truth is a closed form, evaluated with
scipy's quantile functions on four million Sobol points; or, for a posterior, on a fine grid.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from random_bands import FAMILIES, trial


def row(name, trials):
    errors, band, mean, solves, met, seconds = map(np.array, zip(*trials, strict=True))
    cells = [
        f"{np.sqrt((errors**2).mean()):.2%}",
        f"{np.abs(errors).max():.2%}",
        *(f"{holds.mean():.1%}" for holds in (band[:, -1], band[:, :-1], mean)),
        f"{met.mean():.0%}",
        f"{np.median(solves):,.0f}",
        f"{np.median(seconds):.1f}",
    ]
    return f"| {name} | {len(trials)} | {' | '.join(cells)} |"


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 100
    headings = [
        "ends, rms",
        "worst",
        "`band_ci` holds",
        "at earlier times",
        "`ci` holds",
        "1% met",
        "solves",
        "seconds",
    ]
    print(f"| family | models | {' | '.join(headings)} |\n{'| --- ' * (len(headings) + 2)}|")
    everything = []
    with ProcessPoolExecutor() as pool:
        for family in sys.argv[2:] or FAMILIES:
            count = seeds // 3 if family == "simulated" else seeds
            everything += (trials := list(pool.map(trial, [family] * count, range(count))))
            print(row(family, trials), flush=True)
    print(row("all", everything))
