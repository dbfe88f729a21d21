"""Laws as experts state them, networks learnt from records, and bounds over imprecise parameters."""

import itertools
import subprocess
import sys

import numpy as np
import pandas
import pytest
from cases import ROOT, chain, function_study, shipped
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mspm_uq as uq
from mspm_uq.study.posing import pose


def quantiles(factor, levels, **tables):
    inputs = pose(chain({"rate": "abs(x)"}, factors={"x": factor}, **tables)).inputs
    return inputs.draw(np.array(levels)[:, None]).values["x"]


@pytest.mark.parametrize(
    "family", ["normal", "lognormal", "uniform", "loguniform", "weibull", "loglogistic", "gamma", "beta"]
)
@pytest.mark.parametrize("low", ["0.02", "a"])
def test_a_law_has_the_percentiles_that_state_it(family, low):
    found = quantiles(f"{family}(p97_5=0.3, p10={low})", [0.1, 0.975], parameters={"a": 0.02})
    assert found == pytest.approx([0.02, 0.3], rel=1e-7)


def test_a_time_law_takes_percentiles_too():
    assert uq.run(chain("weibull(p10=3, p90=10)")).summary["failure"]["mean"] == pytest.approx(0.9, rel=1e-4)


def test_a_lognormal_by_its_moments_or_with_limits():
    levels = (np.arange(200_000) + 0.5) / 200_000
    values = quantiles("lognormal(mean=2, sd=0.5)", levels)
    assert [values.mean(), values.std()] == pytest.approx([2, 0.5], rel=1e-4)
    cut = quantiles("lognormal(mu=0, sigma=1, low=0.5, high=3)", [0.1, 0.9])
    assert cut == pytest.approx(np.exp(stats.truncnorm(np.log(0.5), np.log(3)).ppf([0.1, 0.9])))


def test_a_pool_is_the_weighted_mixture():
    pool = {
        "pool": ["uniform(low=1, high=3)", "lognormal(mu=1, sigma=1)", "normal(mean=-1, sd=2)"],
        "weights": [2, 1, 1],
    }
    x = quantiles(pool, levels := [1e-6, 0.1, 0.5, 0.999])
    mixed = (
        stats.uniform(1, 2).cdf(x) / 2
        + stats.lognorm(1, scale=np.e).cdf(x) / 4
        + stats.norm(-1, 2).cdf(x) / 4
    )
    assert mixed == pytest.approx(levels, rel=1e-9)


def test_a_frozen_scipy_law_is_stored_by_name(tmp_path):
    law = stats.genextreme(-0.1, 3, scale=0.2)
    assert quantiles(law, [0.2, 0.9]) == pytest.approx(law.ppf([0.2, 0.9]))
    uq.run(chain({"rate": "x / 50"}, factors={"x": law}), out=tmp_path, figures=None)
    stored = uq.Result.load(tmp_path).study.to_dict()["factors"]["x"]
    assert stored == {"scipy": "genextreme", "arguments": {"c": -0.1, "loc": 3, "scale": 0.2}}


def test_soft_evidence_is_bayes_rule():
    nodes = {"a": {"states": ["no", "yes"], "table": [0.8, 0.2]}}
    network = {"nodes": nodes, "values": {"a": {"no": 0, "yes": 1}}, "evidence": {"a": {"no": 1, "yes": 6}}}
    result = uq.run(chain({"rate": "100 * a"}, network=network, run={"samples": 4096}))
    assert result.summary["failure"]["mean"] == pytest.approx(0.6, abs=2e-3)


def test_a_network_learnt_from_many_records_gives_the_study_back():
    plant = shipped("weld_plant", {"shocks": False, "network.what_if": []})
    posterior = pose(plant).inputs.posterior
    drawn = posterior.draw(np.random.default_rng(1).random((20_000, len(posterior.steps))))
    frame = pandas.DataFrame(
        {node: np.array(posterior.network.states[node])[values] for node, values in drawn.items()}
    )
    keys = plant.to_dict()
    keys["network"] = {"learn": {"values": frame}, "values": keys["network"]["values"], "what_if": []}
    truth, learnt = uq.run(plant).summary["failure"], uq.run(uq.Study(**keys))
    # The learnt tables are those of a finite sample, which moves the mean by about its standard error.
    stderr = (truth["band"][1] - truth["band"][0]) / 4 / np.sqrt(len(frame))
    assert abs(learnt.summary["failure"]["mean"] - truth["mean"]) < 4.5 * stderr
    assert "learn" not in learnt.study.to_dict()["network"]


