"""The parts behind the large sample, each against a plain twin."""

import numpy as np
import pytest
from cases import chain

from mspm_uq.expressions.parser import parse
from mspm_uq.model.arguments import Arguments
from mspm_uq.study.posing import pose
from mspm_uq.surrogate.basis import Basis
from mspm_uq.surrogate.calibration import calibrate
from mspm_uq.surrogate.fit import ExactFit
from mspm_uq.surrogate.scales import Link, distinct_rows
from mspm_uq.surrogate.spline import Spline

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a * b * c", [30]),
        ("a * sojourn * b / c", [1.2]),
        ("sojourn / a + b - c", [0.5, -2]),
        ("a - (age - b)", [5]),
        ("a * exp(b * sojourn) * (age > c)", [3, 5, 2]),
        ("sojourn**2", []),
    ],
)
def test_the_arguments_of_an_expression(text, expected):
    arguments = Arguments.of([parse(text, "")], {"a", "b", "c"})
    assert arguments.evaluate({"a": 2, "b": 3, "c": 5}, 1)[0] == pytest.approx(expected)


def random_expression(rng, depth):
    if not depth:
        return str(rng.choice(["a", "b", "c", "age", "age", "2"]))
    left, operator = random_expression(rng, depth - 1), rng.choice(list("+-*/"))
    return f"({left} {operator} {random_expression(rng, rng.integers(depth))})"


def test_rows_with_the_same_arguments_have_the_same_values_at_all_times():
    rng, names = np.random.default_rng(1), "abc"
    rows = dict(zip(names, np.array(np.meshgrid(*[[1.0, 2, 4, 8]] * 3)).reshape(3, -1), strict=True))
    merged = 0
    for _ in range(300):
        expression = parse(random_expression(rng, 3), "")
        first, copies = distinct_rows(Arguments.of([expression], set(names)).evaluate(rows, 64))
        merged += len(first) < 4 ** len(expression.names - {"age"})
        values = np.broadcast_to(expression.evaluate(rows | {"age": np.array([[0.37], [2.9]])}), (2, 64))
        sound = np.isfinite(values).all(0) & np.isfinite(values[:, first[copies]]).all(0)
        np.testing.assert_allclose(
            values[:, sound], values[:, first[copies]][:, sound], rtol=1e-9, atol=1e-12
        )
    assert merged > 30


def test_every_input_of_a_solver_is_behind_some_argument():
    study = chain(
        {
            "time": "crack_growth(length=a, speed=uniform(low=0, high=b), probability=c / 2)",
            "pace": "d * age",
        },
        {"rate": "e * sojourn", "acceleration": "f"},
        parameters=dict.fromkeys("abcdefghijkl", 1),
        shocks={"rate": "g", "extreme": "h / 9", "clock": "restart"},
        inspections={"look": {"every": "i", "finds": {"s1": {"probability": "j", "to": "s0"}}}},
        costs={"failure": "k", "discount": "l / 99"},
    )
    problem = pose(study)
    assert problem.arguments.names == set(problem.system.inputs) == set("abcdefghijkl")


def test_held_out_predictions_are_those_of_fits_without_each_solve():
    arguments = RNG.normal(size=(40, 2))
    values = (1 + arguments @ [2, -1] + 0.3 * RNG.normal(size=40))[:, None]
    basis = Basis(arguments, np.ones(40), np.zeros(40, int), None)
    basis.sizes = basis.sizes[:2]
    fit, terms = (
        ExactFit(basis, values, Link(values, np.zeros(1, bool))),
        np.column_stack([np.ones(40), arguments]),
    )
    spline = Spline(arguments, terms, np.ones(2), 3)
    for left_out in range(0, 40, 7):
        others = np.arange(40) != left_out
        assert fit.held_out[left_out] == pytest.approx(
            terms[left_out] @ np.linalg.lstsq(terms[others], values[others])[0]
        )
        fewer = Spline(arguments[others], terms[others], np.ones(2), 3)
        radial, trend, _ = fewer.fit(values[others])
        predicted = fewer.radial(arguments[[left_out]])[0] @ radial + terms[left_out] @ trend
        assert spline.fit(values)[2][left_out] == pytest.approx(values[left_out] - predicted, rel=1e-5)


@pytest.mark.parametrize(
    ("values", "is_probability"),
    [
        ([0, 1e-3, 0.3, 1], True),
        ([0.7, 0.999, 1], True),
        ([0, 2, 500], False),
        ([-3, -1e-9], False),
        ([-1, 4], False),
    ],
)
def test_a_link_rises_and_is_undone(values, is_probability):
    values = np.array(values, float)[:, None]
    link = Link(values, np.array([is_probability]))
    assert (np.diff(link(values)[:, 0]) > 0).all()
    np.testing.assert_allclose(link.inverse(link(values)), values, rtol=1e-9, atol=1e-12 * values[1, 0] ** 2)


def test_calibrated_weights_give_the_controls_their_means():
    solves, draws = RNG.normal(size=(64, 1)), RNG.normal(size=(4096, 1))
    controls = [np.hstack([x, np.exp(x), 2 * x]) for x in (solves, draws)]
    found = calibrate(np.ones(64), controls[0], np.ones(4096), controls[1], np.arange(4096) % 8)
    assert found.weights @ controls[0] == pytest.approx(controls[1].mean(0)) and list(found.kept) == [0, 1]
    assert found.weights.sum() == pytest.approx(1) and (found.weights > 0).all()
    assert calibrate(np.ones(64), solves, np.ones(4096), draws + 9, np.arange(4096) % 8) is None
