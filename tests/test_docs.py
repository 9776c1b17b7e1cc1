"""The manual's code runs, and what it says of the package's shape is true."""

import os
import re
import subprocess
import sys

import calibration
import matplotlib.pyplot as plt
import neural_network
import pytest
from helpers import ROOT, needs_arviz_1

import blackjax_asvgd

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
# Both come from ArviZ's own work on an outlier.
@pytest.mark.filterwarnings(
    "ignore:Estimated shape",
    "ignore:overflow encountered in exp:RuntimeWarning:xarray.*",
)
@pytest.mark.parametrize(
    "page", [*filter(code_blocks, PAGES)], ids=lambda page: page.name
)
def test_the_code_on_each_page_runs_with_its_assertions(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(code_blocks(page))
    assert "assert " in code
    if "import pymc" in code:
        pytest.importorskip("pymc", reason="needs the extra `pymc`, and Python 3.12")
    if "az.loo_kfold" in code and needs_arviz_1.args[0]:
        pytest.skip(needs_arviz_1.kwargs["reason"])
    exec(compile(code, str(page), "exec"), {})
    plt.close("all")


@pytest.mark.slow
def test_the_quick_start(tmp_path):
    # In a process of its own, because the order of its imports matters to ArviZ 1.x.
    printed = subprocess.check_output(
        [sys.executable, ROOT / "examples" / "quickstart.py"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"},
        text=True,
    )
    for name, mean in (("mu", 4.4), ("tau", 3.6)):
        found = re.findall(rf"^{name} +(\S+)", printed, re.MULTILINE)
        assert [*map(float, found)] == [pytest.approx(mean, abs=0.3)] * 2
    assert printed.count("Verdict: ok") == 2
    assert "..." not in printed and "r_hat" in printed and "theta[H]" in printed
    assert 60 < int(re.search(r"school A: (\d+)%", printed)[1]) < 85
    assert plt.imread(tmp_path / "eight_schools.png").std() > 0


@pytest.mark.slow
def test_many_fits_at_once_are_calibrated(tmp_path, capsys):
    calibration.main(tmp_path / "calibration.png")
    # Exact draws leave a gap of over 0.12 in about one such study of 40.
    assert float(re.search(r"is (0\.\d+)", capsys.readouterr().out)[1]) < 0.12
    assert plt.imread(tmp_path / "calibration.png").std() > 0


def test_the_neural_network_learns_down_to_the_noise(capsys):
    neural_network.main()
    assert float(capsys.readouterr().out.split()[2]) < 0.25


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")
    ):
        target = page.parent / (path or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ]


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in blackjax_asvgd.__all__:
        members = getattr(getattr(blackjax_asvgd, name), "__all__", None)
        for label in [f"{name}.{member}" for member in members] if members else [name]:
            assert f"`{label}" in reference
