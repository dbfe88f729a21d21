"""The manual's examples run, and its reference pages leave nothing out."""

import io
import json
import operator
import re
import shlex
import tomllib
from contextlib import redirect_stdout
from functools import reduce
from pathlib import Path

import jsonschema
import pytest
from cases import ROOT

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


def test_the_examples_of_the_methods_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = uq.load(ROOT / "studies" / "weld.toml")
    network = {"nodes": {"site": {"states": ["a"], "table": [1]}}, "values": {"site": {"a": 1}}}
    methods = ("replace", "to_net", "write_pnml", "to_pgmpy", "write_bif", "plot")
    scope = {"study": study, "network": network, "result": uq.run(study), "Result": uq.Result}
    for method in (*(getattr(uq.Study, name) for name in methods), uq.Result.save, uq.Result.load):
        eval(re.findall(r">>> (.*)", method.__doc__)[0], scope)
    assert {path.name for path in tmp_path.iterdir()} == {"component.pnml", "plant.bif", "model.png", "saved"}


@pytest.mark.parametrize("name", ["Model", "Net", "Network", "Run", "Sensitivity", "Shocks", "Transition"])
def test_a_tables_docstring_has_an_example_that_works(name):
    (example,) = re.findall(r">>> (.*)", getattr(uq, name).__doc__)
    assert isinstance(eval(example, {name: getattr(uq, name)}), getattr(uq, name))
