"""`gmm.fit` on models with no BLP in them, against formulas written out in NumPy."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import admblp
from admblp import DataError, ModelError, Vcov, gmm
from admblp.gmm.functions import flatten

N, M = 400, 6
START = {"beta": np.zeros(2)}


def make_data(seed=0):
    rng = np.random.default_rng(seed)
    groups = rng.integers(40, size=N)
    z = np.column_stack([np.ones(N), rng.normal(size=(N, M - 1))])
    error = (rng.normal(size=N) + 0.5 * rng.normal(size=40)[groups]) * (1 + 0.5 * np.abs(z[:, 1]))
    x = np.column_stack([np.ones(N), 0.3 * z[:, 1:].sum(axis=1) + 0.4 * error + rng.normal(size=N)])
    return {"x": x, "z": z, "y": x @ [1.0, -2.0] + error, "group": groups}


DATA = make_data()
X, Z, Y = DATA["x"], DATA["z"], DATA["y"]
G = Z.T @ X / N
TWO_STAGE = np.linalg.inv(Z.T @ Z / N)


def linear(params, data):
    return data["z"] * (data["y"] - data["x"] @ params["beta"])[:, None]


def fit(method, **options):
    return gmm.fit(linear, START, options.pop("data", DATA), method, **options)


def rows(beta):
    return linear({"beta": beta}, DATA)


def spread(beta, clusters=None):
    centred = rows(beta) - rows(beta).mean(axis=0)
    if clusters is not None:
        centred = pd.DataFrame(centred).groupby(clusters).sum().to_numpy()
    return centred.T @ centred / N


def bread(weights):
    return np.linalg.solve(G.T @ weights @ G, G.T @ weights)


def closed_form(weights):
    return bread(weights) @ Z.T @ Y / N


def sandwich(weights, clusters=None):
    return bread(weights) @ spread(closed_form(weights), clusters) @ bread(weights).T / N


def criterion(beta, weights=None):
    mean = rows(beta).mean(axis=0)
    return N * mean @ (np.linalg.inv(spread(beta)) if weights is None else weights) @ mean


EFFICIENT = np.linalg.inv(spread(closed_form(TWO_STAGE)))


@pytest.fixture(scope="module")
def two_step():
    return fit("2s", weights=TWO_STAGE)


@pytest.fixture(scope="module")
def cue():
    return fit("cue")


@pytest.mark.parametrize("weights", ["identity", TWO_STAGE], ids=["identity", "2sls"])
def test_one_step_is_linear_iv(weights):
    result, matrix = fit("1s", weights=weights), np.eye(M) if isinstance(weights, str) else weights
    assert result.converged
    np.testing.assert_allclose(result.params, closed_form(matrix), rtol=1e-7)
    np.testing.assert_allclose(result.cov, sandwich(matrix), rtol=1e-7)
    assert result.objective == pytest.approx(criterion(closed_form(matrix), matrix))


def test_two_step_is_efficient_gmm(two_step):
    np.testing.assert_allclose(two_step.params, closed_form(EFFICIENT), rtol=1e-7)
    np.testing.assert_allclose(two_step.cov, sandwich(EFFICIENT), rtol=1e-7)
    np.testing.assert_allclose(two_step.weights, EFFICIENT, rtol=1e-6)
    statistic = criterion(closed_form(EFFICIENT), EFFICIENT)
    assert tuple(two_step.j_test) == pytest.approx((statistic, M - 2))
    assert two_step.j_test.pvalue == pytest.approx(stats.chi2.sf(statistic, M - 2))


def test_j_after_an_inefficient_step_is_the_efficient_one(two_step):
    # In a linear model, Newey's (1985) statistic is the second step's objective.
    assert fit("1s", weights=TWO_STAGE).j_test.statistic == pytest.approx(two_step.objective, rel=1e-6)


def test_weights_that_are_efficient_at_the_start():
    expected = closed_form(np.linalg.inv(spread(np.zeros(2))))
    np.testing.assert_allclose(fit("1s", weights="start").params, expected, rtol=1e-7)


def test_iterated_reaches_the_fixed_point_of_its_weights():
    beta = np.zeros(2)
    for _ in range(100):
        beta = closed_form(np.linalg.inv(spread(beta)))
    np.testing.assert_allclose(fit("iterated").params, beta, rtol=1e-6)


def test_cue_minimises_the_continuously_updated_objective(cue):
    found = optimize.minimize(
        criterion, [1, -2], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}
    )
    np.testing.assert_allclose(cue.params, found.x, rtol=1e-6)
    assert cue.objective == pytest.approx(found.fun)
    np.testing.assert_allclose(
        cue.cov, np.linalg.inv(G.T @ np.linalg.solve(spread(found.x), G)) / N, rtol=1e-5
    )


def test_many_moment_variance_is_that_of_newey_and_windmeijer(cue):
    beta, step = cue.params.to_numpy(), 1e-4 * np.eye(2)
    hessian = np.array(
        [
            [sum(a * b * criterion(beta + a * u + b * v) for a in (1, -1) for b in (1, -1)) for u in step]
            for v in step
        ]
    ) / (8e-8 * N)
    g, slopes, inverse = rows(beta), -Z[:, :, None] * X[:, None], np.linalg.inv(spread(beta))
    mean = g.mean(axis=0)
    d = slopes.mean(axis=0) - np.einsum("nmp,n->mp", slopes, (g - mean) @ inverse @ mean) / N
    expected = np.linalg.solve(hessian, d.T @ inverse @ d) @ np.linalg.inv(hessian) / N
    result = fit("cue", vcov=Vcov(many_moments=True))
    np.testing.assert_allclose(result.cov, expected, rtol=1e-4)
    assert result.se["beta[1]"] > cue.se["beta[1]"]


@pytest.mark.parametrize("cluster", ["group", DATA["group"].astype(str)], ids=["name", "array"])
def test_clusters_shape_weights_and_errors(cluster):
    weights = np.linalg.inv(spread(closed_form(TWO_STAGE), DATA["group"]))
    result = fit("2s", weights=TWO_STAGE, vcov=Vcov(cluster=cluster, small_sample=False))
    np.testing.assert_allclose(result.params, closed_form(weights), rtol=1e-7)
    np.testing.assert_allclose(result.cov, sandwich(weights, DATA["group"]), rtol=1e-6)


def test_unadjusted_errors_take_the_weights_to_be_efficient():
    variance = np.var(Y - X @ closed_form(TWO_STAGE))
    result = fit("1s", weights=TWO_STAGE / variance, vcov="unadjusted")
    np.testing.assert_allclose(result.cov, variance * np.linalg.inv(G.T @ TWO_STAGE @ G) / N, rtol=1e-7)
    sargan = criterion(closed_form(TWO_STAGE), TWO_STAGE / variance)
    assert result.j_test.statistic == pytest.approx(sargan)
    result = fit("2s", weights=TWO_STAGE, vcov="unadjusted")
    np.testing.assert_allclose(result.cov, np.linalg.inv(G.T @ EFFICIENT @ G) / N, rtol=1e-6)


@pytest.mark.parametrize(
    "optimizer", ["adabelief", "lbfgs", optax.adam(0.1)], ids=["adabelief", "lbfgs", "own"]
)
def test_every_optimiser_finds_the_same_estimates(optimizer, cue):
    result = fit("cue", optimizer=optimizer)
    assert result.converged
    assert (np.abs(result.params - cue.params) < 1e-3 * cue.se).all()


def test_fixed_and_bounded_parameters():
    slope = G[:, 0] @ TWO_STAGE
    constant = slope @ Z.T @ (Y + 2.5 * X[:, 1]) / N / (slope @ G[:, 0])
    held = fit("1s", weights=TWO_STAGE, fixed={"beta[1]": -2.5})
    bounded = fit("1s", weights=TWO_STAGE, bounds={"beta[1]": (None, -2.5)})
    for result in (held, bounded):
        assert result.converged
        np.testing.assert_allclose(result.params, [constant, -2.5], rtol=1e-7)
    variance = slope @ spread([constant, -2.5]) @ slope / (slope @ G[:, 0]) ** 2 / N
    np.testing.assert_allclose(held.se, [np.sqrt(variance), np.nan], rtol=1e-7)
    assert held.j_test.df == M - 1
    assert "boundary" in " ".join(bounded.warnings)


def test_wald_tests(two_step):
    beta, cov = closed_form(EFFICIENT), sandwich(EFFICIENT)
    gap = beta - [1, -2]
    assert tuple(two_step.wald({"beta[0]": 1, "beta[1]": -2})) == pytest.approx(
        (gap @ np.linalg.solve(cov, gap), 2)
    )
    assert two_step.wald("beta[0]").pvalue == pytest.approx(two_step.tidy().p["beta[0]"], rel=1e-9, abs=0)
    slope = np.array([1 / beta[1], -beta[0] / beta[1] ** 2])
    ratio = two_step.wald(lambda p: p["beta[0]"] / p["beta[1]"] + 0.5)
    assert ratio.statistic == pytest.approx((beta[0] / beta[1] + 0.5) ** 2 / (slope @ cov @ slope), rel=1e-5)


def test_sensitivity_is_the_effect_of_shifting_a_moment():
    def shifted(params, data):
        return data["z"] * (data["y"] - data["x"] @ jnp.sinh(params["beta"]))[:, None] + data["shift"]

    def estimate(shift):
        return gmm.fit(shifted, START, DATA | {"shift": shift}, "1s", weights=TWO_STAGE)

    result = estimate(np.zeros(M))
    moves = [(estimate(step).params - estimate(-step).params) / 2e-3 for step in 1e-3 * np.eye(M)]
    np.testing.assert_allclose(result.sensitivity(), np.transpose(moves), atol=1e-4)
    scale = np.sqrt(np.diag(spread(closed_form(TWO_STAGE))) / N) / result.se.to_numpy()[:, None]
    np.testing.assert_allclose(result.sensitivity(standardized=True), result.sensitivity() * scale, rtol=1e-6)


class Slope(NamedTuple):
    value: float


def test_pytree_parameters_and_a_data_frame():
    def moments(params, data):
        error = data["y"] - params["level"][0][0, 0] - params["slope"].value * data["x"]
        return jnp.stack([data[f"z{k}"] * error for k in range(M)], axis=1)

    table = pd.DataFrame({f"z{k}": Z[:, k] for k in range(M)} | {"x": X[:, 1], "y": Y, "name": "text"})
    result = gmm.fit(moments, {"slope": Slope(0), "level": [np.zeros((1, 1))]}, table, "1s")
    assert list(result.tidy().index) == ["level[0][0,0]", "slope.value"]
    found = [result.tree["level"][0][0, 0], result.tree["slope"].value]
    np.testing.assert_allclose(found, closed_form(np.eye(M)), rtol=1e-7)
    assert "slope.value" in result.summary()


@given(
    st.recursive(
        st.floats(-9, 9) | st.lists(st.floats(-9, 9), min_size=1, max_size=3).map(np.array),
        lambda inner: (
            st.lists(inner, min_size=1, max_size=2)
            | st.dictionaries(st.sampled_from("abc"), inner, min_size=1)
        ),
        max_leaves=4,
    )
)
def test_every_number_of_a_pytree_has_its_own_label(start):
    values, unravel = flatten(start)
    assert flatten(unravel(np.array(list(values.values()))))[0] == values


def test_a_nested_fixed_point():
    """Peer effects: y = tanh(a·x + b·the mean y of two neighbours), observed with error."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    z = np.column_stack([x, np.roll(x, 1) + np.roll(x, -1), np.roll(x, 2) + np.roll(x, -2)])

    def respond(y, theta, xp=jnp):
        return xp.tanh(theta[0] * x + theta[1] * (xp.roll(y, 1) + xp.roll(y, -1)) / 2)

    def equilibrium(theta):
        y = np.zeros(N)
        for _ in range(200):
            y = respond(y, theta, np)
        return y

    observed = equilibrium([0.8, 0.5]) + 0.2 * rng.normal(size=N)

    def moments(theta, data):
        return z * (data - gmm.fixed_point(respond, jnp.zeros(N), theta).value)[:, None]

    result = gmm.fit(moments, np.array([0.3, 0.1]), observed, "1s")
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14)
    found = optimize.least_squares(
        lambda theta: (observed - equilibrium(theta)) @ z / N, [0.3, 0.1], "3-point", **tight
    )
    assert result.converged
    np.testing.assert_allclose(result.params, found.x, rtol=1e-6)
    effect = np.linalg.pinv(found.jac) @ (z * (observed - equilibrium(found.x))[:, None]).T
    np.testing.assert_allclose(result.cov, np.cov(effect, bias=True) / N, rtol=1e-5)
    assert (np.abs(result.params - [0.8, 0.5]) < 3 * result.se).all()


