"""Small studies with damage, and their closed forms."""

import pytest
from scipy import stats

import mspm_uq as uq

TWO = {"states": ["up", "down"], "failed": ["down"]}
GAMMA = {"gamma": {"shape_rate": 1, "scale": 0.5}, "threshold": 10}


def study(damage, horizon, **tables):
    return uq.Study(**{"model": TWO, "damage": damage, "run": {"horizon": horizon, "points": 11}} | tables)


STARTS = {"model": {"states": ["sound", "up", "down"], "failed": ["down"]}}


def starts(time):
    return STARTS | {"transitions": {"start": {"from": "sound", "to": "up", "time": time}}}


def gamma_failure(time, level=10):
    return stats.gamma.sf(level, time, scale=0.5)


def snaps(rate, **keys):
    return {"snap": {"from": "up", "to": "down", "rate": rate, **keys}}


LINEAR = {"growth": "k", "threshold": 6, "redraw": ["k"]}
SPEED = {"k": "lognormal(median=0.6, error_factor=exp(0.5 * 1.6448536))"}


def assert_exact(summary, exact, slack=1e-6):
    low, high = summary["failure"]["ci"]
    assert (summary["solver"], summary["engine"]) == ("renewal", "damage"), summary["solver_reason"]
    assert low - slack * exact <= exact <= high + slack * exact
    assert summary["failure"]["mean"] == pytest.approx(exact, rel=1e-4, abs=0)
