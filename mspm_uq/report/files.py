"""Writes findings to an output folder."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

from mspm_uq.core.findings import Findings
from mspm_uq.display.canvas import PAGE_DPI, dpi_of_files, drawn, render
from mspm_uq.display.csv_tables import csv_bytes
from mspm_uq.errors import RunError, StudyError, suggest
from mspm_uq.formats.folder import CHECKPOINTS, OutputFolder
from mspm_uq.formats.netcdf import FILE_NAME, netcdf_bytes
from mspm_uq.report import pages
from mspm_uq.report.comparison import comparison_figure, comparison_sentences, comparison_sheets
from mspm_uq.report.contents import FIGURES, TABLES, answer, csv_files, figure_names, summary
from mspm_uq.study.comparison import Comparison, fits_compared

FIGURE_FORMATS = ("png", "svg", "pdf")
_LEAST_DPI, _MOST_DPI = 30, 1200
"""The range of resolutions that a user may ask for, in dots to the inch."""
REPORT = "report.html"
_OURS = [
    REPORT,
    *(f"{name}.csv" for name in TABLES),
    *(f"{name}.{kind}" for name in FIGURES for kind in FIGURE_FORMATS),
]
"""Beside the summary and the saved result, all that a run may write. None may outlive its result."""
COMPARISON = [f"comparison.{kind}" for kind in ("csv", "html", *FIGURE_FORMATS)]


class Figures(NamedTuple):
    """How their files are written."""

    kind: str
    dpi: float | None = None


def figures_as(kind: str | None, dpi: float | None) -> Figures | None:
    if kind is not None and kind not in FIGURE_FORMATS:
        raise StudyError(f"{kind!r} is no format of figures; {suggest(str(kind), FIGURE_FORMATS)}", "figures")
    if dpi is not None and not (isinstance(dpi, int | float) and _LEAST_DPI <= dpi <= _MOST_DPI):
        raise StudyError(f"give a number from {_LEAST_DPI} to {_MOST_DPI:,}, such as 300, not {dpi!r}", "dpi")
    return None if kind is None else Figures(kind, dpi)


def require_free(folder: OutputFolder, inputs: Iterable[str]) -> None:
    """Before a run, so that it does not find out only at its end. `inputs` are the study's files."""
    names = [*_OURS, FILE_NAME, "summary.json"]
    folder.require_no_input([*names, CHECKPOINTS], inputs)
    folder.require_free(names)


def summary_text(findings: Findings) -> str:
    return json.dumps(summary(findings), indent=2, allow_nan=False)


def write_result(folder: OutputFolder, findings: Findings, figures: Figures | None) -> None:
    """The numbers go first, so that they are safe whatever becomes of the figures."""
    files = {
        **csv_files(findings),
        FILE_NAME: netcdf_bytes(findings),
        "summary.json": f"{summary_text(findings)}\n".encode(),
    }
    with writing(folder):
        folder.publish(files, replacing=_OURS)
    write_report(folder, findings, figures)


def write_report(folder: OutputFolder, findings: Findings, figures: Figures | None) -> None:
    files = {}
    pictures = {}
    if figures:
        for name in figure_names(findings):
            pictures[name], files[f"{name}.{figures.kind}"] = _for_page_and_file(
                partial(FIGURES[name].draw, findings), figures
            )
    with writing(folder):
        folder.publish(files | {REPORT: pages.report(findings, pictures).encode()})


def write_comparison(
    folder: OutputFolder, scenarios: Mapping[str, Findings], comparison: Comparison, figures: Figures | None
) -> None:
    table = comparison.differences
    rows = [asdict(difference) for difference in table] or fits_compared(scenarios)
    files = {"comparison.csv": csv_bytes([rows[0].keys(), *(row.values() for row in rows)])}
    blocks: list[object] = [*comparison_sheets(scenarios, table)]
    if figures and table:
        png, files[f"comparison.{figures.kind}"] = _for_page_and_file(
            partial(comparison_figure, scenarios), figures
        )
        blocks.insert(0, pages.Picture("The scenarios over time", png))
    page = pages.fill(
        "page.html",
        title="Scenarios compared",
        answer=[
            *comparison_sentences(scenarios, comparison),
            *(f"{name}: {answer(findings)[0]}" for name, findings in scenarios.items()),
        ],
        warnings=[
            f"{name}: {warning}"
            for name, findings in scenarios.items()
            for warning in findings.facts["warnings"]
        ],
        sections={
            "Differences": [
                *blocks,
                *(["The numerical error of a difference treats the runs as independent."] if table else []),
            ]
        },
    )
    with writing(folder):
        folder.publish(files | {"comparison.html": page.encode()}, replacing=COMPARISON)


def _for_page_and_file(draw: Callable[[], Any], figures: Figures) -> tuple[bytes, bytes]:
    from mspm_uq.display.plain_ticks import with_plain_ticks

    figure = with_plain_ticks(drawn(draw))
    png = render(figure, "png", PAGE_DPI)
    is_same = figures.kind == "png" and dpi_of_files(figures.dpi) == PAGE_DPI
    return png, png if is_same else render(figure, figures.kind, dpi_of_files(figures.dpi))


@contextmanager
def writing(folder: OutputFolder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write to {folder.path} ({error.strerror or error}); make room, and resume the run "
            "with --resume"
        ) from None
