"""Simulation and share-sampling noise, against closed forms and against moments computed in NumPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri

import admblp
from admblp import Integration, Vcov
from admblp.estimation.noise import perturbations
from admblp.estimation.noise.sources import advice
from admblp.gmm.clustering import smaller

T, J, R = 12, 5, 30
N = T * J
SIGMA = 1.2
AT = {"sigma[x]": SIGMA}
MODEL = {"linear": "1 + x + prices", "random": "x", "instruments": "w + z + I(x**2)"}
DRAWS = Vcov(simulation=True)


def make_products():
    rng = np.random.default_rng(0)
    x, w, z, xi = rng.normal(size=(4, N))
    prices = 3 + 0.4 * w + 0.2 * z + 0.1 * xi
    inside = np.exp(0.5 + 0.5 * x - prices + 0.5 * xi).reshape(T, J)
    shares = (inside / (1 + inside.sum(axis=1, keepdims=True))).ravel()
    ids = {"market_ids": np.arange(N) // J, "firm_ids": np.arange(N) % J // 2}
    columns = {"x": x, "w": w, "z": z, "prices": prices, "shares": shares}
    return pd.DataFrame(ids | columns | {"counted": 3000 + 500 * ids["market_ids"]})


PRODUCTS = make_products()
X, SHARES = (PRODUCTS[name].to_numpy().reshape(T, J) for name in ("x", "shares"))
Z = PRODUCTS.assign(x2=PRODUCTS.x**2, one=1.0)[["w", "z", "x2", "one", "x"]].to_numpy().reshape(T, J, -1)
NODES = np.random.default_rng(1).normal(size=(T, R))
SHARED = pd.DataFrame({"nodes0": NODES[0]})


def by_market(**columns):
    flat = {name: np.broadcast_to(values, (T, R)).ravel() for name, values in columns.items()}
    return pd.DataFrame({"market_ids": np.repeat(np.arange(T), R)} | flat)


def problem(agents=SHARED, products=PRODUCTS, **options):
    return admblp.Problem(products, agents=agents, **MODEL | options)


def solve(tastes, weights=1 / R, shares=SHARES):
    """δ (T, J), probabilities (T, J, R) and ∂δ/∂S (T, J, J), by Newton's method."""
    mu = X[:, :, None] * np.broadcast_to(tastes, (T, np.shape(tastes)[-1]))[:, None]
    delta = np.log(shares / (1 - shares.sum(axis=1, keepdims=True)))
    for _ in range(12):
        powers = np.exp(delta[:, :, None] + mu)
        p = powers / (1 + powers.sum(axis=1, keepdims=True))
        s = np.sum(p * weights, axis=2)
        inverse = np.linalg.inv(s[:, :, None] * np.eye(J) - (p * weights) @ p.transpose(0, 2, 1))
        delta = delta + np.einsum("tjk,tk->tj", inverse, s * np.log(shares / s))
    return delta, p, inverse


def delta_errors(tastes):
    """(T, J, R) each draw's effect on δ, as in section 4 of Hong, Li and Li (2019)."""
    _, p, inverse = solve(tastes)
    return -inverse @ (p - p.mean(axis=2, keepdims=True))


def multinomial(sizes):
    """(T, J, J) the covariance of counted shares."""
    return (SHARES[:, :, None] * np.eye(J) - SHARES[:, :, None] * SHARES[:, None]) / sizes[:, None, None]


def close(found, expected, tolerance=1e-8):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=tolerance)


@pytest.fixture(scope="module")
def plain():
    return problem().evaluate(AT)


@pytest.mark.parametrize(
    "agents",
    [SHARED, by_market(nodes0=NODES[0]).sample(frac=1, random_state=0)],
    ids=["one set", "repeated and shuffled"],
)
def test_shared_draws_give_the_closed_form_of_hong_li_and_li(agents, plain):
    fit = problem(agents).evaluate(AT, vcov=DRAWS)
    h = np.einsum("tjm,tjr->rm", Z, delta_errors(SIGMA * NODES[0])) / N
    close(fit.noise["simulation"], h.T @ h / R**2)
    close(fit.noise["data"], plain.noise["data"])
    assert (fit.se > plain.se).all()


def test_drawn_monte_carlo_nodes_count_as_given_ones_do():
    drawn = problem(None, integration=Integration("monte_carlo", R, seed=1))
    close(*(own.evaluate(AT, vcov=DRAWS).noise["simulation"] for own in (drawn, problem())))


