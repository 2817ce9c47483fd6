"""Tables, spreadsheets, HTML, plots and the report."""

import base64
import csv
import io
import re
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from matplotlib.text import Text

import admblp
from admblp import plots
from admblp.display import typesetting as markup
from admblp.display.summaries import as_html
from admblp.display.typesetting import figures
from admblp.output.plots.canvas import shortened
from admblp.output.plots.people import distribution
from admblp.output.report import write_report
from admblp.results.spreadsheets import write_table, write_workbook

# As mathtext, the first would not even parse.
NAMES = [r"$\oops{$ bar", "007", "=1+1", "<b>R&D</b>", "_a_|*b*", "[x](y)"]
MARKET = "<i>$5^$"


class Page(HTMLParser):
    """The cells, tags and text that a browser would find."""

    def __init__(self, source):
        super().__init__()
        self.rows, self.tags, self.text, self.inside = [], [], "", False
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self.inside = True

    def handle_endtag(self, tag):
        self.inside &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self.inside:
            self.rows[-1][-1] += data


def rendered(markdown):
    return Page(MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(markdown))


def drawn(figure):
    """The texts of a figure, once it has been drawn."""
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.fixture(scope="module")
def data():
    rng, size = np.random.default_rng(0), 40 * len(NAMES)
    markets = np.repeat([MARKET, *(f"m{t}" for t in range(39))], len(NAMES))
    products = pd.DataFrame({"market_ids": markets, "product_ids": NAMES * 40})
    products["firm_ids"] = ["$a^$", "$a^$", "007", "007", "c", "c"] * 40
    products["x"], products["w"], xi = rng.normal(size=(3, size))
    products["prices"] = 4 + 0.5 * products["w"] + 0.1 * xi
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    delta = (1 + products["x"] - products["prices"] + 0.2 * xi).to_numpy()
    odds = np.exp(delta[:, None] + products[["x"]].to_numpy() * nodes).reshape(40, -1, 7)
    products["shares"] = (odds / (1 + odds.sum(axis=1, keepdims=True)) @ weights / weights.sum()).ravel()
    products["rivals"] = products.groupby("market_ids")["x"].transform("sum")
    return products


@pytest.fixture(scope="module")
def problem(data):
    rule = admblp.Integration("product", 7)
    instruments = "w + I(x**2) + rivals + x:rivals"
    return admblp.Problem(
        data, linear="1 + x + prices", random="x", instruments=instruments, integration=rule
    )


@pytest.fixture(scope="module")
def fit(problem):
    return problem.fit()


@pytest.fixture(scope="module")
def stalled(fit):
    return replace(fit, converged=False, warnings=["It <stalled> at 5%."])


@pytest.fixture(scope="module")
def merger(fit):
    return fit.counterfactual(firm_ids={"007": "$a^$"})


@pytest.fixture(scope="module")
def posterior(fit):
    """Normal draws in a posterior's place: the displays do not care how they were made."""
    values = np.random.default_rng(0).multivariate_normal(fit.values, fit.cov, (2, 100))
    diagnostics = {"r_hat": 1.002, "ess_bulk": 190.0, "ess_tail": 150.0, "mcse": 0.01}
    return admblp.Posterior(
        **{
            name: getattr(fit, name)
            for name in ("labels", "fixed", "vcov", "converged", "interrupted", "design")
        },
        values=values,
        stats={"diverging": np.arange(200).reshape(2, 100) == 130, "failed": np.zeros((2, 100), bool)},
        diagnostics=pd.DataFrame(diagnostics, fit.params.index),
        priors=dict.fromkeys(fit.labels, "flat"),
        method="cue",
        warmup=100,
        efficient=True,
        warnings=[],
        sandwich_cov=fit.cov.to_numpy(),
        fit=fit,
    )


def test_each_number_stands_under_its_result_and_beside_its_label(problem, fit, posterior):
    results = {"GMM": fit, "LTE": posterior, "FRAC": problem.frac()}
    rows = Page(admblp.compare(results, digits=5).to_html()).rows
    assert rows[0] == ["", *results]
    names = [row[0] for row in rows]
    for column, result in enumerate(results.values(), 1):
        for label in result.params.index:
            at = names.index(label)
            assert rows[at][column] == f"{result.params[label]:.5f}"
            assert rows[at + 1][column] == f"({result.se[label]:.5f})"
    assert rows[names.index("sigma[x]")][3] == ""
    assert rows[names.index("Estimator")] == ["Estimator", "Two-step", "LTE", "FRAC"]
    assert rows[names.index("p-value of J")][1:] == [f"{fit.j_test.pvalue:.3f}", "", ""]
    assert all("NOT CONVERGED" not in as_html(result) for result in results.values())


