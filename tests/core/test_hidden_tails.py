"""Tails that a plain sample misses: of lesser outputs, in thin slices, among units, and at other settings."""

import numpy as np
import pytest
from cases import SIMULATE, chain
from scipy import integrate, stats

import mspm_uq as uq
from mspm_uq.factors.averaging import UnitSample

NORMAL = "normal(mean=0, sd=1)"
SURELY = {"confidence": 0.999}
BY_30 = -np.expm1(-3)
"""The probability of failing within 30 years at a rate of 0.1."""


def assert_holds(estimate, exact, half_width):
    assert estimate["ci"][0] <= exact <= estimate["ci"][1]
    assert np.ptp(estimate["ci"]) / 2 < half_width * exact


def test_a_rupture_beside_a_common_leak():
    study = uq.Study(
        model={"states": ["up", "leak", "rupture"], "failed": ["leak", "rupture"]},
        transitions={
            "seep": {"from": "up", "to": "leak", "rate": "seepage"},
            "burst": {"from": "up", "to": "rupture", "rate": "1e-10 + (0.1 if load > strength else 0)"},
        },
        factors={
            "seepage": "lognormal(median=0.005, error_factor=3)",
            "load": "normal(mean=300, sd=20)",
            "strength": "normal(mean=430, sd=25)",
        },
        run={"horizon": 30, "points": 4, **SURELY},
    )
    summary = uq.run(study).summary
    assert_holds(summary["states"]["rupture"], 2.2120e-5, 0.05)
    assert_holds(summary["causes"]["burst"], 2.2120e-5, 0.05)


def test_a_lesser_cause_whose_tail_only_the_solver_knows():
    """It can strike only after an age that is seldom within the horizon."""
    study = chain(
        {"rate": 0.01},
        transitions={"late": {"from": "s0", "to": "s1", "rate": "5 * (age > onset)"}},
        factors={"onset": "normal(mean=30, sd=5)"},
        run=SURELY | {"points": 2},
    )

    def given(onset):
        start = max(onset, 0)
        return (
            stats.norm.pdf(onset, 30, 5) * np.exp(-0.01 * start) * -np.expm1(-5.01 * (10 - start)) * 5 / 5.01
        )

    assert_holds(
        uq.run(study).summary["causes"]["late"], integrate.quad(given, -10, 10, points=[0, 9])[0], 0.1
    )


SLICES = {
    "thin": ("abs(x - 0.6) < 0.002", np.diff(stats.norm.cdf([0.598, 0.602]))[0]),
    "between two comparisons": ("x > 1.3 and x < 1.300001", 1e-6 * stats.norm.pdf(1.3)),
    "slanted": ("abs(x + 2 * y - 1) < 1e-5", 2e-5 * stats.norm.pdf(1, 0, np.sqrt(5))),
    "curved": (
        "abs(x - 0.3 * y**2 - 1) < 1e-5",
        2e-5 * integrate.quad(lambda y: stats.norm.pdf(y) * stats.norm.pdf(1 + 0.3 * y**2), -9, 9)[0],
    ),
    "on both sides": ("abs(abs(x) - 2) < 1e-5", 4e-5 * stats.norm.pdf(2)),
    "in a tail": ("abs(x - 4.5) < 1e-3", 2e-3 * stats.norm.pdf(4.5)),
}


