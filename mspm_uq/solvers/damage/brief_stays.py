"""States that are left within a small part of a time step, such as a leak that is soon noticed, or a repair.

The trapezoidal rule of `march.py` would need steps shorter than the stay. Product integration does not
(Linz, 1985): the density of entries is taken as a polynomial in each step, and is integrated exactly against
the law of the stay. The polynomial is the one that has the right mass in this step and in the few before it.

For each exit, let H(u) be the number of firings still to come after a sojourn u, and J(u) the integral of H
from u on. Summed over all who have entered, H gives the firings that are *pending* at a node. The firings in
a step are what its entries bring, less the rise in those pending. J gives their mean time in the same way.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.damage import effort
from mspm_uq.solvers.damage.dormancy import Dormancy
from mspm_uq.solvers.damage.polynomials import DEGREE, Piecewise
from mspm_uq.solvers.damage.row import TINY, Row, Totals
from mspm_uq.solvers.damage.time_grid import TIME_DIGITS, TimeGrid
from mspm_uq.solvers.hazards.quadrature import gauss
from mspm_uq.solvers.lowering.timeline import INSPECT, SEE
from mspm_uq.solvers.probability.arrays import TIMES, of_law

_BRIEF = 0.01
"""A stay is brief if half of all stays end within this share of the horizon. It is a free choice, which bears
on the speed: either rule converges for any stay.
"""
_TERMS = 4
"""Of the polynomial in a step. It is a cubic, where three steps come before."""
_MOST_RATIO = 4.0
"""Between the widths of two steps that share a polynomial. Far narrower ones would amplify their errors."""
_SOJOURNS = np.geomspace(1e-30, 1, 400)
"""Edges of the tables' cells, as shares of the horizon. They are graded, for a hazard with a pole at 0."""
_CUMULATIVE_HAZARDS = np.concatenate([[TINY], np.geomspace(1e-12, 1, 60), np.arange(1.5, 40, 0.5)])
"""The cells also end where a law reaches these, so that they resolve it however narrow it is."""
_MOST_IMBALANCE = 1e-8
"""Between the tabulated firings and the loss of survival. With more, the tables are not used."""
_NEGLIGIBLE = 1e-15
"""The share of an exit's firings that may come after its table has ended."""
_SHAPE_DIGITS = 9
"""Two steps whose neighbours lie alike to so many decimals, in their own widths, share their responses."""


class BriefStay:
    """The tables of H and J for one state. Their *columns* are H for each exit, and then J for each."""

    def __init__(self, row: Row, state: int, edges: Array, densities: Array, unended: float) -> None:
        """`densities` of the firings are (exits, cells, Gauss points). `unended` outlasts the horizon."""
        self.state = state
        self.exits = row.exits_of(state)
        self.unended = unended
        fired = Piecewise.integral(edges, densities)
        to_come = fired.heights[:, -1:] - fired.heights
        matters = (to_come > _NEGLIGIBLE * to_come[:, :1]).any(0)
        cells = max(int(matters.sum()), 1)
        edges = edges[: cells + 1]
        self.reach = float(edges[-1])
        """The sojourn after which nothing is pending."""
        points = _gauss_points(edges)
        tails = _remainder(Piecewise.integral(edges, densities[:, :cells]))
        integrals = _remainder(Piecewise.integral(edges, _every_row(tails, points)))
        self._columns = Piecewise(
            edges,
            np.concatenate([tails.coefficients, integrals.coefficients]),
            np.concatenate([tails.heights, integrals.heights]),
        )
        self.on_entry = self._columns.heights[:, 0]
        """The columns at a sojourn of 0."""
        values = _every_row(self._columns, points)
        self._moments = [Piecewise.integral(edges, values * points**power) for power in range(_TERMS)]

    def after_instant(self, lags: Array) -> Array:
        """(lags, columns): what is pending so long after a unit entered."""
        return _every_row(self._columns, lags).T

    def after_step(self, lags: Array, width: float) -> Array:
        """(lags, columns, powers): what is pending so long after the end of a step.

        The entries have the density x ** power, where x runs back from 0 at the step's end to 1 at its start.
        """
        nodes, weights = gauss(DEGREE)
        values = _every_row(self._columns, lags[:, None] + width * nodes)
        found = values @ (weights[:, None] * np.vander(nodes, _TERMS, increasing=True))
        # Close to the step, the columns change too fast for Gauss's rule, so their own moments are used.
        for at in np.flatnonzero(lags < width / 2):
            ends = np.array([lags[at], lags[at] + width])
            moments = np.hstack([np.diff(_every_row(table, ends)) for table in self._moments])
            x = np.polynomial.Polynomial([-lags[at] / width, 1 / width])
            for power in range(_TERMS):
                in_sojourn = (x**power).coef
                found[:, at, power] = moments[:, : len(in_sojourn)] @ in_sojourn / width
        return found.swapaxes(0, 1)


