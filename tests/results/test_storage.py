"""A saved result answers as the original did, in another process and in later releases."""

import dataclasses
import io
import json
import os
import subprocess
import sys
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest

import admblp
from admblp.design.people.agents import Population
from admblp.design.products import ProductTable
from admblp.design.specification import Specification
from admblp.gmm.reference import Reference
from admblp.results.storage import format as storage
from admblp.results.storage.saving import save
from tests.support.saved_results import FOLDER, figures, problem

VERSIONS = range(1, storage.VERSION + 1)
OLD_FIT = FOLDER / "fit-v1.admblp"


@pytest.fixture(scope="module")
def fit():
    return problem().fit(starts=2)


def reloaded(result, folder):
    result.save(folder / "result.admblp")
    return admblp.load(folder / "result.admblp")


def edited(folder, change):
    """A copy of a saved fit in which `change(manifest, members)` has been made."""
    with zipfile.ZipFile(OLD_FIT) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest, members)
    with zipfile.ZipFile(folder / "edited.admblp", "w") as archive:
        for name, data in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, data)
    return folder / "edited.admblp"


def test_a_fit_comes_back_whole(fit, tmp_path):
    loaded = reloaded(fit, tmp_path)
    assert fit.converged
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.cov, fit.cov, check_exact=True)
    pd.testing.assert_series_equal(loaded.xi, fit.xi, check_exact=True)
    pd.testing.assert_frame_equal(loaded.design.table, fit.design.table, check_exact=True)
    pd.testing.assert_frame_equal(loaded.design.agent_table, fit.design.agent_table, check_exact=True)
    pd.testing.assert_index_equal(loaded.design.products.market_ids, fit.design.products.market_ids)
    np.testing.assert_array_equal(loaded.design.products.kept, fit.design.products.kept)
    loaded.save(tmp_path / "again.admblp")
    assert (tmp_path / "again.admblp").read_bytes() == (tmp_path / "result.admblp").read_bytes()


def test_a_new_process_gives_identical_elasticities_and_merger_prices(fit, tmp_path):
    expected = figures(fit)
    fit.save(tmp_path / "fit.admblp")
    code = (
        "import admblp, json, sys; from tests.support import saved_results;"
        "print(json.dumps(saved_results.figures(admblp.load(sys.argv[1]))))"
    )
    run = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fit.admblp"],
        cwd=FOLDER.parents[2],
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir},
        stdout=subprocess.PIPE,
        check=True,
    )
    assert json.loads(run.stdout) == expected


def test_nodes_are_never_drawn_again(fit, tmp_path, monkeypatch):
    monkeypatch.delattr("admblp.design.people.agents.draw_nodes")
    assert figures(reloaded(fit, tmp_path)) == figures(fit)


@pytest.mark.parametrize(
    "ownership",
    [None, "owner", {(1, 2): 0.5}, pd.DataFrame([[1, 0.2], [0.3, 1]], [1, 2], [1, 2]), "rows"],
    ids=["firms", "column", "pairs", "table", "rows"],
)
def test_every_part_of_a_model_is_rebuilt(fit, ownership, tmp_path):
    rng = np.random.default_rng(0)
    products = pd.DataFrame(rng.uniform(1, 2, (40, 5)), columns=["Prices", "x", "z", "w", "units"])
    products = products.assign(
        market_ids=pd.period_range("2020Q1", periods=10, freq="Q").repeat(4),
        firm_ids=[1, 1, 2, 3] * 10,
        owner=list("abbb") * 10,
        nest=pd.Categorical(list("ppqq") * 10),
    )
    if isinstance(ownership, str) and ownership == "rows":
        ownership = np.tile(np.eye(4), (10, 1)).tolist()
    design = admblp.Problem(
        products,
        linear="log(Prices) + x",
        random="I(-Prices) + x",
        distributions={"I(-Prices)": "lognormal"},
        correlated=True,
        nests="nest",
        rho_by_nest=True,
        absorb="firm_ids",
        instruments="z",
        endogenous=("Prices",),
        integration=admblp.Integration("grid", 3),
        inversion=admblp.Inversion(1e-12, 50, "block"),
        supply=admblp.Supply("w + log(shares)", "log", "z", "nest", ownership, 0.01),
        columns={"quantities": "units"},
        market_size=np.int64(100),
    )._design
    loaded = reloaded(dataclasses.replace(fit, design=design), tmp_path).design
    assert (loaded.labels, loaded.spec.inversion) == (design.labels, design.spec.inversion)
    assert (loaded.spec.supply.form, loaded.spec.supply.floor) == ("log", 0.01)
    assert loaded.market_code("2020Q3") == 2
    # This also compares the structures, which hold the formulas.
    jax.tree.map(
        np.testing.assert_array_equal, (loaded.economy, loaded.equations), (design.economy, design.equations)
    )


