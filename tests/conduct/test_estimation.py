"""Conduct in a supply side: simulated, estimated, saved, reported and written in model files."""

import json

import numpy as np
import pytest

import admblp
from admblp.conduct import Bargaining, Bertrand, Competitive, Cournot, Custom, Estimated, Monopoly, Vertical
from admblp.simulation import simulate
from benchmarks.monte_carlo import conduct as study
from tests.support import chains
from tests.support.command_line import run

pytestmark = pytest.mark.filterwarnings("ignore:.*costs are negative", "ignore:The instruments are weak")
KAPPA = "conduct[ownership]"
TABLE = study._midway(0).products.assign(store=lambda own: own.index % 2)


def problem(conduct, table=TABLE, **model):
    supply = admblp.Supply("1 + w", instruments=study.MOVERS, conduct=conduct)
    return admblp.Problem(table, supply=supply, **study.MODEL | model)


@pytest.fixture(scope="module")
def fit():
    return problem(Bertrand(Estimated(0.2))).fit(starts=1)


def test_a_profit_weight_minimises_the_objective_of_known_weights(fit):
    kappa, slope = fit.params[KAPPA], {"beta[prices]": fit.params["beta[prices]"]}
    assert fit.converged and 0.4 < kappa < 0.8 and fit.se[KAPPA] < 0.1
    values = [
        problem(Bertrand(kappa + step)).evaluate(slope, weights=fit.weights).objective
        for step in (-1e-3, 0, 1e-3)
    ]
    assert values[1] == pytest.approx(fit.objective, rel=1e-8) and values[1] < min(values[0], values[2])
    assert f"Instrumented in costs: {KAPPA}" in fit.summary()


def test_what_follows_uses_the_estimate_and_its_error(fit):
    known = Bertrand(fit.params[KAPPA])
    np.testing.assert_allclose(fit.costs(), fit.costs(conduct=known))
    assert not np.allclose(fit.costs(se=True)["se"], fit.costs(conduct=known, se=True)["se"], rtol=0.05)
    merger = {"firm_ids": {1: 0}}
    np.testing.assert_allclose(
        fit.counterfactual(**merger).prices, fit.counterfactual(observed_conduct=known, **merger).prices
    )
    np.testing.assert_allclose(fit.upp(**merger), fit.upp(observed_ownership=fit.params[KAPPA], **merger))
    assert (fit.counterfactual(conduct=Bertrand()).products["price_change"] < 0).all()


def test_weights_by_pair_and_period():
    later = Estimated(name="later", where="market_ids >= 75")
    found = problem(Cournot({(0, 1): later, (1, 0): later, (2, 0): 0.3})).evaluate(
        {"conduct[later]": 0.6, "beta[prices]": -1.0}
    )
    early, late = (
        found.costs(conduct=Cournot({(0, 1): own, (1, 0): own, (2, 0): 0.3})) for own in (0.0, 0.6)
    )
    np.testing.assert_allclose(found.costs(), np.where(TABLE["market_ids"] >= 75, late, early))
    with pytest.raises(admblp.ModelError, match="for Bertrand pricing"):
        found.upp({1: 0}, ownership={})


def test_merger_tools_take_their_costs_from_the_supply_sides_conduct():
    found = problem(Cournot(), TABLE.head(60)).evaluate({"beta[prices]": -1.0})
    saving = found.required_efficiency({1: 0})
    outcome = found.counterfactual(firm_ids={1: 0}, cost_factor=1 - saving)
    np.testing.assert_allclose(outcome.prices, TABLE["prices"].head(60), rtol=1e-9)
    test = found.hypothetical_monopolist("firm_ids < 2")
    np.testing.assert_allclose(
        test["profit_before"], found.profits()[TABLE["firm_ids"] < 2].groupby(TABLE["market_ids"]).sum()
    )
    with pytest.raises(admblp.ModelError, match="no one price"):
        problem(Vertical(), TABLE.head(60)).evaluate({"beta[prices]": -2.0}).hypothetical_monopolist(
            "firm_ids < 2"
        )
    with pytest.warns(UserWarning, match="profit weights still hold"):
        problem(None, TABLE.head(60)).evaluate({"beta[prices]": -1.0}).counterfactual(
            observed_ownership=0.5, conduct=Bertrand()
        )


def test_a_weight_needs_instruments_and_a_supply_side_takes_no_arrays():
    supply = admblp.Supply("1 + w", instruments="", conduct=Bertrand(Estimated()))
    with pytest.raises(admblp.ModelError, match="Too few supply instruments"):
        admblp.Problem(TABLE, supply=supply, **study.MODEL).fit()
    with pytest.raises(admblp.ModelError, match="Name a column"):
        admblp.Supply(conduct=Vertical(TABLE["store"]))
    with pytest.raises(admblp.ModelError, match="given twice"):
        admblp.Supply(ownership=0.5, conduct=Cournot(0.2))


