"""A quantity with its uncertainty, as arrays, as a table and as a plot."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mspm_uq.core.distribution import LEVELS, Distribution
from mspm_uq.core.findings import BAND_HIGH, BAND_LOW, STATISTICS
from mspm_uq.display.canvas import text
from mspm_uq.display.distributions import draw_exceedance, draw_histogram, draw_over_names, draw_over_numbers
from mspm_uq.display.palette import colours
from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import Array

if TYPE_CHECKING:
    from xarray import DataArray


@dataclass(frozen=True, repr=False)
class Estimate:
    """A quantity and its uncertainty. `ci` and `band` have a first axis `side`, of "low" and "high".

    >>> result.failure.mean.sel(time=40)
    """

    mean: DataArray
    stderr: DataArray
    ci: DataArray
    """How well the mean is known. It shrinks with more work."""
    band: DataArray | None
    """The central interval over the factors' values, which does not. None without factors."""
    median: DataArray | None = None
    """Over the factors' values."""
    band_ci: DataArray | None = None
    """How well the band is known. Its first axis, `end`, is the band's "low" and "high" end; and its second,
    `side`, is that of each one's interval.
    """
    _quantiles: DataArray | None = None
    _reached: DataArray | None = None
    """These two are the fields of a `Distribution`."""

    def sel(self, indexers: Mapping[str, Any] | None = None, /, **labels: Any) -> Estimate:
        """The part at these labels, as xarray's `sel` would give it.

        >>> result.states.sel(state="worn", time=40).median
        """
        exact = {axis: self._labels(axis, wanted) for axis, wanted in {**(indexers or {}), **labels}.items()}
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: part.sel(exact) for name, part in parts.items() if part is not None})

    def _labels(self, axis: str, wanted: Any) -> Any:
        """A number finds the label that it equals but for rounding."""
        require_known(axis, list(map(str, self.mean.dims)), "axis")
        known = self.mean[axis].values
        if isinstance(wanted, slice):
            return wanted
        if np.ndim(wanted):
            return [self._labels(axis, each) for each in np.asarray(wanted).tolist()]
        if known.dtype.kind not in "fi":
            require_known(str(wanted), known.tolist(), axis)
            return str(wanted)
        nearest = known[np.abs(known - float(wanted)).argmin()]
        if not math.isclose(nearest, wanted, rel_tol=1e-9):
            raise StudyError(f"there is no result at {wanted:g}; the nearest is at {nearest:.12g}", axis)
        return nearest

    def quantile(self, levels: Any) -> DataArray:
        """Over the factors' values. A list of levels gives a first axis `quantile`.

        >>> result.failure.quantile([0.05, 0.95]).sel(time=40)
        """
        law = self._distribution()
        least = LEVELS[0] if law.reached is None else 0
        for level in np.ravel(levels).tolist():
            if not least <= level <= 1 - least:
                raise StudyError(f"give a level from {least:g} to {1 - least:g}, not {level:g}", "quantile")
        return self._at_each("quantile", levels, law.quantile)

    def exceedance(self, thresholds: Any) -> DataArray:
        """The probability, over the factors, of more than this. A list gives a first axis `threshold`.

        >>> result.failure.exceedance(0.01).sel(time=40)
        """
        if np.isnan(np.asarray(thresholds, float)).any():
            raise StudyError("give a number, not NaN", "exceedance")
        return self._at_each("threshold", thresholds, self._distribution().exceedance)

    def _at_each(self, axis: str, places: Any, read: Callable[[float], Array]) -> DataArray:
        from xarray import concat

        each = [
            self.mean.copy(data=read(place)).assign_coords({axis: place})
            for place in np.ravel(places).tolist()
        ]
        return concat(each, axis) if np.ndim(places) else each[0]

    def _distribution(self) -> Distribution:
        if self._quantiles is not None:
            return Distribution(
                self._quantiles.values, None if self._reached is None else self._reached.values
            )
        if self.band is not None:
            raise StudyError(
                "this estimate has only its band and its median. If an earlier version saved it, run it again"
            )
        return Distribution(self.mean.values[None], np.ones((1, *self.mean.shape)))

    def _statistics(self) -> dict[str, DataArray]:
        found = {"mean": self.mean, "stderr": self.stderr}
        for name, ends in (("ci", self.ci), ("band", self.ci * np.nan if self.band is None else self.band)):
            found |= {f"{name}_{side}": ends.sel(side=side, drop=True) for side in ("low", "high")}
        missing = self.mean * np.nan
        found["median"] = missing if self.median is None else self.median
        for end, side in itertools.product(("low", "high"), repeat=2):
            limit = missing if self.band_ci is None else self.band_ci.sel(end=end, side=side, drop=True)
            found[f"band_{end}_ci_{side}"] = limit
        return found

    def to_dataframe(self) -> Any:
        """With the columns mean, stderr, ci_low, ci_high, band_low, band_high and median, and those of
        `band_ci`, such as band_low_ci_high. What does not apply is NaN.

        >>> result.states.to_dataframe().loc["worn"]
        """
        from xarray import Dataset

        table = Dataset(self._statistics())
        return (table if self.mean.dims else table.expand_dims("index")).to_dataframe(
            list(self.mean.dims) or None
        )

    def plot(
        self,
        ax: Any = None,
        *,
        label: str | None = None,
        color: Any = None,
        bands: Sequence[float] | None = None,
        median: bool = False,
        **line: Any,
    ) -> Any:
        """Draws the mean as a line, `ci` dotted and the band shaded; or, over names, as points with bars.

        `bands`, such as [0.5, 0.9, 0.99], are shaded in place of the band, and the `median` is dashed.
        `ax` is by default pyplot's current axes, and is returned. Other keywords go to its `plot`.

        >>> result.failure.plot(ax=ax, label="as built", color="k")
        """
        if self.mean.ndim > 2:
            raise StudyError("it has more than two axes; pick some with sel()")
        ax = _current_axes() if ax is None else ax
        axes = self.mean.dims
        if len(axes) == 2:
            for name in self.mean[axes[0]].values.tolist():
                words = str(name) if label is None else f"{label}, {name}"
                part = self.sel({str(axes[0]): name})
                part.plot(ax, label=words, color=color, bands=bands, median=median, **line)
            return ax
        statistics = np.array(list(self._statistics().values())).reshape(len(STATISTICS), -1)
        ends = statistics[None, [BAND_LOW, BAND_HIGH]] if bands is None else self._ends(bands)
        statistics[[BAND_LOW, BAND_HIGH]] = np.nan
        along = self.mean[axes[0]].values if axes else np.array([label or ""])
        keys = {"label": None if label is None else text(label), **line}
        draw = draw_over_numbers if along.dtype.kind in "fi" else draw_over_names
        draw(ax, along, statistics, ends, median=median, color=color, **keys)
        if bands is not None or median:
            _name_the_parts(ax, () if bands is None else bands, median)
        if axes and not ax.get_xlabel():
            ax.set_xlabel(text(axes[-1]))
        return ax

    def _ends(self, bands: Sequence[float]) -> Array:
        """(bands, 2, points), the widest first."""
        widths = sorted(np.ravel(bands).tolist(), reverse=True)
        if not all(0 < width < 1 for width in widths):
            raise StudyError("give each as a probability, such as 0.9", "bands")
        ends = [self.quantile([(1 - width) / 2, (1 + width) / 2]).values for width in widths]
        return np.reshape(ends, (len(widths), 2, self.mean.size))

    def plot_distribution(
        self,
        ax: Any = None,
        *,
        kind: str = "histogram",
        label: str | None = None,
        color: Any = None,
        **look: Any,
    ) -> Any:
        """Draws one value's law over the factors, with its mean as a line and its median dashed.

        `kind` is "histogram", or "exceedance" for the probability of more than each value. `ax` is as in
        `plot`.

        >>> result.failure.sel(time=40).plot_distribution(ax=ax)
        """
        kinds = {"histogram": draw_histogram, "exceedance": draw_exceedance}
        require_known(kind, kinds, "kind")
        if self.mean.ndim:
            axis = self.mean.dims[-1]
            last = self.mean[axis].values.tolist()[-1]
            raise StudyError(f"it is over {axis}; pick one first, as with sel({axis}={last!r})")
        law = self._distribution()
        if not np.isfinite(law.values).any():
            raise StudyError("it has no finite value to draw")
        ax = _current_axes() if ax is None else ax
        colour = ax.plot([], [], color=color)[0].get_color()
        kinds[kind](ax, law, colour, [float(self.mean)], label=None if label is None else text(label), **look)
        is_time = "level" in self.mean.coords
        marks = [("by the mean curve" if is_time else "mean", self.mean, "-"), ("median", self.median, "--")]
        for name, value, dashes in marks:
            if value is not None and np.isfinite(value):
                words = name if label is None else f"{label}, {name}"
                ax.axvline(float(value), color=colour, linestyle=dashes, linewidth=1.2, label=text(words))
        note = None
        if np.isinf(law.values).any():
            note = f"{law.exceedance(law.values[np.isfinite(law.values)].max()):.0%} lie past the horizon"
        if not ax.get_xlabel():
            chosen = [coordinate.item() for coordinate in self.mean.coords.values()]
            names = [label for label in chosen if isinstance(label, str)]
            ax.set_xlabel(text(", ".join(names) or str(self.mean.name or "").replace("_", " ")))
        ax.legend(title=note)
        return ax

    def __repr__(self) -> str:
        mean, _, low, high, *band = (
            array.values.flat[-1] if array.size else np.nan for array in self._statistics().values()
        )
        sizes = ", ".join(f"{axis} ({size})" for axis, size in self.mean.sizes.items())
        spread = "" if self.band is None else f", band {band[0]:.4g} to {band[1]:.4g}"
        return (
            f"<Estimate{f' over {sizes}; the last' if sizes else ''}: {mean:.4g}, ci {low:.4g} to "
            f"{high:.4g}{spread}>"
        )


