"""Runs that are killed, interrupted or starved of disk, in processes of their own."""

import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time

import pytest
from cases import ROOT, SIMULATE, chain, shipped

import mspm_uq as uq
from mspm_uq.execution.blocks import Block

STUDIES = ROOT / "studies"
KINDS = {
    "one huge simulation": ("weld_shocks", {**SIMULATE, "run.histories": 15_000_000}),
    "grid and sensitivity": (
        "weld_sobol",
        {"run.samples": 16, "sensitivity.samples": 16, "grid.a_L": [18, 22]},
    ),
}


def start(name, changes, out, *more, **options):
    settings = [part for key, value in changes.items() for part in ("--set", f"{key}={json.dumps(value)}")]
    command = [
        sys.executable,
        "-m",
        "mspm_uq",
        "run",
        STUDIES / f"{name}.toml",
        "--out",
        out,
        "--no-plots",
        *settings,
        *more,
    ]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options)


def saved_bytes(out):
    log = out / "checkpoints" / "blocks.bin"
    return log.stat().st_size if log.exists() else 0


def wait_for_blocks(process, out, beyond):
    deadline = time.monotonic() + 120
    while saved_bytes(out) <= beyond:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.fixture
def solved(monkeypatch):
    """The rows of each block that is computed, and not reused."""
    rows, solve = [], Block.solve
    monkeypatch.setattr(
        Block, "solve", lambda block, *rest: rows.append(len(block.work)) or solve(block, *rest)
    )
    return rows


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_killed_at_seeded_moments_resumes_to_the_same_numbers(kind, tmp_path, solved):
    whole = uq.run(shipped(*KINDS[kind]), out=tmp_path / "whole", figures=None)
    out, blocks, moments = tmp_path / "killed", len(solved), random.Random(1)
    for share in sorted(moments.uniform(0.05, 0.7) for _ in range(2)):
        with start(*KINDS[kind], out, "--resume", "--threads", "1") as process:
            wait_for_blocks(process, out, max(share * saved_bytes(tmp_path / "whole"), saved_bytes(out)))
            process.kill()
    assert not (out / "summary.json").exists()
    assert uq.run(shipped(*KINDS[kind]), out=out, resume=True, figures=None).dataset.identical(whole.dataset)
    assert 0 < len(solved) - blocks < blocks


def test_ctrl_c_stops_a_run_and_a_second_run_is_refused_meanwhile(tmp_path, command):
    changes = {**SIMULATE, "run.histories": 10**12}
    restore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with start("weld_shocks", changes, tmp_path, **restore) as process:
        try:
            wait_for_blocks(process, tmp_path, 0)
            code, _, err = command("run", STUDIES / "weld.toml", "--out", tmp_path)
            process.send_signal(signal.SIGINT)
            said = process.communicate(timeout=30)[1]
        finally:
            process.kill()
    assert (code, process.returncode) == (2, 130)
    assert "another run is using this folder" in err
    assert "Ahead: 1 solve by monte-carlo" in said
    assert "--resume" in said
    assert "Traceback" not in said


def test_a_full_disk_is_reported_and_the_run_resumes(tmp_path):
    case = ("weld_temperature", {"run.samples": 64})
    whole = uq.run(shipped(*case))
    with start(
        *case, tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))
    ) as process:
        said = process.communicate()[1]
    assert process.returncode == 1
    assert "make room" in said
    assert uq.run(shipped(*case), out=tmp_path, resume=True, figures=None).dataset.identical(whole.dataset)


