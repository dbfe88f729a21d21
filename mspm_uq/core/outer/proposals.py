"""Draws from a mixture of proposal laws, as points of the outer loop."""

from __future__ import annotations

import numpy as np

from mspm_uq.core.outer.space import FactorSpace, Points
from mspm_uq.factors.sampling import Purpose, unit_rows
from mspm_uq.factors.score_laws import Mixture, Normal, Outlying, Proposal, scores_and_states, uniforms_needed

# The shape of `wide_mixture`. Draws are weighted by its density, so these bias nothing: they decide which
# tails a search finds. `validation/tail_coverage.py` shows one that is missed.
_RECORD_DECAY = 1.5
"""A table's records are favoured as their rank from an end of any factor, to the power of minus this."""
_HALF_FLAT_POWER = 0.4
"""Raising the discrete law to this power gives one between it and the flat law."""
_INVERTING_POWER = -0.5
"""Raising it to this power makes the rarest states the likeliest."""
_WIDE_SD = 2.0
"""The standard deviation of the scores, in the proposals that are centred on 0."""
_FAR_SCORE = 3.5
"""The normal score that the other proposals go out to."""
_SPREAD_IF_ALL_FAR = 1.3
"""The spread about that score, where every score goes far out."""
_SPREAD_IF_FEW_FAR = 1.5
"""The same where only a few do."""
_FEW_SCORES = 3
"""How many scores those few are, on average."""
_MOST_CHANCE_OF_FAR = 0.6
"""However few the scores are, each is among them with at most this chance."""
# The shares of the draws, which add up to 1. There are two corners: all scores high, and all low.
_SHARE_WIDE = 0.3
_SHARE_ALL_FAR = 0.4
_SHARE_FEW_FAR = 0.2
_SHARE_PER_CORNER = 0.05


def draw_from(
    mixture: Mixture, space: FactorSpace, seed: int, purpose: Purpose, replicates: int = 1
) -> Points:
    """Points from the mixture, as many as its counts add up to, by scrambled Sobol points."""
    idle = [column for column in space.columns if column not in space.active]
    count = round(sum(count for _, count in mixture))
    used = uniforms_needed(mixture, len(space.active))
    unit = unit_rows("sobol", count, used + len(idle), seed, purpose, replicates)
    cube = np.full((count, space.inputs.dimensions), 0.5)
    cube[:, idle] = unit[:, used:]
    return space.at(*scores_and_states(mixture, unit, len(space.active)), cube)


def wide_mixture(space: FactorSpace, count: int) -> Mixture:
    """Proposals far wider than the factors' law, with the discrete states about equally likely."""
    size = len(space.active)
    extremes = {column: (1.0 + rank) ** -_RECORD_DECAY for column, rank in space.extremity_ranks.items()}
    flat = space.law.tempered(0)
    outlying = flat.tilted(extremes)  # type: ignore[arg-type]
    laws = [flat]
    if space.law.variables:
        laws = [space.law, space.law.tempered(_HALF_FLAT_POWER), flat, outlying]
    chance_of_far = min(_FEW_SCORES / max(size, 1), _MOST_CHANCE_OF_FAR)
    parts: list[tuple[Proposal, float]] = []
    for law in laws:
        parts.append((Normal.about(law, np.zeros(size), _WIDE_SD), _SHARE_WIDE / len(laws)))
    for law in laws:
        parts.append((Outlying(law, 1.0, _FAR_SCORE, _SPREAD_IF_ALL_FAR), _SHARE_ALL_FAR / len(laws)))
    for law in laws:
        parts.append(
            (Outlying(law, chance_of_far, _FAR_SCORE, _SPREAD_IF_FEW_FAR), _SHARE_FEW_FAR / len(laws))
        )
    rarest = space.law.tempered(_INVERTING_POWER).tilted(extremes)  # type: ignore[arg-type]
    for corner in (_FAR_SCORE, -_FAR_SCORE):
        parts.append((Normal.about(rarest, np.full(size, corner), 1.0), _SHARE_PER_CORNER))
    return [(proposal, share * count) for proposal, share in parts]
