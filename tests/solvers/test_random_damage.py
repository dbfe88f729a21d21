"""On random models with damage, the exact engine agrees with simulation, and with closed forms."""

import pytest
from damage_closed_forms import error_over_stated, random_known_study
from damage_models import random_damage_study
from hypothesis import given, settings
from hypothesis import strategies as st

import mspm_uq as uq


@pytest.mark.hypothesis
def test_the_exact_engine_agrees_with_simulation():
    verdicts = []

    @settings(max_examples=20)
    @given(st.integers(0, 10**6))
    def check(seed):
        found = uq.verify(random_damage_study(seed).replace({"run.histories": 10_000, "run.tolerance": 1e-3}))
        verdicts.append(found.verdict)
        assert found.verdict != "disagree"

    check()
    assert verdicts.count("agree") >= 0.8 * len(verdicts)


@pytest.mark.parametrize("seed", range(10))
def test_its_stated_error_holds_against_a_closed_form(seed):
    study, failure = random_known_study(seed)
    assert error_over_stated(uq.run(study.replace({"run.solver": "renewal"})), failure) <= 1
