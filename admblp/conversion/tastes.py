"""PyBLP's matrices Σ and Π as named terms, without their zeros."""

from typing import Any, NamedTuple

import numpy as np

from admblp.conversion.tables import Table, Term
from admblp.errors import ModelError
from admblp.model.tastes import DISTRIBUTIONS
from admblp.runtime.trees import Floats

RC_TYPES = {"linear": "normal", "log": "lognormal"}


class Tastes(NamedTuple):
    """The arguments of `Problem` that say how tastes vary, and their parameters' values."""

    model: dict[str, Any]
    start: dict[str, float]


def read_tastes(products: Table, agents: Table, types: list[str], sigma: Floats, pi: Floats) -> Tastes:
    """From Σ (K, K), which is lower triangular, and Π (K, D)."""
    if unknown := set(types) - set(RC_TYPES):
        raise ModelError(f"rc_types={unknown.pop()!r} cannot be carried over: admblp has no such tastes.")
    terms = [products.term(own) for own in products.formulations("X2")]
    random, shocks = np.flatnonzero(np.diag(sigma)), np.flatnonzero(sigma.any(axis=0))
    if (nodes := agents.field("nodes")).shape[1] < len(shocks):
        raise ModelError(
            f"sigma has {len(shocks)} columns that are not zero, but there are {nodes.shape[1]} of nodes."
        )
    # With a column for every term PyBLP skips those of the zeros. With fewer, it takes them in order.
    nodes = nodes[:, shocks if nodes.shape[1] == len(terms) else slice(len(shocks))].astype(float)
    agents.add_numbered("nodes", nodes[:, np.isin(shocks, random)])

    factor = {
        f"sigma[{terms[row].label}]" if row == k else f"sigma[{terms[row].label},{terms[k].label}]": sigma[
            row, k
        ]
        for row in random
        for k in random[random <= row]
    }
    start = {label: value for label, value in factor.items() if value}
    correlated = len(start) > len(random)
    omit = [label for label in factor if label not in start and correlated]

    traits = _demographics(agents)
    loadings: dict[int, list[tuple[Term, float]]] = {
        row: [(traits[k], pi[row, k]) for k in np.flatnonzero(pi[row])] for row in range(len(terms))
    }
    for position, k in enumerate(shocks):
        # A term without a σ of its own has no place in a Cholesky factor. Its nodes serve as demographics.
        for row in np.flatnonzero(sigma[:, k]).tolist():
            if row not in random or k not in random:
                name = agents.add(f"shock{position}", nodes[:, position])
                loadings[row].append((Term(name, name, frozenset()), sigma[row, k]))

    interactions, distributions = {}, {}
    for row, (term, own) in enumerate(zip(terms, loadings.values(), strict=True)):
        start |= {f"pi[{term.label},{trait.label}]": value for trait, value in own}
        if own:
            interactions[term.text] = " + ".join(trait.text for trait, _ in own)
        if DISTRIBUTIONS[name := RC_TYPES[types[row]]].inverse is None:
            continue
        distributions[term.text] = name
        if not own and row not in random:
            # Its index is zero, but its taste is not.
            interactions[term.text] = "1"
            omit.append(f"pi[{term.label},1]")
        elif f"pi[{term.label},1]" not in start:
            omit.append(f"mu[{term.label}]")
    model = {
        "random": " + ".join(terms[row].text for row in random) or None,
        "correlated": correlated,
        "interactions": interactions,
        "distributions": distributions,
        "omit": omit,
    }
    return Tastes(model, {label: float(value) for label, value in start.items()})


def _demographics(agents: Table) -> list[Term]:
    values = agents.field("demographics")
    if values.ndim > 2:
        raise ModelError("Product-specific demographics cannot be carried over.")
    pairs = zip(agents.formulations("demographics"), values.T, strict=True)
    return [agents.demographic(formulation, own.astype(float)) for formulation, own in pairs]
