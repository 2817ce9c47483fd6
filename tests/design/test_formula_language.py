"""What a formula's text means, what is refused, and that none of it runs."""

import ast
import builtins
import contextlib
import time
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import admblp
from admblp import DataError, ModelError
from admblp.design.formulas.expressions import parse
from admblp.design.formulas.formula import Formula, evaluate, parse_terms
from admblp.design.people.heterogeneity import read_heterogeneity
from admblp.design.specification import Specification
from admblp.estimation.micro.terms import separate
from admblp.results.storage.old_formulas import old_terms

a, b, c = np.random.default_rng(0).uniform(1, 2, (3, 6))
TABLE = pd.DataFrame({"a": a, "b": b, "c": c, "g": list("uvwuvw"), "my col": a + b, "x.y": a - b})


def read(formula, table=TABLE, constant=False):
    return Formula.read(formula, table, constant=constant, where="linear")


@pytest.mark.parametrize(
    ("formula", "label", "values"),
    [
        ("a**2", "I(a**2)", a**2),
        ("a^2", "I(a**2)", a**2),
        ("a**-1", "I(a**(-1))", 1 / a),
        ("a^(1/2)", "I(a**(1/2))", a**0.5),
        ("log(a)**2", "I(log(a)**2)", np.log(a) ** 2),
        ("a/b/c", "I(a/b/c)", a / b / c),
        ("a/(b/c)", "I(a/(b/c))", a * c / b),
        ("1/a", "I(1/a)", 1 / a),
        ("x.y/1e3", "I(x.y/1000.0)", (a - b) / 1000),
        ("-a", "I(-a)", -a),
        ("0 + -a", "I(-a)", -a),
        ("-a**2", "I(-a**2)", -(a**2)),
        ("(-a)**2", "I((-a)**2)", a**2),
        ("-a/b", "I(-a/b)", -a / b),
        ("-{a + b/c}", "I(-(a+b/c))", -a - b / c),
        ("`my col`/c", "I(`mycol`/c)", (a + b) / c),
        ("b:a**2", "b:I(a**2)", b * a**2),
    ],
)
def test_plain_arithmetic_is_read_as_meant(formula, label, values):
    assert read(formula).names == [label]
    np.testing.assert_allclose(read(formula).values(TABLE)[:, 0], values)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("(a + b + c)**2", "1 a a:b a:c b b:c c"),
        ("(a + b)^2 - b:a - 1", "a b"),
        ("-1 + a*b - a", "b a:b"),
        ("~ (1 + a):b + 2:c", "1 b a:b 2:c"),
        ("a + a**2 + I(a ** 2)", "1 a I(a**2)"),
        ("{a+1} + np.log( `my col` ) + I(`a`*1.50)", "1 a+1 np.log(`mycol`) I(`a`*1.5)"),
        ("g/a", "1 g[v] g[w] g[u]:a g[v]:a g[w]:a"),
        ("I(g == ')') + I(g == '`')", "1 I(g==')') I(g=='`')"),
    ],
)
def test_operators_on_terms(formula, names):
    assert read(formula, constant=True).names == names.split()


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("a - b", "I(-b)"),
        ("a + b - (a + c)", "cannot be removed"),
        ("2*a", "I(2*a)"),
        ("0*a", "I(0*a)"),
        ("a*a", "I(a*a)"),
        ("a:b:a", "I(a*b*a)"),
        ("(a + b)/c", "I((a + b)/c)"),
        ("1/(1 + a)", "I(1/(1 + a))"),
        ("(a + 1)^2", "I((a + 1)**2)"),
        ("(a - 1):b", "I(a - b)"),
        ("(a*b)**2", "I((a*b)**2)"),
        ("(a + b)**0.5", "I((a + b)**0.5)"),
        ("-(a + b)", "I(-(a + b))"),
        ("(0 + a)", "outside the brackets"),
        ("a > 1", "I(...)"),
        ("a + 2", "not a term"),
        ("g**2", "unclear"),
        ("a ~ b", "no '~'"),
        ("my col", "backticks"),
        ("log(a", "not closed"),
        ("I(g == 'u v') + I(g == 'uv')", "both be labelled"),
        ("C(g, Treatment('z'))", "level that the data lack"),
        ("0 + C(g, Treatment('u'))", "every level is kept"),
        ("C(g, Sum)", "Treatment('c')"),
    ],
)
def test_what_is_unclear_is_refused_with_a_spelling(formula, remedy):
    with pytest.raises(ModelError) as error:
        read(formula, constant=True)
    assert remedy in str(error.value)


@pytest.mark.parametrize("formula", ["a**2", "-a", "1/a", "a/10", "a - b", "C(g, Treatment('u'))"])
def test_no_effect_disappears_from_absorb(formula):
    with pytest.raises(ModelError, match="absorb"):
        parse_terms(formula, False, "absorb")


@pytest.mark.parametrize("coding", ["Treatment('v')", 'Treatment(reference="v")', "contr.treatment('v')"])
def test_the_base_level_is_the_one_left_out(coding):
    values = read(f"C(g, {coding})", constant=True).values(TABLE)
    np.testing.assert_array_equal(values.T, [np.ones(6), TABLE["g"] == "u", TABLE["g"] == "w"])


def test_a_category_with_one_level_is_reported():
    with pytest.warns(Warning, match="only one level"):
        assert read("a + g", TABLE.assign(g="u"), True).names == ["1", "a"]


