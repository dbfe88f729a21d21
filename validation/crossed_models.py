"""Whether every output of both solvers agrees with the reference simulator, on random models that cross the features.

It exits with 1 if any disagrees, or a run crashes. Each model is `crossed_model(seed)` of tests/crossed_models.py.
Usage: python validation/crossed_models.py [COUNT [FIRST_SEED [SECONDS]]]
"""

import signal
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

# First in the path, since this script has the name of the module that it imports.
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from crossed_comparison import SOLVERS, compare, disagreements, solve, z_limit
from crossed_models import crossed_model
from reference_simulator import UnlikelyPastError, simulate

import mspm_uq as uq

COLUMNS = ("models", "exact", "refused", "too slow", "crashed", "comparisons", "disagreements")
# Long enough for a run that must first compile an engine.
DEFAULT_SECONDS = 120


class OutOfTime(BaseException):
    """Not an Exception, so that no handler in the package takes it for a solver's refusal."""


@contextmanager
def time_limit(seconds):
    """Needs a Unix signal. A compiled kernel is not interrupted, so the limit acts when that returns."""

    def stop(*_):
        raise OutOfTime

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)


def attempt(seed, study, solver, seconds, counts):
    """The package's result; or None, having said why there is none."""
    try:
        with time_limit(seconds):
            return solve(study, solver)
    except (uq.StudyError, uq.RunError) as refusal:
        outcome, reason = "refused", refusal
    except OutOfTime:
        outcome, reason = "too slow", f"over {seconds} s"
    except Exception as crash:
        outcome, reason = "crashed", repr(crash)
    counts[outcome] += 1
    print(f"Seed {seed}, {solver}, {outcome}: {reason}", flush=True)
    return None


def main(count=100, first_seed=0, seconds=DEFAULT_SECONDS):
    counts = {solver: Counter() for solver in SOLVERS}
    compared = {}
    for seed in range(first_seed, first_seed + count):
        study, settings = crossed_model(seed)
        try:
            reference = simulate(study, settings)
        except UnlikelyPastError:
            print(f"Seed {seed} is left out: its past is too unlikely for the reference.", flush=True)
            continue
        result = None
        for solver in SOLVERS:
            counts[solver]["models"] += 1
            # Where the default solver simulated, asking for that would repeat the run.
            if result is None or result.solver != solver:
                result = attempt(seed, study, solver, seconds, counts[solver])
            if result is not None:
                counts[solver]["exact"] += result.solver != "monte-carlo"
                compared[seed, solver] = compare(result, reference)

    limit = z_limit(sum(map(len, compared.values())))
    worst = dict.fromkeys(SOLVERS, 0.0)
    for (seed, solver), comparisons in compared.items():
        found = disagreements(comparisons, limit)
        counts[solver].update(comparisons=len(comparisons), disagreements=len(found))
        worst[solver] = max(worst[solver], *(abs(comparison.z) for comparison in comparisons))
        for comparison in found:
            print(f"Seed {seed}, {solver}, {comparison}")

    print(f"\nA disagreement has |z| over {limit:.2f}.\n")
    rows = [["solver", *COLUMNS, "worst z"], ["---"] * (len(COLUMNS) + 2)]
    for solver in SOLVERS:
        rows.append([solver, *(str(counts[solver][column]) for column in COLUMNS), f"{worst[solver]:.1f}"])
    for row in rows:
        print(f"| {' | '.join(row)} |")
    return int(any(tally["disagreements"] or tally["crashed"] for tally in counts.values()))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
