"""Records and registers in the forms that people keep, against closed forms; and what is refused as doubtful,
with the keys that settle it.
"""

import math
import re
import tomllib

import numpy as np
import pytest
from scipy import optimize, stats

import mspm_uq as uq
from mspm_uq.analyses.records import likelihood

RATE, SHAPE, SCALE = (f"lognormal(p5={a}, p95={b})" for a, b in ((0.01, 1), (0.5, 6), (2, 200)))
WEIBULL = {
    "factors": {"q": False, "k": SHAPE, "s": SCALE},
    "records.learn": ["k", "s"],
    "transitions.fail": {"time": "weibull(shape=k, scale=s)"},
}
REPAIRS = {"model": {"states": ["up"], "failed": False}, "transitions.fail.to": "up"}
BASE = uq.Study(
    factors={"q": RATE},
    model={"states": ["up", "down"], "failed": "down"},
    transitions={"fail": {"from": "up", "to": "down", "rate": "q"}},
    run={"horizon": 10},
)


def study(rows, *changes, **keys):
    source = {"values": rows} if isinstance(rows, dict) else {"file": str(rows)}
    merged = {"records": {"learn": "q", **source, **keys}}
    for change in changes:
        merged |= change
    return BASE.replace(merged)


def estimate(given, name="q"):
    return uq.fit(given).fit["parameters"][name]["estimate"]


def deviance(given):
    return uq.fit(given).fit["minus_2_log_likelihood"]


def least_deviance(log_likelihood, start):
    options = {"fatol": 1e-9, "xatol": 1e-7}
    return (
        2 * optimize.minimize(lambda x: -log_likelihood(*x), start, method="Nelder-Mead", options=options).fun
    )


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return tmp_path / "table.csv"

    return save


@pytest.fixture(params=["closed form", "solver"])
def either_method(request, monkeypatch):
    if request.param == "solver":
        monkeypatch.setattr(likelihood, "known_paths", lambda *_: None)


@pytest.mark.parametrize("text", ["time\n3\n8\n9", "Serial no;Time\nA;3\nB;8\nC;9", "time,count\n2,1\n9,2"])
def test_a_bare_list_is_of_failures(text, saved):
    assert estimate(study(saved(text))) == pytest.approx(3 / 20, rel=1e-3)


def test_a_list_beside_another_column_may_hide_its_censoring(saved):
    path = saved("time,outcome code\n3,x\n8,x\n9,y")
    with pytest.raises(uq.StudyError, match=r'records.event: .*records.ignore = \["outcome code"\]'):
        study(path)
    assert estimate(study(path, ignore="outcome code")) == pytest.approx(3 / 20, rel=1e-3)
    coded = study(path, event="outcome code", codes={"x": "down", "y": "up"})
    assert estimate(coded) == pytest.approx(2 / 20, rel=1e-3)


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        ("0,3,4|3,7,6|5,5,1|9,inf,8", {}),
        (",3,4|3,7,6|5,5,1|9,,8", {}),
        ("-Inf,3,4|3,7,6|5,5,1|9,Infinity,8", {}),
        ("NA,3,4|3,7,6|5,5,1|9,NA,8", {}),
        ("0,3,4,1|3,7,6,1|,5,1,1|9,inf,8,0", {}),
        (",3,4,left|3,7,6,interval|,5,1,exact|9,,8,right", {}),
        ("3,,4,Left censored|3,7,6,Interval-censored|5,5,1,Failed|9,9,8,Suspended", {}),
        ("3,3,4,L|3,7,6,I|5,5,1,F|9,9,8,R", {"codes": {"L": "down", "I": "down", "F": "down", "R": "up"}}),
        ("3,3,4,LEFT|3,7,6,1|5,5,1,1|9,9,8,0", {"codes": {"left": "down"}}),
        (
            "3,,4,2.0|3,7,6,3.0|5,,1,1.0|9,,8,0.0",
            {"codes": {0: "right", 1: "exact", 2: "left", 3: "interval"}},
        ),
    ],
)
def test_each_way_to_write_censoring_gives_one_likelihood(rows, keys, saved):
    def log_likelihood(k, s):
        law = stats.weibull_min(k, scale=s)
        return 4 * law.logcdf(3) + 6 * np.log(law.cdf(7) - law.cdf(3)) + law.logpdf(5) + 8 * law.logsf(9)

    header = ["from", "to", "count", "event"][: rows.split("|")[0].count(",") + 1]
    path = saved("\n".join([",".join(header), *rows.split("|")]))
    found = deviance(study(path, WEIBULL, after="from", time="to", **keys))
    assert found == pytest.approx(least_deviance(log_likelihood, [1, 8]), abs=0.005)


