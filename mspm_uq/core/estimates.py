"""Puts what a study's own propagation gives into its findings."""

from __future__ import annotations

import math

import numpy as np

from mspm_uq.core.distribution import Distribution
from mspm_uq.core.findings import CI_HIGH, MEAN, STDERR, Findings, tie_reliability
from mspm_uq.core.outer import convergence
from mspm_uq.core.outer.design import EXACT
from mspm_uq.core.outer.fair_rows import fair_rows
from mspm_uq.core.outer.intervals import estimate_with_law
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.ranges import unbounded_measures
from mspm_uq.core.outer.tail_probes import UNSEEN_SAMPLES
from mspm_uq.core.propagating import study_targets
from mspm_uq.errors import listing, unless_meant
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.combinations import left_over
from mspm_uq.solvers.base import Layout
from mspm_uq.surrogate.scales import distinct_rows


def add_propagation(findings: Findings, base: Propagation) -> None:
    problem = base.job.runner.problem
    layout = base.job.runner.layout
    rows = base.rows
    sample = base.sample
    run = problem.run
    headline = int(problem.output_columns(layout, problem.headline)[-1])
    statistics, law = estimate_with_law(sample, run.confidence, _foremost(base))
    if sample.steered:
        convergence.add_steering(findings, sample, headline)
        # Failure only grows, so a later limit holds for an earlier time that no steered history reached.
        limits = layout.view(statistics, "failure")[CI_HIGH, ::-1]
        limits[:] = np.maximum(np.minimum.accumulate(limits), layout.view(statistics, "failure")[MEAN, ::-1])
    _allow_for_unseen_failures(base, layout.view(statistics, "failure"))
    tie_reliability(layout.view(statistics, "failure"), layout.view(statistics, "reliability"))
    for section, axes in layout.sections.items():
        if section not in ("evidence", "failure_steps"):
            findings.add(
                section, ("statistic", *axes), layout.within_range(layout.view(statistics, section), section)
            )
            findings.add_distribution(section, law and _law_of_section(layout, law, section))
    if sample.has_band:
        _add_rows(findings, base, headline)
        convergence.warn_of_the_band(findings, sample.take(np.array([headline])), statistics[:, headline])
    elif problem.inputs.computed:
        findings.labels["parameter"] = problem.inputs.computed
        findings.add(
            "parameters", ("parameter",), problem.inputs.central().matrix(problem.inputs.computed)[0]
        )
    _describe_design(findings, base)
    convergence.warn_of_few_effective_rows(findings, sample, base.drawn.weights)
    convergence.add_batches(findings, sample, layout)
    convergence.add_noise_shares(findings, sample, layout)
    for name in dict.fromkeys([findings.headline, *layout.labels["measure"]]):
        column = problem.output_columns(layout, f"averages.{name}" if findings.is_sawtooth else name)[-1]
        convergence.warn_of_thin_evidence(findings, sample, int(column), name)
    if sample.histories is not None:
        constant = [name for name, statistics in findings.each("measures") if statistics[STDERR, -1] == 0]
        unbounded = unbounded_measures(problem.system, rows) if constant else []
        if unknown := [name for name in unbounded if name in constant]:
            findings.warn(
                f"Every history gave the same value of {listing(unknown)}, and the net sets no limit to "
                "it, so how far the mean may be off is unknown. Raise run.histories."
            )


def _law_of_section(layout: Layout, law: Distribution, section: str) -> Distribution | None:
    if section.startswith(("teeth", "shocks", "extreme")):
        return None  # They are only drawn.
    law = law.arranged(lambda array: layout.view(array, section))
    return law.transformed(lambda values: layout.within_range(values, section))


def _foremost(base: Propagation) -> list[Array]:
    """The columns whose bands get the most draws: the headline at the horizon; then all else that is printed
    there; and then the headline's curve.
    """
    problem = base.job.runner.problem
    layout = base.job.runner.layout
    lead = study_targets(base)[0].column
    curve = problem.output_columns(layout, problem.headline)
    printed = [
        layout.columns(section)[..., -1].ravel()
        for section in ("failure", "reliability", "states", "measures")
    ]
    printed.append(layout.columns("causes"))
    if "cost" in layout.spans:
        printed.append(layout.columns("cost")[-1:])
    leading = np.array([lead])
    if not (problem.run.headline or problem.system.can_fail):
        # The answer then opens with the headline's average over time.
        leading = np.append(leading, problem.output_columns(layout, f"averages.{problem.headline}"))
    return [leading, curve[-1:], np.concatenate(printed), curve]


