"""`from_pyblp`: a `pyblp.Problem`, with the arguments of its `solve`, as a problem and a start."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from admblp.conversion.equations import read_side, read_timing
from admblp.conversion.tables import Table
from admblp.conversion.tastes import read_tastes
from admblp.design.pairs.wide import restricts
from admblp.design.specification import Supply
from admblp.display.cautions import warn_unused
from admblp.errors import ModelError, suggestion
from admblp.files.names import id_key
from admblp.gmm.labels import squeeze
from admblp.problem import Problem
from admblp.runtime.devices import Compute
from admblp.runtime.trees import Floats

# Arguments of `solve` that change the estimates, and what takes their place.
ELSEWHERE = {
    **{
        f"{name}_bounds": "fit(bounds=..., fixed=...)"
        for name in ("sigma", "pi", "rho", "phi", "beta", "gamma")
    },
    "method": "fit(method)",
    "initial_update": "fit(weights='start')",
    "W": "fit(weights=...)",
    "W_type": "fit(vcov=...), or weights_vcov= if se_type differs",
    "se_type": "fit(vcov=...)",
    "center_moments": "fit(centred=...)",
    "micro_moments": "fit(moments=[admblp.MicroMoment(...)])",
    "micro_sample_covariances": "admblp.Survey(covariance=...)",
    "covariance_moments_mean": "admblp.moments.covariance_restriction(value=...)",
    "resample_agent_data": "admblp.Vcov(simulation=True)",
}
# Those that only steer PyBLP's own numerical methods.
NUMERICAL = (
    *("delta", "optimization", "scale_objective", "check_optimality", "finite_differences", "error_behavior"),
    *("error_punishment", "delta_behavior", "iteration", "fp_type", "shares_bounds"),
)


def from_pyblp(
    theirs: Any,
    sigma: Any = None,
    pi: Any = None,
    rho: Any = None,
    *,
    phi: Any = None,
    beta: Any = None,
    gamma: Any = None,
    costs_bounds: Any = None,
    demand_moment_types: Any = "levels",
    supply_moment_types: Any = "levels",
    products: Any = None,
    agents: Any = None,
    compute: Compute | None = None,
    **others: Any,
) -> tuple[Problem, dict[str, float]]:
    """A `pyblp.Problem` as a `Problem`, and its starting values by label for `fit` or `evaluate`.

    Args:
        theirs: The problem, from which the data and the model are read.
        sigma, pi, rho, phi, beta, gamma: As in its `solve`. Zeros stay out of the model.
        costs_bounds, demand_moment_types, supply_moment_types: As in its `solve`.
        products, agents: The tables that it was built from. PyBLP keeps only the columns that its model
            uses, so pass them to have the others, for micro moments, groups and counterfactuals.
        compute: Which devices to use.

    Raises:
        ModelError: Something cannot be carried over, or is an argument of `fit` here. The message names it.
    """
    _check(theirs, others)
    goods, people = Table(theirs.products, "products"), Table(theirs.agents, "agents")
    _identify(goods, people)
    sigma = np.tril(_matrix("sigma", sigma, [(theirs.K2, theirs.K2)]))
    pi = _matrix("pi", pi, [(theirs.K2, theirs.D)])
    model, start = read_tastes(goods, people, theirs.rc_types, sigma, pi) if theirs.K2 else ({}, {})
    nests, values = _nests(goods, theirs.unique_nesting_ids, _matrix("rho", rho, [(theirs.H, 1), (1, 1)]))
    varied = bool(start) or restricts(pd.DataFrame(people.columns))
    if agents is not None and not varied:
        warn_unused("agents", "tastes do not vary in this model")
    formulations, model["epsilon_scale"] = theirs.product_formulations, theirs.epsilon_scale
    sides = [
        demand := read_side(
            goods, "demand", formulations[0], _linear("beta", beta, theirs.K1), demand_moment_types
        )
    ]
    model |= nests | {"linear": demand.formula, "absorb": demand.absorb, "instruments": demand.instruments}
    model["endogenous"] = ["prices", *demand.endogenous] if demand.endogenous else None
    gamma, limits = _linear("gamma", gamma, theirs.K3), _limits(costs_bounds, theirs.K3)
    if theirs.K3:
        sides.append(costs := read_side(goods, "supply", formulations[2], gamma, supply_moment_types))
        model["supply"] = Supply(
            costs.formula,
            theirs.costs_type,
            costs.instruments,
            costs.absorb,
            endogenous=costs.endogenous,
            **limits,
        )
    elif supply_moment_types != "levels":
        warn_unused("supply_moment_types", "the problem has no supply side")
    size = len(sides) * bool(goods.field("lag_indices").size)
    model["timing"], persistence = read_timing(goods, sides, _matrix("phi", phi, [(size, size)]))
    start |= values | persistence | demand.start | sides[-1].start
    problem = Problem(
        goods.frame(products), agents=people.frame(agents) if varied else None, compute=compute, **model
    )
    return problem, {label: start[label] for label in sorted(start, key=problem.labels.index)}


def _check(theirs: Any, others: Mapping[str, Any]) -> None:
    if not any(kind.__name__ == "ProblemEconomy" for kind in type(theirs).__mro__):
        remedy = ""
        if hasattr(theirs, "to_problem"):
            remedy = " Call its to_problem() first."
        elif hasattr(theirs, "problem"):
            remedy = " Pass its `problem`, with its estimates as sigma=, pi=, rho= and so on."
        raise ModelError(f"from_pyblp takes a pyblp.Problem, not a {type(theirs).__name__}.{remedy}")
    for name in others:
        if name in ELSEWHERE:
            raise ModelError(f"{name} is no part of a problem here. Leave it out, and use {ELSEWHERE[name]}.")
        if name not in NUMERICAL:
            known = [*NUMERICAL, *ELSEWHERE, *inspect.signature(from_pyblp).parameters]
            raise ModelError(f"from_pyblp has no argument '{name}'. {suggestion(name, known)}")
        warn_unused(name, "it steers only PyBLP's own numerical methods")
    if theirs.MC:
        raise ModelError(
            "covariance_instruments are no part of a problem here. Build PyBLP's without them, pass your "
            "table as `products` with those columns renamed, and fit with "
            "moments=[admblp.moments.covariance_restriction(columns)]."
        )


def _matrix(name: str, given: Any, shapes: Sequence[tuple[int, int]], blanks: bool = False) -> Floats:
    """A matrix of one of these shapes. The first is empty if the problem has no such parameters."""
    try:
        matrix = np.zeros((0, 0)) if given is None else np.c_[np.asarray(given, dtype=float)]
    except (TypeError, ValueError):
        raise ModelError(f"{name} must hold numbers, as in PyBLP's solve.") from None
    if not all(shapes[0]):
        if matrix.size:
            raise ModelError(f"PyBLP's problem has no place for {name}. Leave it out.")
        return np.zeros(shapes[0])
    if matrix.shape not in shapes or not (np.isfinite(matrix) | (blanks & np.isnan(matrix))).all():
        sizes = " or ".join(dict.fromkeys(f"{rows} × {columns}" for rows, columns in shapes))
        raise ModelError(
            f"{name} must be {sizes} finite numbers, as in PyBLP's solve. Its zeros say what the model "
            "leaves out."
        )
    return matrix


def _linear(name: str, given: Any, count: int) -> Floats:
    """(L,) with NaN for a coefficient that has no starting value."""
    return np.full(count, np.nan) if given is None else _matrix(name, given, [(count, 1)], True)[:, 0]


def _limits(bounds: Any, costs: int) -> dict[str, Any]:
    if bounds is None:
        return {}
    if np.shape(bounds) != (2,):
        raise ModelError(f"costs_bounds must be a pair such as (0.001, None), not {bounds!r}.")
    if not costs:
        warn_unused("costs_bounds", "the problem has no supply side")
    limits = zip(("floor", "ceiling"), np.asarray(bounds, dtype=float), strict=True)
    return {name: float(value) for name, value in limits if np.isfinite(value)}


def _identify(goods: Table, people: Table) -> None:
    """Keep the columns that PyBLP and admblp both know by name."""
    for table, names in ((goods, ("market", "firm", "clustering")), (people, ("market", "agent"))):
        for name in names:
            for ids in table.field(f"{name}_ids").T:
                table.add_ids(f"{name}_ids", ids)
    ids = goods.field("product_ids")
    repeated = ids.size and pd.MultiIndex.from_arrays([goods.columns["market_ids"], ids[:, 0]]).has_duplicates
    for k, own in enumerate(ids.T):
        # Here a product id names one row of its market.
        goods.add_ids(f"product_ids{k}" if k or repeated else "product_ids", own)
    for table, name in ((goods, "shares"), (goods, "prices"), (people, "weights")):
        table.add(name, table.field(name)[:, 0].astype(float), own=True)
    goods.add_numbered("ownership", goods.field("ownership"))


def _nests(goods: Table, ids: Any, rho: Floats) -> tuple[dict[str, Any], dict[str, float]]:
    """The arguments of `Problem` for nests, and the values of ρ."""
    if not rho.any():
        return {}, {}
    model = {
        "nests": goods.add_ids("nesting_ids", goods.field("nesting_ids")[:, 0]),
        "rho_by_nest": rho.size > 1,
    }
    labels = [f"rho[{squeeze(id_key(own))}]" for own in ids] if rho.size > 1 else ["rho"]
    start = dict(zip(labels, rho[:, 0].tolist(), strict=True))
    if zero := next((label for label in labels if not start[label]), None):
        raise ModelError(
            f"rho is zero for some nests only, which cannot stay out of the model. Give them any other "
            f"value here, and fit with fixed={{'{zero}': 0}}."
        )
    return model, start
