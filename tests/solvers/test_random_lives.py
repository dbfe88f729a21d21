"""Random models with inspections, paces, branches, costs and a past, by both solvers and a finer run."""

from unittest.mock import patch

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from random_models import judged, numbers

import mspm_uq as uq
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import running
from mspm_uq.solvers.cohorts.solver import CohortSolver
from mspm_uq.study.posing import pose

timings = st.one_of(
    st.builds("weibull(shape={}, scale={})".format, numbers(0.7, 4), numbers(2, 12)).map(
        lambda law: {"time": law}
    ),
    st.builds("lognormal(median={}, error_factor=3)".format, numbers(0.5, 9)).map(lambda law: {"time": law}),
    st.builds("uniform(low=1, high=1 + {})".format, numbers(1, 9)).map(lambda law: {"time": law}),
    st.sampled_from([0.2, "0.03 * age", "0.05 * sojourn * heat(age)", "0.5 if age > 4.3 else 0.05"]).map(
        lambda rate: {"rate": rate}
    ),
)


@st.composite
def lives(draw):
    states = [f"s{i}" for i in range(draw(st.integers(3, 4)))]
    transitions = {}
    for i, state in enumerate(states[:-1]):
        to = draw(st.sampled_from([states[i + 1], {states[i + 1]: 0.7, "s0": 0.3}]))
        pace = draw(st.sampled_from([{}, {}, {"pace": "heat(age)"}, {"pace": "0.5 + age / 10"}]))
        transitions[f"t{i}"] = {"from": state, "to": to, **draw(timings), **pace}
    if draw(st.booleans()):
        transitions["mend"] = {"from": states[-2], "to": "s0", "repair": True, **draw(timings)}
    chance = draw(st.sampled_from([1, 0.6, "1 - exp(-sojourn)", "age / 12"]))
    tables = {
        "inspections": {
            "look": {"every": draw(numbers(1, 6)), "finds": {"s1": {"probability": chance, "to": "s0"}}}
        },
        "shocks": {
            "rate": 0.2,
            "extreme": 0.05,
            "acceleration": "1.2**shocks",
            "clock": draw(st.sampled_from(["restart", "continue"])),
        },
        "history": {
            "seen": [{"time": draw(numbers(1.5, 4)), "state": draw(st.sampled_from(["s0", ["s0", "s1"]]))}]
        },
    }
    kept = {name: table for name, table in tables.items() if draw(st.booleans())}
    costs = {"discount": 0.05, "failure": 10, "transitions": {"t0": 1}, "states": {"s1": -0.5}}
    return uq.Study(
        model={"states": states, "failed": states[-1:], "initial": {"s0": 0.8, "s1": 0.2}},
        curves={"heat": {"x": [0, draw(numbers(1, 9))], "y": [1, draw(numbers(0.3, 3))], "between": "step"}},
        transitions=transitions,
        costs=costs | ({"inspections": {"look": 0.3}, "finds": {"look": 2}} if "inspections" in kept else {}),
        run={"horizon": 10, "points": 11, "histories": 20_000, "tolerance": 1e-3, "rare": False},
        **kept,
    )


@judged(lives(), 12)
def test_the_solvers_agree_and_the_error_estimate_holds(study):
    verdict = uq.verify(study).verdict
    assert verdict != "disagree"
    rough, fine = uq.run(study), uq.run(study.replace({"run.tolerance": 1e-4}))
    if not fine.solver == rough.solver == "renewal":
        return False
    for name in ("states", "counts", "cost"):
        coarse, other = (getattr(result, name).ci.values for result in (rough, fine))
        assert np.all((coarse[0] <= other[1] + 1e-15) & (other[0] <= coarse[1] + 1e-15)), name
    return verdict == "agree"


@given(lives(), st.sampled_from([0, 20_000]))
@settings(max_examples=12)
def test_cells_that_are_alike_give_the_same_with_no_room_to_keep_their_propagators(study, room):
    problem = pose(study)
    solver = CohortSolver(problem.system, problem.times, 1e-3)
    value, error, effort = solver.solve_row(np.empty(0), running())
    with patch("mspm_uq.solvers.cohorts.workspace._BYTES_OF_PROPAGATORS", room):
        other, _, more = solver.solve_row(np.empty(0), running())
    # Rounding may change which cohorts stand for a pool.
    assert np.all(np.abs(value - other) <= 0.1 * error + 1e-12 * np.abs(value)) and effort <= 1.01 * more


