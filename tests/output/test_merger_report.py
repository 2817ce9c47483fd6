"""The report's merger section holds the library's figures, and one command writes it."""

import html
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import admblp
from admblp.results.spreadsheets import write_table
from tests.support.case import ALPHA, MERGED, Logit, case, same
from tests.support.command_line import run

PRODUCTS = case(rho=0.0)


def rows(page, heading):
    """The cells of the table under a heading, by each row's name."""
    table = page.split(f"<h3>{heading}")[1].split("</table>")[0]
    found = (re.findall(r"<t[hd][ >][^<]*<", line) for line in table.split("<tr>")[1:])
    cells = [[html.unescape(cell.partition(">")[2][:-1]) for cell in line] for line in found]
    return {line[0]: line[1:] for line in cells}


def test_one_command_turns_a_spreadsheet_into_the_report(tmp_path):
    sheet = PRODUCTS.assign(quantities=1e6 * PRODUCTS["shares"], margin=PRODUCTS["margin"][::9])
    write_table(sheet.drop(columns=["shares", "market_ids"]), tmp_path / "brands.xlsx")
    done = run(
        "fit", tmp_path / "brands.xlsx", "--margins", "margin", "--merge", "B,A", "-o", tmp_path, "--json"
    )
    assert done.code == 0 and done.json()["estimator"] == "calibration"
    page, truth = (tmp_path / "report.html").read_text("utf-8"), Logit(PRODUCTS, rho=0.0)
    prices, sold, parties = truth.prices(MERGED), truth.s, MERGED == "A"
    effects = rows(page, "Price effects")
    assert list(effects)[1:4] == ["A", "B", "The parties together"]
    rise = (sold * prices)[parties].sum() / (sold * truth.p)[parties].sum() - 1
    assert effects["The parties together"] == [f"{rise:.1%}"]
    harm = 1e6 * np.log((1 - sold.sum()) / (1 - truth.shares(prices).sum())) / ALPHA
    assert effects["Harm to consumers"] == [f"{harm:,.0f}"]
    hhi = 1e4 * sold @ same(MERGED) @ sold / sold.sum() ** 2
    assert rows(page, "Concentration")["HHI after, at the present shares"] == [f"{hhi:,.0f}"]
    saving = 1 - (truth.p - truth.markups(truth.p, MERGED)) / truth.costs
    assert rows(page, "Pricing pressure")["B3 (B)"][-1] == f"{saving[3]:.1%}"
    assert "Not available" not in page


@pytest.mark.slow
def test_the_manuals_model_file(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/mergers.md").read_text("utf-8")
    text = re.search(r"```toml\n(.*?)```", manual, re.S)[1].replace("[-1.2, -0.8]", "-1.0")
    table = eval(re.search(r"products = (pd.DataFrame.*?\n}\))", manual, re.S)[1])
    write_table(table, tmp_path / tomllib.loads(text)["data"]["products"])
    (tmp_path / "case.toml").write_text(text, encoding="utf-8")
    assert run("fit", tmp_path / "case.toml", "--no-report").code == 0
    folder = tmp_path / "case-results"
    fit, kept = admblp.load(folder / "result.admblp"), np.array([1, 1, 0, 1, 0, 0])
    remedy = fit.counterfactual(firm_ids=list("AAXACD"), cost_factor=1 - 0.03 * kept)
    for file, column, wanted in [
        ("birch-sold-products", "price", remedy.prices),
        ("merger-screens", "required_efficiency", fit.required_efficiency({"B": "A"})),
        ("candidate-market-mild", "price_rise", fit.hypothetical_monopolist("segment == 'mild'").price_rise),
        ("diversion-by-firm_ids", "B", fit.diversion(1, by="firm_ids")["B"]),
    ]:
        np.testing.assert_allclose(pd.read_csv(folder / f"{file}.csv")[column], wanted, rtol=1e-9)
    for setting, words in [
        ("estimate.method=cue", "takes the place of estimation"),
        ("counterfactuals.Merger.divest=['Dune']", "products of the firms that merge"),
    ]:
        assert words in run("check", tmp_path / "case.toml", "--set", setting).error()


@pytest.mark.slow
def test_an_estimated_merger_has_intervals_and_its_divestiture_beside_it(tmp_path):
    table = case(8).assign(w=lambda t: t.prices + np.random.default_rng(0).normal(0, 0.2, len(t)))
    table["shares"] *= np.exp(2 * (2.5 - table["prices"]))
    fit = admblp.Problem(table, instruments="w").fit()
    merged = table["firm_ids"].replace("B", "A")
    outcomes = {
        "remedy": fit.counterfactual(firm_ids=merged.mask(table["product_ids"] == "B3", "E"), markets=[2, 5]),
        "plain": fit.counterfactual(firm_ids=merged, markets=[2, 5]),
        "tax": fit.counterfactual(unit_tax=0.1),
    }
    admblp.write_report(fit, tmp_path / "report.html", counterfactuals=outcomes)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert re.findall(r"<h2[^>]*>(Merger[^<]*)", page) == ["Merger of A and B, in 2 of 8 markets"]
    effects = rows(page, "Price effects")
    assert effects["Change in price"] == ["plain", "remedy"]
    for cell, name in zip(effects["B"], ("plain", "remedy"), strict=True):
        own = outcomes[name].tidy("firms", "price_change").loc["B"]
        assert cell == f"{own.estimate:.1%} [{own.lower:.1%}, {own.upper:.1%}]"
    harm = float(effects["Harm to consumers per potential consumer"][0].split()[0])
    assert harm == pytest.approx(-outcomes["plain"].effects["surplus_change"], rel=1e-3)
