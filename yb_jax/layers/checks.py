"""Measures how far a mixer is from each guarantee that it could declare."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from yb_jax.layers.guarantees import Guarantee
from yb_jax.layers.registry import MIXERS, option_defaults


def variants() -> Iterator[tuple[str, Any]]:
    """Every mixer with its defaults, and also with `causal=True` where it has that option."""
    for name, mixer in MIXERS.items():
        yield name, mixer()
        if "causal" in option_defaults(mixer):
            yield f"{name}, causal", mixer(causal=True)


def residuals(
    mixer: Any, variables: Any, x: np.ndarray, wanted: Guarantee
) -> dict[Guarantee, float]:
    """For each wanted guarantee, a relative error that is at rounding level if it holds.

    `x` is `(batch, length, channels)`, and small: orthogonality takes the mixer's whole matrix.
    """
    _, length, channels = x.shape
    cut, size = length // 2 + 1, length * channels

    def measure(mixer: Any, x: jax.Array, basis: jax.Array) -> dict[str, Any]:
        found: dict[str, Any] = {"y": mixer(x)}
        if Guarantee.ORTHOGONAL in wanted:
            found["images"] = mixer(basis)
        if Guarantee.FLOW in wanted:
            found["in parts"] = mixer(mixer(x, s=0.3), s=0.7)
        if Guarantee.LOSSLESS in wanted:
            found["remainder"] = mixer.remainder(x)
        if Guarantee.CAUSAL in wanted:
            found["other future"] = mixer(x.at[:, cut:].multiply(-2))
        if Guarantee.STREAMS in wanted:
            state = mixer.init_state(x.shape[:1], channels, length)
            found["head"], state = mixer.stream(x[:, :cut], state)
            found["token"], state = mixer.step(x[:, cut], state)
            found["tail"], _ = mixer.stream(x[:, cut + 1 :], state)
        return found

    basis = np.eye(size, dtype=x.dtype).reshape(size, length, channels)
    outputs = jax.jit(lambda v, *arrays: mixer.apply(v, *arrays, method=measure))(
        variables, x, basis
    )
    out = {name: np.asarray(value, np.float64) for name, value in outputs.items()}
    y, found = out["y"], {}

    def distance(other: np.ndarray, end: int = length) -> float:
        return float(np.abs(other - y)[:, :end].max() / np.abs(y).max())

    if Guarantee.ORTHOGONAL in wanted:
        matrix = out["images"].reshape(size, size)
        linearity = distance((x.reshape(-1, size) @ matrix).reshape(x.shape))
        found[Guarantee.ORTHOGONAL] = max(
            float(np.abs(np.linalg.svdvals(matrix) - 1).max()), linearity
        )
    if Guarantee.FLOW in wanted:
        found[Guarantee.FLOW] = distance(out["in parts"])
    if Guarantee.LOSSLESS in wanted:
        energy = np.square(y).sum() + np.square(out["remainder"]).sum()
        found[Guarantee.LOSSLESS] = float(abs(energy / np.square(x, dtype=np.float64).sum() - 1))
    if Guarantee.CAUSAL in wanted:
        found[Guarantee.CAUSAL] = distance(out["other future"], cut)
    if Guarantee.STREAMS in wanted:
        pieces = [out["head"], out["token"][:, None], out["tail"]]
        found[Guarantee.STREAMS] = distance(np.concatenate(pieces, axis=1))
    return found
