"""The likelihood of records against closed forms, the fit, the posterior, and records as people keep them."""

import datetime
import json
import math

import numpy as np
import openpyxl
import pandas
import pytest
from cases import chain, shipped
from scipy import integrate, linalg, stats

import mspm_uq as uq

PRIOR = "lognormal(median=1, error_factor=10)"


def table(*rows, columns=("unit", "time", "state")):
    return dict(zip(columns, map(list, zip(*rows, strict=True)), strict=True))


def log_likelihood(study):
    return -uq.fit(study).fit["minus_2_log_likelihood"] / 2


def lifetimes(times, limit=np.inf, **keys):
    rows = [(unit, min(time, limit), "s1" if time < limit else "s0") for unit, time in enumerate(times)]
    return {"values": table(*rows), "exact": ["s1"], **keys}


@pytest.mark.parametrize("first", [{"rate": 0.3}, {"time": "weibull(shape=1, scale=1 / 0.3)"}])
def test_visits_sets_misreports_and_an_exact_end_by_either_path(first):
    back = {"back": {"from": "s1", "to": "s0", "rate": 0.4}}
    rows = table(("a", 4.5, "S2"), ("a", 1, "s0"), ("a", 2.5, "s0|s1"), ("a", 3, "s1"))
    records = {"values": rows, "exact": ["s2"], "reported": {"s1": {"s0": 0.2}}}
    rates = np.array([[-0.3, 0.3, 0], [0.4, -0.6, 0.2], [0, 0, 0]])
    now = np.array([1.0, 0, 0])
    for gap, seen in ((1, [1, 0.2, 0]), (1.5, [1, 1, 0]), (0.5, [0, 0.8, 0]), (1.5, [0, 0.2, 0])):
        now = now @ linalg.expm(rates * gap) * seen
    study = chain(first, {"rate": 0.2}, transitions=back, records=records)
    assert log_likelihood(study) == pytest.approx(math.log(now.sum()), abs=1e-4)


def test_two_weibull_stages_seen_now_and_then():
    start, grow = stats.weibull_min(2.5, scale=6), stats.weibull_min(1.7, scale=4)
    records = {"values": table((1, 2, "s0"), (1, 5, "s1"), (1, 8, "s2"), (2, 7, "s2")), "exact": ["s2"]}
    study = chain("weibull(shape=2.5, scale=6)", "weibull(shape=1.7, scale=4)", records=records)
    first, second = (
        integrate.quad(lambda s, end=end: start.pdf(s) * grow.pdf(end - s), *span)[0]
        for end, span in ((8, (2, 5)), (7, (0, 7)))
    )
    assert log_likelihood(study) == pytest.approx(math.log(first * second), abs=1e-3)
    given = integrate.quad(lambda s: start.pdf(s) * grow.pdf(8 - s), 2, 5)[0] / start.sf(2)
    assert log_likelihood(study.replace({"records.entry": "first row"})) == pytest.approx(
        math.log(given), abs=1e-3
    )


@pytest.mark.parametrize("timing", [{"rate": "0.1 * x"}, {"time": "weibull(shape=1, scale=10)", "pace": "x"}])
def test_covariates_hold_from_their_row_on(timing):
    rows = table((1, 2, "s0", 1), (1, 3, "s0", 4), (1, 5, "s1", 9), columns=("unit", "time", "state", "load"))
    records = {"values": rows, "exact": ["s1"], "covariates": {"x": "load"}}
    assert log_likelihood(chain(timing, parameters={"x": 1}, records=records)) == pytest.approx(
        math.log(0.4) - 1.1, abs=1e-4
    )


def test_scheduled_inspections_took_place():
    inspections = {"look": {"every": 2, "finds": {"s1": {"probability": 0.75, "to": "s0"}}}}
    study = chain(
        {"rate": 0.3}, {"rate": 0}, inspections=inspections, records={"values": table((1, 2, "s1"))}
    )
    assert log_likelihood(study) == pytest.approx(math.log(-0.25 * math.expm1(-0.6)), abs=1e-4)


