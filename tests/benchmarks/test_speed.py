"""The benchmark's baselines do the same mathematics. Nothing is timed here."""

import importlib

import numpy as np
import pytest

from benchmarks.speed import cases, cells, measure, ours, page, plain_jax


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["plain_jax", "eager_torch"])
@pytest.mark.parametrize("mixer", cases.WITH_BASELINES)
def test_the_baselines_agree_with_the_library(baseline, mixer):
    if baseline == "eager_torch":
        pytest.importorskip("torch")
    case = cases.Case(mixer, batch=4, width=8, length=16)
    params = ours.initial_params(case)
    theirs = importlib.import_module(f"benchmarks.speed.{baseline}")
    a, b = ([np.asarray(out) for out in module.build(case, params)()] for module in (ours, theirs))
    assert (
        measure.disagreement([a, b]) < 1e-3 < measure.disagreement([a, [1.01 * out for out in b]])
    )


@pytest.mark.slow
@pytest.mark.parametrize(("mixer", "form"), [(m, f) for m in cases.FORMS for f in cases.FORMS[m]])
def test_the_plain_recurrences_agree_with_the_library(mixer, form):
    case = cases.Case(mixer, batch=2, width=8, length=20, form=form)
    params = ours.initial_params(case)
    a, b = ([np.asarray(out) for out in m.build(case, params)()] for m in (ours, plain_jax))
    assert measure.disagreement([a, b]) < 1e-3


def test_the_manual_compares_with_the_faster_of_the_plain_forms():
    def row(mixer, form, seconds):
        case = cases.Case(mixer, 2, 8, 20, form=form)
        return {"case": case._asdict(), "seconds": {"plain JAX": [seconds]}}

    rows = [row("lru", "scan", 2), row("lru", "associative_scan", 1), row("s5", "scan", 3)]
    assert page.against_the_faster_form({"comparisons": rows})["comparisons"] == rows[1:]


@pytest.mark.slow
@pytest.mark.parametrize("task", cells.TASKS)
@pytest.mark.parametrize("mixer", cells.MIXERS)
def test_a_cell_is_the_same_function_in_pytorch(task, mixer):
    pytest.importorskip("torch")
    cell = cells.make_cell(task, mixer, width=8, length=16, batch_size=4)
    theirs = importlib.import_module("benchmarks.speed.torch_cells")
    a, b = ([float(out) for out in module.build(cell)()] for module in (cells, theirs))
    assert measure.disagreement([a, b]) < 1e-4
