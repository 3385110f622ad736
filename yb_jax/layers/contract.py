"""The contract that every mixer meets, as checks that any Linen module can be put through."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from yb_jax.errors import UsageError
from yb_jax.layers import checks
from yb_jax.layers.from_nnx import as_linen
from yb_jax.layers.guarantees import Guarantee
from yb_jax.layers.registry import direction_for

CAUSALITY, STREAMING = "no output reads a later token", "a stream equals the full pass"
PACKING = "a packed document equals itself alone"
_ROUNDING, _BFLOAT16 = 1e-3, 0.15  # Shares of the largest output, and of the output's norm.
_CUTS = 16
_SHORT, _LONG = 67, 601  # Primes. The second is past any usual chunk or window.
_SLOPE, _STEPS = 0.05, (1e-2, 1e-3, 1e-4)  # The limit is a share of the gradient's norm.
_CHECKED_APART = Guarantee.CAUSAL | Guarantee.STREAMS | Guarantee.PACKS

Measure = tuple[float, int | None]  # An error, and the first token at which it is too large.


class Finding(NamedTuple):
    """One check's outcome. `cause` is what the mixer raised, if it did."""

    check: str
    error: float
    token: int | None = None
    limit: float = _ROUNDING
    cause: str = ""

    @property
    def passed(self) -> bool:
        return self.error <= self.limit

    @property
    def detail(self) -> str:
        if self.cause:
            return self.cause
        size = f"an error of {self.error:.1e}" if np.isfinite(self.error) else "not finite"
        return size + (f", first at token {self.token}" if self.token is not None else "")


def check_mixer(mixer: Any, channels: int = 8, longest: int = 16_384) -> None:
    """Holds a mixer to the contract that the library's own meet. Call it from a test.

    >>> from yb_jax.layers import NoMixer
    >>> check_mixer(NoMixer(), longest=64)

    Args:
        mixer: a Linen or NNX module that is called as `mixer(x, mask=None)`, or its class.
        channels: the width to check it at.
        longest: the length at which its gradients must still be finite.

    Raises:
        AssertionError: naming each check that fails, with its first token and its error.
    """
    if failed := [f for f in findings(mixer, channels, longest) if not f.passed]:
        lines = (f"\n  {finding.check}: {finding.detail}" for finding in failed)
        raise AssertionError(f"The mixer fails {len(failed)} check(s):{''.join(lines)}")


def findings(mixer: Any, channels: int = 8, longest: int = 16_384) -> list[Finding]:
    """Every check that applies to what the mixer declares."""
    short, long = (_Probe(mixer, channels, length) for length in (_SHORT, _LONG))
    return _run(short, [*long.quick(False), *short.thorough(longest)])


def quick_findings(mixer: Any, channels: int, length: int, causal: bool) -> list[Finding]:
    """Those that need no gradient. `causal` checks that, whether or not it is declared."""
    probe = _Probe(mixer, channels, max(length, 8))
    return _run(probe, list(probe.quick(causal)))


class _Check(NamedTuple):
    name: str
    measure: Callable[[], Measure]
    limit: float = _ROUNDING


def _run(probe: "_Probe", wanted: list[_Check]) -> list[Finding]:
    found = []
    for name, measure, limit in (_Check("the output is finite", probe.is_finite), *wanted):
        try:
            with jax.default_matmul_precision("highest"):
                found.append(Finding(name, *measure(), limit))
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
            found.append(Finding(name, np.inf, cause=cause))
        if not found[0].passed:
            break
    return found


def _loss(y: Any) -> Any:
    """Each output counts by a weight of its own, as in a real loss."""
    return (y * np.random.RandomState(0).normal(size=y.shape).astype(np.float32)).sum()


