"""The residual block in which only the mixer changes."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_choice
from yb_jax.layers.base import checked_mask
from yb_jax.layers.packing import require_packing
from yb_jax.models.norms import Normalizer
from yb_jax.ops.arrays import Mask, Tokens, align
from yb_jax.ops.branches import Linear, Norm, fused_gate, fused_mlp, is_fused, normed
from yb_jax.ops.pointwise import dropout, fold_seeds
from yb_jax.ops.tpu import materialized

GATES = ("none", "gain", "silu", "glu", "half_glu", "half_glu_raw")
RESIDUALS = ("output", "change")


class Block(nn.Module):
    """`x += mixer(norm(x)); x += MLP(norm(x))`, with dropout after a GELU and on both branches.

    Dropout is on when the call has `seeds`, one uint32 an example, or Flax's `dropout` key.

    Attributes:
        mixer: builds the mixer when called with `name=`: a class, or a `functools.partial`.
        mlp_ratio: the MLP's width over the block's. With 0 there is no MLP.
        dropout: the rate.
        gate: what follows the mixer's output `y`, where `g = GELU(y)`: `none`; a learned `gain`
            for each channel; `silu` of a projection of the mixer's input, as a factor; S4's `glu`,
            `(W g) sigmoid(V g)`; S5's `half_glu`, `g sigmoid(V g)`; or S5's `half_glu_raw`,
            `y sigmoid(V g)`.
        norm: `layer` or `batch`.
        post_norm: normalise after each residual sum, instead of before each branch.
        tie_dropout: drop a channel at all of an example's tokens, or at none.
        axis_name: for batch norm, the axis of `shard_map` over which the batch is split.
        mlp_width: the MLP's width itself, in place of that multiple.
        residual: what goes on to the gate and the sum: the mixer's `output`, or its `change`,
            `mixer(h) - h`. A flow passes slow waves at full strength, and its change does not.
        backend: `native` takes the C++ kernel on a CPU, as the trainer does. It has first
            derivatives in reverse mode alone.
    """

    mixer: Callable[..., Any]
    mlp_ratio: int = 2
    dropout: float = 0.0
    gate: str = "none"
    norm: str = "layer"
    post_norm: bool = False
    tie_dropout: bool = False
    axis_name: str | None = None
    mlp_width: int = 0
    residual: str = "output"
    backend: str = "jax"

    def __post_init__(self) -> None:
        if not callable(self.mixer) or isinstance(self.mixer, nn.Module):
            raise UsageError("mixer must build a mixer: give its class, or a functools.partial.")
        if not 0 <= self.dropout < 1:
            raise UsageError(f"dropout must be at least 0 and below 1, not {self.dropout}.")
        super().__post_init__()

    def __call__(
        self,
        x: Tokens,
        mask: Mask | None = None,
        seeds: jax.Array | None = None,
        *,
        segment_ids: jax.Array | None = None,
    ) -> Tokens:
        """With `segment_ids`, the mixer keeps packed documents apart."""

        def whole(mixer: Any, h: Tokens) -> tuple[Tokens, None]:
            documents = _documents(mixer, segment_ids)
            return materialized(mixer(materialized(h), mask=mask, **documents)), None

        return self._run(x, mask, seeds, whole)[0]

    @nn.nowrap
    def init_state(
        self,
        batch_shape: tuple[int, ...],
        channels: int,
        max_length: int | None = None,
        **packed: bool,
    ) -> Any:
        """The mixer's state before the first token; the rest of a block needs none."""
        return _streaming(unbound(self.mixer)).init_state(
            batch_shape, channels, max_length, **packed
        )

    def stream(
        self,
        x: Tokens,
        state: Any,
        mask: Mask | None = None,
        seeds: jax.Array | None = None,
        *,
        segment_ids: jax.Array | None = None,
    ) -> tuple[Tokens, Any]:
        """Continues from `state` over a chunk of any length; returns its output and the state."""

        def advance(mixer: Any, h: Tokens) -> tuple[Tokens, Any]:
            return _streaming(mixer).stream(h, state, mask, **_documents(mixer, segment_ids))

        return self._run(x, mask, seeds, advance)

    def step(
        self, token: jax.Array, state: Any, mask: Any = None, *, segment_ids: Any = None
    ) -> tuple[jax.Array, Any]:
        """`stream` for one token `(..., channels)`. Where `mask` is false, the state stays."""

        def advance(mixer: Any, h: Tokens) -> tuple[Tokens, Any]:
            documents = _documents(mixer, segment_ids)
            y, later = _streaming(mixer).step(h[..., 0, :], state, mask, **documents)
            return y[..., None, :], later

        y, state = self._run(token[..., None, :], None, None, advance)
        return y[..., 0, :], state

    @nn.compact
    def _run(
        self,
        x: Tokens,
        mask: Mask | None,
        seeds: jax.Array | None,
        advance: Callable[[Any, Tokens], tuple[Tokens, Any]],
    ) -> tuple[Tokens, Any]:
        require_choice("gate", self.gate, GATES)
        require_choice("residual", self.residual, RESIDUALS)
        checked_mask(x, None)
        width = x.shape[-1]
        seeds = dropout_seeds(self, seeds, len(x)) if self.dropout else None

        def drop(h: Tokens, site: int) -> Tokens:
            if seeds is None:
                return h
            return dropout(h, fold_seeds(seeds, site), self.dropout, self.tie_dropout)

        def norm_of(name: str, h: Tokens, wanted: bool) -> Norm | None:
            if not wanted:
                return None
            real = checked_mask(h, mask) if self.norm == "batch" else None
            return Normalizer(self.norm, self.axis_name, self.backend, name=name)(h, real)

        def fuses(norm: Norm | None, into: Linear) -> bool:
            return seeds is None and is_fused(self.backend, x, norm, into)

        x = materialized(x)
        norm = norm_of("mixer_norm", x, not self.post_norm)
        h = normed(x, norm, self.backend)
        y, state = advance(self.mixer(name="mixer"), h)
        y = y - h if self.residual == "change" else y
        if self.gate == "gain":
            y *= align(self.param("gain", nn.initializers.ones, (width,)), x)
        elif self.gate != "none":
            gate = _Weights(name="gate")(width, 2 * width if self.gate == "glu" else width)
        if self.gate == "silu" and fuses(norm, gate):
            x = fused_gate(x, norm, y.astype(x.dtype), gate)
        else:
            if self.gate == "silu":
                y *= nn.silu(gate(h))
            elif self.gate == "glu":
                y = nn.glu(gate(drop(nn.gelu(y), 3).astype(x.dtype)))
            elif self.gate not in ("none", "gain"):
                g = drop(nn.gelu(y), 3)
                y = (g if self.gate == "half_glu" else y) * nn.sigmoid(gate(g.astype(x.dtype)))
            x = materialized(x + drop(y.astype(x.dtype), 0))
        x = normed(x, norm_of("mixer_norm", x, self.post_norm), self.backend)

        if self.mlp_ratio:
            hidden = self.mlp_width or self.mlp_ratio * width
            norm = norm_of("mlp_norm", x, not self.post_norm)
            into = _Weights(name="mlp_in")(width, hidden)
            out = _Weights(name="mlp_out")(hidden, width)
            if fuses(norm, into):
                x = fused_mlp(x, norm, into, out)
            else:
                x += drop(out(drop(nn.gelu(into(normed(x, norm, self.backend))), 1)), 2)
            x = normed(x, norm_of("mlp_norm", x, self.post_norm), self.backend)
        return x, state


