"""From `random`, `interactions` and `distributions` to labelled taste parameters."""

from typing import NamedTuple

import pandas as pd

from admblp.design.formulas.expressions import Expression
from admblp.design.formulas.formula import Formula
from admblp.design.specification import Specification
from admblp.errors import ModelError, suggestion
from admblp.gmm.labels import squeeze
from admblp.model.tastes import DISTRIBUTIONS, Tastes


class Heterogeneity(NamedTuple):
    """How tastes vary. Agents' traits are their nodes, then their demographics."""

    terms: Formula  # K product terms; the first `dimensions` have a node each
    demographics: Formula
    dimensions: int
    tastes: Tastes
    labels: list[str]  # (E,)

    @property
    def deviations(self) -> list[str]:
        """The labels whose sign is not identified: standard deviations, or the Cholesky factor's diagonal."""
        entries = zip(self.labels, self.tastes.entries, strict=True)
        return [label for label, (term, trait) in entries if term == trait < self.dimensions]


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
        terms, demographics = terms | own, demographics | traits
        loadings |= {f"pi[{term},{trait}]": (term, trait) for term in own for trait in traits}

    distributions = dict.fromkeys(terms, "normal")
    locations = {}
    for key, name in spec.distributions.items():
        if (term := squeeze(key)) not in terms:
            raise ModelError(
                f"distributions names '{key}', which is in neither `random` nor `interactions`. "
                f"{suggestion(term, terms)}"
            )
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
    tastes = Tastes(tuple(distributions.values()), tuple(entries.values()))
    return Heterogeneity(Formula(terms), Formula(demographics, "agents"), dimensions, tastes, list(entries))
