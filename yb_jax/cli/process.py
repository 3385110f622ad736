"""The command line's process: its devices, and the other hosts that it joins."""

import importlib
import os
import socket
from pathlib import Path
from typing import Any

import jax

from yb_jax import runtime
from yb_jax.console import say
from yb_jax.errors import UsageError

_MAX_CPU_DEVICES = 8  # Beyond this a small batch runs out, and each device uses more threads.


def configure_process() -> None:
    """A device for each core: most operations are too small for XLA to spread over the cores."""
    runtime.configure(min(runtime.usable_cores(), _MAX_CPU_DEVICES))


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
    if devices is not None and not (detect or coordinator):
        raise UsageError("--local_device_ids is for a run on several hosts. Add --distributed.")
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
    elif detect:
        try:
            jax.distributed.initialize(local_device_ids=devices)
        except ValueError:
            raise UsageError(
                "JAX found no TPU pod or Slurm job. Give --coordinator instead."
            ) from None
    else:
        return
    if devices is None and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        _divide_gpus()
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # Only process 0 writes it. Where homes are not shared, that one alone would then skip a
        # compilation, in whose autotuning the others wait for it.
        jax.config.update("jax_enable_compilation_cache", False)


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


def _divide_gpus() -> None:
    """Must come before JAX starts a back end. Under Slurm, JAX has given each process one GPU."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = len(visible.split(",")) if visible else len(list(Path("/dev").glob("nvidia[0-9]*")))
    # Processes that were each given their own GPUs are no neighbours, whatever their numbers.
    own = str(os.getpid()) if os.environ.get("SLURM_GPUS_PER_TASK") else visible or ""
    if found := _exchange(f"{socket.gethostname()} {own}".strip()):
        share = share_of_gpus(*found, gpus)
        if gpus:
            jax.config.update("jax_cuda_visible_devices", ",".join(map(str, share or [])) or "all")
    elif gpus > 1:
        say("Warning: with this JAX, yb-jax cannot divide the GPUs. Give --local_device_ids.")


def _exchange(name: str) -> tuple[list[str], int] | None:
    """Every process's `name`, and this one's index. JAX has no public way before a back end."""
    try:
        state: Any = importlib.import_module("jax._src.distributed").global_state
        index, count, client = state.process_id, state.num_processes, state.client
        put, get = client.key_value_set, client.blocking_key_value_get
    except (ImportError, AttributeError):
        return None
    put(f"yb_jax/host/{index}", name)
    return [get(f"yb_jax/host/{number}", 300_000) for number in range(count)], index
