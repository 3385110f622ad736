"""The causal recurrences as one would first write them, with `lax.scan` or `associative_scan`."""

from typing import Any

import jax
import jax.numpy as jnp

from yb_jax.layers import YBSelectiveMixer

Params = dict[str, Any]


def lru(p: Params, x: jax.Array, form: str) -> jax.Array:
    pole = jnp.exp(-jnp.exp(p["nu"]) + 1j * jnp.exp(p["theta"]))[None]
    h = _linear(pole, jnp.exp(p["log_gamma"])[None] * _complex(x @ p["into"]), form)
    return jnp.concatenate([h.real, h.imag], -1) @ p["out_of"] + _row(p["skip"]) * x


def s5(p: Params, x: jax.Array, form: str) -> jax.Array:
    a = _row((-jnp.exp(p["log_damping"]) + 1j * p["frequency"])[:, 0])
    pole = jnp.exp(_row(jnp.exp(p["log_step"])) * a)
    h = _linear(pole, (pole - 1) / a * _complex(x @ p["into"]), form)
    return 2 * (h @ _complex(p["out_of"][0]).T).real + _row(p["skip"]) * x


def rg_lru(p: Params, x: jax.Array, form: str) -> jax.Array:
    def affine(name: str, h: jax.Array) -> jax.Array:
        return h @ p[name] + _row(p[f"{name}_bias"])

    def gate(name: str) -> jax.Array:
        mapped = jnp.einsum("blhc,hcd->blhd", _heads(v, len(p[name])), p[name])
        return jax.nn.sigmoid(mapped.reshape(x.shape) + _row(p[f"{name}_bias"]))

    v = _convolved(affine("into", x), p["taps"]) + _row(p["taps_bias"])
    log_decay = -8 * gate("recurrence_gate") * _row(jax.nn.softplus(p["rate"]))
    root = jnp.sqrt(-jnp.expm1(2 * log_decay)).at[:, 0].set(1)
    h = _linear(jnp.exp(log_decay), root * gate("input_gate") * v, form)
    return affine("out", jax.nn.gelu(affine("branch", x)) * h)


def yb_selective(p: Params, x: jax.Array, form: str) -> jax.Array:
    threshold = YBSelectiveMixer.threshold
    size = jax.nn.relu(jnp.exp(x @ p["gate"] / 4 + _row(p["gate_bias"])) - threshold)[..., None]
    keys = size * _unit(_heads(jax.nn.silu(_convolved(x @ p["key"], p["taps"])), size.shape[2]))

    def advance(state: jax.Array, token: Any) -> Any:
        k, v = token
        u = (v - _read(state, k)) / (1 + (k * k).sum(-1, keepdims=True))
        return state + 2 * _outer(k, u), 2 * u - v

    return _scanned(advance, keys, _heads(x, size.shape[2])).reshape(x.shape)


def gated_deltanet(p: Params, x: jax.Array, form: str) -> jax.Array:
    mixed = _heads(jax.nn.silu(_convolved(x @ p["into"], p["taps"])), len(p["log_rate"]))
    size = mixed.shape[-1] // 4
    q, k, v = jnp.split(mixed, [size, 2 * size], axis=-1)

    def advance(state: jax.Array, token: Any) -> Any:
        k, v, q, decay, beta = token
        state = decay[..., None] * state
        state += _outer(k, beta * (v - _read(state, k)))
        return state, _read(state, q)

    beta = jax.nn.sigmoid(x @ p["beta"])[..., None]
    read = _scanned(advance, _unit(k), v, _unit(q) / size**0.5, _steps(p, x)[1], beta)
    normed = (_rms(read) * _row(p["scale"])[None]).reshape(*x.shape[:2], -1)
    return (normed * jax.nn.silu(x @ p["gate"])) @ p["out"]


def mamba2(p: Params, x: jax.Array, form: str) -> jax.Array:
    mixed = jax.nn.silu(_convolved(x @ p["into"], p["taps"]) + _row(p["taps_bias"]))
    v, (step, decay) = _heads(mixed[..., : 2 * x.shape[-1]], len(p["skip"])), _steps(p, x)
    b, c = jnp.split(mixed[:, :, None, 2 * x.shape[-1] :], 2, axis=-1)

    def advance(state: jax.Array, token: Any) -> Any:
        b, v, c, decay = token
        state = decay[..., None] * state + _outer(b, v)
        return state, jnp.einsum("bk,bhkv->bhv", c[:, 0], state)

    y = _scanned(advance, b, step * v, c, decay) + _row(p["skip"])[..., None] * v
    return (
        _rms(y.reshape(*x.shape[:2], -1) * jax.nn.silu(x @ p["gate"])) * _row(p["scale"]) @ p["out"]
    )


def _linear(decay: jax.Array, drive: jax.Array, form: str) -> jax.Array:
    if form == "associative_scan":
        pairs = jnp.broadcast_to(decay, (len(decay), *drive.shape[1:])), drive
        return jax.lax.associative_scan(
            lambda a, b: (a[0] * b[0], b[0] * a[1] + b[1]), pairs, axis=1
        )[1]

    def advance(h: jax.Array, token: Any) -> Any:
        h = token[0] * h + token[1]
        return h, h

    decay = jnp.broadcast_to(decay, (len(decay), *drive.shape[1:]))
    tokens = decay.swapaxes(0, 1), drive.swapaxes(0, 1)
    return jax.lax.scan(advance, jnp.zeros_like(drive[:, 0]), tokens)[1].swapaxes(0, 1)


def _scanned(advance: Any, *arrays: jax.Array) -> jax.Array:
    """The first two arrays are the keys and the values, as `(batch, length, heads, size)`."""
    state = jnp.zeros_like(_outer(arrays[0][:, 0], arrays[1][:, 0]))
    return jax.lax.scan(advance, state, [a.swapaxes(0, 1) for a in arrays])[1].swapaxes(0, 1)


def _steps(p: Params, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    step = jax.nn.softplus(x @ p["step"] + _row(p["step_bias"]))
    return step[..., None], jnp.exp(-_row(jnp.exp(p["log_rate"])) * step)[..., None]


def _convolved(x: jax.Array, taps: jax.Array) -> jax.Array:
    padded = jnp.pad(x, [(0, 0), (3, 0), (0, 0)])
    terms = [_row(taps[lag]) * padded[:, 3 - lag : 3 - lag + x.shape[1]] for lag in range(4)]
    return sum(terms[1:], terms[0])


def _read(state: jax.Array, key: jax.Array) -> jax.Array:
    return jnp.einsum("bhk,bhkv->bhv", key, state)


def _outer(key: jax.Array, value: jax.Array) -> jax.Array:
    return key[..., None] * value[..., None, :]


def _heads(x: jax.Array, heads: int) -> jax.Array:
    return x.reshape(*x.shape[:2], heads, -1)


def _unit(x: jax.Array) -> jax.Array:
    return x / jnp.linalg.norm(x, axis=-1, keepdims=True)


def _rms(x: jax.Array) -> jax.Array:
    return x * jax.lax.rsqrt((x * x).mean(-1, keepdims=True) + 1e-5)


def _complex(pairs: jax.Array) -> jax.Array:
    return jax.lax.complex(*jnp.split(pairs, 2, axis=-1))


def _row(values: jax.Array) -> jax.Array:
    return values[None, None]