def test_draws_of_each_market_are_counted_once():
    separate = problem(by_market(nodes0=NODES))
    errors = delta_errors(SIGMA * NODES) / R
    fit, robust = separate.evaluate(AT, vcov=DRAWS), separate.evaluate(AT)
    h = np.einsum("tjm,tjr->trm", Z, errors).reshape(-1, Z.shape[2]) / N
    close(fit.noise["simulation"], h.T @ h)
    rows = np.einsum("tjm,tjr->rtjm", Z, errors).reshape(R, N, -1)
    own = np.einsum("rnm,rnk->mk", rows, rows) / N**2
    # The program centres the rows, which takes out about one part in N of the whole.
    close(robust.noise["data"] - fit.noise["data"], smaller(own - h.T @ h / N, h.T @ h), 0.05)
    assert (fit.se >= robust.se * (1 - 1e-9)).all()


def test_pooled_draws_are_unbiased(monkeypatch):
    separate = problem(by_market(nodes0=NODES))
    exact = separate.evaluate(AT, vcov=DRAWS).noise["simulation"]
    monkeypatch.setattr(perturbations, "CELLS", 5 * T * R - 200)
    pooled = separate.evaluate(AT, vcov=DRAWS).noise["simulation"]
    assert np.abs(pooled - exact).max() > 0
    close(pooled, exact, 0.15)


def test_importance_weights_are_not_taken_to_sum_to_one():
    weights = np.exp(0.3 * NODES[0]) / R * 0.9
    fit = problem(SHARED.assign(weights=weights)).evaluate(AT, vcov=DRAWS)
    _, p, inverse = solve(SIGMA * NODES[0], weights)
    h = np.einsum("tjm,tjr->rm", Z, inverse @ (p * weights)) / N
    close(fit.noise["simulation"], R * np.cov(h, rowvar=False, bias=True))


def test_quasi_random_nodes_have_the_spread_of_their_randomisations():
    fit = problem(None, integration=Integration("rd", R)).evaluate(AT, vcov=DRAWS)
    points = (np.arange(R) * (np.sqrt(5) - 1) / 2 + (np.arange(200)[:, None] + 0.5) / 200) % 1
    means = [np.einsum("tjm,tj->m", Z, solve(SIGMA * ndtri(own))[0]) / N for own in points]
    spread = np.std(means, axis=0)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.noise["simulation"])), spread, rtol=0.25)
    independent = problem().evaluate(AT, vcov=DRAWS).noise["simulation"]
    assert spread[-1] < 0.6 * np.sqrt(independent[-1, -1])


@pytest.mark.slow
def test_sampled_demographics_add_to_the_noise_of_drawn_nodes():
    people = problem(
        pd.DataFrame({"age": NODES[0]}), interactions={"x": "age"}, integration=Integration("rd", 4 * R)
    )
    fit = people.evaluate({"sigma[x]": 1e-3, "pi[x,age]": SIGMA}, vcov=DRAWS)
    h = np.einsum("tjm,tjr->rm", Z, delta_errors(SIGMA * NODES[0])) / N
    close(fit.noise["simulation"], h.T @ h / R**2, 2e-3)


def test_share_sampling_has_its_closed_form_and_is_counted_once(plain):
    fit = problem().evaluate(AT, vcov=Vcov(share_samples="counted"))
    inverse = solve(SIGMA * NODES[0])[2]
    errors = inverse @ multinomial(3000 + 500 * np.arange(T)) @ inverse
    total = np.einsum("tjm,tjk,tkn->mn", Z, errors, Z) / N**2
    close(fit.noise["share sampling"], total)
    own = np.einsum("tjm,tjj,tjn->mn", Z, errors, Z) / N**2
    close(plain.noise["data"] - fit.noise["data"], smaller(own - total / N, total), 0.05)
    assert fit.se["beta[1]"] > plain.se["beta[1]"]
    np.testing.assert_allclose(fit.variance_shares().sum(axis=1), 1)

    shuffled = problem(products=PRODUCTS.sample(frac=1, random_state=0))
    np.testing.assert_allclose(
        shuffled.evaluate(AT, vcov=Vcov(share_samples="counted")).se, fit.se, rtol=1e-7
    )


def test_clusters_of_markets_already_hold_share_sampling():
    clustered = problem().evaluate(AT, vcov=Vcov(cluster="market_ids"))
    fit = problem().evaluate(AT, vcov=Vcov(cluster="market_ids", share_samples=50_000))
    np.testing.assert_allclose(fit.se, clustered.se, rtol=1e-8)
    assert (fit.variance_shares()["share sampling"] > 0).all()


