"""An exact reading at time 0 conditions the factors of the initial damage, wherever those are drawn; and
the intervals of simulated histories with readings hold.
"""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import mspm_uq as uq

MODEL = {"states": ["up", "down"], "failed": ["down"]}
LAWS = {"start": "lognormal(mu=log(0.8), sigma=0.4)", "speed": "lognormal(mu=log(0.1), sigma=0.5)"}
TIED = {"kind": "normal", "pairs": [["start", "speed", 0.7]]}
LINEAR = {"initial": "start", "growth": "speed", "threshold": 4.5}
READ = {"seen": [{"time": 0, "damage": 1.3}]}


def speed_given(reading):
    score = math.log(reading / 0.8) / 0.4
    return stats.lognorm(0.5 * math.sqrt(1 - 0.7**2), scale=0.1 * math.exp(0.5 * 0.7 * score))


def summary(run=None, **tables):
    return uq.run(
        uq.Study(model=MODEL, run={"horizon": 20, "failure_levels": [], **(run or {})}, **tables)
    ).summary


def assert_holds(estimate, exact, width):
    low, high = estimate["ci"]
    assert abs(estimate["mean"] - exact) <= 1.5 * max(high - estimate["mean"], estimate["mean"] - low) + 1e-9
    assert high - low < width * exact


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("solver", ["renewal", "monte-carlo"])
def test_factors_of_the_flaw(order, solver):
    factors, damage = dict(list(LAWS.items())[::order]), LINEAR | {"redraw": list(LAWS)}
    found = summary({"solver": solver}, factors=factors, correlation=TIED, damage=damage, history=READ)
    assert speed_given(1.3).sf(0.16) == pytest.approx(0.4496517)
    assert_holds(found["failure"], speed_given(1.3).sf(0.16), 1e-3 if solver == "renewal" else 0.02)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "run", [{}, {"by_unit": list(LAWS)}, {"by_unit": list(LAWS), "solver": "monte-carlo"}]
)
def test_factors_of_a_random_process(order, run):
    damage = {"initial": "start", "gamma": {"shape_rate": 1, "scale": "speed"}, "threshold": 4.5}
    factors = dict(list(LAWS.items())[::order])
    found = summary(
        run | {"points": 3, "histories": 20_000},
        factors=factors,
        correlation=TIED,
        damage=damage,
        history=READ,
    )
    exact = speed_given(1.3).expect(lambda scale: stats.gamma.sf(3.2, 20, scale=scale))
    assert_holds(found["failure"], exact, 0.05)


@pytest.mark.parametrize("solver", ["renewal", "monte-carlo"])
def test_a_sum_of_factors(solver):
    """The growth goes with one part of the initial size, of which the reading tells only the sum."""
    factors = {"a": "gamma(shape=2, scale=0.3)", "b": "gamma(shape=3, scale=0.3)"}
    damage = {"initial": "a + b", "growth": "0.25 * a", "threshold": 4.5, "redraw": ["a", "b"]}
    found = summary({"solver": solver}, factors=factors, damage=damage, history=READ)
    assert_holds(found["failure"], stats.beta(2, 3).sf(0.64 / 1.3), 0.03)


@pytest.mark.parametrize("solver", ["renewal", "monte-carlo"])
def test_its_density_teaches_a_shared_factor(solver):
    factors = {"m": "normal(mean=1, sd=0.3)", "start": "normal(mean=m, sd=0.2)"}
    damage = {"initial": "start", "growth": 0.01, "threshold": 9, "redraw": ["start"]}
    fail = {"from": "up", "to": "down", "rate": "0.01 * exp(m)"}
    run = {"solver": solver, "points": 3, "samples": 64, "histories": 4000}
    found = summary(run, factors=factors, damage=damage, history=READ, transitions={"fail": fail})
    posterior = stats.norm(1 + 0.3 * 0.09 / 0.13, math.sqrt(0.09 * 0.04 / 0.13))
    assert_holds(found["failure"], posterior.expect(lambda m: -math.expm1(-0.2 * math.exp(min(m, 9)))), 0.03)


def test_a_discrete_factor():
    network = {
        "nodes": {"weld": {"states": ["good", "bad"], "table": [0.9, 0.1]}},
        "values": {"weld": {"good": 0, "bad": 1}},
    }
    damage = {"initial": "0.2 + 1.1 * weld", "growth": 0.01, "threshold": 9}
    fail = {"from": "up", "to": "down", "rate": "0.001 + 0.02 * weld"}
    found = summary(network=network, damage=damage, history=READ, transitions={"fail": fail})
    assert found["failure"]["mean"] == pytest.approx(-math.expm1(-0.42), rel=1e-3)


