"""Process-wide settings. The command line applies them; importing the library never does."""

import ctypes
import logging
import os
import platform
import sys
from typing import Any

import jax
from absl import logging as absl_logging

from yb_jax.errors import UsageError
from yb_jax.files import cache_root

_MAX_CPU_DEVICES = 8  # Beyond this a small batch runs out, and each device uses more threads.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def configure_process() -> None:
    """Call before JAX's first computation. Settings in the environment take precedence."""
    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and "JAX_NUM_CPU_DEVICES" not in os.environ:
        # Most operations of a micro-batch are too small for XLA to spread over the cores.
        jax.config.update("jax_num_cpu_devices", min(usable_cores(), _MAX_CPU_DEVICES))
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(cache_root() / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
    if platform.libc_ver()[0] == "glibc":
        # Otherwise each step's temporaries go back to the kernel and are page-faulted in again.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        mallopt(_M_ARENA_MAX, 1)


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
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def join_processes(detect: bool, coordinator: str, count: int | None, index: int | None) -> None:
    """Joins a multi-host run: one that JAX detects (a TPU pod, Slurm), or one given by address."""
    given = [bool(coordinator), count is not None, index is not None]
    if any(given):
        if not all(given) or not 0 <= (index or 0) < (count or 0):
            raise UsageError(
                "Give all of --coordinator=HOST:PORT, --num_processes=N and --process_id below N."
            )
        host = coordinator.rpartition(":")[0]
        jax.distributed.initialize(
            coordinator,
            count,
            index,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator if host in ("127.0.0.1", "localhost") else None,
        )
    elif detect:
        try:
            jax.distributed.initialize()
        except ValueError:
            raise UsageError(
                "JAX found no TPU pod or Slurm job. Give --coordinator instead."
            ) from None
