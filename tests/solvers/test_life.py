"""Inspections, changing conditions, a known past and the outputs of the trade, against closed forms."""

import math
from unittest.mock import patch

import numpy as np
import pandas
import pytest
from cases import SIMULATE, assert_covers, chain, lies_between
from scipy import integrate, linalg, stats

import mspm_uq as uq
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Unsupported, running
from mspm_uq.solvers.cohorts.integrator import Integrator
from mspm_uq.study.posing import pose


def assert_both_give(study, exact, tolerance=2e-4):
    solved = uq.run(study).summary
    assert solved["solver"] == "renewal"
    assert solved["failure"]["mean"] == pytest.approx(exact, rel=tolerance)
    simulated = uq.run(study.replace(SIMULATE | {"run.confidence": 0.9999})).summary["failure"]["ci"]
    assert simulated[0] <= exact <= simulated[1]


def pair(**tables):
    return uq.Study(
        model={"states": ["two", "one", "none"], **tables.pop("model", {})},
        transitions={
            "first": {"from": "two", "to": "one", "rate": 2e-3},
            "second": {"from": "one", "to": "none", "rate": 1e-3},
            "mend": {"from": "one", "to": "two", "rate": 0.05},
        }
        | tables.pop("transitions", {}),
        run={"horizon": 87600, "long_run": True},
    )


def test_inspected_piping_is_a_product_of_matrix_exponentials():
    rates = np.zeros((4, 4))
    rates[0, 1], rates[1, 2], rates[1, 3], rates[2, 3], rates[2, 0] = (
        4.35e-4,
        1.79e-4,
        9.53e-6,
        1.97e-2,
        0.792,
    )
    decade, find = linalg.expm(10 * (rates - np.diag(rates.sum(1)))), np.eye(4)
    find[1, :2] = 0.9, 0.1
    exact = (np.linalg.matrix_power(decade @ find, 5) @ decade)[0, 3]
    moves = {
        f"t{a}{b}": {"from": str(a), "to": str(b), "rate": rates[a, b]}
        for a, b in zip(*np.nonzero(rates), strict=True)
    }
    inspections = {"look": {"every": 10, "finds": {"1": {"probability": 0.9, "to": "0"}}}}
    model = {"states": list("0123"), "failed": "3"}
    summary = uq.run(
        uq.Study(model=model, transitions=moves, inspections=inspections, run={"horizon": 60})
    ).summary
    assert summary["solver"] == "renewal"
    assert summary["failure"]["ci"][0] <= exact <= summary["failure"]["ci"][1]
    assert exact == pytest.approx(2.109549e-6, rel=1e-6)


def test_damage_carries_over_a_change_of_pace():
    curves = {"speed": {"x": [0, 4], "y": [1, 2.5], "between": "step"}}
    study = chain({"time": "weibull(shape=2, scale=30)", "pace": "speed(age)"}, curves=curves)
    assert_both_give(study, -math.expm1(-((19 / 30) ** 2)))
    net = uq.run(study.to_net().replace({"run.confidence": 0.9999})).summary["failure"]["ci"]
    assert lies_between(net[0], -math.expm1(-((19 / 30) ** 2)), net[1])


def test_rates_that_follow_the_calendar_solve_an_ode():
    def slope(t, p):
        return [-1e-5 * t * p[0], 1e-5 * t * p[0] - 1e-4 * t**2 * p[1], 1e-4 * t**2 * p[1]]

    exact = integrate.solve_ivp(slope, (0, 10), [1, 0, 0], rtol=1e-11, atol=1e-20, t_eval=np.arange(11.0)).y[
        2
    ]
    assert_covers(uq.run(chain({"rate": "1e-5 * age"}, {"rate": "1e-4 * age**2"})).failure, exact, 1e-8)