def test_labels_intervals_stars_and_fixed_parameters(problem, fit, stalled):
    held = problem.fit(fixed={"sigma[x]": 1.0})
    labels = {"beta[ prices ]": "Price", "sigma[x]": "Spread"}
    table = admblp.compare(
        [fit, held, stalled], labels=labels, intervals=True, level=0.9, stars=True, digits=2
    )
    rows, price, se = Page(table.to_html()).rows, fit.params["beta[prices]"], fit.se["beta[prices]"]
    assert [row[0] for row in rows[1:6]] == ["Price", "", "Spread", "", "Estimator"]
    assert (rows[1][1], rows[1][3]) == (f"{price:.2f}***", f"{price:.2f}")
    assert rows[2][1] == f"[{price - 1.6449 * se:.2f}, {price + 1.6449 * se:.2f}]"
    assert (rows[3][2], rows[4][2]) == ("1.00", "(fixed)")
    assert "at 90%" in str(table)


def test_inefficient_posteriors_are_marked(posterior):
    loose = replace(posterior, efficient=False, sandwich_cov=9 * np.eye(4))
    assert "sandwich standard errors" in str(table := admblp.compare(loose))
    assert table.to_frame()["se"].tolist() == [3.0] * 4
    assert "NOT VALID" in as_html(loose)
    assert any("NOT VALID" in text for text in drawn(plots.posteriors(loose, labels="beta[x]")))


@given(st.floats(-1e12, 1e12), st.floats(1e-14, 1e6))
def test_default_precision_hides_nothing(estimate, se):
    shown, error = map(float, figures([estimate, se], se))
    assert error == pytest.approx(se, rel=0.051)
    assert abs(shown - estimate) <= max(0.051 * se, 0.0051 * abs(estimate))


@pytest.mark.parametrize("suffix", ["txt", "md", "tex", "html"])
def test_every_format_shows_non_convergence(fit, stalled, tmp_path, suffix):
    for results, expected in (([fit], False), ([fit, stalled], True)):
        admblp.compare(results).save(path := tmp_path / f"table.{suffix}")
        visible = re.sub(r"(?m)^%.*", "", path.read_text("utf-8"))
        assert ("NOT CONVERGED: (2)" in visible) == expected


def test_spreadsheets_hold_the_numbers_and_convergence(fit, stalled, tmp_path):
    table = admblp.compare({"007": fit, "=A1": stalled})
    table.save(tmp_path / "t.csv")
    table.save(tmp_path / "t.xlsx")
    text = pd.read_csv(tmp_path / "t.csv", dtype={"result": str})
    sheets = pd.read_excel(tmp_path / "t.xlsx", sheet_name=None, dtype={"result": str})
    for found in (text, sheets["Estimates"], table.to_frame()):
        assert found["converged"].tolist() == [True, False] * 4
        np.testing.assert_allclose(found[found["result"] == "007"]["se"], fit.se, rtol=1e-12)
    assert sheets["Statistics"].set_index("statistic")["=A1"]["Converged"] == "NO"


