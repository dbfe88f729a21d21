import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mspm_uq as uq
from mspm_uq.expressions.parser import parse
from mspm_uq.solvers.compiling.jit import Kernel
from mspm_uq.solvers.expressions.formulas import scale_of, shape_at, shape_bounds
from mspm_uq.solvers.expressions.interpreter import run
from mspm_uq.solvers.expressions.translation import Compiler

FUNCTIONS = {name: getattr(math, name) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tanh")}
SIGNS = ["+", "-", "*", "/", "**", "<", "<=", ">", ">=", "==", "!=", "and", "or"]

expressions = st.recursive(
    st.sampled_from(["sojourn", "sojourn", "x", "0.5", "1", "2", "3.25"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(SIGNS), inner),
        st.builds("({})".format, inner),
        st.builds("-{}".format, inner),
        st.builds("(not {})".format, inner),
        st.builds("({} if {} else {})".format, inner, inner, inner),
        st.builds("{}({})".format, st.sampled_from([*FUNCTIONS, "abs"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
        st.builds("(({}) {} 0.75)".format, inner, st.sampled_from(["%", "//"])),
    ),
    max_leaves=8,
)


@Kernel
def _probe(code, hoisted, formulas, r, times, values):
    run(code, np.int64(0), hoisted, r)
    scale = scale_of(code, formulas[0], r)
    for index in range(len(times)):
        values[index] = scale * shape_at(code, formulas[0], r, times[index], 0.0)
    if formulas[0].shape < 0:
        return scale, scale, 0
    return shape_bounds(code, formulas[0], r, 0.0, 0.0, times[0], times[len(times) - 1])


@pytest.fixture(scope="module", autouse=True)
def _uncached():
    """The cache watches the package's source, and not this file's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mspm_uq.solvers.compiling.jit.cache_folder", lambda: None)
        compiled("1", np.zeros(1))


def compiled(text, times):
    compiler = Compiler(["x"])
    compiler.formula([parse(text)])
    program, values = compiler.finish(), np.empty(len(times))
    registers = program.registers(np.array([1.7]))
    return values, _probe(program.code, program.hoisted, program.formulas, registers, times, values)


@settings(max_examples=400)
@given(expressions)
def test_the_grammar_means_what_python_means(text):
    values = {"x": 1.7, "sojourn": 0.3}
    try:
        expected = float(eval(text, {**FUNCTIONS, **values}))
    except (ArithmeticError, ValueError, TypeError):
        return
    assert parse(text).evaluate(values) == pytest.approx(expected, rel=1e-9, abs=1e-12, nan_ok=True)


@settings(max_examples=600)
@given(expressions, st.floats(0.01, 5), st.floats(1e-3, 5))
def test_the_kernels_agree_with_numpy_and_stay_within_their_bounds(text, start, width):
    times = np.linspace(start, start + width, 33)
    values, (low, high, _) = compiled(text, times)
    expected = np.broadcast_to(parse(text).evaluate({"x": 1.7, "sojourn": times}), 33)
    finite = np.isfinite(expected) & np.isfinite(values)
    np.testing.assert_allclose(values[finite], expected[finite], rtol=1e-7, atol=1e-9)
    slack = 1e-9 * (1 + np.abs(values[finite]))
    assert not (values[finite] + slack < low).any()
    assert not (values[finite] - slack > high).any()


@pytest.mark.parametrize("text", ["1 - exp(-x)", "exp(x) - 1", "log(1 + x)"])
def test_small_probabilities_keep_their_digits(text):
    assert parse(text).evaluate({"x": 1e-20}) == pytest.approx(1e-20, rel=1e-12, abs=0)


def test_nan_does_not_choose_a_branch():
    for text in ("1 if sqrt(x) > 1 else 0", "max(sqrt(x), 0)", "not sqrt(x)"):
        assert np.isnan(parse(text).evaluate({"x": -1.0}))


def test_names_that_python_reserves_and_greek_letters_work():
    assert parse("lambda * σ + µ").evaluate({"lambda": 2, "σ": 3, "μ": 1}) == 7


@pytest.mark.parametrize(
    ("text", "mend"),
    [
        ("__import__('os').system('true')", "unknown function"),
        ("x.real", "found '.'"),
        ("[1][0]", r"found '\['"),
        ("2 ^ 3", r"write a power as \*\*"),
        ("0,5", "decimals with a point"),
        ("sqr(2)", "did you mean 'sqrt'"),
        ("1e999", "overflows"),
        ("1e-999", "overflows"),
        ("2 x", "expected an operator"),
        ("", "found the end"),
        ("(" * 500 + "1" + ")" * 500, "nested deeper"),
        ("-" * 5000 + "1", "nested deeper"),
        ("1+" * 20_000 + "1", "limit"),
        ("(1<" * 20 + "1" + "<1)" * 20, "chained comparisons"),
    ],
)
def test_anything_else_is_refused_with_a_mend(text, mend):
    with pytest.raises(uq.StudyError, match=mend):
        parse(text)


def test_a_long_sum_needs_no_recursion():
    assert parse("+".join(["1"] * 5000)).evaluate({}) == 5000
