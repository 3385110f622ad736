"""`yb-jax verify`: the library's identities, on the user's own device and at its precision."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax import ops
from yb_jax.escaping import markdown_table

_LENGTH, _CHANNELS = 32, 2
_ROUNDINGS = 500  # The tolerance, in units of the device's epsilon. TF32 would be 8,000.
_BROKEN = 1e-2


@dataclasses.dataclass(frozen=True)
class Check:
    """An identity whose residual must stay below `limit`, or a control that must exceed it."""

    name: str
    residual: float
    limit: float
    is_control: bool

    @property
    def passed(self) -> bool:
        return self.residual > self.limit if self.is_control else self.residual < self.limit


def run_checks() -> list[Check]:
    tolerance = _ROUNDINGS * float(jnp.finfo(jnp.zeros(()).dtype).eps)
    random = np.random.RandomState(0)
    residuals = dict(jax.jit(_algebra)(random.normal(size=3)))
    for name, images in _mixers(random).items():
        residuals |= _from_images(name, *jax.device_get(images))
    return [
        Check(name, float(value), _BROKEN if "control" in name else tolerance, "control" in name)
        for name, value in residuals.items()
    ]


def describe(checks: list[Check]) -> str:
    rows = [
        [
            c.name,
            f"{c.residual:.1e}",
            f"{'above' if c.is_control else 'below'} {c.limit:.0e}",
            "ok" if c.passed else "FAILED",
        ]
        for c in checks
    ]
    where = f"{jax.devices()[0].device_kind}, {jnp.zeros(()).dtype}, JAX {jax.__version__}"
    return f"{where}\n\n{markdown_table(['check', 'residual', 'must be', 'verdict'], rows)}"


def _algebra(omega: jax.Array) -> dict[str, jax.Array]:
    a, b = 0.3, 0.5
    pair = [ops.multisite_operator(omega, first, qubits=5) for first in (0, 3)]
    angles = [ops.gudermannian(u) for u in (a, a + b, b)]
    return {
        "YBE: braided": ops.gybe_residual(ops.pauli("XY"), a, b),
        "YBE: generalised (d,6,3)": ops.ybe_residual(*pair, a, b),
        "YBE: generalised, wrong law (control)": ops.ybe_residual(*pair, a, b, a - b),
        "YBE: rotation": ops.rotation_ybe_residual(*angles),
        "YBE: rotation, additive angles (control)": ops.rotation_ybe_residual(a, a + b, b),
    }


def _mixers(random: np.random.RandomState) -> dict[str, Any]:
    """For each map, the images of a basis: whole, and (for a flow) in two parts."""
    size, modes = _LENGTH * _CHANNELS, _LENGTH // 2 + 1
    basis = jnp.asarray(np.eye(size).reshape(size, _LENGTH, _CHANNELS))
    phase, angle = (jnp.asarray(random.normal(size=(modes, 1))) for _ in range(2))
    phase = jnp.tile(phase, (1, _CHANNELS))
    generators: dict[str, ops.Generator] = {
        f"spectral flow ({backend})": ops.spectral_generator(
            phase, _LENGTH, pair_angle=angle, backend=backend
        )
        for backend in ("fft", "matmul")
    }
    generators["dense flow"] = ops.DenseGenerator(
        ops.antisymmetric(jnp.asarray(random.normal(size=(_LENGTH, _LENGTH)) / 4))
    )

    @jax.jit
    def whole_and_parts(generator: ops.Generator) -> tuple[jax.Array, jax.Array]:
        return ops.flow(generator, basis), ops.flow(generator, ops.flow(generator, basis, 0.3), 0.7)

    images: dict[str, Any] = {
        name: whole_and_parts(generator) for name, generator in generators.items()
    }
    images["brick wall"] = (jax.jit(ops.brickwall)(basis, random.normal(size=(8, 2, _CHANNELS))),)
    sweeps = ops.Sweeps(jnp.asarray(random.uniform(0.1, 1.5, (3, _CHANNELS))))
    swept = jax.jit(ops.sweep)(basis, jnp.zeros((size, 3, _CHANNELS)), sweeps)
    images["causal sweep with its state"] = (jnp.concatenate(swept, axis=1),)
    images["causal sweep without its state (control)"] = (swept[0],)
    return images


def _from_images(name: str, whole: np.ndarray, parts: np.ndarray | None = None) -> dict[str, Any]:
    singular = np.linalg.svd(whole.reshape(len(whole), -1).astype(np.float64), compute_uv=False)
    found = {f"orthogonal: {name}": np.abs(singular - 1).max()}
    if parts is not None:
        found[f"group law: {name}"] = np.abs(whole - parts).max()
    return found
