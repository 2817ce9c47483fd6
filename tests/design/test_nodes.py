import itertools
import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from admblp.design.integration.nodes import Integration, _to_normal, draw_nodes
from admblp.errors import ModelError

RANDOM = ["rd", "sobol", "halton", "monte_carlo", "lhs", "mlhs"]
QUADRATURE = ["product", "grid", "nested_product", "nested_grid"]


def normal_moment(power):
    return 0 if power % 2 else math.prod(range(1, power, 2))


@pytest.mark.parametrize("kind", RANDOM)
def test_draws_have_normal_moments(kind):
    (nodes,), weights = draw_nodes(Integration(kind, 20_000), 3)
    # In R_3, 35α₁ − α₂ is within 6e-6 of an integer, which leaves a correlation of up to 0.03.
    tolerance = 0.04 if kind in ("monte_carlo", "rd", "lhs", "mlhs") else 0.004
    np.testing.assert_allclose(weights @ nodes, 0, atol=tolerance)
    np.testing.assert_allclose(nodes.T * weights @ nodes, np.eye(3), atol=tolerance)


@pytest.mark.parametrize("kind", RANDOM)
def test_markets_are_unbiased_independent_replicates(kind):
    nodes, weights = draw_nodes(Integration(kind, 50), 2, markets=300)
    errors = np.exp(nodes @ [0.3, 0.4]) @ weights - np.exp(0.125)
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(300)
    assert abs(np.corrcoef(errors[1:], errors[:-1])[0, 1]) < 0.2
    if kind != "monte_carlo":
        assert errors.std() < 0.7 * np.sqrt((np.exp(0.5) - np.exp(0.25)) / 50)


@pytest.mark.parametrize(("dimensions", "phi"), [(1, (1 + 5**0.5) / 2), (2, 1.324717957244746)])
def test_rd_steps_by_powers_of_the_golden_ratio(dimensions, phi):
    (nodes,), _ = draw_nodes(Integration("rd", 30), dimensions)
    steps = np.diff(ndtr(nodes), axis=0) % 1
    np.testing.assert_allclose(steps - phi ** -np.arange(1.0, dimensions + 1), 0, atol=1e-12)


@pytest.mark.parametrize("kind", QUADRATURE)
def test_quadrature_is_exact_for_polynomials(kind):
    (nodes,), weights = draw_nodes(Integration(kind, 4), 3)
    for powers in itertools.product(range(8), repeat=3):
        if kind == "product" or sum(powers) <= 7:
            exact = math.prod(map(normal_moment, powers))
            assert weights @ np.prod(nodes**powers, axis=1) == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("kind", QUADRATURE)
@pytest.mark.parametrize(("size", "dimensions"), [(1, 2), (5, 1), (3, 5), (6, 3)])
def test_quadrature_equals_pyblp(kind, size, dimensions):
    pyblp = pytest.importorskip("pyblp")
    theirs = pyblp.build_integration(pyblp.Integration(kind, size), dimensions)
    (nodes,), weights = draw_nodes(Integration(kind, size), dimensions)
    tables = [np.column_stack([nodes, weights]), np.column_stack([theirs.nodes, theirs.weights])]
    np.testing.assert_allclose(*(table[np.lexsort(table.round(8).T)] for table in tables), atol=1e-12)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    kind=st.sampled_from([*RANDOM, *QUADRATURE]),
    size=st.integers(1, 7),
    dimensions=st.integers(1, 4),
    markets=st.integers(1, 3),
    seed=st.integers(0, 2**40),
)
def test_any_rule_is_finite_quiet_and_repeatable(kind, size, dimensions, markets, seed):
    integration = Integration(kind, size, seed)
    with warnings.catch_warnings(action="error", category=UserWarning):
        nodes, weights = draw_nodes(integration, dimensions, markets)
    assert nodes.shape == (markets, len(weights), dimensions)
    assert np.isfinite(nodes).all()
    assert weights.sum() == pytest.approx(1)
    again, _ = draw_nodes(Integration(kind, seed=seed), dimensions, markets + 1, size=size)
    np.testing.assert_array_equal(again[:-1], nodes)
    assert np.array_equal(again[0], again[-1]) == integration.quadrature
    other, _ = draw_nodes(Integration(kind, size, seed + 1), dimensions, markets)
    assert np.array_equal(other, nodes) == integration.quadrature


def test_edges_of_the_unit_cube_stay_finite():
    assert np.isfinite(_to_normal(np.array([0.0, 1.0]))).all()


def test_no_dimensions_give_one_agent():
    nodes, weights = draw_nodes(Integration(), 0, markets=3)
    assert nodes.shape == (3, 1, 0)
    assert weights.tolist() == [1]


@pytest.mark.parametrize(
    ("alias", "kind"),
    [("R_d", "rd"), ("MC", "monte_carlo"), ("Gauss-Hermite", "product"), ("sparse grid", "grid")],
)
def test_aliases_are_normalised(alias, kind):
    assert Integration(alias, np.int64(5)) == Integration(kind, 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "sobel"}, "Did you mean 'sobol'"),
        ({"size": 0}, "size must be a whole number"),
        ({"size": 2.5}, "size must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"shared": "no"}, "True or False"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ModelError, match=message):
        Integration(**options)


@pytest.mark.parametrize(
    ("kind", "size", "dimensions"),
    [
        ("product", 200, 4),
        ("grid", 200, 4),
        ("product", 999, 1),
        ("nested_grid", 27, 1),
        ("nested_product", 20, 5),
    ],
)
def test_huge_rules_are_refused_with_the_remedy(kind, size, dimensions):
    with pytest.raises(ModelError, match="Lower it, or use"):
        draw_nodes(Integration(kind, size), dimensions)


@pytest.mark.parametrize("kind", ["lhs", "mlhs"])
def test_latin_hypercubes_have_a_node_in_every_stratum(kind):
    (nodes,), _ = draw_nodes(Integration(kind, 40), 3)
    strata, within = np.divmod(np.sort(40 * ndtr(nodes), axis=0), 1)
    assert (np.arange(40) == strata.T).all()
    assert np.allclose(within, within[0]) == (kind == "mlhs")


def test_every_nested_level_equals_pyblp():
    pyblp = pytest.importorskip("pyblp")
    for level in range(1, 26):
        theirs = pyblp.build_integration(pyblp.Integration("nested_product", level), 1)
        (nodes,), weights = draw_nodes(Integration("nested_product", level), 1)
        order = np.argsort(theirs.nodes[:, 0])
        np.testing.assert_allclose(nodes, theirs.nodes[order], atol=1e-12)
        np.testing.assert_allclose(weights, theirs.weights[order, 0], atol=1e-12)
        assert weights @ nodes[:, 0] ** (2 * level - 2) == pytest.approx(normal_moment(2 * level - 2))
