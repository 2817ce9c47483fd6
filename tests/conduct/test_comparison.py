"""The Rivers-Vuong test, against published values, pyRVtest and finite differences."""

import numpy as np
import pandas as pd
import pytest

import admblp
from admblp.analysis.conduct.strength import critical_values
from admblp.conduct import Bertrand, Competitive, Cournot, Monopoly, Vertical
from admblp.design.linear.effects import demean
from benchmarks import conduct as nevo
from benchmarks import models
from benchmarks.monte_carlo import conduct as study

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(costs|margins) are negative", "ignore:The instruments are weak"
)
PAIR = {"bertrand": Bertrand(), "monopoly": Monopoly()}
OPTIONS = {"costs": "1 + w", "instruments": study.MOVERS}


@pytest.fixture(scope="module")
def data():
    return study._midway(0)


@pytest.fixture(scope="module")
def fit(data):
    return data.problem().fit("1s")


def test_nevos_values():
    test = nevo.nevo_fit().compare_conduct(PAIR, instruments=nevo.INSTRUMENTS, adjust=False, **nevo.COSTS)
    assert test.statistic.loc["bertrand", "monopoly"] == pytest.approx(-1.144883, abs=1e-6)
    assert test.statistic.loc["monopoly", "bertrand"] == pytest.approx(1.144883, abs=1e-6)
    assert test.f.loc["monopoly", "bertrand"] == pytest.approx(13.273235, abs=1e-5)
    np.testing.assert_allclose(test.models["mean markup"], [0.0433812, 0.0982659], atol=1e-7)
    np.testing.assert_allclose(test.pvalue, [1, 0.25226], atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_agreement_with_pyrvtest_on_whitened_instruments():
    pytest.importorskip("pyRVtest")
    products, results = nevo.nevo_results()
    raw = products[["sugar", "demand_instruments0", "demand_instruments1"]].to_numpy(float)
    white = np.linalg.qr(demean(raw, [pd.factorize(products["firm_ids"])[0]]))[0][:, 1:] * np.sqrt(len(raw))
    products = products.assign(a=white[:, 0], b=white[:, 1])
    theirs = nevo.in_pyrvtest(products, results, "a + b")
    ours = nevo.nevo_fit().compare_conduct(
        nevo.five_models(), instruments=nevo.INSTRUMENTS, adjust=False, **nevo.COSTS
    )
    upper = np.triu_indices(5, 1)
    np.testing.assert_allclose(ours.models["mean markup"], [own.mean() for own in theirs.markups], rtol=1e-8)
    np.testing.assert_allclose(ours.pairs["statistic"], theirs.TRV[0][upper], rtol=1e-7)
    np.testing.assert_allclose(ours.pairs["F"], theirs.F[0][upper], rtol=1e-7)
    # Theirs are not made to rise as models leave the set, and both are simulated.
    assert (ours.pvalue >= theirs.MCS_pvalues[0].ravel() - 0.01).all()
    assert np.abs(ours.pvalue - theirs.MCS_pvalues[0].ravel()).min() < 0.01
    np.testing.assert_allclose(
        ours.pairs["F for power"], [own[2] for own in theirs.F_cv_power_list[0][upper]], 0.1, 0.3
    )


@pytest.mark.parametrize(("form", "cluster"), [("linear", None), ("log", "market_ids")])
def test_the_adjustment_is_how_the_contrast_answers_to_each_rows_weight(form, cluster):
    """The whole of the variance, from differences of a weighted estimator in plain NumPy."""
    table = study._midway(1).products.head(120).assign(one=1.0, prices=lambda own: own["prices"] + 5)
    x, z, w, movers = (
        table[names.split()].to_numpy() for names in ("one prices x", "one x w", "one w", "x rivals_x own_x")
    )
    shares = table["shares"].to_numpy()
    sums = [
        table.groupby(by)["shares"].transform("sum").to_numpy()
        for by in (["market_ids", "firm_ids"], "market_ids")
    ]
    delta, fixed = np.log(shares / (1 - sums[1])), np.linalg.pinv(w)
    movers = movers - w @ (fixed @ movers)

    def contrast(weights):
        def product(a, b):
            return a.T @ (weights[:, None] * b) / weights.sum()

        slope = np.linalg.solve(product(z, x), product(z, delta[:, None]))[1]
        costs = np.column_stack([x[:, 1] + 1 / (slope * (1 - own)) for own in sums])
        costs = np.log(costs) if form == "log" else costs
        means = product(movers, costs - w @ (fixed @ costs))
        return np.sum(means * np.linalg.solve(product(movers, movers), means), axis=0) @ [1, -1]

    scores = np.array([contrast(1 + step) - contrast(1 - step) for step in 1e-5 * np.eye(len(x))]) / 2e-5
    scores = scores if cluster is None else np.bincount(table[cluster], scores)
    fit = admblp.Problem(table, linear="1 + prices + x", instruments="w").fit("1s")
    with pytest.warns(UserWarning, match="only 20 clusters") if cluster else np.errstate():
        test = fit.compare_conduct(PAIR, form=form, vcov=admblp.Vcov(cluster), **OPTIONS)
    assert test.statistic.iloc[0, 1] == pytest.approx(
        contrast(np.ones(len(x))) / np.linalg.norm(scores), rel=1e-6
    )


@pytest.mark.slow
def test_the_adjustment_follows_tastes_through_the_inversion():
    from admblp.analysis.conduct.comparison import first_step
    from admblp.analysis.pricing import margins
    from admblp.results.fit import baseline_of

    fit, z = nevo.nevo_fit(), np.random.default_rng(0).normal(size=(2256, 2))
    base = baseline_of(fit)
    with pytest.warns(UserWarning, match="wholesale margins are negative"):
        assert fit.markups(conduct=Vertical(), stage="wholesale").min() < 0
    found = first_step(base, fit, fit.rows, z, [margins(base, "cost", None, Vertical())], 1.0)
    np.testing.assert_allclose(found.rows.T @ found.rows / 2256**2, fit.cov, rtol=1e-6)
    step = 1e-6 * fit.se
    moved = (
        models.nevo_problem().evaluate(fit.params + own).costs(conduct=Vertical()) for own in (step, -step)
    )
    np.testing.assert_allclose(
        found.slopes[0] @ step, z.T @ (next(moved) - next(moved)) / 2 / 2256, rtol=1e-4
    )


@pytest.mark.parametrize(
    ("count", "rho", "size", "power"),
    [(1, 0.0, 0, 29.8), (1, 0.9, 28.4, 5.1), (2, 0.5, 0, 10.7), (5, 0.3, 0, 6.2), (30, 0.5, 10.3, 1.4)],
)
def test_critical_values_are_near_the_published_ones(count, rho, size, power):
    """Duarte, Magnolfi, Sølvsten and Sullivan (2024), for a size of 7.5% and a power of 95%."""
    found = critical_values(count, rho)
    assert found[0] == pytest.approx(size, rel=0.15) and found[1] == pytest.approx(power, rel=0.06)


def test_the_true_model_wins_and_twins_are_indistinguishable(fit, tmp_path):
    five = {"half": Bertrand(0.5), "cartel": Bertrand(1.0), **PAIR, "none": Competitive()}
    test = fit.compare_conduct(five, **OPTIONS)
    assert test.confidence_set() == ["half"] and (test.statistic.loc["half"].iloc[1:] < -2).all()
    twins = test.pairs.loc["cartel", "monopoly"]
    assert (twins["instruments"], twins["statistic"], twins["favours"]) == ("indistinguishable", 0, "neither")
    assert test.pvalue["cartel"] == test.pvalue["monopoly"]
    assert test.statistic.loc["cartel", "bertrand"] == -test.statistic.loc["bertrand", "monopoly"]
    assert "indistinguishable" in test.summary() and "NaN" not in test.summary()
    assert fit.compare_conduct({"a": Monopoly(), "b": Cournot(1.0)}, **OPTIONS).confidence_set() == ["a", "b"]
    assert len(admblp.plots.conduct(test).axes) == 2


def test_weak_instruments_are_said_to_be(data):
    products = data.products.assign(noise=np.random.default_rng(0).normal(size=len(data.products)))
    with pytest.warns(UserWarning, match="instruments are weak"):
        test = (
            admblp.Problem(products, **study.MODEL)
            .fit()
            .compare_conduct(PAIR, costs="w", instruments="noise")
        )
    assert test.pairs["instruments"].iloc[0].startswith("weak")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": [Bertrand(), Cournot()]}, "by name"),
        ({"instruments": None}, "needs instruments"),
        ({"instruments": "prices"}, "endogenous column"),
        ({"costs": "w + shares"}, "exogenous"),
        ({"vcov": "unadjusted"}, "vcov='robust'"),
        ({"form": "log", "models": PAIR | {"chain": Vertical()}}, "'chain' gives costs at or below zero"),
    ],
)
def test_bad_input(fit, options, message):
    with pytest.raises(admblp.ModelError, match=message):
        fit.compare_conduct(**{"models": PAIR} | OPTIONS | options)