@pytest.mark.parametrize("by_unit", [[], ["x", "y"]], ids=["shared", "by unit"])
@pytest.mark.parametrize("name", SLICES)
def test_a_thin_slice(name, by_unit):
    condition, probability = SLICES[name]
    study = chain(
        {"rate": "excited"},
        horizon=30,
        parameters={"excited": f"0.1 if {condition} else 1e-12"},
        factors=dict.fromkeys("xy", NORMAL),
        run={"by_unit": by_unit, **SURELY},
    )
    assert_holds(uq.run(study).summary["failure"], probability * BY_30 + 3e-11, 0.05)


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("exp(-((speed - 3030) / 0.01)**2)", lambda u: np.exp(-(u**2))),
        ("1 / (1 + (100 * speed - 303000)**4)", lambda u: 1 / (1 + u**4)),
    ],
)
def test_a_narrow_peak_beside_another_factor(text, shape):
    factors = {"speed": "normal(mean=3000, sd=100)", "wear": "uniform(low=0.5, high=1.5)"}
    study = chain({"rate": f"1e-8 * wear + 0.1 * {text}"}, horizon=30, factors=factors, run=SURELY)
    peak = integrate.quad(lambda u: -np.expm1(-3 * shape(u)), -np.inf, np.inf)[0]
    assert_holds(uq.run(study).summary["failure"], 3e-7 + 0.01 * stats.norm.pdf(3030, 3000, 100) * peak, 0.03)


def test_the_rows_with_their_weights_give_a_mean_that_lies_in_a_tail():
    factors = {"load": NORMAL, "wear": "uniform(low=0.5, high=1.5)"}
    rows = uq.run(chain({"rate": "1e-9 * wear + (0.1 if load > 4.5 else 0)"}, factors=factors)).rows
    exact = stats.norm.sf(4.5) * -np.expm1(-1) + 1e-8
    assert np.average(rows.failure[:, -1], weights=rows.weight) == pytest.approx(exact, rel=0.03)


def wall(sd):
    return chain(
        {"rate": "1e-9 * sqrt(10 / wall)"}, horizon=30, factors={"wall": f"normal(mean=10, sd={sd})"}
    )


@pytest.mark.parametrize("samples", [64, 8192], ids=["beyond the samples", "among them"])
def test_an_invalid_tail_that_could_change_the_answer_is_refused(samples):
    with pytest.raises(
        uq.StudyError, match=r"wall is under about .*probability of about 0.0004.*low="
    ) as error:
        uq.run(wall(3).replace({"run.samples": samples}))
    assert error.value.key == "transitions.t0.rate"


def test_a_light_invalid_tail_is_in_the_interval():
    summary = uq.run(wall(2).replace({"transitions.t0.rate": "1e-5 * sqrt(10 / wall)"})).summary
    failure = summary["failure"]
    assert failure["ci"][1] - failure["mean"] > 0.5 * stats.norm.sf(5)
    assert any("invalid" in warning for warning in summary["warnings"])


def test_a_reading_rules_out_an_invalid_tail():
    gauge = {"gaussian": {"gauge": {"intercept": "wall", "sd": 0.3}}, "evidence": {"gauge": 9}}
    assert uq.run(wall(3).replace({"network": gauge})).summary["failure"]["mean"] == pytest.approx(
        3.16e-8, rel=5e-3
    )


def three_margins(**run):
    factors = {
        "strength": "normal(mean=490, sd=20)",
        "dead": "normal(mean=200, sd=10)",
        "live": "normal(mean=200, sd=20)",
    }
    run = {"by_unit": list(factors), **run}
    return chain({"rate": "1e3 * (dead + live > strength)"}, horizon=1, factors=factors, run=run)


def test_three_margins_that_vary_by_unit():
    assert_holds(uq.run(three_margins()).summary["failure"], 1.349898e-3, 0.03)
    assert_holds(uq.run(three_margins(**SURELY).replace(SIMULATE)).summary["failure"], 1.349898e-3, 0.4)


def test_a_band_over_a_limit_state_among_the_units():
    study = three_margins(samples=64).replace(
        {"factors.grade": "uniform(low=470, high=530)", "factors.strength": "normal(mean=grade, sd=20)"}
    )
    failure = uq.run(study).summary["failure"]
    exact = stats.norm.sf((np.array([528.5, 471.5]) - 400) / 30)
    assert failure["band"] == pytest.approx(exact, rel=0.03)
    assert all(low <= end <= high for (low, high), end in zip(failure["band_ci"], exact, strict=True))


