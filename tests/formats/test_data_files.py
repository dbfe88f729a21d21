import numpy as np
import pytest
from cases import chain

import mspm_uq as uq

COLUMNS = {"heat": [598.5, 1601.25], "load": [-0.002, 4.0]}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        study = chain({"rate": "1e-6 * heat"}, factors={"plant": {"file": tmp_path / "data.csv", **options}})
        return study.replace({})

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "heat,load\n598.5,-0.002\n1601.25,4\n",
        "heat;load\r\n598,5;-0,002\r\n1601,25;4\r\n",
        "heat\tload\n598,5\t−2,0E-03\n1\u00a0601,25\t4\n",
        "Plant records, 2026;;\n;;\nheat;load;\n598,5;-0,002;\n;;\n1.601,25;4;\n;;\n",
        'Records, unit 1\n\n"heat", "load"\n598.5, -2e-3\n"1,601.25", 4',
        'sep=,\nheat,load\n"598,5","-0,002"\n"1601,25",4\n',
        "# drawn by a sampler\nheat,load\n# warm-up ended\n598.5,-0.002\n1601.25,4\n",
    ],
)
def test_spreadsheet_exports(read, text, encoding):
    assert read(text, encoding).factors["plant"].values == COLUMNS


def test_one_column_under_a_title(read):
    assert read("Records\nheat\n598,5\n1601,25\n").factors["plant"].values == {"heat": COLUMNS["heat"]}


def test_columns_may_be_chosen_and_renamed(read):
    study = read(
        "date;T (°C);note\n2026-01-01;598,5;ok\n2026-01-02;1601,25;\n", "cp1252", columns={"heat": "T (°C)"}
    )
    assert study.factors["plant"].values == {"heat": COLUMNS["heat"]}


def test_the_decimal_mark_may_be_given(read):
    assert read("heat;load\n1.234;5\n", decimal=",").factors["plant"].values == {"heat": [1234], "load": [5]}


def test_columns_stay_together(read):
    study = read("heat,load\n1,10\n2,20\n3,30\n4,40\n").replace({"transitions.t0.rate": "heat / load"})
    factors = uq.run(study).rows.factors
    assert (factors.sel(factor="load") == 10 * factors.sel(factor="heat")).all()
    assert factors.sel(factor="heat").mean() == 2.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("heat,load\n1,2\n3,n/a\n", r"data.csv: row 3, column 2 \(load\): 'n/a' is not a finite number"),
        ("heat,load\nbad,worse\n3,4\n", r"row 2, column 1 \(heat\)"),
        ("heat,load\n1,\n", r"row 2, column 2 \(load\): the cell is empty"),
        ("heat\n1\n#N/A\n", "row 3, column 1"),
        ("heat,load\n1,nan\n", "row 2, column 2"),
        ("heat;load\n1,234;5\n", "row 2, column 1.*ambiguous"),
        ("heat;load\n1.234;5\n", "row 2, column 1.*ambiguous"),
        ("heat;load\n1,5;2.5\n", "row 2, column 2.*decimal mark"),
        ("heat;load\n1,5;2.500\n", "row 2, column 2.*decimal mark"),
        ("heat,load\n598,5,4\n", "row 2, column 3.*beyond the header"),
        ("heat,heat\n1,2\n", "two columns"),
        (",heat\n0,2\n", "row 1, column 1.*no name"),
        ("1,2\n3,4\n", "expected a header"),
        ("heat,load\n", "expected a header"),
        ("", "expected a header"),
    ],
)
def test_an_ambiguous_file_or_bad_cell_is_located(read, text, message):
    with pytest.raises(uq.StudyError, match=message):
        read(text)


def test_a_column_may_be_in_any_letter_case_and_a_state_a_numpy_integer(tmp_path):
    (tmp_path / "loads.csv").write_text("LOAD\n0.5\n")
    up, down = np.arange(2)
    for keys in ({}, {"columns": ["load"]}):
        study = uq.Study(
            factors={"plant": {"file": tmp_path / "loads.csv", **keys}},
            model={"states": [up, down], "failed": down},
            transitions={"fail": {"from": up, "to": down, "rate": "load"}},
            run={"horizon": 2},
        )
        assert uq.run(study).summary["states"]["0"]["mean"] == pytest.approx(np.exp(-1))