@pytest.mark.parametrize("version", VERSIONS)
def test_files_of_every_version_give_the_figures_of_their_day(version, tmp_path):
    expected = json.loads((FOLDER / f"figures-v{version}.json").read_text())
    for name, values in figures(admblp.load(FOLDER / f"fit-v{version}.admblp")).items():
        np.testing.assert_allclose(values, expected["fit"][name], rtol=1e-9, err_msg=name)
    posterior = admblp.load(FOLDER / f"posterior-v{version}.admblp")
    for name, values in expected["posterior"].items():
        np.testing.assert_allclose(posterior.tidy()[name], values, rtol=1e-9, err_msg=name)
    again = reloaded(posterior, tmp_path)
    assert isinstance(again, admblp.Posterior)
    assert again.summary() == posterior.summary()
    assert again.design is again.fit.design


@pytest.mark.slow
def test_a_posterior_comes_back_whole(tmp_path):
    posterior = problem().sample("2s", chains=2, draws=50, warmup=50)
    loaded = reloaded(posterior, tmp_path)
    assert loaded.summary() == posterior.summary()
    pd.testing.assert_frame_equal(loaded.draws, posterior.draws, check_exact=True)
    pd.testing.assert_frame_equal(loaded.own_elasticities(), posterior.own_elasticities(), check_exact=True)
    np.testing.assert_equal(loaded.stats, posterior.stats)


def test_the_format_covers_every_field():
    """A new field needs a place in the format, and a value for the files that lack it."""
    covered = {
        admblp.Fit: [*storage.FIT, "j_test", "reference", "design"],
        Reference: [*storage.REFERENCE, "moments"],
        admblp.Posterior: [*storage.POSTERIOR, "fit", "design"],
        Specification: [*storage.MODEL, *storage.MODEL_PARTS],
        **dict(storage.MODEL_PARTS.values()),
        admblp.Supply: [*storage.MODEL_PARTS["supply"][1], "conduct"],
    }
    for kind, names in covered.items():
        assert {field.name for field in dataclasses.fields(kind) if field.init} == set(names)
    assert set(Population._fields) == {*storage.POPULATION, "traits"}
    assert set(ProductTable._fields) == {*storage.PRODUCTS, "market_ids"}


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_named(kept, tmp_path):
    data = OLD_FIT.read_bytes()
    (tmp_path / "cut.admblp").write_bytes(data[: int(kept * len(data))])
    with pytest.raises(admblp.DataError, match=r"cut\.admblp is truncated or damaged"):
        admblp.load(tmp_path / "cut.admblp")


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    data, path, refused = OLD_FIT.read_bytes(), tmp_path / "flipped.admblp", 0
    admblp.load(OLD_FIT).save(tmp_path / "good.admblp")
    for position in np.linspace(0, len(data) - 1, 40).astype(int):
        path.write_bytes(data[:position] + bytes([data[position] ^ 4]) + data[position + 1 :])
        try:
            admblp.load(path).save(path)
            assert path.read_bytes() == (tmp_path / "good.admblp").read_bytes()
        except admblp.DataError:
            refused += 1
    assert refused > 30


def test_other_files_are_refused(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    np.savez(tmp_path / "arrays.npz", x=1)
    for name in ("table.csv", "arrays.npz"):
        with pytest.raises(admblp.DataError, match="not a saved admblp result"):
            admblp.load(tmp_path / name)
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(admblp.DataError, match="Cannot open"):
            admblp.load(path)


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    path = edited(tmp_path, lambda manifest, _: manifest.update(version=99, written_by="admblp 9", fit=None))
    with pytest.raises(admblp.DataError, match=r"newer release \(admblp 9\).*Upgrade"):
        admblp.load(path)


def test_a_model_that_no_longer_fits_its_estimates_is_refused(tmp_path):
    path = edited(tmp_path, lambda manifest, _: manifest["model"].update(linear="0 + x + Price"))
    with pytest.raises(admblp.DataError, match=r"does not give the parameters.*beta\[1\]"):
        admblp.load(path)


def test_a_pickled_array_is_not_read(tmp_path):
    pickled = io.BytesIO()
    np.save(pickled, np.arange(5.0).astype(object))
    path = edited(
        tmp_path, lambda m, members: members.update({m["fit"]["values"]["file"]: pickled.getvalue()})
    )
    with pytest.raises(admblp.DataError, match=r"damaged.*pickle"):
        admblp.load(path)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit.admblp").write_text("old")
    monkeypatch.setattr("pyarrow.parquet.write_table", fail)
    with pytest.raises(admblp.DataError, match="No space left"):
        fit.save(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_only_fits_and_posteriors_are_saved(tmp_path):
    with pytest.raises(admblp.ModelError, match="not a Frac"):
        save(problem().frac(), tmp_path / "frac.admblp")
