"""Means that lie in a rare combination or a tail, and all that is derived from the weighted sample."""

import math

import numpy as np
import pytest
from cases import ROOT, SIMULATE, arcs, assert_covers, chain, holds, shipped
from hypothesis import given, settings
from hypothesis import strategies as st
from random_tails import FAMILIES, measure, random_network
from scipy import optimize, stats

import mspm_uq as uq
from mspm_uq.core.outer import design
from mspm_uq.factors.inputs import Inputs

NORMAL = "normal(mean=0, sd=1)"
TEN_UNITS = {
    "unit": range(10),
    "time": [5, 12, 30, *[40] * 7],
    "state": ["s1"] * 3 + ["s0"] * 7,
}


def half_width(estimate):
    return np.ptp(estimate["ci"]) / 2 / estimate["mean"]


def says(summary, words):
    return any(words in warning for warning in summary["warnings"])


def switches(*names, p=0.03):
    return {
        "nodes": {name: {"states": ["no", "yes"], "table": [1 - p, p]} for name in names},
        "values": {name: {"no": 0, "yes": 1} for name in names},
    }


def rare_pair(**tables):
    return chain({"rate": "1e-8 + 0.1 * hot * wet"}, network=switches("hot", "wet"), **tables)


def test_two_rare_conditions_that_must_meet():
    result = uq.run(rare_pair(sensitivity={"second_order": True}))
    summary = result.summary
    assert summary["failure"]["mean"] == pytest.approx(5.690084e-4, rel=1e-6)
    assert half_width(summary["failure"]) < 1e-6
    assert summary["failure"]["band"] == pytest.approx([1e-7, 1e-7], rel=1e-5)
    assert summary["what_if"]["hot"]["yes"]["failure"]["mean"] == pytest.approx(
        0.03 * (1 - 1 / math.e), rel=1e-4
    )
    assert summary["sensitivity"]["hot"]["S1"] == pytest.approx(0.03 / 1.03, rel=1e-6)
    assert summary["sensitivity"]["hot"]["S2"]["wet"] == pytest.approx(0.97 / 1.03, rel=1e-6)
    assert result.rows.failure[:, -1].mean() == pytest.approx(5.69e-4, rel=0.05)
    assert not result.warnings


def test_simulation_within_enumerated_combinations():
    failure = uq.run(rare_pair(run={"histories": 4000, "confidence": 0.999}).replace(SIMULATE)).summary[
        "failure"
    ]
    assert holds(failure, 5.690084e-4, widest=0.2)


@given(st.integers(0, 10**6))
@settings(max_examples=20)
def test_the_combinations_of_a_random_network_have_their_exact_probabilities(seed):
    rng = np.random.default_rng(seed)
    network, all_true = random_network(rng, 7)
    chosen = sorted(rng.choice(7, 3, replace=False).tolist())
    network["values"] = {f"n{index}": {"no": 0, "yes": 1} for index in chosen}
    listed = Inputs({}, {}, uq.Network(**network)).discrete_law().likeliest(100)
    assert listed.complete and listed.probabilities.sum() == pytest.approx(1)
    assert listed.probabilities[listed.states.all(1)] == pytest.approx(all_true(chosen))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_slice_of_the_study_of_tails(family):
    _, ratios, widths = measure(family, 1).T
    assert (np.abs(ratios - 1) <= 2 * widths + 1e-6).all() and (widths < 0.5).all()


@pytest.mark.parametrize(
    ("factor", "values", "probabilities"),
    [
        ({"pool": [0.01, 2], "weights": [1, 1e-6]}, [0.01, 2], np.array([1, 1e-6]) / (1 + 1e-6)),
        (stats.poisson(0.01), np.arange(9), stats.poisson(0.01).pmf(np.arange(9))),
        ({"values": {"x": [1e-9] * 1999 + [10]}}, [1e-9, 10], np.array([1999, 1]) / 2000),
    ],
)
def test_other_discrete_factors_are_exact(factor, values, probabilities):
    summary = uq.run(chain({"rate": "x"}, factors={"d" if "values" in str(factor) else "x": factor})).summary
    assert summary["failure"]["mean"] == pytest.approx(
        probabilities @ -np.expm1(-10 * np.array(values)), rel=1e-8
    )
    assert summary["outer_loop"]["exact"]


def test_a_band_of_zero_is_explained_and_a_small_sample_is_warned_of():
    summary = uq.run(chain({"rate": "hot * wet"}, network=switches("hot", "wet"))).summary
    assert summary["failure"]["band"] == [0, 0] and says(summary, "0 to 0")
    smooth = chain({"rate": "0.01 * exp(0.1 * x)"}, factors={"x": NORMAL})
    assert not uq.run(smooth).warnings
    assert not uq.run(smooth.replace({"run.samples": 24})).warnings
    assert says(uq.run(smooth.replace({"run.samples": 6})).summary, "too few samples")


