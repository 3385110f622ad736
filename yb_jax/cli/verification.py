"""`yb-jax verify`: the library's identities, on the user's own device and at its precision."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from yb_jax import ops
from yb_jax.console import Progress
from yb_jax.errors import UsageError, require_whole
from yb_jax.escaping import markdown_table
from yb_jax.layers import MIXERS, Guarantee, checks, contract, make_mixer
from yb_jax.layers.kernel import KernelMixer
from yb_jax.ops import dft, native, softmax_attention
from yb_jax.ops.platform import target
from yb_jax.training.settings.mixers import MixerSpec, require_options

_LENGTH, _CHANNELS = 40, 8  # More than one chunk of any sweep.
_ROUNDINGS = 500  # The tolerance, in units of the device's epsilon. TF32 would be 8,000.
_BROKEN, _BFLOAT16 = 1e-2, 3e-2
# JAX's own tests allow a TPU's sine and cosine an error of 2e-4. A check that multiplies many
# rotations is allowed so many times the error measured here. These others use neither function.
_WORST_SINE, _ROTATIONS = 3e-4, 40
_WITHOUT_SINES = (
    "matmul stages",
    "keyed sweep",
    "yb_selective",
    "yb_circuit",
    "yb_frame",
    "yb_dense",
    "yb_local",
    "none",
)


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
    residuals |= _keyed_sweep(random, "jax") | _mixers(random)
    if native.serves(jnp.zeros(())):
        residuals |= {f"native {k}": v for k, v in _keyed_sweep(random, "native").items()}
        residuals |= _native_mixers(random)
    residuals["a transform by matmul stages"] = _transform(random)
    angles = np.linspace(-4, 4, 1001, dtype=jnp.zeros(()).dtype)
    pairs = ((jnp.sin, np.sin), (jnp.cos, np.cos))
    sine = max(float(np.abs(f(angles) - exact(angles.astype(float))).max()) for f, exact in pairs)

    def limit(name: str) -> float:
        if "control" in name:
            return _BROKEN
        is_strict = any(word in name for word in _WITHOUT_SINES)
        return tolerance + (0 if is_strict else _ROTATIONS * min(sine, _WORST_SINE))

    found = [Check(n, float(value), limit(n), "control" in n) for n, value in residuals.items()]
    return [Check("sine and cosine", sine, _WORST_SINE, False), *found, *_attention(random)]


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


def of_mixers(specs: list[MixerSpec], options: dict[str, Any], width: int) -> tuple[str, bool]:
    """A table of the contract's checks for each mixer, and whether all passed."""
    if not specs:
        raise UsageError("--mixers names no mixer. Give one, as in --mixers=my.py:Mine.")
    require_whole(1, width=width)
    require_options(specs, options)
    parts = (part for spec in specs for part in spec.with_options(spec.share_of(options)).parts)
    found = [(part.name, f) for part in parts for f in contract.findings(part(), width)]
    rows = [[name, f.check, f.detail, "ok" if f.passed else "FAILED"] for name, f in found]
    table = markdown_table(["mixer", "check", "found", "verdict"], rows)
    return table, all(finding.passed for _, finding in found)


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


def _transform(random: np.random.RandomState) -> float:
    """Matmuls at a TPU's or a GPU's default precision fail this, however good its sines are."""
    x, transform = random.normal(size=(256, _CHANNELS)), dft.plan_at_least(256, "matmul")
    return np.abs(jax.jit(lambda h: transform.inverse(transform.forward(h), len(h)))(x) - x).max()


def _attention(random: np.random.RandomState) -> list[Check]:
    """In bfloat16, where a GPU takes cuDNN's kernel: outputs and gradients against float32."""
    inputs = jnp.asarray(random.normal(size=(4, 2, 2, 128, 16)), jnp.bfloat16)
    padded = np.arange(128) < np.array([[128], [77]])

    def passes(function: Any, dtype: Any, mask: Any, causal: bool) -> np.ndarray:
        def both(query: Any, key: Any, value: Any, weights: Any) -> jax.Array:
            y, pull_back = jax.vjp(lambda *qkv: function(*qkv, mask, causal), query, key, value)
            return jnp.stack([y, *pull_back(weights)])

        with jax.default_matmul_precision("highest" if dtype == np.float32 else None):
            return np.asarray(jax.jit(both)(*inputs.astype(dtype)), np.float32)

    def distance(ours: np.ndarray, mask: Any, causal: bool) -> float:
        defined = passes(softmax_attention.attention_reference, np.float32, mask, causal)
        return float(np.linalg.norm(ours - defined) / np.linalg.norm(defined))

    attend = functools.partial(softmax_attention.attend, right_padded=True)
    name = f"attention in bfloat16, by {'cuDNN' if target().has_fused_attention else 'blocks'}"
    causal, masked = (passes(attend, jnp.bfloat16, *how) for how in ((None, True), (padded, False)))
    return [
        Check(f"{name}: causal", distance(causal, None, True), _BFLOAT16, False),
        Check(f"{name}: padded", distance(masked, padded, False), _BFLOAT16, False),
        Check(f"{name}: no mask (control)", distance(masked, None, False), _BFLOAT16, True),
    ]