def test_a_factor_that_is_not_learnt_varies_from_unit_to_unit():
    study = chain({"rate": "x"}, factors={"x": "gamma(shape=2, scale=0.1)"}, records=lifetimes([3, 20], 10))
    assert log_likelihood(study) == pytest.approx(math.log(0.2 / 1.3**3 / 4), abs=3e-3)


@pytest.mark.parametrize("unit", [1, 1e6, 1e-5])
def test_a_fit_needs_no_starting_values_in_any_unit(unit):
    times = unit * stats.weibull_min(1.8, scale=5).rvs(60, np.random.default_rng(1))
    data = stats.CensoredData.right_censored(np.minimum(times / unit, 7), times >= 7 * unit)
    shape, _, scale = stats.weibull_min.fit(data, floc=0)
    records = lifetimes(times, 7 * unit, learn=["a", "b"])
    fit = uq.fit(
        chain(
            "weibull(shape=a, scale=b)", horizon=10 * unit, factors={"a": PRIOR, "b": PRIOR}, records=records
        )
    ).fit
    assert [parameter["estimate"] for parameter in fit["parameters"].values()] == pytest.approx(
        [shape, unit * scale], rel=3e-3
    )
    assert fit["aic"] == pytest.approx(fit["minus_2_log_likelihood"] + 4)
    assert not fit["notes"]


def test_the_fit_and_the_posterior_of_a_rate_are_conjugate():
    records = lifetimes([1.0, 2.5, 4.0, 9.0, 30.0], 10, learn=["x"])
    result = uq.run(chain({"rate": "x"}, factors={"x": "gamma(shape=2, scale=0.5)"}, records=records))
    assert result.fit["parameters"]["x"]["estimate"] == pytest.approx(4 / 26.5, rel=1e-3)
    assert result.fit["parameters"]["x"]["stderr"] == pytest.approx(2 / 26.5, rel=1e-2)
    found, exact = result.summary["posterior"]["x"], stats.gamma(6, scale=1 / 28.5)
    assert [found["mean"], found["sd"], *found["ci"]] == pytest.approx(
        [exact.mean(), exact.std(), *exact.interval(0.95)], rel=2e-2
    )
    low, high = result.summary["failure"]["ci"]
    assert low <= 1 - (28.5 / 38.5) ** 6 <= high
    assert float(result.posterior.weight.sum()) == pytest.approx(1)


def test_a_boundary_and_a_ridge_are_named():
    fit = uq.fit(chain({"rate": "x"}, factors={"x": PRIOR}, records=lifetimes([99] * 20, 5, learn=["x"]))).fit
    assert "boundary" in fit["notes"][0]
    assert fit["parameters"]["x"] == {
        "estimate": 0,
        "stderr": None,
        "ci": [0, pytest.approx(0.0192, rel=0.01)],
    }
    records = lifetimes(np.arange(1.0, 30), learn=["x", "y"])
    for rate in ("x * y", "x + y"):
        fit = uq.fit(chain({"rate": rate}, factors={"x": PRIOR, "y": PRIOR}, records=records)).fit
        assert any("'x'" in note and "'y'" in note for note in fit["notes"]), fit


def test_a_posterior_with_two_peaks_has_both():
    records = lifetimes(stats.expon(scale=0.25).rvs(300, np.random.default_rng(2)), learn=["x"])
    result = uq.run(chain({"rate": "x**2"}, factors={"x": "normal(mean=0.3, sd=1.5)"}, records=records))
    draws = result.posterior
    share = float(draws.weight[draws.draws[:, 0] > 0].sum())
    assert share == pytest.approx(1 / (1 + math.exp(-2 * 0.3 * 2 / 1.5**2)), abs=0.03)


