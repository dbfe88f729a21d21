"""Pulses, cycles and zones in hazards and in growth, against their integrals in closed form."""

import math

import numpy as np
import pytest
from cases import assert_within_noise
from scipy import optimize, special, stats

import mspm_uq as uq

HORIZON = 40
MODEL = {"states": ["up", "down"], "failed": ["down"]}
SPEED = stats.lognorm(0.4, scale=0.05)
FACTORS = {"C": "lognormal(mu=log(0.05), sigma=0.4)"}
HISTORIES = 4000


def bell(centre, width, area):
    """Each of these gives an expression in `age`, and its integral from 0."""
    text = f"{area / width / math.sqrt(math.pi)} * exp(-((age - {centre}) / {width})**2)"
    return text, lambda t: area / 2 * (special.erf((t - centre) / width) + special.erf(centre / width))


def box(centre, width, area):
    text = f"{area / width} * ({centre} < age < {centre + width})"
    return text, lambda t: area * np.clip((t - centre) / width, 0, 1)


def triangle(centre, width, area):
    text = f"{area / width} * max(0, 1 - abs(age - {centre}) / {width})"
    return text, lambda t: area * stats.triang.cdf(t, 0.5, centre - width, 2 * width)


def soft_box(centre, width, area):
    sharp = 10 / width
    text = (
        f"{area / width / 2} * (tanh({sharp} * (age - {centre})) - tanh({sharp} * (age - {centre + width})))"
    )

    def total(t):
        rise, fall = (np.logaddexp(sharp * (t - at), sharp * (at - t)) for at in (centre, centre + width))
        return area / 2 * (1 + (rise - fall) / (sharp * width))

    return text, total


def lorentzian(centre, width, area):
    text = f"{area / width / math.pi} / (1 + ((age - {centre}) / {width})**2)"
    return text, lambda t: area / math.pi * (np.arctan((t - centre) / width) + math.atan(centre / width))


def running_in(_, width, area):
    return f"{area / width} * exp(-age / {width})", lambda t: -area * np.expm1(-t / width)