def test_several_starts_leave_a_local_optimum():
    def moments(theta, data):
        return jnp.stack([data - theta**2, 0.3 * (data**2 - 1 - theta)], axis=1)

    draws = np.random.default_rng(0).normal(1, 1, N)
    alone, several = (gmm.fit(moments, -0.2, draws, "1s", starts=starts) for starts in (1, 8))
    assert alone.params["theta"] < 0 < several.params["theta"]
    assert several.objective < alone.objective
    assert len(several.optima) == 2


OFFSET, OFFSETS = 0.0, np.zeros(N)


def offset_mean(theta, data):
    return (data - OFFSET - OFFSETS - theta)[:, None]


def test_a_changed_global_is_not_stale(monkeypatch):
    for number, array in [(0.0, 0.0), (1.0, 0.0), (1.0, 2.0)]:
        monkeypatch.setitem(globals(), "OFFSET", number)
        monkeypatch.setitem(globals(), "OFFSETS", np.full(N, array))
        assert gmm.fit(offset_mean, 0.0, Y, "1s").params["theta"] == pytest.approx(Y.mean() - number - array)


def test_other_data_of_the_same_shape_compile_nothing(two_step, compilations):
    with compilations() as seen:
        other = fit("2s", weights=TWO_STAGE, data=make_data(1))
    assert not seen
    assert (other.params != two_step.params).all()


