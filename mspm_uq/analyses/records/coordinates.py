"""The coordinates in which a fit searches: one unbounded axis for each learnt column of the cube."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mspm_uq.analyses.records.evidence import Evidence
from mspm_uq.analyses.records.maximisation import Surface
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.copula import Correlated
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sampling import inside
from mspm_uq.factors.sources import Source, Stated

SCORE_LIMIT = 7.5
"""The furthest normal score that a column of the cube holds to a few digits."""
_REACH = 500
"""How far an axis goes from its prior's middle. The exponential of it must not overflow, which it does past
709.
"""
_STRAIGHT = 5.0
"""A factor with no bounds is measured in its prior's standard deviations for about this many, and then
logarithmically, so that a search can go far.
"""
_LAST_LOGIT = 30
"""The upper limit of an axis whose factor has two bounds. Beyond it, a value can hardly be told from its
upper bound in floating point.
"""
_FURTHEST_START = 200
"""A starting point is clipped to this, since a value at the very end of its range lies at infinity on its
axis.
"""


@dataclass(frozen=True)
class Link:
    """Maps the real line onto a prior's support. The prior's own scale then does not matter."""

    low: float
    high: float
    centre: float = 0.0
    scale: float = 1.0

    def to_line(self, value: Array) -> Array:
        with np.errstate(divide="ignore"):
            above = np.log(value - self.low) if self.low > -np.inf else 0 * value
            below = np.log(self.high - value) if self.high < np.inf else 0
        if self.unbounded:
            return _STRAIGHT * np.arcsinh((value - self.centre) / (self.scale * _STRAIGHT))
        return above - below

    def to_value(self, x: Array) -> Array:
        if self.unbounded:
            return self.centre + self.scale * _STRAIGHT * np.sinh(x / _STRAIGHT)
        if self.high < np.inf and self.low > -np.inf:
            return self.low + (self.high - self.low) / (1 + np.exp(-x))
        return self.low + np.exp(x) if self.low > -np.inf else self.high - np.exp(-x)

    def end(self, side: int) -> float:
        return self.high if side > 0 else self.low

    @property
    def unbounded(self) -> bool:
        return self.low == -np.inf and self.high == np.inf


class Coordinates:
    """The axes of a search, and the log-likelihood over them. An axis has a `Link` if its factor has a
    continuous law of fixed support. Otherwise it is the factor's normal score.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.links: dict[int, tuple[int, Link]] = {}
        """By axis: the index of its factor among the learnt, and its link."""
        sources = [evidence.inputs.sources[name] for name in evidence.names]
        laws = [source.marginal if isinstance(source, Correlated) else source for source in sources]
        links = [_link(evidence.inputs, law) for law in laws]
        # The likelihood does not feel a correlation. But a correlated factor with no link needs its
        # partners' scores.
        tied = [index for index, source in enumerate(sources) if isinstance(source, Correlated)]
        unlinked = [] if all(links[index] for index in tied) else tied
        for index, (law, link) in enumerate(zip(laws, links, strict=True)):
            if link and index not in unlinked:
                self.links[evidence.columns.index(law.columns[0])] = index, link
        self.links_of_priors = dict(self.links)
        """As they were before any was narrowed to what the records allow."""
        self.bounds = np.outer([-1, 1], np.full(len(evidence.columns), SCORE_LIMIT))
        self.centre = self.from_scores(np.zeros((1, len(evidence.columns))))[0]
        for axis in self.links:
            self._set_bounds(axis)
        self.surface = Surface(
            lambda x: evidence.total(self.rows(x)), self.bounds, evidence.smooth, evidence.solver.exact
        )
        """The log-likelihood."""

    def narrow(self, axis: int, side: int, end: float) -> None:
        """Ends an axis at this value of its factor. That changes the meaning of its coordinate."""
        index, link = self.links[axis]
        self.links[axis] = index, replace(link, high=end) if side > 0 else replace(link, low=end)
        self.centre[axis] = 0.0
        self._set_bounds(axis)

    def _set_bounds(self, axis: int) -> None:
        link = self.links[axis][1]
        self.bounds[:, axis] = self.centre[axis] + np.array([-_REACH, _REACH])
        if link.low > -np.inf and link.high < np.inf:
            self.bounds[1, axis] = _LAST_LOGIT

    def from_scores(self, scores: Array) -> Array:
        """The points at which the priors have these normal scores."""
        from scipy.special import ndtr

        x = scores.copy()
        values = self.evidence.values(self.evidence.rows(inside(ndtr(scores))))
        for axis, (index, link) in self.links.items():
            x[:, axis] = np.clip(link.to_line(values[:, index]), -_FURTHEST_START, _FURTHEST_START)
        return x

    def rows(self, x: Array) -> Array:
        """These points, as rows for the likelihood."""
        from scipy.special import ndtr

        x = np.clip(x, *self.bounds)
        unit = inside(ndtr(x))
        values = np.full((len(x), len(self.evidence.names)), np.nan)
        for axis, (index, link) in self.links.items():
            unit[:, axis] = 0.5  # Not used, as the value is set directly.
            values[:, index] = link.to_value(x[:, axis])
        return self.evidence.rows(unit, values)

    def values(self, x: Array) -> Array:
        return self.evidence.values(self.rows(x))


def _link(inputs: Inputs, law: Source) -> Link | None:
    if not (isinstance(law, Stated) and law.continuous):
        return None
    middle = inputs.central().values
    # Any other point of the cube would do, to show whether the support moves with other factors.
    elsewhere = inputs.draw(np.full((1, inputs.dimensions), 0.55)).values
    if law.support(elsewhere) != law.support(middle):
        return None
    # The median, and what would be one standard deviation on either side for a normal law.
    lower, centre, upper = law.quantile(middle, np.array([0.16, 0.5, 0.84]))
    return Link(*law.support(middle), centre, (upper - lower) / 2)
