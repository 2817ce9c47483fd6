"""What `from_pyblp` carries over by another route, and what it refuses by name."""

import numpy as np
import pytest

import admblp
from benchmarks.petrin_case import (
    COSTS,
    FAMILY,
    INCOMES,
    LINEAR,
    PI,
    PUBLISHED,
    SIGMA,
    petrin_moments,
    petrin_problem,
)
from tests.support.theirs import agree, close, pyblp, random_model, tables

PRODUCTS, AGENTS = tables(np.random.default_rng(0))


def logit(formula="prices + x", products=PRODUCTS, costs=None, **options):
    formulations = [pyblp.Formulation(formula), None, costs and pyblp.Formulation(costs)]
    return pyblp.Problem(formulations, products, **options)


def test_terms_and_levels_get_our_labels():
    theirs = logit("0 + prices + C(brand) + C(region):x + I(prices / exp(w)) + log(2 + x**2) + I(late)")
    labels = agree(theirs, {}, after=False).params.index
    assert {"beta[brand[a]]", "beta[region[1]:x]", "beta[log(x**2+2)]", "beta[prices]"} < set(labels)


def test_a_zero_coefficient_leaves_an_instrument():
    fit = agree(logit(), {"beta": [np.nan, np.nan, 0]})
    assert list(fit.params.index) == ["beta[1]", "beta[prices]"]


def test_regressors_that_are_no_instruments_are_endogenous():
    products = PRODUCTS.assign(demand_instruments15=PRODUCTS["x"] ** 2)
    fit = agree(logit("prices + x + I(x**2)", products, add_exogenous=False), {})
    assert "constant, prices, x, I(x**2)" in fit.summary()


def test_names_that_mean_more_here_keep_their_meaning():
    products = PRODUCTS.assign(quantities=PRODUCTS["w"], product_ids=PRODUCTS["firm_ids"], nesting_ids=0)
    fit = agree(logit(products=products, costs="quantities"), {"beta": [np.nan, -2, np.nan], "rho": 0})
    assert "gamma[given_quantities]" in fit.params and "rho" not in fit.params


def test_optimal_instruments_come_over():
    agree(logit().solve().compute_optimal_instruments().to_problem(), {}, after=False)


def test_the_users_tables_bring_their_columns_and_index():
    problem, _ = admblp.from_pyblp(logit(), products=PRODUCTS)
    outcome = problem.fit().counterfactual(remove="brand == 'a'", fixed_prices=True)
    assert (outcome.shares == 0).equals(PRODUCTS["brand"] == "a")
    with pytest.raises(admblp.DataError, match="in its order"):
        admblp.from_pyblp(logit(), products=PRODUCTS.sort_index())


@pytest.mark.slow
def test_omitted_parameters_are_held_at_zero_and_saved(tmp_path):
    theirs, given, _ = random_model(0, sigma="sparse", rc_type="log", demographics=True, costs=None, rho=None)
    problem, start = admblp.from_pyblp(theirs, **given)
    fit = problem.evaluate(start)
    fit.save(tmp_path / "fit.admblp")
    close(admblp.load(tmp_path / "fit.admblp").own_elasticities(), fit.own_elasticities(), 1e-12)
    with pytest.raises(admblp.ModelError, match="`omit`"):
        problem.frac()


@pytest.mark.parametrize(
    ("omit", "words"),
    [
        (["sigma[x]"], "out of `random`"),
        (["sigma[w,x]"], "Unknown parameter"),
        ("sigma[x,1]", "list of labels"),
    ],
)
def test_what_cannot_be_omitted(omit, words):
    with pytest.raises(admblp.ModelError, match=words):
        admblp.Problem(PRODUCTS, random="1 + x", correlated=True, omit=omit)


NESTED = PRODUCTS.assign(nesting_ids=PRODUCTS["region"])


@pytest.mark.parametrize(
    ("model", "given", "words"),
    [
        ({}, {"sigma": 1}, "no place for sigma"),
        ({}, {"beta": [1, 2]}, "beta must be 3 × 1"),
        ({}, {"method": "1s"}, r"method .* fit\(method\)"),
        ({}, {"sigmas": 1}, "no argument 'sigmas'"),
        ({"products": NESTED}, {}, "rho must be 2 × 1 or 1 × 1"),
        ({"products": NESTED}, {"rho": [0, 0.3]}, r"fixed=\{'rho\[0\]': 0\}"),
        ({"costs": "w"}, {"costs_bounds": (5, 0)}, "ceiling must be a number above 5"),
        ({"costs": "w", "products": PRODUCTS.assign(covariance_instruments=1)}, {}, "covariance_instruments"),
    ],
)
def test_refusals_name_the_cause(model, given, words):
    with pytest.raises(admblp.ModelError, match=words):
        admblp.from_pyblp(logit(**model), **given)


def test_a_lognormal_taste_cannot_depend_on_the_product():
    theirs, given, _ = random_model(0, sigma="diagonal", rc_type="log", pairs="distance")
    given["pi"][1, -1] = 0.1
    with pytest.raises(
        admblp.ModelError, match=r"I\(distance/income\) cannot enter the taste for I\(-prices\)"
    ):
        admblp.from_pyblp(theirs, **given)


def test_results_are_no_problem_and_numerical_options_do_nothing():
    with pytest.raises(admblp.ModelError, match="Pass its `problem`"):
        admblp.from_pyblp(logit().solve())
    with pytest.warns(UserWarning, match="optimization has no effect"):
        admblp.from_pyblp(logit(), optimization=pyblp.Optimization("bfgs"))


@pytest.mark.slow
def test_the_minivan_tutorial_is_the_model_that_we_state():
    products, agents = admblp.datasets.petrin()
    terms = list(dict.fromkeys([*SIGMA, *(term for term, _ in PI)]))
    traits = [*INCOMES, FAMILY]
    formulations = tuple(map(pyblp.Formulation, (LINEAR, " + ".join(terms), COSTS)))
    demographics = pyblp.Formulation(" + ".join(["0", *traits]))
    theirs = pyblp.Problem(formulations, products, demographics, agents, costs_type="log")
    sigma = np.diag([SIGMA.get(term, 0.0) for term in terms])
    pi = [[PI.get((term, trait), 0.0) for trait in traits] for term in terms]
    problem, start = admblp.from_pyblp(theirs, sigma, pi, products=products, agents=agents)
    ours, stated = (
        own.evaluate(values, moments=petrin_moments())
        for own, values in ((problem, start), (petrin_problem(), PUBLISHED))
    )
    close(ours.objective, stated.objective)
    close(np.sort(ours.se), np.sort(stated.se))
