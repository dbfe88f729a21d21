"""Damage: against closed forms, published values and simulation."""

import itertools

import numpy as np
import pytest
from cases import SIMULATE, lies_between, shipped
from damage_closed_forms import passage
from damage_studies import (
    GAMMA,
    LINEAR,
    SPEED,
    STARTS,
    TWO,
    assert_exact,
    gamma_failure,
    snaps,
    starts,
    study,
)
from scipy import integrate, optimize, signal, stats

import mspm_uq as uq

FATIGUE = study(
    {
        "initial": "flaw",
        "growth": "C * 1e6 * (abs(S) * sqrt(pi * damage))**3.5",
        "threshold": 20,
        "redraw": ["flaw", "C", "S"],
    },
    30,
    factors={
        "flaw": "exponential(rate=1)",
        "C": "lognormal(mu=-35.2, sigma=0.5)",
        "S": "normal(mean=70, sd=10)",
    },
    inspections={
        "look": {
            "every": 5,
            "finds": {"up": {"probability": "1 - exp(-damage / 8)", "to": "up", "renew": True}},
        }
    },
    costs={"discount": 0.05, "failure": 1e4, "inspections": {"look": 5}, "finds": {"look": 100}},
)
WALL = study(
    {"initial": "start", "growth": "speed", "threshold": 5, "redraw": ["start", "speed"]},
    24,
    factors={"start": "normal(mean=0, sd=0.4)", "speed": "lognormal(mu=log(0.15), sigma=0.5)"},
    history={"seen": [{"time": t, "damage": d, "sd": 0.3} for t, d in ((5, 0.8), (10, 1.9), (15, 2.6))]},
)


def after_initiation(law, failure):
    return integrate.quad(lambda start: law.pdf(start) * failure(12 - start), 0, 12, epsabs=0)[0]


def one_exact_reading():
    def density(speed):
        return stats.lognorm.pdf(speed, 0.5, scale=0.15) * stats.norm.pdf(1.9 - 10 * speed, 0, 0.4)

    return integrate.quad(density, 3.1 / 14, 1)[0] / integrate.quad(density, 0, 1, points=[0.19])[0]


def uprated(clock):
    """d damage = k u(age) damage^1.5 reaches 9 from 1 once k times the integral of u is 4 / 3."""
    return stats.lognorm.sf(4 / 3 / clock, 0.5, scale=0.05)


def found_past_a_depth():
    """A wall that starts to thin at a Weibull time fails by year 12, unless it is retired first. An
    inspection at 4 or 8 does that, nine times in ten, if over 3 of the 6 is lost.
    """
    speed = stats.lognorm(0.5, scale=0.6)

    def given(start):
        least = 6 / (12 - start)
        cuts = {least, np.inf, *(x / (t - start) for t in (4, 8) for x in (3, 6) if t > start)}
        edges = sorted(cut for cut in cuts if cut >= least)
        return sum(
            (speed.sf(low) - speed.sf(high))
            * 0.1 ** sum(3 < 1.000001 * low * (t - start) < 6 for t in (4, 8))
            for low, high in itertools.pairwise(edges)
        )

    law = stats.weibull_min(2, scale=5)
    return integrate.quad(lambda start: law.pdf(start) * given(start), 0, 12, points=[4, 8], epsabs=1e-9)[0]


def over_speeds(failure, *points):
    """For a lognormal speed with median 0.6."""
    density = stats.lognorm(0.5, scale=0.6).pdf
    return integrate.quad(lambda k: density(k) * failure(k), 0, 30, points=points, epsabs=1e-10)[0]


def worn_for(time):
    """Failure of a wall under a hazard of 0.02 times its loss."""
    return over_speeds(
        lambda k: 1 if k * time > 6 else -np.expm1(-0.01 * k * time**2), 0.5, min(6 / time, 29)
    )


