"""Odd input gets a warning, sound input none, and errors point the right way."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import ROOT, chain, shipped

import mspm_uq as uq
from mspm_uq.study.posing import pose


def cautions(study):
    return " ".join(pose(study.replace({})).cautions)


def test_times_far_from_the_horizon_are_warned_of():
    assert "one unit" in cautions(chain("weibull(shape=2, scale=1e-5)", horizon=87600))


@pytest.mark.parametrize("name", [path.stem for path in sorted(ROOT.glob("studies/*.toml"))])
def test_a_shipped_study_gets_no_warning(name):
    assert cautions(shipped(name)) == ""


def with_table(tmp_path, *rows):
    (tmp_path / "data.csv").write_text(
        "\n".join(["kind,x,y", "a,1,10", "Average,2,30", "b,4,20", "a,9,50", *rows])
    )
    factors = {"data": {"file": tmp_path / "data.csv", "columns": ["x", "y"]}}
    return chain({"rate": "x * y"}, factors=factors).replace({})


@pytest.mark.parametrize(
    "row", ["Total,16,110", "Sum:,16,110", "Mittelwert,4,27.5", ",16,110", "a total,13,70\nb,1,1"]
)
def test_a_summary_row_is_refused(tmp_path, row):
    with pytest.raises(uq.StudyError, match="row 6: .*summary"):
        with_table(tmp_path, row)


def test_a_category_called_average_is_a_record(tmp_path):
    assert with_table(tmp_path, "Average,3,3").factors["data"].values["x"] == [1, 2, 4, 9, 3]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("time = 100", "fixed(value=100)"),
        ('time = "100"', "fixed(value=100)"),
        ("rate = 0,01", "write decimals with a point"),
        ("rate =\u00a00.01", "non-breaking space"),
        ('rate = "0.01\u200b"', "zero width space"),
        ('rate = "5%"', "write 5% as 0.05"),
    ],
)
def test_a_message_names_the_mend(command, line, words):
    text = (
        f'[model]\nstates = ["a", "b"]\n[run]\nhorizon = 1\n[transitions]\nt = '
        f'{{ from = "a", to = "b", {line} }}\n'
    )
    Path("s.toml").write_text(text, "utf-8")
    code, _, err = command("check", "s.toml")
    assert (code, words in err) == (2, True), err


def test_malformed_xml_is_located(tmp_path):
    (tmp_path / "n.pnml").write_text("<pnml>\n<!-- a -- b -->\n<net/></pnml>")
    with pytest.raises(uq.StudyError, match="n.pnml.*not well-formed XML.*line 2"):
        uq.Study(net={"file": tmp_path / "n.pnml"}, run={"horizon": 1}).replace({})


@pytest.mark.parametrize("told_beforehand", [True, False])
def test_a_file_held_open_moves_nothing(tmp_path, monkeypatch, told_beforehand):
    result, replace = uq.run(chain({"rate": 1}), out=tmp_path, figures=None), os.replace
    before = sorted(tmp_path.rglob("*"))

    def as_on_windows(source, target):
        if Path(source).name == "totals.csv" and (told_beforehand or source != target):
            raise PermissionError(13, "in use")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    with pytest.raises(uq.RunError, match="totals.csv.*Excel"):
        uq.run(result.study, out=tmp_path) if told_beforehand else result.save(tmp_path)
    assert sorted(tmp_path.rglob("*")) == before


def test_excel_is_told_of_utf_8_where_it_matters(tmp_path):
    uq.run(chain({"rate": "σ"}, factors={"σ": "uniform(low=0, high=1)"}), out=tmp_path, figures=None)
    assert (tmp_path / "rows.csv").read_bytes().startswith("\ufeffrow,σ".encode())
    assert (tmp_path / "totals.csv").read_bytes().startswith(b"quantity")


def test_a_slow_start_is_not_called_compiling():
    from mspm_uq.execution.threads import interruptibly

    assert interruptibly(lambda: np.sort(np.arange(1e7))[0], lambda: pytest.fail("nothing compiles")) == 0


def test_a_checked_build_raises_at_a_bad_index(tmp_path):
    (tmp_path / "stray.py").write_text(
        "import numpy as np\nfrom mspm_uq.solvers.compiling.jit import Kernel\n"
        "Kernel(lambda grid: grid[0, 3])(np.zeros((3, 3)))\n"
    )
    env = os.environ | {"MSPM_UQ_CHECK_INDICES": "1", "MSPM_UQ_CACHE": str(tmp_path)}
    done = subprocess.run([sys.executable, tmp_path / "stray.py"], env=env, capture_output=True, text=True)
    assert "IndexError: an index is out of bounds" in done.stderr


def wear_records(tmp_path, lines):
    (tmp_path / "wear.csv").write_text("\n".join(["unit,time,depth", *lines]))
    return uq.Study(
        model={"states": ["up", "down"], "failed": ["down"]},
        damage={"gamma": {"shape_rate": 2, "scale": 0.1}, "threshold": 10},
        records={"file": str(tmp_path / "wear.csv"), "damage": "depth"},
        run={"horizon": 5},
    ).replace({})


def test_a_total_is_no_unit_of_the_records_but_a_unit_may_be_called_max(tmp_path):
    lines = ["A,1,0.5", "A,2,1.25", "B,4,2"]
    with pytest.raises(uq.StudyError, match="row 5: .*summary"):
        wear_records(tmp_path, [*lines, "Total,7,3.75"])
    assert wear_records(tmp_path, [*lines, "Max,3,1"]).records.values["unit"][-1] == "Max"


def test_a_column_of_readings_that_is_empty_is_refused(tmp_path):
    with pytest.raises(uq.StudyError, match="records.damage: this column is empty"):
        wear_records(tmp_path, ["A,1,", "A,2,", "B,4,"])
