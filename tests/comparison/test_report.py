import csv
import json
import re

import pytest
from PIL import Image

from yb_jax.cli import main
from yb_jax.comparison import write_report
from yb_jax.escaping import csv_text, markdown_text


def store(finished, folder, accuracy, origin="generated", **config):
    result = json.loads((finished / "result.json").read_text())
    result["test_accuracy"], result["data"]["origin"] = accuracy, origin
    result["config"] |= {"task": "smnist", **config}
    result["data"]["test"], result["test_standard_error"] = 10_000, 0.005
    result["test_constant_guess"] = 0.1
    result["tuning"], result["origins"] = "not tuned", {}
    folder.mkdir()
    (folder / "result.json").write_text(json.dumps(result))


@pytest.mark.slow
def test_only_seeds_are_averaged(finished, tmp_path):
    store(finished, tmp_path / "a", 0.5, seed=0)
    store(finished, tmp_path / "a copy", 0.5, seed=0)
    store(finished, tmp_path / "b", 0.7, seed=1)
    store(finished, tmp_path / "c", 0.9, learning_rate=0.5)
    store(finished, tmp_path / "d", 0.1, origin="official LRA files")
    text = write_report(tmp_path)
    assert "0.600 ± 0.141" in text and "yb learning_rate=0.5" in text
    assert "Data: generated" in text and "Data: official LRA files" in text
    assert "not measured here" not in text
    store(finished, tmp_path / "quoted", 0.5, task="pmnist")
    assert "not measured here" in write_report(tmp_path / "quoted")
    rows = list(csv.DictReader((tmp_path / "report.csv").read_text().splitlines()))
    assert [(row["seeds"], row["test_accuracy"]) for row in rows] == [
        ("2", "0.6"),
        ("1", "0.9"),
        ("1", "0.1"),
    ]
    with Image.open(tmp_path / "report.png") as image:
        assert image.size == (1080, 725)  # Two tables, and a line of legend.


def test_a_hostile_name_stays_text(finished, tmp_path):
    store(finished, tmp_path / "a", 0.5, task="=1|<b>$\\nope$\x1b")
    assert "## =1\\|&lt;b\\>\\$\\\\nope\\$ \n" in write_report(tmp_path)
    assert (tmp_path / "report.csv").read_text().splitlines()[1].startswith("'=1")
    latex = (tmp_path / "report.tex").read_text()
    assert r"\caption{=1\textbar{}\textless{}b\textgreater{}\$\textbackslash{}nope\$" in latex


def lines_of(finished, folder, task="smnist", **scores):
    """The report's lines by their first cell, for these mixers' scores by seed."""
    for mixer, values in scores.items():
        for seed, value in enumerate(values):
            store(finished, folder / f"{mixer}{seed}", value, task=task, mixer=mixer, seed=seed)
    return {
        line.strip("| ").split(" |")[0].strip().removesuffix(" (control)"): line
        for line in write_report(folder).split("\n")
    }


def test_rows_get_intervals_verdicts_and_controls(finished, tmp_path):
    scores = {"yb": [0.8, 0.81, 0.82], "lru": [0.79, 0.8, 0.81], "fnet": [0.99]}
    lines = lines_of(finished, tmp_path, **scores, none=[0.3, 0.31, 0.3])
    assert "| best " in lines["yb"] and "0.783 to 0.837" in lines["yb"]
    assert "cannot be told" in lines["lru"] and "behind" in lines["none"]
    assert "not ranked" in lines["fnet"] and "0.100" in lines["best constant guess"]
    assert not any("ranks nothing" in line for line in lines)
    assert (
        r"yb & 0.810 $\pm$ 0.010 & 0.783 to 0.837 & best" in (tmp_path / "report.tex").read_text()
    )


@pytest.mark.parametrize(("mixer", "control"), [(0.31, 0.3), (0.105, 0.01)])
def test_a_task_ranks_nothing_unless_a_mixer_beats_both_controls(
    finished, tmp_path, mixer, control
):
    lines = lines_of(finished, tmp_path, yb=[mixer] * 3, none=[control] * 3)
    assert any("ranks nothing at this budget" in line for line in lines)