def test_a_tail_in_which_the_model_turns_invalid_is_refused():
    with pytest.raises(uq.StudyError, match="x is over about 4.2.*probability of about 1e-05"):
        uq.run(chain({"rate": "0 if x < 4 else 4.2 - x"}, factors={"x": NORMAL}))


def test_the_tail_of_a_posterior():
    study = chain(
        {"rate": "lam"},
        {"rate": "5 if lam > 0.04 and age > 45 else 0"},
        horizon=60,
        factors={"lam": "gamma(shape=2, scale=0.02)"},
        records={"values": TEN_UNITS, "exact": ["s1"], "learn": ["lam"]},
        run={"points": 2, "sampling": "adaptive", "confidence": 0.999},
    )
    failure = uq.run(study).summary["failure"]
    assert holds(failure, 7.454e-4, widest=1)


def test_a_surprising_history_draws_the_sample_to_it():
    study = chain(
        {"rate": "x"},
        horizon=1010,
        factors={"x": "gamma(shape=5, scale=0.01)"},
        history={"seen": [{"time": 1000, "state": "s0"}]},
        run={"confidence": 0.999},
    )
    failure = uq.run(study).summary["failure"]
    assert holds(failure, 1 - (1100 / 1110) ** 5, widest=0.4)


def test_evidence_is_about_this_component_and_not_the_recorded_ones():
    alarm = {
        "states": ["off", "on"],
        "parents": ["regime"],
        "table": {"calm": [0.9, 0.1], "harsh": [0.4, 0.6]},
    }
    network = {
        "nodes": {"regime": {"states": ["calm", "harsh"], "table": [0.9, 0.1]}, "alarm": alarm},
        "values": {"regime": {"calm": 0.2, "harsh": 2}},
        "evidence": {"alarm": "on"},
    }
    study = chain(
        {"rate": "lam * regime"},
        horizon=30,
        factors={"lam": "gamma(shape=2, scale=0.02)"},
        network=network,
        records={"values": TEN_UNITS, "exact": ["s1"], "learn": ["lam"]},
        run={"samples": 1024},
    )
    assert uq.run(study).summary["failure"]["mean"] == pytest.approx(0.447, rel=0.01)


def test_gaussian_evidence_reaches_the_records_through_what_is_learnt_alone():
    nodes = {
        "plant": {"intercept": -4, "sd": 0.7},
        "part": {"coefficients": {"plant": 1}, "sd": 0.5},
        "gauge": {"coefficients": {"part": 1}, "sd": 0.3},
    }
    study = chain(
        {"rate": "exp(part)"},
        network={"gaussian": nodes, "evidence": {"gauge": -2.5}},
        records={"values": TEN_UNITS, "exact": ["s1"], "learn": ["plant"]},
        run={"samples": 1024, "confidence": 0.999},
    )
    plant, part = np.meshgrid(np.linspace(-8, 0, 401), np.linspace(-10, 2, 601), indexing="ij")
    within, rate = stats.norm(plant, 0.5).pdf(part), np.exp(part)
    lives = [(within * rate ** (time < 40) * np.exp(-rate * time)).sum(1) for time in TEN_UNITS["time"]]
    weights = (
        np.prod(lives, 0)[:, None] * stats.norm(-4, 0.7).pdf(plant) * within * stats.norm(part, 0.3).pdf(-2.5)
    )
    assert holds(uq.run(study).summary["failure"], np.average(-np.expm1(-10 * rate), weights=weights))


def test_three_readings_of_a_wall():
    readings = {f"r{i}": {"coefficients": {"start": 1, "speed": -5 * i}, "sd": 0.3} for i in (1, 2, 3)}
    nodes = {"start": {"intercept": 12, "sd": 0.4}, "speed": {"intercept": 0.15, "sd": 0.08}, **readings}
    study = chain(
        "fixed(value=(start - 7) / max(speed, 1e-3))",
        horizon=20,
        network={"gaussian": nodes, "evidence": {"r1": 11.2, "r2": 10.1, "r3": 9.4}},
        run={"confidence": 0.999},
    )
    summary = uq.run(study).summary
    assert holds(summary["failure"], 2.324e-5, widest=1.2)
    assert not says(summary, "changes nothing")


