"""The tutorial runs in a real Jupyter kernel, and shows what its text says."""

import nbformat
import pytest
from helpers import ROOT, SCRIPT_ENV
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

CHECKS = """
assert attrs["verdict"] == "ok" and "effect" in attrs["reparameterized"]
assert idata.posterior["level"].mean(["chain", "draw"]).argmax("periods") == 0
assert exact.pareto_k.max() <= 0.7 and loo.pareto_k.max() > 0.7
assert (sensitivity["prior"] < sensitivity["likelihood"]).all()
assert sensitivity["prior"].idxmax() == "spread"
"""


@pytest.fixture
def notebook():
    return nbformat.read(ROOT / "examples" / "tutorial.ipynb", as_version=4)


def test_it_is_stored_without_outputs(notebook):
    assert not any(c.get("outputs") or c.get("execution_count") for c in notebook.cells)


def test_it_runs_with_its_pictures_and_without_warnings(notebook, tmp_path):
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS))
    env = {name: value for name, value in SCRIPT_ENV.items() if name != "MPLBACKEND"}
    NotebookClient(notebook, timeout=600).execute(cwd=tmp_path, env=env)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 5
    text = "".join(output.get("text", "") for output in outputs)
    assert "done" in text  # the progress bar
    assert "ConvergenceWarning" not in text and "blackjax_asvgd/" not in text
