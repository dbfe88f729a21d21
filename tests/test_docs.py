"""The manual's examples run, and its reference pages leave nothing out."""

import json
import operator
import re
import shlex
import tomllib
from functools import reduce
from pathlib import Path

import jsonschema
import pytest
from cases import ROOT

import mspm_uq as uq

PAGES = {path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r"```(toml|sh|python)\n(.*?)```", re.DOTALL)
SCHEMA = json.loads((ROOT / "docs" / "study.schema.json").read_text("utf-8"))
VALIDATOR = jsonschema.Draft202012Validator(SCHEMA)


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if BLOCK.search(text)])
def test_the_examples_run(page, command):
    command("examples", ".")
    scope = {}
    for language, code in BLOCK.findall(PAGES[page]):
        if language == "python":
            exec(code, scope)
        elif language == "toml":
            VALIDATOR.validate(tomllib.loads(code))
            if named := re.match(r"# (\S+\.toml)\n", code):
                Path(named[1]).write_text(code, "utf-8")
            if named and page == "recipes.md":
                status, out, err = command("run", named[1], "--json", "--no-plots")
                assert status == 0, err
                key = re.search(
                    r"`([a-z_.]+)`", PAGES[page].partition(code)[2].partition("##")[0] + "`failure`"
                )[1]
                assert reduce(operator.getitem, key.split("."), json.loads(out))
        else:
            for line in re.findall(r"^mspm-uq (.*)", code, re.MULTILINE):
                status, _, err = command(*shlex.split(line, comments=True))
                assert status == 0, err


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)(?:#([^)]+))?\)", PAGES[page]):
        path = (ROOT if page == "README.md" else ROOT / "docs") / target
        assert path.exists(), target
        if anchor:
            assert anchor in [
                heading.lower().replace(" ", "-")
                for heading in re.findall(r"^#+ (.*)", PAGES[path.name], re.MULTILINE)
            ]


def test_the_schema_is_current_takes_the_shipped_studies_and_catches_a_typo(command):
    assert json.loads(command("schema")[1]) == SCHEMA
    for path in ROOT.glob("studies/*.toml"):
        VALIDATOR.validate(tomllib.loads(path.read_text("utf-8")))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"run": {"horizn": 1}}, SCHEMA)


def test_every_key_and_public_name_is_documented():
    reference = "".join(
        PAGES[name]
        for name in ("study-file.md", "networks.md", "nets.md", "life.md", "records.md", "decisions.md")
    )
    keys = {key for table in (SCHEMA, *SCHEMA["$defs"].values()) for key in table["properties"]}
    assert [key for key in keys if not re.search(rf"`\[?{key}\]?`", reference)] == []
    names = [*uq.__all__, *(name for name in vars(uq.Result) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"[`.]{name}[`(]", PAGES["python.md"])] == []
