"""Bayesian networks, against pgmpy's exact inference."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from cases import ROOT, assert_covers, assert_within_noise, chain, lies_between, shipped
from hypothesis import given, settings
from hypothesis import strategies as st
from pgmpy.factors.continuous import LinearGaussianCPD
from pgmpy.factors.discrete import TabularCPD
from pgmpy.inference import VariableElimination
from pgmpy.models import DiscreteBayesianNetwork, LinearGaussianBayesianNetwork

import mspm_uq as uq
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sampling import Purpose, unit_rows

ROWS = 2**15


def draw(network, names):
    inputs = Inputs({}, {}, network)
    return inputs.draw(unit_rows("random", ROWS, inputs.dimensions, 1, Purpose.ROWS, 1)).matrix(names)


def random_network(seed):
    rng, model = np.random.default_rng(seed), DiscreteBayesianNetwork()
    sizes = {f"n{i}": int(rng.integers(2, 4)) for i in range(7)}
    model.add_nodes_from(sizes)
    for position, (node, size) in enumerate(sizes.items()):
        parents = [str(name) for name in rng.permutation(list(sizes)[:position])[: rng.integers(0, 4)]]
        model.add_edges_from((parent, node) for parent in parents)
        table = rng.dirichlet(np.ones(size), int(np.prod([sizes[parent] for parent in parents]))).T
        table[0] *= 1e-3 if position >= 5 else 1
        model.add_cpds(
            TabularCPD(node, size, table / table.sum(0), parents or None, [sizes[p] for p in parents] or None)
        )
    return model, sizes


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([{}, {"n3": 1}, {"n5": 0, "n6": 0}]))
def test_joint_frequencies_match_exact_inference(seed, evidence):
    """The last evidence has a probability of about 1e-6."""
    (model, sizes), names = random_network(seed), ["n0", "n2", "n4"]
    values = {name: {state: state for state in range(sizes[name])} for name in names}
    drawn = draw(uq.Network(model=model, values=values, evidence=evidence), names)
    exact = VariableElimination(model).query(names, evidence, show_progress=False)
    for states in itertools.product(*(range(sizes[name]) for name in names)):
        expected = exact.get_value(**dict(zip(names, states, strict=True)))
        assert_within_noise((drawn == states).all(1).mean(), expected, ROWS)


def test_evidence_too_rare_for_a_double():
    sensor = {"states": ["quiet", "loud"], "parents": ["cause"], "table": {"a": [1, 1e-9], "b": [1, 1.02e-9]}}
    sensors = {f"sensor{i}": sensor for i in range(50)}
    nodes = {"cause": {"states": ["a", "b"], "table": [0.5, 0.5]}, **sensors}
    network = uq.Network(
        nodes=nodes, values={"cause": {"a": 0, "b": 1}}, evidence=dict.fromkeys(sensors, "loud")
    )
    assert_within_noise(draw(network, ["cause"]).mean(), 1 / (1 + 1.02**-50), ROWS)


def test_a_linear_gaussian_network_with_evidence_downstream():
    model = LinearGaussianBayesianNetwork([("a", "b"), ("b", "c")])
    model.add_cpds(
        LinearGaussianCPD("a", [1], 2),
        LinearGaussianCPD("b", [-1, 0.5], 3, ["a"]),
        LinearGaussianCPD("c", [0, 2], 1, ["b"]),
    )
    mean, covariance = np.array([1, -0.5, -1]), np.array([[4, 2, 4], [2, 10, 20], [4, 20, 41]])
    np.testing.assert_allclose(model.to_joint_gaussian()[1], covariance)
    drawn = draw(uq.Network(model=model, evidence={"c": 60}), ["a", "b", "c"])
    gain = covariance[2] / 41
    posterior = covariance - np.outer(gain, covariance[2])
    assert (np.abs(drawn.mean(0) - mean - gain * 61) <= 4.5 * np.sqrt(np.diag(posterior) / ROWS) + 1e-9).all()
    np.testing.assert_allclose(np.cov(drawn.T), posterior, atol=4.5 * 3.6 * np.sqrt(2 / ROWS))
    assert uq.run(chain({"rate": "exp(a - 9)"}, network=model)).rows.factor.values.tolist() == ["a", "b", "c"]


PLANT = {
    "nodes": {
        "regime": {"states": ["calm", "harsh", "never"], "table": [0.8, 0.2, 0]},
        "heat": {
            "states": ["low", "high"],
            "parents": ["regime"],
            "table": {"calm": [0.9, 0.1], "harsh": [0.3, 0.7], "never": [0, 1]},
        },
    },
    "values": {"heat": {"low": 0.01, "high": "gamma(shape=4, scale=0.02)"}},
}
GIVEN_HEAT = np.array([1 - np.exp(-0.1), 1 - 1.2**-4])


def test_the_mean_what_if_and_diagnosis_match_enumeration():
    result = uq.run(chain({"rate": "heat"}, network=PLANT, run={"samples": 2048, "confidence": 0.9999}))
    given_regime = np.array([[0.9, 0.1], [0.3, 0.7]]) @ GIVEN_HEAT
    failure = [0.8, 0.2] @ given_regime
    low, high = result.summary["failure"]["ci"]
    assert lies_between(low, failure, high)
    cases = ["regime = calm", "regime = harsh", "heat = low", "heat = high"]
    for estimate, exact in (
        (result.what_if, np.append(given_regime, GIVEN_HEAT)),
        (result.diagnosis, np.append([0.8, 0.2] * given_regime, [0.78, 0.22] * GIVEN_HEAT) / failure),
    ):
        assert_covers(
            uq.Estimate(
                *(array.sel(case=cases, time=10) for array in (estimate.mean, estimate.stderr, estimate.ci)),
                None,
            ),
            exact,
        )
    never = result.summary["what_if"]["regime"]["never"]
    assert (never["probability"], never["failure"]["mean"], never["given_failure"]["mean"]) == (0, None, 0)


def test_network_factors_feed_other_factors():
    factors = {"wear": "uniform(low=0, high=heat)", "other": "beta(a=1, b=1)"}
    inputs = Inputs({}, factors, uq.Network(**PLANT))
    rows = inputs.draw(unit_rows("sobol", 256, inputs.dimensions, 1, Purpose.ROWS, 1)).values
    assert (rows["wear"] < rows["heat"]).all()
    assert [group.factors for group in inputs.groups()] == [("heat", "wear"), ("other",)]


def test_evidence_links_the_causes_that_it_explains():
    def groups(name):
        network = shipped(name).network.model_copy(
            update={
                "values": {
                    "power": dict.fromkeys(["base_load", "load_following", "uprated"], 1),
                    "weld_quality": {"sound": 0, "repaired": 1},
                }
            }
        )
        return len(
            Inputs(
                {},
                {},
                network.model_copy(
                    update={"evidence": {k: v for k, v in network.evidence.items() if k != "power"}}
                ),
            ).groups()
        )

    assert (groups("weld_plant"), groups("weld_plant_evidence")) == (2, 1)


def test_a_state_of_one_in_ten_million_counts():
    network = {
        "nodes": {"flaw": {"states": ["no", "yes"], "table": [1 - 1e-7, 1e-7]}},
        "values": {"flaw": {"no": 1e-9, "yes": 1}},
    }
    result = uq.run(chain({"rate": "flaw"}, network=network))
    assert result.summary["failure"]["mean"] == pytest.approx(1.1e-7, rel=1e-4)
    assert result.summary["what_if"]["flaw"]["yes"]["given_failure"]["mean"] == pytest.approx(
        1 / 1.1, rel=1e-4
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"network.evidence": {"regime": "never", "heat": "low"}},
            "regime = 'never', heat = 'low' is impossible",
        ),
        ({"network.evidence.regim": "calm"}, "did you mean 'regime'"),
        ({"network.evidence.regime": "Calm"}, "did you mean 'calm'"),
        ({"network.values.regime": {"calm": 1, "harsh": 2}}, "state 'never' has no value"),
        ({"network.values.cold": {"low": 1}}, "unknown discrete node 'cold'"),
        ({"network.nodes.regime.parents": ["heat"]}, "circular dependence"),
        ({"network.nodes.regime.table": [0.5, 0.2, 0]}, "sum to 0.7"),
        ({"network.nodes.regime.table": [1]}, "expected 3 probabilities"),
        ({"network.nodes.heat.table.never": False}, "no entry for regime = 'never'"),
        ({"factors.heat": "beta(a=1, b=1)"}, "already defined by network.values.heat"),
        ({"parameters.heat": 3}, "replaces this parameter"),
    ],
)
def test_bad_networks_are_refused(changes, message):
    with pytest.raises(uq.StudyError, match=message):
        chain({"rate": "heat"}, network=PLANT).replace(changes)


def test_a_study_without_a_network_never_imports_pgmpy():
    script = (
        "import sys, mspm_uq as uq; uq.run(uq.load(sys.argv[1], {'run.samples': 8})); print('pgmpy' in "
        "sys.modules)"
    )
    command = [sys.executable, "-c", script, ROOT / "studies" / "weld_temperature.toml"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "False\n"
