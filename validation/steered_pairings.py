"""The pairings of tests/end_to_end/test_pairs.py that take too long for every run of the tests."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import pairings

if __name__ == "__main__":
    for source, inner, analysis in pairings.LONG:
        pairings.check_pairing(source, inner, analysis)
        print(f"{source}, {inner}, {analysis.__name__}: holds", flush=True)
