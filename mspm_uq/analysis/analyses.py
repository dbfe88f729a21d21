"""The analyses that may follow a study's own propagation, in the order in which they run."""

from mspm_uq.analysis.decisions.grid import GRID
from mspm_uq.analysis.decisions.imprecise import BOUNDS
from mspm_uq.analysis.decisions.policy import POLICY
from mspm_uq.analysis.fleet.forecast import FLEET
from mspm_uq.analysis.life.damage_fan import DAMAGE_FAN
from mspm_uq.analysis.life.long_run import LONG_RUN
from mspm_uq.analysis.outer.what_if import WHAT_IF
from mspm_uq.analysis.sensitivity.drivers import DRIVERS
from mspm_uq.analysis.sensitivity.methods import SENSITIVITY

ANALYSES = [DAMAGE_FAN, LONG_RUN, FLEET, GRID, WHAT_IF, DRIVERS, SENSITIVITY, BOUNDS, POLICY]
