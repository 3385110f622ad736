"""The tasks that follow a state: their data, the growing prefix, and scores at other lengths."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pytest

from tests.helpers import TINY
from yb_jax.data import load_dataset
from yb_jax.training import make_config, train
from yb_jax.training.engine import extrapolation, hosts
from yb_jax.training.engine.batches import batch_shape, grown, training_indices
from yb_jax.training.engine.feeding import Feeder


def examples(task, **settings):
    return load_dataset(make_config(task, "none", **TINY | settings)).train


@pytest.mark.parametrize("starts", [False, True])
@pytest.mark.parametrize(("task", "order"), [("group_a5", 60), ("group_s5", 120)])
def test_a_label_is_the_product_of_the_permutation_matrices_so_far(task, order, starts):
    matrices = [np.eye(5)[:, list(p)] for p in itertools.permutations(range(5))]
    matrices = [m for m in matrices if order == 120 or np.linalg.det(m) > 0]
    tokens, _, labels = examples(task, train_size=200, start_token=starts).take(np.arange(200))
    assert (tokens[:, :starts] == order).all() and (labels[:, :starts] == -1).all()
    tokens, labels = tokens[:, starts:], labels[:, starts:]
    assert set(tokens.ravel()) == set(range(order))
    for word, products in zip(tokens[:9], labels, strict=False):
        product, reverse = np.eye(5), np.eye(5)
        for token, label in zip(word, products, strict=True):
            product, reverse = matrices[token] @ product, reverse @ matrices[token]
            assert (product == matrices[label]).all()
    assert (product != reverse).any()


@pytest.mark.parametrize("share", [0.1, 0.8])
def test_a_read_is_labelled_with_the_last_bit_written(share):
    tokens, _, labels = examples("flip_flop", length=128, ignore_share=share).take(np.arange(64))
    assert abs((tokens[:, 2:-2:2] == 4).mean() - share) < 0.03 and (labels[:, 1::2] == -1).all()
    written = None
    for row, wanted in zip(tokens, labels, strict=True):
        for order, bit, label in zip(row[::2], row[1::2], wanted[::2], strict=True):
            if order == 2:
                written = bit
            assert (label, bit) == ((written, written) if order == 3 else (-1, bit))


@pytest.mark.parametrize("room", [0, 10**6])
def test_the_scored_prefix_grows_geometrically_and_counts_labels(room):
    shape, data = batch_shape(4, 4, 16, 8), examples("parity")

    def picks(steps):
        return grown(training_indices(len(data), shape, 0, steps), steps, 3, 16)

    (block,) = Feeder(data, shape, hosts.make_mesh(), 5, room).blocks(picks, range(5))
    labels, whole = np.asarray(block.labels), data.take(picks(range(5)).indices[:, 0])[2]
    assert (labels >= 0).sum(-1)[:, 0].tolist() == [2, 4, 8, 15, 15]
    assert (labels[0, 0, :3] == whole[0, :3]).all() and (labels[4, 0] == whole[4]).all()


@dataclasses.dataclass(frozen=True)
class Counter:
    """It knows the parity of the first `reach` tokens, and then always answers 0."""

    reach: int

    def init_state(self, batch, max_length):
        return jnp.zeros((*batch, 1), int), 0

    def apply(self, variables, tokens, state, method):
        sums = state[0] + (tokens % 2).cumsum(1)
        is_known = state[1] + jnp.arange(tokens.shape[1])[None] < self.reach
        guesses = jnp.stack([0 * sums, is_known * (sums % 2)], -1)
        return guesses, (sums[:, -1:], state[1] + tokens.shape[1])


@pytest.mark.parametrize(
    ("reach", "held", "last"), [(60, 32, 256), (1000, 512, 1024), (9999, 2048, 2048)]
)
def test_the_last_tokens_before_each_length_decide_how_far_a_model_holds(reach, held, last):
    config = make_config("parity", "none", **TINY | {"test_size": 70}, longest=2048)
    found = extrapolation.extrapolate(
        Counter(reach), {}, config, load_dataset(config), lambda: None
    )
    assert (found["test_held_length"], int([*found["test_lengths"]][-1])) == (held, last)
    assert (found["val_far_accuracy"] == 1) == (found["test_far_accuracy"] == 1) == (reach > 60)


@pytest.mark.slow
def test_a_trial_sees_no_test_sequence_and_a_mixer_that_cannot_stream_is_scored(tmp_path):
    result = train(make_config("group_a5", "fnet", **TINY, trial=True), tmp_path)
    assert 0 <= result["val_far_accuracy"] < 0.2 and not [k for k in result if k.startswith("test")]