@pytest.mark.slow
def test_reported_variance_under_share_sampling_is_the_monte_carlo_spread():
    rng, markets, consumers = np.random.default_rng(0), 60, 600
    # With a part common to its market, x gives robust errors something to miss for the slope too.
    x = rng.normal(size=(markets, J)) + 0.5 * rng.normal(size=(markets, 1))
    powers = np.exp(0.5 + 0.2 * x + 0.1 * rng.normal(size=(4000, markets, J)))
    powers = np.concatenate([powers, np.ones((4000, markets, 1))], axis=2)
    counts = rng.multinomial(consumers, powers / powers.sum(axis=2, keepdims=True))
    delta = np.log(counts[..., :J] / counts[..., J:]).reshape(4000, -1)
    spread = np.var(np.polyfit(x.ravel(), delta.T, 1), axis=1)[::-1]

    table = pd.DataFrame({"market_ids": np.arange(markets * J) // J, "x": x.ravel()})
    logits = [
        admblp.Problem(table.assign(shares=own[:, :J].ravel() / consumers), linear="1 + x")
        for own in counts[:100]
    ]
    robust, counted = (
        np.mean([logit.fit("1s", vcov=vcov).se ** 2 for logit in logits], axis=0)
        for vcov in ("robust", Vcov(share_samples=consumers))
    )
    # Counting the overlap twice would make these at least a fifth too large.
    np.testing.assert_allclose(counted, spread, rtol=0.1)
    assert robust[0] < 0.5 * spread[0]


def test_noise_enters_the_weights_unless_told_not_to():
    first = problem().evaluate(AT, vcov=DRAWS)
    counted = problem().evaluate(AT, "2s", vcov=DRAWS)
    close(np.linalg.inv(counted.weights), N * sum(first.noise.values()))
    apart = problem().evaluate(AT, "2s", vcov=Vcov(simulation=True, weighting=False))
    close(np.linalg.inv(apart.weights), N * first.noise["data"])


def joint_moments(fit, weights, shares):
    """Demand's, supply's and one micro moment at the parameters of `fit`, written out."""
    values, prices = fit.params, PRODUCTS.prices.to_numpy().reshape(T, J)
    delta, p, _ = solve(SIGMA * NODES[0], weights, shares)
    slopes = shares[:, :, None] * np.eye(J) - (p * weights) @ p.transpose(0, 2, 1)
    firms = np.arange(J) // 2
    markups = np.linalg.solve(-values["beta[prices]"] * slopes * (firms[:, None] == firms), shares[..., None])
    xi = delta - values["beta[1]"] - values["beta[x]"] * X - values["beta[prices]"] * prices
    omega = prices - markups[..., 0] - values["gamma[1]"] - values["gamma[log(shares)]"] * np.log(shares)
    bought = p.sum(axis=(0, 1)) * weights
    means = [np.einsum("tjm,tj->m", Z, xi) / N, np.einsum("tjm,tj->m", Z[..., [0, 1, 3]], omega) / N]
    return np.concatenate([*means, [0.3 - bought @ NODES[0] / bought.sum()]])


def test_supply_and_micro_moments_under_algorithm_2_with_every_parameter_held():
    joint = problem(supply=admblp.Supply("1 + log(shares)", instruments="w + z"))
    micro = admblp.MicroMoment("taste", 0.3, admblp.Survey("buyers", 500), mean="nodes0", given="inside")
    vcov = Vcov(cluster="market_ids", simulation=True, share_samples=10**6)
    fit = joint.evaluate(AT, moments=[micro], vcov=vcov, price="demand", weights="2sls")
    weights, step = np.full(R, 1 / R), 1e-6
    np.testing.assert_allclose(fit.moment_values, joint_moments(fit, weights, SHARES), atol=1e-9)

    def slope(by_weight, by_share):
        up, down = (joint_moments(fit, weights + k * by_weight, SHARES + k * by_share) for k in (step, -step))
        return (up - down) / (2 * step)

    h = np.array([slope(own - weights, 0) for own in np.eye(R)])
    close(fit.noise["simulation"], h.T @ h / R**2, 1e-6)
    d = np.array([slope(0, own.reshape(T, J) * SHARES) for own in np.eye(N)]).reshape(T, J, -1)
    d = d / SHARES[:, :, None]
    close(fit.noise["share sampling"], np.einsum("tjm,tjk,tkn->mn", d, multinomial(np.full(T, 1e6)), d), 1e-6)
    assert list(fit.variance_shares()) == ["data", "simulation", "share sampling", "survey"]


@pytest.mark.slow
def test_a_surveys_own_agents_are_draws_too():
    own = NODES[1]
    survey = admblp.Survey("buyers", 500, agents=pd.DataFrame({"nodes0": own}))
    micro = admblp.MicroMoment("taste", 0.3, survey, mean="nodes0", given="inside")
    fit = problem().evaluate(AT, moments=[micro], vcov=DRAWS, weights="2sls")

    def fitted(weights, survey_weights):
        powers = np.exp(solve(SIGMA * NODES[0], weights)[0][:, :, None] + SIGMA * X[:, :, None] * own)
        bought = (powers / (1 + powers.sum(axis=1, keepdims=True))).sum(axis=(0, 1)) * survey_weights
        return bought @ own / bought.sum()

    even, steps = np.full(R, 1 / R), 1e-6 * (np.eye(R) - 1 / R)
    h = [fitted(even + step, even) - fitted(even - step, even) for step in steps]
    h += [fitted(even, even + step) - fitted(even, even - step) for step in steps]
    assert fit.noise["simulation"][-1, -1] == pytest.approx(np.sum(np.square(h)) / (2e-6 * R) ** 2, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"compute": admblp.Compute(devices=2, chunk=2)},
        {"inversion": admblp.Inversion(derivative="adjoint")},
    ],
    ids=["sharded", "adjoint"],
)
def test_padding_devices_and_derivative_rules_change_nothing(options):
    ragged = PRODUCTS.iloc[2:-J]
    model = {"nests": "firm_ids", "absorb": "firm_ids", "linear": "x + prices"}
    at, vcov = AT | {"rho": 0.3}, Vcov(simulation=True, share_samples=5000)
    found, expected = (
        problem(SHARED, ragged, **model, **own).evaluate(at, vcov=vcov) for own in (options, {})
    )
    for name, part in expected.noise.items():
        close(found.noise[name], part, 1e-6)


