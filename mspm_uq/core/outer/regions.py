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

# The constants here shape proposals. Draws are weighted by the proposals' density, so a poor value biases
# nothing, but it may leave a region with too few draws. `validation/tail_coverage.py` shows that.
_MOST_MOVES = 32
"""The most moves in one pass over the coordinates. More coordinates than that are moved in groups."""
_NEGLIGIBLE = np.log(1e-4)
"""A design point is dropped if its height, which is a logarithm, is this far under another's."""
_COVERED_IN_EACH_SCORE = 0.7
"""A region covers a point only if each score is at least this share of the design point's, or
within 1 of it.
"""
_COVERED_ALONG = 0.8
"""The point must also lie at least this share of the way out, in the design point's direction."""
_FEWEST_TO_REFIT = 12
"""A region with fewer draws than this keeps its proposals."""
_EFFECTIVE_DRAWS = 10
"""A refit flattens the weights until this many draws are effective, or a third of all if that is fewer."""
_EFFECTIVE_DRAWS_PER_SCORE = 2
"""It asks for this many more for each score."""
_FLATTENING = 0.8
"""Each step of the flattening raises the weights to this power."""
_SIGNIFICANT_SHIFT = 2
"""A score of the fitted centre is set to 0 unless it is this many standard errors from 0."""
_FEWEST_FOR_WIDTHS = 30
"""A proposal's widths are fitted only to this many draws or more."""
_LEAST_POWER_FOR_WIDTHS = 0.6
"""Nor are they fitted if the weights had to be flattened to this power."""
_CLEARLY_NARROW = 0.6
"""A proposal is narrowed in a score only if its draws' standard deviation there is under this."""
_SPARE_WIDTH = 1.2
"""A narrowed proposal is this many times as wide as its draws."""
_LEAST_WIDTH = 0.2
"""No proposal has a smaller standard deviation."""
_CLEARLY_NARROW_ALONG = 0.7
"""It is narrowed in the direction of its centre too, if the draws there have under this share of
its width.
"""
_INWARD = 0.95
"""A refitted wide proposal is centred this share of the way out to the draws' mean."""
_THOROUGH_REGIONS = 3
"""For this many regions, the first found, nearly every record of a table is tried."""
_STATES_IF_HASTY = 64
"""For later regions, about this many states of each variable are tried."""
_BISECTED_REACH = 2.4
"""Another record's design point is sought within this many normal scores of the region's."""
_BISECTIONS = 4
"""The steps of that bisection. Records that end in the same bracket share a region."""
_STATE_AS_SCORE = 9.0
"""An unusual state counts as a score this large, so that states are reset after all the scores."""
_SHRINKS_OF_ALL = (0.5, 0.75)
"""The search for a design point first tries multiplying all scores by each of these."""
_PASSES_IN_GROUPS = 3
"""It then tries setting each coordinate to 0: in one pass, or in this many if they move in groups."""
_SHRINKS_OF_ONE = (0.6, 0.8, 0.9, 0.95)
"""Last it tries multiplying each score that is left by each of these."""
_JUST_PAST = 1.1
"""The discrete states are tried with the design point's scores multiplied by this."""
_STATES_DIFFER = 0.2
"""A variable's law is tilted only if its states change the excess by this share of the largest."""
_UNTILTED = 0.4
"""How much of the untilted law the wide proposal mixes back in, shared among the variables."""
_HALF_FLAT_POWER = 0.4
"""Raising the discrete law to this power gives one between it and the flat law."""
_FITTED_SHARE = 0.7
"""The share of the draws that the EM algorithm allots. With the three floors below, it adds up to 1."""
_FLOOR_OF_NARROW = 0.05
"""The share that the regions' narrow proposals get in any case."""
_FLOOR_OF_WIDE = 0.15
"""The share that their wide proposals get in any case."""
_FLOOR_OF_WIDENED = 0.1
"""The share that the proposals in all directions get in any case."""
_EM_STEPS = 30
"""The steps of the EM algorithm."""
_MOVED_TO_WIDE = 0.25
"""This much of each narrow proposal's fitted share goes to its wide partner."""
_LEAST_SHARE = 1e-4
"""A proposal with a smaller share of the draws is dropped."""
_MOST_CHANCE_OF_FAR = 0.9
"""In a proposal that sends a few scores far out, each goes with at most this chance."""
_FURTHER_OUT = 0.3
"""It goes this much further than the best design point's scores, in root mean square."""
_SPREAD_OF_FAR = 0.7
"""The spread about that distance."""


