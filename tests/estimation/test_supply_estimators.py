"""Demand and supply estimated on simulated markets, and Algorithm 2 of Chia (2021) in plain NumPy."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from admblp.simulation import chia, simulate

METHODS = [
    pytest.param("1s", {}, id="1s"),
    pytest.param("2s", {}, id="2s"),
    pytest.param("iterated", {}, id="iterated"),
    pytest.param("cue", {}, id="cue"),
    pytest.param("1s", {"price": "demand"}, id="1s-demand", marks=pytest.mark.slow),
    pytest.param("2s", {"price": "demand"}, id="2s-demand", marks=pytest.mark.slow),
    pytest.param("iterated", {"price": "demand"}, id="iterated-demand", marks=pytest.mark.slow),
    pytest.param("cue", {"price": "search"}, id="cue-search", marks=pytest.mark.slow),
    pytest.param("cue", {"exact": True}, id="cue-exact", marks=pytest.mark.slow),
]


def markets(scale):
    """Chia's design with no integration error, and with errors that are scaled and strongly correlated."""
    base = chia(0, True, markets=12, draws=20, true_draws=20)
    xi, omega = scale * base.xi, scale * (0.8 * base.xi + 0.6 * base.omega)
    return simulate(base.products, base.truth, xi=xi, omega=omega, agents=base.agents, **base.model)


@pytest.fixture(scope="module")
def quiet():
    return markets(1e-3)


@pytest.fixture(scope="module")
def noisy():
    return markets(0.5)


@pytest.mark.parametrize(("method", "options"), METHODS)
def test_every_method_recovers_the_truth(quiet, noisy, method, options):
    # As the errors vanish, so must the estimates': any fault in the moments would be left standing.
    for data, reach in ((quiet, 0.005), (noisy, 2)):
        fit = data.problem().fit(method, **options)
        assert fit.converged
        error = (fit.params - data.truth).abs()
        assert (error < 3.5 * fit.se).all()
        assert (error < reach).all()


class ByHand:
    """The moments at all seven parameters, sharing no code with the package."""

    def __init__(self, data):
        table = self.table = data.products.reset_index(drop=True)
        self.nodes, self.count = data.agents["nodes0"].to_numpy(), len(table)
        ones = np.ones(self.count)
        self.x = [np.c_[ones, table["x"], table[last]] for last in ("prices", "w")]
        self.z = [
            np.c_[table.filter(like="demand_instruments"), self.x[0][:, :2]],
            np.c_[table.filter(like="supply_instruments"), self.x[1]],
        ]

    def invert(self, sigma):
        """δ, and the markups at a price coefficient of −1."""
        delta, markups = np.empty((2, self.count))
        for _, market in self.table.groupby("market_ids"):
            shares, firms = market["shares"].to_numpy(), market["firm_ids"].to_numpy()
            tastes, own = sigma * np.outer(market["x"], self.nodes), np.log(shares)
            for _ in range(1000):
                powers = np.exp(own[:, None] + tastes)
                choices = powers / (1 + powers.sum(axis=0))
                own = own + (step := np.log(shares / choices.mean(axis=1)))
                if np.abs(step).max() < 1e-14:
                    break
            slopes = np.diag(shares) - choices @ choices.T / len(self.nodes)
            delta[market.index] = own
            markups[market.index] = np.linalg.solve((firms[:, None] == firms) * slopes, shares)
        return delta, markups

    def rows(self, theta):
        delta, markups = self.invert(theta[0])
        costs = self.table["prices"].to_numpy() - markups / -theta[3]
        errors = delta - self.x[0] @ theta[1:4], costs - self.x[1] @ theta[4:]
        return np.hstack([z * error[:, None] for z, error in zip(self.z, errors, strict=True)])

    def two_step(self, side, y):
        """Linear GMM's coefficients, and the matrix of the equations that they solve."""
        x, z = self.x[side], self.z[side]
        inverse = z.T @ z
        for _ in range(2):
            equations = np.linalg.solve(inverse, z.T @ x).T
            values = np.linalg.solve(equations @ z.T @ x, equations @ z.T @ y)
            inverse = np.cov((z * (y - x @ values)[:, None]).T, bias=True)
        return values, equations

    def concentrated(self, sigma, sign=1):
        """All the parameters, and the linear ones' equations. A `sign` of −1 gives the printed c = η − p."""
        delta, markups = self.invert(sigma)
        beta, demand = self.two_step(0, delta)
        gamma, supply = self.two_step(1, sign * (self.table["prices"].to_numpy() - markups / -beta[2]))
        return np.r_[sigma, beta, gamma], block_diag(demand, supply)

    def objective(self, sigma, stacked=False):
        """With `stacked`, as printed: ξ and ω are 2N independent rows."""
        rows = self.rows(self.concentrated(sigma)[0])
        mean, outer = rows.mean(axis=0), rows.T @ rows / self.count
        if stacked:
            size = self.z[0].shape[1]
            outer = block_diag(outer[:size, :size], outer[size:, size:])
        return self.count * mean @ np.linalg.solve(outer - np.outer(mean, mean) / (1 + stacked), mean)


