"""Calibration recovers the parameters behind its targets, and says what it cannot."""

import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import admblp
from admblp import DataError, ModelError, calibrate
from tests.support.case import ALPHA, MERGED, RHO, Logit, case

pytestmark = pytest.mark.filterwarnings("ignore:The targets barely identify")
PRODUCTS, PLAIN = case(), case(rho=0.0)
TRUTH, INSIDE = Logit(PRODUCTS), PRODUCTS["shares"].sum()
SLOPES = TRUTH.slopes(TRUTH.p)
ELASTICITY, DIVERSION = np.sum(SLOPES @ TRUTH.p) / INSIDE, -SLOPES[3, 0] / SLOPES[0, 0]


def margins(*rows, table=PRODUCTS):
    return table["margin"].iloc[list(rows)]


def of_sales(table):
    return table.assign(shares=table["shares"] / table.groupby("market_ids")["shares"].transform("sum"))


def test_one_margin_gives_the_logits_closed_form():
    fit = calibrate(PLAIN.drop(columns="market_ids"), margins={"B3": 0.4})
    assert_allclose(fit.params["beta[prices]"], -1 / (0.4 * PLAIN.prices[3] * (1 - PLAIN.shares[3:5].sum())))
    assert isinstance(fit, admblp.Fit) and fit.converged and fit.se.isna().all()
    assert_allclose(fit.targets.loc["margin of B3"], 0.4)
    assert "no standard errors" in fit.summary()


@pytest.mark.parametrize(
    "targets",
    [
        {"margins": margins(0, 9)},
        {"margins": "margin"},
        {"margins": margins(3), "elasticity": ELASTICITY},
        {"params": {"beta[prices]": ALPHA}, "diversions": {("A0", "B3"): DIVERSION}},
        {"margins": margins(0, 9), "elasticity": ELASTICITY, "outside_share": "unknown"},
        {"margins": margins(0), "elasticity": ELASTICITY, "diversions": {(1, "A0", "B3"): DIVERSION}}
        | {"outside_share": "unknown"},
    ],
)
def test_any_mix_recovers_a_nested_logit_and_its_merger(targets):
    table = of_sales(PRODUCTS) if "outside_share" in targets else PRODUCTS
    fit = calibrate(table, nests="segment", **targets)
    assert_allclose(
        [*fit.params[["beta[prices]", "rho"]], *fit.outside_share], [ALPHA, RHO, 1 - INSIDE], 1e-8
    )
    assert_allclose(fit.counterfactual(firm_ids={"B": "A"}).prices, TRUTH.prices(MERGED), rtol=1e-8)


def test_quantities_give_each_markets_size():
    table = case(3, rho=0.0)
    sold = table.assign(quantities=table["shares"] * 1000 * table["market_ids"]).drop(columns="shares")
    fit = calibrate(sold, margins=margins(0, 9, 13, 25, table=table))
    assert_allclose(fit.design.table["market_size"], 1000 * table["market_ids"], rtol=1e-8)


def test_diversion_between_firms_and_profit_weights():
    model = {"nests": "segment", "ownership": {("A", "B"): 0.3}}
    true = calibrate(PRODUCTS, {"beta[prices]": ALPHA, "rho": RHO}, **model)
    assert true.markups()[0] > TRUTH.p[0] - TRUTH.costs[0]
    ratios = true.diversion(1, by="firm_ids").loc[["A"], ["B", "outside"]]
    fit = calibrate(
        PRODUCTS, margins=true.markups(relative=True)[:1], diversions=ratios, by="firm_ids", **model
    )
    assert_allclose(fit.params, true.params, rtol=1e-8)


@pytest.mark.slow
def test_random_tastes_of_simulated_markets_are_recovered():
    table = case(2).drop(columns=["prices", "shares"]).assign(x=np.linspace(-2, 2, 20) % 1.7)
    truth = {"sigma[x]": 1.2, "beta[1]": 1.0, "beta[prices]": -1.5}
    model = {"random": "x", "integration": admblp.Integration("product", 5)}
    made = admblp.simulation.simulate(table, truth, xi=0.0, costs=1 + table["margin"], **model)
    fit = calibrate(made.products, margins=(1 - made.costs / made.products["prices"])[::4], **model)
    assert_allclose(fit.params, made.truth, rtol=1e-7)


def test_more_targets_than_unknowns_are_matched_in_relative_errors():
    wanted = margins(0, 3, 9, table=PLAIN) * [1.25, 1, 0.9]
    with pytest.warns(UserWarning, match="misses margin of A0"):
        fit = calibrate(PLAIN, margins=wanted)
    ratios = margins(0, 3, 9, table=PLAIN) / wanted
    assert_allclose(fit.params["beta[prices]"], ALPHA * (ratios @ ratios) / ratios.sum(), rtol=1e-8)