@pytest.mark.parametrize("change", [{"pool": "mean"}, {"dropout": 0.5}, {"dtype": "bfloat16"}])
def test_any_difference_between_rows_is_shown(finished, tmp_path, change):
    store(finished, tmp_path / "odd", 0.5, mixer="fnet", **change)
    lines, ((name, value),) = lines_of(finished, tmp_path, yb=[0.5]), change.items()
    assert f"{name}={value}" in lines["fnet"] and f"{name}=" in lines["yb"]


@pytest.mark.parametrize(
    ("cell", "written"),
    [("=A1", "'=A1"), ("@x", "'@x"), (" -1+2", "' -1+2"), ("-1", "-1"), ("NA", "NA")],
)
def test_csv_cells(cell, written):
    assert csv_text([[cell]]) == written + "\n"


def test_markdown_keeps_names_readable():
    assert markdown_text("s4d_lin _a_ [b](c)") == r"s4d_lin \_a\_ \[b\](c)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("yb", "sentence"),
    [
        ([0.9, 0.91, 0.9], "Ahead of gated_conv, the control that sees four tokens: yb."),
        ([0.8, 0.81, 0.79], "the task does not test reach"),
    ],
)
def test_a_table_says_who_is_ahead_of_the_short_convolution(finished, tmp_path, yb, sentence):
    lines_of(finished, tmp_path, yb=yb, lru=[0.7] * 3, gated_conv=[0.8, 0.79, 0.8])
    assert sentence in write_report(tmp_path)


def test_one_seed_says_nothing_of_reach(finished, tmp_path):
    lines_of(finished, tmp_path, yb=[0.5], gated_conv=[0.5])
    text = write_report(tmp_path)
    assert "two or more seeds" in text and "does not test reach" not in text


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_an_abrupt_task_counts_the_seeds_that_solved_it_and_when(finished, tmp_path):
    lines_of(finished, tmp_path, "induction", yb=[1.0, 0.07, 0.95, 0.99])
    for seed, step in enumerate((100, 200, 300, 800)):  # The second only fits its training data.
        curves = {"train_accuracy": {"50": 0.3, step: 0.92, "900": 1}, "val_accuracy": {"900": 1}}
        edit(tmp_path / f"yb{seed}/result.json", curves={"train_loss": {"1": 1}, **curves})
    text = write_report(tmp_path)
    assert re.search(r"in 3 of 4 seeds +\| 300 +\| 0.070 to 1.000", text) and "0.752" not in text


def test_a_seed_that_diverged_is_counted_and_shown(finished, tmp_path):
    lines_of(finished, tmp_path, yb=[0.7, 0.7, 0.7])
    result = json.loads((tmp_path / "yb2/result.json").read_text())
    kept = {k: v for k, v in result.items() if not k.startswith(("test_a", "val_", "examples"))}
    (tmp_path / "yb2/diverged.json").write_text(json.dumps(kept | {"diverged": "NaN"}))
    (tmp_path / "yb2/result.json").unlink()
    text = write_report(tmp_path)
    assert "0.500 ± 0.346" in text and "3 (1 diverged)" in text


def test_devices_share_a_table_and_batch_norm_and_own_options_are_disclosed(finished, tmp_path):
    store(finished, tmp_path / "a", 0.5, options={"init_scale": 0.15})
    store(finished, tmp_path / "b", 0.5, mixer="lru")
    edit(tmp_path / "a/result.json", batch_norm_examples=8)
    chip = {"platform": "tpu", "kind": "TPU v5 lite", "count": 1}
    edit(tmp_path / "b/result.json", devices=chip, batch_norm_examples=4)
    text = write_report(tmp_path)
    assert text.count("## smnist") == 1 and "1 x cpu for yb; 1 x TPU v5 lite for lru" in text
    assert "at a time: 8 for yb; 4 for lru" in text and "yb was given init_scale=0.15" in text


