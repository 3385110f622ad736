"""The notebooks' install cell, on mocks of Colab's runtimes. `make notebooks` runs the rest."""

import importlib.metadata
import json
import subprocess
from types import SimpleNamespace

import pytest

from tests.helpers import ROOT

CELLS = {
    "".join(json.loads(path.read_text())["cells"][1]["source"])
    for path in ROOT.glob("notebooks/*.ipynb")
}


@pytest.mark.parametrize(
    ("present", "asked"),
    [
        ({"jax": "0.11.2", "libtpu": "1"}, ["jax==0.11.2", "jaxlib==1", "numpy==1"]),
        ({"jax": "0.7.2", "libtpu": "1"}, ["jax[tpu]>=0.10.2"]),
        ({"jax": "0.7.2", "jax_cuda12_plugin": "1"}, ["jax[cuda12]>=0.10.2"]),
        ({"jax": "0.7.2"}, ["jax>=0.10.2"]),
    ],
)
def test_an_old_jax_is_upgraded_with_its_plug_in_and_a_restart_is_asked_for(
    monkeypatch, present, asked
):
    (cell,), packages, commands = CELLS, {"jaxlib": "1", "numpy": "1", **present}, []
    is_old = present["jax"] == "0.7.2"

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
    assert (
        f"jax>={cell.split('OLDEST_JAX = ')[1].split()[0][1:-1]}"
        in (ROOT / "setup.cfg").read_text()
    )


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
