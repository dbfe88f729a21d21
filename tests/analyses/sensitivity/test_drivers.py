"""Drivers, indices in tails, elasticities, Borgonovo's measure and grids over factors."""

import math

import numpy as np
import pytest
from cases import chain, function_study, kucherenko, shipped
from scipy import integrate, stats

import mspm_uq as uq

NORMAL = "normal(mean=0, sd=1)"
NETWORK = {
    "nodes": {
        "duty": {"states": ["easy", "hard"], "table": [0.7, 0.3]},
        "heat": {
            "states": ["cool", "hot"],
            "parents": ["duty"],
            "table": {"easy": [0.9, 0.1], "hard": [0.3, 0.7]},
        },
        "stress": {
            "states": ["low", "high"],
            "parents": ["duty"],
            "table": {"easy": [0.8, 0.2], "hard": [0.4, 0.6]},
        },
    },
    "values": {"heat": {"cool": 1, "hot": 4}, "stress": {"low": 1, "high": 2}},
}
PLANT = chain({"rate": "base * heat * stress"}, parameters={"base": 1e-3}, network=NETWORK)
HEAVY = chain(
    {"rate": "1e-10 * x0 * x1 * x2"},
    factors={f"x{at}": f"lognormal(median=1, error_factor={size})" for at, size in enumerate((10, 5, 3))},
)


def assert_hold(found, index, exact, widest, rounding=1e-4):
    for name, value in exact.items():
        margin = found[name][f"{index}_conf"]
        assert abs(found[name][index] - value) <= 1.5 * margin + rounding, name
        assert margin < widest, name


def ranked(study, method, **settings):
    return uq.run(study.replace({"sensitivity": {"method": method, **settings}})).summary["sensitivity"]


def test_each_node_has_a_share_even_with_no_values(tmp_path):
    result = uq.run(PLANT, out=tmp_path, figures=None)
    exact = {"heat": 0.788739, "duty": 0.419948, "stress": 0.339095}
    assert_hold(result.summary["drivers"], "S1", exact, 1e-4, 1e-6)
    saved = uq.Result.load(tmp_path).drivers
    assert saved.S1.to_series().to_dict() == pytest.approx(exact, abs=1e-6)
    assert "heat 79%, duty 42%, stress 34%" in (tmp_path / "report.html").read_text("utf-8")


def test_drivers_hold_under_correlation():
    found = uq.run(kucherenko().replace({"sensitivity": None})).summary["drivers"]
    assert_hold(found, "S1", {"x1": 0.125, "x2": 0.5, "x3": 0.78125}, 0.01)


def test_the_shock_rate_drives_the_demo():
    found = uq.run(shipped("demo", {"sensitivity": None})).summary["drivers"]
    exact = {"shock_rate": 0.873, "power": 0.262, "temperature": 0.022, "stress": 0.024}
    assert_hold(found, "S1", exact, 0.01, 0.01)


def test_total_indices_of_heavy_tails():
    assert_hold(ranked(HEAVY, "sobol"), "ST", {"x0": 0.8899, "x1": 0.6382, "x2": 0.3728}, 0.02)


def test_a_rare_failure_is_put_down_to_the_inputs_of_its_tail():
    rate = "0.1 if 0.8 * a + 0.6 * b > 4.5 else 1e-12 * exp(0.5 * c)"
    study = chain({"rate": rate}, factors=dict.fromkeys("abc", NORMAL))
    assert_hold(ranked(study, "sobol"), "ST", {"a": 0.9986, "b": 0.9718, "c": 0}, 0.02)


def test_morris_sees_a_tail_past_its_last_level():
    factors = {"load": NORMAL, "wear": "uniform(low=0.5, high=1.5)"}
    found = ranked(chain({"rate": "1e-7 * wear + (0.1 if load > 3.7 else 0)"}, factors=factors), "morris")
    # Three times the mean gap between two outputs.
    assert found["load"]["mu_star"] == pytest.approx(6 * stats.norm.sf(3.7) * -math.expm1(-1), rel=0.05)
    assert found["wear"]["mu_star"] == pytest.approx(1e-6, rel=0.05)


def test_borgonovo_s_measure_of_a_sum_of_normals():
    assert_hold(ranked(HEAVY, "borgonovo"), "delta", {"x0": 0.3512, "x1": 0.2011, "x2": 0.1257}, 0.015)


