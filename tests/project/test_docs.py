"""The README and the manual: their code runs, their links lead somewhere, and no public name is left out."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import admblp

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.parent != ROOT))
        for page in PAGES
        if code(page)
    ],
)
@pytest.mark.filterwarnings("ignore:.*marginal costs are negative")
def test_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in code(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert "NOT CONVERGED" not in capsys.readouterr().out


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_links_to_sections_find_them():
    for page in PAGES:
        for target, section in re.findall(r"\]\(([\w./]*)#([^)]+)\)", page.read_text(encoding="utf-8")):
            text = (page.parent / (target or page.name)).read_text(encoding="utf-8")
            titles = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
            anchors = {"-".join(re.sub(r"[^\w\s-]", "", title).split()) for title in titles}
            assert section in anchors, f"{page.name}: {target}#{section}"


@pytest.mark.parametrize("contents", ["README.md", "docs/index.md", "mkdocs.yml"])
def test_every_page_is_listed(contents):
    listed = set(re.findall(r"\w+\.md", (ROOT / contents).read_text(encoding="utf-8")))
    assert {page.name for page in PAGES[1:]} - listed <= {Path(contents).name}


def test_the_reference_has_every_public_name():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")))
    modules = [admblp.gmm, admblp.model, admblp.datasets, admblp.instruments, admblp.moments, admblp.plots]
    names = {name for module in [admblp, admblp.simulation, *modules] for name in module.__all__}
    names |= {name for kind in (admblp.Problem, admblp.Fit, admblp.Posterior) for name in dir(kind)}
    assert {name for name in names if not name.startswith("_")} - words == set()


def test_importing_loads_little_and_switches_to_float64():
    check = (
        "import sys, admblp, jax; print(jax.numpy.ones(1).dtype, "
        "{'numpyro', 'arviz', 'matplotlib', 'optax', 'pyblp'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", check], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "float64 set()"
