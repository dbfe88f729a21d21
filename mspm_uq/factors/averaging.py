"""The mean of a solver's outputs over the factors that differ from unit to unit, for one row.

It takes the outer loop's steps, with the same parts. Many draws come from a mixture of the factors' law,
wider laws and sheets along the limit states. If their arguments take few values, each is solved once. If not,
a small sample is solved, and calibrated on the means that fits to it have over the draws.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.combinations import DiscreteLaw
from mspm_uq.factors.limit_states import Screening
from mspm_uq.factors.proposals import effective_share
from mspm_uq.factors.sampling import REPLICATES, Purpose, generator, unit_rows
from mspm_uq.factors.score_laws import (
    FURTHEST_SCORE,
    Mixture,
    Normal,
    log_density_of,
    scores_and_states,
    standard_normal_logs,
    uniforms_needed,
)
from mspm_uq.factors.sources import Rows
from mspm_uq.factors.validity import on_valid_rows, values_or_nan
from mspm_uq.model.arguments import Arguments
from mspm_uq.model.inner import Average, SolveUnits
from mspm_uq.surrogate.basis import Basis
from mspm_uq.surrogate.calibration import calibrate, leading_columns, student_interval, worth_using
from mspm_uq.surrogate.fit import ExactFit
from mspm_uq.surrogate.scales import Link, distinct_rows

_FIRST_DRAWS = 2**12
"""The draws that a mean starts with."""
_MOST_DRAWS = 2**17
"""They grow to no more than this. What error is then left is stated."""
_FIRST_SOLVES = 128
"""The solves that a fit starts with."""
_MOST_SOLVES = 1024
"""They grow to no more than this."""
_FEW_VALUES = 256
"""If the draws have no more distinct arguments than this, each is solved, and nothing is fitted."""
_MOST_FITS = 8
"""The most columns that are fitted as controls."""
_CONFIDENCE = 0.98
"""The confidence of the stated error, which the outer loop takes as a bound."""
_UNSEEN = 2.0
"""A sample may lack this many points like its heaviest."""
_WIDTHS = (1.8, 3.0)
"""The standard deviations of the wider laws, in normal scores. Draws are weighted, so these bias nothing."""
_FEWEST_FOR_TAILS = 64
"""Fewer simulated units than this all come from the factors' own law."""
_IN_A_TAIL = 0.05
"""A mean lies in a tail if, in effect, under this share of the draws carries it."""
_SHIFTS = 3
"""The rounds of the cross-entropy method, which moves a normal law toward such a tail."""
_MOST_INVALID = 1e-5
"""A heavier tail in which the model is invalid stops the run. A lighter one is added to the error."""
_PLAIN_IF_SIMULATED = 0.75
"""The share of simulated units that come from the factors' own law."""
_PLAIN_IF_EXACT = 0.5
"""The same share of the draws for an exact solver."""
_TEMPERING_POWER = 0.3
"""The wider laws draw discrete states from their law raised to this power, which favours the rare ones."""
_GROWTH = 4
"""The draws, or the solves, grow this many times in each round."""
_NEGLIGIBLE = 1e-25
"""Solvers do not resolve a smaller error."""


class UnitFactors(Protocol):
    """The factors that vary by unit, within one row of the outer loop."""

    law: DiscreteLaw
    arguments: Arguments
    seed: int

    @property
    def continuous(self) -> int:
        """How many scores there are."""

    def cheap(self, scores: Array, states: Array) -> Rows:
        """All that the arguments need."""

    def checked(self, scores: Array, states: Array, *, whole: bool) -> Rows:
        """The same, or with `whole` all that a solver needs. It raises if the model is invalid."""


class _Units(NamedTuple):
    """Draws of the units, without those for which the model is invalid."""

    scores: Array
    states: Array
    weights: Array
    replicate: Array
    rows: Rows
    invalid: float


