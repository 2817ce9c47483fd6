"""Conditions joined by & and |, read as in Stata, R and pandas' query: the comparisons come first.

Python binds & | ~ more tightly than a comparison, so that it takes `a == 1 | a == 2` for `a == (1 | a) == 2`.
"""

import ast
import contextlib
import copy
import re
from typing import TypeGuard

from admblp.errors import ModelError

# A name in backticks, or text in quotation marks.
QUOTED = r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""


def _joins(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _negates(node: ast.AST) -> TypeGuard[ast.UnaryOp]:
    return isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert)


def _misread(tree: ast.AST) -> bool:
    tests = [node for node in ast.walk(tree) if isinstance(node, ast.Compare)]
    return any(_negates(test.left) or any(map(_joins, [test.left, *test.comparators])) for test in tests)


class _NegateWhole(ast.NodeTransformer):
    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if _negates(left := node.left):
            # Behind a bracket it starts later than the comparison does.
            if (left.lineno, left.col_offset) == (node.lineno, node.col_offset):
                return ast.UnaryOp(ast.Not(), ast.Compare(left.operand, node.ops, node.comparators))
            left.op = ast.Not()
        return node


def as_meant(tree: ast.expr, source: str, where: str) -> ast.expr:
    """The tree of a `source` with its conditions regrouped, given the one that Python made of it."""
    if _misread(tree):
        words = {"&": " and ", "|": " or "}
        worded = re.sub(rf"{QUOTED}|[&|]", lambda match: words.get(match[0], match[0]), source)
        # What cannot be read so holds more than arithmetic, and is refused as that.
        with contextlib.suppress(SyntaxError):
            tree = _NegateWhole().visit(ast.parse(worded, mode="eval").body)
    for node in ast.walk(tree):
        if isinstance(node, ast.BoolOp) or _joins(node):
            parts = list(ast.iter_child_nodes(node))
            if {ast.Compare, ast.Constant} <= set(map(type, parts)):
                raise ModelError(
                    f"A condition in {where} is joined to a bare value, which is always true or always "
                    "false. Compare each time, as in x == 1 | x == 2, or write x in [1, 2]."
                )
    return tree


class _Bracket(ast.NodeTransformer):
    def generic_visit(self, node: ast.AST) -> ast.AST:
        node = super().generic_visit(node)
        return ast.Name(f"({ast.unparse(node)})") if _joins(node) or _negates(node) else node


def as_python_reads(tree: ast.expr) -> str:
    """A tree's text, with the brackets that keep it from being regrouped."""
    return ast.unparse(_Bracket().visit(copy.deepcopy(tree)) if _misread(tree) else tree)
