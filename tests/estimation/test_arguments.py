"""Every argument is used as given, by its labels, or the user is told."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import admblp
from admblp import DataError, Integration, ModelError, Problem, Supply, Vcov
from admblp.design.clusters import per_product
from admblp.estimation import sampling
from admblp.estimation.tasks import Options, prepare
from admblp.problem import design_of
from tests.support.panel import LINEAR, heard, panel

TABLE = panel()
LOGIT = Problem(TABLE, linear=LINEAR)
NODES = pd.DataFrame({"nodes0": [-1.0, 1.0]})


def test_evaluate_keeps_a_given_coefficient_and_concentrates_the_rest():
    fit = LOGIT.evaluate({"beta[prices]": -3.0})
    x, z = np.c_[np.ones(240), TABLE["x"]], TABLE.filter(like="demand_instruments")
    fitted = np.c_[x, z] @ np.linalg.lstsq(np.c_[x, z], fit.delta + 3 * TABLE["prices"])[0]
    np.testing.assert_allclose(fit.params, [*np.linalg.lstsq(x, fitted)[0], -3.0])
    assert not fit.converged


def test_evaluate_at_earlier_estimates():
    one, two = LOGIT.fit("1s"), LOGIT.fit("2s")
    np.testing.assert_allclose(LOGIT.evaluate(two).params, one.params)
    np.testing.assert_allclose(LOGIT.evaluate(two.params[::-1]).params, two.params, rtol=1e-14)
    np.testing.assert_allclose(LOGIT.evaluate(one.params).se, one.se)


def limits(space, label):
    return space.lower[space.labels.index(label)], space.upper[space.labels.index(label)]


@pytest.mark.parametrize(
    ("label", "pair", "in_fit", "in_sample"),
    [
        ("rho", (None, 0.5), (0, 0.5), (0, 0.5)),
        ("rho", (0.1, None), (0.1, 0.99), (0.1, 0.99)),
        ("rho", (-np.inf, 0.99999), (-np.inf, 0.99999), (-np.inf, 0.99999)),
        ("sigma[x]", (None, 5), (-np.inf, 5), (0, 5)),
        ("sigma[x]", (None, 0), (-np.inf, 0), (-np.inf, 0)),
        ("beta[prices]", (-9, None), (-9, np.inf), (-9, 0)),
    ],
)
def test_one_bound_keeps_the_other(label, pair, in_fit, in_sample):
    design = design_of(Problem(TABLE, linear=LINEAR, random="x", nests="firm_ids", supply=Supply("w")))
    options = Options(bounds={label: pair})
    assert limits(prepare(design, options).task.space, label) == in_fit
    assert limits(sampling._prepare(design, options, None)[0].task.space, label) == in_sample


def test_a_bound_on_rho_at_one():
    design = design_of(Problem(TABLE, linear=LINEAR, nests="firm_ids"))
    prepared, said = heard(lambda: prepare(design, Options(bounds={"rho": (0, 1)})))
    assert limits(prepared.task.space, "rho") == (0, 0.9999) and "0.9999" in said["rho-bound-lowered"]
    with pytest.raises(ModelError, match="below 1"):
        prepare(design, Options(bounds={"rho": (1, 2)}))


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: Problem(TABLE, agents=NODES), "agents"),
        (lambda: Problem(TABLE, correlated=True), "correlated"),
        (lambda: Problem(TABLE, integration=Integration("sobol")), "no `random`"),
        (lambda: Problem(TABLE, random="x", agents=NODES, integration=Integration("sobol")), "own nodes"),
        (lambda: Problem(TABLE, random="x", integration=Integration("product", 3, seed=1)), "seed"),
        (lambda: Problem(TABLE, columns={"weights": "w"}), "weights"),
        (lambda: Problem(TABLE, endogenous=["prices", "x"]), "'x' in endogenous"),
        (lambda: Problem(TABLE, supply=Supply("w", quantity="x")), "quantity"),
        (lambda: Problem(TABLE.assign(quantities=1), market_size=100), "'shares'"),
        (lambda: LOGIT.fit(price="demand"), "price"),
        (lambda: LOGIT.fit(starts=1, seed=1), "seed"),
        (lambda: LOGIT.fit(starts=2), "starts"),
        (lambda: LOGIT.fit(vcov=Vcov(weighting=False)), "weighting"),
        (lambda: LOGIT.objective("cue", weights="2sls"), "weights"),
        (lambda: LOGIT.frac(replications=5), "replications"),
    ],
)
def test_an_idle_argument_is_named(call, word):
    assert word in heard(call)[1]["argument-unused"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Problem(TABLE, random="x + w", correlated="no"), "True or False"),
        (lambda: Vcov(simulation="False"), "True or False"),
        (lambda: Problem(TABLE, compute="gpu"), "Compute"),
        (lambda: Problem(TABLE, columns={"demand_instruments": ["w", "x"]}), "one column"),
        (lambda: LOGIT.fit(fixed={"beta[x]": 1, "beta[ x ]": 2}), "twice"),
    ],
)
def test_an_argument_that_would_be_misread_is_refused(call, words):
    with pytest.raises(ModelError, match=words):
        call()


def test_moments_from_a_generator_survive_being_read_twice():
    options = Options(moments=(admblp.moments.covariance_restriction() for _ in range(1)))
    assert len(list(options.moments)) == len(list(options.moments)) == 1


@given(st.permutations(range(240)))
def test_a_series_in_any_order(order):
    np.testing.assert_array_equal(per_product(design_of(LOGIT), TABLE["w"].iloc[order], "w"), TABLE["w"])


def test_clusters_go_by_index():
    def se(cluster, problem=LOGIT):
        return problem.frac(vcov=Vcov(cluster=cluster)).se

    np.testing.assert_allclose(se(TABLE["market_ids"].sample(frac=1, random_state=0)), se("market_ids"))
    with pytest.raises(DataError, match="lacks 0"):
        se(TABLE["market_ids"].set_axis(TABLE.index + 1))
    holed = TABLE.assign(shares=TABLE["shares"].where(TABLE.index != 3, 0)).set_axis(
        TABLE["product_ids"].array
    )
    problem = heard(lambda: Problem(holed, linear=LINEAR, zero_shares="drop"))[0]
    for cluster in (holed["market_ids"], holed["market_ids"].to_numpy()):
        np.testing.assert_allclose(se(cluster, problem), se("market_ids", problem))


def test_expected_prices_go_by_index():
    fit, expected = LOGIT.fit(), 4 + TABLE["w"] ** 3
    first, second = (
        design_of(LOGIT.optimal_instruments(fit, expected_prices=own)).demand.z
        for own in (expected[::-1], expected.to_numpy())
    )
    np.testing.assert_array_equal(first, second)


def test_a_table_of_weights_goes_by_its_labels():
    matrix, labels = np.diag(np.arange(1.0, 6)) + 0.2, LOGIT.fit().moment_labels
    right = LOGIT.fit("1s", weights=matrix).params
    for names in (labels, [label[7:-1] for label in labels], range(5)):
        table = pd.DataFrame(matrix, names, names).iloc[::-1, [1, 0, 2, 4, 3]]
        np.testing.assert_allclose(LOGIT.fit("1s", weights=table).params, right)
    foreign = pd.DataFrame(matrix, list("abcde"), list("abcde"))
    assert "paired-by-position" in heard(lambda: LOGIT.fit("1s", weights=foreign))[1]


def slope(params, data):
    return ((data["y"] - params["b"] * data["x"]) * data["x"])[:, None]


def test_the_data_of_any_moments_go_by_index():
    x, y = TABLE["w"], TABLE["prices"]
    clusters = TABLE["market_ids"].sample(frac=1, random_state=0)
    fit = admblp.gmm.fit(slope, {"b": 0.0}, {"x": x, "y": y[::-1]}, "1s", vcov=Vcov(cluster=clusters))
    b = x @ y / (x @ x)
    se = np.linalg.norm(((y - b * x) * x).groupby(clusters).sum()) / (x @ x)
    np.testing.assert_allclose([fit.params["b"], fit.se["b"]], [b, se], rtol=1e-5)
    with pytest.raises(ModelError, match="beside arrays"):
        admblp.gmm.fit(slope, {"b": 0.0}, {"x": x, "y": y[::-1], "z": x.to_numpy()})
    lagged = {"x": x, "y": y.set_axis(y.index + 1)}
    assert "paired-by-position" in heard(lambda: admblp.gmm.fit(slope, {"b": 0.0}, lagged, "1s"))[1]
