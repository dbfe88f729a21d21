"""Whether every output of both solvers agrees with the reference simulator, on random crossed models.

Each model is `crossed_model(seed)` of tests/support/crossed_models.py. A model that the default solver
simulates is not simulated again. The script exits with 1 if any output disagrees, or a run crashes.
Usage: python validation/crossed_models.py [COUNT [FIRST_SEED [SECONDS]]]
"""

import multiprocessing
import sys
from collections import Counter
from pathlib import Path

# First in the path, since this script has the name of the module that it imports.
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from crossed_comparison import SOLVERS, compare, disagreements, solve, z_limit
from crossed_models import crossed_model
from reference_simulator import UnlikelyPastError, simulate

import mspm_uq as uq

COLUMNS = ("models", "exact", "refused", "too slow", "crashed", "comparisons", "disagreements")
# Long enough for a run that must first compile an engine.
DEFAULT_SECONDS = 120


def judge(study, solver, reference):
    """The solver that ran, and the comparisons; or the reason for a refusal."""
    try:
        result = solve(study, solver)
    except (uq.StudyError, uq.RunError) as refusal:
        return str(refusal)
    return result.solver, compare(result, reference)


class Worker:
    """Runs the package in another process, since only a process can be stopped inside a compiled kernel."""

    def __init__(self, seconds):
        self.seconds = seconds
        self.pool = multiprocessing.Pool(1)

    def attempt(self, study, solver, reference):
        """A pair of "solved" and what `judge` gives; or of a column of the table and a reason."""
        try:
            answer = self.pool.apply_async(judge, (study, solver, reference)).get(self.seconds)
        except multiprocessing.TimeoutError:
            self.pool.terminate()
            self.pool = multiprocessing.Pool(1)
            return "too slow", f"over {self.seconds} s"
        except Exception as crash:
            return "crashed", repr(crash)
        return ("refused" if isinstance(answer, str) else "solved"), answer


def main(count=100, first_seed=0, seconds=DEFAULT_SECONDS):
    counts = {solver: Counter() for solver in SOLVERS}
    compared = {}
    worker = Worker(seconds)
    for seed in range(first_seed, first_seed + count):
        study, settings = crossed_model(seed)
        try:
            reference = simulate(study, settings)
        except UnlikelyPastError:
            print(f"Seed {seed} is left out: its past is too unlikely for the reference.", flush=True)
            continue
        solver_used = None
        for solver in SOLVERS:
            # Where the default solver simulated, asking for that would repeat the run.
            if solver == solver_used:
                continue
            counts[solver]["models"] += 1
            outcome, answer = worker.attempt(study, solver, reference)
            if outcome == "solved":
                solver_used, compared[seed, solver] = answer
                counts[solver]["exact"] += solver_used != "monte-carlo"
            else:
                counts[solver][outcome] += 1
                print(f"Seed {seed}, {solver}, {outcome}: {answer}", flush=True)
    worker.pool.terminate()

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
