"""A study and its function in another process: pickled, or forked."""

import multiprocessing
import pickle

import numpy as np
import pytest
from cases import chain
from scipy import stats

import mspm_uq as uq

RECORDS = {"values": {"time": [2.5, 7.5], "event": [1, 0]}, "learn": "b"}
FACTORS = {"a": stats.exp(stats.Normal(mu=-2, sigma=0.1)), "b": "uniform(low=0, high=1)"}


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


def with_a_lambda(**tables):
    scale = 0.5
    return chain({"rate": "k"}, factors=FACTORS, parameters={"k": lambda a, b: scale * a * b}, **tables)


def test_a_study_and_its_result_keep_their_functions_and_laws():
    study = with_a_lambda(run={"samples": 16})
    result = uq.run(study)
    assert uq.run(copied(study)).dataset.identical(result.dataset)
    assert uq.run(copied(result).study).dataset.identical(result.dataset)


@pytest.mark.parametrize("called_before", [False, True])
@pytest.mark.parametrize(
    ("inputs", "output", "tables"),
    [
        (["a", "b"], "failure", {"run": {"solver": "monte-carlo", "histories": 1000}}),
        (["a"], "failure", {}),
        (["a"], "failure", {"records": RECORDS}),
        (["b"], "log_likelihood", {"records": RECORDS}),
    ],
)
def test_a_function_gives_the_same_numbers_after_pickling(inputs, output, tables, called_before):
    function, rows = with_a_lambda(**tables).function(inputs, output), np.full((2, len(inputs)), 0.3)
    if called_before:
        function(rows)
    assert copied(function)(rows).tolist() == function(rows).tolist()


def _call_inherited(rate):
    return _call_inherited.function([[rate]])[0]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_function_that_has_run_answers_in_a_forked_pool():
    function = _call_inherited.function = chain({"rate": "q"}, parameters={"q": 1}).function(["q"])
    function([[0.3]])
    with multiprocessing.get_context("fork").Pool(1) as pool:
        inherited = pool.map_async(_call_inherited, [0.1]).get(60)
        sent = pool.map_async(function, [[[0.1]]]).get(60)
    assert inherited[0] == sent[0][0] == pytest.approx(1 - np.exp(-1))
