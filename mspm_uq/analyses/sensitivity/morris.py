"""Screening by elementary effects (Morris, 1991), through SALib.

Its levels are moved to the middles of equal slices of probability, so that an unbounded factor stays
finite. An effect is the change in the output over a unit of probability.

A few levels pass over a tail, a rare state or a wave. So the effects are also taken between any two values of
an input, as in the radial design of Campolongo, Saltelli and Cariboni (2011), on points that are weighted
toward the tails. If the levels miss much of what those show, they are the result.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.analyses.sensitivity.ranked_inputs import Ranking, pooled_share, until_close
from mspm_uq.analyses.sensitivity.sobol import Quartets
from mspm_uq.core.findings import Findings
from mspm_uq.errors import listing
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import REPLICATES, Purpose, generator

RANKED_BY = "mu_star"
Effects = dict[str, Array]
"""μ*, its half-width, μ and σ, each (inputs, times)."""

_GOAL = 0.02
"""The half-width that is sought, as a share of the largest μ*."""
_MOST_MISSED = 0.4
"""The levels are given up if they lack more of an input's μ* than this share of the largest μ*."""
_MEAN_STEP = 1 / 3
"""The mean distance between two independent uniform numbers."""
_MEAN_SQUARED_STEP = 1 / 6
"""The mean square of that distance."""
_MOST_TRAJECTORIES = 2**13
"""The most trajectories, unless more are asked for. SALib makes them one at a time."""


