"""A hybrid network's evidence reaches the posterior that is reported, against quadrature."""

import numpy as np
import pytest
from scipy import stats

import mspm_uq as uq

H = np.linspace(-6, 6, 24_001)
ALARM = {"states": ["off", "on"], "table": ["1 / (1 + exp(3 * h))", "1 / (1 + exp(-3 * h))"]}
NETWORKS = {
    "a gauge": (
        {"gaussian": {"gauge": {"intercept": "h**3", "sd": 1}}, "evidence": {"gauge": 3}},
        stats.norm.pdf(3, H**3, 1),
    ),
    "a precise gauge": (
        {"gaussian": {"gauge": {"intercept": "h**3", "sd": 0.02}}, "evidence": {"gauge": 3}},
        stats.norm.pdf(3, H**3, 0.02),
    ),
    "a gauge with a bias": (
        {"gaussian": {"gauge": {"intercept": "h**3 + bias", "sd": 0.3}}, "evidence": {"gauge": 3}},
        stats.norm.pdf(3, H**3, 0.5),
    ),
    "an alarm": ({"nodes": {"alarm": ALARM}, "evidence": {"alarm": "on"}}, 1 / (1 + np.exp(-3 * H))),
}
MODEL = {"states": ["up", "down"], "failed": ["down"]}


@pytest.mark.parametrize("name", NETWORKS)
def test_posterior(name):
    network, likelihood = NETWORKS[name]
    study = uq.Study(
        factors={"h": "normal(mean=0, sd=1)"}
        | ({"bias": "normal(mean=0, sd=0.4)"} if "bias" in name else {}),
        network=network,
        model=MODEL,
        transitions={"fail": {"from": "up", "to": "down", "rate": "0.03 * exp(h)"}},
        records={"learn": ["h"], "values": {"time": [9, 12, 14, 20], "event": [1, 0, 1, 0]}},
        run={"horizon": 10, "samples": 256, "failure_levels": []},
    )
    found, rate = uq.run(study).summary, 0.03 * np.exp(H)
    weights = stats.norm.pdf(H) * rate**2 * np.exp(-55 * rate) * likelihood
    weights /= weights.sum()
    sd = np.sqrt(weights @ (H - weights @ H) ** 2)
    assert found["posterior"]["h"]["mean"] == pytest.approx(weights @ H, abs=0.03 * sd)
    assert found["posterior"]["h"]["sd"] == pytest.approx(sd, rel=0.05)
    assert found["failure"]["mean"] == pytest.approx(weights @ -np.expm1(-10 * rate), rel=0.01)


def test_bounds_on_a_probability_of_the_network():
    study = uq.Study(
        parameters={"p": 0.1},
        imprecise={"p": {"low": 0.05, "high": 0.2}},
        network={
            "nodes": {"upset": {"states": ["no", "yes"], "table": ["1 - p", "p"]}},
            "values": {"upset": {"no": 1, "yes": 8}},
        },
        model=MODEL,
        transitions={"fail": {"from": "up", "to": "down", "rate": "1e-5 * upset"}},
        run={"horizon": 10},
    )
    assert list(uq.run(study).summary["bounds"]["failure"]) == pytest.approx(
        [1.34979e-4, 2.39932e-4], rel=1e-4
    )