def test_edges_that_fit_alike_either_way_are_learnt_alike_in_every_process():
    """Each pair of twin columns is such a tie. It goes by the order of the columns, not by a hash."""
    rng, values = np.random.default_rng(2), {}
    for pair in range(6):
        values[f"first_{pair}"] = values[f"second_{pair}"] = rng.choice([1.0, 2.0], 400)
    nodes = chain({"rate": 0.1}, network={"learn": {"values": values}}).replace({}).network.nodes
    assert [list(nodes[f"second_{pair}"].parents) for pair in range(6)] == [
        [f"first_{pair}"] for pair in range(6)
    ]


def test_few_records_leave_doubt_and_an_unseen_case_is_named():
    values = {"a": ["x", "x", "y", "y"], "b": ["u", "v", "u", "u"], "heat": [1.0, 2.0, 7.0, 9.0]}
    learn = {"values": values, "edges": [["a", "heat"], ["b", "heat"]], "cuts": {"heat": [5]}}
    study = chain({"rate": "heat / 100"}, network={"learn": learn}).replace({})
    assert study.network.nodes["heat"].table["x"]["u"] == pytest.approx([0.75, 0.25])
    assert study.network.values["heat"] == {"under 5": [1, 2], "5 up": [7, 9]}
    assert any("a = 'y' and b = 'v'" in warning for warning in uq.run(study).warnings)


@pytest.mark.parametrize(
    "guide", [{"edges": [["a", "b"]]}, {"required": [["a", "b"]]}, {"forbidden": [["b", "a"]]}]
)
def test_columns_of_numbers_are_fitted_as_linear_gaussian(guide):
    a, noise = np.random.default_rng(2).normal(size=(2, 2000))
    learn = {"values": {"a": 5 + a, "b": 2 * a + 0.5 * noise}, **guide}
    study = chain({"rate": "abs(b)"}, network={"learn": learn}).replace({})
    node = study.network.gaussian["b"]
    assert [node.coefficients["a"], node.sd] == pytest.approx([2, 0.5], abs=0.04)
    assert set(study.to_pgmpy().edges) == {("a", "b")}


def test_a_network_is_handed_back_as_pgmpy_and_as_bif(command, tmp_path):
    plant = shipped("weld_plant")
    assert plant.to_pgmpy().check_model()
    assert uq.Network(model=plant.to_pgmpy()).nodes.keys() == plant.network.nodes.keys()
    assert command("export", ROOT / "studies" / "weld_plant.toml", "out.bif")[0] == 0
    again = pose(shipped("weld_plant", {"network.file": str(tmp_path / "out.bif")})).inputs.posterior.network
    for node, table in pose(plant).inputs.posterior.network.tables.items():
        np.testing.assert_allclose(again.tables[node].table, table.table, rtol=1e-14)


def test_pgmpy_is_imported_only_to_learn():
    script = "import sys, mspm_uq; mspm_uq.load('studies/weld_plant.toml'); sys.exit('pgmpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0


def test_bounds_find_a_peak_inside_a_focal_interval():
    focal = [
        {"low": 0.5, "high": 2, "mass": 0.5},
        {"low": 0.25, "high": 0.8, "mass": 0.3},
        {"low": 1.5, "high": 3, "mass": 0.2},
    ]
    study = chain({"rate": "x"}, {"rate": "1 / x"}, horizon=1, parameters={"x": 1}, imprecise={"x": focal})
    bounds = uq.run(study.replace({"run.failure_levels": [0.25]})).summary["bounds"]
    assert bounds["failure"] == pytest.approx([0.209377, 0.261353], rel=1e-5)
    assert bounds["attained"]["upper"]["x"] == pytest.approx(1, abs=0.01)
    assert bounds["under"] == [{"level": 0.25, "belief": 0.0, "plausibility": 1.0}]


