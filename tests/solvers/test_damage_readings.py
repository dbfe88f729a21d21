"""Readings of damage that may not have begun to grow, precise readings, and growth that does not separate:
against quadrature.
"""

import numpy as np
import pytest
from cases import SIMULATE
from damage_studies import GAMMA, LINEAR, SPEED, STARTS, assert_exact, gamma_failure, snaps, starts, study
from scipy import integrate, optimize, stats

import mspm_uq as uq

ONSET, SIZE, K = stats.weibull_min(2, scale=5), stats.lognorm(0.4), stats.lognorm(0.5, scale=0.6)
INITIATES = starts("weibull(shape=2, scale=5)")
WEAR = GAMMA | {"states": ["up"], "threshold": 5}
CRACK = LINEAR | {"states": ["up"]}
SIZES = {"size": "lognormal(mu=0, sigma=0.4)"}


def quad(function, low, high, *points):
    return integrate.quad(function, low, high, points=points or None, epsabs=1e-12, epsrel=1e-8)[0]


def seen(*readings):
    return {"seen": [dict(zip(("time", "damage", "sd"), reading, strict=False)) for reading in readings]}


def starts_after(time, failure):
    """The chance that growth starts after this time, and ends in failure by 12."""
    return quad(lambda start: ONSET.pdf(start) * failure(12 - start), time, 12)


def wear_read_exactly(reading):
    """At time 3, with a random initial size. The reading is that size, or that and some wear."""
    dormant = SIZE.pdf(reading)
    # Integration by parts takes the pole out of the gamma density.
    worn, weights = np.polynomial.legendre.leggauss(200)
    worn, weights = reading * ((1 + worn) / 2) ** 3, 1.5 * reading * weights * ((1 + worn) / 2) ** 2
    sizes = reading - worn
    slopes = -SIZE.pdf(sizes) * (1 + np.log(sizes) / 0.16) / sizes
    grown = quad(
        lambda at: ONSET.pdf(at) * (slopes * stats.gamma.cdf(worn, 3 - at, scale=0.5)) @ weights, 0, 3
    )
    fails = dormant * starts_after(3, lambda left: gamma_failure(left, 5 - reading))
    return (fails + grown * gamma_failure(9, 5 - reading)) / (dormant * ONSET.sf(3) + grown)


def crack_read_with_noise(reading, sd):
    """At time 3, with a random initial size and a speed of 0.6."""

    def given(start, fails):
        grown, least = 0.6 * max(3 - start, 0), 6 - 0.6 * (12 - start) if fails else 0
        low, high = max(least, reading - grown - 9 * sd, 0), reading - grown + 9 * sd
        return integrate.fixed_quad(
            lambda size: SIZE.pdf(size) * stats.norm.pdf(reading, size + grown, sd), low, max(high, low), n=80
        )[0]

    evidence = quad(lambda at: ONSET.pdf(at) * given(at, False), 0, 3) + ONSET.sf(3) * given(3, False)
    return quad(lambda at: ONSET.pdf(at) * given(at, True), 0, 12, 3) / evidence


def crack_read_exactly(onset):
    """1.5 at time 4, which fixes the speed for each time of initiation."""

    def density(start):
        return onset.pdf(start) * K.pdf(1.5 / (4 - start)) / (4 - start)

    return quad(density, 4 - 8 / 3, 4) / quad(density, 0, 4)


def wall_read_precisely():
    """3 at time 4, within 0.01, with a random initial size and speed."""

    def density(speed, least):
        low, high = max(least, 2.9 - 4 * speed, 0), 3.1 - 4 * speed
        return (
            K.pdf(speed)
            * integrate.fixed_quad(
                lambda size: SIZE.pdf(size) * stats.norm.pdf(3, size + 4 * speed, 0.01),
                low,
                max(high, low),
                n=60,
            )[0]
        )

    fails = quad(lambda speed: density(speed, 6 - 10 * speed), 0.48, 0.77, 0.52)
    return fails / quad(lambda speed: density(speed, 0), 0, 0.77)


def faster_than_needed(growth):
    """The chance of a `k` that takes the damage from 1 to 6 by time 8."""

    def reached(k):
        damage = [1.0]
        for span in ((0, 5), (5, 8)):
            path = integrate.solve_ivp(
                lambda age, damage, late=span[0]: growth(k, age, damage, late > 0),
                span,
                damage,
                rtol=1e-11,
                atol=0,
            )
            damage = path.y[:, -1]
        return damage[0]

    return K.sf(optimize.brentq(lambda k: reached(k) - 6, 0.05, 1.5))


def unseparated(growth):
    return study(LINEAR | {"initial": 1, "growth": growth}, 8, factors=SPEED)


