"""A region of the factors that carries part of a mean: its design point, and the proposals about it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mspm_uq import limits
from mspm_uq.core.outer.space import FactorSpace, Points
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.combinations import DiscreteLaw, Variable
from mspm_uq.factors.discrete import ImpossibleEvidence, TooDense
from mspm_uq.factors.proposals import effective_share
from mspm_uq.factors.score_laws import Mixture, Normal, Outlying, Proposal, log_densities

Evaluate = Callable[[Points, Array], tuple[Array, Array]]
"""For points and a target for each: the target's excess there, and the logarithm of the true density."""
_MOST_MOVES = 32
"""In one pass over the coordinates. More than that are moved in groups."""
_NEGLIGIBLE = np.log(1e-4)
"""Of a design point's height, against the best one's."""


@dataclass(eq=False)
class Region:
    target: int
    point: Points
    height: float
    """The logarithm of the excess times the density, at the design point."""
    narrow: Normal
    """Fitted to the draws in the region, and confined to the discrete states that lead there."""
    wide: Normal
    """In case that sits off the region's middle."""

    def covers(self, points: Points) -> Array:
        """Whether each lies beyond the design point, in a combination of discrete states that leads there."""
        centre = self.point.scores[0]
        past = (points.scores * np.sign(centre) >= np.minimum(0.7 * np.abs(centre), np.abs(centre) - 1)) | (
            centre == 0
        )
        beyond = past.all(1) & (points.scores @ centre >= 0.8 * centre @ centre)
        return beyond & (self.narrow.law.log_probability(points.states) > -np.inf)

    def refit(self, scores: Array, log_weights: Array) -> None:
        """To the weighted mean and spread of its draws, without what is only their noise."""
        if len(scores) < 12 or not scores.shape[1]:
            return
        # The weights are flattened until enough points count.
        power = 1.0
        wanted = min(len(scores) / 3, 10 + 2 * scores.shape[1])
        while (
            effective_share(weights := np.exp(power * (log_weights - log_weights.max()))) * len(scores)
            < wanted
        ):
            power *= 0.8
        weights /= weights.sum()
        centre = weights @ scores
        noise = np.sqrt(weights**2 @ (scores - centre) ** 2)
        centre = np.where(np.abs(centre) > 2 * noise, centre, 0)
        enough = len(scores) >= 30 and power > 0.6
        widths = np.sqrt(weights @ (scores - centre) ** 2)
        root = np.diag(np.where(enough & (widths < 0.6) & (centre != 0), np.maximum(1.2 * widths, 0.2), 1.0))
        along = centre / max(float(np.linalg.norm(centre)), 1e-9)
        seen = max(1.2 * np.sqrt(weights @ ((scores - centre) @ along) ** 2), 0.2)
        if enough and seen < 0.7 * (drawn := np.linalg.norm(root @ along)):
            root -= np.outer(root @ along, along) * (1 - seen / drawn)
        self.narrow = Normal(self.narrow.law, centre, root)
        # Flattened weights lean outward, so the design point stays unless this is the likelier.
        likelier = min(0.95 * centre, self.point.scores[0], key=lambda scores: float(scores @ scores))
        self.wide = Normal.about(self.wide.law, likelier, np.clip(widths, 1, 2) if enough else 1.0)


def design_points(
    space: FactorSpace, evaluate: Evaluate, starts: Points, target: Array, heights: Array, known: list[Region]
) -> list[Region]:
    """The new regions that searches from these points end in."""
    scores, states, heights = _descend(space, evaluate, starts, target, heights.copy())
    found: list[Region] = []
    for at in np.argsort(-heights):
        point = space.at(scores[[at]], states[[at]])
        rivals = [region for region in (*known, *found) if region.target == target[at]]
        if any(region.covers(point)[0] or heights[at] < region.height + _NEGLIGIBLE for region in rivals):
            continue
        narrow, wide = _laws_at(space, evaluate, point, int(target[at]), len(known) + len(found) < 3)
        proposals = Normal.about(narrow, scores[at]), Normal.about(wide, scores[at])
        found.append(Region(int(target[at]), point, float(heights[at]), *proposals))
        if not rivals:
            found += _by_record(space, evaluate, found[-1])
    return found


