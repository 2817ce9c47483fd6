"""`simulate` and Chia's design, against PyBLP's Simulation and closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import admblp
from admblp.simulation import chia, simulate

LOGIT = {"beta[1]": 1.0, "beta[prices]": -2.0}


def table(seed=0, markets=4):
    """Unequal markets with text ids, in shuffled rows."""
    rng = np.random.default_rng(seed)
    ids = np.repeat([f"m{k}" for k in range(markets)], 4 + np.arange(markets) % 5)
    columns = {name: rng.uniform(size=len(ids)) for name in ("x", "w")}
    columns |= {name: rng.normal(0, 0.2, len(ids)) for name in ("xi", "omega")}
    columns |= {"firm_ids": rng.integers(3, size=len(ids)), "nesting_ids": rng.integers(2, size=len(ids))}
    return pd.DataFrame({"market_ids": ids, **columns}).sample(frac=1, random_state=seed)


def people(markets=4, size=12):
    rng = np.random.default_rng(1)
    columns = {name: rng.normal(size=markets * size) for name in ("nodes0", "nodes1", "income")}
    ids = np.repeat([f"m{k}" for k in range(markets)], size)
    return pd.DataFrame({"market_ids": ids, "weights": 1 / size, **columns})


@pytest.fixture(scope="module")
def pyblp():
    module = pytest.importorskip("pyblp")
    module.options.verbose = False
    return module


def assert_same_markets(data, theirs, pyblp):
    found = theirs.replace_endogenous(
        iteration=pyblp.Iteration("simple", {"atol": 1e-14}), constant_costs=False, compute_hessians=False
    )
    for name in ("prices", "shares"):
        np.testing.assert_allclose(data.products[name], found.product_data[name].ravel(), rtol=1e-9)
    np.testing.assert_allclose(data.costs, found.costs.ravel(), rtol=1e-9)
    np.testing.assert_allclose(data.delta, found.delta.ravel(), atol=1e-9)


def test_chia_matches_pyblp(pyblp):
    data = chia(3, True, markets=6, draws=20, true_draws=20)
    products = data.products.drop(columns=["prices", "shares"])
    theirs = pyblp.Simulation(
        tuple(map(pyblp.Formulation, ["1 + x + prices", "0 + x", "1 + x + w"])),
        products,
        beta=[-7, 6, -1],
        sigma=3,
        gamma=[2, 1, 0.5],
        agent_data=products[["market_ids"]].drop_duplicates().merge(data.agents, how="cross"),
        xi=data.xi,
        omega=data.omega,
        seed=0,
    )
    assert_same_markets(data, theirs, pyblp)


def test_nests_lognormal_tastes_demographics_and_log_costs_match_pyblp(pyblp):
    products, agents = table(), people()
    params = {"beta[1]": 1, "beta[x]": 1, "rho": 0.4, "sigma[x]": 0.8, "pi[x, income]": 0.5}
    params |= {"mu[I(-prices)]": 0.6, "sigma[I(-prices)]": 0.2}
    params |= {"gamma[1]": -0.5, "gamma[w]": 0.5, "gamma[shares]": 0.7}
    data = simulate(
        products,
        params,
        xi="xi",
        omega="omega",
        agents=agents,
        linear="1 + x",
        random="I(-prices) + x",
        distributions={"I(-prices)": "lognormal"},
        interactions={"x": "income"},
        nests="nesting_ids",
        supply=admblp.Supply("1 + w + shares", "log"),
    )
    theirs = pyblp.Simulation(
        tuple(map(pyblp.Formulation, ["1 + x", "0 + I(-prices) + x", "1 + w + shares"])),
        products,
        beta=[1, 1],
        sigma=np.diag([0.2, 0.8]),
        pi=[[0.6, 0], [0, 0.5]],
        gamma=[-0.5, 0.5, 0.7],
        rho=0.4,
        agent_formulation=pyblp.Formulation("1 + income"),
        agent_data=agents,
        xi=products["xi"],
        omega=products["omega"],
        rc_types=["log", "linear"],
        costs_type="log",
        seed=0,
    )
    assert_same_markets(data, theirs, pyblp)
    assert data.products.index.equals(products.index)
    assert data.truth["pi[x, income]"] == 0.5


@given(st.integers(0, 10_000), st.floats(0.1, 5), st.floats(-3, 6), st.sampled_from([1e-3, 1.0, 1e4]))
def test_logit_markups_have_their_closed_form_in_any_currency(seed, slope, level, unit):
    products = table(seed)
    params = {"beta[1]": level, "beta[prices]": -slope / unit}
    data = simulate(products, params, xi="xi", costs=unit * (1 + products["w"]))
    firm_shares = data.products.groupby(["market_ids", "firm_ids"])["shares"].transform("sum")
    np.testing.assert_allclose(data.products["prices"] - data.costs, unit / slope / (1 - firm_shares), 1e-9)


def test_the_start_does_not_matter_and_the_table_is_untouched():
    products = table().assign(prices=lambda own: 5 + own["x"])
    before = products.copy()
    warm, cold = (simulate(own, LOGIT, xi="xi", costs="w") for own in (products, table()))
    np.testing.assert_allclose(warm.products["prices"], cold.products["prices"], rtol=1e-11)
    pd.testing.assert_frame_equal(products, before)


def test_given_prices_under_other_names_and_with_a_market_size():
    products = table().rename(columns={"market_ids": "week", "w": "p"}).drop(columns="firm_ids")
    model = {"linear": "1 + p", "columns": {"market_ids": "week", "prices": "p"}, "market_size": 1000}
    data = simulate(products, {"beta[1]": 1, "beta[p]": -2}, xi="xi", instruments="x", **model)
    powers = np.exp(1 - 2 * products["p"] + products["xi"])
    shares = powers / (1 + powers.groupby(products["week"]).transform("sum"))
    np.testing.assert_allclose(data.products[["shares", "quantities"]], np.c_[shares, 1000 * shares], 1e-12)
    assert data.products["p"].equals(products["p"])
    assert data.costs is None
    assert data.problem().labels == list(data.truth.index)


def test_markets_without_an_equilibrium_are_named():
    products = table().assign(odd=lambda own: 1.0 * (own["market_ids"] == "m2"))
    arguments = {"xi": "xi", "costs": "w", "linear": "1 + prices + prices:odd"}
    params = LOGIT | {"beta[prices:odd]": 3.0}
    with pytest.raises(admblp.ModelError, match=r"no equilibrium .* 1 of 4 markets: m2\."):
        simulate(products, params, **arguments)
    with pytest.warns(UserWarning, match="m2.*left out"):
        data = simulate(products, params, on_failure="drop", **arguments)
    assert data.failed == ["m2"]
    assert data.products.index.equals(products.index[products["odd"] == 0])
    assert data.xi.index.equals(data.products.index)


def test_negative_costs_are_counted():
    products = table()
    with pytest.warns(UserWarning, match=f"^{(products['omega'] < 0).sum()} marginal costs are negative"):
        simulate(products, LOGIT, xi="xi", costs="omega")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": {"beta[1]": 1}}, r"no value for beta\[prices\]"),
        ({"params": LOGIT | {"beta[price]": 1}}, r"Did you mean 'beta\[prices\]'"),
        ({"params": LOGIT | {"rho": 1}, "nests": "nesting_ids"}, "rho must be below 1"),
        ({"params": {"beta[1]": 1}, "linear": "1"}, "demand depends on them"),
        ({"params": LOGIT | {"beta[1]": -800}}, "4 of 4 markets"),
        ({"xi": [0.0, 1.0]}, "a number for each of the 22 rows"),
        ({"xi": np.nan}, "xi is missing"),
        ({"xi": table()["xi"].iloc[1:]}, "index of xi does not match"),
        ({"costs": None}, "no column 'prices'"),
        ({"omega": 0}, "only one of them"),
        ({"costs": None, "omega": 0}, "cost equation"),
        ({"costs": None, "supply": admblp.Supply()}, "needs its errors"),
        ({"supply": admblp.Supply(quantity="q")}, "not known before the shares"),
        ({"liner": "1"}, "Did you mean 'linear'"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((admblp.DataError, admblp.ModelError), match=message):
        simulate(table(), **{"params": LOGIT, "xi": "xi", "costs": "w"} | changes)


def test_chia_is_seeded_and_its_data_sets_share_a_compilation(compilations):
    first = chia(0)
    with compilations() as seen:
        again, other = chia(0, supply=True), chia(1)
    assert seen == []
    pd.testing.assert_frame_equal(first.products, again.products)
    assert len(other.products) != len(first.products)
    for data in (first, again):
        assert data.problem().labels == list(data.truth.index)


def test_chia_has_the_papers_statistics_only_with_a_negative_price_coefficient():
    sets = [chia(seed, supply=True) for seed in range(12)]
    tables = [data.products for data in sets]
    assert np.mean([len(own) for own in tables]) == pytest.approx(480, abs=35)
    assert 1 - np.mean([own["shares"].sum() / 20 for own in tables]) == pytest.approx(0.88, abs=0.02)
    assert np.mean([own["prices"].corr(own["w"]) for own in tables]) == pytest.approx(0.2, abs=0.03)

    data = sets[0]
    printed = dict(data.truth) | {"beta[prices]": 1.0}
    with pytest.raises(admblp.ModelError, match=r"no equilibrium .* 20 of 20"):
        simulate(
            data.products,
            printed,
            xi=data.xi,
            omega=data.omega,
            agents=chia(0, draws=1000).agents,
            **data.model,
        )