class UnitSample:
    def __init__(self, factors: UnitFactors) -> None:
        self._factors = factors

    @property
    def is_abrupt(self) -> bool:
        """Whether the model's expressions have a step, a thin slice or a narrow peak in these factors."""
        return self._screening.has_step or bool(self._screening.crossings)

    def nodes(self, count: int, seed: int) -> tuple[Mapping[str, Any], Array]:
        """The values and weights of up to so many units, for a simulator to share its histories among."""
        mixture = self._mixture(plain=_PLAIN_IF_SIMULATED if count >= _FEWEST_FOR_TAILS else 1.0)
        units = self._draw(mixture, count, seed, replicates=1, whole=True)
        return units.rows.values, units.weights

    def average(
        self, solve: SolveUnits, is_probability: Array, foremost: Sequence[int], goal: float
    ) -> Average:
        """`goal` is the relative error to reach in the `foremost` columns, within the bounds on work."""
        mixture = self._mixture(plain=_PLAIN_IF_EXACT)
        return self._by_value(mixture, solve, is_probability, foremost, goal) or self._by_fit(
            mixture, solve, is_probability, foremost, goal
        )

    @cached_property
    def _screening(self) -> Screening:
        factors = self._factors

        def values(scores: Array, states: Array, names: Set[str]) -> Mapping[str, Any]:
            return values_or_nan(
                len(scores), lambda some: factors.cheap(scores[some], states[some]).values, names
            )

        rng = generator(factors.seed, Purpose.SCREENING)
        return Screening(values, factors.arguments, factors.law, factors.continuous, rng)

    def _mixture(self, plain: float) -> Mixture:
        """The laws to draw from, with this share for the factors' own."""
        law = self._factors.law
        centre = np.zeros(self._factors.continuous)
        if plain == 1:
            return [(Normal.about(law, centre), 1.0)]
        sheets = self._screening.sheets()
        rare = law.tempered(_TEMPERING_POWER) if law.variables else law
        tails = (1 - plain) / (2 if sheets else 1)
        return [
            (Normal.about(law, centre), plain),
            *((Normal.about(rare, centre, width), tails / len(_WIDTHS)) for width in _WIDTHS),
            *((sheet, tails / len(sheets)) for sheet in sheets),
        ]

    def _draw(
        self, mixture: Mixture, count: int, seed: int, *, replicates: int = REPLICATES, whole: bool = False
    ) -> _Units:
        factors = self._factors
        unit = _sobol_points(count, uniforms_needed(mixture, factors.continuous), seed, replicates)
        scores, states = scores_and_states(mixture, unit, factors.continuous)
        true = standard_normal_logs(scores).sum(1) + factors.law.log_probability(states)
        weights = np.exp(true - np.maximum(log_density_of(mixture, scores, states), -1e9))
        kept = np.flatnonzero((np.abs(scores) <= FURTHEST_SCORE).all(1) & (weights > 0))
        valid, rows, error = on_valid_rows(
            len(kept), lambda some: factors.checked(scores[kept[some]], states[kept[some]], whole=whole)
        )
        invalid = np.delete(weights[kept], valid).sum() / weights[kept].sum()
        kept = kept[valid]
        if rows is None or invalid > _MOST_INVALID:
            assert error
            mend = f"That has a probability of about {invalid:.1g} among the units, so truncate the law"
            raise StudyError(f"{error.problem}. {mend}", error.key)
        weights = weights[kept] * np.exp(rows.log_weight)
        return _Units(scores[kept], states[kept], weights / weights.sum(), kept % replicates, rows, invalid)

    def _arguments(self, units: _Units) -> Array:
        return self._factors.arguments.evaluate(units.rows.values, units.rows.count)

    def _by_value(
        self, mixture: Mixture, solve: SolveUnits, is_probability: Array, foremost: Sequence[int], goal: float
    ) -> Average | None:
        """The mean from one solve for each distinct value of the arguments. None if they take too many."""
        count = _FIRST_DRAWS
        while True:
            draws = self._draw(mixture, count, self._factors.seed)
            first, copies = distinct_rows(self._arguments(draws))
            if len(first) > _FEW_VALUES:
                return None
            masses = np.bincount(
                draws.replicate * len(first) + copies, draws.weights, REPLICATES * len(first)
            )
            masses = masses.reshape(REPLICATES, -1)
            heaviest = np.zeros(len(first))
            np.maximum.at(heaviest, copies, draws.weights)
            rows = self._factors.checked(draws.scores[first], draws.states[first], whole=True)
            values, errors, invalid = _solved(solve, rows, masses.sum(0))
            mean = masses.sum(0) @ values
            margin = student_interval(REPLICATES * masses @ (values - mean), _CONFIDENCE)[1]
            margin = np.hypot(margin, _UNSEEN * (heaviest[:, None] * np.abs(values - mean)).max(0))
            if _meets(margin, mean, foremost, goal) or count >= _MOST_DRAWS:
                lost = _lost(draws.invalid + invalid, values, is_probability)
                return Average(mean, margin + masses.sum(0) @ errors + lost)
            count = min(_GROWTH * count, _MOST_DRAWS)

    def _by_fit(
        self, mixture: Mixture, solve: SolveUnits, is_probability: Array, foremost: Sequence[int], goal: float
    ) -> Average:
        count = _FIRST_SOLVES
        size = _FIRST_DRAWS
        may_shift = True
        solved = None
        while True:
            if solved is None:
                solves = self._draw(mixture, count, self._factors.seed + 1, whole=True)
                solved = _solved(solve, solves.rows, solves.weights)
                values, errors, invalid = solved
                columns = leading_columns(values, solves.weights, list(foremost), _MOST_FITS)
                fit = self._fit(solves, values[:, columns], is_probability[columns]) if columns else None
            if fit and may_shift:
                may_shift = False
                shifted = self._toward_tails(mixture, fit, [column in foremost for column in columns])
                if shifted is not mixture:
                    mixture = shifted
                    solved = None
                    continue
            draws = self._draw(mixture, size, self._factors.seed)
            mean, of_solves, of_draws = self._calibrated(solves, values, columns, fit, draws)
            margin = np.hypot(of_solves, of_draws)
            if not _meets(margin, mean, foremost, goal):
                if not _meets(of_draws, mean, foremost, goal / 2) and size < _MOST_DRAWS:
                    size = min(_GROWTH * size, _MOST_DRAWS)
                    continue
                if not _meets(of_solves, mean, foremost, goal / 2) and count < _MOST_SOLVES:
                    count = min(_GROWTH * count, _MOST_SOLVES)
                    solved = None
                    continue
            lost = _lost(draws.invalid + invalid, values, is_probability)
            return Average(mean, margin + solves.weights @ errors + lost)

    def _fit(self, solves: _Units, values: Array, is_probability: Array) -> ExactFit | None:
        # With a history, a probability comes multiplied by the evidence, which may be a density.
        link = Link(values, is_probability & (values.max(0) <= 1))
        basis = Basis(
            self._arguments(solves),
            solves.weights,
            np.zeros(len(values), int),
            link.unsaturated(values)[:, 0],
        )
        return ExactFit(basis, values, link) if basis.can_fit else None

    def _toward_tails(self, mixture: Mixture, fit: ExactFit, matters: list[bool]) -> Mixture:
        """The mixture, with a normal law added about where each mean that matters comes from, if that is in a
        tail.
        """
        first = mixture
        law = self._factors.law
        shifts: dict[int, Normal] = {}
        for _ in range(_SHIFTS):
            draws = self._draw(mixture, _FIRST_DRAWS, self._factors.seed)
            parts = draws.weights[:, None] * np.abs(fit.link.inverse(fit.predict(self._arguments(draws))))
            in_tail = [
                column
                for column in np.flatnonzero(matters).tolist()
                if parts[:, column].any()
                and effective_share(parts[:, column] / parts[:, column].max()) < _IN_A_TAIL
            ]
            if not in_tail:
                break
            for column in in_tail:
                centre = parts[:, column] @ draws.scores / parts[:, column].sum()
                shifts[column] = Normal.about(
                    law.tempered(_TEMPERING_POWER) if law.variables else law, centre
                )
            mixture = [(part, share / 2) for part, share in first] + [
                (shift, 0.5 / len(shifts)) for shift in shifts.values()
            ]
        return mixture

    def _calibrated(
        self, solves: _Units, values: Array, columns: list[int], fit: ExactFit | None, draws: _Units
    ) -> tuple[Array, Array, Array]:
        """The means, and the margins that the solves and the draws leave."""
        weights = solves.weights
        calibration = None
        of_draws = np.zeros(values.shape[1])
        if fit:
            held_out = fit.link.inverse(fit.held_out)
            useful = worth_using(held_out, values[:, columns], weights)
            predicted = fit.link.inverse(fit.predict(self._arguments(draws)))
            calibration = calibrate(
                weights, held_out[:, useful], draws.weights, predicted[:, useful], draws.replicate
            )
        weights = calibration.weights if calibration else weights
        mean = values[0] + weights @ (values - values[0]) / weights.sum()
        parts = weights[:, None] * (values - mean)
        if calibration:
            slopes, parts = calibration.regress(parts)
            of_draws = calibration.error_of_draws(slopes, _CONFIDENCE)[1]
        by_replicate = REPLICATES * (solves.replicate == np.arange(REPLICATES)[:, None]) @ parts
        of_solves = np.hypot(student_interval(by_replicate, _CONFIDENCE)[1], _UNSEEN * np.abs(parts).max(0))
        return mean, of_solves, of_draws


