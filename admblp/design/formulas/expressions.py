"""Arithmetic over columns, in NumPy or JAX. It is interpreted here, so it cannot run other code."""

import ast
import functools
import itertools
import operator
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from admblp.design.formulas.conditions import QUOTED, as_meant
from admblp.errors import ModelError
from admblp.files.dates import holds_dates, moments, not_a_number
from admblp.files.names import id_key, id_keys

MAX_LENGTH, MAX_CHAIN, MAX_DEPTH, MAX_PARTS = 100_000, 200, 50, 50_000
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

    @classmethod
    def checked(cls, tree: ast.expr, quoted: Mapping[str, str], where: str) -> "Expression":
        """The expression of what `syntax` gave, unless it holds anything but arithmetic."""
        return cls.of(_check(tree, quoted, where))

    @property
    def names(self) -> list[str]:
        """The columns that it uses. `second.size` is one name."""
        return _names(self.tree)

    def evaluate(self, lookup: Callable[[str], Any], xp: Any = np) -> Any:
        """Its value, given each column's: an array of floats, or a Series of labels."""
        with np.errstate(all="ignore"):
            return _number(_evaluate(self.tree, lookup, xp), self.tree)


def excerpt(text: str) -> str:
    """As much of a text as a message should quote."""
    return text if len(text) <= 200 else f"{text[:200]}..."


def require_short(source: str, where: str) -> None:
    """Raise an error for a formula or an expression that is too long."""
    if len(source) > MAX_LENGTH:
        raise ModelError(
            f"The formula in {where} has {len(source):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Use fewer terms: C(column) gives an indicator for each level, and `absorb` takes fixed effects."
        )


def _too_large(where: str) -> ModelError:
    return ModelError(
        f"An expression in {where} is beyond the limits of {MAX_CHAIN} operations in a row, {MAX_DEPTH} "
        f"levels and {MAX_PARTS:,} parts. Compute it as a column."
    )


def syntax(source: str, where: str, regroup: bool = True) -> tuple[ast.expr, dict[str, str]]:
    """A text's unchecked tree, and the name in backticks behind each stand-in in it. Nothing is run.

    Without `regroup`, & | ~ bind as they do in Python.
    """
    require_short(source, where)
    stem = next(stem for k in itertools.count() if (stem := f"_quoted{k}_") not in source)
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match) -> str:
        if match[0][0] != "`":
            return match[0]
        quoted[name := f"{stem}{len(quoted)}"] = match[0][1:-1]
        return f" {name} "

    plain = re.sub(QUOTED, stand_in, source).strip()
    try:
        tree = ast.parse(plain, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_large(where) from None
    except (SyntaxError, ValueError):
        raise ModelError(
            f"Cannot read '{excerpt(source)}' in {where}. Check its brackets and operators."
        ) from None
    # Everything that walks a tree is recursive, and needs least room for a chain such as a + b + c.
    pending: list[tuple[ast.AST, int]] = [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        if depth > MAX_CHAIN + MAX_CHAIN // MAX_DEPTH:
            raise _too_large(where)
        depth += 1 if isinstance(node, ast.BinOp) else MAX_CHAIN // MAX_DEPTH
        pending += [(child, depth) for child in ast.iter_child_nodes(node) if child._fields]
    return as_meant(tree, plain, where) if regroup else tree, quoted


def parse(source: str, where: str) -> Expression:
    """Read an expression. `where` names its place in errors."""
    return Expression.checked(*syntax(source, where), where)


def _check(tree: ast.expr, quoted: Mapping[str, str], where: str) -> ast.expr:
    """A new tree of the allowed nodes, with columns under their own names."""
    parts = itertools.count(1)

    def refuse(node: ast.AST) -> ModelError:
        hint = " For a power write **." if isinstance(getattr(node, "op", None), ast.BitXor) else ""
        try:
            text = excerpt(re.sub(r"\w+", lambda word: quoted.get(word[0], word[0]), ast.unparse(node)))
        except ValueError:
            text = "..."
        return ModelError(
            f"'{text}' is not allowed in {where}.{hint} Use columns, numbers, arithmetic, "
            f"comparisons and the functions {', '.join(sorted(FUNCTIONS))}; compute anything else as a "
            "column."
        )

    def check(node: ast.expr) -> ast.expr:
        if next(parts) > MAX_PARTS:
            raise _too_large(where)
        match node:
            case ast.Constant(value=int() as value) if value > sys.float_info.max:
                pass
            case ast.Constant(value=int() | float() | str()):
                return node
            case ast.Name(id=name):
                return ast.Name(quoted.get(name, name))
            case ast.Attribute(value=ast.Name(id=owner), attr=name) if not name.startswith("__"):
                return ast.Name(f"{quoted.get(owner, owner)}.{quoted.get(name, name)}")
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
            case ast.Call(
                func=ast.Name() | ast.Attribute(value=ast.Name()) as function, args=arguments, keywords=[]
            ):
                name = re.sub(r"^(np|jnp|numpy)\.", "", ast.unparse(function))
                if FUNCTIONS.get(name) == len(arguments):
                    return ast.Call(ast.Name(name), [check(argument) for argument in arguments], [])
        raise refuse(node)

    return check(tree)


def _names(tree: ast.AST) -> list[str]:
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    found = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in functions)
    return list(dict.fromkeys(found))


def _is_date(value: Any) -> bool:
    return isinstance(value, pd.Series) and holds_dates(value)


def _comparable(sides: list[Any], nodes: list[ast.expr], op: ast.cmpop) -> list[Any]:
    """Two values as labels, as dates or as numbers."""
    labels = [isinstance(side, str | pd.Series) for side in sides]
    dated, equality = any(map(_is_date, sides)), isinstance(op, ast.Eq | ast.NotEq)
    if equality and (all(labels) if dated else any(labels)):
        return [id_keys(side) if np.ndim(side) else id_key(side) for side in sides]
    if dated and all(labels):
        found = [moments(side) for side in sides]
        if any(side is None for side in found):
            raise ModelError(
                f"Cannot put {ast.unparse(nodes[0])} and {ast.unparse(nodes[1])} in order. Write dates as "
                "'2020-01-31', and convert a column of other spellings with pandas.to_datetime."
            )
        return found
    return list(map(_number, sides, nodes))


def _number(value: Any, node: ast.AST) -> Any:
    if not isinstance(value, str | pd.Series):
        return value
    if _is_date(value):
        raise not_a_number(f"'{ast.unparse(node)}'", ast.unparse(node))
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
            nodes = [node.left, *node.comparators]
            sides = [_evaluate(side, lookup, xp) for side in nodes]
            tests = (
                apply(op, *_comparable(sides[k : k + 2], nodes[k : k + 2], op))
                for k, op in enumerate(node.ops)
            )
            return functools.reduce(operator.mul, tests)
    assert isinstance(node, ast.Call)
    name, arguments = ast.unparse(node.func), [number(argument) for argument in node.args]
    if name == "where":
        return xp.where(arguments[0] != 0, *arguments[1:])
    return arguments[0] if name == "I" else getattr(xp, name)(*arguments)