def test_tempering_takes_over_on_a_curved_ridge():
    times = stats.expon().rvs(4000, np.random.default_rng(3)).round(0) + 0.05
    factors = dict.fromkeys("xy", "normal(mean=0, sd=1)")
    result = uq.run(
        chain({"rate": "x**2 + y**2"}, factors=factors, records=lifetimes(times, learn=["x", "y"]))
    )
    assert "tempered" in result._findings.facts["records"]["sampler"]
    for parameter in result.summary["posterior"].values():
        assert abs(parameter["mean"]) < 5 * parameter["stderr"]
        assert parameter["sd"] == pytest.approx(math.sqrt(0.5 / times.mean()), rel=0.05)


def test_a_fit_of_two_weibull_stages_whose_scale_varies_by_unit():
    visits = [(2, 0), (3, 0), (3, 1), (4, 1), (5, 0), (5, 2), (6, 1), (7, 2), (8, 1), (9, 2)]
    scores, weights = np.polynomial.hermite_e.hermegauss(30)
    quality = np.exp(0.3 * scores)

    def minus_2_log_likelihood(scale):
        first, second = stats.weibull_min(2.5, scale=scale * quality), stats.weibull_min(2, scale=3 * quality)
        total = 0
        for time, state in visits:
            between = integrate.quad_vec(lambda u, t=time: first.pdf(u) * second.sf(t - u), 0, time)[0]
            chance = (first.sf(time), between, first.cdf(time) - between)[state]
            total -= 2 * np.log(weights @ chance / weights.sum())
        return total

    study = chain(
        {"time": "weibull(shape=2.5, scale=scale * quality)"},
        {"time": "weibull(shape=2, scale=3 * quality)"},
        factors={"scale": PRIOR, "quality": "lognormal(mu=0, sigma=0.3)"},
        records={
            "values": table(*((unit, time, f"s{state}") for unit, (time, state) in enumerate(visits))),
            "exact": [],
            "learn": ["scale"],
        },
    )
    fit = uq.fit(study).fit
    best = fit["parameters"]["scale"]["estimate"]
    below, peak, above = (minus_2_log_likelihood(best * shift) for shift in (0.995, 1, 1.005))
    assert fit["minus_2_log_likelihood"] == pytest.approx(peak, abs=1e-3)
    assert peak < min(below, above)


def test_a_node_is_learnt_while_its_child_varies_by_unit():
    nodes = {
        "site": {"states": ["mild", "harsh"], "table": [0.7, 0.3]},
        "load": {
            "states": ["low", "high"],
            "parents": ["site"],
            "table": {"mild": [0.9, 0.1], "harsh": [0.4, 0.6]},
        },
    }
    network = {"nodes": nodes, "values": {"site": {"mild": 1, "harsh": 2}, "load": {"low": 0.1, "high": 0.3}}}
    times = np.array([1.0, 2.0, 6.0])
    study = chain({"rate": "site * load"}, network=network, records=lifetimes(times, learn=["site"]))
    joint = [
        prior
        * np.prod(
            sum(
                share * site * load * np.exp(-site * load * times)
                for share, load in ((1 - high, 0.1), (high, 0.3))
            )
        )
        for prior, site, high in ((0.7, 1, 0.1), (0.3, 2, 0.6))
    ]
    assert uq.run(study).summary["posterior"]["site"]["mean"] == pytest.approx(
        1 + joint[1] / sum(joint), abs=0.01
    )


def test_intervals_cover_the_truth_with_unseen_repairs():
    rates, rng, held = np.array([[-0.3, 0.3, 0], [0.4, -0.6, 0.2], [0, 0, 0]]), np.random.default_rng(4), 0
    step, back = linalg.expm(rates).cumsum(1), {"back": {"from": "s1", "to": "s0", "rate": 0.4}}
    for _ in range(10):
        states, rows = np.zeros(80, int), []
        for time in range(1, 6):
            states = (rng.random((80, 1)) > step[states]).sum(1)
            rows += [(unit, time, f"s{state}") for unit, state in enumerate(states)]
        records = {"values": table(*rows), "learn": ["x", "y"]}
        study = chain(
            {"rate": "x"},
            {"rate": "y"},
            transitions=back,
            factors=dict.fromkeys("xy", PRIOR),
            records=records,
        )
        found = uq.fit(study).fit["parameters"].values()
        held += sum(
            value["ci"][0] <= truth <= value["ci"][1] for value, truth in zip(found, (0.3, 0.2), strict=True)
        )
    assert held >= stats.binom(20, 0.95).ppf(0.001)


