"""Devices, processes, memory, checkpoints and interruptions."""

import signal

import jax
import numpy as np
import pytest

import admblp
from admblp.estimation.tasks import Options, prepare
from admblp.gmm import estimator
from admblp.gmm.moments import Weighting
from admblp.gmm.objectives import objective
from benchmarks import markets
from tests.support import unbalanced
from tests.support.processes import python
from tests.support.unbalanced import MODEL

PRODUCTS, AGENTS = unbalanced.tables()
PRELUDE = """
import json, os, signal, sys
import admblp, jax
from tests.support import unbalanced
products, agents = unbalanced.tables()
"""


@pytest.fixture(scope="module")
def problem():
    return admblp.Problem(PRODUCTS, agents=AGENTS, **MODEL)


def test_devices_chunks_and_size_classes_change_nothing(problem, monkeypatch):
    expected = problem.fit()
    monkeypatch.setattr("admblp.design.layout.WORTH_A_CLASS", 0)
    monkeypatch.setattr("admblp.design.layout.MAX_CLASSES", 2)
    sharded = admblp.Problem(PRODUCTS, agents=AGENTS, compute=admblp.Compute(devices=2, chunk=3), **MODEL)
    fit, plan = sharded.fit(), sharded._design.layout.plan
    assert len(plan.devices) == len(plan.classes) == 2
    np.testing.assert_allclose(np.c_[fit.params, fit.se], np.c_[expected.params, expected.se], rtol=1e-6)
    np.testing.assert_allclose(fit.delta, expected.delta, atol=1e-6)


@pytest.mark.slow
def test_a_sharded_objective_has_every_mode_of_differentiation(problem):
    sharded = admblp.Problem(PRODUCTS, agents=AGENTS, compute=admblp.Compute(devices=2, chunk=3), **MODEL)
    ours, plain = sharded.objective(), problem.objective()
    for transform, x in ((jax.grad, plain.start), (jax.hessian, plain.start), (jax.vmap, plain.start[None])):
        np.testing.assert_allclose(transform(ours)(x), transform(plain)(x), rtol=1e-8)


def test_a_whole_program_keeps_the_rows_jacobian_on_its_device(problem):
    task = prepare(problem._design, Options("cue", start=unbalanced.PARAMS)).task
    surface = task.first_surface("cue")
    point = surface(task.space.start)
    assert isinstance(point.slopes.solution, jax.Array)
    moved = surface(point.x + 1e-5, point).moments.solution
    np.testing.assert_allclose(point.hint(point.x + 1e-5), moved, atol=1e-7)
    assert np.abs(moved - point.moments.solution).max() > 1e-5


def test_a_killed_fit_resumes_to_the_same_answer(problem, tmp_path):
    expected, path = problem.fit(), tmp_path / "fit.checkpoint"
    code = """
from admblp.gmm import estimator
estimator.CHECKPOINT_SECONDS = 0
estimator.Progress.update = lambda self, text: "step 2" in text and os.kill(os.getpid(), signal.SIGKILL)
admblp.Problem(products, agents=agents, **unbalanced.MODEL).fit(checkpoint=sys.argv[1])
"""
    with python(PRELUDE + code, path) as worker:
        assert worker.wait() == -signal.SIGKILL
    resumed = problem.fit(checkpoint=path)
    assert resumed.converged and resumed.evaluations < expected.evaluations
    np.testing.assert_allclose(
        np.c_[resumed.params, resumed.se], np.c_[expected.params, expected.se], rtol=1e-6
    )
    with pytest.raises(admblp.ModelError, match="belongs to other"):
        problem.fit("1s", checkpoint=path)


def test_a_checkpoint_never_overwrites_another_file(problem, tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(admblp.DataError, match="not a checkpoint"):
        problem.fit(checkpoint=path)
    assert path.read_text() == "mine"


def test_an_interrupted_fit_keeps_its_best_point(problem, monkeypatch):
    expected = problem.fit("1s")
    with monkeypatch.context() as patch:
        patch.setattr(
            estimator.Progress,
            "update",
            lambda _, text: "evaluation 3" in text and signal.raise_signal(signal.SIGINT),
        )
        stopped = problem.fit("1s")
    assert stopped.interrupted and not stopped.converged and stopped.evaluations == 3
    assert expected.objective < stopped.objective < np.inf
    np.testing.assert_allclose(problem.fit("1s", start=stopped).params, expected.params, rtol=1e-5)


def test_the_objective_and_its_gradient_lower_for_cuda(problem):
    function = problem.objective("cue")
    exported = jax.export.export(jax.jit(jax.value_and_grad(function)), platforms=["cuda"])(function.start)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "callback" not in text and "lapack" not in text


def test_a_missing_gpu_is_an_error():
    if jax.default_backend() != "cpu":
        pytest.skip("there is a GPU")
    with pytest.raises(admblp.ModelError, match="GPU was asked for"):
        admblp.Problem(PRODUCTS, compute=admblp.Compute("gpu")).fit()


def test_a_job_that_cannot_fit_is_refused(compilations):
    with compilations() as seen:
        with pytest.raises(admblp.ModelError, match=r"would need about .* GB"):
            admblp.Problem(PRODUCTS, random="x", integration=admblp.Integration(size=10**11, shared=False))
        with pytest.raises(admblp.ModelError, match=r"would need about .* GB.*smaller chunk"):
            admblp.Problem(PRODUCTS, agents=AGENTS, compute=admblp.Compute(memory=1e-4), **MODEL).fit()
    assert seen == []


@pytest.mark.parametrize("mode", [jax.grad, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_memory_is_bounded_by_the_chunk(mode):
    products, agents = markets.scanner([20] * 400, draws=2000)
    products = products.assign(firm_ids=products["product_ids"] % 4)
    supply = admblp.Supply("1 + x1", instruments="demand_instruments0")
    problem = admblp.Problem(
        products, agents=agents, supply=supply, compute=admblp.Compute(devices=1), **markets.MODEL
    )
    task = prepare(problem._design, Options()).task
    derivative = jax.jit(
        mode(lambda x, model: objective(model, x, Weighting(task.baseline, task.baseline), task.hint)[0])
    )
    memory = derivative.lower(task.space.start, task.model).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.argument_size_in_bytes < 0.1 * 8 * len(products) * len(agents)