def derivative(function, point, step=1e-5):
    shifts = step * np.eye(len(point))
    return np.array([(function(point + shift) - function(point - shift)) / (2 * step) for shift in shifts]).T


@pytest.fixture(scope="module")
def algorithm_2(noisy):
    return noisy.problem().fit("cue"), ByHand(noisy)


def test_algorithm_2_minimises_its_objective(algorithm_2):
    fit, by_hand = algorithm_2
    sigma = fit.params["sigma[x]"]
    np.testing.assert_allclose(fit.params, by_hand.concentrated(sigma)[0], rtol=1e-8)
    assert fit.objective == pytest.approx(by_hand.objective(sigma), rel=1e-8)
    assert min(by_hand.objective(sigma + step) for step in (-1e-3, 1e-3)) > fit.objective


def test_costs_are_prices_less_markups(algorithm_2, noisy):
    fit, by_hand = algorithm_2
    gamma = ["gamma[1]", "gamma[x]", "gamma[w]"]
    printed = by_hand.concentrated(fit.params["sigma[x]"], sign=-1)[0][4:]
    assert (np.abs(fit.params[gamma] - noisy.truth[gamma]) < 3.5 * fit.se[gamma]).all()
    assert (np.abs(printed - noisy.truth[gamma]) > 5 * fit.se[gamma]).all()


def test_the_errors_of_a_product_may_covary(algorithm_2):
    fit, by_hand = algorithm_2
    rows = by_hand.rows(fit.params.to_numpy())
    np.testing.assert_allclose(np.linalg.inv(fit.weights), np.cov(rows.T, bias=True), rtol=1e-6, atol=1e-9)
    assert abs(by_hand.objective(fit.params["sigma[x]"], stacked=True) / fit.objective - 1) > 0.1


def test_algorithm_2_has_the_variance_of_the_equations_that_it_solves(algorithm_2):
    fit, by_hand = algorithm_2
    theta = fit.params.to_numpy()
    covariance = np.cov(by_hand.rows(theta).T, bias=True)
    jacobian = derivative(lambda values: by_hand.rows(values).mean(axis=0), theta)
    along = jacobian @ derivative(lambda sigma: by_hand.concentrated(sigma[0])[0], theta[:1])
    equations = np.vstack([np.linalg.solve(covariance, along).T, by_hand.concentrated(theta[0])[1]])
    influence = np.linalg.solve(equations @ jacobian, equations)
    np.testing.assert_allclose(fit.cov, influence @ covariance @ influence.T / by_hand.count, rtol=1e-5)

    efficient = np.linalg.inv(jacobian.T @ np.linalg.solve(covariance, jacobian)) / by_hand.count
    understated = 1 - np.diag(efficient) / np.diag(fit.cov)
    assert understated.min() > 0
    assert understated.max() > 0.01
