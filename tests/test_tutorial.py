"""The tutorial runs in a real Jupyter kernel, and shows what its text says."""

import nbformat
import pytest
from helpers import ROOT, SCRIPT_ENV
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

CHECKS = """
assert attrs["verdict"] == "ok" and "level" in attrs["reparameterized"]
ours, judge = (np.quantile(spreads[name], levels) for name in ("sample", "judge"))
assert np.abs(ours - judge).max() < 0.2 * spreads["judge"].std()
assert abs(two.posterior.attrs["mode_weights"][0] - 0.73) < 0.03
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
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    text = "".join(output.get("text", "") for output in outputs)
    assert "done" in text  # the progress bar
    assert "ConvergenceWarning" not in text and "blackjax_asvgd/" not in text
