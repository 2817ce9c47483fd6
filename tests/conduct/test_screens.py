"""The merger screens, the report and model files follow the conduct and the firms that are named."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import admblp
from admblp.conduct import Bargaining, Bertrand, Cournot
from tests.output.test_merger_report import rows
from tests.support.case import ALPHA, FIRMS, MERGED, RHO, Logit, case, same
from tests.support.command_line import run

PRODUCTS, MERGER = case(), {"B": "A"}
PARAMS, TRUTH = {"beta[prices]": ALPHA, "rho": RHO}, Logit(PRODUCTS)
FIT = admblp.calibrate(PRODUCTS, PARAMS, nests="segment")
# The same firms in a column of their own, beside other `firm_ids`.
OWNED = PRODUCTS.assign(owner=FIRMS, firm_ids=FIRMS[::-1])


def cournot(firms):
    return -(same(firms) * np.linalg.inv(TRUTH.slopes(TRUTH.p)).T) @ TRUTH.s


SAVING = (cournot(MERGED) - cournot(FIRMS)) / (TRUTH.p - cournot(FIRMS))


def test_screens_take_the_observed_conduct():
    assert_allclose(FIT.required_efficiency(MERGER, observed_conduct=Cournot()), SAVING, atol=1e-12)
    test = FIT.hypothetical_monopolist("segment == 0", observed_conduct=Cournot())
    assert_allclose(test["profit_before"], (cournot(FIRMS) * TRUTH.s)[PRODUCTS["segment"] == 0].sum())
    for form in (False, True):
        named = FIT.upp(MERGER, multiproduct=form, observed_conduct=Bertrand(0.3))
        assert_allclose(named, FIT.upp(MERGER, multiproduct=form, observed_ownership=0.3))
    with pytest.raises(admblp.ModelError, match="not Cournot"):
        FIT.upp(MERGER, observed_conduct=Cournot())


def test_the_required_efficiency_undoes_a_merger_of_bargaining_manufacturers():
    chain = {"firm_ids": MERGER, "observed_conduct": Bargaining(weight=0.9)}
    fit = admblp.calibrate(PRODUCTS, {"beta[prices]": -3.0})
    saving = fit.required_efficiency(**chain)
    assert saving.max() > 1e-3
    assert_allclose(fit.counterfactual(cost_factor=1 - saving, **chain).prices, TRUTH.p, rtol=1e-9)


def test_the_report_follows_a_conduct_and_its_column_of_firms(tmp_path):
    with pytest.warns(UserWarning, match="The model misses"):
        fit = admblp.calibrate(OWNED, PARAMS, elasticity=-5, nests="segment")
    outcome = fit.counterfactual(firm_ids=MERGER, observed_conduct=Cournot("owner"))
    admblp.write_report(fit, tmp_path / "report.html", counterfactuals={"Merger": outcome})
    page = (tmp_path / "report.html").read_text("utf-8")
    moved = TRUTH.slopes(TRUTH.p) @ (TRUTH.p * (FIRMS == "A"))
    assert rows(page, "Diversion")["B"][0] == f"{-moved[FIRMS == 'B'].sum() / moved[FIRMS == 'A'].sum():.1%}"
    assert rows(page, "Pricing pressure")["B3 (B)"][-1] == f"{SAVING[3]:.1%}"
    assert "The model misses" in page.split("<h3>Summary")[0]


def test_a_model_file_does_too(tmp_path):
    OWNED.to_csv(tmp_path / "brands.csv", index=False)
    conduct = 'observed_conduct = { model = "cournot", ownership = "owner" }'
    (tmp_path / "case.toml").write_text(
        f"""
        [data]
        products = "brands.csv"
        [model]
        nests = "segment"
        [calibrate]
        params = {{ "beta[prices]" = {ALPHA}, rho = {RHO} }}
        [counterfactuals.merger]
        merge = ["A", "B"]
        divest = ["B3"]
        screens = true
        {conduct}
        [candidate_markets.all]
        products = "segment >= 0"
        {conduct}
        """,
        encoding="utf-8",
    )
    assert run("fit", tmp_path / "case.toml", "--no-report").code == 0
    folder, after = tmp_path / "case-results", np.where(np.arange(10) == 3, "X", MERGED)
    saving = (cournot(after) - cournot(FIRMS)) / (TRUTH.p - cournot(FIRMS))
    assert_allclose(pd.read_csv(folder / "merger-screens.csv")["required_efficiency"], saving, atol=1e-9)
    test = pd.read_csv(folder / "candidate-market-all.csv")
    assert_allclose(test["profit_before"], cournot(FIRMS) @ TRUTH.s)


@pytest.mark.parametrize("method", ["counterfactual", "upp", "required_efficiency"])
def test_a_misspelt_buyer_is_no_silent_merger_without_effect(method, recwarn):
    getattr(FIT, method)(firm_ids={"A": "AB", "B": "AB"})
    assert not recwarn
    with pytest.warns(UserWarning, match="only renames B to a"):
        getattr(FIT, method)(firm_ids={"B": "a"})
