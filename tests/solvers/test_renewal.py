"""The deterministic solvers: closed forms, rare events, stiffness, order and error estimates."""

import math

import numpy as np
import pytest
from cases import SIMULATE, assert_covers, assert_within_noise, chain, shipped
from scipy import integrate, linalg, stats

import mspm_uq as uq
from mspm_uq.solvers.base import Fault, Work, running
from mspm_uq.solvers.renewal.assessment import ERROR, VALUE
from mspm_uq.solvers.renewal.solver import RenewalSolver
from mspm_uq.study.posing import pose

TIMES = np.linspace(0, 10, 11)
RENEWAL = {"solver": "renewal"}


def as_law(rate):
    """An exponential that does not take the Markov chain's short cut."""
    return f"weibull(shape=1, scale=1 / {rate})"


@pytest.mark.parametrize("shapes", [(2, 3), (0.5, 0.5), (0.3, 1.2, 2.5), (0.5, 0.2, 0.3, 4)])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
def test_the_error_estimate_bounds_the_error_on_sums_of_gammas(shapes, tolerance):
    study = chain(
        *(f"gamma(shape={shape}, scale=2)" for shape in shapes), run=RENEWAL | {"tolerance": tolerance}
    )
    failure, exact = uq.run(study).failure, stats.gamma(sum(shapes), scale=2).cdf(TIMES)
    assert_covers(failure, exact)
    assert failure.ci[1, -1] - failure.mean[-1] <= tolerance * exact[-1]


@pytest.mark.parametrize("stage", [{"rate": 1.8e-5}, as_law(1.8e-5)], ids=["chain", "renewal"])
@pytest.mark.parametrize("stages", [3, 6])
def test_tiny_probabilities_keep_their_relative_accuracy(stage, stages):
    failure = uq.run(chain(*[stage] * stages, run=RENEWAL)).failure
    exact = stats.gamma(stages, scale=1 / 1.8e-5).cdf(TIMES)
    assert exact[-1] < 1e-12
    np.testing.assert_allclose(failure.mean, exact, rtol=1e-4)
    assert_covers(failure, exact)


def test_a_tiny_reliability_keeps_its_relative_accuracy():
    reliability = uq.run(chain(as_law(4), as_law(4), run=RENEWAL)).reliability
    exact = stats.gamma(2, scale=0.25).sf(TIMES)
    np.testing.assert_allclose(reliability.mean, exact, rtol=1e-4)
    assert_covers(reliability, exact)


@pytest.mark.parametrize(
    "form", [lambda rate: {"rate": rate}, lambda rate: {"time": as_law(rate)}], ids=["chain", "renewal"]
)
@pytest.mark.parametrize(
    ("wear", "repair", "loss"), [(0.1, 2000, 1e-3), (300, 5000, 1e-4), (1e4, 1e-2, 0.02)]
)
def test_stiff_models(form, wear, repair, loss):
    mend = {"mend": {"from": "s1", "to": "s0", **form(repair)}}
    result = uq.run(chain(form(wear), form(loss), transitions=mend, horizon=60, run=RENEWAL))
    generator = np.array([[-wear, wear, 0], [repair, -repair - loss, loss], [0, 0, 0]])
    exact = np.transpose([linalg.expm(generator * time)[0] for time in 6 * TIMES])
    np.testing.assert_allclose(result.states.mean, exact, rtol=1e-4)
    assert_covers(result.states, exact, rounding=1e-9)


def test_a_repair_in_hours_within_a_life_of_decades():
    mend = {"mend": {"from": "s1", "to": "s0", "time": "lognormal(median=8 / 8760, error_factor=3)"}}
    study = chain("weibull(shape=3, scale=12)", {"rate": 5}, transitions=mend, horizon=60, run=RENEWAL)
    exact = uq.run(study)
    assert_within_noise(
        uq.run(study.replace({**SIMULATE, "run.histories": 4e6})).states.mean, exact.states.mean, 4e6
    )
    assert_covers(exact.states, uq.run(study.replace({"run.tolerance": 1e-7})).states.mean.values)


