"""Markov chains with inspections and a known past, against the cohorts, which share no method with them."""

import numpy as np
import pytest

import mspm_uq as uq
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import running
from mspm_uq.solvers.cohorts.solver import CohortSolver
from mspm_uq.study.posing import pose


def random_chain(seed):
    random = np.random.default_rng(seed)
    states = ["a", "b", "c", "down"]

    def rate():
        return float(10 ** random.uniform(-2.5, 0.5))

    def pick(*options):
        return options[random.integers(len(options))]

    look = {"time": 3.3, "inspection": "look", "found": pick(False, "b", [False, "b"])}
    seen = pick([], [{"time": 2.5, "state": ["b", "c"]}], [look], [look, {"time": 4, "state": "c"}])
    return uq.Study(
        model={"states": states, "failed": ["down"], "initial": pick("a", {"a": 0.7, "b": 0.3})},
        transitions={
            "wear": {"from": "a", "to": {"b": 0.8, "c": 0.2}, "rate": rate()},
            "worsen": {"from": "b", "to": "c", "rate": rate()},
            "blip": {"from": "b", "to": "b", "rate": rate()},
            "mend": {"from": "c", "to": "a", "rate": rate()},
            "fail": {"from": "c", "to": "down", "rate": rate() * pick(1, 1e-9)},
        },
        inspections={
            "look": {
                "every": pick(1, 1.7),
                "when": pick("1", "age > 5", "b or age < 7"),
                "finds": {"b": {"probability": pick(0.6, "age / 20"), "to": {"a": 0.5, "c": 0.5}}},
            },
            "test": {"at": [0, 6], "finds": {"c": {"probability": 0.5, "to": pick("down", "b")}}},
        },
        costs={
            "initial": 2,
            "failure": 50,
            "states": {"c": 3},
            "transitions": {"blip": 1},
            "inspections": {"look": 0.5},
            "finds": {"look": 4, "test": 7},
            "discount": pick(0, 0.08, 0.7),
        },
        run={"horizon": 12, "points": pick(2, 7, 40)},
        **({"history": {"seen": seen}} if seen else {}),
    )


@pytest.mark.parametrize("seed", range(24))
def test_every_column_agrees_with_the_cohorts(seed):
    problem = pose(random_chain(seed))
    row = problem.inputs.central().matrix(problem.system.inputs)[0]
    solver = engines.build("renewal", problem.system, problem.times, 1e-4)
    value, error, _ = solver.solve_row(row, running())
    assert solver.engine == "inspected-chain" and "general_engine" not in vars(solver)
    expected, allowed, _ = CohortSolver(problem.system, problem.times, 1e-6).solve_row(row, running())
    assert (np.abs(value - expected) <= error + allowed + 1e-9 * np.abs(expected)).all()
    assert (error <= 1e-9 * np.abs(value) + 1e-20).all()


def test_a_stiff_row_and_an_invalid_one_are_left_to_the_cohorts():
    study = random_chain(0).replace({"history": False, "inspections.look.when": "1", "costs": False})
    instant, fast = (uq.run(study.replace({"transitions.worsen.rate": rate})) for rate in (1e9, 3e3))
    assert instant.summary["failure"]["mean"] == pytest.approx(
        fast.summary["failure"]["mean"], rel=2e-3, abs=0
    )
    with pytest.raises(uq.RunError, match="inspections.look.finds.b.probability"):
        uq.run(study.replace({"inspections.look.finds.b.probability": "age / 5"}))
