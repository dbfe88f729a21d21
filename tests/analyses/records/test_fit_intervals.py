"""Fits whose likelihood is no parabola: bent ridges, walls, boundaries and ridges with no top. Each is set
against a likelihood that is written out here, and profiled by SciPy.
"""

import numpy as np
import pytest
from scipy import optimize, stats

import mspm_uq as uq
from mspm_uq.analyses.records.likelihood import Likelihood
from mspm_uq.solvers.base import Unsupported

FALL = stats.chi2.ppf(0.95, 1) / 2
SHAPE, SCALE, RATE = (f"lognormal(p5={a}, p95={b})" for a, b in ((0.5, 6), (3, 300), (0.001, 1)))


def lives(factors, timing, time, event=None, **more):
    values = {"time": time, "event": np.ones(len(time)) if event is None else event}
    return uq.Study(
        factors=factors,
        model={"states": ["up", "down"], "failed": "down"},
        transitions={"fail": {"from": "up", "to": "down", **timing}},
        records={"learn": list(factors), "values": values},
        run={"horizon": 50},
    ).replace(more)


def top(log_likelihood, start):
    with np.errstate(all="ignore"):
        for _ in range(2):
            found = optimize.minimize(
                lambda x: -np.nan_to_num(log_likelihood(*x), nan=-1e99, neginf=-1e99),
                start,
                method="Nelder-Mead",
                options={"fatol": 1e-9, "xatol": 1e-7},
            )
            start = found.x
    return -found.fun, found.x


def assert_profile_intervals(fit, log_likelihood, names=None):
    """At each end that is inside its factor's range, the profile must have fallen by 1.92."""
    estimates = [parameter["estimate"] or 1e-3 for parameter in fit["parameters"].values()]
    height, best = top(log_likelihood, estimates)
    assert fit["minus_2_log_likelihood"] == pytest.approx(-2 * height, abs=0.006)
    ends = 0
    for index, (name, parameter) in enumerate(fit["parameters"].items()):
        for end in filter(None, parameter["ci"] if not names or name in names else ()):
            others = np.delete(best, index)
            for value in np.linspace(best[index], end, 6)[1:]:
                held, others = top(
                    lambda *x, i=index, v=value: log_likelihood(*np.insert(x, i, v)), others + 1e-3
                )
            assert height - held == pytest.approx(FALL, abs=0.02), (name, end)
            ends += 1
    assert ends


def weibull(k, scale, time, event=1):
    return np.sum(event * np.log(k / scale * (time / scale) ** (k - 1)) - (time / scale) ** k)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"correlation.pairs": [["k", "s", 0.6]]},
        {"factors.k": {"pool": [SHAPE, "gamma(shape=2, scale=2)"]}},
    ],
)
def test_a_few_lives_get_profile_intervals_whatever_their_priors(changes):
    time, event = np.array([7.0, 12, 21, 25, 25, 25]), np.array([1, 1, 1, 0, 0, 0])
    study = lives({"k": SHAPE, "s": SCALE}, {"time": "weibull(shape=k, scale=s)"}, time, event, **changes)
    assert_profile_intervals(uq.fit(study).fit, lambda k, s: weibull(k, s, time, event))


def test_many_lives_keep_the_symmetric_interval():
    rate = uq.fit(lives({"q": RATE}, {"rate": "q"}, np.linspace(1, 19, 400))).fit["parameters"]["q"]
    assert rate["ci"] == pytest.approx(0.1 * np.exp(np.array([-1.96, 1.96]) / 20), rel=1e-3)