def test_ids_stay_text_in_spreadsheets(tmp_path):
    ids = ["007", "=1+1", "@x", "-1", "#N/A", "Škoda\x07"]
    frame = pd.DataFrame({"=v": [-1.5, np.nan, np.inf, 0, 1, 2], "upc": 2**60 + 1}, pd.Index(ids, name="id"))
    write_workbook({"a/b": frame}, tmp_path / "t.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "t.xlsx")["a_b"].iter_rows())
    assert [(row[0].value, row[0].data_type) for row in rows[1:6]] == [(name, "s") for name in ids[:5]]
    assert [row[1].value for row in rows[:4]] == ["=v", -1.5, None, "inf"]
    assert (rows[0][1].data_type, rows[1][2].value) == ("s", str(2**60 + 1))

    write_table(frame, tmp_path / "t.csv")
    text = (tmp_path / "t.csv").read_text("utf-8-sig")
    assert [row[0] for row in csv.reader(io.StringIO(text))] == ["id", "007", "'=1+1", "'@x", *ids[3:]]
    assert text.startswith('"id","\'=v","upc"\n"007",-1.5,')
    assert frame.index.tolist() == ids


@given(
    st.text("ab1 \\`*_{}[]()<>|$~&#!;^@-é", min_size=1, max_size=12).map(str.strip) | st.sampled_from(NAMES)
)
def test_any_name_survives_markdown_and_html(name):
    grid = markup.Grid(["", name], [[[name, "1"]]], [], [], [])
    assert rendered(markup.as_markdown(grid)).rows == [["", name], [name, "1"]]
    assert Page(markup.html_table(grid)).rows == [["", name], [name, "1"]]


def test_latex_escapes_names_and_breaks_long_tables(fit):
    labels = {"beta[x]": r"[a]_b & 5% #{\x}", "beta[prices]": "α--$~^<"}
    latex = admblp.compare({"R&D": fit}, labels=labels).to_latex()
    assert r" & R\&D \\" in latex
    assert r"{}[a]\_b \& 5\% \#\{\textbackslash{}x\} & " in latex
    assert r"$\alpha$-{}-\$\textasciitilde{}\textasciicircum{}\textless{} & $-$" in latex
    assert "longtable" not in latex
    assert r"\begin{longtable}" in markup.as_latex(markup.Grid(["", "a"], [[["b", "1"]] * 150], [], [], []))


def test_notebook_display_has_the_summary(fit, stalled, merger):
    page = Page(stalled._repr_html_())
    assert "NOT CONVERGED" in page.text and "It <stalled> at 5%." in page.text
    assert [row[0] for row in page.rows[1:5]] == fit.labels
    np.testing.assert_allclose([float(row[1]) for row in page.rows[1:5]], fit.values, atol=5e-4)
    assert {"007", "$a^$"} <= {row[0] for row in Page(as_html(merger)).rows}


def test_coefficients_are_drawn_where_they_are(fit, stalled):
    ax = plots.coefficients(fit, common_scale=True).axes[0]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), fit.values)
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, fit.tidy()[["lower", "upper"]])
    texts = drawn(plots.coefficients({"_a": fit, NAMES[0]: stalled}, labels={"beta[x]": NAMES[0]}))
    assert {"_a", NAMES[0], f"{NAMES[0]} (NOT CONVERGED)"} <= set(texts)


def test_heat_map_keeps_rows_columns_and_names(fit, data):
    figure, table = plots.elasticities(fit, MARKET), fit.elasticities(MARKET)
    own, cross = (image.get_array().filled(0) for image in figure.axes[0].images)
    np.testing.assert_array_equal(own + cross, table)
    assert set(NAMES) <= set(drawn(figure))
    largest = data[:6].nlargest(2, "shares").sort_index()["product_ids"].tolist()
    for products, names in ((2, largest), (["=1+1", "007"], ["=1+1", "007"])):
        ax = plots.elasticities(fit, MARKET, products=products).axes[0]
        assert [label.get_text() for label in ax.get_yticklabels()] == names
        assert ax.images[1].get_array()[0, 1] == table.loc[names[0], names[1]]


@given(st.lists(st.text("ab", max_size=3).map(lambda middle: "x" * 30 + middle + "y" * 30), unique=True))
def test_shortened_names_stay_distinct(names):
    assert len(set(shortened(names))) == len(names)


def test_tastes_have_the_moments_of_the_model(data, fit):
    values, weights = distribution(fit.design, fit.params, 0)
    assert weights @ values == pytest.approx(fit.params["beta[x]"], abs=1e-3)
    assert np.sqrt(np.cov(values, aweights=weights)) == pytest.approx(abs(fit.params["sigma[x]"]), rel=1e-3)
    assert any(
        f"mean {fit.params['beta[x]']:.3g}" in text for text in drawn(plots.tastes(fit, market=MARKET))
    )

    markets = data["market_ids"].unique()
    agents = pd.DataFrame(
        {"market_ids": np.repeat(markets, 2), "income": np.arange(80.0), "nodes0": [-1, 1] * 40}
    )
    design = admblp.Problem(
        data,
        linear="1 + x",
        random="I(-prices)",
        interactions={"I(-prices)": "income"},
        distributions={"I(-prices)": "lognormal"},
        agents=agents.assign(weights=[0.25, 0.75] * 40),
    )._design
    params = {"sigma[I(-prices)]": 0.5, "mu[I(-prices)]": 1.0, "pi[I(-prices),income]": 0.1}
    values, weights = distribution(design, params, 0, "m0")
    np.testing.assert_allclose([values, weights], [np.exp([1 - 0.5 + 0.2, 1 + 0.5 + 0.3]), [0.25, 0.75]])


def test_profile_is_the_wald_parabola_near_the_estimate(problem, fit):
    centre, se = fit.params["sigma[x]"], fit.se["sigma[x]"]
    line = plots.profile(problem, fit, "sigma[x]").axes[0].lines[0]
    x, rise = line.get_xdata()[5:8], line.get_ydata()[5:8] - fit.objective
    np.testing.assert_allclose(rise, ((x - centre) / se) ** 2, atol=0.03)
    with pytest.raises(admblp.ModelError, match="options"):
        plots.profile(problem, replace(fit, objective=fit.objective + 1), "sigma[x]")