class _Probe:
    def __init__(self, mixer: Any, channels: int, length: int) -> None:
        mixer = as_linen(mixer)
        self.mixer: Any = mixer(**direction_for(mixer)) if isinstance(mixer, type) else mixer
        if not isinstance(self.mixer, nn.Module):
            raise UsageError(f"A mixer is a Flax module, and not {mixer!r}.")
        self.length, self.random = length, np.random.RandomState(0)
        self.x, self.other = self.random.normal(size=(2, 2, length, channels)).astype(np.float32)
        self.declared = getattr(self.mixer, "guarantees", Guarantee.NONE)
        self.apply = jax.jit(self._apply)
        self.slope = jax.jit(jax.grad(lambda v, x: _loss(self.apply(v, x)), (0, 1)))

    def quick(self, causal: bool) -> Iterator[_Check]:
        if causal or Guarantee.CAUSAL in self.declared or getattr(self.mixer, "causal", False):
            yield _Check(CAUSALITY, self._causality)
        yield _Check("examples of a batch do not touch", self._batch)
        yield _Check("padding never leaks", self._padding)
        if Guarantee.STREAMS in self.declared:
            yield _Check(STREAMING, self._streaming)
            yield _Check("padding leaves the state as it was", self._padded_state)
        if Guarantee.PACKS in self.declared:
            yield _Check(PACKING, self._packing)

    def thorough(self, longest: int) -> Iterator[_Check]:
        yield _Check("gradients equal finite differences", self._differences, _SLOPE)
        yield _Check("gradients are finite at zero input", lambda: self._gradient(0 * self.x))
        name = f"gradients are finite at {longest:,} tokens"
        yield _Check(name, functools.partial(self._long_gradient, longest))
        yield _Check("bfloat16 works", self._bfloat16, _BFLOAT16)
        yield _Check("a batch may have any size", self._any_batch)
        for guarantee in self.declared & ~_CHECKED_APART:
            name = f"the guarantee {guarantee.name} holds"
            yield _Check(name, functools.partial(self._guarantee, guarantee))

    @functools.cached_property
    def initial(self) -> Any:
        return jax.device_get(jax.jit(self.mixer.init)(jax.random.key(0, impl="rbg"), self.x))

    @functools.cached_property
    def variables(self) -> Any:
        """Moved, since a path that starts at zero, as many do, opens only in training."""
        noise = self.random.normal
        return jax.tree.map(lambda a: (a + 0.1 * noise(size=a.shape)).astype(a.dtype), self.initial)

    @functools.cached_property
    def y(self) -> np.ndarray:
        return np.asarray(self.apply(self.variables, self.x), np.float32)

    def is_finite(self) -> Measure:
        if self.y.shape != self.x.shape:
            raise UsageError(f"an input of shape {self.x.shape} gives {self.y.shape}")
        return self._gap(self.y, self.y)

    def _apply(self, variables: Any, x: Any, mask: Any = None, **more: Any) -> Any:
        return self.mixer.apply(variables, x, mask=mask, **more)

    def _gap(self, found: Any, expected: Any) -> Measure:
        """Between arrays `(batch, length, channels)`."""
        with np.errstate(invalid="ignore"):
            errors = np.abs(np.asarray(found, np.float32) - expected).max((0, 2))
        errors = np.where(np.isfinite(errors), errors, np.inf)
        errors = errors / max(float(np.abs(self.y[np.isfinite(self.y)]).max(initial=0)), 1e-30)
        wrong = np.flatnonzero(errors > _ROUNDING)
        return float(errors.max()), int(wrong[0]) if len(wrong) else None

    def _causality(self) -> Measure:
        cuts = {*range(_CUTS), *range(0, self.length, max(_CUTS, self.length // 1024 * _CUTS))}
        cuts |= {*self.random.randint(self.length, size=_CUTS), self.length - 1}
        worst: Measure = 0.0, None
        for cut in sorted(cuts & set(range(1, self.length))):
            changed = np.concatenate([self.x[:, :cut], 3 * self.other[:, cut:]], axis=1)
            y = np.asarray(self.apply(self.variables, changed))
            worst = max(worst, self._gap(y[:, :cut], self.y[:, :cut]), key=lambda m: m[0])
            if worst[1] is not None:
                break
        return worst

    def _batch(self) -> Measure:
        y = np.asarray(self.apply(self.variables, np.stack([self.x[0], 3 * self.other[1]])))
        return self._gap(y[:1], self.y[:1])

    def _padding(self) -> Measure:
        places = np.arange(self.length)
        mask = np.stack([places < self.length * 2 // 3, places >= self.length // 3])
        first, second = (
            np.where(mask[..., None], self.apply(self.variables, x, mask), 0)
            for x in (self.x, np.where(mask[..., None], self.x, 10 * self.other))
        )
        return self._gap(second, first)

    def _empty(self) -> Any:
        return self.mixer.init_state((2,), self.x.shape[-1], 2 * self.length)

    def _streaming(self) -> Measure:
        def in_chunks(mixer: Any, x: jax.Array) -> jax.Array:
            cut = self.length * 2 // 3
            head, state = mixer.stream(x[:, :2], self._empty())
            middle, state = mixer.stream(x[:, 2:cut], state)
            token, state = mixer.step(x[:, cut], state)
            tail, _ = mixer.stream(x[:, cut + 1 :], state)
            return jnp.concatenate([head, middle, token[:, None], tail], axis=1)

        streamed = jax.jit(functools.partial(self.mixer.apply, method=in_chunks))
        return self._gap(streamed(self.variables, self.x), self.y)

    def _padded_state(self) -> Measure:
        """Half of a sequence among padding on either side, and then the rest among padding."""
        half, places = self.length // 2, np.arange(self.length)
        stream = jax.jit(functools.partial(self.mixer.apply, method="stream"))
        state, outputs = self._empty(), []
        for part in (self.x[:, :half], self.x[:, half:]):
            mask = np.stack([places < part.shape[1], places >= self.length - part.shape[1]])
            chunk = self.other.copy()
            chunk[mask] = part.reshape(-1, part.shape[-1])
            y, state = stream(self.variables, chunk, state, mask)
            outputs.append(np.asarray(y)[mask].reshape(part.shape))
        return self._gap(np.concatenate(outputs, axis=1), self.y)

    def _packing(self) -> Measure:
        cut = self.length // 2 + 1
        ids = np.tile(np.arange(self.length) >= cut, (2, 1)).astype(np.int32)
        alone = [self.apply(self.variables, part) for part in np.split(self.x, [cut], axis=1)]
        packed = self.apply(self.variables, self.x, segment_ids=ids)
        return self._gap(packed, np.concatenate(alone, axis=1))

    def _gradient(self, x: np.ndarray) -> Measure:
        learned, by_input = self.slope(self.initial, x)
        wrong = np.flatnonzero(~np.isfinite(by_input).all((0, 2)))
        if len(wrong) or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(learned)):
            return np.inf, int(wrong[0]) if len(wrong) else None
        return 0.0, None

    def _differences(self) -> Measure:
        """Along random directions in the input and each parameter, at the best of three steps."""
        arrays, structure = jax.tree.flatten((self.variables, self.x))
        slopes = jax.tree.leaves(jax.device_get(self.slope(self.variables, self.x)))
        if not slopes[-1].any():
            raise UsageError("no gradient reaches the input")

        def loss(index: int, change: np.ndarray) -> float:
            moved = [
                *arrays[:index],
                (arrays[index] + change).astype(np.float32),
                *arrays[index + 1 :],
            ]
            return _loss(np.asarray(self.apply(*jax.tree.unflatten(structure, moved)), float))

        worst, noise = 0.0, 1e-2 * float(np.linalg.norm(self.y))
        for index, slope in 3 * list(enumerate(slopes)):
            way = self.random.normal(size=slope.shape)
            found = [(loss(index, h * way) - loss(index, -h * way)) / (2 * h) for h in _STEPS]
            error = min(abs(value - (slope * way).sum()) for value in found)
            worst = max(worst, np.nan_to_num(error / (np.linalg.norm(slope) + noise), nan=np.inf))
        return float(worst), None

    def _long_gradient(self, length: int) -> Measure:
        """A mixer whose parameters fix its length is checked at that one."""
        if length <= self.length:
            return self._gradient(self.x)
        x = self.random.normal(size=(1, length, self.x.shape[-1])).astype(np.float32)
        needed = jax.eval_shape(self.mixer.init, jax.random.key(0), x)
        shapes = [[leaf.shape for leaf in jax.tree.leaves(v)] for v in (needed, self.initial)]
        return self._gradient(x if shapes[0] == shapes[1] else self.x)

    def _bfloat16(self) -> Measure:
        exact = np.asarray(self.apply(self.initial, self.x), np.float32)
        y = np.asarray(self.apply(self.initial, self.x.astype(jnp.bfloat16)), np.float32)
        errors = np.sqrt(np.square(y - exact).mean((0, 2)) / max(np.square(exact).mean(), 1e-30))
        errors = np.where(np.isfinite(errors), errors, np.inf)
        wrong = np.flatnonzero(errors > _BFLOAT16)
        return float(errors.max()), int(wrong[0]) if len(wrong) else None

    def _any_batch(self) -> Measure:
        """A symbolic size, as `jax.export` has it, and none at all."""
        for size in (*jax.export.symbolic_shape("batch"), 0):
            x = jax.ShapeDtypeStruct((size, *self.x.shape[1:]), np.float32)
            if (shape := jax.eval_shape(self._apply, self.variables, x).shape) != x.shape:
                raise UsageError(f"an input of shape {x.shape} gives {shape}")
        return 0.0, None

    @functools.cached_property
    def _residuals(self) -> dict[Guarantee, float]:
        wanted = self.declared & ~_CHECKED_APART
        return checks.residuals(self.mixer, self.variables, self.x, wanted)

    def _guarantee(self, guarantee: Guarantee) -> Measure:
        return float(np.nan_to_num(self._residuals[guarantee], nan=np.inf)), None
