"""Back-tests on each shape of records. The counts are those that the model expects, so it must be found
right.
"""

import json

import numpy as np
import pytest

import mspm_uq as uq

UNITS = 4000


def failed_by(age):
    return -np.expm1(-((np.asarray(age, float) / 20) ** 2))


def study(rows, ahead, **keys):
    return uq.Study(
        factors={"life": "lognormal(median=30, error_factor=5)"},
        model={"states": ["up", "down"], "failed": "down"},
        transitions={"fail": {"from": "up", "to": "down", "time": "weibull(shape=2, scale=life)"}},
        records={"values": {name: [row[name] for row in rows] for name in rows[0]}, "learn": "life", **keys},
        fleet={"ahead": ahead},
        run={"horizon": 30, "points": 2, "samples": 64},
    )


def outcomes(visits, units=UNITS):
    """How many units each visit finds failed; and how many outlast all."""
    so_far = np.round(units * failed_by([0, *visits])).astype(int)
    return np.diff(so_far).tolist(), int(units - so_far[-1])


def as_visits(visits, units=UNITS):
    failures, survivors = outcomes(visits, units)
    for last, count in enumerate([*failures, survivors]):
        for at, time in enumerate(visits[: last + 1]):
            yield {
                "unit": f"{visits} {last}",
                "time": time,
                "state": "down" if at == last else "up",
                "n": count,
            }


def as_intervals(visits, units=UNITS):
    failures, survivors = outcomes(visits, units)
    for after, time, count in zip([0, *visits], visits, failures, strict=False):
        yield {"after": after, "time": time, "event": 1, "count": count}
    yield {"after": "", "time": visits[-1], "event": 0, "count": survivors}


def assert_right(summary, spans, tolerance=0.01):
    """`spans` has, for each group: its units when new, and the ages between which it is forecast."""
    units = sum(count * (1 - failed_by(start)) for count, start, _ in spans)
    failures = sum(count * (failed_by(end) - failed_by(start)) for count, start, end in spans)
    assert summary["fit"]["parameters"]["life"]["estimate"] == pytest.approx(20, rel=tolerance)
    assert summary["fleet"]["units"] == pytest.approx(units, rel=tolerance)
    assert summary["backtest"]["observed"] == pytest.approx(failures, rel=tolerance)
    assert summary["fleet"]["failures"]["mean"] == pytest.approx(failures, rel=2 * tolerance)
    assert summary["backtest"]["holds"]


@pytest.mark.parametrize(("cut", "ahead", "span"), [(9, 9, (9, 18)), (11, 10, (9, 18)), (12, 20, (12, 24))])
@pytest.mark.parametrize(("form", "keys"), [(as_visits, {"count": "n"}), (as_intervals, {})])
def test_a_common_schedule_is_tested_from_one_visit_to_another(cut, ahead, span, form, keys):
    rows = list(form(list(range(3, 25, 3))))
    assert_right(uq.backtest(study(rows, ahead, **keys), cut).summary, [(UNITS, *span)])


def test_each_unit_is_forecast_over_its_own_visits():
    rows = [*as_visits([4, 8, 12, 16, 20, 24]), *as_visits([3.5, 9, 10, 15.5, 23]), *as_visits([5, 10, 13])]
    summary = uq.backtest(study(rows, 9, count="n"), 10).summary
    assert_right(summary, [(UNITS, 8, 16), (UNITS, 10, 15.5), (UNITS, 10, 13)])


def test_units_that_are_visited_once_are_forecast_from_new():
    rows = [row for visit in (4, 9, 14, 19) for row in as_visits([visit])]
    summary = uq.backtest(study(rows, 20, count="n", exact=[]), 10).summary
    assert_right(summary, [(UNITS, 0, 14), (UNITS, 0, 19)])


def timed(units):
    ages = 20 * np.sqrt(-np.log1p(-(np.arange(units) + 0.5) / units))
    return [{"after": "", "time": age, "event": 1, "count": 1} for age in ages.round(2)]


def test_records_in_which_every_unit_failed_can_be_tested_but_not_forecast():
    whole = study(timed(1000), 10)
    assert_right(uq.backtest(whole, 12).summary, [(1000, 12, 22)])
    with pytest.raises(uq.StudyError, match="no unit of the records is left working"):
        uq.run(whole)


def test_failures_in_intervals_across_the_cut_are_shared_out():
    rows = [*timed(1000), *as_intervals([7, 15, 23, 31], 1000), *as_intervals([4, 13, 26], 1000)]
    result = uq.backtest(study(rows, 10), 11)
    assert_right(result.summary, [(3000, 11, 21)], 0.02)
    assert any("shared out" in warning for warning in result.warnings)


def test_a_gap_in_the_watch_ends_a_forecast():
    spells = [(1, 0, 6, 1), (2, 0, 12, 0), (2, 15, 17, 1), (3, 0, 8, 0), (3, 12, 30, 0), (4, 0, 30, 0)]
    rows = [dict(zip(("unit", "entry", "time", "event"), spell, strict=True)) for spell in spells]
    summary = uq.backtest(study(rows, 10), 10).summary
    assert (summary["fleet"]["units"], summary["backtest"]["observed"]) == (2, 0)
    assert summary["fit"]["parameters"]["life"]["estimate"] == pytest.approx(
        (36 + 100 + 64 + 100) ** 0.5, rel=1e-3
    )


def test_a_back_test_resumes_and_another_cut_takes_nothing_from_it(command, tmp_path):
    rows = [",".join(map(str, row.values())) for row in as_intervals([5, 10, 15, 20])]
    (tmp_path / "lives.csv").write_text("\n".join(["after,time,event,count", *rows]))
    (tmp_path / "study.toml").write_text(
        """
        factors.life = "lognormal(median=30, error_factor=5)"
        model = { states = ["up", "down"], failed = "down" }
        transitions.fail = { from = "up", to = "down", time = "weibull(shape=2, scale=life)" }
        records = { file = "lives.csv", learn = "life" }
        fleet.ahead = 5
        run = { horizon = 30, points = 2, samples = 64 }
        """
    )

    def backtest(cut, *flags):
        status, out, error = command("backtest", "study.toml", "--cut", cut, "--json", "--no-plots", *flags)
        assert status == 0, error
        summary = json.loads(out)
        return [summary[key] for key in ("fit", "fleet", "backtest")]

    first, log = backtest("10", "--out", "a"), next((tmp_path / "a" / "checkpoints").glob("blocks*"))
    size = log.stat().st_size
    assert backtest("10", "--out", "a", "--resume") == first and log.stat().st_size == size
    assert backtest("15", "--out", "a", "--resume") == backtest("15", "--out", "b") != first
