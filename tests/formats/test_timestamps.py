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


STAMPS = pandas.date_range("2021-01-01", periods=2400, freq="h")
STEADY = (560 + 10 * np.sin(np.arange(2400))).round(2)


def rows_of(values, *columns):
    return [",".join(map(str, cells)) for cells in zip(STAMPS, values, *columns, strict=True)]


def steady_but(rows, value):
    values = STEADY.copy()
    values[rows] = value
    return values


@pytest.mark.parametrize(
    ("rows", "value", "words"),
    [
        (slice(100, 700), 3.4028235e38, "no reading"),
        (slice(100, 110), 99999.9, "no reading"),
        (slice(100, 103), [8123.4, -7e4, 2e9], "absurdly far"),
        (slice(100, 110), 0, "dropout"),
        (slice(100, None, 50), 0, "dropout"),
    ],
)
def test_stray_values_need_a_key(read, rows, value, words):
    values = steady_but(rows, value)
    with pytest.raises(uq.StudyError, match=f"row 102.*{words}.*bad_rows"):
        read(rows_of(values))
    assert read(rows_of(values), bad_rows="skip").y == np.delete(values, rows).tolist()
    assert read(rows_of(values), bad_rows="read").y == values.tolist()


@pytest.mark.parametrize(
    "values",
    [
        steady_but(slice(100, 110), 320),
        steady_but(slice(100, 172), 0),
        steady_but(slice(100, 106), [300, 50, 0, 0, 50, 300]),
        STEADY * (STAMPS.hour > 7),
        STEADY * (np.arange(2400) % 100 == 0),
        np.where(np.arange(2400) % 100, np.abs(STEADY - 560) / 10, 100),
    ],
)
def test_outages_duties_and_rare_loads_are_read(read, values):
    assert read(rows_of(values)).y == values.tolist()


def test_one_row_of_0_that_lasts_is_an_outage(read):
    rows = rows_of(steady_but(100, 0))
    assert 0 in read(rows[:101] + rows[200:]).y


@pytest.mark.parametrize(
    ("title", "names"),
    [("Tag", ["a", "b"]), ("TagID", [1, 2]), ("Where", ["TI101", "PI202"]), ("X", ["a", "b"])],
)
def test_two_tags_are_not_merged_unless_that_is_meant(read, title, names):
    values = STEADY - np.tile([0, 400], 1200)
    rows = rows_of(values, names * 1200)
    with pytest.raises(uq.StudyError, match=f"'{title}' seems to name several series.*heat.ignore"):
        read(rows, f"Timestamp,T,{title}")
    assert read(rows, f"Timestamp,T,{title}", ignore=[title]).y == values.tolist()


def test_other_columns_are_no_tags(read):
    runs = [f"RUN{at // 100}" for at in range(2400)]
    rows = rows_of(STEADY, ["TI101"] * 2400, runs, ["day", "night"] * 1200, STEADY.round(1))
    assert read(rows, "Timestamp,T,Tag,Run,Crew,Sensor").y == STEADY.tolist()


@pytest.mark.parametrize(("title", "good"), [("PercentGood", 100), ("% bad", 0)])
def test_a_share_of_good_readings_marks_rows_however_many(read, title, good):
    rows = rows_of(STEADY, [good] * 400 + [40] * 2000)
    with pytest.raises(uq.StudyError, match=f"row 402.*{title} is '40'"):
        read(rows, f"Timestamp,T,{title}")
    assert read(rows, f"Timestamp,T,{title}", bad_rows="skip").y == STEADY[:400].tolist()


@pytest.mark.parametrize("hours", [240, 960])
def test_dates_that_a_spreadsheet_swapped_are_refused_or_swapped_back(tmp_path, hours):
    book = openpyxl.Workbook()
    book.active.append(["Timestamp", "T"])
    for at, heat in zip(STAMPS[:hours], STEADY, strict=False):
        cell = datetime(at.year, at.day, at.month, at.hour) if at.day <= 12 else f"{at:%d/%m/%Y %H:%M}"
        book.active.append([cell, heat])
    book.save(tmp_path / "historian.xlsx")
    keys = {"file": tmp_path / "historian.xlsx", "x": "Timestamp", "y": "T", "date_order": "day-first"}
    with pytest.raises(uq.StudyError, match=r"row 26.*swapped day and month.*converted_dates"):
        study_of(keys)
    curve = study_of(keys | {"converted_dates": "swap"}).curves["heat"]
    assert (curve.x, curve.y) == (pytest.approx(range(hours)), STEADY[:hours].tolist())
    assert study_of(keys | {"converted_dates": "read"}).curves["heat"].x[-1] > 6000


@pytest.mark.parametrize("x", ["Date", "Time"])
def test_a_date_and_a_time_in_two_columns_are_joined(read, x):
    curve = read(written("%d/%m/%Y,%I:%M %p"), "Date,Time,T", x=x)
    assert (curve.x, curve.y) == (pytest.approx(HOURS), HEAT)
    with pytest.raises(uq.StudyError, match="no column has their dates"):
        read(written("%H:%M"))
