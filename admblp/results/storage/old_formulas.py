"""The formulas of version 1 of the format, rewritten so that they mean today what they meant then.

Outside I(...) nothing was arithmetic: x**2 was x, a/b was a + a:b, and -x was nothing. Inside it, a date
was a count of its own units since 1970, and & | ~ bound more tightly than comparisons.
"""

import ast
import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from admblp.design.formulas.factors import Factor, named, number
from admblp.design.formulas.formula import evaluate
from admblp.design.formulas.terms import Parser, Part, Term, Terms
from admblp.errors import DataError, ModelError
from admblp.files.dates import holds_dates
from admblp.files.names import find_column
from admblp.gmm.labels import squeeze


class _OldParser(Parser):
    one = (number("1", "a saved formula"),)
    strict = False

    def negate(self, part: Part, start: int) -> Part:
        return Part({}, start)

    def subtract(self, terms: Terms, part: Part, sign: bool) -> Part:
        for key in part.terms:
            terms.pop(key, None)
        return Part({}, part.start)

    def check_product(self, left: Part, right: Part, crossed: bool) -> None:
        """Every product was accepted."""

    def divide(self, left: Part, right: Part) -> Part:
        return Part(self.nest(left.terms, right.terms), left.start)

    def raise_to(self, base: Part, power: Part) -> Part:
        return Part(self.combine(base.terms, int(next(iter(power.terms.values()))[0].text)), base.start)


def old_terms(formula: str, constant: bool) -> list[Term]:
    """The terms that a formula had. Of those with one label, the last stood in the place of the first."""
    read = _OldParser(formula, constant, "a saved formula", lambda name: False).read()
    terms = [tuple(factor for factor in term if factor.label != "1") for term in read]
    return list({":".join(factor.label for factor in term): term for term in terms}.values())


def spelling(formula: str, constant: bool, terms: list[Term]) -> str:
    """A formula with these terms: the one given, if that still has them."""
    with contextlib.suppress(ModelError):
        if list(Parser(formula, constant, "a saved formula", lambda name: False).read()) == terms:
            return formula
    texts = [":".join(factor.text for factor in term) or "1" for term in terms]
    return " + ".join(["0"] * (constant or not texts) + texts)


def keep_formulas(saved: dict[str, Any]) -> None:
    """Rewrite the model's formulas, and the columns of dates that they use, in place."""
    model, supply = saved["model"], saved["model"]["supply"] or {}
    pairs = [{"key": str(key), "value": value} for key, value in model["interactions"].items()]
    effects = [(model, "absorb"), (supply, "absorb")]
    products = [(model, "linear"), (model, "random"), (model, "instruments")]
    products += [(supply, "costs"), (supply, "instruments"), *effects, *((pair, "key") for pair in pairs)]
    agents = [(pair, "value") for pair in pairs]
    for table, places in ((saved["products"]["table"], products), (saved["agents"], agents)):
        if not (places := [(holder, key) for holder, key in places if holder.get(key)]):
            continue
        read = [old_terms(holder[key], key in ("linear", "costs")) for holder, key in places]
        moved = _keep_dates(table, [factor for terms in read for term in terms for factor in term])
        for (holder, key), terms in zip(places, read, strict=True):
            terms = [tuple(moved.get(factor.text, factor) for factor in term) for term in terms]
            holder[key] = spelling(holder[key], key in ("linear", "costs"), terms)
    model["interactions"] = {}
    for pair in pairs:
        # Keys that differed, such as x and x**2, may now be spelt alike.
        while pair["key"] in model["interactions"]:
            pair["key"] += " "
        model["interactions"][pair["key"]] = pair["value"]
    last = {squeeze(key): key for key in model["distributions"]}
    model["distributions"] = {key: model["distributions"][key] for key in last.values()}


def _uses(node: ast.AST, dates: set[str]) -> Iterator[tuple[str, bool]]:
    """Each use of a date, and whether it is as a number rather than as a label to match."""
    match node:
        case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq()], [ast.Constant(str())]) | ast.Compare(
            ast.Constant(str()), [ast.Eq() | ast.NotEq()], [ast.Name(name)]
        ):
            yield from [(name, False)] * (name in dates)
        case ast.Compare(ast.Name(a), [ast.Eq() | ast.NotEq()], [ast.Name(b)]) if {a, b} <= dates:
            yield from [(a, False), (b, False)]
        case ast.Name(name):
            yield from [(name, True)] * (name in dates)
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _uses(child, dates)


def _keep_dates(table: pd.DataFrame, factors: list[Factor]) -> dict[str, Factor]:
    """Change the table so that dates act as they did. Returns the factors that have become columns.

    Such a column is called by the factor's label, which thus stays as it was.
    """
    own = {name: find_column(table.columns, name) for factor in factors for name in factor.expression.names}
    dates = {name for name, found in own.items() if found and holds_dates(table[found])}
    plain = [factor for factor in factors if isinstance(factor.expression.tree, ast.Name)]
    uses = {f: set(_uses(f.expression.tree, dates)) for f in factors if f not in plain}
    counted = {own[name] for found in uses.values() for name, as_number in found if as_number}
    numbers = table.assign(**{str(name): _old_number(table[name]) for name in counted})
    moved = {}
    for factor in dict.fromkeys(factors):
        expression = factor.expression
        matched = {own[name] for name, as_number in uses.get(factor, ()) if not as_number}
        if factor in plain and expression.source in dates:
            name = own[expression.source]
            if name in counted and factor.categorical:
                table[factor.label] = table[name].astype("category")
                moved[factor.text] = named(factor.label)
            elif not factor.categorical and table[name].dtype.kind not in "mM":
                table[name] = table[name].astype("category")
        elif matched & counted:
            table[factor.label] = _matches(factor, table, dates, uses[factor])
            moved[factor.text] = named(factor.label)
    for name in counted:
        table[name] = numbers[name]
    return moved


def _matches(factor: Factor, table: pd.DataFrame, dates: set[str], uses: set[tuple[str, bool]]) -> Any:
    if set(factor.expression.names) - dates or any(as_number for _, as_number in uses):
        raise DataError(
            f"The saved model uses a date both as a number and as a label, in {factor.label}, which cannot "
            "be carried over. Make a numeric column of the date, and estimate again."
        )
    values = evaluate(factor.expression, table)
    return pd.Categorical(values) if factor.categorical else values


def _old_number(series: pd.Series) -> np.ndarray:
    try:
        return np.asarray(series, dtype=float)
    except (TypeError, ValueError):
        # It can only have been tested for equality with a number, which never held.
        return np.full(len(series), np.finfo(float).max)
