"""The colours of the figures: ours, unless the user's matplotlib style has others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

Look = dict[str, Any]
# Okabe and Ito's colours, which readers with any common colour blindness tell apart. Their yellow is
# too pale for a line, so Tol's olive stands in.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PINK = "#CC79A7"
SKY = "#56B4E9"
RED = "#D55E00"
INK = "#222222"
OLIVE = "#999933"
GREY = "#777777"
_OURS = [BLUE, ORANGE, GREEN, PINK, SKY, RED, INK, OLIVE]
_DASHES = ["-", (0, (5, 1.5)), (0, (5, 1.5, 1, 1.5))]


def is_users(key: str) -> bool:
    """Whether the user's style sets this parameter of matplotlib."""
    from matplotlib import rcParams, rcParamsDefault

    return bool(rcParams[key] != rcParamsDefault[key])  # type: ignore[index]


class _Colours:
    """The colours, by their roles. Each is looked up when a figure is drawn."""

    grey = GREY

    @property
    def cycle(self) -> list[Any]:
        from matplotlib import rcParams

        users = rcParams["axes.prop_cycle"].by_key().get("color") if is_users("axes.prop_cycle") else None
        return users or _OURS

    @property
    def main(self) -> Any:
        return self.cycle[0]

    @property
    def second(self) -> Any:
        return self._nth(1)

    @property
    def third(self) -> Any:
        return self._nth(2)

    @property
    def light(self) -> Any:
        """Beside `main`, for what matters less."""
        return SKY if self.cycle is _OURS else self._nth(2)

    @property
    def alarm(self) -> Any:
        """For failure, and for limits."""
        return RED if self.cycle is _OURS else self._nth(3)

    @property
    def ink(self) -> Any:
        from matplotlib import rcParams

        return rcParams["text.color"] if is_users("text.color") else INK

    @property
    def paper(self) -> Any:
        from matplotlib import rcParams

        return rcParams["axes.facecolor"]

    def _nth(self, index: int) -> Any:
        return self.cycle[index % len(self.cycle)]


colours = _Colours()


def look(index: int, cycle: Sequence[Any] = ()) -> Look:
    """The colour and dashes for a thing's position in its list, so that it looks the same in every figure."""
    cycle = cycle or colours.cycle
    return {"color": cycle[index % len(cycle)], "linestyle": _DASHES[index // len(cycle) % len(_DASHES)]}


def state_look(study: Mapping[str, Any], names: Sequence[str], index: int) -> Look:
    """A failed state has the colour of alarm, and no other has."""
    failed = [name for name in names if name in study.get("model", {}).get("failed", ())]
    if names[index] in failed:
        return look(failed.index(names[index]), [colours.alarm])
    rank = index - sum(name in failed for name in names[:index])
    return look(rank, [colour for colour in colours.cycle if colour != colours.alarm])
