"""What the Python API says while it runs."""

import io
import sys

import pytest
from cases import chain

import mspm_uq as uq
from mspm_uq.api import progress

RECORDS = {"values": {"time": [2.5, 7.5], "event": [1, 0]}, "learn": "q"}
FACTORS = {"q": "uniform(low=0, high=1)", "idle": "uniform(low=0, high=1)"}


@pytest.mark.parametrize("call", [uq.run, uq.fit, lambda study: study.function(["q"])])
def test_a_warning_is_raised_at_the_callers_line(call):
    with pytest.warns(uq.StudyWarning, match="No rate or law uses 'idle'") as raised:
        call(chain({"rate": "q"}, factors=FACTORS, records=RECORDS, run={"samples": 16}))
    assert {warning.filename for warning in raised if warning.category is uq.StudyWarning} == {__file__}


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(("stream", "shown"), [(Terminal, True), (Notebook, True), (io.StringIO, False)])
def test_progress_shows_where_someone_watches(monkeypatch, stream, shown):
    monkeypatch.setattr(progress, "_BAR_AFTER_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", written := stream())
    uq.run(chain({"rate": "q"}, factors={"q": FACTORS["q"]}))
    assert "% |" in written.getvalue() if shown else not written.getvalue()
