"""Micro moments against PyBLP and direct sums."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyblp
import pytest

import admblp
from admblp import DataError, MicroMoment, ModelError, Survey
from admblp.estimation.further import attach
from tests.support import households
from tests.support.households import AGENTS, MODEL, PARAMS, PRODUCTS

pyblp.options.verbose = False


def cells(function, second):
    """A function of an agent and their choices, over PyBLP's axes (agent, first[, second])."""

    def compute(market, *_):
        goods, people = PRODUCTS[PRODUCTS["market_ids"] == market], AGENTS[AGENTS["market_ids"] == market]
        options = {name: np.array([0, *values], values.to_numpy().dtype) for name, values in goods.items()}
        options["inside"] = np.arange(len(goods) + 1) > 0
        agent = SimpleNamespace(**{name: values.to_numpy()[:, None, None] for name, values in people.items()})
        one = SimpleNamespace(**{name: values[None, :, None] for name, values in options.items()})
        two = SimpleNamespace(**{name: values[None, None, :] for name, values in options.items()})
        shape = (len(people), len(goods) + 1, len(goods) + 1 if second else 1)
        values = np.broadcast_to(function(agent, one, two), shape).astype(float)
        return values if second else values[:, :, 0]

    return compute


def theirs(name, value, dataset, second, combine, *functions):
    parts = [pyblp.MicroPart(f"{name} {k}", dataset, cells(f, second)) for k, f in enumerate(functions)]

    def gradient(means):
        return [combine(means + 1e-30j * step).imag / 1e-30 for step in np.eye(len(means))]

    return pyblp.MicroMoment(name, value, parts, combine, gradient)


def ratio(means):
    return means[0] / means[1]


def correlation(m):
    return (m[2] - m[0] * m[1]) / np.sqrt((m[3] - m[0] ** 2) * (m[4] - m[1] ** 2))


def both():
    """The same moments from three surveys, for admblp and for PyBLP."""
    everyone = Survey("everyone", 500, weights="market.population")
    years = [2003, 2004, 2009]
    buyers = Survey("buyers", 300, markets=years, weights="inside * (1 + (age > 4))")
    mixed = Survey("mixed", 400, weights="1 + inside * (income > 1)")
    ours = [
        MicroMoment("age", 4.1, everyone, mean="age", given="origin == 'north'"),
        MicroMoment("buy", 0.3, everyone, mean="inside", given="income > 1"),
        MicroMoment("log", 2.0, everyone, mean="log(prices) + income", given="inside"),
        MicroMoment(
            "gap", 0.2, everyone, ["income"] * 2, ["inside", "1 - inside"], function=lambda a, b: a - b
        ),
        MicroMoment("cov", 0.1, buyers, covariance=("income", "prices")),
        MicroMoment("corr", 0.2, buyers, correlation=("x", "second.x")),
        MicroMoment("loyal", 0.1, buyers, mean="firm_ids == second.firm_ids"),
        MicroMoment("leave", 1.1, buyers, mean="income", given="not second.inside"),
        MicroMoment("home", 0.15, mixed, mean="home == origin"),
        MicroMoment("afford", 0.7, mixed, mean="age > prices", given="inside"),
    ]
    one = pyblp.MicroDataset("everyone", 500, cells(lambda a, p, q: a.market_ids - 1995, False))
    two = pyblp.MicroDataset(
        "buyers", 300, cells(lambda a, p, q: p.inside * (1 + (a.age > 4)), True), None, years
    )
    three = pyblp.MicroDataset("mixed", 400, cells(lambda a, p, q: 1 + p.inside * (a.income > 1), False))
    stated = [
        (one, ratio, lambda a, p, q: a.age * (p.origin == "north"), lambda a, p, q: p.origin == "north"),
        (one, ratio, lambda a, p, q: p.inside * (a.income > 1), lambda a, p, q: a.income > 1),
        (
            one,
            ratio,
            lambda a, p, q: p.inside * (np.log(p.prices + ~p.inside) + a.income),
            lambda a, p, q: p.inside,
        ),
        (
            one,
            lambda m: m[0] / m[1] - m[2] / (1 - m[1]),
            lambda a, p, q: a.income * p.inside,
            lambda a, p, q: p.inside,
            lambda a, p, q: a.income * ~p.inside,
        ),
        (
            two,
            lambda m: m[2] - m[0] * m[1],
            lambda a, p, q: a.income,
            lambda a, p, q: p.prices,
            lambda a, p, q: a.income * p.prices,
        ),
        (
            two,
            correlation,
            lambda a, p, q: p.x,
            lambda a, p, q: q.x,
            lambda a, p, q: p.x * q.x,
            lambda a, p, q: p.x**2,
            lambda a, p, q: q.x**2,
        ),
        (two, lambda m: m[0], lambda a, p, q: q.inside * (p.firm_ids == q.firm_ids)),
        (two, ratio, lambda a, p, q: a.income * ~q.inside, lambda a, p, q: ~q.inside),
        (three, lambda m: m[0], lambda a, p, q: a.home == p.origin),
        (three, ratio, lambda a, p, q: p.inside * (a.age > p.prices), lambda a, p, q: p.inside),
    ]
    return ours, [
        theirs(moment.name, moment.value, dataset, dataset is two, *rest)
        for moment, (dataset, *rest) in zip(ours, stated, strict=True)
    ]


