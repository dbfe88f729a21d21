"""Random models of damage over wide ranges, whose probability of failure is known. For the tests and for
validation/damage_coverage.py.
"""

import numpy as np
from scipy import integrate, stats

import mspm_uq as uq

KINDS = ("wiener", "gamma", "shocked", "crack", "hazard")


def passage(drift, sd, level, time):
    """The chance that a Wiener process has reached the level."""
    spread = sd * np.sqrt(time)
    mirrored = np.exp(2 * drift * level / sd**2 + stats.norm.logsf((level + drift * time) / spread))
    return stats.norm.sf((level - drift * time) / spread) + mirrored


def random_known_study(seed):
    """The study, and its probability of failure as a function of one time."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def between(low, high):
        return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")

    # The mean life is about gap / speed, and its coefficient of variation one over the root of `steps`.
    gap, speed, steps = between(0.01, 1000), between(0.01, 100), between(0.3, 2000)
    initial, scale = gap * between(0.01, 9) * (rng.random() < 0.5), gap / steps
    horizon = gap / speed * np.exp(rng.uniform(-5, 3) / np.sqrt(steps + 3))
    damage, keys = {"initial": initial, "threshold": initial + gap}, {}
    if kind == "wiener":
        damage |= {"growth": speed, "noise": np.sqrt(speed * scale)}

        def failure(time):
            return passage(speed, np.sqrt(speed * scale), gap, time)

    elif kind == "crack":
        damage, keys, failure = _crack(rng, between, gap, horizon)
    elif kind == "hazard":
        slope = between(1e-9, 3) / (speed * horizon**2)
        damage = {"gamma": {"shape_rate": speed / scale, "scale": scale}}
        keys["transitions"] = {"snap": {"from": "up", "to": "down", "rate": f"{slope} * damage"}}

        def failure(time):
            exponent = integrate.fixed_quad(lambda left: np.log1p(scale * slope * left), 0, time, n=60)[0]
            return -np.expm1(-speed / scale * exponent)

    else:
        rate, size = between(0.1, 10) * speed / gap * (kind == "shocked"), between(0.01, 0.3) * steps
        damage["gamma"] = {"shape_rate": speed / scale, "scale": scale}
        if rate:
            keys["shocks"] = {
                "rate": rate,
                "clock": "continue",
                "damage": f"gamma(shape={size}, scale={scale})",
            }

        def failure(time):
            counts = np.arange(200)
            shapes = speed / scale * time + size * counts
            return stats.poisson.pmf(counts, rate * time) @ stats.gamma.sf(gap, shapes, scale=scale)

    model, run = {"states": ["up", "down"], "failed": ["down"]}, {"horizon": horizon, "points": 11}
    return uq.Study(model=model, damage=damage, run=run, **keys), failure


def _crack(rng, between, depth, horizon):
    """Paris's law. The speed is lognormal, so only the initial size has to be integrated."""
    power, size, spread = rng.uniform(1.1, 2.2), depth * between(0.005, 0.2), between(0.1, 0.8)
    text, law = [
        (f"exponential(rate={1 / size})", stats.expon(scale=size)),
        (f"lognormal(mu={np.log(size)}, sigma={spread})", stats.lognorm(spread, scale=size)),
        (f"uniform(low={size / 2}, high={2 * size})", stats.uniform(size / 2, 1.5 * size)),
        (f"weibull(shape=2, scale={size})", stats.weibull_min(2, scale=size)),
    ][rng.integers(4)]
    constant, load = between(0.05, 0.9), between(0.01, 0.2)
    sigma = np.hypot(constant, 2 * power * load)

    def needed(start):
        return (start ** (1 - power) - depth ** (1 - power)) / (power - 1)

    median = needed(size) / horizon * np.exp(rng.uniform(-5, 1) * np.hypot(sigma, 0.2))
    factors = {
        "size": text,
        "k": f"lognormal(mu={np.log(median)}, sigma={constant})",
        "load": f"lognormal(mu=0, sigma={load})",
    }
    growth = f"k * (load * sqrt(damage))**{2 * power}"

    def failure(time):
        last = min(stats.norm.isf(law.sf(depth)), 10)
        scores = np.linspace(-8, last, 40_001)
        sizes = np.where(scores < 0, law.ppf(stats.norm.cdf(scores)), law.isf(stats.norm.sf(scores)))
        fails = stats.lognorm.sf(needed(sizes) / time, sigma, scale=median)
        return integrate.simpson(stats.norm.pdf(scores) * fails, x=scores) + stats.norm.sf(last) * fails[-1]

    damage = {"initial": "size", "growth": growth, "threshold": depth, "redraw": list(factors)}
    return damage, {"factors": factors}, failure


def error_over_stated(result, failure):
    """The greatest, over the output times."""
    times, mean = result.failure.mean.time.values[1:], result.failure.mean.values[1:]
    errors, (low, high) = np.array([failure(time) for time in times]) - mean, result.failure.ci.values[:, 1:]
    return (np.abs(errors) / (np.where(errors > 0, high - mean, mean - low) + 1e-18)).max()
