"""An expression as a function of one variable, usually price, for the model to evaluate."""

import ast
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from admblp.design.formulas.expressions import Expression
from admblp.runtime.arrays.namespace import xp

# Derivatives, in terms of the arguments a, b and c and their own derivatives da, db and dc.
_POWER = "b * a ** (b - 1) * da + log(a) * a ** b * db"
_RULES: dict[Any, str] = {
    **dict.fromkeys([ast.UAdd, "I"], "da"),
    **dict.fromkeys([ast.Pow, "power"], _POWER),
    ast.USub: "-da",
    ast.Add: "da + db",
    ast.Sub: "da - db",
    ast.Mult: "da * b + a * db",
    ast.Div: "da / b - db * a / b ** 2",
    ast.Mod: "da - floor(a / b) * db",
    "abs": "sign(a) * da",
    "cos": "-sin(a) * da",
    "exp": "exp(a) * da",
    "expm1": "exp(a) * da",
    "log": "da / a",
    "log10": "da / (a * log(10))",
    "log1p": "da / (1 + a)",
    "log2": "da / (a * log(2))",
    "maximum": "((a > b) + (a == b) / 2) * da + ((a < b) + (a == b) / 2) * db",
    "minimum": "((a < b) + (a == b) / 2) * da + ((a > b) + (a == b) / 2) * db",
    "sin": "cos(a) * da",
    "sqrt": "da / (2 * sqrt(a))",
    "square": "2 * a * da",
    "tan": "da / cos(a) ** 2",
    "tanh": "(1 - tanh(a) ** 2) * da",
    "where": "where(a, db, dc)",
}
_ZERO = ast.Constant(0)


def _derivative(node: ast.expr) -> ast.expr:
    """A tree's derivative in `_`. Comparisons and steps, which have no rule, are flat."""
    match node:
        case ast.Name("_"):
            return ast.Constant(1)
        case ast.BinOp(left, op, right):
            rule, arguments = _RULES.get(type(op)), [left, right]
        case ast.UnaryOp(op, operand):  # type: ignore[assignment]
            rule, arguments = _RULES.get(type(op)), [operand]
        case ast.Call(ast.Name(name), arguments):
            rule = _RULES.get(name)
        case _:
            return _ZERO
    parts = dict(zip("abc", arguments, strict=False))
    parts |= {f"d{name}": _derivative(part) for name, part in parts.items()}
    return _ZERO if rule is None else _filled(ast.parse(rule, mode="eval").body, parts)


def _filled(node: Any, parts: dict[str, ast.expr]) -> Any:
    """A rule with its parts put in. Terms that are zero go, as their other factors may be undefined."""
    if isinstance(node, list):
        return [_filled(item, parts) for item in node]
    if isinstance(node, ast.Name) or not isinstance(node, ast.expr):
        return parts.get(getattr(node, "id", ""), node)
    node = type(node)(**{name: _filled(part, parts) for name, part in ast.iter_fields(node)})
    match node:
        case ast.BinOp(left, ast.Add() | ast.Sub(), right) if right is _ZERO:
            return left
        case ast.BinOp(left, ast.Mult() | ast.Div(), right) if left is _ZERO or right is _ZERO:
            return _ZERO
        case ast.BinOp(ast.Constant(int() as whole), ast.Sub(), ast.Constant(1)):
            # A whole power stays one, with derivatives at zero and below.
            return ast.Constant(whole - 1)
    return node


@dataclass(frozen=True)
class Function:
    """An expression as a function of a variable (J,) and of other inputs (J, Q)."""

    expression: Expression

    def __call__(self, variable: Any, inputs: Any) -> Any:
        value = self.expression.evaluate(lambda name: inputs[:, int(name[1:])] if name[1:] else variable, xp)
        return value if self.expression.names else value + xp.zeros_like(variable)

    @cached_property
    def slope(self) -> "Function":
        """Its derivative in the variable."""
        return Function(Expression.of(_derivative(self.expression.tree)))

    @property
    def linear(self) -> bool:
        """Whether its slope is the same at every value of the variable."""
        return "_" not in self.slope.expression.names


def split(expression: Expression, variable: Collection[str], inputs: list[Expression]) -> Function:
    """An expression as a function of the `variable` with these names. Parts without it join `inputs`."""

    def visit(node: Any) -> Any:
        if isinstance(node, list):
            return [visit(item) for item in node]
        if not isinstance(node, ast.expr) or not (names := Expression.of(node).names):
            return node
        if not set(names) & set(variable):
            inputs.append(Expression.of(node))
            return ast.Name(f"_{len(inputs) - 1}")
        if isinstance(node, ast.Name):
            return ast.Name("_")
        return type(node)(**{k: v if k == "func" else visit(v) for k, v in ast.iter_fields(node)})

    return Function(Expression.of(visit(expression.tree)))
