"""Sampling demand models, against integration on a grid and against GMM."""

import re
from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import admblp
from admblp.gmm.sampling import chains, nuts
from admblp.runtime.compiling import compiled
from admblp.simulation import chia, simulate

LINEAR = ["beta[1]", "beta[x]", "beta[prices]"]
SHORT = {"draws": 150, "warmup": 80}


@pytest.fixture(scope="module")
def data():
    return chia(0, markets=16, draws=10, true_draws=10)


@pytest.fixture(scope="module")
def problem(data):
    return data.problem()


@pytest.fixture(scope="module")
def posterior(problem):
    return problem.sample(draws=500, warmup=100)


def test_means_and_spreads_match_integration_on_a_grid(data, problem, posterior):
    products = data.products
    x = np.column_stack([np.ones(len(products)), products[["x", "prices"]]])
    z = np.column_stack([x[:, :2], products.filter(like="demand_instruments")])
    grid = (np.arange(60) + 0.5) * (1.2 * posterior.draws["sigma[x]"].max() / 60)
    prior = float(posterior.priors["sigma[x]"].removeprefix("HalfNormal(")[:-1])
    logs, means, variances = [], [], []
    for sigma in grid:
        fit = problem.evaluate({"sigma[x]": sigma}, "cue")
        noise = len(z) * np.cov((z * fit.xi.to_numpy()[:, None]).T, bias=True)
        logs.append(-fit.objective / 2 - (sigma / prior) ** 2 / 2)
        means.append(fit.params[["sigma[x]", *LINEAR]])
        variances.append([0, *np.diag(np.linalg.inv(x.T @ z @ np.linalg.solve(noise, z.T @ x)))])
    weights = np.exp(logs) / np.exp(logs).sum()
    mean = weights @ np.array(means)
    between = weights @ (np.array(means) - mean) ** 2
    sd, table = np.sqrt(between + weights @ np.array(variances)), posterior.tidy().loc[["sigma[x]", *LINEAR]]
    assert posterior.converged and (posterior.draws["sigma[x]"] > 0).all()
    assert np.all(np.abs(table["estimate"] - mean) < 0.08 * sd)
    np.testing.assert_allclose(table["se"], sd, rtol=0.08)
    # β̂(σ) alone, as in Chia (2021), would have under half of the price coefficient's spread.
    assert np.sqrt(between[3]) < sd[3] / 2


def test_the_density_does_not_depend_on_the_chain(problem, posterior):
    for chain, draw in [(0, 0), (3, 499)]:
        fit = problem.evaluate({"sigma[x]": posterior.draws.loc[(chain, draw), "sigma[x]"]}, "cue")
        assert posterior.stats["objective"][chain, draw] == pytest.approx(fit.objective, rel=1e-9)


def test_a_similar_data_set_compiles_nothing(data, posterior, compilations):
    other = replace(data, products=data.products.iloc[3:]).problem()
    with compilations() as seen:
        result = other.sample(draws=10, warmup=10, start={"sigma[x]": -2.0})
    assert not seen and result.observations == posterior.observations - 3
    assert result.fit.params["sigma[x]"] > 0


def test_the_summary_shows_priors_and_both_kinds_of_interval(posterior):
    for words in (
        "Converged",
        "Weights: continuously updated, as",
        "HalfNormal(",
        "Sandwich intervals",
        "r_hat",
        "ess_tail",
        "0 failed inversions",
    ):
        assert words in posterior.summary()
    assert "beta[prices]" in posterior._repr_html_()
    drawn = posterior.to_arviz().posterior["beta"].sel(beta_term="prices")
    np.testing.assert_array_equal(np.ravel(drawn), posterior.draws["beta[ prices ]"])


@pytest.mark.filterwarnings("ignore:.*marginal costs are negative")
def test_markups_are_those_of_the_draws(problem, posterior):
    each = posterior.over(20, summarise=False).markups()
    at = posterior.draws.loc[each.index[7]]
    fit = problem.evaluate(at, "cue")
    # With no random price coefficient, markups are inversely proportional to it.
    np.testing.assert_allclose(
        each.iloc[7], fit.markups() * fit.params["beta[prices]"] / at["beta[prices]"], rtol=1e-7
    )
    short = replace(posterior, values=posterior.values[:, :5], converged=False)
    with pytest.warns(UserWarning, match="chains did not converge"):
        table = short.markups()
    np.testing.assert_allclose(
        table["upper"], posterior.fit.over(short.draws, summarise=False).markups().quantile(0.975)
    )