def brief_stay(row: Row, state: int) -> BriefStay | None:
    """The tables of a state that carries no damage, if it is brief, and its exits go by the sojourn alone."""
    numbers = row.exits_of(state)
    varying = row.damage.changing | {"age", "sojourn"}
    if not numbers or row.exits_of(state, finds=True):
        return None
    if any(part.names & varying for part in row.multipliers(numbers)):
        return None
    leaving = np.array([not row.roles.staying[number] for number in numbers])
    cumulative, _ = _hazards(row, numbers, np.array([_BRIEF, 1]) * row.horizon)
    soon, unended = np.exp(-cumulative[leaving].sum(0))
    if not soon < 0.5:
        return None

    edges = np.append(0, _SOJOURNS * row.horizon)
    for number in numbers:
        if law := row.exits[number].timing.law:
            quantiles = of_law(law, row.values, _CUMULATIVE_HAZARDS, TIMES)[0]
            edges = np.union1d(edges, quantiles[(quantiles > edges[1]) & (quantiles < row.horizon)])
    cumulative, rates = _hazards(row, numbers, _gauss_points(edges))
    survival = np.exp(-cumulative[leaving].sum(0))
    densities = np.where(survival > 0, rates, 0) * survival
    row.spend(effort.BRIEF_TABLES)
    if not np.isfinite(densities).all():
        return None
    ended = (densities[leaving] @ gauss(DEGREE)[1] @ np.diff(edges)).sum()
    if abs(ended + unended - 1) > _MOST_IMBALANCE:
        return None
    return BriefStay(row, state, edges, densities, float(unended))


def _hazards(row: Row, numbers: list[int], sojourns: Array) -> tuple[Array, Array]:
    """The cumulative hazard and the hazard of each exit, along a new first axis."""
    found = np.zeros((2, len(numbers), *sojourns.shape))
    for at, number in enumerate(numbers):
        law = row.exits[number].timing.law
        multiplier = float(row.multiplier(number, {}))
        if not law:
            found[0, at] = multiplier * sojourns
            found[1, at] = multiplier
        elif multiplier > 0:
            found[:, at] = multiplier * of_law(law, row.values, sojourns)
    return found[0], found[1]


def _gauss_points(edges: Array) -> Array:
    return edges[:-1, None] + np.outer(np.diff(edges), gauss(DEGREE)[0])


def _remainder(integral: Piecewise) -> Piecewise:
    """The integral from each point to the last edge."""
    return Piecewise(integral.edges, -integral.coefficients, integral.heights[:, -1:] - integral.heights)


def _every_row(table: Piecewise, at: Array) -> Array:
    """All its functions at these points, along a new first axis."""
    rows = np.arange(len(table.heights))
    points = np.tile(at.ravel(), len(rows))
    return table.at(points, rows.repeat(at.size)).reshape(len(rows), *at.shape)