def _by_record(space: FactorSpace, evaluate: Evaluate, region: Region) -> list[Region]:
    """Each record of a table may need the scores to go another distance. Bisection along the region's
    direction finds that, and the records that need about the same make a region.
    """
    radius, found = float(np.linalg.norm(centre := region.point.scores[0])), []
    for column, ranks in space.extremity_ranks.items() if radius > 1 else ():
        at = space.law.variables.index(column)
        records = np.argsort(ranks)[: limits.COMBINATIONS]
        if np.ptp(region.narrow.law.independent[column] / space.law.independent[column]) < 1e-9:
            continue
        states = np.repeat(region.point.states, len(records), 0)
        target = np.full(len(records), region.target)
        states[:, at], heights = records, np.full(len(records), -np.inf)
        low, high = np.full((2, len(records)), [[max(radius - 2.4, 0)], [radius + 2.4]])
        for _ in range(4):
            middle = (low + high) / 2
            excess, density = evaluate(space.at(np.outer(middle / radius, centre), states), target)
            low, high = np.where(excess > 0, low, middle), np.where(excess > 0, middle, high)
            heights[excess > 0] = np.log(excess[excess > 0]) + density[excess > 0]
        for distance in np.unique(high[heights > -np.inf]):
            alike = (high == distance) & (heights > -np.inf)
            scores = centre * distance / radius
            if (height := float(np.logaddexp.reduce(heights[alike]))) > heights.max() + _NEGLIGIBLE / 2:
                only = np.isin(np.arange(len(ranks)), records[alike]) * space.law.independent[column]
                law = replace(
                    region.narrow.law,
                    independent={**region.narrow.law.independent, column: only / only.sum()},
                )
                point = space.at(scores[None], states[alike][:1])
                proposal = Normal.about(law, scores)
                found.append(Region(region.target, point, height, proposal, proposal))
    return found


def _descend(
    space: FactorSpace, evaluate: Evaluate, starts: Points, target: Array, heights: Array
) -> tuple[Array, Array, Array]:
    """Shrinks scores and resets states to their likeliest, wherever that raises the height."""
    scores = starts.scores.copy()
    states = starts.states.copy()
    size = len(space.active)
    usual = np.array([law.argmax() for law in space.law.marginals], np.intp)
    for column, ranks in space.extremity_ranks.items():
        usual[space.law.variables.index(column)] = ranks.argmax()

    def attempt(new_scores: Array, new_states: Array) -> None:
        moved = np.flatnonzero((new_scores != scores).any(1) | (new_states != states).any(1))
        if len(moved):
            excess, density = evaluate(space.at(new_scores[moved], new_states[moved]), target[moved])
            with np.errstate(divide="ignore"):
                reached = np.log(excess) + density
            better = moved[rises := reached > heights[moved] - 1e-9]
            scores[better] = new_scores[better]
            states[better] = new_states[better]
            heights[better] = reached[rises]

    def sweep(factor: float, count: int) -> None:
        """Each search moves its own next coordinate that is not at rest, the nearest to the middle first."""
        away = np.hstack([np.abs(scores), 9.0 * (states != usual)])[:, :count]
        orders = [np.argsort(row, kind="stable")[(row == 0).sum() :] for row in away]
        moves = min(max(map(len, orders)), _MOST_MOVES)
        for groups in zip(*(np.array_split(order, moves) for order in orders if moves), strict=True):
            chosen = np.zeros((len(scores), size + len(usual)), bool)
            for mask, group in zip(chosen, groups, strict=True):
                mask[group] = True
            attempt(
                np.where(chosen[:, :size], factor * scores, scores), np.where(chosen[:, size:], usual, states)
            )

    for factor in (0.5, 0.75):
        attempt(factor * scores, states)
    for _ in range(1 if size + len(usual) <= _MOST_MOVES else 3):
        sweep(0.0, size + len(usual))
    for factor in (0.6, 0.8, 0.9, 0.95) if size else ():
        sweep(factor, size)
    return scores, states, heights


