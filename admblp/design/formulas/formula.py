"""Formulas as named columns, in the order written and with every row kept."""

import ast
import functools
import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from admblp.design.checks import column, finite, id_codes, numeric, places
from admblp.design.formulas.expressions import Expression
from admblp.design.formulas.factors import Factor
from admblp.design.formulas.functions import split
from admblp.design.formulas.terms import Parser, Term
from admblp.display.cautions import Caution, warn
from admblp.errors import DataError, ModelError, suggestion
from admblp.files.dates import holds_dates
from admblp.files.names import find_column, id_keys
from admblp.gmm.labels import squeeze
from admblp.model.market import Terms
from admblp.runtime.trees import Floats

__all__ = ["Factor", "Formula", "alike", "evaluate", "parse_terms"]

MAX_COLUMNS = 5_000


def parse_terms(
    formula: str, constant: bool, where: str, table: pd.DataFrame | None = None, name: str = "products"
) -> tuple[Term, ...]:
    """A formula's terms, each a product of factors. `constant` adds the empty term unless `0` is written.

    The `table` tells categories from numbers. Without one every column is a category, as in `absorb`.
    """
    if not isinstance(formula, str):
        raise ModelError(f"{where} must be a formula such as '1 + prices + size', not {formula!r}.")

    def is_category(wanted: str) -> bool:
        return table is None or _holds_categories(table, wanted, name)

    terms = Parser(formula, constant, where, is_category).read()
    if table is None and any(factor.base is not None for term in terms for factor in term):
        raise ModelError(f"Treatment(...) has no effect in {where}, which leaves out no level. Remove it.")
    return terms


def _is_text(series: pd.Series) -> bool:
    return series.dtype.kind not in "biuf"


def evaluate(expression: Expression, table: pd.DataFrame, name: str = "products") -> Floats:
    """(N,) an expression's finite values over a table."""

    def lookup(wanted: str) -> Any:
        series = column(table, wanted, name)
        if not _is_text(series) or isinstance(expression.tree, ast.Name):
            return numeric(table, wanted, name)
        if (missing := series.isna().to_numpy()).any():
            raise DataError(f"'{wanted}' in the {name} is missing in {places(table, missing)}. Fill it in.")
        return series

    values = np.broadcast_to(expression.evaluate(lookup), len(table))
    remedy = "Look for a logarithm, root or division that is undefined there."
    return finite(values, table, f"The term {expression.source}", remedy)


@dataclass(frozen=True)
class Formula:
    """Named columns, each an expression. Categories keep the levels of the table that it was read with."""

    columns: dict[str, Expression]
    name: str = "products"

    @classmethod
    def read(
        cls,
        formula: str,
        table: pd.DataFrame,
        *,
        constant: bool,
        where: str,
        name: str = "products",
        absorbed: bool = False,
    ) -> "Formula":
        """Expand a formula. With `absorbed` fixed effects the constant is left out, as they contain it."""
        columns: dict[str, Expression] = {}
        terms = parse_terms(formula, constant, where, table, name)
        spanned: set[frozenset] = {frozenset()} if absorbed or () in terms else set()
        present = {frozenset(factor.label for factor in term) for term in terms if term}
        factors = dict.fromkeys(factor for term in terms for factor in term)
        levels = {factor: _levels(factor, table, name) for factor in factors}
        reduced: set[Factor] = set()
        for term in terms:
            if not term and absorbed:
                continue
            omit = []
            for factor in term:
                # As in R, a category drops a level when the rest of its term is there anyway.
                rest = frozenset(other.label for other in term if other is not factor)
                if levels[factor] is not None:
                    omit += [factor] * (rest in spanned or rest in present)
                    spanned.add(rest)
            reduced.update(omit)
            count = math.prod(len(levels[factor] or [0]) - (factor in omit) for factor in term)
            _check_count(term, count, len(columns), where)
            choices = [_expand(factor, levels[factor], factor in omit) for factor in term if count]
            for parts in itertools.product(*choices) if count else ():
                trees = [tree for _, tree in parts] or [ast.Constant(1)]
                product = Expression.of(functools.reduce(lambda a, b: ast.BinOp(a, ast.Mult(), b), trees))
                label = ":".join(label for label, _ in parts) or "1"
                if not alike(other := columns.setdefault(label, product), product, table):
                    raise ModelError(
                        f"'{other.source}' and '{product.source}' in {where} would both be labelled {label}, "
                        "as labels have no spaces. Rename a column, or compute one of them as a column."
                    )
        for factor in factors:
            if factor.base is not None and factor not in reduced:
                raise ModelError(
                    f"{factor.text} in {where} chooses a level to leave out, but with no constant or other "
                    "term to compare with, every level is kept. Add that term, or remove Treatment(...)."
                )
        return cls(columns, name)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def only(self, names: Collection[str]) -> "Formula":
        """The formula of these columns."""
        return Formula({name: self.columns[name] for name in names}, self.name)

    def values(self, table: pd.DataFrame) -> Floats:
        """(N, K) its columns over a table."""
        values = np.empty((len(self.columns), len(table)))
        for row, expression in zip(values, self.columns.values(), strict=True):
            row[:] = evaluate(expression, table, self.name)
        return values.T

    def using(self, table: pd.DataFrame, variable: Collection[str]) -> list[str]:
        """The names of its columns that use any of the table's columns in `variable`."""
        return [name for name, expression in self.columns.items() if _spellings(expression, table, variable)]

    def terms(self, table: pd.DataFrame, variable: Collection[str]) -> Terms:
        """Its columns (N, K) as functions of a variable, which the table holds under these names."""
        inputs: list[Expression] = []
        formulas = tuple(
            (position, split(expression, names, inputs))
            for position, expression in enumerate(self.columns.values())
            if (names := _spellings(expression, table, variable))
        )
        others = Formula({str(k): expression for k, expression in enumerate(inputs)}, self.name)
        arrays: Any = (self.values(table), others.values(table))
        return Terms(arrays[0], arrays[1], formulas)


