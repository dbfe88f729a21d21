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
"""A mean lies in a tail if this share of it is past all samples, or half of that in one. Where all the
factors are discrete, far less will do, as most of the mean is then exact.
"""
_MOST_ADAPTATIONS = 3
_ENOUGH_FIT_EVIDENCE = 0.25
"""Of `run.samples`: the effective number that a setting must have, given the evidence."""


def converge(
    job: Job, design: Design, targets: Targets, findings: Findings | None = None, *, calibrating: bool = True
) -> Propagation:
    """The result's design is the one given, unless the targets called for another. `findings` are told."""
    problem = job.runner.problem
    space = design.space
    try:
        found = propagate(job, covering_evidence(job, design))
    except InvalidValues as error:
        raise explained(error, job, design) if space.active and not problem.redraws else error from None
    if space.exact or not found.samples[0].has_band or not (space.active or space.law.variables):
        return found
    if (reallocated := _reallocated(found, targets(found))) is not None:
        found = propagate(job, reallocated)
    asked = problem.run.sampling == "adaptive"
    may_adapt = asked or not problem.run.states("sampling")
    for turn in range(_MOST_ADAPTATIONS + 1):
        design = found.design
        search = TailSearch(found, targets(found))
        hidden = search.measure()
        in_tail = np.array([_lies_in_tail(*pair, design) for pair in zip(search.gauges, hidden, strict=True)])
        if asked and not design.adaptive:
            in_tail |= [not gauge.target.likelihood for gauge in search.gauges]
        if not (may_adapt and in_tail.any()) or turn == _MOST_ADAPTATIONS:
            break
        settings = {
            gauge.target.settings for gauge, wanted in zip(search.gauges, in_tail, strict=True) if wanted
        }
        count = max(design.samples, search.affordable) * min(len(settings), 2)
        added = search.proposals(in_tail, whole_replicates(count))
        design = replace(
            design,
            proposals=[*design.proposals, *added],
            tail_proposals=design.tail_proposals + len(added),
            generation=design.generation + 1,
        )
        found = propagate(job, design)
        if findings and not asked and not findings.facts.get("turned_adaptive"):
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
    found = calibrated(found, columns) if calibrating else found
    for setting in search.settings if columns else ():
        tails = [screen_for_invalid(space, job.setting(setting)), InvalidTail(*found.left_out)]
        # The search has few draws, so it counts only for what no check finds before solving.
        tails += [] if tails[0] else [InvalidTail(*search.invalid())]
        found = allow_for(found, setting, columns[0], tails, findings)
    return found


def with_unusual_solved(found: Propagation, settings: Sequence[int] = (0,)) -> Propagation:
    """With more solves wherever the large sample, at these settings, has arguments unlike any solved."""
    for setting in settings:
        if (design := at_unusual_arguments(found.plain_samples[setting])) is not None:
            found = propagate_again(found, design)
    return found


def lies_beyond_samples(sample: Sample) -> bool:
    """Whether, by the probes or by the heaviest sample, the mean of some column lies in a tail."""
    if not sample.has_band or sample.replicates <= 1:
        return False
    parts = sample.weights[:, None] * np.abs(sample.value)
    share = _IN_A_TAIL * max(np.sqrt(128 / len(parts)), 1)
    heaviest = parts[sample.replicate != EXACT].max(0, initial=0)
    return bool(
        (np.maximum(sample.beyond.max(0), heaviest / 1.5) > np.maximum(share * parts.sum(0), 1e-25)).any()
    )


def covering_evidence(job: Job, design: Design) -> Design:
    """With more samples for each setting that puts a hybrid network's evidence where it has few."""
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
    """A small sample leaves more past its ends, and more to its largest member, by chance alone."""
    count = max(gauge.count, 1)
    discrete = design.space.listed_unit is not None
    past = _IN_A_TAIL * max(np.sqrt(128 / count), 1)
    in_one = max(_IN_A_TAIL / 2, 12 / count)
    if design.adaptive:
        in_one = 1.5 * _IN_A_TAIL
    elif discrete:
        past = in_one = 0.03 * _IN_A_TAIL
    heaviest = 0.0 if gauge.target.likelihood else gauge.parts.max()
    return bool(hidden > max(past * gauge.size, 1e-25) or heaviest > max(in_one * gauge.size, 1e-25))


def _reallocated(found: Propagation, targets: list[Target]) -> Design | None:
    """With samples for each combination in proportion to its part in the means, if that would help much."""
    design = found.design
    space = found.design.space
    if design.shares is None or space.listed_unit is not None or design.adaptive:
        return None
    index = space.index_of(found.drawn.points.states)
    shares = design.shares
    for target in (target for target in targets if not target.likelihood):
        gauge = Gauge(target, found, list(target.settings))
        parts = np.bincount(index + 1, gauge.parts, len(shares) + 1)[1:] / (gauge.size + 1e-300)
        if parts**2 @ (1 / design.counts) > 3 / design.samples:
            shares = np.maximum(shares, parts)
    if shares is design.shares:
        return None
    return replace(design, shares=shares / max(shares.sum() / 3, 1), generation=design.generation + 1)
