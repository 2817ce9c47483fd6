"""PyBLP's matrices Σ and Π as named terms, without their zeros."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.conversion.tables import Table, Term
from admblp.errors import ModelError
from admblp.model.tastes import DISTRIBUTIONS
from admblp.runtime.trees import Floats

RC_TYPES = {"linear": "normal", "log": "lognormal", "logit": "logit"}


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
    agents.add_numbered("availability", agents.field("availability"))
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

    traits, paired = _demographics(products, agents)
    loadings: dict[int, list[tuple[Term, float]]] = {
        row: [(traits[k], pi[row, k]) for k in np.flatnonzero(pi[row] * ~paired)] for row in range(len(terms))
    }
    pairwise = []
    for row, k in np.argwhere(pi * paired).tolist():
        if types[row] != "linear":
            raise ModelError(
                f"The product-specific demographic {traits[k].label} cannot enter the taste for "
                f"{terms[row].label} under rc_types={types[row]!r}: pairwise terms are linear in their "
                "coefficients."
            )
        factors = [own for own in (terms[row], traits[k]) if own.text != "1"]
        pairwise.append(":".join(own.text for own in factors))
        start[f"psi[{':'.join(own.label for own in factors)}]"] = pi[row, k]
    for position, k in enumerate(shocks.tolist()):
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
        "pairwise": " + ".join(pairwise) or None,
    }
    return Tastes(model, {label: float(value) for label, value in start.items()})


def _demographics(products: Table, agents: Table) -> tuple[list[Term], NDArray[np.bool_]]:
    """The D demographics, and which (D,) differ between products."""
    values = np.atleast_3d(agents.field("demographics")).astype(float)
    sizes = pd.Series(products.columns["market_ids"]).value_counts()[agents.columns["market_ids"]].to_numpy()
    beyond = np.arange(values.shape[2]) >= sizes[:, None, None]
    paired = ~(beyond | (values == values[:, :, :1])).all(axis=(0, 2))
    terms = [
        agents.pair_column(own, values[:, k], products)
        if paired[k]
        else agents.demographic(own, values[:, k, 0])
        for k, own in enumerate(agents.formulations("demographics"))
    ]
    return terms, paired