@pytest.fixture(scope="module")
def problem():
    return admblp.Problem(PRODUCTS, agents=AGENTS, **MODEL)


def fitted(fit):
    return pd.concat([table for title, table in fit.tables.items() if title.startswith("Micro")])


@pytest.mark.parametrize("rho", [None, pytest.param(0.6, marks=pytest.mark.slow)])
def test_matches_pyblp_at_given_parameters(rho):
    ours, expected = both()
    nested = {} if rho is None else {"nesting_ids": PRODUCTS["segment"]}
    formulations = (pyblp.Formulation(MODEL["linear"]), pyblp.Formulation("0 + x + prices"))
    expected = pyblp.Problem(
        formulations, PRODUCTS.assign(**nested), pyblp.Formulation("0 + income"), AGENTS
    ).solve(
        np.diag([0.8, 0]),
        [[0], [0.3]],
        rho,
        method="1s",
        micro_moments=expected,
        optimization=pyblp.Optimization("return"),
        check_optimality="gradient",
    )
    compute = admblp.Compute(chunk=1 if rho else None)
    problem = admblp.Problem(PRODUCTS, agents=AGENTS, nests=rho and "segment", compute=compute, **MODEL)
    values = PARAMS | ({"rho": rho} if rho else {})
    fit = problem.evaluate(values, moments=ours, vcov=admblp.Vcov(small_sample=False))
    table = fitted(fit)
    assert list(table.index) == [moment.name for moment in ours]
    assert list(table["target"]) == [moment.value for moment in ours]
    np.testing.assert_allclose(table["fitted"], expected.micro_values.ravel(), rtol=1e-9)
    np.testing.assert_allclose(fit.noise["survey"][-10:, -10:], expected.micro_covariances, atol=1e-12)
    np.testing.assert_allclose(table["se"] ** 2, np.diag(expected.micro_covariances), rtol=1e-8)
    assert fit.objective == pytest.approx(expected.objective.item(), rel=1e-8)
    np.testing.assert_allclose(fit.params, expected.parameters.ravel(), rtol=1e-8)
    errors = np.sqrt(np.diag(expected.parameter_covariances) / len(PRODUCTS))
    np.testing.assert_allclose(fit.se, errors, rtol=1e-7)
    assert "Micro moments: buyers" in fit.summary()


def direct(delta, people, value, markets):
    """Σ weight·probability·value over the agents, and the products of these markets."""
    total = 0.0
    for market in markets:
        goods = PRODUCTS[PRODUCTS["market_ids"] == market]
        own = people[people["market_ids"] == market] if "market_ids" in people else people
        for agent in own.itertuples():
            odds = np.exp(
                delta[goods.index] + 0.8 * agent.nodes0 * goods["x"] + 0.3 * agent.income * goods["prices"]
            )
            total += agent.weights * (odds * value(agent, goods)).sum() / (1 + odds.sum())
    return total


def test_own_agents_shared_agents_and_a_given_covariance():
    shared, sample = (
        households.agents([0], 2).drop(columns="market_ids"),
        households.agents([2002, 2007, 2008], 3),
    )
    compute = admblp.Compute(devices=2, chunk=4)
    problem = admblp.Problem(PRODUCTS, agents=shared, compute=compute, **MODEL)
    given = pd.DataFrame([[4.0, 1, 0], [1, 2, 0], [0, 0, 9]], *[["price", "age", "unused"]] * 2) / 100
    own = Survey("own", 50, agents=sample, covariance=given)
    moments = [
        MicroMoment("age", 4, own, mean="age", given="inside"),
        MicroMoment("price", 3, own, mean="prices", given="inside"),
        MicroMoment("node", 0.1, Survey("same", 80, markets=2005), mean="nodes0 * x"),
    ]
    fit = problem.evaluate(PARAMS, moments=moments)
    values = (lambda a, goods: a.age, lambda a, goods: goods["prices"], lambda a, goods: 1)
    age, price, buyers = (direct(fit.delta, sample, value, [2002, 2007, 2008]) for value in values)
    node = direct(fit.delta, shared, lambda a, goods: a.nodes0 * goods["x"], [2005])
    np.testing.assert_allclose(fitted(fit)["fitted"], [age / buyers, price / buyers, node], rtol=1e-11)
    np.testing.assert_allclose(
        fit.noise["survey"][-3:-1, -3:], [[0.02, 0.01, 0], [0.01, 0.04, 0]], rtol=1e-12
    )