def test_a_chance_of_detection_that_grows_with_the_crack():
    start, grow = stats.weibull_min(2, scale=8), stats.weibull_min(1.5, scale=5)
    inspections = {"look": {"at": [6], "finds": {"s1": {"probability": "1 - exp(-sojourn)", "to": "s0"}}}}
    study = chain("weibull(shape=2, scale=8)", "weibull(shape=1.5, scale=5)", inspections=inspections)

    def quad(function, low, high):
        return integrate.quad(function, low, high)[0]

    found = quad(lambda s: start.pdf(s) * grow.sf(6 - s) * -math.expm1(s - 6), 0, 6)
    early = quad(
        lambda s: start.pdf(s) * (grow.cdf(6 - s) + math.exp(s - 6) * (grow.sf(6 - s) - grow.sf(10 - s))),
        0,
        6,
    )
    late = quad(lambda s: start.pdf(s) * grow.cdf(10 - s), 6, 10)
    assert_both_give(study, early + late + found * quad(lambda s: start.pdf(s) * grow.cdf(4 - s), 0, 4))
    assert uq.run(study).summary["counts"]["look.s1"]["mean"] == pytest.approx(found, rel=2e-4)


@pytest.mark.parametrize("since", [None, 2.5])
def test_remaining_life_given_what_was_seen(since):
    start, grow = stats.weibull_min(2, scale=8), stats.weibull_min(3, scale=6)
    seen = [{"time": 2, "state": "s0"}, {"time": 5, "state": "s1", "since": since}]
    study = chain("weibull(shape=2, scale=8)", "weibull(shape=3, scale=6)", history={"seen": seen})

    def lasting(time):
        return (
            grow.sf(time - since)
            if since
            else integrate.quad(lambda s: start.pdf(s) * grow.sf(time - s), 2, 5)[0]
        )

    assert_both_give(study, 1 - lasting(10) / lasting(5))


def test_good_years_make_a_high_rate_less_likely():
    tables = {
        "factors": {"x": "gamma(shape=2, scale=0.05)"},
        "history": {"seen": [{"time": 30, "state": "s0"}]},
    }
    summary = uq.run(chain({"rate": "x"}, horizon=40, **tables)).summary
    assert lies_between(summary["failure"]["ci"][0], 1 - (2.5 / 3) ** 2, summary["failure"]["ci"][1])


def test_branches_and_a_spread_start():
    study = chain({"rate": 0.3, "to": {"s1": 0.25, "s0": 0.75}}).replace(
        {"model.initial": {"s0": 0.9, "s1": 0.1}}
    )
    assert_both_give(study, 1 - 0.9 * math.exp(-0.75))


def test_the_average_unavailability_of_a_tested_channel():
    inspections = {"test": {"every": 2, "finds": {"s1": {"to": "s0"}}}}
    study = chain({"rate": 0.01}, inspections=inspections, run={"long_run": True}).replace(
        {"model.failed": []}
    )
    summary, exact = uq.run(study).summary, 1 + math.expm1(-0.02) / 0.02
    assert summary["averages"]["s1"]["mean"] == pytest.approx(exact, rel=2e-4)
    assert summary["long_run"]["s1"]["mean"] == pytest.approx(exact, rel=2e-4)


def test_mean_life_and_the_long_run_of_a_repaired_pair():
    assert uq.run(pair(model={"failed": ["none"]})).summary["mean_life"]["mean"] == pytest.approx(
        26500, rel=1e-4
    )
    limit = uq.run(pair(transitions={"back": {"from": "none", "to": "one", "rate": 0.05}})).summary[
        "long_run"
    ]
    assert limit["none"]["mean"] == pytest.approx(8e-4 / (1 + 0.04 + 8e-4), rel=1e-4)


def test_a_mean_life_is_a_sum_of_means_or_is_said_to_be_infinite():
    study = chain("weibull(shape=0.7, scale=3)", "lognormal(mu=1, sigma=1)", run={"long_run": True})
    exact = 3 * math.gamma(1 + 1 / 0.7) + math.exp(1.5)
    assert uq.run(study).summary["mean_life"]["mean"] == pytest.approx(exact, rel=2e-4)
    never = uq.run(chain({"rate": "exp(-sojourn)"}, run={"long_run": True}))
    assert never.summary["mean_life"]["mean"] is None
    assert any("infinite" in warning for warning in never.warnings)


