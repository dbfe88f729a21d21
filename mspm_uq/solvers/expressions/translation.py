"""Translates a model's expressions into instructions and formulas for the kernels.

Work is hoisted as far as it goes: what depends on parameters alone runs once for each row, and what
does not depend on time runs once for each shock count or marking.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.curves import Lookup
from mspm_uq.expressions.expression import Array, Expression, constant
from mspm_uq.laws.distributions import Law
from mspm_uq.solvers.expressions import interpreter as op
from mspm_uq.solvers.expressions.curve_tables import curve_table
from mspm_uq.solvers.expressions.formulas import FORMULA, NO_SHAPE
from mspm_uq.solvers.probability.laws import GAMMA, NO_LAW, law_fields

_SOJOURN, _AGE, _DISCRETE, _DAMAGE = 1, 2, 4, 8
_TIME = _SOJOURN | _AGE | _DAMAGE
_CODES = {
    "+": op.ADD,
    "-": op.SUBTRACT,
    "*": op.MULTIPLY,
    "/": op.DIVIDE,
    "**": op.POWER,
    "<": op.LESS,
    "<=": op.LESS_EQUAL,
    "==": op.EQUAL,
    "neg": op.NEGATE,
    **{
        name: getattr(op, name.upper())
        for name in (
            "min",
            "max",
            "abs",
            "sin",
            "cos",
            "exp",
            "expm1",
            "tanh",
            "log",
            "log10",
            "log1p",
            "sqrt",
            "floor",
        )
    },
}


class Value(NamedTuple):
    register: int
    uses: int


_ONE = Value(op.ONE, 0)


@dataclass(frozen=True)
class Program:
    code: Array
    hoisted: int
    """The instructions before this one depend on the row alone."""
    formulas: Array
    blank: Array
    """The registers, with only the constants filled in."""

    def registers(self, rows: Array) -> Array:
        """Registers for rows of shape (..., inputs)."""
        filled = np.empty((*rows.shape[:-1], len(self.blank)))
        filled[:] = self.blank
        filled[..., op.FIRST_INPUT : op.FIRST_INPUT + rows.shape[-1]] = rows
        return filled

    def effort_per_event(self, *, tabulated: bool) -> float:
        """Rough nanoseconds. Bounds found along the way, and laws inverted by iteration, cost most."""
        formulas = self.formulas
        searched = (formulas["shape"] != NO_SHAPE) & (
            (formulas["family"] != NO_LAW)
            | (formulas["uses_age"] & formulas["uses_sojourn"])
            | (not tabulated)
        )
        return 500.0 if (searched | (formulas["family"] >= GAMMA)).any() else 15.0


class Compiler:
    """The registers hold the clocks, then `inputs`, then `places`, then all else."""

    def __init__(self, inputs: Sequence[str], places: Sequence[str] = ()) -> None:
        self._blank = [0.0] * op.FIRST_INPUT
        self._blank[op.ONE] = 1.0
        self._scope = {
            "sojourn": Value(op.SOJOURN, _SOJOURN),
            "age": Value(op.AGE, _AGE),
            "shocks": Value(op.SHOCKS, _DISCRETE),
            "damage": Value(op.DAMAGE, _DAMAGE),  # Unless an input has that name.
        }
        self._scope |= {name: self._allocate(0) for name in inputs}
        self._scope |= {name: self._allocate(_DISCRETE) for name in places}
        self._constants = {1.0: _ONE}
        self._hoisted: list[list[int]] = []
        self._code: list[list[int]] = []
        self._formulas: list[dict[str, int]] = []
        self._pending: list[tuple[int, list[int]]] = []
        self._intricate = False
        self._curves: dict[Lookup, tuple[Value, Array]] = {}
        """Each one's table, and the register that says where in the code that is."""
        self._lines: dict[int, tuple[int, Value, Value]] = {}
        """By register: the operation and operands of each value that is a straight line in `sojourn`."""
        self._recorded: set[int] = set()
        """The registers that change with time only through curves that are read along such lines."""

    def register(self, expression: Expression) -> int:
        """The register that holds a place, or an expression of parameters."""
        return self._value(expression, {}).register

    def formula(
        self,
        multipliers: Iterable[Expression],
        law: Law | None = None,
        constants: Mapping[str, Expression] | None = None,
    ) -> int:
        """Add the product of the multipliers and the law's hazard. Returns the formula's index."""
        self._pending = []
        self._intricate = False
        parts = [self._value(multiplier, constants or {}) for multiplier in multipliers]
        scale = self._product([part for part in parts if not part.uses & _TIME])
        shape = self._product([part for part in parts if part.uses & _TIME])
        family, stated = law_fields(law) if law else (NO_LAW, [constant(1)] * 6)
        arguments = [self._value(argument, constants or {}) for argument in stated]
        fields = {
            "scale": scale.register,
            "shape": shape.register if shape.uses else NO_SHAPE,
            "family": family,
            "uses_sojourn": bool(shape.uses & _SOJOURN),
            "uses_age": bool(shape.uses & _AGE),
            "uses_damage": bool(shape.uses & _DAMAGE),
            "variable": any(value.uses & _DISCRETE for value in (shape, *arguments)),
            "intricate": self._intricate,
            "recorded": shape.register in self._recorded,
        }
        for name, value in zip(("a", "b", "c", "d", "length", "probability"), arguments, strict=True):
            fields[name] = value.register
        for stage, name in enumerate(("start", "timed", "mixed")):
            fields[name] = len(self._code)
            self._code += [instruction for level, instruction in self._pending if level == stage]
        self._formulas.append({**fields, "stop": len(self._code)})
        return len(self._formulas) - 1

    def finish(self) -> Program:
        formulas = np.zeros(len(self._formulas), FORMULA)
        for name in FORMULA.names or ():
            shift = len(self._hoisted) if name in ("start", "timed", "mixed", "stop") else 0
            formulas[name] = [fields[name] + shift for fields in self._formulas]
        code = np.array(self._hoisted + self._code, np.uint32).reshape(-1, 8)
        for start, table in self._curves.values():
            self._blank[start.register], code = len(code), np.vstack([code, table.view(np.uint32)])
        return Program(code, len(self._hoisted), formulas, np.array(self._blank))

    def _value(self, expression: Expression, constants: Mapping[str, Expression]) -> Value:
        return expression.substitute(constants).fold(
            lambda term: self._scope[term] if isinstance(term, str) else self._constant(term),
            self._apply,
            self._look_up,
        )

    def _look_up(self, curve: Lookup, operands: list[Value]) -> Value:
        if curve not in self._curves:
            self._curves[curve] = (
                self._allocate(0),
                curve_table(curve, [operand.register for operand in operands[1:]]),
            )
        at = operands[0]
        if not self._is_line(at):
            return self._emit(op.CURVE, at, self._curves[curve][0])
        offset = self._line_at(at, self._constant(0.0))
        slope = _ONE
        if at.register != op.SOJOURN:
            slope = self._emit(op.SUBTRACT, self._line_at(at, _ONE), offset)
        result = self._emit(op.CURVE, at, self._curves[curve][0])
        _, instruction = self._pending[-1]
        instruction[op.C] = slope.register
        instruction[op.C_HIGH] = offset.register
        self._recorded.add(result.register)
        return result

    def _is_line(self, value: Value) -> bool:
        return value.register == op.SOJOURN or value.register in self._lines

    def _line_at(self, value: Value, sojourn: Value) -> Value:
        """A straight line's value at a fixed sojourn."""
        known = {op.SOJOURN: sojourn}
        needed = {value.register}
        for register, (_, a, b) in reversed(self._lines.items()):
            if register in needed:
                needed |= {a.register, b.register}
        for register, (operation, a, b) in list(self._lines.items()):
            if register in needed:
                known[register] = self._emit(operation, known.get(a.register, a), known.get(b.register, b))
        return known[value.register]

    def _note_form(self, result: Value, operation: int, a: Value, b: Value, c: Value) -> None:
        timed = [operand for operand in (a, b, c) if operand.uses & _TIME]
        if timed and all(operand.register in self._recorded for operand in timed):
            self._recorded.add(result.register)
        is_linear = (
            operation in (op.ADD, op.SUBTRACT, op.NEGATE)
            or (operation == op.MULTIPLY and len(timed) == 1)
            or (operation == op.DIVIDE and not b.uses & _TIME)
        )
        if timed and is_linear and all(map(self._is_line, timed)):
            self._lines[result.register] = (operation, a, b)

    def _product(self, values: list[Value]) -> Value:
        return reduce(lambda a, b: self._emit(op.MULTIPLY, a, b), values) if values else _ONE

    def _apply(self, name: str, operands: list[Value]) -> Value:
        if name in _CODES:
            return self._emit(_CODES[name], *operands)
        if name == "if":
            return self._emit(op.SELECT, operands[1], operands[0], operands[2])
        if name == "not":
            return self._emit(op.SELECT, operands[0], self._constant(0.0), _ONE)
        if name == "ceil":
            return self._emit(op.NEGATE, self._emit(op.FLOOR, self._emit(op.NEGATE, operands[0])))
        if name == "erfc":
            return self._emit(op.MIRRORED_ERFC, self._emit(op.NEGATE, operands[0]))
        a, b = operands
        if name in (">", ">="):
            return self._emit(op.LESS if name == ">" else op.LESS_EQUAL, b, a)
        if name == "!=":
            return self._apply("not", [self._emit(op.EQUAL, a, b)])
        if name in ("and", "or"):
            return self._emit(op.SELECT, a, *((b, a) if name == "and" else (a, b)))
        whole = self._emit(op.FLOOR, self._emit(op.DIVIDE, a, b))
        return whole if name == "//" else self._emit(op.SUBTRACT, a, self._emit(op.MULTIPLY, b, whole))

    def _emit(self, operation: int, a: Value, b: Value = _ONE, c: Value = _ONE) -> Value:
        result = self._allocate(a.uses | b.uses | c.uses)
        self._note_form(result, operation, a, b, c)
        instruction = [operation, result.register]
        for operand in (a, b, c):
            instruction += [operand.register, operand.register + bool(operand.uses & _TIME)]
        stage = 0 if not result.uses & _TIME else 2 if result.uses & _DISCRETE else 1
        if stage == 2:
            offsets = operation in (op.ADD, op.SUBTRACT) and not (a.uses and b.uses)
            self._intricate |= not offsets and operation not in (
                op.MULTIPLY,
                op.DIVIDE,
                op.NEGATE,
                op.EXP,
                op.EXPM1,
            )
        if result.uses:
            self._pending.append((stage, instruction))
        else:
            self._hoisted.append(instruction)
        return result

    def _constant(self, number: float) -> Value:
        if number not in self._constants:
            self._constants[number] = self._allocate(0)
            self._blank[-1] = number
        return self._constants[number]

    def _allocate(self, uses: int) -> Value:
        register = len(self._blank)
        self._blank += [0.0, 0.0] if uses & _TIME else [0.0]
        return Value(register, uses)
