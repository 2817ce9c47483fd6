"""Each error names the cause, the place and the remedy."""

import numpy as np
import pytest

import admblp
from admblp import DataError, ModelError
from tests.support import unbalanced
from tests.support.unbalanced import MODEL

PRODUCTS, AGENTS = unbalanced.tables()
TOTALS = PRODUCTS.groupby("market_ids")["shares"].transform("sum")


def cell(name, value, table=PRODUCTS):
    return table.assign(**{name: table[name].astype(object).where(table.index != 3, value)})


CASES = {
    "zero share": ({"products": cell("shares", 0.0)}, DataError, r"zero in row 3 \(market m0\).*zero_shares"),
    "negative share": ({"products": cell("shares", -0.1)}, DataError, "negative in row 3"),
    "missing share": ({"products": cell("shares", np.nan)}, DataError, "'shares'.*missing.*row 3"),
    "percentages": ({"products": PRODUCTS.assign(shares=PRODUCTS["shares"] * 100)}, DataError, "percentages"),
    "no outside good": (
        {"products": PRODUCTS.assign(shares=PRODUCTS["shares"] / TOTALS)},
        DataError,
        "no outside good",
    ),
    "one full market": ({"products": cell("shares", 0.99)}, DataError, "one or more.* markets m0"),
    "infinite": ({"products": cell("x", np.inf)}, DataError, "'x'.*infinite in row 3"),
    "stray text": ({"products": cell("x", "n/a")}, DataError, "must hold numbers.*'n/a' in row 3"),
    "missing instrument": (
        {"products": cell("demand_instruments2", np.nan)},
        DataError,
        "demand_instruments2.*row 3",
    ),
    "missing market": ({"products": cell("market_ids", None)}, DataError, "'market_ids'.*missing in row 3"),
    "missing effect": ({"products": cell("region", None)}, DataError, "'region'.*missing in row 3"),
    "missing demographic": (
        {"agents": cell("income", np.nan, AGENTS)},
        DataError,
        "'income' in the agents.*row 3",
    ),
    "undefined term": ({"linear": "0 + prices + log(x)"}, DataError, r"log\(x\).*logarithm"),
    "misspelt": ({"linear": "0 + price + x"}, DataError, "Did you mean 'prices'"),
    "no agents": ({"agents": AGENTS[AGENTS["market_ids"] != "m7"]}, DataError, "no agents in markets m7"),
    "few nodes": ({"agents": AGENTS.drop(columns="nodes1")}, DataError, "lack nodes1"),
    "light agents": ({"agents": AGENTS.assign(weights=1e-4)}, DataError, "weights sum to less"),
    "no demographics": ({"agents": None}, ModelError, "need demographics"),
    "few instruments": (
        {"instruments": "demand_instruments0"},
        ModelError,
        "fewer instruments than parameters: 2 moments for 6",
    ),
    "no instruments": ({"instruments": ""}, ModelError, "prices need excluded instruments"),
    "price as instrument": ({"instruments": "I(prices**2)"}, ModelError, "use an endogenous column"),
    "collinear regressors": (
        {"linear": "0 + prices + x + I(2*x)"},
        ModelError,
        r"'I\(2\*x\)' is a combination of 'x'",
    ),
    "collinear instruments": (
        {"products": PRODUCTS.assign(demand_instruments9=PRODUCTS["x"] + PRODUCTS["demand_instruments1"])},
        ModelError,
        "'demand_instruments9' is a combination of 'x', 'demand_instruments1'",
    ),
    "wiped out": ({"linear": "0 + prices + firm_ids"}, ModelError, "wipe out firm_ids"),
    "code in a formula": ({"linear": "prices + I(open('x'))"}, ModelError, "not allowed in linear"),
    "two-sided formula": ({"linear": "shares ~ prices"}, ModelError, "no '~'"),
    "unknown distribution": ({"distributions": {"x": "lognorm"}}, ModelError, "Did you mean 'lognormal'"),
    "unknown default": ({"columns": {"market_id": "region"}}, ModelError, "Did you mean 'market_ids'"),
}


@pytest.mark.parametrize(("changes", "error", "message"), CASES.values(), ids=CASES)
def test_bad_problem(changes, error, message):
    with pytest.raises(error, match=message):
        admblp.Problem(**{"products": PRODUCTS, "agents": AGENTS} | MODEL | changes).fit()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"start": {"sigma[price]": 1}}, ModelError, r"Unknown parameter.*Did you mean 'sigma\[prices\]'"),
        ({"start": {"sigma[x]": np.nan}}, ModelError, "finite number"),
        ({"start": [1, 2]}, ModelError, "must map labels"),
        ({"bounds": {"sigma[x]": (1, 0)}}, ModelError, r"\(low, high\)"),
        ({"fixed": {"sigma[x]": 2}, "bounds": {"sigma[x]": (0, 1)}}, ModelError, "outside"),
        ({"vcov": admblp.Vcov(cluster="clustering_ids")}, DataError, "'clustering_ids'.*missing in row 3"),
        ({"vcov": admblp.Vcov(cluster="regoin")}, DataError, "Did you mean 'region'"),
        ({"vcov": "clustered"}, ModelError, "cluster='column'"),
        ({"method": "3s"}, ModelError, "Unknown method"),
        ({"optimizer": "bfgs"}, ModelError, "Did you mean 'lbfgs'"),
        ({"weights": np.eye(3)}, ModelError, "9 × 9"),
        ({"weights": -np.eye(9)}, ModelError, "positive definite"),
        ({"starts": 0}, ModelError, "at least 1"),
    ],
)
def test_bad_options(options, error, message):
    problem = admblp.Problem(cell("clustering_ids", None), agents=AGENTS, **MODEL)
    with pytest.raises(error, match=message):
        problem.fit(**options)


def test_evaluate_needs_every_nonlinear_parameter():
    with pytest.raises(ModelError, match=r"no value for sigma\[x,prices\]"):
        admblp.Problem(PRODUCTS, agents=AGENTS, **MODEL).evaluate({"sigma[prices]": 1.0})


def test_the_users_table_is_left_alone():
    table = PRODUCTS.rename(columns={"shares": "s"})
    before = table.copy()
    admblp.Problem(table, agents=AGENTS, columns={"shares": "s"}, **MODEL)
    assert table.equals(before)
