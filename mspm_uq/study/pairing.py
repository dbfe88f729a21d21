"""The difference between two designs, with both under the same values of the factors that they share.

Both are solved again, as one solver whose output is that difference, so the outer loop gives its band as it
gives any other. A factor that only the second design has gets a standard normal score of its own.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.analyses.records.facts import FIT
from mspm_uq.core.findings import CI_HIGH, CI_LOW, Findings
from mspm_uq.core.outer.adaptation import converge
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.distributions import share_at_or_under
from mspm_uq.core.outer.intervals import estimate
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.precision import Goal, refine
from mspm_uq.core.outer.targets import watching
from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import Runner
from mspm_uq.core.steering import steered
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import RunError, StudyError, listing
from mspm_uq.execution.executor import Executor
from mspm_uq.expressions.expression import Array, symbol
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.sampling import inside
from mspm_uq.solvers.base import Fault, Layout, Solution, Solver, Unsupported, Work
from mspm_uq.solvers.wrappers import Bounded
from mspm_uq.study.driver import learn_from_records, with_solver
from mspm_uq.study.posing import pose

_NOT_NEEDED = ("policy", "requirements", "grid", "imprecise", "sensitivity", "fleet")
_SAME_EVIDENCE = 0.01
"""Two designs teach the same of the factors if the chances that they give a history differ by less."""
_SAME_FIT = 0.01
"""Two designs learn the same from the records if their -2 log L differ by no more than this."""
_MOST_SOLVES = 2e9
"""The effort that may be added for precision: about two seconds. A band's end may lie near 0, where no
relative precision can be had.
"""


class Unpaired(Exception):
    """The argument says why."""


class Paired(NamedTuple):
    statistics: Array
    """The estimate of the second design's output less the first's."""
    probability_lower: tuple[float, float, float]
    """The probability that the second design's output is the lower, and the ends of its interval."""


def paired(
    first: Findings, second: Findings, outputs: Sequence[str], time: float, executor: Executor
) -> list[Paired]:
    """The paired difference of each output at this time. Raises `Unpaired` if the designs cannot be
    paired.
    """
    try:
        return _paired(first, second, outputs, time, executor)
    except (StudyError, RunError, Unsupported) as refusal:
        raise Unpaired(f"they could not be solved again: {refusal}") from None


def _paired(
    first: Findings, second: Findings, outputs: Sequence[str], time: float, executor: Executor
) -> list[Paired]:
    if "outer_loop" not in first.facts and "outer_loop" not in second.facts:
        raise Unpaired("neither has factors with one value for a whole life")
    base, other = (_posed(findings.study) for findings in (first, second))
    shared = _shared_factors(base, other)
    _require_same_evidence(first, second, base, other)
    own = [name for name in other.inputs.factors if name not in shared]
    scores = {f"paired_score_{column}_": column for column in other.inputs.columns_of(own)}
    factors = {**first.study.get("factors", {}), **dict.fromkeys(scores, "normal(mean=0, sd=1)")}
    joint = learn_from_records(_posed(first.study | {"factors": factors}), executor)[0]
    read = with_ancestors(other.system.inputs, other.inputs.needs).intersection(shared)
    joint = replace(joint, system=replace(joint.system, carried=joint.system.carried | read | set(scores)))

    def with_both(simulated: Sequence[bool]) -> list[Paired]:
        solvers = [
            _solver(problem, executor, each) for problem, each in zip((base, other), simulated, strict=True)
        ]
        solver = _Difference(joint, (base, other), solvers, outputs, time, sorted(read), scores)
        job = Job(Runner(joint, solver, executor), "Pairs")
        found = converge(job, Design.of(joint, False), watching({outputs[0]: 0}))
        sample = refine(found, [0], replace(Goal.of(joint), effort=_MOST_SOLVES))[0].sample
        sample = sample.take(np.arange(len(outputs)))
        confidence = joint.run.confidence
        statistics = estimate(sample, confidence, [np.zeros(1, int)])
        under_zero = math.nextafter(0, -1)
        return [
            Paired(each, share_at_or_under(sample.take(np.array([at])), under_zero, confidence))
            for at, each in enumerate(statistics.T)
        ]

    found = with_both([findings.facts["solver"] == "monte-carlo" for findings in (first, second)])
    _require_agreement(first, second, outputs[0], time, found[0].statistics)
    return found


def _posed(keys: Mapping[str, Any]) -> Problem:
    kept = {name: table for name, table in keys.items() if name not in _NOT_NEEDED}
    kept["run"] = {name: value for name, value in kept["run"].items() if name != "headline"}
    problem = pose(StudyTables(**kept))
    if problem.redraws:
        raise Unpaired("one redraws its factors")
    return problem


def _shared_factors(base: Problem, other: Problem) -> set[str]:
    shared = set(base.inputs.factors) & set(other.inputs.factors)
    if base.inputs.factors and other.inputs.factors and not shared:
        raise Unpaired("they share no factor")
    if unlike := sorted(name for name in shared if _law_of(base, name) != _law_of(other, name)):
        raise Unpaired(
            f"the law of {listing(unlike)} differs. To pair them, give both one factor, and scale it by a "
            "parameter"
        )
    return shared


