"""Running, verifying and comparing studies."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mspm_uq.api.loading import Study
from mspm_uq.api.progress import monitor_for_python
from mspm_uq.api.result import Result
from mspm_uq.core.findings import Findings
from mspm_uq.core.origins import naming_files
from mspm_uq.core.problem import Problem
from mspm_uq.errors import StudyError, StudyWarning
from mspm_uq.execution.checkpoints import Checkpoints
from mspm_uq.execution.cluster import Cluster
from mspm_uq.execution.executor import Executor, Monitor
from mspm_uq.execution.threads import Backend, Threads
from mspm_uq.formats.folder import CHECKPOINTS, OutputFolder
from mspm_uq.formats.study_file import files_named
from mspm_uq.report import files
from mspm_uq.report.comparison import changes
from mspm_uq.report.files import Figures, figures_as
from mspm_uq.study import driver
from mspm_uq.study.comparison import Comparison, compared, fits_compared
from mspm_uq.study.driver import analyse
from mspm_uq.study.posing import pose
from mspm_uq.study.unused_columns import without_unused_columns
from mspm_uq.study.verification import verify as verification

Folder = str | os.PathLike[str]
_MOST_THREADS = 4096
"""A larger number of threads is taken for a slip. The option `--threads` has the same limit."""


def run(
    study: Study,
    *,
    out: Folder | None = None,
    resume: bool = False,
    threads: int | None = None,
    scheduler: Any = None,
    figures: str | None = "png",
    dpi: float | None = None,
    verify: bool = False,
) -> Result:
    """Do all that the study asks for.

    With `out`, checkpoints and then the result are written to that folder, with `figures` as "png", "svg",
    "pdf" or None, at `dpi` dots to the inch; `resume` continues from its checkpoints. `scheduler` is the
    address of a Dask scheduler, a cluster or a client. The numbers do not depend on `threads` or `scheduler`.
    With `verify`, a second solver checks them, and the result says how that went.

    >>> run(load("study.toml"), out="results").summary["failure"]
    """
    folder = None if out is None else OutputFolder(Path(out))
    with closing(monitor_for_python()) as monitor:
        findings = run_watched(
            study, folder, resume, threads, scheduler, figures_as(figures, dpi), monitor, verify
        )
    return _announced(findings, folder, study)


def fit(
    study: Study,
    *,
    out: Folder | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    figures: str | None = "png",
    dpi: float | None = None,
) -> Result:
    """Stop at the maximum likelihood of the study's records. The result has `fit`, and nothing over time.

    The keywords are those of `run`.

    >>> fit(study).fit["parameters"]
    """
    folder = None if out is None else OutputFolder(Path(out))
    with closing(monitor_for_python()) as monitor:
        findings = fit_watched(study, folder, threads, scheduler, figures_as(figures, dpi), monitor)
    return _announced(findings, folder, study)


def backtest(
    study: Study,
    cut: float | str,
    *,
    out: Folder | None = None,
    resume: bool = False,
    threads: int | None = None,
    scheduler: Any = None,
    figures: str | None = "png",
    dpi: float | None = None,
) -> Result:
    """Fit the first `cut` of each unit's watch, or all before a date; forecast `fleet.ahead`; and set that
    beside what then happened. The keywords are those of `run`.

    >>> backtest(study, 10).summary["backtest"]
    """
    folder = None if out is None else OutputFolder(Path(out))
    with closing(monitor_for_python()) as monitor:
        findings = backtest_watched(
            study, cut, folder, resume, threads, scheduler, figures_as(figures, dpi), monitor
        )
    return _announced(findings, folder, study)


def verify(study: Study, *, threads: int | None = None, scheduler: Any = None) -> verification.Verification:
    """Solve the study with and without simulation. The result's `agree` says whether the two do.

    The keywords are those of `run`.

    >>> assert verify(study).agree
    """
    with closing(monitor_for_python()) as monitor:
        return verify_watched(study, threads, scheduler, monitor)


def compare(
    results: Mapping[str, Result] | Sequence[Result],
    *,
    out: Folder | None = None,
    figures: str | None = "png",
    dpi: float | None = None,
) -> Any:
    """Each named scenario against the first, as a pandas DataFrame. With `out`, also as files there.

    In a list they go by their titles, or else by number. Results of `fit` are set side by side, with their
    AIC. The table's `attrs` hold the inputs and fitted values that differ, as `changes`; and, as `unpaired`,
    why a difference has no band.

    >>> compare({"as built": first, "sturdy": second}).loc["failure"]
    """
    import pandas

    written = figures_as(figures, dpi)
    if not isinstance(results, Mapping):
        titles = [result._findings.study.get("title", "") for result in results]
        distinct = all(titles) and len(set(titles)) == len(titles)
        results = {titles[at] if distinct else str(at + 1): result for at, result in enumerate(results)}
    scenarios = {name: result._findings for name, result in results.items()}
    comparison = compare_findings(scenarios)
    if out is not None:
        with OutputFolder(Path(out)) as folder:
            inputs = {file for result in results.values() for file in result._input_files}
            folder.require_no_input(files.COMPARISON, inputs)
            files.write_comparison(folder, scenarios, comparison, written)
        folder.tell()
    if comparison.differences:
        table = pandas.DataFrame(map(asdict, comparison.differences)).set_index(["output", "scenario"])
    else:
        table = pandas.DataFrame(fits_compared(scenarios)).set_index("scenario")
    table.attrs |= {"changes": changes(scenarios), "unpaired": comparison.unpaired}
    return table


def compare_findings(scenarios: Mapping[str, Findings]) -> Comparison:
    with closing(Threads(None)) as backend:
        return compared(scenarios, Executor(backend, None, Monitor()))


def _announced(findings: Findings, folder: OutputFolder | None, study: Study) -> Result:
    """The warnings point at the line that called the API."""
    for warning in findings.facts["warnings"]:
        warnings.warn(warning, StudyWarning, stacklevel=3)
    if folder and folder.notice:
        warnings.warn(folder.notice, StudyWarning, stacklevel=3)
    return Result(findings, study._files | files_named(study.to_dict()))


def run_watched(
    study: Study,
    folder: OutputFolder | None,
    resume: bool,
    threads: int | None,
    scheduler: Any,
    figures: Figures | None,
    monitor: Monitor,
    verifying: bool = False,
    cut: float | str | None = None,
) -> Findings:
    def analysed(checkpoints: Checkpoints | None) -> Findings:
        findings = analyse(problem, Executor(backend, checkpoints, monitor))
        if verifying:
            verification.add_verdict(findings, pose(problem.study), Executor(backend, None, monitor))
        return findings

    if resume and folder is None:
        raise StudyError("there is no folder to resume from; give `out`", "resume")
    with _posed(study, threads, scheduler) as (problem, backend), ExitStack() as stack:
        if cut is not None:
            problem = _cut_short(problem, cut)
        if folder is None:
            return analysed(None)
        stack.enter_context(folder)
        stack.enter_context(files.writing(folder))
        files.require_free(folder, problem.study._files)
        checkpoints = Checkpoints(
            folder.path / CHECKPOINTS,
            problem.study,
            resume,
            lambda: folder.set_aside([CHECKPOINTS]),
        )
        stack.enter_context(closing(checkpoints))
        problem = replace(problem, cautions=(*problem.cautions, *checkpoints.cautions))
        findings = analysed(checkpoints)
        monitor.writing(checkpoints.reused if resume else None)
        files.write_result(folder, findings, figures)
        return findings


def fit_watched(
    study: Study,
    folder: OutputFolder | None,
    threads: int | None,
    scheduler: Any,
    figures: Figures | None,
    monitor: Monitor,
) -> Findings:
    with _posed(study, threads, scheduler) as (problem, backend), folder or nullcontext():
        return _written(
            problem, folder, figures, lambda: driver.fit(problem, Executor(backend, None, monitor))
        )


def backtest_watched(
    study: Study,
    cut: float | str,
    folder: OutputFolder | None,
    resume: bool,
    threads: int | None,
    scheduler: Any,
    figures: Figures | None,
    monitor: Monitor,
) -> Findings:
    try:
        cut = float(cut)
    except (TypeError, ValueError):
        cut = str(cut)
    return run_watched(study, folder, resume, threads, scheduler, figures, monitor, cut=cut)


def _cut_short(whole: Problem, cut: float | str) -> Problem:
    if not isinstance(cut, str) and not 0 < cut < float("inf"):
        raise StudyError("give a positive length of time, or a date", "--cut")
    if not whole.study.records or not whole.study.fleet or whole.study.fleet.values:
        raise StudyError("a back-test needs [records], and a [fleet] with `ahead` and no `file`", "fleet")
    left_out: dict[str, Any] = {"policy": None, "sensitivity": None, "grid": {}, "imprecise": {}}
    return pose(whole.study.model_copy(update=left_out), cut)


def _written(
    problem: Problem, folder: OutputFolder | None, figures: Figures | None, work: Callable[[], Findings]
) -> Findings:
    """A folder that is taken is refused before the work begins."""
    if folder:
        files.require_free(folder, problem.study._files)
    findings = work()
    if folder:
        files.write_result(folder, findings, figures)
    return findings


def verify_watched(
    study: Study, threads: int | None, scheduler: Any, monitor: Monitor
) -> verification.Verification:
    with _posed(study, threads, scheduler) as (problem, backend):
        return verification.verify(problem, Executor(backend, None, monitor))


@contextmanager
def _posed(study: Study, threads: int | None, scheduler: Any) -> Iterator[tuple[Problem, Backend]]:
    if not isinstance(study, Study):
        raise TypeError(f"expected a Study, not {type(study).__name__}; for a file, use load(path)")
    if threads is not None and (not 1 <= threads <= _MOST_THREADS or scheduler is not None):
        raise StudyError(
            f"give a number from 1 to {_MOST_THREADS}, and not together with a scheduler", "threads"
        )
    problem = without_unused_columns(study._posed({}))
    with (
        closing(Threads(threads) if scheduler is None else Cluster(scheduler)) as backend,
        naming_files(problem.study._origins),
    ):
        yield problem, backend