def test_open_bounds_beside_dates(saved):
    path = saved("start,after,time,count\n2020-01-01,2020-01-01,2020-01-11,1\n2020-01-01,2020-01-11,,3")
    assert estimate(study(path, {"model.time_unit": "day"})) == pytest.approx(math.log(4 / 3) / 10, rel=1e-3)


def test_left_and_right_may_be_two_failure_modes():
    rows = {"time": [2, 3, 5, 10], "event": ["left", "right", "left", 0]}
    assert estimate(study(rows, codes={"left": "down", "right": "down"})) == pytest.approx(3 / 20, rel=1e-3)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ({"time": [2, 3], "event": ["interval", "right"]}, "row 1: an interval needs two different bounds"),
        (
            {"after": [1, 6], "time": [2, 999], "event": ["interval", "right"]},
            "row 2: 'right' goes with one time",
        ),
        ({"after": [1, 6], "time": [2, math.inf], "event": [1, 1]}, "row 2: a failure needs a finite time"),
        ({"after": ["", 2], "time": [2, 4]}, "row 1: after is empty; write 0"),
        ({"after": [1, ""], "time": [2, ""]}, "row 2: it has no time"),
        ({"time": [2, 3], "event": ["F", "F"]}, "records.codes: .*F may mean failed or false"),
        ({"unit": [1, 1], "entry": [0, 2], "time": [3, 5], "event": [0, 1]}, "row 2: .*they overlap"),
        (
            {"unit": [1, 2], "time": [0, 2], "state": ["down", "up"]},
            "row 1: the unit is found failed at age 0",
        ),
    ],
)
def test_rows_that_contradict_themselves_are_refused(rows, words):
    with pytest.raises(uq.StudyError, match=words):
        study(rows)


AT_ZERO = {"time": [0, 0, 3, 8, 9, 20], "event": [1, 1, 1, 1, 0, 0]}
AT_ZERO_AS_STATES = {"unit": list(range(6)), "time": AT_ZERO["time"], "state": ["down"] * 4 + ["up"] * 2}


@pytest.mark.usefixtures("either_method")
def test_a_failure_at_age_0_counts_with_the_hazard_there():
    assert estimate(study(AT_ZERO)) == pytest.approx(4 / 40, rel=1e-3)
    assert estimate(study(AT_ZERO_AS_STATES, exact="down")) == pytest.approx(4 / 40, rel=1e-3)
    log = {"unit": [1] * 4, "time": [0, 0, 4, 12], "event": [1, 1, 1, 0]}
    assert estimate(study(log, REPAIRS)) == pytest.approx(3 / 12, rel=1e-3)
    time, event = np.array(list(AT_ZERO.values()))
    rising = study(AT_ZERO, {"transitions.fail.rate": "q * exp(age / 10)"})
    assert estimate(rising) == pytest.approx(event.sum() / (10 * np.expm1(time / 10)).sum(), rel=1e-3)


@pytest.mark.parametrize("timing", [WEIBULL, {"transitions.fail.rate": "q * age"}])
def test_a_failure_at_age_0_is_refused_where_it_has_no_density(timing):
    with pytest.raises(uq.StudyError, match=r"row 1: its event is at age 0.*`after`"):
        study(AT_ZERO, timing)


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        (AT_ZERO, {}),
        (AT_ZERO | {"entry": [0] * 6}, {}),
        (AT_ZERO_AS_STATES, {"exact": "down"}),
        (
            {
                name: cells + [{"unit": 5, "time": 0, "state": "up"}[name]]
                for name, cells in AT_ZERO_AS_STATES.items()
            },
            {"exact": "down"},
        ),
    ],
)
@pytest.mark.parametrize("timing", [{}, {"transitions.fail": {"time": "weibull(shape=1, scale=1/q)"}}])
def test_units_that_are_dead_on_arrival_give_their_share(rows, keys, timing):
    share = {"factors.dead": "beta(a=1, b=1)", "model.initial": {"down": "dead", "up": "1 - dead"}}
    fit = uq.fit(study(rows, share, timing, learn=["q", "dead"], **keys)).fit
    assert [found["estimate"] for found in fit["parameters"].values()] == pytest.approx(
        [2 / 40, 2 / 6], rel=2e-3
    )
    exact = 2 * math.log(1 / 3) + 4 * math.log(2 / 3) + 2 * math.log(2 / 40) - 2
    assert fit["minus_2_log_likelihood"] == pytest.approx(-2 * exact, abs=0.005)


