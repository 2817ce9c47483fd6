"""Comparisons with a label that no row has, which is how a misspelt name shows."""

import ast
import functools
from collections.abc import Iterable, Iterator

import pandas as pd

from admblp.design.formulas.expressions import Expression
from admblp.display.cautions import Caution
from admblp.errors import suggestion
from admblp.files.names import find_column, id_key, id_keys


def _compared(expression: Expression) -> Iterator[tuple[str, object]]:
    """Each column that is tested for equality with a constant, and that constant."""
    for node in ast.walk(expression.tree):
        if (
            isinstance(node, ast.Compare)
            and len(node.ops) == 1
            and isinstance(node.ops[0], ast.Eq | ast.NotEq)
        ):
            sides = (node.left, node.comparators[0])
            for name, constant in (sides, sides[::-1]):
                if isinstance(name, ast.Name) and isinstance(constant, ast.Constant):
                    yield name.id, constant.value


def unmatched(expressions: Iterable[Expression], table: pd.DataFrame, where: str) -> list[Caution]:
    """A warning for each text or id that these expressions look for and the table lacks."""

    @functools.cache
    def labels(name: str) -> set[str]:
        return set(id_keys(table[name].drop_duplicates()).tolist())

    notes = []
    for wanted, value in dict.fromkeys(pair for own in expressions for pair in _compared(own)):
        name = find_column(table.columns, wanted)
        if name and (isinstance(value, str) or name.endswith("_ids")) and id_key(value) not in labels(name):
            text = (
                f"In {where}, no row has {wanted} == {value!r}, by the column as it is before any change. "
                f"{suggestion(value, sorted(labels(name)))}"
            )
            notes.append(Caution("label-not-found", text))
    return notes
