"""A network learnt from records keeps their dependence and their tails, or is refused."""

import numpy as np
import pandas
import pytest
from cases import chain
from scipy import stats

import mspm_uq as uq

COUNT = 600


def learnt(frame, rate="0.1", network=None, **learn):
    return chain({"rate": rate}, network={"learn": {"values": frame, **learn}, **(network or {})}).replace({})


def assert_as_records(frame, rate, relative, where=None, **learn):
    """Against the mean over the records themselves."""
    chosen = frame if where is None else frame[frame.regime == where]
    own = np.mean(-np.expm1(-10 * chosen.eval(rate)))
    study = learnt(frame, rate, {"evidence": {"regime": where}} if where else None, **learn)
    assert uq.run(study).summary["failure"]["mean"] == pytest.approx(own, rel=relative)


def plant(seed=1, share=0.1):
    rng = np.random.default_rng(seed)
    harsh = rng.random(COUNT) < share
    heat = np.where(harsh, 620, 560) + 4 * rng.normal(size=COUNT)
    return pandas.DataFrame({"regime": np.where(harsh, "harsh", "calm"), "heat": heat.round(1)}), harsh, rng


@pytest.mark.parametrize("learn", [{}, {"edges": [["regime", "heat"]]}, {"required": [["regime", "heat"]]}])
@pytest.mark.parametrize("where", [None, "calm", "harsh"])
def test_numbers_follow_a_column_of_text(where, learn):
    assert_as_records(plant()[0], "1e-4 * exp((heat - 560) / 12)", 0.03, where, **learn)


def test_a_regime_of_three_records():
    frame, *_ = plant(share=0)
    frame.loc[:2] = [["harsh", 618.0], ["harsh", 621.0], ["harsh", 630.0]]
    assert_as_records(frame, "1e-4 * exp((heat - 560) / 12)", 0.01, "harsh")


def test_a_regime_that_changes_only_the_scatter():
    frame, harsh, rng = plant(share=0.3)
    frame["heat"] = 560 + np.where(harsh, 20, 2) * rng.normal(size=COUNT)
    study = learnt(frame, "0.1 if heat > 600 else 0", {"evidence": {"regime": "harsh"}})
    exact = stats.norm(frame.heat[harsh].mean(), frame.heat[harsh].std()).sf(600) * -np.expm1(-1)
    assert uq.run(study).summary["failure"]["mean"] == pytest.approx(exact, rel=0.08)


def test_a_chain_from_text_through_numbers_with_a_slope_for_each_regime():
    frame, harsh, rng = plant(share=0.3)
    frame["stress"] = 300 + np.where(harsh, -3, 2) * (frame.heat - np.where(harsh, 620, 560))
    frame["stress"] += rng.normal(size=COUNT)
    assert_as_records(frame, "1e-4 * exp((stress - 300) / 20 + (heat - 620) / 5)", 0.03, "harsh")


@pytest.mark.parametrize(
    "law", [stats.lognorm(0.5, scale=70), stats.t(3, 70, 10), stats.weibull_max(1, 90, 20)]
)
def test_a_column_that_is_not_normal_keeps_its_own_tails(law):
    frame = pandas.DataFrame({"load": law.rvs(COUNT, random_state=2).round(1)})
    low, *_, high = np.sort(frame.load)[3:-3]
    for rate in (f"0.1 * (load > {high})", f"0.1 * (load < {low})"):
        assert_as_records(frame, rate, 0.02)
    stated = learnt(frame, network={"values": {"load": {"all records": "uniform(low=1, high=2)"}}})
    assert stated.network.values["load"] == {"all records": "uniform(low=1, high=2)"}
    assert "keeps its 600 recorded values" in learnt(frame)._cautions[0]
    assert learnt(frame, normal="load").network.gaussian["load"].sd == pytest.approx(
        frame.load.std(), rel=0.01
    )


