import csv
import errno
import json
import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.data import releases
from tests.helpers import ROOT, TINY, as_flags, gap, normal, snapshot, variables_of, write_files
from yb_jax.cli import flags, main, verification
from yb_jax.comparison import coordinator
from yb_jax.errors import UsageError
from yb_jax.files import explained
from yb_jax.layers import Guarantee, checks, make_mixer
from yb_jax.ops.cpu import flat_dot
from yb_jax.training import evaluate, load_run, make_config

SMALL = as_flags({"width": 8, "depth": 1, "batch_size": 8, "validations": 1})
OWN_MIXERS = """
import flax.linen as nn

class Echo(nn.Module):
    gain: float = 1.0
    def __call__(self, x, mask=None):
        return self.gain * x

class Broken(nn.Module):
    def __call__(self, x, mask=None):
        raise ArithmeticError("on purpose")
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit", "train, bench"),
        ("bench --task=cifar", "lra_image"),
        ("bench --mixers=yb,mamba", "s4d_lin"),
        ("bench --tune --rates=", "--rates=1e-3"),
        ("bench --tune --rates=0,1", "above 0"),
        ("bench --tune --rates=fast", "takes numbers"),
        ("bench --max_seeds=5", "Add --seeds=auto"),
        ("bench --seeds=auto --max_seeds=1", "2 or more"),
        ("bench --tune --seeds=2147483647", "must be below"),
        ("bench --match=flops", "parameters, none"),
        ("bench --match=parameters --mlp_ratio=0", "Raise --mlp_ratio"),
        ("bench --workers=-1", "0 or more"),
        ("bench --steps=2 --devices_per_run=99", "Lower it"),
        ("bench --cluster=nonsense://", "No Dask scheduler answers"),
        ("bench --rates=0.1", "Add --tune"),
        ("bench --task=text_lm --mixers=yb_causal,fnet", "fnet sees later tokens"),
        ("train --workdir=w --task=text_lm --mixer=lru --option=causal=false", "work: yb_causal"),
        ("train --workdir=w --task=mqar --num_items=17", "Lower --num_items"),
        ("train --workdir=w --task=selective_copy --length=9", "Lower --num_items"),
        ("train --workdir=w --task=parity --length=1", "2 or more"),
        ("bench --preset=slow", "quick, standard, paper, lra"),
        ("bench --option=depth=3", "num_basis"),
        ("bench --learning-rat=1", "Did you mean --learning_rate"),
        ("bench --steps=ten", "steps"),
        ("bench --steps=-1", "not negative"),
        ("bench --learning_rate=nan", "finite"),
        ("bench --pool=sum", "mean, max"),
        ("bench --seeds=a", "whole numbers"),
        ("bench --task=smnist --data=a.csv", "has its own data"),
        ("bench --num_processes=2", "--coordinator"),
        ("train --task=induction", "--workdir"),
        ("train --workdir=w", "--task"),
        ("train --workdir=w --data=absent.csv", "does not exist"),
        ("train --workdir=w --task=smnist --data_dir=absent", "does not exist"),
        ("train --workdir=w --task=induction --mixer=absent.py:Mine", "does not exist"),
        ("eval --workdir=.", "not a run's folder"),
        ("report", "holds no result"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(command, message, capsys, tmp_path):
    assert main(command.split()) == 2
    said = capsys.readouterr().err
    assert message in said and said.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_list_and_help(capsys):
    assert main(["list"]) == main(["train", "--help"]) == main([]) == 0
    out = capsys.readouterr().out
    assert all(
        word in out for word in ("lra_pathx", "num_sweeps=4", "--label_smoothing", "predict")
    )


@pytest.mark.slow
def test_verify_passes_and_can_fail(capsys, monkeypatch):
    monkeypatch.setattr(verification.checks, "variants", lambda: [("yb", make_mixer("yb"))])
    assert main(["verify"]) == 0
    said = capsys.readouterr().out
    assert all(s in said for s in ("flow: yb ", "native keyed sweep: energy", "kernels: mamba2"))
    monkeypatch.setenv("YB_JAX_NATIVE", "0")
    monkeypatch.setattr(verification, "_algebra", lambda omega: {})
    monkeypatch.setattr(verification, "_mixers", lambda random: {"orthogonal: shrunk": 1e-3})
    assert main(["verify"]) == 1
    assert capsys.readouterr().out.count("FAILED") == 1


@pytest.mark.slow
def test_verify_allows_a_tpus_sines_but_not_its_default_matmul(monkeypatch):
    """A mock of a TPU: sines that are off by 2e-4, and then also operands cut to 16 bits."""
    sin, cos, einsum = jnp.sin, jnp.cos, jnp.einsum
    mixers = [(name, make_mixer(name)) for name in ("yb", "yb_brickwall", "yb_causal")]
    monkeypatch.setattr(verification.checks, "variants", lambda: mixers)
    monkeypatch.setattr(verification, "_algebra", lambda omega: {})
    monkeypatch.setenv("YB_JAX_NATIVE", "0")
    monkeypatch.setattr(jnp, "sin", lambda x: sin(x) * (1 + 2e-4))
    monkeypatch.setattr(jnp, "cos", lambda x: cos(x) * (1 + 2e-4))
    found = verification.run_checks()
    assert all(check.passed for check in found)
    assert max(check.residual for check in found if not check.is_control) > 1e-3

    def coarse(spec, *operands, **options):
        return einsum(spec, *(jax.lax.reduce_precision(a, 8, 7) for a in operands), **options)

    monkeypatch.setattr(jnp, "einsum", coarse)
    monkeypatch.setattr(verification, "_mixers", lambda random: {})
    failed = [check.name for check in verification.run_checks() if not check.passed]
    assert failed == ["a transform by matmul stages"]


@pytest.mark.slow
def test_verify_allows_a_gpu_that_rounds_only_its_larger_matmuls(monkeypatch):
    """A mock of Ampere: at the default precision, a product of many rows has TF32's ten bits."""
    dot = jnp.dot

    def coarse(a, b, precision=None, **options):
        if not (precision or jax.config.jax_default_matmul_precision) and a.size > 64:
            a, b = (jax.lax.reduce_precision(x, 8, 10) for x in (a, b))
        return dot(a, b, **options)

    monkeypatch.setitem(flat_dot.__kwdefaults__, "times", coarse)
    mixers = [(name, make_mixer(name, causal=True)) for name in ("yb_selective", "yb_circuit")]
    monkeypatch.setattr(verification.checks, "variants", lambda: mixers)
    found = verification._mixers(np.random.RandomState(0))
    assert max(value for name, value in found.items() if "control" not in name) < 6e-5
    (_, mixer), x = mixers[0], normal(2, 40, 8)
    unguarded = checks.residuals(mixer, variables_of(mixer, 40, 8), x, Guarantee.STREAMS)
    assert unguarded[Guarantee.STREAMS] > 6e-5


