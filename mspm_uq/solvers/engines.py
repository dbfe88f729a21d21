"""The one table of engines: what each is for, and which features of a model it supports.

An engine is eligible only if it lists every feature that is present. Of those, the first is the fastest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any, Literal

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.features import Feature, features_named, features_of, first_lacking
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import RowSolver, System, Unsupported
from mspm_uq.solvers.over_units import OverUnits
from mspm_uq.solvers.wrappers import Bounded, Effort, Folded

Task = Literal["renewal", "enrichment", "monte-carlo", "steering", "long run", "simulated limit"]
"""The first three are the values of `run.solver`."""
_TOLERANCE_OVER_UNITS = 1e-3
"""The relative tolerance of the mean over units, around an engine that has no tolerance of its own."""


@dataclass(frozen=True)
class Engine:
    name: str
    task: Task
    source: str
    """Its class, in this package. A run needs few engines, so each is imported when it is built."""
    supports: frozenset[Feature]
    needs: Feature | None = None
    """It is of use only with this."""
    is_general: bool = False
    """Whether it takes single rows that an engine before it has declined."""

    def load(self) -> Any:
        module, _, name = self.source.rpartition(".")
        return getattr(import_module(f"mspm_uq.solvers.{module}"), name)


_UP_TO_FAILURE = {"failure", "reliability", "evidence"}
"""The sections on which nothing after a failure bears."""
MARKOV = features_named("STATES BRANCHES SPREAD_START MEASURES COSTS")
_LAWS = features_named("TIME_LAW FIXED_DELAY")
_AGEING = features_named("AGE DENSE_CURVE PACE")
_INSPECTED = features_named("INSPECTIONS TIMED_INSPECTIONS COMPLEX_FIND")
CALENDAR = MARKOV | _LAWS | _AGEING | _INSPECTED | features_named("SHOCKS")
DAMAGE = MARKOV | _LAWS | _INSPECTED | features_named("AGE SHOCKS HISTORY WHEN DAMAGE")
_PLANNED = CALENDAR | features_named("HISTORY WHEN COUNTED_FROM MODES")
_ANY_STATES = _PLANNED | features_named("SHOCKED_LAW HIDDEN_WHEN KEPT_CLOCK DAMAGE")
_MARKOV_NET = features_named("NET MEASURES COSTS")
_ANY_NET = _MARKOV_NET | _LAWS | _AGEING


def _engine(
    name: str, task: Task, source: str, supports: frozenset[Feature], more: str = "", **keys: Any
) -> Engine:
    """`build` puts the factors that vary by unit around any engine that solves rows."""
    by_unit = "" if task == "steering" else "BY_UNIT"
    return Engine(name, task, source, supports | features_named(f"{more} {by_unit}"), **keys)


ENGINES = [
    _engine("markov-chain", "renewal", "markov.chain_solvers.StateChainSolver", MARKOV, "MODES"),
    _engine("renewal-equations", "renewal", "renewal.solver.RenewalSolver", MARKOV | _LAWS, "SHOCKS"),
    _engine(
        "inspected-renewal",
        "renewal",
        "renewal.inspected.InspectedSolver",
        MARKOV,
        "TIME_LAW SHOCKS INSPECTIONS TIMED_INSPECTIONS",
    ),
    _engine(
        "inspected-chain",
        "renewal",
        "markov.inspected_chain.InspectedChainSolver",
        MARKOV | _INSPECTED,
        "HISTORY WHEN MODES",
        is_general=True,
    ),
    _engine("cohorts", "renewal", "cohorts.cycles.by_cohorts", _PLANNED, is_general=True),
    _engine("damage", "renewal", "damage.solver.DamageSolver", DAMAGE, "MODES", needs=Feature.DAMAGE),
    _engine("reachability-graph", "renewal", "markov.chain_solvers.NetChainSolver", _MARKOV_NET),
    _engine(
        "enrichment",
        "enrichment",
        "enrichment.solver.EnrichmentSolver",
        _LAWS,
        "STATES AGE DENSE_CURVE SHOCKS SHOCKED_LAW MEASURES",
    ),
    _engine(
        "state-simulator", "monte-carlo", "simulation.state_simulator.StateSimulator", _ANY_STATES, "REDRAW"
    ),
    _engine("net-simulator", "monte-carlo", "simulation.net_simulator.NetSimulator", _ANY_NET),
    _engine(
        "steered-simulator",
        "steering",
        "steering.solver.SteeredSimulator",
        _ANY_NET | CALENDAR,
        "SHOCKED_LAW",
    ),
    _engine("renewal-reward", "long run", "long_run.StateLimit", _PLANNED),
    _engine("stationary-law", "long run", "long_run.NetLimit", _MARKOV_NET),
    _engine(
        "regeneration-cycles",
        "simulated limit",
        "regeneration.Regenerative",
        _ANY_STATES - features_named("AGE HISTORY"),
    ),
    _engine("replication-deletion", "simulated limit", "simulated_limit.SimulatedLimit", _ANY_STATES),
]


def eligible(task: Task, features: frozenset[Feature]) -> list[Engine]:
    """The fastest first. If there is none, it raises `Unsupported`."""
    if found := [engine for engine in _of_kind(task, features) if features <= engine.supports]:
        return found
    last = _of_kind(task, features)[-1:] or [engine for engine in ENGINES if engine.task == task]
    raise Unsupported(f"it has {first_lacking(last[0].supports, features)}")


def build(
    task: Task,
    system: System,
    *arguments: Any,
    redraws: bool = False,
    patience: float = math.inf,
    needed: tuple[str, ...] = (),
) -> Any:
    """The fastest engine that takes the model, built from it and the arguments.

    An engine may still decline a model that it supports, such as one that is too large. The next is then
    tried.
    """
    ends_at_failure = task in ("long run", "simulated limit") or (needed and set(needed) <= _UP_TO_FAILURE)
    if isinstance(system, StateModel) and system.modes and ends_at_failure:
        system = system.until_failure()
    features = features_of(system, redraws=redraws)
    reason = ""
    fewest = math.inf
    candidates = eligible(task, features)
    for engine in _of_kind(task, features):
        if engine not in candidates:
            # The one that came nearest says most about the model.
            lacked = len(features - engine.supports)
            if lacked <= fewest:
                fewest = lacked
                reason = f"{engine.name} does not support {first_lacking(engine.supports, features)}"
            continue
        try:
            plain = _as_engine_sees(system, task)
            solver = engine.load()(plain, *arguments)
        except Unsupported as refusal:
            if engine is candidates[-1]:
                raise
            fewest = 0
            reason = f"{engine.name} declined: {refusal}"
            continue
        # The average over units weighs each by its evidence, and is refined on all sections.
        solver.patience = patience
        solver.needed = () if system.by_unit else needed
        solver.settings = _described(engine.name, *arguments, solver.needed)
        if solver.falls_back:
            later = candidates[candidates.index(engine) + 1 :]
            solver.fallback = partial(_general_engine, later, plain, *arguments)
        if getattr(system, "modes", ()) and task in ("renewal", "long run"):
            solver = Folded(solver, system)
        if system.by_unit:
            solver = OverUnits(
                solver, system, arguments[1] if task in ("renewal", "long run") else _TOLERANCE_OVER_UNITS
            )
        solver.engine = engine.name
        solver.engine_reason = reason
        return solver
    raise AssertionError("an eligible engine is of the model's kind")


def _general_engine(candidates: list[Engine], *arguments: Any) -> RowSolver:
    first, *later = (engine for engine in candidates if engine.is_general)
    try:
        solver = first.load()(*arguments)
    except Unsupported:
        if not later:
            raise
        return _general_engine(later, *arguments)
    solver.fallback = partial(_general_engine, later, *arguments)
    return solver


def bounded_simulator(system: System, times: Array, effort: Effort) -> Bounded:
    """One that can stand in for an exact solver."""
    return Bounded(build("monte-carlo", system, times, effort.max_events, effort.survival_biased), effort)


def _described(*settings: Any) -> str:
    """With every digit of the output times."""
    return repr([part.tolist() if isinstance(part, np.ndarray) else part for part in settings])


def _as_engine_sees(system: System, task: Task) -> System:
    """An exact engine takes the copies that modes make for states like any others."""
    if isinstance(system, StateModel) and system.modes and task in ("renewal", "long run"):
        return replace(system, folds_modes=False, by_unit=None)
    return replace(system, by_unit=None) if system.by_unit else system


def _of_kind(task: Task, features: frozenset[Feature]) -> list[Engine]:
    kind = Feature.NET if Feature.NET in features else Feature.STATES
    return [
        engine
        for engine in ENGINES
        if engine.task == task and kind in engine.supports and engine.needs in (None, *features)
    ]
