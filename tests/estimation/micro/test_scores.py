"""Simulated records of consumers, and the optimal micro moments that are built from them."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chisquare

import admblp
from admblp.simulation import consumers, simulate
from tests.support.command_line import run
from tests.support.people import AGENTS, PAIRS, PRODUCTS, Plain
from tests.support.theirs import close, pyblp

RULE = admblp.Integration("product", 9)
PEOPLE = AGENTS.drop(columns="nodes0")
MODEL = {"linear": "prices + x", "random": "x", "interactions": {"1": "age"}, "nests": "segment"}
PARAMS = {"sigma[x]": 0.7, "pi[1,age]": 0.5, "rho": 0.3}


@functools.cache
def first(pairs=False):
    more = {"pairwise": "distance", "pairs": PAIRS, "discrete": "x"} if pairs else {}
    problem = admblp.Problem(PRODUCTS, agents=PEOPLE, integration=RULE, **MODEL, **more)
    return problem, problem.evaluate(
        PARAMS | ({"psi[distance]": -0.6, "tau[x,2]": 1.5, "log_odds[2]": -0.4} if pairs else {})
    )


def test_records_have_the_frequencies_of_plain_numpy():
    survey = admblp.Survey("panel", 40_000, markets=[2], weights="1 + 3 * inside * (age > 0)")
    model = {"pairwise": "distance", "pairs": PAIRS, "agents": PEOPLE, "nests": "segment"}
    fit = admblp.Problem(PRODUCTS, **model).evaluate({"psi[distance]": -0.6, "rho": 0.3})
    records = consumers(fit, survey, seed=1)
    market = Plain(2, lambda own: -0.6 * own["distance"], 0.3)
    inside = market.choices(market.invert())[0]
    mass = (
        np.vstack([inside * (1 + 3 * (market.columns["age"] > 0)), 1 - inside.sum(axis=0)]) * market.weights
    )
    index = pd.MultiIndex.from_product(
        [[*market.products["product_ids"], "outside"], market.agents["agent_ids"]]
    )
    counts = records.value_counts(["choice", "agent_ids"]).reindex(index, fill_value=0).to_numpy()
    possible = mass.ravel() > 0
    assert not counts[~possible].any() and not {"weights", "second_choice"} & set(records)
    assert chisquare(counts[possible], 40_000 * mass.ravel()[possible] / mass.sum()).pvalue > 0.01
    assert consumers(fit, survey, seed=1).equals(records)


@pytest.mark.parametrize("second", [False, True])
def test_scores_agree_with_pyblp(second):
    (problem, fit), survey = first(), admblp.Survey("panel", 60)
    records = consumers(fit, survey, second_choices=second)
    records = records.sample(frac=1, random_state=0)
    moments = problem.optimal_micro_moments(fit, survey, records)

    agents = fit.agents()
    formulations = (pyblp.Formulation("prices + x"), pyblp.Formulation("1 + x"))
    theirs = pyblp.Problem(
        formulations, PRODUCTS.assign(nesting_ids=PRODUCTS["segment"]), pyblp.Formulation("0 + age"), agents
    )
    results = theirs.solve(
        np.diag([0, 0.7]),
        [0.5, 0],
        0.3,
        method="1s",
        optimization=pyblp.Optimization("return"),
        check_optimality="gradient",
    )
    place = (1 + PRODUCTS.groupby("market_ids").cumcount()).set_axis(
        pd.MultiIndex.from_frame(PRODUCTS[["market_ids", "product_ids"]])
    )
    data = {"market_ids": records["market_ids"], "age": records["age"]}
    for name in ["choice", "second_choice"][: 1 + second]:
        data[f"{name}_indices"] = [
            place.get(key, 0) for key in zip(records["market_ids"], records[name], strict=True)
        ]
    dataset = pyblp.MicroDataset("panel", 60, lambda t, p, a: np.ones((a.size, *[1 + p.size] * (1 + second))))
    scores = results.compute_micro_scores(dataset, pd.DataFrame(data), pyblp.Integration("product", 9))
    close([moment.value for moment in moments], np.mean(scores, axis=1))
    close([moment.scores[records.index] for moment in moments], scores)


@pytest.mark.slow
@pytest.mark.parametrize(("second", "own"), [(True, False), (False, True)])
def test_the_model_expects_scores_of_zero(second, own):
    problem, fit = first(pairs=True)
    agents = fit.design.agent_table.rename(columns=lambda name: name.replace("@", "")) if own else None
    survey = admblp.Survey("panel", 3000, markets=[1, 2, 6], agents=agents)
    records = consumers(fit, survey, second_choices=second)
    buyers = admblp.MicroMoment("age", 0.0, survey, mean="age**2 * x")
    moments = [buyers, *problem.optimal_micro_moments(fit, survey, records)]
    table = problem.evaluate(fit, moments=moments).tables["Micro moments: panel"][1:]
    assert len(table) == 6 and (abs(table["fitted"]) < 1e-10).all()
    assert (abs(table["target"]) < 3 * table["se"]).all() and (
        abs(table["target"]) > 1e-3 * table["se"]
    ).all()


@pytest.mark.slow
def test_they_recover_the_truth_from_buyers_alone():
    truth = PARAMS | {"beta[1]": 1.0, "beta[prices]": -1.0, "beta[x]": 0.5}
    xi = np.random.default_rng(0).normal(0, 0.3, len(PRODUCTS))
    problem = simulate(
        PRODUCTS.drop(columns="shares"), truth, xi=xi, agents=PEOPLE, integration=RULE, **MODEL
    ).problem()
    survey = admblp.Survey("buyers", 20_000, weights="inside")
    records = consumers(problem.evaluate(PARAMS), survey, second_choices=True)
    rough = problem.evaluate({"sigma[x]": 1.0, "pi[1,age]": 0.2, "rho": 0.5})
    fit = problem.fit(start=rough, moments=problem.optimal_micro_moments(rough, survey, records))
    assert fit.converged and (abs(fit.params - pd.Series(truth)) < 3 * fit.se).all()
    assert (fit.se[list(PARAMS)] < 0.03).all()


def test_records_that_do_not_fit_the_survey_are_refused():
    (problem, fit), survey = first(), admblp.Survey("panel", 80, markets=[0, 1])
    records = consumers(fit, survey)
    for given, words in [
        (records[1:], "needs that many records"),
        (records.assign(market_ids=3), "not in the markets"),
        (records.assign(choice="p9"), "no product of the market"),
        (records.drop(columns="age"), "same columns as the agents"),
        (records.assign(second_choice=records["choice"]), "no chance"),
        (records.assign(market_ids=0, choice=PRODUCTS["product_ids"][0]), "weights='inside'"),
        (records.assign(weights=records["age"]), "count equally"),
    ]:
        with pytest.raises(admblp.DataError, match=words):
            problem.optimal_micro_moments(fit, survey, given)
    other = admblp.Problem(PRODUCTS, agents=PEOPLE.assign(age=-PEOPLE["age"]), **MODEL)
    with pytest.raises(admblp.ModelError, match="other products or agents"):
        other.fit(moments=problem.optimal_micro_moments(fit, survey, records))


def test_first_choices_without_demographics_are_refused():
    problem, survey = admblp.Problem(PRODUCTS, nests="segment"), admblp.Survey("panel", 50)
    fit = problem.evaluate({"rho": 0.3})
    with pytest.raises(admblp.ModelError, match="no more than market shares"):
        problem.optimal_micro_moments(fit, survey, consumers(fit, survey))
    assert len(problem.optimal_micro_moments(fit, survey, consumers(fit, survey, second_choices=True))) == 1


@pytest.mark.slow
def test_a_model_file_takes_the_same_steps(tmp_path):
    model = {"linear": "prices + x", "interactions": {"1": "age"}}
    problem, survey = admblp.Problem(PRODUCTS, agents=PEOPLE, **model), admblp.Survey("panel", 500)
    records = consumers(problem.evaluate({"pi[1,age]": 0.5}), survey)
    start = problem.fit(start={"pi[1,age]": 0.5})
    sampled = problem.importance_sampling(start, 8)
    fit = sampled.fit(start=start, moments=sampled.optimal_micro_moments(start, survey, records))
    for name, table in {"products": PRODUCTS, "agents": PEOPLE, "records": records}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[data]\nproducts = "products.csv"\nagents = "agents.csv"\n'
        '[model]\nlinear = "prices + x"\ninteractions = {1 = "age"}\n'
        '[surveys.panel]\nrecords = "records.csv"\n'
        '[estimate]\nimportance_draws = 8\nstart = {"pi[1,age]" = 0.5}\n'
    )
    run("fit", tmp_path / "model.toml", "--output", tmp_path / "out")
    close(admblp.load(tmp_path / "out" / "result.admblp").params, fit.params, 1e-5)
