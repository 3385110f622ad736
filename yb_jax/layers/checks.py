"""Measures how far a mixer is from each guarantee that it could declare."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.layers.guarantees import Guarantee
from yb_jax.layers.registry import MIXERS, direction_for, option_defaults

_CONSERVING = Guarantee.LOSSLESS | Guarantee.PASSIVE


def variants() -> Iterator[tuple[str, Any]]:
    """Every mixer with its defaults, and with each option that adds a guarantee."""
    for name, mixer in MIXERS.items():
        yield name, mixer(**direction_for(mixer))
        if "causal" in option_defaults(mixer):
            yield f"{name}, causal", mixer(causal=True)
    yield "yb_circuit, expand=1", MIXERS["yb_circuit"](expand=1)


def residuals(
    mixer: Any, variables: Any, x: np.ndarray, wanted: Guarantee
) -> dict[Guarantee, float]:
    """For each wanted guarantee, a relative error that is at rounding level if it holds.

    `x` is `(batch, length, channels)`, and small: orthogonality takes the mixer's whole matrix.
    """
    if not wanted:
        return {}
    _, length, channels = x.shape
    cut, size = length // 2 + 1, length * channels

    def measure(mixer: Any, x: jax.Array, basis: jax.Array) -> dict[str, Any]:
        found: dict[str, Any] = {"y": mixer(x)}
        if Guarantee.ORTHOGONAL in wanted:
            found["images"] = mixer(basis)
        if Guarantee.FLOW in wanted:
            found["in parts"] = mixer(mixer(x, s=0.3), s=0.7)
        if Guarantee.PACKS in wanted:
            ids = (np.arange(length) >= cut).astype(np.int32) if mixer.can_pack else None
            found["packed"] = mixer(x, segment_ids=ids)
            found["apart"] = jnp.concatenate([mixer(x[:, :cut]), mixer(x[:, cut:])], axis=1)
        if _CONSERVING & wanted:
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
    if Guarantee.PACKS in wanted:
        found[Guarantee.PACKS] = distance(y + out["packed"] - out["apart"])
    for guarantee in _CONSERVING & wanted:
        energy = np.square(y).sum() + np.square(out["remainder"]).sum()
        found[guarantee] = float(abs(energy / np.square(x, dtype=np.float64).sum() - 1))
    if Guarantee.KEEPS_NORMS in wanted:
        ratios = np.linalg.norm(y, axis=-1) / np.linalg.norm(x, axis=-1)
        found[Guarantee.KEEPS_NORMS] = float(np.abs(ratios - 1).max())
    if Guarantee.CAUSAL in wanted:
        found[Guarantee.CAUSAL] = distance(out["other future"], cut)
    if Guarantee.STREAMS in wanted:
        pieces = [out["head"], out["token"][:, None], out["tail"]]
        found[Guarantee.STREAMS] = distance(np.concatenate(pieces, axis=1))
    return found
