"""Pairwise terms, availability, logit tastes and the shock's scale, against PyBLP and plain NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import admblp
from admblp import DataError, MicroMoment, Problem, Supply, Survey, Vcov
from admblp.runtime import kernels
from admblp.simulation import simulate
from benchmarks.cases import quiet_pyblp
from tests.support.command_line import run
from tests.support.people import AGENTS, PAIRS, PRODUCTS, Plain, tables, wide

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MERGED = PRODUCTS["firm_ids"].replace(2, 1)


@pytest.fixture
def in_numpy(monkeypatch):
    monkeypatch.setattr(kernels, "WORTH_COMPILING", np.inf)


@pytest.mark.parametrize("gradient", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("rho", "scale", "supply"), [(None, 1.0, True), (0.6, 1.0, True), (None, 0.5, False)], ids=str
)
def test_agrees_with_pyblp(rho, scale, supply, gradient, in_numpy):
    pyblp, agents = quiet_pyblp(), wide(PRODUCTS, AGENTS, PAIRS)
    kind = "linear" if scale == 1 else "logit"
    formulas = ["1 + x + prices", "0 + x + I(1 + 0 * w) + prices", "1 + w"][: 2 + supply]
    products = PRODUCTS.assign(nesting_ids=PRODUCTS["segment"]) if rho else PRODUCTS
    theirs = pyblp.Problem(
        tuple(map(pyblp.Formulation, formulas)),
        products.drop(columns=["region"]),
        pyblp.Formulation("1 + distance"),
        agents.drop(columns="home").fillna(0.0),
        rc_types=[kind, "linear", "linear"],
        epsilon_scale=scale,
    ).solve(
        np.diag([0.7, 0, 0]),
        [[0.4 * (kind == "logit"), 0], [0, -0.8], [0, -0.1]],
        rho,
        beta=[None, None, -2.0] if supply else None,
        method="1s",
        optimization=pyblp.Optimization("return"),
        iteration=pyblp.Iteration("squarem", {"atol": 1e-14}),
        check_optimality="gradient",
    )
    params = {"sigma[x]": 0.7} | ({"mu[x]": 0.4} if kind == "logit" else {})
    params |= {"psi[distance]": -0.8, "psi[prices:distance]": -0.1} | ({"rho": rho} if rho else {})
    params |= {"beta[prices]": -2.0} if supply else {}
    problem = Problem(
        PRODUCTS,
        agents=agents,
        linear="1 + x + prices",
        random="x",
        distributions={"x": "logit"} if kind == "logit" else None,
        pairwise="distance + prices:distance",
        nests="segment" if rho else None,
        supply=Supply("1 + w") if supply else None,
        epsilon_scale=scale,
    )
    fit = problem.evaluate(params, vcov=Vcov(small_sample=False))

    def close(ours, other):
        assert_allclose(ours, np.reshape(other, np.shape(ours)), rtol=1e-7, atol=1e-10)

    close(fit.objective, theirs.objective)
    close(fit.delta, theirs.delta)
    if gradient:
        objective = problem.objective(start=params)
        close(jax.grad(objective)(objective.start), theirs.gradient)
    close(fit.se[["psi[distance]", "psi[prices:distance]"]], theirs.pi_se[1:, 1])
    close(fit.se[["beta[1]", "beta[x]", "beta[prices]"]], theirs.beta_se)
    close(fit.elasticities(2), theirs.compute_elasticities(market_id=2))
    close(fit.costs(), theirs.compute_costs())
    iteration = pyblp.Iteration("simple", {"atol": 1e-14})
    close(
        fit.counterfactual(firm_ids=MERGED).products["price"],
        theirs.compute_prices(MERGED.to_numpy(), iteration=iteration),
    )


BUDGET = {"linear": "1 + x", "pairwise": "log(1 - prices / income) + abs(spot - site) + I(home == region)"}
TRUTH = {"psi[log(1-prices/income)]": 9.0, "psi[abs(spot-site)]": -0.5, "psi[I(home==region)]": 0.6}


def budget(c, psi=9.0):
    far, local = np.abs(c["spot"] - c["site"]), c["home"] == c["region"]
    return psi * np.log(1 - c["prices"] / c["income"]) - 0.5 * far + 0.6 * local


@pytest.mark.parametrize(("rho", "scale"), [(0.0, 1.0), (0.4, 0.8)])
def test_a_budget_agrees_with_plain_numpy(rho, scale, in_numpy, monkeypatch):
    model = BUDGET | {"epsilon_scale": scale, "nests": "segment" if rho else None}
    problem = Problem(PRODUCTS, agents=AGENTS, pairs=PAIRS, **model)
    params = TRUTH | ({"rho": rho} if rho else {})
    fit, plain = problem.evaluate(params), Plain(2, budget, rho, scale)
    rows, delta = plain.products.index, plain.invert()
    affordable = plain.columns["income"] > plain.columns["prices"]
    assert 0 < affordable[:, plain.agents["agent_ids"] == 20].mean() < 1 and not affordable.any(axis=0).all()
    assert_allclose(fit.delta[rows], delta, atol=1e-10)
    shares = plain.shares(delta)[:, None]
    for name in ("prices", "site"):
        expected = plain.slopes(delta, name) * plain.products[name].to_numpy() / shares
        assert_allclose(fit.elasticities(2, name=name), expected, atol=1e-7)
    assert_allclose(fit.markups()[rows], plain.markups(delta), rtol=1e-7)
    gains = plain.shares(np.append(-1e3, delta[1:])) / shares[0] - shares[:, 0] / shares[0]
    assert_allclose(fit.diversion(2, removal=True).iloc[0, 1:-1], gains[1:], atol=1e-10)
    assert np.isfinite(fit.consumer_surplus()).all()

    outcome = fit.counterfactual(firm_ids=MERGED)
    prices = outcome.products["price"][rows].to_numpy()
    assert not outcome.failed
    assert_allclose(prices - fit.costs()[rows], plain.markups(delta, MERGED[rows], prices), rtol=1e-7)

    # Standard errors rest on derivatives, which a difference along one direction checks.
    direction, step = np.zeros(len(fit.labels)), 1e-5
    direction[: len(params)] = np.cos(np.arange(len(params)))
    up, down = (
        problem.evaluate(dict(zip(params, fit.values + by * direction, strict=False))) for by in (step, -step)
    )
    slope = np.subtract(*(own.counterfactual(firm_ids=MERGED).products["price"] for own in (up, down))) / (
        2 * step
    )
    covariance = pd.DataFrame(np.outer(direction, direction), fit.labels, fit.labels)
    monkeypatch.setattr(type(fit), "cov", covariance)
    assert_allclose(
        fit.counterfactual(firm_ids=MERGED).tidy("products", "price")["se"], np.abs(slope), 1e-5, 1e-9
    )


DISTANCE = {"linear": "1 + x + prices", "pairwise": "distance"}
NEAR = {"psi[distance]": -0.8, "beta[prices]": -1.5}


def distance(c):
    return -0.8 * c["distance"] - 1.5 * c["prices"]


@pytest.fixture(scope="module")
def near():
    return Problem(PRODUCTS, agents=AGENTS, pairs=PAIRS, **DISTANCE).evaluate(NEAR)


def test_surplus_agrees_with_pyblp_and_counts_the_scale(near):
    pyblp, agents = quiet_pyblp(), wide(PRODUCTS, AGENTS, PAIRS).drop(columns="home").fillna(0.0)
    formulas = pyblp.Formulation(DISTANCE["linear"]), pyblp.Formulation("1")
    theirs = pyblp.Problem(
        formulas, PRODUCTS.drop(columns="region"), pyblp.Formulation("0 + distance"), agents
    )
    theirs = theirs.solve(
        0, -0.8, beta=[None, None, -1.5], method="1s", optimization=pyblp.Optimization("return")
    )
    expected = theirs.compute_consumer_surpluses()[:, 0]
    assert_allclose(near.consumer_surplus()[theirs.problem.unique_market_ids.tolist()], expected, 1e-9)
    # Halving all of utility and the shock changes nothing.
    halved = Problem(PRODUCTS, agents=AGENTS, pairs=PAIRS, epsilon_scale=0.5, **DISTANCE)
    halved = halved.evaluate({label: value / 2 for label, value in NEAR.items()})
    assert_allclose(halved.consumer_surplus(), near.consumer_surplus(), 1e-10)
    assert_allclose(halved.xi, near.xi / 2, atol=1e-10)


def test_products_are_added_moved_and_removed(near):
    new = PRODUCTS[PRODUCTS["market_ids"] == 2].iloc[:1].assign(product_ids="new", mean_utility=-2.0)
    people = AGENTS.loc[AGENTS["market_ids"] == 2, ["market_ids", "agent_ids"]]
    theirs = people.assign(product_ids="new", distance=np.linspace(0, 1, len(people)), availability=1.0)
    moved = PAIRS.query("market_ids == 2 and product_ids == 'p1'").assign(distance=0.2)
    changes = {"add": new.assign(marginal_cost=2.0), "remove": ["p0"]}
    outcome = near.counterfactual(pairs=pd.concat([theirs, moved.drop(columns="availability")]), **changes)

    before = Plain(2, distance)
    kept = (before.products["product_ids"] != "p0").to_numpy()
    pairs = pd.concat([PAIRS.drop(moved.index), moved, theirs])
    after = Plain(2, distance, products=pd.concat([before.products[kept], new]), pairs=pairs)
    found = outcome.products.loc[[*before.products.index[kept], "added 0"]]
    delta, prices = np.append(before.invert()[kept], -2 + 1.5 * new["prices"]), found["price"].to_numpy()
    assert_allclose(found["share"], after.shares(delta, prices=prices), 1e-9)
    assert_allclose(prices - found["cost"], after.markups(delta, prices=prices), 1e-7)
    gain = after.choices(delta, prices=prices)[1] - before.choices(before.invert())[1]
    assert_allclose(outcome.markets["surplus_change"][2], gain @ before.weights / 1.5, 1e-9)
    with pytest.raises(DataError, match=r"product new in market 2.*counterfactual's `pairs`"):
        near.counterfactual(**changes)
    with pytest.raises(DataError, match="available to no agent"):
        near.counterfactual(pairs=moved.assign(availability=0))
    with pytest.raises(DataError, match="of no agent and product"):
        near.counterfactual(pairs=theirs)


@pytest.mark.slow
def test_micro_moments_use_pairs_and_second_choices():
    problem = Problem(PRODUCTS, agents=AGENTS, pairs=PAIRS, nests="segment", **DISTANCE)
    survey = Survey("trips", 500, markets=[2])
    moments = [
        MicroMoment("first", 1.0, survey, mean="distance * age", given="inside"),
        MicroMoment("second", 0.3, survey, mean="second.distance + second.x"),
    ]
    fit = problem.evaluate(NEAR | {"rho": 0.8}, moments=moments, weights="2sls")
    plain = Plain(2, distance, 0.8)
    delta, columns = plain.invert(), plain.columns
    first, value = plain.choices(delta)[0], columns["distance"] + columns["x"]
    second = sum(
        np.sum(np.delete((plain.choices(delta - 1e3 * row)[0] - first) * value, j, axis=0), axis=0)
        for j, row in enumerate(np.eye(len(delta)))
    )
    able = first.any(axis=0)
    second += np.sum((plain.choices(delta + 40)[0] - first) * value, axis=0)
    expected = [
        np.sum(first * columns["distance"] * columns["age"], axis=0)
        @ plain.weights
        / plain.shares(delta).sum(),
        second @ plain.weights / (able @ plain.weights),
    ]
    assert_allclose(fit.tables["Micro moments: trips"]["fitted"], expected, 1e-9)


def test_micro_moments_need_no_taste_parameter():
    moment = MicroMoment("far", 1.0, Survey("trips", 500, markets=[2]), mean="distance", given="inside")
    fit = Problem(PRODUCTS, agents=AGENTS, pairs=PAIRS).evaluate({}, moments=[moment], weights="2sls")
    plain = Plain(2, lambda c: 0 * c["distance"])
    mass = plain.choices(plain.invert())[0] * plain.weights
    expected = np.average(plain.columns["distance"], weights=mass)
    assert_allclose(fit.tables["Micro moments: trips"]["fitted"], expected, 1e-9)


def test_saved_fits_model_files_and_reports_keep_the_pairs(near, tmp_path):
    near.save(tmp_path / "fit.admblp")
    assert_allclose(admblp.load(tmp_path / "fit.admblp").markups(), near.markups(), 1e-12)
    closed = PAIRS.query("product_ids == 'p1' and agent_ids == 30").assign(availability=0)
    for name, table in {"products": PRODUCTS, "agents": AGENTS, "pairs": PAIRS, "closed": closed}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "model.toml").write_text(
        """
        data = { products = "products.csv", agents = "agents.csv", pairs = "pairs.csv" }
        model = { linear = "1 + x + prices", pairwise = "distance", epsilon_scale = 1 }
        estimate = { fixed = { "psi[distance]" = -0.8, "beta[prices]" = -1.5 } }
        counterfactuals.closed = { pairs = "closed.csv" }
        """
    )
    done = run("fit", tmp_path / "model.toml")
    assert done.code == 0, done
    assert_allclose(admblp.load(next(tmp_path.glob("model-results/*.admblp"))).delta, near.delta, atol=1e-9)
    report = (tmp_path / "model-results/report.html").read_text("utf-8")
    assert "Pairwise terms" in report and "differs among agents" in report and "Not available" not in report


def simulated(markets):
    products, agents, pairs = tables(markets, 1)
    rng = np.random.default_rng(0)
    # Remote products tell the cost of distance.
    remote = pairs.merge(products, how="left")["site"].to_numpy()
    pairs["distance"] *= np.exp(remote / 2)
    pairs["availability"] = np.maximum(pairs["availability"], 0.2 * (pairs["agent_ids"] > 40))
    agents["income"] += 4 * (agents["agent_ids"] == 20)
    truth = {"psi[distance]": -1.0, "psi[log(1-prices/income)]": 12.0, "beta[1]": 3.0, "beta[x]": 1.0}
    errors = dict(zip(("xi", "omega"), rng.normal(0, 0.1, (2, len(products))), strict=True))
    return simulate(
        products.drop(columns=["prices", "shares"]),
        truth | {"gamma[1]": 2.0, "gamma[w]": 0.3},
        agents=agents,
        pairs=pairs,
        linear="1 + x",
        pairwise="distance + log(1 - prices / income)",
        supply=Supply("1 + w"),
        **errors,
    )


@pytest.mark.slow
@pytest.mark.parametrize("how", ["2s", "cue", "demand", "optimal", "sample"])
def test_the_truth_is_recovered(how):
    data = simulated(150)
    problem = data.problem(supply=None) if how in ("demand", "sample") else data.problem()
    if how == "optimal":
        problem = problem.optimal_instruments(problem.fit())
    if how == "sample":
        fit = problem.sample(chains=2, draws=300, warmup=150, progress=False)
    else:
        fit = problem.fit("cue" if how == "cue" else "2s")
    assert fit.converged
    assert (np.abs(fit.params - data.truth[fit.labels]) < 3.5 * fit.se).all()
    assert (fit.se < 0.15 * np.abs(data.truth[fit.labels])).all()
