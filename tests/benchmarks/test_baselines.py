import dataclasses

import numpy as np
import pytest

from benchmarks import baselines
from yb_jax.data import load_dataset
from yb_jax.training import load_run


@pytest.mark.slow
def test_a_line_scores_only_tokens_beyond_the_training_length(tmp_path, monkeypatch):
    monkeypatch.setattr(baselines, "_PARITY", [("Theirs", "none", {}, 0.972)])
    monkeypatch.setattr(baselines, "_FLIP_FLOP", {0.8: 0.931})
    sizes = {"train_size": 8, "val_size": 8, "test_size": 8, "batch_size": 8, "length": 42}
    table = baselines.table(tmp_path, steps=1, width=8, depth=1, **sizes)
    parity, flip_flop = ([c.strip() for c in line.split("|")] for line in table.splitlines()[2:])
    assert (parity[5], flip_flop[5]) == ("0.972", "0.931")
    assert "one seed" in parity[6] and "1,000 steps" in flip_flop[6]

    run = load_run(tmp_path / "parity/none/seed0").at_length(257)
    test = load_dataset(
        dataclasses.replace(run.config, train_size=1, val_size=1, test_size=256)
    ).test
    right = run.outputs_of(test).argmax(-1) == test.labels
    assert parity[4] == f"{np.mean(right[:, 41:]):.3f}"
