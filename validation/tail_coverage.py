"""How often `ci` holds a mean that lies in a rare combination of a network's states, or in a tail.

Usage: python validation/tail_coverage.py [SEEDS] [FAMILY ...]. Each seed is another random model, run with
the default settings. Its truth is a closed form, or a sum over all joint states of the network.
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from random_tails import FAMILIES, measure

if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    print(
        "| the mean lies in | missed | mean ÷ truth | least | median half-width | seconds each |\n"
        + "| --- " * 6
        + "|"
    )
    for name in (name for name in FAMILIES if any(map(name.__contains__, sys.argv[2:] or [""]))):
        started = time.perf_counter()
        held, ratios, widths = measure(name, count).T
        cells = (
            f"{1 - held.mean():.1%}",
            f"{ratios.mean():.3f}",
            f"{ratios.min():.2f}",
            f"{np.median(widths):.1%}",
        )
        print(f"| {name} | {' | '.join(cells)} | {(time.perf_counter() - started) / count:.2f} |", flush=True)
