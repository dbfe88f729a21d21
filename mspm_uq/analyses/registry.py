"""The analyses, in the order in which they follow a study's own propagation."""

from __future__ import annotations

from mspm_uq.analyses.bounds.analysis import BOUNDS
from mspm_uq.analyses.fleet.analysis import FLEET
from mspm_uq.analyses.grid.analysis import GRID
from mspm_uq.analyses.life.damage_fan import DAMAGE_FAN
from mspm_uq.analyses.life.lifetime import LIFETIME
from mspm_uq.analyses.life.long_run import LONG_RUN
from mspm_uq.analyses.policy.analysis import POLICY
from mspm_uq.analyses.requirements.analysis import REQUIREMENTS
from mspm_uq.analyses.sensitivity.analysis import SENSITIVITY
from mspm_uq.analyses.sensitivity.drivers import DRIVERS
from mspm_uq.analyses.what_if.analysis import WHAT_IF
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.problem import Problem
from mspm_uq.solvers.base import Layout

ANALYSES = [
    LIFETIME,
    DAMAGE_FAN,
    LONG_RUN,
    FLEET,
    REQUIREMENTS,
    GRID,
    WHAT_IF,
    DRIVERS,
    SENSITIVITY,
    BOUNDS,
    POLICY,
]


def stages_of(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    """The workload of all that the study asks for."""
    return [stage for analysis in ANALYSES for stage in analysis.stages(problem, layout, samples)]
