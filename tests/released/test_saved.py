"""Results that a release saved reopen with the figures that they had."""

import pytest

from .common import RECORDS, assert_keeps, figures, outline, read, saved
from .record import RESULTS

# Later releases may warn of more.
pytestmark = pytest.mark.filterwarnings("ignore")
NAMES = sorted({*RESULTS, *(file.stem for file in (RECORDS / "saved").glob("*.json"))})


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_result_keeps_its_figures(name):
    # Nothing is estimated again, so only the price solver's tolerance separates the two.
    assert_keeps(outline(figures(saved(name))), read(RECORDS / "saved" / f"{name}.json"), name, 1e-7, 0)
