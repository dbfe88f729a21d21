"""Text from bytes, the cache folder, and the limit on memory."""

import gc

import numpy as np
import pytest
from cases import chain

import mspm_uq as uq
from mspm_uq.execution import memory
from mspm_uq.formats.text import read_text
from mspm_uq.solvers.compiling import jit

WESTERN = ["µm\n51.9\n-60.5\n", "±5%\n46\n", "T (°C);€/h\n1,5;2\n", "BMI,x\n1,2\n", "1.5\n" * 100_000 + "ä\n"]
OTHER = ["σ\n64.626\n-66.729\n", "ΔK (MPa√m);x\n−128.1;53.3\n", 'encoding = "cp1252"\n"λ" = 1\n']


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_short_table_is_decoded_as_it_was_written(tmp_path, encoding):
    for text in WESTERN if encoding == "cp1252" else WESTERN + OTHER:
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        assert read_text(tmp_path / "table.csv") == text


def _double(numbers):
    numbers[0] *= 2


def test_a_kernel_is_cached_in_our_folder_or_not_at_all(tmp_path, monkeypatch):
    (tmp_path / "a file").touch()
    for folder, is_cached in ((tmp_path / "cache", True), (tmp_path / "a file" / "cache", False)):
        monkeypatch.setattr(jit, "cache_folder", lambda folder=folder: folder)
        kernel, numbers = jit.Kernel(_double), np.array([1.5])
        kernel(numbers)
        assert numbers[0] == 3
        assert bool(kernel._dispatcher.stats.cache_path) == is_cached
    assert list((tmp_path / "cache").rglob("*.nbi"))


@pytest.mark.parametrize(("limit", "fits"), [("max", True), (str(2**63 - 4096), True), ("20000000", False)])
def test_a_containers_limit_on_memory_is_kept_to(tmp_path, monkeypatch, limit, fits):
    (tmp_path / "memory.max").write_text(f"{limit}\n")
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / "memory.max", tmp_path / "absent"])
    study = chain({"rate": "x"}, factors={"x": "uniform(low=0, high=1)"}, run={"samples": 64, "points": 2001})
    if fits:
        assert uq.run(study).summary["failure"]["mean"] == pytest.approx(0.9, abs=0.01)
    else:
        with pytest.raises(uq.StudyError, match="run.samples: .*this process may use"):
            uq.run(study)


def test_a_library_call_leaves_the_garbage_collector_alone(monkeypatch):
    for name in ("disable", "set_threshold"):
        monkeypatch.setattr(gc, name, lambda *_: pytest.fail("the collector was tuned"))
    records = {"values": {"time": [2.5, 7.5], "event": [1, 0]}, "learn": "q"}
    study = chain({"rate": "q"}, factors={"q": "uniform(low=0, high=1)"}, records=records)
    assert uq.fit(study).fit["parameters"]["q"]["estimate"] == pytest.approx(0.1, rel=1e-3)
