"""Hybrid networks, copulas, weighted draws and surfaces, against quadrature and closed forms."""

import math

import numpy as np
import pandas
import pytest
import xarray
from scipy import integrate, stats
from single_part import assert_holds, part

import mspm_uq as uq

HEAT = {
    "nodes": {"heat": {"states": ["nominal", "hot"], "table": [0.8, 0.2]}},
    "values": {"heat": {"nominal": "normal(mean=560, sd=5)", "hot": stats.norm(590, 5)}},
}
UPSET = {
    "nodes": {
        "upset": {"states": ["no", "yes"], "table": ["1 - p", "p"]},
        "alarm": {
            "states": ["off", "on"],
            "parents": ["upset"],
            "table": {"no": [0.95, 0.05], "yes": [0.1, 0.9]},
        },
    },
    "values": {"upset": {"no": 1, "yes": 8}},
    "evidence": {"alarm": "on"},
}


def mean_over(x, density, values):
    return integrate.simpson(density * values, x=x) / integrate.simpson(density, x=x)


@pytest.mark.parametrize(("reading", "sd"), [(576, 6), (576, 0.001), (615, 1), (535, 0.05)])
@pytest.mark.parametrize("solver", ["auto", "monte-carlo"])
def test_a_reading_of_a_discrete_nodes_value_however_sharp_or_unlikely(reading, sd, solver):
    network = HEAT | {"gaussian": {"gauge": {"intercept": "heat", "sd": sd}}, "evidence": {"gauge": reading}}
    x = np.linspace(reading - 12 * sd, reading + 12 * sd, 4001)
    density = (0.8 * stats.norm.pdf(x, 560, 5) + 0.2 * stats.norm.pdf(x, 590, 5)) * stats.norm.pdf(
        x, reading, sd
    )
    exact = mean_over(x, density, -np.expm1(-0.1 * np.exp((x - 560) / 20)))
    assert_holds(
        part("0.01 * exp((heat - 560) / 20)", {"solver": solver, "histories": 4000}, network=network), exact
    )


def upset(**tables):
    return part(
        "0.002 * upset * exp((heat - 570) / 20)",
        {"samples": 1024},
        factors={"heat": "normal(mean=570, sd=8)"},
        parameters={"p": "1 / (1 + exp((580 - heat) / 3))"},
        network=UPSET,
        **tables,
    )


def test_a_continuous_cause_of_a_discrete_node_with_its_what_if_and_diagnosis(tmp_path):
    x = np.linspace(510, 630, 4001)
    p, prior = 1 / (1 + np.exp((580 - x) / 3)), stats.norm.pdf(x, 570, 8)
    weights = np.array([0.05 * (1 - p), 0.9 * p]) * prior
    failures = -np.expm1(-0.02 * np.outer([1, 8], np.exp((x - 570) / 20)))
    chances, joint = integrate.simpson(weights, x=x), integrate.simpson(weights * failures, x=x)
    assert_holds(upset(), joint.sum() / chances.sum())
    result = uq.run(upset(), out=tmp_path)
    np.testing.assert_allclose(result.what_if.mean[:, -1], joint / chances, rtol=0.01)
    np.testing.assert_allclose(result.diagnosis.mean[:, -1], joint / joint.sum(), rtol=0.02)
    assert uq.verify(upset().replace({"run.samples": 64})).agree


def test_a_reading_and_a_history_together():
    """A rate with a normal law stays normal, given a reading and a time survived."""
    network = {"gaussian": {"gauge": {"intercept": "q", "sd": 0.01}}, "evidence": {"gauge": 0.13}}
    study = part("q", factors={"q": "normal(mean=0.1, sd=0.01)"}, network=network)
    mean, variance = 0.115 - 5 * 5e-5, 5e-5
    assert_holds(
        study.replace({"history.seen": [{"time": 5, "state": "up"}]}),
        1 - math.exp(-5 * mean + 12.5 * variance),
    )


