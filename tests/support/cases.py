"""Studies that several tests, and the reproduction of the papers, share."""

from pathlib import Path

import numpy as np
from reference import MSM_RATES

import mspm_uq as uq

ROOT = Path(__file__).parents[2]
SIMULATE = {"run.solver": "monte-carlo"}


def shipped(name, changes=None):
    return uq.load(ROOT / "studies" / f"{name}.toml", changes)


def chain(*timings, horizon=10, run=None, **tables):
    """States s0, s1, ... in a row, the last one failed. A timing is a law, or a transition's keys."""
    states = [f"s{i}" for i in range(len(timings) + 1)]
    transitions = {
        f"t{i}": {
            "from": states[i],
            "to": states[i + 1],
            **({"time": timing} if isinstance(timing, str) else timing),
        }
        for i, timing in enumerate(timings)
    }
    return uq.Study(
        model={"states": states, "failed": states[-1:]},
        transitions=transitions | tables.pop("transitions", {}),
        run={"horizon": horizon, "points": 11, **(run or {})},
        **tables,
    )


def function_study(function, factors, **tables):
    """Failure is 1e-9 × (100 + the function), to nine digits."""
    return chain({"rate": f"1e-9 * (100 + {function})"}, horizon=1, factors=factors, **tables)


def msm():
    transitions = {f"q{key}": {"from": key[0], "to": key[1], "rate": rate} for key, rate in MSM_RATES.items()}
    return uq.Study(
        model={"states": list("1234"), "failed": ["4"]}, transitions=transitions, run={"horizon": 10}
    )


def ishigami(**sensitivity):
    factors = dict.fromkeys(("x1", "x2", "x3"), "uniform(low=-pi, high=pi)")
    return function_study(
        "sin(x1) + 7 * sin(x2)**2 + 0.1 * x3**4 * sin(x1)", factors, sensitivity=sensitivity
    )


def kucherenko(**sensitivity):
    factors = {
        "x1": "normal(mean=0, sd=1)",
        "x2": "normal(mean=0, sd=1)",
        "x3": "normal(mean=x2, sd=sqrt(3))",
    }
    return function_study("x1 + x2 + x3", factors, sensitivity=sensitivity)


def arcs(inputs, outputs, **timing):
    return {
        "inputs": dict.fromkeys(inputs.split(), 1),
        "outputs": dict.fromkeys(outputs.split(), 1),
        **timing,
    }


def tandem(**net):
    transitions = {
        "arrive": arcs("f1", "q1", rate=20),
        "serve": arcs("q1 ph1 f2", "f1 ph1 q2", rate=1.8),
        "switch": arcs("q1 ph1", "q1 ph2", rate=0.2),
        "serve_late": arcs("q1 ph2 f2", "f1 ph1 q2", rate=2),
        "leave": arcs("q2", "f2", rate=4),
    }
    places = {"f1": 5, "f2": 5, "ph1": 1, "ph2": 0, "q1": 0, "q2": 0}
    return uq.Study(net={"places": places, **net}, transitions=transitions, run={"horizon": 0.2, "points": 5})


def philosophers():
    places, transitions = {}, {}
    for i in range(1, 5):
        left, right = f"fork{i}", f"fork{i % 4 + 1}"
        places |= {left: 1, f"thinking{i}": 1, f"wait{i}": 0, f"eating{i}": 0}
        transitions[f"take{i}"] = arcs(f"thinking{i} {left}", f"wait{i}", rate=1)
        transitions[f"eat{i}"] = arcs(f"wait{i} {right}", f"eating{i}", rate=1)
        transitions[f"rest{i}"] = arcs(f"eating{i}", f"thinking{i} {left} {right}", rate=1)
    net = {"places": places, "failed": "wait1 and wait2 and wait3 and wait4"}
    return uq.Study(net=net, transitions=transitions, run={"horizon": 1, "points": 5})


def assert_within_noise(simulated, exact, histories, sigmas=4.5):
    """By the exact value's own standard error, with room for a few counts where it is tiny."""
    exact = np.asarray(exact)
    allowed = sigmas * np.sqrt(np.clip(exact * (1 - exact), 0, None) / histories) + sigmas / histories
    np.testing.assert_array_less(np.abs(np.asarray(simulated) - exact), allowed)


def lies_between(low, exact, high, widest=0.25):
    """An interval must be narrow too, or it would hold anything: within this share of the largest value."""
    width = np.max(np.subtract(high, low)) / np.max(np.abs(exact))
    assert width <= widest, f"the interval is {width:.2g} of the value wide"
    return bool(np.all((low <= exact) & (exact <= high)))


def holds(estimate, exact, slack=0.0, widest=0.25):
    """For an estimate in a summary. The `slack` is relative."""
    low, high = estimate["ci"]
    return lies_between(low - slack * abs(exact), exact, high + slack * abs(exact), widest)


def assert_covers(estimate, exact, rounding=1e-13, widest=0.25):
    low, high = estimate.ci.values
    width, size = np.max(high - low, initial=0), np.max(np.abs(exact), initial=0)
    assert width <= widest * size + 1e-20, f"the interval is {width:.2g} wide, for values up to {size:.2g}"
    slack = rounding * np.abs(exact) + 1e-300
    assert ((low - slack <= exact) & (exact <= high + slack)).all(), np.abs(
        estimate.mean.values - exact
    ).max()
