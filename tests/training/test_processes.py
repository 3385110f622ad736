"""Real processes: kills, writes that the system refuses, and two hosts on loopback."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys

import pytest

from benchmarks import kills
from tests.helpers import ROOT, TINY, as_flags, cache_with_kernels, snapshot, tree_gap
from yb_jax.comparison import sweep
from yb_jax.training.engine.metrics import read_metrics
from yb_jax.training.store.workdir import read_variables

pytestmark = pytest.mark.slow


def test_kill_9_changes_nothing(tmp_path):
    settings = {**TINY, "task": "induction", "steps": 100, "length": 256, "width": 32}
    outcome = kills.survive(["train", *as_flags(settings)], tmp_path, kills=3)
    assert len(outcome.killed_at) == 3 and outcome.during_a_save >= 1
    assert outcome.differences == []


def test_a_refused_write_gives_one_line_and_keeps_the_last_checkpoint(finished, tmp_path):
    run = shutil.copytree(
        finished, tmp_path / "run", ignore=shutil.ignore_patterns("12", "result.json", "model.npz")
    )
    before = snapshot(run / "checkpoints/6")
    limited = (
        "import resource, yb_jax.cli;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192)); yb_jax.cli.run()"
    )
    flags = as_flags({**TINY, "task": "induction", "workdir": run})
    done = subprocess.run(
        [sys.executable, "-c", limited, "train", *flags],
        env={**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"},
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert done.stderr.splitlines()[-1].startswith("yb-jax: Could not write")
    assert snapshot(run / "checkpoints/6") == before


@contextlib.contextmanager
def two_hosts(tmp_path, verb, settings, workdirs=("run", "run"), start=("-m", "yb_jax")):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {
        **os.environ,
        "JAX_NUM_CPU_DEVICES": "1",
        "YB_JAX_CACHE": str(cache_with_kernels(tmp_path / "cache")),
    }
    flags = as_flags({**settings, "coordinator": address, "num_processes": 2})
    processes = [
        subprocess.Popen(
            [
                sys.executable,
                *start,
                verb,
                *flags,
                f"--process_id={index}",
                f"--workdir={tmp_path / name}",
            ],
            env=environment,
            cwd=ROOT,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for index, name in enumerate(workdirs)
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()


def ended(processes):
    outputs = [process.communicate(timeout=300)[0] for process in processes]
    return [process.returncode for process in processes], outputs


def test_hosts_that_do_not_share_the_folder_all_stop(tmp_path):
    impatient = "import yb_jax.cli; yb_jax.files.appears.__defaults__ = (0.5,); yb_jax.cli.run()"
    settings, start = {**TINY, "task": "induction"}, ("-c", impatient)
    with two_hosts(tmp_path, "train", settings, ("a", "b"), start) as processes:
        statuses, outputs = ended(processes)
    assert statuses == [2, 2] and all(
        "does not see what process 0 writes to --workdir" in o for o in outputs
    )


def test_a_signal_to_one_host_while_it_loads_data_stops_both(tmp_path):
    signalled = (
        "import jax, signal, yb_jax.cli; from yb_jax.training import launch\n"
        "def load(config, load=launch.load_dataset):\n"
        "    if jax.process_index(): signal.raise_signal(signal.SIGTERM)\n"
        "    return load(config)\n"
        "launch.load_dataset = load; yb_jax.cli.run()"
    )
    settings = {**TINY, "task": "induction"}
    with two_hosts(tmp_path, "train", settings, start=("-c", signalled)) as processes:
        statuses, outputs = ended(processes)
    assert statuses == [1, -signal.SIGTERM], outputs
    assert "Another process of this run has ended" in outputs[0] and "Traceback" not in outputs[0]
    assert not (tmp_path / "run/metrics.jsonl").exists()


def test_two_hosts_train_and_then_tune_with_batch_norm_as_one_does(finished, tmp_path):
    settings = {**TINY, "norm": "batch", "validations": 1, "trial_steps": 2}
    tuned = {**settings, "task": "parity", "mixers": "none", "tune": 1, "rates": 0.01}
    bench = ["bench", *as_flags(tuned | {"workdir": tmp_path / "two"})]
    both = f"import sys; from yb_jax.cli import main; sys.exit(main(sys.argv[1:]) or main({bench}))"
    with two_hosts(
        tmp_path, "train", {**TINY, "task": "induction"}, start=("-c", both)
    ) as processes:
        sweep(["parity"], ["none"], workdir=tmp_path / "one", tune=True, rates=[0.01], **settings)
        statuses, outputs = ended(processes)
    assert statuses == [0, 0], outputs
    assert ["test_accuracy" in output for output in outputs] == [True, False]
    assert json.loads((tmp_path / "run/result.json").read_text())["devices"]["processes"] == 2
    assert tree_gap(read_variables(tmp_path / "run"), read_variables(finished)) < 1e-4
    seeds = [tmp_path / name / "parity/none/seed0" for name in ("two", "one")]
    for runs in ((tmp_path / "run", finished), seeds):
        assert tree_gap(*([record["loss"] for record in read_metrics(run)] for run in runs)) < 1e-4
