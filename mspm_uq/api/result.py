"""The result of a run, as labelled arrays."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mspm_uq.analyses.fleet.facts import FORECAST
from mspm_uq.analyses.grid.facts import GRID_NAMES
from mspm_uq.analyses.sensitivity.report import INDICES
from mspm_uq.api.estimate import Estimate, estimate_from
from mspm_uq.api.loading import Study
from mspm_uq.core.findings import Findings
from mspm_uq.display.canvas import PAGE_DPI, drawn, render
from mspm_uq.display.wording import describe_solver
from mspm_uq.errors import StudyError, require_known
from mspm_uq.formats.folder import OutputFolder
from mspm_uq.formats.netcdf import read_netcdf
from mspm_uq.report import files, pages
from mspm_uq.report.contents import FIGURES, answer, brief_sheets, figure_names, summary

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


class Result:
    """What `run` returns. A quantity that the study does not have is None.

    >>> result.failure.to_dataframe()
    """

    def __init__(self, findings: Findings, input_files: frozenset[str] = frozenset()) -> None:
        self._findings = findings
        self._input_files = input_files

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Result:
        """Open a saved result. `path` is an output folder, or the result.nc in one.

        >>> Result.load("saved").summary["failure"]
        """
        return cls(read_netcdf(Path(path)))

    def save(
        self, folder: str | os.PathLike[str], *, figures: str | None = "png", dpi: float | None = None
    ) -> None:
        """Write all that the command does. Earlier files there are moved to previous/N, with a warning.

        `figures` is "png", "svg", "pdf" or None, and `dpi` their dots to the inch.

        >>> result.save("saved", figures=None)
        """
        written = files.figures_as(figures, dpi)
        with OutputFolder(Path(folder)) as output:
            files.require_free(output, self._input_files)
            files.write_result(output, self._findings, written)
        output.tell()

    def plot(self, name: str = "states", *, ax: Any = None) -> Any:
        """One of `figures`, as a matplotlib figure. One that has a single panel may be drawn into `ax`.

        >>> result.plot("causes", ax=ax)
        """
        require_known(name, self.figures, "figure of this result:")
        figure = drawn(partial(FIGURES[name].draw, self._findings), ax)
        if ax is not None and figure is not ax.figure:
            raise StudyError(
                f"{name!r} is no single plot; leave this out, or use result.failure.plot(ax)", "ax"
            )
        return figure

    @property
    def figures(self) -> list[str]:
        """The names that `plot` takes."""
        return figure_names(self._findings)

    @property
    def study(self) -> Study:
        """As it was run, with its files read in."""
        return Study(**self._findings.study)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return summary(self._findings)

    @property
    def solver(self) -> str:
        """Which one gave the numbers."""
        return self._findings.facts.get("solver", "renewal")

    @property
    def warnings(self) -> list[str]:
        """Those that the run raised, each as a `StudyWarning`."""
        return list(self._findings.facts["warnings"])

    @cached_property
    def dataset(self) -> Dataset:
        """Every array, as in result.nc."""
        from xarray import Dataset

        findings = self._findings
        return Dataset(
            {name: (findings.axes[name], array.copy()) for name, array in findings.arrays.items()},
            findings.coordinates,
        )

    @property
    def failure(self) -> Estimate:
        """Over `time`: the probability of having failed."""
        return self._required("failure")

    @property
    def reliability(self) -> Estimate:
        """Over `time`: the probability of not having failed."""
        return self._required("reliability")

    @property
    def states(self) -> Estimate:
        """Over `state` and `time`. For a net, the probability that each place holds a token."""
        return self._required("states")

    @property
    def time_in_state(self) -> Estimate:
        """Over `state`: the expected time there up to the horizon."""
        return self._required("time_in_state")

    @property
    def measures(self) -> Estimate | None:
        """Over `measure` and `time`."""
        return self._estimate("measures")

    @property
    def causes(self) -> Estimate | None:
        """Over `cause`: the probability of failing that way by the horizon."""
        return self._estimate("causes")

    @property
    def counts(self) -> Estimate | None:
        """Over `event`: the expected number of each transition, and of each inspection's finds."""
        return self._estimate("counts")

    @property
    def averages(self) -> Estimate | None:
        """Over `name`: the average over time of each state and measure."""
        return self._by_name("average_")

    @property
    def long_run(self) -> Estimate | None:
        """Over `name`: the same in the limit."""
        return self._by_name("limit_")

    @property
    def mean_life(self) -> Estimate | None:
        """The expected age at failure; NaN, with a warning, if it is infinite or unknown."""
        return self._estimate("mean_life")

    @property
    def any_failure(self) -> Estimate | None:
        """Over `time`: the probability that at least one of `run.units` has failed. For a fleet, within
        `ahead`.
        """
        if FORECAST.get(self._findings) is not None:
            return self._split("fleet_at_least", lambda array: array.isel(at_least=0, drop=True))
        return self._estimate("any_failure") or (self.failure if self._findings.facts["can_fail"] else None)

    @property
    def failure_rate(self) -> Estimate | None:
        """Over `time`, which here is midway between output times."""
        return self._estimate("failure_rate", midpoint="time")

    @property
    def failure_time(self) -> Estimate | None:
        """Over `level`: when the probability of failure reaches it; inf past the horizon."""
        return self._estimate("failure_time")

    @property
    def grid(self) -> Estimate | None:
        """Over the grid's parameters: the probability of failure at the horizon."""
        return self._estimate(
            "grid_failure",
            **{f"grid_{axis}": name for axis, name in enumerate(GRID_NAMES.get(self._findings) or ())},
        )

    @property
    def what_if(self) -> Estimate | None:
        """Over `case` ("node = state") and `time`: the probability of failure given the case."""
        return self._estimate("what_if")

    @property
    def diagnosis(self) -> Estimate | None:
        """Over `case` and `time`: the probability of the case given failure by then."""
        return self._estimate("diagnosis")

    @property
    def drivers(self) -> Dataset | None:
        """Each factor's and each node's share of the headline's variance, over `input`."""
        if "driver_S1" not in self._findings:
            return None
        names = {"driver_S1": "S1", "driver_S1_conf": "S1_conf"}
        return self.dataset[list(names)].rename(names | {"driver": "input"})

    @property
    def sensitivity(self) -> Dataset | None:
        """The method's indices, over `input` and `time`."""
        names = [name for name in (*INDICES, "S2", "S2_conf") if name in self._findings]
        return self.dataset[names].rename(index_time="time") if names else None

    @property
    def rows(self) -> Dataset | None:
        """Over `row`: the `factors`, and the `failure`, `states` and `measures` that they gave; and the
        `parameters` that are Python functions.
        """
        names = {name: name.removeprefix("row_") for name in self._findings.arrays if name.startswith("row_")}
        return self.dataset[list(names)].rename(names) if names else None

    @property
    def cost(self) -> Estimate | None:
        """Over `time`: the expected cost so far, discounted."""
        return self._estimate("cost")

    @property
    def cost_rate(self) -> Estimate | None:
        """The cost for each unit of time, in the long run."""
        return self._estimate("cost_rate")

    @property
    def damage(self) -> DataArray | None:
        """Over `percentile` and `time`: the damage among working units."""
        return (
            self.dataset["damage_fan"].rename(damage_time="time") if "damage_fan" in self._findings else None
        )

    @property
    def fleet(self) -> Estimate | None:
        """Over `unit`, the likeliest first: the probability of failing within `fleet.ahead`."""
        return self._estimate("fleet_units", fleet_unit="unit")

    @property
    def bounds(self) -> Dataset | None:
        """Over `bound` and `time`: the extreme means of `failure`, `states`, `measures` and `cost`."""
        names = {f"bounds_{output}": output for output in ("failure", "states", "measures", "cost")}
        names = {name: output for name, output in names.items() if name in self._findings}
        return self.dataset[list(names)].rename(names) if names else None

    @property
    def requirements(self) -> dict[str, Any] | None:
        """By name: whether each is met, how surely and until when, as in the summary."""
        return copy.deepcopy(self.summary.get("requirements"))

    @property
    def policy(self) -> dict[str, Any] | None:
        """The best policy and what it gives, as in the summary."""
        return self.summary.get("policy")

    @property
    def fit(self) -> dict[str, Any] | None:
        """The maximum likelihood, as in the summary."""
        return copy.deepcopy(self.summary.get("fit"))

    @property
    def posterior(self) -> Dataset | None:
        """Over `draw`: the `draws` of each `learnt` factor, and their `weight`."""
        names = {name: name.removeprefix("posterior_") for name in ("posterior_draws", "posterior_weight")}
        return self.dataset[list(names)].rename(names) if "posterior_draws" in self._findings else None

    def __repr__(self) -> str:
        return f"<Result: {answer(self._findings)[0]}>"

    def _repr_html_(self) -> str:
        findings = self._findings
        blocks: list[object] = [*answer(findings)]
        if "states" in findings:
            blocks.append(describe_solver(findings))
            blocks.append(pages.Picture("State probabilities", render(self.plot(), "png", PAGE_DPI)))
        blocks += brief_sheets(findings)
        return pages.fill(
            "fragment.html",
            title=findings.study.get("title") or "Result",
            warnings=self.warnings,
            blocks=blocks,
        )

    def _estimate(self, name: str, /, **renamed: str) -> Estimate | None:
        return self._required(name, **renamed) if name in self._findings else None

    def _required(self, name: str, /, **renamed: str) -> Estimate:
        if name not in self._findings:
            raise AttributeError(f"a fit has no {name}; use run() to predict from the records")
        return self._split(name, lambda array: array.rename(renamed))

    def _by_name(self, prefix: str) -> Estimate | None:
        from xarray import concat

        axes = [axis for axis in ("state", "measure") if f"{prefix}{axis}s" in self._findings]

        def joined(suffix: str) -> DataArray | None:
            names = {f"{prefix}{axis}s{suffix}": axis for axis in axes}
            if not all(name in self._findings for name in names):
                return None
            parts = [self.dataset[name].rename({axis: "name"}) for name, axis in names.items()]
            return concat(parts, "name").drop_duplicates("name", keep="last")

        return estimate_from(joined) if axes else None

    def _split(self, name: str, arranged: Callable[[DataArray], DataArray]) -> Estimate:
        return estimate_from(
            lambda suffix: arranged(self.dataset[name + suffix]) if name + suffix in self._findings else None
        )
