"""The analyses that may follow a study's own propagation, in the order in which they run."""

from mspm_uq.analyses.bounds.analysis import BOUNDS
from mspm_uq.analyses.fleet.analysis import FLEET
from mspm_uq.analyses.grid.analysis import GRID
from mspm_uq.analyses.life.damage_fan import DAMAGE_FAN
from mspm_uq.analyses.life.long_run import LONG_RUN
from mspm_uq.analyses.policy.analysis import POLICY
from mspm_uq.analyses.sensitivity.analysis import SENSITIVITY
from mspm_uq.analyses.sensitivity.drivers import DRIVERS
from mspm_uq.analyses.what_if.analysis import WHAT_IF

ANALYSES = [DAMAGE_FAN, LONG_RUN, FLEET, GRID, WHAT_IF, DRIVERS, SENSITIVITY, BOUNDS, POLICY]
