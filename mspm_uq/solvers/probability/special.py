"""Special functions for the time laws. Each keeps its relative accuracy in both tails.

SciPy's versions cannot be called from code that numba caches.
"""

from __future__ import annotations

import math

from mspm_uq.solvers.compiling.jit import compiled

ROOT_2PI = math.sqrt(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)


@compiled
def normal_between(low: float, high: float) -> float:
    """P(low < Z < high)"""
    if low < 0:
        low, high = -high, -low
    return 0.5 * (math.erfc(low * _ROOT_HALF) - math.erfc(high * _ROOT_HALF))


@compiled
def normal_quantile(below: float, above: float) -> float:
    """Abramowitz and Stegun 26.2.23, polished by two steps of Halley's method."""
    tail = max(min(below, above), 1e-305)
    t = math.sqrt(-2 * math.log(tail))
    z = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    for _ in range(2):
        step = (0.5 * math.erfc(z * _ROOT_HALF) - tail) * ROOT_2PI * math.exp(0.5 * z * z)
        z += step / (1 - 0.5 * z * step)
    return -z if below < above else z


@compiled
def gamma_tails(shape: float, x: float) -> tuple[float, float, float]:
    """Lower tail, upper tail and density at x > 0, by the series or by the continued fraction."""
    front = math.exp(shape * math.log(x) - x - math.lgamma(shape))
    if x < shape + 1:
        n = shape
        total = term = 1 / shape
        while term > 1e-17 * total:
            n += 1
            term *= x / n
            total += term
        return front * total, 1 - front * total, front / x
    b = x + 1 - shape
    c = 1e300
    d = 1 / b
    total = d
    change = 0.0
    n = 0.0
    while abs(change - 1) > 1e-15 and n < 1e6:
        n += 1
        b += 2
        d = 1 / (b + n * (shape - n) * d)
        c = b + n * (shape - n) / c
        change = c * d
        total *= change
    return 1 - front * total, front * total, front / x


@compiled
def beta_tails(a: float, b: float, x: float) -> tuple[float, float, float]:
    """Lower tail, upper tail and density at 0 < x < 1, by the continued fraction."""
    front = math.exp(
        math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b) + a * math.log(x) + b * math.log1p(-x)
    )
    density = front / (x * (1 - x))
    mirrored = x > (a + 1) / (a + b + 2)
    if mirrored:
        a, b, x = b, a, 1 - x
    c = 1.0
    d = 1 / (1 - (a + b) * x / (a + 1))
    total = d
    change = 0.0
    n = 0.0
    while abs(change - 1) > 1e-15 and n < 1e6:
        n += 1
        even = n * (b - n) * x / ((a + 2 * n - 1) * (a + 2 * n))
        d = 1 / (1 + even * d)
        c = 1 + even / c
        total *= c * d
        odd = -(a + n) * (a + b + n) * x / ((a + 2 * n) * (a + 2 * n + 1))
        d = 1 / (1 + odd * d)
        c = 1 + odd / c
        change = c * d
        total *= change
    tail = front * total / a
    return (1 - tail, tail, density) if mirrored else (tail, 1 - tail, density)


@compiled
def gamma_or_beta_quantile(is_beta: bool, a: float, b: float, below: float, above: float) -> float:
    """Newton's method on the log of the smaller tail, which is concave in log x (gamma) or logit x."""
    low, high = -700.0, 36.7 if is_beta else 700.0
    y = math.log(a / b) if is_beta else math.log(a)
    for _ in range(200):
        x = 1 / (1 + math.exp(-y)) if is_beta else math.exp(y)
        lower, upper, density = beta_tails(a, b, x) if is_beta else gamma_tails(a, x)
        tail = lower if below < above else upper
        excess = math.log(tail / below) if below < above else math.log(above / tail)
        if excess > 0:
            high = y
        else:
            low = y
        step = excess * tail / (density * x * (1 - x if is_beta else 1.0))
        if abs(step) < 1e-7 or high - low < 1e-12:
            y -= step if abs(step) < 1e-7 else 0.0
            break
        y = y - step if low < y - step < high else 0.5 * (low + high)
    return 1 / (1 + math.exp(-y)) if is_beta else math.exp(y)
