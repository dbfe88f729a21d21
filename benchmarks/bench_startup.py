"""Whole commands, against `python -c "import numba"`."""

import os
import subprocess
import sys
import tempfile

from common import STUDIES, ratio, report_time, wall

NEEDS = []


def python(*arguments, **environment):
    subprocess.run(
        [sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment
    )


def run(name, solver, empty_cache=False):
    def command():
        with tempfile.TemporaryDirectory() as folder:
            settings = [
                f"--set=run.{option}" for option in (f"solver={solver}", "histories=1000", "samples=8")
            ]
            cache = {"MSPM_UQ_CACHE": folder} if empty_cache else {}
            python(
                "-m",
                "mspm_uq",
                "run",
                STUDIES / f"{name}.toml",
                "--no-plots",
                "--out",
                folder,
                *settings,
                **cache,
            )

    return wall(command)


def main():
    numba = wall(lambda: python("-c", "import numba"))
    report_time(
        "A small run without plots, against importing numba",
        ratio(run("weld_shocks", "monte-carlo"), numba),
        "<= 5",
    )
    report_time("The same, with a factor", ratio(run("weld_temperature", "monte-carlo"), numba), "<= 5")
    report_time("The same, with a network", ratio(run("weld_plant", "monte-carlo"), numba, 3))
    for solver in ("monte-carlo", "renewal"):
        report_time(
            f"A first run with nothing cached, {solver}",
            ratio(run("weld_shocks", solver, True), numba, 3),
            "<= 40",
        )