def test_a_smooth_tail_among_the_units():
    factors = {
        "steel": "normal(mean=300, sd=20)",
        "weld": "normal(mean=150, sd=20)",
        "fit": "normal(mean=50, sd=10)",
    }
    shocks = {
        "rate": 12,
        "clock": "continue",
        "extreme": "erfc((steel + weld + fit - 330) / (20 * sqrt(2))) / 2",
    }
    study = chain({"rate": 0}, horizon=40, factors=factors, shocks=shocks, run={"by_unit": list(factors)})
    assert_holds(uq.run(study).summary["failure"], 2.171259e-4, 0.03)


def test_five_variables_of_a_flaw():
    factors = {
        "a0": "lognormal(median=1, error_factor=2)",
        "C": "lognormal(median=0.004, error_factor=2)",
        "K": "normal(mean=80, sd=8)",
        "ds": "normal(mean=1, sd=0.08)",
        "load": "normal(mean=250, sd=20)",
    }
    damage = {
        "initial": "a0",
        "growth": "C * ds**3 * damage**1.5",
        "threshold": "1000 / pi * (K / (1.12 * load))**2",
    }
    study = uq.Study(
        factors=factors,
        model={"states": ["cracked", "broken"], "failed": ["broken"]},
        damage=damage | {"redraw": list(factors)},
        run={"horizon": 30},
    )
    summary = uq.run(study).summary
    assert (
        summary["failure"]["mean"] == pytest.approx(2.17293e-6, rel=0.01)
        and summary["failure"]["band"] is None
    )


def test_verify_finds_a_wrong_mean_over_the_units(monkeypatch):
    found = uq.verify(three_margins())
    assert found.agree and found.outer[0].unrelated == pytest.approx(1.35e-3, rel=0.2)
    # Both solvers then share the fault.
    mixture = UnitSample._draw

    def biased(*given, **keywords):
        units = mixture(*given, **keywords)
        weights = units.weights * np.where(units.scores[:, 0] < -1, 0.2, 1)
        return units._replace(weights=weights / weights.sum())

    monkeypatch.setattr(UnitSample, "_draw", biased)
    found = uq.verify(three_margins())
    assert found.verdict == "disagree" and found.outer[0].ratio > 1


def test_a_function_finds_the_tail_of_each_row():
    study = chain(
        {"rate": "1e-10 + (0.1 if load > strength else 0)"},
        horizon=30,
        parameters={"strength": 370},
        factors={"load": "normal(mean=300, sd=20)"},
    )
    function, strengths = study.function(["strength"]), np.array([370, 310, 400])
    exact = stats.norm.sf(strengths, 300, 20) * BY_30 + 3e-9
    assert function(strengths) == pytest.approx(exact, rel=0.02)
    assert function([400])[0] == function(strengths)[2]


def test_a_function_under_evidence_that_moves():
    study = chain(
        {"rate": "0.002 * exp((heat - 570) / 5)"},
        parameters={"centre": 570, "error": 6},
        factors={"heat": "normal(mean=centre, sd=8)"},
        network={"gaussian": {"gauge": {"intercept": "heat", "sd": "error"}}, "evidence": {"gauge": 576}},
    )
    points, heat = np.array([[570, 6], [550, 6], [590, 1], [545, 1]]), np.linspace(500, 650, 30001)
    weight = stats.norm.pdf(heat, points[:, :1], 8) * stats.norm.pdf(576, heat, points[:, 1:])
    exact = weight @ -np.expm1(-0.02 * np.exp((heat - 570) / 5)) / weight.sum(1)
    assert study.function(["centre", "error"])(points) == pytest.approx(exact, rel=0.01)