def test_like_units_share_their_factors_whether_as_units_or_as_servers():
    factors, law = {"life": "uniform(low=20, high=80)"}, "weibull(shape=3, scale=life)"
    exact = integrate.quad(lambda x: -math.expm1(-12 * (10 / x) ** 3) / 60, 20, 80)[0]
    units = uq.run(chain(law, factors=factors, run={"units": 12, "confidence": 0.999})).summary["any_failure"]
    crack = {"inputs": {"up": 1}, "outputs": {"down": 1}, "time": law, "servers": "infinite"}
    net = uq.Study(
        net={"places": {"up": 12, "down": 0}, "failed": "down > 0"},
        transitions={"crack": crack},
        factors=factors,
        run={"horizon": 10, "histories": 500, "confidence": 0.999},
    )
    for found in (units, uq.run(net).summary["failure"]):
        assert lies_between(found["ci"][0], exact, found["ci"][1])


@pytest.mark.parametrize("clock", ["age", "sojourn"])
def test_a_dense_curve_from_a_series(clock):
    x = np.linspace(0, 10, 20_001)
    study = chain({"rate": f"h({clock})"}, curves={"h": {"y": pandas.Series(0.02 * (1 + np.sin(x)), x)}})
    assert_both_give(study, -math.expm1(-0.02 * (11 - math.cos(10))))


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"transitions.t0.to": {"s0": 0.5, "s1": 0.4}}, "transitions.t0.to", "sum to 1"),
        ({"curves.c": {"x": [0, 2, 1], "y": [1, 2, 3]}}, "curves.c.x", ""),
        ({"transitions.t0.pace": "3 - age"}, "transitions.t0.pace", "negative"),
        (
            {"history.seen": [{"time": 5, "state": "s0"}, {"time": 2, "state": "s0"}]},
            "history.seen.1",
            "order",
        ),
        ({"history.seen": [{"time": 12, "state": "s0"}]}, "history.seen.0", "horizon"),
        (
            {"history.seen": [{"time": 2, "state": "s1"}, {"time": 3, "state": "s0"}]},
            "history.seen.1",
            "impossible",
        ),
        ({"inspections.a": {"every": 0, "finds": {"s0": {"to": "s0"}}}}, "inspections.a.every", "positive"),
    ],
)
def test_bad_input_names_its_key(changes, key, words):
    with pytest.raises(uq.StudyError, match=words or None) as caught:
        uq.run(chain("weibull(shape=2, scale=5)").replace(changes))
    assert caught.value.key.startswith(key)


@pytest.mark.parametrize(
    "soon", [{"rate": 30}, {"time": "uniform(low=0.01, high=0.1)"}, {"rate": "900 * sojourn"}]
)
@pytest.mark.parametrize("late", ["lognormal(median=4, error_factor=3)", "gamma(shape=7.5, scale=1)"])
def test_the_start_of_a_hazard_is_true_where_a_state_is_soon_left(soon, late):
    study = uq.Study(
        model={"states": ["a", "b", "c"], "failed": ["c"]},
        transitions={"x": {"from": "a", "to": "b", **soon}, "y": {"from": "a", "to": "c", "time": late}},
        run={"horizon": 10, "points": 11},
    )
    exact = uq.run(study.replace({"run.tolerance": 1e-6})).summary["failure"]["mean"]
    low, high = uq.run(study.replace({"transitions.y.pace": "1 + 0 * age"})).summary["failure"]["ci"]
    assert lies_between(low, exact, high)


