"""Fitting a training step into a device's memory, by asking the compiler."""

import contextlib
import dataclasses
import math
import os
import re
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from yb_jax.data.source import Layout
from yb_jax.errors import RunError
from yb_jax.training.engine import hosts
from yb_jax.training.engine.batches import BatchShape
from yb_jax.training.engine.feeding import block_size
from yb_jax.training.engine.scoring import shape_for
from yb_jax.training.engine.step import TrainState, abstract_inputs, make_train_loop
from yb_jax.training.objectives import objective_of
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.model import build_model, for_the_engine

ADVICE = (
    "Lower --micro_batch, set --remat, use --dtype=bfloat16, or lower --length, --width or"
    " --batch_size."
)
_USABLE = 0.95  # Batches that wait their turn, and the runtime, need a little too.
_DATA_SHARE, _MOST_DATA = 1 / 16, 8 * 2**30
_held: dict[Mesh, list[float]] = {}
_freed = threading.Condition()
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class StepPlan(NamedTuple):
    """A step, and the bytes that it needs on each device. `step` is None if it was refused.

    `step` is the compiled `make_train_loop`, for blocks of `block` batches.
    """

    config: Config
    shape: BatchShape
    step: Any
    needed: float
    limit: float
    block: int = 1

    @property
    def free_bytes(self) -> float:
        """The bytes that one split's examples may take on each device."""
        spare = _USABLE * self.limit - self.needed
        return min(_DATA_SHARE * self.limit, spare / 3, _MOST_DATA)

    @property
    def fits(self) -> bool:
        return self.step is not None and self.needed <= _USABLE * self.limit

    def describe(self) -> str:
        limit = f" of {_gib(self.limit)}" if math.isfinite(self.limit) else ""
        return (
            f"micro-batches of {self.shape.micro}, {'with' if self.config.remat else 'without'}"
            f" rematerialisation: {_gib(self.needed)}{limit} GiB"
        )


def plan_step(
    config: Config, layout: Layout, masked: bool, mesh: Mesh, limit: float, state: TrainState
) -> StepPlan:
    """Compiles the trainer's step. Unless the user has chosen, it is shrunk until it fits.

    Args:
        masked: whether batches have a mask.
        limit: bytes on each device.
        state: the shapes of what is trained.
    """

    def attempt(config: Config) -> StepPlan:
        shape = shape_for(config, layout, mesh)
        model = for_the_engine(build_model(config, layout), config)
        loop = make_train_loop(model, objective_of(layout), mesh, shape.micro, **compiling(config))
        block = max(block_size(layout, shape), config.steps_per_call)
        inputs = abstract_inputs(state, mesh, layout, block, shape.padded, masked or shape.filled)
        try:
            compiled = loop.lower(*inputs).compile()
        except jax.errors.JaxRuntimeError as error:
            if not is_out_of_memory(error):
                raise
            return StepPlan(config, shape, None, _refused_bytes(str(error)) or 2 * limit, limit)
        return StepPlan(config, shape, compiled, planned_bytes(compiled), limit, block)

    return shrink_to_fit(attempt, config) if config.plans_memory else attempt(config)


def compiling(config: Config) -> dict[str, Any]:
    """Keywords for `jax.jit`. Unlike `XLA_FLAGS`, they reach a process that has started JAX."""
    # Without the second, an embedding's gradient would be a loop over the tokens.
    names = "xla_gpu_exclude_nondeterministic_ops", "xla_gpu_enable_scatter_determinism_expander"
    return {"compiler_options": dict.fromkeys(names, True)} if config.deterministic else {}


@contextlib.contextmanager
def reserved(mesh: Mesh, size: float, limit: float, poll: Callable[[], None]) -> Iterator[None]:
    """Waits until `size` bytes fit beside the runs that this process has on the same devices.

    Each run is planned as if it were alone, so that sharing a device changes no result.
    """
    with _freed:
        while (held := _held.setdefault(mesh, [])) and sum(held) + size > _USABLE * limit:
            _freed.wait(0.5)
            poll()
        held.append(size)
    try:
        yield
    finally:
        with _freed:
            held.remove(size)
            _freed.notify_all()


def shrink_to_fit(attempt: Callable[[Config], StepPlan], config: Config) -> StepPlan:
    """Micro-batches cost no extra arithmetic, so they come first, unless batch norm needs all."""
    plan = attempt(config)
    while not plan.fits:
        micro = plan.shape.micro
        if not config.remat and (plan.shape.whole or micro == 1):
            config = dataclasses.replace(config, remat=True)
        elif micro > 1:
            # Compiling is slow, so aim straight at a size that should fit and needs no filling.
            most = min(micro - 1, max(1, int(micro * _USABLE * plan.limit / plan.needed)))
            size = max(n for n in range(1, most + 1) if micro % n == 0)
            config = dataclasses.replace(config, micro_batch=size)
        else:
            break
        plan = attempt(config)
    return plan


def require_fit(plan: StepPlan) -> None:
    """A size that the user chose is tried even above the limit, if the compiler accepts it."""
    if plan.step is None or (not plan.fits and plan.config.remat and plan.shape.micro == 1):
        raise RunError(f"A training step does not fit the device, in {plan.describe()}. {ADVICE}")


def planned_bytes(compiled: Any) -> int:
    found = compiled.memory_analysis()
    if found is None:
        return 0
    shared = found.alias_size_in_bytes  # The new state takes the old one's place.
    return (
        found.temp_size_in_bytes
        + found.argument_size_in_bytes
        + found.output_size_in_bytes
        - shared
    )


def device_limit(processes: int = 1) -> float:
    """The bytes of the smallest device. The CPU devices of all `processes` share the host's."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    limit = statistics.get("bytes_limit") or _host_bytes() / (processes * jax.local_device_count())
    mebibytes = -hosts.largest(-int(min(limit / 2**20, 2**30)))[0]
    return mebibytes * 2**20 if mebibytes < 2**30 else math.inf


def is_out_of_memory(error: BaseException) -> bool:
    from_xla = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    spoken = re.search("RESOURCE_EXHAUSTED|Out of memory allocating", str(error))
    return isinstance(error, MemoryError) or (from_xla and spoken is not None)


def _host_bytes() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([total, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Of the process's own group and of each above it, in either version. Slurm nests them."""
    entries = re.findall(r"(?m)^\d+:([^:]*):/(.*)$", _text_of(_MEMBERSHIP))
    for controllers, group in entries or [("", "")]:
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for level in (Path(group), *Path(group).parents):
                if (limit := _text_of(_CGROUPS / controllers / level / name).strip()).isdecimal():
                    yield int(limit)


def _text_of(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text()
    return ""


def _refused_bytes(message: str) -> float | None:
    """A TPU's compiler says how much it would have needed."""
    found = re.search(r"(?:Used|temporaries \()\s*([\d.]+)G", message)
    return float(found[1]) * 2**30 if found else None


def _gib(size: float) -> str:
    return f"{size / 2**30:.2f}"
