"""A part with one rate, and a check of its estimate."""

import pytest

import mspm_uq as uq

TWO_STATES = {"states": ["up", "down"], "failed": "down"}


def part(rate, run=(), **tables):
    transitions = {"fail": {"from": "up", "to": "down", "rate": rate}}
    return uq.Study(
        model=TWO_STATES, transitions=transitions, run={"horizon": 10, "points": 3, **dict(run)}, **tables
    )


def assert_holds(study, exact, within=0.02):
    found = uq.run(study).summary["failure"]
    slack = 0.5 * (found["ci"][1] - found["ci"][0]) + 1e-9 * exact  # About four standard errors in all.
    assert found["ci"][0] - slack <= exact <= found["ci"][1] + slack
    assert found["mean"] == pytest.approx(exact, rel=within)
