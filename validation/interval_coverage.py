"""How often each kind of 95% interval misses the truth with no warning. Prints a Markdown table.

    python validation/interval_coverage.py [SEEDS] [MODEL ...]

The model is a redundant pair whose rate is `lam` times a regime from a network. The truth comes from
its closed form and quadrature.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from interval_cases import MODELS, measure

if __name__ == "__main__":
    seeds, models = int(sys.argv[1]) if sys.argv[1:] else 300, sys.argv[2:] or list(MODELS)
    with ProcessPoolExecutor() as pool:
        table = list(pool.map(measure, models, [seeds] * len(models)))
    print(f"| interval | {' | '.join(models)} |\n|{' --- |' * (len(models) + 1)}")
    for kind in dict.fromkeys(kind for row in table for kind in row):
        cells = (
            f"{100 * row[kind][0]:.1f} ({100 * row[kind][1]:.0f})" if kind in row else "" for row in table
        )
        print(f"| {kind} | {' | '.join(cells)} |")
