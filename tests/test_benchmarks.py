"""The one command knows every benchmark, and writes the tables of those that ran."""

import pytest
import run


def test_it_has_every_script():
    scripts = [
        p.stem for p in run.HERE.glob("*.py") if "__main__" in p.read_text("utf-8")
    ]
    assert {*scripts} == {*run.BENCHMARKS, "run"}


def test_a_failure_costs_neither_its_last_table_nor_the_others(tmp_path, monkeypatch):
    (tmp_path / "step.py").write_text("print('| new |')")
    (tmp_path / "forms.py").write_text("raise SystemExit(1)")
    (tmp_path / "forms.md").write_text("old")
    monkeypatch.setattr(run, "HERE", tmp_path)
    with pytest.raises(SystemExit, match=r"failed.*: forms\."):
        run.main(["forms", "step", "--output", str(tmp_path)])
    assert (tmp_path / "forms.md").read_text() == "old"
    assert (tmp_path / "step.md").read_text().endswith("| new |\n")


def test_missing_data_is_named_before_anything_runs(capsys):
    with pytest.raises(SystemExit):
        run.main(["verdicts", "kernel"])
    assert "--posteriordb" in capsys.readouterr().err