@dataclass(eq=False)
class Region:
    target: int
    point: Points
    height: float
    """The logarithm of the excess times the density, at the design point."""
    narrow: Normal
    """Fitted to the draws in the region, and confined to the discrete states that lead there."""
    wide: Normal
    """A wider proposal, in case the narrow one sits off the region's middle."""

    def covers(self, points: Points) -> Array:
        """Whether each lies beyond the design point, in a combination of discrete states that leads there."""
        centre = self.point.scores[0]
        past = (
            points.scores * np.sign(centre)
            >= np.minimum(_COVERED_IN_EACH_SCORE * np.abs(centre), np.abs(centre) - 1)
        ) | (centre == 0)
        beyond = past.all(1) & (points.scores @ centre >= _COVERED_ALONG * centre @ centre)
        return beyond & (self.narrow.law.log_probability(points.states) > -np.inf)

    def refit(self, scores: Array, log_weights: Array) -> None:
        """Moves the proposals to the weighted mean and spread of these draws, ignoring what is only their
        noise.
        """
        if len(scores) < _FEWEST_TO_REFIT or not scores.shape[1]:
            return
        # The weights are flattened until enough points count.
        wanted = min(len(scores) / 3, _EFFECTIVE_DRAWS + _EFFECTIVE_DRAWS_PER_SCORE * scores.shape[1])
        power = 1.0
        while True:
            weights = np.exp(power * (log_weights - log_weights.max()))
            if not effective_share(weights) * len(scores) < wanted:
                break
            power *= _FLATTENING
        weights /= weights.sum()
        centre = weights @ scores
        noise = np.sqrt(weights**2 @ (scores - centre) ** 2)
        centre = np.where(np.abs(centre) > _SIGNIFICANT_SHIFT * noise, centre, 0)
        enough = len(scores) >= _FEWEST_FOR_WIDTHS and power > _LEAST_POWER_FOR_WIDTHS
        widths = np.sqrt(weights @ (scores - centre) ** 2)
        root = np.diag(
            np.where(
                enough & (widths < _CLEARLY_NARROW) & (centre != 0),
                np.maximum(_SPARE_WIDTH * widths, _LEAST_WIDTH),
                1.0,
            )
        )
        along = centre / max(float(np.linalg.norm(centre)), 1e-9)
        seen = max(_SPARE_WIDTH * np.sqrt(weights @ ((scores - centre) @ along) ** 2), _LEAST_WIDTH)
        drawn = np.linalg.norm(root @ along)
        if enough and seen < _CLEARLY_NARROW_ALONG * drawn:
            root -= np.outer(root @ along, along) * (1 - seen / drawn)
        self.narrow = Normal(self.narrow.law, centre, root)
        # Flattened weights lean outward, so the design point stays unless this is the likelier.
        likelier = min(_INWARD * centre, self.point.scores[0], key=lambda scores: float(scores @ scores))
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
        narrow, wide = _laws_at(
            space, evaluate, point, int(target[at]), len(known) + len(found) < _THOROUGH_REGIONS
        )
        proposals = Normal.about(narrow, scores[at]), Normal.about(wide, scores[at])
        found.append(Region(int(target[at]), point, float(heights[at]), *proposals))
        if not rivals:
            found += _by_record(space, evaluate, found[-1])
    return found


