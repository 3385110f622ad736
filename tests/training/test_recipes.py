import json

import numpy as np
import pytest

from tests.helpers import normal
from yb_jax.errors import UsageError
from yb_jax.layers import MIXERS
from yb_jax.training import make_config
from yb_jax.training.settings import recipes
from yb_jax.training.settings.causality import causal_mixers
from yb_jax.training.settings.mixers import MixerSpec
from yb_jax.training.settings.recipes import resolve, task_names

MAY_DIFFER = {"mixer", "options", "learning_rate", "filter_factor", "max_pole_rate"}


@pytest.mark.parametrize("preset", ["quick", "standard", "paper", "lra"])
def test_every_mixer_gets_the_same_scaffold_steps_and_data(preset):
    assert len(task_names()) == 13
    for task in task_names():
        mixers = causal_mixers() if task == "text_lm" else MIXERS
        if preset == "lra" and task.startswith("lra_"):  # S5 has published settings of its own.
            mixers = [mixer for mixer in mixers if mixer != "s5"]
        first, *others = (resolve(task, MixerSpec.parse(m), preset, {}).identity() for m in mixers)
        assert {
            name for other in others for name in first if first[name] != other[name]
        } <= MAY_DIFFER


@pytest.mark.parametrize("task", task_names())
def test_the_standard_preset_uses_all_the_data_unchanged(task):
    config, whole = (make_config(task, "none", preset) for preset in ("standard", "lra"))
    assert (config.train_size, config.test_size, config.warp) == (whole.train_size, 0, 0)


def test_the_lra_preset_has_the_official_settings():
    assert make_config("lra_text", preset="lra").length == 4096
    assert make_config("lra_image", preset="lra").val_size == 5000
    sources = [
        make_config("lra_listops", preset=preset).source for preset in ("quick", "paper", "lra")
    ]
    assert sources == ["listops", "listops_short", "listops_official"]
    assert all(make_config(task, "none", "lra").test_size == 0 for task in task_names())


def test_a_users_recipe_is_layered_and_finds_its_data(tmp_path):
    (tmp_path / "mine.toml").write_text(
        '[settings]\ndata = "a.csv"\nwidth = 12\n[presets.long]\nepochs = 3\n'
        "[presets.long.mixers.yb]\noptions = { num_basis = 4, init_scale = 1 }\n",
        encoding="utf-8-sig",
    )
    config = make_config(str(tmp_path / "mine.toml"), preset="long", options={"init_scale": 2})
    assert (config.task, config.data, config.width) == ("mine", str(tmp_path / "a.csv"), 12)
    assert config.options == {"num_basis": 4, "init_scale": 2}
    assert config.total_steps(64) == 6
    assert make_config("induction", epochs=2).total_steps(8000) == 1000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[settings]\nwdith = 3", "Did you mean width"),
        ('[settings]\nwidth = "wide"', "of type int"),
        ("[preset.quick]", "presets"),
        ("[presets.quick.mixers.s4]", "s4d_lin"),
        ("presets = 3", "where a table belongs"),
        ("format = 2", "Upgrade"),
        ("[settings", "not valid TOML"),
    ],
)
def test_a_bad_recipe(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(UsageError, match=message):
        make_config(str(tmp_path / "bad.toml"))


@pytest.mark.parametrize(("count", "is_small"), [(60, True), (1300, False)])
def test_few_series_get_their_own_recipe_under_the_users_flags(tmp_path, count, is_small):
    np.savez(tmp_path / "a.npz", x=normal(count, 12, 3), y=np.arange(count) % 2)
    config = make_config(data=tmp_path / "a.npz", warp=0.05)
    assert (config.differences, config.validations) == ((2, 1) if is_small else (0, 6))
    assert config.warp == 0.05


def test_a_recorded_choice_applies_under_the_users_flags_and_to_its_own_sizes(
    tmp_path, monkeypatch, capsys
):
    choice = {"learning_rate": 0.07, "pool": "mean", "options.num_basis": 5}
    monkeypatch.setattr(recipes, "CHOICES", tmp_path / "choices.json")
    recipes.CHOICES.write_text(json.dumps({"choices": {"induction": {"quick": {"yb": choice}}}}))

    def chosen(*arguments, **flags):
        config = make_config("induction", *arguments, **flags)
        return config.learning_rate, config.pool, config.options

    assert chosen() == chosen(seed=3, width=32, dropout=0.1) == (0.07, "mean", {"num_basis": 5})
    assert "recorded choice: learning_rate=0.07 pool=mean num_basis=5" in capsys.readouterr().err
    assert chosen(pool="max", options={"num_basis": 2}) == (0.07, "max", {"num_basis": 2})
    assert "learning_rate" not in make_config("induction").given()
    for flags in ({"width": 16}, {"steps": 9}, {"length": 64}, {"data_seed": 1}):
        assert chosen(**flags) == chosen("lru") == (0.01, "max", {})
