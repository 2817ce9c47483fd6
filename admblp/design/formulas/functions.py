"""An expression as a function of one variable, usually price, for the model to evaluate."""

import ast
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from admblp.design.formulas.expressions import Expression


@dataclass(frozen=True)
class Function:
    """An expression as a function of a variable (J,) and of other inputs (J, Q)."""

    expression: Expression

    def __call__(self, variable: Any, inputs: Any) -> Any:
        return self.expression.evaluate(lambda name: inputs[:, int(name[1:])] if name[1:] else variable, jnp)


def split(expression: Expression, variable: Collection[str], inputs: list[Expression]) -> Function:
    """An expression as a function of the `variable` with these names. Parts without it join `inputs`."""

    def visit(node: Any) -> Any:
        if isinstance(node, list):
            return [visit(item) for item in node]
        if not isinstance(node, ast.expr) or not (names := Expression.of(node).names):
            return node
        if not set(names) & set(variable):
            inputs.append(Expression.of(node))
            return ast.Name(f"_{len(inputs) - 1}")
        if isinstance(node, ast.Name):
            return ast.Name("_")
        return type(node)(**{k: v if k == "func" else visit(v) for k, v in ast.iter_fields(node)})

    return Function(Expression.of(visit(expression.tree)))