def test_a_sharp_reading_takes_a_factor_out_of_the_ranking():
    factors = {"a": "normal(mean=1, sd=0.1)", "b": "normal(mean=1, sd=0.1)"}
    network = {"gaussian": {"gauge": {"intercept": "a", "sd": 0.05}}, "evidence": {"gauge": 1}}
    study = part("1e-5 * (a + b)", factors=factors, network=network, sensitivity={"samples": 2048})
    assert uq.run(study).summary["sensitivity"]["b"]["ST"] == pytest.approx(0.01 / 0.012, abs=0.03)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters.p": "0.1 * upset"}, "upset"),
        ({"network.nodes.upset.table": ["p", "p"]}, "must sum to 1"),
        ({"network.nodes.upset.table": ["1 - pp", "pp"]}, "unknown name 'pp'"),
        (
            {"network.gaussian.g": {"intercept": "heat", "sd": 1}, "network.evidence.g": 700},
            "standard deviations out",
        ),
        ({"network.gaussian.g": {"intercept": "heat", "sd": 0}, "network.evidence.g": 570}, "an sd above 0"),
    ],
)
def test_bad_hybrid_networks(changes, words):
    with pytest.raises(uq.StudyError, match=words):
        uq.run(upset().replace(changes))


LOADS = {"a": "lognormal(mu=0, sigma=0.5)", "b": "lognormal(mu=0, sigma=0.8)"}


@pytest.mark.parametrize(("kind", "rho"), [("rank", 2 * math.sin(math.pi / 10)), ("normal", 0.6)])
def test_correlated_factors_in_the_body_and_in_a_far_tail(kind, rho):
    correlation, sd = {"kind": kind, "pairs": [["a", "b", 0.6]]}, math.sqrt(0.89 + 0.8 * rho)
    exact = stats.lognorm(sd).expect(lambda x: -math.expm1(-0.01 * x))
    assert_holds(part("1e-3 * a * b", {"samples": 4096}, factors=LOADS, correlation=correlation), exact)
    tail = stats.lognorm(sd).sf(400) * (1 - math.exp(-1))
    assert_holds(part("0.1 * (a * b > 400)", factors=LOADS, correlation=correlation), tail, 0.15)


def test_the_shapley_effects_of_correlated_factors():
    """For a + 2b with a correlation of 0.5, they are 2.375 / 7 and 4.625 / 7."""
    factors = dict.fromkeys("ab", "normal(mean=10, sd=1)")
    correlation = {"kind": "normal", "pairs": [["a", "b", 0.5]]}
    study = part(
        "1e-7 * (a + 2 * b)",
        factors=factors,
        correlation=correlation,
        sensitivity={"method": "shapley", "samples": 4096},
    )
    assert uq.run(study).summary["sensitivity"]["a"]["shapley"] == pytest.approx(2.375 / 7, abs=0.03)
    grouped = uq.run(
        study.replace(
            {
                "factors.c": "normal(mean=10, sd=1)",
                "transitions.fail.rate": "1e-7 * (a + 2 * b + c)",
                "sensitivity.method": "sobol",
            }
        )
    )
    assert grouped.summary["sensitivity"]["c"]["ST"] == pytest.approx(1 / 8, abs=0.01)


def test_correlated_factors_that_vary_by_unit():
    """Their product is lognormal, and so fits as one such factor does."""
    records = {"values": {"time": [1, 2, 30, 40], "event": [1, 1, 1, 0]}, "learn": "q"}
    prior, correlation = {"q": "lognormal(p5=0.01, p95=1)"}, {"kind": "normal", "pairs": [["a", "b", 0.6]]}
    two = part("q * a * b", factors=LOADS | prior, correlation=correlation, records=records)
    one = part("q * a", factors={"a": "lognormal(mu=0, sigma=sqrt(1.37))"} | prior, records=records)
    assert uq.fit(two).fit["aic"] == pytest.approx(uq.fit(one).fit["aic"], abs=0.01)


def test_an_impossible_correlation_is_refused_with_its_pairs():
    pairs = [["a", "b", 0.9], ["b", "c", 0.9], ["a", "c", -0.9], ["c", "d", 0.1]]
    study = part(
        "a * b * c * d", factors=dict.fromkeys("abcd", "uniform(low=1, high=2)"), correlation={"pairs": pairs}
    )
    with pytest.raises(uq.StudyError, match=r"together: a and b, 0.9; a and c, -0.9; b and c, 0.9\. "):
        uq.run(study)