@pytest.mark.parametrize(
    ("moments", "start", "message"),
    [
        (lambda p, d: linear(p, d).mean(axis=0), START, r"shape \(6,\).*\(N, M\)"),
        (lambda p, d: linear(p, d).T, START, r"shape \(6, 400\)"),
        (lambda p, d: [linear(p, d)], START, "returned a list"),
        (lambda p, d: linear(p, d)[:, :1], START, "1 moments cannot identify 2"),
        (lambda p, d: linear({"beta": np.exp(p["beta"])}, d), START, "jax.numpy"),
        (lambda p, d: linear({"beta": jnp.sqrt(p["beta"])}, d), START, r"derivative in beta\[0\]"),
        (linear, START | {"spare": 1.0}, "No moment identifies spare"),
        (linear, {"beta": np.array([0, np.nan])}, r"beta\[1\]"),
        (linear, {"beta": "zero"}, "pytree of numbers"),
        (linear, {}, "no parameters"),
        (linear, {"a.b": 0.0, "a": {"b": 0.0}}, "same label"),
    ],
)
def test_a_bad_model_says_what_is_wrong(moments, start, message):
    with pytest.raises(ModelError, match=message):
        gmm.fit(moments, start, DATA, "1s")


def test_nan_at_the_start_names_the_rows():
    with pytest.raises(ModelError, match="in rows 7, 9"):
        fit("1s", data=DATA | {"y": np.where(np.isin(np.arange(N), [7, 9]), np.nan, Y)})


