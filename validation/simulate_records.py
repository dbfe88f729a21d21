"""Writes the simulated records that ship with the studies. They are seeded, so the files do not change.

Usage: python validation/simulate_records.py studies
"""

import sys
from pathlib import Path

import numpy as np


def weld_records(rng, units=80, scale=12.0, speed=1.0):
    """Cracks start, grow to a leak, and are mended unseen. Visits are a few years apart."""
    yield "unit,time,state"
    for unit in range(1, units + 1):
        changes, now = [(0.0, "sound")], 0.0
        while now < 30:
            now += scale * rng.weibull(2)
            changes.append((now, "cracked"))
            leak, mend = 10 / speed * rng.weibull(3), rng.exponential(1 / 0.05)
            now += min(leak, mend)
            changes.append((now, "leaking" if leak < mend else "sound"))
            if leak < mend:
                break
        end = changes[-1][0] if changes[-1][1] == "leaking" else np.inf
        visits = np.cumsum(rng.uniform(3, 6, 5)).round(1)
        for time in visits[visits < end - 0.01]:
            yield f"W{unit},{time},{[state for when, state in changes if when <= time][-1]}"
        if end < visits[-1]:
            yield f"W{unit},{end:.2f},leaking"


def plant_records(rng, days=400):
    yield "power,chemistry,temperature"
    for _ in range(days):
        uprated = rng.random() < 0.3
        upset = rng.random() < (0.25 if uprated else 0.08)
        heat = rng.normal(606 if uprated else 596, 3)
        yield f"{'uprated' if uprated else 'rated'},{'upset' if upset else 'controlled'},{heat:.1f}"


def transformers(rng, units=150):
    """Each is watched for 25 years from its own age, if it has lived to that."""
    yield "unit,entry,time,event,load"
    for unit in range(1, units + 1):
        entry, load = rng.integers(0, 30), rng.choice([0.9, 1.0, 1.1])
        scale = 75 / load**2
        life = scale * ((entry / scale) ** 3 + rng.exponential()) ** (1 / 3)
        yield f"T{unit:03},{entry},{min(life, entry + 25):.2f},{int(life < entry + 25)},{load}"


def weld_historian(rng):
    """A year of hourly temperatures in kelvin, with seasons, days, noise and an outage of 25 days."""
    yield "Timestamp,T (K)"
    hours = np.arange(8760)
    heat = 598 + 3 * np.sin(2 * np.pi * hours / 8760) + 2 * np.sin(2 * np.pi * hours / 24)
    heat += rng.normal(0, 1.5, len(hours))
    heat[3000:3600] = 320
    for time, value in zip(np.datetime64("2023-01-01T00:00") + 60 * hours, heat, strict=True):
        yield f"{str(time).replace('T', ' ')},{value:.1f}"


if __name__ == "__main__":
    for rows in (weld_records, plant_records, transformers, weld_historian):
        lines = ["# Simulated, and illustrative only.", *rows(np.random.default_rng(1)), ""]
        (Path(sys.argv[1]) / f"{rows.__name__}.csv").write_text("\n".join(lines))
