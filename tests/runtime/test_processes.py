"""Several processes divide a fit's rows, and each gets what one process would."""

import signal
import tempfile
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import admblp
from admblp.design.portions import holders
from admblp.estimation.tasks import Options, prepare
from tests.support import unbalanced
from tests.support.processes import together
from tests.support.unbalanced import MODEL, PARAMS

PRODUCTS, AGENTS = unbalanced.tables()
PRODUCTS = PRODUCTS.assign(nest=PRODUCTS["firm_ids"] % 2, w=PRODUCTS["demand_instruments0"])
PEOPLE = AGENTS.drop(columns=["nodes0", "nodes1"])
LOGIT = {"linear": "0 + prices + x", "absorb": "product_ids + region"}
SUPPLY = admblp.Supply("0 + w", absorb="firm_ids", instruments="x + demand_instruments2")


def fitted(model, agents=None, products=PRODUCTS, **options):
    return admblp.Problem(products, agents=agents, **model).fit(**options)


def figures(fit):
    tables = [table.to_numpy(float).ravel() for table in fit.tables.values()]
    rows = [own for own in (fit.delta, fit.xi, fit.omega) if own is not None]
    parts = [fit.params, fit.se, [fit.objective], fit.integration_error, *tables, *rows]
    return np.concatenate(parts), [own.code for own in fit.warnings], fit.converged


def linear_fits():
    return {
        "no effects": fitted({"linear": "prices + x"}),
        "market effects": fitted(LOGIT | {"absorb": "market_ids"}, vcov=admblp.Vcov(cluster="market_ids")),
        "clusters": fitted(LOGIT, vcov=admblp.Vcov(cluster="clustering_ids")),
        "two ways": fitted(LOGIT, vcov=admblp.Vcov(cluster=["product_ids", "market_ids"])),
        "unadjusted": fitted(LOGIT, vcov="unadjusted"),
        "other weights": fitted(LOGIT, weights_vcov=admblp.Vcov(cluster="clustering_ids"), centred=False),
        "nests": fitted(LOGIT | {"nests": "nest", "rho_by_nest": True}, method="iterated"),
        "share noise": fitted(LOGIT, vcov=admblp.Vcov(share_samples=10**6)),
        "supply": fitted(LOGIT | {"supply": SUPPLY}),
        "one market": fitted(
            {"linear": "prices", "instruments": "w"}, None, PRODUCTS.query("market_ids == 'm0'")
        ),
    }


def linear():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = linear_fits()
        merger = fits["supply"].counterfactual(firm_ids={1: 0}, se=True)
    found = {name: figures(fit) for name, fit in fits.items()}
    return found | {"merger": (merger.products.select_dtypes("number").to_numpy(float), [], True)}


def with_tastes():
    problem = admblp.Problem(PRODUCTS, agents=AGENTS, **MODEL)
    stuck = admblp.Problem(PRODUCTS, agents=AGENTS, inversion=admblp.Inversion(max_iterations=1), **MODEL)
    fits = {
        "default": problem.fit(),
        "starts": problem.fit("1s", starts=3),
        "given": problem.evaluate(PARAMS),
        "not inverted": stuck.evaluate(PARAMS),
        "our rule": fitted(LOGIT | {"random": "x"}),
        "pairwise": fitted(LOGIT | {"pairwise": "I(x * income)"}, PEOPLE),
        "simulation noise": problem.evaluate(PARAMS, vcov=admblp.Vcov(simulation=True)),
        "whole program": problem.fit("cue", start=PARAMS),
    }
    elasticities = (fits["default"].own_elasticities().to_numpy(), [], True)
    return {name: figures(fit) for name, fit in fits.items()} | {"elasticities": elasticities}


def default_fit():
    problem = admblp.Problem(PRODUCTS, agents=AGENTS, **MODEL)
    fit = problem.fit()
    return len(problem._design.layout.plan.devices), [*fit.params, *fit.se, fit.own_elasticities().mean()]