class BriefVisits:
    """A `Part`: the visits to one brief state, by units whose flaws have one birth."""

    def __init__(self, row: Row, stay: BriefStay, dormancy: Dormancy, grid: TimeGrid, birth: int) -> None:
        self.birth = birth
        self._row = row
        self._stay = stay
        self._dormancy = dormancy
        self._grid = grid
        self._widths = np.diff(grid.times)
        nodes = len(grid.times)
        self._ends = grid.times.searchsorted(grid.times + stay.reach, "right")
        """For each node, the first at which nothing of its entries is pending."""
        self._pending = np.zeros((2, nodes, len(stay.on_entry)))
        """The columns at each node: of the entries within steps, and of those at single nodes."""
        self._masses = np.zeros((2, nodes))
        """In the same two rows: what entered in the step before each node, and at the node."""
        self._kept = np.ones(nodes - 1)
        """The share of the units that each step keeps. Only what was seen makes it differ from 1."""
        self._reached = 0
        self._first_shared = 0
        """The first step that the current polynomial is fitted to."""
        self._response = np.empty(0)
        """(later nodes, columns): what a unit that enters within the current step leaves pending."""
        self._by_shape: dict[bytes, Array] = {}
        reached = float((self._ends - np.arange(nodes)).sum())
        row.spend(
            effort.BRIEF_STEP.per_call * nodes + effort.BRIEF_STEP.per_item * len(stay.on_entry) * reached
        )

    def _advance(self, last: int) -> None:
        """Begins each step up to this one, as if nothing entered in it."""
        for step in range(self._reached, last + 1):
            if step in self._grid.instants:
                self._kept[step] = self._share_kept(self._grid.instants[step])
                self._pending[:, step + 1 :] *= self._kept[step]
                self._first_shared = step + 1
                continue
            width = self._widths[step]
            if not width / _MOST_RATIO <= self._widths[step - 1] <= width * _MOST_RATIO:
                self._first_shared = step
            first = max(self._first_shared, step + 1 - _TERMS)
            responses = self._responses(first, step)
            earlier = self._masses[0, first + 1 : step + 1]
            self._pending[0, step + 1 : self._ends[step + 1]] += responses[..., :-1] @ earlier
            self._response = responses[..., -1]
        self._reached = max(self._reached, last + 1)

    def _responses(self, first: int, step: int) -> Array:
        """(later nodes, columns, steps from `first`): what this step leaves pending, per mass in each."""
        times = self._grid.times
        width = self._widths[step]
        around = times[first : self._ends[step + 1]] - times[step + 1]
        # Most steps have the same neighbourhood as some step before them.
        key = np.append(around / width, [np.log(width), step - first]).round(_SHAPE_DIGITS).tobytes()
        if key not in self._by_shape:
            count = step + 1 - first
            powers = np.arange(1, count + 1)
            x = -around[: count + 1, None] / width
            masses_of_powers = -np.diff(x**powers, axis=0) / powers
            by_power = self._stay.after_step(around[count:], width)[..., :count]
            self._by_shape[key] = by_power @ np.linalg.inv(masses_of_powers)
        return self._by_shape[key]

    def _share_kept(self, index: int) -> float:
        """The chance of what was seen at this step of the timeline, for a unit in the state."""
        row = self._row
        state = self._stay.state
        kind = row.line.steps["kind"][index]
        if kind == INSPECT:
            return float(row.line.outcome_weights(index, state)[0])
        if kind != SEE:
            return 1.0
        seen = row.sighting(index)
        if state not in seen.states:
            return 0.0
        if seen.damage is None:
            return 1.0
        return self._dormancy.chance(self.birth, self._dormancy.steps.index(index))

    def _by_exit(self, values: Array) -> Array:
        """Widens a last axis over the state's exits to one over all the model's."""
        found = np.zeros((*values.shape[:-1], len(self._row.exits)))
        found[..., self._stay.exits] = values
        return found

    def _in_steps(self, first: int, last: int) -> tuple[Array, Array]:
        """The firings, and their lateness, as (2, steps, exits). The first axis is that of `_pending`."""
        count = len(self._stay.exits)
        widths = self._widths[first:last, None]
        before = self._pending[:, first:last]
        after = self._pending[:, first + 1 : last + 1]
        brought = self._masses[:, first + 1 : last + 1, None] * self._stay.on_entry
        # What enters at the node that ends a step was not pending within it.
        within = after.copy()
        within[1] -= brought[1]
        fall = np.where(widths > 0, before + brought - after, 0)
        trapezoids = widths * (before + within)[..., :count] / 2
        return fall[..., :count], fall[..., count:] - trapezoids

    def firings(self, step: int) -> Array:
        self._advance(step)
        return self._by_exit(self._in_steps(step, step + 1)[0].sum((0, 1)))

    def lateness(self, step: int) -> Array:
        """Only units that entered at one node count. The others leave about as evenly as they came."""
        return self._by_exit(self._in_steps(step, step + 1)[1][1, 0])

    def first_firings(self, step: int) -> Array:
        """A unit at the step's start stands for two that enter within the step."""
        found = np.zeros((len(self._row.model.states), len(self._row.exits)))
        fired = (self._stay.on_entry - self._response[0])[: len(self._stay.exits)]
        found[self._stay.state, self._stay.exits] = 2 * fired
        return found

    def past_threshold(self, node: int) -> float:
        return 0.0

    def enter(self, step: int, masses: Array, *, early: bool) -> float:
        """Twice the early mass is spread over the step. Any difference from the late mass is at its end."""
        mass = masses[self._stay.state]
        if mass:
            node = step + 1
            self._masses[1, node] += -mass if early else mass
            if early:
                self._masses[0, node] += 2 * mass
                self._pending[0, node : self._ends[node]] += 2 * mass * self._response
            lags = self._grid.times[node : self._ends[node]] - self._grid.times[node]
            at_node = -mass if early else mass
            self._pending[1, node : self._ends[node]] += at_node * self._after_instant(lags)
        return 0.0

    def _after_instant(self, lags: Array) -> Array:
        key = b"instant" + (lags / self._row.horizon).round(TIME_DIGITS).tobytes()
        if key not in self._by_shape:
            self._by_shape[key] = self._stay.after_instant(lags)
        return self._by_shape[key]

    def totals(self) -> Totals:
        row = self._row
        stay = self._stay
        steps = len(self._widths)
        self._advance(steps - 1)
        entered = self._masses.sum(0)
        for step in range(steps):
            entered[step + 1] += self._kept[step] * entered[step]
        leaving = [at for at, number in enumerate(stay.exits) if not row.roles.staying[number]]
        occupancy = np.zeros((steps + 1, len(row.model.states)))
        occupancy[:, stay.state] = self._pending[..., leaving].sum((0, 2)) + stay.unended * entered
        firings, lateness = self._in_steps(0, steps)
        return Totals(occupancy, self._by_exit(firings.sum(0)), self._by_exit(lateness.sum(0)), 0.0)

    def damage_laws(self, nodes: Array) -> list[list[tuple[Array, Array]]]:
        sizes, weights = self._dormancy.final_law(self.birth)
        masses = np.maximum(self.totals().occupancy[nodes, self._stay.state], 0)
        return [[(sizes, weights * mass)] for mass in masses]
