"""A quantity with its uncertainty, as arrays, as a table and as a plot."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mspm_uq.display import style
from mspm_uq.errors import StudyError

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

    def plot(self, ax: Any = None, *, label: str | None = None, color: Any = None, **line: Any) -> Any:
        """Draws the mean as a line, `ci` dotted and the band shaded; or, over names, as points with bars.

        `ax` is by default pyplot's current axes, and is returned. Other keywords go to its `plot`.

        >>> result.failure.plot(ax=ax, label="as built", color="k")
        """
        if self.mean.ndim > 2:
            raise StudyError("it has more than two axes; select from to_dataframe()")
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.gca()
        values = np.array(list(self._statistics().values()))
        axes = self.mean.dims
        along = self.mean[axes[-1]].values if axes else np.array([label or ""])
        names = self.mean[axes[0]].values.tolist() if len(axes) == 2 else [None]
        for name, curve in zip(
            names, values.reshape(len(values), len(names), -1).swapaxes(0, 1), strict=True
        ):
            words = ", ".join(str(part) for part in (label, name) if part is not None)
            keys = {"label": style.text(words) if words else None, **line}
            if along.dtype.kind in "fi":
                (drawn,) = ax.plot(along, curve[0], color=color, **keys)
                style.draw_uncertainty(ax, along, curve, drawn.get_color())
            else:
                places = list(map(style.text, along))
                (drawn,) = ax.plot(places, curve[0], color=color, **{"marker": "o", "linestyle": "", **keys})
                for ends, width, alpha in ((curve[2:4], 1, 1), (curve[4:6], 7, 0.22)):
                    ax.vlines(places, *ends, color=drawn.get_color(), linewidth=width, alpha=alpha)
        if axes and not ax.get_xlabel():
            ax.set_xlabel(style.text(axes[-1]))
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
