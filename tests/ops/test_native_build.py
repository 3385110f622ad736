"""Building the kernels, with stand-ins for the compiler."""

import concurrent.futures
import functools

import jax
import pytest

from tests.helpers import gap, normal
from yb_jax import ops
from yb_jax.errors import UsageError
from yb_jax.ops.native import build


@pytest.fixture(autouse=True)
def afresh(tmp_path, monkeypatch):
    monkeypatch.setenv("YB_JAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(build, "_load", functools.cache(build._load.__wrapped__))


def compiler(tmp_path, monkeypatch, body):
    (script := tmp_path / "compiler").write_text(f"#!/bin/sh\nfor target; do :; done\n{body}\n")
    script.chmod(0o700)
    monkeypatch.setenv("CXX", str(script))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (None, "no C++ compiler"),
        ("echo 'error: no' >&2; exit 1", "error: no"),
        ('echo > "$target"', ".so"),
    ],
)
def test_without_a_kernel_there_is_one_note_and_the_jax_path(
    tmp_path, monkeypatch, capsys, body, cause
):
    if body is None:
        monkeypatch.delenv("CXX", raising=False)
        monkeypatch.setenv("PATH", str(tmp_path))
    else:
        compiler(tmp_path, monkeypatch, body)
    key, value = normal(2, 9, 3)
    for _ in range(2):
        found = jax.jit(lambda k, v: ops.keyed_sweep(k, v, backend="native")[0])(key, value)
    assert gap(found, ops.keyed_sweep(key, value)[0]) < 1e-5
    said = capsys.readouterr().err
    assert said.count("\n") == 1 and cause in said and "YB_JAX_NATIVE=0" in said


def test_the_environment_turns_it_off_in_silence(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("YB_JAX_NATIVE", "0")
    assert not build.is_available() and not capsys.readouterr().err and not [*tmp_path.iterdir()]
    monkeypatch.setenv("YB_JAX_NATIVE", "no")
    with pytest.raises(UsageError, match="0 or 1"):
        build.is_available()


def test_one_of_many_builds_it_and_damage_or_another_machine_builds_it_again(tmp_path, monkeypatch):
    compiler(tmp_path, monkeypatch, f'sleep 0.2; echo >> "{tmp_path}/count"; echo code > "$target"')
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        (library,) = set(pool.map(lambda _: build.built(), range(4)))
    assert len((tmp_path / "count").read_text()) == 1
    assert library.parent.stat().st_mode & 0o077 == 0
    library.write_text("co")
    assert build.built().read_text() == "code\n"
    monkeypatch.setattr(build, "processor", lambda: ["sse2"])
    elsewhere = build.built()
    monkeypatch.setattr(build.jaxlib, "__version__", "99")
    assert len({library, elsewhere, build.built()}) == 3