@lru_cache(maxsize=8)
def _sobol_points(count: int, dimensions: int, seed: int, replicates: int) -> Array:
    """Every row of an exact solver takes the same, so that its errors change smoothly from row to row."""
    return unit_rows("sobol", count, dimensions, seed, Purpose.UNITS, replicates)


def _solved(solve: SolveUnits, rows: Rows, weights: Array) -> tuple[Array, Array, float]:
    """The units' values and errors, with the heaviest unit's in place of any that could not be solved; and
    the weight of those.
    """
    values, errors = solve(rows.values, rows.count, weights > _MOST_INVALID)
    failed = np.isnan(values[:, 0])
    if weights[failed].sum() > _MOST_INVALID:
        solve(rows.values, rows.count, failed)
    stand_in = np.where(failed, weights.argmax(), np.arange(len(failed)))
    return values[stand_in], errors[stand_in], float(weights[failed].sum())


def _lost(probability: float, values: Array, is_probability: Array) -> Array:
    """What units with no result could add to each mean."""
    largest = np.abs(values).max(0)
    return probability * np.where(is_probability & (largest > 0), np.maximum(largest, 1), largest)


def _meets(margin: Array, mean: Array, columns: Sequence[int], goal: float) -> bool:
    return all(margin[column] <= goal * abs(mean[column]) + _NEGLIGIBLE for column in columns)