def test_asking_a_posterior_for_standard_errors_warns(posterior):
    short = replace(posterior, values=posterior.values[:, :2])
    with pytest.warns(UserWarning, match="se=True"):
        short.own_elasticities(se=True)


def test_few_clusters_give_concentrated_parameters_the_fits_t_intervals(data):
    problem = quiet(data).problem()
    result = problem.sample("2s", vcov=admblp.Vcov("market_ids"), draws=1000, warmup=100)
    fit, (drawn, fitted) = result.fit, (own.tidy() for own in (result, result.fit))
    assert result.efficient and fit.reference.dof < 15 and "corrected for a small sample" in result.summary()
    # Two-step weights are the first step's, so the curvature and not the sandwich is the yardstick.
    products = quiet(data).products
    x = np.column_stack([np.ones(len(products)), products[["x", "prices"]]])
    z = np.column_stack([products.filter(like="demand_instruments"), x[:, :2]])
    up, down = (problem.evaluate({"sigma[x]": fit.params["sigma[x]"] + h}).delta for h in (1e-4, -1e-4))
    slope = z.T @ np.column_stack([(up - down) / 2e-4, -x])
    scale = np.sqrt(len(z) * fit.reference.inflation * np.diag(np.linalg.inv(slope.T @ fit.weights @ slope)))
    reach = stats.t(fit.reference.dof).ppf(0.975) * scale
    np.testing.assert_allclose((drawn["upper"] - drawn["lower"]) / 2, reach, rtol=0.08)
    assert np.all(np.abs(drawn["median"] - fitted["estimate"]) < 0.1 * reach)


def test_the_sampler_lowers_for_cuda_and_never_calls_the_host(problem, monkeypatch):
    def lower(density, states, orders, mesh):
        flat, structure = jax.tree.flatten((density, states, orders))
        run = jax.jit(lambda *leaves: jax.tree.leaves(nuts._stretch(*structure.unflatten(leaves))))
        raise StopIteration(jax.export.export(run, platforms=["cuda"])(*flat).mlir_module())

    monkeypatch.setattr(chains, "advance", lower)
    with pytest.raises(StopIteration) as caught:
        problem.sample(chains=1)
    assert "stablehlo.while" in caught.value.value
    targets = set(re.findall(r"custom_call @([\w.]+)", caught.value.value))
    assert targets and not any("callback" in name or "lapack" in name for name in targets)


@pytest.mark.slow
def test_the_quasi_likelihood_is_a_factor_in_a_numpyro_model(problem):
    likelihood, prior = problem.quasi_likelihood(), dist.LogNormal(1.0, 0.5)

    def model():
        numpyro.factor("gmm", likelihood({"sigma[x]": numpyro.sample("sigma", prior)}))

    def exact(sigma):
        return prior.log_prob(sigma) - problem.evaluate({"sigma[x]": sigma}, "cue").objective / 2

    value, slope = jax.value_and_grad(lambda sigma: log_density(model, (), {}, {"sigma": sigma})[0])(2.0)
    assert likelihood.labels == ["sigma[x]"] and float(value) == pytest.approx(float(exact(2.0)), rel=1e-9)
    assert float(slope) == pytest.approx(float(exact(2.0001) - exact(1.9999)) / 2e-4, rel=1e-5)
    with pytest.raises(admblp.ModelError, match="needs a value for sigma"):
        likelihood({})


@pytest.mark.slow
def test_failed_inversions_are_rejected_and_counted(problem, monkeypatch):
    def hurried(system):
        inversion = admblp.Inversion(max_iterations=5)
        return replace(system, structure=replace(system.structure, inversion=inversion))

    # The optimum is found as usual; the chains get too few iterations to stray far from it.
    monkeypatch.setattr("admblp.estimation.moments.system.System.for_gradients", hurried)
    result = problem.sample(**SHORT)
    assert result.failures > 0 and np.isfinite(result.stats["objective"]).all()
    assert any(f"inversion failed in {result.failures} of 600" in text for text in result.warnings)


