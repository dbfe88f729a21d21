"""The commands. Each imports what it needs, so that --help is instant."""

from __future__ import annotations

import json
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mspm_uq.report.files import figures_as
from mspm_uq.version import __version__

if TYPE_CHECKING:
    from mspm_uq.api.loading import Study
    from mspm_uq.core.findings import Findings
    from mspm_uq.formats.folder import OutputFolder

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="table.key=VALUE", help="Change a key of the study. Repeatable."),
]
Threads = Annotated[
    int | None, typer.Option(metavar="N", min=1, max=4096, help="By default, one for each processor.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the folder's checkpoints.")]
Figures = Annotated[str, typer.Option(metavar="png|svg|pdf", help="The format of the figure files.")]
Dpi = Annotated[
    float | None, typer.Option(metavar="N", help="Of PNG files; 300 suits print. By default 160.")
]
NoPlots = Annotated[bool, typer.Option("--no-plots", help="Draw no figures.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]
_VERDICTS = {
    "agree": (0, "The solvers agree within their errors, at all times."),
    "disagree": (1, "The solvers DISAGREE: a gap passes what their errors allow."),
    "inconclusive": (3, "INCONCLUSIVE. "),
}


@app.callback(invoke_without_command=True)
def options(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Reliability of a degrading component, with uncertain factors.

    Exit code 0: done. 2: bad input. 1: the run failed.
    """
    if version:
        print(f"mspm-uq {__version__}")
        raise typer.Exit


@app.command()
def run(
    study: StudyFile,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default, results/ and the study's name.")
    ] = None,
    settings: Settings = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    verifying: Annotated[
        bool, typer.Option("--verify", help="Also verify, say so in the report, and exit as `verify` does.")
    ] = False,
    figures: Figures = "png",
    dpi: Dpi = None,
    no_plots: NoPlots = False,
    as_json: AsJson = False,
) -> None:
    """Do all that a study asks for."""
    loaded = _load(study, settings)
    from mspm_uq.api.progress import Progress
    from mspm_uq.api.running import run_watched
    from mspm_uq.display.wording import describe_solver
    from mspm_uq.formats.folder import OutputFolder

    folder = OutputFolder(out or Path("results") / study.stem)
    with closing(Progress()) as monitor:
        findings = run_watched(
            loaded,
            folder,
            resume,
            threads,
            scheduler,
            figures_as(None if no_plots else figures, dpi),
            monitor,
            verifying,
        )
    _present(findings, [loaded.title or study.name, describe_solver(findings)], folder, as_json)
    if verifying:
        raise typer.Exit(_VERDICTS[findings.facts["verification"]["verdict"]][0])


@app.command()
def fit(
    study: StudyFile,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Also write a report there.")] = None,
    settings: Settings = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
    figures: Figures = "png",
    dpi: Dpi = None,
    no_plots: NoPlots = False,
    as_json: AsJson = False,
) -> None:
    """Find the maximum likelihood of a study's records."""
    loaded = _load(study, settings)
    from mspm_uq.api.progress import Progress
    from mspm_uq.api.running import fit_watched
    from mspm_uq.formats.folder import OutputFolder

    folder = OutputFolder(out) if out else None
    with closing(Progress()) as monitor:
        findings = fit_watched(
            loaded, folder, threads, scheduler, figures_as(None if no_plots else figures, dpi), monitor
        )
    _present(findings, [loaded.title or study.name], folder, as_json)


@app.command()
def backtest(
    study: StudyFile,
    cut: Annotated[
        str,
        typer.Option(metavar="T|DATE", help="Keep this much of each unit's watch, or all before this date."),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default, results/, the study's name and -backtest.")
    ] = None,
    settings: Settings = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    figures: Figures = "png",
    dpi: Dpi = None,
    no_plots: NoPlots = False,
    as_json: AsJson = False,
) -> None:
    """Forecast a fleet from its early records, and set that beside what then happened."""
    loaded = _load(study, settings)
    from mspm_uq.api.progress import Progress
    from mspm_uq.api.running import backtest_watched
    from mspm_uq.formats.folder import OutputFolder

    folder = OutputFolder(out or Path("results") / f"{study.stem}-backtest")
    with closing(Progress()) as monitor:
        findings = backtest_watched(
            loaded,
            cut,
            folder,
            resume,
            threads,
            scheduler,
            figures_as(None if no_plots else figures, dpi),
            monitor,
        )
    _present(findings, [loaded.title or study.name], folder, as_json)


@app.command()
def check(study: StudyFile, settings: Settings = None) -> None:
    """Validate and describe a study, without running it."""
    loaded = _load(study, settings)
    from mspm_uq.cli.terminal import say, show, warn
    from mspm_uq.core.origins import naming_files
    from mspm_uq.report.contents import study_sheets
    from mspm_uq.study.driver import preview
    from mspm_uq.study.posing import pose
    from mspm_uq.study.unused_columns import without_unused_columns

    problem = without_unused_columns(pose(loaded))
    with naming_files(loaded._origins):
        solver, workload = preview(problem)
    say(loaded.title or study.name, *filter(None, [loaded.notes.get("about")]))
    show(study_sheets(problem.study.to_dict()))
    work = f"{workload.rows:,} solve{'s' if workload.rows > 1 else ''}"
    if workload.histories:
        work += f", {workload.histories:,} histories in all"
    if workload.searched:
        work = f"about {work}, or fewer where the search can interpolate"
    if workload.may_grow:
        work += "; and more if the precision needs it"
    say("", f"The study is valid. Horizon: {loaded.run.horizon:g}. Solver: {solver}. Work: {work}.")
    warn(problem.cautions)


@app.command()
def verify(
    study: StudyFile,
    settings: Settings = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Solve a study with and without simulation; exit 1 if they disagree, and 3 if that cannot be told."""
    loaded = _load(study, settings)
    from dataclasses import asdict

    from mspm_uq.api.progress import Progress
    from mspm_uq.api.running import verify_watched
    from mspm_uq.cli.terminal import say, show
    from mspm_uq.report.verification import outer_sheet, verification_sheet

    with closing(Progress()) as monitor:
        found = verify_watched(loaded, threads, scheduler, monitor)
    if as_json:
        print(json.dumps({"agree": found.agree, **asdict(found)}, indent=2))
    else:
        show([verification_sheet(found)] if found.checks else [])
        show([outer_sheet(found)] if found.outer else [])
        say("", _VERDICTS[found.verdict][1] + found.advice, f"Not checked: {'; '.join(found.unchecked)}.")
    raise typer.Exit(_VERDICTS[found.verdict][0])


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="An output folder.")],
    figures: Figures = "png",
    dpi: Dpi = None,
) -> None:
    """Rebuild the report and figures from a saved result."""
    from mspm_uq.cli.terminal import say, tell
    from mspm_uq.formats.folder import OutputFolder
    from mspm_uq.formats.netcdf import read_netcdf
    from mspm_uq.report.files import REPORT, write_report

    written = figures_as(figures, dpi)
    findings = read_netcdf(folder)
    with OutputFolder(folder if folder.is_dir() else folder.parent) as output:
        write_report(output, findings, written)
    say(f"Report: {output.path / REPORT}")
    if output.notice:
        tell(output.notice)


@app.command()
def compare(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="Output folders. The first is the base case.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR")] = Path("results/comparison"),
    figures: Figures = "png",
    dpi: Dpi = None,
    no_plots: NoPlots = False,
) -> None:
    """Overlay saved results, and tabulate their differences."""
    from mspm_uq.api.running import compare_findings
    from mspm_uq.cli.terminal import say, show, tell
    from mspm_uq.formats.folder import OutputFolder
    from mspm_uq.formats.netcdf import read_netcdf
    from mspm_uq.report.comparison import comparison_sentences, comparison_sheets
    from mspm_uq.report.files import write_comparison

    written = figures_as(None if no_plots else figures, dpi)
    names = [folder.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        names = [f"{position}: {folder}" for position, folder in enumerate(folders, 1)]
    scenarios = {name: read_netcdf(folder) for name, folder in zip(names, folders, strict=True)}
    comparison = compare_findings(scenarios)
    with OutputFolder(out) as output:
        write_comparison(output, scenarios, comparison, written)
    show(comparison_sheets(scenarios, comparison.differences))
    say("", *comparison_sentences(scenarios, comparison), f"Report: {out / 'comparison.html'}")
    if output.notice:
        tell(output.notice)


@app.command()
def export(
    study: StudyFile, file: Annotated[Path, typer.Argument(metavar="FILE")], settings: Settings = None
) -> None:
    """Write a study's net, or its state model as a net, in PNML; or, to FILE.bif, its Bayesian network."""
    loaded = _load(study, settings)
    (loaded.write_bif if file.suffix.lower() == ".bif" else loaded.write_pnml)(file)
    print(f"Wrote {file}")


@app.command()
def examples(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Copy the shipped studies and networks, and list them by question."""
    from mspm_uq.cli.examples import QUESTIONS, copy_examples

    count = len(copy_examples(folder))
    for question, names in QUESTIONS.items():
        print(f"{question}\n    {', '.join(f'{name}.toml' for name in names.split())}")
    print(f"\nCopied {count} files. Try: mspm-uq run {folder / 'studies' / 'demo.toml'}")


@app.command()
def schema() -> None:
    """Print the JSON Schema of a study file, for editors."""
    from mspm_uq.formats.schema import study_schema

    print(json.dumps(study_schema(), indent=1))


def _present(findings: Findings, heading: list[str], folder: OutputFolder | None, as_json: bool) -> None:
    from mspm_uq.cli.terminal import say, show, tell, warn
    from mspm_uq.report.contents import answer, brief_sheets
    from mspm_uq.report.files import REPORT, summary_text

    if as_json:
        print(summary_text(findings))
    else:
        say(*heading)
        show(brief_sheets(findings))
        lines = answer(findings)
        verification = findings.facts.get("verification")
        if verification:
            lines.append(f"Verified: {verification['verdict']}.")
        if folder:
            lines.append(f"Report: {folder.path / REPORT}")
        say("", *lines)
    warn(findings.facts["warnings"])
    if folder and folder.notice:
        tell(folder.notice)


def _load(path: Path, settings: list[str] | None) -> Study:
    from mspm_uq.api.loading import load
    from mspm_uq.formats.study_file import parse_setting

    return load(path, dict(map(parse_setting, settings or ())))