@pytest.mark.parametrize("chance", ["2 * sojourn", "0.5 if sojourn < 10.5 else -1"])
def test_an_inspection_on_the_grid_answers_as_one_off_it(chance):
    """The first chance is invalid where the state is inspected, and the second only where it is not."""
    look = {"at": [5], "finds": {"s1": {"probability": chance, "to": "s0"}}}
    study = chain("weibull(shape=2, scale=5)", {"rate": 0.1}, horizon=20, inspections={"look": look})
    if chance.startswith("2"):
        with pytest.raises(uq.RunError, match="probability"):
            uq.run(study)
    else:
        on, off = (uq.run(study.replace({"inspections.look.at": [time]})) for time in (5, 5 + 1e-7))
        assert on.summary["failure"]["mean"] == pytest.approx(off.summary["failure"]["mean"], rel=1e-5)


@pytest.mark.parametrize("varied", ["skill", "life"])
def test_inspected_rows_answer_together_as_they_do_alone(varied):
    look = {"every": 4, "finds": {"s1": {"probability": "1 - exp(-skill * sojourn)", "to": "s0"}}}
    timings = "weibull(shape=2, scale=life)", "weibull(shape=3, scale=6)"
    study = chain(*timings, horizon=20, parameters={"skill": 1, "life": 5}, inspections={"look": look})
    problem = pose(study.replace({"run.points": 41}))
    solver = engines.build("renewal", problem.system, problem.times, 1e-4)
    rows = np.ones((5, len(problem.system.inputs)))
    rows[:, problem.system.inputs.index(varied)] = [0.1, 0.5, 2, 9, 40]
    together, _, _ = solver._refine(rows, running())
    assert np.array_equal(together, [solver.solve_row(row, running())[0] for row in rows])
    assert len(np.unique(together[:, 40])) == len(rows)


def test_an_early_error_is_checked_by_solving_the_early_years_again():
    """A crack that takes a little over a cell to grow is hardest to follow soon after its pace jumps."""
    crack = {
        "time": "crack_growth(length=10, speed=uniform(low=0, high=9.46))",
        "pace": "2.5 if age > 6 else 1",
    }
    study = chain("weibull(shape=2, scale=4)", crack, crack, {"rate": 0.02}, horizon=80, run={"points": 81})
    with patch.object(Integrator, "follow", autospec=True, side_effect=Integrator.follow) as follow:
        low, high = uq.run(study).states.ci.values
    steps = [len(call.args[1]) for call in follow.call_args_list]
    assert steps[-1] < max(steps) / 3
    finer = uq.run(study.replace({"run.tolerance": 1e-6})).states.mean.values
    assert lies_between(low, finer, high)


def test_the_interval_holds_where_a_curve_rises_by_decades_within_a_cell():
    law = {"time": "lognormal(median=5.16, error_factor=2.42)", "pace": "1 + 0 * age"}
    result = uq.run(chain(law, horizon=10, run={"points": 81}))
    sigma, (low, high) = math.log(2.42) / stats.norm.ppf(0.95), result.failure.ci.values
    exact = stats.lognorm(sigma, scale=5.16).cdf(np.linspace(0, 10, 81))
    assert lies_between(low, exact, high)


def test_the_interval_holds_where_the_flow_from_the_start_jumps_within_a_cell():
    """Entry is even from 1.66 to 2.179, so failure is an integral of the second stage's survival."""
    first = {"time": "uniform(low=1.66, high=2.179)", "pace": "1 + 0 * age"}
    result = uq.run(
        chain(first, {"rate": "0.28 if sojourn > 2.56 else 0.05"}, horizon=10, run={"points": 81})
    )

    def failed(stay):
        return -math.expm1(-0.05 * max(stay, 0) - 0.23 * max(stay - 2.56, 0))

    for time, low, high in zip(np.linspace(0, 10, 81), *result.failure.ci.values, strict=True):
        exact = integrate.quad(failed, time - 2.179, time - 1.66, points=[0, 2.56], epsabs=1e-14)[0] / 0.519
        assert low <= exact <= high < low + 1e-3


