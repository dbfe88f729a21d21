"""Random models with damage, for the tests and for validation/damage_coverage.py."""

import numpy as np

import mspm_uq as uq

KINDS = ("gamma", "wiener", "shocked", "flaw")


def random_damage_study(seed, kind=None):
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")

    def maybe(chance):
        return rng.random() < chance

    kind = kind or KINDS[seed % len(KINDS)]
    speed, keys = between(0.3, 1.2), {"factors": {}, "transitions": {}}
    damage = {"threshold": 10}
    if kind == "wiener":
        damage |= {
            "growth": f"{speed} * (0.7 + damage / 15)" if maybe(0.3) else speed,
            "noise": between(0.5, 1.5),
        }
    elif kind == "flaw":
        keys["factors"]["k"] = f"lognormal(median={speed}, error_factor={between(1.5, 3)})"
        damage |= {
            "growth": rng.choice(
                [
                    "k",
                    "k * (damage / 3)**1.5",
                    "k * (age / 4)**-0.3",
                    "k * (damage / 3)**1.5 * (1 + (age > 5))",
                    "k * (0.2 * damage + 0.05 * age)",
                ]
            ).item(),
            "initial": 1,
        }
        if maybe(0.6):
            keys["factors"]["size"] = rng.choice(["exponential(rate=1)", "lognormal(mu=0, sigma=0.4)"]).item()
            damage["initial"] = "size"
        if maybe(0.5):
            keys["factors"]["load"] = rng.choice(
                ["normal(mean=1, sd=0.1)", "uniform(low=0.7, high=1.3)", "weibull(shape=6, scale=1)"]
            ).item()
            damage["growth"] += " * abs(load)**3"
        damage["redraw"] = list(keys["factors"])
    else:
        scale = between(0.15, 2)
        rate = f"{speed / scale:.3g}" + " * (age / 5)**0.5" * maybe(0.25)
        damage["gamma"] = {"shape_rate": rate, "scale": scale}
    if kind != "flaw" and maybe(0.3):
        keys["factors"]["size"] = "lognormal(mu=0, sigma=0.4)"
        damage |= {"initial": "size", "redraw": ["size"]}
    if kind == "shocked":
        jump = rng.choice(
            ["gamma(shape=2, scale=0.4)", "exponential(rate=1)", "uniform(low=0.2, high=1.5)", "0.7"]
        )
        keys["shocks"] = {"rate": between(0.05, 0.5), "clock": "continue", "damage": jump.item()}
        keys["shocks"] |= {"extreme": "min(0.01 * damage, 1)"} if maybe(0.3) else {}
    initiates = maybe(0.3)
    if initiates:
        law = rng.choice(
            ["weibull(shape=2, scale=5)", "lognormal(mu=1, sigma=0.6)", "weibull(shape=0.8, scale=4)"]
        )
        keys["transitions"]["start"] = {"from": "sound", "to": "worn", "time": law.item()}
        damage["states"] = ["worn"]
    if maybe(0.35):
        rate = rng.choice(["0.002 * damage**2", "0.01 * exp(0.2 * damage)", "0.0005 * age * abs(damage)"])
        rate = rng.choice(["0.1 * (damage > 6)", "0.02 * max(damage - 4, 0)"]) if maybe(0.3) else rate
        keys["transitions"]["snap"] = {"from": "worn", "to": "down", "rate": rate.item()}
    new = "sound" if initiates else "worn"
    if maybe(0.5):
        chance = rng.choice(
            ["1 - exp(-abs(damage) / 6)", "0.9 * (damage > 5)", "0.5", "min(abs(damage) / 7, 0.9)"]
        ).item()
        keys["inspections"] = {
            "look": {
                "every": between(2, 6),
                "finds": {"worn": {"probability": chance, "to": new, "renew": True}},
            }
        }
        keys["costs"] = {"discount": 0.05, "failure": 100, "inspections": {"look": 1}, "finds": {"look": 5}}
    if kind == "flaw" and maybe(0.2):
        delay = f"fixed(value={between(4, 9)})"
        keys["transitions"]["replace"] = {"from": "worn", "to": new, "time": delay, "renew": True}
    if maybe(0.35):
        seen = [{"time": 3, "damage": round(1.2 + 2 * speed, 2), "sd": between(0.05, 0.6)}]
        seen[0] |= {"state": ["worn"]} if maybe(0.3) else {}
        keys["history"] = {"seen": [{"time": 1.5, "damage": 1.1, "sd": 0.4}] * maybe(0.3) + seen}
    states = ["sound"] * initiates + ["worn", "down"]
    if maybe(0.2):
        repair = rng.choice(
            ["lognormal(mu=-0.5, sigma=0.5)", "fixed(value=0.7)", "exponential(rate=2)"]
        ).item()
        keys["transitions"]["mend"] = {"from": "shop", "to": new, "time": repair, "renew": True}
        damage |= {"to": "shop", "states": ["worn"]}
        states.append("shop")
    return uq.Study(
        model={"states": states, "failed": ["down"]}, damage=damage, run={"horizon": 12, "points": 13}, **keys
    )
