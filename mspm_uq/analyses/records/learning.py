"""From records to findings: the best fit and, for a run, the posterior that is then propagated."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from mspm_uq.analyses.records.coordinates import SCORE_LIMIT
from mspm_uq.analyses.records.evidence import BeyondSolver, Evidence
from mspm_uq.analyses.records.facts import FIT, POSTERIOR, RECORDS_USED, PosteriorValue
from mspm_uq.analyses.records.failure_bounds import FailureBounds
from mspm_uq.analyses.records.fitting import find_fit
from mspm_uq.analyses.records.goodness import add_goodness
from mspm_uq.analyses.records.network_evidence import WithNetworkEvidence, bears_on_learnt
from mspm_uq.analyses.records.posterior import Draws, sample_posterior
from mspm_uq.analyses.records.region import Region
from mspm_uq.core.findings import Findings
from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import InvalidRow
from mspm_uq.errors import InvalidValues, StudyError, listing
from mspm_uq.execution.executor import Executor
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.inputs import Inputs, PosteriorDensity
from mspm_uq.factors.sampling import Purpose, unit_rows
from mspm_uq.solvers.base import Unsupported

_SURPRISE = 4.0
"""A posterior this many of the prior's standard deviations out contradicts it."""
_PRIORS_SAY = 0.1
"""The prior is of no account if the posterior's interval cuts no more than this share off either end of the
fit's.
"""
_CHEAP = 3e8
"""In that case, a run gives the fit's own bounds on failure only if they take at most this effort: about a
third of a second.
"""


def fit_records(findings: Findings, problem: Problem, executor: Executor) -> None:
    """Adds the maximum-likelihood fit and its bounds on failure, in which no prior enters."""
    _, region = _add_fit(findings, problem, executor)
    _add_failure_bounds(findings, problem, executor, region, math.inf)


def _add_failure_bounds(
    findings: Findings, problem: Problem, executor: Executor, region: Region | None, most_effort: float
) -> None:
    if not (region and problem.system.can_fail and problem.all_inputs.learn):
        return
    fit = FIT.of(findings)
    try:
        bounds = FailureBounds(problem, executor, region)
        if bounds.effort <= most_effort:
            bounds.add_to(fit)
    except (Unsupported, InvalidRow, InvalidValues) as refusal:
        if most_effort == math.inf:
            fit["notes"].append(f"The fit gives no bounds on failure: {refusal}.")
    for note in fit["notes"]:
        findings.warn(note)


def _prior_has_a_say(findings: Findings) -> bool:
    """Whether the posterior of some factor is much narrower than the fit's interval, or lies elsewhere."""
    for name, fitted in FIT.of(findings)["parameters"].items():
        low, high = fitted["ci"]
        least, most = POSTERIOR.of(findings)[name]["ci"]
        if low is None or high is None or max(least - low, high - most) > _PRIORS_SAY * (high - low):
            return True
    return False


def _add_fit(findings: Findings, problem: Problem, executor: Executor) -> tuple[Evidence, Region | None]:
    evidence = Evidence(problem, executor)
    found = evidence.found
    fit, row, region = find_fit(evidence)
    FIT.record(findings, fit)
    RECORDS_USED.record(
        findings,
        {
            "units": int(found.counts.sum()),
            "distinct": len(found.records),
            "digest": found.digest,
            "unused": found.unused,
            "varying": evidence.solver.varying,
            "least_likely": [],
        },
    )
    for note in fit["notes"]:
        findings.warn(note)
    if fit["aic"] is not None:
        # A best fit at a boundary may be too sharp for the solver that draws it. No number depends on that.
        with suppress(Unsupported):
            add_goodness(findings, evidence, row)
    return evidence, region


def learn(findings: Findings, problem: Problem, executor: Executor) -> Inputs:
    """The inputs, with the posterior in place of the priors."""
    evidence, region = _add_fit(findings, problem, executor)
    if not evidence.names:
        return problem.inputs
    draws = sample_posterior(evidence, precise=problem.precision is not None)
    _warn(findings, evidence, draws)
    reported = draws
    if bears_on_learnt(evidence.inputs):
        reported = sample_posterior(WithNetworkEvidence(evidence), precise=problem.precision is not None)
    _add_posterior(findings, problem, evidence, reported)
    most_effort = math.inf if _prior_has_a_say(findings) else _CHEAP
    _add_failure_bounds(findings, problem, executor, region, most_effort)
    weights = draws.weights.ravel() / len(draws.weights)
    return problem.inputs.given_draws(
        draws.unit[weights > 0], weights[weights > 0], _density(evidence, draws)
    )


