"""Requirements against closed forms and matrix exponentials."""

import csv
import math

import numpy as np
import pytest
from cases import SIMULATE, chain
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import norm

import mspm_uq as uq
from mspm_uq.analyses.policy import trials

SIGMA = math.log(1.5) / norm.ppf(0.95)
LIVES = 100 * np.exp(SIGMA * norm.ppf((np.arange(100_000) + 0.5) / 100_000))
WEAR = chain(
    "weibull(shape=3, scale=life)", horizon=30, factors={"life": "lognormal(median=100, error_factor=1.5)"}
)
INSPECTED = uq.Study(
    parameters={"gap": 8},
    model={"states": ["ok", "worn", "down"], "failed": ["down"]},
    transitions={
        "wear": {"from": "ok", "to": "worn", "rate": 0.01},
        "fail": {"from": "worn", "to": "down", "rate": 0.05},
    },
    inspections={"look": {"every": "gap", "finds": {"worn": {"probability": 0.7, "to": "ok"}}}},
    run={"horizon": 24},
)


def verdict(study, changes=None, **keys):
    return uq.run(study.replace({"requirements.it": keys, **(changes or {})})).requirements["it"]


def holds(found, key, exact, width):
    low, high = found[f"{key}_ci"]
    return low - 1e-9 <= exact <= high + 1e-9 and high - low <= width * abs(exact)


def inspected(gap, time, *, before=False):
    """The probabilities of the states."""
    rates = np.array([[-0.01, 0.01, 0], [0, -0.05, 0.05], [0, 0, 0]])
    look = np.array([[1, 0, 0], [0.7, 0.3, 0], [0, 0, 1]])
    made = math.ceil(time / gap - 1e-9) - 1 if before else math.floor(time / gap + 1e-9)
    return (np.linalg.matrix_power(expm(rates * gap) @ look, made) @ expm(rates * (time - made * gap)))[0]


def worst_year(gap):
    working = np.array([1 - inspected(gap, year)[2] for year in range(25)])
    return np.max(1 - working[1:] / working[:-1])


def test_the_mean_may_meet_a_limit_that_a_percentile_does_not():
    stated = {"mean": {"at_most": 0.05}, "sure": {"at_most": 0.05, "confidence": 0.95}}
    result = uq.run(WEAR.replace({"requirements": stated}))
    mean, sure = result.requirements.values()
    assert (mean["met"], mean["met_until"], sure["met"]) == (True, None, False)
    assert mean["value"] == pytest.approx(result.summary["failure"]["mean"], rel=1e-12)
    assert holds(mean, "value", 0.03443955, 0.02)
    assert holds(sure, "value", 0.08709641, 0.02)
    assert holds(sure, "met_until", 24.77017, 0.01)
    assert holds(sure, "probability", 0.80724, 0.02)
    assert sure["probability"] == pytest.approx(0.80724, abs=0.002) == mean["probability"]
    assert repr(result).startswith("<Result: The requirement 'sure' is NOT met")


def test_at_least_takes_the_lower_percentile():
    found = verdict(WEAR, output="reliability", at_least=0.95, confidence=0.95)
    assert found["met"] is False
    assert holds(found, "value", 1 - 0.08709641, 0.002)
    assert holds(found, "met_until", 24.77017, 0.01)
    assert holds(found, "probability", 0.80724, 0.02)


@pytest.mark.parametrize("until", [30, 27.4])
def test_a_period_is_of_the_survivors_and_the_last_may_be_cut_short(until):
    ends = np.append(np.arange(math.ceil(until / 2) * 2, step=2), until)
    working = np.exp(-((ends / LIVES[:, None]) ** 3))
    population = 1 - working.mean(0)[1:] / working.mean(0)[:-1]
    found = verdict(WEAR, per=2, at_most=0.003, until=until)
    assert holds(found, "value", population.max(), 0.02)
    assert found["met_until"] == ends[np.argmax(population > 0.003)]
    each = (1 - working[:, 1:] / working[:, :-1]).max(1)
    assert holds(found, "probability", np.mean(each <= 0.003), 0.05)


def test_with_a_confidence_it_must_hold_at_all_times_together():
    """Each unit has one bad year. In any one year three in four are safe, but none is safe throughout."""
    factors = {"data": {"values": {"bad": [0, 1, 2, 3]}}}
    study = chain({"rate": "1e-4 + 1e-2 * (floor(age) == bad)"}, horizon=4, factors=factors)
    found = verdict(study, per=1, at_most=1e-3, confidence=0.7)
    assert (found["met"], found["probability"], found["met_until"]) == (False, 0, 1)
    assert found["value"] == pytest.approx(-math.expm1(-1e-4), rel=1e-3)
    assert found["value_throughout"] == pytest.approx(-math.expm1(-0.0101), rel=1e-3)


