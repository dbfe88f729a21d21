"""SciPy's laws as factors: discrete ones keep all their values, and every kind survives pickling."""

import pickle

import numpy as np
import pytest
from cases import chain
from scipy import special, stats

import mspm_uq as uq
from mspm_uq.factors.law_objects import adapted


def assert_mean(rate, law, exact, relative=0.01, **tables):
    found = uq.run(chain({"rate": rate}, factors={"n": law}, **tables)).summary["failure"]
    assert found["mean"] == pytest.approx(exact, rel=relative, abs=0)
    assert found["ci"][0] * (1 - 1e-9) <= exact <= found["ci"][1] * (1 + 1e-9)


@pytest.mark.parametrize(
    ("values", "masses", "shift"),
    [
        ([1, 1.5, 2.5], [0.7, 0.2, 0.1], 0),
        ([0, 1, 5000], [0.6, 0.4 - 1e-4, 1e-4], 0.3),
        ([0, 30], [1, 1e-20], 0),
        (np.arange(500) / 7, np.full(500, 1 / 500), 0),
    ],
)
def test_a_list_of_values_is_kept_whole(values, masses, shift):
    exact = np.dot(masses, -np.expm1(-1e-4 * (np.array(values) + shift) ** 2))
    law = stats.rv_discrete(values=(values, masses))
    assert_mean("1e-5 * n**2", law(loc=shift) if shift else law, exact, 1e-6)


@pytest.mark.parametrize("shift", [0, 0.1, 1 / 3])
def test_a_shifted_count(shift):
    exact = 1 - np.exp(-0.1 * shift + 3 * np.expm1(-0.1))
    assert_mean("0.01 * n", {"scipy": "poisson", "arguments": {"mu": 3, "loc": shift}}, exact, 1e-6)


def test_a_shifted_count_in_a_pool_and_in_a_node():
    law, exact = stats.poisson(3, loc=0.1), 1 - np.exp(-0.01 + 3 * np.expm1(-0.1))
    assert_mean("0.01 * n", {"pool": [law, 0]}, exact / 2)
    network = {"nodes": {"n": {"states": ["a"], "table": [1]}}, "values": {"n": {"a": law}}}
    found = uq.run(chain({"rate": "0.01 * n"}, network=network)).summary["failure"]
    assert found["mean"] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("power", [1.5, 3])
def test_a_heavy_tail(power):
    n = np.arange(1.0, 2000)
    assert_mean("0.01 * n", stats.zipf(power), 1 - np.exp(-0.1 * n) @ n**-power / special.zeta(power))


@pytest.mark.parametrize(
    ("law", "limit", "beyond"),
    [
        (stats.zipf(3), 3000, special.zeta(3, 3001) / special.zeta(3)),
        (stats.geom(0.001), 15_000, 0.999**15_000),
    ],
)
def test_failure_that_needs_a_far_value(law, limit, beyond):
    assert_mean(f"0.1 if n > {limit} else 0", law, beyond * -np.expm1(-1), 0.03)


@pytest.mark.parametrize(
    "law", [stats.poisson(1e7), stats.randint(-5, 10**9), stats.dlaplace(0.01), stats.binom(40, 0.3, loc=2)]
)
def test_quantiles_are_scipys_where_those_are_sound(law):
    levels = np.array([1e-12, 1e-4, 0.2345, 0.61, 1 - 1e-4, 1 - 1e-9])
    np.testing.assert_allclose(adapted(law).ppf(levels), law.ppf(levels), atol=1)
    np.testing.assert_allclose(adapted(law).cdf(law.ppf(levels)), law.cdf(law.ppf(levels)), rtol=1e-3)


def test_a_law_whose_values_cannot_be_found_is_refused():
    class Sparse(stats.rv_discrete):
        def _pmf(self, k):
            return 0.9 * (k == 0) + 0.1 * (k == 10**9 + 7)

    with pytest.raises(uq.StudyError, match="factors.n: .*sum to 0.9; list its values"):
        chain({"rate": "n"}, factors={"n": Sparse()()})


def own_law():
    class Ramp(stats.rv_continuous):
        def _cdf(self, x):
            return x**2

    return Ramp(a=0, b=1)(scale=3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: stats.truncate(stats.Normal(mu=3, sigma=0.3), lb=0),
        lambda: stats.exp(stats.Normal(mu=1, sigma=0.1)),
        lambda: 2 * stats.Normal() + 30,
        lambda: stats.Mixture([stats.Normal(mu=2, sigma=0.1), stats.Uniform(a=3, b=4)]),
        lambda: stats.make_distribution(stats.gamma)(a=3),
        lambda: stats.rv_histogram(([1, 3], [1, 2, 3])),
        lambda: stats.rv_discrete(values=([1, 2.5], [0.4, 0.6])),
        own_law,
    ],
)
def test_a_law_survives_pickling(make):
    study, levels = chain({"rate": "n"}, factors={"n": make()}), np.array([0.01, 0.3, 0.9])
    law, copy = make(), pickle.loads(pickle.dumps(study)).factors["n"].scipy.law
    expected = law.icdf(levels) if hasattr(law, "icdf") else law.ppf(levels)
    np.testing.assert_allclose(copy.ppf(levels), expected, rtol=1e-12)
