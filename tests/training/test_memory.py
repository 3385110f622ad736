"""The planner, on the CPU's compiler with invented limits. The TPU's compiler is never loaded."""

import importlib.util

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

from benchmarks.tpu import estimates
from tests.helpers import tiny_config, tree_gap
from yb_jax.data.registry import layout_of
from yb_jax.errors import RunError
from yb_jax.training import make_config, train
from yb_jax.training.engine import loop, memory
from yb_jax.training.engine.batches import batch_shape
from yb_jax.training.engine.programs import Programs
from yb_jax.training.engine.step import AXIS
from yb_jax.training.settings.recipes import task_names
from yb_jax.training.store.workdir import read_variables


@pytest.mark.parametrize(
    ("norm", "limit", "tried"),
    [
        ("layer", 1000, [(48, False)]),
        ("layer", 200, [(48, False), (16, False)]),
        ("layer", 5, [(48, False), (1, False), (1, True)]),
        ("batch", 200, [(48, False), (48, True)]),
        ("batch", 50, [(48, False), (48, True), (16, True)]),
        ("layer", 1, [(48, False), (1, False), (1, True)]),
    ],
)
def test_the_order_of_savings(norm, limit, tried):
    seen = []

    def attempt(config):
        shape = batch_shape(48, 1, 1, 1, config.micro_batch, norm == "batch")
        seen.append((shape.micro, config.remat))
        return memory.StepPlan(
            config, shape, "step", shape.micro * (2.5 if config.remat else 10), limit
        )

    assert memory.shrink_to_fit(attempt, tiny_config(norm=norm)).fits == (limit > 1)
    assert seen == tried


def test_the_planner_defers_to_the_user():
    assert tiny_config().plans_memory
    assert not any(
        tiny_config(**c).plans_memory
        for c in ({"micro_batch": 2}, {"remat": False}, {"remat": True})
    )


@pytest.mark.slow
def test_a_tight_limit_changes_the_plan_and_not_the_result(
    finished, tmp_path, monkeypatch, capsys, split
):
    sizes = iter([2 * 2**30, 2**29])
    monkeypatch.setattr(memory, "planned_bytes", lambda compiled: next(sizes))
    monkeypatch.setattr(memory, "device_limit", lambda _: 2**30)
    train(tiny_config(), tmp_path)
    assert (
        "micro-batches of 1, without rematerialisation: 0.50 of 1.00 GiB" in capsys.readouterr().err
    )
    assert tree_gap(read_variables(tmp_path), read_variables(finished)) < 1e-4


@pytest.mark.slow
def test_what_cannot_fit_and_a_real_shortage_name_the_flags(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "device_limit", lambda _: 100)
    with pytest.raises(RunError, match=r"does not fit.*with rematerialisation.*--width"):
        train(tiny_config("none"), tmp_path)
    monkeypatch.undo()
    monkeypatch.setattr(loop.Trainer, "run", lambda *_: jax.numpy.zeros(2**50).block_until_ready())
    with pytest.raises(RunError, match=r"ran out of memory.*--micro_batch"):
        train(tiny_config("none"), tmp_path)


def test_every_task_has_a_layout_without_its_data():
    lengths = {task: layout_of(make_config(task, "none", "lra")).length for task in task_names()}
    assert (lengths["lra_pathx"], lengths["lra_text"], lengths["pmnist"]) == (16384, 4096, 784)


@pytest.mark.slow
def test_a_step_for_a_tpu_takes_its_paths_and_needs_no_data():
    mesh = Mesh(np.array(jax.devices()[:1]), (AXIS,))
    length = 6 * 37  # A factor for which a CPU prefers the FFT.
    config = make_config("lra_retrieval", "yb", width=8, depth=1, length=length, batch_size=4)
    plan = estimates.planned(config, mesh)
    assert plan.shape.micro == 4 and " fft(" not in plan.step.as_text()
    assert estimates.row(plan)[3:5] == ["1 x 4", "no"]
    assert "DOES NOT FIT" in estimates.row(plan._replace(limit=plan.needed))
    here = Programs(config, layout_of(config), True, mesh, plan.limit).compiled()[0]
    assert here.shape.micro == 2 and " fft(" in here.step.as_text()


def test_a_missing_compiler_is_named(monkeypatch, capsys):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert estimates.main(["--mixers=yb"]) == 2
    assert "jax[tpu]" in capsys.readouterr().err
