"""The same mathematics as one would first write it: `jnp.fft`, autodiff and stock Flax layers."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from benchmarks.speed import cases, plain_recurrences

Params = dict[str, Any]


def yb(p: Params, x: jax.Array) -> jax.Array:
    length = x.shape[1]
    modes = jnp.arange(length // 2 + 1)[:, None]
    angle = 2 * jnp.pi * modes * jnp.arange(1, len(p["sine"]) + 1)[None] / length
    phase = p["scale"] * (jnp.sin(angle) @ p["sine"] + (1 - jnp.cos(angle)) @ p["cosine"])
    turn = jnp.exp(1j * jnp.where(2 * modes == length, 0, phase))
    return jnp.fft.irfft(jnp.fft.rfft(x, axis=1) * turn[None], length, axis=1)


def yb_multiscale(p: Params, x: jax.Array) -> jax.Array:
    log_pole, gain = _poles(p)
    weights = (p["weights"][0] + 1j * p["weights"][1]) * gain / (1 - jnp.exp(log_pole * x.shape[1]))
    phase = 2 * jnp.fft.fft(_kernel(weights, log_pole, x.shape[1]), axis=0).real
    field = jax.lax.complex(*jnp.split(x, 2, axis=-1))
    field = jnp.fft.ifft(jnp.fft.fft(field, axis=1) * jnp.exp(1j * phase)[None], axis=1)
    return jnp.concatenate([field.real, field.imag], axis=-1)


def s4d_lin(p: Params, x: jax.Array) -> jax.Array:
    length, (log_pole, gain) = x.shape[1], _poles(p)
    weights = 2 * (p["weights"][0] + 1j * p["weights"][1]) * gain[None]
    past, future = _kernel(weights, log_pole, length).real
    response = jnp.fft.rfft(jnp.concatenate([past, future[::-1]]), axis=0)
    y = jnp.fft.irfft(jnp.fft.rfft(x, 2 * length, axis=1) * response[None], axis=1)
    return y[:, :length] + p["skip"][None, None] * x


def lru(p: Params, x: jax.Array) -> jax.Array:
    length = x.shape[1]
    log_pole = -jnp.exp(p["nu"]) + 1j * jnp.exp(p["theta"])
    past, future = jnp.exp(
        p["log_gamma"][:, None] + log_pole[:, None] * jnp.arange(length)[None, :, None]
    )
    response = jnp.fft.fft(jnp.concatenate([past, future[::-1]]), axis=0)
    drive = jax.lax.complex(*jnp.split(x @ p["into"], 2, axis=-1))
    h = jnp.fft.ifft(jnp.fft.fft(drive, 2 * length, axis=1) * response[None], axis=1)[:, :length]
    return jnp.concatenate([h.real, h.imag], axis=-1) @ p["out_of"] + p["skip"][None, None] * x


def transformer(p: Params, x: jax.Array) -> jax.Array:
    q, k, v = (
        _dense(p[name], x).reshape(*x.shape[:2], 4, -1) for name in ("query", "key", "value")
    )
    half = q.shape[-1] // 2
    angle = jnp.outer(jnp.arange(x.shape[1]), 1e4 ** (-jnp.arange(half) / half))[None, :, None]

    def rotate(h: jax.Array) -> jax.Array:
        a, b, cos, sin = h[..., :half], h[..., half:], jnp.cos(angle), jnp.sin(angle)
        return jnp.concatenate([cos * a - sin * b, sin * a + cos * b], axis=-1)

    return _dense(p["out"], nn.dot_product_attention(rotate(q), rotate(k), v).reshape(x.shape))


def fnet(p: Params, x: jax.Array) -> jax.Array:
    return jnp.fft.fft2(x, norm="ortho").real


def build(case: cases.Case, params: Params) -> Callable[[], Any]:
    """As `ours.build`."""
    x, y = map(jnp.asarray, cases.inputs(case))
    params = jax.tree.map(jnp.array, params)

    def mix(p: Params, h: jax.Array) -> jax.Array:
        if case.form:
            return getattr(plain_recurrences, case.mixer)(cases.by_plain_name(p), h, case.form)
        return globals()[case.mixer](cases.by_plain_name(p), h)

    @jax.jit
    def passes(p: Params, h: jax.Array, cotangent: jax.Array) -> Any:
        out, back = jax.vjp(mix, p, h)
        return out, *back(cotangent)[::-1]

    return lambda: jax.block_until_ready(passes(params, x, y))[:2]


def _poles(p: Params) -> tuple[jax.Array, jax.Array]:
    pole = -jnp.exp(p["log_damping"]) + 1j * p["frequency"]
    log_pole = pole * jnp.exp(p["log_step"])[:, None]
    return log_pole, (jnp.exp(log_pole) - 1) / pole


def _kernel(weights: jax.Array, log_pole: jax.Array, length: int) -> jax.Array:
    return jnp.einsum(
        "...cn,cnl->...lc", weights, jnp.exp(log_pole[..., None] * jnp.arange(length)[None, None])
    )


def _dense(p: Params, x: jax.Array) -> Any:
    return nn.Dense(len(p["bias"])).apply({"params": p}, x)
