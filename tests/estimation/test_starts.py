import numpy as np
import pytest

from admblp import ModelError
from admblp.estimation.frac.start import guess
from admblp.estimation.starting.starts import plain_guess
from admblp.simulation import salanie_wolak


@pytest.fixture(scope="module")
def data():
    return salanie_wolak(0, variances=(0, 0.5, 0.5, 0.2), xi_variance=0.1, draws=50)


def test_the_design_of_salanie_and_wolak(data):
    products = data.products
    assert products.shape[0] == 1250 and len(data.problem()._design.demand.instruments) == 42
    assert (products.groupby("product_ids")[["x1", "x2", "x3"]].nunique() == 1).all(axis=None)
    x = products[["x1", "x2", "x3", "prices"]].to_numpy()
    tastes = [1.5, 1.5, 0.5, -1] + data.agents.filter(like="nodes").to_numpy() * np.sqrt([0, 0.5, 0.5, 0.2])
    powers = np.exp(-1 + data.xi.to_numpy()[:25, None] + x[:25] @ tastes.T)
    np.testing.assert_allclose(products["shares"][:25], (powers / (1 + powers.sum(axis=0))).mean(axis=1))
    with pytest.raises(ModelError, match="four numbers"):
        salanie_wolak(variances=(0, 0.1, 0.1, 0.1, 0.05))


def test_frac_gives_the_start_only_of_variances_that_it_finds_clearly(data):
    problem = data.problem()
    start, plain, frac = guess(problem._design).start, plain_guess(problem._design).start, problem.frac()
    assert frac.tests.loc["x1", "z"] < 2 and start["sigma[x1]"] == plain["sigma[x1]"]
    assert start["sigma[x3]"] == pytest.approx(np.sqrt(frac.params["variance[x3]"]))
    assert abs(start["sigma[x3]"] - 0.5**0.5) < abs(plain["sigma[x3]"] - 0.5**0.5)


def test_the_plain_guess_stands_where_frac_cannot_help(data, nevo_problem):
    too_few = data.problem(instruments="demand_instruments7")
    for problem in (too_few, nevo_problem):
        assert guess(problem._design) == plain_guess(problem._design)
