"""The weld and the other reference cases."""

import numpy as np
import pytest
from cases import SIMULATE, assert_covers, assert_within_noise, lies_between, msm, shipped
from reference import GRID, MSM, SOBOL, TEMPERATURE, WELD, WELD_STUDIES

import mspm_uq as uq

CRACKS_AS_HAZARDS = {
    f"transitions.{name}.rate": f"a * {p} / (a_M * sojourn**2 * (1 - {p} * (1 - a / (sojourn * a_M)))) "
    "if sojourn > a / a_M else 0"
    for name, p in (("radial", "P_D"), ("circumferential", "P_C"), ("leak", "1"))
} | {"parameters.a": 10}


def weld(case, changes):
    name, study_changes = WELD_STUDIES[case]
    return shipped(name, study_changes | changes)


@pytest.mark.parametrize("cracks", [{}, CRACKS_AS_HAZARDS], ids=["laws", "hazards"])
@pytest.mark.parametrize("case", WELD)
def test_simulation_meets_the_reference(case, cracks):
    result = uq.run(weld(case, {**SIMULATE, **cracks, "run.histories": 4_000_000}))
    for year, exact in WELD[case].items():
        assert_within_noise(result.states.mean.sel(time=year), exact[:6], 4_000_000)
    if case != "no_shocks":
        assert_within_noise(result.causes.mean.sel(cause="extreme_shock"), WELD[case][80][6], 4_000_000)


@pytest.mark.parametrize("cracks", [{}, CRACKS_AS_HAZARDS], ids=["laws", "hazards"])
@pytest.mark.parametrize("case", WELD)
def test_renewal_meets_the_reference(case, cracks):
    whole = uq.run(weld(case, cracks))
    assert whole.solver == "renewal"
    for year, exact in WELD[case].items():
        np.testing.assert_allclose(whole.states.mean.sel(time=year), exact[:6], rtol=2e-5)
        causes = uq.run(weld(case, {**cracks, "run.horizon": year})).summary["causes"]
        assert causes.get("extreme_shock", {"mean": 0})["mean"] == pytest.approx(exact[6], rel=2e-5)


@pytest.mark.parametrize("case", WELD)
def test_the_weld_as_a_net_meets_the_reference(case):
    study = shipped("weld_net") if case == "no_shocks" else weld(case, {}).to_net()
    states = uq.run(study.replace({"run.histories": 300_000})).states.mean
    for year, exact in WELD[case].items():
        assert_within_noise(states.sel(time=year)[:6], exact[:6], 300_000)


@pytest.mark.parametrize("solver", ["renewal", "monte-carlo"])
@pytest.mark.parametrize("sd", TEMPERATURE)
def test_uncertain_temperature(sd, solver):
    factor = f"truncnorm(mean=598.15, sd={sd}, low=573.15, high=623.15)"
    changes = {"factors.temperature": factor, "run.solver": solver, "run.histories": 4000}
    if solver == "monte-carlo":
        changes["run.samples"] = 128
    states = uq.run(shipped("weld_temperature", changes)).summary["states"]
    mean, band, rupture = TEMPERATURE[sd]
    for found, exact in ((states["initial"], mean), (states["rupture"], rupture)):
        assert abs(found["mean"] - exact) < 4.5 * found["stderr"] + 1e-5 * exact
    if solver == "renewal":
        # An end of the band is known to about 1.5 rows in 1,024, or 0.025 standard deviations.
        assert states["initial"]["band"] == pytest.approx(
            band, rel=4 * 0.025 * np.log(band[1] / band[0]) / 3.92
        )


def test_shock_statistics_agree_between_the_solvers():
    exact, counted = (uq.run(shipped("weld_shocks", changes)).dataset for changes in ({}, SIMULATE))
    for name in ("mean_shocks", "extreme_by_state", "time_in_state", "causes"):
        gap = abs(counted[name].sel(statistic="mean") - exact[name].sel(statistic="mean"))
        assert (gap <= 4.5 * counted[name].sel(statistic="stderr") + 5e-6).all(), name
    counted = counted.sel(statistic="mean")
    assert counted.shocks_per_history.sum() == pytest.approx(1)
    assert counted.shocks_per_history @ counted["count"] == pytest.approx(float(counted.mean_shocks))
    assert_within_noise(counted.shocks_per_history[0], np.exp(-80 / 15) + 1e-4, 10**6)
    assert counted.extreme_by_count[0] == 0
    assert counted.extreme_by_count.sum() == pytest.approx(float(counted.causes.sel(cause="extreme_shock")))
    assert counted.time_in_state.sum() == pytest.approx(80)


def test_the_msm_heart_transplant_model():
    np.testing.assert_allclose(uq.run(msm()).states.mean[:, -1], MSM, atol=1e-5)
    assert_within_noise(uq.run(msm().replace(SIMULATE)).states.mean[:, -1], MSM, 100_000)


@pytest.mark.parametrize(
    ("step", "printed"),
    [
        (1, [0.0033, 0.9963, 6.38e-5, 1.94e-4, 8.93e-6, 1.38e-4]),
        (0.5, [0.0034, 0.9961, 6.97e-5, 2.33e-4, 1.06e-5, 1.73e-4]),
        (0.1, [0.0036, 0.9959, 7.66e-5, 2.78e-4, 1.24e-5, 2.12e-4]),
    ],
)
def test_enrichment_shows_table_ii_of_the_petri_net_paper(step, printed):
    result = uq.run(shipped("weld", {"run.solver": "enrichment", "run.step": step}))
    ratios = result.states.mean.values[:, -1] / printed
    assert np.abs(np.delete(ratios, 2) - 1).max() < 0.04
    assert 0.85 < ratios[2] < 1
    low, high = result.summary["failure"]["ci"]
    assert lies_between(low, WELD["no_shocks"][80][5], high, widest=2 * step)


def test_the_delta_epsilon_grid():
    grid = uq.run(shipped("weld_grid")).grid
    for delta, row in GRID.items():
        for epsilon, exact in row.items():
            assert grid.mean.sel(delta=delta, epsilon=epsilon) == pytest.approx(exact, rel=2e-5)
    assert grid.band is None


def test_the_delta_epsilon_indices():
    factors = {"delta": "uniform(low=1e-4, high=2e-4)", "epsilon": "uniform(low=0.2, high=0.4)"}
    study = shipped("weld_shocks", {"factors": factors, "sensitivity.samples": 256, "run.samples": 16})
    indices = uq.run(study).summary["sensitivity"]
    for name, exact in SOBOL.items():
        assert (indices[name]["S1"], indices[name]["ST"]) == pytest.approx(exact, abs=0.01)


def test_a_tighter_tolerance_lies_within_the_looser_one_s_interval():
    loose, tight = (
        uq.run(shipped("weld_shocks", {"run.tolerance": tolerance})) for tolerance in (1e-2, 1e-8)
    )
    assert_covers(loose.states, tight.states.mean.values)
    assert np.ptp(tight.failure.ci[:, -1].values) < 2e-8 * tight.failure.mean[-1]
