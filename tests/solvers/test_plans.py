"""Modes, inspections that react, and the cost rate."""

import numpy as np
import pytest
from cases import SIMULATE, holds, shipped
from plan_studies import DELAY, REPLACEMENT, WEATHER
from scipy import linalg

import mspm_uq as uq

TWO = {"states": ["up", "down"], "failed": ["down"]}
SWITCHING = uq.Study(
    model=TWO,
    modes=WEATHER,
    transitions={"fail": {"from": "up", "to": "down", "rate": "0.08 if harsh else 0.01"}},
    run={"horizon": 10, "points": 6, "confidence": 0.9999},
)
REPAIRED = uq.Study(
    parameters={"mu": 1, "lam": 0.1},
    model={"states": ["up", "down"]},
    transitions={
        "fail": {"from": "up", "to": "down", "rate": "lam"},
        "mend": {"from": "down", "to": "up", "rate": "mu"},
    },
    costs={"transitions": {"mend": "mu"}, "states": {"down": 5}, "discount": 0.1, "initial": 7},
    run={"horizon": 10, "long_run": True, "points": 3},
)


def repaired_rate(lam=0.1, mu=1):
    return lam / (lam + mu) * (mu * mu + 5)


@pytest.mark.parametrize("changes", [{}, SIMULATE], ids=["exact", "simulated"])
def test_switching_rates_give_a_matrix_exponential_and_the_time_in_each_mode(changes):
    generator = np.array([[-0.51, 0.5], [2, -2.08]])
    times = np.linalg.solve(generator, linalg.expm(10 * generator) - np.eye(2))[0]
    summary = uq.run(SWITCHING.replace(changes | {"costs.states": {"harsh": 3, "up": 1}})).summary
    assert holds(summary["failure"], 0.20669362, 5e-8)
    # The weather goes on after a failure.
    harsh = 0.2 * (10 - (1 - np.exp(-25)) / 2.5)
    assert holds(summary["averages"]["harsh"], harsh / 10, 1e-9)
    assert holds(summary["counts"]["weather.calm.harsh"], 0.5 * (10 - harsh), 1e-9)
    assert holds(summary["cost"], 3 * harsh + times.sum(), 1e-8)
    assert (summary["solver"] == "renewal") == (not changes)
    assert list(summary["states"]) == ["up", "down"]


def test_a_switch_leaves_the_clock_running():
    ageing = {
        "transitions.fail": {
            "from": "up",
            "to": "down",
            "time": "weibull(shape=3, scale=40)",
            "pace": "speed",
        }
    }
    summary = uq.run(SWITCHING.replace(ageing | {"parameters.speed": "1 + 5 * harsh"})).summary
    assert holds(summary["failure"], 0.1294625)
    assert "clock that runs on" in summary["engine_reason"]


def test_a_switch_that_changes_nothing_leaves_shocks_and_their_count_alone():
    shocked = {
        "shocks": {"rate": 1, "clock": "restart", "extreme": "0.01 * min(shocks, 20)"},
        "transitions.fail": {"from": "up", "to": "down", "time": "weibull(shape=2, scale=6)"},
    }
    exact = uq.run(SWITCHING.replace(shocked | {"modes": False})).summary
    found = uq.run(SWITCHING.replace(shocked)).summary
    assert holds(found["failure"], exact["failure"]["mean"])


@pytest.mark.parametrize(
    "changes",
    [
        {"history.seen": [{"time": 4, "state": "up"}], "modes.weather.initial": {"calm": 0.3, "harsh": 0.7}},
        {
            "shocks": {"rate": "1 + harsh", "extreme": "0.05 * harsh", "clock": "continue"},
            "modes.weather.rates.calm.harsh": "0.1 * age",
        },
        {
            "modes.plan.states": ["usual", "guarded"],
            "transitions.fail.rate": "(0.08 if harsh else 0.01) * (1 - 0.9 * guarded)",
            "inspections.look": {
                "every": 1.5,
                "when": "harsh and age > 2",
                "finds": {"up": {"probability": 0.5, "mode": "guarded"}},
            },
            "costs": {"inspections": {"look": 1}, "discount": 0.1},
        },
    ],
    ids=["history", "shocks and age", "a plan"],
)
def test_constant_rates_are_exact_and_agree_with_simulation_with(changes):
    found = uq.verify(SWITCHING.replace(changes))
    assert (found.solver, found.verdict) == ("renewal", "agree")


