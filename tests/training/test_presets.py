"""The published set-ups of the `lra` preset."""

import shutil

import numpy as np
import pytest

from tests.data import releases
from tests.helpers import gap, tiny_config, tree_gap, variables_of, write_files
from yb_jax.training import evaluate, load_run, make_config, train
from yb_jax.training.launch import dry_run
from yb_jax.training.store.workdir import read_variables

pytestmark = pytest.mark.slow

PUBLISHED = {
    "lra_listops": (8, 128, "batch", True, 0.0, 0.01, 50, 40, 0.05),
    "lra_text": (6, 256, "batch", False, 0.0, 0.01, 16, 32, 0.05),
    "lra_retrieval": (6, 256, "batch", False, 0.0, 0.01, 64, 20, 0.05),
    "lra_image": (6, 512, "layer", True, 0.1, 0.01, 50, 200, 0.05),
    "lra_pathfinder": (6, 256, "batch", False, 0.0, 0.004, 64, 200, 0.03),
    "lra_pathx": (6, 256, "batch", False, 0.0, 0.001, 16, 50, 0.05),
}


@pytest.mark.parametrize("task", PUBLISHED)
def test_each_task_has_its_published_settings_and_trains_with_its_block(task, tmp_path):
    c = make_config(task, "s4d_lin", "lra")
    sizes = (c.depth, c.width, c.norm, c.post_norm, c.dropout, c.learning_rate, c.batch_size)
    assert (*sizes, c.epochs, c.weight_decay) == PUBLISHED[task]
    assert (c.mlp_ratio, c.gate, c.position_scale, c.pool) == (0, "glu", 0, "mean")

    write_files(tmp_path / "data", releases.lra() | releases.imdb() | releases.cifar_binary())
    small = {"width": 8, "depth": 1, "length": 16, "batch_size": 4, "val_size": 2, "steps": 3}
    config = make_config(task, "s4d_lin", "lra", data_dir=tmp_path / "data", validations=1, **small)
    if task in ("lra_retrieval", "lra_image"):  # Between them, they have every option of a block.
        assert np.isfinite(train(config, tmp_path / "run")["test_loss"])
    else:
        assert "Plan: 1 run" in dry_run(config)  # It reads the data, and traces the model.


def test_batch_norm_survives_a_resume_and_predicts_each_example_alone(tmp_path):
    config = tiny_config(norm="batch", batch_size=6)
    result, variables = train(config, tmp_path), read_variables(tmp_path)
    assert gap(variables["batch_stats"]["final_norm"]["variance"], 1) > 0.1
    run, tokens = load_run(tmp_path), np.random.RandomState(0).randint(16, size=(5, 16))
    assert evaluate(run).loss == pytest.approx(result["test_loss"])
    assert gap(run.probabilities(tokens)[2], run.probabilities(tokens[2:3])) < 1e-6

    (tmp_path / "result.json").unlink()
    shutil.rmtree(tmp_path / "checkpoints/12")
    assert train(config, tmp_path)["curves"] == result["curves"]
    assert tree_gap(read_variables(tmp_path), variables) == 0


@pytest.mark.parametrize(
    ("task", "deviation", "into", "step"),
    [
        ("lra_listops", (2 * 128 * 8) ** -0.5, "weight", "pole"),
        ("lra_image", (2 * 512 * 192) ** -0.5, "weight", "pole"),
        ("lra_text", (2 * 256 * 96) ** -0.5, "pole", "no_decay"),
        ("lra_retrieval", 256**-0.5, "pole", "no_decay"),
        ("lra_pathfinder", 256**-0.5, "pole", "pole"),
        ("lra_pathx", 0.707, "decayed_pole", "pole"),
    ],
)
def test_s5_starts_and_trains_as_its_authors_set_it(task, deviation, into, step):
    config = make_config(task, "s5", "lra")
    params = variables_of(config.spec.parts[0](), 2, config.width)["params"]
    assert {f"into__{into}", f"log_step__{step}"} <= params.keys()
    assert params["out_of__weight"].std() == pytest.approx(deviation, rel=0.05)
