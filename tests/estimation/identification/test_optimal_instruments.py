import numpy as np
import pytest

import admblp
from admblp import DataError, ModelError
from admblp.simulation import chia

PARAMS = {"sigma[x]": 2.5, "beta[prices]": -1.1}


@pytest.fixture(scope="module")
def data():
    return chia(0, supply=True, markets=6, draws=20, true_draws=20)


@pytest.fixture(scope="module")
def demand(data):
    problem = data.problem(supply=None)
    return problem, problem.evaluate({"sigma[x]": 2.5})


def reference(data, formulas, solve, **options):
    """PyBLP's problem with optimal instruments, at the same parameters."""
    pyblp = pytest.importorskip("pyblp")
    pyblp.options.verbose = False
    markets = data.products[["market_ids"]].drop_duplicates()
    agents = markets.merge(data.agents, how="cross")
    formulas = [pyblp.Formulation(*np.atleast_1d(formula).tolist()) for formula in formulas]
    products = data.products.assign(**options.pop("columns", {}))
    problem = pyblp.Problem(formulas, products, agent_data=agents, **options)
    results = problem.solve([[2.5]], method="1s", optimization=pyblp.Optimization("return"), **solve)
    return results.compute_optimal_instruments().to_problem().products


def assert_same_columns(ours, theirs):
    """Equal up to the order, the scale and the sign of the columns."""
    ours, theirs = (matrix / np.linalg.norm(matrix, axis=0) for matrix in (ours, theirs))
    assert ours.shape == theirs.shape
    cosines = ours.T @ theirs
    nearest = np.abs(cosines).argmax(axis=1)
    assert len(set(nearest)) == len(nearest)
    np.testing.assert_allclose(
        ours, theirs[:, nearest] * np.sign(cosines[range(len(nearest)), nearest]), atol=1e-9
    )


def test_demand_instruments_equal_pyblp(data, demand):
    problem, fit = demand
    better = problem.optimal_instruments(fit)
    assert_same_columns(better._design.demand.z, reference(data, ["1 + x + prices", "0 + x"], {}).ZD)
    assert better.fit("1s", start=fit).moment_labels[:2] == [
        "demand[optimal_demand_sigma_x]",
        "demand[optimal_demand_beta_prices]",
    ]
    assert problem._design.demand.instruments[0] == "demand_instruments0"


def test_supply_instruments_equal_pyblp(data):
    problem = data.problem()
    better = problem.optimal_instruments(problem.evaluate(PARAMS))._design
    theirs = reference(data, ["1 + x + prices", "0 + x", "1 + x + w"], {"beta": [None, None, -1.1]})
    assert_same_columns(better.demand.z, theirs.ZD)
    assert_same_columns(better.supply.z, theirs.ZS)


@pytest.mark.slow
def test_nests_log_costs_and_absorbed_effects_equal_pyblp(data):
    nests = data.products["product_ids"] % 2
    supply = admblp.Supply("x + w", form="log", absorb="firm_ids")
    model = data.model | {"supply": supply, "nests": "nest", "absorb": "firm_ids"}
    problem = admblp.Problem(data.products.assign(nest=nests), agents=data.agents, **model)
    better = problem.optimal_instruments(problem.evaluate(PARAMS | {"rho": 0.3}))._design
    formulas = [["0 + x + prices", "C(firm_ids)"], "0 + x", ["0 + x + w", "C(firm_ids)"]]
    solve = {"beta": [None, -1.1], "rho": 0.3}
    theirs = reference(data, formulas, solve, costs_type="log", columns={"nesting_ids": nests})
    assert_same_columns(better.demand.z, theirs.ZD)
    assert_same_columns(better.supply.z, theirs.ZS)


@pytest.mark.slow
def test_costs_that_depend_on_shares_equal_pyblp(data):
    problem = data.problem(supply=admblp.Supply("1 + x + w + log(shares)"))
    better = problem.optimal_instruments(problem.evaluate(PARAMS))._design
    theirs = reference(
        data, ["1 + x + prices", "0 + x", "1 + x + w + log(shares)"], {"beta": [None, None, -1.1]}
    )
    assert_same_columns(better.demand.z, theirs.ZD)
    # PyBLP 1.3 also keeps the observed log(shares), which is endogenous, as its last instrument.
    np.testing.assert_allclose(theirs.ZS[:, -1], np.log(data.products["shares"]))
    assert_same_columns(better.supply.z, theirs.ZS[:, :-1])


def test_a_variance_at_zero_still_gets_an_instrument(demand):
    problem, _ = demand
    at_zero, near = (problem.optimal_instruments(problem.evaluate({"sigma[x]": s})) for s in (0.0, 0.03))
    assert at_zero._design.demand.instruments == near._design.demand.instruments
    assert at_zero.fit("1s").converged


def test_given_prices_are_used_and_collinear_columns_are_named(data, demand):
    problem, fit = demand
    table = problem.optimal_instruments(fit, expected_prices=3 + data.products["w"])._design.table
    np.testing.assert_array_equal(table["optimal_demand_beta_prices"], 3 + data.products["w"])
    np.testing.assert_array_equal(table["prices"], data.products["prices"])
    with pytest.warns(UserWarning, match=r"optimal demand instruments for beta\[prices\]"):
        problem.optimal_instruments(fit, expected_prices="x")


def test_the_wrong_first_fit_is_refused(data, demand):
    problem, fit = demand
    with pytest.raises(ModelError, match=r"problem\.evaluate"):
        problem.optimal_instruments(problem.frac())
    with pytest.raises(ModelError, match="another model"):
        data.problem().optimal_instruments(fit)
    with pytest.raises(DataError, match="a value for each product"):
        problem.optimal_instruments(fit, expected_prices=[1.0, 2.0])
