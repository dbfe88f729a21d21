"""Costs from every solver, the best policy, and the value of information."""

import math

import numpy as np
import pytest
from cases import SIMULATE, assert_covers, chain, lies_between
from scipy import integrate, optimize, stats

import mspm_uq as uq


@pytest.mark.parametrize("timing", [{"rate": 0.2}, {"time": "weibull(shape=1, scale=5)"}])
@pytest.mark.parametrize("as_net", [False, True])
@pytest.mark.parametrize("solver", ["auto", "monte-carlo"])
def test_discounted_costs_over_time(timing, as_net, solver):
    costs = {
        "discount": 0.05,
        "initial": 3,
        "failure": 100,
        "transitions": {"t0": -7},
        "states": {"s0": 2, "worn": 1},
    }
    study = chain(timing, costs=costs | {"states": {}}, run={"solver": solver, "confidence": 0.99999})
    study = study.replace({"model.measures.worn": "4 * s1", "costs": costs})
    result, times = uq.run(study.to_net() if as_net else study), np.arange(11.0)
    alive, always = -np.expm1(-0.25 * times) / 0.25, -np.expm1(-0.05 * times) / 0.05
    assert_covers(result.cost, 3 + (93 * 0.2 + 2) * alive + 4 * (always - alive), 1e-12)
    items = result.summary["cost_items"]
    assert sum(item["mean"] for item in items.values()) == pytest.approx(result.summary["cost"]["mean"])
    assert items["failure"]["mean"] == pytest.approx(20 * alive[-1], rel=0.01)


def test_a_failed_component_is_not_inspected_and_none_is_at_the_horizon():
    inspections = {"look": {"every": 5, "finds": {"s0": {"probability": 0.5, "to": "s0"}}}}
    study = chain(
        {"rate": 0.1}, inspections=inspections, costs={"inspections": {"look": 1}, "finds": {"look": 4}}
    )
    assert uq.run(study).summary["cost"]["mean"] == pytest.approx(3 * math.exp(-0.5), rel=1e-4)
    assert uq.verify(study).agree


def test_an_immediate_transition_has_its_cost_in_an_exact_net():
    study = chain({"rate": 0.3, "to": {"s1": 0.25, "s0": 0.75}}).to_net()
    study = study.replace({"costs": {"transitions": {"t0_to_s0": 1}, "discount": 0.1}})
    summary = uq.run(study).summary
    assert (summary["solver"], summary["cost"]["mean"]) == (
        "renewal",
        pytest.approx(0.225 * -math.expm1(-1.75) / 0.175),
    )


def replacement(**tables):
    return uq.Study(
        parameters={"keep": 20},
        model={"states": ["up"]},
        transitions={
            "replace": {"from": "up", "to": "up", "time": "fixed(value=keep)"},
            "fail": {"from": "up", "to": "up", "time": "weibull(shape=3, scale=40)"},
        },
        run={"horizon": 50},
        **tables,
    )


def test_age_replacement_has_its_best_among_several_minima():
    costs = {"transitions": {"replace": 1, "fail": 5}}
    assert uq.run(replacement(costs=costs | {"discount": 0.04})).summary["cost"]["mean"] == pytest.approx(
        1.084557, rel=2e-4
    )
    result = uq.run(replacement(costs=costs, policy={"choose": {"keep": {"low": 5, "high": 49}}}))
    assert result.policy["best"]["keep"] == pytest.approx(17.75, rel=0.02)
    assert result.policy["cost"]["mean"] == pytest.approx(3.0112, rel=3e-4)
    assert result.policy["tried"] < 100


def protected(**policy):
    return chain(
        {"rate": "0.05 * exp(-a - b / 2 - c / 3)"},
        parameters=dict.fromkeys("abc", 1),
        costs={"initial": "a**2 + b**2 + c**2", "failure": 100},
        policy=policy,
    )


def test_three_ranges_under_a_limit_match_a_constrained_optimiser():
    def failure(x):
        return -math.expm1(-0.5 * math.exp(-x @ [1, 1 / 2, 1 / 3]))

    for limit in (1, 0.02):
        exact = optimize.minimize(
            lambda x: x @ x + 100 * failure(x),
            [1, 1, 1],
            constraints={"type": "ineq", "fun": lambda x, most=limit: most - failure(x)},
            tol=1e-12,
        )
        found = uq.run(
            protected(choose={name: {"low": 0, "high": 4} for name in "abc"}, limit={"failure": limit})
        ).policy
        assert found["cost"]["mean"] == pytest.approx(exact.fun, rel=2e-3)
        assert (found["failure"]["mean"] <= limit, found["tried"] < 1000) == (True, True)


