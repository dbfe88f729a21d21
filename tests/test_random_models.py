"""Random models, solved three ways that share no method: renewal, the state simulator and the net's."""

import numpy as np
import pytest
from cases import SIMULATE, assert_covers, assert_within_noise
from hypothesis import given, settings
from hypothesis import strategies as st

import mspm_uq as uq
from mspm_uq.solvers.simulation import state_simulator


def numbers(low, high):
    return st.integers(round(100 * low), round(100 * high)).map(lambda value: value / 100)


def law(template, *arguments):
    return st.builds(template.format, *arguments).map(lambda text: {"time": text})


def hazard(template, *arguments):
    return st.builds(template.format, *arguments).map(lambda text: {"rate": text})


timings = st.one_of(
    law("weibull(shape={}, scale={})", numbers(0.4, 4), numbers(1, 12)),
    law("lognormal(median={}, error_factor={})", numbers(0.5, 9), numbers(1.3, 6)),
    law("gamma(shape={}, scale={})", numbers(0.5, 4), numbers(0.5, 4)),
    law("uniform(low={0}, high={0} + {1})", numbers(0, 3), numbers(0.5, 9)),
    law("triangular(low=0.5, mode={}, high=7)", numbers(0.5, 7)),
    law("fixed(value={})", numbers(0.8, 6)),
    law(
        "crack_growth(length=4, speed=uniform(low=0, high={}), probability={})",
        numbers(1, 6),
        numbers(0.1, 1),
    ),
    hazard("{}", numbers(0.02, 3)),
    hazard("{} if sojourn > {} else 0.02", numbers(0.1, 2), numbers(0.1, 5)),
    hazard("{} * sojourn**{} * (1 + level)", numbers(0.02, 0.2), numbers(-0.6, 1.5)),
    hazard("{} * exp(-sojourn / (1 + shocks))", numbers(0.1, 1)),
)
shock_models = st.fixed_dictionaries(
    {
        "rate": st.sampled_from([0.1, 0.7, "0.2 + 0.05 * sojourn", "0.3 / (1 + shocks)"]),
        "extreme": st.sampled_from(
            [0, 0.05, "1 - exp(-0.02 * shocks * (1 + sojourn))", "0.3 if sojourn > 1 + shocks else 0"]
        ),
        "acceleration": st.sampled_from([1, "1.4**shocks", "0.7**shocks", "1 + shocks * exp(-sojourn)"]),
        "clock": st.sampled_from(["restart", "continue"]),
    }
)


@st.composite
def studies(draw):
    states = [f"s{i}" for i in range(draw(st.integers(2, 5)))]
    failed = states[-draw(st.integers(1, min(2, len(states) - 1))) :]
    working = [state for state in states if state not in failed]
    links = [(state, states[i + 1]) for i, state in enumerate(working)]
    links += draw(st.lists(st.tuples(st.sampled_from(working), st.sampled_from(states)), max_size=4))
    transitions = {
        f"t{i}": {"from": a, "to": b, "repair": b < a, **draw(timings)} for i, (a, b) in enumerate(links)
    }
    shocks = draw(st.one_of(st.none(), shock_models, shock_models))
    if shocks:
        shocks |= {
            "to": draw(st.sampled_from([*failed, states[1]])),
            "states": working[draw(st.integers(0, 1)) :],
        }
    run = {"horizon": 10, "points": 11, "seed": draw(st.integers(0, 99))}
    run["as_written"] = [f"transitions.{name}" for name in transitions]  # Two states may age alike.
    return uq.Study(
        model={"states": states, "failed": failed}, transitions=transitions, shocks=shocks, run=run
    )


def judged(strategy, examples, most_passed_over=0.2):
    """A property test that returns False for a case that it cannot judge. Those must be few."""

    def decorate(check):
        def test():
            outcomes = []

            @settings(max_examples=examples)
            @given(strategy)
            def each(case):
                outcomes.append(check(case) is False)

            each()
            assert sum(outcomes) <= most_passed_over * len(outcomes)

        return pytest.mark.hypothesis(test)

    return decorate


@judged(studies(), 36)
def test_renewal_and_simulation_agree(study):
    if (exact := uq.run(study)).solver != "renewal":
        return False
    simulated = uq.run(study.replace({**SIMULATE, "run.histories": 50_000}))
    assert_within_noise(simulated.states.mean, exact.states.mean, 50_000, sigmas=5)
    assert_within_noise(simulated.causes.mean, exact.causes.mean, 50_000, sigmas=5)
    assert_within_noise(simulated.time_in_state.mean / 10, exact.time_in_state.mean / 10, 50_000, sigmas=5)
    for result in (exact, simulated):
        np.testing.assert_allclose(result.states.mean.sum("state"), 1, atol=1e-6)
        np.testing.assert_allclose(result.causes.mean.sum(), result.failure.mean[-1], atol=1e-9)


@judged(studies(), 15)
def test_the_simulator_gives_the_same_bits_with_its_extras_compiled_in(study):
    looks = {"inspections.look": {"every": 3, "finds": {"s0": {"probability": 0.5, "to": "s0"}}}}
    study = study.replace({**SIMULATE, **looks, "run.histories": 2000, "costs.inspections.look": 1})
    usual = uq.run(study)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(state_simulator, "simulate_without_extras", state_simulator.simulate_with_extras)
        whole = uq.run(study)
    np.testing.assert_array_equal(usual.states.mean, whole.states.mean)
    assert usual.summary["cost"] == whole.summary["cost"]


@judged(studies(), 15)
def test_a_state_model_and_its_net_agree(study):
    if (exact := uq.run(study)).solver != "renewal":
        return False
    net = uq.run(study.to_net().replace({"run.histories": 10_000}))
    assert_within_noise(net.states.mean[: len(study.model.states)], exact.states.mean, 10_000, sigmas=5)
    assert_within_noise(net.failure.mean, exact.failure.mean, 10_000, sigmas=5)


@judged(studies(), 15)
def test_the_error_estimate_covers_a_finer_solution(study):
    coarse, fine = (
        uq.run(study.replace({"run.tolerance": tolerance, "run.points": points}))
        for tolerance, points in ((1e-3, 11), (1e-4, 321))
    )
    if not coarse.solver == fine.solver == "renewal":
        return False
    assert_covers(coarse.states, fine.states.mean.values[:, ::32], rounding=1e-7)
