"""Formulas as named columns, in the order written and with every row kept."""

import ast
import functools
import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from admblp.design.checks import column, finite, id_codes, numeric, places
from admblp.design.formulas.expressions import Expression, parse
from admblp.design.formulas.functions import split
from admblp.errors import DataError, ModelError
from admblp.files.names import find_column, id_keys
from admblp.gmm.labels import squeeze
from admblp.model.market import Terms
from admblp.runtime.trees import Floats


class Factor(NamedTuple):
    """One of the things that a term multiplies."""

    label: str
    expression: Expression
    categorical: bool  # written as C(...)


@functools.lru_cache(maxsize=256)
def _parse_terms(formula: str, constant: bool, where: str) -> tuple[tuple[Factor, ...], ...]:
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    try:
        parser = DefaultFormulaParser(include_intercept=constant)
        parsed = formulaic.Formula(formula, _parser=parser, _ordering="none")
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ModelError(f"Cannot read the formula '{formula}' in {where}: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ModelError(f"The formula '{formula}' in {where} must be a sum of terms, with no '~' or '|'.")
    return tuple(tuple(_factor(part, where) for part in term.factors if part.expr != "1") for term in parsed)


def _factor(part: Any, where: str) -> Factor:
    if part.eval_method.value == "lookup":
        return Factor(squeeze(part.expr), Expression.of(ast.Name(part.expr)), False)
    category = re.fullmatch(r"C\((.*)\)", part.expr, re.DOTALL)
    return Factor(squeeze(part.expr), parse(category[1] if category else part.expr, where), bool(category))


def parse_terms(formula: str, constant: bool, where: str) -> tuple[tuple[Factor, ...], ...]:
    """A formula's terms, each a product of factors. `constant` adds the empty term unless `0` is written."""
    if not isinstance(formula, str):
        raise ModelError(f"{where} must be a formula such as '1 + prices + size', not {formula!r}.")
    return _parse_terms(formula, constant, where)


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
        terms = parse_terms(formula, constant, where)
        spanned: set[frozenset] = {frozenset()} if absorbed or () in terms else set()
        present = {frozenset(factor.label for factor in term) for term in terms if term}
        for term in terms:
            if not term and absorbed:
                continue
            choices = []
            for factor in term:
                # As in R, a category drops its first level when the rest of its term is there anyway.
                rest = frozenset(other.label for other in term if other is not factor)
                options = list(_expand(factor, table, name))
                choices.append(
                    options[1:] if options[0][0] != factor.label and rest in spanned | present else options
                )
                if options[0][0] != factor.label:
                    spanned.add(rest)
            for parts in itertools.product(*choices):
                trees = [tree for _, tree in parts] or [ast.Constant(1)]
                product = functools.reduce(lambda a, b: ast.BinOp(a, ast.Mult(), b), trees)
                columns[":".join(label for label, _ in parts) or "1"] = Expression.of(product)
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


def _spellings(expression: Expression, table: pd.DataFrame, variable: Collection[str]) -> list[str]:
    return [name for name in expression.names if find_column(table.columns, name) in variable]


def _expand(factor: Factor, table: pd.DataFrame, name: str) -> Iterator[tuple[str, ast.expr]]:
    """A factor itself, or an indicator for each level of a category."""
    tree = factor.expression.tree
    if isinstance(tree, ast.Name) and (factor.categorical or _holds_categories(table, tree.id, name)):
        levels = id_codes(table, tree.id, name)[1]
    elif factor.categorical:
        levels = pd.Index(np.unique(evaluate(factor.expression, table, name)))
    else:
        yield factor.label, tree
        return
    keys = id_keys(levels.to_series()).tolist()
    # Levels that differ only in spaces keep them, or their labels would be the same.
    shown = [squeeze(key) for key in keys] if len({squeeze(key) for key in keys}) == len(keys) else keys
    for key, text in zip(keys, shown, strict=True):
        yield f"{factor.label}[{text}]", ast.Compare(tree, [ast.Eq()], [ast.Constant(key)])


def _holds_categories(table: pd.DataFrame, wanted: str, name: str) -> bool:
    series = column(table, wanted, name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return True
    # Numbers with a stray word among them are a mistake to report, not thousands of categories.
    if not _is_text(series) or series.dtype.kind in "mM":
        return False
    return bool(pd.to_numeric(series.dropna().astype(object), errors="coerce").notna().mean() < 0.5)
