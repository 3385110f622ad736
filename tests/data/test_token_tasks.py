"""Each generator against a plain solver, and the windows of running text."""

import numpy as np
import pytest

from tests.data import releases
from tests.helpers import write_files
from yb_jax.data import DataConfig, load_dataset
from yb_jax.errors import UsageError
from yb_jax.training import make_config


def solve_mqar(tokens, config):
    end = 2 * config.num_items
    table = dict(zip(tokens[0:end:2], tokens[1:end:2], strict=True))
    assert sorted(filter(None, tokens[end:])) == sorted(table) and not any(tokens[end + 1 :: 2])
    assert 0 < min(table) <= max(table) < config.num_symbols // 2 <= min(table.values())
    assert len(table) == config.num_items
    return [-1] * end + [table.get(token, -1) for token in tokens[end:]]


def solve_selective_copy(tokens, config):
    data = [token for token in tokens if 0 < token < 15]
    assert tokens[-config.num_items :] == [15] * len(data)
    return [-1] * (len(tokens) - len(data)) + data


def solve_parity(tokens, config):
    assert tokens[0] == 2
    return [-1] + [sum(tokens[1 : end + 1]) % 2 for end in range(1, len(tokens))]


def generated(task, preset="quick", **changes):
    config = make_config(task, preset=preset, train_size=20, val_size=20, **changes)
    test = load_dataset(config).test
    inputs, _, labels = test.take(np.arange(len(test)))
    return config, inputs, labels


@pytest.mark.parametrize("preset", ["quick", "paper"])
@pytest.mark.parametrize("task", ["mqar", "selective_copy", "parity"])
def test_a_plain_solver_gets_every_label(task, preset):
    config, inputs, labels = generated(task, preset, test_size=100)
    solve = globals()[f"solve_{task}"]
    assert [solve(tokens, config) for tokens in inputs.tolist()] == labels.tolist()
    assert (generated(task, preset, test_size=100, data_seed=1)[1] != inputs).any()


@pytest.mark.parametrize(
    ("task", "chance"), [("mqar", 1 / 32), ("selective_copy", 1 / 14), ("parity", 0.5)]
)
def test_a_token_alone_says_nothing_of_its_label(task, chance):
    """This bounds what the control `none` can learn. Only the first bit gives its parity away."""
    _, inputs, labels = generated(task, test_size=2000)
    (x, y), (new_x, new_y) = (
        (inputs[part][labels[part] >= 0], labels[part][labels[part] >= 0])
        for part in (slice(1000), slice(1000, None))
    )
    counts = np.zeros((64, 64))
    np.add.at(counts, (x, y), 1)
    assert abs(np.mean(counts.argmax(1)[new_x] == new_y) - chance) < 0.025


def test_queries_follow_the_power_law():
    _, _, labels = generated("mqar", num_items=1, test_size=2000)
    weights = np.arange(1, 32) ** -0.99
    np.testing.assert_allclose((labels[:, 2::2] >= 0).mean(0), weights / weights.sum(), atol=0.025)


def streams(**settings):
    """Each split's bytes, put together again from its windows."""
    dataset, found = load_dataset(DataConfig(source="text", length=16, **settings)), []
    for part in (dataset.train, dataset.val, dataset.test):
        inputs, _, labels = part.take(np.argsort(part.chosen))
        assert (inputs[:, 0] == 256).all()
        assert (inputs[:, 1:] == labels[:, :-1])[labels[:, :-1] >= 0].all()
        found.append(bytes(labels[labels >= 0].tolist()))
    return found


TEXT = "".join(f"Line {n}, café.\n" for n in range(100))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_every_byte_of_a_file_is_a_label_once_in_one_split(tmp_path, encoding):
    (tmp_path / "a.txt").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    train, val, test = streams(data=str(tmp_path / "a.txt"))
    assert train + val + test == TEXT.encode() and len(val) == len(test) == len(TEXT.encode()) // 20


def test_a_folder_may_name_its_splits_and_hold_other_files(tmp_path, capsys):
    files = {"train/a.txt": b"a" * 40, "train/b.md": b"b" * 9, "valid.txt": b"vv", "test.txt": b"t"}
    write_files(tmp_path, files | {".git/x": b"no", "logo.png": b"\x89PNG\0\0\xff\0\0\1"})
    assert streams(data=str(tmp_path)) == [b"a" * 40 + b"\n\n" + b"b" * 9, b"vv", b"t"]
    assert "not text: 'logo.png'" in capsys.readouterr().err


def test_reviews_stay_whole_and_in_their_split(tmp_path):
    files = releases.imdb()
    train, val, test = streams(data_dir=str(write_files(tmp_path, files)))
    for split, text in (("train", train + b"\n\n" + val), ("test", test)):
        reviews = [
            v.strip() for k, v in files.items() if f"{split}/pos/" in k or f"{split}/neg/" in k
        ]
        assert sorted(text.split(b"\n\n")) == sorted(reviews)


@pytest.mark.parametrize(("content", "message"), [(b"short", "lower --length"), (b"", "no text")])
def test_too_little_text(tmp_path, content, message):
    with pytest.raises(UsageError, match=message):
        streams(data=str(write_files(tmp_path, {"a.txt": content}) / "a.txt"))
