"""An interval claims no more than is known, and is printed without contradiction."""

import numpy as np
import pytest
from cases import ROOT, SIMULATE, arcs, assert_covers, chain, holds, shipped
from hypothesis import assume, given
from hypothesis import strategies as st
from interval_cases import measure
from scipy import special, stats

import mspm_uq as uq
from mspm_uq.analyses.life.failure_times import _interpolated
from mspm_uq.core.outer.intervals import binomial_interval
from mspm_uq.display.wording import together
from mspm_uq.errors import share

NORMAL = "normal(mean=0, sd=1)"


@pytest.mark.parametrize("model", ["smooth", "error factor 10", "threshold", "few hits"])
def test_a_slice_of_the_coverage_study(model):
    seeds = 8 if model == "smooth" else 3
    for kind, (silent, _, _) in measure(model, seeds).items():
        assert silent * seeds <= stats.binom(seeds, 0.05).isf(1e-3), kind


@pytest.mark.parametrize(
    ("condition", "factors", "probability"),
    [
        ("x > 3.25", {"x": NORMAL}, special.ndtr(-3.25)),
        ("x < -5", {"x": NORMAL, "y": NORMAL}, special.ndtr(-5)),
        ("x > 2.2 and y < -2.2", {"x": NORMAL, "y": NORMAL}, special.ndtr(-2.2) ** 2),
        ("x > 0.99995", {"x": "uniform(low=0, high=1)"}, 5e-5),
        ("x == 9999", {"table": {"values": {"x": np.roll(np.arange(1e4), 77)}}}, 1e-4),
    ],
)
def test_a_threshold_that_no_row_crosses(condition, factors, probability):
    study = chain(
        {"rate": f"k * (0.4 if {condition} else 0)"}, factors=factors, parameters={"k": 1}, grid={"k": [1]}
    )
    exact = probability * -np.expm1(-4)
    stated = uq.run(study.replace({"run.sampling": "sobol", "run.confidence": 0.999})).summary
    assert not stated["outer_loop"]["adaptive"]
    for failure in (stated["failure"], stated["grid"][0]["failure"]):
        assert holds(failure, exact, widest=2)
    found = uq.run(study.replace({"run.confidence": 0.999})).summary
    for failure in (found["failure"], found["grid"][0]["failure"]):
        assert holds(failure, exact, widest=0.5)
    assert any("turned to adaptive" in warning for warning in found["warnings"])


def test_a_window_that_nothing_finds_is_warned_of():
    """No expression shows it, as it lies in a Python function."""
    window = {"window": lambda x: 1.0 * (np.abs(x - 1) < 1e-5)}
    result = uq.run(chain({"rate": "window"}, parameters=window, factors={"x": NORMAL}))
    assert any("0 in every sample" in warning for warning in result.warnings)


def test_a_tail_in_which_the_model_is_invalid_is_no_error():
    result = uq.run(chain({"rate": "0.01 * (5 + x)"}, factors={"x": NORMAL}))
    assert holds(result.summary["failure"], 1 - np.exp(-0.5 + 0.005))
    assert not result.warnings


def test_a_product_of_heavy_tailed_rates():
    factors = {"lam": "lognormal(median=1e-7, error_factor=10)"}
    study = chain({"rate": "2 * lam"}, {"rate": "lam"}, horizon=8760, factors=factors, run={"seed": 14})
    result = uq.run(study)
    assert holds(result.summary["failure"], 3.518e-5)
    assert result.warnings


@pytest.mark.parametrize(("measure", "exact"), [("5e8 * burst", 500), ("on - 5e8 * burst", 0.5 - 500)])
def test_a_loss_that_no_history_met(measure, exact):
    transitions = {
        "burst": arcs("ok", "burst", time="weibull(shape=2, scale=4e4)"),
        "stop": arcs("on", "off", rate=1),
        "start": arcs("off", "on", rate=1),
    }
    net = {"places": {"ok": 1, "burst": 0, "on": 1, "off": 0}, "measures": {"loss": measure}}
    summary = uq.run(uq.Study(net=net, transitions=transitions, run={"horizon": 40})).summary
    assert holds(summary["measures"]["loss"], exact, widest=40)  # Room for 3.7 histories in 100,000.


