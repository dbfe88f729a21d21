"""Runs the cohort kernel for some rows of values: gives it memory, and puts its faults into words."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Fault, Unsupported
from mspm_uq.solvers.cohorts import workspace as ws
from mspm_uq.solvers.cohorts.cells import DISCOUNTED, PLAIN
from mspm_uq.solvers.cohorts.marching import Record, follow
from mspm_uq.solvers.cohorts.plan import NONE, Plan
from mspm_uq.solvers.lowering.exits import describe_exit
from mspm_uq.solvers.lowering.readout import Outcome
from mspm_uq.solvers.tolerance import LEAST_CELLS, MOST_BYTES, MOST_EFFORT

EFFORT_OF_PANEL = 80.0
_EFFORT_OF_READING = 150.0
_CAUTION = 2
"""A state's rate is known only as its mean, and a lag only from a sample."""
MOST_LEVELS = 2048
_MOST_PIECES = 5_000_000


@dataclass(frozen=True)
class Resolution:
    degree: int
    """How many coefficients the polynomials have."""
    split: int = 1
    """Into how many parts each cell is cut."""

    def finer(self, is_dense: bool = False) -> Resolution:
        """Only shorter cells show what the projection of a dense table over age has left out."""
        if self.degree == ws.MOST_DEGREE:
            return Resolution(self.degree, 2 * self.split)
        return Resolution(self.degree + 1, 2 * self.split if is_dense else self.split)


