"""Random models, solved three ways that share no method: renewal, the state simulator and the net's."""

import numpy as np
import pytest
from cases import SIMULATE, assert_covers, assert_within_noise
from random_models import judged, studies

import mspm_uq as uq
from mspm_uq.solvers.simulation import state_simulator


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
    assert_same_bits_with_extras(study)
    assert_same_bits_with_extras(study.replace({"run.rare": False}))


def assert_same_bits_with_extras(study):
    usual = uq.run(study)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(state_simulator, "simulate_without_extras", state_simulator.simulate_with_extras)
        patch.setattr(
            state_simulator, "simulate_biased_without_extras", state_simulator.simulate_biased_with_extras
        )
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
