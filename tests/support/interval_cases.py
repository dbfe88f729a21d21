"""A redundant pair under several laws of its rate, with the truth behind each kind of interval."""

from collections import defaultdict

import numpy as np
from scipy import optimize, special

import mspm_uq as uq

HORIZON, POINTS, COMMON = 10.0, 11, 0.001
REGIMES = {"calm": (0.7, 1.0), "harsh": (0.3, 2.0)}
MODELS = {
    "smooth": ("0.03 * exp(0.3 * z)", lambda z: 0.03 * np.exp(0.3 * z), None),
    "smooth, simulated": ("0.03 * exp(0.3 * z)", lambda z: 0.03 * np.exp(0.3 * z), 200),
    "error factor 3": ("1e-3 * exp(0.668 * z)", lambda z: 1e-3 * np.exp(0.668 * z), None),
    "error factor 10": ("1e-4 * exp(1.4 * z)", lambda z: 1e-4 * np.exp(1.4 * z), None),
    "threshold": ("0.1 if z > 2.7 else 1e-3", lambda z: np.where(z > 2.7, 0.1, 1e-3), None),
    "far threshold": ("0.1 if z > 4 else 0", lambda z: np.where(z > 4, 0.1, 0.0), None),
    "few hits": ("2e-4 * exp(0.3 * z)", lambda z: 2e-4 * np.exp(0.3 * z), 200),
}
"""The rate as text and as a function of a standard normal z, and the histories if it is simulated."""
_EDGES = np.linspace(-8, 8, 3201)
Z, MASS = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(special.ndtr(_EDGES))
SHARES, SPEEDS = np.array(list(REGIMES.values())).T
THIN = (
    "may come from",
    "One sample gives",
    "is 0 in every sample",
)


def study(model, seed, **tables):
    text, _, histories = MODELS[model]
    rate = "scale * regime * lam"
    return uq.Study(
        parameters={"lam": text, "scale": 1},
        factors={"z": "normal(mean=0, sd=1)"},
        network={
            "nodes": {"regime": {"states": list(REGIMES), "table": SHARES.tolist()}},
            "values": {"regime": dict(zip(REGIMES, SPEEDS.tolist(), strict=True))},
            "what_if": ["regime"],
        },
        net={"places": {"ok": 1, "one": 0, "both": 0}, "failed": "both", "measures": {"loss": "5e8 * both"}}
        if histories
        else None,
        model=None if histories else {"states": ["ok", "one", "both"], "failed": ["both"]},
        transitions={
            name: ({"inputs": {a: 1}, "outputs": {b: 1}} if histories else {"from": a, "to": b})
            | {"rate": f"{times} * {rate}"}
            for name, a, b, times in (
                ("a", "ok", "one", 2),
                ("b", "one", "both", 1),
                ("c", "ok", "both", COMMON),
            )
        },
        run={"horizon": HORIZON, "points": POINTS, "seed": seed, "failure_levels": [level(model)]}
        | (
            {"solver": "monte-carlo", "histories": histories, "samples": 256, "rare": False}
            if histories
            else {}
        ),
        **tables,
    )


def closed_form(model, time, z=Z, scale=1.0):
    """Each is (regimes, z)."""
    lam = np.maximum(scale * SPEEDS[:, None] * MODELS[model][1](z), 1e-300)
    left, slow = -np.expm1(-(2 + COMMON) * lam * time), -np.expm1(-lam * time)
    one = 2 / (1 + COMMON) * (left - slow)
    return {
        "one": one,
        "failure": left - one,
        "c": left * COMMON / (2 + COMMON),
        "stay": left / (2 + COMMON) / lam,
    }


def mean(values):
    return SHARES @ values @ MASS


def level(model):
    return float(mean(closed_form(model, 0.65 * HORIZON)["failure"]))


def checks(model, seed):
    """(kind, interval, truth, warnings)"""
    result = uq.run(study(model, seed, grid={"scale": [2.0]}), threads=1)
    summary, final = result.summary, closed_form(model, HORIZON)
    failure, before = mean(final["failure"]), mean(closed_form(model, HORIZON * 0.9)["failure"])
    harsh, doubled = final["failure"][1] @ MASS, mean(closed_form(model, HORIZON, scale=2)["failure"])
    crossing = optimize.brentq(lambda t: mean(closed_form(model, t)["failure"]) - level(model), 0, HORIZON)
    case = summary["what_if"]["regime"]["harsh"]
    other = uq.run(
        study(model, seed + 10**6).replace({"parameters.scale": 2, "network.what_if": []}), threads=1
    )
    gap = uq.compare({"a": result, "b": other}).loc["failure", "b"]
    found = {
        "failure": (summary["failure"]["ci"], failure),
        "reliability": (summary["reliability"]["ci"], 1 - failure),
        "a state": (summary["states"]["one"]["ci"], mean(final["one"])),
        "time in a state": (summary["time_in_state"]["ok"]["ci"], mean(final["stay"])),
        "a cause": (summary["causes"]["c"]["ci"], mean(final["c"])),
        "time to a level": (result.failure_time.ci.values[:, 0], crossing),
        "failure rate": (result.failure_rate.ci.values[:, -1], np.log1p(-before) - np.log1p(-failure)),
        "a grid point": (summary["grid"][0]["failure"]["ci"], doubled),
        "what if": (case["failure"]["ci"], harsh),
        "a diagnosis": (
            np.nan_to_num(result.diagnosis.ci.values[:, 1, -1], nan=0)
            if case["given_failure"]["mean"] is not None
            else (0, 1),
            SHARES[1] * harsh / failure,
        ),
        "a difference": ((gap.difference_ci_low, gap.difference_ci_high), doubled - failure),
    } | ({"a measure": (summary["measures"]["loss"]["ci"], 5e8 * failure)} if summary["measures"] else {})
    for kind, (interval, truth) in found.items():
        yield kind, interval, truth, result.warnings + other.warnings * (kind == "a difference")


def measure(model, seeds):
    """By kind: the shares that miss silently, and that miss with a warning; and the median width."""
    outcomes = defaultdict(list)
    for seed in range(seeds):
        for kind, (low, high), truth, warnings in checks(model, seed):
            missed = not low - 1e-12 * abs(truth) <= truth <= high + 1e-12 * abs(truth)
            warned = any(word in text for text in warnings for word in THIN)
            outcomes[kind].append((missed and not warned, missed and warned, high - low))
    return {kind: (*np.mean(outcome, 0)[:2], np.median(outcome, 0)[2]) for kind, outcome in outcomes.items()}
