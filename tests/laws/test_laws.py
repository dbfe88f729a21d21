"""Each time law and many awkward hazards, by both solvers, against SciPy or a closed form."""

import numpy as np
import pytest
from cases import SIMULATE, assert_covers, assert_within_noise, chain
from scipy import special, stats
from time_laws import LAWS

import mspm_uq as uq

TIMES = np.linspace(0, 10, 11)
HISTORIES = 200_000
# Each hazard, and its integral from 0 to t.
HAZARDS = {
    "0.15 * (sojourn / 4)**-0.4": lambda t: (t / 4) ** 0.6,
    "0.01 * sojourn**-0.9": lambda t: 0.1 * t**0.1,
    "1 / sojourn if sojourn > 1.057 else 0": lambda t: np.log(np.maximum(t / 1.057, 1)),
    "100 if 3.3 < sojourn < 3.303 else 0.01": lambda t: 0.01 * t + 0.29997 * (t > 3.3),
    "0.05 + 200 * exp(-((sojourn - 6.37) / 0.001)**2)": lambda t: (
        0.05 * t + 0.2 * np.sqrt(np.pi) * (t > 6.37)
    ),
    "0.5 + 0.4 * exp(-((sojourn - 2.37) / 0.01)**2)": lambda t: 0.5 * t + 0.004 * np.sqrt(np.pi) * (t > 2.37),
    "exp(-sojourn)": lambda t: -np.expm1(-t),
    "0.2 * (1 + sin(9 * sojourn))": lambda t: 0.2 * (t + (1 - np.cos(9 * t)) / 9),
    "0.5 if sojourn % 1 < 0.25 else 0": lambda t: t / 8,
    "0.1 * abs(sojourn - 4.5)": lambda t: 0.05 * (4.5**2 + np.sign(t - 4.5) * (t - 4.5) ** 2),
    "0.1 * sqrt(sojourn - 2.5) if sojourn > 2.5 else 0": lambda t: np.maximum(t - 2.5, 0) ** 1.5 / 15,
    "0.02 * (sojourn**2 - 6 * sojourn + 9)": lambda t: 0.02 * ((t - 3) ** 3 + 27) / 3,
    "1 / (7.5 - sojourn)": lambda t: np.where(t < 7.5, -np.log1p(-np.minimum(t, 7.4) / 7.5), np.inf),
    "1e-6 * exp(2 * sojourn)": lambda t: 5e-7 * np.expm1(2 * t),
    "(1 - exp(-sojourn)) / sojourn / 4": lambda t: (
        (special.exp1(t + 1e-300) + np.log(t + 1e-300) + np.euler_gamma) / 4 * (t > 0)
    ),
    "4 * exp(-2 / sojourn) / sojourn**2": lambda t: 2 * np.exp(-2 / (t + 1e-300)),
    "0.1 * sojourn if sojourn > 0 else 0": lambda t: 0.05 * t**2,
}


def assert_both_solvers_give(study, exact):
    failure = uq.run(study.replace({"run.solver": "renewal"})).failure
    np.testing.assert_allclose(failure.mean, exact, rtol=1e-6, atol=1e-25)
    assert_covers(failure, exact)
    simulated = uq.run(study.replace({**SIMULATE, "run.histories": HISTORIES})).failure.mean
    assert_within_noise(simulated, exact, HISTORIES)


@pytest.mark.parametrize("law", LAWS)
def test_a_time_law(law):
    horizon = 1.25 if law.startswith("beta") else 10
    exact = LAWS[law].cdf(TIMES * horizon / 10)
    assert_both_solvers_give(chain(law, horizon=horizon), np.where(TIMES > 0, exact, 0))


@pytest.mark.parametrize("speed", [*LAWS, "normal(mean=1, sd=2)"])
def test_crack_growth_at_any_speed(speed):
    distribution = LAWS.get(speed, stats.norm(1, 2))
    exact = np.append(0, 0.4 * distribution.sf(6.1 / TIMES[1:]))
    assert_both_solvers_give(chain(f"crack_growth(length=6.1, speed={speed}, probability=0.4)"), exact)


@pytest.mark.parametrize("hazard", HAZARDS)
def test_a_hazard_expression(hazard):
    assert_both_solvers_give(chain({"rate": hazard}), -np.expm1(-HAZARDS[hazard](TIMES)))


@pytest.mark.parametrize("hazard", HAZARDS)
@pytest.mark.parametrize("clocks", ["age", "both", "net"])
def test_a_hazard_by_the_other_samplers(hazard, clocks):
    rate = {"age": hazard.replace("sojourn", "age"), "both": f"({hazard}) * (1 + 0 * age)"}.get(
        clocks, hazard
    )
    study, exact = chain({"rate": rate}, run={"histories": 20_000}), -np.expm1(-HAZARDS[hazard](TIMES))
    result = uq.run(study.to_net() if clocks == "net" else study.replace(SIMULATE))
    assert_within_noise(result.failure.mean, exact, 20_000)
    if clocks != "net" and (solved := uq.run(study)).solver == "renewal":
        assert_covers(solved.failure, exact)


@pytest.mark.parametrize(
    "law", ["uniform(low=1.3, high=7.7)", "gamma(shape=0.4, scale=5)", "lognormal(mu=1, sigma=2)"]
)
@pytest.mark.parametrize("acceleration", [0.1, 7])
def test_acceleration_raises_survival_to_a_power(law, acceleration):
    exact = 1 - LAWS[law].sf(TIMES) ** acceleration
    assert_both_solvers_give(chain({"time": law, "acceleration": acceleration}), exact)


def test_an_acceleration_may_vary_with_time():
    study = chain({"time": "weibull(shape=0.5, scale=9)", "acceleration": "sojourn"})
    assert_both_solvers_give(study, -np.expm1(-(TIMES**1.5) / 9))
    assert_both_solvers_give(
        chain({"time": "normal(mean=5.5, sd=1e-5)", "acceleration": "sojourn"}), 1.0 * (TIMES > 5.5)
    )


def test_a_fixed_time_counts_at_its_own_instant():
    assert_both_solvers_give(chain(*["fixed(value=0.1)"] * 3, horizon=1), 1.0 * (TIMES >= 3))
    assert_both_solvers_give(chain("fixed(value=0)", "fixed(value=10)"), 1.0 * (TIMES >= 10))
    assert_both_solvers_give(chain("crack_growth(length=5, speed=2, probability=0.3)"), 0.3 * (TIMES >= 2.5))


def test_a_tie_goes_to_the_transition_written_first():
    other = {"other": {"from": "s0", "to": "s0", "time": "fixed(value=2)"}}
    assert_both_solvers_give(chain("fixed(value=2)", transitions=other), 1.0 * (TIMES >= 2))


def test_a_rate_is_not_blamed_for_times_that_no_history_reaches():
    leave = {"leave": {"from": "s0", "to": "s1", "time": "fixed(value=4)"}}
    exact = np.where(TIMES < 4, -np.expm1(-(0.5 * TIMES - 0.05 * TIMES**2)), 1)
    assert_both_solvers_give(chain({"rate": "0.5 - 0.1 * sojourn"}, transitions=leave), exact)
