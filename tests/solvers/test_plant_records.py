"""A plant's record in a pace, a rate and a growth, against sums and matrix exponentials."""

import numpy as np
import pytest
from cases import assert_covers, lies_between
from plant_records import HOURS_IN_YEAR, arrhenius, exposure, hourly_heat, random_chain
from scipy import integrate, optimize, stats

import mspm_uq as uq

SOLVERS = ["auto", "monte-carlo"]
AGES, HEAT = hourly_heat()
HOUR = 1 / HOURS_IN_YEAR
SPEED = "exp(energy * (1 / 590 - 1 / heat(age)))"
WEIBULL = {"from": "up", "to": "down", "time": "weibull(shape=2, scale=100)", "pace": "speed"}


def plant(solver="auto", speed=SPEED, curve=None, states=("up", "down"), run=None, **tables):
    return uq.Study(
        curves={"heat": {"x": AGES, "y": HEAT, "between": "step", "outside": "repeat"} | (curve or {})},
        parameters={"energy": 15000, "speed": speed},
        model={"states": states, "failed": ["down"]},
        run={"horizon": 40, "points": 5, "failure_levels": [], "confidence": 0.9999, "solver": solver}
        | {"histories": 20_000}
        | (run or {}),
        **tables,
    )


def solved(study, solver="auto"):
    result = uq.run(study, threads=1)
    assert (result.solver == "monte-carlo") == (solver == "monte-carlo")
    return result


def used_by(age, energy=15000):
    return exposure(arrhenius(HEAT, energy), HOUR, age)


TIMES = np.linspace(0, 40, 5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_pace(solver):
    result = solved(plant(solver, transitions={"fail": WEIBULL}), solver)
    assert_covers(result.failure, -np.expm1(-((used_by(TIMES) / 100) ** 2)))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_rate(solver):
    result = solved(
        plant(solver, transitions={"fail": {"from": "up", "to": "down", "rate": "speed / 50"}}), solver
    )
    assert_covers(result.failure, -np.expm1(-used_by(TIMES) / 50))


@pytest.mark.parametrize(
    ("speed", "curve", "used"),
    [
        (SPEED.replace("(age)", "(age + 0.3)"), {}, used_by(TIMES + 0.3) - used_by(0.3)),
        (SPEED.replace("(age)", f"({HOURS_IN_YEAR} * age)"), {"x": np.arange(len(AGES))}, used_by(TIMES)),
        (SPEED, {"x": AGES + 24.25}, used_by(TIMES - 24.25) - used_by(-24.25)),
        (
            f"{SPEED} * (1 if age < 25 else 2)",
            {},
            used_by(TIMES) + np.maximum(used_by(TIMES) - used_by(25), 0),
        ),
        (
            SPEED,
            {"outside": "hold"},
            np.where(TIMES, used_by(AGES[-1]) + arrhenius(HEAT[-1]) * (TIMES - AGES[-1]), 0),
        ),
    ],
    ids=["shifted", "in hours", "begun late", "uprated", "held"],
)
def test_other_ways_to_read_it(speed, curve, used):
    result = solved(plant("auto", speed, curve, transitions={"fail": WEIBULL}))
    assert_covers(result.failure, -np.expm1(-((used / 100) ** 2)))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("speed", "of_heat"),
    [(SPEED, arrhenius), ("3 * (heat(age) > 593) + sqrt(heat(age) - 320) / 16", None)],
    ids=["smooth", "with a threshold and a root"],
)
def test_straight_lines_between_the_readings(speed, of_heat, solver):
    parts = 400
    heat = np.interp((np.arange(parts * (len(AGES) - 1)) + 0.5) * HOUR / parts, AGES, HEAT)
    rates = of_heat(heat) if of_heat else 3 * (heat > 593) + np.sqrt(heat - 320) / 16
    result = solved(plant(solver, speed, {"between": "linear"}, transitions={"fail": WEIBULL}), solver)
    assert_covers(result.failure, -np.expm1(-((exposure(rates, HOUR / parts, TIMES) / 100) ** 2)))


