"""Whole commands without plots, in CPU time on one thread, against the last release.

    python benchmarks/bench_jobs.py [--rounds N] [STUDY ...]

The release is checked out of this repository's history, and both run its own study files. A STUDY is the name
of one of those, or the path of any other study file; by default, those of `SHIPPED`. A first run may compile
kernels, which the median of three rounds leaves out.
"""

import argparse
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

NEEDS = []
ROOT = Path(__file__).parents[1]
RELEASE = "ccc89bc"
SHIPPED = ["demo", "weld_sobol", "weld_plant_shapley", "weld_experts", "piping_policy"]
EACH, MEDIAN, OTHERS = 2, 4, 5
"""How many times faster: each shipped study should be, their median, and any other study."""
MOST_MEGABYTES = 700


class Usage(NamedTuple):
    seconds: float
    megabytes: float


def check_out():
    """The release's tree. It keeps its place between runs, because numba's cache goes by the path."""
    folder = ROOT / "build" / RELEASE
    if not folder.exists():
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True
        ).stdout
        unfinished = folder.with_suffix(".part")
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(unfinished, filter="data")
        unfinished.rename(folder)
    return folder


def run(tree, study):
    """One command, with the package in this tree."""
    environment = os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, "-m", "mspm_uq", "run", study, "--no-plots", "--threads", "1"]
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        said = output.read()
    if process.returncode:
        raise RuntimeError(f"{study} failed with the package in {tree}:\n{said}")
    bytes_in_unit = 1 if sys.platform == "darwin" else 1024
    return Usage(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * bytes_in_unit / 1e6)


def in_words(speed):
    return f"{speed:.2f}x faster" if speed >= 1 else f"{1 / speed:.2f}x slower"


def verdict(is_met):
    return "met" if is_met else "MISSED"


def compare(release, name, rounds):
    """Prints the study's row, and returns how many times faster it is now. The two take turns."""
    is_shipped = name in SHIPPED
    study = Path(name).resolve() if name.endswith(".toml") else release / "studies" / f"{name}.toml"
    pairs = [(run(release, study), run(ROOT, study)) for _ in range(rounds)]
    speed = statistics.median(before.seconds / now.seconds for before, now in pairs)
    before, now = (statistics.median(usage.seconds for usage in side) for side in zip(*pairs, strict=True))
    megabytes = statistics.median(usage.megabytes for _, usage in pairs)
    target = EACH if is_shipped else OTHERS
    cells = [f"`{study.stem}`", f"{before:.1f} s", f"{now:.1f} s", f"{megabytes:.0f} MB", in_words(speed)]
    is_met = speed >= target and megabytes <= MOST_MEGABYTES
    print(f"| {' | '.join(cells)} | {target}x faster | {verdict(is_met)} |", flush=True)
    return speed


def main(names=SHIPPED, rounds=3):
    release = check_out()
    print(f"| study | {RELEASE} | now | memory now | ratio | target | |\n{'| --- ' * 7}|")
    speeds = {name: compare(release, name, rounds) for name in names}
    if set(SHIPPED) <= speeds.keys():
        median = statistics.median(speeds[name] for name in SHIPPED)
        cells = ["The median of the shipped", "", "", "", in_words(median), f"{MEDIAN}x faster"]
        print(f"| {' | '.join(cells)} | {verdict(median >= MEDIAN)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", default=SHIPPED)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    main(options.studies, options.rounds)
