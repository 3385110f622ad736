"""Process-wide settings. The command line applies them; importing the library never does."""

import ctypes
import logging
import os
import platform
import socket
import sys
from pathlib import Path
from typing import Any

import jax
from absl import logging as absl_logging

from yb_jax.console import say
from yb_jax.errors import UsageError
from yb_jax.files import private_cache

_MAX_CPU_DEVICES = 8  # Beyond this a small batch runs out, and each device uses more threads.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def configure_process() -> None:
    """Call before JAX's first computation. Settings in the environment take precedence."""
    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and "JAX_NUM_CPU_DEVICES" not in os.environ:
        # Most operations of a micro-batch are too small for XLA to spread over the cores.
        jax.config.update("jax_num_cpu_devices", min(usable_cores(), _MAX_CPU_DEVICES))
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (programs := _program_cache()):
        jax.config.update("jax_compilation_cache_dir", str(programs))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
    keep_freed_memory()


def keep_freed_memory() -> None:
    """Otherwise each step's temporaries go back to the kernel and are page-faulted in again."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        mallopt(_M_ARENA_MAX, 1)


def _program_cache() -> Path | None:
    """Whoever can write compiled programs there can run code as this user."""
    try:
        folder = private_cache("xla")
        if not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid():
            folder.chmod(0o700)
            return folder
    except OSError:
        return None  # Compiling again is only slower.
    say(f"Warning: {folder} belongs to another user, so compiled programs are not kept.")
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
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def join_processes(
    detect: bool,
    coordinator: str,
    count: int | None,
    index: int | None,
    devices: list[int] | None = None,
) -> None:
    """Joins a multi-host run: one that JAX detects (a TPU pod, Slurm), or one given by address.

    `devices` are this process's GPUs. By default the processes of a node divide them evenly.
    """
    # JAX would otherwise take SIGTERM for a notice of pre-emption, and carry on.
    jax.config.update("jax_enable_preemption_service", False)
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
            local_device_ids=devices,
        )
        if devices is None:
            _divide_gpus(index or 0, count or 0)
    elif detect:
        try:
            jax.distributed.initialize(local_device_ids=devices)
        except ValueError:
            raise UsageError(
                "JAX found no TPU pod or Slurm job. Give --coordinator instead."
            ) from None


def share_of_gpus(hosts: list[str], index: int, gpus: int) -> list[int] | None:
    """The GPUs of process `index`, given every process's host. None if it may take them all."""
    neighbours = [number for number, host in enumerate(hosts) if host == hosts[index]]
    if len(neighbours) == 1 or gpus < 2:
        return None
    if gpus % len(neighbours):
        raise UsageError(
            f"{len(neighbours)} processes cannot divide the {gpus} GPUs of {hosts[index]} evenly."
            " Give each its own with --local_device_ids."
        )
    each = gpus // len(neighbours)
    return [each * neighbours.index(index) + number for number in range(each)]


def _divide_gpus(index: int, count: int) -> None:
    """Must come before JAX starts a back end, so the hosts' names go through the coordinator."""
    from jax._src import distributed

    client: Any = distributed.global_state.client
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    # Processes that were each given their own GPUs are no neighbours.
    client.key_value_set(f"yb_jax/host/{index}", f"{socket.gethostname()} {visible or ''}".strip())
    hosts = [client.blocking_key_value_get(f"yb_jax/host/{n}", 300_000) for n in range(count)]
    gpus = len(visible.split(",")) if visible else len(list(Path("/dev").glob("nvidia[0-9]*")))
    if (share := share_of_gpus(hosts, index, gpus)) is not None:
        jax.config.update("jax_cuda_visible_devices", ",".join(map(str, share)))