def test_rows_at_time_0_are_evidence_of_a_learnt_start():
    rows = {"unit": [1, 2], "time": [0, 0], "state": ["flawed", "up"], "count": [3, 9]}
    changes = {
        "model": {"states": ["up", "flawed", "down"], "initial": {"flawed": "p", "up": "1 - p"}},
        "factors": {"q": False, "p": "beta(a=1, b=1)"},
        "parameters.q": 0.1,
    }
    assert estimate(study(rows, changes, learn="p", count="count"), "p") == pytest.approx(0.25, rel=2e-3)


GAPS = {
    "unit": [1] * 6,
    "entry": [0, 2, 12, 15, 30, 30],
    "time": [2, 6, 15, 19, 33, 35],
    "event": [1, 0, 1, 0, 1, 0],
}
SPELLS = np.array([[0, 6], [12, 19], [30, 35]])


@pytest.mark.usefixtures("either_method")
def test_a_gap_in_the_watch_adds_no_exposure():
    assert estimate(study(GAPS, REPAIRS)) == pytest.approx(3 / 18, rel=1e-3)
    rising = study(GAPS, REPAIRS, {"transitions.fail.rate": "q * age"})
    assert estimate(rising) == pytest.approx(3 / (np.diff(SPELLS**2).sum() / 2), rel=1e-3)
    lives = {"unit": [1, 1, 2], "entry": [0, 10, 0], "time": [4, 13, 5], "event": [0, 1, 0]}
    squared = {"transitions.fail": {"time": "weibull(shape=2, scale=q**-0.5)"}}
    assert estimate(study(lives, squared)) == pytest.approx(1 / (16 + 69 + 25), rel=1e-3)


@pytest.mark.usefixtures("either_method")
def test_what_a_unit_showed_before_a_gap_bears_on_it_after():
    """With a gamma frailty of shape 2, survival is (1 + q t / 2)^-2, and each spell is given its start."""
    lives = {"unit": [1, 1, 2, 3], "entry": [1, 10, 0, 0], "time": [4, 13, 5, 2], "event": [0, 1, 0, 1]}
    entry, time, event = (np.array(lives[name]) for name in ("entry", "time", "event"))

    def log_likelihood(q):
        return (event * np.log(q / (1 + q * time / 2)) - 2 * np.log((2 + q * time) / (2 + q * entry))).sum()

    frail = {"factors.z": "gamma(shape=2, scale=0.5)", "transitions.fail.rate": "q * z"}
    assert deviance(study(lives, frail)) == pytest.approx(least_deviance(log_likelihood, [0.1]), abs=0.01)


def test_renewals_go_on_unseen_in_a_gap():
    """A gamma life of shape 2 is two stages. After a gap of length g from a renewal, the second has begun
    with probability (1 - exp(-2 q g)) / 2.
    """
    log = {"unit": [1] * 3, "entry": [0, 7, 9], "time": [4, 9, 14], "event": [1, 1, 0]}

    def log_likelihood(q):
        second = -np.expm1(-2 * q * 3) / 2
        after_gap = (second * q + (1 - second) * q * q * 2) * np.exp(-2 * q)
        return (
            stats.gamma.logpdf(4, 2, scale=1 / q) + np.log(after_gap) + stats.gamma.logsf(5, 2, scale=1 / q)
        )

    stages = {"transitions.fail": {"time": "gamma(shape=2, scale=1 / q)"}}
    assert deviance(study(log, stages, REPAIRS)) == pytest.approx(
        least_deviance(log_likelihood, [0.4]), abs=0.01
    )