@pytest.mark.parametrize("key", ["-a", "I(-a)", "I( - a)"])
def test_keys_are_found_under_either_spelling(key):
    spec = Specification(random="-a", interactions={key: "1/b"}, distributions={key: "lognormal"})
    assert read_heterogeneity(spec, TABLE, TABLE).labels == ["sigma[I(-a)]", "mu[I(-a)]", "pi[I(-a),I(1/b)]"]


def test_a_label_is_shared_only_by_spellings_of_one_column():
    spec = Specification(random="`my col`", interactions={"mycol": "b"})
    assert read_heterogeneity(spec, TABLE, TABLE).labels == ["sigma[mycol]", "pi[mycol,b]"]
    with pytest.raises(ModelError, match="both be labelled"):
        read_heterogeneity(spec, TABLE.assign(mycol=c), TABLE)


def test_built_instruments_read_powers_too():
    table = TABLE.assign(market_ids=[0, 0, 0, 1, 1, 1], firm_ids=[0, 0, 1, 0, 0, 1])
    assert admblp.instruments.blp(table, "a**2").equals(admblp.instruments.blp(table, "I(a**2)"))


_ATOMS = st.sampled_from(
    [
        *[
            "a",
            "b",
            "g",
            "0",
            "1",
            "2",
            "x.y",
            "`my col`",
            "'u'",
            ".",
            "`",
            "'",
            "\\",
            "\0",
            "1e999",
            "9" * 400,
        ],
        *["trap()", "trap()()", "trap().a", "a.__class__", "[trap() for a in b]", "f'{trap()}'"],
        *["(lambda: trap())()", "(a := trap())", "__import__('builtins').trap()", "Treatment(trap())"],
    ]
)
_OPERATORS = st.sampled_from([*"+-*/:^~|,<@ ", "**", "%in%", "==", " in ", " if a else "])
_WRAPPERS = st.sampled_from(["(%s)", "[%s]", "{%s}", "I(%s)", "C(%s)", "C(g, %s)", "log(%s)", "-%s", "%s()"])
_TEXTS = st.recursive(
    _ATOMS,
    lambda text: st.tuples(text, _OPERATORS, text).map("".join) | st.builds(str.__mod__, _WRAPPERS, text),
    max_leaves=6,
)


@seed(0)
@settings(max_examples=400, deadline=None)
@given(_TEXTS, st.booleans())
@pytest.mark.filterwarnings("ignore")
def test_no_text_is_ever_run(text, constant):
    read("C(g) + log(a)").values(TABLE)  # so that no import is pending
    calls, real = [], compile

    def trap(*arguments, **_):
        calls.append(arguments)

    def only_trees(source, name, mode, flags=0, *more, **options):
        if not flags & ast.PyCF_ONLY_AST:
            trap(source)
        return real(source, name, mode, flags, *more, **options)

    with mock.patch.multiple(builtins, eval=trap, exec=trap, compile=only_trees, trap=trap, create=True):
        for use in (
            lambda: read(text, constant=constant).values(TABLE),
            lambda: parse_terms(text, constant, "absorb"),
            lambda: evaluate(parse(text, "by"), TABLE),
        ):
            with contextlib.suppress(ModelError, DataError):
                use()
        with contextlib.suppress(ModelError, ValueError, LookupError, StopIteration):
            old_terms(text, constant)
    assert not calls


_COLUMNS = [f"c{k}" for k in range(20_000)]
_HUGE = {
    "power": f"({' + '.join(_COLUMNS[:30])})**8",
    "product": "*".join(_COLUMNS[:25]),
    "long sum": " + ".join(_COLUMNS),
    "many terms": "+".join(_COLUMNS[:6000]),
    "factors": ":".join(_COLUMNS[:60]),
    "brackets": "(" * 5000 + "a" + ")" * 5000,
    "powers": "a**" * 5000 + "a",
    "ratios": "a/" * 5000 + "a",
    "chain": f"I({'a+' * 5000}a)",
    "calls": "log(" * 150 + "a" + ")" * 150,
    "doubling": "I(" + "(" * 30 + "a" + " in [1, 2])" * 30 + ")",
}


@pytest.mark.parametrize("kind", _HUGE)
def test_a_huge_formula_is_refused_at_once(kind):
    start = time.process_time()
    with pytest.raises(ModelError, match="limit") as error:
        read(_HUGE[kind])
    assert time.process_time() - start < 3
    assert len(str(error.value)) < 600


@pytest.mark.parametrize("formula", ["C(id)", "C(id // 100):C(id % 100)"])
def test_a_huge_category_is_pointed_to_absorb(formula):
    with pytest.raises(ModelError, match=r"24,000 columns.*`absorb`"):
        read(formula, pd.DataFrame({"id": range(24_000)}))


def test_large_formulas_within_the_limits_work():
    assert len(parse_terms(" + ".join(_COLUMNS[:5000]), False, "absorb")) == 5000
    assert read("(a + b)**1000000000").names == ["a", "a:b", "b"]
    terms = read(f"I({'a+' * 199}a)").terms(TABLE, {"a"})
    np.testing.assert_allclose(terms.slope(a), 200)
    assert read("I(" + "(0 < " * 40 + "a" + " < 3)" * 40 + ")").values(TABLE).all()
    assert separate(parse("(" * 30 + "(a0 * f0)" + "**4)" * 30, "a test")) is None
