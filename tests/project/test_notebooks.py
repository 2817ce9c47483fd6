"""The notebooks run, and give what they have stored. If figures move, run them again and check the prose."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def shown(cell):
    """The text of a cell's value."""
    return "".join("".join(output.get("data", {}).get("text/plain", "")) for output in cell["outputs"])


def test_all_notebooks_are_found():
    assert len(NOTEBOOKS) == 7


@every_notebook
def test_stored_outputs_are_complete_and_clean(path):
    cells = code_cells(json.loads(path.read_text("utf-8")))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert not any(output["output_type"] == "error" or output.get("name") == "stderr" for output in outputs)
    assert [output["data"].pop("image/png") for output in outputs if "image/png" in output.get("data", {})]
    assert not re.search(r"site-packages|ipykernel|/tmp/|/home/|\\u001b|\\r|it/s", json.dumps(outputs))
    assert path.stat().st_size < 250_000


@pytest.mark.slow
@every_notebook
def test_notebook_runs_and_gives_its_stored_figures(path, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    stored, fresh = (nbformat.read(path, as_version=4) for _ in range(2))
    NotebookClient(fresh, timeout=1200, resources={"metadata": {"path": str(tmp_path)}}).execute()
    for before, after in zip(code_cells(stored), code_cells(fresh), strict=True):
        # Chains differ between machines, so the cells that show them are tagged.
        if "draws" not in before["metadata"].get("tags", []):
            old, new = (
                np.array(re.findall(r"-?\d+\.\d+(?:e.\d+)?", shown(c)), float) for c in (before, after)
            )
            np.testing.assert_allclose(new, old, rtol=0.01, atol=0.002, err_msg=before["source"])
