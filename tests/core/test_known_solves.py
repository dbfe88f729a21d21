"""Interpolation between exact solves: it must hold its stated error, and leave all else to the solver."""

import numpy as np
import pytest
from scipy import integrate, stats

import mspm_uq as uq
from mspm_uq.core.outer import known_solves
from mspm_uq.execution.executor import Executor
from mspm_uq.surrogate.interpolant import Interpolant
from mspm_uq.surrogate.spreading import furthest_apart, standardised

TOLERANCE = 1e-4


def served(function, solved, asked):
    """The rows that are served; their true errors; and the stated ones."""
    values = function(solved)[:, None]
    interpolant = Interpolant(solved, values, 0 * values, np.ones(1, bool), np.full(1, TOLERANCE))
    if (found := interpolant.at(asked)) is None:
        return np.empty(0, int), np.empty(0), np.empty(0)
    return found.rows, np.abs(found.values[:, 0] - function(asked[found.rows])), found.errors[:, 0]


def two_stages(rates):
    first = rates[:, 0]
    second = 3 + rates[:, -1]
    return 1 - (second * np.exp(-first) - first * np.exp(-second)) / (second - first)


@pytest.mark.parametrize(("features", "solves"), [(1, 24), (2, 150), (3, 400)])
def test_a_smooth_output_is_served_within_its_stated_error(features, solves):
    def function(rates):
        return two_stages(rates) * (1 + rates[:, features // 2]) ** -0.5

    rates = np.exp(np.random.default_rng(features).uniform(-3, 0.5, (2000, features)))
    picks = furthest_apart(standardised(rates), solves)
    asked = np.delete(rates, picks, 0)
    rows, errors, stated = served(function, rates[picks], asked)
    assert len(rows) > 0.3 * len(asked)
    assert (errors <= TOLERANCE * function(asked[rows])).all()
    assert (errors <= stated).mean() > 0.98


@pytest.mark.parametrize("features", [1, 2])
@pytest.mark.parametrize("shape", ["jump", "kink", "corner"])
def test_what_is_abrupt_is_left_to_the_solver(features, shape):
    def function(rates):
        total = rates.mean(1)
        abrupt = {"jump": total > 1.43, "kink": np.maximum(total - 1.43, 0), "corner": total > 1.97}[shape]
        return 0.1 * rates[:, 0] + 0.01 * abrupt

    solved, asked = np.split(np.random.default_rng(0).uniform(1, 2, (5000, features)), [60 * features])
    rows, errors, _ = served(function, solved, asked)
    assert len(rows)
    assert (errors <= TOLERANCE * function(asked[rows])).all()


def test_nothing_is_served_between_far_lines_of_solves_or_off_their_relation():
    line = np.linspace(1, 2, 60)
    lines = np.column_stack([np.tile(line, 2), np.repeat([1.0, 2.0], 60)])
    assert not len(served(two_stages, lines, np.array([[1.5, 1.01], [1.5, 1.5]]))[0])
    related = np.column_stack([line, line**2, np.ones(60)])
    asked = np.array([[1.51, 1.51**2, 1], [1.51, 2.0, 1], [1.51, 1.51**2, 1.1]])
    assert served(two_stages, related, asked)[0].tolist() == [0]


@pytest.fixture
def solves(monkeypatch):
    """Takes every solve for a dear one, and counts those of searches."""
    counts = []
    solve = Executor.solve

    def counting(self, stage, solver, work, *arguments, **options):
        counts.append(len(work) * (stage in ("Bounds", "Policies")))
        return solve(self, stage, solver, work, *arguments, **options)

    monkeypatch.setattr(known_solves, "_DEAR_SOLVE", 0)
    monkeypatch.setattr(Executor, "solve", counting)
    return counts


def imprecise(**tables):
    return uq.Study(
        model={"states": ["up", "down"], "failed": ["down"]},
        transitions={"fail": {"from": "up", "to": "down", "rate": "load * exp(heat)"}},
        parameters={"heat": 0},
        factors={"load": "uniform(low=0.01, high=0.05)"},
        imprecise={"heat": {"low": -1, "high": 1}},
        run={"horizon": 10, "points": 11, "samples": 64},
        **tables,
    )


@pytest.mark.parametrize("present", [0, 4])
def test_bounds_are_right_from_a_small_share_of_the_solves(solves, present):
    study = imprecise(history={"seen": [{"time": present, "state": "up"}]}) if present else imprecise()
    result = uq.run(study, threads=1)

    def surviving(heat, time):
        law = stats.uniform(0.01, 0.04)
        return integrate.quad(lambda load: law.pdf(load) * np.exp(-load * np.exp(heat) * time), 0.01, 0.05)[0]

    exact = [1 - surviving(heat, 10) / surviving(heat, present) for heat in (-1, 1)]
    assert result.dataset["bounds_failure"].values[:, -1] == pytest.approx(exact, rel=1e-3)
    low, high = result.dataset["bounds_outer_failure"].values[:, -1]
    assert low <= exact[0] < exact[1] <= high
    assert sum(solves) < 0.1 * 33 * 64


def test_threads_and_resuming_give_the_same_bits(solves, tmp_path):
    first = uq.run(imprecise(), threads=1, out=tmp_path, figures=None).dataset
    for other in (
        uq.run(imprecise(), threads=2),
        uq.run(imprecise(), out=tmp_path, figures=None, resume=True),
    ):
        for name in ("bounds_failure", "bounds_outer_states", "failure_time"):
            np.testing.assert_array_equal(other.dataset[name], first[name])