@pytest.mark.parametrize(
    ("timing", "mean"),
    [
        ({"rate": "sojourn / 50"}, math.sqrt(25 * math.pi)),
        ({"rate": "3000 * sojourn**2"}, 0.1 * math.gamma(4 / 3)),
        ({"rate": "0.1 + 1e-30 * sojourn"}, 10),
        ("lognormal(mu=0.3, sigma=0.871)", math.exp(0.3 + 0.871**2 / 2)),
    ],
)
def test_a_mean_life_is_true_though_its_tables_reach_very_far(timing, mean):
    low, high = uq.run(chain(timing, run={"long_run": True})).summary["mean_life"]["ci"]
    assert mean * 0.999 < low <= mean <= high < mean * 1.001


def test_a_mean_life_where_some_rows_cannot_give_what_was_seen():
    study = chain(
        "uniform(low=0, high=end)",
        factors={"end": "uniform(low=2, high=10)"},
        history={"seen": [{"time": 4, "state": "s0"}]},
        run={"long_run": True, "samples": 64},
    )
    whole, part = (
        integrate.quad(lambda end, k=k: (1 - 4 / end) * (2 + end / 2) ** k, 4, 10)[0] for k in (0, 1)
    )
    low, high = uq.run(study).summary["mean_life"]["ci"]
    assert lies_between(low, part / whole, high)


def test_a_mean_life_under_a_pace_that_grows_without_end():
    study = chain(
        "loglogistic(shape=3.79, scale=0.0312)",
        {"rate": "sojourn / 0.0237", "pace": "exp(age / 3)"},
        run={"long_run": True, "tolerance": 1e-3},
    )
    first, second = stats.fisk(3.79, scale=0.0312), stats.rayleigh(scale=math.sqrt(0.0237))
    shares = (np.arange(2000) + 0.5) / 2000
    exact = np.mean(3 * np.log(np.exp(first.ppf(shares)[:, None] / 3) + second.ppf(shares) / 3))
    assert uq.run(study).summary["mean_life"]["mean"] == pytest.approx(exact, rel=1e-3)


def test_a_past_that_few_simulated_histories_share_is_warned_of():
    study = chain({"rate": 1}, history={"seen": [{"time": 7, "state": "s0"}]}).replace(SIMULATE)
    for histories, warned in ((10_000, True), (1_000_000, False)):
        said = " ".join(uq.run(study.replace({"run.histories": histories})).warnings)
        assert ("simulated histories fit what was seen" in said) == warned


def test_auto_gives_up_a_slow_refinement_that_the_solver_by_name_finishes():
    """A fixed delay in a loop puts jumps where no grid has an edge."""
    transitions = {
        "start": {"from": "a", "to": {"b": 0.7, "a": 0.3}, "time": "fixed(value=2.93)"},
        "grow": {
            "from": "b",
            "to": {"c": 0.7, "a": 0.3},
            "time": "gamma(shape=3.23, scale=0.345)",
            "pace": "0.5 + age / 10",
        },
        "break": {
            "from": "c",
            "to": {"down": 0.7, "a": 0.3},
            "rate": "0.789 if sojourn > 0.35 else 0.05",
            "pace": "1 if age < 3.08 else 0.322",
        },
        "mend": {"from": "c", "to": "a", "rate": 2.16},
    }
    model = {"states": ["a", "b", "c", "down"], "failed": ["down"], "initial": {"a": 0.8, "b": 0.2}}
    problem = pose(uq.Study(model=model, transitions=transitions, run={"horizon": 10}))
    solver = engines.build("renewal", problem.system, problem.times, 1e-3)
    effort = solver.solve_row(np.empty(0), running())[2]
    solver.patience = effort / 10
    with pytest.raises(Unsupported, match="limit on work"):
        solver.solve_row(np.empty(0), running())
    assert problem.patience == 1e9
    assert pose(problem.study.replace({"run.solver": "renewal"})).patience == np.inf