def test_shapley_effects_of_two_learnt_factors():
    study = uq.Study(
        factors={"a": "gamma(shape=2, scale=0.1)", "b": "gamma(shape=2, scale=1e-7)"},
        model={"states": ["up", "d1", "d2"], "failed": ["d1", "d2"]},
        transitions={
            "x": {"from": "up", "to": "d1", "rate": "a"},
            "y": {"from": "up", "to": "d2", "rate": "b"},
        },
        records={
            "values": {"unit": range(4), "time": [5, 12, 30, 8], "state": ["d1", "d1", "d1", "d2"]},
            "exact": ["d1", "d2"],
            "learn": ["a", "b"],
        },
        sensitivity={"method": "shapley"},
        run={"horizon": 10, "points": 2},
    )
    assert 0.94 < uq.run(study).summary["sensitivity"]["a"]["shapley"] <= 1


def test_indices_whose_variance_lies_in_a_tail_name_its_input():
    study = chain(
        {"rate": "1e-9 * exp(0.1 * y) + (x > 4.5)"},
        factors={"x": NORMAL, "y": NORMAL},
        sensitivity={"samples": 64},
    )
    summary = uq.run(study).summary
    for name, exact in (("x", 1), ("y", 0)):
        found = summary["sensitivity"][name]
        assert abs(found["ST"] - exact) <= found["ST_conf"] + 1e-6 < 0.02


def overload(**tables):
    return chain(
        {"rate": "0.1 if load > 460 else 1e-9"},
        horizon=30,
        parameters={"mu": 300},
        factors={"load": "normal(mean=mu, sd=20)"},
        run={"points": 2, "confidence": 0.999, "failure_levels": [1e-6]},
        **tables,
    )


def test_a_bound_in_a_tail_has_its_error_and_no_false_belief():
    study = overload(imprecise={"mu": {"low": 260, "high": 395}})
    for sampling in ({"run.sampling": "sobol"}, {}):
        bounds = uq.run(study.replace(sampling)).summary["bounds"]
        assert bounds["ci"]["failure"][0] <= 3e-8 < 5.483e-4 <= bounds["ci"]["failure"][1]
        assert bounds["under"] == [{"level": 1e-6, "belief": 0, "plausibility": 1}]
    assert bounds["failure"][1] == pytest.approx(5.483e-4, rel=0.15)


def test_a_policy_that_looks_best_for_a_tail_that_is_missed():
    costs = {"initial": "400 - mu", "failure": 1e7}
    found = uq.run(overload(costs=costs, policy={"choose": {"mu": {"low": 300, "high": 390}}})).policy

    def cost(mu):
        return 400 - mu + 1e7 * (3e-8 - stats.norm(mu, 20).sf(460) * np.expm1(-3))

    assert cost(found["best"]["mu"]) < 1.01 * optimize.minimize_scalar(cost, bounds=(300, 390)).fun


def test_information_whose_deciding_region_is_narrow():
    study = chain(
        {"rate": "(x > 3.5) * (1 - upgrade)"},
        parameters={"upgrade": 0},
        factors={"x": NORMAL, "y": NORMAL},
        costs={"initial": "upgrade * (10 + y / 100)", "failure": 1000},
        policy={"choose": {"upgrade": [0, 1]}, "information": True},
        run={"confidence": 0.999},
    )
    found, exact = uq.run(study).policy["information"], stats.norm.sf(3.5) * (-1000 * np.expm1(-10) - 10)
    for estimate in (found["all"], found["factors"]["x"]):
        assert holds(estimate, exact, widest=1)
    assert found["factors"]["y"]["mean"] == 0


def test_an_early_level_is_solved_for():
    curve = {"x": [0, 1, 5, 20, 30, 40], "y": [0.02, 0.005, 0.002, 0.003, 0.01, 0.04]}
    study = chain(
        {"rate": "h(age)"}, horizon=40, curves={"h": curve}, run={"points": 81, "failure_levels": [1e-3]}
    )
    exact = min(np.roots([-0.0075, 0.02, math.log(0.999)]))
    found = uq.run(study).summary["failure_time"][0]
    assert holds(found, exact, widest=0.004)


def test_a_level_that_is_passed_in_a_jump():
    found = uq.run(chain("fixed(value=3.21)", run={"failure_levels": [0.5]})).summary["failure_time"][0]
    assert holds(found, 3.21, widest=0.002)


def test_a_level_after_a_history_and_over_factors():
    study = chain(
        {"rate": "x * (3 if age < 4.05 else 1)"},
        factors={"x": {"pool": [0.01, 0.03]}},
        history={"seen": [{"time": 4, "state": "s0"}]},
        run={"failure_levels": [1e-3]},
    )
    rates = np.array([0.03, 0.09])
    exact = optimize.brentq(
        lambda t: np.average(-np.expm1(-rates * t), weights=np.exp(-4 * rates)) - 1e-3, 0, 1
    )
    assert uq.run(study).summary["failure_time"][0]["mean"] - 4 == pytest.approx(exact, rel=2e-3)


