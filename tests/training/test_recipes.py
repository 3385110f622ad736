import re

import numpy as np
import pytest

from tests.helpers import ROOT, normal
from yb_jax.cli import main
from yb_jax.comparison.plan import planning
from yb_jax.data.registry import inapplicable, layout_of
from yb_jax.errors import UsageError
from yb_jax.layers import MIXERS, Guarantee
from yb_jax.training import costs, make_config
from yb_jax.training.settings.config import FIELDS, OTHER_SIZE, TUNED, UNTUNED
from yb_jax.training.settings.making import configured
from yb_jax.training.settings.mixers import MixerSpec
from yb_jax.training.settings.recipes import task_names
from yb_jax.training.settings.suitability import mixers_with

MAY_DIFFER = {"mixer", "options", "learning_rate", "filter_factor", "max_pole_rate", "mlp_extra"}
MAY_DIFFER |= {"residual"}
# On parity, whose tuning tries the first three for every mixer.
OF_THE_FRAME = {"grow", "label_smoothing", "weight_decay", "validations"}


def test_the_tasks_are_those_that_the_manual_lists():
    table = (ROOT / "docs/data.md").read_text().split("\n\n")[2]
    cells = (line.split("|")[1] for line in table.splitlines())
    assert sorted(re.findall(r"`(\w+)`", "".join(cells))) == task_names()


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["quick", "standard", "paper", "lra"])
def test_every_mixer_gets_the_same_scaffold_steps_and_data(preset):
    for task in task_names():
        mixers = mixers_with(Guarantee.CAUSAL) if task == "text_lm" else MIXERS
        if preset == "lra" and task.startswith("lra_"):  # S5 has published settings of its own.
            mixers = [mixer for mixer in mixers if mixer != "s5"]
        first, *others = (
            configured(task, MixerSpec.parse(m), preset, {}, tuned=False).identity() for m in mixers
        )
        assert {
            name for other in others for name in first if first[name] != other[name]
        } <= MAY_DIFFER | (OF_THE_FRAME if task == "parity" else set())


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
        ("format = 4", "Upgrade"),
        ('[settings.mixers.yb]\ntuned = ["width"]', "must list settings"),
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


def test_a_mixers_table_lies_between_the_recipe_and_the_flags_and_format_1_keeps_its_order(
    tmp_path,
):
    text = """[settings]
        source = "induction"
        mixers.yb = { warmup = 0.2, clip = 2, epochs = 3, options = { num_basis = 5 } }
        [presets.quick]
        warmup = 0.3
        steps = 7
        options = { num_basis = 6 }"""
    found = []
    for version in (1, 2):
        (tmp_path / "a.toml").write_text(f"format = {version}\n{text}")
        config = make_config(str(tmp_path / "a.toml"), dropout=0.1)
        found.append((config.warmup, config.clip, config.steps, config.options["num_basis"]))
    assert found == [(0.3, 2, 7, 6), (0.2, 2, 0, 5)]
    origins = [config.origin_of(n) for n in ("gate", "width", "source", "clip", "dropout")]
    assert origins == ["default", "shared preset", "recipe", "recipe, for this mixer", "flag"]


def test_tuned_settings_hold_at_any_size_and_say_so():
    def chosen(**flags):
        config = make_config("text_lm", "s4d_lin", **flags)
        return config.learning_rate, config.mlp_extra, config.tuning

    assert chosen() == chosen(seed=3, width=64, dropout=0.1) == (0.1, 201, TUNED)
    assert chosen(steps=1501) == chosen(width=16) == chosen(data_seed=1) == (0.1, 201, OTHER_SIZE)
    assert chosen(learning_rate=0.02) == (0.02, 201, UNTUNED)
    assert make_config("text_lm", "lru").tuning == UNTUNED
    assert "num_heads" not in str(make_config("pmnist", "yb+transformer", "standard").options)
    assert make_config("pmnist", "yb+transformer").options == {"transformer.num_heads": 1}


def another_value(field, present):
    if choices := field.metadata["choices"]:
        return next(choice for choice in choices if choice != present)
    if isinstance(present, bool):
        return not present
    return present + (2 if isinstance(present, int) else 0.0625)


@pytest.mark.parametrize(
    ("task", "mixer"),
    [
        ("text_lm", "s4d_lin"),
        ("lra_image", "yb_circuit"),
        ("induction", "mamba2"),
        ("parity", "yb_frame"),
    ],
)
def test_a_flag_changes_its_own_key_and_nothing_else_in_train_and_in_bench(task, mixer):
    base, tried = make_config(task, mixer), 0
    assert base.split_apart
    for name, field in FIELDS.items():
        if name in {"options", *inapplicable(base)} or (
            field.type is str and not field.metadata["choices"]
        ):
            continue
        special = {"longest": 1024, "period": 6}
        value = special.get(name) or another_value(field, getattr(base, name))
        try:
            config = make_config(task, mixer, **{name: value})
        except UsageError:
            assert name in ("pack", "max_pole_rate", "period")
            continue
        changed = {key for key in FIELDS if getattr(config, key) != getattr(base, key)}
        assert changed == {name} | ({"steps"} if name == "epochs" else set())  # Two names of one.
        assert config.origin_of(name) == "flag"
        request = planning.Request([mixer], "quick", {name: value})
        assert planning.requested([task], request, False) == {task: [(config, False)]}
        tried += 1
    assert tried > 35


def test_a_dry_run_shows_origins_sizes_and_runs_and_writes_nothing(tmp_path, capsys):
    words = ["--task=induction", "--steps=1201", "--dry_run", f"--workdir={tmp_path / 'a'}"]
    assert main(["train", "--mixer=lru", *words]) == 0
    train = capsys.readouterr().out
    assert main(["bench", "--mixers=lru", "--seeds=0,1", "--show_settings", *words]) == 0
    bench, cells = capsys.readouterr().out, " ".join(train.split())
    assert (
        train.splitlines()[0] == bench.splitlines()[0] and "1,201 steps, tuned at another" in train
    )
    assert "| learning_rate | 0.01 | recipe, for this mixer, tuned |" in cells
    assert "| steps | 1201 | flag |" in cells and "2 runs" in bench and not list(tmp_path.iterdir())


def test_numpys_numbers_are_numbers():
    flags = {"learning_rate": np.float32(0.5), "seed": np.int64(1), "post_norm": np.True_}
    config = make_config("induction", options={"num_basis": np.int64(4)}, **flags)
    plain = {name: value.item() for name, value in flags.items()}
    assert (
        config.identity() == make_config("induction", options={"num_basis": 4}, **plain).identity()
    )


def test_the_cost_of_a_regression_is_that_of_its_one_matmul():
    config = make_config("pmnist", "linear", batch_size=10)
    cost = costs.cost_of(config, layout_of(config))
    assert (cost.parameters, cost.flops) == (7850, 3 * 2 * 7840 * 10)
    assert cost.seconds(200) == pytest.approx(2 * cost.seconds(100))


def test_a_dry_run_of_the_papers_preset_has_a_line_for_each_of_its_five_mixers(tmp_path, capsys):
    words = ["--task=induction", "--preset=paper", "--depth=1", f"--workdir={tmp_path}"]
    assert main(["bench", "--dry_run", *words]) == 0
    lines = capsys.readouterr().out.strip().splitlines()
    assert sum(line.startswith("| induction/") for line in lines) == 5 and len(lines) <= 10
    assert "GFLOP" in lines[0] and lines[-1].startswith("Estimated")
