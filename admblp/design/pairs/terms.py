"""From the formula `pairwise` to functions that the model evaluates in each market.

Every largest part of a term that concerns agents alone, or products alone, is computed once. What is left
uses `a0, ...` of the agents' traits, `c0, ...` of the cells, `f0, ...` of products and the variable `_`.
"""

import ast
import hashlib
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from admblp.design.checks import column
from admblp.design.formulas.expressions import Expression
from admblp.design.formulas.formula import Formula, parse_terms
from admblp.design.formulas.functions import Function
from admblp.design.pairs.wide import AVAILABILITY, MARK, Cells, restricts, stems
from admblp.errors import ModelError, listing
from admblp.files.names import find_column, id_keys
from admblp.model.choice import UNAVAILABLE
from admblp.model.pairs import Pairs
from admblp.runtime.arrays.namespace import xp

TABLES = "agents, products and pairs"


@dataclass(frozen=True)
class PairFunction:
    """A term as a function of a variable (J,), inputs (J, Q), traits (I, C) and cells (J, I)."""

    expression: Expression

    def __call__(self, variable: Any, inputs: Any, traits: Any, cells: Any) -> Any:
        def lookup(name: str) -> Any:
            if name == "_":
                return variable[:, None]
            side, k = name[0], int(name[1:])
            return cells[k] if side == "c" else inputs[:, k][:, None] if side == "f" else traits[:, k][None]

        return self.expression.evaluate(lookup, xp)

    @cached_property
    def slope(self) -> "PairFunction":
        """Its derivative in the variable."""
        return PairFunction(Function(self.expression).slope.expression)

    @property
    def moves(self) -> bool:
        return "_" in self.expression.names

    @property
    def linear(self) -> bool:
        return not self.slope.moves

    def steady_parts(self) -> list["PairFunction"]:
        """Its largest parts that do not use the variable."""
        found: list[Expression] = []
        _rewritten(self.expression.tree, lambda part: None if "_" in part.names else _kept(part, found, "x"))
        return [PairFunction(part) for part in found]

    def budgets(self) -> list["PairFunction"]:
        """What divides the variable under a logarithm, root or power: income in log(1 − p / income)."""
        inner = [
            part
            for node in ast.walk(self.expression.tree)
            for part in ast.walk(node)
            if isinstance(getattr(node, "op", None), ast.Pow)
            or (isinstance(node, ast.Call) and re.search("log|sqrt|power", ast.unparse(node.func)))
        ]
        ratios = [
            (PairFunction(Expression.of(own.left)), PairFunction(Expression.of(own.right)))
            for own in inner
            if isinstance(own, ast.BinOp) and isinstance(own.op, ast.Div)
        ]
        return [
            below for above, below in ratios if above.moves and below.expression.names and not below.moves
        ]


class _Ids(Expression):
    """A column of ids as numbers that are equal where the ids are, in whichever table."""

    def evaluate(self, lookup: Callable[[str], Any], xp: Any = np) -> Any:
        keys, codes = np.unique(id_keys(lookup(self.names[0])), return_inverse=True)
        digests = (hashlib.blake2b(key.encode(), digest_size=6).digest() for key in keys)
        return np.array([int.from_bytes(digest) / 2**48 for digest in digests])[codes]


def _rewritten(node: Any, change: Callable[[Expression], ast.expr | None]) -> Any:
    """A tree in which `change` has replaced the largest parts with names that it takes."""
    if isinstance(node, list):
        return [_rewritten(item, change) for item in node]
    if not isinstance(node, ast.expr) or not (part := Expression.of(node)).names:
        return node
    if (changed := change(part)) is not None:
        return changed
    return type(node)(**{k: v if k == "func" else _rewritten(v, change) for k, v in ast.iter_fields(node)})


def _renamed(tree: ast.expr, rename: Callable[[str], str]) -> ast.expr:
    def change(part: Expression) -> ast.expr | None:
        return ast.Name(rename(part.tree.id)) if isinstance(part.tree, ast.Name) else None

    return _rewritten(tree, change)


