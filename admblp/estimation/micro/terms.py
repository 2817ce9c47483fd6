"""Formulas as sums of terms that are an agent's factor times a choice's, so that sums are matrix products."""

import ast
import functools
from typing import NamedTuple

from admblp.design.formulas.expressions import Expression, parse

MAX_TERMS = 64


class Term(NamedTuple):
    """A number times two products of formulas, which are given by their sorted sources."""

    scale: float = 1.0
    agent: tuple[str, ...] = ()
    choice: tuple[str, ...] = ()


class _Mixed(Exception):
    """The formula does not separate."""


def separate(formula: Expression) -> list[Term] | None:
    """Terms that sum to a formula over inputs; None if there are none, as for `income > prices`."""
    if any(name[1] == "p" for name in formula.names):
        return None
    try:
        return _terms(formula.tree)
    except _Mixed:
        return None


def product(sources: tuple[str, ...]) -> Expression:
    """The product of formulas."""
    return parse(" * ".join(f"({source})" for source in sources) or "1", "a micro moment")


def _times(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > MAX_TERMS:
        raise _Mixed
    # Powers of powers multiply the factors of a single term.
    if sum(max(len(term.agent + term.choice) for term in side) for side in (left, right)) > MAX_TERMS:
        raise _Mixed
    return [
        Term(a.scale * b.scale, tuple(sorted(a.agent + b.agent)), tuple(sorted(a.choice + b.choice)))
        for a in left
        for b in right
    ]


def _minus(terms: list[Term]) -> list[Term]:
    return _times([Term(-1.0)], terms)


def _each(node: ast.expr, pattern: str) -> list[Term]:
    """Apply a function for which f(ab) = f(a)·f(b), such as a reciprocal."""
    (scale, *sides), *others = _terms(node)
    if others:
        raise _Mixed
    number = parse(pattern.format(scale), "a micro moment").evaluate(float)
    return [Term(float(number), *(tuple(pattern.format(source) for source in side) for side in sides))]


def _truth(node: ast.expr) -> list[Term]:
    logical = isinstance(getattr(node, "op", None), ast.And | ast.Or | ast.BitAnd | ast.BitOr | ast.Not)
    return _terms(node) if logical else _each(node, "({}) != 0")


def _either(left: list[Term], right: list[Term]) -> list[Term]:
    return left + right + _minus(_times(left, right))


def _terms(node: ast.expr) -> list[Term]:
    part = Expression.of(node)
    agent = {name.startswith("a") for name in part.names}
    if not agent:
        return [Term(float(part.evaluate(float)))]
    if len(agent) == 1:
        return [Term(agent=(part.source,)) if agent.pop() else Term(choice=(part.source,))]
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _terms(left) + _terms(right)
        case ast.BinOp(left, ast.Sub(), right):
            return _terms(left) + _minus(_terms(right))
        case ast.BinOp(left, ast.Mult(), right):
            return _times(_terms(left), _terms(right))
        case ast.BinOp(left, ast.Div(), right):
            return _times(_terms(left), _each(right, "1 / ({})"))
        case ast.BinOp(left, ast.Pow(), ast.Constant(int() as power)) if 0 < power <= 4:
            return functools.reduce(_times, [_terms(left)] * power)
        case ast.BinOp(left, ast.BitAnd(), right):
            return _times(_truth(left), _truth(right))
        case ast.BinOp(left, ast.BitOr(), right):
            return _either(_truth(left), _truth(right))
        case ast.BoolOp(op, values):
            return functools.reduce(_times if isinstance(op, ast.And) else _either, map(_truth, values))
        case ast.UnaryOp(ast.USub(), operand):
            return _minus(_terms(operand))
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return [Term(), *_minus(_truth(operand))]
        case ast.Call(ast.Name("I"), [operand]):
            return _terms(operand)
    raise _Mixed
