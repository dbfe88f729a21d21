"""The shipped weld with shocks, and the two-out-of-three system, as SimPy models."""

import math
import random

import simpy


def _crack(rng, probability, speed_up):
    fired = -math.expm1(-rng.expovariate(speed_up))
    return math.inf if fired >= probability else 10 / 9.46 / (1 - fired / probability)


def _weld(env, rng):
    state, shocks = "initial", 0
    levels = {"initial": 5, "micro": 4, "radial": 3, "around": 2, "leak": 1}
    repairs = {"micro": 0.001, "radial": 0.02, "around": 0.02, "leak": 0.8}
    while state != "rupture":
        speed_up, clocks = 1.3**shocks, {"shock": rng.expovariate(1 / 15)}
        if state == "initial":
            clocks["micro"] = 4 * math.sqrt(rng.expovariate(speed_up))
        elif state == "micro":
            clocks |= {"radial": _crack(rng, 0.009, speed_up), "around": _crack(rng, 0.001, speed_up)}
        elif state == "radial":
            clocks["leak"] = _crack(rng, 1, speed_up)
        else:
            clocks["rupture"] = rng.expovariate(speed_up * (0.02 if state == "leak" else 1e-5))
        if state in repairs:
            clocks["initial"] = rng.expovariate(repairs[state])
        event = min(clocks, key=clocks.get)
        yield env.timeout(clocks[event])
        if event != "shock":
            state, shocks = event, 0
        elif rng.random() < -math.expm1(
            -1e-4 * shocks * (6 - levels[state]) * (2 - math.exp(-clocks[event]))
        ):
            state = "rupture"
        else:
            shocks += 1


def weld(histories):
    rng, failures = random.Random(1), 0
    for _ in range(histories):
        env = simpy.Environment()
        life = env.process(_weld(env, rng))
        env.run(until=80)
        failures += not life.is_alive
    return failures / histories


def _pump(env, rng, crew, down, failed):
    while True:
        yield env.timeout(rng.weibullvariate(2, 1.5))
        down.append(None)
        if len(down) == 2:
            failed.succeed()
            return
        with crew.request() as turn:
            yield turn
            yield env.timeout(0.02)
        down.pop()


def two_out_of_three(histories):
    rng, failures = random.Random(1), 0
    for _ in range(histories):
        env = simpy.Environment()
        crew, down, failed = simpy.Resource(env), [], env.event()
        for _ in range(3):
            env.process(_pump(env, rng, crew, down, failed))
        env.run(until=failed | env.timeout(10))
        failures += failed.triggered
    return failures / histories
