"""Random numbers that live in a register: SplitMix64 (Steele, Lea and Flood, 2014), and exponentials by the
ziggurat method.

Each history starts from a state that depends on its stream and its own index alone. So results do not
depend on how histories are shared out, and rows with one stream see common random numbers.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, from_bits, inlined, likely

Generator = Any
"""The state: an unsigned 64-bit integer. Every function returns the next one first."""

_STEP = np.uint64(0x9E3779B97F4A7C15)
_MIX_1, _MIX_2 = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_TAIL = 7.69711747013104972
"""Where the tail of a 256-layer exponential ziggurat begins (Marsaglia and Tsang, 2000)."""


def _layers() -> Array:
    """The right edges of 256 layers of equal area, widest first, and a closing zero."""
    area = (_TAIL + 1) * math.exp(-_TAIL)
    edges = [_TAIL + 1, _TAIL]
    while len(edges) < 256:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


def _core(width: float, inner: float) -> int:
    """The least bits that fall outside a layer's core. Whole numbers are compared sooner than x is known."""
    guess = max(int(inner / width * 2**52) - 4, 0)
    return next(terms for terms in itertools.count(guess) if (terms + 0.5) * 2.0**-52 * width >= inner) << 12


_EDGES = _layers()
_HEIGHTS = np.exp(-_EDGES)
_ONE = np.float64(1).view(np.uint64)
_CORES = np.array([_core(width, inner) for width, inner in itertools.pairwise(_EDGES.tolist())], np.uint64)


@inlined
def _bits(rng: Generator) -> tuple[Generator, Any]:
    rng += _STEP
    z = (rng ^ (rng >> np.uint64(30))) * _MIX_1
    z = (z ^ (z >> np.uint64(27))) * _MIX_2
    return rng, z ^ (z >> np.uint64(31))


@inlined
def _fraction(bits: Any) -> float:
    """The top 52 bits as the mantissa of a number from 1 to 2, moved to the middle of its step in 0-1."""
    return from_bits((bits >> np.uint64(12)) | _ONE) - (1 - 2.0**-53)


@inlined
def start_history(stream: Any, history: int) -> Generator:
    return _bits(stream + np.uint64(history) * _STEP)[1]


@inlined
def uniform(rng: Generator) -> tuple[Generator, float]:
    """Strictly between 0 and 1."""
    rng, bits = _bits(rng)
    return rng, _fraction(bits)


@compiled
def _beyond_core(rng: Generator, layer: Any, x: float) -> tuple[Generator, float]:
    rng, u = uniform(rng)
    if layer == 0:
        return rng, _TAIL - math.log(u)
    low = _HEIGHTS[layer]
    gap = _EDGES[layer] - x
    height = low + u * (_HEIGHTS[layer + np.uint64(1)] - low)
    # The curve is low * exp(gap), and the gap is under 1, so two parabolas settle nearly every case.
    if height < low * (1 + gap * (1 + 0.49 * gap)) or (
        height < low * (1 + gap * (1 + gap)) and height < math.exp(-x)
    ):
        return rng, x
    rng, u = uniform(rng)
    return rng, -math.log(u)


@inlined
def exponential(rng: Generator) -> tuple[Generator, float]:
    """Of mean 1, and never 0."""
    rng, bits = _bits(rng)
    layer = bits & np.uint64(255)
    x = _fraction(bits) * _EDGES[layer]
    if likely(bits < _CORES[layer]):
        return rng, x
    return _beyond_core(rng, layer, x)


@compiled
def normal(rng: Generator) -> tuple[Generator, float]:
    """Box and Muller (1958)."""
    rng, energy = exponential(rng)
    rng, u = uniform(rng)
    return rng, math.sqrt(2 * energy) * math.cos(2 * math.pi * u)


@compiled
def log_gamma(rng: Generator, shape: float) -> tuple[Generator, float]:
    """The logarithm of a gamma variate, which a tiny shape cannot round to 0 (Marsaglia and Tsang, 2000)."""
    shift = 0.0
    if shape < 1:
        rng, draw = exponential(rng)
        shift = -draw / shape
        shape = shape + 1
    centre = shape - 1 / 3
    while True:
        rng, z = normal(rng)
        rng, draw = exponential(rng)
        root = 1 + z / math.sqrt(9 * centre)
        if root > 0 and -draw < 0.5 * z * z + centre * (1 - root**3 + 3 * math.log(root)):
            return rng, shift + math.log(centre * root**3)


def mixed_keys(keys: Array, counters: Array | int) -> Array:
    """For Python: unrelated keys, one for each key and counter. They broadcast."""
    z = np.atleast_1d(keys) ^ (np.atleast_1d(counters).astype(np.uint64) + np.uint64(1)) * _MIX_2
    z = (z ^ (z >> np.uint64(30))) * _MIX_1
    z = (z ^ (z >> np.uint64(27))) * _MIX_2
    return z ^ (z >> np.uint64(31))


def as_uniform(keys: Array) -> Array:
    return ((keys >> np.uint64(12)) + 0.5) * 2.0**-52
