import numpy as np
import pandas as pd
import pytest

import admblp
from admblp.estimation.identification.strength import TITLE, first_stages

ROWS = 600


def make_products(strength):
    rng = np.random.default_rng(0)
    x, u, *z = rng.normal(size=(5, ROWS))
    prices = 2 + strength * (z[0] + z[1]) + x + u * (1 + np.abs(z[0]))
    columns = {
        "market_ids": np.arange(ROWS) // 10,
        "x": x,
        "prices": prices,
        "shares": rng.uniform(0.01, 0.05, ROWS),
    }
    return pd.DataFrame(columns | {f"demand_instruments{k}": values for k, values in enumerate(z)})


def residuals(y, x):
    return y - x @ np.linalg.lstsq(x, y, rcond=None)[0]


@pytest.mark.parametrize("absorb", [None, "market_ids"])
@pytest.mark.parametrize("clustered", [False, True])
def test_the_statistics_follow_their_definitions(absorb, clustered):
    products = make_products(0.5)
    side = admblp.Problem(products, linear="1 + x + prices", absorb=absorb)._design.demand
    groups = products["market_ids"].to_numpy() if clustered else np.arange(ROWS)
    own = np.column_stack(
        [pd.get_dummies(products["market_ids"]) if absorb else np.ones(ROWS), products["x"]]
    )
    z = residuals(products.filter(like="instruments").to_numpy(), own)
    other = products["demand_instruments2"] + np.random.default_rng(1).normal(size=ROWS)
    columns = {"prices": products["prices"].to_numpy(), "other": other.to_numpy()}
    prices, other = (residuals(values, own) for values in columns.values())
    spare = ROWS - own.shape[1] - 3

    def effective(y):
        scores = pd.DataFrame(z * residuals(y, z)[:, None]).groupby(groups).sum().to_numpy()
        noise = np.trace(np.linalg.solve(z.T @ z, scores.T @ scores)) * ROWS / spare
        return np.sum((y - residuals(y, z)) ** 2) / noise

    fitted, left = other - residuals(other, z), np.sum(residuals(prices, z) ** 2)
    expected = {
        "partial R²": 1 - left / (prices @ prices),
        "F": (prices @ prices - left) / 3 / (left / spare),
        "effective F": effective(prices),
        "conditional F": effective(prices - other * (fitted @ prices) / (fitted @ other)) * 3 / 2,
    }
    table = first_stages(side, columns, groups if clustered else None)
    assert table.loc["prices"].to_dict() == pytest.approx(expected, rel=1e-9)


def test_two_columns_cannot_share_one_instrument_and_an_exogenous_one_has_no_strength():
    products = make_products(1.0)
    side = admblp.Problem(products, linear="1 + x + prices")._design.demand
    prices = products["prices"].to_numpy()
    twin = prices + np.random.default_rng(1).normal(size=ROWS)
    table = first_stages(side, {"prices": prices, "twin": twin, "x": 2 * products["x"].to_numpy()})
    assert (table["F"].iloc[:2] > 50).all() and (table["conditional F"] < 5).all()
    assert not table.loc["x"].any()


@pytest.mark.parametrize(("strength", "weak"), [(1.0, False), (0.05, True)])
def test_a_weak_first_stage_points_to_the_s_test(strength, weak):
    fit = admblp.Problem(make_products(strength), linear="1 + x + prices").fit("1s")
    assert (fit.tables[TITLE].loc["beta[prices]", "conditional F"] < 10) == weak
    assert any("s_test" in text and "beta[prices]" in text for text in fit.warnings) == weak
    assert TITLE in fit.summary()


def test_a_nonlinear_parameter_is_judged_by_its_jacobian_column(nevo_problem):
    fit = nevo_problem.fit("1s")
    values = fit.params.drop("beta[prices]").to_dict()
    up, down = (
        nevo_problem.evaluate(values | {"sigma[1]": values["sigma[1]"] + h}).delta for h in (1e-5, -1e-5)
    )
    expected = first_stages(nevo_problem._design.demand, {"column": (up - down).to_numpy()})
    assert fit.tables[TITLE].loc["sigma[1]", "F"] == pytest.approx(expected["F"].item(), rel=1e-5)
    assert set(fit.tables[TITLE].index) == set(nevo_problem.labels)
