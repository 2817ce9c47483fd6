"""The things that a term multiplies: a column, a number, an expression or a category."""

import ast
import keyword
import re
from typing import NamedTuple

from admblp.design.formulas.conditions import as_python_reads
from admblp.design.formulas.expressions import Expression, parse, syntax
from admblp.errors import ModelError
from admblp.files.names import id_key
from admblp.gmm.labels import squeeze


class Factor(NamedTuple):
    """One of the things that a term multiplies."""

    label: str
    expression: Expression
    categorical: bool  # written as C(...)
    text: str = ""  # a spelling that reads back as this factor
    operand: str = ""  # its spelling inside I(...)
    base: str | None = None  # the level that a category leaves out, if one is chosen


def quote(name: str) -> str:
    """A column's name as a formula can hold it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def named(name: str) -> Factor:
    """A column."""
    dotted = name.count(".") == 1 and all(quote(part) == part for part in name.split("."))
    text = name if dotted else quote(name)
    return Factor(squeeze(name), Expression.of(ast.Name(name)), False, text, text)


def number(text: str, where: str) -> Factor:
    """A number that scales a term."""
    return Factor(text, parse(text, where), False, text, text)


def computed(source: str, where: str, regroup: bool = True) -> Factor:
    """A call such as log(x) or C(x), or what stands in braces. Its label is its standard spelling."""
    tree, quoted = syntax(source, where, regroup)
    base, inner = None, tree
    match tree:
        case ast.Call(ast.Name("C"), [inner], []):
            pass
        case ast.Call(ast.Name("C"), [inner, coding], []) | ast.Call(
            ast.Name("C"), [inner], [ast.keyword("contrasts", coding)]
        ):
            base = _base(coding, where)
    expression = Expression.checked(inner, quoted, where)
    # The label is the text as written, whether or not its conditions are regrouped.
    written = syntax(source, where, False)[0] if regroup and set(source) & set("&|~") else tree
    text, label = (
        re.sub(r"\w+", lambda word: f"`{quoted[word[0]]}`" if word[0] in quoted else word[0], own)
        for own in (as_python_reads(tree), ast.unparse(written))
    )
    if isinstance(tree, ast.Name) and not quoted:
        return named(expression.source)
    spelling = text if isinstance(tree, ast.Call) else f"{{{text}}}"
    return Factor(squeeze(label), expression, inner is not tree, spelling, text, base)


def _base(coding: ast.expr, where: str) -> str:
    match coding:
        case ast.Call(
            ast.Name("Treatment") | ast.Attribute(ast.Name("contr"), "treatment"), levels, keywords
        ) if all(word.arg in ("reference", "base") for word in keywords):
            match [*levels, *(word.value for word in keywords)]:
                case [ast.Constant(bool() | str() as level)]:
                    return id_key(level)
                case [ast.Constant(int() | float() as value)]:
                    return id_key(value)
                case [ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value))]:
                    return id_key(-value)
    raise ModelError(
        f"C(...) in {where} takes a column and, to choose the level that is left out, Treatment with that "
        "level, as in C(brand, Treatment('c'))."
    )