class Integrator:
    def __init__(self, plan: Plan, rows: Array, horizon: float, scope: float, tolerance: float) -> None:
        """`rows` is (rows, inputs). No step lies past `horizon`; `scope` is short for the study."""
        self.plan = plan
        self._rows = rows
        self._tolerance = min(tolerance, 1e-3)
        self._registers = plan.program.registers(
            np.column_stack([rows, np.full(len(rows), min(horizon, LEAST_CELLS * scope))])
        )
        self._settings = {"horizon": horizon, "scope": scope}
        self.most_effort = MOST_EFFORT
        self.levels = 32 if plan.has_levels else 1
        self._cohorts = 16384
        self._pieces = 2048 + plan.room_for_records
        self.cutoff = 1e-12 * self._tolerance if plan.has_levels else 1e-34
        self.discount = self.present = self.effort = self.transitions = 0.0
        self.too_coarse = False
        self.is_dense = False
        """Whether a table over age was, in the last attempt."""
        self.lag = 0.0
        self.swing = 0.0
        """What its cells hid of those, as times; see `projections.py`."""
        self._levels_used = 0
        self._work: ws.Work | None = None

    def follow(
        self,
        steps: Array,
        weights: Array,
        resolution: Resolution,
        step: float,
        stop: Array,
        *,
        tallies: bool = True,
    ) -> Outcome:
        """No cell is longer than `step` before it is split."""
        count = len(steps) if tallies else 1
        states = len(self.plan.model.states)
        while True:
            work = self._workspace(len(steps))._replace(weights=weights)
            (status,) = work.status
            work.sums[:] = 0
            work.lags[:] = 0
            had_records = status["row_of_records"] == 0 and len(self._rows) == 1
            status["degree"], status["split"], status["step"] = resolution.degree, resolution.split, step
            status["threshold"] = self._tolerance * 10.0 ** (2 - resolution.degree) / resolution.split**3
            # Each attempt has finer tables too, so that the gap between two shows their error.
            status["roughness"] = self._tolerance * 2.0 ** (3 - resolution.degree) / resolution.split
            status["row"] = -1
            # What lies ahead of a clock is known only if its table cannot change.
            kept = min(resolution.degree + 1 + resolution.split.bit_length(), ws.MOST_POOLED)
            status["pooling"], status["swing"] = kept * (len(self._rows) == 1), 8 * status["roughness"] ** 0.2
            status["cutoff"], status["discount"], status["present"] = self.cutoff, self.discount, self.present
            status["panels"], status["transitions"], status["negative"] = 0, 0.0, 0
            status["most_panels"] = (self.most_effort - self.effort) / EFFORT_OF_PANEL
            out = Record(
                np.zeros(len(steps)),
                np.zeros(len(steps)),
                np.zeros((count, states)),
                np.zeros((count, 3, len(self.plan.exits) + states)),
            )
            follow(self.plan.structure, work, steps, out, stop)
            self.effort += 1e5 + EFFORT_OF_PANEL * int(status["panels"])
            if not had_records:
                self.effort += _EFFORT_OF_READING * int(status["pieces_of_records"])
            self.is_dense = bool(status["dense"])
            self.lag = float(status["lag"])
            self.swing = float(status["swing_of_tables"])
            self.transitions = float(status["transitions"])
            self.too_coarse = bool(status["negative"])
            if status["outcome"] == ws.FINE:
                self._levels_used = int(work.prepared.max())
                return Outcome(
                    *out[:3], out.flows[:, PLAIN], out.flows[:, DISCOUNTED if self.discount else PLAIN]
                )
            self._work = None
            if status["outcome"] == ws.NO_ROOM:
                self._cohorts *= 8
            elif status["outcome"] == ws.NO_TABLE_ROOM and self._pieces < _MOST_PIECES:
                self._pieces *= 16
            else:
                raise self._failure(status)

    def hidden_error(self, outcome: Outcome) -> float:
        """The relative error from the last attempt's lag and swing, in what has settled. A lag gives a
        state's exits that much more time to act, or less, so it counts against the length of a stay.
        """
        if not self.is_dense:
            return 0.0
        exits = self.plan.structure.exits
        firings, times = np.split(outcome.flows.sum(0), [len(exits)])
        is_hazard = exits["inspection"] == NONE
        leaving = np.bincount(exits["state"][is_hazard], firings[is_hazard], len(times))
        aged = exits["state"][(exits["by_age"] != NONE) & (times[exits["state"]] > 0)]
        fastest = float((leaving[aged] / times[aged]).max(initial=0))
        return _CAUTION * (self.lag * fastest + (self.swing * fastest) ** 2)

    def deepen(self, excess: float) -> None:
        """What was let go is `excess` times what may be."""
        overflowed = self._levels_used >= self.levels > 1
        if overflowed:
            if self.levels >= MOST_LEVELS:
                raise Unsupported(f"more than {MOST_LEVELS:,} shocks can pile up in one state")
            self.levels = 2 * self.levels
            self._work = None
        if overflowed and excess > 1e3:
            return  # The cutoff is hardly to blame as well.
        if self.cutoff > 1e-290:
            self.cutoff = max(self.cutoff / min(30 * excess, 1e30), 1e-290)
        else:
            raise Unsupported("what was seen is too unlikely for numbers to hold")

    def _workspace(self, steps: int) -> ws.Work:
        if self._work is None or len(self._work.marks) <= 2 * steps + len(self._work.cuts):
            carried = self.levels if self.plan.structure.states["carries"].any() else 1
            if 8 * self._cohorts * (14 + carried + 2 * self.plan.widest) > MOST_BYTES:
                raise Unsupported("it needs more memory than the limit for one sample")
            self._work = ws.allocate(
                self.plan, self._registers, steps, self.levels, self._cohorts, self._pieces
            )
            for name, value in self._settings.items():
                self._work.status[name] = value
        return self._work

    def _failure(self, status: np.void) -> Exception:
        outcome, number, row = (int(status[name]) for name in ("outcome", "exit", "row"))
        if outcome == ws.TOO_MUCH:
            return Unsupported(
                f"it does not meet a tolerance of {self._tolerance:g} within the limit on work"
            )
        exit = self.plan.exits[number]
        if outcome == ws.INVALID:
            moment = float(status["reading"]), int(status["shocks"]), float(status["age"])
            return Fault(describe_exit(self.plan.model, exit, self._rows[row], *moment), row)
        if outcome == ws.AMBIGUOUS:
            return Unsupported(f"{exit.timing.key} has no positive, finite hazard where its law ends")
        return Unsupported(f"{exit.timing.key} changes too sharply or too often to integrate")
