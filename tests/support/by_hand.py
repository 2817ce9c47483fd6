"""Nested demand of either form and Bertrand pricing in plain NumPy, for one market, from the definitions."""

import numpy as np
import pandas as pd

NODES = np.array([-1.2, 0.1, 1.1])
AGENTS = pd.DataFrame({"weights": [0.3, 0.45, 0.25], "nodes0": NODES})


def table(markets=3, seed=0):
    """Markets of up to eight products, in segments that each have both origins."""
    rng, (market, product) = np.random.default_rng(seed), np.divmod(np.arange(8 * markets), 8)
    x, w, z = rng.normal(size=(3, len(market)))
    columns = {"market_ids": market, "product_ids": product, "firm_ids": product % 3, "x": x, "w": w, "z": z}
    columns |= {
        "segment": np.where(product < 5, "small", "large"),
        "origin": product % 2,
        "size": product % 4 // 2,
    }
    columns |= {"prices": 3 + 0.4 * np.tanh(w), "shares": rng.uniform(0.02, 0.09, len(market))}
    return pd.DataFrame(columns | {"vat": 0.05 + 0.04 * product, "duty": 0.02 * product}).drop(index=9)


def tree(utility, groups, rhos, above=1.0):
    """The inclusive value (I,) and the probabilities (J, I) within a nest, branch by branch."""
    if not groups:
        total = np.exp(utility / above).sum(axis=0)
        return above * np.log(total), np.exp(utility / above) / total
    parts = [groups[0] == name for name in np.unique(groups[0])]
    below = [tree(utility[own], [g[own] for g in groups[1:]], rhos[1:], 1 - rhos[0]) for own in parts]
    value, odds = tree(np.array([own for own, _ in below]), [], [], above)
    inside = np.zeros_like(utility)
    for own, share, (_, within) in zip(parts, odds, below, strict=True):
        inside[own] = share * within
    return value, inside


def jacobian(function, point):
    return np.column_stack([function(point + 1e-30j * step).imag / 1e-30 for step in np.eye(len(point))])


class ByHand:
    """Utility is δ + (α + σν)·f(p), where f is the logarithm if `spending`."""

    def __init__(self, rows, alpha, sigma=0.0, rhos=None, spending=False, taxed=False):
        self.prices, self.firms = rows["prices"].to_numpy(), rows["firm_ids"].to_numpy()
        self.groups = [rows[name].to_numpy() for name in rhos or {}]
        self.rhos, self.spending, self.slopes = list((rhos or {}).values()), spending, alpha + sigma * NODES
        self.kept = 1 / (1 + taxed * rows["vat"].to_numpy())
        self.duty, self.weights = taxed * rows["duty"].to_numpy(), AGENTS["weights"].to_numpy()
        self.delta, target = -alpha * self.term(self.prices), np.log(rows["shares"].to_numpy())
        for _ in range(400):
            self.delta += (1 - max([0, *self.rhos])) * (target - np.log(self.shares(self.prices)))

    def term(self, prices):
        return np.log(prices) if self.spending else prices

    def choice(self, prices, shift=0.0):
        utility = (self.delta + shift)[:, None] + np.outer(self.term(prices), self.slopes)
        value, within = tree(utility, self.groups, self.rhos)
        return np.log(1 + np.exp(value)), within / (1 + np.exp(-value))

    def shares(self, prices, shift=0.0):
        return self.choice(prices, shift)[1] @ self.weights

    def quantities(self, prices, shift=0.0):
        return self.shares(prices, shift) / (prices if self.spending else 1)

    def surplus(self, prices):
        return self.choice(prices)[0] / -self.slopes @ self.weights

    def markups(self, prices, firms, weight=0.0):
        owners = np.where(firms[:, None] == firms, 1.0, weight)
        slopes = jacobian(self.quantities, prices)
        return -np.linalg.solve(owners * slopes.T, self.kept * self.quantities(prices))

    def costs(self, prices, firms, weight=0.0):
        return self.kept * prices - self.duty - self.markups(prices, firms, weight)
