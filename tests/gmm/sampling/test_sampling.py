"""The sampler on moment functions whose posteriors are known in closed form."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import admblp
from admblp.gmm.sampling import chains, density
from admblp.gmm.sampling.density import Chart
from admblp.gmm.sampling.mixing import diagnose, judge_mixing
from admblp.gmm.sampling.priors import choose_priors
from admblp.gmm.search.space import Space

N = 400
SHORT = {"draws": 40, "warmup": 30}


def moments(params, data):
    return data["z"] * (data["y"] - data["x"] @ params["beta"])[:, None]


def linear_iv(seed, strength=1.0, level=1.0):
    rng = np.random.default_rng(seed)
    z = np.column_stack([np.ones(N), rng.normal(size=(N, 3))])
    error = rng.normal(size=N) * (1 + np.abs(z[:, 1]))
    x = np.column_stack([np.ones(N), 2 + z[:, 1:].sum(axis=1) + error / 2 + rng.normal(size=N)])
    return {"z": z, "x": x * [1, strength], "y": x @ [level, -2.0] + error}


DATA = linear_iv(0)


def sample(data=DATA, method="iterated", **options):
    return admblp.gmm.sample(moments, {"beta": np.zeros(2)}, data, method, **options)


def closed_form(data, weights):
    slope, intercept = data["z"].T @ data["x"] / N, data["z"].T @ data["y"] / N
    covariance = np.linalg.inv(N * slope.T @ weights @ slope)
    return covariance @ (N * slope.T @ weights @ intercept), covariance


def efficient_weights(data):
    weights = np.eye(4)
    for _ in range(20):
        weights = np.linalg.inv(np.cov(moments({"beta": closed_form(data, weights)[0]}, data).T, bias=True))
    return weights


@pytest.fixture(scope="module")
def posterior():
    return sample(draws=2000)


def test_linear_iv_matches_the_closed_form(posterior):
    mean, covariance = closed_form(DATA, efficient_weights(DATA))
    sd, table = np.sqrt(np.diag(covariance)), posterior.tidy(0.9)
    assert posterior.converged and posterior.efficient and not posterior.warnings
    assert np.all(np.abs(table["estimate"] - mean) < 0.04 * sd)
    assert np.all(np.abs(table["upper"] - (mean + 1.645 * sd)) < 0.1 * sd)
    assert np.all(np.abs(table["lower"] - (mean - 1.645 * sd)) < 0.1 * sd)
    np.testing.assert_allclose(posterior.cov, covariance, rtol=0.08)
    np.testing.assert_allclose(posterior.sandwich()["se"], sd, rtol=0.01)


def test_the_exponent_has_the_half_that_hong_li_and_li_omit(posterior):
    # Under exp(−N·ḡ′Wḡ) the objective would exceed its minimum by 1 on average, and not by 2.
    excess = posterior.stats["objective"] - posterior.fit.objective
    assert excess.mean() == pytest.approx(2, abs=0.15)
    np.testing.assert_allclose(posterior.se, posterior.fit.se, rtol=0.04)


def test_auto_keeps_the_cue_unless_its_plateau_holds_mass():
    strong = admblp.gmm.sample(moments, {"beta": np.zeros(2)}, DATA, **SHORT)
    assert strong.method == "cue" and "Weights: continuously updated" in strong.summary()
    np.testing.assert_allclose(strong.fit.params, sample(method="cue", **SHORT).fit.params, atol=1e-4)

    x = DATA["x"] - 0.9 * np.outer(DATA["z"][:, 1:].sum(axis=1), [0, 1])
    data = DATA | {"x": x, "y": DATA["y"] + (x - DATA["x"]) @ [1.0, -2.0]}
    weak = sample(data, "auto", draws=300)
    assert weak.method == "2s" and weak.converged and weak.efficient and "plateau" in weak.summary()
    forced = sample(data, "cue", draws=300)
    assert not forced.choice and forced.se["beta[1]"] > 2 * weak.se["beta[1]"]


def test_few_clusters_give_the_t_of_hwang():
    groups = np.arange(N) % 10
    result = sample(vcov=admblp.Vcov(cluster=groups), draws=4000)
    fit, table = result.fit, result.tidy()
    mean, covariance = closed_form(DATA, fit.weights)
    # Ten clusters and two spare moments leave seven degrees of freedom.
    scale = np.sqrt(np.diag(covariance) * (10 + fit.objective) / 7)
    for k, label in enumerate(result.labels):
        assert stats.kstest(result.draws[label], stats.t(7, mean[k], scale[k]).cdf).statistic < 0.02
    np.testing.assert_allclose(table["upper"] - table["lower"], 2 * 2.365 * scale, rtol=0.06)
    assert result.efficient and "t with 7 df" in result.summary()


def test_a_wrong_polynomial_slows_the_chains_and_does_not_bias_them(monkeypatch):
    def shifted(*arguments, fit=density.fit_nearby):
        nearby = fit(*arguments)
        assert nearby.radius > 0
        return nearby._replace(centre=nearby.centre + np.linalg.solve(nearby.whitener, [0.6, 0]))

    monkeypatch.setattr(density, "fit_nearby", shifted)
    result = sample(draws=4000)
    mean, covariance = closed_form(DATA, efficient_weights(DATA))
    assert np.all(np.abs(result.params - mean) < 0.05 * result.se)
    np.testing.assert_allclose(result.cov, covariance, rtol=0.08)
    assert np.mean(np.diff(result.values[:, :, 0]) == 0) > 0.2


def test_a_broken_arviz_stops_the_run_before_the_chains(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    monkeypatch.delattr(chains._Chains, "start")
    with pytest.raises(ImportError, match="arviz"):
        sample(**SHORT)


def test_the_seed_decides_the_draws(posterior):
    np.testing.assert_array_equal(sample(draws=20).values, posterior.values[:, :20])
    assert not np.isin(sample(draws=20, seed=1).values, posterior.values).any()
    assert len(np.unique(posterior.values[:, 0, 0])) == 4


def test_other_data_and_lengths_compile_nothing(posterior, compilations):
    with compilations() as seen:
        other = sample(linear_iv(1), chains=3, seed=5, target_accept=0.9, max_tree_depth=5, **SHORT)
    assert not seen and other.values.shape == (3, 40, 2)


def test_a_bound_truncates_the_posterior():
    mean, covariance = closed_form(DATA, efficient_weights(DATA))
    sd = np.sqrt(covariance[1, 1])
    bounds = {"beta[1]": (mean[1] + sd / 2, mean[1] + 3 * sd)}
    result = sample(method="1s", weights=efficient_weights(DATA), bounds=bounds, draws=2000)
    exact = stats.truncnorm(0.5, 3, mean[1], sd)
    assert stats.kstest(result.draws["beta[1]"], exact.cdf).statistic < 0.025
    follows = mean[0] + covariance[0, 1] / covariance[1, 1] * (exact.mean() - mean[1])
    assert result.params["beta[0]"] == pytest.approx(follows, abs=0.05 * result.se["beta[0]"])
    assert result.efficient and result.priors["beta[1]"].startswith("Uniform(")


def test_a_normal_prior_gives_the_conjugate_posterior_and_a_warning_when_it_is_tight():
    mean, covariance = closed_form(DATA, efficient_weights(DATA))
    result = sample(prior={"beta[ 1 ]": dist.Normal(-1.9, 0.04)}, draws=2000)
    both = np.linalg.inv(np.linalg.inv(covariance) + np.diag([0, 0.04**-2]))
    expected = both @ (np.linalg.solve(covariance, mean) + np.array([0, -1.9 / 0.04**2]))
    assert np.all(np.abs(result.params - expected) < 0.05 * result.se)
    np.testing.assert_allclose(result.se, np.sqrt(np.diag(both)), rtol=0.05)
    assert "rather than the data, shapes beta[1]:" in result.warnings[0]
    assert "Normal(loc=-1.9, scale=0.04)" in result.summary()
    assert not sample(prior={"beta[1]": dist.Normal(0.0, 5.0)}).warnings
    pulled = sample(prior={"beta[1]": dist.Normal(5.0, 0.25)}).warnings
    assert "shapes beta[1]" in pulled[0] and "over 4 standard errors from the optimum" in pulled[1]


def test_default_priors_follow_the_scale_of_the_data():
    data = linear_iv(0, strength=1e-3, level=5000.0)
    mean, covariance = closed_form(data, efficient_weights(data))
    result = sample(data)
    assert np.all(np.abs(result.params - mean) < 0.1 * np.sqrt(np.diag(covariance))) and not result.warnings


def test_stray_draws_are_called_out():
    priors = choose_priors(Space.build({"a": 0.0}, {"a": 10.0}, {}, {}), {}, np.zeros(1), True)
    draws = np.random.default_rng(0).normal(size=(1000, 1))
    assert not priors.warnings(draws, 0 * draws)
    draws[:5] = 40
    assert "few draws of a lie far out" in priors.warnings(draws, 0 * draws)[0]
    assert "shapes a" in priors.warnings(80 * draws[5:], 0 * draws[5:])[0]


def test_inefficient_weights_are_called_out_and_have_a_valid_sandwich():
    result = sample(method="1s")
    assert not result.efficient and "not efficient" in result.warnings[0] and "NOT VALID" in result.summary()
    slope, variance = (
        DATA["z"].T @ DATA["x"] / N,
        np.cov(moments({"beta": result.params.values}, DATA).T, bias=True),
    )
    bread = np.linalg.solve(slope.T @ slope, slope.T)
    np.testing.assert_allclose(result.sandwich()["se"], np.sqrt(np.diag(bread @ variance @ bread.T) / N))


def test_a_rejected_model_is_called_out():
    result = sample(DATA | {"y": DATA["y"] + DATA["z"][:, 1] - DATA["z"][:, 2]}, **SHORT)
    assert "model-rejected" in [own.code for own in result.warnings]


def test_arviz_gets_named_coordinates_and_agrees_on_diagnostics(posterior):
    data = posterior.to_arviz()
    import arviz

    np.testing.assert_array_equal(data.posterior["beta"].sel(beta_term="1"), posterior.values[:, :, 1])
    assert data.sample_stats["diverging"].shape == (4, 2000)
    np.testing.assert_allclose(arviz.rhat(data)["beta"], posterior.tidy()["r_hat"])
    np.testing.assert_allclose(arviz.ess(data)["beta"], posterior.tidy()["ess_bulk"])
    assert list(arviz.summary(data).index) == ["beta[0]", "beta[1]"]


def test_chains_that_disagree_are_not_converged():
    draws = np.random.default_rng(0).normal(size=(4, 300, 3))
    draws[0, :, 1] += 1
    draws[:, :, 2] = np.arange(4)[:, None]
    calm = dict.fromkeys(["diverging", "failed", "reached_max_treedepth"], np.zeros((4, 300), bool))
    (fault,), _ = judge_mixing(diagnose(draws, ["a", "b", "stuck"], []), calm)
    assert "above 1.05 for b, stuck" in fault and "Try more" in fault
    drifting = draws[:1, :, :1] + np.linspace(0, 3, 300)[None, :, None]
    assert (
        diagnose(drifting, ["a"], [])["r_hat"].item()
        > 1.05
        > diagnose(draws[:1, :, :1], ["a"], [])["r_hat"].item()
    )


def interrupt_after(monkeypatch, transitions):
    def update(self, text, done=0):
        if done >= transitions:
            raise KeyboardInterrupt

    monkeypatch.setattr(chains.Progress, "update", update)
    monkeypatch.setattr(chains, "STRETCH_SECONDS", 0.0)


def test_ctrl_c_keeps_the_draws_and_a_checkpoint_resumes_them(tmp_path, monkeypatch):
    whole, path = sample(**SHORT), tmp_path / "chains.npz"
    with monkeypatch.context() as patch:
        interrupt_after(patch, 12)
        with pytest.raises(KeyboardInterrupt):
            sample(checkpoint=path, **SHORT)
        interrupt_after(patch, 50)
        part = sample(checkpoint=path, **SHORT)
    assert part.interrupted and not part.converged and "interrupted after 20 of 40" in part.summary()
    np.testing.assert_array_equal(part.values, whole.values[:, :20])
    monkeypatch.delattr(chains._Chains, "start")
    np.testing.assert_array_equal(sample(checkpoint=path, **SHORT).values, whole.values)
    np.testing.assert_array_equal(sample(checkpoint=path, draws=60, warmup=30).values[:, :40], whole.values)
    assert [file.name for file in tmp_path.iterdir()] == ["chains.npz"]
    for other in ({"seed": 1}, {"data": linear_iv(1)}):
        with pytest.raises(admblp.ModelError, match="belongs to other"):
            sample(checkpoint=path, **SHORT, **other)


def test_a_checkpoint_is_tied_to_nothing_that_another_process_would_not_share(monkeypatch):
    def stop(path, job):
        raise StopIteration(job)

    monkeypatch.setattr("admblp.gmm.sampling.sampler.Checkpoint", stop)
    with pytest.raises(StopIteration) as caught:
        sample(checkpoint="chains.npz")
    # The bytes of an object are its address.
    assert all(np.asarray(leaf).dtype != object for leaf in jax.tree.leaves(caught.value.value))


def test_progress_is_shown_when_asked_for(capsys):
    sample(progress=True, **SHORT)
    assert "Draw 40 of 40" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "auto"),
        ({"chains": 0}, "chains must be"),
        ({"draws": 10.5}, "draws must be"),
        ({"target_accept": 1}, "between 0 and 1"),
        ({"max_tree_depth": 40}, "at most 15"),
        ({"prior": {"beta[2]": dist.Normal()}}, "Unknown parameter"),
        ({"prior": {"beta[0]": (0, 1)}}, "NumPyro distribution"),
        ({"prior": {"beta[0]": dist.Poisson(1.0)}}, "continuous"),
        ({"prior": {"beta[0]": dist.Normal()}, "fixed": {"beta[0]": 1}}, "fixed and also"),
        (
            {"prior": {"beta[0]": dist.HalfNormal()}, "bounds": {"beta[0]": (-2, -1)}},
            "outside the parameter's",
        ),
        ({"fixed": pd.Series({"beta[0]": 1, "beta[1]": 1})}, "nothing to sample"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(admblp.ModelError, match=message):
        sample(**options)


@jax.jit
def _charted(chart, position):
    return chart(position), jax.jacfwd(lambda at: chart(at)[0])(position)


@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4))
def test_the_chart_stays_within_bounds_and_knows_its_jacobian(position):
    shear = np.diag([1.0, 1, 1, 0]) + np.outer([0, 0, 0, 1], [0.5, -2, 1, 0])
    lower, upper = np.array([0, -np.inf, -1, -np.inf]), np.array([np.inf, 1, 1, np.inf])
    (values, volume), jacobian = _charted(Chart(lower, upper, np.full(4, 0.25), shear), jnp.array(position))
    assert np.all((lower < values) & (values < upper))
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(float(volume) + np.log1p(-np.exp(-8)), abs=1e-8)


def test_importing_the_package_loads_no_sampler():
    code = "import sys, admblp; sys.exit('numpyro' in sys.modules or 'arviz' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