def test_a_nesting_parameter_is_kept_in_its_range():
    with pytest.warns(UserWarning, match="rho is at an end|The model misses"):
        fit = calibrate(PLAIN, margins=margins(0, 9, table=PLAIN) * [0.98, 1], nests="segment")
    assert fit.params["rho"] == 0 and fit.converged
    assert [own.code for own in fit.warnings] == ["calibrated-at-bound", "targets-missed"]


def test_targets_that_barely_fix_a_parameter_are_warned_of():
    fit = calibrate(of_sales(PRODUCTS), margins=margins(0, 9), elasticity=ELASTICITY, nests="segment")
    assert "weakly-calibrated" in [own.code for own in fit.warnings]


def test_a_second_exact_match_is_named():
    agents = pd.DataFrame({"income": [-1.0, -0.2, 1.2], "weights": 1 / 3})
    model = {"interactions": {"segment": "income"}, "agents": agents}
    true = calibrate(PLAIN, {"beta[prices]": ALPHA, "pi[segment,income]": 1.0}, **model)
    with pytest.warns(UserWarning, match=r"just as well by pi\[segment,income\] = -"):
        calibrate(PLAIN, {"beta[prices]": ALPHA}, diversions=true.diversion(1).loc[["A2"], ["B4"]], **model)


def test_ranges_span_the_calibrations_at_their_ends_and_are_saved(tmp_path):
    table, ends = of_sales(PLAIN), [(0.3, 0.4), (-1.2, -0.8)]
    calibrate(table, margins={"A0": ends[0]}, elasticity=ends[1]).save(tmp_path / "case.admblp")
    fit = admblp.load(tmp_path / "case.admblp")
    each = [calibrate(table, margins={"A0": m}, elasticity=e) for m, e in itertools.product(*ends)]
    for found, values in [
        (fit.tidy(), [own.params for own in each]),
        (fit.required_efficiency({"B": "A"}, se=True), [own.required_efficiency({"B": "A"}) for own in each]),
        (
            fit.counterfactual(firm_ids={"B": "A"}).tidy(),
            [own.counterfactual(firm_ids={"B": "A"}).effects for own in each],
        ),
    ]:
        assert_allclose(found[["lower", "upper"]].T, [np.min(values, 0), np.max(values, 0)], 1e-7, 1e-10)
        assert found["se"].isna().all()
    assert_allclose(fit.targets["fitted"], [0.35, -1.0])
    assert "Calibration" in admblp.compare(fit).to_text()
    with pytest.raises(ModelError, match="no sampling error"):
        fit.bootstrap()


def test_many_ranges():
    table = PLAIN.assign(low=0.9 * PLAIN["margin"], high=1.1 * PLAIN["margin"])
    found = calibrate(table, margins=("low", "high")).tidy().loc["beta[prices]"]
    assert_allclose(found[["lower", "estimate", "upper"]], [ALPHA / 0.9, ALPHA, ALPHA / 1.1], rtol=1e-7)


@pytest.mark.parametrize(
    ("table", "options", "error", "words"),
    [
        (PLAIN, {}, ModelError, r"do not identify beta\[prices\]"),
        (PLAIN, {"margins": margins(0), "nests": "segment"}, ModelError, r"identify rho, beta\[prices\]"),
        (of_sales(PLAIN), {"margins": margins(0, 1)}, ModelError, r"beta\[prices\], the outside share"),
        (of_sales(PLAIN), {"margins": {"A0": 0.2, "E9": 0.5}}, ModelError, "outside share would have to be"),
        (PLAIN, {"margins": pd.Series({2: 1.2, 4: 0.3, 7: 0.0})}, DataError, "do not in rows 2, 7"),
        (PLAIN, {"margins": {"A0": 35}}, DataError, "percentages"),
        (PLAIN, {"margins": {"Z": 0.3}}, DataError, "unknown product 'Z'"),
        (PLAIN, {"elasticity": 1.2}, ModelError, "negative"),
        (PLAIN, {"diversions": {("A", "B"): 0.2}}, DataError, "name their column in `by`"),
        (PLAIN, {"margins": "margin", "instruments": "segment"}, ModelError, "takes no instruments"),
        (PLAIN, {"params": {"rho": 1.0}, "nests": "segment"}, ModelError, "below 1"),
    ],
)
def test_what_cannot_be_calibrated_is_named(table, options, error, words):
    with pytest.raises(error, match=words):
        calibrate(table, **options)


def test_a_calibrated_merger_compiles_nothing(compilations):
    with compilations() as seen:
        fit = calibrate(of_sales(PRODUCTS), margins=margins(0, 9), elasticity=ELASTICITY, nests="segment")
        fit.counterfactual(firm_ids={"B": "A"})
    assert not seen


@pytest.mark.slow
def test_a_calibrated_merger_takes_under_a_second():
    program = """
import sys, time, admblp
from tests.support.case import case
table, start = case(), time.thread_time()
admblp.calibrate(table, margins=table.margin[::9], nests="segment").counterfactual(firm_ids={"B": "A"})
print(time.thread_time() - start, "scipy.optimize" in sys.modules)"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    seconds, imported = done.stdout.split()
    assert float(seconds) < 1 and imported == "False"