@pytest.mark.parametrize("order", ["xyz", "zyx", "yzx"])
def test_lines_lead_away_from_a_skewed_column_in_any_order(order):
    rng = np.random.default_rng(3)
    x = rng.lognormal(0, 0.6, COUNT)
    y = 2 * x + 0.5 * rng.normal(size=COUNT)
    frame = pandas.DataFrame({"x": x, "y": y, "z": y + 0.5 * rng.normal(size=COUNT)})[list(order)]
    network = learnt(frame).network
    assert (network.values.keys(), network.gaussian.keys()) == ({"x"}, {"y", "z"})
    if order == "zyx":
        assert_as_records(frame, "1e-4 * x * z**2", 0.05)


def spiking_together(x, noise):
    x[:4], noise[:4] = 8 + x[:4], 8 + noise[:4]
    return noise


@pytest.mark.parametrize(
    "other",
    [
        lambda x, noise: x**2 + 0.3 * noise,
        lambda x, noise: np.abs(x) * noise,
        lambda x, noise: np.exp(x + 0.5 * noise),
        spiking_together,
    ],
)
def test_other_dependence_is_refused_and_each_piece_of_advice_opens(other):
    x, noise = np.random.default_rng(4).normal(size=(2, COUNT))
    y = other(x, noise)
    frame = pandas.DataFrame({"x": x, "y": y})
    for learn in ({}, {"edges": [["x", "y"]]}):
        with pytest.raises(uq.StudyError, match="network.learn: .*`cuts`.*`normal`"):
            learnt(frame, **learn)
        assert learnt(frame, normal=["x", "y"], **learn).network.gaussian.keys() == {"x", "y"}
        assert learnt(frame, cuts={"x": [1], "y": [1]}, **learn).network.values.keys() == {"x", "y"}


def test_dependence_inside_the_states_of_cuts_is_not_dropped():
    x, noise = np.random.default_rng(5).normal(size=(2, COUNT))
    with pytest.raises(uq.StudyError, match="'y' depends on 'x'"):
        learnt({"x": x, "y": x + 0.2 * noise}, cuts={"x": [0]})


def test_ordinary_records_open():
    for seed in range(10):
        frame, _, rng = plant(seed)
        frame["crew"] = rng.choice(list("abc"), COUNT)
        frame["celsius"] = (frame.heat - 273.15).round(1)
        frame["stress"] = 0.5 * frame.heat + 3 * rng.normal(size=COUNT)
        frame["load"] = rng.gamma(2, size=COUNT)
        network = learnt(frame).network
        assert {"heat", "celsius", "stress", "load"} == {*network.values, *network.gaussian}


def test_a_combination_that_no_record_has_takes_all_the_records():
    frame = pandas.DataFrame({"a": list("xxxyyy"), "b": list("uvuuuu"), "heat": [1.0, 2, 3, 7, 8, 9]})
    evidence = {"evidence": {"a": "y", "b": "v"}}
    result = uq.run(learnt(frame, "heat / 100", evidence, edges=[["a", "heat"], ["b", "heat"]]))
    assert result.summary["failure"]["mean"] == pytest.approx(np.mean(-np.expm1(-frame.heat / 10)), rel=0.01)
    assert any("a = 'y' and b = 'v'" in warning for warning in result.warnings)


def test_an_observed_value_tells_of_its_parents_state():
    nodes = {"heat": {"states": ["calm", "harsh"], "table": [0.9, 0.1]}}
    nodes["regime"] = {"states": ["a", "b"], "parents": ["heat"], "table": {"calm": [1, 0], "harsh": [0, 1]}}
    values = {
        "heat": {"calm": "normal(mean=560, sd=10)", "harsh": "normal(mean=620, sd=20)"},
        "regime": {"a": 0, "b": 1},
    }
    network = {"nodes": nodes, "values": values, "evidence": {"heat": 585}}
    calm, harsh = 0.9 * stats.norm.pdf(585, 560, 10), 0.1 * stats.norm.pdf(585, 620, 20)
    found = uq.run(chain({"rate": "1e-4 * heat * regime"}, network=network)).summary["failure"]["mean"]
    assert found == pytest.approx(harsh / (calm + harsh) * -np.expm1(-0.585), rel=1e-6)