def _laws_at(
    space: FactorSpace, evaluate: Evaluate, point: Points, target: int, thorough: bool
) -> tuple[DiscreteLaw, DiscreteLaw]:
    """The discrete law, times the excess with each variable in each state in turn, just past the design
    point.

    The second law leaves some probability to every state.
    """
    law = space.law
    changes = []
    for at, (variable, marginal) in enumerate(zip(law.variables, law.marginals, strict=True)):
        ranks = space.extremity_ranks.get(variable, -marginal)  # type: ignore[arg-type]
        order = np.argsort(ranks + 1e9 * (marginal == 0), kind="stable")[: np.count_nonzero(marginal)]
        most = limits.COMBINATIONS if thorough else 64
        if len(order) > most:
            # The most extreme records, and an even spread of the others.
            order = np.append(order[: most // 2], order[most // 2 :: 2 * len(order) // most])
        changes.append(np.union1d(order, point.states[0, at]))
    if not changes:
        return law, law
    states = np.repeat(point.states, sum(map(len, changes)), 0)
    states[np.arange(len(states)), np.repeat(np.arange(len(changes)), list(map(len, changes)))] = (
        np.concatenate(changes)
    )
    excess = np.zeros(len(states))
    for factor in (1.1, 1.0):
        if not excess.any():
            scores = np.repeat(factor * point.scores, len(states), 0)
            excess = evaluate(space.at(scores, states), np.full(len(states), target))[0]
    narrow = dict[Variable, Array]()
    wide = dict[Variable, Array]()
    parts = np.split(excess, np.cumsum(list(map(len, changes)))[:-1])
    for variable, marginal, tried, found in zip(law.variables, law.marginals, changes, parts, strict=True):
        if found.any() and np.ptp(found) > 0.2 * found.max():
            tilt = np.full(len(marginal), np.median(found))
            tilt[tried] = found
            narrow[variable] = tilt = tilt / tilt.max()
            wide[variable] = tilt + 0.4 / len(changes) * (marginal @ tilt)
    with suppress(ImpossibleEvidence, TooDense):
        return law.tilted(narrow), law.tilted(wide)
    return law.tempered(0), law.tempered(0.4)


def fitted_mixture(
    space: FactorSpace, regions: list[Region], points: Points, log_parts: Array, count: int
) -> Mixture:
    """Proposals for `count` points, fitted to points whose part in each target's mean is known.

    Each region is refitted to its nearest points. Then all of a target's points make one more, in case its
    regions are really one. The shares come from the EM algorithm, with floors in case a part is underrated.
    """
    logs = np.logaddexp.reduce(log_parts, 1)
    nearest = log_densities([(region.wide, 1.0) for region in regions], points.scores, points.states).argmax(
        0
    )
    pooled = []
    for at, region in enumerate(regions):
        region.refit(points.scores[nearest == at], logs[nearest == at])
    floors = np.zeros(len(regions))
    for target in {region.target for region in regions}:
        heights = np.array([region.height if region.target == target else -np.inf for region in regions])
        roots = np.exp((heights - heights.max()) / 2)
        floors += roots / roots.sum()
        if np.count_nonzero(roots) > 1:
            pooled.append(replace(regions[heights.argmax()]))
            hits = log_parts[:, target] > -np.inf
            pooled[-1].refit(points.scores[hits], log_parts[hits, target])
    wide = _widened_fits(space, regions)
    parts = [*(part for region in (*regions, *pooled) for part in (region.narrow, region.wide)), *wide]
    floor = np.concatenate(
        [
            np.outer(floors / floors.sum(), [0.05, 0.15]).ravel(),
            np.zeros(2 * len(pooled)),
            np.full(len(wide), 0.1 / len(wide)),
        ]
    )
    shares = np.full(len(parts), 1 / len(parts))
    if len(logs):
        densities = log_densities([(part, 1.0) for part in parts], points.scores, points.states)
        densities = np.exp(densities - densities.max(0))
        weights = np.exp(logs - logs.max())
        for _ in range(30):
            shares = shares * (densities @ (weights / ((0.7 * shares + floor) @ densities + 1e-300)))
            shares /= shares.sum()
    # A narrow proposal alone would give its region's edges too much weight.
    pairs = shares[: -len(wide)].reshape(-1, 2)
    pairs += np.outer(pairs[:, 0], [-0.25, 0.25])
    shares = np.where((shares := 0.7 * shares + floor) > 1e-4, shares, 0)
    return [(part, share) for part, share in zip(parts, count * shares / shares.sum(), strict=True) if share]


def _widened_fits(space: FactorSpace, regions: list[Region]) -> list[Proposal]:
    """Proposals in all directions that reach as far as the best region: in every score, or in as few as
    it.
    """
    best, size = max(regions, key=lambda region: region.height), max(len(space.active), 1)
    centre = best.point.scores[0]
    laws = [space.law]
    if space.law.variables:
        laws = [space.law.tempered(0.4), best.wide.law]
    used = max(int(np.count_nonzero(centre)), 1)
    radius = float(np.linalg.norm(centre))
    fits: list[Proposal] = [Normal.about(law, 0 * centre, np.sqrt(1 + radius**2 / size)) for law in laws]
    return fits + [Outlying(law, min(used / size, 0.9), radius / np.sqrt(used) + 0.3, 0.7) for law in laws]
