"""Random panel records, whose likelihood is found by the Markov kernel, the general one, and a matrix
exponential.
"""

import numpy as np
import pytest
from cases import chain
from hypothesis import given, settings
from hypothesis import strategies as st
from random_models import numbers
from scipy.linalg import expm

import mspm_uq as uq

visits = st.lists(st.tuples(numbers(0.2, 4), st.integers(0, 2)), min_size=1, max_size=4)


@given(
    st.lists(numbers(0.05, 1.5), min_size=3, max_size=3),
    st.lists(visits, min_size=1, max_size=5),
    st.booleans(),
)
@settings(max_examples=15)
def test_the_likelihood_of_random_visits(rates, units, timed):
    wear, fail, mend = rates
    generator = np.array([[-wear, wear, 0], [mend, -mend - fail, fail], [0, 0, 0]])
    lines, exact = [], 0.0
    for unit, seen in enumerate(units):
        time, before = 0.0, 0
        for gap, state in seen:
            time, chances = time + gap, expm(generator * gap)[before]
            exact += np.log(chances[1] * fail if timed and state == 2 else chances[state])
            lines.append((unit, time, f"s{state}"))
            if (before := state) == 2:
                break
    records = {
        "values": dict(zip(("unit", "time", "state"), map(list, zip(*lines, strict=True)), strict=True)),
        "exact": ["s2"] * timed,
    }
    back = {"back": {"from": "s1", "to": "s0", "rate": mend}}
    for first in ({"rate": wear}, f"weibull(shape=1, scale=1 / {wear})"):
        fit = uq.fit(chain(first, {"rate": fail}, transitions=back, records=records)).fit
        assert fit["minus_2_log_likelihood"] == pytest.approx(-2 * exact, abs=0.006)
