"""The records' own curve beside the fit's: the product-limit estimate of survival (Kaplan and Meier, 1958),
with late entry; or, where events recur, their mean cumulative function (Nelson, 2003).

The fitted curve is what the model expects of that estimate: the mean hazard of the units at risk, each with
its own covariates and past. Both intervals take the counts of events as Poisson.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mspm_uq.analyses.records.evidence import Evidence
from mspm_uq.analyses.records.facts import RECORDS_USED
from mspm_uq.analyses.records.likelihood import Likelihood
from mspm_uq.core.findings import Findings
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import systematic_resample
from mspm_uq.laws.percentiles import normal_quantile
from mspm_uq.model.records import Record, RecordSet, Sighting

# These shape only the figure.
_POINTS = 401
"""The number of times on each curve."""
_BINS = 50
"""The fitted hazard is constant within each of so many bins. It must divide `_POINTS` - 1."""
_MOST_CONDITIONS = 9
"""The most sets of covariates that each get a panel."""
_FEWEST_UNITS = 3
"""The fewest units in each panel. A curve of fewer says nothing, and would give away their rows."""
_MOST_RECORDS = 400
"""The fitted hazard is averaged over at most so many records, evenly spread."""
_JUST_BEFORE = 1e-8
"""The last visit that is added before a sighting comes earlier by this share of its time."""


def add_nonparametric(findings: Findings, evidence: Evidence, row: Array) -> bool:
    """Adds the curves, and returns whether the records have any. Visits and failures within an interval have
    none.
    """
    found = evidence.found
    failed = found.model.is_failed
    final = found.cells[:, ~failed].sum(1) == 0
    watched = [_watched(record, found, final) for record in found.records]
    kinds = {(seen.cell, seen.exact) for _, sightings in watched for seen in sightings}
    plain = all(final[cell] if exact else (found.cells[cell] == ~failed).all() for cell, exact in kinds)
    has_interval_failures = any(final[cell] and not exact for cell, exact in kinds)
    if found.reported or has_interval_failures or not (plain or len(found.enterable) > 1):
        return False
    if not any(exact for _, exact in kinds):
        return False
    survival = all(final[cell] for cell, exact in kinds if exact)
    times, curves = _curves(evidence, row, found, final, survival)
    RECORDS_USED.of(findings)["estimator"] = "Kaplan-Meier" if survival else "mean cumulative function"
    findings.labels |= {"record_time": times.tolist(), "record_curve": ["recorded", "low", "high", "fitted"]}
    findings.add("records_curve", ("record_curve", "record_time"), curves)
    if groups := _by_condition(found):
        each = [_curves(evidence, row, group, final, survival) for group in groups.values()]
        findings.labels |= {"condition": list(groups), "record_point": list(range(_POINTS))}
        findings.add("condition_times", ("condition", "record_point"), np.array([times for times, _ in each]))
        findings.add(
            "condition_curves",
            ("condition", "record_curve", "record_point"),
            np.array([curves for _, curves in each]),
        )
    return True


def _by_condition(found: RecordSet) -> dict[str, RecordSet]:
    """The records under each set of covariates, as in an accelerated test. Empty unless the sets are few, and
    each unit keeps one.
    """
    patterns = [{sighting.pattern for sighting in record.sightings} for record in found.records]
    distinct = sorted(set().union(*patterns), key=lambda pattern: found.patterns[pattern].tolist())
    if any(len(own) > 1 for own in patterns) or not 1 < len(distinct) <= _MOST_CONDITIONS:
        return {}
    groups = {}
    for pattern in distinct:
        members = [at for at, own in enumerate(patterns) if pattern in own]
        values = zip(found.covariates, found.patterns[pattern], strict=True)
        name = ", ".join(f"{covariate} = {value:g}" for covariate, value in values)
        groups[name] = replace(
            found, records=[found.records[at] for at in members], counts=found.counts[members]
        )
    is_watched = all(any(record.sightings[-1].time for record in group.records) for group in groups.values())
    if not is_watched or min(group.counts.sum() for group in groups.values()) < _FEWEST_UNITS:
        return {}
    return groups


def _curves(
    evidence: Evidence, row: Array, found: RecordSet, final: Array, survival: bool
) -> tuple[Array, Array]:
    """The times; and at each the records' estimate, the two ends of its interval, and the fit's."""
    watched = [_watched(record, found, final) for record in found.records]
    begins = np.array([begun for begun, _ in watched])
    ends = np.array([sightings[-1].time if sightings else begun for begun, sightings in watched])
    gaps = np.array(
        [
            (sightings[index - 1].time if index else begun, seen.time, count)
            for (begun, sightings), count in zip(watched, found.counts, strict=True)
            for index, seen in enumerate(sightings)
            if seen.resumes
        ]
    ).reshape(-1, 3)
    counts = np.append(found.counts, gaps[:, 2])
    begins = np.append(begins, gaps[:, 1])
    ends = np.append(ends, gaps[:, 0])
    events = [
        (seen.time, count)
        for (_, sightings), count in zip(watched, found.counts, strict=True)
        for seen in sightings
        if seen.exact
    ]

    def at_risk(times: Array) -> Array:
        since, until = (
            np.append(0, counts[np.argsort(ages)].cumsum())[np.sort(ages).searchsorted(times)]
            for ages in (begins * (1 - 1e-12), ends)
        )
        return since - until

    moments, which = np.unique([time for time, _ in events], return_inverse=True)
    happened = np.bincount(which, [count for _, count in events])
    exposed = at_risk(moments)
    times = np.linspace(begins.min(), ends.max(), _POINTS)
    passed = moments.searchsorted(times, "right")
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = -np.log1p(-happened / exposed) if survival else happened / exposed
        total, variance = (np.append(0, terms.cumsum())[passed] for terms in (steps, happened / exposed**2))
        reach = np.exp(normal_quantile(evidence.run.confidence) * np.nan_to_num(np.sqrt(variance) / total))
    rates = _mean_hazard(evidence, row, found, watched, times[:: (_POINTS - 1) // _BINS])
    covered = np.diff(times) * (at_risk((times[1:] + times[:-1]) / 2) > 0)
    fitted = np.append(0, (np.repeat(rates, (_POINTS - 1) // _BINS) * covered).cumsum())
    curves = np.array([total, total / reach, total * reach, fitted])
    if survival:  # The upper end of the cumulative hazard is the lower end of survival.
        return times, np.exp(-curves[[0, 2, 1, 3]])
    return times, curves


def _watched(record: Record, found: RecordSet, final: Array) -> tuple[float, tuple[Sighting, ...]]:
    """When watching began, and the sightings from then up to failure."""
    first = record.sightings[0]
    sightings = record.sightings
    given = found.conditioned or first.time == 0
    last = next((index for index, seen in enumerate(sightings) if final[seen.cell]), len(sightings))
    return (first.time, sightings[1 : last + 1]) if given else (0.0, sightings[: last + 1])


def _mean_hazard(
    evidence: Evidence,
    row: Array,
    found: RecordSet,
    watched: list[tuple[float, tuple[Sighting, ...]]],
    edges: Array,
) -> Array:
    """The fitted hazard in each bin, averaged over the units at risk. Visits that find nothing new are added
    to the records, and their chances give the hazard.
    """
    working = ~found.model.is_failed
    records = []
    spans = []
    picks = systematic_resample(found.counts, _MOST_RECORDS, total=found.counts.sum())
    chosen, weights = np.unique(picks, return_counts=True)
    if len(found.records) <= _MOST_RECORDS:
        chosen = np.arange(len(found.records))
        weights = found.counts
    for index, weight in zip(chosen, weights, strict=True):
        record = found.records[index]
        now, later = watched[index]
        first = record.sightings[0]
        sightings = [first] if found.conditioned or first.time == 0 else []
        pattern = first.pattern
        spans += [(0.0, 0.0, 0.0)] * len(sightings)
        for seen in later:
            just_before = max(seen.time * (1 - _JUST_BEFORE), now)
            looks = [*edges[(edges > now) & (edges < just_before)], just_before]
            for time in [] if seen.resumes else looks:
                sightings.append(Sighting(time, len(found.cells), False, pattern, seen.taboo))
                spans.append((now, time, weight))
                now = time
            sightings.append(seen)
            spans.append((0.0, 0.0, 0.0))
            now = seen.time
            pattern = seen.pattern
        records.append(Record("", tuple(sightings), ()))
    visited = replace(found, records=records, counts=weights, cells=np.vstack([found.cells, working]))
    line, logs, _ = Likelihood(evidence.inputs, visited).mixed(row)
    # A solver may leave out a first row that it is given.
    firsts = np.cumsum([0, *(len(record.sightings) for record in records)])
    owners = line.records_of(np.arange(len(logs)))
    sighted = line.rows >= 0
    start, stop, weight = np.array(spans)[(firsts[owners] + line.rows)[sighted]].T
    bins = np.clip(edges.searchsorted((start + stop) / 2) - 1, 0, _BINS - 1)
    hazard, exposure = (
        np.bincount(bins, weight * amount, _BINS) for amount in (-logs[sighted], stop - start)
    )
    known = np.flatnonzero(exposure > 0)
    return np.interp(range(_BINS), known, hazard[known] / exposure[known]) if len(known) else exposure