class _Weights(nn.Module):
    """The parameters of `nn.Dense`, which a kernel may apply."""

    @nn.compact
    def __call__(self, inputs: int, outputs: int) -> Linear:
        kernel = self.param(
            "kernel", nn.initializers.lecun_normal(), (inputs, outputs), jnp.float32
        )
        return Linear(kernel, self.param("bias", nn.initializers.zeros, (outputs,), jnp.float32))


def dropout_seeds(module: nn.Module, seeds: jax.Array | None, count: int) -> jax.Array | None:
    """The seeds that were given, or else ones drawn from Flax's `dropout` key, if there is one."""
    if seeds is None and module.has_rng("dropout"):
        return jax.random.bits(module.make_rng("dropout"), (count,), jnp.uint32)
    return seeds


def unbound(mixer: Callable[..., Any]) -> Any:
    """What a block's `mixer` builds, without joining any module that is being built now."""
    return _Builder(mixer, parent=None).apply({})


class _Builder(nn.Module):
    mixer: Callable[..., Any]

    @nn.compact
    def __call__(self) -> Any:
        return self.mixer(name="mixer").clone()


def _documents(mixer: Any, segment_ids: Any) -> dict[str, Any]:
    """The keyword for a mixer's call. A mixer that knows nothing of it never sees it."""
    if segment_ids is None:
        return {}
    require_packing(mixer)
    return {"segment_ids": segment_ids}


def _streaming(mixer: Any) -> Any:
    if not hasattr(mixer, "stream"):
        raise UsageError(
            f"{type(mixer).__name__} cannot stream. Subclass yb_jax.layers.StreamingMixer, and"
            " implement empty_state and mix_chunk."
        )
    return mixer
