"""The command's output, the files in the folder, and the Python result."""

import csv
import json
import re
import shutil
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
import xarray
from cases import ROOT, SIMULATE, chain, shipped

import mspm_uq as uq
from mspm_uq.report.contents import FIGURES

STUDIES = ROOT / "studies"
QUICK = {"run.samples": 8, "run.histories": 500}


def test_json_is_the_summary_and_nothing_else(command, tmp_path):
    code, out, _ = command(
        "run", STUDIES / "weld.toml", "--json", "--no-plots", "--set", "title=1984", "--set", "run.horizon=40"
    )
    summary, folder = json.loads(out), tmp_path / "results" / "weld"
    assert code == 0
    assert summary == json.loads((folder / "summary.json").read_text())
    assert [summary[key] for key in ("format", "title", "horizon", "measures", "sensitivity")] == [
        1,
        "1984",
        40,
        {},
        {},
    ]
    assert summary["failure"].keys() == {"mean", "stderr", "ci", "band", "median", "band_ci"}
    assert summary["failure"]["band"] is None
    assert summary["seconds"]["solve"] > 0
    assert not list(folder.glob("*.png"))


def test_the_terminal_gives_the_answer_and_a_table(command):
    out = command("run", STUDIES / "weld_shocks.toml", "--no-plots")[1]
    assert re.search(r"At t = 80 years, the probability of failure is 0\.00660[34], or 1 in 150", out)
    assert re.search(r"micro_crack +0\.966[01]\d* ", out)
    assert "Solver: renewal" in command("check", STUDIES / "weld_shocks.toml")[1]
    assert "agree within their errors" in command("verify", STUDIES / "weld_shocks.toml")[1]


def test_every_shipped_study_runs_and_every_figure_is_drawn(command, tmp_path):
    assert command("examples", "copy")[0] == 0
    drawn, settings = set(), dict(matplotlib.rcParams)
    for path in sorted((tmp_path / "copy" / "studies").glob("*.toml")):
        study = uq.load(path, QUICK | {"run.points": 11, "run.tolerance": 1e-2})
        if study.records:
            study = study.replace(
                {"records.values": {name: cells[:16] for name, cells in study.records.values.items()}}
            )
        if study.policy:
            (name,) = study.policy.choose
            study = study.replace({f"policy.choose.{name}": [25]})
        result = uq.run(study.replace({"sensitivity.samples": 8}) if study.sensitivity else study)
        assert 0 <= result.summary["failure"]["mean"] < 1
        result.save(tmp_path / "results" / path.stem, figures=None)
        for name in set(result.figures) - drawn:
            result.plot(name).savefig(tmp_path / "figure.png", dpi=30)
            drawn.add(name)
    assert drawn == FIGURES.keys() - {"fitted_paths", "grid_beside"}  # Other tests draw those.
    assert dict(matplotlib.rcParams) == settings


def test_examples_never_replace_an_edited_file(command, tmp_path):
    command("examples", ".")
    (tmp_path / "studies" / "weld.toml").write_text("mine")
    assert command("examples", ".")[0] == 2
    assert (tmp_path / "studies" / "weld.toml").read_text() == "mine"


def test_a_saved_result_loads_back_whole_and_needs_no_other_file(command, tmp_path):
    command("examples", "copy")
    result = uq.run(
        uq.load("copy/studies/weld_plant.toml", {**QUICK, **SIMULATE, "grid.delta": [1e-4, 1e-3]})
    )
    result.save("saved", figures=None)
    shutil.rmtree("copy")
    loaded = uq.Result.load("saved")
    assert (loaded.summary, loaded.study) == (result.summary, result.study)
    assert loaded.dataset.identical(result.dataset)
    assert uq.run(loaded.study).dataset.identical(result.dataset)
    with xarray.open_dataset("saved/result.nc") as plain:
        assert plain.equals(result.dataset)
        assert (plain.attrs["format"], plain.attrs["seed"]) == (1, 1)
        assert "numba" in json.loads(plain.attrs["versions"])
    with open("saved/probabilities.csv") as file:
        row = next(
            line for line in csv.DictReader(file) if (line["name"], line["time"]) == ("micro_crack", "40.0")
        )
    assert float(row["band_high"]) == result.states.band.sel(state="micro_crack", time=40, side="high")


def test_an_earlier_result_is_moved_aside_and_said_so(command, tmp_path):
    command("run", STUDIES / "weld_grid.toml", "--out", "out", "--no-plots")
    earlier = (tmp_path / "out" / "summary.json").read_text()
    (tmp_path / "out" / "notes.txt").write_text("mine")
    assert "previous" in command("run", STUDIES / "weld.toml", "--out", "out", "--no-plots")[2]
    assert (tmp_path / "out" / "previous" / "1" / "summary.json").read_text() == earlier
    assert not (tmp_path / "out" / "grid.csv").exists()
    assert (tmp_path / "out" / "notes.txt").read_text() == "mine"
    with pytest.warns(UserWarning, match="moved"):
        uq.Result.load("out").save("out", figures=None)


