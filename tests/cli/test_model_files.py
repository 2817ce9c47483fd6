"""Model files: drafting, checking, and what is said about a wrong one. Nothing here is estimated."""

import dataclasses
import inspect
import re
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import admblp
from admblp.cli import schema
from admblp.cli.model_file import assignment, read_job
from admblp.cli.study import Study
from admblp.design.formulas.expressions import FUNCTIONS
from tests.support.command_line import MODEL_FILE, run, study
from tests.support.saved_results import tables


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return study(tmp_path_factory.mktemp("study")).parent


@pytest.fixture
def check(folder):
    def check(text, *flags, encoding="utf-8"):
        (folder / "other.toml").write_text(text, encoding=encoding)
        return run("check", folder / "other.toml", *flags)

    return check


def test_check_describes_the_study_and_compiles_nothing(folder, compilations):
    with compilations() as seen:
        facts = run("check", folder / "model.toml", "--json").json()
    assert not seen and not (folder / "model-results").exists()
    assert (facts["observations"], facts["markets"], facts["agents_per_market"]["max"]) == (72, 12, 12)
    assert facts["parameters"] == ["sigma[x]", "pi[Price,income]", "beta[1]", "beta[x]", "beta[Price]"]
    text = run("check", folder / "model.toml").out
    assert "72 products in 12 markets" in text and "selection bias" in text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_model_files_as_windows_saves_them(check, encoding):
    text = MODEL_FILE + '[output]\nmarket = ["Köln", 2021]\n'
    assert check(text.replace("\n", "\r\n"), encoding=encoding).code == 0


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("[estimte]", r"unknown key 'estimte' at the top level. Did you mean 'estimate'\?"),
        ("[estimate]\nmetod = '1s'", r"'metod' in \[estimate\]. Did you mean 'method'\?"),
        ("nests = 'x'", r"'nests' in \[integration\]. It belongs under \[model\]"),
        ("[estimate.vcov]\nclusters = 'city'", r"Did you mean 'cluster'\?"),
        ("[estimate]\nstarts = '3'", "starts is 'auto' or how many starting points .*, not '3'"),
        ("[estimate]\nseed = '3'", "estimate.seed must be a whole number, not '3'"),
        ("[estimate]\nexact = 1", "must be true or false"),
        ("[estimate]\nmethod = 2s", "not valid TOML.*line 20"),
        ("[estimate]\nmethod = 'cuee'", r"Did you mean 'cue'\?"),
        ("[estimate]\ndraws = 100", r"'2s' does not take draws.*\[integration\]"),
        ("[estimate.fixed]\n'sigma[y]' = 1", r"Did you mean 'sigma\[x\]'\?"),
        ("[estimate.bounds]\n'sigma[x]' = [1]", r"sigma\[x\]"),
        ("[estimate]\nstart = 'absent.admblp'", "Cannot open"),
        ("[estimate]\nmethod = 'sample'\nchains = 0", "chains"),
        ("[estimate]\nmethod = 'sample'\nprior.rh = 'Normal(0, 1)'", "Unknown parameter 'rh'"),
        ("[estimate]\nmethod = 'sample'\nprior.rho = 'Normal(0, -1)'", r"Write Normal\(location, scale\)"),
        ("[estimate]\nmethod = 'sample'\nprior.rho = 'normall(0, 1)'", r"Did you mean 'Normal'\?"),
        ("[estimate]\nmethod = 'frac'\n[counterfactuals.m]\nmerge = ['A', 'B']", "FRAC .* counterfactuals"),
        ("[counterfactuals.m]\nmerge = ['Z', 'B']", "unknown firms: Z"),
        ("[counterfactuals.m]\nmerge = ['A']", "two or more firms"),
        ("[counterfactuals.m]\nmerge = [['A', 'B'], ['B', 'C']]", "each firm once"),
        ("[counterfactuals.m]\nremove = ['7']", "not in 'product_ids': 7"),
        ("[counterfactuals.m]\nunit_tax = '2 * xx'", "no column 'xx'"),
        ("[counterfactuals.m]", "changes nothing"),
        ("[[moments]]\nname = 'a'", r"Entry 1 of \[\[moments\]\] lacks `value`, `survey`"),
        ("[surveys.s]\nobservations = 9", "No moment uses the survey s"),
        ("[supply]\nownership = [{firm = 'A', weight = 0.5}]", "lacks `other`"),
        ("[output]\nmarket = 'Köln / 1999'", "There is no market"),
    ],
)
def test_a_wrong_model_file_gets_one_message(check, more, message):
    assert re.search(message, check(MODEL_FILE + more).error())


