"""Puts each table over age as one polynomial on the current cell, and notes what that leaves out.

A cell hides the order in which two dense tables act within it. If a crack starts by day and grows by night,
it begins to grow sooner than if both went on at their means. The effect is that of a *lag* between the two:
(∫ d₁ dE₂ - ∫ d₂ dE₁) / 2, over the time and over both tables' means. E is a table's exposure, and d how far
that is ahead of its polynomial's. This is the second term of Magnus's expansion. Halving cells that hold many
cycles does not change it, so it is sampled, and added to the error. So is the *swing* of one table, which is
the root mean square of d over the table's mean, and bounds the third term.
"""

from __future__ import annotations

import math

from mspm_uq.solvers.cohorts import workspace as ws
from mspm_uq.solvers.cohorts.dense_tables import project_dense
from mspm_uq.solvers.cohorts.tabulating import age_table, is_dense, mean_over_age
from mspm_uq.solvers.cohorts.workspace import Work
from mspm_uq.solvers.compiling.jit import compiled
from mspm_uq.solvers.compiling.views import part
from mspm_uq.solvers.hazards.exposure import age_at_exposure, exposure_at
from mspm_uq.solvers.hazards.piecewise import integral_of, project

_PROBES_FOR_LAG, _PROBES_FOR_SWING = 8, 1
"""In each cell. A lag is a small mean of large terms, and so takes more."""
_GOLDEN_RATIO = (5**0.5 - 1) / 2
"""Its multiples cover a cell evenly, and keep step with no cycle."""


@compiled
def project_tables(work: Work, start: float, end: float) -> float:
    """Into `work.in_cell`. Returns the most by which the centre of any table's exposure has moved, times the
    time in which the table gives that exposure on average.
    """
    terms = work.status[0].degree
    misplaced = 0.0
    for table in range(len(work.in_cell)):
        if not is_dense(work, table):
            project(age_table(work, table), start, end, work.in_cell[table], work.fitting[0])
            continue
        first = work.age_spans[table, ws.FIRST_PIECE]
        tree = part(work.pieces, first, work.age_spans[table, ws.END_OF_TREE] - first)
        rows = work.age_spans[table, ws.END_PIECE] - first
        moment = project_dense(tree, rows, start, end, terms, work.in_cell[table], work.fitting[0])
        if moment > 0:
            misplaced = max(misplaced, moment / mean_over_age(work, table))
    return misplaced


@compiled
def sample_lags(work: Work, start: float, end: float) -> None:
    """Adds this cell's part to `work.lags`, which leaves out the division by the means and the time. Its
    diagonal has the squares of the swings. Each table is probed evenly in its own exposure, so that a burst
    gets its share of the probes.
    """
    status = work.status[0]
    tables = len(work.lags)
    count = _PROBES_FOR_LAG if status.dense > 1 else _PROBES_FOR_SWING
    for one in range(tables):
        if not is_dense(work, one):
            continue
        pieces = age_table(work, one)
        first = exposure_at(pieces, start)
        gained = exposure_at(pieces, end) - first
        for probe in range(status.probes, status.probes + count):
            age = min(
                max(age_at_exposure(pieces, first + gained * (probe * _GOLDEN_RATIO % 1.0)), start), end
            )
            for other in range(tables):
                if is_dense(work, other):
                    theirs = age_table(work, other)
                    ahead = exposure_at(theirs, age) - exposure_at(theirs, start)
                    ahead -= integral_of(work.in_cell[other], age - start)
                    work.lags[one, other] += gained * (ahead * ahead if other == one else ahead) / count
    status.probes += count


@compiled
def note_greatest_lags(work: Work) -> None:
    """Of any tables, over the cells so far."""
    status = work.status[0]
    status.lag = 0.0
    status.swing_of_tables = 0.0
    for one in range(len(work.lags)):
        if not work.lags[one, one] > 0:
            continue
        mean = mean_over_age(work, one)
        swing = math.sqrt(work.lags[one, one] / mean / status.end) / mean
        status.swing_of_tables = max(status.swing_of_tables, swing)
        for other in range(len(work.lags)):
            area = 0.5 * abs(work.lags[one, other] - work.lags[other, one])
            if area > 0 and mean_over_age(work, other) > 0:
                status.lag = max(status.lag, area / (mean * mean_over_age(work, other) * status.end))
