"""How often the exact solver's error estimate holds in calendar time, on harsh random models.

The truth is the same solver at a hundredth of the tolerance. `tests/solvers/test_random_lives.py` holds it
against the simulator. Usage: python validation/life_coverage.py [MODELS]
"""

import random
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import mspm_uq as uq

PACES = [{}, {}, {"pace": "heat(age)"}, {"pace": "heat(age)"}, {"pace": "0.5 + age / 10"}]


class Dice(random.Random):
    def between(self, low, high):
        """Evenly in the logarithm."""
        return float(f"{low * (high / low) ** self.random():.3g}")

    def timing(self):
        n, start = self.between, self.between(0.1, 4)
        laws = [
            f"weibull(shape={n(0.6, 5)}, scale={n(0.3, 20)})",
            f"lognormal(median={n(0.1, 12)}, error_factor={n(1.3, 5)})",
            f"uniform(low={start}, high={start} + {n(0.1, 9)})",
            f"gamma(shape={n(0.6, 6)}, scale={n(0.1, 4)})",
            f"crack_growth(length=10, speed=uniform(low=0, high={n(2, 30)}), probability={n(0.01, 1)})",
            f"fixed(value={n(0.2, 4)})",
        ]
        rates = [
            n(0.01, 30),
            n(0.01, 1),
            f"{n(0.003, 0.1)} * age",
            f"{n(0.01, 0.3)} * sojourn * heat(age)",
            f"{n(0.1, 3)} if age > {n(1, 9)} else 0.05",
            f"{n(0.1, 3)} if sojourn > {n(0.2, 4)} else 0.05",
        ]
        return self.choice([{"time": law} for law in laws] + [{"rate": rate} for rate in rates])


def random_life(seed):
    dice, tables = Dice(seed), {}
    states = [f"s{i}" for i in range(dice.randint(3, 5))]
    transitions = {
        f"t{i}": {
            "from": states[i],
            "to": dice.choice([later, later, {later: 0.7, "s0": 0.3}]),
            **dice.timing(),
            **dice.choice(PACES),
        }
        for i, later in enumerate(states[1:])
    }
    if dice.random() < 0.6:
        transitions["mend"] = {"from": states[-2], "to": "s0", "repair": True, **dice.timing()}
    if dice.random() < 0.5:
        step = f"0.9 if sojourn > {dice.between(0.2, 3)} else 0.1"
        find = {"probability": dice.choice([1, 0.6, "1 - exp(-sojourn)", "age / 12", step]), "to": "s0"}
        every = dice.choice([dice.between(0.7, 5), 2, 1])
        tables["inspections"] = {"look": {"every": every, "finds": {dice.choice(states[1:-1]): find}}}
    if dice.random() < 0.15:
        clock = dice.choice(["restart", "continue"])
        tables["shocks"] = {"rate": 0.2, "extreme": 0.05, "acceleration": "1.2**shocks", "clock": clock}
    if dice.random() < 0.2:
        tables["history"] = {"seen": [{"time": dice.between(1.5, 4), "state": ["s0", "s1"]}]}
    return uq.Study(
        model={"states": states, "failed": states[-1:], "initial": {"s0": 0.8, "s1": 0.2}},
        curves={"heat": {"x": [0, dice.between(1, 9)], "y": [1, dice.between(0.3, 3)], "between": "step"}},
        transitions=transitions,
        run={"horizon": 10, "points": dice.choice([11, 41, 81]), "solver": "renewal"},
        **tables,
    )


def judge(seed):
    """The true error over the stated one: the worst of any state at any time, and at the horizon.

    Or else, which of the two runs was declined.
    """
    runs = []
    for name, tolerance in (("declined", 1e-4), ("no truth", 1e-6)):
        try:
            runs.append(uq.run(random_life(seed).replace({"run.tolerance": tolerance}), threads=1).states)
        except (uq.StudyError, uq.RunError):
            return name
    stated = sum(np.abs(run.ci.values - run.mean.values).max(0) for run in runs)
    excess = np.abs(runs[0].mean.values - runs[1].mean.values) / (stated + 1e-300)
    return excess.max(), excess[:, -1].max()


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(judge, range(int(sys.argv[1]) if sys.argv[1:] else 1000)))
    excess = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    print(len(excess), "judged;", Counter(outcome for outcome in outcomes if isinstance(outcome, str)))
    for name, ratios in zip(("at every time", "at the horizon"), excess.T, strict=True):
        print(f"| {name} | {np.mean(ratios <= 1):.1%} | {ratios.max():.2g} |")