def held():
    """The rows of a fit's arrays, whether the whole data were padded too, and the most that is exchanged."""
    from jax.experimental import multihost_utils

    from admblp.gmm.estimator import Settings, estimate

    products, _ = unbalanced.tables(markets=400)
    design = admblp.Problem(products, **LOGIT | {"absorb": "product_ids + market_ids"})._design
    prepared = prepare(design, Options(vcov=admblp.Vcov(cluster=["product_ids", "market_ids"]), kernels=True))
    sizes, gather = [], multihost_utils.process_allgather
    multihost_utils.process_allgather = lambda sent: sizes.append(sent.size) or gather(sent)
    estimate(prepared.task, Settings(progress=False))
    longest = max(len(leaf) for leaf in jax.tree.leaves(prepared.system) if np.ndim(leaf))
    rows = int(prepared.system.sample.mask.sum())
    return rows, len(products), longest, "_assembled" in vars(design), max(sizes)


def mishaps():
    """What becomes of other data in the second process, its Ctrl-C, and a checkpoint that it cannot see."""
    second, found = jax.process_index() == 1, {}
    others = {
        "order": PRODUCTS[::-1],
        "one price": PRODUCTS.assign(prices=PRODUCTS["prices"] + 1e-3 * (PRODUCTS.index == 7)),
        "one market": PRODUCTS.query("market_ids != 'm3'"),
    }
    for name, other in others.items():
        with pytest.raises(admblp.DataError) as error:
            fitted(LOGIT, None, other if second else PRODUCTS)
        found[name] = str(error.value)

    problem = admblp.Problem(PRODUCTS, linear="prices + x", random="x")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as own:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                "admblp.gmm.estimator.Progress.update",
                lambda _, text: second and "step 2" in text and signal.raise_signal(signal.SIGINT),
            )
            stopped = problem.fit(checkpoint=f"{own}/fit")
        fits = (stopped, problem.fit(checkpoint=f"{own}/fit"), problem.fit())
    return found, [(fit.interrupted, fit.evaluations, fit.params.tolist()) for fit in fits]


def assert_alike(function, count, folder, devices=1):
    found, expected = together(function, count, folder, devices), function()
    for name, (values, *said) in expected.items():
        for own in found:
            np.testing.assert_allclose(own[name][0], values, rtol=1e-6, atol=1e-7, err_msg=name)
            assert list(own[name][1:]) == said, name


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3])
def test_effects_clusters_and_supply_are_summed_over_processes(count, tmp_path):
    assert_alike(linear, count, tmp_path)


@pytest.mark.slow
def test_processes_search_in_step(tmp_path):
    assert_alike(with_tastes, 2, tmp_path, devices=2)


@pytest.mark.slow
def test_two_processes_give_the_same_estimates(tmp_path):
    expected = default_fit()[1]
    for devices, found in together(default_fit, 2, tmp_path):
        assert devices == 2
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_each_process_holds_its_own_rows_and_exchanges_only_sums(tmp_path):
    (first, count, *rest), (second, _, *others) = together(held, 2, tmp_path)
    assert first + second == count and abs(first - second) <= 12
    for longest, whole, exchanged in (rest, others):
        # Half of 400 markets, each padded to 16 rows, and a little for whole chunks.
        assert longest < 0.7 * 400 * 16 and not whole
        assert exchanged < count / 4


def test_processes_stay_in_step_or_all_say_why(tmp_path):
    first, second = together(mishaps, 2, tmp_path)
    errors, (stopped, resumed, whole) = first
    assert first == second
    assert all("process 0 against 1" in text for text in errors.values())
    assert "differ in their products, regressors:" in errors["one price"]
    assert stopped[0] and not resumed[0] and resumed[1] < whole[1]
    np.testing.assert_allclose(resumed[2], whole[2], rtol=1e-6)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 10**6), min_size=1, max_size=30), st.integers(1, 30))
def test_every_process_gets_a_run_of_markets(work, count):
    count = min(count, len(work))
    found = holders(np.array(work), count)
    assert set(found) == set(range(count)) and (np.diff(found) >= 0).all()
    assert np.bincount(found, work).max() <= sum(work) / count + max(work)
