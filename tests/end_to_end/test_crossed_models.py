"""On random models that cross the features, every output of both solvers agrees with the reference simulator.

validation/crossed_models.py runs many more.
"""

import pytest
from crossed_comparison import compare, disagreements, solve, z_limit
from crossed_models import crossed_model
from reference_simulator import simulate

# Chosen for what they cross, and for being quick.
SEEDS = {
    1: "gamma process, pulse, modes, inspections, readings",
    2: "growth, pulse, cycle, shocks, inspections, fleet",
    4: "gamma process, fleet with readings and covariates",
    18: "gamma process, cycle, costs, fleet with readings",
    19: "Wiener process, modes, inspections, fleet",
    22: "inspections, costs, by_unit, fleet",
    24: "pulse, inspections, costs, history",
    33: "growth, inspections, by_unit, readings",
    38: "growth, zone, modes, inspections, costs, readings",
    57: "modes, fleet",
    1000: "what inspections found",
    2000: "a plant's record",
}
# More than any of these models has, over both solvers.
COMPARISONS_FOR_EACH_MODEL = 250


@pytest.mark.parametrize("seed", SEEDS, ids=SEEDS.values())
def test_every_output_agrees_with_the_reference(seed):
    study, settings = crossed_model(seed)
    reference = simulate(study, settings)
    results = [solve(study, "auto")]
    if results[0].solver != "monte-carlo":
        results.append(solve(study, "monte-carlo"))
    limit = z_limit(len(SEEDS) * COMPARISONS_FOR_EACH_MODEL)
    found = [
        f"{result.solver}, {comparison}"
        for result in results
        for comparison in disagreements(compare(result, reference), limit)
    ]
    assert not found, "\n".join(found)


def test_the_comparison_finds_a_rate_that_is_a_fifth_too_high():
    study, settings = crossed_model(57)
    reference = simulate(study, settings)
    wrong = solve({**study, "parameters": {"load": 1.2}}, "auto")
    found = disagreements(compare(wrong, reference), z_limit(COMPARISONS_FOR_EACH_MODEL))
    assert "failure" in {comparison.output[0] for comparison in found}