def _law_of(problem: Problem, factor: str) -> dict[str, Any]:
    """All that the study says of a factor, and of what it depends on."""
    keys = problem.study.to_dict()
    stated = {
        symbol(name): entry
        for table in ("parameters", "factors")
        for name, entry in keys.get(table, {}).items()
    }
    inputs = problem.inputs
    (group,) = (group for group in inputs.groups() if factor in group.factors)
    tied = [
        name
        for name in group.factors
        if set(inputs.sources[name].columns) & set(inputs.sources[factor].columns)
    ]
    law = {name: stated.get(name) for name in inputs.behind([factor, *tied])}
    # A node of the network, or a column of a table of factors, has no entry under its own name.
    if any(inputs.sources[name].key.startswith("network") for name in law):
        law[" network"] = keys["network"]
    if factor not in stated and " network" not in law:
        law[" table"] = keys["factors"].get(inputs.sources[factor].key.split(".")[1])
    if len(tied) > 1:
        law[" correlation"] = keys.get("correlation")
    return law


def _require_same_evidence(first: Findings, second: Findings, base: Problem, other: Problem) -> None:
    """Evidence changes the law of the factors, so both must have the same."""
    for table in ("history", "records"):
        if first.study.get(table) != second.study.get(table):
            raise Unpaired(f"their [{table}] differ, and so does what they know of the factors")
    if other.inputs.weighs and first.study.get("network") != second.study.get("network"):
        raise Unpaired("their networks differ")
    if base.records:
        fits = [FIT.of(findings)["minus_2_log_likelihood"] or 0.0 for findings in (first, second)]
        if abs(fits[0] - fits[1]) > _SAME_FIT:
            raise Unpaired("their models learn different things from the records")


def _solver(problem: Problem, executor: Executor, simulated: bool) -> Solver:
    """A simulator uses the same random numbers in every sample, and for both designs."""
    if simulated:
        problem = replace(problem, run=problem.run.model_copy(update={"solver": "monte-carlo"}))
    solver = with_solver(problem, lambda solver, _: solver)
    if solver.simulates:
        return Bounded(steered(problem, solver, executor), problem.simulation_effort)
    return solver


def _require_agreement(
    first: Findings, second: Findings, output: str, time: float, statistics: Array
) -> None:
    """Checks the paired mean against the difference of the two results' own. It is the last guard against
    unlike laws.
    """
    ends = [
        findings.curve(output)[[CI_LOW, CI_HIGH], np.abs(np.array(findings.labels["time"]) - time).argmin()]
        for findings in (first, second)
    ]
    least = ends[1][0] - ends[0][1]
    most = ends[1][1] - ends[0][0]
    room = most - least + statistics[CI_HIGH] - statistics[CI_LOW] + 1e-9 * np.abs(ends).max()
    if statistics[CI_HIGH] < least - room or statistics[CI_LOW] > most + room:
        raise Unpaired("solved again in pairs, they do not give the saved means; run both again")


class _Difference(Solver):
    name = "pairs"

    def __init__(
        self,
        joint: Problem,
        problems: tuple[Problem, Problem],
        solvers: Sequence[Solver],
        outputs: Sequence[str],
        time: float,
        shared: Sequence[str],
        scores: Mapping[str, int],
    ) -> None:
        """`scores` gives, for each factor that stands for one, a column of the second design's cube."""
        self.system = joint.system
        self._other = problems[1]
        self._solvers = solvers
        self._shared = shared
        self._scores = scores
        self._columns = [
            [
                problem.output_columns(solver.layout, output)[np.abs(problem.times - time).argmin()]
                for output in outputs
            ]
            for problem, solver in zip(problems, solvers, strict=True)
        ]
        usual = solvers[0].layout
        evidence = {name: axes for name, axes in usual.sections.items() if name == "evidence"}
        labels = {"output": list(outputs), "sighting": usual.labels.get("sighting", [])}
        self.layout = Layout(labels, {"difference": ("output",)} | evidence)

    def warm_up(self) -> None:
        for solver in self._solvers:
            solver.warm_up()

    def solve(self, work: Work, stop: Array) -> Solution:
        base, other = (
            solver.solve(replace(work, values=values[:, None]), stop)
            for solver, values in zip(self._solvers, self._rows(work), strict=True)
        )
        first, second = self._columns
        value = other.value[:, second] - base.value[:, first]
        error = other.spread[:, second] + base.spread[:, first]
        if "evidence" in self.layout.spans:
            evidence = self._solvers[0].layout.view(base.value, "evidence")
            chance = evidence[:, -1:]
            allowed = _SAME_EVIDENCE * chance + base.spread[:, -1:] + other.spread[:, -1:]
            if (np.abs(other.value[:, -1:] - chance) > allowed).any():
                raise Unsupported("their models learn different things from the history")
            ratio = chance / np.maximum(other.value[:, -1:], 1e-300)
            value = np.hstack([ratio * other.value[:, second] - base.value[:, first], evidence])
            error = np.hstack([error, np.zeros(evidence.shape)])
        return Solution(value, error, base.effort + other.effort)

    def _rows(self, work: Work) -> tuple[Array, Array]:
        from scipy.special import ndtr

        values = dict(zip(self.system.inputs, work.values[:, 0].T, strict=True))
        inputs = self._other.inputs
        unit = np.full((len(work), inputs.dimensions), 0.5)
        for name, column in self._scores.items():
            unit[:, column] = inside(ndtr(values[name]))
        try:
            rows = inputs.draw(unit, {name: values[name] for name in self._shared})
            self._other.system.check(rows.values, rows.where)
        except StudyError as error:
            raise Fault(str(error)) from None
        own = [self.system.inputs.index(name) for name in self._solvers[0].system.inputs]
        return work.values[:, 0, own], rows.matrix(self._other.system.inputs)