def test_whole_numbers_ends_and_unmet_limits_are_said():
    result = uq.run(
        protected(choose={"a": {"low": 0, "high": 100, "whole": True}, "b": {"low": 0, "high": 0.2}})
    )
    assert result.policy["best"] == {"a": 2, "b": 0.2}
    assert any("high end" in warning for warning in result.warnings)
    result = uq.run(protected(choose={"a": [0, 1]}, limit={"failure": 1e-9}))
    assert (result.policy["feasible"], result.policy["best"]) == (False, {"a": 1})
    assert any("meets the limit" in warning for warning in result.warnings)


@pytest.mark.parametrize("changes", [{}, SIMULATE | {"run.histories": 300}])
def test_the_value_of_information_against_quadrature(changes):
    study = chain(
        {"rate": "0.005 * load * (1 - 0.9 * upgrade) + 0 * idle"},
        parameters={"upgrade": 0},
        factors={"load": "lognormal(mu=0, sigma=1)", "idle": "uniform(low=0, high=1)"},
        costs={"initial": "8 * upgrade", "failure": 100},
        policy={"choose": {"upgrade": [0, 1]}, "information": True},
        run={"samples": 1024},
    )
    gain = integrate.quad(
        lambda z: (
            stats.norm.pdf(z)
            * max(100 * (math.exp(-0.005 * math.exp(z)) - math.exp(-0.05 * math.exp(z))) - 8, 0)
        ),
        -8,
        8,
        points=[0.7],
    )[0]
    found = uq.run(study.replace(changes)).policy
    assert found["best"] == {"upgrade": 0}
    assert found["information"]["all"]["mean"] == pytest.approx(gain, rel=0.06 if changes else 0.02)
    assert found["information"]["factors"]["load"]["mean"] == pytest.approx(gain, rel=0.06)
    assert found["information"]["factors"]["idle"]["ci"][0] == 0


def test_information_that_no_row_could_use_is_not_surely_worthless():
    study = chain(
        {"rate": "0.005 * load * (1 - 0.9 * upgrade)"},
        parameters={"upgrade": 0},
        factors={"load": "uniform(low=0, high=1)"},
        costs={"initial": "4.375 * upgrade", "failure": 100},
        policy={"choose": {"upgrade": [0, 1]}, "information": True},
        run={"samples": 16},
    )
    gain = integrate.quad(lambda x: 100 * (math.exp(-0.005 * x) - math.exp(-0.05 * x)) - 4.375, 0.9993, 1)[0]
    found = uq.run(study).policy["information"]["all"]
    assert lies_between(found["ci"][0], gain, found["ci"][1])


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"costs.transitions.t9": 1}, "costs.transitions.t9", "unknown transition"),
        ({"costs.discount": -1}, "costs.discount", "negative"),
        ({"parameters.d": 1, "policy.choose.d": [1, 2]}, "policy.choose.d", "nothing"),
        ({"factors.a": "uniform(low=0, high=1)"}, "policy.choose.a", "factor"),
        ({"policy.choose.a": {"low": 2, "high": 2}}, "policy.choose.a", "empty"),
        ({"costs": False}, "policy.minimise", "no costs"),
        ({"policy.limit.leak": 1}, "policy.limit.leak", "unknown output"),
        ({"policy.information": True}, "policy.information", "no factor"),
    ],
)
def test_bad_input_names_its_key(changes, key, words):
    with pytest.raises(uq.StudyError, match=words) as caught:
        protected(choose={"a": [1, 2]}).replace(changes)
    assert caught.value.key == key


@pytest.mark.parametrize("discount", [3, 300, 3000])
def test_a_steep_discount_from_a_last_sighting(discount):
    costs, law = {"discount": discount, "failure": 100, "states": {"s0": 1}}, stats.weibull_min(2, scale=5)
    result = uq.run(
        chain(
            "weibull(shape=2, scale=5)",
            costs=costs,
            history={"seen": [{"time": 2, "state": "s0"}]},
            run={"as_written": ["costs.discount"]},
        )
    )
    exact = integrate.quad(
        lambda t: (100 * law.pdf(2 + t) + law.sf(2 + t)) * math.exp(-discount * t), 0, min(30 / discount, 8)
    )[0]
    low, high = result.summary["cost"]["ci"]
    assert low <= exact / law.sf(2) <= high < 1.001 * low


def test_a_failure_that_every_history_paid_for_may_still_be_spared():
    study = chain({"rate": 1}, costs={"failure": 10}, run={"solver": "monte-carlo", "histories": 200})
    cost = uq.run(study).summary["cost"]
    assert cost["ci"][0] < -10 * math.expm1(-10) < cost["mean"] == 10
