"""A time span is converted to the study's unit, or refused. It is never taken for its count of ticks."""

from datetime import timedelta

import numpy as np
import pandas
import pytest
import xarray
from cases import chain

import mspm_uq as uq

DAYS, DUTY = pandas.to_timedelta([0, 5, 10], unit="D"), [1.0, 100.0, 100.0]


def duty(curve, unit, per_day=1):
    return uq.Study(
        curves={"duty": curve},
        model=uq.Model(states=["up", "down"], failed=["down"], time_unit=unit),
        transitions={"fail": {"from": "up", "to": "down", "rate": f"1e-4 * duty(age) / {per_day}"}},
        run={"horizon": 10 * per_day},
    )


@pytest.mark.parametrize(
    "curve",
    [
        pandas.Series(DUTY, DAYS),
        xarray.DataArray(DUTY, {"t": DAYS.values.astype("m8[ns]")}),
        {"x": DAYS.values.astype("m8[h]"), "y": DUTY},
        {"x": list(DAYS.values.astype("m8[ns]")), "y": DUTY},
        {"x": [timedelta(days=day) for day in (0, 5, 10)], "y": DUTY},
    ],
)
@pytest.mark.parametrize(("unit", "per_day"), [("day", 1), ("Hours", 24)])
def test_an_axis_of_time_spans_is_converted(curve, unit, per_day):
    found = uq.run(duty(curve, unit, per_day)).summary["failure"]["mean"]
    assert found == pytest.approx(-np.expm1(-1e-4 * (5 * 50.5 + 500)), rel=1e-4)


def test_one_axis_of_a_surface_may_be_of_time_spans():
    surface = xarray.DataArray(np.ones((3, 2)), {"t": DAYS, "heat": [500, 600]})
    study = duty({"x": [0, 1], "y": [1, 1]}, "week").replace(
        {"curves.duty.outside": "hold", "curves.g": surface}
    )
    assert study.curves["g"].x == [[0, pytest.approx(5 / 7), pytest.approx(10 / 7)], [500, 600]]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: duty(pandas.Series(DUTY, DAYS), ""), "curves.duty.x: .*`time_unit`"),
        (lambda: duty(pandas.Series(DUTY, pandas.Timestamp("2020-01-01") + DAYS), ""), "dates.*`time_unit`"),
        (lambda: chain({"rate": 1}, horizon=np.timedelta64(5, "ns")), "run.horizon: .*time spans"),
        (lambda: chain({"rate": "q"}, parameters={"q": np.timedelta64(5, "ns")}), "parameters.q"),
        (lambda: chain({"rate": 1}, inspections={"i": {"at": DAYS.values, "finds": {"s0": {}}}}), "spans"),
        (lambda: chain({"rate": "q"}, parameters={"q": 1}).function(["q"])(DAYS.values), "time spans"),
    ],
)
def test_other_spans_and_dates_are_refused(build, words):
    with pytest.raises(uq.StudyError, match=words):
        build()