def test_draws_with_weights(tmp_path):
    frame = pandas.DataFrame({"q": [0.01, 0.1, 5, 0.01], "w": [1, 1, 0, 2]})
    frame.to_csv(tmp_path / "draws.csv", index=False)
    for draws in ({"values": frame}, {"file": tmp_path / "draws.csv", "columns": ["q"]}):
        assert_holds(
            part("q", factors={"draws": draws | {"weight": "w"}}),
            1 - 0.75 * math.exp(-0.1) - 0.25 * math.exp(-1),
            1e-6,
        )
    assert_holds(
        part("q", factors={"draws": frame[["q"]][:2]}), 1 - (math.exp(-0.1) + math.exp(-1)) / 2, 1e-6
    )


def test_scipys_laws_in_either_style_and_in_a_pool():
    uniform = 1 - (math.exp(-1) - math.exp(-2))
    assert_holds(part("q", factors={"q": stats.Uniform(a=0.1, b=0.2)}), uniform)
    assert_holds(part("q", factors={"q": {"pool": [stats.uniform(0.1, 0.1), 0]}}), uniform / 2)


HEATS, STRESSES = np.array([550.0, 570, 600]), np.array([0.0, 2, 7, 10])


@pytest.mark.parametrize("solver", ["renewal", "monte-carlo"])
def test_a_surface_of_a_factor_and_of_age(solver, tmp_path):
    """It is bilinear, so interpolation is exact."""
    array = xarray.DataArray(
        1e-4 * np.outer(HEATS - 500, STRESSES), {"heat": HEATS, "age": STRESSES}, name="rate"
    )
    array.to_dataframe().iloc[::-1].to_csv(tmp_path / "g.csv")
    inline = {"x": [HEATS.tolist(), STRESSES.tolist()], "y": array.values.tolist()}
    for curve in (array, inline, {"file": tmp_path / "g.csv", "x": ["heat", "age"], "y": "rate"}):
        study = part("g(T, age)", {"solver": solver}, parameters={"T": 580}, curves={"g": curve})
        assert_holds(study, 1 - math.exp(-0.4))
    uq.run(study, out=tmp_path / "out")


def test_a_surface_of_three_inputs_in_the_logarithm():
    y = np.exp(np.add.outer(np.outer(HEATS / 600, STRESSES), [0, -20]))
    study = part("g(590, 3, 0.25)", curves={"g": {"x": [HEATS, STRESSES, [0, 1]], "y": y, "between": "log"}})
    assert_holds(study, -math.expm1(-10 * math.exp(2.95 - 5)), 1e-9)
    with pytest.raises(uq.StudyError, match="curves.g is read at 11"):
        study.replace({"transitions.fail.rate": "g(590, 11, 0)"})


class Wedge(stats.rv_continuous):
    def _cdf(self, x):
        return x**2

    def _ppf(self, u):
        return np.sqrt(u)


@pytest.mark.parametrize(
    "law",
    [
        lambda: 0.05 * stats.make_distribution(stats.gamma)(a=2),
        lambda: stats.truncate(stats.Normal(mu=0.1, sigma=0.1), lb=0),
        lambda: stats.exp(stats.Normal(mu=-3, sigma=1)),
        lambda: stats.Mixture([stats.Uniform(a=0, b=0.1), stats.Uniform(a=0.3, b=0.4)], weights=[0.3, 0.7]),
        lambda: Wedge(a=0, b=1)(scale=0.2),
    ],
)
def test_a_law_with_no_name_is_carried_but_not_stored(law, tmp_path):
    law = law()
    exact = integrate.quad(lambda q: 10 * math.exp(-10 * q) * (1 - law.cdf(q)), 0, 5, points=[0.1, 0.3, 0.4])
    study = part("q", factors={"q": law}).replace({"title": "Carried"})
    assert_holds(study, exact[0])
    assert_holds(part("q", factors={"q": {"pool": [law, 0]}}), exact[0] / 2)
    uq.run(study, out=tmp_path, figures=None)
    with pytest.raises(uq.StudyError, match="factors.q: it was a Python object"):
        uq.run(uq.Result.load(tmp_path).study)


def test_a_discrete_law_of_the_newer_kind_is_summed_exactly():
    law = stats.make_distribution(stats.poisson)(mu=2)
    assert_holds(part("0.01 * n", factors={"n": law}), -math.expm1(2 * math.expm1(-0.1)), 1e-6)


