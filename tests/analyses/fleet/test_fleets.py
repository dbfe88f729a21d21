"""Factors that vary by unit, fleets and their back-tests."""

import json

import numpy as np
import pytest
from cases import ROOT, SIMULATE, holds, shipped
from scipy import integrate, stats

import mspm_uq as uq

TWO = {"states": ["up", "down"], "failed": ["down"]}
FRAIL = uq.Study(
    factors={"lam": "gamma(shape=2, scale=0.005)", "q": "exponential(rate=1)"},
    model=TWO,
    transitions={"fail": {"from": "up", "to": "down", "rate": "lam * q"}},
    run={"horizon": 30, "points": 2, "units": 10, "by_unit": ["q"], "confidence": 0.999},
)
AGES, DUTIES = np.array([0, 0.1, 12, 30.5, 48.4, 48.4, 61]), np.array([1, 1, 0.9, 1.1, 1.2, 1.2, 1])
NAMES = [f"T{number}" for number in range(len(AGES))]
FLEET = uq.Study(
    parameters={"duty": 1, "life": 60},
    model=TWO,
    transitions={"fail": {"from": "up", "to": "down", "time": "weibull(shape=3, scale=life / duty)"}},
    fleet={
        "values": {"unit": NAMES, "age": AGES, "duty": DUTIES},
        "covariates": {"duty": "duty"},
        "ahead": 5,
    },
    run={"horizon": 60, "confidence": 0.999},
)
STAGES = uq.Study(
    model={"states": ["new", "worn", "down"], "failed": ["down"]},
    transitions={
        "wear": {"from": "new", "to": "worn", "time": "weibull(shape=2, scale=30)"},
        "fail": {"from": "worn", "to": "down", "time": "weibull(shape=2.5, scale=15)"},
    },
    run={"horizon": 30},
)


def chances(life=60, ahead=5):
    return -np.expm1((AGES**3 - (AGES + ahead) ** 3) * (DUTIES / life) ** 3)


def count_law(each):
    law = np.ones(1)
    for chance in each:
        law = np.convolve(law, [1 - chance, chance])
    return law


def by_name(result):
    return result.fleet.mean.sel(unit=NAMES).values


@pytest.mark.parametrize(
    "changes", [{}, SIMULATE | {"run.histories": 2000, "run.samples": 64}], ids=["exact", "simulated"]
)
def test_a_factor_that_varies_by_unit_is_left_out_of_the_band(changes):
    summary = uq.run(FRAIL.replace(changes)).summary
    assert holds(summary["failure"], 0.212885, 5e-6) and holds(summary["any_failure"], 0.822459, 5e-6)
    high = 30 * stats.gamma.ppf(0.9, 2, scale=0.005)
    band = uq.run(FRAIL.replace(changes | {"run.confidence": 0.8})).summary["failure"]["band"]
    assert band[1] == pytest.approx(high / (1 + high), rel=0.06)


@pytest.mark.parametrize("solver", ["auto", "monte-carlo"])
@pytest.mark.parametrize(
    ("changes", "exact"),
    [
        ({}, 0.3 / 1.3),
        ({"history.seen": [{"time": 10, "state": "up"}]}, 1 - 1.1 / 1.3),
        ({"factors.q": {"values": {"q": [1, 3]}}}, 1 - (np.exp(-0.3) + np.exp(-0.9)) / 2),
        (
            {
                "factors.q": False,
                "network": {
                    "nodes": {"q": {"states": ["a", "b"], "table": [0.8, 0.2]}},
                    "values": {"q": {"a": 1, "b": 3}},
                },
            },
            1 - 0.8 * np.exp(-0.3) - 0.2 * np.exp(-0.9),
        ),
    ],
    ids=["stated", "history", "data", "network"],
)
def test_it_is_integrated_out_whatever_its_source(changes, exact, solver):
    alone = FRAIL.replace(
        {"factors.lam": False, "parameters.lam": 0.01, "run.units": 1, "run.solver": solver} | changes
    )
    failure = uq.run(alone).summary["failure"]
    assert holds(failure, exact, 1e-6) and failure["band"] is None
    assert np.ptp(failure["ci"]) < (1e-4 if solver == "auto" else 0.02)


