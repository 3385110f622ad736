import os

import pytest

from yb_jax.files import atomic_write, files_named, write_text


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    path = tmp_path / "labels.csv"
    write_text(path, "old")
    with pytest.raises(OSError, match="full"), atomic_write(path) as file:
        file.write(b"half")
        raise OSError("full")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_is_written_through(tmp_path):
    target, link = tmp_path / "labels.csv", tmp_path / "link.csv"
    target.write_text("old")
    link.symlink_to(target)
    write_text(link, "new")
    assert link.is_symlink()
    assert target.read_text() == "new"


def test_a_search_bears_a_folder_that_vanishes(tmp_path, monkeypatch):
    for name in ("b/seed0", "a/seed0", "a/seed0/checkpoints/1"):
        (tmp_path / name).mkdir(parents=True)
    wanted = [tmp_path / name / "seed0/result.json" for name in "ab"]
    for path in wanted:
        path.touch()
    scan = os.scandir

    def removing_first(path):
        if os.path.basename(path) == "1":
            os.rmdir(path)
        return scan(path)

    monkeypatch.setattr(os, "scandir", removing_first)
    assert files_named("result.json", tmp_path) == wanted
    assert not (tmp_path / "a/seed0/checkpoints/1").exists()