SIZED = {"initial": "size", "redraw": ["size"]}
KNOWN = {
    "no wear yet": lambda: (
        study(WEAR, 12, history=seen((3, 0)), **INITIATES),
        starts_after(3, lambda left: gamma_failure(left, 5)) / ONSET.sf(3),
    ),
    "no crack yet": lambda: (
        study(CRACK, 12, factors=SPEED, history=seen((3, 0)), **INITIATES),
        starts_after(3, lambda left: K.sf(6 / left)) / ONSET.sf(3),
    ),
    "the same size twice": lambda: (
        study(WEAR | SIZED, 12, factors=SIZES, history=seen((1, 1.3), (3, 1.3)), **INITIATES),
        starts_after(3, lambda left: gamma_failure(left, 3.7)) / ONSET.sf(3),
    ),
    "a dormant flaw's size at the start": lambda: (
        study(WEAR | SIZED, 12, factors=SIZES, history=seen((0, 2)), **INITIATES),
        starts_after(0, lambda left: gamma_failure(left, 3)),
    ),
    "wear that may be dormant, read exactly": lambda: (
        study(WEAR | SIZED, 12, factors=SIZES, history=seen((3, 1.6)), **INITIATES),
        wear_read_exactly(1.6),
    ),
    "a crack that may be dormant, read with noise": lambda: (
        study(CRACK | SIZED | {"growth": 0.6}, 12, factors=SIZES, history=seen((3, 1.6, 0.2)), **INITIATES),
        crack_read_with_noise(1.6, 0.2),
    ),
    "a crack that has begun, read exactly": lambda: (
        study(CRACK, 12, factors=SPEED, history=seen((4, 1.5)), **INITIATES),
        crack_read_exactly(ONSET),
    ),
    "the same, where initiation has a pole at time 0": lambda: (
        study(CRACK, 12, factors=SPEED, history=seen((4, 1.5)), **starts("weibull(shape=0.6, scale=5)")),
        crack_read_exactly(stats.weibull_min(0.6, scale=5)),
    ),
    "a hazard in the damage of a dormant flaw": lambda: (
        study(
            WEAR | {"initial": 1},
            12,
            **STARTS,
            transitions=INITIATES["transitions"]
            | {"snap": {"from": "sound", "to": "down", "rate": "0.05 * damage"}},
        ),
        starts_after(0, lambda left: 1 - np.exp(-0.05 * (12 - left)) * (1 - gamma_failure(left, 4)))
        - ONSET.sf(12) * np.expm1(-0.6),
    ),
    "shocks that break a crack, dormant or not": lambda: (
        study(
            {"initial": 1, "growth": 0.5, "threshold": 20, "states": ["up"]},
            12,
            shocks={"rate": 0.5, "clock": "continue", "extreme": "0.04 * damage"},
            **INITIATES,
        ),
        starts_after(0, lambda left: -np.expm1(-0.24 - 0.005 * left**2)) - ONSET.sf(12) * np.expm1(-0.24),
    ),
    "a precise reading of two factors": lambda: (
        study(
            LINEAR | {"initial": "size", "redraw": ["k", "size"]},
            10,
            factors=SPEED | SIZES,
            history=seen((4, 3, 0.01)),
        ),
        wall_read_precisely(),
    ),
    "growth that is a sum": lambda: (
        unseparated("k * (0.2 * damage + 0.05 * age)"),
        faster_than_needed(lambda k, age, damage, _: k * (0.2 * damage + 0.05 * age)),
    ),
    "a sum that steps up": lambda: (
        unseparated("k * 0.2 * damage**1.2 + 0.4 * (age > 5)"),
        faster_than_needed(lambda k, _, damage, late: k * 0.2 * damage**1.2 + 0.4 * late),
    ),
    "a certain life beside a clock": lambda: (
        study(
            {"growth": 2, "threshold": 7, "states": ["up"]},
            12,
            **STARTS,
            transitions=INITIATES["transitions"] | snaps(0.1),
        ),
        starts_after(8.5, lambda left: -np.expm1(-0.1 * left)) + ONSET.cdf(8.5),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_exact_engine_meets_a_known_answer(name):
    described, exact = KNOWN[name]()
    assert 0.01 < exact < 0.99
    assert_exact(uq.run(described).summary, exact, 2e-6)


@pytest.mark.parametrize("name", ["no wear yet", "no crack yet", "wear that may be dormant, read exactly"])
def test_simulation_refuses_an_exact_reading_of_damage_that_may_rest(name):
    with pytest.raises(uq.StudyError, match=r"history\.seen.*`sd`"):
        uq.run(KNOWN[name]()[0].replace(SIMULATE))


def test_records_of_no_wear_yet_tell_of_the_time_to_initiation():
    """One unit shows none by 3. Another shows none by 2, and 1.5 at 5."""
    records = {
        "values": {"unit": [1, 2, 2], "time": [3, 2, 5], "depth": [0, 0, 1.5]},
        "damage": "depth",
        "learn": ["scale"],
    }
    fitted = study(
        WEAR,
        12,
        factors={"scale": "uniform(low=2, high=9)"},
        records=records,
        **starts("weibull(shape=2, scale=scale)"),
    )
    second = quad(lambda start: ONSET.pdf(start) * stats.gamma.pdf(1.5, 5 - start, scale=0.5), 2, 5)
    found = fitted.function(["scale"], "log_likelihood")([5])[0]
    assert found == pytest.approx(ONSET.logsf(3) + np.log(second), abs=2e-3)


def test_the_fan_holds_flaws_that_are_still_dormant():
    described = study(CRACK | SIZED | {"growth": 0.2, "threshold": 20}, 6, factors=SIZES, **INITIATES)

    def below(size):
        grown = quad(lambda start: ONSET.pdf(start) * SIZE.cdf(size - 0.2 * (6 - start)), 0, 6)
        return grown + ONSET.sf(6) * SIZE.cdf(size)

    assert [below(size) for size in uq.run(described).summary["damage"]] == pytest.approx(
        [0.025, 0.5, 0.975], abs=2e-3
    )
