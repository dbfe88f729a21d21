"""Sharpens the means of a propagation: fits of its outputs serve as controls, whose means the large sample
gives. `surrogate/calibration.py` has the method.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.outer.space import Points
from mspm_uq.expressions.expression import Array
from mspm_uq.surrogate.calibration import calibrate, leading_columns, worth_using
from mspm_uq.surrogate.fit import ExactFit
from mspm_uq.surrogate.steps import unplaced_steps

_SOLVES_FOR_EACH_CONTROL = 16
"""A control is allowed for every so many solves, so that the regression on them does not overfit."""
_MOST_FITS = 10
"""The most columns that are fitted as controls; or two more than are watched, if that is more."""
_SOLVES_FOR_EACH_STRATUM = 8
"""The strata serve as controls too, if there are this many solves for each."""


def calibrated(found: Propagation, watched: Sequence[int] = ()) -> Propagation:
    """Calibrates the sample of each setting. `watched` are the columns that matter most, the most important
    first.
    """
    samples = []
    for setting, sample in enumerate(found.plain_samples):
        probed = [part.points for part, settings in found.probed if setting in settings]
        samples.append(_calibrated(sample, found.solved.evidence[:, setting, -1], probed, list(watched)))
        if sample.population:
            sample.population.rest()
    return replace(found, calibrated=samples)


def calibrated_anew(found: Propagation, derive: Callable[[Sample], Sample], lead: int) -> Sample:
    """A sample that is derived from the propagation's own, with controls of its own. Column `lead` matters
    most.

    Weights that suit some outputs can be worse than plain ones for a function of those that is not linear.
    """
    sample = derive(found.plain_samples[0])
    probed = [part.points for part, settings in found.probed if 0 in settings]
    result = _calibrated(sample, found.solved.evidence[:, 0, -1], probed, [lead % sample.value.shape[1]])
    if sample.population:
        sample.population.rest()
    return result


def _calibrated(sample: Sample, evidence: Array, probed: list[Points], watched: list[int]) -> Sample:
    population = sample.population
    if population is None or population.design.space.listed_unit is not None:
        return sample
    usable = population.usable
    design = population.design
    most = min(max(_MOST_FITS, len(watched) + 2), len(usable) // _SOLVES_FOR_EACH_CONTROL)
    columns = np.array(leading_columns(sample.value, sample.weights, watched, most), np.intp)
    if not len(columns) or not population.can_fit:
        return sample
    fit = sample.take(columns).fit()
    held_out = np.tile(sample.mean[columns], (len(sample.value), 1))
    held_out[usable] = fit.link.inverse(fit.held_out)
    ruled_out = np.setdiff1d(np.arange(len(held_out)), usable)
    if len(ruled_out):
        held_out[ruled_out] = fit.link.inverse(fit.predict(population.solves.arguments[ruled_out]))
    useful = worth_using(held_out, sample.value[:, columns], sample.weights)
    if not useful.any():
        return sample
    strata = np.unique(sample.strata[sample.strata > 0])
    if len(strata) * _SOLVES_FOR_EACH_STRATUM > len(usable):
        strata = strata[:0]

    def controls(points: Points, predicted: Array, evidence: Array) -> Array:
        """(points, controls). The strata are among them, and so keep their probabilities: what-if cases must
        still add up.
        """
        outputs = (predicted - sample.mean[columns])[:, useful] * evidence[:, None]
        in_stratum = design.stratum_at(points)[:, None] == strata if len(strata) else outputs[:, :0]
        return np.column_stack([outputs[:, :1], evidence, outputs[:, 1:], in_stratum])

    draws = population.draws(population.size_for_means, with_tails=True)
    at_draws = fit.predict(draws.arguments)
    calibration = calibrate(
        population.solves.weights,
        controls(design.draw(population.seed).points, held_out, population.held_out_evidence),
        draws.weights,
        controls(draws.points, fit.link.inverse(at_draws), draws.evidence),
        draws.replicate,
    )
    if calibration is None:
        return sample
    if isinstance(fit, ExactFit):
        found = unplaced_steps(
            fit, sample.value[np.ix_(usable, columns)], draws.arguments, draws.weights, at_draws
        )
        steps = np.zeros((len(found), len(sample.value)))
        steps[:, usable] = found
        calibration = replace(calibration, steps=steps)
    probes = []
    for far, points in zip(sample.probes, probed, strict=True):
        screened = population.screen(points)
        at_probes = np.zeros((len(points.unit), len(calibration.kept) + 1))
        if len(screened.valid):
            predicted = fit.link.inverse(fit.predict(screened.arguments))
            offered = controls(points.take(screened.valid), predicted, population.evidence_at(screened))
            at_probes[screened.valid] = calibration.centred(offered)
        probes.append(far._replace(controls=at_probes, draw_weight=draws.design.weight_at(points)))
    return replace(
        sample, importance=calibration.weights * evidence, calibration=calibration, probes=tuple(probes)
    )
