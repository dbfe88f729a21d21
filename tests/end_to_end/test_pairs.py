"""Each source of factors with each analysis gives the right number, or a refusal that names the pairing."""

import itertools

import pytest
from pairings import ANALYSES, INNER, LONG, SOURCES, WITH_FEATURES, check_pairing


@pytest.mark.parametrize(
    ("source", "inner", "analysis"),
    [each for each in itertools.product(SOURCES, INNER, ANALYSES) if each not in LONG],
)
def test_a_pairing(source, inner, analysis):
    check_pairing(source, inner, analysis)


@pytest.mark.parametrize(("source", "inner", "analysis"), WITH_FEATURES)
def test_a_pairing_with_damage_modes_or_a_fleet(source, inner, analysis):
    check_pairing(source, inner, analysis)