def analyse(findings: Findings, ranking: Ranking) -> int:
    """Returns the number of trajectories."""
    inputs = len(ranking.ranked)
    found, count = until_close(ranking, 2 * inputs + 2, lambda count: _radial(ranking, count), _GOAL)
    if not ranking.response.problem.weighs:
        on_levels, trajectories = until_close(
            ranking,
            max(inputs + 1, ranking.response.most_points // _MOST_TRAJECTORIES),
            lambda count: _on_levels(ranking, count),
            _GOAL,
        )
        lacking = (found["mu_star"] - found["mu_star_conf"] - on_levels["mu_star"])[:, -1]
        missed = lacking > _MOST_MISSED * found["mu_star"][:, -1].max()
        if missed.any():
            names = listing(name for name, is_missed in zip(ranking.ranked, missed, strict=True) if is_missed)
            findings.warn(
                f"Morris's {ranking.settings.levels} levels pass over much of the effect of {names}, so the "
                "effects were taken between any two values of each input."
            )
        else:
            found = on_levels
            count = trajectories
    # Two outputs, each off by the fit's error, are half the range of probability apart.
    found["mu_star_conf"] = np.hypot(found["mu_star_conf"], 2 * ranking.misfit.size) * (found["mu_star"] != 0)
    # The columns of a group move in directions of their own, so its effects have no sign.
    is_group = [max(len(group.columns), len(group.factors)) > 1 for group in ranking.ranked.values()]
    found["mu"][is_group] = np.nan
    for name, by_time in found.items():
        findings.add(
            name, ("input", "index_time"), np.where(np.isnan(ranking.pilot.variance), np.nan, by_time)
        )
    return count


def _with_margin(sizes: Array, signed: Array, sigma: Array, confidence: float) -> tuple[Effects, float]:
    """`sizes` and `signed` are (replicates, inputs, times). Also gives the half-width at the horizon."""
    mu_star, margin = pooled_share(sizes, np.ones(sizes.shape), confidence)
    effects = {"mu_star": mu_star, "mu_star_conf": margin, "mu": signed.mean(0), "sigma": sigma}
    return effects, float(margin[:, -1].max() / max(mu_star[:, -1].max(), 1e-300))


def _radial(ranking: Ranking, count: int) -> tuple[Effects, float]:
    quartets = Quartets(ranking, count)
    space = ranking.response.space
    each = []
    for group in ranking.ranked.values():
        (a, b, ab, ba), weights = quartets.of(group.columns)
        changes = np.stack([ab - a, b - ba]) * np.sqrt(ranking.pilot.variance)
        column = group.columns[0]
        if column in space.state_columns:
            steps = (quartets.partner.states - quartets.base.states)[:, space.state_columns.index(column)]
        else:
            steps = (quartets.partner.unit - quartets.base.unit)[:, column]
        signed = changes * np.sign(steps).reshape(REPLICATES, count, 1)
        moments = np.abs(changes) / _MEAN_STEP, signed / _MEAN_STEP, changes**2 / _MEAN_SQUARED_STEP
        each.append([(weights * moment).mean((0, 2)) for moment in moments])
    sizes, signed, squares = np.array(each).transpose(1, 2, 0, 3)
    sigma = np.sqrt(np.maximum(squares.mean(0) - signed.mean(0) ** 2, 0))
    sigma[[len(group.columns) > 1 for group in ranking.ranked.values()]] = np.nan
    return _with_margin(sizes, signed, sigma, ranking.confidence)


def _on_levels(ranking: Ranking, count: int) -> tuple[Effects, float]:
    from SALib.analyze import morris as analysis
    from SALib.sample import morris as sampling

    response = ranking.response
    levels = ranking.settings.levels
    seed = ranking.response.problem.run.seed
    definition, order = _salib_problem(ranking)
    design = sampling.sample(
        definition, count * REPLICATES, num_levels=levels, seed=generator(seed, Purpose.DESIGN)
    )
    outputs = _outputs(ranking, design, count * REPLICATES)
    sizes, signed, variances = np.full((3, REPLICATES, len(order), len(response.columns)), np.nan)
    for replicate, rows in enumerate(np.split(np.arange(len(design)), REPLICATES)):
        for time in np.flatnonzero(np.isfinite(ranking.pilot.variance)):
            # The intervals come from the replicates, so SALib's own bootstrap is kept to the least.
            effects = analysis.analyze(
                definition,
                design[rows],
                outputs[rows, time],
                num_levels=levels,
                num_resamples=2,
                seed=generator(seed, Purpose.BOOTSTRAP),
            )
            mu_star, mu, sigma = (
                np.ma.filled(effects[name], np.nan)[order] for name in ("mu_star", "mu", "sigma")
            )
            sizes[replicate, :, time] = mu_star
            signed[replicate, :, time] = mu
            variances[replicate, :, time] = sigma**2 * (count - 1) / count
    sigma = np.sqrt((variances.mean(0) + signed.var(0)) / (1 - 1 / (count * REPLICATES)))
    # SALib's step is between the ends of the slices of probability, and ours between their middles.
    stretch = levels / (levels - 1)
    return _with_margin(stretch * sizes, stretch * signed, stretch * sigma, ranking.confidence)


def _outputs(ranking: Ranking, design: Array, trajectories: int) -> Array:
    """(rows of SALib's design, times)"""
    space = ranking.response.space
    levels = ranking.settings.levels
    seed = ranking.response.problem.run.seed
    steps = np.round(design[:, : space.inputs.dimensions] * (levels - 1)).astype(int)
    unit = (steps + 0.5) / levels
    length = len(steps) // trajectories
    for column, sources in space.inputs.tables().items():
        # A level is a slice of the records, sorted by their first column. Each trajectory picks its own.
        within = generator(seed, Purpose.MATCHING, column).random((trajectories, levels))
        level = (steps[:, column] + within[np.arange(len(steps)) // length, steps[:, column]]) / levels
        unit[:, column] = level if column in space.law.independent else sources[0].at_rank(level)
    points = space.of_cube(unit)
    # One step of every trajectory at a time, so that a trajectory keeps its random numbers.
    by_step = [ranking.response.at(points.take(slice(step, None, length))).outputs for step in range(length)]
    return np.stack(by_step, 1).reshape(len(steps), -1)


def _salib_problem(ranking: Ranking) -> tuple[dict[str, object], list[int]]:
    """The unit cube; and where each ranked input stands among SALib's groups, which go by first
    appearance.
    """
    # Columns behind no factor, such as those of evidence's other causes, change nothing in any group.
    groups = ["group 0"] * ranking.response.space.inputs.dimensions
    for index, group in enumerate(ranking.ranked.values()):
        for column in group.columns:
            groups[column] = f"group {index}"
    if len(ranking.ranked) == 1:
        groups.append("idle")  # SALib ignores a lone group.
    definition: dict[str, object] = {
        "num_vars": len(groups),
        "names": [f"u{i}" for i in range(len(groups))],
        "groups": groups,
        "bounds": [[0.0, 1.0]] * len(groups),
    }
    appearance = list(dict.fromkeys(groups))
    return definition, [appearance.index(f"group {index}") for index in range(len(ranking.ranked))]
