"""Draws from a mixture of proposal laws, as points of the outer loop."""

from __future__ import annotations

import numpy as np

from mspm_uq.core.outer.space import FactorSpace, Points
from mspm_uq.factors.sampling import Purpose, unit_rows
from mspm_uq.factors.score_laws import Mixture, Normal, Outlying, Proposal, scores_and_states, uniforms_needed


def draw_from(
    mixture: Mixture, space: FactorSpace, seed: int, purpose: Purpose, replicates: int = 1
) -> Points:
    """By scrambled Sobol points."""
    idle = [column for column in space.columns if column not in space.active]
    count = round(sum(count for _, count in mixture))
    used = uniforms_needed(mixture, len(space.active))
    unit = unit_rows("sobol", count, used + len(idle), seed, purpose, replicates)
    cube = np.full((count, space.inputs.dimensions), 0.5)
    cube[:, idle] = unit[:, used:]
    return space.at(*scores_and_states(mixture, unit, len(space.active)), cube)


def wide_mixture(space: FactorSpace, count: int) -> Mixture:
    """Far wider than the factors' law, with the discrete states about equally likely."""
    size = len(space.active)
    extremes = {column: (1.0 + rank) ** -1.5 for column, rank in space.extremity_ranks.items()}
    flat = space.law.tempered(0)
    outlying = flat.tilted(extremes)  # type: ignore[arg-type]
    laws = [space.law, space.law.tempered(0.4), flat, outlying] if space.law.variables else [flat]
    parts: list[tuple[Proposal, float]] = [
        *((Normal.about(law, np.zeros(size), 2.0), 0.3 / len(laws)) for law in laws),
        *((Outlying(law, 1.0, 3.5, 1.3), 0.4 / len(laws)) for law in laws),
        *((Outlying(law, min(3 / max(size, 1), 0.6), 3.5, 1.5), 0.2 / len(laws)) for law in laws),
    ]
    rarest = space.law.tempered(-0.5).tilted(extremes)  # type: ignore[arg-type]
    parts += [(Normal.about(rarest, np.full(size, side), 1.0), 0.05) for side in (3.5, -3.5)]
    return [(proposal, share * count) for proposal, share in parts]
