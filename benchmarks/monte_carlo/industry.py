"""Markets in Bertrand equilibrium with dependent errors, and their true figures, in plain NumPy."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from admblp.runtime.trees import Floats

MARKETS, PRODUCTS, BRANDS, PRICE = 120, 6, 30, -1.0
FIRMS = np.arange(PRODUCTS) // 2
MERGED = np.where(FIRMS == 1, 0, FIRMS)


def people(nodes: int, incomes: bool) -> pd.DataFrame:
    """Gauss-Hermite nodes, for two equal income groups if `incomes`."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    table = pd.DataFrame({"nodes0": points, "weights": weights / weights.sum(), "income": 0.0})
    if not incomes:
        return table
    return pd.concat(
        [table.assign(income=own, weights=table.weights / 2) for own in (-1.0, 1.0)], ignore_index=True
    )


class Industry(NamedTuple):
    """T markets of J products and I types of consumer."""

    quality: Floats  # (T, J, I) utility before price
    weights: Floats  # (I,)
    costs: Floats  # (T, J)

    def choices(self, prices: Floats) -> Floats:
        """(T, J, I) probabilities."""
        powers = np.exp(self.quality + PRICE * prices[..., None])
        return powers / (1 + powers.sum(axis=1, keepdims=True))

    def prices(self, firms: np.ndarray) -> Floats:
        """(T, J) the equilibrium, by the iteration of Morrow and Skerlos (2011)."""
        margins, same = np.ones_like(self.costs), 1.0 * (firms[:, None] == firms)
        for _ in range(500):
            choices = self.choices(self.costs + margins)
            kept = choices * (same @ (choices * margins[..., None])) @ self.weights
            before, margins = margins, kept / (choices @ self.weights) - 1 / PRICE
            if np.abs(margins - before).max() < 1e-9:
                return self.costs + margins
        raise RuntimeError("The prices did not converge.")

    def elasticity(self, prices: Floats) -> float:
        """The mean own-price elasticity."""
        choices = self.choices(prices)
        return float(
            np.mean(PRICE * prices * (choices * (1 - choices) @ self.weights) / (choices @ self.weights))
        )

    def survey(
        self, prices: Floats, x: Floats, incomes: Floats, size: int, rng: np.random.Generator
    ) -> float:
        """The mean of income times x over `size` buyers."""
        mass, values = (self.choices(prices) * self.weights).ravel(), (x[..., None] * incomes).ravel()
        return float(rng.choice(values, size, p=mass / mass.sum()).mean())


def draw(
    rng: np.random.Generator, sigma: float, pi: float, regions: int, shared: tuple[str, ...], effects: bool
) -> tuple[Industry, pd.DataFrame]:
    """An industry and its table. Rows with the same id in a `shared` column have shocks in common.

    A product is sold in two markets, and with `effects` has a quality of its own that goes with its cost.
    """
    shape = (MARKETS, PRODUCTS)
    market, place = np.indices(shape)
    ids = {"market_ids": market, "firm_ids": FIRMS[place], "product_ids": market // 2 * PRODUCTS + place}
    ids |= {"region": market % regions, "brand": (market + 5 * place) % BRANDS}

    def shock() -> Floats:
        parts = [0.6 * rng.normal(size=ids[name].max() + 1)[ids[name]] for name in shared]
        return sum(parts, rng.normal(size=shape)) / np.sqrt(1 + 0.36 * len(parts))

    x, w, lasting = shock(), shock(), effects * rng.normal(size=market.size)[ids["product_ids"]]
    xi = 0.3 * shock() * np.sqrt(0.75 + 0.25 * w**2)
    costs = 3 + 0.5 * w + 0.2 * x + 0.3 * xi + 0.1 * shock() + 0.2 * lasting
    agents = people(15, bool(pi))
    tastes = (sigma * agents.nodes0 + pi * agents.income).to_numpy()
    quality = (2 + x + xi + 0.5 * lasting)[..., None] + x[..., None] * tastes
    industry = Industry(quality, agents.weights.to_numpy(), costs)
    prices = industry.prices(FIRMS)

    others = [own.sum(axis=1, keepdims=True) - own for own in (x, w, x**2)]
    excluded = [w, x**2, x * others[0], x * w, *others]
    columns = ids | {"x": x, "w": w, "prices": prices, "shares": industry.choices(prices) @ industry.weights}
    columns |= {f"demand_instruments{k}": z for k, z in enumerate(excluded)}
    return industry, pd.DataFrame({name: values.ravel() for name, values in columns.items()})
