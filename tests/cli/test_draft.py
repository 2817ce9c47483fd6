"""Which columns a drafted model takes as regressors."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import admblp
from admblp.cli.draft import draft


def linear(table):
    return tomllib.loads(draft(table, "data.csv", {}))["model"]["linear"]


def test_ids_other_prices_and_outcomes_are_no_regressors():
    rng = np.random.default_rng(0)
    named = [
        "BrandCode",
        "store_no",
        "nest",
        "lprice",
        "MSRP",
        "unit_cost",
        "logmove",
        "profit",
        "dollar_sales",
    ]
    table = pd.DataFrame(
        rng.uniform(1, 2, (60, 13)), columns=["Price", "share", "width", "acidity", *named]
    ).assign(
        market=np.arange(60) // 6,
        counter=np.arange(60),
        euros=lambda t: 0.9 * t["Price"],
        y=lambda t: np.log(t["share"]),
        inches=lambda t: t["width"] / 2.54,
        patchy=lambda t: t["acidity"].where(t.index > 0) ** 2,
    )
    assert linear(table) == "1 + prices + width + acidity"
    assert "prices or costs: lprice, MSRP, unit_cost, euros" in draft(table, "data.csv", {})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["nevo", "autos", "petrin"])
def test_drafts_for_the_classic_data_run_and_slope_downward(name):
    pytest.importorskip("pyblp")
    table = getattr(admblp.datasets, name)()[0]
    fit = admblp.Problem(table, linear=linear(table)).fit(progress=False)
    assert fit.converged and fit.tidy().loc["beta[prices]", "upper"] < 0
    assert not {"beta[q]", "beta[households]", "beta[car_ids]", "beta[quarter]"} & set(fit.labels)


def test_a_draft_holds_back_what_it_cannot_place():
    rng, rows = np.random.default_rng(0), np.arange(60)
    table = pd.DataFrame(rng.uniform(1, 2, (60, 4)), columns=["price", "boxes", "sugar", "Margin"])
    table = table.assign(year=rows // 6, maker=rows % 6, region=rows % 2)
    text = draft(table, "data.csv", {})
    assert linear(table) == "1 + prices" and "Other numeric columns: boxes, sugar" in text
    assert 'each firm has one "region"' in text and 'one "year"' not in text
    assert '# margins = "Margin"' in text
    assert linear(table.rename(columns={"boxes": "Units_Sold"})) == "1 + prices + sugar"
