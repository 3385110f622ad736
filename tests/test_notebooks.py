"""The notebooks' cells that know Colab, on mocks of it. `make notebooks` runs the rest."""

import importlib.metadata
import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

from tests.helpers import ROOT
from yb_jax import cli, comparison

CELLS = {
    "".join(json.loads(path.read_text())["cells"][1]["source"])
    for path in ROOT.glob("notebooks/*.ipynb")
}


@pytest.mark.parametrize(
    ("present", "asked"),
    [
        ({"jax": "0.11.2", "libtpu": "1"}, ["jax==0.11.2", "jaxlib==1", "numpy==1"]),
        ({"jax": "0.7.2", "libtpu": "1"}, ["jax[tpu]>=0.10.2,<0.12.2"]),
        ({"jax": "0.7.2", "jax_cuda12_plugin": "1"}, ["jax[cuda12]>=0.10.2,<0.12.2"]),
        ({"jax": "0.12.2"}, ["jax>=0.10.2,<0.12.2"]),
        ({"jax": "0.7.2"}, ["jax>=0.10.2,<0.12.2"]),
    ],
)
def test_an_unsupported_jax_is_replaced_with_its_plug_in_and_a_restart_is_asked_for(
    monkeypatch, present, asked
):
    (cell,), packages, commands = CELLS, {"jaxlib": "1", "numpy": "1", **present}, []
    is_old = present["jax"] != "0.11.2"

    def pip(command, **options):
        commands.append(command[command.index("here") + 1 :])
        packages["jax"] = "0.12.0" if is_old else packages["jax"]
        return SimpleNamespace(returncode=0)

    def distributions():
        return [SimpleNamespace(name=name, version=version) for name, version in packages.items()]

    monkeypatch.setattr(subprocess, "run", pip)
    monkeypatch.setattr(importlib.metadata, "packages_distributions", dict)
    monkeypatch.setattr(importlib.metadata, "distributions", distributions)
    code = cell.replace('INSTALL_FROM = ""', 'INSTALL_FROM = "here"')
    if is_old:
        with pytest.raises(RuntimeError, match="Restart session"):
            exec(code, {})
    exec(code, {})
    assert commands[0] == asked
    assert "jax>=0.10.2" in (ROOT / "setup.cfg").read_text()


def installing(monkeypatch, upgraded=None):
    """Runs the unedited cell where yb-jax is absent. Returns what it gave pip."""
    (cell,), sources = CELLS, []
    packages = {
        "jax": "0.11.2",
        "jaxlib": "1",
        "numpy": "1",
        "protobuf": "1",
        "absl_py": "1",
        "rare": "1",
    }

    def pip(command, **options):
        sources.append(command[5])
        packages.update({upgraded: "2"} if upgraded else {})
        return SimpleNamespace(returncode=0)

    listed = lambda: [SimpleNamespace(name=k, version=v) for k, v in packages.items()]  # noqa: E731
    owners = {"json": ["protobuf"], "absl": ["absl_py"], "never_imported": ["rare"]}
    monkeypatch.setattr(subprocess, "run", pip)
    monkeypatch.setattr(importlib.metadata, "distributions", listed)
    monkeypatch.setattr(importlib.metadata, "packages_distributions", lambda: owners)
    exec(cell, {"input": lambda question: "what was typed"})
    return sources


def test_the_unedited_cell_takes_a_clone_or_a_wheel_and_otherwise_asks(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "notebooks")
    assert installing(monkeypatch) == [str(ROOT)]
    monkeypatch.chdir(tmp_path)
    assert installing(monkeypatch, "rare") == ["what was typed"]
    (wheel := tmp_path / "yb_jax-0.1.0-py3-none-any.whl").touch()
    assert installing(monkeypatch) == [str(wheel)]


@pytest.mark.parametrize("name", ["protobuf", "absl_py"])
def test_a_restart_is_asked_for_when_a_module_of_another_name_is_loaded(monkeypatch, name):
    with pytest.raises(RuntimeError, match="Restart session"):
        installing(monkeypatch, name)


def test_drive_keeps_the_downloads_every_sweep_and_the_verdict_on_the_device(tmp_path, monkeypatch):
    colab, events = mock.MagicMock(), []
    colab.drive.mount = lambda _: events.append("mount")
    colab.drive.flush_and_unmount = lambda: events.append("flush")

    def sweep(tasks, mixers, seeds=(), preset="", workdir="", **named):
        assert Path(workdir).is_relative_to(tmp_path / "drive") and events[-1] == "mount"
        events.append("sweep")
        return comparison.Sweep(Path(workdir))

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setitem(sys.modules, "google.colab", colab)
    monkeypatch.setitem(sys.modules, "IPython.display", mock.MagicMock())
    monkeypatch.setattr(comparison, "sweep", sweep)
    monkeypatch.setattr(cli, "main", lambda words: events.extend(words))
    cells = json.loads((ROOT / "notebooks/benchmark.ipynb").read_text())["cells"][2:]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    code = code.replace("/content", str(tmp_path)).replace("JUDGE = False", "JUDGE = True")
    for _ in range(2):  # As after a disconnect.
        exec(code.replace("check_mixer(Mine)", ""), {"Path": Path, "sys": sys, "__name__": "cells"})
    assert (events.count("verify"), events.count("sweep"), events[-1]) == (1, 4, "flush")
    assert (tmp_path / ".cache/yb_jax/downloads").resolve().is_relative_to(tmp_path / "drive")
