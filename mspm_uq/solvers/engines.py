"""The one table of engines: what each is for, and which features of a model it supports.

An engine is eligible only if it lists every feature that is present. Of those, the first is the fastest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, Literal

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.features import Feature, features_of
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import System, Unsupported
from mspm_uq.solvers.over_units import OverUnits
from mspm_uq.solvers.wrappers import Bounded, Effort, Folded

Task = Literal[
    "renewal", "enrichment", "monte-carlo", "steering", "likelihood", "long run", "simulated limit"
]
"""The first three are the values of `run.solver`."""


@dataclass(frozen=True)
class Engine:
    name: str
    task: Task
    source: str
    """Its class, in this package. A run needs few engines, so each is imported when it is built."""
    supports: frozenset[Feature]
    needs: Feature | None = None
    """It is of use only with this."""

    def load(self) -> Any:
        module, _, name = self.source.rpartition(".")
        return getattr(import_module(f"mspm_uq.solvers.{module}"), name)


def _engine(name: str, task: Task, source: str, features: str, needs: Feature | None = None) -> Engine:
    """`build` puts the factors that vary by unit around any engine that solves rows."""
    features += " BY_UNIT" if task not in ("steering", "likelihood") else ""
    return Engine(name, task, source, frozenset(Feature[feature] for feature in features.split()), needs)


_UP_TO_FAILURE = {"failure", "reliability", "evidence"}
"""The sections on which nothing after a failure bears."""
_LAWS = "TIME_LAW FIXED_DELAY MEASURES"
_NET = f"NET {_LAWS} AGE DENSE_CURVE PACE COSTS"
_MARKOV = "STATES BRANCHES SPREAD_START MEASURES COSTS"
_CALENDAR = f"{_MARKOV} {_LAWS} AGE DENSE_CURVE PACE SHOCKS INSPECTIONS TIMED_INSPECTIONS COMPLEX_FIND"
_BARE = "STATES TIME_LAW FIXED_DELAY AGE DENSE_CURVE SHOCKS SHOCKED_LAW"
_DAMAGE = f"{_MARKOV} {_LAWS} AGE SHOCKS INSPECTIONS TIMED_INSPECTIONS COMPLEX_FIND HISTORY WHEN DAMAGE"
_PLANS = "WHEN COUNTED_FROM MODES"
_ALL = f"{_CALENDAR} {_BARE} HISTORY WHEN HIDDEN_WHEN COUNTED_FROM MODES KEPT_CLOCK DAMAGE"
ENGINES = [
    _engine("markov-chain", "renewal", "markov.chain_solvers.StateChainSolver", f"{_MARKOV} MODES"),
    _engine("renewal-equations", "renewal", "renewal.solver.RenewalSolver", f"{_MARKOV} {_LAWS} SHOCKS"),
    _engine(
        "inspected-renewal",
        "renewal",
        "renewal.inspected.InspectedSolver",
        f"{_MARKOV} TIME_LAW SHOCKS INSPECTIONS TIMED_INSPECTIONS",
    ),
    _engine("cohorts", "renewal", "cohorts.cycles.by_cohorts", f"{_CALENDAR} HISTORY {_PLANS}"),
    _engine("damage", "renewal", "damage.solver.DamageSolver", f"{_DAMAGE} MODES", Feature.DAMAGE),
    _engine("reachability-graph", "renewal", "markov.chain_solvers.NetChainSolver", "NET MEASURES COSTS"),
    _engine("enrichment", "enrichment", "enrichment.solver.EnrichmentSolver", f"{_BARE} MEASURES"),
    _engine("state-simulator", "monte-carlo", "simulation.state_simulator.StateSimulator", f"{_ALL} REDRAW"),
    _engine("net-simulator", "monte-carlo", "simulation.net_simulator.NetSimulator", _NET),
    _engine(
        "steered-simulator",
        "steering",
        "steering.solver.SteeredSimulator",
        f"{_NET} {_CALENDAR} SHOCKED_LAW",
    ),
    _engine("known-paths", "likelihood", "known_paths.KnownPaths", f"{_MARKOV} TIME_LAW AGE PACE HISTORY"),
    _engine("forward-recursion", "likelihood", "markov.forward.follow_chain", f"{_MARKOV} HISTORY"),
    _engine("cohort-likelihood", "likelihood", "cohorts.integrator.Integrator", f"{_CALENDAR} HISTORY WHEN"),
    _engine("damage-likelihood", "likelihood", "damage.solver.DamageSolver", _DAMAGE, Feature.DAMAGE),
    _engine("renewal-reward", "long run", "long_run.StateLimit", f"{_CALENDAR} HISTORY {_PLANS}"),
    _engine("stationary-law", "long run", "long_run.NetLimit", "NET MEASURES COSTS"),
    _engine(
        "regeneration-cycles",
        "simulated limit",
        "regeneration.Regenerative",
        " ".join(feature for feature in _ALL.split() if feature not in ("AGE", "HISTORY")),
    ),
    _engine("replication-deletion", "simulated limit", "simulated_limit.SimulatedLimit", _ALL),
]


def eligible(task: Task, features: frozenset[Feature]) -> list[Engine]:
    """The fastest first. If there is none, it raises `Unsupported`."""
    if found := [engine for engine in _of_kind(task, features) if features <= engine.supports]:
        return found
    last = _of_kind(task, features)[-1:] or [engine for engine in ENGINES if engine.task == task]
    raise Unsupported(f"it has {_lacking(last[0], features)}")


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
    candidates = eligible(task, features)
    for engine in _of_kind(task, features):
        if engine not in candidates:
            reason = f"{engine.name} does not support {_lacking(engine, features)}"
            continue
        try:
            solver = engine.load()(plain := _as_engine_sees(system, task), *arguments)
        except Unsupported as refusal:
            if engine is candidates[-1]:
                raise
            reason = f"{engine.name} declined: {refusal}"
            continue
        # The average over units weighs each by its evidence, and is refined on all sections.
        solver.patience = patience
        solver.needed = () if system.by_unit else needed
        solver.settings = _described(engine.name, *arguments, solver.needed)
        if solver.falls_back:
            general = next(other for other in candidates if other.name == "cohorts")
            solver.fallback = general.load, (plain, *arguments)
        if getattr(system, "modes", ()) and task in ("renewal", "long run"):
            solver = Folded(solver, system)
        if system.by_unit:
            solver = OverUnits(solver, system, arguments[1] if task in ("renewal", "long run") else 1e-3)
        solver.engine = engine.name
        solver.engine_reason = reason
        return solver
    raise AssertionError("an eligible engine is of the model's kind")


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


def _lacking(engine: Engine, features: frozenset[Feature]) -> str:
    return next(feature.value for feature in Feature if feature in features - engine.supports)