def test_verify_checks_the_outer_loop_and_says_what_it_did_not(monkeypatch, command):
    study = rare_pair(run={"histories": 2000})
    found = uq.verify(study)
    assert found.agree and found.outer[0].unrelated == pytest.approx(5.69e-4, rel=0.2)
    assert "what-if and diagnosis" in found.unchecked
    code, out, _ = command("verify", ROOT / "studies" / "weld_temperature.toml", "--set", "run.samples=16")
    assert code == 0 and "unrelated" in out and "Not checked: the bands" in out
    right = design.Design._enumerated
    monkeypatch.setattr(
        design.Design, "_enumerated", lambda self: (drawn := right(self))._replace(weights=drawn.weights**2)
    )
    assert uq.verify(study).verdict == "disagree"


def test_verify_does_not_vouch_for_a_mean_that_it_cannot_reach():
    study = chain({"rate": "1e-30 + 9 * (x > 7.6) * (y > 3)"}, factors={"x": NORMAL, "y": NORMAL})
    assert not uq.verify(study.replace({"run.histories": 100})).agree


def pumps(**tables):
    return uq.Study(
        parameters={"spares": 0},
        net={
            "places": {"up": "2 + spares", "down": 0},
            "failed": "up == 0",
            "measures": {"lost": "down > 1 + spares"},
        },
        transitions={
            "fail": arcs("up", "down", rate="1e-6 * up"),
            "mend": arcs("down", "up", time="lognormal(median=8, error_factor=3)"),
        },
        costs={"initial": "100 * spares", "states": {"lost": 1e7}},
        run={"horizon": 8760, "points": 3},
        **tables,
    )


def test_the_cost_of_time_lost_after_a_rare_failure_decides_the_policy():
    summary = uq.run(pumps(policy={"choose": {"spares": [0, 1]}})).summary
    assert summary["policy"]["best"] == {"spares": 1}
    assert summary["cost"]["mean"] == pytest.approx(7670, rel=0.05) and half_width(summary["cost"]) < 0.1


def test_unsteered_policies_that_cannot_be_told_apart_are_as_good():
    result = uq.run(pumps(policy={"choose": {"spares": [0, 1]}}).replace({"run.rare": False}))
    assert result.dataset.policy_as_good.all() and says(result.summary, "in doubt")


def test_a_place_that_defines_failure_has_its_probability():
    summary = uq.run(shipped("cooling")).summary
    for found in (summary["states"]["overheated"], summary["counts"]["heat"]):
        assert found["mean"] == pytest.approx(summary["failure"]["mean"]) and half_width(found) < 0.1


@pytest.mark.parametrize("rate", [1e-4, 3e-2])
@pytest.mark.parametrize("kind", ["net", "model"])
def test_every_steered_output_agrees_with_the_exact_one(kind, rate):
    study = uq.Study(
        model={
            "states": ["ok", "worn", "lost", "burnt"],
            "failed": ["lost", "burnt"],
            "measures": {"harm": "worn + 1e6 * lost"},
        },
        transitions={
            "wear": {"from": "ok", "to": "worn", "rate": 0.2},
            "mend": {"from": "worn", "to": "ok", "rate": 5},
            "break": {"from": "worn", "to": {"lost": 0.7, "burnt": 0.3}, "rate": rate},
        },
        costs={
            "discount": 0.1,
            "failure": 1e5,
            "states": {"burnt": 1e6, "harm": 1},
            "transitions": {"break": 1e6, "mend": 1},
        },
        run={"horizon": 10, "points": 5, "histories": 40_000, "confidence": 0.99999},
    )
    study = study.to_net() if kind == "net" else study
    exact, steered = uq.run(study), uq.run(study.replace({"run.rare": True}))
    for name in ("states", "measures", "counts", "averages", "time_in_state", "cost", "failure_rate"):
        # Before the first failure is met, these keep room for its great price. See below for the horizon.
        widest = 100 if name in ("measures", "averages", "cost") else 0.5
        assert_covers(getattr(steered, name), getattr(exact, name).mean.values, 1e-9, widest)
    for found in (
        steered.summary["cost"],
        steered.summary["measures"]["harm"],
        steered.summary["time_in_state"]["lost"],
    ):
        assert half_width(found) < 0.3


def test_a_near_miss_that_no_plain_history_met_keeps_its_room():
    exact = 2e-9 * 8760
    summary = uq.run(pumps().replace({"transitions.fail.rate": "1e-9 * up", "run.histories": 4000})).summary
    for found, truth in ((summary["counts"]["fail"], exact), (summary["states"]["down"], 2e-8)):
        assert holds(found, truth, widest=4 / 4000 / truth)