@pytest.mark.slow
def test_a_sweep_carries_on_past_a_failure_and_skips_finished_runs(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(OWN_MIXERS)
    command = [
        "bench",
        "--mixers=mine.py:Broken,mine.py:Echo",
        "--seeds=0 1",
        "--option=gain=0.5",
        "--workdir=out",
        *as_flags(TINY),
    ]
    assert main(command) == 1
    out = capsys.readouterr().out
    assert "±" in out and "ArithmeticError: on purpose" in out
    assert load_run("out/induction/Echo/seed1").config.options == {"gain": 0.5}
    before = snapshot(tmp_path / "out/induction")
    assert main([*command, "--mixers=mine.py:Echo"]) == 0
    assert snapshot(tmp_path / "out/induction") == before


@pytest.mark.slow
def test_all_lists_the_tasks_that_lack_data_and_a_pair_model_predicts(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(coordinator, "task_names", lambda: ["lra_retrieval", "smnist"])
    write_files(tmp_path / "lra", releases.lra())
    flags = ["--mixers=fnet", "--data_dir=lra", "--length=16", "--steps=2", "--workdir=out", *SMALL]
    assert main(["bench", "--task=all", *flags]) == main(["report", "--workdir=out"]) == 0
    out = capsys.readouterr().out
    assert out.count("Skipped for lack of data\n\n- smnist") == out.count("official LRA files") == 2
    (tmp_path / "pairs.csv").write_text("text_a,text_b\none,two\n")
    assert main(["predict", "--workdir=out/lra_retrieval/fnet/seed0", "--data=pairs.csv"]) == 0
    assert capsys.readouterr().out.startswith("row,label,p_0,p_1\n1,")
    assert main(["bench", "--task=smnist", *flags]) == 1


@pytest.mark.slow
def test_own_texts_train_move_and_predict_with_the_recorded_accuracy(tmp_path, capsys):
    random, labels = np.random.RandomState(0), ["=bad", "NA"]
    rows = [
        ("".join(random.choice(list(("aab", "abb")[n % 2]), random.randint(16, 24))), labels[n % 2])
        for n in range(300)
    ]
    lines = [
        f"{text},{label},{'test' if n < 50 else 'train'}\n" for n, (text, label) in enumerate(rows)
    ]
    (tmp_path / "all.csv").write_text("essay,grade,split\n" + "".join(lines))
    (tmp_path / "new.csv").write_text("essay\n" + "".join(f"{text}\n" for text, _ in rows[:50]))
    assert (
        main(
            [
                "train",
                "--data=all.csv",
                "--label_column=grade",
                "--text_column=essay",
                "--workdir=run",
                "--steps=60",
                *SMALL,
            ]
        )
        == 0
    )
    recorded = json.loads(capsys.readouterr().out)["test_accuracy"]
    assert 0.7 < recorded < 1

    moved = shutil.move(tmp_path / "run", tmp_path / "moved")
    command = [
        sys.executable,
        "-m",
        "yb_jax",
        "predict",
        "--workdir=moved",
        "--data=new.csv",
        "--output=out.csv",
    ]
    subprocess.run(command, check=True, env={**os.environ, "PYTHONPATH": str(ROOT)})
    predicted = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert {row["label"] for row in predicted} == {"'=bad", "NA"}
    assert (
        np.mean(
            [
                p["label"].lstrip("'") == label
                for p, (_, label) in zip(predicted, rows, strict=False)
            ]
        )
        == recorded
    )

    run, text = load_run(moved), rows[0][0]
    assert evaluate(run).accuracy == evaluate(run, data="all.csv").accuracy == recorded
    alone = run.probabilities([text])[0]
    assert gap(alone[1], float(predicted[0]["p_NA"])) < 1e-5
    assert gap(run.probabilities(["b" * 500, "", text])[2], alone) < 1e-6
    assert main(["predict", "--workdir=moved", "--data=new.csv", "--output=new.csv"]) == 2

    (tmp_path / "all.csv").write_text("essay,grade,split\n" + "".join(lines[1:]))
    with pytest.raises(UsageError, match="not what this run was trained on"):
        evaluate(run)


@pytest.mark.slow
def test_eval_at_other_lengths(tmp_path, capsys):
    shutil.copytree(ROOT / "tests/fixtures/format_1", tmp_path / "run")
    assert main(["eval", "--workdir=run", "--lengths=16,64"]) == 0
    short, long = map(json.loads, capsys.readouterr().out.splitlines())
    assert (short["length"], long["length"], long["examples"]) == (16, 64, 21)
    assert short["loss"] != long["loss"]
    assert (tmp_path / "run/lengths.png").read_bytes().startswith(b"\x89PNG")


def test_advice_names_only_flags_that_the_command_takes():
    known = [flags.Flag("token_dtype", str, "")]
    message = "The id is wrong. Check --token_dtype. Or raise --vocab_size."
    assert flags.with_usable_advice(message, known) == "The id is wrong. Check --token_dtype."


def test_a_refused_write_names_the_folder_and_the_fix(tmp_path, monkeypatch):
    monkeypatch.setenv("YB_JAX_CACHE", str(tmp_path / "cache"))
    for name, fix in ((".probe1", "give the command"), ("cache/data/a.lock", "YB_JAX_CACHE")):
        said = explained(OSError(errno.EACCES, "Permission denied", str(tmp_path / name)))
        assert said.startswith(f"{tmp_path} is read-only") and fix in said


def test_a_ceiling_on_the_rate_of_poles_needs_poles():
    assert make_config("induction", "s4d_lin", max_pole_rate=1.0).max_pole_rate == 1
    assert main(["train", "--task=induction", "--mixer=lru", "--max_pole_rate=1", "--dry_run"]) == 2