def _by_record(space: FactorSpace, evaluate: Evaluate, region: Region) -> list[Region]:
    """Each record of a table may need the scores to go another distance. Bisection along the region's
    direction finds that, and the records that need about the same make a region.
    """
    centre = region.point.scores[0]
    radius = float(np.linalg.norm(centre))
    found: list[Region] = []
    if not radius > 1:
        return found
    for column, ranks in space.extremity_ranks.items():
        at = space.law.variables.index(column)
        records = np.argsort(ranks)[: limits.COMBINATIONS]
        if np.ptp(region.narrow.law.independent[column] / space.law.independent[column]) < 1e-9:
            continue
        states = np.repeat(region.point.states, len(records), 0)
        target = np.full(len(records), region.target)
        states[:, at] = records
        heights = np.full(len(records), -np.inf)
        low, high = np.full(
            (2, len(records)), [[max(radius - _BISECTED_REACH, 0)], [radius + _BISECTED_REACH]]
        )
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            excess, density = evaluate(space.at(np.outer(middle / radius, centre), states), target)
            low, high = np.where(excess > 0, low, middle), np.where(excess > 0, middle, high)
            heights[excess > 0] = np.log(excess[excess > 0]) + density[excess > 0]
        for distance in np.unique(high[heights > -np.inf]):
            alike = (high == distance) & (heights > -np.inf)
            scores = centre * distance / radius
            height = float(np.logaddexp.reduce(heights[alike]))
            if height > heights.max() + _NEGLIGIBLE / 2:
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
            rises = reached > heights[moved] - 1e-9
            better = moved[rises]
            scores[better] = new_scores[better]
            states[better] = new_states[better]
            heights[better] = reached[rises]

    def sweep(factor: float, count: int) -> None:
        """Each search moves its own next coordinate that is not at rest, the nearest to the middle first."""
        away = np.hstack([np.abs(scores), _STATE_AS_SCORE * (states != usual)])[:, :count]
        orders = [np.argsort(row, kind="stable")[(row == 0).sum() :] for row in away]
        moves = min(max(map(len, orders)), _MOST_MOVES)
        for groups in zip(*(np.array_split(order, moves) for order in orders if moves), strict=True):
            chosen = np.zeros((len(scores), size + len(usual)), bool)
            for mask, group in zip(chosen, groups, strict=True):
                mask[group] = True
            attempt(
                np.where(chosen[:, :size], factor * scores, scores), np.where(chosen[:, size:], usual, states)
            )

    for factor in _SHRINKS_OF_ALL:
        attempt(factor * scores, states)
    for _ in range(1 if size + len(usual) <= _MOST_MOVES else _PASSES_IN_GROUPS):
        sweep(0.0, size + len(usual))
    if size:
        for factor in _SHRINKS_OF_ONE:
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
        most = limits.COMBINATIONS if thorough else _STATES_IF_HASTY
        if len(order) > most:
            # The most extreme records, and an even spread of the others.
            order = np.append(order[: most // 2], order[most // 2 :: 2 * len(order) // most])
        changes.append(np.union1d(order, point.states[0, at]))
    if not changes:
        return law, law
    counts = [len(tried) for tried in changes]
    states = np.repeat(point.states, sum(counts), 0)
    changed_variable = np.repeat(np.arange(len(changes)), counts)
    states[np.arange(len(states)), changed_variable] = np.concatenate(changes)
    excess = np.zeros(len(states))
    for factor in (_JUST_PAST, 1.0):
        if not excess.any():
            scores = np.repeat(factor * point.scores, len(states), 0)
            excess = evaluate(space.at(scores, states), np.full(len(states), target))[0]
    narrow = dict[Variable, Array]()
    wide = dict[Variable, Array]()
    parts = np.split(excess, np.cumsum(counts)[:-1])
    for variable, marginal, tried, found in zip(law.variables, law.marginals, changes, parts, strict=True):
        if found.any() and np.ptp(found) > _STATES_DIFFER * found.max():
            tilt = np.full(len(marginal), np.median(found))
            tilt[tried] = found
            tilt = tilt / tilt.max()
            narrow[variable] = tilt
            wide[variable] = tilt + _UNTILTED / len(changes) * (marginal @ tilt)
    with suppress(ImpossibleEvidence, TooDense):
        return law.tilted(narrow), law.tilted(wide)
    return law.tempered(0), law.tempered(_HALF_FLAT_POWER)


def fitted_mixture(
    space: FactorSpace, regions: list[Region], points: Points, log_parts: Array, count: int
) -> Mixture:
    """Proposals for `count` points, fitted to points whose part in each target's mean is known.

    Each region is refitted to its nearest points. Then all of a target's points make one more, in case its
    regions are really one. The shares come from the EM algorithm, with floors in case a part is underrated.
    """
    logs = np.logaddexp.reduce(log_parts, 1)
    wide_proposals = [(region.wide, 1.0) for region in regions]
    nearest = log_densities(wide_proposals, points.scores, points.states).argmax(0)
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
            np.outer(floors / floors.sum(), [_FLOOR_OF_NARROW, _FLOOR_OF_WIDE]).ravel(),
            np.zeros(2 * len(pooled)),
            np.full(len(wide), _FLOOR_OF_WIDENED / len(wide)),
        ]
    )
    shares = np.full(len(parts), 1 / len(parts))
    if len(logs):
        densities = log_densities([(part, 1.0) for part in parts], points.scores, points.states)
        densities = np.exp(densities - densities.max(0))
        weights = np.exp(logs - logs.max())
        for _ in range(_EM_STEPS):
            shares = shares * (
                densities @ (weights / ((_FITTED_SHARE * shares + floor) @ densities + 1e-300))
            )
            shares /= shares.sum()
    # A narrow proposal alone would give its region's edges too much weight.
    pairs = shares[: -len(wide)].reshape(-1, 2)
    pairs += np.outer(pairs[:, 0], [-_MOVED_TO_WIDE, _MOVED_TO_WIDE])
    shares = _FITTED_SHARE * shares + floor
    shares = np.where(shares > _LEAST_SHARE, shares, 0)
    return [(part, share) for part, share in zip(parts, count * shares / shares.sum(), strict=True) if share]


def _widened_fits(space: FactorSpace, regions: list[Region]) -> list[Proposal]:
    """Proposals in all directions that reach as far as the best region: in every score, or in as few as
    it.
    """
    best = max(regions, key=lambda region: region.height)
    size = max(len(space.active), 1)
    centre = best.point.scores[0]
    laws = [space.law]
    if space.law.variables:
        laws = [space.law.tempered(_HALF_FLAT_POWER), best.wide.law]
    used = max(int(np.count_nonzero(centre)), 1)
    radius = float(np.linalg.norm(centre))
    fits: list[Proposal] = [Normal.about(law, 0 * centre, np.sqrt(1 + radius**2 / size)) for law in laws]
    return fits + [
        Outlying(
            law, min(used / size, _MOST_CHANCE_OF_FAR), radius / np.sqrt(used) + _FURTHER_OUT, _SPREAD_OF_FAR
        )
        for law in laws
    ]