def test_the_mean_cumulative_function_leaves_out_the_gaps():
    rows = {name: [*cells, extra] for (name, cells), extra in zip(GAPS.items(), (2, 0, 35, 0), strict=True)}
    rows = {name: [*cells, extra] for (name, cells), extra in zip(rows.items(), (2, 0, 9, 1), strict=True)}
    recorded, _, _, fitted = uq.fit(study(rows, REPAIRS))._findings["records_curve"][:, -1]
    assert recorded == pytest.approx(3 / 2 + 1) and fitted == pytest.approx(35 * 4 / 53, rel=2e-3)


def damaged(growth):
    return {"transitions": False, "damage": {**growth, "threshold": 50}}


def test_each_specimen_may_have_one_reading():
    time, depth = np.array([[2, 2, 5, 5, 8], [0.7, 1.3, 2.1, 2.9, 3.6]])
    line = damaged({"growth": "q"})
    for part in (slice(None), slice(None, None, 2)):
        rows = {"time": time[part], "depth": depth[part]}
        slope = time[part] @ depth[part] / (time[part] @ time[part])
        assert estimate(study(rows, line, damage="depth", sd=0.3)) == pytest.approx(slope, rel=1e-3)
    gamma = damaged({"gamma": {"shape_rate": 3, "scale": "q"}})
    found = estimate(study({"time": time, "depth": depth}, gamma, damage="depth"))
    assert found == pytest.approx(depth.sum() / (3 * time.sum()), rel=1e-3)
    series = {"time": time[::2], "depth": depth[::2]}
    with pytest.raises(uq.StudyError, match=r"records\.unit: the readings do not say whose"):
        study(series, gamma, damage="depth")
    for unit, scale in (("all rows", 3.6 / 24), ("each row", 6.4 / 45)):
        assert estimate(study(series, gamma, damage="depth", unit=unit)) == pytest.approx(scale, rel=1e-3)


def test_a_column_called_sd_is_the_error_of_the_readings(saved):
    path = saved("unit,time,depth,SD\n1,2,1,0.1\n2,2,2,0.2")
    assert estimate(study(path, damaged({"growth": "q"}), damage="depth")) == pytest.approx(0.6, rel=1e-3)


@pytest.mark.parametrize("codes", [{1: "up", 2: "down"}, {"1.0": "up", "2.0": "down"}, {}])
@pytest.mark.parametrize(
    "text", ["unit,time,state\nA,1,1.0\nA,4,2.0\nB,6,1", "unit;time;state\nA;1;1,0\nA;4;2,0\nB;6;1,00"]
)
def test_a_state_code_may_be_saved_as_a_decimal(text, codes, saved):
    assert estimate(study(saved(text), exact="down", codes=codes)) == pytest.approx(0.1, rel=1e-3)


