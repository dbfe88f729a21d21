import numpy as np
import pytest
from cases import chain, function_study, ishigami, kucherenko
from reference import KUCHERENKO

import mspm_uq as uq

UNIT = "uniform(low=0, high=1)"


def indices(result, name):
    return [indices[name] for indices in result.summary["sensitivity"].values()]


def test_ishigami():
    result = uq.run(ishigami(samples=4096, second_order=True))
    assert indices(result, "S1") == pytest.approx([0.3139, 0.4424, 0], abs=0.02)
    assert indices(result, "ST") == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.02)
    assert result.summary["sensitivity"]["x3"]["S2"] == pytest.approx({"x1": 0.2437, "x2": 0}, abs=0.03)
    assert np.isnan(result.sensitivity.ST.sel(time=0)).all()
    np.testing.assert_allclose(result.sensitivity.ST.sel(time=0.5), indices(result, "ST"), atol=1e-4)
    assert (result.dataset.settling_conf[:, 0] > 3 * result.dataset.settling_conf[:, -1]).all()


def test_kucherenko_s_shapley_effects():
    result = uq.run(kucherenko(method="shapley", samples=4096))
    assert indices(result, "shapley") == pytest.approx(KUCHERENKO, abs=0.03)
    holds = []
    for seed in range(4):
        result = uq.run(kucherenko(method="shapley", samples=4096).replace({"run.seed": seed}))
        errors = np.abs(np.subtract(indices(result, "shapley"), KUCHERENKO))
        holds += list(errors < indices(result, "shapley_conf"))
    # Of twelve intervals that hold in 95%, three or more miss once in fifty.
    assert sum(holds) >= 10


def test_sobol_groups_dependent_factors_and_says_so():
    result = uq.run(kucherenko(samples=1024))
    assert list(result.summary["sensitivity"]) == ["x1", "x2+x3"]
    assert indices(result, "ST") == pytest.approx([0.125, 0.875], abs=0.02)
    assert "'x2', 'x3' depend on each other" in result.warnings[0]


@pytest.mark.parametrize("method", ["sobol", "morris"])
def test_one_group_of_all_factors(method):
    study = function_study(
        "x + y", {"x": UNIT, "y": "normal(mean=x, sd=1)"}, sensitivity={"method": method, "samples": 256}
    )
    (indices,) = uq.run(study).summary["sensitivity"].values()
    assert indices["factors"] == ["x", "y"]
    assert indices["ST"] == pytest.approx(1, abs=0.05) if method == "sobol" else indices["mu_star"] > 0


@pytest.mark.parametrize(("method", "index"), [("sobol", "ST"), ("shapley", "shapley")])
def test_named_groups(method, index):
    settings = {"method": method, "samples": 1024, "groups": {"outer": ["c", "a"]}}
    result = uq.run(function_study("a + 2 * b + 3 * c", dict.fromkeys("abc", UNIT), sensitivity=settings))
    assert list(result.summary["sensitivity"]) == ["outer", "b"]
    assert indices(result, index) == pytest.approx([10 / 14, 4 / 14], abs=0.02)


def test_shapley_by_random_orders():
    factors = dict.fromkeys("abcde", "normal(mean=0, sd=1)") | {"f": "normal(mean=0.8 * e, sd=0.6)"}
    result = uq.run(
        function_study("a + 2 * b + e", factors, sensitivity={"method": "shapley", "samples": 2048})
    )
    gaps = np.subtract(indices(result, "shapley"), np.array([1, 4, 0, 0, 0.68, 0.32]) / 6)
    assert (np.abs(gaps) <= 2 * np.array(indices(result, "shapley_conf"))).all()
    assert indices(result, "shapley")[2:4] == [0, 0]


def test_shapley_on_discrete_nodes():
    nodes = {
        "a": {"states": ["off", "on"], "table": [0.5, 0.5]},
        "b": {"states": ["off", "on"], "parents": ["a"], "table": {"off": [0.9, 0.1], "on": [0.1, 0.9]}},
    }
    network = {"nodes": nodes, "values": {key: {"off": 0, "on": 1} for key in "ab"}, "what_if": []}
    result = uq.run(
        function_study("a", {}, network=network, sensitivity={"method": "shapley", "samples": 4096})
    )
    assert indices(result, "shapley") == pytest.approx([0.68, 0.32], abs=0.02)


def test_shapley_on_columns_of_data():
    first, noise = np.random.default_rng(3).normal(size=(2, 4000))
    data = {"values": {"a": first, "b": 0.8 * first + 0.6 * noise}}
    result = uq.run(
        function_study("a + 0 * b", {"records": data}, sensitivity={"method": "shapley", "samples": 4096})
    )
    assert indices(result, "shapley") == pytest.approx([0.68, 0.32], abs=0.03)