def test_a_failure_rate_is_judged_at_every_instant():
    def rate_of(law, limit):
        return verdict(chain(law, horizon=40), output="failure_rate", at_most=limit)

    assert holds(rate_of("weibull(shape=4, scale=100)", 1), "value", 4 * 40**3 / 100**4, 0.03)
    assert rate_of("weibull(shape=4, scale=100)", 0.002555)["met"] is not True
    assert rate_of("weibull(shape=0.9, scale=100)", 1)["met"] is None
    with pytest.raises(uq.StudyError, match="requirements.it: the failure rate may peak too briefly"):
        rate_of({"rate": "0.02 if 10.1 < age < 10.2 else 1e-4"}, 0.005)


def test_a_policy_that_fails_its_fresh_check_gives_way_to_the_next(monkeypatch):
    """The search is made to see a tenth too little."""
    usual = trials.decisive_value
    monkeypatch.setattr(trials, "decisive_value", lambda *arguments: 0.9 * usual(*arguments))
    policy = {"maximise": "k", "choose": {"k": [1, 2, 3]}, "limit": {"failure": 0.0285}}
    found = uq.run(chain({"rate": "1e-3 * k"}, parameters={"k": 1}, policy=policy)).policy
    assert found["best"] == {"k": 2} and found["feasible"] and found["requirements"]["failure"]["met"]


def test_like_units_and_totals_are_taken_up_to_until():
    stated = {
        "any": {"output": "any_failure", "at_most": 0.5, "until": 7.7},
        "count": {"output": "counts.t0", "at_most": 0.5, "until": 7.7},
        "life": {"output": "mean_life", "at_least": 60},
    }
    study = chain({"rate": 0.02}, requirements=stated, run={"units": 10, "long_run": True})
    found = uq.run(study).requirements
    assert found["any"]["value"] == pytest.approx(-math.expm1(-1.54))
    assert holds(found["any"], "met_until", 5 * math.log(2), 0.004)
    assert found["count"]["value"] == pytest.approx(-math.expm1(-0.154))
    assert (found["life"]["met"], found["life"]["value"]) == (False, pytest.approx(50))


@pytest.mark.parametrize("rate", [0.3, 300])
def test_a_peak_between_output_times_is_found(rate):
    """The middle of three states, with equal rates, peaks at 1 / e."""
    found = verdict(chain({"rate": rate}, {"rate": rate}, run={"points": 2}), output="s1", at_most=0.3)
    assert found["met"] is False
    assert holds(found, "value", 1 / math.e, 0.02)
    first = brentq(lambda x: x * math.exp(-x) - 0.3, 0, 1) / rate
    assert holds(found, "met_until", first, 0.02)


def test_the_peak_just_before_an_inspection_is_found():
    found = verdict(INSPECTED, {"parameters.gap": 0.7}, output="worn", at_most=1)
    peaks = [inspected(0.7, 0.7 * made, before=True)[1] for made in range(1, 35)]
    assert holds(found, "value", max(peaks), 1e-3)


def test_a_pulse_that_could_hide_is_refused():
    with pytest.raises(uq.StudyError, match="averages.s1"):
        verdict(chain("fixed(value=3.3)", {"rate": 1e4}), output="s1", at_most=0.5)


def test_a_limit_within_the_numerical_error_gets_no_verdict():
    changes = SIMULATE | {"run.histories": 2000, "run.rare": False}
    study = chain({"rate": 0.02}).replace(changes)
    limit = float(uq.run(study).failure.mean[-1])
    found = verdict(study, at_most=limit)
    assert (found["met"], found["probability"]) == (None, None)


def test_simulated_periods_hold_the_exact_value():
    found = verdict(INSPECTED, SIMULATE | {"run.histories": 400_000}, per=1, at_most=2e-3)
    assert found["met"] is False
    assert holds(found, "value", worst_year(8), 0.25)


def test_periods_count_from_the_last_sighting():
    history = {"seen": [{"time": 10.5, "state": "s0"}]}
    found = verdict(WEAR, {"history": history}, per=5, at_most=0.01)
    working = np.exp(-((np.array([10.5, 15.5, 20.5, 25.5, 30]) / LIVES[:, None]) ** 3)).mean(0)
    periods = 1 - working[1:] / working[:-1]
    assert holds(found, "value", periods.max(), 0.02)
    assert found["met_until"] == 10.5 + 5 * np.argmax(periods > 0.01)


