"""The commands, from files to results."""

import io
import itertools
import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest

import admblp
from tests.support.command_line import run, study
from tests.support.saved_results import FOLDER, MARKET, problem

MERGER = '[counterfactuals."A buys B"]\nmerge = ["A", "B"]\n'
MICRO = """
[surveys.panel]
observations = 500

[[moments]]
name = "buyers' income"
value = 0.2
survey = "panel"
mean = "agent.income"
given = "inside"
"""


@pytest.fixture(scope="module")
def expected():
    return problem().fit()


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    model = study(tmp_path_factory.mktemp("study"), MERGER)
    return run("fit", model, "--json"), model.parent / "model-results"


def estimates(run):
    return pd.DataFrame(run.json()["estimates"]).set_index("label")


def test_a_model_file_gives_the_librarys_numbers(done, expected):
    fit, folder = done
    assert fit.code == 0, fit.err
    assert "Estimating 5 parameters from 72 products in 12 markets" in fit.err
    np.testing.assert_allclose(estimates(fit)[["estimate", "se"]], expected.tidy()[["estimate", "se"]], 1e-7)
    merger = expected.counterfactual(firm_ids={"B": "A"})
    np.testing.assert_allclose(pd.read_csv(folder / "a-buys-b-products.csv")["price"], merger.prices, 1e-7)
    products = pd.read_csv(folder / "products.csv")
    np.testing.assert_allclose(products["markup"], expected.markups(), 1e-7)
    np.testing.assert_allclose(products["own_elasticity"], expected.own_elasticities(), 1e-7)
    effects = fit.json()["counterfactuals"]["A buys B"]["effects"]
    assert {row["effect"]: row["estimate"] for row in effects} == pytest.approx(merger.effects.to_dict())


def test_the_folder_holds_tables_the_result_and_a_report(done):
    fit, folder = done
    assert (folder / "result.json").read_text() == fit.out
    assert admblp.load(folder / "result.admblp").summary() in (folder / "summary.txt").read_text("utf-8")
    assert r"\begin{tabular}" in (folder / "estimates.tex").read_text()
    report = (folder / "report.html").read_text("utf-8")
    assert "A buys B" in report and "data:image/png" in report and "Not available" not in report


def test_ids_stay_text_in_spreadsheets(done):
    sheet = openpyxl.load_workbook(done[1] / "tables.xlsx")["products"]
    cells = next(column for column in sheet.columns if column[0].value == "product_ids")
    assert {("007", "s"), ("=1+1", "s")} <= {(cell.value, cell.data_type) for cell in cells}
    assert '"\'=1+1"' in (done[1] / "products.csv").read_text("utf-8")


def test_show_reads_compares_and_asks_more(done, expected):
    fit, folder = done
    assert run("show", folder).out.strip() == admblp.load(folder / "result.admblp").summary()
    shown = run("show", folder, "--merge", "A,B", "--elasticities", "Köln / 2021", "--json").json()
    assert shown["counterfactuals"]["merger"] == fit.json()["counterfactuals"]["A buys B"]
    matrix = pd.DataFrame(shown["elasticities"]).iloc[:, 1:]
    np.testing.assert_allclose(matrix, expected.elasticities(MARKET), 1e-7)
    table = run("show", folder, FOLDER / "posterior-v1.admblp", "--format", "markdown").out
    assert "| Two-step |" in " ".join(table.split()) and "LTE" in table
    assert "not a saved admblp result" in run("show", folder / "summary.txt").error()


