"""Records of a plant, and exact answers for models that read them. The numbers are illustrative."""

from itertools import pairwise

import numpy as np
from scipy import linalg

HOURS_IN_YEAR = 8766


def hourly_heat(hours=8760, seed=0):
    """Ages in years, and kelvins: seasons, days, noise and an outage."""
    at = np.arange(hours)
    heat = 590 + 6 * np.sin(2 * np.pi * at / hours) + 3 * np.sin(2 * np.pi * at / 24)
    heat += np.random.default_rng(seed).normal(0, 3, hours)
    heat[hours // 3 : hours // 3 + hours // 15] = 320
    return at / HOURS_IN_YEAR, heat


def arrhenius(heat, energy=15000):
    return np.exp(energy * (1 / 590 - 1 / heat))


def exposure(rates, step, age):
    """The integral up to `age` of steps of this length, which repeat."""
    sums = np.append(0, np.cumsum(rates)) * step
    cycles, rest = np.divmod(age, len(rates) * step)
    return cycles * sums[-1] + np.interp(rest, np.arange(len(sums)) * step, sums)


def markov_occupancy(generators, step, ages):
    """(ages, 2 × states) from the first state: the probabilities, and then the time in each state. The
    generators (steps, states, states) hold for a step each, and repeat.
    """
    count, states, _ = generators.shape
    with_times = np.zeros((count, 2 * states, 2 * states))
    with_times[:, :states, :states] = generators
    with_times[:, :states, states:] = np.eye(states)
    products = [np.eye(2 * states)]
    for matrix in linalg.expm(with_times * step):
        products.append(products[-1] @ matrix)
    found = []
    for age in ages:
        cycles, rest = divmod(age, count * step)
        whole = min(int(rest / step), count - 1)
        start = np.linalg.matrix_power(products[-1], int(cycles))[0] @ products[whole]
        found.append(start @ linalg.expm(with_times[whole] * (rest - whole * step)))
    return np.array(found)


def random_record(random, count):
    """Positive steps with a mean of 1."""
    at = np.arange(count) / count
    steps = np.exp(random.uniform(0, 1.5) * np.sin(2 * np.pi * (at + random.random())))
    steps *= np.exp(random.normal(0, random.choice([0, 0.2, 0.8]), count))
    if random.random() < 0.5:
        steps[(at - random.random()) % 1 < random.uniform(0.02, 0.5)] = 0
    if random.random() < 0.3:
        steps[random.integers(count)] += random.uniform(0.1, 1) * steps.sum()
    return steps / steps.mean()


def random_chain(seed):
    """A study in which two records drive the stages of a chain; and its states and times in them, exactly."""
    random = np.random.default_rng(seed)
    count = random.choice([24, 168, 1000])
    step = 10 ** random.uniform(-2.5, 0.3) / count
    records = {name: random_record(random, count) for name in ("heat", "load")}
    readers = {"heat(age)": records["heat"], "load(age)": records["load"], "1": np.ones(count)}
    readers["heat(age)**2"] = records["heat"] ** 2
    states = ["sound", "flawed", "deep", "failed"]
    moves = [(*pair, -2, -0.7) for pair in pairwise(range(len(states)))]
    if random.random() < 0.5:
        moves.append((1, 0, -1.5, random.choice([0, 1.5])))
    generators = np.zeros((count, len(states), len(states)))
    transitions = {}
    for source, target, low, high in moves:
        reader = random.choice(list(readers)) if source else "heat(age)"
        scale = 10 ** random.uniform(low, high) / readers[reader].mean()
        generators[:, source, target] += scale * readers[reader]
        generators[:, source, source] -= scale * readers[reader]
        keys = {"from": states[source], "to": states[target], "rate": f"{scale} * {reader}"}
        transitions[f"from {source} to {target}"] = keys
    x = step * np.arange(count)
    study = {
        "curves": {
            name: {"x": x, "y": y, "between": "step", "outside": "repeat"} for name, y in records.items()
        },
        "model": {"states": states, "failed": ["failed"]},
        "transitions": transitions,
        "run": {"horizon": 40, "points": int(random.choice([2, 11, 81])), "failure_levels": []},
    }
    exact = markov_occupancy(generators, step, np.linspace(0, 40, study["run"]["points"]))
    return study, exact[:, : len(states)].T, exact[-1, len(states) :]
