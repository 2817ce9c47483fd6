"""A small merger case, and nested logit pricing in plain NumPy to check its figures against."""

import numpy as np
import pandas as pd

ALPHA, RHO = -1.1, 0.35
FIRMS = np.array(list("AAABBCCDDE"))
MERGED = np.where(FIRMS == "B", "A", FIRMS)
SEGMENTS = np.array([0, 0, 1, 0, 1, 0, 1, 1, 0, 1])


def same(ids):
    return np.equal.outer(ids, ids).astype(float)


class Logit:
    """One market's nested logit demand, through its observed prices and shares."""

    def __init__(self, table, alpha=ALPHA, rho=RHO):
        self.p, self.s = table["prices"].to_numpy(), table["shares"].to_numpy()
        self.alpha, self.rho, self.nest = alpha, rho, same(table["segment"].to_numpy())
        self.delta = np.log(self.s / (1 - self.s.sum())) - rho * np.log(self.s / (self.nest @ self.s))
        self.costs = self.p - self.markups(self.p, FIRMS)

    def shares(self, p, present=1.0):
        power = present * np.exp((self.delta + self.alpha * (p - self.p)) / (1 - self.rho))
        odds = power * (self.nest @ power) ** -self.rho
        return odds / (1 + odds.sum())

    def slopes(self, p):
        """∂s_j/∂p_k in row j."""
        s, rho = self.shares(p), self.rho
        within = self.nest * np.outer(s, s / (self.nest @ s))
        return self.alpha * ((np.diag(s) - rho * within) / (1 - rho) - np.outer(s, s))

    def markups(self, p, firms):
        return -np.linalg.solve(same(firms) * self.slopes(p).T, self.shares(p))

    def prices(self, firms, free=True):
        p = self.p
        for _ in range(300):
            p = np.where(free, (p + self.costs + self.markups(p, firms)) / 2, p)
        return p


def case(markets=1, rho=RHO):
    """Ten products of five firms in each market, with their true margins."""
    rng, parts = np.random.default_rng(5), []
    for market in range(1, markets + 1):
        sales = rng.uniform(1, 4, 10)
        table = pd.DataFrame(
            {
                "market_ids": market,
                "product_ids": [f"{firm}{k}" for k, firm in enumerate(FIRMS)],
                "firm_ids": FIRMS,
                "segment": SEGMENTS,
                "prices": rng.uniform(2.5, 4, 10),
                "shares": sales / sales.sum() * rng.uniform(0.55, 0.75),
            }
        )
        parts.append(table.assign(margin=1 - Logit(table, rho=rho).costs / table["prices"]))
    return pd.concat(parts, ignore_index=True)