def test_quadrature_is_refused():
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    table = pd.DataFrame({"nodes0": nodes, "weights": weights / weights.sum()})
    for rule in (problem(None, integration=Integration("product", 7)), problem(table)):
        with pytest.raises(admblp.ModelError, match="quadrature rule"):
            rule.fit(vcov=DRAWS)


@pytest.mark.parametrize(("column", "message"), [("prices", "same within a market"), ("n", "no column 'n'")])
def test_bad_share_samples_are_refused(column, message):
    with pytest.raises(admblp.DataError, match=message):
        problem().fit(vcov=Vcov(share_samples=column))


def test_advice_names_the_parameters_that_draws_decide(plain, compilations):
    design = problem()._design
    fit = problem().evaluate(AT, vcov=Vcov(simulation=True, small_sample=False))
    fit.noise["data"] = fit.noise["data"] / 1000
    worst = fit.variance_shares()["simulation"].idxmax()
    assert f"of the variance of {worst}" in advice(design, fit)[0]
    fit.noise["simulation"] = fit.noise["simulation"] / 1e6
    assert advice(design, fit) == []

    # Without the simulation term, the warning comes once the other errors are small.
    fit.converged = True
    with compilations() as seen:
        fit.noise = {"data": plain.noise["data"] * 1e-4}
        assert "beta[x]" in advice(design, fit)[0]
        assert advice(problem(None, integration=Integration("product", 7))._design, fit) == []
        fit.noise = {"data": plain.noise["data"] * 100}
        assert advice(design, fit) == []
    assert not seen


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 6))
def test_the_smaller_covariance_is_below_both_in_any_units(seed, first_rank, second_rank):
    rng = np.random.default_rng(seed)
    first, second = (root.T @ root for root in (rng.normal(size=(k, 4)) for k in (first_rank, second_rank)))
    least, units = smaller(first, second), np.outer(*[10 ** rng.uniform(-6, 6, 4)] * 2)
    for matrix in (least, first - least, second - least):
        assert np.linalg.eigvalsh(matrix)[0] > -1e-8
    np.testing.assert_allclose(smaller(first * units, second * units) / units, least, atol=1e-7)
    np.testing.assert_allclose(smaller(first, first + second), first, atol=1e-7)
