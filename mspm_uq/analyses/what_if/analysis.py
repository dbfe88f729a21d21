"""Failure given each state of a network's node, and by Bayes' rule each state given failure.

A case is the study's own sample, with each member reweighted by the probability of the case given its
factors.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.analyses.analysis import Analysis
from mspm_uq.analyses.what_if.facts import CASES
from mspm_uq.analyses.what_if.report import WhatIf
from mspm_uq.core.distribution import Distribution
from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, STATISTICS, STDERR, Findings
from mspm_uq.core.outer.cases import case_ratio
from mspm_uq.core.outer.convergence import warn_of_thin_evidence
from mspm_uq.core.outer.intervals import estimate_with_law
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.problem import Problem
from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Layout


def add_what_if(findings: Findings, base: Propagation) -> None:
    runner = base.job.runner
    problem = runner.problem
    space = base.design.space
    network = problem.inputs.posterior
    sample = base.sample.take(runner.layout.columns("failure"))
    assert network
    cases = []
    priors = []
    failures = []
    diagnoses = []
    laws: dict[tuple[str, str], Distribution | None] = {}
    for node in problem.what_if_nodes:
        states = network.network.states[node]
        prior = network.marginal(node)
        failure = np.full((len(STATISTICS), len(states), len(problem.times)), np.nan)
        for index in np.flatnonzero(prior).tolist():
            ratio, case = sample.given(case_ratio(space, node, index))
            if problem.weighs:
                prior[index] *= ratio
            if case:
                statistics, law = estimate_with_law(case, problem.run.confidence)
                failure[:, index] = statistics
                laws[node, states[index]] = law
                warn_of_thin_evidence(findings, case, -1, "failure in some what-if cases")
            elif prior[index]:
                findings.warn(
                    f"No sample has {node} = {states[index]!r}, so it has no what-if. Raise run.samples."
                )
        if problem.weighs:
            prior = prior / prior.sum()
        cases += [(node, state) for state in states]
        priors.append(prior)
        failures.append(failure)
        diagnoses.append(_diagnose(prior, failure))
    CASES.record(findings, cases)
    findings.labels["case"] = [f"{node} = {state}" for node, state in cases]
    findings.add("case_probability", ("case",), np.concatenate(priors))
    findings.add("what_if", ("statistic", "case", "time"), np.concatenate(failures, 1))
    findings.add_distribution("what_if", Distribution.stacked([laws.get(case) for case in cases], 1))
    findings.add("diagnosis", ("statistic", "case", "time"), np.concatenate(diagnoses, 1))


def _diagnose(prior: Array, failure: Array) -> Array:
    """The probability of each state given failure, by Bayes' rule. Each end of a state's interval sets that
    end of its own joint probability against the opposite ends of the others'.
    """
    joint = np.nan_to_num(failure) * prior[:, None]
    others = joint.sum(1, keepdims=True) - joint
    total = joint[MEAN] + others[MEAN]
    diagnosis = np.full(failure.shape, np.nan)
    with np.errstate(all="ignore"):
        for side, opposite in ((MEAN, MEAN), (CI_LOW, CI_HIGH), (CI_HIGH, CI_LOW)):
            diagnosis[side] = joint[side] / (joint[side] + others[opposite])
        other_variance = np.maximum((joint[STDERR] ** 2).sum(0) - joint[STDERR] ** 2, 0)
        diagnosis[STDERR] = (
            np.sqrt((others[MEAN] * joint[STDERR]) ** 2 + joint[MEAN] ** 2 * other_variance) / total**2
        )
    return np.where(total > 0, diagnosis, np.nan)


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    return [Stage("run.samples", 0, len(problem.times))] if problem.what_if_nodes else []


WHAT_IF = Analysis(_stages, add_what_if, WhatIf())
