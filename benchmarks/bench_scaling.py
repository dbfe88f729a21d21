"""Checkpoints, Dask workers on loopback, and growth with the number of rows."""

import tempfile

from common import SIMULATE, peak_memory, ratio, report, report_speed, report_time, shipped, solving, wall
from distributed import Client, LocalCluster

import mspm_uq as uq
from mspm_uq.execution.checkpoints import Checkpoints

NEEDS = []


def rows(count, histories=20_000):
    factor = {"factors.tau": "uniform(low=3, high=5)", "run.samples": count, "run.histories": histories}
    return shipped("weld_shocks", SIMULATE | factor)


def checkpoint_share(study):
    """Timed directly, as it is smaller than the noise between two runs."""
    spent, save = [], Checkpoints.save
    Checkpoints.save = lambda *arguments: spent.append(wall(lambda: save(*arguments))())
    try:
        with tempfile.TemporaryDirectory() as folder:
            seconds = solving(study, out=folder, figures=None)()
    finally:
        Checkpoints.save = save
    return sum(spent) / seconds


def on_workers(count, study):
    options = {"n_workers": count, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        uq.run(rows(64, 500_000), scheduler=client)
        return solving(study, threads=None, scheduler=client)()


def main():
    report(
        "Saving checkpoints, as a share of the solve",
        100 * checkpoint_share(rows(1024, 100_000)),
        "<= 3",
        unit="%",
    )
    minute = rows(512, 1_000_000)
    report_speed(
        "Two one-thread workers against one, on a minute's job",
        on_workers(1, minute) / on_workers(2, minute),
        ">= 1.7",
    )
    report_time("Ten times the rows", ratio(solving(rows(2000)), solving(rows(200)), 5), "<= 11")
    growth = (peak_memory(rows(2000, 1000)) - peak_memory(rows(200, 1000))) / 1800
    report("Peak memory for each further row", growth / 1e3, unit=" kB")
    report("Peak memory, 1e8 histories against 1e6", peak_memory(rows(2, 5e7)) / peak_memory(rows(2, 5e5)))
