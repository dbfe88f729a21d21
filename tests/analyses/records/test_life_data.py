"""Life data, repair logs and complete histories, against likelihoods written out by hand."""

import datetime as dt
import math

import numpy as np
import openpyxl
import pandas
import pytest
from scipy import optimize, stats

import mspm_uq as uq
from mspm_uq.analyses.records import likelihood

RATE, SHAPE, SCALE = (f"lognormal(p5={a}, p95={b})" for a, b in ((0.01, 1), (0.5, 8), (1, 100)))
WEIBULL = {"time": "weibull(shape=k, scale=s)"}
AS_OLD = {"rate": "k / s * (age / s)**(k - 1)"}
LATE = {"time": [31, 36, 42, 40, 25, 12], "event": [1, 1, 1, 0, 0, 0], "entry": [28, 30, 35, 30, 10, 0]}
LOG = {
    "unit": list("AAAAAABBBB"),
    "time": [4.1, 9.5, 13.2, 16.8, 18.9, 20, 7.7, 12.4, 14.6, 15],
    "event": [1, 1, 1, 1, 1, 0, 1, 1, 1, 0],
}


def study(records, timing=None, *, repairs=False, **more):
    factors = {"k": SHAPE, "s": SCALE} if timing else {"q": RATE}
    states = {"states": ["up"]} if repairs else {"states": ["up", "down"], "failed": "down"}
    return uq.Study(
        factors=factors,
        model=states | {"time_unit": "year"},
        transitions={"fail": {"from": "up", "to": states["states"][-1], **(timing or {"rate": "q"})}},
        records={
            "learn": list(factors),
            **({"file": records} if hasattr(records, "suffix") else {"values": records}),
            **more,
        },
        run={"horizon": 10},
    )


def estimate(given, name="q"):
    return uq.fit(given).fit["parameters"][name]["estimate"]


def best(minus_log_likelihood, start):
    found = optimize.minimize(
        minus_log_likelihood, start, method="Nelder-Mead", options={"fatol": 1e-9, "xatol": 1e-7}
    )
    return 2 * found.fun


@pytest.fixture(params=["closed form", "solver"])
def fit(request, monkeypatch):
    """Each record is fitted in closed form, and again by a solver that knows nothing of that."""
    if request.param == "solver":
        monkeypatch.setattr(likelihood, "known_paths", lambda *_: None)
    return lambda given: uq.fit(given).fit


def test_late_entry(fit):
    found = fit(study(LATE, WEIBULL))
    assert found["minus_2_log_likelihood"] == pytest.approx(18.703, abs=0.005)
    assert found["parameters"]["k"]["estimate"] == pytest.approx(6.2693, rel=2e-3)


def test_every_kind_of_censoring(fit):
    rows = {
        "after": [0, 2, "", "", 5],
        "time": [2, 6, 4, 9, 5],
        "event": [1, 1, 1, 0, 1],
        "count": [2, 3, 1, 4, 0],
    }

    def by_hand(x):
        law = stats.weibull_min(x[0], scale=x[1])
        return -(2 * law.logcdf(2) + 3 * np.log(law.cdf(6) - law.cdf(2)) + law.logpdf(4) + 4 * law.logsf(9))

    assert fit(study(rows, WEIBULL))["minus_2_log_likelihood"] == pytest.approx(
        best(by_hand, [1, 8]), abs=0.005
    )


@pytest.mark.parametrize("tied", [False, True])
def test_repairs_as_bad_as_old(fit, tied):
    log = {name: cells + cells[1:2] * tied for name, cells in LOG.items()}
    times = np.array(log["time"])[np.array(log["event"]) == 1]

    def by_hand(x):
        return (
            (20 / x[1]) ** x[0]
            + (15 / x[1]) ** x[0]
            - np.log(x[0] / x[1] * (times / x[1]) ** (x[0] - 1)).sum()
        )

    found = fit(study(log, AS_OLD, repairs=True))
    assert found["minus_2_log_likelihood"] == pytest.approx(best(by_hand, [2, 9]), abs=0.005)


def test_repairs_as_good_as_new(fit):
    lives, cut = [4.1, 5.4, 3.7, 3.6, 2.1, 7.7, 4.7, 2.2], [1.1, 0.4]

    def by_hand(x):
        law = stats.weibull_min(x[0], scale=x[1])
        return -law.logpdf(lives).sum() - law.logsf(cut).sum()

    found = fit(study(LOG, WEIBULL, repairs=True))
    assert found["minus_2_log_likelihood"] == pytest.approx(best(by_hand, [2, 5]), abs=0.005)