def test_wrong_flags_and_missing_files(check, folder):
    assert "names no data" in check("[model]").error()
    assert "Cannot open the model file" in run("fit", folder / "absent.toml").error()
    assert "Cannot open the products file" in run("fit", folder / "absent.csv").error()
    assert "--column DEFAULT=YOURS" in run("fit", folder / "data" / "products.csv").error()
    assert "as in --column prices=p" in check(MODEL_FILE, "--column", "prices").error()
    assert "Did you mean 'starts'?" in check(MODEL_FILE, "--set", "estimate.startss=2").error()
    assert "fewer instruments" in check(MODEL_FILE, "--instruments", "w").error()
    assert "--encoding NAME" in check(MODEL_FILE, "--encoding", "utf-8").error()
    assert "no sheet" in check(MODEL_FILE, "--sheet", "Sales").error()


@pytest.mark.parametrize(
    "place",
    [
        "model.linear",
        "model.random",
        "model.absorb",
        "model.instruments",
        "model.interactions.x",
        "supply.costs",
        "instruments.blp",
        "counterfactuals.m.remove",
        "counterfactuals.m.unit_tax",
    ],
)
def test_formulas_cannot_run_code(check, place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for formula in [
        "open('made', 'w')",
        "I(__import__('os').mkdir('made'))",
        "C(x.to_csv('made'))",
        "{np.save('made', x)}",
    ]:
        assert "is not allowed" in check(MODEL_FILE, "--set", f'{place}="{formula}"').error()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("model.random=1", {"model": {"random": "1"}}),
        ("model.random = 1 + x", {"model": {"random": "1 + x"}}),
        ("data.market_size=1e6", {"data": {"market_size": 1e6}}),
        ("estimate.fixed.sigma[I(0.5*x)]=2", {"estimate": {"fixed": {"sigma[I(0.5*x)]": 2}}}),
        ("estimate.bounds.rho=[0, inf]", {"estimate": {"bounds": {"rho": [0, float("inf")]}}}),
    ],
)
def test_set_takes_values_without_quotes(text, settings):
    assert assignment(text) == settings


def test_paths_are_relative_to_the_model_file_and_those_of_flags_are_not(folder):
    job = read_job(folder / "model.toml", [{"data": {"agents": "mine.csv"}}])
    assert job.inputs == [folder / "model.toml", folder / "data" / "products.csv", Path("mine.csv")]
    assert job.folder == folder / "model-results"


def test_built_instruments_join_the_models_own(folder):
    changes = [assignment("instruments.blp=w"), assignment("instruments.hausman=year")]
    products = tables()[0].query("shares > 0")
    products.to_parquet(folder / "sold.parquet")
    job = read_job(folder / "model.toml", [*changes, {"data": {"products": str(folder / "sold.parquet")}}])
    design = Study(job).design
    assert design.demand.instruments[4:8] == ["w:income", "blp_own_w", "blp_rival_w", "hausman_prices"]
    own = products.groupby(["city", "year", "firm_ids"], observed=True)["w"].transform("sum") - products["w"]
    assert design.table["blp_own_w"].tolist() == pytest.approx(own.tolist())


