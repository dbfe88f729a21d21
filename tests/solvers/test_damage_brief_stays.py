"""Damage beside states that are left far faster than a time step, and flaws that begin past the threshold."""

import numpy as np
import pytest
from damage_studies import assert_exact, study
from scipy import integrate, linalg, stats

import mspm_uq as uq

SIGMA = np.log(2) / stats.norm.ppf(0.95)
"""Of a lognormal law with an error factor of 2."""


def test_leak_before_break_matches_quadrature():
    leak = study(
        {
            "initial": "a0",
            "growth": "C * damage**1.5",
            "threshold": 20,
            "to": "leaking",
            "states": ["cracked"],
            "redraw": ["a0", "C"],
        },
        40,
        model={"states": ["cracked", "leaking", "shut_down", "rupture"], "failed": ["rupture"]},
        factors={"a0": "lognormal(median=2, error_factor=2)", "C": "lognormal(median=0.02, error_factor=2)"},
        transitions={
            "detect": {
                "from": "leaking",
                "to": "shut_down",
                "time": "lognormal(median=0.01, error_factor=5)",
            },
            "burst": {"from": "leaking", "to": "rupture", "time": "weibull(shape=3, scale=0.5)"},
        },
    )
    scores = np.linspace(-7, 7, 281)
    weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    needed = np.maximum(2 * ((2 * np.exp(SIGMA * scores)) ** -0.5 - 20**-0.5), 1e-300)
    unnoticed = stats.lognorm(np.log(5) / stats.norm.ppf(0.95), scale=0.01).sf
    burst = stats.weibull_min(3, scale=0.5).pdf

    def bursts_after(stay):
        leaked = weights @ stats.lognorm.sf(needed / (40 - stay), SIGMA, scale=0.02)
        return burst(stay) * unnoticed(stay) * leaked

    exact = integrate.quad(bursts_after, 0, 3, points=[0.01, 0.1], epsabs=0, epsrel=1e-8)[0]
    assert exact == pytest.approx(1.852e-4, rel=1e-3)
    assert_exact(uq.run(leak).summary, exact)


@pytest.mark.parametrize(("speed", "inspected"), [(1, False), (300, False), (300, True)])
def test_a_memoryless_flaw_is_a_markov_chain(speed, inspected):
    """The life is x - 1 for an exponential x. So some flaws begin past the threshold, and the rest have a
    constant hazard.
    """
    finds = {"up": {"probability": 0.5, "to": "leaking"}}
    cycle = study(
        {"initial": "2 - x", "growth": 1, "threshold": 1, "to": "leaking", "states": ["up"], "redraw": ["x"]},
        12,
        model={"states": ["up", "leaking", "repair", "down"], "failed": ["down"]},
        factors={"x": "exponential(rate=0.2)"},
        transitions={
            "detect": {"from": "leaking", "to": "repair", "rate": speed},
            "burst": {"from": "leaking", "to": "down", "rate": 0.05 * speed},
            "mend": {"from": "repair", "to": "up", "rate": 0.4 * speed, "renew": True},
        },
        inspections={"look": {"every": 5, "finds": finds}} if inspected else {},
    )
    new = np.array([np.exp(-0.2), 1 - np.exp(-0.2), 0, 0])
    rates = np.zeros((4, 4))
    rates[0, 1] = 0.2
    rates[1, 2:] = speed, 0.05 * speed
    rates[2] = 0.4 * speed * new
    rates -= np.diag(rates.sum(1))
    with_time = np.block([[rates, np.eye(4)], [np.zeros((4, 8))]])
    exact = np.append(new, np.zeros(4))
    for span in (5, 5, 2):
        exact = exact @ linalg.expm(with_time * span)
        if inspected and span == 5:
            exact[:2] = exact[0] / 2, exact[1] + exact[0] / 2

    summary = uq.run(cycle).summary
    assert_exact(summary, exact[3])
    for section, values in (("states", exact[:3]), ("time_in_state", exact[4:7])):
        found = [summary[section][state]["mean"] for state in ("up", "leaking", "repair")]
        assert found == pytest.approx(values, rel=1e-4, abs=0)
