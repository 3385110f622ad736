"""Builds the C++ kernels on first use, with the system's compiler, into the private cache."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import threading
from pathlib import Path

import filelock
import jax
import jaxlib

from yb_jax import files
from yb_jax.console import log_once
from yb_jax.errors import UsageError

KERNELS = ("memory", "convolution", "norm", "angles", "frame", "attention", "block", "ring")
_ROOT = Path(__file__).parents[1]
_SOURCES = (
    "native/vectors.h",
    "native/tiles.h",
    "memory/kernel.cc",
    "native/convolution.cc",
    "native/norms.cc",
    "native/frames.cc",
    "native/attention.cc",
    "native/block.cc",
    "native/ring.cc",
)
_FLAGS = ("-std=c++17", "-O3", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC")
_BUILD_SECONDS = 900  # With the sanitisers, a slow core takes minutes.
_guard = threading.Lock()


class BuildError(Exception):
    """The kernels cannot be had here."""


def is_available() -> bool:
    """Whether the kernels are wanted and loaded. If they cannot be built, it says so once."""
    if (wanted := os.environ.get("YB_JAX_NATIVE") or "1") not in ("0", "1"):
        raise UsageError(f"YB_JAX_NATIVE is {wanted!r}. Set it to 0 or 1.")
    with _guard:
        return wanted == "1" and _load()


def command(target: Path, *more: str) -> list[str]:
    """Compiles `program()` from standard input. `CXX` names the compiler, and may add flags."""
    named = shlex.split(os.environ.get("CXX", ""))
    compiler = named[:1] or ["c++", "g++", "clang++"]
    if not (found := next(filter(None, map(shutil.which, compiler)), None)):
        raise BuildError(f"no C++ compiler was found as {' or '.join(compiler)}")
    tuned = "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native"
    headers = ["-I", str(_ROOT), "-isystem", jax.ffi.include_dir()]
    return [found, *_FLAGS, tuned, *named[1:], *more, *headers, "-xc++", "-", "-o", str(target)]


def program() -> str:
    """All the kernels as one unit, so that XLA's header is compiled once."""
    return "".join(f'#include "{name}"\n' for name in _SOURCES)


def built() -> Path:
    """The library for this source, jaxlib and processor. Of several processes, one builds it."""
    sources = [(_ROOT / name).read_bytes() for name in _SOURCES]
    identity = (sources, _FLAGS, os.environ.get("CXX"), jaxlib.__version__, processor())
    folder = files.trusted_cache("native")
    library = folder / f"{hashlib.sha256(repr(identity).encode()).hexdigest()[:24]}.so"
    with filelock.FileLock(library.with_suffix(".lock")):
        if not _is_whole(library):
            partial = library.with_suffix(".partial")
            try:
                _compile(partial)
                files.write_text(library.with_suffix(".sha256"), _digest(partial))
                partial.replace(library)
            finally:
                partial.unlink(missing_ok=True)
    return library


@functools.cache
def _load() -> bool:
    try:
        library = ctypes.CDLL(str(built()))
    except (BuildError, OSError, UsageError, subprocess.TimeoutExpired) as error:
        is_the_cache = isinstance(error, OSError | UsageError)
        fix = "Set YB_JAX_CACHE to a folder of yours" if is_the_cache else "Install g++ or clang++"
        log_once(
            f"The native CPU kernel is not in use ({str(error).rstrip('.')}), so some mixers run"
            f" more slowly. {fix}, or set YB_JAX_NATIVE=0 to hide this note."
        )
        return False
    both_ways = (f"yb_jax_{kernel}_{way}" for kernel in KERNELS for way in ("forward", "backward"))
    for name in (*both_ways, "yb_jax_moments_forward"):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
    return True


def _compile(target: Path) -> None:
    done = subprocess.run(
        command(target), input=program(), capture_output=True, text=True, timeout=_BUILD_SECONDS
    )
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"status {done.returncode}"]
        raise BuildError(f"its build failed: {next((s for s in lines if 'error' in s), lines[-1])}")


def _digest(library: Path) -> str:
    return hashlib.sha256(library.read_bytes()).hexdigest()


def _is_whole(library: Path) -> bool:
    """Loading a library that was cut short would crash the process."""
    with contextlib.suppress(OSError):
        return library.with_suffix(".sha256").read_bytes().decode("latin-1") == _digest(library)
    return False


def processor() -> list[str]:
    """Its features, since the hosts that share a home folder may differ. Failing that, the host."""
    with contextlib.suppress(OSError):
        text = Path("/proc/cpuinfo").read_text()
        if found := re.search(r"(?m)^(?:flags|Features)\s*:(.*)", text):
            return [platform.machine(), *platform.libc_ver(), *sorted(found[1].split())]
    return [platform.machine(), platform.node()]
