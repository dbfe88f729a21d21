"""The large sample that stands behind the solves. Its draws are never solved: they get their outputs from a
fit to the solves, as a function of the arguments that reach the solver.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mspm_uq.core.outer.design import Design, Favoured
from mspm_uq.core.outer.space import Points, Screened, Setting
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import REPLICATES
from mspm_uq.factors.sheets import Sheet
from mspm_uq.surrogate.basis import Basis
from mspm_uq.surrogate.fit import ExactFit, Fit
from mspm_uq.surrogate.noisy_fit import NoisyFit
from mspm_uq.surrogate.scales import Link

T = TypeVar("T")

FEWEST_DRAWS = 2**12
"""The smallest large sample."""
_MOST_DRAWS = 2**20
"""The largest large sample."""
_MOST_NUMBERS = 2**23
"""Bounds the draws times their coordinates, and so the time and memory that they take."""
_SHARE_OF_SHEETS = 0.5
"""How many draws are added along limit states, for each ordinary draw."""
_POOL = 2**15
"""The most draws that favoured solves are picked from."""
_LEAST_WIDTH = 16
"""A draw is taken to cost at least as much as one with this many coordinates."""
_PROPOSALS_PER_DRAW = 16
"""The densities of about this many proposals take as long as one draw."""
_PICKS_PER_POSTERIOR_DRAW = 8
"""The large sample uses each draw of a posterior at most about this many times."""


class Solves(NamedTuple):
    """What a fit needs to know of the solves, apart from their outputs. Each array is by solve."""

    arguments: Array
    weights: Array
    """Before any evidence."""
    network: Array
    """What a hybrid network makes each weigh."""
    history: Array | None
    """The chance of a known history, if there is one."""
    history_noise: Array | None
    """Its variance, if it is simulated."""
    histories: Array
    kinds: Array
    lead: Array
    """(solves, 1): the output that matters most."""
    lead_is_probability: Array
    may_kink: bool
    """Whether the model has events at sharply known times, which put kinks in the outputs."""


class Draws(NamedTuple):
    """The draws of a large sample for which the model is valid."""

    design: Design
    points: Points
    arguments: Array
    weights: Array
    """Before any evidence."""
    evidence: Array
    replicate: Array
    states: Mapping[Any, Array]


@dataclass(frozen=True, eq=False)
class Population:
    design: Design
    """The design of the solves."""
    setting: Setting
    seed: int
    solves: Solves
    size: int
    """How many draws the bands that matter most get."""
    size_for_means: int
    _kept: dict[Any, Any] = field(default_factory=dict)

    def with_sizes(self, size: int, size_for_means: int) -> Population:
        return replace(self, size=size, size_for_means=size_for_means, _kept=dict(self._kept))

    def rest(self) -> None:
        """Frees the cached draws and fits, if this is one among many settings."""
        if self.setting:
            self._kept.clear()

    @cached_property
    def usable(self) -> Array:
        """The solves that the evidence allows. The others have no outputs."""
        history = 1.0 if self.solves.history is None else self.solves.history
        return np.flatnonzero(self.solves.weights * self.solves.network * history > 0)

    @property
    def basis(self) -> Basis:
        return self._keep("basis", self._make_basis)

    def _make_basis(self) -> Basis:
        solves = self.solves
        usable = self.usable
        weights = solves.weights * solves.network * (1.0 if solves.history is None else solves.history)
        lead = Link(solves.lead[usable], solves.lead_is_probability).unsaturated(solves.lead[usable])[:, 0]
        return Basis(solves.arguments[usable], weights[usable], solves.kinds[usable], lead)

    def most_draws(self, *, with_tails: bool) -> int:
        """The largest affordable number of draws. It is a power of two."""
        space = self.design.space
        with_tails = self._needs_tails(with_tails)
        proposals = len(self.design.proposals) - (0 if with_tails else self.design.tail_proposals)
        sheets = len(self.sheets) if with_tails else 0
        # A sheet's density takes about as long as a draw.
        width = max(space.inputs.dimensions + len(space.arguments.parts), _LEAST_WIDTH) / 2
        most = min(_MOST_NUMBERS / (width * (1 + proposals / _PROPOSALS_PER_DRAW + sheets)), _MOST_DRAWS)
        if space.inputs.draws:
            # More picks among a posterior's draws add nothing, and any other point costs a likelihood.
            most = min(
                most,
                len(space.inputs.draws[0].records)
                * (1 if proposals or sheets else _PICKS_PER_POSTERIOR_DRAW),
            )
        return 2 ** round(np.log2(max(most, FEWEST_DRAWS)))

    def draws(self, count: int, *, with_tails: bool) -> Draws:
        """About `count` draws, if that is affordable. `with_tails` adds those toward the tails of a mean,
        which a band does not need.
        """
        with_tails = self._needs_tails(with_tails)
        count = 2 ** int(np.log2(np.clip(count, FEWEST_DRAWS, self.most_draws(with_tails=with_tails))))
        return self._keep((count, with_tails), lambda: self._draw(count, with_tails))

    @property
    def pool(self) -> Draws:
        """The draws that favoured solves are picked from."""
        return self.draws(self._pool_size, with_tails=True)

    def screen(self, points: Points) -> Screened:
        return self.design.space.screen(points, self.setting)

    def evidence_at(self, screened: Screened) -> Array:
        """The likelihood of all the evidence at these points. The chance of the history comes from a fit."""
        if (fit := self._history_fit) is None:
            return screened.evidence
        return screened.evidence * fit.link.inverse(fit.predict(screened.arguments))[:, 0]

    @property
    def held_out_evidence(self) -> Array:
        """As `evidence_at`, at each solve, from a fit to the other solves."""
        if (fit := self._history_fit) is None:
            return self.solves.network
        return self.solves.network * fit.link.inverse(fit.held_out)[:, 0]

    @property
    def can_fit(self) -> bool:
        return self.basis.can_fit and (self.solves.history is None or self._history_basis.can_fit)

    def favouring(self, score: Callable[[Array], Array], count: int) -> Design | None:
        """The design with more solves, picked by a score of their arguments. None if no draw scores."""

        def of_points(points: Points) -> Array:
            scores = np.zeros(len(points.unit))
            screened = self.screen(points)
            if len(screened.valid):
                scores[screened.valid] = score(screened.arguments)
            return scores

        pool = self._large_design(self._pool_size, True)
        drawn = pool.draw(self.seed)
        mean = float(drawn.shares @ of_points(drawn.points))
        if not mean > 0:
            return None
        favoured = Favoured(pool, of_points, mean, REPLICATES * max(count // REPLICATES, 1))
        return replace(self.design, favoured=(*self.design.favoured, favoured))

    @property
    def _pool_size(self) -> int:
        return min(_POOL, self.size_for_means, self.most_draws(with_tails=True))

    def _needs_tails(self, asked: bool) -> bool:
        """Whether to draw toward the tails. Evidence may put all the weight in one; and if the design has no
        such draws, either answer gives the same sample.
        """
        return asked or self.design.space.problem.weighs or not (self.design.adaptive or self.sheets)

    def recall(self, key: Any, make: Callable[[], T]) -> T:
        """The result of `make`, reused if the last call had the same key. Only one result is kept."""
        if self._kept.get("last", (None,))[0] != key:
            self._kept["last"] = key, make()
        return self._kept["last"][1]

    def _keep(self, key: Any, make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def _share(self, key: Any, make: Callable[[], T]) -> T:
        """Caches what does not depend on the solves. Outside a grid or a search, all solvers share it."""
        kept = self._kept if self.setting else self.design.shared
        if key not in kept:
            kept[key] = make()
        return kept[key]

    @property
    def sheets(self) -> list[Sheet]:
        return self._share("sheets", lambda: self.design.space.limit_states(self.setting).sheets())

    @property
    def _history_basis(self) -> Basis:
        solves = self.solves
        if len(self.usable) == len(solves.weights):
            return self.basis
        return self._keep(
            "history basis", lambda: Basis(solves.arguments, solves.weights, solves.kinds, None)
        )

    @property
    def _history_fit(self) -> Fit | None:
        solves = self.solves
        if solves.history is None or not self._history_basis.can_fit:
            return None
        return self._keep("history", self._fit_history)

    def _fit_history(self) -> Fit:
        """A chance of surviving is best fitted from 1 down, and a density or a rare event from 0 up."""
        solves = self.solves
        basis = self._history_basis
        assert solves.history is not None
        values = solves.history[:, None]
        links = [Link(values, np.zeros(1, bool), noisy=solves.history_noise is not None)]
        if values.max() <= 1:
            links.append(
                Link(values, np.ones(1, bool), noisy=solves.history_noise is not None, from_above=True)
            )
        fits = [
            ExactFit(basis, values, link)
            if solves.history_noise is None
            else NoisyFit(basis, values, link, solves.history_noise[:, None], solves.histories, counted=True)
            for link in links
        ]
        weights = solves.weights * solves.network
        return min(fits, key=lambda fit: weights @ np.abs(fit.link.inverse(fit.held_out) - values)[:, 0])

    def _large_design(self, count: int, with_tails: bool) -> Design:
        large = self.design.large(count, with_tails=with_tails)
        if not (with_tails and self.sheets):
            return large
        sheets = [(sheet, _SHARE_OF_SHEETS * count / len(self.sheets)) for sheet in self.sheets]
        return self._share(("design", count), lambda: replace(large, proposals=[*large.proposals, *sheets]))

    def _draw(self, count: int, with_tails: bool) -> Draws:
        design = self._large_design(count, with_tails)
        drawn = design.draw(self.seed)
        screened = self._share(("screened", design, self.seed), lambda: self.screen(drawn.points))
        valid = screened.valid if len(screened.valid) < len(drawn.replicate) else slice(None)
        return Draws(
            design,
            drawn.points.take(valid),
            screened.arguments,
            drawn.shares[valid],
            self.evidence_at(screened),
            drawn.replicate[valid],
            screened.states,
        )
