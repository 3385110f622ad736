"""File systems that lack something, as mocks."""

import errno
import os
import shutil
from pathlib import Path

import pytest

from tests.helpers import tiny_config
from yb_jax.cli.process import share_of_gpus
from yb_jax.data import load_dataset
from yb_jax.errors import RunError, UsageError
from yb_jax.training import train
from yb_jax.training.engine import checkpoints, loop


def failing(number):
    def fail(*arguments, **options):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize(("owner", "name"), [(os, "lockf"), (Path, "rename")])
def test_a_run_stops_before_it_trains(tmp_path, monkeypatch, owner, name):
    load_dataset(config := tiny_config("none"))
    monkeypatch.setattr(owner, name, failing(errno.ENOLCK))
    monkeypatch.setattr(loop.Trainer, "run", lambda *_: pytest.fail("It began to train."))
    with pytest.raises(UsageError, match=r"cannot lock a file or rename a folder.*--workdir"):
        train(config, tmp_path / "run")


@pytest.fixture
def half_done(finished, tmp_path):
    ignore = shutil.ignore_patterns("12", "result.json", "model.npz")
    return shutil.copytree(finished, tmp_path / "run", ignore=ignore)


def test_another_error_is_not_blamed_on_a_full_disk(half_done, monkeypatch):
    monkeypatch.setattr(checkpoints.import_orbax().Checkpointer, "save", failing(errno.EIO))
    with pytest.raises(RunError, match=r"\(Input/output error\)\. Earlier checkpoints"):
        train(tiny_config(), half_done)


def test_old_checkpoints_take_no_room_in_a_trash_and_spare_hard_links(half_done, monkeypatch):
    old = shutil.copytree(half_done / "checkpoints/6", half_done / "checkpoints/3")
    (half_done / "backup").hardlink_to(old / "note/metadata")
    trash, remove = half_done / "trash", shutil.rmtree
    monkeypatch.setattr(
        shutil,
        "rmtree",
        lambda p, **o: p.rename(trash) if str(p).endswith("3.old") else remove(p, **o),
    )
    train(tiny_config(), half_done)
    sizes = sorted(path.stat().st_size for path in trash.rglob("*") if path.is_file())
    assert len(sizes) > 5 and not any(sizes[:-1]) and (half_done / "backup").stat().st_size


def test_processes_on_one_node_divide_its_gpus():
    hosts = ["a", "b", "a", "c", "b", "b"]
    assert [share_of_gpus(hosts, index, 4) for index in (0, 2, 3)] == [[0, 1], [2, 3], None]
    with pytest.raises(UsageError, match="--local_device_ids"):
        share_of_gpus(hosts, 1, 4)