def test_the_rows_of_a_state_that_returns_to_itself_are_all_its_firings(fit):
    rows = {"unit": "AAA", "time": [1, 2.5, 6], "state": ["up"] * 3}
    given = study({**rows, "unit": list(rows["unit"])}, repairs=True, exact="up")
    assert fit(given)["parameters"]["q"]["estimate"] == pytest.approx(0.5, rel=2e-3)


def test_failure_modes_into_one_state(fit):
    rows = {"time": [1, 2, 3, 4, 10], "event": ["fail", "Snap", "snap", "fail", 0], "count": [1, 2, 1, 1, 1]}
    both = {"factors.r": RATE, "transitions.snap": {"from": "up", "to": "down", "rate": "r"}}
    found = fit(study(rows).replace(both | {"records.learn": ["q", "r"]}))["parameters"]
    assert [found[name]["estimate"] for name in "qr"] == pytest.approx([2 / 22, 3 / 22], rel=2e-3)


def three_states(rows, **keys):
    names = {
        "crack": ("sound", "cracked", "a"),
        "leak": ("cracked", "leaking", "b"),
        "snap": ("sound", "leaking", "c"),
    }
    used = dict(list(names.items())[: 3 if keys.get("complete") else 2])
    return uq.Study(
        factors={rate: RATE for *_, rate in used.values()},
        model={"states": ["sound", "cracked", "leaking"], "failed": "leaking"},
        transitions={name: {"from": a, "to": b, "rate": rate} for name, (a, b, rate) in used.items()},
        records={
            "values": dict(zip(("unit", "time", "state"), zip(*rows, strict=True), strict=True)),
            "learn": [rate for *_, rate in used.values()],
            **keys,
        },
        run={"horizon": 10},
    )


def test_complete_histories(fit):
    rows = [(1, 2, "cracked"), (1, 5, "leaking"), (2, 3, "cracked"), (2, 4, "leaking"), (3, 4, "leaking")]
    found = fit(three_states([*rows, (4, 6, "leaking"), (5, 5, "sound")], complete=True))["parameters"]
    assert [found[name]["estimate"] for name in "abc"] == pytest.approx([2 / 20, 2 / 4, 2 / 20], rel=2e-3)


def test_a_visit_to_a_unit_that_is_still_in_an_exact_state(fit):
    rows = [(1, 2, "cracked"), (1, 5, "leaking"), (2, 3, "cracked"), (2, 9, "cracked")]
    found = fit(three_states(rows, exact=["cracked", "leaking"]))
    assert found["minus_2_log_likelihood"] == pytest.approx(14.060, abs=0.005)


def test_a_recorded_transition_beside_inspections_that_are_not():
    """Inspections renew the unit at 4 and 8, so its clock reads 3, 1, 1 and 3 at its rows."""
    log = {"unit": [1] * 4, "time": [3, 5, 9, 11.5], "event": ["fail", "fail", "fail", 0]}
    given = study(log, WEIBULL, repairs=True, learn=["s"]).replace(
        {
            "transitions.fail.time": "weibull(shape=2, scale=s)",
            "inspections.swap": {"every": 4, "finds": {"up": {"to": "up"}}},
        }
    )
    squares = 3**2 + 1 + 1 + 3**2 + 1 + 2.5**2
    assert estimate(given, "s") == pytest.approx(math.sqrt(squares / 3), rel=2e-3)


def test_covariates_that_hold_from_each_entry(fit):
    rows = {"unit": [1, 1, 2], "entry": [0, 4, 1], "time": [4, 6, 9], "event": [0, 1, 1], "hot": [1, 3, 2]}
    given = study(rows, covariates={"hot": "hot"}).replace(
        {"parameters.hot": 1, "transitions.fail.rate": "q * hot"}
    )
    assert fit(given)["parameters"]["q"]["estimate"] == pytest.approx(2 / (4 + 6 + 16), rel=2e-3)


def test_late_entry_with_a_frailty(fit):
    """With a gamma frailty of shape 2, survival is (1 + q t / 2)^-2."""
    times, events, entries = map(np.array, LATE.values())

    def by_hand(x):
        return -(
            events * np.log(x[0] / (1 + x[0] * times / 2))
            - 2 * np.log((2 + x[0] * times) / (2 + x[0] * entries))
        ).sum()

    given = study(LATE).replace({"factors.z": "gamma(shape=2, scale=0.5)", "transitions.fail.rate": "q * z"})
    assert fit(given)["minus_2_log_likelihood"] == pytest.approx(best(by_hand, [0.1]), abs=0.01)


