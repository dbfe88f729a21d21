"""A historian's export gives the clean file's curve, or a message that names the cause."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas
import pytest

import mspm_uq as uq

# The clocks of central Europe went back at 01:00 UTC on the 27th.
MOMENTS = [datetime(2024, 10, 26, 22, tzinfo=UTC) + timedelta(hours=hour) for hour in range(8)]
LOCAL = [moment.astimezone(ZoneInfo("Europe/Berlin")) for moment in MOMENTS]
HEAT = [560.5, 580, 610, 590, 571, 602, 588, 595]
HOURS = list(range(8))
CLEAN = [f"{moment:%Y-%m-%d %H:%M},{heat}" for moment, heat in zip(MOMENTS, HEAT, strict=True)]


def study_of(curve, unit="hour"):
    return uq.Study(
        curves={"heat": curve},
        model={"states": ["up", "down"], "failed": ["down"], "time_unit": unit},
        transitions={"fail": {"from": "up", "to": "down", "rate": "heat(age) / 1e5"}},
        run={"horizon": 100},
    ).replace({})


@pytest.fixture
def read(tmp_path):
    def curve(rows, header="Timestamp,T", unit="hour", **keys):
        path = tmp_path / "historian.csv"
        path.write_text("\n".join([header, *rows]), "utf-8")
        keys = {"file": path, "x": "Timestamp", "y": "T", "between": "step", "outside": "repeat"} | keys
        return study_of(keys, unit).curves["heat"]

    return curve


def written(form, moments=MOMENTS):
    return [f"{moment:{form}},{heat}" for moment, heat in zip(moments, HEAT, strict=True)]


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        (CLEAN, {}),
        (written("%Y-%m-%dT%H:%M:%SZ"), {}),
        (written("%Y-%m-%d %H:%M:%S.000 UTC"), {}),
        (written("%Y%m%dT%H%M%S"), {}),
        (written("%d/%m/%Y %H:%M:%S.000"), {}),
        (written("%m/%d/%Y %I:%M:%S %p"), {}),
        (written("%d.%m.%Y %H:%M"), {}),
        (written("%d/%m/%y %H:%M"), {}),
        (written("%y/%m/%d %H:%M"), {"date_order": "year-first"}),
        (written("%d-%b-%y %H:%M:%S"), {}),
        (written("%Y-%m-%dT%H:%M:%S%z", LOCAL), {}),
        (written("%d/%m/%Y %H:%M %z", LOCAL), {}),
        (written("%Y-%m-%d %H:%M", LOCAL), {"time_zone": "Europe/Berlin"}),
        (written("%Y-%m-%d %H:%M", LOCAL)[::-1], {"time_zone": "Europe/Berlin"}),
        (CLEAN[3:] + CLEAN[:3], {}),
        (CLEAN + CLEAN[2:5], {}),
        ([*CLEAN, "2024-10-27 00:30,I/O Timeout", "2024-10-27 01:30,"], {"bad_rows": "skip"}),
        ([*CLEAN, "2024-10-27 00:30,-9999"], {"bad_rows": "skip"}),
    ],
)
def test_a_form_of_the_file_gives_the_same_curve(read, rows, keys):
    curve = read(rows, **keys)
    assert (curve.x, curve.y) == (pytest.approx(HOURS), HEAT)


@pytest.mark.parametrize(
    ("title", "good", "bad"),
    [("Quality", "Good", "Bad"), ("Quality", 192, 0), ("Status", 0, 1), ("Q", "", "Bad")],
)
def test_rows_that_are_marked_as_bad_need_a_key(read, title, good, bad):
    rows = [*(f"{row},{good}" for row in CLEAN), f"2024-10-27 06:00,0,{bad}"]
    with pytest.raises(
        uq.StudyError, match=f"historian.csv.*row 10.*{title} is '{bad}'.*curves.heat.bad_rows"
    ):
        read(rows, f"Timestamp,T,{title}")
    assert read(rows, f"Timestamp,T,{title}", bad_rows="skip").y == HEAT
    assert read(rows, f"Timestamp,T,{title}", bad_rows="read").y == [*HEAT, 0]


def test_another_tag_that_is_bad_does_not_matter(read):
    rows = [f"{row},Good,{'Bad,Bad' if at == 2 else '7,Good'}" for at, row in enumerate(CLEAN)]
    assert read(rows, "Timestamp,T,T quality,P,P quality").y == HEAT


@pytest.mark.parametrize(
    ("rows", "keys", "words"),
    [
        (written("%Y-%m-%d %H:%M", LOCAL), {}, "row 5.*two values.*row 4.*curves.heat.time_zone"),
        (np.roll(written("%Y-%m-%d %H:%M", LOCAL), 2), {"time_zone": "Europe/Berlin"}, "twice.*sort them"),
        (["01/03/2024 00:00,1", "02/03/2024 00:00,2"], {}, "curves.heat.date_order.*day or the month first"),
        (written("%y/%m/%d %H:%M"), {}, "curves.heat.date_order.*year first or last"),
        ([*CLEAN, "2024-10-27 06:00+01:00,1"], {}, "row 10.*some times state their zone"),
        ([*CLEAN, "2024-10-27 06:00 CET,1"], {}, "row 10.*no date"),
        ([*CLEAN, "2024-10-27 06:00,Bad"], {}, "row 10.*'Bad'.*bad_rows"),
        ([*CLEAN, "2024-10-27 06:00,Bad"], {"bad_rows": "read"}, "row 10.*no number"),
        ([*CLEAN, "2024-10-27 06:00,-9999"], {}, "row 10.*no reading"),
        (["45352.25,1", "45352.5,2"], {}, "curves.heat.x.*count of time"),
        (["0,1", "1,2"], {"start": date(2019, 1, 1)}, "curves.heat.start.*x holds numbers"),
        (CLEAN, {"start": "spring"}, "curves.heat.start.*no date"),
        (CLEAN, {"start": 2019}, "curves.heat.start.*expected a date"),
        (CLEAN, {"time_zone": "Berlin"}, "curves.heat.time_zone.*Europe/Berlin"),
        (CLEAN, {"unit": ""}, "curves.heat.x.*time_unit"),
        (CLEAN, {"outside": "stop"}, 'heat is read at.*"repeat"'),
    ],
)
def test_what_is_in_doubt_is_refused(read, rows, keys, words):
    with pytest.raises(uq.StudyError, match=words):
        read(rows, **keys)


@pytest.mark.parametrize(
    ("keys", "first"),
    [
        ({"start": date(2024, 10, 26)}, 22),
        ({"start": "2024-10-27T00:00+02:00"}, 0),
        ({"start": datetime(2024, 10, 28)}, -26),
    ],
)
def test_start_is_the_date_of_age_0(read, keys, first):
    assert read(CLEAN, **keys).x == pytest.approx(np.add(HOURS, first))


def test_a_workbook_and_a_series_give_the_same_curve(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ("Timestamp", "T"),
        *((at.replace(tzinfo=None), heat) for at, heat in zip(MOMENTS, HEAT, strict=True)),
    ]:
        book.active.append(row)
    book.save(tmp_path / "historian.xlsx")
    index = pandas.DatetimeIndex(MOMENTS).tz_convert("Europe/Berlin")
    for keys in (
        {"file": tmp_path / "historian.xlsx", "x": "Timestamp", "y": "T"},
        {"y": pandas.Series(HEAT, index)},
        {"x": MOMENTS, "y": HEAT},
        {"x": index.tz_convert(None).values, "y": HEAT},
    ):
        curve = study_of(keys | {"outside": "repeat"}).curves["heat"]
        assert (curve.x, curve.y) == (pytest.approx(HOURS), HEAT)


def test_a_saved_study_stands_alone_and_its_report_has_no_rows(tmp_path):
    stamps = pandas.date_range("2024-03-01", periods=200, freq="h").delete(range(100, 150))
    path = tmp_path / "historian.csv"
    pandas.DataFrame({"Timestamp": stamps, "T": 567.891 + np.arange(150)}).to_csv(path, index=False)
    study = study_of(
        {"file": path, "x": "Timestamp", "y": "T", "outside": "repeat", "start": date(2024, 1, 1)}
    )
    result = uq.run(study, out=tmp_path / "out", figures=None)
    path.unlink()
    assert any("no reading for 26% of its span, after row 101" in warning for warning in result.warnings)
    assert uq.run(uq.Result.load(tmp_path / "out").study).summary["failure"] == result.summary["failure"]
    report = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "repeats" in report
    assert ".891" not in report
