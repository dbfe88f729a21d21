import numpy as np
import pytest
from cases import SIMULATE, arcs, assert_covers, assert_within_noise, philosophers, shipped, tandem
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import PHILOSOPHERS, TANDEM_CUSTOMERS, TANDEM_FULL
from scipy import stats

import mspm_uq as uq

TIMES = np.linspace(0, 10, 11)


def net(places, transitions, run=None, tables=None, **keys):
    run = {"horizon": 10, "points": 11, "histories": 40_000, **(run or {})}
    return uq.Study(net={"places": places, **keys}, transitions=transitions, run=run, **(tables or {}))


@pytest.mark.parametrize(
    ("study", "exact"),
    [
        (tandem(measures={"customers": "q1 + q2"}), TANDEM_CUSTOMERS),
        (tandem(failed="q1 == 5"), TANDEM_FULL),
        (philosophers(), PHILOSOPHERS),
    ],
)
def test_the_quantitative_verification_benchmarks(study, exact):
    solved, simulated = (uq.run(study.replace(changes)).summary for changes in ({}, SIMULATE))
    assert solved["engine"] == "reachability-graph"
    solved, simulated = (
        found["measures"].get("customers", found["failure"]) for found in (solved, simulated)
    )
    assert solved["mean"] == pytest.approx(exact, abs=1e-8)
    assert abs(simulated["mean"] - exact) < 4.5 * simulated["stderr"]


@st.composite
def markovian_nets(draw):
    """Each transition keeps the number of tokens, so few markings can be reached."""
    names = [f"p{i}" for i in range(draw(st.integers(2, 9)))]
    place, transitions = st.sampled_from(names), {}
    for index in range(draw(st.integers(1, 12))):
        source, target = draw(st.lists(place, min_size=2, max_size=2, unique=True))
        count = draw(st.sampled_from([1, 1, 2]))
        transition = transitions[f"t{index}"] = {"inputs": {source: count}, "outputs": {target: count}}
        if source < target and draw(st.integers(0, 3)) == 0:
            transition |= {
                "immediate": True,
                "weight": draw(st.sampled_from([1, 3, f"1 + {target}"])),
                "priority": draw(st.integers(1, 2)),
            }
        else:
            transition["rate"] = draw(
                st.sampled_from(
                    [0.3, 2, f"0.5 * {source}", f"{source} * {draw(place)} / 3", f"1 / (1 + {target})"]
                )
            )
        transition |= draw(
            st.sampled_from([{}, {}, {}, {"inhibitors": {draw(place): 2}}, {"guard": f"{draw(place)} != 1"}])
        )
    places = {name: draw(st.integers(0, 2)) if index < 3 else 0 for index, name in enumerate(names)}
    failed = draw(st.sampled_from([None, f"{names[-1]} >= 2"]))
    return net(
        places, transitions, {"histories": 10_000}, failed=failed, measures={"m": "(p0 - p1) / 12 + 0.5"}
    )


@settings(max_examples=50)
@given(markovian_nets())
def test_the_simulator_and_the_exact_solver_agree(study):
    exact, simulated = uq.run(study.replace({"run.solver": "renewal"})), uq.run(study.replace(SIMULATE))
    for name in ("failure", "states", "measures", "causes"):
        if getattr(exact, name):
            assert_within_noise(getattr(simulated, name).mean, getattr(exact, name).mean, 10_000, sigmas=5)
    assert_within_noise(simulated.time_in_state.mean / 10, exact.time_in_state.mean / 10, 10_000, sigmas=5)


def test_many_components_by_the_tree_and_by_the_sparse_series():
    for count, changes in ((11, {}), (50, SIMULATE)):
        places = {f"{state}{i}": int(state == "up") for i in range(count) for state in ("up", "down")}
        transitions = {f"fail{i}": arcs(f"up{i}", f"down{i}", rate=0.02 * (i + 1)) for i in range(count)}
        transitions |= {f"mend{i}": arcs(f"down{i}", f"up{i}", rate=0.5) for i in range(count)}
        states = uq.run(net(places, transitions, {"histories": 5000}).replace(changes)).states.mean[1::2]
        rates = 0.02 * np.arange(1, count + 1)[:, None]
        exact = rates / (rates + 0.5) * -np.expm1(-(rates + 0.5) * TIMES)
        assert_within_noise(states, exact, 5000 if changes else 1e22)


def test_many_clocks_run_side_by_side():
    scales = np.linspace(2, 12, 70)
    places = {f"{state}{i}": int(state == "up") for i in range(70) for state in ("up", "down")}
    transitions = {
        f"fail{i}": arcs(f"up{i}", f"down{i}", time=f"weibull(shape=2, scale={scale})", priority=i % 3)
        for i, scale in enumerate(scales)
    }
    states = uq.run(net(places, transitions, {"histories": 5000})).states.mean[1::2]
    assert_within_noise(states, -np.expm1(-((TIMES / scales[:, None]) ** 2)), 5000)