def test_the_calendar_year_as_a_covariate():
    rows = {
        "time": [5, 10, 4, 10],
        "event": [1, 0, 1, 0],
        "count": [10, 5, 15, 4],
        "year": [2000, 2000, 2010, 2010],
    }
    changes = {
        "parameters.year": 2000,
        "factors.b": "normal(mean=0, sd=1)",
        "transitions.fail.rate": "q * exp(b * year)",
    }
    found = uq.fit(
        study(rows, covariates={"year": "year"}).replace(changes | {"records.learn": ["q", "b"]})
    ).fit
    assert found["parameters"]["b"]["estimate"] == pytest.approx(math.log(1.5) / 10, rel=0.01)
    assert found["parameters"]["b"]["stderr"] == pytest.approx(math.sqrt(1 / 10 + 1 / 15) / 10, rel=0.02)


@pytest.mark.parametrize("law", ["weibull(shape=k, scale=s)", "lognormal(mu=log(s), sigma=k)"])
def test_a_likelihood_with_no_maximum_says_so(law, tmp_path):
    result = uq.fit(study({"time": [5, 10], "event": [0, 1]}, {"time": law}), out=tmp_path)
    assert result.fit["aic"] is None and "no maximum" in result.warnings[0]
    assert "no maximum" in (tmp_path / "report.html").read_text("utf-8")


def test_a_rate_near_zero_gets_a_profile_interval():
    """Beside a known rate of 0.029, three failures in 100 years leave 0.001 for the other."""
    given = study({"time": [10, 70], "event": [1, 0], "count": [3, 1]}).replace(
        {"transitions.fail.rate": "q + 0.029"}
    )
    high = (
        optimize.brentq(lambda rate: 3 * np.log(rate / 0.03) - 100 * (rate - 0.03) + 1.92073, 0.03, 1) - 0.029
    )
    assert uq.fit(given).fit["parameters"]["q"]["ci"] == pytest.approx([0, high], rel=0.01)


def test_readings_at_time_0_may_be_wrong():
    pairs = {"aa": 62, "ab": 28, "ba": 6, "bb": 4}
    rows = [(unit, 2 * at, state, n) for unit, n in pairs.items() for at, state in enumerate(unit)]
    found = uq.fit(
        uq.Study(
            factors={"q": RATE},
            model={"states": ["a", "b"]},
            transitions={"f": {"from": "a", "to": "b", "rate": "q"}},
            records={
                "values": pandas.DataFrame(rows, columns=["unit", "time", "state", "n"]),
                "learn": "q",
                "count": "n",
                "reported": {"a": {"b": 0.1}, "b": {"a": 0.1}},
            },
            run={"horizon": 10},
        )
    ).fit
    assert found["minus_2_log_likelihood"] == pytest.approx(190.390, abs=0.005)


def test_the_kaplan_meier_curve_allows_for_late_entry():
    findings = uq.fit(study(LATE, WEIBULL))._findings
    recorded = dict(
        zip(np.round(findings.labels["record_time"], 3), findings["records_curve"][0], strict=True)
    )
    assert [recorded[time] for time in (29.4, 33.6, 37.8, 42)] == pytest.approx([1, 2 / 3, 4 / 9, 0])


def test_the_fitted_curve_of_a_repair_log_is_its_cumulative_intensity():
    result = uq.fit(study(LOG, AS_OLD, repairs=True))
    k, s = (result.fit["parameters"][name]["estimate"] for name in "ks")
    recorded, _, _, fitted = result._findings["records_curve"][:, -1]
    assert recorded == 5 and fitted == pytest.approx((20 / s) ** k, rel=2e-3)


@pytest.mark.parametrize(
    "text",
    [
        "time,event\n2.5,1.0\n7.5,0.0",
        "TIME;Event\n2,5;TRUE\n7,5;FALSE",
        "Time;EVENT\n2,5;1,0\n7,5;0,0",
        "time\tevent\tcount\n2.5\tyes\t1\n7.5\tNo\t1\n3\tyes\t0",
        "time,event,note\n2.5,down,x\n7.5,up,y",
        "time,event\n21915:00,1\n65745:00:00,0",
        "start,time,event\n01-Jan-98,02-Jul-00 3:00 AM,1\n31/12/97 12:00 AM,1/7/05 9:00 am,0",
    ],
)
def test_life_data_as_people_save_it(text, tmp_path):
    (tmp_path / "lives.csv").write_text(text)
    assert estimate(study(tmp_path / "lives.csv")) == pytest.approx(0.1, rel=1e-3)


