"""The manual's examples run, and its reference pages leave nothing out."""

import ast
import doctest
import io
import json
import operator
import re
import shlex
import tomllib
import warnings
from contextlib import redirect_stdout
from functools import reduce
from pathlib import Path

import jsonschema
import pytest
from cases import ROOT
from matplotlib.figure import Figure

import mspm_uq as uq
from mspm_uq.report.files import FIGURES

PAGES = {path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r"```(toml|sh|python|text)\n(.*?)```", re.DOTALL)
NUMBER = r"\d+(?:\.\d+)?(?:e-?\d+)?"
SCHEMA = json.loads((ROOT / "docs" / "study.schema.json").read_text("utf-8"))
VALIDATOR = jsonschema.Draft202012Validator(SCHEMA)


def assert_printed(shown, printed):
    """Each line of the first is in the second. Numbers may differ in their last digit."""
    for line in shown.splitlines():
        words = " ".join(line.split())
        pattern = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, words)))
        wanted = pytest.approx([float(number) for number in re.findall(NUMBER, words)], rel=2e-3)
        found = re.finditer(pattern, " ".join(printed.split()))
        assert any(list(map(float, match.groups())) == wanted for match in found), (line, printed)


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if BLOCK.search(text)])
def test_the_examples_run_and_print_what_is_shown(page, command):
    command("examples", ".")
    scope, printed = {}, ""
    for language, code in BLOCK.findall(PAGES[page]):
        if language == "python":
            with redirect_stdout(io.StringIO()) as stream:
                exec(code, scope)
            printed = stream.getvalue()
        elif language == "text" and printed:
            assert_printed(code, printed)
        elif language == "toml":
            VALIDATOR.validate(tomllib.loads(code))
            if named := re.match(r"# (\S+)\.toml\n", code):
                Path(f"{named[1]}.toml").write_text(code, "utf-8")
            if named and page == "recipes.md":
                status, printed, err = command("run", f"{named[1]}.toml", "--no-plots")
                assert status == 0, err
                key = re.search(
                    r"\n`([a-z_.]+)`", PAGES[page].partition(code)[2].partition("##")[0] + "\n`failure`"
                )[1]
                summary = json.loads(Path("results", named[1], "summary.json").read_text("utf-8"))
                assert reduce(operator.getitem, key.split("."), summary)
        elif language == "sh":
            printed = ""
            for line in re.findall(r"^mspm-uq (.*)", code, re.MULTILINE):
                status, out, err = command(*shlex.split(line, comments=True))
                assert status == 0, err
                printed += out
    for result, figure in re.findall(r"\(figures/(\w+)-(\w+\.png)\)", PAGES[page]):
        assert Path("results", result, figure).exists()


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)(?:#([^)]+))?\)", PAGES[page]):
        path = (ROOT if page == "README.md" else ROOT / "docs") / target
        assert path.exists(), target
        if anchor:
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
                for heading in re.findall(r"^#+ (.*)", PAGES[path.name], re.MULTILINE)
            ]


def test_the_schema_is_current_takes_the_shipped_studies_and_catches_a_typo(command):
    assert json.loads(command("schema")[1]) == SCHEMA
    for path in ROOT.glob("studies/*.toml"):
        VALIDATOR.validate(tomllib.loads(path.read_text("utf-8")))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"run": {"horizn": 1}}, SCHEMA)


def test_every_key_and_public_name_is_documented():
    pages = ("study-file", "networks", "nets", "life", "records", "decisions", "damage", "plans", "fleets")
    reference = "".join(PAGES[f"{name}.md"] for name in (*pages, "requirements"))
    keys = {key for table in (SCHEMA, *SCHEMA["$defs"].values()) for key in table["properties"]}
    assert [key for key in keys if not re.search(rf"`\[?{key}\]?`", reference)] == []
    names = [*uq.__all__, *(name for name in vars(uq.Result) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"[`.]{name}[`(]", PAGES["python.md"])] == []


def test_the_gallery_names_every_figure():
    assert [name for name in FIGURES if f"`{name}`" not in PAGES["gallery.md"]] == []


EXAMPLE_STUDY = """
factors = { heat = "normal(mean=570, sd=5)", grit = "uniform(low=0.5, high=2)" }
model = { states = ["new", "worn", "broken"], failed = ["broken"] }
transitions.wear = { from = "new", to = "worn", rate = "grit * heat / 1e4" }
transitions.break = { from = "worn", to = "broken", rate = 0.05 }
transitions.snap = { from = "new", to = "broken", rate = 0.001 }
run = { horizon = 40, points = 3, samples = 16 }
"""


def test_every_example_in_a_docstring_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(EXAMPLE_STUDY)
    study = uq.load("study.toml")
    result = uq.run(study)
    result.save("saved", figures=None)
    with_records = uq.Study(
        factors={"rate": "lognormal(median=0.05, error_factor=3)"},
        model={"states": ["up", "down"], "failed": ["down"]},
        transitions={"fail": {"from": "up", "to": "down", "rate": "rate"}},
        records={"learn": ["rate"], "values": {"time": [4, 8, 14, 20, 20], "event": [1, 1, 1, 0, 0]}},
        fleet={"ahead": 5},
        run={"horizon": 20, "samples": 16},
    )
    scope = {name: getattr(uq, name) for name in uq.__all__} | {
        "result": result,
        "first": result,
        "second": result,
        "ax": Figure().subplots(),
        "network": {"nodes": {"site": {"states": ["a"], "table": [1]}}, "values": {"site": {"a": 1}}},
        "warnings": warnings,
    }
    examples = [
        example.source
        for path in sorted((ROOT / "mspm_uq").rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ClassDef | ast.FunctionDef)
        for example in doctest.DocTestParser().get_examples(ast.get_docstring(node) or "")
    ]
    assert len(examples) > 30
    for source in examples:
        with warnings.catch_warnings():
            exec(source, scope | {"study": with_records if re.match("fit|backtest", source) else study})
    assert {"component.pnml", "plant.bif", "model.png", "results"} <= {
        path.name for path in tmp_path.iterdir()
    }
