"""Through `from_pyblp`, random models and those of PyBLP's tutorials give PyBLP's figures."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.models import AUTO_COSTS, AUTO_PI, AUTO_SIGMA, AUTO_TERMS
from tests.support.theirs import FEATURES, agree, features, pyblp, random_model

SEEDS = range(8)


def test_the_seeds_cover_every_level():
    for name, levels in FEATURES.items():
        assert {features(seed)[name] for seed in SEEDS} == set(levels)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_random_models(seed):
    theirs, given, options = random_model(seed)
    agree(theirs, given, **options)


@pytest.mark.parametrize("seed", range(6, 12))
def test_random_models_without_tastes(seed):
    theirs, given, options = random_model(seed, sigma=None)
    agree(theirs, given, **options)


def test_zeros_stay_out_of_the_model():
    theirs, given, _ = random_model(0, sigma="sparse", rc_type="log", demographics=True, costs=None, rho=None)
    labels = agree(theirs, given).params.index
    assert [label for label in labels if not label.startswith("beta")] == [
        *("sigma[1]", "sigma[I(-prices)]", "sigma[x,1]", "sigma[x]"),
        *("pi[1,age]", "pi[I(-prices),I(1/income)]"),
    ]


def cereal():
    return map(pd.read_csv, (pyblp.data.NEVO_PRODUCTS_LOCATION, pyblp.data.NEVO_AGENTS_LOCATION))


def test_the_logit_tutorial():
    products, _ = cereal()
    agree(pyblp.Problem(pyblp.Formulation("prices", absorb="C(product_ids)"), products), {}, "2s")


@pytest.mark.slow
@pytest.mark.parametrize("nests", ["1", "mushy"])
def test_the_nested_logit_tutorial(nests):
    products, _ = cereal()
    products["nesting_ids"] = products.eval(nests)
    products["demand_instruments20"] = products.groupby(["market_ids", "nesting_ids"])["shares"].transform(
        "size"
    )
    agree(pyblp.Problem(pyblp.Formulation("0 + prices"), products), {"rho": 0.7}, "2s")


@pytest.mark.slow
@pytest.mark.parametrize("rule", [("monte_carlo", 50, {"seed": 0}), ("product", 3), None])
def test_the_cereal_tutorial(rule):
    products, agents = cereal()
    formulations = (
        pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
        pyblp.Formulation("1 + prices + sugar + mushy"),
    )
    sigma, rng = np.diag([0.3302, 2.4526, 0.0163, 0.2441]), np.random.default_rng(0)
    if rule:
        theirs = pyblp.Problem(formulations, products, integration=pyblp.Integration(*rule))
        given = {"sigma": sigma + np.tril(rng.uniform(0, 0.05, (4, 4)), -1) * (rule[0] != "product")}
    else:
        demographics = pyblp.Formulation("0 + income + income_squared + age + child")
        theirs = pyblp.Problem(formulations, products, demographics, agents)
        pi = [
            [5.4819, 0, 0.2037, 0],
            [15.8935, -1.2, 0, 2.6342],
            [-0.2506, 0, 0.0511, 0],
            [1.265, 0, -0.8091, 0],
        ]
        given = {"sigma": sigma, "pi": pi}
    agree(theirs, given)


@pytest.mark.slow
def test_the_automobile_tutorial():
    products, agents = map(pd.read_csv, (pyblp.data.BLP_PRODUCTS_LOCATION, pyblp.data.BLP_AGENTS_LOCATION))
    formulas = (AUTO_TERMS, AUTO_TERMS.replace("1 +", "1 + prices +"), AUTO_COSTS)
    demographics = pyblp.Formulation("0 + I(1 / income)")
    theirs = pyblp.Problem(
        tuple(map(pyblp.Formulation, formulas)), products, demographics, agents, costs_type="log"
    )
    sigma = np.diag(np.insert(list(AUTO_SIGMA.values()), 1, 0))
    given = {"sigma": sigma, "pi": AUTO_PI * np.eye(6)[1], "costs_bounds": (0.001, None)}
    agree(theirs, given, "2s", "clustered")
