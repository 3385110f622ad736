"""The command line's process: its devices, and the other hosts that it joins."""

import os
import socket
from pathlib import Path
from typing import Any

import jax

from yb_jax import runtime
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