def test_a_flaw_is_watched_from_its_finding():
    found = {"probability": 0.9, "to": "sound", "mode": "usual"}
    laws = {"sound": ("flaw", 2, 40), "flaw": ("deep", 3, 12), "deep": ("leak", 2, 6)}
    watched = uq.Study(
        model={"states": ["sound", "flaw", "deep", "leak"], "failed": ["leak"]},
        modes={"plan": {"states": ["usual", "watched"]}},
        transitions={
            to: {"from": a, "to": to, "time": f"weibull(shape={k}, scale={s})"}
            for a, (to, k, s) in laws.items()
        },
        inspections={
            "routine": {
                "every": 10,
                "finds": {"flaw": {"probability": 0.8, "mode": "watched"}, "deep": found},
            },
            "watch": {"every": 3, "counted_from": "watched", "when": "watched", "finds": {"deep": found}},
        },
        costs={"inspections": {"watch": 1}},
        run={"horizon": 39, "histories": 400_000, "confidence": 0.9999},
    )
    result = uq.run(watched)
    assert holds(result.summary["failure"], 0.06664, 1.5e-3) and holds(result.summary["cost"], 0.7395, 5e-4)
    assert "plan:\nwatched" in [text.get_text() for text in result.plot("model").axes[0].texts]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"parameters.gap": 3.7, "costs.discount": 0.07, "inspections.look.first": 7.4},
        {
            "inspections.look.at": [4, 2, 9],
            "model.states": ["sound", "defect", "dead"],
            "model.failed": ["dead"],
            "transitions.break.to": "dead",
        },
    ],
)
def test_a_schedule_that_restarts_on_renewal_is_exact(changes):
    found = uq.verify(DELAY.replace(changes | {"run.histories": 300_000}))
    assert (found.solver, found.verdict) == ("renewal", "agree")


def test_the_delay_time_model_and_its_best_interval():
    summary = uq.run(
        DELAY.replace({"policy": {"minimise": "cost_rate", "choose": {"gap": {"low": 0.2, "high": 3}}}})
    ).summary
    assert holds(summary["cost_rate"], 0.3090124, 3e-7)
    assert summary["policy"]["best"]["gap"] == pytest.approx(0.5451, rel=0.01)
    assert summary["policy"]["cost_rate"]["mean"] == pytest.approx(0.273783, rel=1e-4)


def test_the_replacement_age_and_the_warning_when_the_horizon_decides_it():
    policy = uq.run(REPLACEMENT).policy
    assert policy["best"]["keep"] == pytest.approx(4.4625, rel=5e-3)
    assert policy["cost_rate"]["mean"] == pytest.approx(0.377961, rel=1e-4)
    short = uq.run(REPLACEMENT.replace({"policy.minimise": "cost", "run.horizon": 6}))
    assert "depends on the horizon" in " ".join(short.warnings)
    assert short.policy["cost_rate"]["mean"] > 0.38


WORN_OUT = uq.Study(
    factors={"speed": "lognormal(mu=0, sigma=0.5)"},
    model={"states": ["up"]},
    damage={"growth": "speed", "threshold": 4, "to": "up", "renew": True, "redraw": ["speed"]},
    costs={"transitions": {"damage": 3}, "initial": 5},
    run={"horizon": 20, "long_run": True, "confidence": 0.9999},
)
SIMULATED_RATES = {
    "a mode beside the delay-time model": (DELAY.replace({"modes": WEATHER}), 0.3090124),
    "a flaw that is replaced at the threshold": (WORN_OUT, 3 / (4 * np.exp(0.125))),
    "the same, with inspections by the calendar": (
        WORN_OUT.replace(
            {"inspections.look": {"every": 2, "finds": {"up": {}}}, "costs.inspections": {"look": 1}}
        ),
        3 / (4 * np.exp(0.125)) + 0.5,
    ),
}


@pytest.mark.parametrize("name", SIMULATED_RATES)
def test_a_simulated_cost_rate_holds_the_exact_one(name):
    study, exact = SIMULATED_RATES[name]
    summary = uq.run(study.replace({"run.histories": 20_000})).summary
    assert summary["long_run_engine"] == (
        "replication-deletion" if "calendar" in name else "regeneration-cycles"
    )
    assert holds(summary["cost_rate"], exact) and np.ptp(summary["cost_rate"]["ci"]) < 0.05 * exact
    assert not study.modes or holds(summary["long_run"]["harsh"], 0.2)


def test_a_start_that_never_leads_to_the_cycles_is_not_taken_for_them():
    stuck = {
        "model.states": ["new", "up"],
        "damage.states": ["up"],
        "parameters.go": 0,
        "run.histories": 1000,
    }
    study = WORN_OUT.replace(stuck | {"transitions.fit": {"from": "new", "to": "up", "rate": "go"}})
    assert uq.run(study).summary["long_run"]["new"]["mean"] == pytest.approx(1)


def test_the_cost_rate_of_a_chain_of_its_net_and_under_calendar_inspections():
    for study in (REPAIRED, REPAIRED.to_net()):
        assert uq.run(study).summary["cost_rate"]["mean"] == pytest.approx(repaired_rate(), rel=1e-5)
    tested = REPAIRED.replace(
        {
            "transitions.mend": False,
            "costs": False,
            "inspections.test": {"every": 2, "finds": {"down": {"to": "up"}}},
        }
    ).replace({"costs": {"inspections": {"test": 1}, "finds": {"test": 4}}})
    assert uq.run(tested).summary["cost_rate"]["mean"] == pytest.approx(
        (1 - 4 * np.expm1(-0.2)) / 2, rel=1e-5
    )