@pytest.mark.parametrize("between", ["step", "linear", "log"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_short_curve_that_repeats(between, solver):
    curve = {"x": [1, 3, 4], "y": [1, 4, 2], "between": between}
    mean = {"step": (2 + 4 + 2) / 4, "linear": (5 + 3) / 3, "log": (6 / np.log(4) + 2 / np.log(2)) / 3}[
        between
    ]
    fail = {"from": "up", "to": "down", "rate": "heat(age) / 100"}
    result = solved(
        plant(solver, "1", curve, run={"horizon": 24, "points": 3}, transitions={"fail": fail}), solver
    )
    assert_covers(result.failure, -np.expm1(-mean * np.array([0, 12, 24]) / 100))


def test_two_stages_with_a_clean_inspection_are_those_of_a_steady_plant_at_the_same_exposure():
    start, grow = stats.weibull_min(2, scale=60), stats.weibull_min(3, scale=25)
    study = plant(
        states=("up", "flawed", "down"),
        transitions={
            "crack": WEIBULL | {"to": "flawed", "time": "weibull(shape=2, scale=60)"},
            "grow": WEIBULL | {"from": "flawed", "time": "weibull(shape=3, scale=25)"},
        },
        inspections={"look": {"at": [], "finds": {"flawed": {"probability": 0.9, "to": "up"}}}},
        history={"seen": [{"time": 12.3, "inspection": "look", "found": False}]},
    )
    seen = used_by(12.3)

    def works(used):
        def flawed(entry):
            return start.pdf(entry) * (0.1 if entry < seen else 1) * grow.sf(used - entry)

        return start.sf(used) + integrate.quad(flawed, 0, used, points=[seen])[0]

    exact = [1 - works(used) / works(seen) for used in used_by(np.linspace(12.3, 40, 5))]
    assert_covers(solved(study).failure, np.array(exact))


def test_a_factor_in_the_exposure():
    study = plant(
        transitions={"fail": WEIBULL},
        factors={"energy": "uniform(low=5000, high=25000)"},
        run={"samples": 32},
    )
    exact = (
        integrate.quad(lambda energy: -np.expm1(-((used_by(40, energy) / 100) ** 2)), 5000, 25000)[0] / 20000
    )
    low, high = solved(study).summary["failure"]["ci"]
    assert low <= exact <= high < 1.01 * low


def test_the_mean_life():
    result = solved(plant(transitions={"fail": WEIBULL}, run={"long_run": True}))
    ages = np.linspace(0, 700, 700_001)
    low, high = result.summary["mean_life"]["ci"]
    assert lies_between(low, np.trapezoid(np.exp(-((used_by(ages) / 100) ** 2)), ages), high)


@pytest.mark.parametrize("seed", [25, 41, 137])
def test_the_stated_error_allows_for_what_a_cell_hides(seed):
    """Two records out of step, and a burst."""
    study, states, _ = random_chain(seed)
    assert_covers(solved(uq.Study(**study)).states, states, 1e-10)


PARIS = {"initial": 0.5, "growth": "flaw * speed * damage**1.5", "threshold": 8, "redraw": ["flaw"]}
FLAW = stats.lognorm(0.7, scale=0.03)
TO_THRESHOLD = 2 * (0.5**-0.5 - 8**-0.5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_growth(solver):
    result = solved(
        plant(solver, damage=PARIS, factors={"flaw": "lognormal(mu=log(0.03), sigma=0.7)"}), solver
    )
    assert_covers(result.failure, np.append(0, FLAW.sf(TO_THRESHOLD / used_by(TIMES[1:]))))
    ages = np.linspace(0, 40, 400_001)[1:]
    low, high = result.summary["time_in_state"]["down"]["ci"]
    assert lies_between(low, np.trapezoid(FLAW.sf(TO_THRESHOLD / used_by(ages)), ages), high)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_growth_whose_exposure_goes_with_the_flaw(solver):
    damage = {"growth": "speed", "threshold": 39, "redraw": ["energy"]}
    factors = {"energy": "uniform(low=5000, high=30000)"}
    result = solved(plant(solver, damage=damage, factors=factors, run={"histories": 150}), solver)
    least = optimize.brentq(lambda energy: used_by(40, energy) - 39, 5000, 30000)
    low, high = result.summary["failure"]["ci"]
    assert 0.1 < low <= (30000 - least) / 25000 <= high < 0.9


def test_a_gamma_process_is_simulated():
    damage = {"gamma": {"shape_rate": "speed / 2", "scale": 0.2}, "threshold": 5}
    result = solved(plant(damage=damage).replace({"run.histories": 5000}), "monte-carlo")
    exact = np.append(0, stats.gamma.sf(5, used_by(TIMES[1:]) / 2, scale=0.2))
    assert_covers(result.failure, exact, widest=0.4)


def test_a_net_and_a_steered_simulation():
    exact = -np.expm1(-((used_by(TIMES) / 100) ** 2))
    study = plant("monte-carlo", transitions={"fail": WEIBULL})
    assert_covers(uq.run(study.to_net(), threads=1).failure, exact)
    steered = uq.run(study.replace({"run.rare": True, "run.histories": 2000}), threads=1)
    assert_covers(steered.failure, exact, widest=0.5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"damage": {"growth": "speed / 50 + damage / 10", "threshold": 5}}, "damage.growth.*product"),
        (
            {"transitions": {"fail": {"from": "up", "to": "down", "rate": "heat(age) - 400"}}},
            "fail.rate.*-80",
        ),
        ({"curve": {"outside": "stop"}, "transitions": {"fail": WEIBULL}}, 'heat is read at.*"repeat"'),
        ({"curve": {"x": [0], "y": [590]}}, "curves.heat.outside.*period"),
        ({"curve": {"x": [[0, 1], [0, 1]], "y": [[1, 2], [3, 4]]}}, "curves.heat.outside.*one input"),
    ],
)
def test_what_cannot_be_is_refused_by_name(changes, words):
    with pytest.raises((uq.StudyError, uq.RunError), match=words):
        uq.run(plant(**changes), threads=1)
