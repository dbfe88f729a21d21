"""The likelihood of the records, times that of a hybrid network's evidence.

That evidence weighs the outer loop's samples, and so is no part of the posterior that is propagated. But it
bears on the learnt factors too, so the posterior that is reported is drawn with it. The other factors that
the evidence depends on are drawn beside the learnt ones, which integrates them out.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.analyses.records.evidence import Evidence
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.validity import on_valid_rows


def bears_on_learnt(inputs: Inputs) -> bool:
    return inputs.has_hybrid_evidence and not inputs.behind(inputs.weighed_names).isdisjoint(inputs.learn)


class WithNetworkEvidence(Evidence):
    """Its columns of the cube are the learnt ones, and then the others. A row ends with those others."""

    def __init__(self, records: Evidence) -> None:
        vars(self).update(vars(records))
        inputs = records.inputs
        self._records = records
        behind = inputs.behind(inputs.weighed_names)
        read = set(inputs.columns_of(behind))
        if inputs.varying_tables:
            read.update(inputs.network_columns)
        self._others = sorted(read - set(records.columns))
        self.columns = [*records.columns, *self._others]
        self.smooth = np.isin(self.columns, inputs.continuous_columns())

    def rows(self, unit: Array, values: Array | None = None) -> Array:
        learnt = len(self._records.columns)
        return np.column_stack([self._records.rows(unit[:, :learnt], values), unit[:, learnt:]])

    def total(self, rows: Array) -> Array:
        learnt = len(self._records.columns)
        width = rows.shape[1] - len(self._others)
        cube = np.full((len(rows), self.inputs.dimensions), 0.5)
        cube[:, self._records.columns] = rows[:, 1 : 1 + learnt]
        cube[:, self._others] = rows[:, width:]
        logs = np.full(len(rows), np.nan)
        valid, drawn, _ = on_valid_rows(len(rows), lambda some: self.inputs.draw(cube[some]))
        if drawn:
            logs[valid] = drawn.log_weight
        return self._records.total(rows[:, :width]) + logs
