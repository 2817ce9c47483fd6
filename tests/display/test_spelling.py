"""Results print on streams that lack Greek."""

import contextlib
import io

import numpy as np
import pytest

import admblp
from admblp.cli import main
from admblp.display.cautions import Caution
from admblp.display.spelling import spelt
from admblp.estimation.identification.weak import ConfidenceSet
from tests.support.panel import LINEAR, panel


def printed(stream):
    stream.flush()
    return stream.buffer.getvalue().decode(stream.encoding)


def test_symbols_are_spelt_and_words_are_kept():
    assert spelt("χ²: λ ≤ 1 − ρ, Σ; Αθήνα, café") == "chi2: lambda <= 1 - rho, Sigma; Αθήνα, café"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_every_result_prints_to_any_stream(encoding):
    problem, caution = admblp.Problem(panel(), linear=LINEAR), Caution("at-bound", "σ and ρ are ≥ 0.")
    fit, stream = problem.fit(), io.TextIOWrapper(io.BytesIO(), encoding)
    fit.warnings.append(caution)
    tests = (fit.j_test, ConfidenceSet("rho", 0.95, [(-np.inf, 0), (1, np.inf)], (-9, 9), [caution]))
    others = (problem.frac(), admblp.compare(fit), fit.counterfactual(firm_ids={1: 0}), fit.bootstrap(5))
    print(problem, fit, fit.warnings, *tests, *others, file=stream)
    assert all(words in printed(stream) for words in ("chi2(2)", "sigma and rho", "(-inf, 0] U [1, inf)"))


def test_a_users_own_letters_are_escaped_only_where_needed():
    table = panel().assign(brand=lambda t: np.where(t["firm_ids"] > 0, "Čoko", "Alfa"))
    problem, stream = admblp.Problem(table, linear="prices + brand"), io.TextIOWrapper(io.BytesIO(), "cp1252")
    with contextlib.redirect_stdout(stream):
        print(problem, problem.frac(), admblp.compare(problem.frac()))
    assert printed(stream).count("\\u010coko") == 3
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")):
        assert "Čoko" in str(problem.frac())


def test_the_command_line_spells_what_its_stream_lacks():
    stream = io.TextIOWrapper(io.BytesIO(), "ascii")
    with contextlib.redirect_stderr(stream), pytest.raises(SystemExit):
        main(["show", "no-σ-é.admblp"])
    assert "no-sigma-\\xe9.admblp" in printed(stream)
