"""A random damage process that has been read many times."""

import numpy as np
import pytest
from damage_studies import assert_exact, study
from scipy import integrate, signal, stats

import mspm_uq as uq

TIMES = np.linspace(1, 30, 40).round(3)
WEAR = [
    *(-0.18, 0.22, 0.09, 0.44, 0.14, 0.86, 0.64, 0.78, 0.79, 1.14, 0.84, 0.94, 0.97, 1.39),
    *(1.40, 1.06, 1.37, 1.81, 1.64, 1.91, 1.87, 1.94, 2.14, 2.21, 2.10, 2.20, 2.37, 2.46),
    *(2.84, 2.91, 3.17, 2.99, 2.88, 3.14, 2.84, 2.96, 2.91, 3.54, 3.42, 3.34),
]
GAMMA = {"gamma": {"shape_rate": 0.6, "scale": 0.2}, "threshold": 6}
WIENER = {"growth": 0.12, "noise": 0.2, "threshold": 6}


def history(readings, sd):
    errors = {"sd": sd} if sd else {}
    return {
        "seen": [{"time": t, "damage": d} | errors for t, d in zip(TIMES.tolist(), readings, strict=True)]
    }


def gamma_by_grid(readings, sd, cells):
    """Each increment is rounded to the nearest node of an even grid, which ends at the threshold."""
    spacing = 6 / (cells - 0.5)
    nodes = spacing * np.arange(cells)
    masses = np.eye(1, cells)[0]
    for gap, reading in zip(np.diff(TIMES, prepend=0), readings, strict=True):
        increments = np.diff(stats.gamma.cdf(nodes + spacing / 2, 0.6 * gap, scale=0.2), prepend=0)
        masses = np.maximum(signal.fftconvolve(masses, increments)[:cells], 0)
        masses *= stats.norm.pdf(reading, nodes, sd)
        masses /= masses.sum()
    return masses @ stats.gamma.sf(6 - nodes, 0.6 * 20, scale=0.2)


def wiener_passage(start, noise=0.2):
    """Within the 20 units of time that follow the last reading."""
    shape = (6 - start) ** 2 / noise**2
    return stats.invgauss.cdf(20, (6 - start) / 0.12 / shape, scale=shape)


@pytest.mark.parametrize(("readings", "sd"), [(WEAR, 0.2), (sorted(WEAR[1:] + [3.6]), 0.02)])
def test_noisy_readings_of_a_gamma_process(readings, sd):
    summary = uq.run(study(GAMMA, 50, history=history(readings, sd))).summary
    assert_exact(summary, gamma_by_grid(readings, sd, 2**15), slack=2e-5)


@pytest.mark.parametrize("sd", [0.2, 0.02])
def test_noisy_readings_of_a_wiener_process(sd):
    """They are far from the threshold, so a Kalman filter gives the law at the last."""
    mean = variance = 0.0
    for gap, reading in zip(np.diff(TIMES, prepend=0), WEAR, strict=True):
        mean += 0.12 * gap
        variance += 0.2**2 * gap
        gain = variance / (variance + sd**2)
        mean += gain * (reading - mean)
        variance *= 1 - gain
    exact = integrate.quad(lambda z: stats.norm.pdf(z) * wiener_passage(mean + z * variance**0.5), -8, 8)[0]
    assert_exact(uq.run(study(WIENER, 50, history=history(WEAR, sd))).summary, exact)


def test_exact_readings_of_a_gamma_process():
    readings = np.linspace(0.1, 3.5, 40).tolist()
    summary = uq.run(study(GAMMA, 50, history=history(readings, 0))).summary
    assert_exact(summary, stats.gamma.sf(6 - 3.5, 0.6 * 20, scale=0.2))


def test_exact_readings_weigh_an_uncertain_noise():
    gaps = np.diff(TIMES, prepend=0)
    noises = np.linspace(0.15, 0.45, 601)[:, None]
    likelihood = stats.norm.pdf(np.diff(WEAR, prepend=0), 0.12 * gaps, noises * gaps**0.5).prod(1)
    exact = integrate.simpson(likelihood * wiener_passage(WEAR[-1], noises[:, 0])) / integrate.simpson(
        likelihood
    )
    uncertain = study(
        WIENER | {"noise": "s"}, 50, factors={"s": "uniform(low=0.15, high=0.45)"}, history=history(WEAR, 0)
    )
    summary = uq.run(uncertain).summary
    assert summary["engine"] == "damage"
    assert summary["failure"]["mean"] == pytest.approx(exact, rel=1e-3)