def test_only_the_first_flaw_is_read():
    damage = LINEAR | {"redraw": list(LAWS), "threshold": 3.0, "to": "up", "renew": True}
    laws = LAWS | {"start": "uniform(low=0.2, high=1.5)"}
    tables = {
        "model": {"states": ["up"]},
        "factors": laws,
        "correlation": TIED,
        "damage": damage,
        "history": READ,
    }
    found = uq.run(uq.Study(**tables, run={"horizon": 20})).summary["counts"]["damage"]
    rng, time, count = np.random.default_rng(0), np.zeros(400_000), 0
    for turn in range(12):
        first, other = rng.standard_normal((2, len(time)))
        first = first if turn else stats.norm.ppf(1.1 / 1.3)
        speed = 0.1 * np.exp(0.5 * (0.7 * first + math.sqrt(0.51) * other))
        time += (2.8 - 1.3 * stats.norm.cdf(first)) / speed
        count += (time < 20).mean()
    assert found["mean"] == pytest.approx(count, rel=0.01)


def test_new_units_of_a_fleet():
    fleet = {"values": {"unit": ["A", "B"], "age": [0, 0], "damage": [1.3, 0.6]}, "ahead": 20}
    found = summary(factors=LAWS, correlation=TIED, damage=LINEAR | {"redraw": list(LAWS)}, fleet=fleet)
    exact = [speed_given(size).sf((4.5 - size) / 20) for size in (1.3, 0.6)]
    assert [unit["mean"] for unit in found["fleet"]["ranking"]] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("transitions", [{}, {"never": {"from": "up", "to": "down", "rate": 1e-12}}])
def test_records(order, transitions):
    """Linear and normal. With a transition, each unit is a history for the engine."""
    own = {"start": "normal(mean=1, sd=0.3)", "speed": "normal(mean=m, sd=0.02)"}
    first, last = np.array([1.4, 1.5, 1.3]), np.array([3.5, 3.6, 3.3])
    values = {
        "unit": [1, 1, 2, 2, 3, 3],
        "time": [0, 10] * 3,
        "d": np.ravel([first, last], "F").tolist(),
        "e": [0, 0.1] * 3,
    }
    study = uq.Study(
        model=MODEL,
        factors={"m": "uniform(low=0.15, high=0.25)"} | dict(list(own.items())[::order]),
        correlation=TIED,
        transitions=transitions,
        damage=LINEAR | {"threshold": 8, "redraw": list(own)},
        records={"learn": ["m"], "damage": "d", "sd": "e", "values": values},
        run={"horizon": 20},
    )
    fit = uq.fit(study).fit
    rest = last - first - 10 * 0.7 * 0.02 / 0.3 * (first - 1)
    logs = stats.norm.logpdf(rest, rest.mean(), math.hypot(0.2 * math.sqrt(0.51), 0.1)) + stats.norm.logpdf(
        first, 1, 0.3
    )
    assert fit["parameters"]["m"]["estimate"] == pytest.approx(rest.mean() / 10, rel=1e-3)
    assert fit["minus_2_log_likelihood"] == pytest.approx(-2 * logs.sum(), abs=0.02)


def test_records_teach_the_law_of_the_initial_size():
    values = {"unit": [1, 1, 2, 2, 3, 3], "time": [0, 10] * 3, "d": [1.4, 3.5, 1.9, 3.6, 1.2, 3.3]}
    study = uq.Study(
        model=MODEL,
        factors={"m": "uniform(low=0, high=3)", "start": "normal(mean=m, sd=0.3)"},
        damage={
            "initial": "start",
            "gamma": {"shape_rate": 1, "scale": 0.2},
            "threshold": 8,
            "redraw": ["start"],
        },
        records={"learn": ["m"], "damage": "d", "values": values},
        run={"horizon": 20},
    )
    assert uq.fit(study).fit["parameters"]["m"]["estimate"] == pytest.approx(1.5, rel=1e-3)


def test_a_size_that_two_values_give_is_refused():
    with pytest.raises(uq.StudyError, match="rises and falls.*`sd`"):
        summary(
            factors={"x": "normal(mean=0.2, sd=1)"},
            damage=LINEAR | {"initial": "x**2", "growth": 0.1},
            history=READ,
        )