def test_flags_give_two_stage_least_squares(tmp_path, monkeypatch):
    study(tmp_path)
    monkeypatch.chdir(tmp_path)
    flags = ["--linear", "1 + x + Price", "--instruments", "w", "--column", "market_ids=city+year"]
    flags += ["--column", "prices=Price", "--decimal", ",", "--set", "data.zero_shares=drop"]
    # Without random coefficients FRAC is plain 2SLS, and compiles nothing.
    fit = run("fit", "data/products.csv", *flags, "--method", "frac", "--no-report", "--json")
    table = problem()._design.table
    y = np.log(table["shares"] / (1 - table.groupby("market_ids")["shares"].transform("sum")))
    x, z = (np.column_stack([np.ones(len(y)), table[["x", name]]]) for name in ("Price", "w"))
    np.testing.assert_allclose(estimates(fit)["estimate"], np.linalg.solve(z.T @ x, z.T @ y), 1e-9)
    assert (tmp_path / "products-results" / "estimates.csv").exists()


def test_non_convergence_exits_non_zero_and_runs_no_counterfactual(tmp_path, monkeypatch):
    monkeypatch.setattr("admblp.gmm.estimator.MAX_UPDATES", 1)
    fit = run("fit", study(tmp_path, MERGER), "--method", "iterated", "--no-report")
    assert fit.code == 3
    assert "NOT CONVERGED" in fit.out and "no counterfactual was run" in fit.err
    assert not pd.read_csv(tmp_path / "model-results" / "estimates.csv")["converged"].any()
    assert run("show", tmp_path / "model-results").code == 3


def test_a_counterfactual_that_fails_keeps_the_estimates(tmp_path):
    model = study(tmp_path, MERGER + "max_iterations = 1\n")
    fit = run("fit", model, "--no-report")
    assert fit.code == 3 and "no equilibrium in A buys B" in fit.err
    fit = run("fit", model, "--no-report", "--set", "counterfactuals.A buys B.cost_factor=-1")
    assert fit.code == 2 and "cost_factor is negative" in fit.err
    assert admblp.load(tmp_path / "model-results" / "result.admblp").converged
    assert not list(tmp_path.glob("model-results/a-buys-b*")), "the earlier run's files must go"


def test_ctrl_c_saves_the_best_point_and_a_checkpoint_resumes(tmp_path, monkeypatch, expected):
    model, calls = study(tmp_path, '[estimate]\ncheckpoint = "progress.npz"\n'), itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr(
            "admblp.runtime.progress.Progress.update",
            lambda *_: next(calls) == 2 and signal.raise_signal(signal.SIGINT),
        )
        stopped = run("fit", model, "--json")
    assert stopped.code == 130 and stopped.json()["interrupted"]
    saved = admblp.load(tmp_path / "model-results" / "result.admblp")
    assert not saved.converged and np.isfinite(saved.objective)
    assert (tmp_path / "progress.npz").exists()
    resumed = run("fit", model, "--json", "--no-report", "--quiet")
    np.testing.assert_allclose(estimates(resumed)["estimate"], expected.params, 1e-5)
    assert "Estimating" not in resumed.err


def test_output_never_replaces_the_users_files(tmp_path):
    model = study(tmp_path)
    before = (tmp_path / "data" / "products.csv").read_bytes()
    assert "would replace the input" in run("fit", model, "-o", tmp_path / "data").error()
    assert (tmp_path / "data" / "products.csv").read_bytes() == before
    (tmp_path / "summary.txt").write_text("my notes")
    assert "admblp did not write" in run("fit", model, "-o", tmp_path).error()
    assert "Cannot use the output folder" in run("fit", model, "-o", model).error()


def test_an_earlier_result_is_not_replaced_while_it_is_the_start(done):
    folder = done[1]
    fit = run("fit", folder.parent / "model.toml", "--start", folder / "result.admblp")
    assert "would replace the input" in fit.error()


def test_devices(monkeypatch):
    found = run("devices", "--json").json()
    assert found["float64"] and len(found["devices"]) == len(jax.local_devices())
    assert "float64 works" in run("devices").out
    if found["platform"] == "cpu":
        assert "A GPU was asked for, but JAX found none" in run("demo", "--device", "gpu").error()
        monkeypatch.setenv("ADMBLP_DEVICE", "gpu")
        assert "JAX found none" in run("devices").error()
        assert run("devices", "--device", "cpu").code == 0


