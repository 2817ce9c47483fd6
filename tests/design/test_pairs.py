"""The forms that data on pairs may take, and the errors that name what is wrong with them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from admblp import DataError, Integration, ModelError, Problem
from admblp.design.pairs.review import _beyond_reach
from admblp.estimation.starting.screening import sample_of_markets
from admblp.problem import design_of
from admblp.runtime import kernels
from tests.support.people import AGENTS, PAIRS, PRODUCTS, tables, wide

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def in_numpy(monkeypatch):
    monkeypatch.setattr(kernels, "WORTH_COMPILING", np.inf)


def problem(products=PRODUCTS, **model):
    return Problem(products, **{"agents": AGENTS, "pairs": PAIRS, "pairwise": "distance"} | model)


def delta(*arguments, **model):
    made = problem(*arguments, **model)
    labels = design_of(made).nonlinear_labels
    return made.evaluate(dict(zip(labels, -np.cos(np.arange(len(labels))), strict=True))).delta


def test_every_form_gives_the_same_model():
    agents = AGENTS.drop(columns="nodes0")
    long = PAIRS.merge(AGENTS[["market_ids", "agent_ids", "spot"]]).merge(
        PRODUCTS[["market_ids", "product_ids", "site"]]
    )
    long = PAIRS.drop(columns="distance").merge(long.assign(distance=(long["spot"] - long["site"]).abs()))
    long = long.drop(columns=["spot", "site"])
    model = {"random": "x", "integration": Integration("product", 3)}
    expected = delta(agents=agents, pairs=long.drop(columns="distance"), pairwise="abs(spot - site)", **model)
    holes = long.assign(distance=long["distance"].where(long["availability"] > 0))
    assert_allclose(delta(agents=agents, pairs=holes, **model), expected, atol=1e-11)
    assert_allclose(delta(agents=wide(PRODUCTS, agents, long), pairs=None, **model), expected, atol=1e-11)
    renamed = {"market_ids": "Town", "product_ids": "Shop"}
    products, agents, long = (own.rename(columns=renamed) for own in (PRODUCTS, agents, long))
    assert_allclose(
        delta(products, agents=agents, pairs=long, columns=renamed, **model), expected, atol=1e-11
    )


def test_wide_columns_follow_the_rows_that_were_dropped():
    products = PRODUCTS.assign(shares=PRODUCTS["shares"] * (PRODUCTS["product_ids"] != "p1"))
    expected = delta(products.query("shares > 0"))
    assert_allclose(delta(products, zero_shares="drop"), expected, atol=1e-11)
    assert_allclose(
        delta(products, zero_shares="drop", agents=wide(products, AGENTS, PAIRS), pairs=None), expected
    )
    assert "pairs-unused" in [note.code for note in design_of(problem(products, zero_shares="drop")).notes]


def test_one_set_of_agents_and_pairs_serves_every_market():
    agents, pairs = (own.query("market_ids == 2").drop(columns="market_ids") for own in (AGENTS, PAIRS))
    copies = [own.merge(pd.DataFrame({"market_ids": range(8)}), how="cross") for own in (agents, pairs)]
    assert_allclose(delta(agents=agents, pairs=pairs), delta(agents=copies[0], pairs=copies[1]), atol=1e-11)
    both = {"pairs": None, "pairwise": "C(home):x + agent.age:C(region)"}
    assert_allclose(delta(agents=agents, **both), delta(agents=copies[0], **both), atol=1e-11)


def test_a_product_of_columns_is_an_interaction():
    expected = delta(pairwise=None, interactions={"prices": "age"})
    assert_allclose(delta(pairwise="prices:age"), expected, atol=1e-11)


def test_availability_alone_needs_no_parameter():
    halved = problem(pairs=PAIRS.assign(availability=0.5), pairwise=None).fit()
    assert_allclose(halved.delta, Problem(PRODUCTS).fit().delta + np.log(2), atol=1e-11)


def test_drawn_nodes_do_not_depend_on_the_order_of_agents():
    agents, model = (
        AGENTS[["market_ids", "agent_ids"]],
        {"random": "x", "integration": Integration("sobol", 16)},
    )
    assert_allclose(delta(agents=agents[::-1], **model), delta(agents=agents, **model), atol=1e-11)


def test_a_sample_of_markets_keeps_its_pairs():
    products, agents, pairs = tables(540)
    whole = design_of(
        Problem(products, agents=agents, pairs=pairs.drop(columns="availability"), pairwise="distance")
    )
    small = sample_of_markets(whole)
    assert_allclose(
        small.cells["distance"][:, :9], whole.cells["distance"][whole.table.index.isin(small.table.index), :9]
    )


FIRST = PAIRS["product_ids"].eq("p1") & PAIRS["market_ids"].eq(2)
ONE = FIRST & PAIRS["agent_ids"].eq(30)
FEW = PAIRS["market_ids"].eq(2) & PAIRS["product_ids"].isin(["p1", "p2"])
LIGHT = AGENTS.assign(weights=np.where(AGENTS["agent_ids"] == 30, 0.1, 0.1125))
EQUAL = PRODUCTS.assign(shares=0.06)


@pytest.mark.parametrize(
    ("model", "error", "words"),
    [
        ({"pairs": PAIRS[~ONE]}, DataError, "lack 1 of .* agent 30 and product p1 in market 2"),
        ({"pairs": pd.concat([PAIRS, PAIRS[ONE]])}, DataError, r"repeat .* rows .* \(market 2\)"),
        ({"pairs": PAIRS.assign(availability=1.0 * ~FIRST)}, DataError, r"\(market 2\) are available to no"),
        (
            {
                "products": EQUAL,
                "agents": LIGHT,
                "pairs": PAIRS.assign(availability=~FEW | PAIRS["agent_ids"].eq(30)),
            },
            DataError,
            r"shares in rows \d+.*\d+ \(market 2\).* sum to 0.12, and those agents weigh 0.1\.",
        ),
        (
            {"pairs": PAIRS.assign(availability=1 + ONE)},
            DataError,
            "not from 0 to 1 for agent 30 and product p1",
        ),
        (
            {"pairs": PAIRS.assign(availability=1, distance=np.where(ONE, "far", "1"))},
            DataError,
            "no number for agent 30",
        ),
        ({"pairwise": "prices:log(distance - 1)"}, DataError, "is undefined for agent"),
        ({"pairwise": "log(income / 100 - prices)"}, DataError, "available to no agent.*units"),
        ({"pairwise": "prices"}, ModelError, "same for every agent"),
        ({"pairwise": "distnce"}, DataError, "no column 'distnce'.*distance"),
        ({"pairwise": "C(distance > 1)"}, ModelError, "category of pairs"),
        ({"pairwise": "I(distance == 'far')"}, ModelError, "only numbers"),
        ({"agents": AGENTS.assign(x=1), "pairwise": "x:distance"}, ModelError, "agent.x or product.x"),
        ({"agents": AGENTS.drop(columns="agent_ids")}, DataError, "agents have no column 'agent_ids'"),
        ({"agents": AGENTS.assign(distance0=1)}, DataError, "given in the pairs, and in the agents"),
        ({"agents": AGENTS.assign(distance0=1), "pairs": None}, DataError, "distance0 to distance4"),
        ({"agents": None}, ModelError, "need people"),
        ({"epsilon_scale": 0}, ModelError, "above 0"),
    ],
)
def test_errors_name_what_is_wrong(model, error, words):
    with pytest.raises(error, match=words):
        problem(**model)


def test_frac_refuses_by_name():
    with pytest.raises(ModelError, match="pairwise terms or availability or logit tastes or epsilon_scale"):
        problem(random="x", distributions={"x": "logit"}, epsilon_scale=2).frac()


@given(st.integers(0, 10_000))
def test_unreachable_shares_are_found_as_by_trying_every_set(seed):
    rng = np.random.default_rng(seed)
    access = np.maximum(rng.random((5, 7)) < 0.2, np.eye(5, 7))
    weights, shares = rng.dirichlet(np.full(7, 5)), rng.dirichlet(np.full(6, 3))[:5]
    sets = [np.array([number >> k & 1 for k in range(5)], bool) for number in range(1, 32)]
    short = [own.tolist() for own in sets if shares[own].sum() >= access[own].any(axis=0) @ weights]
    found = _beyond_reach(access, weights, shares)
    assert found.tolist() in short if short else found is None


def test_size_classes_take_their_own_part_of_the_pairs(monkeypatch):
    kept = AGENTS[(AGENTS["market_ids"] < 2) | AGENTS["agent_ids"].isin([30, 40, 50, 60])]
    model = {"agents": kept[["market_ids", "agent_ids"]], "pairs": PAIRS.drop(columns="availability")}
    expected = delta(**model)
    monkeypatch.setattr("admblp.design.layout.WORTH_A_CLASS", 0)
    assert len({size.agents for size in design_of(problem(**model)).layout.plan.classes}) > 1
    assert_allclose(delta(**model), expected, atol=1e-11)


def test_a_negative_budget_does_not_afford_everything():
    agents, poor = AGENTS.assign(income=50.0), AGENTS["agent_ids"] == AGENTS["agent_ids"].iloc[0]
    model = {"pairs": None, "pairwise": "log(1 - prices / income)"}
    with pytest.raises(DataError, match="divides price by a negative number for agent"):
        problem(agents=agents.assign(income=np.where(poor, -5, 50)), **model)
    products = PRODUCTS.assign(shares=PRODUCTS["shares"] / 5)
    found = [
        problem(products, agents=agents.assign(income=np.where(poor, low, 50)), **model)
        .evaluate({"psi[log(1-prices/income)]": 2.0})
        .own_elasticities()
        for low in (0, 1e-3)
    ]
    assert_allclose(*found, equal_nan=False)


def test_a_pair_column_among_the_demographics_is_sent_to_pairwise():
    with pytest.raises(DataError, match="'distance' is a column of the pairs"):
        problem(interactions={"x": "distance"})


def test_misnamed_choice_sets_are_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="'available' restricts no one"):
        problem(pairs=PAIRS.fillna(1.0).rename(columns={"availability": "available"}))
    with pytest.warns(UserWarning, match="'availability' restricts no one"):
        problem(pairs=None, pairwise="abs(spot - site)", agents=AGENTS.assign(availability=0.5))
