"""Runs the benchmarks, and prints each figure beside its target as a row of a Markdown table."""

import argparse
import importlib
import os
from pathlib import Path

GROUPS = ["simulator", "extras", "startup", "renewal", "networks", "sobol", "nets", "scaling"]
GROUPS += ["fleet", "damage", "life", "records", "search", "rare", "bands", "markov", "internals"]
GROUPS += ["jobs", "plant"]

if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=GROUPS, help=f"of {', '.join(GROUPS)}")
    parser.add_argument(
        "--baseline", default=Path(__file__).with_name("weld_by_hand.py"), help="a hand-written kernel"
    )
    parser.add_argument("--alarm", help="the path of the ALARM network")
    parser.add_argument("--cases", help="the folder of outside cases")
    options = parser.parse_args()
    for group in options.groups:
        module = importlib.import_module(f"bench_{group}")
        if missing := [name for name in module.NEEDS if not getattr(options, name)]:
            print(f"{group}: skipped, as it needs --{missing[0]}")
        else:
            module.main(*(getattr(options, name) for name in module.NEEDS))