@pytest.mark.parametrize(
    "conduct",
    [
        Bargaining("store", {0: 0.6, 1: Estimated(0.7), 2: 0.9}, {0: "A"}),
        *(Cournot(0.3), Vertical("store")),
        *(pytest.param(own, marks=pytest.mark.slow) for own in (Competitive(), Monopoly())),
    ],
    ids=repr,
)
def test_simulated_costs_are_recovered_after_saving(conduct, tmp_path):
    params = chains.TRUTH | {"gamma[1]": 2.0} | dict.fromkeys(conduct.parameters, 0.8)
    supply = admblp.Supply("1", instruments="x + z0", conduct=conduct)
    model = chains.MODEL | {"agents": chains.AGENTS, "supply": supply, "instruments": "w + z0 + z1 + z2"}
    data = simulate(
        chains.PRODUCTS.drop(columns="prices"),
        params,
        xi=0.1 * chains.PRODUCTS["z1"],
        omega=0.2 * chains.PRODUCTS["w"],
        **model,
    )
    data.problem().evaluate(params).save(tmp_path / "fit.admblp")
    np.testing.assert_allclose(admblp.load(tmp_path / "fit.admblp").costs(), data.costs, rtol=1e-9)


def lerner(market, prices, costs, rate):
    return prices - costs - rate * prices


@pytest.mark.slow
def test_a_users_conduct_is_estimated_and_not_saved(tmp_path):
    own = Custom(lerner, params={"rate": Estimated(0.2)})
    found = problem(own).fit("1s", starts=1)
    z = np.column_stack([np.ones(len(TABLE)), TABLE[["w", "x", "rivals_x", "own_x"]]])
    assert found.converged and abs(z.T @ found.omega).max() < 1e-3 * abs(z.T @ TABLE["prices"]).max()
    with pytest.warns(UserWarning, match="'lerner' is not saved"):
        found.save(tmp_path / "fit.admblp")
    loaded = admblp.load(tmp_path / "fit.admblp")
    with pytest.raises(admblp.ModelError, match="hold no code"):
        loaded.costs()
    np.testing.assert_allclose(
        loaded.costs(conduct=own), (1 - found.params["conduct[rate]"]) * TABLE["prices"], atol=1e-9
    )


@pytest.mark.slow
def test_every_estimator_finds_a_bargaining_weight():
    data = study.simulated(0, Bargaining("firm_ids", Estimated()), 60, weight=0.6)
    model, label = data.problem(), "conduct[weight]"
    first = model.fit(starts=1)
    others = [model.fit(method, start=first) for method in ("1s", "iterated", "cue")]
    others.append(model.optimal_instruments(first).fit(start=first))
    others.append(model.sample("2s", chains=1, draws=100, warmup=100, start=first, progress=False))
    assert first.se[label] < 0.15 and abs(first.params[label] - 0.6) < 3 * first.se[label]
    for other in others:
        assert abs(other.params[label] - first.params[label]) < 2 * first.se[label]
        assert 0.5 < other.se[label] / first.se[label] < 2


MODEL_FILE = """
[data]
products = "products.csv"
[model]
linear = "1 + prices + x"
instruments = "w + rivals_x + rivals_w"
[supply]
costs = "1 + w"
instruments = "x + rivals_x + own_x"
conduct = { model = "bertrand", ownership = { estimate = 0.2 } }
[estimate]
starts = 1
[counterfactuals.breakup]
conduct = "bertrand"
[compare_conduct.models]
prices = "bertrand"
pair = { model = "cournot", ownership = [{ firm = 0, other = 1, weight = 0.5 }] }
chain = { model = "bargaining", retailers = "store", weight = 0.8, integrated = { 0 = 1 } }
"""


def test_model_files_and_the_report(fit, tmp_path):
    TABLE.to_csv(tmp_path / "products.csv", index=False)
    (tmp_path / "model.toml").write_text(MODEL_FILE)
    facts = json.loads(run("fit", tmp_path / "model.toml", "--json").out)
    folder = tmp_path / "model-results"
    assert admblp.load(folder / "result.admblp").params[KAPPA] == pytest.approx(fit.params[KAPPA])
    assert facts["counterfactuals"]["breakup"]["converged"]
    models = {"prices": Bertrand(), "pair": Cournot({(0, 1): 0.5}), "chain": Bargaining("store", 0.8, {0: 1})}
    with pytest.warns(UserWarning, match="estimated with a supply side"):
        assert fit.compare_conduct(models).summary() in (folder / "summary.txt").read_text("utf-8")
    page = (folder / "report.html").read_text("utf-8")
    assert "Bertrand(ownership=estimated)" in page and "Rivers-Vuong tests" in page
    assert (folder / "conduct-pairs.csv").exists()
    (tmp_path / "model.toml").write_text(MODEL_FILE.replace('"store"', '"shop"'))
    assert "no column 'shop'" in run("check", tmp_path / "model.toml").err