def test_parameters_identified_only_in_a_sum_have_no_standard_errors():
    def moments(p, data):
        return linear({"beta": jnp.array([p["a"] + p["b"], p["c"]])}, data)

    result = gmm.fit(moments, dict.fromkeys("abc", 0.0), DATA, "1s")
    np.testing.assert_allclose(result.se, [np.nan, np.nan, np.sqrt(sandwich(np.eye(M))[1, 1])], rtol=1e-6)
    assert "do not identify a, b" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"vcov": "unadjusted"}, ModelError, "the identity is not"),
        ({"vcov": Vcov(simulation=True)}, ModelError, "need a demand model"),
        ({"vcov": Vcov(many_moments=True)}, ModelError, "use 'cue'"),
        ({"vcov": Vcov(cluster="groups")}, DataError, "Did you mean 'group'"),
        ({"vcov": Vcov(cluster=np.zeros(N))}, DataError, "one cluster"),
        ({"vcov": Vcov(cluster=[1, 2])}, DataError, "one for each"),
        ({"weights": np.eye(3)}, ModelError, "6 × 6"),
        ({"fixed": {"beta[2]": 0}}, ModelError, "Unknown parameter"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        fit("1s", **options)


def test_sensitivity_of_a_demand_model_is_the_effect_of_an_omitted_variable():
    """Adding ε·z to utility shifts ḡ by ε·Z′z/N. With as many moments as parameters, Λ is then exact."""
    data = admblp.simulation.chia(0, markets=6, draws=20, true_draws=20)
    model = data.model | {"instruments": "w + demand_instruments3"}
    z = data.products.assign(one=1.0)[["w", "demand_instruments3", "one", "x"]].to_numpy()
    omitted = z[:, 1] / z[:, 1].std()
    result = data.problem(**model).fit("1s", start=data.truth)

    def estimate(size):
        xi = result.xi + size * omitted
        moved = admblp.simulation.simulate(data.products, result, xi=xi, agents=data.agents, **model)
        return moved.problem().fit("1s", start=result).params

    moves = (estimate(1e-3) - estimate(-1e-3)) / 2e-3
    np.testing.assert_allclose(result.sensitivity() @ (omitted @ z / len(z)), moves, rtol=1e-3)