def test_frames_and_durations_from_python():
    frame = pandas.DataFrame(
        {"time": pandas.to_timedelta([913.125, 2739.375], "D"), "event": [True, False]}, index=[7, 3]
    )
    for values in (frame, frame.to_dict(), {name: cells.to_numpy() for name, cells in frame.items()}):
        assert estimate(study(values)) == pytest.approx(0.1, rel=1e-3)
    with pytest.raises(uq.StudyError, match="two columns are called 'time'"):
        study(frame[["time", "time", "event"]])


@pytest.mark.parametrize(
    ("rows", "keys", "words"),
    [
        ({"time": [1, 2], "censored": [0, 1]}, {}, "never guessed"),
        ({"time": [1, 2], "censored": [0, 1]}, {"event": "censored"}, "say what each value means"),
        ({"time": [1, 2], "event": [1, 2]}, {}, "row 2: event: '2' is neither 0 nor 1"),
        ({"time": [1, 2], "event": [1, 1], "entry": [0, 3]}, {}, "row 2: entry is later"),
        ({"time": [1, 2], "event": [1, 1], "after": [0, 3]}, {}, "row 2: after is later"),
        ({"time": [1, 2], "event": [1, 1], "unit": [1, 1]}, {}, "this is a repair log"),
        ({"time": [1], "event": [1], "count": [0]}, {}, "every count is 0"),
        ({"time": [1, math.inf], "event": [1, 0]}, {}, "not a finite number"),
        ({"time": [1], "event": [1], "maker": ["Acme"]}, {"covariates": {"c": "maker"}}, "is text.*Code it"),
    ],
)
def test_what_cannot_be_read_is_refused(rows, keys, words):
    with pytest.raises(uq.StudyError, match=words):
        uq.fit(study(rows, **keys).replace({"parameters.c": 1, "transitions.fail.rate": "q * c"}))


def test_a_tie_between_renewals_is_refused():
    with pytest.raises(uq.StudyError, match="a life of no length"):
        uq.fit(study({name: cells + cells[:1] for name, cells in LOG.items()}, WEIBULL, repairs=True))


def test_an_empty_entry_is_from_new():
    result = uq.fit(study({"time": [1, 2], "event": [1, 0], "entry": [0.5, ""]}))
    assert result.fit["parameters"]["q"]["estimate"] == pytest.approx(1 / 2.5, rel=1e-3)
    assert "entry is empty in row 2" in result.warnings[0]


def workbook(path, change=None, rows=((2.5, 1), (7.5, 0))):
    book = openpyxl.Workbook()
    for row in (("time", "event"), *rows):
        book.active.append(row)
    if change:
        change(book)
    book.save(path / "lives.xlsx")
    return path / "lives.xlsx"


def second_sheet(state):
    def change(book):
        sheet = book.create_sheet("old", 0)
        sheet.append(("unit", "time", "event", "start"))
        sheet.append((1, 50, 1, 0))
        book.active, sheet.sheet_state = 1, state

    return change


def test_workbooks_that_give_the_clean_answer(tmp_path):
    spans = ((dt.timedelta(913.125), 1), (dt.timedelta(2739.375), 0))
    assert estimate(study(workbook(tmp_path, rows=spans))) == pytest.approx(0.1, rel=1e-3)
    assert estimate(study(workbook(tmp_path, second_sheet("hidden")))) == pytest.approx(0.1, rel=1e-3)
    mixed = workbook(tmp_path, rows=(("2,500", True), (7.5, False)))
    assert estimate(study(mixed, decimal=",")) == pytest.approx(0.1, rel=1e-3)
    hidden = workbook(tmp_path, lambda book: setattr(book.active.row_dimensions[3], "hidden", True))
    with pytest.raises(uq.StudyError, match=r"hidden or filtered out \(3\); set hidden_rows"):
        uq.fit(study(hidden))
    assert estimate(study(hidden, hidden_rows="read")) == pytest.approx(0.1, rel=1e-3)
    assert estimate(study(hidden, hidden_rows="skip")) == pytest.approx(0.4, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda book: book.active.append(("=A2*2", "=B2")), "A4 is a formula with no saved value"),
        (lambda book: book.active.append(("#DIV/0!", 1)), "A4 holds the error #DIV/0!"),
        (lambda book: book.active.append(("1,250", 1)), "ambiguous"),
        (second_sheet("visible"), "name one as `sheet`"),
    ],
)
def test_workbooks_that_are_refused(change, words, tmp_path):
    with pytest.raises(uq.StudyError, match=words):
        uq.fit(study(workbook(tmp_path, change)))
