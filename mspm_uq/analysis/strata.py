"""Lets what-if cases share rows. Each joint state of the nodes that are factors is solved once, as a
stratum, and a case is the mixture of strata with their exact probabilities.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mspm_uq.analysis.findings import CI_HIGH, CI_LOW, MEAN, STDERR
from mspm_uq.analysis.intervals import Sample, estimate
from mspm_uq.analysis.propagation import Design, propagate
from mspm_uq.analysis.runner import Runner
from mspm_uq.factors.discrete import ImpossibleEvidence, Posterior
from mspm_uq.factors.sampling import REPLICATES
from mspm_uq.model.expression import Array
from mspm_uq.study.problem import Problem

_LEAST_ROWS = 2 * REPLICATES


def can_share(problem: Problem) -> bool:
    """Where the strata are few, and the rows carry no weights of their own."""
    network, posterior = problem.study.network, problem.inputs.posterior
    if not network or not posterior or problem.study.history or not problem.system.tallied:
        return False
    strata = math.prod(len(posterior.network.states[node]) for node in network.values)
    others = len(problem.inputs.factors) > len(network.values)
    return strata * _LEAST_ROWS <= problem.run.samples and not others


class Strata:
    def __init__(self, runner: Runner, design: Design, cases: list[tuple[str, int]]) -> None:
        problem, network, posterior = (
            runner.problem,
            runner.problem.study.network,
            runner.problem.inputs.posterior,
        )
        assert network and posterior
        nodes, states = (
            [own for own in network.values if own not in posterior.evidence],
            posterior.network.states,
        )
        strata = [
            dict(zip(nodes, own, strict=True))
            for own in itertools.product(*(range(len(states[node])) for node in nodes))
        ]
        logs = np.array([[_log_chance(posterior, own, *case) for own in strata] for case in cases])
        shares = np.exp(logs - np.logaddexp.reduce(logs, 1, keepdims=True))
        used = shares.any(0)
        self._shares, self._confidence = (
            dict(zip(cases, shares[:, used], strict=True)),
            problem.run.confidence,
        )
        self._samples: list[Sample] = []
        needs = shares.max(0)
        for at in np.flatnonzero(used).tolist():
            rows = max(2 ** round(math.log2(max(2 * design.rows * needs[at] / needs.sum(), 1))), _LEAST_ROWS)
            evidence = {**network.evidence, **{node: states[node][own] for node, own in strata[at].items()}}
            inputs = problem.inputs.supposing(network.model_copy(update={"evidence": evidence}))
            own = Design.of(problem, runner.solver.simulates, rows, int(design.histories[0]))
            # Rows of their own make the strata's errors independent. The likelier ones get scouts.
            columns, scouting = runner.layout.columns("failure"), needs[at] >= np.sort(needs)[-2:].min()
            self._samples += propagate(
                runner.reseeded(1 + at), "What if", own, inputs, columns, scouting=scouting
            )[1]
        self._estimates = np.array([estimate(own, self._confidence) for own in self._samples])

    def mixed(self, node: str, state: int) -> tuple[Array, Sample]:
        """The estimate given this state, and the rows behind it."""
        shares, each = self._shares[node, state], self._estimates
        found, importance = (
            np.empty(each.shape[1:]),
            [own * one.weights for own, one in zip(shares, self._samples, strict=True)],
        )
        parts: dict[str, Any] = {
            name: np.concatenate([vars(own)[name] for own in self._samples]) for name in ("value", "spread")
        }
        histories = (
            None
            if self._samples[0].histories is None
            else np.concatenate([own.histories for own in self._samples])
        )
        pooled = replace(
            self._samples[0], **parts, histories=histories, importance=np.concatenate(importance), scouts=None
        )
        # A solver's errors may all lean one way, so they are added as they are.
        bounds = np.array([own.weights @ own.spread * (histories is None) for own in self._samples])
        found[MEAN], found[STDERR] = shares @ each[:, MEAN], np.sqrt(shares**2 @ each[:, STDERR] ** 2)
        for side, sign in ((CI_LOW, -1), (CI_HIGH, 1)):
            margin = np.sqrt(shares**2 @ (each[:, side] - each[:, MEAN]) ** 2 + (shares @ bounds) ** 2)
            found[side] = np.clip(found[MEAN] + sign * margin, 0, 1)
        found[CI_HIGH + 1 :] = pooled.quantiles(pooled.value, 0.5 + np.array([-0.5, 0.5]) * self._confidence)
        return found, pooled


def _log_chance(posterior: Posterior, stratum: Mapping[str, int], node: str, state: int) -> float:
    if stratum.get(node, state) != state:
        return -math.inf
    try:
        evidence = {**posterior.evidence, **stratum, node: state}
        return Posterior(posterior.network, [], evidence, posterior.likelihoods).log_evidence
    except ImpossibleEvidence:
        return -math.inf