def _keyed_sweep(random: np.random.RandomState, backend: str) -> dict[str, float]:
    """Against a float64 loop, with keys that are zero, tiny, huge and repeated."""
    key, value, weights = random.normal(size=(3, 2 * _LENGTH, 2 * _CHANNELS))
    key[1::4] = key[::4]
    key *= random.choice([0, 1e-12, 0.1, 0.3, 1e12], size=(len(key), 1))
    along = np.abs(key).max(1, keepdims=True).clip(1) * weights

    def by_loop(key: np.ndarray) -> np.ndarray:
        state, outputs = np.zeros((key.shape[1], value.shape[1])), []
        for k, v in zip(key, value, strict=True):
            u = (v - k @ state) / (1 + k @ k)
            state += 2 * np.outer(k, u)
            outputs.append(2 * u - v)
        return np.array(outputs)

    def run(key: Any, value: Any) -> tuple[Any, ...]:
        (y, state), pull_back = jax.vjp(
            functools.partial(ops.keyed_sweep, backend=backend), key, value
        )
        return y, state, pull_back((jnp.asarray(weights, y.dtype), jnp.zeros_like(state)))[0]

    sweep = jax.jit(run)
    y, state, gradient = (np.asarray(a, np.float64) for a in sweep(key, value))

    def commutator(other: np.ndarray) -> float:
        return (
            np.abs(sweep(other, y)[0] - sweep(key, sweep(other, value)[0])[0]).max()
            / np.abs(y).max()
        )

    slope = ((by_loop(key + 1e-7 * along) - by_loop(key - 1e-7 * along)) * weights).sum() / 2e-7
    return {
        "keyed sweep: values": np.abs(y - by_loop(key)).max() / np.abs(y).max(),
        "keyed sweep: gradient": abs((gradient * along).sum() - slope)
        / np.abs(gradient * along).sum(),
        "keyed sweep: energy": abs(((y**2).sum() + (state**2).sum()) / (value**2).sum() - 1),
        "keyed sweep: scaled keys commute": commutator(0.4 * key),
        "keyed sweep: other keys (control)": commutator(key[::-1]),
    }


def _mixers(random: np.random.RandomState) -> dict[str, float]:
    """Each guarantee that a mixer declares, and two that a mixer does not, as controls."""
    x = random.normal(size=(2, _LENGTH, _CHANNELS)).astype(jnp.zeros(()).dtype)
    cases = [(name, mixer, mixer.guarantees) for name, mixer in checks.variants()]
    cases += [
        (f"yb by {backend}", make_mixer("yb", backend=backend), Guarantee.ORTHOGONAL)
        for backend in ("fft", "matmul")
    ]
    cases += [
        ("yb_causal without its state (control)", make_mixer("yb_causal"), Guarantee.ORTHOGONAL),
        ("yb (control)", make_mixer("yb"), Guarantee.CAUSAL),
        ("yb_selective (control)", make_mixer("yb_selective"), Guarantee.KEEPS_NORMS),
    ]
    found: dict[str, float] = {}
    cases = [case for case in cases if case[2]]
    with Progress("verifying", len(cases), "mixer") as progress:
        for name, mixer, wanted in cases:
            variables = jax.jit(mixer.init)(jax.random.key(0, impl="rbg"), x)
            # Projections use the device's default precision, at which a chunk and a token round
            # differently. That would hide whether they agree. Energy must be kept as things are.
            compared = wanted & (Guarantee.STREAMS | Guarantee.PACKS)
            measured = checks.residuals(mixer, variables, x, wanted & ~compared)
            with jax.default_matmul_precision("highest"):
                measured |= checks.residuals(mixer, variables, x, compared)
            found |= {f"{str(g.name).lower()}: {name}": value for g, value in measured.items()}
            progress.advance()
    return found


def _native_mixers(random: np.random.RandomState) -> dict[str, float]:
    """The kernels against the JAX that defines them: each mixer's output and gradients."""
    x, found = random.normal(size=(2, _LENGTH, _CHANNELS)).astype(np.float32), {}
    for name in (name for name, kind in MIXERS.items() if issubclass(kind, KernelMixer)):

        def passes(backend: str, name: str = name) -> jax.Array:
            mixer = make_mixer(name, backend=backend, causal=False)
            y, pull_back = jax.vjp(mixer.apply, mixer.init(jax.random.key(0, impl="rbg"), x), x)
            return jnp.concatenate([a.ravel() for a in jax.tree.leaves((y, pull_back(x[::-1])))])

        ours, defined = (jax.jit(passes, static_argnums=0)(b) for b in ("native", "jax"))
        found[f"native kernels: {name}"] = float(abs(ours - defined).max() / abs(defined).max())
    return found