def test_a_step_stress_test_is_followed_along_its_bent_ridge():
    """The load rises at 60, 90 and 110. The exposure is cumulative, with a power of the load."""
    time = np.array([71.5, 84, 93.5, 99, 104.5, 108, 111.5, 113, 116, 118.5, 121, 124, 129.5])
    starts, lengths, loads = np.array([[0, 60, 90, 110], [60, 30, 20, np.inf], [4, 6, 8, 10]])

    def log_likelihood(k, a, p):
        paces = (loads / a) ** p
        exposure = np.clip(time[:, None] - starts, 0, lengths) @ paces
        return weibull(k, 1, exposure) + np.log(paces[starts.searchsorted(time) - 1]).sum()

    study = lives(
        {"k": SHAPE, "a": SCALE, "p": "uniform(low=0, high=15)"}, {"rate": "k * a * p"}, time
    ).replace(
        {
            "curves.load": {"x": starts.tolist(), "y": loads.tolist(), "between": "step"},
            "transitions.fail": {
                "from": "up",
                "to": "down",
                "time": "weibull(shape=k, scale=1)",
                "pace": "(load(age) / a)**p",
            },
        }
    )
    fit = uq.fit(study).fit
    assert_profile_intervals(fit, log_likelihood, ["p"])
    assert not fit["notes"]
    # The standard error is that of the exact curvature, which a wide stencil would overstate.
    best = top(log_likelihood, [parameter["estimate"] for parameter in fit["parameters"].values()])
    beside = [
        top(lambda k, a, d=d: log_likelihood(k, a, best[1][2] + d), best[1][:2])[0] for d in (-0.05, 0.05)
    ]
    assert fit["parameters"]["p"]["stderr"] == pytest.approx(
        0.05 / (2 * best[0] - sum(beside)) ** 0.5, rel=0.05
    )


@pytest.mark.parametrize(
    ("law", "parameters"),
    [("normal(mean=m, sd=s)", {}), ("normal(mean=m, sd=width)", {"parameters.width": "s"})],
)
def test_a_normal_life_may_be_as_wide_as_its_records(law, parameters):
    time = np.array([9.0, 17, 24, 28, 33, 41, 46, 58])
    factors = {"m": "lognormal(p5=50, p95=200)", "s": "lognormal(p5=1, p95=20)"}
    study = lives(factors, {"time": "normal(mean=m + 100, sd=s)"}, time)
    study = study.replace({"transitions.fail.time": law, "run.samples": 64, **parameters})

    def log_likelihood(m, s):
        return (stats.norm.logpdf(time, abs(m), s) - stats.norm.logcdf(abs(m) / s)).sum()

    result = uq.run(study)
    assert_profile_intervals(result.fit, log_likelihood, ["s"])
    (m, s), weight = result.posterior.draws.values.T, result.posterior.weight.values
    failure = weight @ (1 - stats.norm.sf(50, m, s) / stats.norm.cdf(m / s))
    assert result.summary["failure"]["mean"] == pytest.approx(failure, rel=0.01)


def with_threshold(time, law, factors):
    return uq.Study(
        factors=factors | {"free": "uniform(low=0, high=60)"},
        model={"states": ["new", "up", "down"], "failed": "down"},
        transitions={
            "wait": {"from": "new", "to": "up", "time": "fixed(value=free)"},
            "fail": {"from": "up", "to": "down", "time": law},
        },
        records={"learn": [*factors, "free"], "values": {"time": time, "event": [1] * len(time)}},
        run={"horizon": 50},
    )


@pytest.mark.parametrize("as_rate", [False, True])
def test_a_threshold_law_with_a_shape_under_1_has_no_maximum(as_rate):
    study = with_threshold(
        [21, 22.5, 26, 33, 49, 80, 140], "weibull(shape=k, scale=s)", {"k": SHAPE, "s": SCALE}
    )
    if as_rate:
        rate = "k / s * (sojourn / s)**(k - 1)"
        study = study.replace({"transitions.fail": {"from": "up", "to": "down", "rate": rate}})
    fit = uq.fit(study).fit
    assert fit["aic"] is None and "no maximum: it grows without limit as free goes to 21" in fit["notes"][0]


def test_a_threshold_law_with_a_regular_peak_keeps_it():
    time = 20 + stats.weibull_min(2.2, scale=15).ppf((np.arange(30) + 0.5) / 30)
    fit = uq.fit(with_threshold(time, "weibull(shape=k, scale=s)", {"k": SHAPE, "s": SCALE})).fit
    assert_profile_intervals(fit, lambda k, s, free: weibull(k, s, time - free), ["k"])
    assert not fit["notes"]