@pytest.mark.slow
def test_the_cue_has_exact_first_and_second_derivatives(problem):
    objective = problem.objective("cue", moments=both()[0], weights="2sls")
    x, gradient = np.array(list(PARAMS.values())), jax.jit(jax.value_and_grad(objective))
    up, down = ([gradient(x + sign * step) for step in np.eye(2)] for sign in (1e-5, -1e-5))
    slopes, curvature = ([(a[k] - b[k]) / 2e-5 for a, b in zip(up, down, strict=True)] for k in (0, 1))
    np.testing.assert_allclose(gradient(x)[1], slopes, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.hessian(objective))(x), curvature, rtol=1e-6)


SURVEY = Survey("s", 100)


def moment(survey=SURVEY, **options):
    return MicroMoment("m", 1.0, survey, **(options or {"mean": "age", "given": "inside"}))


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: [moment(mean="incom")], DataError, "Did you mean 'income'"),
        (lambda: [moment(mean="second.age")], DataError, "no column 'second.age'"),
        (lambda: [moment(mean="market.x")], DataError, "varies within markets"),
        (lambda: [moment(mean="origin * age")], DataError, "does not hold numbers"),
        (lambda: [moment(mean="log(prices)")], DataError, "given='inside'"),
        (lambda: [moment(mean="age", given="origin == 'east'")], DataError, "No one in survey 's'"),
        (lambda: [moment(mean="age", given="firm_ids == 7")], DataError, "No one"),
        (lambda: [moment(given="inside")], ModelError, "exactly one of"),
        (lambda: [moment(mean=["age", "x"])], ModelError, "a `function`"),
        (lambda: [moment(covariance="age")], ModelError, "two expressions"),
        (lambda: [moment(mean=lambda a: a)], ModelError, "as text"),
        (lambda: [moment(mean=["age", "x"], function=lambda a: a)], ModelError, "its 2 means"),
        (lambda: [moment(mean="age", function=np.log)], ModelError, "jax.numpy"),
        (lambda: [moment(mean="age", function=lambda a: jnp.ones(2) * a)], ModelError, "one number"),
        (lambda: [MicroMoment("m", np.nan, SURVEY, "age")], ModelError, "finite number"),
        (lambda: [moment(Survey("s", 0))], ModelError, "how many consumers"),
        (lambda: [moment(Survey("s", 9, markets=[1999]))], DataError, "no market 1999"),
        (lambda: [moment(Survey("s", 9, weights="x"))], DataError, "negative"),
        (lambda: [moment(Survey("s", 9, covariance=np.eye(2)))], DataError, "1 × 1"),
        (lambda: [moment(Survey("s", 9, covariance=[[-1]]))], DataError, "positive definite"),
        (lambda: [moment(Survey("s", 9, agents=AGENTS.drop(columns="income")))], DataError, "income"),
        (
            lambda: [moment(Survey("s", 9, agents=AGENTS.assign(x=1)), mean="x")],
            ModelError,
            "agent.x or first.x",
        ),
        (
            lambda: [moment(Survey("s", 9, agents=AGENTS.assign(age=np.nan)), mean="age > x")],
            DataError,
            "missing",
        ),
        (lambda: [moment(), moment()], ModelError, "Two moments"),
        (lambda: [moment(), moment(Survey("s", 100))], ModelError, "one Survey object"),
        (lambda: [SURVEY], ModelError, "holds a Survey"),
    ],
)
def test_bad_moments_are_refused_with_the_remedy(problem, make, error, words):
    with pytest.raises(error, match=words):
        problem.fit(moments=make())


def test_a_market_level_column_that_would_drop_non_buyers_is_warned_of(problem):
    with pytest.warns(UserWarning, match="market.population"):
        attach(problem._design, [moment(mean="age", given="population > 8")])
