"""What inspections found, or did not, as evidence, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import mspm_uq as uq

SOLVERS = ["auto", "monte-carlo"]
WEAR, FAIL, POD = 0.05, 0.3, 0.7
MARKOV = uq.Study(
    model={"states": ["ok", "worn", "down"], "failed": ["down"]},
    transitions={
        "wear": {"from": "ok", "to": "worn", "rate": WEAR},
        "fail": {"from": "worn", "to": "down", "rate": FAIL},
    },
    inspections={"look": {"every": 4, "finds": {"worn": {"probability": POD, "to": "ok"}}}},
    run={"horizon": 20, "points": 3, "failure_levels": [], "confidence": 0.9999},
)
MISS = np.diag([1, 1 - POD, 0])
FIND = np.array([[0, 0, 0], [POD, 0, 0], [0, 0, 0]])
WORKS = np.diag([1, 1, 0])
PLANNED = MISS + FIND + np.diag([0, 0, 1])


def look(time, found=False, **more):
    return {"time": time, "inspection": "look", "found": found, **more}


def run(study, solver="auto"):
    return uq.run(study.replace({"run.solver": solver}), threads=1).summary


def assert_holds(estimate, exact, widest=0.1):
    low, high = estimate["ci"]
    assert low - 1e-7 * exact <= exact <= high + 1e-7 * exact
    assert high - low < 2 * widest * exact


def occupancy(steps, end, wear=WEAR):
    """Jointly with what was seen, after pairs of a time and a matrix."""
    generator = np.array([[-wear, wear, 0], [0, -FAIL, FAIL], [0, 0, 0]])
    found = np.array([1.0, 0, 0])
    now = 0
    for time, matrix in [*steps, (end, np.eye(3))]:
        found = found @ linalg.expm(generator * (time - now)) @ matrix
        now = time
    return found


def failure(past, planned):
    found = occupancy([*past, *((time, PLANNED) for time in planned)], 20)
    return found[2] / found.sum()


WORN = np.diag([0, 1, 0])
PASTS = {
    "clean": ({}, [look(5), look(10)], [(5, MISS), (10, MISS)], [14, 18]),
    "a find": ({}, [look(5), look(9, "worn")], [(5, MISS), (9, FIND)], [13, 17]),
    "any find": ({}, [look(9, True)], [(9, FIND)], [13, 17]),
    "not known": ({}, [look(9, [False, "worn"])], [(9, MISS + FIND)], [13, 17]),
    "at the start": ({}, [look(0)], [], [4, 8, 12, 16]),
    "overdue": ({}, [look(3), {"time": 11, "state": ["ok", "worn"]}], [(3, MISS), (11, WORKS)], [15, 19]),
    "missed": ({}, [look(9, state="worn")], [(9, WORN)], [13, 17]),
    "seen and then found": ({}, [{"time": 9, "state": "worn"}, look(9, "worn")], [(9, FIND)], [13, 17]),
    "a first that has passed": ({"inspections.look.first": 1}, [look(10)], [(10, MISS)], [14, 18]),
    "a first to come": ({"inspections.look.first": 11}, [look(10)], [(10, MISS)], [11, 15, 19]),
    "listed times": (
        {"inspections.look.every": False, "inspections.look.at": [2, 10, 12]},
        [look(10)],
        [(10, MISS)],
        [12],
    ),
    "counted from a state": ({"inspections.look.counted_from": "ok"}, [look(5)], [(5, MISS)], [9, 13, 17]),
    "counted, and overdue": (
        {"inspections.look.counted_from": "ok", "inspections.look.when": "age > 0"},
        [look(3, "worn"), {"time": 12, "state": ["ok", "worn"]}],
        [(3, FIND), (12, WORKS)],
        [15, 19],
    ),
    "a find that is left, since a known entry": (
        {"inspections.look.finds.worn.to": False},
        [look(9, "worn"), {"time": 10, "state": "worn", "since": 7}],
        [(10, WORN)],
        [],
    ),
    "a condition": ({"inspections.look.when": "age > 15"}, [look(10)], [(10, MISS)], [18]),
    "another kind": (
        {"inspections.other": {"every": 6, "finds": {"worn": {"probability": POD, "to": "ok"}}}},
        [look(6)],
        [(6, PLANNED), (6, MISS)],
        [10, 12, 14, 18, 18],
    ),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("past", PASTS)
def test_a_markov_model_follows_the_matrix_exponential(past, solver):
    changes, seen, steps, planned = PASTS[past]
    summary = run(MARKOV.replace(changes | {"history.seen": seen}), solver)
    assert_holds(summary["failure"], failure(steps, planned))


@pytest.mark.parametrize("solver", SOLVERS)
def test_only_the_inspections_to_come_are_paid_for(solver):
    changes = {"costs": {"inspections": {"look": 1}, "finds": {"look": 10}}, "inspections.look.when": "1"}
    summary = run(MARKOV.replace(changes | {"history.seen": [look(10, "worn")]}), solver)
    before = [occupancy([], 4), occupancy([(4, PLANNED)], 8)]
    assert_holds(summary["cost"], sum(ok + worn * (1 + 10 * POD) for ok, worn, _ in before))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("by_unit", [[], ["wear"]])
def test_what_was_found_teaches_the_factors(by_unit, solver):
    changes = {
        "factors.wear": {"pool": [0.01, 0.2]},
        "transitions.wear.rate": "wear",
        "history.seen": [look(5, "worn"), look(10)],
        "run.by_unit": by_unit,
    }
    steps = [(5, FIND), (10, MISS), (14, PLANNED), (18, PLANNED)]
    joint = occupancy(steps, 20, 0.01) + occupancy(steps, 20, 0.2)
    assert_holds(run(MARKOV.replace(changes), solver)["failure"], joint[2] / joint.sum())


def test_the_mean_life_goes_on_from_the_last_inspection():
    summary = run(MARKOV.replace({"history.seen": [look(5, "worn")], "run.long_run": True}))
    generator = np.array([[-WEAR, WEAR], [0, -FAIL]])
    period = linalg.expm(4 * generator)
    time_in_period = np.linalg.solve(generator, period - np.eye(2)).sum(1)
    lives = np.linalg.solve(np.eye(2) - period @ PLANNED[:2, :2], time_in_period)
    assert_holds(summary["mean_life"], 5 + lives[0])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_miss_leaves_the_clocks_running(solver):
    start, grow = stats.weibull_min(2, scale=12), stats.weibull_min(3, scale=9)
    changes = {
        "transitions.wear.time": "weibull(shape=2, scale=12)",
        "transitions.fail.time": "weibull(shape=3, scale=9)",
        "inspections.look.every": 50,
        "inspections.look.finds.worn.probability": "1 - exp(-sojourn / 2)",
        "history.seen": [look(5), look(10)],
    }

    def works(time):
        def flawed(entry):
            missed = np.exp(-(max(5 - entry, 0) + max(10 - entry, 0)) / 2)
            return start.pdf(entry) * missed * grow.sf(time - entry)

        return start.sf(time) + integrate.quad(flawed, 0, time, points=[5, 10])[0]

    assert_holds(run(MARKOV.replace(changes), solver)["failure"], 1 - works(20) / works(10))


CRACK = uq.Study(
    model={"states": ["up", "down"], "failed": ["down"]},
    inspections={"look": {"at": [], "finds": {"up": {"probability": "1 - exp(-damage)", "renew": True}}}},
    run={"horizon": 20, "points": 3, "failure_levels": [], "confidence": 0.9999},
)
GROWTH = {
    "factors.speed": "lognormal(mu=-2, sigma=0.6)",
    "damage": {"growth": "speed", "threshold": 3, "redraw": ["speed"]},
}
SPEED = stats.lognorm(0.6, scale=np.exp(-2))


def unnoticed(exposure, fastest):
    """The probability of a speed under `fastest`, and of misses at ages that sum to `exposure`."""
    return integrate.quad(lambda speed: SPEED.pdf(speed) * np.exp(-exposure * speed), 0, fastest)[0]


@pytest.mark.parametrize("solver", SOLVERS)
def test_clean_inspections_favour_slow_flaws(solver):
    summary = run(CRACK.replace(GROWTH | {"history.seen": [look(5), look(10)]}), solver)
    assert_holds(summary["failure"], 1 - unnoticed(15, 3 / 20) / unnoticed(15, 3 / 10))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_find_that_renews_brings_a_new_flaw(solver):
    summary = run(CRACK.replace(GROWTH | {"history.seen": [look(4, "up"), look(10)]}), solver)
    assert_holds(summary["failure"], 1 - unnoticed(6, 3 / 16) / unnoticed(6, 3 / 6))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_find_that_is_left_in_place_favours_fast_flaws(solver):
    changes = {"history.seen": [look(10, "up")], "inspections.look.finds.up.renew": False}
    found = [unnoticed(0, 3 / age) - unnoticed(10, 3 / age) for age in (20, 10)]
    assert_holds(run(CRACK.replace(GROWTH | changes), solver)["failure"], 1 - found[0] / found[1])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("found", "kept"), [(False, 1), ("up", 0.5)])
def test_a_gamma_process_with_a_find_that_repairs_a_part(found, kept, solver):
    changes = {
        "damage": {"gamma": {"shape_rate": 0.6, "scale": 0.3}, "threshold": 3},
        "inspections.look.finds.up": {"renew": False, "damage": "0.5 * damage"},
        "history.seen": [look(10, found)],
    }
    wear = stats.gamma(6, scale=0.3)

    def seen(size):
        return wear.pdf(size) * (-np.expm1(-size) if found else np.exp(-size))

    fails = integrate.quad(lambda size: seen(size) * wear.sf(3 - kept * size), 0, 3)[0]
    assert_holds(run(CRACK.replace(changes), solver)["failure"], fails / integrate.quad(seen, 0, 3)[0])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_reading_before_a_renewal_is_of_the_old_flaw(solver):
    seen = [{"time": 4, "damage": 1, "sd": 0.3}, look(4, "up")]
    assert_holds(run(CRACK.replace(GROWTH | {"history.seen": seen}), solver)["failure"], SPEED.sf(3 / 16))


@pytest.mark.parametrize(
    ("seen", "words"),
    [
        ([{"time": 5, "inspection": "look"}], r"seen.0.found.*write false"),
        ([{"time": 5, "found": False}], r"seen.0.inspection.*name the inspection"),
        ([look(5) | {"inspection": "lok"}], r"seen.0.inspection.*'look'"),
        ([look(5, "ok")], r"seen.0.found.*no find of 'ok'"),
        ([look(5, "nothing")], r"seen.0.found.*no quotes"),
        ([look(5, 0.5)], r"seen.0.found.*expected false"),
        ([look(5, "worn", state="worn")], r"seen.0.state.*before or after"),
        ([look(5, state="down")], r"seen.0.state.*working unit"),
        ([look(5), look(5)], r"seen.1.*twice"),
        ([look(0, "worn")], r"seen.0.*what 'look' found at 0 is impossible"),
    ],
)
def test_a_faulty_sighting_is_refused_by_name(seen, words):
    with pytest.raises(uq.StudyError, match=words):
        run(MARKOV.replace({"history.seen": seen}))


def test_like_units_in_the_records_keep_the_stated_schedule():
    records = {
        "values": {"time": [7, 13, 15], "state": ["down", "ok", "down"], "unit": [1, 2, 3]},
        "learn": ["wear"],
    }
    study = MARKOV.replace(
        {"factors.wear": "lognormal(mu=-3, sigma=1)", "transitions.wear.rate": "wear", "records": records}
    )
    plain, seen = (uq.fit(one).summary["fit"] for one in (study, study.replace({"history.seen": [look(10)]})))
    assert seen["parameters"] == plain["parameters"] and seen["aic"] == plain["aic"]


def test_the_report_says_what_was_found_and_the_saved_study_keeps_it(tmp_path):
    study = MARKOV.replace({"history.seen": [look(5), look(9, "worn")]})
    uq.run(study, out=tmp_path, figures=None)
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "2 inspections, of which 1 found nothing" in report
    assert "every 4; after the last sighting" in report
    assert uq.Result.load(tmp_path).study == study


# Planning again

PLAN = uq.Study(**MARKOV.to_dict(), parameters={"next": 4}, costs={"failure": 1})
WORKING_AT_10 = [{"time": 10, "state": ["ok", "worn"]}]


@pytest.mark.parametrize(
    ("changes", "past", "planned"),
    [
        ({"inspections.look.every": "next"}, [(5, MISS), (10, MISS)], {3: [13, 16, 19], 7: [17]}),
        (
            {"inspections.look.every": False, "inspections.look.at": ["next"]},
            [(5, MISS), (10, MISS)],
            {12: [12], 16: [16]},
        ),
        (
            {"inspections.look.every": "next", "history.seen": WORKING_AT_10},
            [(4, PLANNED), (8, PLANNED), (10, WORKS)],
            {1.5: np.arange(11, 20, 1.5), 7: [15]},
        ),
    ],
    ids=["every", "at", "not listed"],
)
def test_a_policy_leaves_the_past_alone(changes, past, planned):
    changes = {"history.seen": [look(5), look(10)], "policy.minimise": "failure"} | changes
    for choice, times in planned.items():
        summary = run(PLAN.replace(changes | {"policy.choose.next": [choice]}))
        assert_holds(summary["policy"]["failure"], failure(past, times))


@pytest.mark.parametrize(
    ("changes", "mend"),
    [
        ({"transitions.wear.rate": "next / 100"}, "next if age > 10"),
        ({"inspections.look.finds.worn.probability": "next / 10"}, "next if age > 10"),
        ({"inspections.look": {"every": "next", "counted_from": "ok"}}, "list the inspections"),
        (
            {"factors.delay": "uniform(low=0, high=1)", "inspections.look.every": "next + delay"},
            "list the inspections",
        ),
    ],
)
def test_another_choice_that_would_change_the_past_is_refused(changes, mend):
    changes = changes | {"history.seen": WORKING_AT_10, "policy.choose.next": [3, 7]}
    with pytest.raises(uq.StudyError, match=f"policy.choose.next.*{mend}"):
        PLAN.replace(changes)
    assert PLAN.replace(changes | {"run.as_written": ["policy.choose.next"]}).policy


def test_a_choice_of_the_future_alone_is_taken():
    changes = {
        "inspections.look.finds.worn.probability": f"next / 10 if age > 10 else {POD}",
        "history.seen": [look(10)],
        "policy": {"choose": {"next": [3, 7]}, "minimise": "failure"},
    }
    assert_holds(run(PLAN.replace(changes))["policy"]["failure"], failure([(10, MISS)], [14, 18]))