def _add_rows(findings: Findings, base: Propagation, headline: int) -> None:
    problem = base.job.runner.problem
    layout = base.job.runner.layout
    sample = base.sample
    factors = base.rows.matrix(problem.inputs.factors)
    value = sample.value
    listed = np.arange(len(sample.value))
    weights = None
    if base.design.adaptive or problem.run.sampling == "adaptive":
        convergence.add_typical(findings, problem.inputs.factors, factors, sample, headline)
    count = (base.design if problem.run.precision else base.reusable_design).samples
    if problem.weighs or problem.run.sampling == "adaptive" or base.design.adaptive:
        weights = sample.weights
    elif base.design.equally_weighted:
        listed = listed[:count]
    elif (fair := fair_rows(sample, headline, count, problem.run.seed)) is not None:
        listed = fair
    else:
        weights = sample.weights
    if weights is not None:
        value = np.where(weights[:, None] > 0, value, np.nan)
    findings.add(
        "row_weight", ("row",), np.full(len(listed), 1 / len(listed)) if weights is None else weights
    )
    findings.facts["samples"] = len(listed)
    findings.labels |= {"row": list(range(len(listed))), "factor": problem.inputs.factors}
    findings.add("row_factors", ("row", "factor"), factors[listed])
    if computed := problem.inputs.computed:
        findings.labels["parameter"] = computed
        findings.add("row_parameters", ("row", "parameter"), base.rows.matrix(computed)[listed])
    for section in (name for name in ("failure", "states", "measures", "cost") if name in layout.spans):
        findings.add(
            f"row_{section}", ("row", *layout.sections[section]), layout.view(value, section)[listed]
        )


def _describe_design(findings: Findings, base: Propagation) -> None:
    problem = base.job.runner.problem
    space = base.design.space
    listed = space.listed
    calibration = base.sample.calibration
    if base.sample.has_band:
        findings.facts["outer_loop"] = {
            "solved": _true_solves(base),
            "draws": calibration.draws if calibration else 0,
            "combinations": len(listed.states) if listed else 0,
            "not_enumerated": left_over(listed) if listed else float(bool(space.law.variables)),
            "exact": space.exact,
            "adaptive": base.design.adaptive,
        }
    if not problem.redraws:
        return
    law = problem.inputs.discrete_law()
    if law.variables:
        rarest = math.prod(marginal[marginal > 0].min() for marginal in law.marginals)
        is_meant = "run.redraw" in problem.run.as_written
        if rarest * len(base.drawn.points.unit) < UNSEEN_SAMPLES and not is_meant:
            raise unless_meant(
                "redrawn factors are sampled, not enumerated, and a combination of the discrete ones that is "
                f'as rare as {rarest:.1g} may be missed. Write "never"',
                "run.redraw",
            )


def _true_solves(base: Propagation) -> int:
    """How many solves were made. An exact solver is called once for all samples with the same arguments."""
    runner = base.job.runner
    if runner.solver.simulates:
        return len(base.sample.value)
    first, _ = distinct_rows(runner.problem.arguments.evaluate(base.rows.values, base.rows.count))
    return len(first)


def _allow_for_unseen_failures(base: Propagation, failure: Array) -> None:
    """Widens the interval of a failure that is 0 in every sample, if a Python function is used. An expression
    is screened for thin slices, but a function cannot be, so a few samples' worth of probability may fail.
    """
    problem = base.job.runner.problem
    sample = base.sample
    weights = sample.weights[sample.replicate != EXACT]
    is_blind = problem.inputs.computed and sample.has_band and len(weights) and problem.system.can_fail
    if is_blind and not failure[MEAN].any():
        failure[CI_HIGH, 1:] = np.maximum(failure[CI_HIGH, 1:], min(UNSEEN_SAMPLES * weights.max(), 1))