def shifts(_, width, area):
    """On for the first fifth of each period."""
    period = 5 * width
    text = f"{5 * area / HORIZON} * (age % {period} < {width})"
    return text, lambda t: 5 * area / HORIZON * (t // period * width + np.minimum(t % period, width))


def seasons(_, width, area):
    turn = 2 * math.pi / (5 * width)
    text = f"{area / HORIZON} * (1 + sin({turn} * age))"
    return text, lambda t: area / HORIZON * (t + (1 - np.cos(turn * t)) / turn)


PULSES = [bell, box, triangle, soft_box, lorentzian]
SHAPES = [*PULSES, running_in, shifts, seasons]


def random_profile(shape, seed=0):
    """The shape on top of a steady rate or a trend. A round centre is where a grid's own points fall."""
    rng = np.random.default_rng([seed, SHAPES.index(shape)])
    centre = rng.choice([10, 20, rng.uniform(2, 38), rng.uniform(2, 38)])
    text, total = shape(centre, 10 ** rng.uniform(-2.3, -0.7), rng.uniform(10, 40))
    slope = rng.choice([0, 0.05])
    return f"(1 + {slope} * age + {text})", lambda t: t + slope * t**2 / 2 + total(t)


def solved(solver, factors=None, **tables):
    run = {"horizon": HORIZON, "failure_levels": [], "solver": solver, "histories": HISTORIES}
    return uq.run(uq.Study(model=MODEL, factors=factors or {}, run=run, **tables))


def assert_curve(result, truth):
    curve = result.failure
    exact = truth(curve.mean.time.values)
    if result.summary["solver"] == "monte-carlo":
        assert_within_noise(curve.mean.values, exact, HISTORIES)
    else:
        assert curve.mean.values == pytest.approx(exact, rel=1e-3, abs=1e-9)
        low, high = result.summary["failure"]["ci"]
        assert low - 1e-12 <= exact[-1] <= high + 1e-12


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("key", ["age", "sojourn", "pace"])
def test_hazard(shape, key, seed=0):
    text, total = random_profile(shape, seed)
    timing = {"rate": 0.01, "pace": text} if key == "pace" else {"rate": "0.01 * " + text.replace("age", key)}
    result = solved("auto", transitions={"fail": {"from": "up", "to": "down", **timing}})
    assert_curve(result, lambda t: -np.expm1(-0.01 * total(t)))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("solver", ["renewal", "monte-carlo"])
def test_growth_in_age(shape, solver, seed=0):
    """The square root of the damage grows as the integral does."""
    text, total = random_profile(shape, seed)
    damage = {"initial": 1, "growth": f"2 * C * {text} * sqrt(damage)", "threshold": 49, "redraw": ["C"]}
    assert_curve(solved(solver, FACTORS, damage=damage), lambda t: SPEED.sf(6 / np.maximum(total(t), 1e-9)))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("solver", ["auto", "monte-carlo"])
def test_gamma_process(shape, solver, seed=0):
    text, total = random_profile(shape, seed)
    damage = {"gamma": {"shape_rate": f"0.2 * {text}", "scale": 0.4}, "threshold": 6}
    assert_curve(
        solved(solver, damage=damage), lambda t: special.gammaincc(np.maximum(0.2 * total(t), 1e-30), 15)
    )


@pytest.mark.parametrize("shape", PULSES)
@pytest.mark.parametrize("solver", ["renewal", "monte-carlo"])
def test_zone_in_depth(shape, solver, seed=0):
    """A tough layer: the time that each unit of depth takes is the profile, over the speed."""
    text, total = random_profile(shape, seed)
    damage = {"growth": f"30 * C / {text.replace('age', 'damage')}", "threshold": 40, "redraw": ["C"]}
    assert_curve(
        solved(solver, FACTORS, damage=damage), lambda t: SPEED.sf(total(40) / 30 / np.maximum(t, 1e-9))
    )


@pytest.mark.parametrize("shape", PULSES)
@pytest.mark.parametrize("solver", ["auto", "monte-carlo"])
def test_growth_that_is_no_product(shape, solver, seed=0):
    text, total = random_profile(shape, seed)
    damage = {"growth": f"C + 0.05 * {text}", "threshold": 6, "redraw": ["C"]}
    assert_curve(
        solved(solver, FACTORS, damage=damage),
        lambda t: SPEED.sf((6 - 0.05 * total(t)) / np.maximum(t, 1e-9)),
    )


@pytest.mark.parametrize("shape", [bell, triangle, soft_box])
def test_pulse_whose_time_goes_with_the_flaw(shape):
    """It alone reaches the threshold, so failure has the law of its time."""
    pulse = shape(1234.5, 0.01, 100)[0].replace("1234.51", "(onset + 0.01)").replace("1234.5", "onset")
    damage = {"growth": f"0.01 + {pulse}", "threshold": 50, "redraw": ["onset"]}
    result = solved("auto", {"onset": "uniform(low=1, high=101)"}, damage=damage)
    assert_curve(result, lambda t: np.maximum(t - 1, 0) / 100)


@pytest.mark.parametrize("shape", PULSES)
def test_pulse_in_a_hazard_beside_damage(shape, seed=0):
    text, total = random_profile(shape, seed)
    fail = {"from": "up", "to": "down", "rate": f"0.002 * {text}"}
    damage = {"growth": "C", "threshold": 3, "redraw": ["C"]}
    result = solved("auto", FACTORS, damage=damage, transitions={"fail": fail})
    assert_curve(result, lambda t: 1 - np.exp(-0.002 * total(t)) * SPEED.cdf(3 / np.maximum(t, 1e-9)))


def test_two_weeks_of_overheating():
    heat = {"T": "560 + 120 * exp(-((age - 17.3) / 0.02)**2)"}
    damage = {"growth": "C * exp(22000 * (1 / 560 - 1 / T))", "threshold": 6, "redraw": ["C"]}
    result = solved(
        "renewal", {"C": "lognormal(median=0.05, error_factor=2)"}, damage=damage, parameters=heat
    )
    assert result.summary["failure"]["mean"] == pytest.approx(0.03534, rel=2e-4)


@pytest.mark.parametrize("solver", ["auto", "monte-carlo"])
def test_day_and_night(solver):
    """The mean rate is 0.18, so 7 is reached at 38.89."""
    result = solved(solver, damage={"growth": "0.3 if (age * 365) % 1 < 0.5 else 0.06", "threshold": 7})
    assert result.summary["failure"]["mean"] == pytest.approx(1)
    assert result.summary["time_in_state"]["up"]["mean"] == pytest.approx(7 / 0.18, abs=0.005)


def fitted(damage, times, readings, sd, factors):
    records = {"learn": list(factors), "damage": "d", "sd": sd}
    records["values"] = {"unit": [1] * len(times), "time": list(times), "d": list(readings)}
    study = uq.Study(model=MODEL, factors=factors, damage=damage, records=records, run={"horizon": HORIZON})
    return study, uq.fit(study).fit


@pytest.mark.parametrize("shape", SHAPES)
def test_likelihood_of_a_path(shape):
    text, total = random_profile(shape)
    times = np.array([5.0, 15, 25, 39])
    readings = 0.05 * total(times) + [0.03, -0.05, 0.02, 0.04]
    _, fit = fitted({"growth": f"C * {text}", "threshold": 20}, times, readings, 0.05, FACTORS)
    least_squares = total(times) @ readings / (total(times) @ total(times))
    assert fit["parameters"]["C"]["estimate"] == pytest.approx(least_squares, rel=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_likelihood_of_increments(shape):
    """A gamma process's best scale is the whole wear over the whole shape."""
    text, total = random_profile(shape)
    damage = {"gamma": {"shape_rate": text, "scale": "C"}, "threshold": 20}
    _, fit = fitted(damage, [5.0, 15, 25, 39], [0.4, 1.1, 2.9, 4.0], 0, FACTORS)
    assert fit["parameters"]["C"]["estimate"] == pytest.approx(4 / total(39), rel=1e-4)


@pytest.mark.parametrize(
    ("growth", "initial", "path"),
    [
        ("k * (ceiling - damage)", 0, lambda t, k, top: -top * np.expm1(-k * t)),
        (
            "k * damage * (1 - damage / ceiling)",
            0.4,
            lambda t, k, top: top / (1 + (top / 0.4 - 1) * np.exp(-k * t)),
        ),
        ("k * max(0, ceiling - damage)**2", 0, lambda t, k, top: top - 1 / (1 / top + k * t)),
    ],
)
def test_growth_that_levels_off(growth, initial, path):
    times, readings = np.array([1.0, 2, 4, 6, 8, 10]), np.array([0.55, 0.87, 1.43, 1.64, 1.85, 1.88])
    factors = {"k": "lognormal(p5=0.02, p95=2)", "ceiling": "lognormal(p5=0.5, p95=10)"}
    _, fit = fitted({"growth": growth, "initial": initial, "threshold": 4}, times, readings, 0.05, factors)
    best = optimize.curve_fit(path, times, readings, [0.3, 2])[0]
    assert [fit["parameters"][name]["estimate"] for name in factors] == pytest.approx(best, rel=2e-3)
    deviance = -2 * stats.norm.logpdf(readings, path(times, *best), 0.05).sum()
    assert fit["minus_2_log_likelihood"] == pytest.approx(deviance, abs=0.01)