STUDY = """
[factors]
x = "lognormal(median=1, error_factor=10)"
[model]
states = ["up", "down"]
failed = ["down"]
time_unit = "days"
[transitions]
fail = { from = "up", to = "down", rate = "x" }
[records]
file = "records.csv"
exact = ["down"]
learn = ["x"]
[run]
horizon = 10
"""


@pytest.fixture
def fitted(command, tmp_path):
    def fit(content, *more):
        (tmp_path / "study.toml").write_text(STUDY)
        if content is not None:
            (tmp_path / "records.csv").write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )
        code, out, error = command("fit", "study.toml", "--json", *more)
        return json.loads(out)["fit"]["parameters"]["x"]["estimate"] if code == 0 else (code, error)

    return fit


@pytest.mark.parametrize(
    "content",
    [
        "unit,time,state\na,4.5,down\nb,15.5,up\nb,3,up\n",
        "Pumps\n\nUnit;Time;State;note\nä;4,5;DOWN;x\nb;15,5;Up\n".encode("cp1252"),
        "unit\ttime\tstate\na\t4.5\tdown\nb\t15.5\tup\n".encode("utf-16"),
        "unit,start,time,state\na,2020-01-01,2020-01-05 12:00,down\nb,1 Feb 2020,2020-02-16T12:00,up\n",
        "unit,start,time,state\na,01.03.2020,06.03.2020,down\nb,01.03.2020,16.03.2020,up\n",
    ],
)
def test_records_as_people_keep_them(fitted, content):
    assert fitted(content) == pytest.approx(0.05, rel=1e-3)


def test_a_workbook_and_a_data_frame(fitted, tmp_path):
    start = datetime.datetime(2020, 1, 1)
    rows = [
        ("unit", "start", "time", "state"),
        (1, start, start.replace(day=6), "down"),
        (2, start, start.replace(day=16), "up"),
    ]
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("data")
    for row in rows:
        sheet.append(row)
    book.save(tmp_path / "records.xlsx")
    assert fitted(None, "--set", "records.file=records.xlsx") == pytest.approx(0.05, rel=1e-3)
    study = uq.load(tmp_path / "study.toml", {"records.file": "records.xlsx"}).to_dict()
    study["records"] = {"values": pandas.DataFrame(rows[1:], columns=rows[0]), "exact": "down", "learn": "x"}
    assert uq.fit(uq.Study(**study)).fit["parameters"]["x"]["estimate"] == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (
            "unit,time,state\na,1,up\nb,2,dwn\n",
            "unit 'b', row 3: state: unknown state 'dwn'; did you mean 'down'",
        ),
        ("unit,time,state\na,1,up\na,1,down\n", "unit 'a', row 3: row 2 has the same time"),
        ("unit,time,state\na,1,down\na,2,up\n", "unit 'a', row 3: the model has no way from 'down' to 'up'"),
        ("unit,time,state\na,1,up\na,,down\n", "unit 'a', row 3: time is empty"),
        ("unit,time,state\na,-1,up\n", "unit 'a', row 2"),
        ("unit,age,state\na,1,up\n", "unknown column 'time'"),
        ("unit,start,time,state\na,01/02/2020,03/04/2020,up\n", "records.date_order"),
        ("unit,time,state\na,2020-01-02,up\n", "records.start"),
        ("unit,start,time,state\na,43831,43840,up\n", "records.start"),
    ],
)
def test_a_bad_record_is_named(fitted, rows, words):
    code, error = fitted(rows)
    assert (code, words in error) == (2, True), error


