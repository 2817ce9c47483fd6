"""Synthetic markets: shares, and equilibrium prices, from given parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from admblp.analysis.arguments import aligned, unused
from admblp.design.checks import finite, numeric, places
from admblp.design.design import Design
from admblp.design.formulas.formula import Formula, parse_terms
from admblp.design.integration.nodes import Integration
from admblp.design.products import id_names
from admblp.design.specification import Specification
from admblp.display.cautions import Caution, warn
from admblp.errors import DataError, ModelError, listing, require_choice
from admblp.estimation.tasks import read_start
from admblp.files.names import find_column
from admblp.files.reading import read_table
from admblp.gmm.labels import label_index
from admblp.model.conduct import first_order
from admblp.model.economy import Economy
from admblp.model.market import Market, Params, Terms
from admblp.model.prices import equilibrium
from admblp.problem import Problem
from admblp.runtime.arrays.namespace import uncompiled, xp
from admblp.runtime.blocks import Blocks
from admblp.runtime.compiling import compiled
from admblp.runtime.devices import Compute
from admblp.runtime.trees import Floats
from admblp.simulation.effects import with_effects


@dataclass(frozen=True, eq=False)
class Simulated:
    """A synthetic data set, with the model and the parameters behind it.

    Attributes:
        products: The product table, with its shares and prices.
        agents: The agent table, if the model has one.
        truth: The true parameters, by label.
        model: The keywords of `Problem`, other than `agents`.
        xi, omega, costs, delta: The true errors with any fixed effects, marginal costs and mean utilities.
        failed: The markets that were left out because they could not be solved.
    """

    products: pd.DataFrame
    agents: pd.DataFrame | None
    truth: pd.Series
    model: dict[str, Any]
    xi: pd.Series | None = None
    omega: pd.Series | None = None
    costs: pd.Series | None = None
    delta: pd.Series | None = None
    failed: list[Any] = field(default_factory=list)

    def problem(self, **overrides: Any) -> Problem:
        """The model on these data. Keywords of `Problem` replace those in `model`."""
        # The rule that made the shares, where `Problem` would choose its own.
        rule = {"integration": self.model.get("integration") or Integration()}
        return Problem(self.products, **{"agents": self.agents, **self.model, **rule, **overrides})

    def __repr__(self) -> str:
        values = listing((f"{label} = {value:g}" for label, value in self.truth.items()), 30)
        return f"Simulated: {len(self.products):,} products; {values}"


class _Firms(NamedTuple):
    """Marginal cost, or its logarithm, is `shifters` at the shares times γ, plus `rest`."""

    shifters: Terms  # (J, C)
    rest: Array  # (J,)


def simulate(
    products: Any,
    params: Any,
    *,
    xi: Any,
    omega: Any = None,
    costs: Any = None,
    agents: Any = None,
    on_failure: str = "error",
    **model: Any,
) -> Simulated:
    """Shares, and prices in equilibrium under the conduct of `supply`, for any model that `Problem` takes.

    With neither `omega` nor `costs`, prices are the table's and only shares are computed. Otherwise the
    table's prices, if it has any, are where the search starts.

    Args:
        products: Market ids and characteristics, and firm ids if prices are to be found.
        params: `{label: value}` for every parameter of the model, or a result, which brings the fixed
            effects that it absorbed.
        xi: Unobserved quality: a column's name, a value per row, or a number. With parameters by label, it
            includes any absorbed effects.
        omega: Likewise, the error in the costs of `supply`.
        costs: Likewise, marginal costs themselves, in place of `omega` and γ.
        agents: As in `Problem`.
        on_failure: Whether a market that cannot be solved is an "error", or is to "drop" with a warning.
        **model: Other keywords of `Problem`. Instruments need not exist yet.

    Raises:
        DataError, ModelError: The input cannot be used, or some markets cannot be solved.
    """
    require_choice("on_failure", on_failure, ["error", "drop"])
    spec = _specification(model, omega, costs)
    table = read_table(products, labels=id_names(spec))
    if agents is not None:
        agents = read_table(agents, labels=id_names(spec), name="agents")
    solving = omega is not None or costs is not None
    design = _design(spec, table, agents, model.get("compute") or Compute(), solving, model.get("pairs"))
    truth = _truth(design, params, needs_gamma=omega is not None)
    given = {"xi": xi, "omega": omega, "costs": costs}
    rows = {name: _per_row(values, table, name) for name, values in given.items() if values is not None}
    rows |= {name: with_effects(rows[name], name, design, params) for name in ("xi", "omega") if name in rows}

    found, solved = _solve(design, truth, rows, warm=_name(spec, table, "prices") in table)
    kept = solved[design.markets]
    failed = design.products.market_ids[~solved].tolist()
    _report_failures(failed, len(solved), solving, on_failure)
    if solving and (negative := kept & (found["costs"] < 0)).any():
        warn(
            [
                Caution(
                    "negative-costs",
                    f"{negative.sum():,} marginal costs are negative, in {places(design.table, negative)}. "
                    "To avoid that, raise their constant, shrink omega, or use Supply(form='log').",
                )
            ]
        )

    shares, prices = found.pop("shares"), found.pop("prices")
    columns = {_name(spec, table, "shares"): shares}
    if solving:
        columns[_name(spec, table, "prices")] = prices
    size = spec.market_size or ("market_size" if "market_size" in design.table else None)
    if size is not None:
        sales = shares * _per_row(size, design.table, "market_size")
        columns[_name(spec, table, "quantities")] = sales / prices if spec.expenditure else sales
    series: Any = {
        name: pd.Series(values, table.index, name=name)[kept] for name, values in (rows | found).items()
    }
    truths = pd.Series(list(truth.values()), label_index(truth), dtype=float, name="truth")
    return Simulated(table.assign(**columns)[kept], agents, truths, dict(model), failed=failed, **series)


def _specification(model: Mapping[str, Any], omega: Any, costs: Any) -> Specification:
    for name in model:
        require_choice("keyword", name, [*(item.name for item in fields(Specification)), "compute", "pairs"])
    spec = Specification(
        **{k: v for k, v in model.items() if k not in ("compute", "pairs") and v is not None}
    )
    if omega is not None and costs is not None:
        raise ModelError("omega and costs each decide marginal costs. Give only one of them.")
    if omega is not None and spec.supply is None:
        raise ModelError("omega is the error in a cost equation. Give one, as in supply=Supply('1 + w').")
    if spec.supply is not None and omega is None and costs is None:
        raise ModelError("A supply side needs its errors. Give omega, if only omega=0, or give costs.")
    if spec.supply is not None and spec.supply.quantity is not None:
        raise _unknown_quantity(spec.supply.quantity)
    return spec


def _unknown_quantity(name: str) -> ModelError:
    return ModelError(
        f"Supply's quantity '{name}' is not known before the shares are. Write it in the costs as a function "
        "of them, as in log(shares * market_size)."
    )


def _name(spec: Specification, table: pd.DataFrame, default: str) -> str:
    """What the table calls, or is to call, a default column."""
    wanted = spec.columns.get(default, default)
    return find_column(table.columns, wanted) or wanted


def _design(
    spec: Specification, table: pd.DataFrame, agents: Any, compute: Compute, solving: bool, pairs: Any
) -> Design:
    """The model, without instruments, on stand-ins for the columns that are yet to be found."""
    # Random, so that they are collinear with nothing. The results do not depend on them.
    noise = np.random.default_rng(0).uniform(1, 2, (2, len(table)))
    stand_ins = {_name(spec, table, "shares"): noise[0] / (200 * len(table))}
    if solving and (prices := _name(spec, table, "prices")) not in table:
        stand_ins[prices] = noise[1]
    quantities = _name(spec, table, "quantities")
    for term in parse_terms(spec.supply.costs, True, "costs") if spec.supply else ():
        names = [name for factor in term for name in factor.expression.names]
        if find_column(set(names), quantities) or "quantities" in names:
            raise _unknown_quantity(quantities)
    supply = spec.supply and replace(spec.supply, instruments="")
    columns = {name: given for name, given in spec.columns.items() if name != "quantities"}
    bare = replace(
        spec, instruments="", endogenous=(), timing=None, supply=supply, market_size=None, columns=columns
    )
    design = Design(bare, table.assign(**stand_ins), agents, compute, pairs=pairs)
    design.require_reach(sales=False, prices=not solving)
    if solving and not design.has_prices:
        raise ModelError("Firms set prices only if demand depends on them. Use them in `linear`.")
    return design


def _truth(design: Design, params: Any, needs_gamma: bool) -> dict[str, float]:
    values = read_start(params, design.labels, "params")
    needed = [label for label in design.labels if needs_gamma or not label.startswith("gamma[")]
    if missing := [label for label in needed if label not in values]:
        raise ModelError(f"params has no value for {listing(missing, 10)}. Give every parameter one.")
    if high := [label for label in design.rho_labels if values[label] >= 1]:
        raise ModelError(f"{listing(high)} must be below 1. Give a value from 0 to 0.99.")
    if hasattr(params, "params"):
        # A result's costs are not missed where only its demand is asked for.
        spare = [own for own in getattr(params, "labels", ()) if needs_gamma or not own.startswith("gamma[")]
        why = "the model here has no such terms. Pass the keywords that the result was estimated with."
    else:
        spare, why = list(values), "`costs` are given in their place."
    if spare := [label for label in spare if label not in needed]:
        warn([unused(f"{listing(spare, 10)} in params", why)])
    return {label: values[label] for label in needed}


def _per_row(given: Any, table: pd.DataFrame, name: str) -> Floats:
    """(N,) from a column's name, a value for each row, or one number."""
    if isinstance(given, str):
        return numeric(table, given)
    if isinstance(given, pd.Series):
        given = aligned(given, table.index, name)
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), len(table))
    except (TypeError, ValueError):
        raise DataError(
            f"{name} must be a column's name, one number, or a number for each of the {len(table):,} rows."
        ) from None
    return finite(values.copy(), table, name, "Give every row a value.")


