"""The outer loop in full: propagates, searches the tails, and samples afresh where a mean needs it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.controls import calibrated
from mspm_uq.core.outer.design import EXACT, Design
from mspm_uq.core.outer.favouring import at_unusual_arguments
from mspm_uq.core.outer.invalid_tails import InvalidTail, allow_for, explained, screen_for_invalid
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.propagation import Propagation, propagate, propagate_again
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.outer.tail_search import TailSearch
from mspm_uq.core.outer.targets import Gauge, Target, Targets
from mspm_uq.errors import InvalidValues, listing
from mspm_uq.factors.sampling import whole_replicates

_IN_A_TAIL = 0.1
"""A mean lies in a tail if this share of it comes from beyond all the samples, or half of that from one
sample.

This and the thresholds below decide when a run turns to adaptive sampling. If they are too high,
`validation/tail_coverage.py` shows intervals that miss; if too low, runs are only slower.
"""
_MOST_ADAPTATIONS = 3
"""How many times proposals may be fitted to the tails and the samples drawn afresh. It bounds the work."""
_ENOUGH_FIT_EVIDENCE = 0.25
"""Samples are added for a setting if its evidence leaves an effective number under this share of them."""
_SMALL_SAMPLE = 128
"""With fewer samples than this, more lies beyond them by chance, so `_IN_A_TAIL` is raised as 1 / sqrt(n)."""
_HEAVY_BY_CHANCE = 12
"""One sample may give this many times the average sample's part of a mean, without being a sign of a tail."""
_HEAVIEST_ALLOWANCE = 1.5
"""Once a design has been adapted, or is shared by many settings, one sample may give this many times the
share that may lie beyond all of them.
"""
_IF_ALL_DISCRETE = 0.03
"""Multiplies `_IN_A_TAIL` where all factors are discrete. Most of the mean is then exact, so a small sampled
part decides its error.
"""
_NEGLIGIBLE = 1e-25
"""Solvers do not resolve a smaller part of a mean."""
_VARIANCE_TO_REALLOCATE = 3
"""Samples are shared out anew among the combinations if that promises to cut a variance this many times."""
_MOST_REALLOCATED = 3
"""The new shares add up to at most this many times the design's samples. It bounds the work."""
_MOST_SETTINGS_PAID_FOR = 2
"""Each setting whose mean lies in a tail adds a full count of samples, up to this many. It bounds
the work.
"""


def converge(
    job: Job, design: Design, targets: Targets, findings: Findings | None = None, *, calibrating: bool = True
) -> Propagation:
    """Propagates, adapts the design to any tail that carries one of the `targets`, and allows for invalid
    tails.

    The result has the design that was given, unless it had to be adapted. Warnings go to `findings`.
    """
    problem = job.runner.problem
    space = design.space
    try:
        found = propagate(job, covering_evidence(job, design))
    except InvalidValues as error:
        if space.active and not problem.redraws:
            raise explained(error, job, design) from None
        raise error from None
    if space.exact or not found.samples[0].has_band or not (space.active or space.law.variables):
        return found
    if (reallocated := _reallocated(found, targets(found))) is not None:
        found = propagate(job, reallocated)
    is_adaptive_asked = problem.run.sampling == "adaptive"
    may_adapt = is_adaptive_asked or not problem.run.states("sampling")
    for turn in range(_MOST_ADAPTATIONS + 1):
        design = found.design
        search = TailSearch(found, targets(found))
        hidden = search.measure()
        in_tail = np.array([_lies_in_tail(*pair, design) for pair in zip(search.gauges, hidden, strict=True)])
        if is_adaptive_asked and not design.adaptive:
            in_tail |= [not gauge.target.likelihood for gauge in search.gauges]
        if not (may_adapt and in_tail.any()) or turn == _MOST_ADAPTATIONS:
            break
        settings = {
            gauge.target.settings for gauge, wanted in zip(search.gauges, in_tail, strict=True) if wanted
        }
        count = max(design.samples, search.affordable) * min(len(settings), _MOST_SETTINGS_PAID_FOR)
        added = search.proposals(in_tail, whole_replicates(count))
        design = replace(
            design,
            proposals=[*design.proposals, *added],
            tail_proposals=design.tail_proposals + len(added),
            generation=design.generation + 1,
        )
        found = propagate(job, design)
        if findings and not is_adaptive_asked and not findings.facts.get("turned_adaptive"):
            findings.facts["turned_adaptive"] = True
            names = (
                gauge.target.name for gauge, wanted in zip(search.gauges, in_tail, strict=True) if wanted
            )
            findings.warn(
                f"Much of the mean of {listing(dict.fromkeys(names))} comes from rare values of the factors, "
                "so the run turned to adaptive sampling. Check that their laws are meant that far out."
            )
    found = with_unusual_solved(found.with_probes(search.probes(), search.settings), search.settings)
    watched = [gauge.target for gauge in search.gauges if gauge.target.column is not None]
    columns = list(dict.fromkeys(target.column for target in watched if target.column is not None))
    if calibrating:
        found = calibrated(found, columns)
    if not columns:
        return found
    for setting in search.settings:
        screened_tail = screen_for_invalid(space, job.setting(setting))
        tails = [screened_tail, InvalidTail(*found.left_out)]
        if not screened_tail:
            # The search has few draws, so it counts only for what no check finds before solving.
            tails.append(InvalidTail(*search.invalid()))
        found = allow_for(found, setting, columns[0], tails, findings)
    return found