@pytest.mark.parametrize("delay", [2.0, 2.5, math.pi])
def test_fixed_delays_among_continuous_ones(delay):
    study = chain(f"fixed(value={delay})", as_law(0.4), "fixed(value=1.3)", as_law(0.4), run=RENEWAL)
    failure, exact = uq.run(study).failure, stats.gamma(2, scale=2.5).cdf(TIMES - delay - 1.3)
    assert_covers(failure, exact)
    assert failure.mean[-1] == pytest.approx(exact[-1], rel=1e-4)


@pytest.mark.parametrize("delay", ["fixed(value=1.05)", "normal(mean=1.05, sd=1e-5)"])
def test_the_error_is_bounded_when_a_delay_ends_in_the_middle_of_a_cell(delay):
    failure = uq.run(chain("gamma(shape=8, scale=0.1)", delay, run=RENEWAL | {"points": 101})).failure
    assert_covers(failure, stats.gamma(8, scale=0.1).cdf(failure.mean.time.values - 1.05))


@pytest.mark.parametrize("period", [1.0, 0.7, math.e / 10])
def test_periodic_replacement(period):
    renew = {"renew": {"from": "s0", "to": "s0", "time": f"fixed(value={period})"}}
    result = uq.run(chain("weibull(shape=2, scale=5)", transitions=renew, run=RENEWAL))

    def survival(time):
        whole = np.floor(time / period + 1e-9)
        return np.exp(-whole * (period / 5) ** 2 - ((time - whole * period) / 5) ** 2)

    np.testing.assert_allclose(result.reliability.mean, survival(TIMES), rtol=1e-8)
    life = integrate.quad(survival, 0, 10, points=np.arange(0, 10, period), limit=200)[0]
    np.testing.assert_allclose(result.time_in_state.mean, [life, 10 - life], rtol=1e-7)


@pytest.mark.parametrize("clock", ["restart", "continue"])
@pytest.mark.parametrize(("rate", "fatal"), [(0.5, 3), (0.1, 14), (30, 300)])
def test_failure_at_the_nth_shock(clock, rate, fatal):
    shocks = {"rate": rate, "extreme": f"shocks >= {fatal - 1}", "clock": clock}
    failure = uq.run(chain({"rate": 0}, shocks=shocks, run=RENEWAL)).failure
    exact = stats.poisson(rate * TIMES).sf(fatal - 1)
    assert failure.mean[-1] == pytest.approx(exact[-1], rel=1e-4)
    assert abs(failure.mean[-1] - exact[-1]) <= np.ptp(failure.ci[:, -1].values)


def test_a_probability_is_not_blamed_for_shock_counts_that_cannot_be_reached():
    shocks = {"rate": 2, "extreme": "shocks / 4", "clock": "restart"}
    assert uq.verify(chain({"rate": 0.01}, shocks=shocks)).agree


def test_the_order_of_convergence():
    problem = pose(chain(*["gamma(shape=3, scale=0.7)"] * 3))
    solver, exact = RenewalSolver(problem.system, problem.times, 1e-9), stats.gamma(9, scale=0.7).cdf(TIMES)
    attempts = [solver.attempt(solver.stays(np.empty(0)), stride, running())[0] for stride in (1, 2, 4)]
    errors = np.array([np.abs(batch.out[0, VALUE, :11] - exact).max() for batch in attempts])
    bounds = np.array([batch.out[0, ERROR, :11].max() for batch in attempts])
    assert (np.log2(errors[:-1] / errors[1:]) > 5.5).all()
    assert np.log2(bounds[:-1] / bounds[1:]) == pytest.approx([4, 4], abs=0.4)
    assert (errors < bounds).all()


def test_enrichment_is_of_first_order_and_handles_age():
    exact = 1 - math.exp(-1)
    studies = [
        chain({"rate": "0.02 * age"}, run={"solver": "enrichment", "step": step}) for step in (0.2, 0.1, 0.05)
    ]
    results = [uq.run(study).summary["failure"] for study in studies]
    errors = np.array([result["mean"] - exact for result in results])
    assert errors[:-1] / errors[1:] == pytest.approx([2, 2], abs=0.05)
    assert all(result["ci"][0] < exact < result["ci"][1] for result in results)