PARIS = {"initial": 1, "threshold": 9, "redraw": ["k"]}
K = {"k": "lognormal(mu=log(0.05), sigma=0.5)"}
KNOWN = {
    "a crack whose load steps up": (
        study(PARIS | {"growth": "k * ((1.2 if age > 5 else 1) * sqrt(damage))**3"}, 12, factors=K),
        uprated(5 + 7 * 1.2**3),
    ),
    "a crack that initiates under a rising load": (
        study(
            PARIS | {"growth": "damage**1.5 * k * age / 3", "states": ["up"]},
            12,
            factors=K,
            **starts("weibull(shape=2, scale=5)"),
        ),
        after_initiation(stats.weibull_min(2, scale=5), lambda left: uprated((144 - (12 - left) ** 2) / 6)),
    ),
    "three constants that act through one speed": (
        study(
            PARIS | {"growth": "a * (b * sqrt(damage))**3 / c", "redraw": ["a", "b", "c"]},
            12,
            factors={
                "a": "lognormal(mu=log(0.05), sigma=0.24)",
                "b": "lognormal(mu=0, sigma=0.4 / 3)",
                "c": "lognormal(mu=0, sigma=0.18)",
            },
        ),
        uprated(12),
    ),
    "a bounded stress": (
        study(
            PARIS | {"growth": "k * (s * sqrt(damage))**3", "redraw": ["k", "s"]},
            12,
            factors=K | {"s": "uniform(low=0.6, high=1.2)"},
        ),
        integrate.quad(lambda stress: uprated(12 * stress**3) / 0.6, 0.6, 1.2)[0],
    ),
    "a hazard that begins at a depth": (
        study(LINEAR, 8, factors=SPEED, transitions=snaps("0.1 * (damage > 2)")),
        over_speeds(lambda k: 1 if k > 0.75 else -np.expm1(-0.1 * max(8 - 2 / k, 0)), 0.25, 0.75),
    ),
    "a hazard in damage and age, which steps up": (
        study(LINEAR, 8, factors=SPEED, transitions=snaps("0.02 * damage * (1 + (age > 3.1))")),
        over_speeds(lambda k: 1 if k > 0.75 else -np.expm1(-0.01 * k * (128 - 3.1**2)), 0.75),
    ),
    "a law that the damage speeds up": (
        study(
            LINEAR,
            8,
            factors=SPEED,
            transitions=snaps(None, time="weibull(shape=0.5, scale=400)", acceleration="1 + damage"),
        ),
        over_speeds(lambda k: 1 if k > 0.75 else -np.expm1(-(8**0.5 + k * 8**1.5 / 3) / 20), 0.75),
    ),
    "initiation, then a hazard along the path": (
        study(
            LINEAR | {"states": ["up"]},
            12,
            factors=SPEED,
            **STARTS,
            transitions=starts("weibull(shape=2, scale=5)")["transitions"] | snaps("0.02 * damage"),
        ),
        integrate.fixed_quad(
            lambda at: stats.weibull_min.pdf(at, 2, scale=5) * [worn_for(12 - start) for start in at],
            0,
            12,
            n=24,
        )[0],
    ),
    "initiation, then detection past a depth": (
        study(
            LINEAR | {"states": ["up"]},
            12,
            factors=SPEED,
            model={"states": ["sound", "up", "retired", "down"], "failed": ["down"]},
            transitions=starts("weibull(shape=2, scale=5)")["transitions"],
            inspections={
                "look": {"every": 4, "finds": {"up": {"probability": "0.9 * (damage > 3)", "to": "retired"}}}
            },
        ),
        found_past_a_depth(),
    ),
    "replacement by age": (
        study(
            LINEAR,
            12,
            factors=SPEED,
            transitions={"new": {"from": "up", "to": "up", "time": "fixed(value=4.7)", "renew": True}},
        ),
        1 - np.prod(stats.lognorm.cdf(6 / np.array([4.7, 4.7, 2.6]), 0.5, scale=0.6)),
    ),
    "gamma": (study(GAMMA, 12), gamma_failure(12)),
    "gamma with a power of age": (
        study({"gamma": {"shape_rate": "2 * age**-0.5", "scale": 0.5}, "threshold": 10}, 12),
        gamma_failure(4 * 12**0.5),
    ),
    "gamma of tiny shape": (
        study({"gamma": {"shape_rate": 0.001, "scale": 20}, "threshold": 10}, 12),
        stats.gamma.sf(10, 0.012, scale=20),
    ),
    "gamma and shocks": (
        study(GAMMA, 12, shocks={"rate": 0.3, "clock": "continue", "damage": "gamma(shape=2, scale=0.25)"}),
        0.14587497,
    ),
    "shocks alone": (
        study(
            {"threshold": 6}, 12, shocks={"rate": 0.3, "clock": "continue", "damage": "exponential(rate=1)"}
        ),
        sum(stats.poisson.pmf(n, 3.6) * stats.gamma.sf(6, n) for n in range(1, 60)),
    ),
    "wiener": (study({"growth": 0.5, "noise": 0.9, "threshold": 12}, 14), passage(0.5, 0.9, 12, 14)),
    "wiener with little noise": (
        study({"growth": 1, "noise": 0.1, "threshold": 10}, 10),
        passage(1, 0.1, 10, 10),
    ),
    "wiener with no drift": (study({"noise": 2, "threshold": 12}, 14), passage(0, 2, 12, 14)),
    "wear drives a hazard": (
        study(
            {"gamma": {"shape_rate": 0.8, "scale": 1.5}},
            15,
            transitions={"fail": {"from": "up", "to": "down", "rate": "0.004 * damage"}},
        ),
        0.40814396,
    ),
    "a hazard along a certain path": (
        study(
            {"growth": "0.1 * damage", "initial": 1},
            10,
            transitions={"fail": {"from": "up", "to": "down", "rate": "0.02 * damage"}},
        ),
        -np.expm1(-0.2 * np.expm1(1)),
    ),
    "fatigue under inspection": (FATIGUE, 0.00759293),
    "noisy readings": (WALL, 0.0396012),
    "an exact reading of a gamma process": (
        study(GAMMA, 16, history={"seen": [{"time": 3, "damage": 1.2}, {"time": 8, "damage": 5.1}]}),
        gamma_failure(8, 4.9),
    ),
    "a reading at the start": (
        study(GAMMA, 12, history={"seen": [{"time": 0, "damage": 2}]}),
        gamma_failure(12, 8),
    ),
    "initiation, then gamma": (
        study(GAMMA | {"states": ["up"], "threshold": 5}, 12, **starts("weibull(shape=1.5, scale=4)")),
        after_initiation(stats.weibull_min(1.5, scale=4), lambda time: gamma_failure(time, 5)),
    ),
    "a fixed initiation": (
        study(GAMMA | {"states": ["up"]}, 14, **starts("fixed(value=2.3)")),
        gamma_failure(11.7),
    ),
    "initiation, then a certain life": (
        study({"growth": 2, "threshold": 7, "states": ["up"]}, 12, **starts("weibull(shape=2, scale=9)")),
        stats.weibull_min.cdf(8.5, 2, scale=9),
    ),
    "initiation, then a flaw": (
        study(
            {"growth": "k", "threshold": 7, "states": ["up"], "redraw": ["k"]},
            12,
            factors={"k": "lognormal(mu=0, sigma=0.4)"},
            **starts("lognormal(mu=1, sigma=0.5)"),
        ),
        after_initiation(stats.lognorm(0.5, scale=np.e), lambda time: stats.lognorm.cdf(time, 0.4, scale=7)),
    ),
    "correlated constants": (
        study(
            {"growth": "a * b", "threshold": 20, "redraw": ["a", "b"]},
            10,
            factors=dict.fromkeys("ab", "lognormal(mu=0, sigma=0.3)"),
            correlation={"kind": "normal", "pairs": [["a", "b", 0.5]]},
        ),
        stats.norm.sf(np.log(2) / (0.3 * 3**0.5)),
    ),
}
RARE = {
    "a flaw that is large from the start": (
        study(
            {"initial": "size", "growth": "k", "threshold": 14, "redraw": ["k", "size"]},
            1,
            factors={"k": "lognormal(mu=-1, sigma=0.3)", "size": "lognormal(mu=0, sigma=0.4)"},
        ),
        integrate.fixed_quad(
            lambda z: stats.norm.pdf(z) * stats.lognorm.sf(14 - np.exp(0.3 * z - 1), 0.4), -9, 9, n=80
        )[0],
    ),
    "gamma": (study(GAMMA | {"threshold": 26}, 12), gamma_failure(12, 26)),
    "wiener": (study({"growth": 0.5, "noise": 0.9, "threshold": 30}, 14), passage(0.5, 0.9, 30, 14)),
    "flaw": (
        study(
            {"growth": "k", "threshold": 75, "redraw": ["k"]}, 10, factors={"k": "lognormal(mu=0, sigma=0.3)"}
        ),
        stats.norm.sf(np.log(7.5) / 0.3),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_exact_engine_meets_a_known_answer(name):
    assert_exact(uq.run(KNOWN[name][0]).summary, KNOWN[name][1], 2e-6)


@pytest.mark.parametrize("name", RARE)
def test_it_does_so_in_relative_terms_far_in_the_tail(name):
    assert 1e-12 < RARE[name][1] < 1e-10
    assert_exact(uq.run(RARE[name][0]).summary, RARE[name][1])


@pytest.mark.parametrize("name", KNOWN)
def test_simulation_meets_it_too(name):
    low, high = uq.run(KNOWN[name][0].replace(SIMULATE | {"run.confidence": 0.9999})).summary["failure"]["ci"]
    assert low < KNOWN[name][1] < high
    assert high - low < 0.03


def test_an_exact_reading_fixes_a_flaw_and_simulation_refuses_it():
    read = WALL.replace({"history.seen": [{"time": 10, "damage": 1.9}]})
    assert_exact(uq.run(read).summary, one_exact_reading())
    with pytest.raises(uq.StudyError, match=r"history\.seen\.0.*`sd`"):
        uq.run(read.replace(SIMULATE))


def test_the_cost_of_a_plan_and_its_cause_and_both_solvers():
    summary = uq.run(FATIGUE).summary
    assert summary["cost"]["mean"] == pytest.approx(75.12917, rel=1e-4)
    assert summary["causes"]["damage"]["mean"] == pytest.approx(summary["failure"]["mean"])
    assert summary["failure"]["band"] is None
    assert uq.verify(FATIGUE).agree


def test_repairs_that_leave_some_virtual_age_are_simulated_and_say_why():
    repair = {"from": "up", "to": "up", "rate": "2.5 / 4 * (damage / 4)**1.5", "damage": "0.6 * damage"}
    summary = uq.run(study({"growth": 1}, 20, model={"states": ["up"]}, transitions={"fail": repair})).summary
    assert abs(summary["counts"]["fail"]["mean"] - 9.9781) < 4 * summary["counts"]["fail"]["stderr"]
    assert "leaves some of the flaw" in summary["engine_reason"]


@pytest.mark.parametrize(
    "changes",
    [
        {"model.failed": [], "damage.to": "up", "damage.renew": True, "model.states": ["up"]},
        {"transitions.mend": {"from": "up", "to": "up", "rate": "0.03 * damage", "damage": "0.6 * damage"}},
        {
            "model": {"states": ["up", "down"], "failed": []},
            "damage.to": "down",
            "transitions.mend": {
                "from": "down",
                "to": "up",
                "time": "lognormal(mu=0, sigma=0.5)",
                "renew": True,
            },
        },
        {
            "modes.weather": {
                "states": ["calm", "harsh"],
                "rates": {"calm": {"harsh": 0.5}, "harsh": {"calm": 2}},
            },
            "damage.gamma.shape_rate": "0.5 + 3 * harsh",
        },
        {"factors.flaw": "weibull(shape=2, scale=2)", "damage.initial": "flaw", "damage.redraw": ["flaw"]},
        {"factors.b": "lognormal(mu=-0.7, sigma=0.3)", "damage.gamma.scale": "b", "damage.redraw": ["b"]},
        {"damage.growth": "0.05 * damage"},
    ],
    ids=[
        "replacement",
        "partial repair",
        "repair time",
        "modes",
        "initial flaw",
        "random effect",
        "growth in damage",
    ],
)
def test_the_two_solvers_agree_on_a_gamma_process_with(changes):
    found = uq.verify(study(GAMMA, 20).replace({"run.histories": 40_000} | changes))
    assert (found.solver, found.verdict) == ("renewal", "agree"), found.advice


def test_the_percentiles_of_the_damage_and_of_the_remaining_life():
    summary = uq.run(study(GAMMA, 40, history={"seen": [{"time": 8, "damage": 4}]})).summary
    lives = [
        optimize.brentq(lambda time, p=p: gamma_failure(time, 6) - p, 0.1, 40) for p in (0.05, 0.5, 0.95)
    ]
    assert summary["remaining_life"] == pytest.approx(lives, rel=0.01)
    law = stats.gamma(12, scale=0.5)
    exact = law.ppf(np.array([0.025, 0.5, 0.975]) * law.cdf(7))
    assert uq.run(study(GAMMA | {"threshold": 7}, 12)).summary["damage"] == pytest.approx(exact, rel=2e-3)
    assert uq.run(study(GAMMA | {"threshold": 7}, 12).replace(SIMULATE)).summary["damage"] == pytest.approx(
        exact, rel=0.015
    )
    assert uq.run(WALL).summary["remaining_life"][1:] == [None, None]


def readings(times, values, **keys):
    units = np.repeat(np.arange(len(values)), len(times))
    return {
        "values": {"unit": units, "time": np.tile(times, len(values)), "depth": values.ravel()},
        "damage": "depth",
        **keys,
    }


def test_exact_readings_of_a_gamma_process_give_the_likelihood_of_their_increments():
    increments = np.random.default_rng(1).gamma(3, 0.2, (8, 6))
    fitted = study(
        {"gamma": {"shape_rate": "a", "scale": "b"}, "threshold": 15},
        30,
        factors={"a": "lognormal(p5=0.1, p95=10)", "b": "lognormal(p5=0.01, p95=1)"},
        records=readings(
            np.arange(7) * 2, 1 + np.pad(increments.cumsum(1), ((0, 0), (1, 0))), learn=["a", "b"]
        ),
    )
    shape, _, scale = stats.gamma.fit(increments.ravel(), floc=0)
    result = uq.run(fitted.replace({"run.samples": 32, "run.tolerance": 1e-2, "run.sampling": "sobol"}))
    assert result.fit["minus_2_log_likelihood"] == pytest.approx(
        -2 * stats.gamma.logpdf(increments, shape, scale=scale).sum()
    )
    assert result.fit["parameters"]["a"]["estimate"] == pytest.approx(shape / 2, rel=1e-3)
    assert (
        result.summary["failure"]["band"][0]
        < stats.gamma.sf(15, 15 * shape, scale=scale)
        < result.summary["failure"]["band"][1]
    )
    assert {"fitted_paths", "damage"} <= set(result.figures)


def test_noisy_readings_with_a_speed_for_each_unit_give_a_linear_mixed_model():
    rng, times = np.random.default_rng(2), np.arange(1.0, 6)
    values = np.outer(rng.normal(1, 0.2, 12), times) + rng.normal(0, 0.05, (12, 5))
    fitted = study(
        {"growth": "speed", "threshold": 20, "redraw": ["speed"]},
        20,
        factors={
            "m": "normal(mean=1, sd=1)",
            "s": "lognormal(mu=-1, sigma=1)",
            "e": "lognormal(mu=-2, sigma=1)",
            "speed": "normal(mean=m, sd=s)",
        },
        records=readings(times, values, learn=["m", "s", "e"], sd="e"),
    )

    def deviance(x):
        covariance = np.exp(2 * x[1]) * np.outer(times, times) + np.exp(2 * x[2]) * np.eye(5)
        return -2 * stats.multivariate_normal(x[0] * times, covariance).logpdf(values).sum()

    best, fit = optimize.minimize(deviance, [1, -1.5, -3]), uq.fit(fitted).fit
    assert fit["minus_2_log_likelihood"] == pytest.approx(best.fun, abs=0.005)
    assert fit["parameters"]["s"]["estimate"] == pytest.approx(np.exp(best.x[1]), rel=0.005)


@pytest.mark.parametrize(
    "process", [{"gamma": {"shape_rate": "v", "scale": 1}}, {"growth": "v", "noise": 0.8}], ids=str
)
def test_the_grid_filter_agrees_with_the_engine_near_the_threshold(process):
    """A transition that never fires sends the records to the engine."""
    records = readings(
        np.array([0.0, 1, 2, 5]), np.array([[0.1, 0.9, 0.7, 3.7], [0, 0.2, 2.6, 3.1]]), learn=["v"], sd=0.3
    )
    filtered = study(
        process | {"threshold": 4}, 9, factors={"v": "uniform(low=0.1, high=2)"}, records=records
    )
    solved = filtered.replace({"transitions.never": {"from": "up", "to": "down", "rate": 0}})
    first, second = (one.function(["v"], "log_likelihood")([[0.4], [1.1]]) for one in (filtered, solved))
    assert first == pytest.approx(second, abs=5e-3)


def test_constants_of_growth_that_vary_by_unit_are_integrated_as_a_flaws():
    varying = study(PARIS | {"growth": "k * damage**1.5", "redraw": []}, 12, factors=K)
    assert_exact(uq.run(varying.replace({"run.by_unit": ["k"]})).summary, uprated(12), 2e-6)
    lives = varying.replace(
        {
            "factors": {"m": "uniform(low=0.01, high=0.2)", "k": "lognormal(mu=log(m), sigma=0.5)"},
            "records": {"values": {"time": [20, 30], "event": [1, 0]}, "learn": ["m"]},
        }
    )
    life = stats.lognorm(0.5, scale=4 / 3 / 0.05)
    found = lives.function(["m"], "log_likelihood")([0.05])[0]
    assert found == pytest.approx(life.logpdf(20) + life.logsf(30), abs=3e-3)


def test_the_fan_of_a_unit_whose_own_wear_rate_is_told_by_a_reading():
    worn = study(
        {"gamma": {"shape_rate": "v", "scale": 0.05}, "threshold": 30},
        10,
        factors={"v": "uniform(low=5, high=30)"},
        history={"seen": [{"time": 5, "damage": 2.5, "sd": 0.2}]},
        run={"horizon": 10, "points": 2, "by_unit": ["v"], "solver": "monte-carlo"},
    )
    assert uq.run(worn).dataset["damage_fan"].sel(percentile=0.5)[-1] == pytest.approx(5, abs=0.2)


def test_the_bias_of_splitting_growth_from_noise_is_in_the_interval():
    reverting = study({"growth": "0.5 * (4 - damage)", "noise": 1, "threshold": 6}, 10)
    exact = uq.run(reverting).summary["failure"]["mean"]
    found = uq.run(reverting.replace(SIMULATE | {"run.histories": 4000})).summary["failure"]
    plain = stats.binomtest(round(4000 * found["mean"]), 4000).proportion_ci()
    assert found["ci"][0] < exact < found["ci"][1]
    assert 1e-5 < found["ci"][1] - plain.high < 2e-4


def test_the_engine_gives_the_likelihood_of_noisy_wiener_readings_and_of_a_failure():
    times, values = np.array([2.0, 5]), np.array([[1.2, 2.1], [0.4, 3.0]])
    records = readings(times, values, learn=["v"], sd=0.3)
    noisy = study(
        {"growth": "v", "noise": 0.4, "threshold": 20},
        9,
        factors={"v": "uniform(low=0.1, high=2)"},
        records=records,
    )
    law = stats.multivariate_normal(0.5 * times, 0.16 * np.minimum.outer(times, times) + 0.09 * np.eye(2))
    assert noisy.function(["v"], "log_likelihood")([0.5])[0] == pytest.approx(
        law.logpdf(values).sum(), abs=2e-3
    )
    lives = {"values": {"time": [35, 30], "event": [1, 0]}, "learn": ["v"]}
    life = stats.invgauss(0.16 / (20 * 0.5), scale=400 / 0.16)
    failing = study(
        {"growth": "v", "noise": 0.4, "threshold": 20},
        9,
        factors={"v": "uniform(low=0.1, high=2)"},
        records=lives,
    )
    assert failing.function(["v"], "log_likelihood")([0.5])[0] == pytest.approx(
        life.logpdf(35) + life.logsf(30), abs=2e-3
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"damage.growth": "sqrt(damage - 1)"}, r"damage\.growth: is nan at the initial"),
        ({"damage.gamma.shape_rate": "5 - age"}, r"shape_rate: is -.* at age"),
        ({"damage.initial": 11}, r"damage\.initial: is 11, and the threshold"),
        (
            {"history.seen": [{"time": 2, "damage": 3}, {"time": 4, "damage": 2}]},
            r"seen\.1\.damage.*always rises",
        ),
        ({"damage.redraw": ["k"]}, r"damage\.redraw: unknown factor 'k'"),
        ({"parameters.damage": 1}, r"parameters\.damage: \[damage\] gives"),
        ({"damage.gamma": False}, "nothing makes it grow"),
        ({"damage.noise": "damage"}, r"damage\.noise: 'damage' changes during a life"),
        (
            {"damage": False, "transitions.t": {"from": "up", "to": "up", "rate": 1, "renew": True}},
            r"t\.renew.*no \[damage\]",
        ),
        ({"run.rare": True}, r"run\.rare.*damage"),
        (
            {
                "factors.k": "uniform(low=1, high=2)",
                "damage.growth": "k",
                "damage.redraw": ["k"],
                "grid.k": [1],
            },
            r"grid\.k.*flaw",
        ),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(uq.StudyError, match=words):
        study(GAMMA, 12).replace(changes)


def test_growth_that_turns_invalid_stops_the_run_in_words():
    with pytest.raises(uq.RunError, match=r"damage\.growth.*damage=3"):
        uq.run(study({"growth": "1 + sqrt(3 - damage)", "threshold": 9}, 12))


def test_random_constants_outside_redraw_are_warned_of():
    loose = study({"growth": "k", "threshold": 9}, 9, factors={"k": "uniform(low=0.5, high=2)"})
    assert "damage.redraw" in " ".join(uq.run(loose.replace({"run.samples": 16})).warnings)


def test_a_study_without_the_table_keeps_its_parameter_of_that_name():
    rate = {"fail": {"from": "up", "to": "down", "rate": "damage * sojourn"}}
    old = uq.Study(
        parameters={"damage": 0.1}, model=TWO, transitions=rate, run={"horizon": 2, "confidence": 0.999}
    )
    for changes in ({}, SIMULATE):
        low, high = uq.run(old.replace(changes)).summary["failure"]["ci"]
        assert lies_between(low, -np.expm1(-0.2), high)


def test_the_shipped_studies_and_their_figures():
    result = uq.run(shipped("corrosion"))
    assert 10 < result.summary["remaining_life"][1] < 20
    assert len(result.plot("damage").axes[0].lines) >= 3
    fatigue = shipped("fatigue", {"policy.choose.interval": [2, 3, 4], "parameters.interval": 3})
    fatigue = fatigue.replace({"run.samples": 32, "run.points": 11})
    assert uq.run(fatigue).policy["best"] == {"interval": 3}
    assert uq.verify(fatigue.replace({"policy": False, "run.histories": 4000})).agree


def test_replacement_at_the_threshold_or_by_age_is_a_renewal_process():
    replaced = study(
        LINEAR | {"to": "up", "renew": True, "threshold": 3},
        12,
        factors=SPEED,
        model={"states": ["up"]},
        transitions={"new": {"from": "up", "to": "up", "time": "fixed(value=4.7)", "renew": True}},
    )
    step, life = 1e-3, stats.lognorm(0.5, scale=5)
    cycle = np.diff(life.cdf(np.minimum(step * (np.arange(12002) - 0.5), 4.7)))
    cycle[4700] += life.sf(4.7)
    starts_at = signal.lfilter([1], np.append(1, -cycle[1:]), np.arange(7301) == 0)
    by_age = (starts_at.sum() - starts_at[-1] / 2) * life.sf(4.7)
    summary = uq.run(replaced).summary
    assert summary["engine"] == "damage"
    assert summary["counts"]["new"]["mean"] == pytest.approx(by_age, rel=1e-4)
    assert summary["time_in_state"]["up"]["mean"] == pytest.approx(12, rel=1e-5)


def test_a_failure_that_nothing_leads_to_has_no_error_and_verifies():
    renewed = study(LINEAR | {"to": "up", "renew": True}, 12, factors=SPEED)
    assert uq.run(renewed).summary["failure"]["ci"][1] < 1e-25
    assert uq.verify(renewed).agree


@pytest.mark.parametrize("changes", [{}, SIMULATE], ids=["exact", "simulated"])
def test_the_fan_peaks_just_before_an_inspection(changes):
    renewal = {"look": {"every": 4.1, "finds": {"up": {"renew": True, "to": "up"}}}}
    result = uq.run(study(LINEAR | {"threshold": 60}, 9, factors=SPEED, inspections=renewal).replace(changes))
    median = result.dataset["damage_fan"].sel(percentile=0.5)
    assert median.max() == pytest.approx(0.6 * 4.1, rel=0.02)
    assert median.sel(damage_time=4.1) == pytest.approx(0, abs=1e-9)


def test_the_fan_of_three_factors_that_stay_apart_starts_as_the_initial_size():
    apart = FATIGUE.replace({"damage.growth": "C * 1e6 * (70 * sqrt(pi * damage))**(3.15 + S / 200)"})
    fan = uq.run(apart).dataset["damage_fan"]
    assert fan[:, 0].values == pytest.approx(stats.expon.ppf(fan["percentile"]), rel=0.02)