def test_a_failure_free_time_before_a_constant_rate_is_the_first_failure():
    time = np.array([21, 22.5, 26, 33, 49])
    fit = uq.fit(with_threshold(time, "exponential(rate=q)", {"q": RATE})).fit
    total = (time - 21).sum()
    assert fit["minus_2_log_likelihood"] == pytest.approx(10 * (1 - np.log(5 / total)), abs=0.005)
    free = fit["parameters"]["free"]
    assert free["estimate"] == pytest.approx(21) and free["stderr"] is None
    assert free["ci"] == pytest.approx([21 - total * np.expm1(FALL / 5) / 5, 21], rel=2e-3)
    assert len(fit["notes"]) == 1 and "best as 'free' goes to 21" in fit["notes"][0]


@pytest.mark.parametrize("high", ["b", "a + b"])
def test_the_limits_of_a_uniform_life_are_told_apart(high):
    factors = {"a": "lognormal(p5=1, p95=10)", "b": "lognormal(p5=20, p95=200)"}
    fit = uq.fit(lives(factors, {"time": f"uniform(low=a, high={high})"}, [12, 15, 19, 24, 30])).fit
    assert fit["minus_2_log_likelihood"] == pytest.approx(10 * np.log(18), abs=0.01)
    assert fit["parameters"]["a"]["ci"] == pytest.approx([30 - 18 * np.exp(FALL / 5), 12], rel=0.01)
    assert fit["notes"] and all("boundary" in note for note in fit["notes"])


def test_a_rate_at_zero_may_leave_it_while_another_is_profiled():
    time = np.array([1.0, 2, 4, 7, 13, 30])
    fit = uq.fit(lives({"q": RATE, "r": RATE}, {"rate": "q + r * age"}, time)).fit
    assert fit["parameters"]["r"]["estimate"] == 0

    def log_likelihood(q, r):
        return np.sum(np.log(abs(q) + abs(r) * time) - abs(q) * time - abs(r) * time**2 / 2)

    assert_profile_intervals(fit, log_likelihood)


@pytest.mark.parametrize(
    ("rate", "priors"),
    [
        ("x * y", [RATE, SHAPE]),
        ("x + y", ["lognormal(median=1e-9, error_factor=2)", RATE]),
        ("exp(x + 2 * y)", ["normal(mean=0, sd=10)"] * 2),
        ("x**y", ["uniform(low=0, high=1)", SHAPE]),
    ],
)
def test_only_the_factors_that_stand_in_for_each_other_are_named(rate, priors):
    time = np.arange(2.0, 30)
    factors = {"k": SHAPE, "x": priors[0], "y": priors[1]}
    fit = uq.fit(lives(factors, {"time": f"weibull(shape=k, scale=1 / ({rate}))"}, time)).fit
    assert len(fit["notes"]) == 1 and "cannot tell 'x', 'y' apart" in fit["notes"][0]
    alone = uq.fit(lives({"k": SHAPE, "s": SCALE}, {"time": "weibull(shape=k, scale=s)"}, time)).fit
    assert fit["parameters"]["k"]["ci"] == pytest.approx(alone["parameters"]["k"]["ci"], rel=0.02)
    assert fit["parameters"]["k"]["stderr"] == pytest.approx(alone["parameters"]["k"]["stderr"], rel=0.02)
    assert fit["parameters"]["x"]["ci"] == fit["parameters"]["y"]["ci"] == [None, None]


def test_a_limit_of_the_solver_is_no_limit_of_the_likelihood(monkeypatch):
    """The rate is best at 0.1, and its interval reaches 0.23."""
    by_record = Likelihood.by_record
    study = lives({"q": RATE}, {"rate": "q"}, [4, 8, 12, 16]).replace({"run.samples": 16})

    def give_up_above(most):
        def limited(solver, rows, stop):
            if (solver.values(rows) > most).any():
                raise Unsupported("too stiff")
            return by_record(solver, rows, stop)

        monkeypatch.setattr(Likelihood, "by_record", limited)

    give_up_above(0.15)
    fit = uq.fit(study).fit
    assert fit["parameters"]["q"]["ci"][1] is None and "left open" in fit["notes"][0]
    with pytest.raises(uq.StudyError, match="too stiff"):
        uq.run(study)
    give_up_above(0.06)
    with pytest.raises(uq.StudyError, match="too stiff"):
        uq.fit(study)
    give_up_above(2)
    assert "left out of the posterior" in uq.run(study).warnings[0]