def _add_posterior(findings: Findings, problem: Problem, evidence: Evidence, draws: Draws) -> None:
    values = evidence.values(evidence.rows(draws.unit[:, : len(evidence.columns)]))
    weights = draws.weights.ravel() / len(draws.weights)
    means = np.einsum("rd,rdn->rn", draws.weights, values.reshape(*draws.weights.shape, -1))
    tail = (1 - problem.run.confidence) / 2
    summary: dict[str, PosteriorValue] = {}
    for name, sampled, each in zip(evidence.names, values.T, means.T, strict=True):
        summary[name] = {
            "mean": each.mean(),
            "stderr": each.std(ddof=1) / np.sqrt(len(each)),
            "sd": np.sqrt(weights @ (sampled - each.mean()) ** 2),
            "ci": np.quantile(sampled, [tail, 1 - tail], weights=weights, method="inverted_cdf").tolist(),
        }
    POSTERIOR.record(findings, summary)
    RECORDS_USED.of(findings).update(
        {"sampler": draws.sampler, "effective_draws": 1 / float(weights @ weights)}
    )
    listed = slice(draws.stride // 2, None, draws.stride)
    prior = unit_rows(
        "sobol", len(values[listed]), len(evidence.columns), problem.run.seed, Purpose.RECORDS, 1
    )
    findings.labels |= {"draw": list(range(len(prior))), "learnt": evidence.names}
    findings.add("posterior_draws", ("draw", "learnt"), values[listed])
    findings.add("posterior_weight", ("draw",), weights[listed] / weights[listed].sum())
    findings.add("prior_draws", ("draw", "learnt"), evidence.values(evidence.rows(prior)))


def _density(evidence: Evidence, draws: Draws) -> PosteriorDensity:
    """The ratio of the posterior's density to the prior's, as a function on the unit cube that remembers its
    values.
    """
    log_marginal = np.logaddexp.reduce(draws.log_marginals) - np.log(len(draws.log_marginals))
    known: dict[bytes, float] = {}

    def log_ratio(unit: Array) -> Array:
        keys = [point.tobytes() for point in unit]
        if new := {key: index for index, key in enumerate(keys) if key not in known}:
            logs = evidence.total(evidence.rows(unit[list(new.values())]))
            known.update(zip(new, np.where(np.isnan(logs), -np.inf, logs - log_marginal), strict=True))
        return np.array([known[key] for key in keys])

    return PosteriorDensity(log_ratio, log_marginal - draws.log_marginals)


def _warn(findings: Findings, evidence: Evidence, draws: Draws) -> None:
    """Warns of a posterior that is far out in its prior, or that meets invalid values. The worst cases are
    refused.
    """
    centre = np.abs(np.einsum("rd,rdc->c", draws.weights, draws.scores)) / len(draws.weights)
    column = evidence.columns[centre.argmax()]
    names = listing(name for name in evidence.names if column in evidence.inputs.columns_of([name]))
    if centre.max() > SCORE_LIMIT - 1:
        raise StudyError(
            f"they put {names} so far out in its prior that the posterior cannot be drawn. See `mspm-uq fit` "
            "for its value; check the unit of time, and widen the prior",
            "records",
        )
    if centre.max() > _SURPRISE and evidence.smooth[centre.argmax()]:
        findings.warn(
            f"The records put {names} {centre.max():.1f} standard deviations out in its prior, so the "
            "posterior is a compromise that neither supports. Check the unit of time, or widen the prior."
        )
    if draws.invalid is not None and (reason := evidence.explain(draws.invalid)):
        if draws.invalid_is_near and isinstance(reason, BeyondSolver):
            raise reason
        findings.warn(f"Some values that the priors allow were left out of the posterior. {reason}.")
