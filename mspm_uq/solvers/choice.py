"""Which solver goes by which name."""

from __future__ import annotations

from mspm_uq.model.expression import Array
from mspm_uq.model.net import PetriNet
from mspm_uq.solvers.base import Solver, System, Unsupported

# Each solver is imported when it is chosen, as a run needs only one and start-up time counts.


def simulator(system: System, times: Array, max_events: int) -> Solver:
    if isinstance(system, PetriNet):
        from mspm_uq.solvers.simulation.net_simulator import NetSimulator

        return NetSimulator(system, times, max_events)
    from mspm_uq.solvers.simulation.state_simulator import StateSimulator

    return StateSimulator(system, times, max_events)


def renewal(system: System, times: Array, tolerance: float) -> tuple[Solver, str]:
    """The deterministic solver that suits the model, and what it is."""
    from mspm_uq.solvers.markov.chain_solvers import NetChainSolver, StateChainSolver

    if isinstance(system, PetriNet):
        return NetChainSolver(
            system, times
        ), "the net's rates are all constant, so its Markov chain is solved exactly"
    if not system.shocks and all(timing.memoryless for timing in system.timings):
        return StateChainSolver(
            system, times
        ), "the rates are all constant, so the Markov chain is solved exactly"
    from mspm_uq.solvers.renewal.solver import RenewalSolver

    return RenewalSolver(
        system, times, tolerance
    ), f"no rate uses `age`, and the tolerance of {tolerance:g} is met"


def enrichment(system: System, times: Array, step: float) -> Solver:
    if isinstance(system, PetriNet):
        raise Unsupported("it solves state models only")
    from mspm_uq.solvers.enrichment import EnrichmentSolver

    return EnrichmentSolver(system, times, step)
