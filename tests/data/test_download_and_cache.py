import concurrent.futures
import contextlib
import functools
import hashlib
import http.server
import threading
from pathlib import Path

import numpy as np
import pytest

from tests.data import releases
from tests.helpers import write_files
from yb_jax.data import DataConfig, cache, load_dataset
from yb_jax.data.builtin import download
from yb_jax.data.source import Example, Layout, Source
from yb_jax.errors import MissingDataError, UsageError


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("YB_JAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(download, "_RETRY", download._RETRY.new(total=2, backoff_factor=0.001))


@pytest.fixture
def server(tmp_path, monkeypatch):
    folder = write_files(tmp_path / "served", releases.mnist())
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        remotes = [
            download.Remote(
                f"http://127.0.0.1:{running.server_port}/{name}",
                len(b),
                hashlib.sha256(b).hexdigest(),
                name,
            )
            for name, b in releases.mnist().items()
        ]
        monkeypatch.setattr(download, "remotes", lambda dataset: remotes)
        yield running
        running.shutdown()


@pytest.mark.parametrize(
    ("name", "count", "digest"),
    [("mnist", 4, "8d422c7b"), ("cifar10", 1, "c4a38c50"), ("imdb_reviews", 1, "c40f74a1")],
)
def test_tfds_holds_the_urls_and_checksums(name, count, digest):
    remotes = download.remotes(name)
    assert len(remotes) == count and remotes[0].sha256.startswith(digest)


def test_a_download_is_used_and_kept(server, tmp_path):
    first = load_dataset(DataConfig(source="mnist"))
    for file in (tmp_path / "served").iterdir():
        file.unlink()
    assert len(first.test) == 10
    assert load_dataset(DataConfig(source="mnist")).fingerprint == first.fingerprint


def test_a_bad_checksum_leaves_nothing(server, tmp_path):
    (tmp_path / "served/train-images-idx3-ubyte.gz").write_bytes(b"other")
    with pytest.raises(UsageError, match=r"train-images.* failed its checksum"):
        download.download("mnist")
    assert not list((tmp_path / "cache/downloads/mnist").iterdir())


def test_offline_names_the_files_and_where_to_put_them(server, tmp_path):
    server.shutdown()
    server.server_close()
    with pytest.raises(MissingDataError) as error:
        download.download("mnist")
    assert all(
        word in str(error.value)
        for word in [*releases.mnist(), str(tmp_path / "cache"), "DATA_DIR"]
    )


CONTENT = np.random.RandomState(0).bytes(200_000)


@contextlib.contextmanager
def flaky(monkeypatch, script, ranges=True):
    """Answers each request as `script` says: a status, or a number of bytes before a cut."""
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            start = int(self.headers.get("Range", "bytes=0-")[6:-1])
            action = script.pop(0) if script else len(CONTENT)
            asked.append(start)
            start *= ranges
            self.send_response(503 if action == "busy" else 206 if start else 200)
            self.send_header("Content-Length", 0 if action == "busy" else len(CONTENT) - start)
            self.end_headers()
            self.wfile.write(b"" if action == "busy" else CONTENT[start : start + action])

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        url, digest = f"http://127.0.0.1:{running.server_port}/f", hashlib.sha256(CONTENT)
        remote = download.Remote(url, len(CONTENT), digest.hexdigest(), "f")
        monkeypatch.setattr(download, "remotes", lambda dataset: [remote])
        try:
            yield asked
        finally:
            running.shutdown()


@pytest.mark.parametrize("ranges", [True, False])
def test_a_busy_server_and_cut_transfers_are_retried_and_resumed(monkeypatch, ranges):
    with flaky(monkeypatch, ["busy", 2**15, 2**16, "busy"], ranges) as asked:
        assert Path(download.download("any"), "f").read_bytes() == CONTENT
    assert asked[:3] == [0, 0, 2**15] and asked[-1] == 2**16 + 2**15 * ranges


def test_a_cut_is_not_called_a_bad_checksum_and_a_later_call_goes_on(monkeypatch):
    with flaky(monkeypatch, [2**15, 0, 0]) as asked:
        with pytest.raises(MissingDataError, match="cut at 32,768 of 200,000 bytes"):
            download.download("any")
        assert Path(download.download("any"), "f").read_bytes() == CONTENT
    assert asked[-1] == 2**15


def test_the_cache_is_private(tmp_path):
    cache.cached(counting_source([]))
    assert [(tmp_path / name).stat().st_mode & 0o777 for name in ("cache", "cache/data")] == [
        0o700
    ] * 2


def counting_source(reads, fail=False):
    def examples():
        reads.append(1)
        for n in range(2000):
            yield Example((np.full(3, n % 256),), n % 2, None)
        if fail:
            raise OSError("Cut short.")

    return Source([], "test", lambda: (Layout("", "pixels", 3, ("a", "b")), examples()))


def test_concurrent_loaders_fill_the_cache_once():
    reads = []
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        corpora = list(pool.map(cache.cached, [counting_source(reads)] * 4))
    assert len(reads) == 1 and all(corpus.rows[-1, 0, 0] == 1999 % 256 for corpus in corpora)


def test_an_unfinished_or_damaged_cache_is_rebuilt(tmp_path):
    reads = []
    with pytest.raises(OSError, match="Cut short"):
        cache.cached(counting_source(reads, fail=True))
    cache.cached(counting_source(reads))
    next(tmp_path.rglob("rows.bin")).write_bytes(b"short")
    assert len(cache.cached(counting_source(reads)).rows) == 2000 and len(reads) == 3