def _name_the_parts(ax: Any, bands: Sequence[float], median: bool) -> None:
    """In a legend, whose title gives the widths of the bands."""
    named = ax.get_legend_handles_labels()[1]
    for name, dashes in [("mean", "-"), ("median", "--")][: 2 if median else 1]:
        if name not in named:
            ax.plot([], [], color=colours.grey, linestyle=dashes, label=name)
    widths = ", ".join(f"{100 * width:g}%" for width in sorted(np.ravel(bands).tolist()))
    ax.legend(title=f"Bands: {widths}" if widths else None)


def _current_axes() -> Any:
    from matplotlib import pyplot

    return pyplot.gca()


def estimate_from(array: Callable[[str], DataArray | None]) -> Estimate:
    """`array` gives a stored one by the end of its name: "" for the statistics."""
    from xarray import concat

    statistics = array("")
    assert statistics is not None

    def interval(kind: str) -> DataArray:
        ends = statistics.sel(statistic=[f"{kind}_low", f"{kind}_high"])
        return ends.rename(statistic="side").assign_coords(side=["low", "high"])

    def if_any(part: DataArray) -> DataArray | None:
        return None if np.isnan(part).all() else part

    mean, stderr, median = (
        statistics.sel(statistic=kind, drop=True) for kind in ("mean", "stderr", "median")
    )
    band_ci = concat([interval("band_low_ci"), interval("band_high_ci")], "end").assign_coords(
        end=["low", "high"]
    )
    return Estimate(
        mean,
        stderr,
        interval("ci"),
        if_any(interval("band")),
        if_any(median),
        if_any(band_ci),
        array("_quantiles"),
        array("_reached"),
    )
