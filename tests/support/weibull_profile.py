"""Profile-likelihood bounds for Weibull lives, by a scan that shares nothing with the package."""

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import norm


def _profile(times, failed, time, hazard):
    """The greatest log-likelihood of the laws that have this cumulative hazard at this time."""

    def depth(log_shape):
        shape = np.exp(log_shape)
        hazards = hazard * (times / time) ** shape
        return hazards.sum() - np.log(shape * hazards[failed] / times[failed]).sum()

    return -minimize_scalar(depth, bounds=(-4, 4), method="bounded", options={"xatol": 1e-9}).fun


def _limits(height, reach, confidence):
    """Of a profile along a logarithm."""
    top = minimize_scalar(lambda x: -height(x), bounds=reach, method="bounded", options={"xatol": 1e-9})
    level = -top.fun - norm.ppf((1 + confidence) / 2) ** 2 / 2
    ends = [brentq(lambda x: height(x) - level, top.x, end) if height(end) < level else end for end in reach]
    return np.exp([top.x, *ends])


def failure_bounds(times, failed, time, confidence=0.95):
    """The estimate, and its two bounds."""
    return -np.expm1(-_limits(lambda x: _profile(times, failed, time, np.exp(x)), (-40, 4), confidence))


def life_bounds(times, failed, level, confidence=0.95):
    hazard = -np.log1p(-level)
    return _limits(lambda x: _profile(times, failed, np.exp(x), hazard), (-8, 8), confidence)
