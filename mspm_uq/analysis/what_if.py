"""Failure given each state of a network's node, and by Bayes' rule each state given failure.

Each state is propagated as further evidence, or mixed from shared strata. So a rare state is known as well
as a common one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mspm_uq.analysis.analysis_type import Analysis, Stage
from mspm_uq.analysis.convergence import warn_of_thin_evidence
from mspm_uq.analysis.findings import CI_HIGH, CI_LOW, MEAN, STATISTICS, STDERR, Findings
from mspm_uq.analysis.intervals import estimate
from mspm_uq.analysis.propagation import Design, ImpossibleHistory, propagate
from mspm_uq.analysis.runner import Runner
from mspm_uq.analysis.strata import Strata, can_share
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.sources import Rows
from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Layout
from mspm_uq.study.problem import Problem

_MOST_DEFAULT_NODES = 12


def what_if_nodes(problem: Problem) -> list[str]:
    network, posterior = problem.study.network, problem.inputs.posterior
    # With factors redrawn at every transition, a history has no one state to condition on. And a node
    # that is learnt from records has its posterior in place of a diagnosis.
    if not network or not posterior or not problem.system.can_fail or problem.redraws or posterior.first:
        return []
    if network.what_if is not None:
        return list(dict.fromkeys(network.what_if))
    upstream = with_ancestors(network.values, posterior.network.parents) - posterior.evidence.keys()
    chosen = upstream if len(upstream) <= _MOST_DEFAULT_NODES else upstream & network.values.keys()
    return [node for node in posterior.network.order if node in chosen]


def add_what_if(findings: Findings, runner: Runner, design: Design) -> None:
    problem, study = runner.problem, runner.problem.study
    network, posterior = study.network, problem.inputs.posterior
    assert network and posterior
    cases, priors, failures, diagnoses = [], [], [], []
    possible = [
        (node, int(own))
        for node in what_if_nodes(problem)
        for own in np.flatnonzero(posterior.marginal(node))
    ]
    strata = Strata(runner, design, possible) if can_share(problem) and len(possible) > 3 else None
    for node in what_if_nodes(problem):
        states, prior = posterior.network.states[node], posterior.marginal(node)
        failure = np.full((len(STATISTICS), len(states), len(problem.times)), np.nan)
        for index in np.flatnonzero(prior).tolist():
            if strata:
                failure[:, index], sample = strata.mixed(node, index)
                warn_of_thin_evidence(findings, sample, -1, "failure in some what-if cases")
                continue
            supposed = network.model_copy(update={"evidence": {**network.evidence, node: states[index]}})
            inputs = problem.inputs.supposing(supposed)
            stage = f"What if {node} = {states[index]}"
            try:
                _, (sample,) = propagate(
                    runner, stage, replace(design, proposal=None), inputs, runner.layout.columns("failure")
                )
            except ImpossibleHistory:
                prior[index] = 0
                continue
            prior[index] *= 1 if sample.importance is None else sample.importance.mean()
            failure[:, index] = estimate(sample, problem.run.confidence)
            warn_of_thin_evidence(findings, sample, -1, "failure in some what-if cases")
        prior = prior / prior.sum() if study.history else prior
        cases += [[node, state] for state in states]
        priors.append(prior)
        failures.append(failure)
        diagnoses.append(_diagnose(prior, failure))
    findings.facts["cases"] = cases
    findings.labels["case"] = [f"{node} = {state}" for node, state in cases]
    findings.add("case_probability", ("case",), np.concatenate(priors))
    findings.add("what_if", ("statistic", "case", "time"), np.concatenate(failures, 1))
    findings.add("diagnosis", ("statistic", "case", "time"), np.concatenate(diagnoses, 1))


def _diagnose(prior: Array, failure: Array) -> Array:
    """Each state's limits set its own joint probability against the opposite limits of the others."""
    joint = np.nan_to_num(failure) * prior[:, None]
    others = joint.sum(1, keepdims=True) - joint
    total = joint[MEAN] + others[MEAN]
    diagnosis = np.full(failure.shape, np.nan)
    with np.errstate(all="ignore"):
        for own, opposite in ((MEAN, MEAN), (CI_LOW, CI_HIGH), (CI_HIGH, CI_LOW)):
            diagnosis[own] = joint[own] / (joint[own] + others[opposite])
        other_variance = np.maximum((joint[STDERR] ** 2).sum(0) - joint[STDERR] ** 2, 0)
        diagnosis[STDERR] = (
            np.sqrt((others[MEAN] * joint[STDERR]) ** 2 + joint[MEAN] ** 2 * other_variance) / total**2
        )
    return np.where(total > 0, diagnosis, np.nan)


def warn_of_unseen_states(findings: Findings, problem: Problem, rows: Rows) -> None:
    network, posterior = problem.study.network, problem.inputs.posterior
    for node in network.values if network and posterior and not posterior.first else ():
        assert posterior
        states = posterior.network.states[node]
        counts = np.bincount(rows.states[node], minlength=len(states))
        if not counts.all():
            for state, count, probability in zip(states, counts, posterior.marginal(node), strict=True):
                if probability > 0 and not count:
                    findings.warn(
                        f"No row has {node} = {state!r} (probability {probability:.2g}), so the mean and its "
                        "interval leave that state out. See the what-if table, or raise run.samples, "
                        'or set run.sampling = "adaptive".'
                    )


def _stages(problem: Problem, layout: Layout) -> list[Stage]:
    states = problem.inputs.posterior.network.states if problem.inputs.posterior else {}
    stage = Stage("run.samples", problem.rows, len(problem.times))
    return [stage for node in what_if_nodes(problem) for _ in states[node]]


WHAT_IF = Analysis(_stages, add_what_if)
