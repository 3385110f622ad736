"""Sweeps on real processes: this machine's workers, and a Dask cluster on loopback."""

import json
import os
import signal
import subprocess
import sys

import distributed
import jax
import psutil
import pytest

from benchmarks import kills
from tests.helpers import ROOT, TINY, as_flags
from yb_jax.cli import main
from yb_jax.comparison.run import dispatch, executors
from yb_jax.comparison.run.executors import _can_use_processes
from yb_jax.training.settings.mixers import MixerSpec, Part

pytestmark = pytest.mark.slow

BENCH = ["bench", "--mixers=none", "--seeds=0,1,2", *as_flags(TINY)]
SCRIPT = f"""
from yb_jax.comparison import sweep
print("The script runs.")
assert not sweep(["induction"], ["none"], [0, 1, 2], workdir="out", workers=2, **{TINY}).failures
"""


def curves(folder):
    paths = sorted(folder.glob("induction/none/seed*/result.json"))
    return [json.loads(path.read_text())["curves"] for path in paths]


@pytest.fixture(scope="module")
def scripted(tmp_path_factory):
    """The output and the folder of a script that has no `__main__` guard."""
    folder = tmp_path_factory.mktemp("script")
    (folder / "script.py").write_text(SCRIPT)
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done, folder / "out"


def test_a_script_needs_no_guard_and_processes_agree_with_a_thread(scripted, tmp_path):
    done, folder = scripted
    assert done.stdout == "The script runs.\n" and "Warning" not in done.stderr
    assert main([*BENCH, "--workers=1", f"--workdir={tmp_path}"]) == 0
    assert curves(folder) == curves(tmp_path) and len(curves(folder)) == 3


def test_a_dask_cluster_gives_the_same_scores(scripted, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        flags = [f"--cluster={cluster.scheduler_address}", f"--workdir={tmp_path}"]
        with jax.default_matmul_precision("float32"):
            assert main([*BENCH, *flags]) == 0
        with distributed.Client(cluster) as client:
            assert "1" in client.run(os.getenv, "PJRT_NPROC").values()
        assert cluster.scheduler.task_prefixes["perform"].state_counts["memory"] == 3
    assert curves(tmp_path) == curves(scripted[1])
    assert all(
        '"matmul_precision": "float32"' in p.read_text() for p in tmp_path.rglob("result.json")
    )


def test_a_scheduler_that_has_gone_stops_the_sweep(tmp_path, monkeypatch, capsys):
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    monkeypatch.setattr(executors, "_ASKING_SECONDS", 0.1)
    monkeypatch.setattr(executors, "_ANSWERING_SECONDS", 2)
    with distributed.LocalCluster(n_workers=0, protocol="tcp://", **options) as cluster:
        monkeypatch.setattr(dispatch.Board, "show", lambda *_: cluster.close())
        flags = [f"--cluster={cluster.scheduler_address}", f"--workdir={tmp_path}"]
        assert main([*BENCH, *flags]) == 1
    assert "the same command resumes" in capsys.readouterr().err.lower()


def test_a_killed_worker_is_replaced_and_ctrl_c_leaves_none_behind(tmp_path):
    flags = ["--steps=1000000", "--validations=1", "--workers=2", f"--workdir={tmp_path}"]
    command = [sys.executable, "-m", "yb_jax", *BENCH, *flags]
    logs = [tmp_path / f"induction/none/seed{seed}/metrics.jsonl" for seed in (0, 1)]

    def both_advance():
        sizes = [log.stat().st_size if log.exists() else 0 for log in logs]
        for log, size in zip(logs, sizes, strict=True):
            kills.wait(process, lambda log=log, n=size: log.exists() and log.stat().st_size > n)

    options = {"cwd": ROOT, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(command, **options) as process:
        try:
            both_advance()
            first = kills.workers_of(process)
            if len(os.sched_getaffinity(0)) > 1:
                assert not set(first[0].cpu_affinity()) & set(first[1].cpu_affinity())
            first[0].kill()
            kills.wait(process, lambda: len({*kills.workers_of(process)} - {first[0]}) == 2)
            both_advance()
            children = psutil.Process(process.pid).children(recursive=True)
            os.killpg(process.pid, signal.SIGINT)
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and "Another takes it up" in said and "Traceback" not in said
    assert len(list(tmp_path.glob("induction/none/seed*/checkpoints/*"))) == 2
    assert not kills.still_running(children)


def test_a_mixer_that_only_this_process_knows_keeps_the_sweep_here():
    own = MixerSpec.parse(f"yb+{ROOT}/examples/own_mixer.py:ShortConvolution").parts
    assert _can_use_processes(own)
    assert not _can_use_processes([Part("__main__:Mine", type("Mine", (), {}))])
    assert not _can_use_processes([Part("registered", type("Mine", (), {}))])
