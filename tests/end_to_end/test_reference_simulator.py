"""The reference simulator meets closed forms, and its time step's bias is far under its noise."""

from dataclasses import replace

import numpy as np
import pytest
from reference_simulator import Settings, simulate
from scipy import integrate, stats

SETTINGS = Settings(histories=10_000)
# Of the thirty or so comparisons here, none should be this many standard errors off.
Z_LIMIT = 4
UP_OR_DOWN = {"states": ["up", "down"], "failed": ["down"]}


def study(horizon, **tables):
    return {"model": UP_OR_DOWN, **tables, "run": {"horizon": horizon, "points": 2, **tables.get("run", {})}}


def fails(**timing):
    return {"fail": {"from": "up", "to": "down", **timing}}


def assert_meets(outputs, expected):
    for output, value in expected.items():
        mean, stderr = outputs.estimates[output]
        assert mean == pytest.approx(value, abs=Z_LIMIT * stderr), output


def test_the_steps_bias_in_a_life_is_far_under_the_noise():
    """With the same draws of the speed, each life has its own closed form, and the noise cancels."""
    damage = {
        "initial": 0.3,
        "growth": "speed * (0.5 + 0.5 * damage) * (1 + sin(2 * pi * age))",
        "threshold": 3,
    }
    model = study(40, factors={"speed": "uniform(low=0.2, high=0.6)"}, damage=damage)
    lives = simulate(model, replace(SETTINGS, histories=2000)).remaining_life
    speeds = np.random.default_rng(SETTINGS.seed).uniform(0.2, 0.6, 2000)
    ages = np.linspace(0, 40, 400_001)
    exposure = ages + (1 - np.cos(2 * np.pi * ages)) / (2 * np.pi)
    exact = np.interp(2 * np.log(4 / 1.3) / speeds, exposure, ages)
    usual_stderr = exact.std() / np.sqrt(Settings().histories)
    assert abs(np.mean(lives - exact)) < 0.1 * usual_stderr


def test_the_steps_bias_under_a_hazard_is_far_under_the_noise():
    """The same draws give the same lives at a tenth of the step, where the bias is a hundredth."""
    model = study(10, transitions=fails(rate="0.04 * sojourn * (1 + 0.9 * sin(2 * pi * age))"))
    usual = simulate(model, Settings())
    fine = simulate(model, Settings(step=Settings().step / 10))
    assert_meets(fine, {("failure", 1): 1 - np.exp(-0.04 * (50 - 0.9 * 10 / (2 * np.pi)))})
    for output in [("failure", 1), ("time_in_state", "up")]:
        bias = usual.estimates[output].mean - fine.estimates[output].mean
        assert abs(bias) < 0.1 * usual.estimates[output].stderr


def test_a_pulse_of_pace_uses_up_life():
    pace = "1 + 100 * (2.01 < age < 2.03)"
    model = study(5, transitions=fails(time="weibull(shape=2, scale=8)", pace=pace))
    outputs = simulate(model, replace(SETTINGS, extra_times=(2.01, 2.03)))
    assert_meets(outputs, {("failure", 1): 1 - np.exp(-((7 / 8) ** 2))})


@pytest.mark.parametrize(
    ("process", "failure_by"),
    [
        ({"gamma": {"shape_rate": 1.5, "scale": 0.3}}, lambda time: stats.gamma.sf(3, 1.5 * time, scale=0.3)),
        ({"growth": 0.4, "noise": 0.5}, stats.invgauss(mu=7.5 / 36, scale=36).cdf),
    ],
    ids=["gamma", "wiener"],
)
def test_a_process_reaches_the_threshold(process, failure_by):
    outputs = simulate(study(8, damage={**process, "threshold": 3}), SETTINGS)
    time_down = integrate.quad(failure_by, 0, 8)[0]
    assert_meets(outputs, {("failure", 1): failure_by(8), ("time_in_state", "down"): time_down})


def test_a_reading_conditions_the_speed():
    model = study(
        10,
        factors={"speed": "uniform(low=0.1, high=0.5)"},
        damage={"growth": "speed", "threshold": 3, "redraw": ["speed"]},
        history={"seen": [{"time": 4, "damage": 1.1, "sd": 0.2}]},
    )
    posterior = stats.truncnorm(-3.5, 4.5, loc=1.1 / 4, scale=0.2 / 4)
    assert_meets(simulate(model, SETTINGS), {("failure", 1): posterior.sf(0.3)})


def test_an_exact_reading_at_the_start_fixes_the_initial_size():
    model = study(
        5,
        factors={"flaw": "uniform(low=0, high=1)", "speed": "uniform(low=0, high=flaw + 0.2)"},
        damage={"initial": "flaw", "growth": "speed", "threshold": 3, "redraw": ["flaw", "speed"]},
        history={"seen": [{"time": 0, "damage": 0.8}]},
    )
    assert_meets(simulate(model, SETTINGS), {("failure", 1): 1 - 2.2 / 5})


def test_inspections_renew_and_are_paid_for():
    """Each period starts sound or worn. The inspection at the horizon does not take place."""
    model = study(
        6,
        model={"states": ["sound", "worn"]},
        transitions={"wear": {"from": "sound", "to": "worn", "rate": 0.3}},
        inspections={"look": {"every": 2, "finds": {"worn": {"probability": 0.6, "to": "sound"}}}},
        costs={"initial": 1, "inspections": {"look": 2}, "finds": {"look": 5}, "discount": 0.1},
    )
    stays_sound = np.exp(-0.6)
    worn_at_2 = 1 - stays_sound
    worn_at_4 = 1 - (1 - 0.4 * worn_at_2) * stays_sound
    expected = {
        ("states", "sound", 1): (1 - 0.4 * worn_at_4) * stays_sound,
        ("counts", "look.worn"): 0.6 * (worn_at_2 + worn_at_4),
        ("cost", 1): 1 + (2 + 3 * worn_at_2) * np.exp(-0.2) + (2 + 3 * worn_at_4) * np.exp(-0.4),
    }
    assert_meets(simulate(model, SETTINGS), expected)


def test_a_mode_goes_on_switching_after_failure():
    weather = {"states": ["calm", "storm"], "rates": {"calm": {"storm": 0.5}, "storm": {"calm": 1.5}}}
    model = study(6, transitions=fails(rate=0.4), modes={"weather": weather})
    assert_meets(simulate(model, SETTINGS), {("averages", "storm"): 0.25 * (1 - (1 - np.exp(-12)) / 12)})


@pytest.mark.parametrize(("by_unit", "share_of_weak"), [([], 0.5), (["hazard"], 1 / (1 + np.exp(0.3 * 4)))])
def test_a_register_informs_only_a_units_own_factors(by_unit, share_of_weak):
    model = study(
        1,
        factors={"hazard": {"pool": ["fixed(value=0.1)", "fixed(value=0.4)"]}},
        transitions=fails(rate="hazard"),
        fleet={"values": {"unit": ["A"], "age": [4], "n": [2]}, "count": "n", "ahead": 3},
        run={"by_unit": by_unit},
    )
    shares = np.array([1 - share_of_weak, share_of_weak])
    failure = 1 - np.exp(-3 * np.array([0.1, 0.4]))
    both = (shares @ failure) ** 2 if by_unit else shares @ failure**2
    expected = {("fleet", "failures"): 2 * shares @ failure, ("fleet", "at_least", 2): both}
    assert_meets(simulate(model, SETTINGS), expected)
