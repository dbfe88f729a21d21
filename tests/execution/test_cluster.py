"""A real scheduler and two worker processes, on loopback."""

import json
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from cases import ROOT, SIMULATE, chain, shipped
from distributed import Client, LocalCluster
from scipy import stats

import mspm_uq as uq
from mspm_uq.execution.executor import Monitor


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The client, and the workers' processes. They run in an empty folder, away from any study."""
    folder, processes = tmp_path_factory.mktemp("cluster"), []

    def launch(*arguments):
        shared = [
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            "scheduler.json",
        ]
        command = [sys.executable, "-m", "dask", *arguments, *shared]
        processes.append(
            subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        )

    try:
        launch("scheduler", "--port", "0")
        for _ in range(2):
            launch("worker", "--nthreads", "1", "--no-nanny")
        deadline = time.monotonic() + 90
        while not (folder / "scheduler.json").exists() and time.monotonic() < deadline:
            time.sleep(0.1)
        with Client(scheduler_file=folder / "scheduler.json", set_as_default=False, timeout=60) as client:
            client.wait_for_workers(2, timeout=90)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


RECORDS = {"values": {"unit": [1, 2], "time": [4, 9], "state": ["s0", "s1"]}, "learn": ["x"]}


@pytest.mark.parametrize(
    "study",
    [
        shipped("weld_plant_shapley", {"run.samples": 8, "network.what_if": [], "sensitivity.samples": 8}),
        shipped("weld_inspection", {"run.histories": 4_000, "grid.interval": [5, 20]}),
        chain({"rate": "x"}, factors={"x": "uniform(low=0, high=1)"}, records=RECORDS, run={"samples": 8}),
    ],
    ids=["renewal", "steered net", "records"],
)
def test_a_client_gives_the_same_numbers_as_threads(cluster, study):
    assert uq.run(study, scheduler=cluster[0]).dataset.identical(uq.run(study).dataset)


def test_a_cluster_object_serves_and_a_function_stays_in_this_process():
    study = chain({"rate": "k"}, factors={"x": "uniform(low=0, high=1)"}, records=RECORDS, run={"samples": 8})
    study = study.replace({"parameters.k": lambda x: x / 2})
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as local:
        assert uq.run(study, scheduler=local).dataset.identical(uq.run(study).dataset)


def test_a_scipy_law_that_varies_by_unit_reaches_the_workers_unchanged(cluster):
    law = stats.truncate(stats.Normal(mu=3, sigma=0.3), lb=0, ub=6)
    study = chain({"rate": "1e-4 * exp(q)"}, factors={"q": law}, run={"units": 5, "by_unit": ["q"]})
    exact = stats.norm(3, 0.3).expect(lambda q: -np.expm1(-1e-3 * np.exp(q)), lb=0, ub=6)
    there = uq.run(study, scheduler=cluster[0])
    assert there.dataset.identical(uq.run(study).dataset)
    assert there.summary["failure"]["mean"] == pytest.approx(exact, rel=1e-3)


def test_the_command_takes_an_address(cluster, command):
    run = (
        "run",
        ROOT / "studies" / "weld_shocks.toml",
        "--json",
        "--no-plots",
        "--set",
        "run.solver=monte-carlo",
    )
    here, there = (
        json.loads(command(*run, *more)[1]) for more in ((), ("--scheduler", cluster[0].scheduler.address))
    )
    assert here["states"] == there["states"]


def test_a_fault_on_a_worker_reads_as_it_does_here(cluster):
    with pytest.raises(uq.RunError, match="transitions.t0.rate.* is -.*x=0.9"):
        uq.run(
            chain({"rate": "0.01 * (0.9 - x) * sojourn"}, factors={"x": "uniform(low=0, high=1)"}),
            scheduler=cluster[0],
        )


def test_a_worker_of_another_version_is_refused(cluster, monkeypatch):
    monkeypatch.setattr("mspm_uq.execution.cluster.__version__", "0.0.1")
    with pytest.raises(uq.RunError, match=r"worker .* this is 0\.0\.1 .*install the same version"):
        uq.run(shipped("weld"), scheduler=cluster[0])


def test_an_unreachable_scheduler_is_a_clear_error(command, monkeypatch):
    monkeypatch.setattr("mspm_uq.execution.cluster._CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # Held, but not listening.
        code, _, err = command(
            "run", ROOT / "studies" / "weld.toml", "--scheduler", f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        )
    assert code == 1
    assert "cannot reach a Dask scheduler" in err


def test_a_worker_killed_midway_costs_only_its_blocks(cluster, monkeypatch):
    """Last, as it leaves one worker."""
    (client, workers), study = (
        cluster,
        shipped("weld_shocks", {**SIMULATE, "run.rare": False, "run.histories": 20_000_000}),
    )
    expected = uq.run(study)
    monkeypatch.setattr(Monitor, "progress", lambda self, stage, share: share > 0.2 and workers[0].kill())
    assert uq.run(study, scheduler=client).dataset.identical(expected.dataset)
    assert workers[0].poll() is not None