def test_shapley_effects_of_twenty_correlated_factors():
    # Ten pairs. One of each is in the sum, and hands half of the square of its correlation to the other.
    names, slopes = [(f"a{at}", f"b{at}") for at in range(10)], np.linspace(0.2, 2, 10)
    study = function_study(
        " + ".join(f"{slope} * {a}" for slope, (a, _) in zip(slopes, names, strict=True)),
        {name: NORMAL for pair in names for name in pair},
        correlation={"kind": "normal", "pairs": [[a, b, 0.8] for a, b in names]},
    )
    exact = {
        name: part * share
        for pair, share in zip(names, slopes**2 / (slopes**2).sum(), strict=True)
        for name, part in zip(pair, (0.68, 0.32), strict=True)
    }
    assert_hold(ranked(study, "shapley"), "shapley", exact, 0.02)


def test_elasticities_of_a_parameter_and_of_a_network_s_probabilities():
    exact = {"base": 0.976332, "P(duty=hard)": 0.388545, "P(heat=hot | duty=hard)": 0.383091}
    assert_hold(ranked(PLANT, "elasticity"), "elasticity", exact, 1e-3, 1e-6)


@pytest.mark.parametrize(("solver", "widest"), [("renewal", 0.005), ("monte-carlo", 0.15)])
def test_elasticities_need_no_factors(solver, widest):
    study = chain(
        "weibull(shape=shape, scale=life)",
        parameters={"shape": 2.5, "life": 15, "idle": 3},
        run={"solver": solver, "histories": 100_000},
    )
    hazard = (10 / 15) ** 2.5
    slope = hazard / math.expm1(hazard)
    exact = {"life": -2.5 * slope, "shape": math.log(hazard) * slope, "idle": 0}
    assert_hold(ranked(study, "elasticity"), "elasticity", exact, widest, 0)


def test_the_elasticity_of_a_factor_that_varies_by_unit():
    study = chain(
        {"rate": "0.1 * frailty"},
        factors={"frailty": "gamma(shape=2, scale=0.5)"},
        run={"by_unit": ["frailty"]},
    )
    exact = 1.5**-3 / (1 - 1.5**-2)
    assert_hold(ranked(study, "elasticity"), "elasticity", {"frailty": exact}, 0.005)


@pytest.mark.parametrize(
    ("output", "exact"),
    [("mean_life", (-0.75, -0.25)), ("failure_rate", (0.75, 0.25)), ("causes.t0", (0.75, -0.25))],
)
def test_any_output_is_ranked_and_gridded(output, exact):
    study = chain(
        {"rate": "a"},
        transitions={"other": {"from": "s0", "to": "s1", "rate": "b"}},
        parameters={"a": 0.75, "b": 0.25},
        run={"long_run": True, "headline": output},
    )
    if output == "causes.t0":
        tail = 10 / math.expm1(10)
        exact = (0.25 + 0.75 * tail, -0.25 + 0.25 * tail)
    found = ranked(study, "elasticity", output=output)
    assert_hold(found, "elasticity", dict(zip("ab", exact, strict=True)), 0.01)
    value = {"mean_life": 2, "failure_rate": 0.5, "causes.t0": -math.expm1(-5) / 2}[output]
    point, _ = uq.run(study.replace({"grid.a": [0.25, 1]})).summary["grid"]
    assert point["headline"]["mean"] == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_a_grid_fixes_a_factor_and_what_is_correlated_with_it_follows(correlation):
    study = chain(
        {"rate": "1e-2 * a * b"},
        factors={"a": "uniform(low=0, high=4)", "b": "lognormal(mu=0, sigma=0.5)"},
        correlation={"kind": "normal", "pairs": [["a", "b", correlation]]},
        grid={"a": [1, 3]},
    )
    for point, a in zip(uq.run(study).summary["grid"], [1, 3], strict=True):
        centre, spread = correlation * stats.norm.ppf(a / 4), math.sqrt(1 - correlation**2)
        exact, _ = integrate.quad(
            lambda z, a=a, centre=centre, spread=spread: (
                -math.expm1(-0.1 * a * math.exp(0.5 * z)) * stats.norm.pdf(z, centre, spread)
            ),
            -8,
            8,
        )
        assert point["failure"]["mean"] == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensitivity": {"method": "elasticity", "log": True}}, "logarithm of the mean already"),
        (
            {"sensitivity": {"method": "borgonovo", "groups": {"both": ["heat", "stress"]}}},
            "one input at a time",
        ),
        ({"network.values.duty": {"easy": 0, "hard": 1}, "grid.duty": [0, 1]}, "network.what_if"),
    ],
)
def test_what_cannot_work_is_refused_by_name(changes, message):
    with pytest.raises(uq.StudyError, match=message):
        uq.run(PLANT.replace(changes))