def test_morris_on_linear_and_unbounded_inputs():
    factors = {"a": UNIT, "b": "normal(mean=0, sd=1)", "idle": "lognormal(mu=0, sigma=3)"}
    result = uq.run(
        function_study("-3 * a + 0.1 * b**3", factors, sensitivity={"method": "morris", "samples": 32})
    )
    a, b, idle = result.summary["sensitivity"].values()
    assert (a["mu_star"], a["mu"], a["sigma"]) == pytest.approx((3e-9, -3e-9, 0), rel=1e-5, abs=1e-14)
    assert np.isfinite(b["mu_star"])
    assert idle["mu_star"] == 0


@pytest.mark.parametrize("solver", ["renewal", "monte-carlo"])
@pytest.mark.parametrize("method", ["sobol", "shapley"])
def test_an_idle_input_scores_zero_and_seed_0_repeats(solver, method):
    study = chain(
        "weibull(shape=2, scale=scale + 0 * idle)",
        factors={"scale": "uniform(low=5, high=20)", "idle": UNIT},
        run={"solver": solver, "histories": 2000, "seed": 0, "samples": 8},
        sensitivity={"samples": 64, "method": method},
    )
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (uq.run(study).summary["sensitivity"] for _ in range(2))
    assert first == second
    assert first["idle"]["ST" if method == "sobol" else "shapley"] == 0
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_there_is_no_ranking_where_noise_hides_it():
    factors = {"a": "uniform(low=1, high=1.1)", "b": "uniform(low=1, high=1.1)"}
    study = chain(
        {"rate": "0.01 * a * b"},
        factors=factors,
        run={"solver": "monte-carlo", "histories": 500, "samples": 256, "rare": False},
        sensitivity={"samples": 32},
    )
    warnings = " ".join(uq.run(study).warnings)
    assert "Simulation noise is" in warnings and "There is no ranking" in warnings


def test_any_state_and_the_logarithm():
    factors = {"a": "lognormal(mu=0, sigma=1)", "b": "lognormal(mu=0, sigma=2)"}
    study = chain(
        {"rate": "1e-15 * a * b"},
        {"rate": 1},
        factors=factors,
        sensitivity={"samples": 512, "output": "s1", "log": True},
    )
    assert indices(uq.run(study), "S1") == pytest.approx([0.2, 0.8], abs=0.02)


@pytest.mark.parametrize("method", ["sobol", "morris", "shapley"])
def test_a_constant_output_is_undefined(method, tmp_path):
    result = uq.run(
        function_study("0 * a * b", {"a": UNIT, "b": UNIT}, sensitivity={"method": method, "samples": 16}),
        out=tmp_path,
        figures="png" if method == "morris" else None,
    )
    assert all(value is None for key, value in result.summary["sensitivity"]["a"].items() if key != "factors")
    assert "undefined" in result.warnings[0]


def test_a_failed_row_stops_the_study_and_shows_its_inputs():
    study = chain(
        {"rate": "sqrt(0.9 - a) * sojourn"},
        factors={"a": UNIT, "b": UNIT},
        run={"samples": 2},
        sensitivity={},
    )
    with pytest.raises((uq.RunError, uq.StudyError), match=r"transitions.t0.rate.*nan.*a=0\.9"):
        uq.run(study)


def test_an_expansion_gives_the_indices_of_ishigami_from_few_rows():
    found = uq.run(ishigami(method="chaos", samples=256)).summary["sensitivity"]
    for name, first, total in (("x1", 0.31391, 0.55759), ("x2", 0.44241, 0.44241), ("x3", 0, 0.24368)):
        assert abs(found[name]["S1"] - first) <= found[name]["S1_conf"] + 1e-5 < 0.01
        assert abs(found[name]["ST"] - total) <= found[name]["ST_conf"] + 1e-5 < 0.01
    assert found["x1"]["S2"]["x3"] == pytest.approx(0.24368, abs=2e-3)


def test_an_expansion_takes_groups_and_discrete_factors_and_waves():
    factors = {
        "a": "normal(mean=0, sd=1)",
        "b": "normal(mean=a, sd=1)",
        "table": {"values": {"c": [0, 0, 0, 4]}},
    }
    study = function_study("a + b + c", factors, sensitivity={"method": "chaos", "samples": 128})
    found = uq.run(study).summary["sensitivity"]
    assert [found["a+b"]["ST"], found["c"]["ST"]] == pytest.approx([5 / 8, 3 / 8], abs=2e-3)
    factors = dict.fromkeys("ab", "normal(mean=0, sd=1)")
    rough = uq.run(function_study("sin(9 * a * b)", factors, sensitivity={"method": "chaos"}))
    # The one argument that reaches the solver is computed for each draw, so the waves do no harm.
    for found in rough.summary["sensitivity"].values():
        assert abs(found["ST"] - 1) <= found["ST_conf"] < 0.02
