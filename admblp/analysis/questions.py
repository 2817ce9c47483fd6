"""The post-estimation methods, written once for a fit, for draws and for a user's own function."""

import copy
from collections.abc import Callable
from typing import Any

import jax

from admblp.analysis import curvature, people, substitution, welfare
from admblp.analysis import pricing as firms
from admblp.analysis.baseline import Baseline
from admblp.analysis.counterfactuals.counterfactual import counterfactual
from admblp.analysis.counterfactuals.scenario import Changes
from admblp.analysis.mergers import monopolist, screens
from admblp.analysis.mergers.after import After
from admblp.analysis.quantities import Quantity


class Question:
    """A quantity that is yet to be built on a baseline."""

    def __init__(self, build: Callable[..., Quantity], *arguments: Any) -> None:
        self.build, self.arguments = build, arguments

    def __call__(self, base: Baseline) -> Quantity:
        return self.build(base, *self.arguments)

    @property
    def parts(self) -> list[Any]:
        """Every value among its arguments."""
        return jax.tree.leaves([vars(part) if isinstance(part, Changes) else part for part in self.arguments])


class Questions:
    """What can be asked of an estimated model.

    Values by product come in the order of the user's table, and money is per potential consumer. With
    `se`, a method gives a table of estimates, delta-method standard errors and 95% intervals instead.
    """

    def _ask(self, question: Question, se: bool) -> Any:
        raise NotImplementedError

    def _build(self, build: Callable[..., Quantity], *arguments: Any, se: bool) -> Any:
        return self._ask(Question(build, *arguments), se)

    def own_elasticities(self, name: str = "prices", *, absorbed: Any = None, se: bool = False) -> Any:
        """The elasticity of each product's share to its own value of the column `name`.

        `absorbed` gives mean tastes that fixed effects hide, as in `counterfactual`.
        """
        return self._ask(Question(substitution.own_elasticities, name, absorbed), se)

    def elasticities(
        self,
        market: Any,
        name: str = "prices",
        *,
        by: str | None = None,
        absorbed: Any = None,
        se: bool = False,
    ) -> Any:
        """One market's elasticities: of each row's share to each column's value of `name`.

        With `by`, a column such as "firm_ids", they are of each group's sales to a proportional rise
        throughout another.
        """
        return self._ask(Question(substitution.elasticities, market, name, absorbed, by), se)

    def aggregate_elasticities(
        self, name: str = "prices", *, factor: float = 0.0, absorbed: Any = None, se: bool = False
    ) -> Any:
        """The elasticity of each market's inside sales to a proportional rise in every product's `name`.

        It is taken over a rise of `factor`, such as 0.1, or by default as a derivative.
        """
        return self._ask(Question(substitution.aggregate_elasticities, name, factor, absorbed), se)

    def diversion(
        self, market: Any, *, removal: bool = False, by: str | None = None, se: bool = False
    ) -> Any:
        """Where the sales go that each row's product loses to a small price rise, or on its `removal`.

        The last column is the outside good, and each row sums to one. In a model without prices, a small
        fall in mean utility takes the place of the price rise. With `by`, a column such as "firm_ids",
        a whole group's prices rise in proportion, or all its products are removed.
        """
        return self._ask(Question(substitution.diversion, market, removal, by), se)

    def probabilities(self, market: Any, *, se: bool = False) -> Any:
        """Each agent's chance of choosing each product of one market, and in the last column none.

        The rows are labelled as in a fit's `agents()`.
        """
        return self._ask(Question(people.probabilities, market), se)

    def costs(self, *, ownership: Any = None, conduct: Any = None, se: bool = False) -> Any:
        """The marginal costs at which the observed prices are an equilibrium.

        `ownership` is as in `Supply`. Default: the supply side's, the columns `ownership0`…, or `firm_ids`.
        `conduct` is a model from `admblp.conduct`, or your own. Default: the supply side's, or Bertrand's.
        """
        return self._ask(Question(firms.margins, "cost", ownership, conduct), se)

    def markups(
        self,
        *,
        relative: bool = False,
        ownership: Any = None,
        conduct: Any = None,
        stage: str | None = None,
        se: bool = False,
    ) -> Any:
        """Price less marginal cost, p − c; if `relative`, the Lerner index (p − c) / p. p is net of taxes.

        Under vertical `conduct`, a `stage` of "wholesale" or "retail" gives that part of it.
        """
        return self._ask(
            Question(firms.margins, "lerner" if relative else "markup", ownership, conduct, stage), se
        )

    def profits(
        self, *, ownership: Any = None, conduct: Any = None, stage: str | None = None, se: bool = False
    ) -> Any:
        """Each product's markup times its quantity."""
        return self._ask(Question(firms.margins, "profit", ownership, conduct, stage), se)

    def passthrough(
        self, market: Any, *, ownership: Any = None, conduct: Any = None, se: bool = False
    ) -> Any:
        """How each row's price moves with each column's marginal cost, when costs do not follow quantity."""
        return self._ask(Question(firms.passthrough, market, ownership, conduct), se)

    def hessian(
        self, market: Any, products: Any, name: str = "prices", *, profit: bool = False, se: bool = False
    ) -> Any:
        """Second derivatives of one product's demand, or a list's total, in a market's values of `name`.

        With `profit`, those of their profit in prices, with marginal costs held at `costs()`.
        """
        return self._ask(Question(curvature.hessian, market, products, name, profit), se)

    def upp(
        self,
        firm_ids: Any = None,
        *,
        ownership: Any = None,
        relative: bool = False,
        multiproduct: bool = False,
        observed_ownership: Any = None,
        observed_conduct: Any = None,
        se: bool = False,
    ) -> Any:
        """Upward pricing pressure (Farrell and Shapiro 2010) from new owners, given as in `counterfactual`.

        It is diversion to the newly owned products times their markups; if `relative`, over price (GUPPI).
        The `multiproduct` form (Jaffe and Weyl 2013) holds the sales of a firm's other products fixed,
        rather than their prices.
        """
        build = screens.joint_pressure if multiproduct else firms.upp
        return self._ask(
            Question(build, firm_ids, ownership, relative, observed_ownership, observed_conduct), se
        )

    def required_efficiency(
        self,
        firm_ids: Any = None,
        *,
        ownership: Any = None,
        observed_ownership: Any = None,
        observed_conduct: Any = None,
        se: bool = False,
    ) -> Any:
        """The fraction by which each marginal cost must fall for new owners to leave all prices as they are.

        The owners are given as in `counterfactual`, where `cost_factor` is one less this (Werden 1996).
        `observed_conduct` holds before and after.
        """
        observed = (observed_ownership, observed_conduct)
        return self._ask(Question(screens.required_efficiency, firm_ids, ownership, *observed), se)

    def hypothetical_monopolist(
        self,
        products: Any,
        ssnip: float = 0.05,
        *,
        observed_ownership: Any = None,
        observed_conduct: Any = None,
        se: bool = False,
    ) -> Any:
        """What the sole seller of these `products` would do, all other prices held, in each market with any.

        `products` is a list of ids, true or false by product, or a condition such as "segment == 'mild'".
        `price_rise` is its best rise, averaged by earlier sales, and `largest_rise` that of any one product.
        A uniform rise of `ssnip` adds `profit_change` to `profit_before`, and loses the fraction
        `actual_loss` of the units sold. It would break even if each product lost `critical_loss`.
        It sets prices, whatever `observed_conduct` the costs are inferred from.
        """
        question = Question(
            monopolist.hypothetical_monopolist, products, ssnip, observed_ownership, observed_conduct
        )
        return self._ask(question, se)

    def consumer_surplus(
        self, *, by: str | None = None, drop_upward: bool = False, units: str | None = None, se: bool = False
    ) -> Any:
        """Each market's expected surplus; with `by`, a column or expression of the agents, each group's mean.

        Agents who like higher prices have no defined surplus. They are reported, and with `drop_upward`
        counted as having none. `units` is "utils", or a column or pairwise term such as distance; by default
        it is money, or utils in a model without prices.
        """
        return self._ask(Question(welfare.consumer_surplus, by, drop_upward, units), se)

    def counterfactual(
        self,
        *,
        firm_ids: Any = None,
        ownership: Any = None,
        costs: Any = None,
        cost_factor: Any = None,
        cost_change: Any = None,
        unit_tax: Any = None,
        ad_valorem_tax: Any = None,
        characteristics: Any = None,
        xi_change: Any = None,
        remove: Any = None,
        add: Any = None,
        pairs: Any = None,
        prices: Any = None,
        fixed_prices: Any = None,
        absorbed: Any = None,
        observed_ownership: Any = None,
        conduct: Any = None,
        observed_conduct: Any = None,
        markets: Any = None,
        by: str | None = None,
        drop_upward: bool = False,
        units: str | None = None,
        max_iterations: int = 1000,
        se: bool = False,
    ) -> Any:
        """The equilibrium after any mix of changes, as a `Counterfactual`.

        A value by product is one number, an array, a Series, a column's name or an expression over columns.
        A model without prices takes only the changes to products, and gives shares and surplus.

        Args:
            firm_ids: New owners by product, or `{old id: new id}`.
            ownership: Profit weights between the new firms, or rows of ownership matrices, as in `Supply`.
            costs: New marginal costs at the observed quantities; missing where they stay.
            cost_factor: Multiplies marginal costs: 0.9 is a saving of 10%.
            cost_change: Is then added to them.
            unit_tax: A tax on each unit sold. Either tax takes the place of any that the problem has.
            ad_valorem_tax: A tax rate. Consumers pay (the seller's price + `unit_tax`) × (1 + this).
            characteristics: `{column: new values}`. Utility follows, and so do a supply side's costs.
            xi_change: Is added to mean utility.
            remove: The products to withdraw: true or false by product, or a list of product ids.
            add: A table of new products with the model's columns and a starting price. They may have `xi`
                or else a whole `mean_utility`, and `marginal_cost` or else, with a supply side, `omega`.
                They take the fixed effects that their ids name, and `absorbed` values how they differ.
            pairs: A table as in `Problem`: the pair columns of added products, and new values for any others.
            prices: Prices to impose; missing where firms choose or `fixed_prices` holds them.
            fixed_prices: The products whose prices stay as they are, given as in `remove`. True holds all.
            absorbed: Mean tastes that fixed effects hide: `{term: coefficient}`, or the table from
                `absorbed_coefficients`. The table's sampling error is counted; numbers are taken as known.
            observed_ownership: The ownership that costs are inferred from, as in `costs`.
            conduct: How firms behave after the change. Default: as they did before.
            observed_conduct: The conduct that costs are inferred from, as in `costs`.
            markets: The ids of the only markets to change and report. Values by product still cover all.
            by, drop_upward, units: As in `consumer_surplus`.
            max_iterations: The limit on each market's search for prices.
            se: Whether to print standard errors. `tidy()` gives them either way.
        """
        given = {name: value for name, value in locals().items() if name not in ("self", "se")}
        outcome = self._ask(Question(counterfactual, changes := Changes(**given)), se)
        # A copy, as the caller may go on to change these arrays for another scenario.
        outcome.after = After(self._build, copy.deepcopy(changes))
        return outcome
