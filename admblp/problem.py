"""A demand model on its data, and the ways to estimate it."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from admblp.design.design import Design
from admblp.design.integration.nodes import Integration
from admblp.design.integration.rules import UNCHOSEN
from admblp.design.specification import Specification, Supply
from admblp.design.timing import Timing
from admblp.display.cautions import warn, warn_unused
from admblp.display.spelling import printable
from admblp.errors import ModelError, listing
from admblp.estimation.accuracy import accurate_fit, design_for
from admblp.estimation.alternatives import Alternatives, Bounds
from admblp.estimation.identification.endogeneity import doubts
from admblp.estimation.tasks import Options, prepare, read_weights
from admblp.estimation.unused import review_model, review_price
from admblp.gmm.estimator import Settings, objective_of, read_starts
from admblp.gmm.functions import review_seed, settings_for
from admblp.gmm.objectives import Objective
from admblp.gmm.vcov import Vcov
from admblp.model.inversion import Inversion
from admblp.results.fit import Fit
from admblp.runtime.devices import Compute


class Problem(Alternatives):
    """A random-coefficients logit model of demand, checked against its data.

    Args:
        products: A row for each product in each market: a pandas, polars or Arrow table, a dict of
            columns, or a path.
        linear: The formula for mean utility. It has a constant unless `0` is written or effects are absorbed.
        random: The terms with an unobserved taste. The k-th takes `nodes{k}`; write `1` for the constant.
        interactions: `{product term: formula over agent columns}`.
        correlated: Whether to estimate a full Cholesky factor.
        distributions: `{term: "lognormal"}` for a positive taste, or "logit" for one from 0 to 1. Both have
            the location `mu[term]`.
        omit: Labels of taste parameters to leave out, which is to hold them at zero in every method.
        discrete, types: The terms whose taste differs between discrete types, and how many types there are.
        pairwise: Terms of agents' and products' columns together, such as "distance + log(income - prices)".
        pairs: Columns by market_ids, agent_ids and product_ids, such as `distance` and `availability`.
        epsilon_scale: The scale of the logit shock.
        demand: "unit", or "expenditure" if shares are of a budget, which `market_size` then is.
        unit_tax, ad_valorem_tax: Taxes that the prices include: a number, a column or an expression.
        nests: The column of nest ids, or a list of columns from the outside in.
        rho_by_nest: Whether each nest has its own ρ.
        absorb: Fixed effects, such as "product_ids + market_ids".
        instruments: The formula of excluded instruments. Default: the `demand_instruments*` columns.
        endogenous: All the endogenous columns. Default: prices. `[]` with `instruments=""` is least squares.
        agents: Weights, nodes and demographics: by market, or one set for all without `market_ids`.
        integration: How nodes are drawn where `agents` has none. By default a rule is chosen, and refined
            until its error is under a quarter of a standard error.
        supply: The supply side, to estimate it jointly.
        timing: Moments in the innovations of errors that persist, rather than in their levels.
        inversion: How shares are inverted.
        columns: Other names for the default columns. `market_ids` may be a list of columns.
        market_size: A column or number that turns the `quantities` column into shares.
        zero_shares: "error", or "drop" to leave those rows out with a warning.
        compute: Which devices to use.

    Raises:
        DataError, ModelError: The data or the model cannot be used. The message gives the remedy.
    """

    def __init__(
        self,
        products: Any,
        *,
        linear: str = "1 + prices",
        random: str | None = None,
        interactions: Mapping[str, str] | None = None,
        correlated: bool = False,
        distributions: Mapping[str, str] | None = None,
        omit: Sequence[str] = (),
        discrete: str | None = None,
        types: int = 2,
        pairwise: str | None = None,
        pairs: Any = None,
        epsilon_scale: float = 1.0,
        demand: str = "unit",
        unit_tax: str | float | None = None,
        ad_valorem_tax: str | float | None = None,
        nests: str | Sequence[str] | None = None,
        rho_by_nest: bool = False,
        absorb: str | None = None,
        instruments: str | None = None,
        endogenous: str | Sequence[str] | None = None,
        agents: Any = None,
        integration: Integration | None = None,
        supply: Supply | None = None,
        timing: Timing | None = None,
        inversion: Inversion | None = None,
        columns: Mapping[str, Any] | None = None,
        market_size: str | float | None = None,
        zero_shares: str = "error",
        compute: Compute | None = None,
    ) -> None:
        spec = Specification(
            linear=linear,
            random=random,
            interactions=interactions or {},
            correlated=correlated,
            distributions=distributions or {},
            omit=omit,
            discrete=discrete,
            types=types,
            pairwise=pairwise,
            epsilon_scale=epsilon_scale,
            demand=demand,
            unit_tax=unit_tax,
            ad_valorem_tax=ad_valorem_tax,
            nests=nests,
            rho_by_nest=rho_by_nest,
            absorb=absorb,
            instruments=instruments,
            endogenous=endogenous,
            integration=integration or UNCHOSEN,
            supply=supply,
            timing=timing,
            inversion=inversion or Inversion(),
            columns=columns or {},
            market_size=market_size,
            zero_shares=zero_shares,
        )
        if not isinstance(compute, Compute | None):
            raise ModelError(f"compute must be an admblp.Compute(...), not {type(compute).__name__}.")
        self._design = Design(spec, products, agents, compute or Compute(), pairs=pairs)
        self._design.require_reach()
        review_model(self._design)
        warn(found := doubts(self._design))
        self._design.notes += found

    @property
    def labels(self) -> list[str]:
        """The labels of the model's parameters."""
        return self._design.labels

    def __repr__(self) -> str:
        design = self._design
        markets = len(design.products.market_ids)
        return printable(
            f"Problem: {len(design.table):,} products in {markets:,} markets; {listing(self.labels, 30)}"
        )

    def fit(
        self,
        method: str = "2s",
        *,
        start: Any = None,
        fixed: Mapping[str, float] | None = None,
        bounds: Bounds | None = None,
        optimizer: Any = "auto",
        weights: Any = None,
        vcov: str | Vcov = "robust",
        moments: Sequence[Any] | None = None,
        starts: int | str | None = None,
        progress: bool | None = None,
        price: str | None = None,
        exact: bool = False,
        seed: int = 0,
        checkpoint: str | os.PathLike | None = None,
        weights_vcov: str | Vcov | None = None,
        centred: bool = True,
    ) -> Fit:
        """Estimate by GMM. Ctrl-C returns the best point so far, marked as not converged.

        Args:
            method: "1s", "2s", "iterated" or "cue".
            start: `{label: value}` or an earlier result. What it leaves out is chosen automatically.
            fixed: `{label: value}` for parameters to hold.
            bounds: `{label: (low, high)}`. None keeps a default: ρ in [0, 0.99], and no other bound.
            optimizer: "auto", "adabelief", "lbfgs" or an Optax transformation.
            weights: The first step's matrix: "2sls", "start" (efficient at the start), an array, or a table
                with the moments' labels.
                Default: "2sls", or "start" with further moments.
            vcov: "robust", "unadjusted" or a `Vcov`. It shapes both the weights and the standard errors.
            moments: Further moments: `MicroMoment`s, `Moment`s or plain functions.
            starts: How many starting points to try in the first step, or "auto" for a few that together cost
                up to four single searches. Default: "auto", or 1 if there is a `start`.
            progress: Whether to show progress. Default: on long fits in a terminal or notebook.
            price: With supply, "search" for the linear price coefficient, or take it from the "demand"
                side (Chia 2021, Algorithm 2). Default: "demand" for "cue", otherwise "search".
            exact: Search over the linear parameters too, which makes "cue" the exact CUE.
            seed: Seeds the dispersed starts.
            checkpoint: A file to save progress to, and to resume from if it exists.
            weights_vcov: What shapes the weights of "2s" or "iterated" in place of `vcov`.
            centred: Whether the moments lose their mean before those weights are computed.
        """
        count = read_starts(starts, start)
        settings = Settings(
            method, read_weights(weights, bool(moments)), optimizer, count, seed, progress, checkpoint
        )
        design = design_for(self._design, vcov, start)
        options = Options(method, start, fixed, bounds, vcov, moments, price, exact, weights_vcov, centred)
        options = replace(options, kernels=isinstance(optimizer, str) and optimizer == "auto")
        prepared = prepare(design, options)
        review_price(self._design, price)
        review_seed(seed, count)
        settings = settings_for(prepared.task, settings)
        return accurate_fit(design, options, prepared, settings)

    def evaluate(
        self,
        params: Any,
        method: str = "1s",
        *,
        weights: Any = None,
        vcov: str | Vcov = "robust",
        moments: Sequence[Any] | None = None,
        price: str | None = None,
    ) -> Fit:
        """The result at given parameters. It is `converged` only at an optimum.

        Linear ones are concentrated out unless given by label. An earlier result gives only those that
        `fit` searches over.
        """
        settings = Settings(method, read_weights(weights, bool(moments)), progress=False, search=False)
        design = design_for(self._design, vcov, params)
        options = Options(method, params, vcov=vcov, moments=moments, price=price, kernels=True)
        prepared = prepare(design, options, True)
        review_price(self._design, price)
        settings = settings_for(prepared.task, settings)
        if missing := [label for label in design.searched_labels if label not in prepared.given]:
            raise ModelError(
                f"params has no value for {listing(missing, 10)}. Give every nonlinear parameter one."
            )
        return accurate_fit(design, options, prepared, settings)

    def objective(
        self,
        method: str = "1s",
        *,
        weights: Any = None,
        vcov: str | Vcov = "robust",
        moments: Sequence[Any] | None = None,
        start: Any = None,
        fixed: Mapping[str, float] | None = None,
        price: str | None = None,
        exact: bool = False,
    ) -> Objective:
        """N·ḡ′Wḡ as a pure function of a flat vector, with `.start` and `.labels`.

        For "2s" and "iterated", the earlier steps are run now to find W. It is infinite where an
        inversion fails.
        """
        settings = Settings(method, read_weights(weights, bool(moments)), progress=False)
        options = Options(method, start, fixed, None, vcov, moments, price, exact)
        task = prepare(design_for(self._design, vcov, start), options).task
        review_price(self._design, price)
        if method == "cue" and weights is not None and task.noise is None and task.settle is None:
            warn_unused("weights", "the objective of 'cue' makes its own")
        return objective_of(task, settings_for(task, settings))

    def optimal_instruments(self, fit: Fit, *, expected_prices: Any = None) -> "Problem":
        """The same model, with its excluded instruments replaced by those that are optimal at `fit`.

        Args:
            fit: A first estimate of this model, from `fit` or `evaluate`.
            expected_prices: A column's name or a value for each product. By default they are the equilibrium
                prices under a supply side whose costs do not depend on quantities, and otherwise the fitted
                values of a regression on the demand instruments.
        """
        from admblp.estimation.identification.optimal import optimal_design

        problem = copy.copy(self)
        problem._design = optimal_design(design_for(self._design, None, fit), fit, expected_prices)
        return problem

    def importance_sampling(self, fit: Fit, draws: int, *, seed: int = 0) -> "Problem":
        """The same model with up to `draws` agents in each market, drawn by their chance of buying at `fit`.

        They are drawn from this problem's agents, with many more nodes if it draws its own.
        """
        from admblp.estimation.importance import importance_design

        problem = copy.copy(self)
        problem._design = importance_design(self._design, fit, draws, seed)
        return problem

    def optimal_micro_moments(self, fit: Fit, survey: Any, records: Any) -> list[Any]:
        """For `moments`: the mean scores at `fit` of a `Survey`'s records, one for each nonlinear parameter.

        `records` has a row for each consumer: `market_ids`, the columns that the model reads of agents,
        `choice` and perhaps `second_choice`. A choice is a product id or "outside". Each moment's `scores`
        has every record's own.
        """
        from admblp.estimation.first_fit import baseline_at
        from admblp.estimation.micro.scores import optimal_moments

        base = baseline_at(design_for(self._design, None, fit), fit, "optimal_micro_moments")
        return optimal_moments(base, fit.fixed, survey, records)


def design_of(problem: Problem) -> Design:
    """A problem's checked arrays, for the rest of the package."""
    return problem._design
