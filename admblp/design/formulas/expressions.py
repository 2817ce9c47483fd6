"""Arithmetic over columns, in NumPy or JAX. It is interpreted here, so it cannot run other code."""

import ast
import functools
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from admblp.errors import ModelError
from admblp.files.names import id_key, id_keys

# Each function with its number of arguments.
FUNCTIONS = {
    **dict.fromkeys(["I", "abs", "ceil", "cos", "exp", "expm1", "floor", "log", "log10", "log1p", "log2"], 1),
    **dict.fromkeys(["sign", "sin", "sqrt", "square", "tan", "tanh"], 1),
    **dict.fromkeys(["maximum", "minimum", "power"], 2),
    "where": 3,
}
_ARITHMETIC: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.BitAnd: lambda a, b: (a != 0) & (b != 0),
    ast.BitOr: lambda a, b: (a != 0) | (b != 0),
    ast.And: lambda a, b: (a != 0) & (b != 0),
    ast.Or: lambda a, b: (a != 0) | (b != 0),
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: lambda a: a == 0,
    ast.Invert: lambda a: a == 0,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


@dataclass(frozen=True)
class Expression:
    """A checked expression. Those that are written alike are equal, and so share a compilation."""

    source: str
    tree: ast.expr = field(compare=False, repr=False)

    @classmethod
    def of(cls, tree: ast.expr) -> "Expression":
        return cls(ast.unparse(tree), tree)

    @property
    def names(self) -> list[str]:
        """The columns that it uses. `second.size` is one name."""
        return _names(self.tree)

    def evaluate(self, lookup: Callable[[str], Any], xp: Any = np) -> Any:
        """Its value, given each column's: an array of floats, or a Series of labels."""
        with np.errstate(all="ignore"):
            return _number(_evaluate(self.tree, lookup, xp), self.tree)


def parse(source: str, where: str) -> Expression:
    """Read an expression. `where` names its place in errors."""
    quoted = re.findall(r"`([^`]*)`", source)
    text = re.sub(r"`([^`]*)`", lambda match: f"_quoted_{quoted.index(match[1])}", source)

    def refuse(node: ast.AST) -> ModelError:
        hint = " For a power write **." if isinstance(getattr(node, "op", None), ast.BitXor) else ""
        return ModelError(
            f"'{ast.unparse(node)}' is not allowed in {where}.{hint} Use columns, numbers, arithmetic, "
            f"comparisons and the functions {', '.join(sorted(FUNCTIONS))}; compute anything else as a "
            "column."
        )

    def check(node: ast.expr) -> ast.expr:
        match node:
            case ast.Constant(value=int() | float() | str()):
                return node
            case ast.Name(id=name):
                return (
                    ast.Name(quoted[int(name[8:])]) if quoted and re.fullmatch(r"_quoted_\d+", name) else node
                )
            case ast.Attribute(value=ast.Name(id=owner), attr=name) if not name.startswith("__"):
                return ast.Name(f"{owner}.{_names(check(ast.Name(name)))[0]}")
            case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
                return ast.BinOp(check(node.left), op, check(node.right))
            case ast.UnaryOp(op=op):
                return ast.UnaryOp(op, check(node.operand))
            case ast.BoolOp(op=op):
                return ast.BoolOp(op, [check(value) for value in node.values])
            case ast.Compare(
                ops=[ast.In() | ast.NotIn() as op],
                comparators=[ast.List(elts=[_, *_] as items) | ast.Tuple(elts=[_, *_] as items)],
            ):
                tests: list[ast.expr] = [ast.Compare(node.left, [ast.Eq()], [item]) for item in items]
                member = ast.BoolOp(ast.Or(), tests)
                return check(member if isinstance(op, ast.In) else ast.UnaryOp(ast.Not(), member))
            case ast.Compare(ops=ops) if all(type(op) in _ARITHMETIC for op in ops):
                return ast.Compare(check(node.left), ops, [check(value) for value in node.comparators])
            case ast.Call(func=function, args=arguments, keywords=[]):
                name = re.sub(r"^(np|jnp|numpy)\.", "", ast.unparse(function))
                if FUNCTIONS.get(name) == len(arguments):
                    return ast.Call(ast.Name(name), [check(argument) for argument in arguments], [])
        raise refuse(node)

    try:
        return Expression.of(check(ast.parse(text.strip(), mode="eval").body))
    except (SyntaxError, RecursionError, MemoryError, IndexError):
        raise ModelError(f"Cannot read '{source}' in {where}. Check its brackets and operators.") from None


def _names(tree: ast.AST) -> list[str]:
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    found = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in functions)
    return list(dict.fromkeys(found))


def _number(value: Any, node: ast.AST) -> Any:
    if not isinstance(value, str | pd.Series):
        return value
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"{ast.unparse(node)} holds text, which arithmetic cannot use. Correct it if it should hold "
            "numbers; otherwise compare it, as in I(brand == 'a'), or write C(brand)."
        ) from None


def _evaluate(node: ast.expr, lookup: Callable[[str], Any], xp: Any) -> Any:
    def number(part: ast.expr) -> Any:
        return _number(_evaluate(part, lookup, xp), part)

    def apply(op: ast.AST, *values: Any) -> Any:
        return xp.asarray(_ARITHMETIC[type(op)](*values), dtype=float)

    def compare(left: ast.expr, op: ast.cmpop, right: ast.expr) -> Any:
        sides = [_evaluate(side, lookup, xp) for side in (left, right)]
        if isinstance(op, ast.Eq | ast.NotEq) and any(isinstance(side, str | pd.Series) for side in sides):
            return apply(op, *(id_keys(side) if np.ndim(side) else id_key(side) for side in sides))
        return apply(op, _number(sides[0], left), _number(sides[1], right))

    match node:
        case ast.Constant(value=value):
            return value if isinstance(value, str) else np.float64(value)  # type: ignore[arg-type]
        case ast.Name(id=name):
            return lookup(name)
        case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int() as power)) if abs(power) < 100:
            # A whole power has derivatives at zero and below.
            return number(node.left) ** power
        case ast.BinOp():
            return apply(node.op, number(node.left), number(node.right))
        case ast.UnaryOp():
            return apply(node.op, number(node.operand))
        case ast.BoolOp():
            return functools.reduce(functools.partial(apply, node.op), map(number, node.values))
        case ast.Compare():
            tests = map(compare, [node.left, *node.comparators], node.ops, node.comparators)
            return functools.reduce(operator.mul, tests)
    assert isinstance(node, ast.Call)
    name, arguments = ast.unparse(node.func), [number(argument) for argument in node.args]
    if name == "where":
        return xp.where(arguments[0] != 0, *arguments[1:])
    return arguments[0] if name == "I" else getattr(xp, name)(*arguments)