def test_a_failed_run_leaves_the_earlier_result(command, tmp_path):
    command("run", STUDIES / "weld.toml", "--out", "out", "--no-plots")
    before = {path: path.read_bytes() for path in (tmp_path / "out").rglob("*.*")}
    assert (
        command("run", STUDIES / "weld.toml", "--out", "out", "--set", "transitions.leak.rate=1 - sojourn")[0]
        == 1
    )
    assert {path: path.read_bytes() for path in (tmp_path / "out").rglob("*.*")} == before


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_users_text_stays_text(tmp_path):
    title, states = "<script>alert(1)</script> {{ 7 * 7 }} $x^{$", ["=1+1", "_a $\\oops$ [/b]", "<b>漢</b>"]
    transitions = {f"@t{i}$": {"from": states[i], "to": states[i + 1], "rate": "σ"} for i in range(2)}
    model = uq.Model(states=states, failed=states[2:], time_unit="$\\bad$")
    study = uq.Study(
        title=title,
        model=model,
        transitions=transitions,
        factors={"σ": "beta(a=2, b=2)"},
        run={"horizon": 3, "samples": 8},
    )
    result = uq.run(study, out=tmp_path, figures="svg")
    for text in ((tmp_path / "report.html").read_text("utf-8"), result._repr_html_(), study._repr_html_()):
        page = Page(text)
        assert not page.tags & {"script", "b", "link"}
        assert all(label in page.text for label in (title, *states))
        assert page.links
        assert all(link.startswith(("data:image/png", "#")) for link in page.links)
    assert [axes.get_title().replace("\\$", "$") for axes in result.plot().axes][:3] == states
    assert (tmp_path / "states.svg").exists()
    for path in tmp_path.glob("*.csv"):
        with path.open(encoding="utf-8") as file:
            assert not any(cell.startswith(("=", "@")) for row in csv.reader(file) for cell in row)


def test_the_report_leads_with_the_answer_and_can_be_rebuilt(command, tmp_path):
    command("run", STUDIES / "weld_shocks.toml", "--out", "out", "--no-plots")
    assert command("report", "out", "--figures", "pdf")[0] == 0
    page = Page((tmp_path / "out" / "report.html").read_text("utf-8"))
    assert (
        page.text.index("or 1 in 150")
        < page.text.index("Model and assumptions")
        < page.text.rindex("run.tolerance")
    )
    assert "img" in page.tags
    assert (tmp_path / "out" / "model.pdf").read_bytes().startswith(b"%PDF")
    (tmp_path / "out" / "result.nc").write_bytes(b"torn")
    assert [command("report", name)[0] for name in ("out", "nowhere")] == [2, 2]


def test_figures_cope_with_probabilities_of_zero(tmp_path):
    result = uq.run(
        chain({"rate": 0}, {"rate": 1}, run={"solver": "monte-carlo", "histories": 3, "points": 2}),
        out=tmp_path,
    )
    assert "s2 (0 throughout)" in [text.get_text().strip() for text in result.plot().legends[0].get_texts()]
    assert np.isfinite(result.plot("reliability").axes[1].get_ylim()).all()


def test_compare(command, tmp_path):
    for name in ("weld", "weld_cumulative", "weld_shocks"):
        command(
            "run",
            STUDIES / f"{name}.toml",
            "--no-plots",
            "--set",
            "run.solver=monte-carlo",
            "--set",
            "run.rare=false",
        )
    code, out, _ = command(
        "compare", "results/weld", "results/weld_cumulative", "results/weld_shocks", "--out", "both"
    )
    assert code == 0
    assert "against weld" in out
    with open("both/comparison.csv") as file:
        row = next(
            line
            for line in csv.DictReader(file)
            if (line["output"], line["scenario"]) == ("failure", "weld_shocks")
        )
    width = float(row["difference_ci_high"]) - float(row["difference_ci_low"])
    assert width == pytest.approx(2 * 1.96 * np.sqrt((0.0066 + 0.0002) / 1e6), rel=0.05)
    assert abs(float(row["difference"]) - (0.00660426 - 0.00021002)) < width
    assert (tmp_path / "both" / "comparison.png").exists()
    assert command("compare", "results/weld")[0] == 2


def test_compare_uses_a_time_that_all_share():
    results = {str(horizon): uq.run(shipped("weld", {"run.horizon": horizon})) for horizon in (80, 40)}
    row = uq.compare(results).loc["failure", "40"]
    assert row.time == 40
    assert row.difference_ci_low <= 0 <= row.difference_ci_high


def test_a_study_built_in_python_equals_its_file():
    study = uq.Study(
        model=uq.Model(states=["up", "down"], failed="down"),
        transitions={"fail": uq.Transition(from_="up", to="down", rate=np.float32(0.5))},
        shocks=uq.Shocks(rate=1, clock="continue"),
        run=uq.Run(horizon=2, histories=1e3),
    )
    assert uq.Study(**json.loads(json.dumps(study.to_dict()))) == study
    assert uq.run(study).failure.mean.sel(time=2) == pytest.approx(1 - np.exp(-1))
    with pytest.raises(uq.StudyError, match="clock: this key is missing"):
        uq.Shocks(rate=1)