def test_the_keys_are_the_librarys_arguments():
    def arguments(function, *besides):
        return set(inspect.signature(function).parameters) - {"self", "progress", *besides}

    assert set(schema.ESTIMATORS["fit"]) == arguments(admblp.Problem.fit, "method", "moments") | {
        "importance_draws"
    }
    assert set(schema.ESTIMATORS["sample"]) == arguments(admblp.Problem.sample, "method", "moments") | {
        "objective",
        "importance_draws",
    }
    assert set(schema.ESTIMATORS["frac"]) == arguments(admblp.Problem.frac)
    deal = {"merge", "divest", "buyer", "efficiency", "screens"}
    assert set(schema.COUNTERFACTUAL) == arguments(admblp.Fit.counterfactual) | deal
    assert set(schema.CALIBRATE) == arguments(admblp.calibrate, "products", "model")
    assert set(schema.VCOV) == arguments(admblp.Vcov)
    for kind in (admblp.Supply, admblp.Integration, admblp.Inversion):
        assert set(schema.MODEL_FILE[kind.__name__.lower()]) == {
            field.name for field in dataclasses.fields(kind)
        }


def test_a_draft_passes_the_check_once_it_has_instruments(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = tables()[0].query("shares > 0")
    columns = {
        "City": table["city"],
        "Year": table["year"],
        "UPC": table["product_ids"],
        "Price": table["Price"],
    }
    columns |= {
        "Units": 1e6 * table["shares"],
        "Households": 1e6,
        "Size (kg)": table["x"],
        "cost": table["w"],
    }
    pd.DataFrame(columns).to_excel("sales 2024.xlsx", sheet_name="Sales", index=False)
    Path("models").mkdir()
    assert run("init", "sales 2024.xlsx", "--sheet", "Sales", "-o", "models/m.toml").code == 0
    drafted = tomllib.loads(Path("models/m.toml").read_text())
    assert drafted["data"]["products"] == {"file": "../sales 2024.xlsx", "sheet": "Sales"}
    assert drafted["data"]["columns"]["market_ids"] == ["City", "Year"]
    assert drafted["model"]["linear"] == "1 + prices + `Size_(kg)`"
    assert "need excluded instruments" in run("check", "models/m.toml").error()
    assert run("check", "models/m.toml", "--instruments", "cost", "--json").json()["markets"] == 12
    assert "exists already" in run("init", "sales 2024.xlsx", "-o", "models/m.toml").error()


def test_a_draft_says_what_it_did_not_find(tmp_path):
    (tmp_path / "odd.csv").write_text("a,b\n1,2\n3,4\n")
    text = run("init", tmp_path / "odd.csv", "-o", "-").out
    assert '# prices = ""  # NOT FOUND' in text
    schema.check(tomllib.loads(text), "draft")


def test_the_manuals_model_file_passes_the_check_and_it_names_every_key(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text("utf-8")
    products, agents = tables()
    products = products.query("shares > 0").rename(columns={"x": "size", "w": "wage", "Price": "prices"})
    products = products.assign(
        units=products.pop("shares") * 1000,
        households=1000,
        freight=products.pop("income"),
        firm_ids=products["firm_ids"].map({"A": "Acme", "B": "Zenith", "C": "Other"}),
    )
    products.to_csv(tmp_path / "sales.csv")
    agents.to_excel(tmp_path / "census.xlsx", sheet_name="Households")
    (tmp_path / "model.toml").write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    checked = run("check", tmp_path / "model.toml", "--json")
    assert checked.code == 0, checked.err
    assert {"micro[buyers' income]", "demand[local_rival_size]"} <= set(checked.json()["moments"])
    keys = [key for shape in schema.MODEL_FILE.values() if isinstance(shape, dict) for key in shape]
    assert not [key for key in keys if key is not str and f"`{key}" not in manual]
    formulas = (Path(__file__).parents[2] / "docs/formulas.md").read_text("utf-8")
    assert not [name for name in FUNCTIONS if f"`{name}" not in formulas]


def test_a_repeated_flag_is_not_dropped_silently(check):
    assert "--linear is repeated" in check(MODEL_FILE, "--linear", "prices", "--linear=x + Price").err
    assert "repeated" not in check(MODEL_FILE, "--set", "estimate.seed=1", "--set", "estimate.starts=2").err
    assert "Write vcov = { cluster = ... }" in check(MODEL_FILE, "--set", "estimate.cluster=city").err
