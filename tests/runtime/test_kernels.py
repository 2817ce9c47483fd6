"""What is compiled and what is not, and that NumPy, market kernels and the whole program agree."""

from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import admblp
from admblp.estimation.moments import markets
from admblp.estimation.tasks import Options, prepare
from admblp.gmm import objectives
from admblp.gmm.moments import Weighting
from admblp.model import inversion
from admblp.model.choice import Nests, choose, share_jacobian
from admblp.runtime import kernels
from admblp.runtime.arrays.batches import Batch
from admblp.runtime.arrays.namespace import uncompiled, xp
from tests.support import industry
from tests.support.nested import LINEAR, panel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TABLE = panel(sigma=1.0)


def everything(fit):
    merger = fit.counterfactual(firm_ids={2: 1}, se=True)
    market = fit.design.products.market_ids[0]
    tables = [fit.own_elasticities(se=True), fit.elasticities(market, se=True), fit.costs(se=True)]
    tables += [fit.consumer_surplus(se=True), fit.upp({2: 1}, se=True), merger.intervals]
    return np.concatenate([table[["estimate", "se"]].to_numpy().ravel() for table in tables])


@pytest.mark.parametrize("model", [{}, {"nests": "nest"}, {"supply": admblp.Supply("w", instruments="x")}])
def test_a_logit_compiles_nothing(compilations, model):
    with compilations() as seen:
        fit = admblp.Problem(TABLE, linear=LINEAR, **model).fit()
        assert fit.converged and np.isfinite(everything(fit)).all() and fit.summary()
    assert seen == []


@pytest.fixture
def fresh(monkeypatch):
    monkeypatch.setattr(markets, "_small_data", {})


def test_small_nested_data_compile_nothing_until_they_are_a_simulation_study(compilations, fresh):
    def fit(k):
        table = TABLE.assign(shares=TABLE.shares * (1 - 1e-13 * k))
        rule = admblp.Integration("product", 6)
        with compilations() as seen:
            found = admblp.Problem(table, linear=LINEAR, nests="nest", random="x", integration=rule).fit(
                starts=1
            )
        return found.params, bool(seen)

    params, compiled = zip(*map(fit, [0, 1, 2, 0, 3, 4]), strict=True)
    assert compiled == (False, False, False, False, True, False)
    assert_allclose(params[-1], params[0], rtol=1e-6)


def test_nested_markups_get_a_kernel_only_among_many_pairs_of_products(monkeypatch):
    def fit():
        supply = admblp.Supply("w", instruments="x")
        with mock.patch.object(kernels, "_compiled", wraps=kernels._compiled) as kernel:
            found = admblp.Problem(TABLE, linear=LINEAR, nests="nest", supply=supply).fit(starts=1)
        assert found.converged
        return found.params, kernel.called

    plain = fit()
    monkeypatch.setattr(markets, "FEW_PAIRS", 0)
    compiled = fit()
    assert (plain[1], compiled[1]) == (False, True)
    assert_allclose(compiled[0], plain[0], rtol=1e-6)


def test_another_specification_compiles_nothing(compilations):
    def fit(method="2s", table=TABLE, vcov="robust", **model):
        model = {"linear": LINEAR, "random": "x", "integration": admblp.Integration("product", 7)} | model
        return everything(admblp.Problem(table, **model).fit(method, vcov=vcov))

    fit()
    with compilations() as seen:
        fit(linear=LINEAR + " + I(x**3) + prices:nest")
        fit(instruments="w + I(w**2) + I(x**2) + I(x * w)")
        fit(linear="x + prices", absorb="product_ids + market_ids", instruments="w + I(x**2) + I(w**2)")
        fit("1s", vcov="unadjusted"), fit("iterated", vcov=admblp.Vcov("market_ids"))
        fit(table=TABLE[TABLE.market_ids < 55])
    assert seen == []