def test_fits_are_saved_reported_and_compared(fitted, command, tmp_path):
    fitted("unit,time,state\na,4.5,down\nb,15.5,up\n", "--out", "free")
    assert command("fit", "study.toml", "--set", "records.learn=[]", "--out", "mixed", "--no-plots")[0] == 0
    assert command("report", "free")[0] == 0
    code, out, _ = command("compare", "free", "mixed")
    assert (code, "AIC" in out, (tmp_path / "free" / "records.png").exists()) == (0, True, True)


def test_the_shipped_records_give_back_what_they_were_simulated_from():
    found = uq.fit(shipped("weld_records")).fit["parameters"]
    for name, truth in {"tau": 12, "speed": 1.0}.items():
        assert abs(found[name]["estimate"] - truth) < 3 * found[name]["stderr"]


def test_records_can_make_a_very_rare_state_certain():
    nodes = {"site": {"states": ["a", "b", "c"], "table": [0.6, 1e-6, 0.4 - 1e-6]}}
    network = {"nodes": nodes, "values": {"site": {"a": 0.01, "b": 1, "c": 0.02}}}
    study = chain(
        {"rate": "site"}, network=network, records=lifetimes(np.linspace(0.1, 2, 30), learn=["site"])
    )
    assert uq.run(study).summary["posterior"]["site"]["mean"] == pytest.approx(1)


def test_an_unlikely_sighting_is_not_taken_for_an_impossible_one():
    shocks = {"rate": 0.2, "extreme": 1e-3, "acceleration": "1.3**shocks", "clock": "restart"}
    study = chain("lognormal(median=0.657, error_factor=1.95)", "fixed(value=0.3)", shocks=shocks)
    study = study.replace(
        {"transitions.x": {"from": "s0", "to": "s1", "rate": "5.38 if sojourn > 0.404 else 0.058"}}
    )
    chance = uq.run(study.replace({"run.horizon": 2})).summary["states"]["s0"]["mean"]
    values = {"unit": [1, 2], "time": [2, 10], "state": ["s0", "s2"]}
    fit = uq.fit(study.replace({"records": {"values": values, "learn": []}})).fit
    assert fit["minus_2_log_likelihood"] == pytest.approx(-2 * np.log(chance), abs=0.05)


@pytest.mark.parametrize("time", [1.3, 2.5, 7.0])
def test_the_density_of_an_exact_time_after_a_fixed_delay(time):
    records = {"values": {"unit": [1], "time": [time], "state": ["s2"]}, "learn": [], "exact": ["s2"]}
    fit = uq.fit(chain("weibull(shape=1.7, scale=3)", "fixed(value=0.83)", records=records)).fit
    exact = stats.weibull_min(1.7, scale=3).logpdf(time - 0.83)
    assert fit["minus_2_log_likelihood"] == pytest.approx(-2 * exact, abs=5e-3)


def test_experts_who_disagree_on_a_factor_that_varies_by_unit():
    scale = {"pool": ["uniform(low=3, high=5)", "uniform(low=9, high=12)"]}
    study = chain("weibull(shape=2, scale=x)", factors={"x": scale}, records=lifetimes([3, 20], 10))
    scales = np.concatenate([np.linspace(3, 5, 2001), np.linspace(9, 12, 2001)])
    law, fit = stats.weibull_min(2, scale=scales), uq.fit(study).fit
    exact = -2 * math.log(law.pdf(3).mean() * law.sf(10).mean())
    assert fit["minus_2_log_likelihood"] == pytest.approx(exact, abs=0.006)


def test_timestamps_in_place_of_ages_are_refused_where_inspections_repeat():
    look = {"look": {"every": 1, "finds": {"s0": {"to": "s0"}}}}
    with pytest.raises(uq.StudyError, match="row .*1.7e\\+09 comes after more than .* inspections.look"):
        uq.fit(chain({"rate": 0.1}, inspections=look, records=lifetimes([1.7e9])))