def alike(first: Expression, second: Expression, table: pd.DataFrame) -> bool:
    """Whether two expressions differ at most in how they spell the table's columns."""

    def parts(expression: Expression) -> list[Any]:
        own = {name: find_column(table.columns, name) or name for name in expression.names}
        return [
            own.get(node.id, node.id)
            if isinstance(node, ast.Name)
            else (type(node), getattr(node, "value", 0))
            for node in ast.walk(expression.tree)
        ]

    return first is second or parts(first) == parts(second)


def _spellings(expression: Expression, table: pd.DataFrame, variable: Collection[str]) -> list[str]:
    return [name for name in expression.names if find_column(table.columns, name) in variable]


def _check_count(term: Term, count: int, before: int, where: str) -> None:
    text = ":".join(factor.text for factor in term)
    if before + count > MAX_COLUMNS:
        raise ModelError(
            f"{text} brings {where} to {before + count:,} columns, and the limit is {MAX_COLUMNS:,}. Put "
            "fixed effects in `absorb`, which takes any number of levels, or use fewer categories."
        )
    if not count:
        words = f"{text} in {where} gives no column, as a category in it has only one level in these data."
        warn([Caution("term-without-columns", words)])


def _levels(factor: Factor, table: pd.DataFrame, name: str) -> list[str] | None:
    """A category's levels; None for any other factor."""
    tree = factor.expression.tree
    if isinstance(tree, ast.Name) and (factor.categorical or _holds_categories(table, tree.id, name)):
        levels = id_codes(table, tree.id, name)[1]
    elif factor.categorical:
        levels = pd.Index(np.unique(evaluate(factor.expression, table, name)))
    else:
        return None
    return id_keys(levels.to_series()).tolist()


def _expand(factor: Factor, keys: list[str] | None, omit: bool) -> list[tuple[str, ast.expr]]:
    """A factor itself, or an indicator for each level of a category, less the base if it is to `omit` one."""
    tree = factor.expression.tree
    if keys is None:
        return [(factor.label, tree)]
    base = keys[0] if factor.base is None else factor.base
    # A comparison, or a column of Booleans, has the levels 0 and 1 once it is computed.
    base = base if base in keys else {"False": "0", "True": "1"}.get(base, base)
    if base not in keys:
        raise ModelError(f"{factor.text} names a level that the data lack. {suggestion(base, keys)}")
    # Levels that differ only in spaces keep them, or their labels would be the same.
    shown = [squeeze(key) for key in keys] if len({squeeze(key) for key in keys}) == len(keys) else keys
    return [
        (f"{factor.label}[{text}]", ast.Compare(tree, [ast.Eq()], [ast.Constant(key)]))
        for key, text in zip(keys, shown, strict=True)
        if not (omit and key == base)
    ]


def _holds_categories(table: pd.DataFrame, wanted: str, name: str) -> bool:
    series = column(table, wanted, name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return True
    # Numbers with a stray word among them are a mistake to report, not thousands of categories.
    if not _is_text(series) or holds_dates(series):
        return False
    return bool(pd.to_numeric(series.dropna().astype(object), errors="coerce").notna().mean() < 0.5)