def test_four_monotone_intervals_take_few_solves():
    ranges = {name: {"low": 1, "high": high} for name, high in zip("abcd", (2, 3, 9, 1.5), strict=True)}
    study = chain(
        {"rate": "0.001 * a * c / (b + d)"}, parameters=dict.fromkeys("abcd", 1.2), imprecise=ranges
    )
    bounds = uq.run(study).summary["bounds"]
    assert bounds["failure"] == pytest.approx(-np.expm1([-0.01 / 4.5, -0.09]))
    assert (bounds["points"] < 40, max(bounds["narrowing"], key=bounds["narrowing"].get)) == (True, "c")


@given(st.integers(1, 3), st.integers(0, 10**6))
@settings(max_examples=20)
def test_bounds_are_no_narrower_than_a_dense_scan(count, seed):
    rng, names = np.random.default_rng(seed), "abc"[:count]
    waves, phases = rng.uniform(-5, 5, (3, count)).round(2), rng.uniform(0, 6, 3).round(2)
    text = " + ".join(
        f"sin({p} + {' + '.join(f'{k} * {n}' for k, n in zip(w, names, strict=True))})"
        for w, p in zip(waves, phases, strict=True)
    )
    tables = {
        "parameters": dict.fromkeys(names, 0.5),
        "imprecise": {name: {"low": 0, "high": 1} for name in names},
    }
    found = np.array(uq.run(function_study(text, {}, **tables)).summary["bounds"]["failure"]) * 1e9 - 100
    scan = np.sin(
        phases + np.array(list(itertools.product(np.linspace(0, 1, 25), repeat=count))) @ waves.T
    ).sum(1)
    assert found[0] <= scan.min() + 1e-3
    assert found[1] >= scan.max() - 1e-3


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"factors.y": "lognormal(p5=3, p95=2)"}, "factors.y", "p5 < p95"),
        ({"factors.y": "triangular(p5=1, p95=2)"}, "factors.y", "no percentiles"),
        ({"factors.y": {"pool": [1, 2], "weights": [1]}}, "factors.y.weights", "each"),
        (
            {"imprecise.x": [{"low": 1, "high": 2, "mass": 0.6}, {"low": 1, "high": 3, "mass": 0.6}]},
            "imprecise.x",
            "sum to 1",
        ),
        ({"imprecise.x": {"low": 2, "high": 1}}, "imprecise.x", "low <= high"),
        ({"imprecise.x": [{"low": 1, "high": 2, "mass": 1 / 1024}] * 1024}, "imprecise", "limits"),
        (
            {"network.learn": {"values": {"a": ["u"], "b": ["v"]}, "edges": [["a", "b"], ["b", "a"]]}},
            "network.learn.edges",
            "cycle",
        ),
    ],
)
def test_bad_input_names_its_key(changes, key, words):
    with pytest.raises(uq.StudyError, match=words) as caught:
        chain({"rate": "x"}, parameters={"x": 1}).replace(changes)
    assert caught.value.key == key


def test_bounds_are_sought_for_the_headline_once_the_only_inspection_is_removed():
    study = uq.Study(
        parameters={"wear": 0.2},
        imprecise={"wear": {"low": 0.1, "high": 0.3}},
        model={"states": ["up", "down"]},
        transitions={"fail": {"from": "up", "to": "down", "rate": "wear"}},
        inspections={"test": {"every": 1, "finds": {"down": {"to": "up"}}}},
        run={"horizon": 5},
    )
    result = uq.run(study.replace({"inspections.test": False}))
    averages = [1 + np.expm1(-5 * wear) / (5 * wear) for wear in (0.1, 0.3)]
    np.testing.assert_allclose(result.summary["bounds"]["averages"]["down"], averages, rtol=1e-9)
    np.testing.assert_allclose(result.dataset["cell_bounds"][0], averages, rtol=1e-9)