def test_the_cost_rate_is_ranked_bounded_gridded_limited_and_a_function():
    summary = uq.run(
        REPAIRED.replace({"grid.mu": [1, 2], "imprecise.lam": {"low": 0.05, "high": 0.2}})
    ).summary
    assert [point["cost_rate"]["mean"] for point in summary["grid"]] == pytest.approx(
        [repaired_rate(mu=mu) for mu in (1, 2)], rel=1e-5
    )
    assert summary["bounds"]["cost_rate"] == pytest.approx(
        [repaired_rate(0.05), repaired_rate(0.2)], rel=1e-5
    )
    limited = {
        "minimise": "cost_rate",
        "choose": {"mu": [1, 2, 3, 4, 5]},
        "limit": {"long_run": {"down": 0.03}, "counts.fail": 5},
    }
    assert uq.run(REPAIRED.replace({"policy": limited})).policy["best"] == {"mu": 4}
    assert REPAIRED.function(["mu"], "cost_rate")([3]) == pytest.approx([repaired_rate(mu=3)], rel=1e-5)
    factors = {"lam": "uniform(low=0.05, high=0.2)", "mu": "uniform(low=2.1, high=2.2)"}
    ranked = uq.run(
        REPAIRED.replace(
            {"factors": factors, "run.samples": 16, "sensitivity": {"output": "cost_rate", "samples": 32}}
        )
    )
    assert ranked.summary["sensitivity"]["lam"]["ST"] > 0.8 > 0.01 > ranked.summary["sensitivity"]["mu"]["ST"]
    assert all(ranked.plot(name) for name in ranked.figures)


def test_a_component_that_ends_has_no_cost_rate_and_is_told_how_to_get_one():
    ending = SWITCHING.replace({"costs.failure": 1, "run.long_run": True})
    result = uq.run(ending)
    assert result.summary["cost_rate"] is None and "replacement" in result.warnings[0]
    assert result.summary["mean_life"]["mean"] == pytest.approx(
        -np.linalg.inv([[-0.51, 0.5], [2, -2.08]])[0].sum(), rel=1e-4
    )
    with pytest.raises(uq.StudyError, match=r"policy\.minimise.*no cost rate"):
        ending.replace(
            {
                "parameters.k": 1,
                "costs.failure": "k",
                "policy": {"minimise": "cost_rate", "choose": {"k": [1, 2]}},
            }
        )


def test_the_mean_life_of_a_damage_process_is_simulated():
    wearing = uq.Study(
        model=TWO,
        damage={"growth": 2, "noise": 1, "threshold": 10},
        run={"horizon": 3, "long_run": True, "histories": 20_000, "confidence": 0.9999},
    )
    assert holds(uq.run(wearing).summary["mean_life"], 5)


def test_a_life_too_long_to_follow_gets_a_lower_bound_and_the_reason():
    result = uq.run(
        shipped("piping", {"run.long_run": True, "grid": False, "factors": False, "parameters.flaws": 4e-4})
    )
    assert 5000 < result.summary["mean_life_at_least"] < 6000
    assert "outlasts" in result.warnings[0] and "at least" in result.warnings[0]


def test_copies_of_a_state_that_restart_its_clock_are_warned_of():
    wear = {"to": "down", "time": "weibull(shape=3, scale=9)"}
    copies = uq.Study(
        model={"states": ["calm", "storm", "down"], "failed": ["down"]},
        transitions={
            "a": {"from": "calm", **wear},
            "b": {"from": "storm", **wear},
            "blow": {"from": "calm", "to": "storm", "rate": 1},
        },
        run={"horizon": 5},
    )
    with pytest.raises(uq.StudyError, match="transitions.blow: .*restarts its clock"):
        uq.run(copies)
    assert not uq.run(copies.replace({"run.as_written": ["transitions.blow"]})).warnings


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"modes.weather.states": ["up", "calm", "harsh"]}, r"modes\.weather\.states: 'up' already"),
        ({"parameters.calm": 1}, r"parameters\.calm: \[modes\]"),
        ({"transitions.fail.mode": "hars"}, r"fail\.mode.*did you mean 'harsh'"),
        ({"modes.weather.rates.calm.harsh": -1}, r"rates\.calm\.harsh: is -1"),
        ({"modes.weather.initial": {"calm": 0.5, "harsh": 0.6}}, r"modes\.weather\.initial.*sum to 1\.1"),
        ({"transitions.fail.time": "weibull(shape=2, scale=9 - harsh)"}, r"fail\.time.*`pace`"),
        (
            {"inspections.a": {"every": 1, "counted_from": "x", "finds": {"up": {}}}},
            r"a\.counted_from: unknown",
        ),
        ({"records.values": {"time": [1], "event": [1]}}, r"records.*\[modes\]"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(uq.StudyError, match=words):
        SWITCHING.replace(changes)
