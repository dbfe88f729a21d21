"""Expressions and distributions of a study file, for the reference simulator."""

import ast
import operator
from functools import cache, reduce
from itertools import pairwise
from statistics import NormalDist

import numpy as np

# A lognormal's error factor is its 95th percentile over its median.
NORMAL_95TH_PERCENTILE = NormalDist().inv_cdf(0.95)

OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.FloorDiv: operator.floordiv,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.USub: operator.neg,
    ast.Not: np.logical_not,
}
FUNCTIONS = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "floor": np.floor,
    "ceil": np.ceil,
}


@cache
def parse(expression):
    return ast.parse(str(expression), mode="eval").body


def as_number(value):
    """A truth value as 1 or 0."""
    return np.asarray(value, dtype=float)


class Scope:
    """Evaluates expressions. `variable(name)` gives a factor or a variable of the life, or else None."""

    def __init__(self, study, variable):
        self.study = study
        self.variable = variable

    def value(self, expression):
        return self._evaluate(parse(expression))

    def draw(self, law, size, random):
        """Draws from a distribution, or from a pool of them."""
        if isinstance(law, dict):
            weights = np.array(law.get("weights", [1] * len(law["pool"])), dtype=float)
            chosen = random.choice(len(weights), size, p=weights / weights.sum())
            return np.choose(chosen, [self.draw(member, size, random) for member in law["pool"]])
        call = parse(law)
        if isinstance(call, ast.Constant):
            return np.full(size, float(call.value))
        arguments = {keyword.arg: self._evaluate(keyword.value) for keyword in call.keywords}
        match call.func.id, arguments:
            case "fixed", {"value": value}:
                return np.full(size, value, dtype=float)
            case "uniform", {"low": low, "high": high}:
                return random.uniform(low, high, size)
            case "exponential", {"rate": rate}:
                return random.exponential(1 / rate, size)
            case "weibull", {"shape": shape, "scale": scale}:
                return scale * random.weibull(shape, size)
            case "gamma", {"shape": shape, "scale": scale}:
                return random.gamma(shape, scale, size)
            case "lognormal", {"median": median, "error_factor": error_factor}:
                return random.lognormal(np.log(median), np.log(error_factor) / NORMAL_95TH_PERCENTILE, size)
        raise NotImplementedError(law)

    def _evaluate(self, node):
        match node:
            case ast.Constant():
                return float(node.value)
            case ast.Name():
                return self._name(node.id)
            case ast.BinOp():
                return OPERATORS[type(node.op)](self._evaluate(node.left), self._evaluate(node.right))
            case ast.UnaryOp():
                return as_number(OPERATORS[type(node.op)](self._evaluate(node.operand)))
            case ast.BoolOp():
                return as_number(reduce(OPERATORS[type(node.op)], map(self._evaluate, node.values)))
            case ast.Compare():
                pairs = pairwise(map(self._evaluate, [node.left, *node.comparators]))
                holds = [OPERATORS[type(sign)](*pair) for sign, pair in zip(node.ops, pairs, strict=True)]
                return as_number(reduce(np.logical_and, holds))
            case ast.IfExp():
                return np.where(*map(self._evaluate, [node.test, node.body, node.orelse]))
            case ast.Call() if node.func.id in FUNCTIONS:
                return FUNCTIONS[node.func.id](*map(self._evaluate, node.args))
            case ast.Call():
                return curve_value(self.study["curves"][node.func.id], self._evaluate(node.args[0]))
        raise NotImplementedError(ast.unparse(node))

    def _name(self, name):
        if name == "pi":
            return np.pi
        value = self.variable(name)
        if value is None:
            return self.value(self.study["parameters"][name])
        return value


def curve_value(curve, x):
    """A curve of one input, held beyond its ends unless it repeats."""
    between = curve.get("between", "linear")
    if curve.get("outside") == "repeat":
        points = curve["x"]
        end = points[-1] + (points[-1] - points[-2] if between == "step" else 0)
        x = points[0] + (x - points[0]) % (end - points[0])
    if between == "step":
        return np.array(curve["y"], dtype=float)[np.searchsorted(curve["x"][1:], x, side="right")]
    if between == "log":
        return np.exp(np.interp(x, curve["x"], np.log(curve["y"])))
    return np.interp(x, curve["x"], curve["y"])
