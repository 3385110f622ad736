"""The trainer's own planner and step, compiled for a chip that is only described."""

import importlib.util
import re
import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from yb_jax.cli import flags
from yb_jax.cli.flags import Flag
from yb_jax.comparison.plan.cells import cell_name
from yb_jax.comparison.plan.planning import Request, requested
from yb_jax.console import say
from yb_jax.data.registry import layout_of
from yb_jax.data.source import CLASSIFICATION
from yb_jax.errors import UsageError
from yb_jax.escaping import markdown_table
from yb_jax.ops.platform import compiling_for
from yb_jax.training.engine import memory
from yb_jax.training.engine.programs import Programs
from yb_jax.training.engine.step import AXIS
from yb_jax.training.settings.config import FIELDS, Config
from yb_jax.training.settings.mixers import parse_options, short_name
from yb_jax.training.settings.recipes import task_names

CHIP_BYTES = 15.75 * 2**30
_HEADER = ["task", "preset", "mixer", "micro-batch", "remat", "GiB of 15.75", "GB moved", "Mcycles"]
_FLAGS = [
    Flag("mixers", str, "Default: those of a sweep."),
    Flag("option", list, "A mixer's option, as in a sweep."),
    *flags.config_flags(name for name in FIELDS if name not in ("mixer", "options")),
]


def chip() -> Mesh:
    if not importlib.util.find_spec("libtpu"):
        raise UsageError(f'The TPU compiler is missing: pip install "jax[tpu]=={jax.__version__}".')
    from jax.experimental import topologies

    topology = topologies.get_topology_desc(
        platform="tpu",
        topology_name="v5e:1x1",
        chip_config_name="default",
        chips_per_host_bounds=(1, 1, 1),
        num_slices=1,
    )
    return Mesh(np.array(topology.devices), (AXIS,))


def planned(config: Config, mesh: Mesh, limit: float = CHIP_BYTES) -> memory.StepPlan:
    layout = layout_of(config)
    varies = layout.objective == CLASSIFICATION and (layout.kind == "text" or bool(layout.symbols))
    with compiling_for("tpu"):
        return Programs(config, layout, varies and config.mask_padding, mesh, limit).compiled()[0]


def cycles(text: str) -> int:
    """The sum of the compiler's estimates in a compiled program. A loop's body counts once."""
    return sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', text)))


def row(plan: memory.StepPlan) -> list[Any]:
    config, pieces = plan.config, plan.shape.padded // plan.shape.micro
    line = [config.task, config.preset, short_name(config.mixer), f"{pieces} x {plan.shape.micro}"]
    line += ["yes" if config.remat else "no", f"{plan.needed / 2**30:.2f}"]
    if not plan.fits:
        return [*line, "DOES NOT FIT", ""]
    moved = plan.step.cost_analysis()["bytes accessed"]
    return [
        *line,
        f"{pieces * moved / 1e9:,.1f}",
        f"{pieces * cycles(plan.step.as_text()) / 1e6:,.1f}",
    ]


def main(arguments: Sequence[str]) -> int:
    """Returns 1 if a step does not fit, and 2 for bad input."""
    try:
        given = flags.parse(_FLAGS, arguments)
        tasks = flags.words(given.pop("task", "" if given.get("data") else "lra_image")) or [""]
        mixers, preset = flags.words(given.pop("mixers", "")) or None, given.pop("preset", "paper")
        given["options"], everything = parse_options(given.pop("option", [])), tasks == ["all"]
        request = Request(mixers, preset, given)
        by_task = requested(task_names() if everything else tasks, request, everything)
        configs = [row.config for listed in by_task.values() for row in listed]
        mesh, rows, fits = chip(), [], True
        for index, config in enumerate(configs, start=1):
            say(f"[{index}/{len(configs)}] Compiling {cell_name(config)}, which may take minutes.")
            plan = planned(config, mesh)
            say(f"  {plan.describe()}")
            rows.append(row(plan))
            fits &= plan.fits
            jax.clear_caches()
    except UsageError as error:
        print(error, file=sys.stderr)
        return 2
    print(markdown_table(_HEADER, rows))
    print(
        "\nThese are the compiler's estimates for one TPU v5e, not timings. Bytes and cycles are"
        " multiplied by the number of micro-batches; a loop inside a mixer counts only once."
    )
    if not fits:
        print(f'A step does not fit. In FLAGS="...": {memory.ADVICE}', file=sys.stderr)
    return 0 if fits else 1
