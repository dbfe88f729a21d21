"""Drawing all the nodes of the ALARM network, against pgmpy. Our time includes exact inference."""

import itertools
import math
from pathlib import Path

import numpy as np
from common import ratio, report_speed, wall
from pgmpy.factors.discrete import State, TabularCPD
from pgmpy.models import DiscreteBayesianNetwork
from pgmpy.sampling import BayesianModelSampling

import mspm_uq as uq
from mspm_uq.factors.discrete import DiscreteNetwork, Posterior
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sampling import Purpose, unit_rows
from mspm_uq.formats.networks.read import read_network

NEEDS = ["alarm"]
ROWS = 100_000


def in_pgmpy(network):
    model = DiscreteBayesianNetwork(
        [(parent, node) for node, parents in network.parents.items() for parent in parents]
    )
    for node, potential in network.tables.items():
        *sizes, size = potential.table.shape
        names = {name: network.states[name] for name in potential.nodes}
        table = potential.table.reshape(-1, size).T
        model.add_cpds(TabularCPD(node, size, table, network.parents[node] or None, sizes or None, names))
    return model


def main(path):
    nodes = read_network(Path(path), [])
    network = DiscreteNetwork(uq.Network(nodes=nodes).nodes)
    values = {
        node: {state: index for index, state in enumerate(states)} for node, states in network.states.items()
    }
    sampler = BayesianModelSampling(in_pgmpy(network))

    def ours(evidence):
        inputs = Inputs({}, {}, uq.Network(nodes=nodes, values=values, evidence=evidence))
        return inputs.draw(unit_rows("sobol", ROWS, inputs.dimensions, 1, Purpose.ROWS, 8))

    forward = wall(lambda: sampler.forward_sample(ROWS, show_progress=False))
    report_speed(
        "100,000 ALARM rows against pgmpy's forward sampling",
        ratio(forward, wall(lambda: ours({})), 3),
        ">= 1",
    )

    options = itertools.product(*(range(len(network.states[node])) for node in ("BP", "CVP", "HR")))
    posteriors = [
        Posterior(network, [], dict(zip(("BP", "CVP", "HR"), option, strict=True))) for option in options
    ]
    rare = min(posteriors, key=lambda posterior: abs(posterior.log_evidence - math.log(1e-3)))
    evidence = {node: network.states[node][state] for node, state in rare.evidence.items()}
    states = [State(*item) for item in evidence.items()]
    rejection = wall(lambda: sampler.rejection_sample(states, 500, show_progress=False))
    label = f"With P(evidence) = {np.exp(rare.log_evidence):.1e}, against rejection (from 500 rows)"
    report_speed(label, ROWS / 500 * ratio(rejection, wall(lambda: ours(evidence)), 1), ">= 50")
