"""The readings of some units beside the fitted law of the damage, for a figure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mspm_uq.analyses.life.damage_fan import LEVELS, simulated_percentiles
from mspm_uq.analyses.records.evidence import Evidence
from mspm_uq.analyses.records.facts import RECORDS_USED
from mspm_uq.analyses.records.readings import ReadingsLikelihood
from mspm_uq.core.findings import Findings
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import Purpose, unit_rows

_MOST_DRAWN, _POINTS = 40, 41


def add_paths(findings: Findings, evidence: Evidence, row: Array) -> None:
    """The readings, and what the best fit makes of them: each unit's own path, or the mean of the process."""
    found = evidence.found
    solver = evidence.solver
    logs = evidence.by_record(row[None])[0]
    assert isinstance(solver, ReadingsLikelihood)
    RECORDS_USED.of(findings)["least_likely"] = [
        [found.records[at].unit, int(found.counts[at]), float(logs[at]), found.records[at].rows[-1]]
        for at in np.argsort(logs, kind="stable")[:10]
    ]
    read = [at for at, record in enumerate(found.records) if any(seen.reading for seen in record.sightings)]
    if not (shown := read[:: -(-len(read) // _MOST_DRAWN) or 1]):
        return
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
        paths = solver.fitted(row, solver.peaks(row)[0][:, None], np.tile(times, (len(solver.plain), 1)))[0][
            :, 0
        ]
        findings.add("fitted_paths", ("path", "path_time"), paths[solver.plain.searchsorted(shown)])
        return
    unit = unit_rows("sobol", 256, solver.inputs.dimensions or 1, 0, Purpose.FAN, 1)[
        :, : solver.inputs.dimensions
    ]
    values, factors = solver.unit_values(row, np.resize(shown, len(unit)), unit)
    model = replace(found.model, seen=(), inspection_times=())
    rows = np.column_stack(
        [np.empty((len(unit), 0)), *(np.broadcast_to(values[name], len(unit)) for name in model.inputs)]
    )
    findings.add(
        "fitted_fan",
        ("percentile", "path_time"),
        simulated_percentiles(model, times, rows, factors, 20_000, evidence.run),
    )