@pytest.mark.slow
def test_numpy_and_compiled_kernels_agree(monkeypatch):
    fit = industry.fit()
    monkeypatch.setattr(kernels, "WORTH_COMPILING", np.finfo(float).max)
    plain = everything(fit)
    monkeypatch.setattr(kernels, "WORTH_COMPILING", 0)
    assert_allclose(everything(fit), plain, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("model", [{"random": "x + prices"}, {}])
def test_kernel_and_numpy_give_the_whole_programs_derivatives(model, monkeypatch, fresh):
    supply = admblp.Supply("w", "log", instruments="x", absorb="firm_ids", floor=1.9)
    problem = admblp.Problem(TABLE, linear=LINEAR, nests="nest", supply=supply, **model)
    task = prepare(problem._design, Options(bounds={"beta[x]": (0, 2)})).task
    arguments = (task.space.start, Weighting(task.baseline, 0 * task.baseline), task.hint)
    whole = objectives._linearise(task.model, *arguments)
    for passes in (0, np.inf):
        monkeypatch.setattr(markets, "FIT_PASSES", passes)
        quick = task.model.linearised(*arguments)
        for ours, theirs in zip(jax.tree.leaves(quick[1:3]), jax.tree.leaves(whole[:2]), strict=True):
            assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("damping", [0.0, 0.3])
def test_few_agents_in_large_nests_are_solved_at_low_rank(damping):
    rng = np.random.default_rng(0)
    members, weights, right = np.eye(2)[np.arange(30) % 2].T, np.array([0.2, 0.5, 0.3]), rng.normal(size=30)
    with uncompiled():
        choice = choose(rng.normal(size=(30, 3)) - 3, np.ones(30, bool), Nests(members, np.array([0.3, 0.8])))
        matrix = share_jacobian(choice, weights) / (choice.inside @ weights)[:, None] + damping * np.eye(30)
        assert_allclose(inversion._solve(choice, weights, right, damping), np.linalg.solve(matrix, right))


@pytest.mark.parametrize("rho", [0.9, 0.99])
def test_a_hard_inversion_is_rescued(rho):
    problem = admblp.Problem(
        TABLE, linear=LINEAR, nests="nest", random="x", integration=admblp.Integration("product", 7)
    )
    delta = problem.evaluate({"sigma[x]": 3.0, "rho": rho}).delta.to_numpy().reshape(-1, 3, 2, 1)
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    scaled = (delta + 3.0 * TABLE.x.to_numpy().reshape(delta.shape) * nodes) / (1 - rho)
    inclusive = np.logaddexp.reduce(scaled, axis=1, keepdims=True)
    upper = np.exp((1 - rho) * inclusive)
    shares = (
        np.exp(scaled - inclusive) * upper / (1 + upper.sum(axis=2, keepdims=True)) @ weights / weights.sum()
    )
    assert_allclose(shares.ravel(), TABLE.shares, rtol=1e-9)


@given(*(st.integers(1, most) for most in (40, 12, 12)), st.integers(0, 99))
def test_a_batch_is_its_markets_one_by_one(count, products, agents, seed):
    def function(utility, members, weights):
        choice = choose(utility, utility[:, 0] > -1, Nests(members, np.array([0.2, 0.7])))
        matrix = share_jacobian(choice, weights) + xp.eye(products)
        return xp.column_stack(
            [xp.solve(matrix, choice.inside @ weights), xp.diag(matrix), utility.max(axis=1)]
        )

    rng = np.random.default_rng(seed)
    utility, weights = rng.normal(size=(count, products, agents)), rng.random(agents)
    members = np.eye(2)[rng.integers(2, size=(count, products))].transpose(0, 2, 1)
    with uncompiled():
        together = function(Batch.of(utility), Batch.of(members), weights).stacked
        assert_allclose(
            together, [function(*own, weights) for own in zip(utility, members, strict=True)], atol=1e-12
        )


def test_a_compiled_merger_is_the_uncompiled_one(monkeypatch, compilations):
    fit, columns = admblp.Problem(TABLE, linear=LINEAR).fit(), ["estimate", "se"]
    plain = fit.counterfactual(firm_ids={2: 1}, se=True).intervals[columns]
    monkeypatch.setattr(kernels, "WORTH_COMPILING", 0)
    with compilations() as seen:
        assert_allclose(
            fit.counterfactual(firm_ids={2: 1}, se=True).intervals[columns], plain, rtol=1e-7, atol=1e-12
        )
    assert seen
