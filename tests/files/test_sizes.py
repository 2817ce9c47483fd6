"""A small file cannot expand without bound."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import admblp
from admblp.files import sizes
from admblp.results.storage.format import FORMAT, MANIFEST, VERSION


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setattr(sizes, "ALWAYS", 30_000)
    monkeypatch.setattr(sizes, "RATIO", 2)


@pytest.mark.parametrize(
    ("name", "write"), [("t.csv.gz", "to_csv"), ("t.parquet", "to_parquet"), ("t.xlsx", "to_excel")]
)
def test_tables_expand_only_so_far(name, write, tmp_path, low_limit):
    table = pd.DataFrame({"x": np.full(5000, 1234.5678)})
    getattr(table[:10], write)(tmp_path / name, index=False)
    assert len(admblp.read_table(tmp_path / name)) == 10
    getattr(table, write)(tmp_path / name, index=False)
    with pytest.raises(admblp.DataError, match="expands to more than"):
        admblp.read_table(tmp_path / name)


def test_a_word_that_parquet_stores_once_counts_in_every_cell(tmp_path, low_limit):
    table = pd.DataFrame({"name": ["long" * 500] * 100})
    table[:10].to_parquet(path := tmp_path / "t.parquet")
    assert admblp.read_table(path)["name"].tolist() == table["name"][:10].tolist()
    table.to_parquet(path)
    with pytest.raises(admblp.DataError, match="expands to more than"):
        admblp.read_table(path)
    table.astype("category").to_parquet(path)
    assert len(admblp.read_table(path)) == 100


def saved(folder, contents, array):
    with zipfile.ZipFile(folder / "a.admblp", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(MANIFEST, json.dumps({"format": FORMAT, "version": VERSION, "model": contents}))
        archive.writestr("a.npy", array)
    return folder / "a.admblp"


@pytest.mark.parametrize(("size", "uses"), [(10_000, 1), (1000, 10)])
def test_a_saved_file_expands_only_so_far(size, uses, tmp_path, low_limit):
    np.save(array := io.BytesIO(), np.zeros(size))
    with pytest.raises(admblp.DataError, match="expands to more than"):
        admblp.load(saved(tmp_path, [{"$": "array", "file": "a.npy"}] * uses, array.getvalue()))


def test_an_array_cannot_claim_more_than_it_holds(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(array := io.BytesIO(), header)
    with pytest.raises(admblp.DataError, match="lacks the values"):
        admblp.load(saved(tmp_path, {"$": "array", "file": "a.npy"}, array.getvalue()))