@pytest.mark.parametrize("clock", ["restart", "continue"])
def test_enrichment_approaches_renewal_under_shocks(clock):
    shocks = {"rate": 0.4, "extreme": "0.02 * min(shocks, 9)", "acceleration": "1 + shocks", "clock": clock}
    study = chain("weibull(shape=2, scale=6)", "uniform(low=1, high=9)", shocks=shocks)
    exact, stepped = uq.run(study), uq.run(study.replace({"run.solver": "enrichment", "run.step": 0.02}))
    for name in ("causes", "time_in_state"):
        assert_covers(getattr(stepped, name), getattr(exact, name).mean.values)


def test_auto_says_which_solver_and_why():
    assert "meets the tolerance" in uq.run(shipped("weld")).summary["solver_reason"]
    aged = uq.run(chain({"rate": "1 if age > 2 * sojourn else 0.1"})).summary
    assert aged["solver"] == "monte-carlo"
    assert "where `age` and `sojourn` meet" in aged["solver_reason"]


def test_auto_simulates_what_renewal_cannot_resolve():
    study = chain({"rate": "0.1 * (1 + sin(1e5 * sojourn))"}, run={"histories": 2000})
    result = uq.run(study)
    assert "too sharply or too often" in result.summary["solver_reason"]
    assert_within_noise(result.failure.mean, -np.expm1(-0.1 * TIMES), 2000)


@pytest.mark.parametrize(
    ("study", "reason"),
    [
        (chain({"rate": "abs(age - 2 * sojourn)"}, run=RENEWAL), "jump or peak"),
        (
            chain({"rate": "x"}, factors={"x": "beta(a=1, b=1)"}, run=RENEWAL | {"redraw": "transition"}),
            "redrawn",
        ),
        (chain("fixed(value=1)", run={"solver": "enrichment", "step": 1e-6}), "lengthen run.step"),
    ],
)
def test_a_named_solver_refuses_and_names_one_that_can(study, reason):
    with pytest.raises(uq.StudyError, match=f'{reason}.*"monte-carlo"'):
        uq.run(study)


@pytest.mark.parametrize("points", [2, 11, 46])
def test_a_block_of_rows_gets_what_each_row_gets_alone(points):
    problem = pose(
        chain(
            "weibull(shape=3, scale=a)",
            "lognormal(median=2, error_factor=3)",
            factors={"a": "uniform(low=1, high=9)"},
        ).replace({"run.points": points})
    )
    solver = RenewalSolver(problem.system, problem.times, 1e-6)
    rows = np.array([9.0, 1.5, 4.0, 0.15])[:, None, None]
    block = solver.solve(Work(rows, np.zeros(4, np.uint64), np.ones(4, int)), running())
    values, errors, efforts = zip(*(solver.solve_row(value, running()) for value in rows[:, 0]), strict=True)
    assert len(set(efforts)) > 1, "some rows should need a finer step than others"
    np.testing.assert_array_equal(block.value, values)
    np.testing.assert_array_equal(block.spread, errors)
    assert block.effort == pytest.approx(sum(efforts))


def test_a_fault_within_a_block_names_its_own_row():
    study = chain("weibull(shape=3, scale=4)", factors={"a": "uniform(low=1, high=2)"})
    problem = pose(study.replace({"transitions.x": {"from": "s0", "to": "s1", "rate": "0.1 + a * sojourn"}}))
    work = Work(np.array([1.0, 2.0, -1.0, 1.0])[:, None, None], np.zeros(4, np.uint64), np.ones(4, int))
    with pytest.raises(Fault, match="transitions.x") as caught:
        RenewalSolver(problem.system, problem.times, 1e-4).solve(work, running())
    assert caught.value.row == 2


def test_the_error_of_a_state_holds_where_its_own_gap_cancels():
    laws = {"s1": "uniform(low=0.27, high=0.82)", "s0": "weibull(shape=0.69, scale=1)"}
    transitions = {to: {"from": "s0", "to": to, "time": law} for to, law in laws.items()}
    transitions["s2"] = {"from": "s1", "to": "s2", "time": "weibull(shape=0.48, scale=1.28)"}
    run = {"horizon": 10, "points": 11, "tolerance": 1e-3}
    study = uq.Study(model={"states": ["s0", "s1", "s2"], "failed": "s2"}, transitions=transitions, run=run)
    fine = uq.run(study.replace({"run.points": 321, "run.tolerance": 1e-4}))
    assert_covers(uq.run(study).states, fine.states.mean.values[:, ::32], rounding=1e-7)