def test_interval_where_the_failing_histories_are_the_heavy_ones():
    pool = {
        "pool": ["lognormal(mu=log(0.1), sigma=0.1)", "lognormal(mu=log(0.3), sigma=0.1)"],
        "weights": [0.999, 0.001],
    }

    def weighed(low, high):
        def density(speed):
            prior = 0.999 * stats.lognorm.pdf(speed, 0.1, scale=0.1) + 0.001 * stats.lognorm.pdf(
                speed, 0.1, scale=0.3
            )
            return prior * stats.norm.pdf(1.2, 5 * speed, 0.25)

        return integrate.quad(density, low, high)[0]

    exact = weighed(0.225, 0.9) / (weighed(0.04, 0.225) + weighed(0.225, 0.9))
    assert exact == pytest.approx(0.02079034, rel=1e-4)
    tables = {
        "factors": {"speed": pool},
        "damage": {"growth": "speed", "threshold": 4.5, "redraw": ["speed"]},
        "history": {"seen": [{"time": 5, "damage": 1.2, "sd": 0.25}]},
    }
    runs = [{"solver": "monte-carlo", "histories": 10_000, "seed": seed, "points": 3} for seed in range(30)]
    found = [summary(run, **tables)["failure"] for run in runs]
    assert sum(each["ci"][0] <= exact <= each["ci"][1] for each in found) >= 26
    scatter = np.std([each["mean"] for each in found])
    assert np.mean([each["stderr"] for each in found]) == pytest.approx(scatter, rel=0.3)


@pytest.mark.parametrize("points", [2, 5, 81])
def test_simulated_remaining_life(points):
    seen = [{"time": time, "damage": size, "sd": 0.25} for time, size in [(4, 0.7), (9, 1.3), (14, 2.3)]]
    found = summary(
        {"horizon": 44, "points": points, "solver": "monte-carlo"},
        factors={"speed": "lognormal(median=0.12, error_factor=2.5)"},
        damage={"growth": "speed", "threshold": 4.5, "redraw": ["speed"]},
        history={"seen": seen},
    )
    assert list(found["remaining_life"]) == pytest.approx([10.892, 14.69, 19.826], rel=0.01)


def test_readings_that_fit_two_values_of_a_factor_keep_both():
    # k is -0.632 or 0.632, and the second alone leads to failure.
    damage = {"growth": "0.1 + 0.5 * k**2 + 0.3 * (1 + k) * (age > 3)", "threshold": 4, "redraw": ["k"]}
    k = np.linspace(-1, 1.3, 100_001)
    fails = 8 * (0.1 + 0.5 * k**2) + 1.5 * (1 + k) > 4
    for sd in (0.03, 0.15):
        found = summary(
            {"horizon": 8},
            factors={"k": "uniform(low=-1, high=1.3)"},
            damage=damage,
            history={"seen": [{"time": 3, "damage": 0.9, "sd": sd}]},
        )
        weights = stats.norm.pdf(0.9, 3 * (0.1 + 0.5 * k**2), sd)
        assert_holds(found["failure"], np.average(fails, weights=weights), 0.1)


def test_a_reading_on_a_flat_part_of_the_initial_damage_leaves_a_range():
    found = summary(
        {"horizon": 10},
        factors={"x": "uniform(low=-1, high=1)"},
        damage={"initial": "max(x, 0)", "growth": "0.4 + 0.2 * x", "threshold": 3, "redraw": ["x"]},
        history={"seen": [{"time": 0, "damage": 0}]},
    )
    assert_holds(found["failure"], 0.5, 0.05)


def test_an_exact_reading_with_two_roots_is_refused():
    with pytest.raises(uq.StudyError, match="rises and falls"):
        summary(
            factors={"x": "uniform(low=-1, high=1.5)"},
            damage={"initial": "x**2", "growth": "0.2 + 0.2 * x", "threshold": 3, "redraw": ["x"]},
            history={"seen": [{"time": 0, "damage": 0.25}]},
        )


def test_the_fan_of_damage_is_given_the_reading():
    study = uq.Study(
        model=MODEL,
        factors={"flaw": "uniform(low=0.1, high=1.5)"},
        damage={
            "initial": "flaw",
            "gamma": {"shape_rate": "flaw", "scale": 0.2},
            "threshold": 8,
            "redraw": ["flaw"],
        },
        history={"seen": [{"time": 0, "damage": 1.2}]},
        run={"horizon": 5, "failure_levels": []},
    )
    fan = uq.run(study).damage
    assert fan[:, 0].values == pytest.approx(1.2)
    assert fan[:, -1].values == pytest.approx(1.2 + stats.gamma.ppf(fan.percentile, 6, scale=0.2), rel=0.01)
