"""What a study says of calendar time: its curves, its inspections, and what was seen."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from mspm_uq.core.findings import Findings
from mspm_uq.display.canvas import Figure, small_multiples, text
from mspm_uq.display.palette import colours
from mspm_uq.display.sheets import Sheet, plain
from mspm_uq.display.summary_keys import Summary
from mspm_uq.display.topic import Drawing, Topic, facts_in_summary
from mspm_uq.display.wording import when

_BETWEEN = {"linear": "straight lines", "log": "straight lines in log y", "step": "steps"}
_OUTSIDE = {"stop": "", "hold": "holds", "repeat": "repeats"}
_MOST_LISTED = 8
"""The most points of a curve, or about the most times of an inspection, that a table lists."""
_MOST_PANELS = 12
"""The most curves that are drawn."""


def _plotted(study: Mapping[str, Any]) -> list[tuple[str, Any]]:
    curves = study.get("curves", {}).items()
    of_numbers = [
        (name, curve) for name, curve in curves if not any(isinstance(y, str | list) for y in curve["y"])
    ]
    return of_numbers[:_MOST_PANELS]


def _curves(findings: Findings) -> Figure:
    shown = _plotted(findings.study)
    figure, panels = small_multiples("The study's curves", len(shown))
    for axes, (name, curve) in zip(panels, shown, strict=True):
        x = curve["x"]
        y = curve["y"]
        between = curve.get("between")
        if between == "step":
            axes.step([*x, x[-1] + 0.25 * (x[-1] - x[0] or 1)], [*y, y[-1]], where="post", color=colours.main)
        else:
            axes.plot(x, y, color=colours.main, marker="o" if len(x) < 30 else None, markersize=3)
        axes.set(xlabel="x", ylabel=text(name, 22), yscale="log" if between == "log" else "linear")
    return figure


def _points(curve: Mapping[str, Any]) -> str:
    if isinstance(curve["x"][0], list):
        return " by ".join(f"{len(x):,} points from {plain(x[0])} to {plain(x[-1])}" for x in curve["x"])
    if len(curve["x"]) > _MOST_LISTED:
        return f"{len(curve['x']):,} points, from x = {plain(curve['x'][0])} to {plain(curve['x'][-1])}"
    return "; ".join(f"{plain(x)}: {plain(y)}" for x, y in zip(curve["x"], curve["y"], strict=True))


def _schedule(inspection: Mapping[str, Any]) -> str:
    if "every" in inspection:
        words = f"every {plain(inspection['every'])}"
        if "first" in inspection:
            words += f", from {plain(inspection['first'])}"
        return words
    times = inspection["at"]
    shown = len(times) if len(times) <= _MOST_LISTED + 2 else _MOST_LISTED
    return f"at {plain(times[:shown])}" + (f" and {len(times) - shown:,} more" if len(times) > shown else "")


def _outcomes(found: bool | str | list[bool | str]) -> str:
    words: dict[bool | str, str] = {False: "nothing", True: "something"}
    return " or ".join(words.get(one, str(one)) for one in (found if isinstance(found, list) else [found]))


def _listed_inspections(study: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return [sighting for sighting in study.get("history", {}).get("seen", ()) if "inspection" in sighting]


class Calendar(Topic):
    rank = 100
    section = (80, "Model and assumptions")
    order = ("inspections", "history", "weighing", "curves", "curves.png")
    figures = {"curves": Drawing(_curves, lambda findings: _plotted(findings.study), "The study's curves")}

    def inputs(self, study: Mapping[str, Any]) -> dict[str, Sheet]:
        listed = {sighting["inspection"] for sighting in _listed_inspections(study)}
        inspections = (
            [
                name,
                _schedule(inspection)
                + "".join(
                    f"; {key}: {plain(inspection[key])}"
                    for key in ("counted_from", "when")
                    if key in inspection
                )
                + ("; after the last sighting" if name in listed else ""),
                state,
                plain(find.get("probability", 1)),
                plain(find.get("to", "stays")),
                plain(
                    {
                        key: find[key]
                        for key in ("damage", "renew", "mode")
                        if find.get(key, False) is not False
                    }
                ),
            ]
            for name, inspection in study.get("inspections", {}).items()
            for state, find in inspection["finds"].items()
        )
        seen = (
            [
                plain(sighting["time"]),
                " or ".join(sighting.get("state", ())),
                *(plain(sighting.get(key, "")) for key in ("since", "damage", "sd", "inspection")),
                _outcomes(sighting.get("found", [])),
            ]
            for sighting in study.get("history", {}).get("seen", ())
        )
        curves = (
            [
                name,
                _points(curve),
                _BETWEEN[curve.get("between", "linear")],
                _OUTSIDE[curve.get("outside", "stop")],
            ]
            for name, curve in study.get("curves", {}).items()
        )
        return {
            "inspections": Sheet.of(
                "Inspections", ["name", "when", "finds", "probability", "to", "and"], inspections
            ),
            "history": Sheet.of(
                "What was seen", ["time", "state", "since", "damage", "sd", "inspection", "found"], seen
            ),
            "curves": Sheet.of("Curves", ["name", "points", "between", "outside"], curves),
        }

    def summary(self, findings: Findings) -> Summary:
        return facts_in_summary(findings, "effective_samples")

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        if "effective_samples" not in findings.facts:
            return {}
        return {
            "weighing": "Each sample of the factors weighs as much as it makes what was seen likely. "
            f"In effect, {findings.facts['effective_samples']:,.0f} of the "
            f"{findings.facts['samples']:,} samples count."
        }

    def sentences(self, findings: Findings) -> Iterator[str]:
        if "history" in findings.study:
            yield (
                "This is given what was seen of the component up to "
                f"{when(findings, findings.labels['time'][0])}."
            )
        if listed := _listed_inspections(findings.study):
            clean = sum(sighting["found"] is False for sighting in listed)
            if len(listed) == 1:
                yield f"That includes an inspection, which found {_outcomes(listed[0]['found'])}."
            elif clean == len(listed):
                yield f"That includes {clean} inspections that found nothing."
            else:
                yield f"That includes {len(listed)} inspections, of which {clean or 'none'} found nothing."