def assert_like_gmm(result, labels):
    """A well-identified posterior is centred near the optimum, and is as wide as the sandwich says."""
    fit = result.fit
    assert result.converged and result.efficient and list(result.draws) == fit.labels
    assert np.all(np.abs(result.params - fit.params)[labels] < fit.se[labels])
    np.testing.assert_allclose(result.se[labels], fit.se[labels], rtol=0.25)


def quiet(data, supply=None, **model):
    """The same products with little noise, so that every posterior is nearly normal."""
    rng, truth = np.random.default_rng(1), data.truth.to_dict() | model.pop("truth", {})
    xi, omega = 0.03 * rng.normal(size=(2, len(data.products)))
    costs = {"supply": supply, "omega": omega} if supply else {}
    products = data.products.drop(columns="shares").assign(nest=data.products["w"] > 0.5)
    return simulate(products, truth, xi=xi, agents=data.agents, **data.model | costs | model)


@pytest.mark.slow
def test_supply_and_a_prior_on_a_linear_parameter():
    data = chia(0, True, markets=8, draws=10, true_draws=10)
    problem = quiet(data, data.model["supply"]).problem()
    result = problem.sample("2s", prior={"gamma[w]": dist.Uniform(-20.0, 20.0)}, **SHORT)
    assert_like_gmm(result, problem.labels)
    assert result.priors["beta[prices]"].endswith("on [-inf, 0]") and "Uniform" in result.priors["gamma[w]"]


@pytest.mark.slow
def test_nests_with_a_micro_moment_and_fixed_weights(data):
    simulated = quiet(data, nests="nest", truth={"rho": 0.4})
    products = simulated.products
    value = np.average(products["x"], weights=products["shares"])
    moment = admblp.MicroMoment("x of buyers", value, admblp.Survey("buyers", 500), mean="x", given="inside")
    result = simulated.problem().sample("2s", moments=[moment], **SHORT)
    assert_like_gmm(result, result.labels)
    assert result.priors["rho"] == "Uniform(0, 0.99)"


@pytest.mark.slow
def test_a_custom_moment_with_its_own_parameter(data):
    moment = admblp.Moment(lambda state: state.xi**2 - state.params["variance"], params={"variance": 0.001})
    result = quiet(data).problem().sample("2s", moments=[moment], fixed={"beta[1]": -7.0}, **SHORT)
    assert_like_gmm(result, ["sigma[x]", "beta[prices]", "variance"])
    assert result.params["beta[1]"] == -7 and np.isnan(result.se["beta[1]"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cue", "2s"])
def test_simulation_noise_widens_the_posterior(data, method):
    problem = quiet(data).problem(agents=None, integration=admblp.Integration("monte_carlo", 40))
    corrected = problem.sample(method, vcov=admblp.Vcov(simulation=True), **SHORT)
    fit, plain = corrected.fit, problem.sample(method, **SHORT)
    assert corrected.converged and corrected.efficient
    assert corrected.se["beta[x]"] > 1.5 * plain.se["beta[x]"]
    assert_like_gmm(corrected, problem.labels)
    # The weights invert the variance at the optimum, of which the nodes' noise is a large part.
    weights = fit.observations * fit.weights
    np.testing.assert_allclose(np.linalg.eigvals(weights @ sum(fit.noise.values())), 1, atol=0.05)
    assert np.linalg.eigvals(weights @ fit.noise["simulation"]).real.max() > 0.5


@pytest.mark.slow
def test_the_polynomial_stands_in_near_the_optimum_only(problem, monkeypatch):
    def stop(density, shape, *rest):
        raise StopIteration(density, shape)

    monkeypatch.setattr("admblp.gmm.sampling.sampler.run_chains", stop)
    with pytest.raises(StopIteration) as caught:
        problem.sample()
    density, (centre, covariance) = caught.value.args
    potential, sd = compiled(type(density).potential), covariance[0, 0] ** 0.5
    for distance, near, tolerance in [(1, True, 0.05), (6, False, 1e-8)]:
        position = centre + distance * sd
        (below, *_), (_, force, site), (above, *_) = (
            potential(density, position + h) for h in (-1e-4, 0, 1e-4)
        )
        assert density.nearby.covers(site.values) == near
        assert abs(force[0] - (above - below) / 2e-4) * sd < 1e-6
        exact = problem.evaluate({"sigma[x]": float(site.values[0])}, "cue").objective
        assert abs(site.objective - exact) < tolerance
