"""The manual's code runs, its figures are the recorded ones, and its names exist."""

import importlib
import re

import pytest

from benchmarks import publish, records
from tests.helpers import ROOT
from yb_jax.comparison.plan.planning import DEFAULT_MIXERS
from yb_jax.data.registry import layout_of
from yb_jax.training import make_config
from yb_jax.training.settings.model import build_model, count_parameters

PAGES = [ROOT / "README.md", ROOT / "WORKSPACE.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [page for page in PAGES if "```python" in page.read_text()]


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_the_python_blocks_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert " in code
    exec(compile(code, page.name, "exec"), {"__name__": __name__})


@pytest.mark.slow
@pytest.mark.parametrize("name", publish.PAGES)
def test_the_tables_are_those_of_the_recorded_results(name):
    text = (ROOT / name).read_text()
    assert publish.redrawn(text) == text
    edited = text.replace("-->\n\n", "-->\n\n1")
    assert publish.redrawn(edited) != edited


def test_the_rows_of_a_recorded_table_had_equally_many_trials():
    tables = {table.title: table for table in records.tuned_tables()}
    for title, table in tables.items():
        assert not table.spared and len({len(row.tuning.trials) for row in table.rows}) == 1, title
    for title in ("induction", "pmnist", "lra_image", "lra_text"):
        assert set(DEFAULT_MIXERS) <= {row.mixer for row in tables[title].rows}, title


@pytest.mark.slow
def test_a_plain_command_has_the_settings_of_each_tuned_row():
    rows = [row for table in records.tuned_tables() for row in table.rows]
    assert rows
    for row in rows:
        config = make_config(row.settings["task"], row.mixer)
        differing = {k for k, v in row.settings.items() if config.settings()[k] != v}
        assert config.tuning == "tuned" and differing <= {
            "parameters",
            "mlp_extra",
            "longest",
            "period",
        }
        assert row.settings["period"] == 32 * (
            config.task == "lra_image" and config.spec.uses_period
        )
        if config.mlp_extra:
            layout = layout_of(config)
            assert count_parameters(build_model(config, layout), layout) == row.runs[0]["params"]


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize(
    "package", ["layers", "nnx", "ops", "models", "data", "training", "comparison"]
)
def test_the_reference_names_everything_public(package):
    words = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text()))
    assert set(importlib.import_module(f"yb_jax.{package}").__all__) <= words