def test_a_measure_with_no_limit_is_named():
    net = {"places": {"leaks": 0}, "measures": {"loss": "5e8 * leaks"}}
    study = uq.Study(net=net, transitions={"t": arcs("", "leaks", rate="1e-12 * age")}, run={"horizon": 40})
    assert any("'loss'" in warning and "unknown" in warning for warning in uq.run(study).warnings)


def test_the_time_in_a_state_that_no_history_reached():
    summary = uq.run(chain({"rate": 1e-12}, horizon=1e6, run={"solver": "monte-carlo"})).summary
    assert holds(summary["time_in_state"]["s1"], 0.5, widest=120)  # Room for a few histories in 100,000.


@pytest.mark.parametrize("changes", [{}, SIMULATE | {"run.histories": 1e6}])
def test_the_time_to_a_level_between_overhauls(changes):
    overhaul = {"overhaul": {"from": "s0", "to": "s0", "time": "fixed(value=8760)"}}
    run = {"points": 81, "failure_levels": [1e-4]}
    study = chain("weibull(shape=3, scale=3e5)", horizon=350400, transitions=overhaul, run=run)
    assert_covers(uq.run(study.replace(changes)).failure_time, np.array([37280.67]))


@pytest.mark.parametrize(
    "timing",
    [
        {"rate": "230 if age % 10 > 9.99 else 0"},
        {"rate": "230 if age % 10 < 0.01 else 0"},
        {"rate": "0.01 + 50 * exp(-((sojourn - 3.3) / 0.001)**2)"},
        "crack_growth(length=3.3, speed=normal(mean=1, sd=0.001), probability=0.5)",
    ],
)
def test_enrichment_does_not_step_over_a_pulse(timing):
    with pytest.raises(uq.StudyError, match="transitions.t0 has a pulse"):
        uq.run(chain(timing, horizon=20, run={"solver": "enrichment", "step": 0.25}))


def test_verify_needs_evidence(command):
    study = chain({"rate": 1e-7})
    assert uq.verify(study).agree
    study = study.replace({"run.rare": False})
    found = uq.verify(study)
    assert (found.verdict, found.agree) == ("inconclusive", False)
    enough = float(found.advice.split("run.histories to ")[1].split()[0])
    assert uq.verify(study.replace({"run.histories": enough})).agree
    code, out, _ = command(
        "verify", ROOT / "studies" / "weld.toml", "--set", "run.histories=100", "--set", "run.rare=false"
    )
    assert (code, "INCONCLUSIVE" in out) == (3, True)


def test_reliability_is_one_minus_failure():
    result = uq.run(shipped("weld"))
    np.testing.assert_allclose(1 - result.reliability.ci.values[::-1], result.failure.ci, atol=2e-16)


@given(
    st.floats(-12, 9), st.floats(-14, 1), st.floats(-14, 1), st.sampled_from(["plain", "negative", "near 1"])
)
def test_a_printed_interval_holds_its_mean_and_the_true_interval(size, below, above, kind):
    mean = {"plain": 10**size, "negative": -(10**size), "near 1": 1 - 10 ** min(size, -1)}[kind]
    low, high = mean - 10 ** (size + below), mean + 10 ** (size + above)
    assume(low < high)
    shown, error = together(mean, low, high)
    assert float(shown) == pytest.approx(mean, rel=0.05)
    if error.startswith("±"):
        assert float(error[1:]) >= max(mean - low, high - mean) - 1e-14 * abs(mean)
    elif error == "none":
        assert high - low < 3e-9 * abs(mean)
    else:
        first, last = map(float, error.split(" to "))
        assert first <= float(shown) <= last
        assert first <= low + 1e-14 * abs(low)
        assert last >= high - 1e-14 * abs(high)