@pytest.mark.parametrize("winner", [3, 7, 8, 69])
def test_a_tie_among_many_clocks_goes_to_the_first_written(winner):
    delays = ["0.4"] * winner + ["0.1 * 3"] + ["0.3"] * (69 - winner)
    transitions = {f"t{i}": arcs("start", f"p{i}", time=f"fixed(value={d})") for i, d in enumerate(delays)}
    places = {"start": 1, **{f"p{i}": 0 for i in range(70)}}
    assert uq.run(net(places, transitions, {"histories": 2})).summary["states"][f"p{winner}"]["mean"] == 1


@pytest.mark.parametrize(
    "failed",
    [
        "a < 2",
        "2 > a",
        "not a >= 2",
        "b - a > 0",
        "4 - (a - c) >= 4",
        "a <= 1 and c < 2",
        "c > 1 or not b < 3",
        "a == 1",
        "a * b == 2",
        "-a > -2",
        "(a - 3) and c",
        "not (a - 2)",
        "1 < b < 3",
    ],
)
def test_no_firing_that_fails_the_net_is_overlooked(failed):
    transitions = {f"{x}{y}": arcs(x, y, rate=0.3) for x, y in ("ab", "ba", "bc", "ca", "ac")}
    study = net({"a": 3, "b": 0, "c": 0}, transitions, failed=failed)
    assert_within_noise(uq.run(study.replace(SIMULATE)).failure.mean, uq.run(study).failure.mean, 40_000)


@pytest.mark.parametrize("clock", ["restart", "keep"])
@pytest.mark.parametrize("timing", [{"time": "weibull(shape=2, scale=3)"}, {"rate": "2 * sojourn / 9"}])
def test_a_clock_restarts_or_is_kept_while_disabled(clock, timing):
    transitions = {
        "pause": arcs("on", "off", time="fixed(value=1)"),
        "resume": arcs("off", "on", time="fixed(value=1)"),
        "wear": arcs("ok", "worn", guard="on", clock=clock, **timing),
    }
    failure = uq.run(net({"on": 1, "off": 0, "ok": 1, "worn": 0}, transitions, failed="worn")).failure.mean
    shifts = np.ceil(TIMES / 2)
    assert_within_noise(failure, -np.expm1(-(shifts**2 if clock == "keep" else shifts) / 9), 40_000)


@pytest.mark.parametrize(
    "timing",
    [
        {"time": "weibull(shape=2, scale=10 / sqrt(1 + 3 * hot))"},
        {"time": "weibull(shape=2, scale=10)", "acceleration": "1 + 3 * hot"},
        {"rate": "0.02 * sojourn * (1 + 3 * hot)"},
        {"rate": "0.02 * age * (1 + 3 * hot)"},
    ],
)
def test_a_hazard_follows_the_marking(timing):
    transitions = {"heat": arcs("cold", "hot", time="fixed(value=4)"), "wear": arcs("ok", "worn", **timing)}
    failure = uq.run(net({"cold": 1, "hot": 0, "ok": 1, "worn": 0}, transitions, failed="worn")).failure.mean
    assert_within_noise(failure, -np.expm1(-(TIMES**2 + 3 * np.maximum(TIMES**2 - 16, 0)) / 100), 40_000)


def test_a_clock_that_continues_gives_a_poisson_process():
    study = net(
        {"count": 0}, {"hit": arcs("", "count", rate="0.1 * sojourn", clock="continue")}, failed="count >= 4"
    )
    assert_within_noise(uq.run(study).failure.mean, stats.poisson(0.05 * TIMES**2).sf(3), 40_000)


@pytest.mark.parametrize(("priority", "winner"), [(1, "a"), (2, "b")])
def test_ties_go_by_priority_and_then_by_order(priority, winner):
    transitions = {
        "first": arcs("start", "a", time="fixed(value=0.1 * 3)"),
        "second": arcs("start", "b", time="fixed(value=0.3)", priority=priority),
    }
    assert (
        uq.run(net({"start": 1, "a": 0, "b": 0}, transitions, {"histories": 5})).summary["states"][winner][
            "mean"
        ]
        == 1
    )


