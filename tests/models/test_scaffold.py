import jax
import numpy as np
import pytest

from tests.helpers import gap, jitted, normal, tree_gap
from yb_jax.data.source import Layout, numbered
from yb_jax.layers import YBMixer
from yb_jax.models import SequenceClassifier
from yb_jax.training import make_config
from yb_jax.training.model import build_model


@pytest.mark.parametrize(
    ("mixer", "count"),
    {
        "yb": 2_508_306,
        "s4d_lin": 3_167_754,
        "transformer": 4_482_570,
        "lru": 2_395_658,
        "fnet": 2_377_226,
    }.items(),
)
def test_the_paper_preset_has_the_papers_parameter_counts(mixer, count):
    model = build_model(
        make_config("lra_image", mixer, "paper"), Layout("", "pixels", 1024, numbered(10))
    )
    shapes = jax.eval_shape(model.init, jax.random.key(0), normal(1, 1024, 1))
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == count


@pytest.mark.parametrize(
    "options",
    [
        {"pool": "mean", "gate": "gain", "positions": "waves"},
        {"pool": "max", "gate": "silu", "paired": True},
    ],
)
def test_padding_and_other_examples_do_not_matter(options):
    model = SequenceClassifier(YBMixer, 3, width=8, depth=1, position_scale=0.1, **options)
    x = normal(3, *[2] * model.paired, 10, 2)
    mask = x[..., 0] > -0.5
    variables = jax.jit(model.init)(jax.random.key(0, impl="rbg"), x, mask)
    changed = np.where(mask[..., None], x, np.nan)
    changed[2] += 1
    before, after = jitted(model)(variables, x, mask), jitted(model)(variables, changed, mask)
    assert gap(before[:2], after[:2]) == 0
    assert gap(before[2], after[2]) > 1e-3


def test_remat_keeps_the_gradient_and_seeds_switch_dropout_on():
    model, x = SequenceClassifier(YBMixer, 3, width=8, depth=1, dropout=0.3), normal(2, 10, 1)
    variables, seeds = jax.jit(model.init)(jax.random.key(0, impl="rbg"), x), np.uint32([1, 2])

    def gradient(model, seeds):
        return jax.jit(jax.grad(lambda v: model.apply(v, x, None, seeds).sum()))(variables)

    assert tree_gap(gradient(model.clone(remat=True), seeds), gradient(model, seeds)) < 1e-5
    assert tree_gap(gradient(model, None), gradient(model, seeds)) > 1e-2