def _solve(
    design: Design, truth: dict[str, float], rows: dict[str, Floats], warm: bool
) -> tuple[dict[str, Floats], Any]:
    """Shares, prices, δ and any costs, each (N,), and whether each market (T,) was solved.

    The search starts from the design's prices if it is `warm`, and otherwise from costs.
    """
    table, supply = design.table, design.spec.supply
    beta = np.array([truth[f"beta[{name}]"] for name in design.demand.formula.names])
    delta = design.demand.formula.values(table) @ beta + rows["xi"]
    rest: Any = rows.get("omega", rows.get("costs"))
    formula = design.supply.formula if design.supply and "omega" in rows else Formula({})
    gamma = np.array([truth[f"gamma[{name}]"] for name in formula.names])
    firms, ownership = None, None
    if rest is not None:
        firms = _Firms(formula.terms(table, design.spellings("shares")), rest)
        ownership = design.owners()

    arrays = design.product_arrays(table, design.products.shares, design.nests, ownership)
    layout, economy = design.assemble(arrays, design.markets, design.population)
    delta, firms = jax.tree.map(lambda leaf: layout.rows.pad(leaf, None), (delta, firms))
    log_costs = supply is not None and supply.form == "log" and "omega" in rows
    given: Any = (Partial(_market, gamma, log_costs, warm), design.params(truth), delta, Blocks(rows=firms))
    if economy.products.rules is None:
        found, _, solved = _markets(economy, *given)
    else:
        # Newton's method is slow to compile, and takes a pass for each product at each of a few steps.
        with uncompiled():
            found, _, solved = economy.map(*given, passes=10 * np.bincount(design.markets).max())
    return {name: layout.rows.unpad(values) for name, values in found.items()}, layout.markets.unpad(solved)