YEARS, HOURS = {"model.time_unit": "year"}, {"model.time_unit": "hour"}
DOUBTS = {
    "years": (
        "time,event,built\n2006,1,2000\n2014,0,2000",
        YEARS,
        {"start": "built", "time_format": "calendar year"},
        1 / 20,
    ),
    "years as ages": ("time,event\n2000,1\n2000,0", {}, {"time_format": "number"}, 1 / 4000),
    "years in months": (
        "time,event,from\n2006,1,2000\n2014,0,2000",
        {"model.time_unit": "months", "records.start": "from"},
        {"time_format": "calendar year"},
        1 / 240,
    ),
    "serials": (
        "start,time,event\n40000,41461,1\n40000,45844,0",
        YEARS,
        {"start": "start", "time_format": "serial date"},
        1 / 20,
    ),
    "serials as ages": ("time,event\n41000,1\n44000,0", {}, {"time_format": "number"}, 1 / 85000),
    "a meter": (
        "start,time,event\n40000,41000,1\n40000,44000,0",
        HOURS | {"records.start": "start"},
        {"time_format": "number"},
        1 / 5000,
    ),
    "another start": ("start,time,event\n1,4,1\n2,6,0", {}, {"ignore": ["start"]}, 1 / 10),
    "year first": (
        "start,time,event\n19/03/04,19/03/08,1\n19/03/04,19/03/10,0",
        {"model.time_unit": "day"},
        {"date_order": "year-first"},
        1 / 10,
    ),
    "0 and 1": (
        "unit,time,state\nA,4,1\nB,6,0",
        {"records.exact": "down"},
        {"codes": {"0": "up", "1": "down"}},
        1 / 10,
    ),
    "1 and 2": (
        "unit,time,state\nA,4,2\nB,6,1",
        {"records.exact": "down"},
        {"codes": {"1": "up", "2": "down"}},
        1 / 10,
    ),
    "one log": ("time,event\n4,1\n7,1\n10,0", REPAIRS, {"unit": "all rows"}, 2 / 10),
    "many logs": ("time,event\n4,1\n7,1\n10,0", REPAIRS, {"unit": "each row"}, 2 / 21),
    "one unit's visits": ("time,state\n4,up\n8,down", {"records.exact": "down"}, {"unit": "all rows"}, 1 / 8),
    "a count": ("time,event,No. of units\n4,1,3\n6,0,8", {}, {"count": "No. of units"}, 3 / 60),
    "no count": ("time,event,weight (kg)\n4,1,3\n6,0,8", {}, {"ignore": ["weight (kg)"]}, 1 / 10),
    "an entry": ("time,event,Age_at_entry\n4,1,3\n6,0,2", {}, {"entry": "Age_at_entry"}, 1 / 5),
    "a unit": ("Asset ID,time,event\nA,4,0\nA,6,1", {}, {"unit": "Asset ID"}, 1 / 6),
    "case": ("unit,time,event\np1,4,1\nP1,6,0", {}, {"unit_names": "exact"}, 1 / 10),
    "padding": ("unit,time,event\nP-7,4,1\nP-007,6,0", {}, {"unit_names": "exact"}, 1 / 10),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_a_doubt_is_refused_and_the_advice_settles_it(doubt, saved):
    text, changes, settling, rate = DOUBTS[doubt]
    with pytest.raises(uq.StudyError) as refusal:
        study(saved(text), changes)
    for key, value in settling.items():
        assert f"records.{key}" in str(refusal.value)
        words = [value] if isinstance(value, str) else value.values() if isinstance(value, dict) else value
        assert all(f'"{word}"' in str(refusal.value) for word in words)
    assert estimate(study(saved(text), changes, **settling)) == pytest.approx(rate, rel=1e-3)


def test_the_advice_on_codes_can_be_pasted():
    rows = {"unit": [1, 2], "time": [4, 6], "state": [1, 0]}
    with pytest.raises(uq.StudyError) as refusal:
        study(rows, exact="down")
    codes = tomllib.loads("codes = " + re.search(r"\{.*\}", str(refusal.value))[0])
    assert estimate(study(rows, exact="down", **codes)) == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "changes", "rate"),
    [
        ("time,event\n1950,1\n2000,0", HOURS, 1 / 3950),
        ("time,event\n31000,1\n44000,0", {"model.time_unit": "km"}, 1 / 75000),
        ("time,event\n31000,1\n44000,0", {"run.horizon": 50000}, 1 / 75000),
        ("from,time,event\n2000,2006,1\n2000,2014,0", YEARS | {"records.start": "from"}, 1 / 20),
        (
            "id,No,time,event,weight,status\na,1,1,1,2.5,ok\nb,2,2,0,3,ok\nc,3,3,0,1,new\nd,4,4,0,1,ok",
            {},
            1 / 10,
        ),
        ("unit,time,event,n\n1.1,4,1,1\n1.01,6,0,1", {}, 1 / 10),
        ("start,time,event\n25/03/19,02/04/19,1\n13/03/19,25/03/19,0", {"model.time_unit": "day"}, 1 / 20),
    ],
)
def test_ordinary_files_open_without_a_word(text, changes, rate, saved):
    result = uq.fit(study(saved(text), changes))
    assert result.fit["parameters"]["q"]["estimate"] == pytest.approx(rate, rel=1e-3)
    assert not result.warnings