def test_like_units_that_share_what_the_fit_or_the_data_varies_must_say_so():
    shared = FRAIL.replace({"run.by_unit": False, "run.samples": 16})
    records = {"values": {"time": [5, 12, 30], "event": [1, 1, 1]}, "learn": ["lam"]}
    for changes in ({"records": records}, {"factors.q": {"values": {"q": [1, 3]}}}):
        with pytest.raises(uq.StudyError, match=r"run.by_unit: .*write run.by_unit = \[\]"):
            shared.replace(changes)
        assert shared.replace(changes | {"run.by_unit": []}).run.by_unit == []


def test_a_register_gives_each_units_chance_and_the_law_of_the_count():
    result = uq.run(FLEET)
    fleet, tails = result.summary["fleet"], count_law(chances())[::-1].cumsum()[-2::-1]
    assert by_name(result) == pytest.approx(chances(), rel=1e-4)
    assert holds(fleet["failures"], chances().sum(), 1e-6) and fleet["units"] == 7
    assert all(holds(found, exact, 1e-6) for found, exact in zip(fleet["at_least"], tails, strict=False))
    assert fleet["prediction"] == [0, int((tails > 0.0005).sum())]
    assert [unit["unit"] for unit in fleet["ranking"][:3]] == ["T4", "T5", "T6"]
    assert result.dataset.fleet_failures.values[0] == pytest.approx(
        [chances(ahead=year).sum() for year in range(6)], rel=1e-4
    )


def test_a_shared_doubt_widens_the_count():
    lives = 50 + 20 * (np.arange(400) + 0.5) / 400
    tails = np.mean([count_law(chances(life)) for life in lives], 0)[::-1].cumsum()[-2::-1]
    fleet = uq.run(FLEET.replace({"factors.life": "uniform(low=50, high=70)"})).summary["fleet"]
    assert all(holds(fleet["at_least"][count], tails[count], 1e-5) for count in range(4))


def test_simulation_gives_the_same_within_its_error():
    summary = uq.run(FLEET.replace(SIMULATE)).summary
    assert holds(summary["fleet"]["failures"], chances().sum(), 1e-6)
    assert summary["fleet"]["failures"]["mean"] == pytest.approx(chances().sum(), rel=0.03)


def test_survival_says_something_of_a_units_own_factor():
    register = {"values": {"unit": NAMES, "age": AGES}, "ahead": 5}
    result = uq.run(
        FRAIL.replace({"factors.lam": False, "parameters.lam": 0.01, "run.units": 1, "fleet": register})
    )
    assert by_name(result) == pytest.approx(1 - (1 + 0.01 * AGES) / (1 + 0.01 * (AGES + 5)), rel=2e-4)


@pytest.mark.parametrize("start", ["weibull(shape=1, scale=20)", "exponential(rate=0.05)"])
def test_a_known_state_counts(start):
    staged = uq.Study(
        model={"states": ["new", "worn", "down"], "failed": ["down"]},
        transitions={
            "wear": {"from": "new", "to": "worn", "time": start},
            "fail": {"from": "worn", "to": "down", "rate": 0.1},
        },
        fleet={"values": {"unit": ["a", "b"], "age": [9, 9], "state": ["Worn", "new"]}, "ahead": 5},
        run={"horizon": 9},
    )
    exact = [-np.expm1(-0.5), 1 - 2 * np.exp(-0.25) + np.exp(-0.5)]
    assert uq.run(staged).fleet.mean.values == pytest.approx(exact, rel=2e-4)
    with pytest.raises(uq.StudyError, match=r"unit 'a', row 1: the model cannot be in 'worn' at age 0"):
        staged.replace({"fleet.values.age": [0, 9]})


def test_a_known_damage_counts():
    worn = uq.Study(
        model=TWO,
        damage={"gamma": {"shape_rate": 1, "scale": 0.5}, "threshold": 10},
        fleet={"values": {"unit": ["a", "b"], "age": [9, 12], "damage": [7, ""]}, "ahead": 5},
        run={"horizon": 9},
    )
    unread = 1 - stats.gamma.cdf(10, 17, scale=0.5) / stats.gamma.cdf(10, 12, scale=0.5)
    assert uq.run(worn).fleet.mean.sel(unit=["a", "b"]).values == pytest.approx(
        [stats.gamma.sf(3, 5, scale=0.5), unread], rel=2e-4
    )