def _market(gamma: Array, log_costs: bool, warm: bool, market: Market, inputs: Blocks) -> Blocks:
    prices, priced, solved, found = market.products.prices, market.products.priced, xp.array(True), {}
    if inputs.rows is not None:
        shifters, rest = inputs.rows

        def costs(prices: Array) -> Array:
            index = shifters.at(xp.where(market.mask, market.shares(prices), 1.0)) @ gamma + rest
            return xp.where(log_costs, xp.exp(index), index)

        def taxed(prices: Array) -> Array:
            return costs(prices) + market.products.unit_tax

        kept = market.products.kept
        start = xp.where(warm | ~(taxed(prices) > 0), prices, taxed(prices) / kept)
        prices, solved, _ = equilibrium(market, taxed, start, kept=kept, forward=not xp.compiles)
        # Where demand slopes upward, the first-order conditions hold at a minimum of profit.
        solved &= xp.all(first_order(market, prices)[1] < 0)
        found["costs"] = costs(prices)
    shares = market.shares(prices)
    solved &= xp.all((shares > 0) | ~market.mask) & (shares.sum() < market.agents.weights.sum() - 1e-12)
    delta = market.delta + (priced.at(prices) - priced.values) @ market.alpha
    return Blocks(rows=found | {"shares": shares, "prices": prices, "delta": delta}, markets=solved)


@compiled
def _markets(economy: Economy, function: Partial, params: Params, delta: Array, firms: Blocks) -> Blocks:
    return economy.map(function, params, delta, firms)


def _report_failures(failed: list[Any], markets: int, solving: bool, on_failure: str) -> None:
    if not failed:
        return
    where = f"{len(failed):,} of {markets:,} markets: {listing(failed)}"
    if solving:
        message = (
            f"Found no equilibrium with positive shares in {where}. Check that every agent dislikes higher "
            "prices and that demand is elastic enough, or start the search from a `prices` column."
        )
    else:
        message = f"A share, or the outside good's, rounds to zero in {where}. Use less extreme utilities."
    if on_failure == "error" or len(failed) == markets:
        raise ModelError(message + " To leave them out, pass on_failure='drop'." * (len(failed) < markets))
    warn([Caution("markets-left-out", f"{message} They were left out.")])
