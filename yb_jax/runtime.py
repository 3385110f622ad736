"""Settings for a whole process. The command line and workers apply them; an import never does."""

import contextlib
import ctypes
import importlib.util
import logging
import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from absl import logging as absl_logging

from yb_jax.console import log_once
from yb_jax.errors import UsageError
from yb_jax.files import trusted_cache

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_WRITING_SECONDS, _ZSTANDARD = 60, b"\x28\xb5\x2f\xfd"
_ARITHMETIC = (
    *("enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"),
    *("debug_nans", "numpy_rank_promotion"),
)


def configure(cpu_devices: int) -> None:
    """Call before JAX's first computation. Settings in the environment take precedence."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (programs := _program_cache()):
        jax.config.update("jax_compilation_cache_dir", str(programs))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
    if wants_allocator_settings():
        keep_freed_memory()
    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", cpu_devices)


def wants_allocator_settings() -> bool:
    """Unless `YB_JAX_ALLOCATOR` is 0 or 1: only where JAX will compute on the CPU.

    That must be known before JAX starts its threads, so it goes by the plug-ins that are installed.
    """
    if (asked := os.environ.get("YB_JAX_ALLOCATOR", "")) in ("0", "1"):
        return asked == "1"
    if asked:
        log_once(f"Warning: YB_JAX_ALLOCATOR is {asked!r}, which means nothing. Set it to 0 or 1.")
    plugged = any(map(importlib.util.find_spec, ("libtpu", "jax_plugins")))
    return not plugged or os.environ.get("JAX_PLATFORMS", "").split(",")[0] == "cpu"


def keep_freed_memory() -> None:
    """Otherwise each step's temporaries go back to the kernel and are page-faulted in again."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        mallopt(_M_ARENA_MAX, 1)


def _program_cache() -> Path | None:
    try:
        return _without_cut_entries(trusted_cache("xla"))
    except UsageError as error:
        log_once(f"Warning: {error}, so compiled programs are not kept.")
    except OSError:
        pass  # Compiling again is only slower.
    return None


def _without_cut_entries(folder: Path) -> Path:
    """JAX writes an entry in place, and never replaces one that a kill has cut short."""
    stamp = folder / ".checked"
    checked = stamp.stat().st_mtime - _WRITING_SECONDS if stamp.exists() else 0
    stamp.touch()
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):
            if entry.stat().st_mtime >= checked and not _is_whole(entry.read_bytes()):
                entry.unlink()
    return folder


def _is_whole(entry: bytes) -> bool:
    """JAX compresses with Zstandard where Python or a package has it, and otherwise with zlib."""
    for name in ("compression.zstd", "zstandard") if entry.startswith(_ZSTANDARD) else ("zlib",):
        with contextlib.suppress(Exception):  # Each has errors of its own, or is missing.
            return bool(importlib.import_module(name).decompress(entry))
    return False


def quiet_libraries() -> None:
    """Orbax narrates every save, and its threads each repeat a failure that we report once."""
    absl_logging.set_verbosity(absl_logging.ERROR)
    logging.getLogger("absl").addFilter(lambda record: "orbax" not in record.pathname)
    logging.getLogger("asyncio").disabled = True
    report = sys.unraisablehook

    def unless_abandoned(unraisable: Any) -> None:
        # Writes that were under way when a save failed find their event loop gone.
        if str(unraisable.exc_value) != "Event loop is closed":
            report(unraisable)

    sys.unraisablehook = unless_abandoned


def usable_cores() -> int:
    """Within the process's affinity and, where loky is there to read it, a container's quota."""
    if importlib.util.find_spec("loky"):
        return importlib.import_module("loky").cpu_count()
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def arithmetic() -> dict[str, Any]:
    """What `with jax.default_matmul_precision(...)` and its like have set for this thread."""
    return {name: jax.config.values[f"jax_{name}"] for name in _ARITHMETIC}


@contextlib.contextmanager
def computing_with(settings: dict[str, Any]) -> Iterator[None]:
    """Applies another thread's or another process's `arithmetic`."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        yield
