"""Where more solves are most needed: at arguments unlike any that were solved, at a quantile, or where a
mean comes from. Each function gives the design with those solves added, or None.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mspm_uq.core.outer.bands import nearest_solves
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.sample import Sample
from mspm_uq.expressions.expression import Array
from mspm_uq.surrogate.novelty import Novelty

# These place solves and enter no error, so a poor value costs work or width.
_FOR_EACH_NOVELTY = 32
"""The solves that are added for each kind of unusual argument."""
_MOST_NOVEL = 256
"""The most solves that are added for all the kinds together."""
_NARROWEST_WINDOW = 0.004
"""Solves for a quantile are picked from at least this much probability to each side of it."""
_WINDOW_SCATTERS = 2
"""The window also reaches this many times the fit's scatter to each side."""


def at_unusual_arguments(sample: Sample) -> Design | None:
    """Adds solves so that the fit is never asked about a thin slice or a rare value that it has not seen."""
    population = sample.population
    if population is None or population.design.space.listed_unit is not None:
        return None
    pool = population.pool
    novelty = Novelty(population.solves.arguments, pool.arguments, pool.weights)
    if not novelty.kinds:
        return None
    return population.favouring(novelty.score, min(_FOR_EACH_NOVELTY * novelty.kinds, _MOST_NOVEL))


def at_quantiles(sample: Sample, levels: Sequence[float], count: int) -> Design | None:
    """Adds solves among the draws that the fit may put on the wrong side of these quantiles of the sample's
    one column.
    """
    assert sample.population
    fit = sample.fit()
    pool = sample.population.pool
    predicted = fit.predict(pool.arguments)[:, 0]
    weights = pool.weights * pool.evidence
    windows = []
    for level in levels:
        reach = min(_NARROWEST_WINDOW, level / 2, (1 - level) / 2)
        around = [level - reach, level, level + reach]
        low, middle, high = np.quantile(predicted, around, weights=weights, method="inverted_cdf")
        scatter = fit.level_error(nearest_solves(fit, np.array([middle])), 0.5).scatter[0]
        low = min(low, middle - _WINDOW_SCATTERS * scatter)
        high = max(high, middle + _WINDOW_SCATTERS * scatter)
        windows.append((low, high, pool.weights @ ((predicted >= low) & (predicted <= high))))

    def score(arguments: Array) -> Array:
        linked = fit.predict(arguments)[:, 0]
        return np.sum([((linked >= low) & (linked <= high)) / mass for low, high, mass in windows], 0)

    return sample.population.favouring(score, count)


def where_the_mean_is(sample: Sample, count: int) -> Design | None:
    """Adds solves in proportion to how far a draw is predicted to lie from the mean of the sample's one
    column.
    """
    assert sample.population
    fit = sample.fit()
    mean = sample.mean[0]
    return sample.population.favouring(
        lambda arguments: np.abs(fit.link.inverse(fit.predict(arguments))[:, 0] - mean), count
    )