def _kept(part: Any, parts: list[Any], prefix: str, first: int = 0) -> ast.Name:
    """The name of a part, which joins `parts` if it is new."""
    if part not in parts:
        parts.append(part)
    return ast.Name(f"{prefix}{first + parts.index(part)}")


def _sides(part: Expression) -> set[str]:
    return {name.partition(".")[0].removeprefix("#") for name in part.names}


def _bare(part: Expression) -> Expression:
    """A part with names of one side, over that side's table. Those that start with # are ids."""
    tree = _renamed(part.tree, lambda name: name.partition(".")[2])
    if part.names[0].startswith("#"):
        return _Ids(f"ids of {ast.unparse(tree)}", ast.Call(ast.Name("I"), [tree], []))
    return Expression.of(tree)


@dataclass(frozen=True)
class Pairwise:
    """P pairwise terms, and whether agents have choice sets."""

    terms: dict[str, Expression] = field(default_factory=dict)  # with `product.name` for products' columns
    columns: tuple[str, ...] = ()  # the pair columns that they use
    traits: dict[str, Expression] = field(default_factory=dict)  # what they need of agents
    restricted: bool = False

    def __bool__(self) -> bool:
        return bool(self.terms or self.restricted)

    @property
    def labels(self) -> list[str]:
        return [f"psi[{name}]" for name in self.terms]

    @property
    def given(self) -> list[str]:
        """All the pair columns that the model reads."""
        return list(dict.fromkeys([*self.columns, *[AVAILABILITY] * self.restricted]))

    @cached_property
    def of_products(self) -> Formula:
        """Each term with only its products' columns named: to ask what it uses, not to evaluate."""

        def change(part: Expression) -> ast.expr | None:
            sides = _sides(part)
            return (
                _bare(part).tree if sides == {"product"} else None if "product" in sides else ast.Constant(0)
            )

        return Formula(
            {name: Expression.of(_rewritten(own.tree, change)) for name, own in self.terms.items()}
        )

    def arrays(self, table: pd.DataFrame, variable: Collection[str], cells: Cells) -> Pairs | None:
        """The terms (N, ...) as functions of a variable, which the products hold under these names."""
        if not (self.terms or AVAILABILITY in cells):
            return None
        inputs: list[Expression] = []

        def change(part: Expression) -> ast.expr | None:
            if _sides(part) != {"product"}:
                return None
            if isinstance(own := _bare(part), _Ids) or not set(own.names) & set(variable):
                return _kept(own, inputs, "f")
            return ast.Name("_") if isinstance(own.tree, ast.Name) else None

        formulas = [PairFunction(Expression.of(_rewritten(own.tree, change))) for own in self.terms.values()]
        logs: Any = cells.get(AVAILABILITY)
        if logs is not None:
            logs = np.log(logs, out=np.full(logs.shape, UNAVAILABLE), where=logs > 0)
        values: Any = Formula({str(k): own for k, own in enumerate(inputs)}).values(table)
        given: Any = tuple(cells[name] for name in self.columns)
        return Pairs(values, given, logs, tuple(formulas))


