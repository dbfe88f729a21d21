"""The report holds no rows, unused columns reach no output, and no output takes an input's place."""

import os
import re
from pathlib import Path

import numpy as np
import pandas
import pytest
from cases import chain

import mspm_uq as uq

COUNT = 60
NUMBERS = 1 + np.arange(COUNT) / 8 + 0.000123
FRAME = pandas.DataFrame(
    {
        "unit": [f"TAG{n:03}" for n in range(COUNT)],
        "time": NUMBERS,
        "event": np.arange(COUNT) % 2,
        "age": NUMBERS,
        "load": NUMBERS,
        "remark": "SECRET",
        "payroll": 987654321.0,
    }
)
PRIOR = {"load": "lognormal(p5=0.1, p95=10)"}
TABLES = {
    "records": lambda data: {"factors": PRIOR, "records": data | {"learn": "load"}},
    "fleet": lambda data: {"parameters": {"load": 1}, "fleet": data | {"ahead": 2, "ignore": ["event"]}},
    "factors": lambda data: {"factors": {"plant": data | {"columns": ["load", "payroll"]}}},
    "network": lambda data: {"network": {"learn": data | {"columns": ["load"], "cuts": {"load": [4]}}}},
}


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize("table", TABLES)
def test_no_row_is_in_the_report_and_no_unused_cell_anywhere(tmp_path, table, from_file):
    FRAME.to_csv(tmp_path / "data.csv", index=False)
    data = {"file": tmp_path / "data.csv"} if from_file else {"values": FRAME}
    study = chain({"rate": "0.01 * load"}, run={"samples": 16}, **TABLES[table](data))
    result = uq.run(study, out=tmp_path / "out", figures=None)
    for path in filter(Path.is_file, (tmp_path / "out").rglob("*")):
        assert not re.search(b"SECRET|987654321", path.read_bytes()), path.name
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "0.000123" not in page and not re.search(r"\d\.\d{3}123", page)
    assert len(set(re.findall(r"TAG\d+", page))) <= 20
    assert re.search(r"\d+ rows, SHA-256 [0-9a-f]{16}", page)
    again = uq.run(uq.Result.load(tmp_path / "out").study)
    assert again.summary["failure"] == result.summary["failure"]


def test_the_digest_tells_whether_the_data_are_the_same(command):
    study = (
        'model.states = ["a", "b"]\ntransitions.t = { from = "a", to = "b", rate = "x" }\nrun.horizon = 1\n'
    )
    Path("s.toml").write_text(f'{study}factors.plant.file = "x.csv"')
    digests = []
    for text in ("x\n1.5\n2\n", "x;other\n1,5;7\n2;8\n", "x\n1.5\n2.1\n"):
        Path("x.csv").write_text(text)
        digests += re.findall(r"factors.plant +2 +([0-9a-f]{16})", command("check", "s.toml")[1])
    assert digests[0] == digests[1] != digests[2]
    command("run", "s.toml", "--no-plots")
    assert digests[2] in Path("results/s/report.html").read_text("utf-8")


def test_a_study_keeps_its_unused_columns_for_replace():
    study = chain({"rate": "load"}, factors={"plant": FRAME[["load", "event"]]})
    assert "No rate or law uses 'event'" in uq.run(study).warnings[0]
    found = uq.run(study.replace({"transitions.t0.rate": "0.1 * event"})).summary["failure"]["mean"]
    assert found == pytest.approx((1 - np.exp(-1)) / 2)


@pytest.mark.parametrize(
    ("name", "tables"),
    [
        ("fleet.csv", lambda file: TABLES["fleet"]({"file": file})),
        ("posterior.csv", lambda file: TABLES["records"]({"file": file})),
        ("rows.csv", lambda file: TABLES["factors"]({"file": file})),
        ("checkpoints/x.csv", lambda file: TABLES["network"]({"file": file})),
        (
            "grid.csv",
            lambda file: {"factors": PRIOR, "curves": {"c": {"file": file, "x": "age", "y": "age"}}},
        ),
    ],
)
def test_an_input_with_an_outputs_name_stays_as_it_is(tmp_path, monkeypatch, name, tables):
    monkeypatch.chdir(tmp_path)
    Path(name).parent.mkdir(exist_ok=True)
    FRAME.to_csv(name, index=False)
    before, built = (
        Path(name).read_bytes(),
        chain({"rate": "0.01 * load"}, run={"samples": 16}, **tables(name)),
    )
    result, loaded = uq.run(built), built.replace({})
    calls = [lambda: uq.run(built, out="."), lambda: result.save(".")]
    calls += [lambda: uq.fit(built, out=".")] if built.records else []
    calls += [lambda: os.chdir("..") or uq.run(loaded, out=tmp_path)]
    for call in calls:
        with pytest.raises(uq.StudyError, match=f"{Path(name).name}: the study reads this file"):
            call()
    assert (tmp_path / name).read_bytes() == before
