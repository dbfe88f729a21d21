"""A year of hourly readings, repeated over forty years, with a factor: whole commands."""

import math
import resource
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from common import import_baseline, ratio, report

NEEDS = ["baseline"]
HOURS = 8760
COMMON = """
curves.heat.file = "historian.csv"
curves.heat.x = "Timestamp"
curves.heat.y = "T (K)"
curves.heat.between = "{between}"
curves.heat.outside = "repeat"
parameters.speed = "exp(energy * (1 / 590 - 1 / heat(age)))"
factors.energy = "normal(mean=15000, sd=2000)"
model = {{ states = ["sound", "leaking"], failed = ["leaking"], time_unit = "year" }}
run.horizon = 40
"""
USES = {
    "a pace": """
transitions.leak = { from = "sound", to = "leaking", time = "weibull(shape=2, scale=150)", pace = "speed" }
""",
    "a rate": """
transitions.leak = { from = "sound", to = "leaking", rate = "0.002 * speed" }
""",
    "a growth": """
factors.flaw = "lognormal(median=0.01, error_factor=3)"
damage = { initial = 0.5, growth = "flaw * speed * damage**1.5", threshold = 10, redraw = ["flaw"] }
""",
}


def write_record(path):
    """Seasons, days, noise, and an outage of 25 days. The numbers are illustrative."""
    hours = np.arange(HOURS)
    heat = 590 + 6 * np.sin(2 * math.pi * hours / HOURS) + 3 * np.sin(2 * math.pi * hours / 24)
    heat += np.random.default_rng(1).normal(0, 3, HOURS)
    heat[3000:3600] = 320
    first = datetime(2023, 1, 1)
    rows = (
        f"{first + timedelta(hours=hour):%Y-%m-%d %H:%M},{value:.1f}\n" for hour, value in enumerate(heat)
    )
    path.write_text("Timestamp,T (K)\n" + "".join(rows), "utf-8")


def command(study):
    def cpu_seconds():
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        options = ["--no-plots", "--threads", "1", "--out", tempfile.mkdtemp(dir=study.parent)]
        subprocess.run(
            [sys.executable, "-m", "mspm_uq", "run", study, *options], check=True, capture_output=True
        )
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    return cpu_seconds


def main(baseline_path):
    baseline = import_baseline(baseline_path)

    def million_histories():
        started = time.process_time()
        baseline.simulate(10**6)
        return time.process_time() - started

    with tempfile.TemporaryDirectory() as name:
        study = Path(name, "plant.toml")
        write_record(study.with_name("historian.csv"))
        for between in ("step", "linear"):
            for use, keys in USES.items():
                study.write_text(COMMON.format(between=between) + keys, "utf-8")
                cost = ratio(command(study), million_histories, 3)
                report(f"An hourly record in {use}, {between}", cost, "<= 30", " million histories")