chances = st.one_of(
    st.sampled_from([1, 0.6, 1e-9, "1 - exp(-3 * sojourn)", "sqrt(sojourn / 10)", "0.2 * level"]),
    st.builds("0.9 if sojourn > {} else 0.1".format, st.sampled_from([0.5, 1.5, 2, 0.37])),
    st.builds("min(sojourn / {}, 1)".format, numbers(0.3, 6)),
    st.builds("1 / (1 + exp(20 * ({} - sojourn)))".format, st.sampled_from([1.5, 2.25])),
)


@st.composite
def inspected(draw):
    """Shares, branches, costs, and inspections on a grid, of a model that does not know the calendar
    otherwise.
    """
    states = [f"s{i}" for i in range(draw(st.integers(3, 5)))]
    ageless = timings.filter(lambda timing: "age" not in str(timing)) | st.just({"rate": 30})
    transitions = {
        f"t{i}": {"from": state, "to": states[i + 1], **draw(ageless)} for i, state in enumerate(states[:-1])
    }
    if draw(st.booleans()):
        transitions["mend"] = {"from": states[-2], "to": "s0", "repair": True, **draw(ageless)}
    working = st.sampled_from(states[:-1])
    schedules = [
        {"every": 2},
        {"every": "interval"},
        {"every": 0.5, "first": 0},
        {"every": 10 / 3},
        {"at": [1, 2, 7.25]},
    ]
    finds = st.dictionaries(
        working, st.fixed_dictionaries({"probability": chances, "to": working}), min_size=1
    )
    inspections = {
        f"look{i}": {**draw(st.sampled_from(schedules)), "finds": draw(finds)}
        for i in range(draw(st.integers(1, 2)))
    }
    clock = draw(st.sampled_from([None, None, "restart", "continue"]))
    initial = draw(st.sampled_from(["s0", {"s0": 0.8, "s1": 0.2}]))
    transitions["t0"]["to"] = draw(st.sampled_from(["s1", {"s1": 0.7, "s0": 0.2, states[-1]: 0.1}]))
    costs = {
        "discount": draw(st.sampled_from([0, 0.05, 3])),
        "initial": 1,
        "failure": 10,
        "transitions": {"t0": 1},
    }
    costs["states"] = {"s0": 0.1, "worn": -0.5, states[-1]: 4}
    if draw(st.booleans()):
        costs |= {"inspections": {"look0": 0.3}, "finds": {"look0": 2}}
    else:
        inspections = {}
        transitions["swap"] = {"from": "s1", "to": draw(st.sampled_from(["s0", states[-1]]))}
        transitions["swap"]["time"] = f"fixed(value={draw(st.sampled_from([2, 2.37, 20]))})"
        costs["transitions"]["swap"] = 3
    return uq.Study(
        model={"states": states, "failed": states[-1:], "measures": {"worn": "3 * s1"}, "initial": initial},
        parameters={"interval": 2.5},
        costs=costs,
        transitions=transitions,
        inspections=inspections,
        shocks=clock and {"rate": 0.2, "extreme": 0.05, "acceleration": "1.2**shocks", "clock": clock},
        run={"horizon": 10, "points": draw(st.sampled_from([2, 11, 41]))},
    )


@given(inspected())
@settings(max_examples=40)
def test_convolution_agrees_with_cohorts(study):
    problem = pose(study)
    solver = engines.build("renewal", problem.system, problem.times, 1e-3)
    assert solver.engine in ("inspected-renewal", "renewal-equations", "markov-chain")
    row = np.full(len(problem.system.inputs), 2.5)
    value, error, _ = solver.solve_row(row, running())
    other, doubt, _ = CohortSolver(problem.system, problem.times, 1e-4).solve_row(row, running())
    assert np.all(np.abs(value - other) <= error + doubt)
