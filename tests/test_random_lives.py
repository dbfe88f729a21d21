"""Random models with inspections, paces, branches, costs and a past, by both solvers and a finer run."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from test_random_models import numbers

import mspm_uq as uq

timings = st.one_of(
    st.builds("weibull(shape={}, scale={})".format, numbers(0.7, 4), numbers(2, 12)).map(
        lambda own: {"time": own}
    ),
    st.builds("lognormal(median={}, error_factor=3)".format, numbers(0.5, 9)).map(lambda own: {"time": own}),
    st.builds("uniform(low=1, high=1 + {})".format, numbers(1, 9)).map(lambda own: {"time": own}),
    st.sampled_from([0.2, "0.03 * age", "0.05 * sojourn * heat(age)", "0.5 if age > 4.3 else 0.05"]).map(
        lambda own: {"rate": own}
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
    kept = {name: own for name, own in tables.items() if draw(st.booleans())}
    costs = {"discount": 0.05, "failure": 10, "transitions": {"t0": 1}, "states": {"s1": -0.5}}
    return uq.Study(
        model={"states": states, "failed": states[-1:], "initial": {"s0": 0.8, "s1": 0.2}},
        curves={"heat": {"x": [0, draw(numbers(1, 9))], "y": [1, draw(numbers(0.3, 3))], "between": "step"}},
        transitions=transitions,
        costs=costs | ({"inspections": {"look": 0.3}, "finds": {"look": 2}} if "inspections" in kept else {}),
        run={"horizon": 10, "points": 11, "histories": 20_000, "tolerance": 1e-3, "rare": False},
        **kept,
    )


@given(lives())
@settings(max_examples=12)
def test_the_solvers_agree_and_the_error_estimate_holds(study):
    assert uq.verify(study).verdict != "disagree"
    rough, fine = uq.run(study), uq.run(study.replace({"run.tolerance": 1e-4}))
    if fine.solver == rough.solver == "renewal":
        for name in ("states", "counts", "cost"):
            own, other = (getattr(result, name).ci.values for result in (rough, fine))
            assert np.all((own[0] <= other[1] + 1e-15) & (other[0] <= own[1] + 1e-15)), name