def test_an_unforeseen_failure_is_one_message(monkeypatch):
    monkeypatch.setattr("admblp.cli.machine.describe_devices", lambda compute: 1 / 0)
    failed = run("devices")
    assert (failed.code, failed.err.count("\n")) == (1, 1) and "ZeroDivisionError" in failed.err


def test_output_survives_a_legacy_code_page(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    with pytest.raises(SystemExit, match="0"):
        admblp.cli.main(["show", str(FOLDER / "fit-v1.admblp")])


def process(cache, *arguments):
    env = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "ADMBLP_"))}
    env |= {"XDG_CACHE_HOME": str(cache), "MPLCONFIGDIR": str(cache.parent / "matplotlib")}
    command = [sys.executable, "-m", "admblp", *map(str, arguments)]
    return subprocess.Popen(command, env=env, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


linux = pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is moved by XDG_CACHE_HOME")


@linux
def test_quick_compilations_are_cached_and_an_unusable_cache_is_no_error(tmp_path):
    process(tmp_path / "cache", "fit", study(tmp_path, "")).communicate()
    assert list((folder := tmp_path / "cache" / "admblp" / "programs").iterdir())
    assert str(folder) in process(tmp_path / "cache", "devices").communicate()[0]
    (tmp_path / "file").touch()
    out, err = (blocked := process(tmp_path / "file", "devices")).communicate()
    assert (blocked.returncode, err) == (0, "") and "Compilation cache: none" in out


@linux
@pytest.mark.slow
def test_ctrl_c_stops_a_real_process(tmp_path):
    model = study(tmp_path, '[estimate]\nstarts = 100000\ncheckpoint = "progress.npz"\n')
    with process(tmp_path / "cache", "fit", model) as fit:
        try:
            while not (tmp_path / "progress.npz").exists() and fit.poll() is None:
                time.sleep(0.1)
            fit.send_signal(signal.SIGINT)
            out, err = fit.communicate(timeout=300)
        finally:
            fit.kill()
    assert fit.returncode == 130 and "NOT CONVERGED" in out and "Traceback" not in err
    assert admblp.load(tmp_path / "model-results" / "result.admblp").interrupted


@pytest.mark.slow
def test_the_demo_recovers_the_truth_without_pyblp(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyblp", None)
    demo = run("demo", "--json")
    table = estimates(demo)
    assert demo.code == 0 and (abs(table["estimate"] - table["truth"]) < 3 * table["se"]).all()
    assert demo.json()["merger"]["mean_price_change"] > 0
    assert "truth" in run("demo").out


@pytest.mark.slow
def test_micro_moments(tmp_path):
    fit = run("fit", study(tmp_path, MICRO), "--json", "--no-report")
    moment = admblp.MicroMoment("buyers' income", 0.2, admblp.Survey("panel", 500), "agent.income", "inside")
    np.testing.assert_allclose(estimates(fit)["estimate"], problem().fit(moments=[moment]).params, 1e-6)
    assert fit.json()["tables"]["Micro moments: panel"][0]["target"] == 0.2


@pytest.mark.slow
def test_sampling_with_a_prior_and_a_merger(tmp_path):
    options = '[estimate]\nmethod = "sample"\nobjective = "2s"\nchains = 2\ndraws = 300\nwarmup = 200\n'
    fit = run("fit", study(tmp_path, options + 'prior = {"sigma[x]" = "HalfNormal(3)"}\n' + MERGER), "--json")
    assert fit.code == 0, fit.err
    posterior = admblp.load(tmp_path / "model-results" / "result.admblp")
    assert "HalfNormal" in posterior.priors["sigma[x]"] and "3" in posterior.priors["sigma[x]"]
    assert pd.read_csv(tmp_path / "model-results" / "draws.csv").shape == (600, 7)
    assert fit.json()["counterfactuals"]["A buys B"]["converged"]
