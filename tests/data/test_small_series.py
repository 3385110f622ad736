"""Differences as channels, and warping."""

import numpy as np
import pytest

from tests.helpers import gap, normal
from yb_jax.data import DataConfig, load_dataset


@pytest.fixture
def train(tmp_path):
    x, lengths = normal(40, 30, 2).cumsum(1), 10 + np.arange(40) % 21
    np.savez(tmp_path / "a.npz", x=x, y=np.arange(40) % 2, lengths=lengths)
    return load_dataset(DataConfig(data=str(tmp_path / "a.npz"), differences=2)).train


def test_differences_have_unit_size_and_stop_at_a_series_ends(train):
    inputs, mask, _ = train.take(np.arange(len(train)))
    assert inputs.shape[1:] == train.preprocessing.layout.inputs(1)[0][1:] == (30, 6)
    assert gap(np.square(inputs[mask]).mean(0), 1) < 1e-4 and not inputs[~mask].any()
    series, scales = inputs[0, mask[0]], train.preprocessing.difference_scales
    for order in (1, 2):
        columns = slice(2 * order, 2 * order + 2)
        found = series[:, columns] * scales[2 * order - 2 : 2 * order]
        assert gap(found[order:], np.diff(series[:, :2], order, axis=0)) < 1e-5
        assert not found[:order].any()


def test_warping_follows_the_seeds_and_spares_half_the_series_and_all_padding(train):
    indices, seeds = np.arange(len(train)), np.arange(len(train), dtype=np.uint32)
    plain, mask, _ = train.take(indices)
    warped, same_mask, _ = train.take(indices, 0.2, seeds)
    assert 0.25 < (warped == plain).all((1, 2)).mean() < 0.75
    assert (same_mask == mask).all() and not warped[~mask].any()
    assert gap(train.take(indices[::-1], 0.2, seeds[::-1])[0][::-1], warped) == 0
    assert np.corrcoef(warped[mask][:, 0], plain[mask][:, 0])[0, 1] > 0.9
