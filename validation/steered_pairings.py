"""The pairings of tests/test_pairs.py that take too long for every run of the tests."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import test_pairs

if __name__ == "__main__":
    for source, inner, analysis in test_pairs.LONG:
        test_pairs.test_a_pairing(source, inner, analysis)
        print(f"{source}, {inner}, {analysis.__name__}: holds", flush=True)