class _Names:
    """Whose each column of a formula is."""

    def __init__(self, products: pd.DataFrame, agents: pd.DataFrame) -> None:
        self.tables = {"agent": agents, "product": products}
        self.known = {side: [own for own in table if MARK not in own] for side, table in self.tables.items()}
        self.known["pair"] = list(dict.fromkeys(stems(agents)))

    def table(self, formula: str) -> pd.DataFrame:
        """Every column side by side, in no order: enough to tell categories and their levels."""
        text, rows = re.sub(r"[\s_]+", "", formula).casefold(), np.arange(max(map(len, self.tables.values())))
        columns: dict[str, Any] = {}
        for side, names in self.known.items():
            for name in names:
                values: Any = np.zeros(len(rows), np.int8)
                if re.sub(r"[\s_]+", "", name).casefold() in text:
                    if side != "pair":
                        values = self.tables[side][name].array.take(rows % len(self.tables[side]))
                    columns[f"{side}.{name}"] = values
                columns.setdefault(name, values)
        return pd.DataFrame(columns)

    def qualified(self, name: str) -> str:
        """A name as `side.column`."""
        side, _, rest = name.partition(".")
        known, rest = ({side: self.known[side]}, rest) if side in self.known and rest else (self.known, name)
        found = [f"{side}.{rest}" for side, own in known.items() if rest in own] or [
            f"{side}.{match}" for side, own in known.items() if (match := find_column(own, rest))
        ]
        if len(found) != 1:
            raise ModelError(
                f"'{name}' in pairwise could be {' or '.join(found)}. Write the one that you mean."
            )
        return found[0]

    def compared(self, part: Expression) -> ast.expr | None:
        """A comparison of an agent's id with a product's, with both marked as ids."""
        match part.tree:
            case ast.Compare(ast.Name() as left, [ast.Eq() | ast.NotEq()] as ops, [ast.Name() as right]):
                if _sides(part) == set(self.tables) and any(map(self._is_text, part.names)):
                    return ast.Compare(ast.Name(f"#{left.id}"), ops, [ast.Name(f"#{right.id}")])
        return None

    def _is_text(self, name: str) -> bool:
        side, _, rest = name.partition(".")
        return self.tables[side][rest].dtype.kind not in "biuf"


def read_pairwise(
    formula: str | None, products: pd.DataFrame, agents: pd.DataFrame | None, first: int, choice_sets: bool
) -> Pairwise:
    """Expand the formula. Its traits follow the `first` others; `choice_sets` lets availability count."""
    restricted = choice_sets and restricts(agents)
    if not formula:
        return Pairwise(restricted=restricted)
    if agents is None:
        raise ModelError("pairwise terms need people. Pass a table of them as `agents`.")
    names, terms = _Names(products, agents), {}
    table = names.table(formula) if isinstance(formula, str) else products
    for factor in (own for term in parse_terms(formula, False, "pairwise", table, TABLES) for own in term):
        for name in factor.expression.names:
            column(table, name, TABLES)
        sides = _sides(Expression.of(_renamed(factor.expression.tree, names.qualified)))
        if factor.categorical and sides not in ({"agent"}, {"product"}):
            raise ModelError(
                f"{factor.text} in pairwise is a category of pairs. Write an indicator for each level that "
                "you want, as in I(distance > 5)."
            )
    traits: list[Expression] = []
    columns: list[str] = []

    def change(part: Expression) -> ast.expr | None:
        if _sides(part) == {"agent"}:
            return _kept(_bare(part), traits, "a", first)
        if _sides(part) == {"pair"} and isinstance(part.tree, ast.Name):
            name = part.tree.id.partition(".")[2]
            return _kept(AVAILABILITY if name.lower() == AVAILABILITY else name, columns, "c")
        return None

    read = Formula.read(formula, table, constant=False, where="pairwise", name=TABLES)
    for label, expression in read.columns.items():
        whole = Expression.of(_rewritten(_renamed(expression.tree, names.qualified), names.compared))
        if _sides(whole) <= {"product"}:
            raise ModelError(f"{label} in pairwise is the same for every agent. Put it in `linear`.")
        _refuse_text(label, whole)
        terms[label] = Expression.of(_rewritten(whole.tree, change))
    return Pairwise(terms, tuple(columns), {f"pairwise {k}": own for k, own in enumerate(traits)}, restricted)


def _refuse_text(label: str, whole: Expression) -> None:
    mixed = _rewritten(
        whole.tree, lambda part: ast.Constant(0) if _sides(part) in ({"agent"}, {"product"}) else None
    )
    if texts := [repr(own.value) for own in ast.walk(mixed) if isinstance(getattr(own, "value", 0), str)]:  # type: ignore[attr-defined]
        raise ModelError(
            f"{label} in pairwise compares pairs with the text {listing(texts)}, but they hold only numbers. "
            "Give the indicator as a column."
        )
