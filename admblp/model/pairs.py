"""Utility that depends on the agent and the product together, and who can choose what.

J products, I agents, P pairwise terms.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax import Array

from admblp.model.choice import UNAVAILABLE, Choice, Nesting
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.trees import static


class Offsets(NamedTuple):
    """What pairs add to utility, at given prices."""

    terms: tuple[Array, ...]  # P of (J, I)
    psi: Array  # (P,)
    logs: Array  # (J, I) the logarithm of availability, or UNAVAILABLE

    def total(self, nests: Nesting) -> Array:
        """(J, I). Availability multiplies a product's odds within its nest."""
        total = self.logs if nests is None else self.logs * nests.scale[:, None]
        for k, term in enumerate(self.terms):
            total = total + self.psi[k] * term
        return total

    def share_change(self, choice: Choice, weights: Array, psi: Array) -> Array | float:
        """(J,) the derivative of logit shares in the coefficients, times `psi` (P,)."""
        change: Array | float = 0.0
        for k, term in enumerate(self.terms):
            bought = choice.inside * term
            mean = xp.ones(len(term)) @ bought
            change = change + psi[k] * (bought @ weights - choice.inside @ (mean * weights))
        return change


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pairs:
    """Pairwise terms as functions of one variable, usually price. Arrays have room for D ≥ I agents."""

    inputs: Array  # (J, Q) what the formulas need of products
    cells: tuple[Array, ...]  # (J, D) the columns that were given for each pair
    logs: Array | None  # (J, D) as in `Offsets`
    # P functions of the variable (J,), the inputs, the agents' traits (I, C) and the cells (J, I).
    formulas: tuple[Any, ...] = static()

    def value(self, formula: Any, variable: Array, traits: Array) -> Array:
        """(J, I) one of the formulas, or its slope."""
        cells = [cell[:, : len(traits)] for cell in self.cells]
        return xp.broadcast_to(formula(variable, self.inputs, traits, cells), (len(variable), len(traits)))

    def offsets(self, psi: Array, variable: Array, traits: Array) -> Offsets:
        """A product is unavailable to an agent for whom a term is undefined, like log(income − price)."""
        shape, terms = (len(variable), len(traits)), []
        logs = xp.zeros(shape) if self.logs is None else self.logs[:, : len(traits)]
        for formula in self.formulas:
            value = real = self.value(formula, variable, traits)
            if value.dtype.kind == "c":
                # A negative number that carries a derivative does have a logarithm.
                real = self.value(formula, variable.real, traits)
            defined = xp.isfinite(real)
            terms.append(xp.where(defined, value, 0.0))
            logs = xp.where(defined, logs, UNAVAILABLE)
        return Offsets(tuple(terms), psi, logs)

    def marginal(self, psi: Array, variable: Array, traits: Array) -> Array | float:
        """(J, I) the terms' part in each utility's derivative in the product's own value of the variable."""
        total: Array | float = 0.0
        for k, formula in enumerate(self.formulas):
            if formula.moves:
                slope = self.value(formula.slope, variable, traits)
                defined = xp.isfinite(self.value(formula, xp.stop_gradient(variable), traits))
                total = total + psi[k] * xp.where(defined & xp.isfinite(slope), slope, 0.0)
        return total
