"""From `random`, `interactions`, `distributions`, `discrete` and `pairwise` to labelled taste parameters."""

import ast
import contextlib
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from admblp.design.formulas.expressions import Expression
from admblp.design.formulas.formula import Formula, alike, parse_terms
from admblp.design.pairs.terms import Pairwise, read_pairwise
from admblp.design.specification import Specification
from admblp.errors import DataError, ModelError, suggestion
from admblp.gmm.labels import find_label, squeeze
from admblp.model.tastes import DISTRIBUTIONS, Tastes
from admblp.runtime.arrays.namespace import uncompiled
from admblp.runtime.trees import Codes, Floats


class Heterogeneity(NamedTuple):
    """How tastes vary. Agents' traits are their nodes, then their demographics."""

    terms: Formula  # K product terms; the first `dimensions` have a node each
    demographics: Formula  # ending with what pairwise terms need of agents
    dimensions: int
    tastes: Tastes
    labels: list[str]  # (E,)
    pairwise: Pairwise

    @property
    def parameters(self) -> list[str]:
        """The labels of `Params.tastes`."""
        return self.labels + self.pairwise.labels + self.odds

    @property
    def odds(self) -> list[str]:
        """The labels of each later type's log odds against the first."""
        return [f"log_odds[{k + 2}]" for k in range(len(self.tastes.types))]

    def types(self, traits: Floats) -> Codes:
        """(R,) the type of agents with these traits (R, C), counted from 1."""
        return 1 + (traits[:, list(self.tastes.types)] @ np.arange(1, len(self.odds) + 1)).astype(int)

    def weights(self, params: Any, weights: Any, traits: Any) -> Floats:
        """(R,) a population's weights at these parameters by label."""
        with uncompiled():
            odds: Any = np.array([params[label] for label in self.odds])
            return np.asarray(self.tastes.weights(odds, weights, traits))

    @property
    def varies(self) -> bool:
        """Whether agents differ at all."""
        return bool(self.parameters or self.pairwise)

    @property
    def every_term(self) -> Formula:
        """The terms and the pairwise ones, to ask which columns of the products they use."""
        return Formula(self.terms.columns | self.pairwise.of_products.columns)

    @property
    def deviations(self) -> list[str]:
        """The labels whose sign is not identified: standard deviations, or the Cholesky factor's diagonal."""
        entries = zip(self.labels, self.tastes.entries, strict=True)
        return [label for label, (term, trait) in entries if term == trait < self.dimensions]


def _joined(
    known: dict[str, Expression], more: dict[str, Expression], table: pd.DataFrame
) -> dict[str, Expression]:
    for label, expression in more.items():
        if not alike(known.get(label, expression), expression, table):
            raise ModelError(
                f"'{known[label].source}' and '{expression.source}' would both be labelled {label} in "
                "`random` and `interactions`. Rename a column."
            )
    return known | more


def _label(key: str, labels: Collection[str], products: pd.DataFrame) -> str:
    """The label of the term that a key spells, as "-prices" spells I(-prices)."""
    if squeeze(key) not in labels:
        with contextlib.suppress(DataError, ModelError):
            if len(terms := parse_terms(key, False, "distributions", products)) == 1:
                return ":".join(factor.label for factor in terms[0]) or "1"
    return squeeze(key)


def _without(
    omit: Collection[str], entries: dict[str, tuple[int, int]], dimensions: int
) -> dict[str, tuple[int, int]]:
    """The entries that are left, once those with these labels are held at zero."""
    gone = {find_label(label, list(entries), "omit") for label in omit}
    if own := sorted(label for label in gone if entries[label][0] == entries[label][1] < dimensions):
        raise ModelError(f"omit cannot hold {own[0]}. Leave its term out of `random`, or fit with `fixed`.")
    if gone and len(gone) == len(entries):
        raise ModelError("omit leaves no taste parameter. Keep one, and hold it with `fixed`.")
    return {label: entry for label, entry in entries.items() if label not in gone}


def read_heterogeneity(
    spec: Specification, products: pd.DataFrame, agents: pd.DataFrame | None
) -> Heterogeneity:
    """Expand the formulas, and label the parameters."""
    terms = dict(Formula.read(spec.random or "", products, constant=False, where="random").columns)
    random, dimensions = list(terms), len(terms)
    if spec.interactions and agents is None:
        raise ModelError("interactions need demographics. Pass a table of them as `agents`.")
    loadings: dict[str, tuple[str, str]] = {}
    demographics: dict[str, Expression] = {}
    for key, formula in spec.interactions.items():
        assert agents is not None
        own = Formula.read(str(key), products, constant=False, where="interactions").columns
        traits = Formula.read(
            formula, agents, constant=False, where=f"interactions['{key}']", name="agents"
        ).columns
        terms, demographics = _joined(terms, own, products), _joined(demographics, traits, agents)
        loadings |= {f"pi[{term},{trait}]": (term, trait) for term in own for trait in traits}

    marks = []
    if spec.discrete:
        if not (own := Formula.read(spec.discrete, products, constant=False, where="discrete").columns):
            raise ModelError(
                "discrete has no terms. Name those whose taste differs by type, such as 'prices'."
            )
        terms, marks = _joined(terms, own, products), [f"type {k}" for k in range(2, spec.types + 1)]
        # `populate` fills these in.
        demographics |= dict.fromkeys(marks, Expression.of(ast.Constant(0)))
        loadings |= {f"tau[{term},{k}]": (term, mark) for k, mark in enumerate(marks, 2) for term in own}

    distributions = dict.fromkeys(terms, "normal")
    locations = {}
    chosen: dict[str, str] = {}
    for key, name in spec.distributions.items():
        if (term := _label(key, terms, products)) not in terms:
            raise ModelError(
                f"distributions names '{key}', which is in neither `random` nor `interactions`. "
                f"{suggestion(term, terms)}"
            )
        if chosen.setdefault(term, name) != name:
            raise ModelError(f"distributions makes {term} both {chosen[term]} and {name}. Name it once.")
        distributions[term] = name
        if DISTRIBUTIONS[name].inverse is not None and (term, "1") not in loadings.values():
            locations[f"mu[{term}]"] = (term, "1")
            demographics |= Formula.read("1", products, constant=False, where="distributions").columns

    entries = {
        f"sigma[{term}]" if row == node else f"sigma[{term},{random[node]}]": (row, node)
        for row, term in enumerate(random)
        for node in (range(row + 1) if spec.correlated else [row])
    }
    for label, (term, trait) in (locations | loadings).items():
        entries[label] = (list(terms).index(term), dimensions + list(demographics).index(trait))
    entries = _without(spec.omit, entries, dimensions)
    types = tuple(dimensions + list(demographics).index(mark) for mark in marks)
    tastes = Tastes(tuple(distributions.values()), tuple(entries.values()), float(spec.epsilon_scale), types)
    first, choice_sets = dimensions + len(demographics), not spec.names("availability0")
    pairwise = read_pairwise(spec.pairwise, products, agents, first, choice_sets)
    known = Formula(demographics | pairwise.traits, "agents")
    return Heterogeneity(Formula(terms), known, dimensions, tastes, list(entries), pairwise)
