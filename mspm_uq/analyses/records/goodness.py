"""Whether the fitted model accounts for the records: counts observed and expected, and the odd units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mspm_uq.analyses.records.evidence import Evidence
from mspm_uq.analyses.records.facts import LISTED_UNITS, RECORDS_USED
from mspm_uq.analyses.records.likelihood import Likelihood
from mspm_uq.analyses.records.nonparametric import add_nonparametric
from mspm_uq.core.findings import Findings
from mspm_uq.expressions.expression import Array
from mspm_uq.model.records import RecordSet, Sighting
from mspm_uq.solvers.lowering.timeline import BEFORE, ENTER

_POINTS = 61
"""The number of times on each curve of the figure."""
_LOOKS = 16
"""Looks are added to a record so that no gap exceeds 1 / `_LOOKS` of the longest record. More make the
expected curve smoother, and cost time.
"""


def add_goodness(findings: Findings, evidence: Evidence, row: Array) -> None:
    """Each sighting is set against its chance given the unit's earlier rows, so late entry, uneven visits
    and censoring bias nothing. A last state that is timed exactly is set against its cumulative hazard.
    """
    found = evidence.found
    model = evidence.solver.system
    if model.damage:
        from mspm_uq.analyses.records.fitted_paths import add_paths

        add_paths(findings, evidence, row)
        return
    by_state = not add_nonparametric(findings, evidence, row) and len(found.enterable) == 1
    line, logs, chances = evidence.solver.mixed(row, predicting=by_state)
    _add_least_likely(findings, evidence, line.rows, np.where(line.given, 0, logs), line.starts)
    if not by_state:
        return
    finer = _with_looks_between(found)
    if finer is not found:
        found = finer
        line, logs, chances = Likelihood(evidence.inputs, finer).mixed(row, predicting=True)
    owners = line.records_of(np.arange(len(logs)))
    looks = np.flatnonzero(line.steps["kind"] == BEFORE)
    if not len(looks):
        return
    cells = np.array([found.records[owners[at]].sightings[line.rows[at]].cell for at in looks])
    timed = line.steps["kind"][looks + 1] == ENTER
    # By cell: whether it is one state; whether it is ever timed exactly; and whether it is also absorbing.
    single = found.cells.sum(1) == 1
    exact = np.isin(np.arange(len(single)), cells[timed])
    last = exact & single & ~(found.cells & (model.leads_to.sum(1) > 1)).any(1)
    counts = found.counts[owners[looks]]
    chances = np.clip(chances[looks], 0, 1)
    ends = line.steps["time"][looks]
    begins = line.steps["time"][looks - 1]
    gone = np.minimum(chances[:, last].sum(1), 1 - 1e-15)
    at_risk = timed | ~last[cells]
    hazard = -np.log1p(-gone) / np.maximum(gone, 1e-300) * at_risk
    visit = ~timed & single[cells] & at_risk
    times = np.linspace(0, ends.max(), _POINTS)
    shown = np.flatnonzero(single & (last | ~exact))
    observed, expected = np.zeros((2, len(shown), _POINTS))
    for point, time in enumerate(times * (1 + 1e-12)):
        passed = ends <= time
        part = np.clip((time - begins) / np.maximum(ends - begins, 1e-300), 0, 1)
        for index, cell in enumerate(shown):
            share = hazard * part if last[cell] else visit * passed / (1 - gone)
            observed[index, point] = counts @ (passed & (cells == cell) & (timed if last[cell] else visit))
            expected[index, point] = counts @ (share * chances[:, cell])
    findings.labels["recorded_state"] = [model.states[found.cells[cell].argmax()] for cell in shown]
    findings.labels["record_time"] = times.tolist()
    findings.add("records_observed", ("recorded_state", "record_time"), observed)
    findings.add("records_expected", ("recorded_state", "record_time"), expected)


def _with_looks_between(found: RecordSet) -> RecordSet:
    """Where every failure is timed, a unit is known to work between its rows. Looks there show how its hazard
    rises over a long gap.
    """
    working = ~found.model.is_failed
    ends = [
        record.sightings[-1]
        for record in found.records
        if not found.cells[record.sightings[-1].cell, working].any()
    ]
    if not ends or not all(last.exact for last in ends) or working.sum() < 2 or found.reported:
        return found
    step = max(record.sightings[-1].time for record in found.records) / _LOOKS
    records = []
    for record in found.records:
        sightings = list[Sighting]()
        rows = list[int]()
        for sighting, row in zip(record.sightings, record.rows, strict=True):
            if sightings:
                before = sightings[-1]
            else:
                before = sighting if found.conditioned else sighting._replace(time=0.0)
            times = []
            if not sighting.resumes:  # Nothing is known of a gap in the watch.
                count = int((sighting.time - before.time) / step) + 2
                times = np.linspace(before.time, sighting.time, count)[1:-1].tolist()
            sightings += [Sighting(time, len(found.cells), False, before.pattern) for time in times]
            sightings.append(sighting)
            rows += [row] * (len(times) + 1)
        records.append(record._replace(sightings=tuple(sightings), rows=tuple(rows)))
    return replace(found, records=records, cells=np.vstack([found.cells, working]))


def _add_least_likely(
    findings: Findings, evidence: Evidence, rows: Array, logs: Array, starts: Array
) -> None:
    each = np.add.reduceat(logs, starts)
    listed = []
    for index in np.argsort(each, kind="stable")[:LISTED_UNITS]:
        record = evidence.found.records[index]
        steps = slice(*np.append(starts, len(logs))[index : index + 2])
        oddest = rows[steps][np.argmin(np.where(rows[steps] >= 0, logs[steps], np.inf))]
        listed.append(
            [record.unit, int(evidence.found.counts[index]), float(each[index]), record.rows[oddest]]
        )
    RECORDS_USED.of(findings)["least_likely"] = listed
