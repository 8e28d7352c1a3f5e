"""The benchmark behind `make test-gpu`. These need no GPU, so that it cannot rot."""

import pytest
import torch

from benchmarks import gpu


def test_a_tiny_run_on_the_cpu_fills_every_table(tmp_path):
    gpu.main(["--device", "cpu", "--tiny", "--report", str(tmp_path / "report.md")])
    sections = (tmp_path / "report.md").read_text("utf-8").split("\n## ")[1:]
    assert len(sections) == len(gpu.sections(gpu.TINY))
    for section in sections:
        header, _, *rows = (line for line in section.splitlines() if line.startswith("|"))
        assert len(rows) >= 3
        assert {row.count("|") for row in rows} == {header.count("|")}
        assert "nan" not in section
    assert torch.get_float32_matmul_precision() == "highest"


def test_a_failed_test_is_in_the_report_and_the_exit_status(tmp_path, monkeypatch):
    monkeypatch.setattr(gpu, "sections", lambda sizes: [])
    tests, report = tmp_path / "test_one.py", tmp_path / "report.md"
    tests.write_text("import pytest\n@pytest.mark.cuda\ndef test_wrong(): assert False\n")
    with pytest.raises(SystemExit, match="tests failed"):
        gpu.main(["--device", "cpu", "--report", str(report), "--tests", str(tests)])
    assert "test_wrong" in report.read_text("utf-8")


def test_with_no_gpu_the_report_says_so_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="No GPU"):
        gpu.main(["--report", str(tmp_path / "report.md")])
    assert not list(tmp_path.iterdir())