def fleet(path, *changes, **keys):
    wear = {"factors": False, "transitions.fail": {"time": "weibull(shape=2, scale=40)"}}
    merged = wear | {"fleet": {"file": str(path), "ahead": 5, **keys}}
    for change in changes:
        merged |= change
    return uq.run(BASE.replace(merged)).summary["fleet"]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("unit,age,count\nold,30,7\nnew,10,20\nnone,5,0", {}),
        ("Age;Count\n30;7,0\n10;20,0", {}),
        ("unit,age,qty\nold,30,7\nnew,10,20", {"count": "qty"}),
        ("built,count\n1995,7\n2015,20", {"start": "built", "today": 2025}),
    ],
)
def test_a_register_counts_its_units(text, keys, saved):
    chances = -np.expm1((np.array([30, 10]) ** 2 - np.array([35, 15]) ** 2) / 1600)
    found = fleet(saved(text), **keys)
    assert found["units"] == 27 and found["failures"]["mean"] == pytest.approx(chances @ [7, 20], rel=1e-3)
    assert found["at_least"][0]["mean"] == pytest.approx(1 - np.prod((1 - chances) ** [7, 20]), rel=1e-3)


@pytest.mark.parametrize(("name", "keys"), [("sd", {}), ("Std dev", {"sd": "Std dev"})])
def test_each_reading_of_a_register_has_its_own_error(name, keys, saved):
    def chance(reading, error):
        """The depth at age 6 is gamma, and is weighed by the reading."""
        depth = np.linspace(0, 8, 8001)
        weight = stats.gamma.pdf(depth, 9, scale=0.5) * stats.norm.pdf(reading, depth, error)
        return np.trapezoid(weight * stats.gamma.sf(8 - depth, 7.5, scale=0.5)) / np.trapezoid(weight)

    gamma = {"transitions": False, "damage": {"gamma": {"shape_rate": 1.5, "scale": 0.5}, "threshold": 8}}
    path = saved(f"unit,age,damage,{name}\nA,6,3,0.4\nB,6,3,1.5")
    exact = chance(3, 0.4) + chance(3, 1.5)
    assert fleet(path, gamma, **keys)["failures"]["mean"] == pytest.approx(exact, rel=2e-3)
    if keys:
        with pytest.raises(uq.StudyError, match=r"fleet\.sd: the column 'Std dev' is not used"):
            fleet(path, gamma)


@pytest.mark.parametrize(
    ("text", "words", "settling"),
    [
        (
            "unit,age,Quantity\nA,30,7",
            r'fleet\.count: .*fleet\.ignore = \["Quantity"\]',
            {"ignore": "Quantity"},
        ),
        ("unit,age\nT1,30\nt1,20", r'fleet\.unit_names = "exact"', {"unit_names": "exact"}),
        (
            "unit,age\nA,1995",
            r'fleet\.time_format: .*fleet\.start = "age"',
            {"start": "age", "today": 2025, "time_format": "calendar year"},
        ),
        ("unit,start\nA,36526", r'fleet\.time_format = "serial date"', {"time_format": "serial date"}),
    ],
)
def test_a_doubtful_register_is_refused(text, words, settling, saved):
    today = {"today": "2030-01-01"} if "start" in text else {}
    with pytest.raises(uq.StudyError, match=words):
        fleet(saved(text), YEARS, **today)
    ranking = fleet(saved(text), YEARS, **today, **settling)["ranking"]
    assert ranking[0]["mean"] == pytest.approx(-np.expm1(-325 / 1600), rel=1e-3)


@pytest.mark.parametrize("column", [{"status": ["working", "failed"]}, {"failed": [0, 1]}])
def test_a_register_with_failed_units_is_refused(column):
    study = uq.Study(
        model={"states": ["up", "down"], "failed": "down"},
        transitions={"fail": {"from": "up", "to": "down", "rate": 0.1}},
        run={"horizon": 10},
    )
    fleet = {"ahead": 1, "values": {"age": [3, 4], **column}}
    with pytest.raises(uq.StudyError, match="some units have failed"):
        study.replace({"fleet": fleet})
    meant = uq.run(study.replace({"fleet": fleet | {"ignore": list(column)}})).summary["fleet"]
    assert meant["failures"]["mean"] == pytest.approx(-2 * np.expm1(-0.1), rel=1e-4)