@pytest.mark.parametrize(("headline", "powers"), [("mean_life", (-1, -2)), ("failure_rate", (1, 2))])
def test_drivers_are_of_the_headline_whichever_solver_gives_it(headline, powers):
    factors = dict.fromkeys("ab", "lognormal(mu=0, sigma=0.3)")
    study = chain({"rate": "a * b**2"}, factors=factors, run={"headline": headline, "long_run": True})
    parts = np.expm1((0.3 * np.array(powers)) ** 2)
    exact = parts / ((1 + parts).prod() - 1)
    assert_hold(uq.run(study).summary["drivers"], "S1", dict(zip("ab", exact, strict=True)), 0.03)


LIVES = {"learn": ["lam"], "values": {"time": [3, 6, 9, 12, 12, 12], "event": [1, 1, 1, 0, 0, 0]}}
LEARNT = chain(
    {"rate": "lam"},
    horizon=1,
    parameters={"shape": 2},
    factors={"lam": "gamma(shape=shape, scale=0.05)"},
    records=LIVES,
)


def test_a_prior_s_argument_has_no_elasticity_and_a_learnt_factor_can_be_gridded():
    summary = uq.run(LEARNT.replace({"sensitivity.method": "elasticity", "grid.lam": [0.01, 0.1]})).summary
    assert summary["sensitivity"]["shape"]["elasticity"] is None
    # The posterior is gamma, with shape 5 and rate 74.
    exact = 5 / 75 * (74 / 75) ** 5 / (1 - (74 / 75) ** 5)
    assert_hold(summary["sensitivity"], "elasticity", {"lam": exact}, 0.02)
    means = [point["failure"]["mean"] for point in summary["grid"]]
    assert means == pytest.approx(-np.expm1([-0.01, -0.1]), rel=1e-4)


def test_a_gaussian_node_s_children_follow_its_scale():
    nodes = {"x": {"intercept": 1, "sd": 0.5}, "y": {"intercept": 0.2, "coefficients": {"x": 0.8}, "sd": 0.3}}
    study = chain({"rate": "1e-9 * exp(y)"}, network={"gaussian": nodes})
    assert_hold(
        ranked(study, "elasticity"), "elasticity", {"x": 0.8 + 0.4**2, "y": 1 + 0.4**2 + 0.3**2}, 0.03
    )
    gauged = study.replace(
        {"network.gaussian.gauge": {"coefficients": {"y": 1}, "sd": 0.2}, "network.evidence.gauge": 1.5}
    )
    assert ranked(gauged, "elasticity")["x"]["elasticity"] is None


def test_a_switch_has_no_elasticity():
    study = chain({"rate": "1e-3 * (10 if on == 1 else 1)"}, parameters={"on": 1})
    assert ranked(study, "elasticity")["on"]["elasticity"] is None


@pytest.mark.parametrize("evidence", ["records", "history"])
def test_shapley_effects_where_evidence_ties_the_factors(evidence):
    scores = np.linspace(-6, 6, 601)
    shape, scale = np.meshgrid(np.exp(0.5 + 0.6 * scores), np.exp(2.5 + scores), indexing="ij")
    law = stats.weibull_min(shape, scale=scale)
    with np.errstate(all="ignore"):
        if evidence == "records":
            tables, start = {"records": LIVES | {"learn": ["shape", "scale"]}}, 0
            logs = sum(law.logpdf(time) for time in (3, 6, 9)) + 3 * law.logsf(12)
        else:
            tables, start, logs = {"history": {"seen": [{"time": 2, "state": "s0"}]}}, 2, law.logsf(2)
        failure = np.nan_to_num(-np.expm1(law.logsf(3) - law.logsf(start)), nan=1)
    weights = np.nan_to_num(np.exp(logs)) * np.outer(*[stats.norm.pdf(scores)] * 2) + 1e-300
    deviations = failure - np.average(failure, weights=weights)
    first = [((weights * deviations).sum(axis) ** 2 / weights.sum(axis)).sum() for axis in (1, 0)]
    exact = 0.5 + (first[0] - first[1]) / (weights * deviations**2).sum() / 2
    factors = {"shape": "lognormal(mu=0.5, sigma=0.6)", "scale": "lognormal(mu=2.5, sigma=1)"}
    study = chain("weibull(shape=shape, scale=scale)", horizon=3, factors=factors, **tables)
    assert_hold(ranked(study, "shapley"), "shapley", {"shape": exact}, 0.03)
