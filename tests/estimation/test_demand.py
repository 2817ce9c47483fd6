"""Demand on awkward data, against PyBLP, finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pyblp
import pytest

import admblp
from tests.support import unbalanced
from tests.support.unbalanced import MODEL, PARAMS

pyblp.options.verbose = False
CLUSTERED = admblp.Vcov(cluster="clustering_ids")
PRODUCTS, AGENTS = unbalanced.tables()


@pytest.fixture(scope="module")
def problem():
    return admblp.Problem(PRODUCTS, agents=AGENTS, **MODEL)


def theirs(method, kind):
    absorb = "C(product_ids) + C(region)"
    linear = pyblp.Formulation("0 + prices + x", absorb, absorb_method="map", absorb_options={"tol": 1e-15})
    formulations = (linear, pyblp.Formulation("0 + prices + x"))
    return pyblp.Problem(formulations, PRODUCTS, pyblp.Formulation("0 + income"), AGENTS).solve(
        [[0.4, 0], [-0.3, 0.9]],
        [[0], [0.5]],
        method=method,
        W_type=kind,
        se_type=kind,
        optimization=pyblp.Optimization("return"),
        check_optimality="gradient",
    )


@pytest.mark.parametrize(
    ("method", "kind"), [("1s", "clustered"), ("2s", "clustered"), ("2s", "robust"), ("2s", "unadjusted")]
)
def test_matches_pyblp_at_given_parameters(problem, method, kind):
    expected = theirs(method, kind)
    plain = admblp.Vcov(CLUSTERED.cluster if kind == "clustered" else None, small_sample=False)
    fit = problem.evaluate(PARAMS, method, vcov=kind if kind == "unadjusted" else plain)
    assert fit.delta.index.equals(PRODUCTS.index)
    np.testing.assert_allclose(fit.delta, expected.delta.ravel(), atol=1e-10)
    np.testing.assert_allclose(fit.xi, expected.xi.ravel(), atol=1e-9)
    assert fit.objective == pytest.approx(expected.objective.item(), rel=1e-8)
    np.testing.assert_allclose(fit.params, expected.parameters.ravel(), rtol=1e-8)
    errors = np.r_[expected.sigma_se[np.tril_indices(2)], expected.pi_se[1], expected.beta_se.ravel()]
    np.testing.assert_allclose(fit.se, errors, rtol=1e-7)
    assert not fit.converged


def differences(function, x, step=1e-5):
    return np.array([(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))])


def test_objective_has_every_mode_of_differentiation(problem):
    objective, x = problem.objective("1s"), np.array(list(PARAMS.values()))
    assert objective.labels == list(PARAMS)
    gradient = jax.jit(jax.grad(objective))
    np.testing.assert_allclose(gradient(x), theirs("1s", "robust").gradient.ravel(), rtol=1e-7)
    np.testing.assert_allclose(jax.hessian(objective)(x), differences(gradient, x), rtol=1e-6)
    values = jax.vmap(objective)(jnp.stack([x, x * jnp.nan]))
    np.testing.assert_allclose(values, [problem.evaluate(PARAMS).objective, np.inf], rtol=1e-10)


@pytest.mark.parametrize("derivative", [pytest.param("block", marks=pytest.mark.slow), "adjoint"])
def test_cue_gradient_passes_through_the_weights(derivative):
    problem = admblp.Problem(
        PRODUCTS, agents=AGENTS, inversion=admblp.Inversion(derivative=derivative), **MODEL
    )
    both = jax.jit(jax.value_and_grad(problem.objective("cue")))
    x = np.array(list(PARAMS.values()))
    np.testing.assert_allclose(both(x)[1], differences(lambda x: both(x)[0], x), rtol=1e-6)


def test_rescaling_a_column_changes_only_its_coefficients(problem):
    scaled = PRODUCTS.assign(
        x=PRODUCTS["x"] * 1e6, demand_instruments1=PRODUCTS["demand_instruments1"] * 1e-6
    )
    before, after = problem.fit(), admblp.Problem(scaled, agents=AGENTS, **MODEL).fit()
    factor = np.where(before.params.index.str.contains(r"\[x"), 1e6, 1.0)
    assert before.converged and after.converged
    assert after.objective == pytest.approx(before.objective, rel=1e-7)
    np.testing.assert_allclose(after.params * factor, before.params, rtol=1e-6)
    np.testing.assert_allclose(after.se * factor, before.se, rtol=1e-6)
    assert (np.abs(before.params[list(PARAMS)] - list(PARAMS.values())) < 4 * before.se[list(PARAMS)]).all()


def test_row_order_does_not_matter_even_with_drawn_nodes():
    agents, model = (
        AGENTS.drop(columns=["nodes0", "nodes1"]),
        MODEL | {"integration": admblp.Integration(size=20, shared=False)},
    )
    first = admblp.Problem(PRODUCTS, agents=agents, **model).evaluate(PARAMS)
    second = admblp.Problem(PRODUCTS.sort_index(), agents=agents.sort_index(), **model).evaluate(PARAMS)
    np.testing.assert_allclose(first.delta.sort_index(), second.delta, atol=1e-11)


def test_bounds_fixed_parameters_and_labels(problem):
    free = problem.fit("1s")
    limit = free.params["sigma[ x ]"] - 0.2
    bounded = problem.fit("1s", bounds={"sigma[x]": (None, limit)}, start=free)
    held = problem.fit("1s", fixed={"sigma[x]": limit}, start=free)
    assert bounded.converged and held.converged
    assert bounded.objective > free.objective
    np.testing.assert_allclose(bounded.params, held.params, atol=1e-6)
    assert "boundary" in bounded.summary()
    assert np.isnan(held.se["sigma[x]"]) and held.j_test.df == free.j_test.df + 1
    assert free.tidy().loc["pi[x, income]", "se"] == free.cov.loc["pi[x, income]", "pi[x,income]"] ** 0.5
    assert problem.evaluate(free).converged


def test_a_linear_parameter_can_be_fixed(problem):
    free = problem.fit("1s")
    held = problem.fit("1s", fixed={"beta[prices]": free.params["beta[prices]"]})
    np.testing.assert_allclose(held.params, free.params, atol=1e-6)


@pytest.mark.parametrize("endogenous", [[], None])
def test_plain_logit_is_least_squares_or_2sls(endogenous):
    instruments = None if endogenous is None else ""
    problem = admblp.Problem(PRODUCTS, linear="prices + x", endogenous=endogenous, instruments=instruments)
    fit = problem.fit("1s")
    y = np.log(PRODUCTS["shares"] / (1 - PRODUCTS.groupby("market_ids")["shares"].transform("sum")))
    x = np.c_[np.ones(len(y)), PRODUCTS[["prices", "x"]]]
    z = x if endogenous == [] else np.c_[x[:, [0, 2]], PRODUCTS.filter(like="demand_instruments")]
    lever = np.linalg.pinv(z @ np.linalg.lstsq(z, x, rcond=None)[0])
    np.testing.assert_allclose(fit.params, lever @ y, rtol=1e-10)
    np.testing.assert_allclose(fit.se, np.sqrt(lever**2 @ (y - x @ (lever @ y)) ** 2), rtol=1e-9)
    assert fit.converged and fit.evaluations == 1
    rising = admblp.Problem(
        PRODUCTS.assign(prices=10 - PRODUCTS["prices"]),
        linear="prices + x",
        endogenous=endogenous,
        instruments=instruments,
    )
    assert "slopes upward" in rising.fit("1s").summary()


def test_a_failed_inversion_is_not_an_estimate():
    problem = admblp.Problem(PRODUCTS, agents=AGENTS, inversion=admblp.Inversion(max_iterations=2), **MODEL)
    fit = problem.fit()
    assert not fit.converged and fit.se.isna().all()
    assert "NOT CONVERGED" in fit.summary()
    assert "inversion did not converge" in fit.warnings[0] and "m0" in fit.warnings[0]


def test_singular_matrices_are_warnings(problem):
    idle = admblp.Problem(PRODUCTS, agents=AGENTS.assign(income=1.0), **MODEL).fit("1s")
    assert any("do not identify pi[x,income], beta[x]," in warning for warning in idle.warnings)
    assert list(idle.se.index[idle.se.isna()]) == ["pi[x,income]", "beta[x]"]


def test_too_few_clusters_for_efficient_weights():
    fit = admblp.Problem(PRODUCTS, linear="prices + x").fit(vcov=admblp.Vcov(cluster="region"))
    assert not fit.converged and "fewer clusters than moments" in fit.warnings[0]


def test_a_stalled_optimiser_says_so(problem, monkeypatch):
    monkeypatch.setattr("admblp.gmm.search.least_squares.MAX_STEPS", 1)
    fit = problem.fit("1s", start=dict.fromkeys(PARAMS, 2.0))
    assert not fit.converged and "stalled" in fit.summary()


def test_progress_goes_to_standard_error(problem, capsys):
    problem.fit("1s", progress=True)
    out, err = capsys.readouterr()
    assert out == "" and "GMM step 1" in err


def test_a_start_at_zero_is_not_mistaken_for_the_optimum():
    model = {"linear": "prices + x", "random": "x", "integration": admblp.Integration("product", 7)}
    problem = admblp.Problem(PRODUCTS, **model)
    usual, zero = problem.fit("1s"), problem.fit("1s", start={"sigma[x]": 0.0})
    assert zero.converged and zero.objective == pytest.approx(usual.objective)
    several = problem.fit("1s", starts=6).optima
    assert several["starts"].sum() == 6 and several["minimum"].all()
    np.testing.assert_allclose(several["sigma[x]"].abs(), abs(usual.params["sigma[x]"]), rtol=1e-5)


def test_a_variance_at_zero_is_said_to_be_on_the_boundary():
    model = {"linear": "prices + x", "random": "x", "integration": admblp.Integration("product", 7)}
    rng, markets = np.random.default_rng(0), PRODUCTS.groupby("market_ids")
    # Convexity of the wrong sign: these shares ask for a negative variance.
    bend = PRODUCTS["demand_instruments2"] * 0.05 + 0.05 * rng.normal(size=len(PRODUCTS))
    powers = np.exp(-1 - PRODUCTS["prices"] - bend)
    shares = powers / (1 + powers.groupby(markets.ngroup()).transform("sum"))
    fit = admblp.Problem(PRODUCTS.assign(shares=shares), **model).fit()
    assert fit.converged and abs(fit.params["sigma[x]"]) < 1e-4
    assert any("at zero, on the boundary" in warning for warning in fit.warnings)