@pytest.mark.filterwarnings("ignore:Earlier files")
def test_torn_and_damaged_blocks_are_computed_again(tmp_path, solved):
    study = shipped("weld_temperature", {"run.samples": 128})
    whole, log = uq.run(study, out=tmp_path, figures=None), tmp_path / "checkpoints" / "blocks.bin"
    content = bytearray(log.read_bytes())
    content[len(content) // 2] ^= 1
    content[50] ^= 0x40  # In the first record's length.
    log.write_bytes(content[:-100])
    solved.clear()
    assert uq.run(study, out=tmp_path, resume=True, figures=None).dataset.identical(whole.dataset)
    assert len(solved) == 3


@pytest.mark.filterwarnings("ignore:Earlier files")
@pytest.mark.parametrize("changes", [{}, {"run.sampling": "random"}, SIMULATE])
def test_more_samples_reuse_the_finished_rows(tmp_path, solved, changes):
    factors = {"a": "uniform(low=1, high=2)", "b": "uniform(low=5, high=9)"}
    study = chain(
        "weibull(shape=a, scale=b)",
        factors=factors,
        run={"samples": 128, "histories": 20_000},
        sensitivity={"samples": 64},
    ).replace(changes)
    uq.run(study, out=tmp_path, figures=None)
    larger, first = study.replace({"run.samples": 256, "sensitivity.samples": 128}), sum(solved)
    resumed = uq.run(larger, out=tmp_path, resume=True, figures=None)
    assert sum(solved) - first < 1.15 * first
    assert resumed.dataset.identical(uq.run(larger).dataset)


def test_checkpoints_of_a_different_study_are_refused(command, tmp_path):
    command("examples", ".")
    run = (
        "run",
        "studies/weld_plant.toml",
        "--no-plots",
        "--resume",
        "--set",
        "run.samples=2",
        "--set",
        "network.what_if=[]",
    )
    assert command(*run)[0] == 0
    code, _, err = command(*run, "--set", "parameters.delta=2e-4", "--set", "run.seed=2")
    assert code == 2
    assert "parameters.delta was 0.0001 and is 0.0002; run.seed was 1 and is 2" in err
    network = tmp_path / "networks" / "plant.bif"
    network.write_text(network.read_text().replace("0.6, 0.25, 0.15", "0.5, 0.35, 0.15"))
    assert "network.nodes.power.table was [0.6" in command(*run)[2]


def test_a_changed_data_file_is_a_different_study(tmp_path):
    study = chain({"rate": "x"}, factors={"data": {"file": tmp_path / "x.csv"}})
    (tmp_path / "x.csv").write_text("x\n" + "1\n" * 20)
    uq.run(study, out=tmp_path, figures=None)
    (tmp_path / "x.csv").write_text("x\n" + "1\n" * 19 + "2\n")
    with pytest.raises(uq.StudyError, match="factors.data.values.x, entry 20, was 1.0 and is 2.0"):
        uq.run(study, out=tmp_path, resume=True)


def test_the_compiled_code_survives_two_first_runs_at_once_damage_and_an_upgrade(tmp_path):
    package, cache = tmp_path / "site" / "mspm_uq", tmp_path / "cache"
    shutil.copytree(ROOT / "mspm_uq", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "solvers" / "small.py").write_text(
        "from mspm_uq.solvers.compiling.jit import Kernel\n@Kernel\ndef half(x):\n    return x / 2\n"
    )
    script = (
        "from mspm_uq.solvers.small import half;"
        "print(half(3.0), sum(half._dispatcher.stats.cache_hits.values()))"
    )
    environment = {**os.environ, "MSPM_UQ_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}

    def runs(count=1):
        options = {"cwd": package.parent, "env": environment, "stdout": subprocess.PIPE, "text": True}
        processes = [subprocess.Popen([sys.executable, "-c", script], **options) for _ in range(count)]
        return [process.communicate()[0].split() for process in processes]

    before = set(package.rglob("*"))
    assert [printed[0] for printed in runs(2)] == ["1.5"] * 2
    assert runs() == [["1.5", "1"]]
    assert set(package.rglob("*")) == before
    for file in cache.rglob("*.nb?"):
        file.write_bytes(b"torn")
    assert runs() == [["1.5", "0"]]
    runs()
    with (package / "solvers" / "probability" / "laws.py").open("a") as file:
        file.write("# An edit in another file than the kernel's.\n")
    assert runs() == [["1.5", "0"]]