def with_unusual_solved(found: Propagation, settings: Sequence[int] = (0,)) -> Propagation:
    """Adds solves wherever the large sample, at these settings, has arguments unlike any that were solved."""
    for setting in settings:
        if (design := at_unusual_arguments(found.plain_samples[setting])) is not None:
            found = propagate_again(found, design)
    return found


def lies_beyond_samples(sample: Sample) -> bool:
    """Whether, by the probes or by the heaviest sample, the mean of some column lies in a tail."""
    if not sample.has_band or sample.replicates <= 1:
        return False
    parts = sample.weights[:, None] * np.abs(sample.value)
    share = _IN_A_TAIL * max(np.sqrt(_SMALL_SAMPLE / len(parts)), 1)
    heaviest = parts[sample.replicate != EXACT].max(0, initial=0)
    return bool(
        (
            np.maximum(sample.beyond.max(0), heaviest / _HEAVIEST_ALLOWANCE)
            > np.maximum(share * parts.sum(0), _NEGLIGIBLE)
        ).any()
    )


def covering_evidence(job: Job, design: Design) -> Design:
    """The design, with more samples for each setting at which few of them fit a hybrid network's evidence."""
    if not job.moves_evidence or design.space.exact:
        return design
    for setting in map(job.setting, range(job.count)):
        drawn = design.draw(job.runner.problem.rows_seed)
        screened = design.space.screen(drawn.points, setting) if design.space.can_screen else None
        weights = drawn.shares[screened.valid] * screened.evidence if screened else np.zeros(1)
        if weights.sum() ** 2 <= _ENOUGH_FIT_EVIDENCE * design.samples * (weights @ weights):
            design = design.toward_evidence(setting)
    return design


def _lies_in_tail(gauge: Gauge, hidden: float, design: Design) -> bool:
    """Whether too much of a mean is `hidden` beyond the samples, or comes from one of them.

    A small sample leaves more past its ends, and more to its largest member, by chance alone.
    """
    count = max(gauge.count, 1)
    discrete = design.space.listed_unit is not None
    past = _IN_A_TAIL * max(np.sqrt(_SMALL_SAMPLE / count), 1)
    in_one = max(_IN_A_TAIL / 2, _HEAVY_BY_CHANCE / count)
    if design.adaptive:
        in_one = _HEAVIEST_ALLOWANCE * _IN_A_TAIL
    elif discrete:
        past = in_one = _IF_ALL_DISCRETE * _IN_A_TAIL
    heaviest = 0.0 if gauge.target.likelihood else gauge.parts.max()
    return bool(
        hidden > max(past * gauge.size, _NEGLIGIBLE) or heaviest > max(in_one * gauge.size, _NEGLIGIBLE)
    )


def _reallocated(found: Propagation, targets: list[Target]) -> Design | None:
    """The design with samples for each combination in proportion to its part in the means. None if that would
    help little.
    """
    design = found.design
    space = found.design.space
    if design.shares is None or space.listed_unit is not None or design.adaptive:
        return None
    index = space.index_of(found.drawn.points.states)
    shares = design.shares
    for target in (target for target in targets if not target.likelihood):
        gauge = Gauge(target, found, list(target.settings))
        parts = np.bincount(index + 1, gauge.parts, len(shares) + 1)[1:] / (gauge.size + 1e-300)
        if parts**2 @ (1 / design.counts) > _VARIANCE_TO_REALLOCATE / design.samples:
            shares = np.maximum(shares, parts)
    if shares is design.shares:
        return None
    return replace(
        design, shares=shares / max(shares.sum() / _MOST_REALLOCATED, 1), generation=design.generation + 1
    )