def test_its_cost_is_discounted_to_now_and_a_policy_limits_its_failures():
    priced = FLEET.replace({"costs": {"failure": 100, "discount": 0.1, "initial": "life"}})
    laws = [stats.weibull_min(3, scale=60 / duty) for duty in DUTIES]
    exact = sum(
        integrate.quad(lambda t, law=law, age=age: law.pdf(age + t) * np.exp(-0.1 * t), 0, 5)[0] / law.sf(age)
        for law, age in zip(laws, AGES, strict=True)
    )
    assert uq.run(priced).summary["fleet"]["cost"]["mean"] == pytest.approx(
        100 * exact + 60 * len(AGES), rel=2e-4
    )
    for output, value in (
        ("fleet.failures", chances(80).sum()),
        ("any_failure", 1 - count_law(chances(80))[0]),
    ):
        policy = {"choose": {"life": [60, 70, 80, 90]}, "limit": {output: 1.01 * value}}
        found = uq.run(priced.replace({"policy": policy, "costs.failure": 0})).policy
        assert found["best"] == {"life": 80} and found["outputs"][output]["mean"] == pytest.approx(
            value, rel=2e-4
        )


@pytest.mark.parametrize("every", [5, 3.7])
def test_units_share_one_solve_for_the_cost_of_their_inspections(every):
    ages = [0, 4.9, 5, 7.4, 20]
    inspected = STAGES.replace(
        {
            "inspections.look": {"every": every, "finds": {"worn": {"probability": 0.7, "to": "new"}}},
            "costs": {"discount": 0.05, "failure": 100, "inspections": {"look": 1}, "finds": {"look": 10}},
        }
    )
    found = uq.run(inspected.replace({"fleet": {"values": {"unit": ages, "age": ages}, "ahead": 10}})).summary
    pasts = [
        {"history.seen": [{"time": age, "state": ["new", "worn"]}], "run.horizon": age + 10} for age in ages
    ]
    exact = sum(uq.run(inspected.replace(past)).summary["cost"]["mean"] for past in pasts)
    assert holds(found["fleet"]["cost"], exact, 1e-6) and found["fleet"]["cost"]["mean"] == pytest.approx(
        exact, 1e-4
    )


def test_many_units_in_a_known_state_are_interpolated_over_their_age():
    ages = np.linspace(0.5, 40, 400)
    fleet = {"values": {"unit": range(400), "age": ages, "state": ["worn"] * 400}, "ahead": 10}
    found = uq.run(STAGES.replace({"fleet": fleet})).fleet
    first, second = stats.weibull_min(2, scale=30), stats.weibull_min(2.5, scale=15)
    for unit in (0, 7, 133, 399):
        now, later = (
            integrate.quad(lambda entry, end=end: first.pdf(entry) * second.sf(end - entry), 0, ages[unit])[0]
            for end in (ages[unit], ages[unit] + 10)
        )
        low, high = found.ci.sel(unit=str(unit)).values
        assert low <= 1 - later / now <= high < low * 1.003


def test_many_exact_readings_of_a_gamma_process_are_interpolated_over_the_reading():
    depths = np.linspace(0.2, 8, 100)
    worn = uq.Study(
        model=TWO,
        damage={"gamma": {"shape_rate": 1, "scale": 0.5}, "threshold": 10},
        fleet={"values": {"unit": range(100), "age": 3 + 2 * depths, "damage": depths}, "ahead": 6},
        run={"horizon": 10},
    )
    low, high = uq.run(worn).fleet.ci.sel(unit=list(map(str, range(100)))).values
    exact = stats.gamma.sf(10 - depths, 6, scale=0.5)
    assert (low <= exact).all() and (exact <= high).all() and (high < 1.003 * low).all()


