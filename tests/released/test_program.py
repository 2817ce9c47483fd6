"""A program written for a release still runs, and gives what it gave."""

import pytest

from .common import RECORDS, assert_keeps, outline, read
from .program import PARTS, SLOW

# Later releases may warn of more.
pytestmark = pytest.mark.filterwarnings("ignore")
NAMES = sorted({*PARTS, *(file.stem for file in (RECORDS / "program").glob("*.json"))})


@pytest.mark.parametrize(
    "name", [pytest.param(own, marks=[pytest.mark.slow] * (own in SLOW)) for own in NAMES]
)
def test_the_program_gives_what_it_gave(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Another optimiser may stop a little way off, which near zero is no small fraction.
    assert_keeps(outline(PARTS[name]()), read(RECORDS / "program" / f"{name}.json"), name, 1e-5, 2e-6)