def test_price_changes_are_percentages(data, merger):
    changes = 100 * (merger.prices / data["prices"] - 1)
    figure = plots.price_changes(merger, market=MARKET)
    bars = [bar.get_width() for bar in figure.axes[0].patches]
    np.testing.assert_allclose(bars, sorted(changes[:6], reverse=True))
    assert f"{NAMES[0]} (firm $a^$)" in drawn(figure)
    ax = plots.price_changes(merger).axes[0]
    firms = [label.get_text() for label in ax.get_yticklabels()]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), changes.groupby(data["firm_ids"]).median()[firms])
    assert any("NOT CONVERGED" in text for text in drawn(plots.price_changes(replace(merger, failed=["m0"]))))


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_what_follows_from_a_stalled_fit_is_marked(stalled):
    figures = [
        plots.price_changes(stalled.counterfactual(firm_ids={"007": "$a^$"})),
        plots.elasticities(stalled, "m0"),
    ]
    assert all("NOT CONVERGED" in figure.axes[0].get_title() for figure in figures)


def test_traces_show_each_chain_and_divergence(posterior):
    first, second, marks = plots.traces(posterior, labels="beta[x]").axes[0].lines
    np.testing.assert_array_equal(second.get_ydata(), posterior.draws["beta[x]"][1])
    assert first.get_color() != second.get_color() and marks.get_xdata().tolist() == [30]
    interval = plots.posteriors(posterior, labels="beta[x]", level=0.5).axes[0].lines[0]
    np.testing.assert_allclose(interval.get_xdata(), posterior.draws["beta[x]"].quantile([0.25, 0.75]))


def test_report_is_self_contained_and_honest(stalled, posterior, merger, tmp_path):
    settings, path = repr(matplotlib.rcParams), tmp_path / "r.html"
    results = {"<u>": stalled, "LTE": posterior}
    write_report(results, path, title="<script>A & B", counterfactuals={"<s>": merger}, market=MARKET)
    page = Page(path.read_text("utf-8"))
    assert not {"script", "u", "s", "i"} & {tag for tag, _ in page.tags}
    assert "<script>A & B" in page.text and "NOT CONVERGED: <u>" in page.text
    assert "The fit did not converge" in page.text
    links = [own[key] for _, own in page.tags for key in ("src", "href") if key in own]
    assert all(link.startswith(("data:", "#")) for link in links)
    images = [base64.b64decode(own["src"].split(",")[1]) for tag, own in page.tags if tag == "img"]
    assert len(images) == 8 and all(image.startswith(b"\x89PNG") for image in images)
    assert repr(matplotlib.rcParams) == settings


def test_report_says_what_a_model_lacks(data, tmp_path):
    logit = admblp.Problem(data.drop(columns="firm_ids"), linear="1 + x + prices", instruments="w").fit()
    write_report(logit, tmp_path / "r.html")
    assert re.search("Not available.*firm_ids", (tmp_path / "r.html").read_text("utf-8"))
    with pytest.raises(admblp.DataError, match="no market"):
        write_report(logit, tmp_path / "r.html", market="nowhere")
    with pytest.raises(admblp.ModelError, match="do not vary"):
        plots.tastes(logit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: admblp.compare([]), "at least one"),
        (lambda fit: admblp.compare([fit, "fit.admblp"]), "is a str"),
        (lambda fit: admblp.compare(fit, labels=["beta[price]"]), r"Did you mean 'beta\[prices\]'"),
        (lambda fit: admblp.compare(fit, digits=-1), "decimals"),
        (lambda fit: admblp.compare(fit).save("table.docx"), "file type"),
        (lambda fit: plots.traces(fit), "sample"),
        (lambda fit: plots.price_changes(fit), "counterfactual"),
        (lambda fit: plots.tastes(fit, terms="prices"), "Unknown term"),
        (lambda fit: plots.elasticities(fit, MARKET, products=["7"]), "no product '7'"),
    ],
)
def test_mistakes_are_named(fit, call, message):
    with pytest.raises((admblp.ModelError, admblp.DataError), match=message):
        call(fit)


def test_matplotlib_loads_late_and_pyplot_never():
    code = """import sys, admblp
admblp.compare
assert "matplotlib" not in sys.modules
admblp.plots.canvas.panels(["a"])[0]._repr_png_()
assert "matplotlib.pyplot" not in sys.modules"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