def test_printed_forms():
    assert together(2.099575e-4, 2.099561e-4, 2.099589e-4) == ("2.100e-4", "± 2e-9")
    assert together(0.28213, 0.27931, 0.28492) == ("0.282", "± 0.003")
    assert [share(value) for value in (0.998, 1, 0.5, 0.0004, 0)] == ["99.8%", "100%", "50%", "0.04%", "0%"]


def test_the_inverse_of_a_tight_beta():
    summary = uq.run(chain({"rate": "100 * p"}, factors={"p": "beta(a=1000, b=1e9)"})).summary
    assert summary["failure"]["mean"] == pytest.approx(9.995e-4, rel=1e-3)
    for count in (999, 1000):
        limits = np.ravel(binomial_interval(np.array([count]), 1e9, 0.95))
        exact = stats.gamma.ppf([0.025, 0.975], [count, count + 1]) / 1e9
        np.testing.assert_allclose(limits, exact, rtol=1e-5)


def test_readings_that_oppose_each_other():
    table = {"calm": [1e-200, 1], "harsh": [1, 1e-200]}
    nodes = {f"e{i}": {"states": ["y", "n"], "parents": ["regime"], "table": table} for i in range(4)}
    network = {
        "nodes": {"regime": {"states": ["calm", "harsh"], "table": [0.5, 0.5]}, **nodes},
        "evidence": dict(zip(nodes, "yynn", strict=True)),
        "values": {"regime": {"calm": 1, "harsh": 2}},
    }
    result = uq.run(chain({"rate": "0.01 * regime"}, network=network))
    assert result.summary["failure"]["mean"] == pytest.approx(0.138216, rel=1e-5)


def test_morris_sees_all_of_a_data_table():
    heat = np.tile([520, 535, 560, 590, 600, 560], 4)
    factors = {"records": {"values": {"heat": heat}}, "load": "uniform(low=0.95, high=1.05)"}
    study = chain(
        {"rate": "0.01 * load * exp((heat - 560) / 30)"},
        factors=factors,
        sensitivity={"method": "morris", "samples": 64},
    )
    indices = uq.run(study).summary["sensitivity"]
    assert indices["heat"]["mu_star"] > 10 * indices["load"]["mu_star"]


def test_a_count_that_was_the_same_in_every_history_may_still_be_lower():
    study = chain({"rate": 1}, run={"solver": "monte-carlo", "histories": 200})
    count = uq.run(study).summary["counts"]["t0"]
    assert count["ci"][0] < -np.expm1(-10) < count["mean"] == 1


def test_a_step_that_the_solver_makes_between_two_solves():
    """A fixed delay races another. With this seed the replicates agree, and the fit misplaces the step."""
    delay = stats.lognorm(0.25, scale=np.exp(2))
    study = uq.Study(
        factors={"delay": "lognormal(mu=2, sigma=0.25)"},
        model={"states": ["flawed", "safe", "down"], "failed": ["down"]},
        transitions={
            "wear": {"from": "flawed", "to": "down", "rate": 1e-4},
            "crack": {"from": "flawed", "to": "down", "time": "fixed(value=delay)"},
            "mend": {"from": "flawed", "to": "safe", "time": "fixed(value=5.9)"},
        },
        run={"horizon": 20, "points": 2, "samples": 256, "seed": 3},
    )
    low, high = uq.run(study).summary["failure"]["ci"]
    assert low <= 1 - delay.sf(5.9) * np.exp(-5.9e-4) <= high < low + 0.05


def test_a_time_to_a_level_just_past_where_two_simulations_meet():
    """The slope between the last two fine times is all noise."""
    times = np.array([0, 0.8, 1.594, 1.6, 2.4, 3.2])
    curve = np.array([0, 0.035, 0.07459, 0.0746, 0.1218, 0.1781])
    early, best, late = _interpolated(times, curve, 0.1)
    assert early < 2.057 < late
    assert best == pytest.approx(2.057, abs=0.02)