def test_one_row_for_each_unit_must_say_whether_it_is_a_life_or_a_visit():
    rows = {"unit": list(range(6)), "time": [3, 6, 9, 12, 13, 15], "state": ["up"] * 3 + ["down"] * 3}
    keys = lives({"q": RATE}, {"rate": "q"}, [1]).to_dict()
    records = {"values": rows, "learn": ["q"]}
    with pytest.raises(uq.StudyError, match="records.exact: each unit has one row"):
        uq.fit(uq.Study(**keys | {"records": records}))
    fit = uq.fit(uq.Study(**keys | {"records": records | {"exact": ["down"]}})).fit
    assert fit["parameters"]["q"]["estimate"] == pytest.approx(3 / 58, rel=1e-4)


def test_visits_that_part_the_failed_from_the_working_bound_the_scale():
    """Ever steeper laws fit ever better, with any scale between the two groups."""
    visits = {"unit": list(range(6)), "time": [3, 6, 9, 12, 13, 15], "state": ["up"] * 3 + ["down"] * 3}
    keys = lives({"k": SHAPE, "s": SCALE}, {"time": "weibull(shape=k, scale=s)"}, [1]).to_dict()
    fit = uq.fit(uq.Study(**keys | {"records": {"values": visits, "exact": [], "learn": ["k", "s"]}})).fit
    assert fit["minus_2_log_likelihood"] == pytest.approx(0, abs=0.005)
    low, high = fit["parameters"]["s"]["ci"]
    assert low < 9 and high > 12 and fit["parameters"]["k"]["ci"][1] is None


def test_a_ridge_that_rises_towards_a_simpler_law_bounds_its_factors():
    """A Lomax life tends to the exponential as its factors grow. These lives are less spread still."""
    time = np.array([3.0, 5, 9, 11, 16, 24])
    fit = uq.fit(lives({"k": SHAPE, "s": SCALE}, {"rate": "k / (s + age)"}, time)).fit
    assert len(fit["notes"]) == 1 and "'k' goes to inf while 's' goes to inf" in fit["notes"][0]
    height = -6 * (1 + np.log(time.mean()))
    assert fit["minus_2_log_likelihood"] == pytest.approx(-2 * height, abs=0.01)
    low, high = fit["parameters"]["k"]["ci"]
    held, _ = top(lambda s: stats.lomax.logpdf(time, low, scale=s).sum(), [10])
    assert high is None and height - held == pytest.approx(FALL, abs=0.02)


@pytest.mark.parametrize("law", ["normal(mean=m, sd=s)", "truncnorm(mean=m, sd=s, low=0)"])
def test_lives_more_spread_than_any_normal_law(law):
    """A normal law's mean stops at 0. A truncated one's goes far out, and must still be bounded above."""
    time = np.array([1.0, 2, 3, 7, 19, 60])
    fit = uq.fit(lives({"m": "normal(mean=10, sd=20)", "s": SCALE}, {"time": law}, time)).fit
    mean = fit["parameters"]["m"]
    if law.startswith("normal"):
        assert mean["estimate"] == 0
        assert fit["parameters"]["s"]["estimate"] == pytest.approx(np.sqrt(np.mean(time**2)), rel=2e-3)
    high = mean["ci"][1]
    held, _ = top(lambda s: (stats.norm.logpdf(time, high, s) - stats.norm.logcdf(high / s)).sum(), [30])
    assert -fit["minus_2_log_likelihood"] / 2 - held == pytest.approx(FALL, abs=0.03)


def test_a_ridge_that_bends_away_from_the_straight_line_gets_a_profile_interval():
    time, event = np.array([4.0, 9, 14, 20, 20, 20]), np.array([1, 1, 1, 0, 0, 0])
    for scaled in (time, time**0.5 * 4):
        study = lives({"k": SHAPE, "scale": SCALE}, {"time": "weibull(shape=k, scale=scale)"}, scaled, event)
        assert_profile_intervals(uq.fit(study).fit, lambda k, scale, t=scaled: weibull(k, scale, t, event))