def test_merged_sweeps_count_a_run_once_and_refuse_two_results_for_it(finished, tmp_path, capsys):
    for name, seeds in {"a": {0: 0.5}, "b": {0: 0.5, 1: 0.7}, "c": {2: 0.9}, "d": {1: 0.6}}.items():
        (tmp_path / name).mkdir()
        for seed, accuracy in seeds.items():
            store(finished, tmp_path / name / f"seed{seed}", accuracy, seed=seed)
    edit(tmp_path / "c/seed2/result.json", devices={"kind": "NVIDIA H100", "count": 1})

    def merged(*names):
        folders = ",".join(str(tmp_path / name) for name in names)
        status = main(["report", f"--workdir={tmp_path / 'a'}", f"--merge={folders}"])
        return status, "".join(capsys.readouterr())

    status, text = merged("b", "c")
    assert status == 0 and "0.700 ± 0.200" in text and "1 x NVIDIA H100 for yb" in text
    assert not list(tmp_path.glob("[bc]/report*"))
    status, text = merged("b", "d")
    assert status == 2 and "b/seed1/result.json" in text and "d/seed1/result.json" in text
    assert merged("absent")[0] == 2


@pytest.mark.slow
def test_a_row_that_was_not_tuned_alike_is_marked_and_never_called_behind(finished, tmp_path):
    scores = {"yb": [0.9] * 3, "lru": [0.5] * 3, "fnet": [0.5] * 3, "s5": [0.5] * 3}
    lines_of(finished, tmp_path, **scores, gated_conv=[0.5] * 3)
    for mixer, standing in {"yb": "tuned", "s5": "tuned", "lru": "tuned at another size"}.items():
        for seed in range(3):
            edit(tmp_path / f"{mixer}{seed}/result.json", tuning=standing)
    lines = lines_of(finished, tmp_path)
    assert "| behind " in lines["s5"] and "| best " in lines["yb"]
    assert (
        "no verdict" in lines["lru (tuned at another size)"]
        and "no verdict" in lines["fnet (not tuned)"]
    )
    assert not any(line.startswith("Ahead of") for line in lines)


def test_runs_at_other_lengths_are_ranked_there_and_by_how_far_they_hold(finished, tmp_path):
    for mixer, far, held in (("yb", 0.99, 4096), ("lru", 0.2, 16)):
        for seed in range(3):
            store(finished, tmp_path / f"{mixer}{seed}", 1.0, mixer=mixer, seed=seed, longest=4096)
            figures = {"test_far_accuracy": far, "val_far_accuracy": far, "test_far_length": 256}
            lengths = {"test_held_length": held, "test_lengths": {16: 1, 256: far, held: 1}}
            edit(tmp_path / f"{mixer}{seed}/result.json", **figures, **lengths)
    lines = lines_of(finished, tmp_path)
    assert "test accuracy at 256" in lines["mixer"] and "4,096; 4,096; 4,096" in lines["yb"]
    assert lines["lru"].count("behind") == 2 and (tmp_path / "lengths.png").exists()


def test_several_tasks_make_one_table_with_the_best_and_its_ties_in_bold(finished, tmp_path):
    scores = {"pmnist": (0.9, 0.899, 0.5), "smnist": (0.101, 0.09, 0.08)}
    for task, row in scores.items():
        for mixer, score in zip(("yb", "fnet", "none"), row, strict=True):
            for seed in range(3):
                how = {"task": task, "mixer": mixer, "seed": seed, "preset": "paper"}
                store(finished, tmp_path / f"{task}{mixer}{seed}", score + seed / 1000, **how)
    report = write_report(tmp_path)
    table, caption = (tmp_path / "table.md").read_text().split("\n\n")
    header, _, *lines = ([c.strip() for c in line.split("|")[1:-1]] for line in table.splitlines())
    assert header == ["mixer", "pmnist", "paper", "smnist"] and len(caption.split()) <= 50
    assert lines[0] == ["yb", "**0.901 ± 0.001**", "0.986", "0.102 ± 0.001"]
    assert [line[1].startswith("**") for line in lines] == [True, True, False]
    assert (tmp_path / "table.tex").read_text().count("\\textbf") == 2
    assert "departs from the paper" in report
    assert "| best " not in report.split("## smnist")[1].split("best constant guess")[0]