def test_a_policy_keeps_each_year_under_the_limit(tmp_path):
    changes = {
        "costs.inspections.look": 1,
        "policy.choose.gap": [1, 2, 3, 4, 6, 8],
        "requirements.yearly": {"per": 1, "at_most": 2e-3},
    }
    uq.run(INSPECTED.replace(changes), out=tmp_path)
    result = uq.Result.load(tmp_path)
    assert (result.policy["best"], result.policy["feasible"]) == ({"gap": 3}, True)
    assert result.policy["requirements"]["yearly"]["value"] == pytest.approx(worst_year(3), rel=1e-3)
    assert result.requirements["yearly"]["value"] == pytest.approx(worst_year(8), rel=1e-3)
    with (tmp_path / "requirements.csv").open() as file:
        assert len(list(csv.DictReader(file))) == 24
    page = (tmp_path / "report.html").read_text()
    assert page.index("With gap = 3, the requirement") < page.index("as it stands (gap = 8)")


def test_the_greatest_value_that_a_limit_allows():
    policy = {"maximise": "gap", "choose": {"gap": {"low": 1, "high": 12}}, "limit": {"worn": 0.04}}
    found = uq.run(INSPECTED.replace({"policy": policy})).policy

    def peak(gap):
        times = [*np.arange(gap, 24, gap), 24]
        return max(inspected(gap, time, before=True)[1] for time in times)

    exact = brentq(lambda gap: peak(gap) - 0.04, 1, 12)
    assert 0.997 * exact < found["best"]["gap"] <= exact
    assert found["requirements"]["worn"]["met"] is True


def test_a_policy_meets_a_percentile():
    changes = {
        "parameters.load": 1,
        "transitions.t0.time": "weibull(shape=3, scale=life / load)",
        "policy": {"maximise": "load", "choose": {"load": {"low": 0.1, "high": 2}}},
        "requirements.sure": {"at_most": 0.05, "confidence": 0.95},
        "run.samples": 64,
    }
    found = uq.run(WEAR.replace(changes)).policy
    assert 0.985 * 24.77017 / 30 < found["best"]["load"] < 24.77017 / 30
    assert found["requirements"]["sure"]["met"] is True


def test_each_unit_of_a_fleet_gets_its_date(tmp_path):
    starts = ["2000-01-01", "1960-01-01", "2025-01-01"]
    changes = {
        "model.time_unit": "year",
        "fleet": {"values": {"unit": list("abc"), "start": starts}, "today": "2026-01-01", "ahead": 20},
        "requirements": {
            "total": {"at_most": 0.05},
            "yearly": {"per": 1, "at_most": 0.0103, "confidence": 0.95},
        },
    }
    fleet = uq.run(WEAR.replace(changes), out=tmp_path, figures=None).summary["fleet"]
    units = {unit["unit"]: unit["requirements"] for unit in fleet["ranking"]}
    for name, age in zip("ab", (9497 / 365.25, 24107 / 365.25), strict=True):

        def failure(ahead, life=LIVES, age=age):
            return -np.expm1((age / life) ** 3 - ((age + ahead) / life) ** 3)

        total = brentq(lambda ahead: failure(ahead).mean() - 0.05, 0, 20)
        assert units[name]["total"]["met_for"] == pytest.approx(total, rel=0.005)
        assert units[name]["total"]["met_until"][:4] == str(int(2026 + total))
        years = [failure(1, 100 / 1.5, age + year) for year in range(20)]
        assert units[name]["yearly"]["met_for"] == np.argmax(np.array(years) > 0.0103)
    assert units["c"]["total"] == {"met_for": None, "surely_met_for": None, "met_until": None}
    assert fleet["requirements"]["yearly"] == {"passing": 2, "undecided": 0}
    assert "yearly.met_until" in (tmp_path / "fleet.csv").read_text()


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        ({}, "", "exactly one"),
        ({"at_most": 0.1, "at_least": 0}, "", "exactly one"),
        ({"at_most": 5}, ".at_most", "0.05"),
        ({"at_most": 0.1, "output": "leak"}, ".output", "unknown output"),
        ({"at_most": 0.1, "confidence": 95}, ".confidence", "less than 1"),
        ({"at_most": 0.1, "confidence": 0.05}, ".confidence", "0.95"),
        ({"at_most": 0.1, "until": 31}, ".until", "run.horizon"),
        ({"at_most": 0.1, "per": 8760}, ".per", "unit of time"),
        ({"at_most": 0.1, "per": 1e-6}, ".per", "periods"),
        ({"at_most": 0.1, "per": 1, "output": "s0"}, ".per", "failure"),
    ],
)
def test_a_requirement_that_cannot_work_is_refused(keys, key, words):
    with pytest.raises(uq.StudyError, match=words) as refusal:
        WEAR.replace({"requirements.it": keys})
    assert refusal.value.key == f"requirements.it{key}"
