"""Small-sample corrections and two-way clusters, against closed forms and by simulation."""

import numpy as np
import pytest
from scipy import stats

import admblp
from admblp import Vcov
from admblp.gmm.inference.small_samples import rows_worth
from tests.support.panels import instrumented, panel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PRICE = "beta[prices]"


def rates(fits):
    rows = [(*fit.tidy().loc[PRICE, ["lower", "upper"]], fit.j_test.pvalue) for fit in fits]
    lower, upper, p = np.transpose(rows)
    return np.mean((lower < -1) & (upper > -1)), np.mean(p < 0.05)


def few(seed=0):
    return admblp.Problem(instrumented(seed, 24, 15, 10), linear="prices")


def test_intervals_cover_with_few_clusters():
    covered, rejected = rates(few(seed).fit(vcov=Vcov(cluster="market_ids")) for seed in range(150))
    assert 0.90 < covered < 0.99 and rejected < 0.1


def test_intervals_cover_in_a_short_panel():
    tables = (instrumented(seed, 2, 180, 4, effects=0.3) for seed in range(150))
    covered, rejected = rates(admblp.Problem(t, linear="prices", absorb="product_ids").fit() for t in tables)
    assert 0.90 < covered < 0.99 and rejected < 0.1


@pytest.mark.parametrize("method", ["1s", "2s", "iterated", "cue"])
def test_few_clusters_follow_hwang(method):
    plain, fit = (few().fit(method, vcov=Vcov("market_ids", small_sample=own)) for own in (False, "auto"))
    j, q = plain.j_test
    dof = 23 if method == "1s" else 23 - q
    factor = (24 + j * (method != "1s")) / dof
    assert fit.params.equals(plain.params) and fit.j_test.statistic == j
    assert fit.se[PRICE] == pytest.approx(plain.se[PRICE] * np.sqrt(factor), rel=0.005)
    row = fit.tidy(0.9).loc[PRICE]
    assert row.upper - row.estimate == pytest.approx(stats.t.ppf(0.95, dof) * row.se)
    assert fit.j_test.pvalue == pytest.approx(stats.f.sf(j * (24 - q) / (24 * q), q, 24 - q), abs=0.005)
    assert fit.wald({PRICE: row.upper}).pvalue == pytest.approx(0.1)
    joint = fit.wald({PRICE: -1, "beta[1]": 0})
    assert joint.pvalue == pytest.approx(stats.f.sf(joint.statistic * (dof - 1) / (2 * dof), 2, dof - 1))
    assert "small sample" in fit.summary() and "small sample" not in plain.summary()
    assert "small sample" in str(admblp.compare([fit]))


def test_with_nearly_as_many_moments_as_clusters_the_variance_is_the_weights_own():
    table = instrumented(0, 24, 15, 20)
    fit = admblp.Problem(table, linear="prices").fit(vcov=Vcov("market_ids"))
    ones = np.ones(len(table))
    slope = np.column_stack([table.filter(like="demand_instruments"), ones]).T @ np.c_[ones, table["prices"]]
    plain = len(table) * np.linalg.inv(slope.T @ fit.weights @ slope)
    np.testing.assert_allclose(fit.cov, plain * (24 + fit.objective) / 4, rtol=0.01)


def test_a_few_rows_that_dominate_the_variance_are_warned_of():
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(20_000, 3)) @ rng.normal(size=(3, 5))
    assert rows_worth(normal) == pytest.approx(20_000, rel=0.03)
    assert rows_worth(normal * rng.normal(size=(20_000, 1))) == pytest.approx(20_000 / 3, rel=0.1)

    table = instrumented(0, 24, 15, 10)
    skewed = table.assign(**{name: own**3 for name, own in table.filter(like="demand_instruments").items()})
    for own, warned in ((table, False), (skewed, True)):
        codes = [caution.code for caution in admblp.Problem(own, linear="prices").fit().warnings]
        assert ("heavy-tailed-moments" in codes) == warned


def test_auto_leaves_a_large_sample_alone():
    problem = admblp.Problem(panel(), linear="x + prices")
    auto, never, always = (problem.fit(vcov=Vcov(small_sample=own)) for own in ("auto", False, True))
    assert auto.tidy().equals(never.tidy()) and auto.tidy().equals(problem.fit().tidy())
    assert 1 < always.se[PRICE] / never.se[PRICE] < 1.05
    with pytest.raises(admblp.ModelError, match="small_sample"):
        Vcov(small_sample="no")


def widening(table, cluster=None, **model):
    problem = admblp.Problem(table, **model)
    plain, fit = (problem.fit("1s", vcov=Vcov(cluster, small_sample=own)) for own in (False, True))
    return (fit.se[PRICE] / plain.se[PRICE]) ** 2


def test_effects_spend_freedom_unless_nested_in_the_clusters_or_seen_once():
    table, model = instrumented(0, 2, 180, 4), {"linear": "prices", "absorb": "product_ids"}
    assert widening(table, **model) == pytest.approx(2, rel=0.01)
    assert widening(table, "product_ids", **model) == pytest.approx(1, rel=0.01)
    assert widening(table, linear="prices", absorb="product_ids + firm_ids") == pytest.approx(2, rel=0.01)
    single = table.assign(product_ids=table.product_ids.where(table.product_ids < 90, table.index + 1000))
    assert widening(single, **model) == pytest.approx(2, rel=0.01)