def test_ages_may_come_from_dates(tmp_path):
    (tmp_path / "register.csv").write_text("Unit;Start;duty\nT1;01.01.1996;1\nT2;2016-01-01;1,1\n")
    dated = {
        "model.time_unit": "year",
        "fleet.values": False,
        "fleet.file": str(tmp_path / "register.csv"),
        "fleet.today": "2026-01-01",
    }
    assert uq.run(FLEET.replace(dated)).dataset.fleet_ages.values == pytest.approx([30, 10], abs=0.01)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fleet.values.unit": ["T0"] * 7}, r"fleet\.values: unit 'T0', row 2: row 1 is of this unit"),
        ({"fleet.values.age": [-1, *AGES[1:]]}, r"fleet\.values: unit 'T0', row 1: its age comes to -1"),
        ({"fleet.values.state": ["down"] * 7}, "row 1: state: 'down' is failed"),
        ({"fleet.age": "years"}, r"fleet\.age: unknown column 'years'"),
        ({"fleet.values": False}, r"fleet\.file: this key is missing"),
        ({"history.seen": [{"time": 1, "state": "up"}]}, r"history: it cannot go with \[fleet\]"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(uq.StudyError, match=words):
        FLEET.replace(changes)


def constant_rate(times, events):
    return FRAIL.replace(
        {
            "factors.q": False,
            "parameters.q": 1,
            "run.by_unit": False,
            "run.units": 1,
            "fleet.ahead": 10,
            "records": {"values": {"time": times, "event": events}, "learn": ["lam"]},
        }
    )


def test_survivors_get_the_posterior_once():
    fleet = uq.run(constant_rate([5, 12, 30, 30, 20], [1, 1, 0, 0, 0])).summary["fleet"]
    assert fleet["units"] == 3 and holds(fleet["failures"], 3 * (1 - (297 / 307) ** 4), 1e-3)
    assert fleet["ranking"][0]["unit"] == "row 3" or {unit["unit"] for unit in fleet["ranking"]} == {
        "row 3",
        "row 4",
        "row 5",
    }


def test_nothing_after_the_cut_reaches_the_fit_and_short_watches_count_for_less():
    first = uq.backtest(constant_rate([5, 12, 30, 30, 14, 8], [1, 1, 0, 1, 0, 0]), 10).summary
    other = uq.backtest(constant_rate([5, 19, 11, 25, 40, 8], [1, 1, 1, 0, 0, 0]), 10).summary
    assert first["fit"] == other["fit"] and first["fit"]["parameters"]["lam"]["estimate"] == pytest.approx(
        1 / 53, rel=1e-3
    )
    assert (first["backtest"]["observed"], other["backtest"]["observed"], first["fleet"]["units"]) == (
        1,
        2,
        4,
    )
    # The unit that failed gets the mean watch of the three that were still there.
    exact = sum(1 - (253 / (253 + watch)) ** 3 for watch in (10, 10, 4, 8))
    assert holds(first["fleet"]["failures"], exact, 1e-3)


def test_the_shipped_study_goes_from_life_data_to_its_back_test(command):
    status, out, err = command(
        "backtest",
        ROOT / "studies" / "transformers.toml",
        "--cut",
        "15",
        "--json",
        "--set",
        "run.samples=64",
        "--out",
        "out",
    )
    assert status == 0, err
    assert json.loads(out)["backtest"]["holds"]
    assert uq.Result.load("out").plot("fleet").axes[0].get_ylabel() == "Failures so far"
    assert command("backtest", ROOT / "studies" / "transformers.toml", "--cut", "2020-01-01")[0] == 2


def test_a_ridge_in_the_posterior_does_not_swamp_the_numerical_error():
    """The truth is from 2,048 samples."""
    low, high = uq.backtest(shipped("transformers"), 15, threads=1).summary["failure"]["ci"]
    assert 0.45 < low < 0.5 < high < 0.55


def test_many_ages_in_one_known_state_of_a_model_that_does_not_age():
    study = uq.Study(
        model={"states": ["ok", "cracked", "down"], "failed": ["down"]},
        transitions={
            "crack": {"from": "ok", "to": "cracked", "rate": 0.05},
            "fail": {"from": "cracked", "to": "down", "rate": 0.02},
        },
        fleet={"values": {"age": list(range(1, 141)), "s": ["cracked"] * 140}, "state": "s", "ahead": 5},
        run={"horizon": 10},
    )
    assert uq.run(study).summary["fleet"]["failures"]["mean"] == pytest.approx(-140 * np.expm1(-0.1))
