"""Programs written against a release keep working. Only ever add to `fixtures/released.json`."""

import functools
import importlib
import inspect
import json
import re

import pytest

from tests.helpers import ROOT
from yb_jax.cli import main
from yb_jax.layers import MIXERS
from yb_jax.training.settings.recipes import task_names

RELEASED = json.loads((ROOT / "tests/fixtures/released.json").read_text())


def breaks(function, released):
    """How `function` differs from a signature spelled as `first second=2 *keyword_only`."""
    now = inspect.signature(function).parameters
    positional = [n for n, p in now.items() if p.kind < p.VAR_POSITIONAL and n != "self"]
    found, names = [], {"self"}
    for index, word in enumerate(released.split()):
        name, _, default = word.lstrip("*").partition("=")
        names.add(name)
        if name not in now or (word[0] != "*" and positional[index : index + 1] != [name]):
            found.append(f"{name} has gone or moved")
        elif default and repr(now[name].default) != default:
            found.append(f"{name} has another default")
    required = [n for n, p in now.items() if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    return found + [f"{name} is new and required" for name in required if name not in names]


def test_names_keep_their_place_arguments_and_defaults():
    for where, signature in RELEASED["names"].items():
        module, _, path = where.partition(":")
        found = functools.reduce(
            getattr, path.split("."), importlib.import_module(f"yb_jax.{module}")
        )
        assert not signature or not breaks(found, signature), where


@pytest.mark.parametrize("later", [lambda b=1, a=0: 0, lambda a, b=2: 0, lambda a, b=1, *, c: 0])
def test_control_a_changed_signature_is_noticed(later):
    assert breaks(later, "a b=1") and not breaks(lambda a, b=1, c=2: 0, "a b=1")


@pytest.mark.parametrize("verb", RELEASED["flags"])
def test_flags(verb, capsys):
    assert main([verb, "--help"]) == 0
    offered = re.findall(r"(?m)^  --(\w+)", capsys.readouterr().out)
    assert set(RELEASED["flags"][verb].split()) <= set(offered)


def test_make_targets_and_their_variables():
    makefile = (ROOT / "Makefile").read_text()
    targets = dict(re.findall(r"(?m)^([a-z-]+):.*## (.*)", makefile))
    for target, variables in RELEASED["make"].items():
        assert set(variables.split()) <= set(re.findall(r"(\w+)=", targets[target])), target


def test_mixers_and_tasks():
    assert set(RELEASED["choices"]["mixers"].split()) <= set(MIXERS)
    assert set(RELEASED["choices"]["tasks"].split()) <= set(task_names())
