"""What `segment_ids` cost, and what they save over padding."""

import contextlib
from typing import Any

import jax
import numpy as np

from benchmarks.speed import workers
from benchmarks.speed.kernels import in_turn
from yb_jax.console import say
from yb_jax.escaping import markdown_table
from yb_jax.layers import MIXERS
from yb_jax.training import Config
from yb_jax.training.settings.mixers import MixerSpec
from yb_jax.training.settings.model import engine_mixers

_ROWS, _LENGTH, _WIDTH = 2, 4096, 64
# The bytes of IMDB's training reviews at the quantiles 1/32, 3/32, ... 31/32.
_REVIEWS = (301, 490, 633, 678, 727, 783, 850, 933, 1027, 1145, 1301, 1494, 1756, 2108, 2697, 4019)


def measure(repeats: int) -> dict[str, Any]:
    with contextlib.closing(workers.Worker("one core")) as worker:
        able = [name for name, kind in MIXERS.items() if getattr(kind, "can_pack", False)]
        return {name: worker(time_mixer, name, repeats) for name in able if name != "none"}


def table(found: dict[str, Any]) -> str:
    """A packed row is full of real tokens, and a padded one holds one review."""
    real = np.minimum(_REVIEWS, _LENGTH).mean() / _LENGTH
    lines = [
        [
            mixer,
            f"{1e3 * by['plain']:,.1f}",
            f"{by['packed'] / by['plain']:.2f}",
            f"{by['padded'] / by['packed'] / real:.1f}",
        ]
        for mixer, by in found.items()
    ]
    header = ["mixer", "unpacked, ms", "packed over unpacked", "real tokens a second, over padding"]
    return markdown_table(header, lines)


def time_mixer(name: str, repeats: int) -> dict[str, float]:
    """Causal, forward and backward, and as the trainer builds it."""
    say(f"{name}, packed")
    mixer = engine_mixers(MixerSpec.parse(name).preferring(causal=True).parts[0], Config())()
    random = np.random.default_rng(0)
    x = jax.device_put(random.standard_normal((_ROWS, _LENGTH, _WIDTH), np.float32))
    lengths = random.permutation(_REVIEWS)
    ids = np.repeat(np.arange(len(lengths)), lengths)[: _ROWS * _LENGTH].reshape(_ROWS, _LENGTH)
    variables = jax.jit(mixer.init)(jax.random.key(0, impl="rbg"), x[:1, :8])

    @jax.jit
    def passes(variables: Any, x: jax.Array, keywords: dict[str, Any]) -> Any:
        y, pull_back = jax.vjp(lambda v, h: mixer.apply(v, h, **keywords), variables, x)
        return pull_back(y)

    mask = np.arange(_LENGTH) < lengths[:_ROWS, None]
    ways = jax.device_put({"plain": {}, "packed": {"segment_ids": ids}, "padded": {"mask": mask}})
    calls: Any = {way: (lambda k=k: passes(variables, x, k)) for way, k in ways.items()}
    in_turn(calls, 1)
    return in_turn(calls, 3 * repeats)
