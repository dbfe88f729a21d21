"""The readings of some units beside the fitted law of the damage, for a figure."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mspm_uq.analyses.life.damage_fan import LEVELS, simulated_percentiles
from mspm_uq.analyses.records.evidence import Evidence
from mspm_uq.analyses.records.facts import LISTED_UNITS, RECORDS_USED
from mspm_uq.analyses.records.readings import ReadingsLikelihood
from mspm_uq.core.findings import Findings
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import Purpose, unit_rows

# These shape only the figure, and are free choices.
_MOST_DRAWN = 40
"""The most units whose readings are drawn."""
_POINTS = 41
"""The number of times on each fitted curve."""
_FAN_SAMPLES = 256
"""The samples of the factors behind the percentiles of the fitted process."""
_FAN_HISTORIES = 20_000
"""The simulated histories behind them."""


def add_paths(findings: Findings, evidence: Evidence, row: Array) -> None:
    """The readings, and what the best fit makes of them: each unit's own path, or the mean of the process."""
    found = evidence.found
    solver = evidence.solver
    logs = evidence.by_record(row[None])[0]
    assert isinstance(solver, ReadingsLikelihood)
    RECORDS_USED.of(findings)["least_likely"] = [
        [found.records[at].unit, int(found.counts[at]), float(logs[at]), found.records[at].rows[-1]]
        for at in np.argsort(logs, kind="stable")[:LISTED_UNITS]
    ]
    read = [at for at, record in enumerate(found.records) if any(seen.reading for seen in record.sightings)]
    if not read:
        return
    shown = read[:: math.ceil(len(read) / _MOST_DRAWN)]
    points = [
        (unit, seen.time, seen.reading[0])
        for unit, at in enumerate(shown)
        for seen in found.records[at].sightings
        if seen.reading
    ]
    times = np.linspace(0, max(time for _, time, _ in points) or 1.0, _POINTS)
    findings.labels |= {"reading": list(range(len(points))), "reading_part": ["unit", "time", "damage"]}
    findings.labels |= {
        "path": list(range(len(shown))),
        "path_time": times.tolist(),
        "percentile": list(LEVELS),
    }
    findings.add("recorded_readings", ("reading", "reading_part"), np.array(points))
    if solver.by_path and np.isin(shown, solver.plain).all():
        best_scores, _ = solver.peaks(row)
        fitted, _, _ = solver.fitted(row, best_scores[:, None], np.tile(times, (len(solver.plain), 1)))
        paths = fitted[:, 0]
        findings.add("fitted_paths", ("path", "path_time"), paths[solver.plain.searchsorted(shown)])
        return
    dimensions = solver.inputs.dimensions
    unit = unit_rows("sobol", _FAN_SAMPLES, dimensions or 1, 0, Purpose.FAN, 1)[:, :dimensions]
    values, factors = solver.unit_values(row, np.resize(shown, len(unit)), unit)
    model = replace(found.model, seen=(), inspection_times=())
    rows = np.column_stack(
        [np.empty((len(unit), 0)), *(np.broadcast_to(values[name], len(unit)) for name in model.inputs)]
    )
    findings.add(
        "fitted_fan",
        ("percentile", "path_time"),
        simulated_percentiles(model, times, rows, factors, _FAN_HISTORIES, evidence.run),
    )