def mixed_population(share, **tables):
    """Defective units fail 20 times as fast."""
    network = {
        "nodes": {"defective": {"states": ["no", "yes"], "table": [f"1 - {share}", share]}},
        "values": {"defective": {"no": 0.01, "yes": 0.2}},
    }
    return part("defective", network=network, factors={"p": "uniform(low=0, high=1)"}, **tables)


def test_records_learn_a_share_in_a_networks_table_that_goes_with_a_covariate():
    rng = np.random.default_rng(1)
    batch, entry = rng.choice([0.5, 1], 300), rng.choice([0, 3], 300)
    life = entry + rng.exponential(1 / np.where(rng.random(300) < 0.4 * batch, 0.2, 0.01))
    time, event = np.minimum(life, 20), life < 20

    def log_likelihood(p):
        parts = [(p * batch, 0.2), (1 - p * batch, 0.01)]
        joint = sum(share * rate**event * np.exp(-rate * time) for share, rate in parts)
        return np.log(joint / sum(share * np.exp(-rate * entry) for share, rate in parts)).sum()

    grid = np.linspace(0.001, 0.999, 2000)
    logs = np.array([log_likelihood(p) for p in grid])
    mean = np.average(grid, weights=np.exp(logs - logs.max()))
    values = {"time": time, "event": event, "entry": entry, "batch": batch}
    records = {"values": values, "learn": ["p"], "covariates": {"batch": "batch"}}
    study = mixed_population("p * batch", parameters={"batch": 1}, records=records)
    for changes in ({}, {"run.by_unit": ["defective"]}):
        found = uq.run(study.replace(changes)).summary
        assert found["fit"]["minus_2_log_likelihood"] == pytest.approx(-2 * logs.max(), abs=1e-3)
        exact = 1 - mean * math.exp(-2) - (1 - mean) * math.exp(-0.1)
        assert found["failure"]["mean"] == pytest.approx(exact, rel=0.003)


@pytest.mark.parametrize("solver", ["renewal", "monte-carlo"])
def test_a_node_that_varies_by_unit_under_a_shared_table(solver):
    run = {"by_unit": ["defective"], "solver": solver, "histories": 40_000, "samples": 64}
    fleet = {"values": {"unit": ["old"], "age": [10]}, "ahead": 10}
    found = uq.run(mixed_population("p", run=run, fleet=fleet)).summary

    def working(p, age):
        return p * math.exp(-0.2 * age) + (1 - p) * math.exp(-0.01 * age)

    assert found["failure"]["band"] == pytest.approx([1 - working(p, 10) for p in (0.025, 0.975)], abs=0.03)
    exact = integrate.quad(lambda p: 1 - working(p, 20) / working(p, 10), 0, 1)[0]
    low, high = found["fleet"]["failures"]["ci"]
    assert low <= exact <= high < low + 0.1


def test_a_covariate_that_is_a_node_is_refused_where_it_would_say_nothing_of_its_child():
    gaussian = {"heat": {"sd": 1}, "stress": {"coefficients": {"heat": 1}, "sd": 1}}
    records = {"values": {"time": [1], "event": [1], "heat": [2]}, "covariates": {"heat": "heat"}}
    with pytest.raises(uq.StudyError, match="records.covariates.heat: the network ties 'stress'"):
        uq.fit(part("exp(heat + stress)", network={"gaussian": gaussian}, records=records))


def test_a_python_function_of_what_differs_by_unit(tmp_path):
    fleet = {"values": {"unit": ["a"], "age": [0], "load": [2]}, "covariates": {"load": "load"}, "ahead": 10}
    study = part(
        "rate",
        {"by_unit": ["q"]},
        factors={"q": "gamma(shape=2, scale=0.05)"},
        parameters={"load": 1, "rate": lambda q, load: q * load},
        fleet=fleet,
    )
    found = uq.run(study, out=tmp_path, figures=None).summary
    assert found["failure"]["mean"] == pytest.approx(1 - 1.5**-2, rel=1e-4)
    assert found["fleet"]["failures"]["mean"] == pytest.approx(0.75, rel=1e-4)
