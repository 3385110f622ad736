"""A label at each step is causal, and scoring, predicting, streaming and exports agree."""

import json

import jax
import numpy as np
import pytest

from tests.data.test_signals import table
from tests.helpers import gap, normal
from yb_jax.cli import main
from yb_jax.comparison import sweep
from yb_jax.data import load_dataset
from yb_jax.errors import UsageError
from yb_jax.training import evaluate, load_run, make_config, train
from yb_jax.training.settings.settling import settle

SMALL = {"window": 10, "width": 8, "depth": 1, "steps": 20, "validations": 1}
RAW = (1e5 + 4 * normal(600, 2)).astype(np.float32)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("live") / "a.csv"
    rows = zip(range(600), *RAW.astype(float).T, np.roll(RAW[:, 0], 1) > 1e5, strict=True)
    path.write_bytes(table("time,a,b,label", rows))
    return path


def settled(data, mixer, **flags):
    config = make_config(data=data, mixer=mixer, **SMALL | flags)
    return settle(config, load_dataset(config))


def test_every_mixer_is_causal_or_refused_unless_it_may_look_ahead(data, tmp_path, capsys):
    assert settled(data, "mamba2").options == {"causal": True}
    assert settled(data, "yb+lru", depth=2).mixer == "yb_causal+lru"
    assert "yb_causal takes its place" in capsys.readouterr().err
    assert settled(data, "yb", look_ahead=True).mixer == "yb"
    refused = [
        ("fnet", {}),
        ("lru", {"options": {"causal": False}}),
        ("lru", {"fill_gaps": "linear"}),
    ]
    for mixer, flags in refused:
        with pytest.raises(UsageError, match="--look_ahead"):
            settled(data, mixer, **flags)
    plan = sweep(data=data, workdir=tmp_path, dry_run=True, **SMALL).report
    assert "a/yb_causal" in plan and "a/fnet" not in plan
    assert "Leaving fnet out" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("mixer", ["yb", "transformer"])
def test_one_rule_scores_predicts_streams_and_exports(data, tmp_path, mixer):
    flags = {"norm": "batch", "differences": 2} if mixer == "yb" else {}
    for _ in range(2):
        result = train(make_config(data=data, mixer=mixer, **SMALL, **flags), tmp_path)
    run, test = load_run(tmp_path), RAW[540:]
    assert result["look_ahead"] is False and result["test_scored"] == 60
    right = np.array(run.predict([test])[0]) == (RAW[539:-1, 0] > 1e5).astype(str)
    assert result["test_accuracy"] == pytest.approx(right.mean()) == evaluate(run).accuracy

    series = np.stack([RAW[:120], RAW[200:320]])
    whole, state, answers = run.probabilities(series), run.init_state(2), []
    shapes = [array.shape for array in state]
    for chunk in np.split(series, [1, 1, 8, 81], axis=1):
        found, state = run.stream(chunk, state)
        answers.append(found)
    assert gap(np.concatenate(answers, 1), whole) < 1e-4 and [a.shape for a in state] == shapes
    assert [program._cache_size() for program in run._steps[1:]] == [1, 1]
    assert gap(run.probabilities([series[0, :57]])[0], whole[0, :57]) < 1e-5  # Nothing is ahead,
    assert gap(run.probabilities([series[0, 57:]])[0, 1], whole[0, 58]) > 1e-4  # but much behind.
    with pytest.raises(UsageError, match="NaN"):
        run.stream(series * np.nan, state)

    assert main(["export", "--streaming", f"--workdir={tmp_path}"]) == 0
    model = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes()))
    about = json.loads((tmp_path / "model.jax.json").read_text())
    state = tuple(np.zeros([2, *array["shape"][1:]], array["dtype"]) for array in about["state"])
    assert gap(model.call(series, state)[0], whole) < 1e-4
    assert (about["jax"], model.platforms) == (jax.__version__, ("cpu", "cuda", "tpu"))


@pytest.mark.slow
def test_a_run_that_looks_ahead_says_so_and_does_not_stream(data, tmp_path):
    config = make_config(data=data, mixer="gated_conv", look_ahead=True, **SMALL)
    assert train(config, tmp_path / "run")["look_ahead"] is True
    with pytest.raises(UsageError, match="gated_conv has no bounded state"):
        load_run(tmp_path / "run").init_state(1)
    with pytest.raises(UsageError, match="--look_ahead"):
        train(make_config(data=data, init_from=tmp_path / "run"), tmp_path / "later")


def exported(folder, *flags):
    assert main(["export", f"--workdir={folder}", *flags]) == 0
    return jax.export.deserialize(bytearray((folder / "model.jax").read_bytes()))


@pytest.mark.slow
def test_an_export_strips_a_text_as_its_run_does(tmp_path):
    (tmp_path / "a.csv").write_bytes(
        table("text,label", ([f"it is {n}", n % 2] for n in range(40)))
    )
    sizes = {**SMALL, "window": 0, "length": 12}
    train(make_config(data=tmp_path / "a.csv", mixer="lru", **sizes), tmp_path / "run")
    raw = np.array([[*b" \tit is\n ", -1, -1, -1]], np.int32)
    model = exported(tmp_path / "run", "--platform=cpu")
    assert gap(model.call(raw), load_run(tmp_path / "run").probabilities(["it is"])) < 1e-5
    assert model.platforms == ("cpu",)


@pytest.mark.slow
def test_an_export_keeps_packed_documents_apart_and_explains_its_rows(tmp_path):
    (data := tmp_path / "a.jsonl").write_text('{"text": "abcde"}\n' * 200)
    sizes = {"length": 16, "width": 8, "depth": 1, "steps": 2, "validations": 1}
    train(make_config("text_lm", "rg_lru", data=data, pack=True, **sizes), run := tmp_path / "run")
    model, tokens = exported(run), np.array([[*b"abcdefgh" * 2]], np.int32)
    chances = model.call(tokens, np.arange(16, dtype=np.int32)[None] // 8)[0]
    assert gap(chances[8:], chances[:8]) < 1e-5 < gap(model.call(tokens, 0 * tokens)[0], chances)
    assert "tokens before it" in (run / "model.jax.json").read_text()
