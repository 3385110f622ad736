"""Settings for a whole process. The command line and workers apply them; an import never does."""

import ctypes
import logging
import os
import platform
import sys
from pathlib import Path
from typing import Any

import jax
import loky
from absl import logging as absl_logging

from yb_jax.console import remark
from yb_jax.errors import UsageError
from yb_jax.files import trusted_cache

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def configure(cpu_devices: int) -> None:
    """Call before JAX's first computation. Settings in the environment take precedence."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (programs := _program_cache()):
        jax.config.update("jax_compilation_cache_dir", str(programs))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
    keep_freed_memory()
    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", cpu_devices)


def keep_freed_memory() -> None:
    """Otherwise each step's temporaries go back to the kernel and are page-faulted in again."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        mallopt(_M_ARENA_MAX, 1)


def _program_cache() -> Path | None:
    try:
        return trusted_cache("xla")
    except UsageError as error:
        remark(f"Warning: {error}, so compiled programs are not kept.")
    except OSError:
        pass  # Compiling again is only slower.
    return None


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
    """Within the process's affinity and a container's quota."""
    return loky.cpu_count()
