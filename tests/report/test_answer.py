"""What a reviewer reads first, and what a safety case takes from the report."""

import csv
import math
import re

import numpy as np
import pytest
from scipy import stats

import mspm_uq as uq
from mspm_uq.display.wording import together
from mspm_uq.errors import listing

PART = {
    "factors": {"rate": "lognormal(median=1e-4, error_factor=3)"},
    "model": {"states": ["up", "down"], "failed": ["down"], "time_unit": "year"},
    "transitions": {"fail": {"from": "up", "to": "down", "rate": "rate"}},
    "run": {"horizon": 10, "points": 6, "samples": 2048},
}
RENEWED = {
    "factors": False,
    "model": {"states": ["up"], "failed": []},
    "transitions.fail": {"from": "up", "to": "up", "rate": 0.3},
}
MENDED = {
    "factors": False,
    "model.failed": [],
    "transitions.fail.rate": 0.1,
    "transitions.mend": {"from": "down", "to": "up", "rate": 0.9},
}


def page(folder, changes=None, **options):
    uq.run(uq.Study(**PART).replace(changes or {}), out=folder, figures=None, threads=1, **options)
    return (folder / "report.html").read_text("utf-8")


def lead(html):
    return re.sub("<.*?>", "", re.search(r'<div class="answer">\s*<p>(.*?)</p>', html, re.DOTALL)[1])


def test_the_answer_leads_with_its_band(tmp_path):
    mean, low, high = map(
        float, re.search(r"is (\S+), .* from (\S+) to (\S+) \(95% band", lead(page(tmp_path))).groups()
    )
    law = stats.lognorm(math.log(3) / stats.norm.ppf(0.95), scale=1e-3)
    assert [mean, low, high] == pytest.approx([law.mean(), *law.ppf([0.025, 0.975])], rel=0.02)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (RENEWED, "events is 3"),
        (RENEWED | {"costs.transitions.fail": 2, "run.long_run": True}, "cost per year is 0.6"),
        (MENDED, "is 0.09"),
        (MENDED | {"run.headline": "averages.up"}, "is 0.91"),
        ({"run.headline": "reliability", "factors.rate": "fixed(value=0.1)"}, "reliability is 0.3679"),
    ],
)
def test_the_headline_is_what_was_asked(tmp_path, changes, words):
    assert words in lead(page(tmp_path, changes))


def test_an_unknown_headline_is_refused():
    with pytest.raises(uq.StudyError, match=r"run\.headline.*failure"):
        uq.Study(**PART).replace({"run.headline": "failur"})


def test_the_frequency_is_a_constant_rates_own_law(tmp_path):
    page(tmp_path)
    with (tmp_path / "frequency.csv").open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header[:7] == ["start", "end", "mean", "p5", "p50", "p95", "error_factor"]
    mean = 1e-4 * math.exp((math.log(3) / stats.norm.ppf(0.95)) ** 2 / 2)
    expected = [[start, start + 2, mean, 1e-4 / 3, 1e-4, 3e-4, 3] for start in range(0, 10, 2)]
    assert np.array(rows, float)[:, :7] == pytest.approx(np.array(expected), rel=0.01)


def test_notes_stand_beside_their_inputs_as_text(tmp_path):
    html = page(
        tmp_path,
        {"notes": {"about": "Illustrative.", "rate": "<b>a year</b>", "fail": "by wear", "rat": "?"}},
    )
    rows = re.findall(r"<tr>.*?</tr>", html, re.DOTALL)
    assert any("lognormal" in row and "&lt;b&gt;a year" in row for row in rows)
    assert any("fail" in row and "by wear" in row for row in rows)
    assert html.index("Illustrative.") < html.index('class="answer"')
    assert "notes.rat is of nothing in the study" in html


def test_the_page_says_whether_a_second_solver_agreed(tmp_path):
    changes = {"factors.rate": "uniform(low=0.05, high=0.1)", "run.samples": 64, "run.histories": 2000}
    assert "not checked by a second solver" in page(tmp_path / "plain", changes)
    assert "unrelated solver agrees" in page(tmp_path / "checked", changes, verify=True)
    assert uq.Result.load(tmp_path / "checked").summary["verification"]["verdict"] == "agree"


def test_an_error_is_never_rounded_down():
    assert together(0.67691, 0.67389, 0.67993) == ("0.677", "± 0.004")
    assert together(1e-31, 0, 1e-30) == ("0", "")


def test_a_list_does_not_hide_its_last_choice():
    assert not any("and 1 more" in listing([f"c{i}" for i in range(count)]) for count in range(1, 30))
