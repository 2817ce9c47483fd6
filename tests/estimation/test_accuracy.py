"""The error of integration is measured, and removed where the user names no rule."""

import numpy as np
import pandas as pd
import pytest

import admblp
from admblp.design.integration import rules
from admblp.estimation import accuracy
from admblp.estimation.starting import screening
from admblp.estimation.tasks import Options, prepare
from admblp.gmm.search.least_squares import least_squares
from admblp.gmm.search.optima import nearly_upright

MODEL = {"linear": "x + prices", "random": "x", "instruments": "w + I(x**2) + spread + I(x*spread)"}


@pytest.fixture(scope="module")
def table():
    rng, shape = np.random.default_rng(0), (120, 6)
    x = rng.normal(size=shape) * rng.uniform(0.3, 1.5, (120, 1))
    w, xi = rng.normal(size=shape), 0.05 * rng.normal(size=shape)
    prices, nodes = 3 + 0.5 * w + xi, np.linspace(-7, 7, 401)
    odds = np.exp((0.5 * x - prices + xi)[..., None] + 2 * x[..., None] * nodes)
    shares = np.average(odds / (1 + odds.sum(1, keepdims=True)), 2, np.exp(-(nodes**2) / 2))
    columns = {"x": x, "w": w, "prices": prices, "shares": shares, "spread": x.std(1, keepdims=True) + 0 * x}
    return pd.DataFrame({k: v.ravel() for k, v in columns.items()}).assign(market_ids=np.arange(720) // 6)


def fit(table, *rule, **options):
    return admblp.Problem(table, integration=admblp.Integration(*rule) if rule else None, **MODEL).fit(
        **options
    )


def codes(result):
    return [own.code for own in result.warnings]


def test_the_default_is_refined_until_it_is_accurate(table):
    problem, right = admblp.Problem(table, **MODEL), fit(table, "product", 81)
    default = problem.fit()
    assert default.converged and default.design.spec.integration.size > 7
    assert ((default.params - right.params) / right.se).abs().max() < 0.25
    assert default.integration_error.max() < 0.25 and "integration-error" not in codes(default)
    assert problem.fit().params.equals(default.params)
    assert problem.evaluate(default).delta.to_numpy() == pytest.approx(default.delta.to_numpy())


def test_a_named_rule_is_kept_and_its_error_is_what_a_refit_shows(table):
    coarse, fine = fit(table, "product", 17, method="1s"), fit(table, "product", 27, method="1s")
    moved = ((coarse.params - fine.params) / coarse.se).abs()
    assert coarse.design.spec.integration.size == 17
    assert coarse.integration_error.to_numpy() == pytest.approx(moved.to_numpy(), rel=0.1, abs=0.02)
    assert "integration-error" in codes(fit(table, "product", 7))


def test_the_cap_on_work_is_reported(table, monkeypatch):
    monkeypatch.setattr(accuracy, "MOST_AGENTS", 7)
    assert "integration-error" in codes(fit(table))


def test_very_large_data_are_checked_on_a_sample(table, monkeypatch):
    whole = fit(table, "product", 7, starts=1).integration_error.max()
    for name, value in {"MANY_MARKETS": 1, "MANY_PAIRS": 1, "SAMPLE": 100}.items():
        monkeypatch.setattr(screening, name, value)
    sampled = fit(table, "product", 7, starts=1).integration_error.max()
    assert sampled != whole and sampled == pytest.approx(whole, rel=0.5)


def test_simulation_noise_needs_no_named_rule(table):
    assert (
        fit(table, method="1s", vcov=admblp.Vcov(simulation=True)).variance_shares()["simulation"].max() > 0
    )


def test_given_nodes_are_not_measured_and_logit_has_no_error(table):
    agents = pd.DataFrame({"nodes0": np.linspace(-1.5, 1.5, 7)})
    assert admblp.Problem(table, agents=agents, **MODEL).fit().integration_error.isna().all()
    assert (admblp.Problem(table, **MODEL | {"random": None}).fit().integration_error == 0).all()


def test_a_saved_fit_keeps_its_nodes_and_their_error(table, tmp_path):
    (result := fit(table, "product", 7)).save(tmp_path / "fit")
    loaded = admblp.load(tmp_path / "fit")
    assert loaded.integration_error.equals(result.integration_error)
    assert np.array_equal(loaded.design.population.traits, result.design.population.traits)


def test_nodes_of_our_own_choosing_give_positive_deviations(table, monkeypatch):
    monkeypatch.setattr(rules, "FIRST_ORDERS", {})
    problem = admblp.Problem(table, **MODEL)
    task = prepare(problem._design, Options()).task
    surface = task.first_surface("1s")
    negative = least_squares(surface, surface(-task.space.start), task.space)
    positive = nearly_upright(surface, negative, task.space)
    assert positive.converged and negative.point.x[0] < 0
    assert positive.point.x[0] == pytest.approx(-negative.point.x[0], rel=0.02)
