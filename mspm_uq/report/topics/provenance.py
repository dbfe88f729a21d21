"""What it takes to repeat a run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mspm_uq.core.findings import Findings
from mspm_uq.core.run_keys import Run
from mspm_uq.display.sheets import Sheet, plain
from mspm_uq.display.summary_keys import Summary
from mspm_uq.display.topic import Topic, facts_in_summary
from mspm_uq.report.digests import data_sheet


def _settings(findings: Findings) -> Sheet:
    run = Run(**findings.study["run"])
    facts = findings.facts
    simulated = bool(facts.get("histories"))
    sampled = bool(facts.get("samples")) and not facts.get("outer_loop", {}).get("exact")
    in_use = {
        **dict.fromkeys(("horizon", "points", "solver"), "states" in findings),
        **dict.fromkeys(("histories", "max_events"), simulated),
        **dict.fromkeys(("samples", "sampling"), sampled),
        "tolerance": facts.get("solver") == "renewal" or run.long_run,
        "seed": simulated or sampled or "fit" in facts or "damage" in findings.study,
        "max_histories": simulated and run.precision is not None,
    }
    settings = {
        f"run.{key}": plain(value)
        for key, value in run.model_dump(exclude_none=True).items()
        if in_use.get(key, key in run.model_fields_set or key == "confidence")
    }
    rows = {
        **settings,
        **findings.facts["versions"],
        "seconds in the solver": f"{findings.facts['seconds']['solve']:.3g}",
    }
    return Sheet(
        "Settings and versions",
        ["key", "value"],
        [[key, str(value)] for key, value in rows.items()],
    )


class Provenance(Topic):
    needs = "versions"
    rank = 210
    section = (100, "To repeat this run")
    order = ("repeat", "data", "settings")

    def inputs(self, study: Mapping[str, Any]) -> dict[str, Sheet]:
        return {"data": data_sheet(study)}

    def summary(self, findings: Findings) -> Summary:
        return facts_in_summary(findings, "warnings", "seconds", "versions")

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        return {"settings": _settings(findings)}

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        return {
            "repeat": "The saved result, result.nc, holds the whole study, with the rows of its data. "
            "In Python, "
            'mspm_uq.run(mspm_uq.Result.load("FOLDER").study) runs it again.'
        }
