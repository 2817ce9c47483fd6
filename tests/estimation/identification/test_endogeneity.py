"""What is instrumented is stated, and what should be is not passed over in silence."""

from functools import partial

import numpy as np
import pytest

import admblp
from admblp import Problem, Supply
from tests.support.panel import LINEAR, heard, panel

TABLE = panel().assign(
    log_cost=lambda t: np.log(t["prices"]),
    price_by_x=lambda t: t["prices"] * t["x"],
    ads=lambda t: t["x"] ** 2,
    quantities=lambda t: 1000 * t["shares"],
    log_output=lambda t: np.log(t["shares"]),
)


@pytest.mark.parametrize(
    ("model", "term"),
    [
        ({"linear": "prices + ads", "endogenous": "ads"}, "prices"),
        ({"linear": "x + log_cost"}, "log_cost"),
        ({"linear": "prices + price_by_x"}, "price_by_x"),
        ({"linear": "prices + log(shares)"}, "log(shares)"),
        ({"linear": "prices", "random": "log_cost"}, "log_cost"),
    ],
)
def test_an_exogenous_price_is_named(model, term):
    assert f": {term}. " in heard(lambda: Problem(TABLE, **model))[1]["exogenous-price"]


@pytest.mark.parametrize("name", ["price", "Preis", "p"])
def test_price_under_another_name(name):
    table = panel().rename(columns={"prices": name})
    problem, said = heard(lambda: Problem(table, linear=f"x + {name}"))
    assert set(said) == {"exogenous-price", "instruments-unused"}
    assert set(said) <= {own.code for own in problem.frac().warnings}
    assert not heard(lambda: Problem(table, linear=f"x + {name}", columns={"prices": name}))[1]


@pytest.mark.parametrize(
    "model",
    [
        {"linear": LINEAR + " + ads"},
        {"linear": LINEAR, "endogenous": [], "instruments": ""},
        {"linear": "log_cost + x", "endogenous": "log_cost"},
        {"linear": "x", "random": "x"},
        {"linear": LINEAR, "supply": Supply("w + log(shares)", instruments="x")},
    ],
)
def test_sound_models_are_left_in_peace(model):
    assert not heard(lambda: Problem(TABLE, **model))[1]


def test_an_instrumented_function_of_price_is_sound_but_does_not_follow_prices():
    model = {"linear": "prices + price_by_x", "endogenous": ["prices", "price_by_x"]}
    assert set(heard(lambda: Problem(TABLE, **model))[1]) == {"computed-column"}


def test_instruments_with_nothing_endogenous():
    assert set(heard(lambda: Problem(TABLE, linear=LINEAR, endogenous=[]))[1]) == {"instruments-unused"}


@pytest.mark.parametrize("term", ["log_output", "prices"])
def test_an_exogenous_outcome_in_costs(term):
    said = heard(lambda: Problem(TABLE, linear=LINEAR, supply=Supply(f"w + {term}")))[1]
    assert f": {term}. " in said["exogenous-output"]


def test_quantities_in_costs_are_output(tmp_path):
    def fit(term, **more):
        supply = Supply(f"w + {term}", instruments="x")
        return Problem(
            TABLE.rename(columns={"quantities": "units"}), linear=LINEAR, supply=supply, **more
        ).fit("1s")

    units, shares = fit("units", columns={"quantities": "units"}), fit("I(1000 * shares)")
    np.testing.assert_allclose(units.params, shares.params, rtol=1e-6)
    units.save(tmp_path / "fit.admblp")
    assert "Instrumented in costs: units; 1 excluded instrument\n" in str(
        admblp.load(tmp_path / "fit.admblp")
    )
    with pytest.raises(admblp.ModelError, match="Only one column"):
        Problem(TABLE, linear=LINEAR, supply=Supply("quantities + ads", quantity="ads"))


def test_every_summary_states_what_is_instrumented():
    problem = Problem(TABLE, linear=LINEAR)
    for result in (problem.fit(), problem.frac(), problem.sample("2s", chains=1, draws=20, warmup=20)):
        for text in (str(result), result._repr_html_()):
            assert "Instrumented in demand: prices; 3 excluded instruments" in text
    plain = Problem(TABLE, linear=LINEAR, endogenous=[], instruments="").frac()
    assert "Instrumented in demand: nothing; 0 excluded instruments" in str(plain)
    random = Problem(TABLE, linear=LINEAR, random="x").frac()
    assert "prices and 1 nonlinear parameter; 3 excluded" in str(random)


def test_columns_made_by_hand_from_shares_and_prices():
    nest = [TABLE["market_ids"], TABLE.groupby("market_ids").cumcount() % 2]
    table = TABLE.assign(
        inner=np.log(TABLE["shares"] / TABLE.groupby(nest)["shares"].transform("sum")).astype("float32"),
        sold=TABLE["shares"] * 10.0 ** (TABLE["market_ids"].factorize()[0] % 5),
        both=TABLE["prices"] * TABLE["x"],
    )
    for term in ("inner", "both"):
        assert (
            f": {term}. "
            in heard(partial(Problem, table, linear=f"prices + x + {term}"))[1]["exogenous-price"]
        )
    said = heard(lambda: Problem(table, linear=LINEAR, supply=Supply("w + log(sold)")))[1]
    assert ": log(sold). " in said["exogenous-output"]


@pytest.mark.parametrize(
    ("model", "term"),
    [
        ({"instruments": "w + log_cost"}, "log_cost"),
        ({"instruments": "w + log(shares)"}, "log(shares)"),
        ({"supply": Supply("w", instruments="x + prices")}, "prices"),
    ],
)
def test_an_instrument_that_is_an_outcome(model, term):
    assert f": {term}. " in heard(lambda: Problem(TABLE, linear=LINEAR, **model))[1]["endogenous-instrument"]


def test_instruments_built_from_prices():
    for build in (admblp.instruments.blp, admblp.instruments.differentiation):
        assert "log(prices)" in heard(partial(build, TABLE, "x + log(prices)"))[1]["endogenous-instrument"]


def test_market_sizes_given_as_a_series_are_refused():
    with pytest.raises(admblp.ModelError, match="column's name"):
        Problem(TABLE, market_size=TABLE["x"] * 0 + 1000)
