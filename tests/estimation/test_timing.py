"""Moments in innovations: against PyBLP, against plain NumPy, and against the truth."""

import jax
import numpy as np
import pandas as pd
import pytest

import admblp
from tests.support.command_line import run
from tests.support.theirs import agree, close, pyblp, tables

SYSTEM = [("levels", 3), ("innovations", 8), ("differenced_innovations", 7)]


def panel(seed=0, markets=100, phi=0.6, effects=0.0):
    """Firms choose x knowing last period's ξ, and prices knowing this one's. Some rows are missing."""
    rng = np.random.default_rng(seed)
    shape = (8, markets // 8 + 1, 5)
    xi, w, noise = np.zeros(shape), *rng.normal(size=(2, *shape))
    for t in range(8):
        xi[t] = phi * xi[t - 1] + 0.3 * rng.normal(size=shape[1:])
    x = 2 * np.roll(xi, 1, axis=0) * (np.arange(8) > 0)[:, None, None] + 0.5 * noise
    prices = 3 + 0.4 * w + 0.5 * xi
    powers = np.exp(2 - 1.5 * prices + 0.5 * x + xi + effects * rng.normal(size=shape[1:]))
    year, city, product = np.indices(shape).reshape(3, -1)
    table = pd.DataFrame(
        {"year": 2000 + year, "city": city, "product_ids": product, "firm_ids": product // 2}
    )
    table = table.assign(x=x.ravel(), w=w.ravel(), prices=prices.ravel(), powers=powers.ravel())
    table = table.assign(market_ids=1000 * year + city, units=10 * city + product)[
        rng.random(len(table)) > 0.05
    ]
    table["shares"] = table["powers"] / (1 + table.groupby("market_ids")["powers"].transform("sum"))
    earlier = table[["year", "units", "x", "w", "prices"]].assign(year=table["year"] + 1)
    return table.merge(earlier, "left", ["year", "units"], suffixes=("", "1")).sample(frac=1, random_state=0)


TABLE = panel()
MODEL = {"linear": "prices + x", "instruments": "w + x1 + w1 + prices1"}


def problem(table=TABLE, **timing):
    stated = isinstance(timing.get("demand"), dict)
    model = MODEL | ({"instruments": None} if stated else {})
    return admblp.Problem(table, **model, timing=admblp.Timing("year", ["city", "product_ids"], **timing))


def lagged(costs=None, tastes=False):
    products, agents = tables(np.random.default_rng(3), 30)
    rows = pd.MultiIndex.from_frame(products[["period", "product_ids"]])
    before = rows.get_indexer(pd.MultiIndex.from_arrays([products["period"] - 1, products["product_ids"]]))
    products["lag_indices"] = np.where(before < 0, np.arange(len(before)), before)
    products["demand_instruments15"], products["nesting_ids"] = (
        products["x"] ** 2,
        products["product_ids"] % 2,
    )
    products["supply_instruments2"], products["supply_instruments3"] = products["w"] ** 2, products["period"]
    formulas = ["prices + x", "0 + x" if tastes else None, costs]
    return pyblp.Problem(
        [own and pyblp.Formulation(own) for own in formulas], products, agent_data=agents if tastes else None
    )


@pytest.mark.parametrize(
    ("kinds", "phi", "options"),
    [
        ("innovations", 0.4, ("2s", "robust")),
        (SYSTEM, 0.4, ("1s", "clustered")),
        (SYSTEM, 0, ("2s", "robust")),
    ],
)
def test_demand_agrees_with_pyblp(kinds, phi, options):
    agree(lagged(), {"rho": 0.2, "phi": phi, "demand_moment_types": kinds}, *options, after=False)


@pytest.mark.parametrize(
    ("kinds", "phi", "tastes"),
    [
        (("levels", "innovations"), [[0, 0], [0.1, 0.3]], False),
        ((SYSTEM, [("innovations", 4), ("levels", 2)]), [[0.4, -0.25], [0.1, 0.3]], False),
        pytest.param(("innovations", "innovations"), [[0.4, 0], [0, 0.3]], True, marks=pytest.mark.slow),
    ],
)
def test_supply_agrees_with_pyblp(kinds, phi, tastes):
    given = {"rho": 0.2, "phi": phi, "beta": [np.nan, -2, np.nan], "sigma": 0.35 if tastes else None}
    given |= {"demand_moment_types": kinds[0], "supply_moment_types": kinds[1]}
    agree(lagged("w", tastes), given, "2s")


def test_innovations_recover_what_levels_miss():
    table, truth = (
        panel(1, 1200),
        pd.Series({"phi[xi]": 0.6, "beta[1]": 2, "beta[prices]": -1.5, "beta[x]": 0.5}),
    )
    fit = problem(table).fit()
    assert fit.converged and not fit.warnings and fit.j_test.pvalue > 0.01
    assert (abs(fit.params - truth) < 3 * fit.se).all() and fit.se["beta[x]"] < 0.02
    assert admblp.Problem(table, linear="prices + x", instruments="w").fit().params["beta[x]"] > 0.6


def test_the_objective_is_that_of_plain_numpy():
    fit = problem().evaluate({"phi[xi]": 0.3})
    table = TABLE.assign(one=1, y=np.log(TABLE["powers"]))
    both = table.merge(table.assign(year=table["year"] + 1), on=["year", "units"], suffixes=("", "_"))
    y, *x = (both[name] - 0.3 * both[f"{name}_"] for name in ("y", "one", "prices", "x"))
    names = ["w", "x1", "w1", "prices1", "one", "x"]
    z, every = both[names].to_numpy(), table[names].fillna(0).to_numpy()
    root = np.linalg.inv(np.linalg.cholesky(every.T @ every))
    beta, (value,), *_ = np.linalg.lstsq(root @ z.T @ np.transpose(x), root @ z.T @ y, rcond=None)
    close(fit.params[1:], beta, 1e-10)
    close(fit.objective, value, 1e-10)
    close(fit.xi, table["y"] - table[["one", "prices", "x"]] @ beta, 1e-9)


def test_differences_need_clusters_and_lose_the_constant():
    with pytest.raises(admblp.ModelError, match="say nothing of 1"):
        problem(demand="differenced_innovations")
    own = problem(demand={"levels": "1", "differenced_innovations": "w + w1 + x1"})
    for cluster, warned in ((None, True), ("year", True), ("city", False), (["year", "units"], False)):
        fit = own.evaluate({"phi[xi]": 0.6}, vcov=admblp.Vcov(cluster))
        assert ("serial-correlation" in [note.code for note in fit.warnings]) == warned


@pytest.mark.slow
def test_it_is_saved_and_read_from_a_model_file(tmp_path):
    blocks = {"levels": "w", "innovations": "1 + x + w + x1 + w1"}
    fit = problem(demand=blocks).fit()
    fit.save(tmp_path / "fit.admblp")
    assert admblp.load(tmp_path / "fit.admblp").summary() == fit.summary()
    TABLE.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[data]\nproducts = "data.csv"\n[model]\nlinear = "prices + x"\n[timing]\nperiod = "year"\n'
        'unit = ["city", "product_ids"]\ndemand = {levels = "w", innovations = "1 + x + w + x1 + w1"}\n'
    )
    run("fit", tmp_path / "model.toml", "--output", tmp_path / "out")
    close(admblp.load(tmp_path / "out" / "result.admblp").params, fit.params, 1e-5)


def test_what_cannot_follow_it_is_refused():
    own, timing = problem(), admblp.Timing("year", "units")
    for call, words in [
        (own.frac, "`timing`"),
        (lambda: own.optimal_instruments(own.evaluate({"phi[xi]": 0.5})), "`timing`"),
        (lambda: own.fit(vcov="unadjusted"), "unadjusted"),
        (lambda: own.evaluate({}), r"no value for phi\[xi\]"),
        (lambda: problem(supply="innovations"), "no supply side"),
        (lambda: problem(phi=["omega"]), "no effect"),
        (lambda: problem(demand={"innovations": "1 + prices + x"}), "endogenous column"),
        (lambda: problem(demand={"levels": "x1", "innovations": "1 + w + x"}), "'x1' .* missing"),
        (lambda: admblp.Problem(TABLE, **MODEL, absorb="city", timing=timing), "'city' is absorbed"),
        (lambda: admblp.Problem(TABLE, **MODEL, timing=admblp.Timing("year")), "repeat a product_ids"),
    ]:
        with pytest.raises((admblp.ModelError, admblp.DataError), match=words):
            call()


@pytest.mark.slow
def test_whole_programs_agree_with_the_search():
    own = problem(panel(2, 400))
    fit, objective = own.fit(), own.objective("2s")
    value, slope = jax.value_and_grad(objective)(fit.params[objective.labels].to_numpy())
    close(value, fit.objective, 1e-6)
    assert abs(slope[0]) * fit.se["phi[xi]"] < 1e-3
    cue = own.fit("cue", vcov=admblp.Vcov(share_samples=1e7))
    posterior = own.sample("2s", chains=2, draws=300, warmup=150)
    for other in (cue, posterior):
        assert (abs(other.params - fit.params) < 0.5 * fit.se).all()
        close(other.se, fit.se, 0.2)