@pytest.mark.parametrize("changes", [{}, SIMULATE])
def test_a_marking_that_is_only_passed_through_neither_fails_nor_faults(changes):
    transitions = {
        "break": arcs("up", "down", rate=1),
        "swap": arcs("down spare", "up", immediate=True),
        "probe": arcs("", "", rate="1 / up"),
    }
    study = net(
        {"up": 1, "down": 0, "spare": "spares"},
        transitions,
        tables={"parameters": {"spares": 2}, "grid": {"spares": [0, 8]}},
        failed="up == 0",
    )
    result = uq.run(study.replace(changes))
    assert_within_noise(result.failure.mean, stats.poisson(TIMES).sf(2), 40_000)
    assert_within_noise(result.grid.mean, stats.poisson(10).sf([0, 8]), 40_000)


def test_a_loop_of_immediate_transitions_that_ends():
    transitions = {
        "again": arcs("a", "b", immediate=True, weight=99),
        "back": arcs("b", "a", immediate=True),
        "left": arcs("a", "c", immediate=True),
        "right": arcs("a", "d", immediate=True, weight=3),
    }
    assert uq.run(net({"a": 1, "b": 0, "c": 0, "d": 0}, transitions)).summary["states"]["d"][
        "mean"
    ] == pytest.approx(0.75)


def test_an_unbounded_net_is_simulated():
    transitions = {"come": arcs("", "queue", rate=3), "go": arcs("queue", "", rate="queue")}
    result = uq.run(net({"queue": 0}, transitions, {"confidence": 0.99999}, measures={"length": "queue"}))
    assert "limit" in result.summary["solver_reason"]
    assert_covers(result.measures, 3 * -np.expm1(-TIMES))


def test_factors_and_sensitivity_work_on_a_net():
    tables = {
        "factors": {"x": "gamma(shape=4, scale=0.01)", "idle": "beta(a=1, b=1)"},
        "sensitivity": {"samples": 64, "output": "working"},
    }
    study = net(
        {"up": 3},
        {"fail": arcs("up", "", rate="x * up")},
        {"samples": 64, "confidence": 0.999},
        tables,
        measures={"working": "up"},
    )
    result = uq.run(study)
    assert_covers(result.measures, 3 * (1 + 0.01 * TIMES) ** -4)
    assert result.summary["sensitivity"]["idle"]["ST"] == 0


def test_inspection_that_finds_nothing_leaves_the_weld_as_it_was():
    changes = {"parameters.detection": 0, "grid": False, "run.histories": 300_000}
    assert_within_noise(
        uq.run(shipped("weld_inspection", changes)).states.mean[:6],
        uq.run(shipped("weld")).states.mean,
        300_000,
    )


@pytest.mark.parametrize("solver", ["auto", "monte-carlo"])
@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        (
            {"ping": arcs("a", "b", immediate=True), "pong": arcs("b", "a", immediate=True)},
            "'p[io]ng', 'p[io]ng' fired? without end",
        ),
        ({"ping": arcs("a", "a", time="fixed(value=0)")}, "'ping' fired without end"),
        ({"flood": {"outputs": {"b": 10**8}, "rate": 100}}, "net.places.b: passed the limit"),
        ({"flood": arcs("", "b", rate="1 + b")}, "limit of 200,000 events.*b=.*'flood'"),
        ({"drain": arcs("", "b", rate="2.5 - b")}, "transitions.drain.rate.* is -0.5 .*b=3"),
        ({"late": arcs("a", "b", rate="0.01 - age")}, r"transitions.late.rate.*age=0\.01"),
        (
            {"stuck": arcs("a", "b", immediate=True, weight="b")},
            "transitions.stuck.weight: all enabled weights are 0",
        ),
        ({"odd": arcs("a", "b", rate=1, guard="b / b")}, "transitions.odd.guard: is not a finite number"),
    ],
)
def test_a_runaway_or_invalid_net_is_named(transitions, message, solver):
    with pytest.raises(uq.RunError, match=message):
        uq.run(net({"a": 1, "b": 0}, transitions, {"solver": solver, "max_events": 200_000, "horizon": 30}))


def test_a_large_stiff_net_keeps_tiny_values():
    """Three independent fleets: 4,096 markings, with rates 1e7 times the horizon's."""
    places, transitions = {}, {}
    for name in "abc":
        places |= {f"up_{name}": 15, f"down_{name}": 0}
        transitions[f"fail_{name}"] = arcs(f"up_{name}", f"down_{name}", rate=f"0.5 * up_{name}")
        transitions[f"mend_{name}"] = arcs(f"down_{name}", f"up_{name}", rate=f"9.5 * down_{name}")
    net = {"places": places, "measures": {"lost": "down_a == 15", "down": "down_b"}}
    summary = uq.run(uq.Study(net=net, transitions=transitions, run={"horizon": 1e5, "points": 11})).summary
    assert summary["solver"] == "renewal"
    for name, exact in (("lost", 0.05**15), ("down", 0.75)):
        low, high = summary["measures"][name]["ci"]
        assert exact * 0.999 < low <= exact <= high < exact * 1.001
