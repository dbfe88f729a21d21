"""Which solver goes by which name."""

from __future__ import annotations

from contextlib import suppress

from mspm_uq.model.expression import Array
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Solver, System, Unsupported

# Each solver is imported when it is chosen, as a run needs only one and start-up time counts.
_DENSE_CURVE = 200


def simulator(system: System, times: Array, max_events: int) -> Solver:
    if isinstance(system, PetriNet):
        from mspm_uq.solvers.simulation.net_simulator import NetSimulator

        return NetSimulator(system, times, max_events)
    if not system.is_plain or system.measures or system.tariff:
        from mspm_uq.solvers.simulation.life_simulator import LifeSimulator

        return LifeSimulator(system, times, max_events)
    from mspm_uq.solvers.simulation.state_simulator import StateSimulator

    return StateSimulator(system, times, max_events)


def renewal(system: System, times: Array, tolerance: float) -> tuple[Solver, str]:
    """The deterministic solver that suits the model, and what it is."""
    if isinstance(system, PetriNet):
        from mspm_uq.solvers.markov.chain_solvers import NetChainSolver

        return NetChainSolver(
            system, times
        ), "the net's rates are all constant, so its Markov chain is solved exactly"
    if system.is_markov and not system.inspections and not system.seen:
        from mspm_uq.solvers.markov.chain_solvers import StateChainSolver

        return StateChainSolver(
            system, times
        ), "the rates are all constant, so the Markov chain is solved exactly"
    if system.is_plain and not _needs_cohorts(system):
        from mspm_uq.solvers.renewal.solver import RenewalSolver

        reason = f"no rate uses `age`, and the tolerance of {tolerance:g} is met"
        return RenewalSolver(system, times, tolerance), reason
    if not system.tallied:
        raise Unsupported("its checkpoints are of a simulation")
    reason = f"it can follow this life to the tolerance of {tolerance:g}"
    return _in_calendar_time(system, times, tolerance), reason


def _in_calendar_time(model: StateModel, times: Array, tolerance: float) -> Solver:
    if model.inspections and not _needs_cohorts(model):
        from mspm_uq.solvers.renewal.inspected import InspectedSolver, least_stride

        if stride := least_stride(model, times):
            with suppress(Unsupported):
                return InspectedSolver(model, times, tolerance, stride)
    from mspm_uq.solvers.cohorts.solver import CohortSolver

    return CohortSolver(model, times, tolerance)


def _needs_cohorts(model: StateModel) -> bool:
    """Whether it uses `age` or has costs, or its stays have too many features for a mesh."""
    parts = [own for timing in model.timings for own in timing.multipliers.values()]
    parts += [model.shocks.extreme] if model.shocks else []
    parts += [own.probability for _, own in model.finds]
    dense = any(
        len(curve.x) > _DENSE_CURVE for own in parts if "sojourn" in own.names for curve in own.curves
    )
    return "age" in model.names or dense or bool(model.tariff)


def enrichment(system: System, times: Array, step: float) -> Solver:
    if isinstance(system, PetriNet):
        raise Unsupported("it solves state models only")
    if not system.is_plain or system.tariff:
        raise Unsupported("it has no inspections, history, pace, branches, spread start or costs")
    from mspm_uq.solvers.enrichment import EnrichmentSolver

    return EnrichmentSolver(system, times, step)
