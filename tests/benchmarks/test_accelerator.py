"""`make accelerator`, at the sizes that it has on a CPU."""

import json
import os
import signal

import pytest

from benchmarks.accelerator import __main__ as accelerator
from benchmarks.accelerator import parts, timing
from yb_jax.cli import verification
from yb_jax.errors import UsageError


@pytest.mark.slow
def test_the_parts_run_in_their_processes_and_make_one_page(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "1")
    only = ["trainer", "kill", "while", "mixers", "memory"]
    assert accelerator.check(only, ["yb"], tmp_path), (tmp_path / "README.md").read_text()
    rows = {
        p.stem: [*map(json.loads, p.read_text().splitlines())] for p in tmp_path.glob("*.jsonl")
    }
    assert {row["dtype"] for row in rows["mixers"] if float(row["ms"])} == {"float32", "bfloat16"}
    assert rows["kill"][0]["killed after step"] > 0 and "%" in rows["trainer"][0]["training"]
    assert sum(row.get("best chunk") == "yes" for row in rows["memory"]) == 3
    assert {"fla-core", "jax-linear-attention"} < {row["by"] for row in rows["memory"]}
    assert all("kernels" in row or "Not installed" in row["note"] for row in rows["memory"])
    assert rows["while"][0]["flag"].endswith("+WHILE")
    page = (tmp_path / "README.md").read_text()
    assert page.count("\n## ") == 6 and "jaxlib" in page and str(tmp_path) not in page


def _fake_parts(tmp_path, monkeypatch, script):
    """Each part is this shell script, which has its name as $3 and its file as $4."""
    (python := tmp_path / "python").write_text(f"#!/bin/sh\n{script}\n")
    python.chmod(0o755)
    monkeypatch.setattr(accelerator.sys, "executable", str(python))
    for name, part in parts.PARTS.items():
        monkeypatch.setitem(parts.PARTS, name, part._replace(seconds=0.6))


_ROW = 'echo \'{"name": "so far"}\' >> "$4"'


def test_the_whole_visit_fits_nine_minutes():
    assert sum(part.seconds for part in parts.PARTS.values()) < 9 * 60


def test_a_part_that_dies_keeps_its_rows_and_stops_no_other(tmp_path, monkeypatch):
    _fake_parts(tmp_path, monkeypatch, f"{_ROW}; [ $3 != verify ] || {{ echo Aborted; exit 3; }}")
    assert not accelerator.check([], [], tmp_path)
    page = (tmp_path / "README.md").read_text()
    assert page.count("so far") == len(parts.PARTS) and "3: Aborted" in page
    with pytest.raises(UsageError, match="verify"):
        accelerator.check(["verfy"], [], tmp_path)


@pytest.mark.parametrize(
    ("part", "before", "passes"),
    [("kill", _ROW, False), ("loop", ":", False), ("loop", _ROW, True)],
)
def test_only_a_timing_that_gave_rows_may_be_cut(tmp_path, monkeypatch, part, before, passes):
    script = f'[ $3 = versions ] || {{ {before}; printf "{{" >> "$4"; sleep 60; }}'
    _fake_parts(tmp_path, monkeypatch, script)
    monkeypatch.setattr(accelerator, "_ALONE_SECONDS", 0.5)
    assert accelerator.check([part], [], tmp_path) == passes
    assert f"ONLY={part}" in (tmp_path / "README.md").read_text()


def test_sigterm_ends_the_part_and_keeps_its_rows(tmp_path, monkeypatch):
    script = f"{_ROW}; echo $$ > {tmp_path}/pid; sleep 0.1; kill $PPID; exec sleep 60"
    _fake_parts(tmp_path, monkeypatch, script)
    with pytest.raises(SystemExit, match=str(128 + signal.SIGTERM)):
        accelerator.check(["kill"], [], tmp_path)
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)
    page = (tmp_path / "README.md").read_text()
    assert "so far" in page and "was stopped" in page


def test_a_failed_check_and_a_failed_row_are_errors(monkeypatch):
    checks = [verification.Check(name, gap, 1e-3, False) for name, gap in (("a", 0), ("b", 1))]
    monkeypatch.setattr(verification, "run_checks", lambda: checks)
    total, failed = parts.PARTS["verify"].rows([])
    assert total == {"check": "1 of 2 pass"} and failed["check"] == "b" and timing.ERROR in failed
    assert "ZeroDivisionError" in timing.attempted({}, lambda: 1 / 0)[timing.ERROR]
