"""Studies with modes and plans, whose cost rates have closed forms."""

import mspm_uq as uq

WEATHER = {"weather": {"states": ["calm", "harsh"], "rates": {"calm": {"harsh": 0.5}, "harsh": {"calm": 2}}}}
DELAY = uq.Study(
    parameters={"gap": 1},
    model={"states": ["sound", "defect"]},
    transitions={
        "arise": {"from": "sound", "to": "defect", "time": "weibull(shape=2, scale=10)"},
        "break": {"from": "defect", "to": "sound", "time": "weibull(shape=1.5, scale=3)"},
    },
    inspections={
        "look": {
            "every": "gap",
            "counted_from": "sound",
            "finds": {"defect": {"probability": 0.7, "to": "sound"}},
        }
    },
    costs={"inspections": {"look": 0.05}, "finds": {"look": 1}, "transitions": {"break": 10}},
    run={"horizon": 20, "long_run": True, "confidence": 0.9999},
)
REPLACEMENT = uq.Study(
    parameters={"keep": 8},
    model={"states": ["up"]},
    transitions={
        "fail": {"from": "up", "to": "up", "time": "weibull(shape=2.5, scale=12)"},
        "renew": {"from": "up", "to": "up", "time": "fixed(value=keep)"},
    },
    costs={"transitions": {"renew": 1, "fail": 9}},
    policy={"minimise": "cost_rate", "choose": {"keep": {"low": 1, "high": 20}}},
    run={"horizon": 20, "long_run": True},
)