def test_a_grid_bounds_and_a_policy_under_evidence_that_moves():
    alarm = {"states": ["off", "on"], "parents": ["upset"], "table": {"no": [0.95, 0.05], "yes": [0.2, 0.8]}}
    network = {
        "gaussian": {"gauge": {"intercept": "heat", "sd": "g"}},
        "nodes": {"upset": {"states": ["no", "yes"], "table": ["1 - p", "p"]}, "alarm": alarm},
        "values": {"upset": {"no": 1, "yes": 8}},
        "evidence": {"gauge": 576, "alarm": "on"},
    }
    study = chain(
        {"rate": "0.002 * upset * exp((heat - 570) / 20)"},
        parameters={"m": 570, "g": 0.5, "p": "1 / (1 + exp((580 - heat) / 3))"},
        factors={"heat": "normal(mean=m, sd=8)"},
        network=network,
        grid={"m": [545, 600]},
        imprecise={"m": {"low": 545, "high": 600}},
    )

    def exact(m):
        heat = np.linspace(570, 582, 2001)
        upset = 1 / (1 + np.exp((580 - heat) / 3))
        weights = (
            stats.norm.pdf(heat, m, 8)
            * stats.norm.pdf(576, heat, 0.5)
            * np.array([0.05 * (1 - upset), 0.8 * upset])
        )
        return np.average(-np.expm1(-0.02 * np.outer([1, 8], np.exp((heat - 570) / 20))), weights=weights)

    assert exact(600) == pytest.approx(0.1643012, rel=1e-5)
    result = uq.run(study)
    assert result.grid.mean.values == pytest.approx([exact(545), exact(600)], rel=5e-3)
    assert result.summary["bounds"]["failure"] == pytest.approx([exact(545), exact(600)], rel=5e-3)
    policy = {"minimise": "failure", "choose": {"m": [545, 570, 600]}}
    result = uq.run(study.replace({"grid": False, "imprecise": False, "policy": policy}))
    assert result.policy["best"] == {"m": 545} and result.policy["failure"]["mean"] == pytest.approx(
        exact(545), rel=5e-3
    )


def test_a_slice_that_moves_along_a_grid():
    study = chain(
        {"rate": "0.1 if abs(x - at) < 1e-5 else 1e-12"},
        horizon=30,
        parameters={"at": 0},
        factors={"x": NORMAL},
        grid={"at": np.linspace(-2, 3, 11)},
    )
    exact = 2e-5 * stats.norm.pdf(np.linspace(-2, 3, 11)) * BY_30
    assert uq.run(study).grid.mean.values == pytest.approx(exact, rel=0.02)


def test_bounds_and_a_policy_find_a_narrow_peak():
    study = chain(
        {"rate": "1e-4 * speed / 3030 + 0.1 * exp(-((speed - 3030) / 5)**2)"},
        horizon=30,
        parameters={"speed": 2500},
        imprecise={"speed": {"low": 2000, "high": 4000}},
    )
    summary = uq.run(study).summary
    assert summary["bounds"]["failure"][1] == pytest.approx(-np.expm1(-3.003), rel=1e-4)
    policy = {"minimise": "reliability", "choose": {"speed": {"low": 2010, "high": 4000}}}
    summary = uq.run(study.replace({"imprecise": False, "policy": policy})).summary
    assert summary["policy"]["best"]["speed"] == pytest.approx(3030, abs=0.1)


def test_a_slice_inside_a_function_that_no_sample_meets_is_in_the_interval():
    study = chain(
        {"rate": "hazard"},
        factors={"x": "uniform(low=0, high=1)"},
        parameters={"hazard": lambda x: 10.0 * (np.abs(x - 0.3123) < 1e-5)},
    )
    low, high = uq.run(study).summary["failure"]["ci"]
    assert low <= 2e-5 <= high < 0.05


def test_a_mean_that_rests_on_one_sample_is_refused():
    study = uq.Study(
        factors={"z": "uniform(low=0, high=1)"},
        parameters={"rate": lambda z: np.where(np.abs(z - 0.5) < 0.02, 0.1, 1e-6)},
        model={"states": ["up", "down"], "failed": ["down"]},
        transitions={"fail": {"from": "up", "to": "down", "rate": "rate"}},
        run={"horizon": 10, "samples": 64, "sampling": "sobol"},
    )
    with pytest.raises(uq.StudyError, match="run.samples: one sample gives"):
        uq.run(study)
    assert_holds(uq.run(study.replace({"run.samples": 2048})).summary["failure"], 0.025294, 0.3)
