"""Runs the command line in this process, on a small study whose programs other tests compile too."""

import contextlib
import io
import json
import warnings
from typing import NamedTuple

from admblp.cli import main
from tests.support.file_forms import write_text
from tests.support.saved_results import INSTRUMENTS, tables

MODEL_FILE = f"""
[data]
products = "data/products.csv"
agents = "data/agents.xlsx"
zero_shares = "drop"
columns = {{ market_ids = ["city", "year"], prices = "Price" }}

[model]
linear = "1 + x + Price"
random = "x"
interactions = {{ Price = "income" }}
instruments = "{INSTRUMENTS}"

[integration]
kind = "monte_carlo"
size = 12
seed = 3
shared = false
"""


class Run(NamedTuple):
    code: int
    out: str
    err: str

    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        assert self.out, self.err
        return json.loads(self.out, parse_constant=refuse)

    def error(self):
        """The message of a run that must have ended with nothing but that."""
        lines = [line for line in self.err.splitlines() if not line.startswith("Warning: Dropped")]
        assert (self.code, self.out, len(lines)) == (2, "", 1), self
        assert lines[0].startswith("Error: ")
        return lines[0]


def run(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        warnings.catch_warnings(action="default"),
    ):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as end:
            return Run(end.code, out.getvalue(), err.getvalue())


def study(folder, more=""):
    """Write the data as a German spreadsheet would, and a model file that ends with `more`."""
    from admblp.results.spreadsheets import write_table

    products, agents = tables()
    (data := folder / "data").mkdir()
    products = products.astype({"year": str}).replace({"product_ids": {"a": "007", "b": "=1+1"}})
    write_text(products, data, separator=";", decimal=",", encoding="cp1252").rename(data / "products.csv")
    write_table(agents, data / "agents.xlsx")
    (folder / "model.toml").write_text(MODEL_FILE + more, encoding="utf-8")
    return folder / "model.toml"
