"""Each time law, with its twin in SciPy."""

import numpy as np
from scipy import stats

LAWS = {
    "exponential(rate=0.3)": stats.expon(scale=1 / 0.3),
    "weibull(shape=0.3, scale=4)": stats.weibull_min(0.3, scale=4),
    "weibull(shape=0.05, scale=40)": stats.weibull_min(0.05, scale=40),
    "weibull(shape=12, scale=6.3)": stats.weibull_min(12, scale=6.3),
    "normal(mean=6, sd=0.7)": stats.truncnorm(-6 / 0.7, np.inf, 6, 0.7),
    "normal(mean=5.001, sd=0.001)": stats.norm(5.001, 0.001),
    "normal(mean=5.5, sd=1e-6)": stats.norm(5.5, 1e-6),
    "lognormal(mu=1, sigma=1e-4)": stats.lognorm(1e-4, scale=np.e),
    "weibull(shape=5000, scale=3.3)": stats.weibull_min(5000, scale=3.3),
    "truncnorm(mean=3.3, sd=1e-4, low=0, high=9)": stats.norm(3.3, 1e-4),
    "uniform(low=2.5, high=2.5000001)": stats.uniform(2.5, 1e-7),
    "gamma(shape=1e6, scale=3.3e-6)": stats.gamma(1e6, scale=3.3e-6),
    "truncnorm(mean=2, sd=3, low=0.5, high=8.5)": stats.truncnorm(-0.5, 6.5 / 3, 2, 3),
    "truncnorm(mean=-20, sd=5, low=0)": stats.truncnorm(4, np.inf, -20, 5),
    "lognormal(mu=1, sigma=2)": stats.lognorm(2, scale=np.e),
    "lognormal(median=4, error_factor=3)": stats.lognorm(np.log(3) / stats.norm.ppf(0.95), scale=4),
    "uniform(low=1.3, high=7.7)": stats.uniform(1.3, 6.4),
    "loguniform(low=0.01, high=30)": stats.loguniform(0.01, 30),
    "triangular(low=1, mode=2.5, high=9)": stats.triang(1.5 / 8, 1, 8),
    "triangular(low=0, mode=0, high=20)": stats.triang(0, 0, 20),
    "gamma(shape=0.4, scale=5)": stats.gamma(0.4, scale=5),
    "gamma(shape=50, scale=0.1)": stats.gamma(50, scale=0.1),
    "beta(a=0.5, b=0.4)": stats.beta(0.5, 0.4),
    "beta(a=3, b=5)": stats.beta(3, 5),
}
