"""Training on packed documents and on token ids."""

import json
import math

import jax
import numpy as np
import pytest

from tests.helpers import as_flags, gap
from yb_jax.cli import main
from yb_jax.errors import UsageError
from yb_jax.training import evaluate, load_run, make_config, train

pytestmark = pytest.mark.slow

SMALL = {"length": 16, "width": 16, "depth": 1, "steps": 60, "validations": 1}


def test_a_packed_run_keeps_documents_apart_and_generates(tmp_path):
    (data := tmp_path / "a.jsonl").write_text('{"text": "abcde"}\n' * 200)
    with pytest.raises(UsageError, match="--pack does not suit yb_causal"):
        make_config("text_lm", "yb_causal", data=data, pack=True)
    train(make_config("text_lm", "gated_conv", data=data, pack=True, **SMALL), tmp_path / "run")
    run = load_run(tmp_path / "run")
    logits = jax.jit(run.model.apply)(
        run.variables, np.array([[256, 97, 256, 97], [256, 5, 7, 97]])
    )
    assert gap(logits[0, 2:], logits[0, :2]) < 1e-5 < 0.01 < gap(logits[1, 3], logits[0, 1])
    assert run.generate("ab", 3, temperature=0) == "cde"
    (other := tmp_path / "b.jsonl").write_text('{"text": "edcba"}\n' * 100)
    assert evaluate(run, data=other).examples == math.ceil((100 * 7 - 2) / 16)
    with pytest.raises(UsageError, match="a prompt is a string"):
        run.generate(b"ab")


def test_a_run_on_token_ids_reports_bits_a_token_and_generates_ids(tmp_path, capsys):
    np.tile(np.uint16([300, 7, 1000, 42]), 500).tofile(data := tmp_path / "a.bin")
    flags = as_flags({"task": "text_lm", "mixer": "none", "data": data, **SMALL})
    assert main(["train", *flags, f"--workdir={tmp_path}/run"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["test_bits_per_token"] == pytest.approx(result["test_loss"] / math.log(2))
    assert result["test_constant_guess"] == pytest.approx(2) and "test_bits_per_byte" not in result
    generate = ["generate", f"--workdir={tmp_path}/run", "--length=3", "--temperature=0"]
    assert main([*generate, "--prompt=300,7"]) == 0
    assert capsys.readouterr().out == "300 7 1000 42 300\n"
    assert main([*generate, "--prompt=1001"]) == main([*generate, "--prompt=words"]) == 2
    run = load_run(tmp_path / "run")
    assert run.generate([7], 1, 0) == [1000] and run.generate([[7], [42]], 1, 0) == [[1000], [300]]


def test_a_run_that_misread_its_corpus_is_told_why_and_one_that_did_not_goes_on(tmp_path):
    """Such a run's layout has no facts. Its fingerprint for this text is the release's."""
    (data := tmp_path / "a.txt").write_bytes("Line, cafe\u0301.\r\n".encode() * 100)
    config, run = (
        make_config("text_lm", "none", data=data, **SMALL | {"steps": 2, "split_apart": False}),
        tmp_path / "run",
    )
    assert train(config, run)["data"]["fingerprint"] == "8e3f622075ab744b"
    stored = json.loads((run / "run.json").read_text())
    stored["preprocessing"]["layout"]["facts"], stored["config"]["text_column"] = {}, "ignored"
    (run / "run.json").write_text(json.dumps(stored))
    assert train(config, run)["steps"] == 2
    (run / "run.json").write_text(json.dumps(stored | {"fingerprint": "of raw JSON"}))
    with pytest.raises(UsageError, match="misread them: it took tables"):
        train(config, run)
