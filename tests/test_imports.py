"""Imports point one way, and none goes in a circle."""

import ast
import graphlib

import pytest

from tests.helpers import ROOT

# Each may import those after it.
ROOMS = [
    ("__main__", "cli"),
    ("comparison",),
    ("comparison.report",),
    ("comparison.run",),
    ("comparison.record",),
    ("comparison.plan",),
    ("training",),
    ("models", "nnx"),
    ("layers",),
    ("ops",),
    ("data",),
]
RANKS = {f"yb_jax.{name}": rank for rank, names in enumerate(ROOMS) for name in names}


def imports():
    """Each module's, those inside functions too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("yb_jax/**/*.py")
    }
    graph = {}
    for module, path in paths.items():
        names = graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom) and node.module in paths:
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                names |= {name if name in paths else node.module for name in inner}
    return graph


def backward(graph):
    def rank(module):
        rooms = [room for room in RANKS if f"{module}.".startswith(f"{room}.")]
        return RANKS[max(rooms, key=len)] if rooms else len(ROOMS)

    pairs = [(module, name) for module, names in graph.items() for name in names]
    apart = [(a, b) for a, b in pairs if b.startswith("yb_jax.data") and 7 <= rank(a) <= 9]
    return [(a, b) for a, b in pairs if rank(b) < rank(a)] + apart


def test_no_import_points_back_or_goes_in_a_circle():
    graph = imports()
    assert "yb_jax.training.engine.step" in graph["yb_jax.training.engine.loop"]
    assert not backward(graph)
    graphlib.TopologicalSorter(graph).prepare()


def test_control_both_are_noticed():
    graph = imports()
    graph["yb_jax.layers.packing"] |= {"yb_jax.layers.registry", "yb_jax.training", "yb_jax.data"}
    assert len(backward(graph)) == 2
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()