def test_a_skewed_column_may_be_observed():
    rng = np.random.default_rng(8)
    x = rng.lognormal(0, 0.6, COUNT)
    study = learnt({"x": x, "y": 10 + 2 * x + 0.1 * rng.normal(size=COUNT)}, "1e-3 * y")
    found = uq.run(study.replace({"network.evidence.x": 3.0})).summary["failure"]["mean"]
    assert found == pytest.approx(-np.expm1(-0.16), rel=0.005)


def test_a_reading_of_recorded_values_that_follow_text_goes_through_a_gauge():
    frame, _, rng = plant()
    frame["heat"] += rng.exponential(5, COUNT)
    with pytest.raises(uq.StudyError, match="network.evidence.heat: .*add a gauge"):
        learnt(frame, network={"evidence": {"heat": 618}})
    network = {
        "gaussian": {"gauge": {"intercept": "heat", "sd": 1}},
        "evidence": {"gauge": 618},
        "values": {"regime": {"calm": 0, "harsh": 0.1}},
    }
    found = uq.run(learnt(frame, "regime", network)).summary["failure"]["mean"]
    assert found == pytest.approx(-np.expm1(-1), rel=1e-3)


@pytest.mark.parametrize(
    ("column", "cell"),
    [("heat", "n/a"), ("heat", "about 560"), ("crews", "#DIV/0!"), ("regime", "CALM"), ("regime", "calm ")],
)
def test_a_stray_cell_is_named_with_its_row(column, cell):
    frame = plant()[0].assign(crews=np.arange(COUNT) % 3).astype(object)
    frame.loc[6, column] = cell
    with pytest.raises(uq.StudyError, match=f"row 7, column '{column}': .*{cell}"):
        learnt(frame)


def test_columns_may_be_in_any_letter_case():
    frame = plant()[0]
    study = learnt(frame.rename(columns=str.upper), "1e-4 * heat", {"evidence": {"regime": "harsh"}})
    assert study.network.nodes.keys() == {"regime", "heat"}


def test_a_column_that_bears_on_nothing_reaches_no_output(tmp_path):
    frame, _, rng = plant()
    frame["remark"], frame["pay"] = (
        rng.choice(["SECRET", "PRIVATE"], COUNT),
        rng.choice([987654321, 5], COUNT),
    )
    result = uq.run(learnt(frame, "1e-4 * heat"), out=tmp_path, figures=None)
    assert result.study.network.nodes.keys() == {"regime", "heat"}
    for path in (path for path in tmp_path.rglob("*") if path.is_file()):
        assert b"SECRET" not in path.read_bytes() and b"987654321" not in path.read_bytes()


@pytest.mark.parametrize("scatter", [0, 1])
def test_two_columns_that_matter_only_together(scatter):
    rng = np.random.default_rng(6)
    regime, crew = rng.choice(["calm", "harsh"], (2, COUNT))
    load = 10 + 6 * (regime == crew) + scatter * rng.normal(size=COUNT)
    frame = pandas.DataFrame({"regime": regime, "crew": crew, "load": load})
    study = learnt(frame, "1e-3 * load", {"evidence": {"regime": "harsh", "crew": "harsh"}})
    assert uq.run(study).summary["failure"]["mean"] == pytest.approx(-np.expm1(-0.16), rel=0.02)


@pytest.mark.parametrize("scatter", [0, 1])
def test_one_site_of_forty(scatter):
    rng = np.random.default_rng(7)
    site = np.array([f"site {n}" for n in np.arange(COUNT) % 40])
    load = 10 + 6 * (site == "site 3") + scatter * rng.normal(size=COUNT)
    assert_as_records(pandas.DataFrame({"regime": site, "load": load}), "1e-3 * load", 0.02, "site 3")


def test_a_short_positive_column_gets_no_negative_values():
    frame = pandas.DataFrame({"load": stats.gamma(5).ppf((np.arange(25) + 0.5) / 25)})
    assert_as_records(frame, "1e-3 * load**3", 0.01)
