"""Warnings are strings with codes, and the manual explains each code once."""

import pickle
import re
from pathlib import Path

import pytest

import admblp
from admblp.display.cautions import Caution, warn
from tests.support.saved_results import problem

ROOT = Path(__file__).parents[2]


def test_the_manual_explains_each_code_once():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "admblp").rglob("*.py"))
    explained = re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs/warnings.md").read_text("utf-8"), re.M)
    assert sorted(explained) == sorted(set(re.findall(r'Caution\(\s*"([a-z-]+)"', source)))


def test_a_warning_is_a_string_that_keeps_its_code(tmp_path):
    fit = problem().fit()
    fit.save(tmp_path / "fit.admblp")
    for warnings in (admblp.load(tmp_path / "fit.admblp").warnings, pickle.loads(pickle.dumps(fit.warnings))):
        assert warnings == [str(own) for own in fit.warnings]
        assert [own.code for own in warnings] == [own.code for own in fit.warnings]
    assert "zero-shares-dropped" in [own.code for own in fit.warnings]


def test_python_warnings_have_the_code():
    with pytest.warns(UserWarning, match="^Text$") as caught:
        warn([Caution("negative-costs", "Text")])
    assert (caught[0].message.code, caught[0].filename) == ("negative-costs", __file__)
