"""The package in a researcher's hands: Python functions, the study as a function, figures and frames."""

import math

import nbclient
import nbformat
import numpy as np
import pandas
import pytest
from cases import ROOT
from matplotlib.figure import Figure
from single_part import assert_holds, part

import mspm_uq as uq

FACTORS = {"a": "uniform(low=0.1, high=0.2)", "b": "uniform(low=0, high=1)"}


def test_a_function_as_a_parameter_is_used_resumed_and_never_stored(tmp_path):
    study = part("k", factors=FACTORS, parameters={"k": lambda a, scale, unused=3: a * scale, "scale": 1})
    assert_holds(study, 1 - math.exp(-1) + math.exp(-2))
    first = uq.run(study, out=tmp_path)
    changed = study.replace({"parameters.k": lambda a, scale: 2 * a * scale})
    resumed = uq.run(changed, out=tmp_path, resume=True, figures=None)
    assert (
        resumed.summary["failure"]["mean"]
        == uq.run(changed).summary["failure"]["mean"]
        > first.summary["failure"]["mean"]
    )
    stored = uq.Result.load(tmp_path)
    np.testing.assert_allclose(stored.rows.parameters[:, 0], 2 * stored.rows.factors[:, 0])
    assert study.parameters["k"] == stored.study.parameters["k"]
    stored.save(tmp_path / "again")
    with pytest.raises(uq.StudyError, match="give it again"):
        uq.run(stored.study)


def test_a_function_in_a_fit():
    records = {"values": {"time": [2.5, 7.5], "event": [1, 0]}, "learn": "b"}
    study = part("k", factors={"b": FACTORS["b"]}, parameters={"k": lambda b: b / 2}, records=records)
    assert uq.fit(study).fit["parameters"]["b"]["estimate"] == pytest.approx(0.2, rel=1e-3)


def fails_when_large(a):
    if (a > 0.19).any():
        raise ArithmeticError("too hot")
    return a


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (fails_when_large, r"ArithmeticError: too hot, for a=0\.19"),
        (lambda a: np.where(a > 0.19, np.nan, a), r"comes to nan, for a=0\.19"),
        (lambda a: a[:, None], "of shape"),
        (lambda a: a.mean(), "one number for each"),
        (lambda aa: aa, "unknown name 'aa'"),
        (lambda age: age, "cannot see 'age'"),
    ],
)
def test_a_function_at_fault_is_named_with_its_sample(function, words):
    with pytest.raises(uq.StudyError, match=f"parameters.k: .*{words}"):
        uq.run(part("k", factors=FACTORS, parameters={"k": function}))


def test_the_study_as_a_function():
    study, x = (
        part("a * b * c", factors=FACTORS, parameters={"c": 1}),
        np.random.default_rng(1).random((50, 3)),
    )
    exact = -np.expm1(-np.outer(x.prod(1), [5, 10]))
    np.testing.assert_allclose(study.function(list("abc"))(x), exact[:, 1], rtol=1e-9)
    frame = pandas.DataFrame(x, columns=list("abc"))
    np.testing.assert_allclose(
        study.function(list("cab"), "reliability", [5, 10])(frame), 1 - exact, rtol=1e-9
    )
    averaged = 1 + np.expm1(-10 * x[:, 0]) / (10 * x[:, 0])
    np.testing.assert_allclose(study.function(["a"])(x[:, :1]), averaged, rtol=2e-3)
    simulated = study.replace({"run.solver": "monte-carlo", "run.histories": 1000}).function(["a", "b"])
    assert (np.diff(simulated([[0.1 + step * 1e-4, 1] for step in range(50)])) >= 0).all()


def test_the_log_likelihood_as_a_function():
    records = {"values": {"time": [2.5, 7.5], "event": [1, 0]}, "learn": "b"}
    function = part("b", factors={"b": FACTORS["b"]}, records=records).function(["b"], "log_likelihood")
    np.testing.assert_allclose(
        function([[0.1], [2], [0], [-1]]), [math.log(0.1) - 1, math.log(2) - 20, -np.inf, -np.inf]
    )


def test_a_function_refuses_what_it_would_get_wrong():
    study = part("a * b", factors=FACTORS, correlation={"pairs": [["a", "b", 0.5]]})
    for call, words in (
        (lambda: study.function(["a"]), "depend on each other"),
        (lambda: study.function(["a", "b"], times=[3]), "no output time"),
        (lambda: study.function(["a", "b"])(np.ones((4, 3))), "a column for each"),
    ):
        with pytest.raises(uq.StudyError, match=words):
            call()


def test_estimates_as_frames_and_in_the_users_axes():
    result, ax = uq.run(part("a", factors={"a": FACTORS["a"]})), Figure().subplots()
    frame = result.states.to_dataframe()
    assert list(frame)[:7] == ["mean", "stderr", "ci_low", "ci_high", "band_low", "band_high", "median"]
    np.testing.assert_allclose(frame.loc["down", "band_high"], result.failure.band[1])
    assert result.failure.plot(ax=ax, label="A", color="k") is ax
    assert (ax.lines[0].get_label(), ax.lines[0].get_color()) == ("A", "k")
    assert ax.lines[0].get_ydata().tolist() == result.failure.mean.values.tolist()
    assert len(result.causes.plot(Figure().subplots()).collections) == 2
    assert len(repr(result.states)) < 200 and result.plot()._repr_png_()[1:4] == b"PNG"
    assert result.plot("failure_rate", ax=ax) is ax.figure
    with pytest.raises(uq.StudyError, match="no single plot"):
        result.plot("model", ax=ax)
    assert list(uq.compare([result, result]).loc["failure"].index) == ["1", "2"]


def test_a_study_tells_of_its_faults_early_and_can_still_be_mended():
    with pytest.warns(UserWarning, match="transitions.fail.rate: cannot read"):
        study = part("0.1 *")
    assert_holds(study.replace({"transitions.fail.rate": 0.1}), 1 - math.exp(-1))
    study = part("k", parameters={"k": 1})
    study.parameters["k"] = -1
    with pytest.raises(uq.StudyError, match="transitions.fail.rate"):
        uq.run(study)


def test_the_notebook_runs_in_a_fresh_kernel_and_shows_its_pictures(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "example.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 3
