"""Small, shuffled markets of unequal size with data on pairs, and their demand in plain NumPy."""

import numpy as np
import pandas as pd


def tables(markets=8, seed=0):
    """Products, agents and pairs. Some agents have no product to choose, or none in a nest."""
    rng = np.random.default_rng(seed)
    rows = [(t, f"p{j}") for t in range(markets) for j in rng.permutation(5)[: 3 + t % 3]]
    products = pd.DataFrame(rows, columns=["market_ids", "product_ids"]).sample(frac=1, random_state=1)
    count, number = len(products), products["product_ids"].str[1].astype(int)
    products["firm_ids"], products["segment"] = number % 3, number // 3
    products["region"] = np.where(number % 2, "north", "south")
    products["x"], products["w"], products["site"] = rng.normal(size=(3, count))
    products["prices"] = 3 + 0.4 * products["w"] + rng.uniform(-0.3, 0.3, count)
    products["shares"] = 0.04 * np.exp(0.3 * products["x"] - products["prices"] + rng.normal(3, 0.2, count))
    for k, text in enumerate(["w", "x * x", "w * x", "site", "w * w", "site * x", "site * w"]):
        products[f"demand_instruments{k}"] = products.eval(text)
    products["supply_instruments0"] = products["x"]

    rows = [(t, 10 * i) for t in range(markets) for i in range(9 + t % 2)]
    agents = pd.DataFrame(rows, columns=["market_ids", "agent_ids"]).sample(frac=1, random_state=2)
    agents["weights"] = rng.uniform(1, 2, len(agents))
    agents["weights"] /= agents.groupby("market_ids")["weights"].transform("sum")
    agents["nodes0"], agents["spot"], agents["age"] = rng.normal(size=(3, len(agents)))
    agents["income"] = np.select([agents["agent_ids"] == 10, agents["agent_ids"] == 20], [1.5, 2.2], 9.0)
    agents["income"] += rng.uniform(0, 0.2, len(agents)) * agents["agent_ids"] ** 0.5
    agents["home"] = rng.choice(["north", "south", "west"], len(agents))

    pairs = agents[["market_ids", "agent_ids"]].merge(products[["market_ids", "product_ids"]])
    pairs["distance"] = rng.uniform(0.1, 2, len(pairs))
    pairs["availability"] = rng.choice([0, 0.4, 1], len(pairs), p=[0.25, 0.2, 0.55]) * (
        pairs["agent_ids"] > 0
    )
    return products, agents, pairs.sample(frac=1, random_state=3)


PRODUCTS, AGENTS, PAIRS = tables()


def wide(products, agents, pairs):
    """The agents with the pairs' columns in PyBLP's form."""
    places = products.assign(place=products.groupby("market_ids").cumcount())
    long = pairs.merge(places[["market_ids", "product_ids", "place"]]).drop(columns="product_ids")
    table = long.set_index(["market_ids", "agent_ids", "place"]).unstack()
    table.columns = [f"{name}{place}" for name, place in table.columns]
    return agents.join(table, on=["market_ids", "agent_ids"])


class Plain:
    """One market. `utility(columns)` takes every column as (J, I), and gives all of utility but δ."""

    def __init__(self, market, utility, rho=0.0, scale=1.0, products=PRODUCTS, agents=AGENTS, pairs=PAIRS):
        self.products, self.agents = (own[own["market_ids"] == market] for own in (products, agents))
        self.utility, self.rho, self.scale = utility, rho, scale
        long = self.products.merge(self.agents.drop(columns="market_ids"), how="cross")
        long = long if pairs is None else long.merge(pairs, how="left")
        self.columns = {name: long[name].to_numpy().reshape(len(self.products), -1) for name in long}
        self.weights, self.prices = self.agents["weights"].to_numpy(), self.products["prices"].to_numpy()

    def choices(self, delta, **changes):
        """Probabilities (J, I), and expected utilities (I,)."""
        columns = self.columns | {name: np.reshape(own, (len(delta), -1)) for name, own in changes.items()}
        with np.errstate(all="ignore"):
            utility = (delta[:, None] + self.utility(columns)) / self.scale / (1 - self.rho)
        odds = np.nan_to_num(np.exp(utility)) * columns.get("availability", 1.0)
        nests = np.eye(2)[self.products["segment"]]
        totals = nests.T @ odds
        whole = 1 + np.sum(totals ** (1 - self.rho), axis=0)
        return odds * (nests @ np.maximum(totals, 1e-300) ** -self.rho) / whole, self.scale * np.log(whole)

    def shares(self, delta, **changes):
        return self.choices(delta, **changes)[0] @ self.weights

    def invert(self):
        delta = np.zeros(len(self.prices))
        for _ in range(5000):
            step = np.log(self.products["shares"].to_numpy() / self.shares(delta))
            delta = delta + self.scale * (1 - self.rho) * step
            if np.abs(step).max() < 1e-14:
                return delta
        raise AssertionError("The contraction did not converge.")

    def slopes(self, delta, name="prices", at=None, **changes):
        """(J, J) with ∂s_j/∂x_k in row j."""
        at = self.products[name].to_numpy() if at is None else at
        moved = [
            self.shares(delta, **changes, **{name: at + step})
            - self.shares(delta, **changes, **{name: at - step})
            for step in 1e-6 * np.eye(len(at))
        ]
        return np.column_stack(moved) / 2e-6

    def markups(self, delta, firms=None, prices=None, **changes):
        firms = self.products["firm_ids"].to_numpy() if firms is None else np.asarray(firms)
        prices = self.prices if prices is None else prices
        matrix = (firms[:, None] == firms) * self.slopes(delta, at=prices, **changes).T
        return -np.linalg.solve(matrix, self.shares(delta, prices=prices, **changes))
