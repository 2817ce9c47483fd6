"""Released names, imports, flags and model-file keys stay, and may be added to."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import admblp

from . import interface, program
from .common import RECORDS, output, read, run, table

# Later releases may warn of more.
pytestmark = pytest.mark.filterwarnings("ignore")
RELEASES = {file.stem: read(file) for file in sorted((RECORDS / "interface").glob("*.json"))}


def recorded(section):
    return [
        pytest.param(name, then, id=f"{release}-{name}")
        for release, record in RELEASES.items()
        for name, then in record[section].items()
    ]


@pytest.mark.parametrize("release", RELEASES)
def test_names_keep_their_parameters(release):
    found = {
        name: interface.breaks(interface.describe(*name.rsplit(".", 1)), then)
        for name, then in RELEASES[release]["names"].items()
    }
    assert {name: faults for name, faults in found.items() if faults} == {}


A, B, C = (
    ["a", "POSITIONAL_OR_KEYWORD", True],
    ["b", "POSITIONAL_OR_KEYWORD", False],
    ["c", "KEYWORD_ONLY", False],
)


@pytest.mark.parametrize(
    ("now", "allowed"),
    [
        ([A, B, ["d", B[1], False], ["e", C[1], False], C], True),
        ([["a", A[1], False], B, ["c", B[1], False]], True),
        ([A, B], False),
        ([B, A, C], False),
        ([A, ["d", B[1], False], B, C], False),
        ([A, ["b", C[1], False], C], False),
        ([A, ["b", B[1], True], C], False),
        ([A, B, C, ["d", C[1], True]], False),
    ],
)
def test_only_additions_pass_the_guard(now, allowed):
    assert (not interface.breaks(now, [A, B, C])) == allowed


def test_imports_work_in_a_fresh_process():
    # Here, earlier imports would hide a name that is no longer loaded on first use.
    lines = ["import admblp", "admblp.simulation.chia, admblp.gmm.sample, admblp.plots.traces"]
    for record in RELEASES.values():
        for module, names in record["exports"].items():
            lines += [f"import {module}", f"from {module} import {', '.join(names)}"]
            lines.append(f"assert set({names}) <= set({module}.__all__)")
    lines += ["from admblp.results.spreadsheets import write_table", "from admblp import *"]
    root = Path(admblp.__file__).parent.parent
    done = subprocess.run([sys.executable, "-c", "\n".join(lines)], capture_output=True, text=True, cwd=root)
    assert done.returncode == 0, done.stderr


def test_bad_input_raises_value_errors():
    assert issubclass(admblp.DataError, ValueError) and issubclass(admblp.ModelError, ValueError)
    with pytest.raises(admblp.DataError):
        admblp.Problem(table("products").assign(shares=0.5))
    with pytest.raises(admblp.ModelError):
        admblp.Problem(table("products")).fit("no such method")


@pytest.mark.parametrize(("command", "then"), recorded("commands"))
def test_commands_keep_their_flags(command, then):
    now = interface.flags(command)
    assert then["flags"].items() <= now["flags"].items()
    assert now["required"] <= then["required"]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        program.copy_inputs()
    return folder


@pytest.mark.parametrize(("name", "then"), recorded("keys"))
def test_model_files_keep_their_keys(name, then, inputs):
    assert set(then) <= set(interface.keys(name))
    assert json.loads(output("check", inputs / f"{name}.toml", "--json"))["parameters"]


def test_an_unknown_key_is_refused(inputs):
    # Otherwise a key that had gone would pass unseen.
    (inputs / "unknown.toml").write_text('[data]\nproducts = "products.csv"\nno_such_key = 1\n')
    done = run("check", inputs / "unknown.toml")
    assert done.code == 2 and "no_such_key" in done.err
