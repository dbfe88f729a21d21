"""Timing. Rivals take turns within one run, and the median of their ratios is reported."""

import importlib.util
import statistics
import sys
import time
import tracemalloc
from pathlib import Path

import mspm_uq as uq

STUDIES = Path(__file__).parents[1] / "studies"
BASELINE = Path(__file__).with_name("weld_by_hand.py")
SIMULATE = {"run.solver": "monte-carlo"}
COUNT = {**SIMULATE, "run.rare": False}
"""Failures are counted, as in the hand-written kernel and the other rivals."""


def shipped(name, changes=None):
    return uq.load(STUDIES / f"{name}.toml", changes)


def peak_memory(study):
    tracemalloc.start()
    uq.run(study)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def wall(task):
    def timed():
        started = time.perf_counter()
        task()
        return time.perf_counter() - started

    return timed


def cpu(task):
    def timed():
        started = time.process_time()
        task()
        return time.process_time() - started

    return timed


def solving(study, threads=1, **options):
    return lambda: uq.run(study, threads=threads, **options).summary["seconds"]["solve"]


def ratio(first, second, rounds=7):
    """Each is a function that returns seconds. Both are run once beforehand, to warm up."""
    first(), second()
    return statistics.median(first() / second() for _ in range(rounds))


def report(what, value, target="", unit="x"):
    """`target` is like ">= 2"."""
    verdict = ""
    if target:
        sign, bound = target.split()
        verdict = "met" if (value >= float(bound) if sign == ">=" else value <= float(bound)) else "MISSED"
    shown = f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    print(f"| {what} | {shown}{unit} | {target} | {verdict} |", flush=True)


def report_speed(what, theirs_over_ours, target=""):
    """From a ratio of times. `target` is for that ratio, so that ">= 2" asks for twice as fast."""
    if theirs_over_ours >= 1:
        report(what, theirs_over_ours, target, "x faster")
    elif target:
        report(what, 1 / theirs_over_ours, f"<= {1 / float(target.split()[1]):.3g}", "x slower")
    else:
        report(what, 1 / theirs_over_ours, unit="x slower")


def report_time(what, ours_over_other, target=""):
    """From a ratio of times. `target` is for that ratio, so that "<= 2" allows twice as slow."""
    if ours_over_other >= 1:
        report(what, ours_over_other, target, "x slower")
    elif target:
        report(what, 1 / ours_over_other, f">= {1 / float(target.split()[1]):.3g}", "x faster")
    else:
        report(what, 1 / ours_over_other, unit="x faster")


def to_unit_error(study):
    """A function that gives the CPU seconds of a whole run, times the variance of its failure. That is
    the time to a standard error of 1.
    """

    def timed():
        started = time.process_time()
        failure = uq.run(study, threads=1).summary["failure"]
        return (time.process_time() - started) * failure["stderr"] ** 2

    return timed


def import_baseline(path=BASELINE):
    """A module whose `simulate(histories)` is the weld with shocks, hard-coded in numba."""
    sys.dont_write_bytecode = True
    spec = importlib.util.spec_from_file_location("weld_by_hand", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def in_histories(task, baseline, rounds=7):
    """The time that a task returns, as a number of the baseline's histories."""
    return 1e6 * ratio(task, wall(lambda: baseline.simulate(10**6)), rounds)