def test_clusters_that_effects_fit_exactly_do_not_count():
    table = instrumented(0, 60, 15, 3)
    table["item"] = table.product_ids.where(table.market_ids < 10, table.index + 1000)
    full, kept = (
        admblp.Problem(own, linear="prices", absorb="item") for own in (table, table[table.market_ids < 10])
    )
    vcov = Vcov("market_ids")
    expected = kept.fit("1s", vcov=vcov).tidy()
    np.testing.assert_allclose(full.frac(vcov=vcov).tidy(), expected, rtol=1e-5)
    for method, dof in (("1s", 9), ("2s", 7)):
        fit, alone = full.fit(method, vcov=vcov), kept.fit(method, vcov=vcov)
        assert fit.reference.dof == alone.reference.dof == dof
        assert fit.se[PRICE] == pytest.approx(alone.se[PRICE], rel=0.1)
    assert full.s_test({PRICE: -1}, vcov=vcov).spare == kept.s_test({PRICE: -1}, vcov=vcov).spare


@pytest.mark.parametrize(
    ("event", "vcov", "warned"),
    [
        ("market_ids == 3", Vcov("market_ids"), True),
        ("market_ids == 3", Vcov(["product_ids", "market_ids"]), True),
        ("market_ids == 3 and product_ids == 2", "robust", True),
        ("market_ids == 3 and product_ids == 2", "unadjusted", False),
        ("market_ids == 3", "robust", False),
        ("market_ids < 8", Vcov("market_ids"), False),
    ],
)
def test_a_coefficient_that_one_cluster_determines_is_named(event, vcov, warned):
    table = instrumented(0, 24, 15, 3).assign(event=lambda t: 1.0 * t.eval(event))
    fit = admblp.Problem(table, linear="prices + event", absorb="product_ids").fit(vcov=vcov)
    named = ["beta[event]" in own for own in fit.warnings if own.code == "rests-on-one-cluster"]
    assert named == [True] * warned


def test_dummies_spend_freedom_as_effects_do():
    table = instrumented(0, 3, 30, 4)
    assert widening(table, linear="prices + C(product_ids)") == pytest.approx(1.5, rel=0.02)
    assert widening(table, "product_ids", linear="prices + C(product_ids)") == pytest.approx(30 / 29)


def test_unadjusted_errors_say_that_they_are_not_corrected():
    problem = admblp.Problem(instrumented(0, 2, 180, 4), linear="prices", absorb="product_ids")
    assert "small-sample-unadjusted" in [own.code for own in problem.fit(vcov="unadjusted").warnings]


def test_clusters_of_very_unequal_size_are_warned_of():
    fit = admblp.Problem(panel(), linear="x + prices").fit("1s", vcov=Vcov(np.arange(360).clip(0, 60)))
    assert "unequal-clusters" in [own.code for own in fit.warnings]


def crossed():
    rng, (market, product) = np.random.default_rng(0), np.divmod(np.arange(360), 15)
    w, xi = (
        rng.normal(size=(2, 360)) + rng.normal(size=(2, 24))[:, market] + rng.normal(size=(2, 15))[:, product]
    )
    table = instrumented(0, 24, 15, 1).assign(demand_instruments0=w, prices=6 + 0.5 * w + 0.1 * xi)
    powers = np.exp(0.3 * xi - table.prices)
    return table.assign(shares=powers / (1 + powers.groupby(market).transform("sum")))


def test_two_way_clusters_add_both_ways_and_take_out_their_crossing():
    problem, both = admblp.Problem(crossed(), linear="prices"), ["market_ids", "product_ids"]

    def cov(cluster):
        return problem.fit("1s", vcov=Vcov(cluster, small_sample=False)).cov

    np.testing.assert_allclose(cov(both), cov(both[0]) + cov(both[1]) - cov(None), rtol=1e-8)
    np.testing.assert_allclose(problem.frac(vcov=Vcov(both, small_sample=False)).cov, cov(both), rtol=1e-8)
    np.testing.assert_allclose(cov(["product_ids", "firm_ids"]), cov(["firm_ids"]))
    np.testing.assert_allclose(cov(list(crossed().market_ids.astype(str))), cov("market_ids"))
    fit = problem.fit(vcov=Vcov(both))
    assert fit.vcov == "clustered by market_ids and product_ids" and 5 < fit.reference.dof < 40
    with pytest.raises(admblp.DataError, match="list of two"):
        cov([*both, "firm_ids"])


def test_any_model_clusters_in_two_ways():
    table = crossed()

    def variance(cluster):
        vcov = Vcov(cluster, small_sample=False)
        fit = admblp.gmm.fit(lambda mean, data: (data["prices"] - mean)[:, None], 0.0, table, "2s", vcov=vcov)
        return fit.cov.iloc[0, 0]

    errors = (table.prices - table.prices.mean()).to_numpy().reshape(24, 15)
    expected = np.sum(errors.sum(0) ** 2) + np.sum(errors.sum(1) ** 2) - np.sum(errors**2)
    assert variance(["market_ids", "product_ids"]) == pytest.approx(expected / 360**2)


def test_frac_and_the_s_test_are_corrected_too():
    problem, vcov = few(), Vcov("market_ids")
    np.testing.assert_allclose(problem.frac(vcov=vcov).tidy(), problem.fit("1s", vcov=vcov).tidy(), rtol=1e-6)
    test = problem.s_test({PRICE: -1}, vcov=vcov)
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic * 14 / 240, 10, 14), abs=0.005)


def test_corrections_are_saved(tmp_path):
    fit = few().fit(vcov=Vcov("market_ids"), fixed={"beta[1]": 0.0}, bounds={PRICE: (-1.001, 0)})
    fit.save(tmp_path / "fit.admblp")
    again = admblp.load(tmp_path / "fit.admblp")
    assert again.summary() == fit.summary() and again.lm_test().pvalue == fit.lm_test().pvalue
    assert again.integration_error.equals(fit.integration_error)
