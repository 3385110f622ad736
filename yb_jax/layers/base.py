"""What all mixers share: the calling convention, masks and streaming."""

import dataclasses
import itertools
import numbers
import reprlib
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from yb_jax.errors import UsageError, require_whole
from yb_jax.layers.groups import Group, grouped_name
from yb_jax.layers.guarantees import Guarantee
from yb_jax.layers.initializers import stacked
from yb_jax.layers.packing import Packed, checked_ids, require_packing
from yb_jax.ops.arrays import Mask, Scalar, Tokens, by_example, gathered
from yb_jax.ops.cpu import in_pieces
from yb_jax.ops.flows import Generator
from yb_jax.ops.precision import matmuls_at
from yb_jax.ops.ring import RingFilter

T = TypeVar("T")

# Two collections, so that variables returned by `apply(..., mutable=True)` and passed back in
# can never stand in for newer parameters.
FILTERS_OUT, FILTERS_IN = "computed_filters", "given_filters"


def fixed(default: bool) -> Any:
    """A field `causal` that changes nothing, and so is not among the mixer's options."""
    return dataclasses.field(default=default, kw_only=True, metadata={"fixed": True})


class Mixer(nn.Module):
    """A map from `(..., length, channels)` to the same shape and dtype.

    A subclass implements `mix`. One that can stream is a `StreamingMixer`.

    Attributes:
        param_dtype: the dtype of matrices and filter weights. Poles, angles and gains are stored
            in at least float32, since their updates are too small for 16 bits. Transforms, phases
            and recurrences are computed in at least float32 too.
        precision: of all its matmuls, as in Flax. By default it is the device's own, but the
            highest in a transform, and wherever a guarantee rests on it.
        kernel_init: as in Flax, for its projections, or for its filters if it has none. By default
            each has its authors'.
    """

    param_dtype: Any = dataclasses.field(default=jnp.float32, kw_only=True)
    precision: Any = dataclasses.field(default=None, kw_only=True)
    kernel_init: Any = dataclasses.field(default=None, kw_only=True)
    kernel_groups: ClassVar[tuple[Group, ...]] = ("weight",)  # Those that `kernel_init` starts.
    can_pack: ClassVar[bool] = False  # Whether it takes `segment_ids`.
    uses_period: ClassVar[bool] = False  # Whether the trainer sets its option `period`.

    def __call__(
        self, x: Tokens, mask: Mask | None = None, *, segment_ids: jax.Array | None = None
    ) -> Tokens:
        """Mixes `x`. Where `mask` is false the input is ignored, NaN too, and the output is 0.

        `segment_ids` are integers `(..., length)`. A new document begins wherever they change.
        """
        mask = checked_mask(x, mask)
        checked_ids(self, x, segment_ids)
        with matmuls_at(self.precision):
            return masked(self.mix(masked(x, mask), mask), mask).astype(x.dtype)

    def mix(self, x: Tokens, mask: Mask | None) -> Tokens:
        """Mixes an input that is already zero wherever `mask` is false."""
        raise NotImplementedError

    @property
    def can_stream(self) -> bool:
        """Whether `init_state`, `stream` and `step` work."""
        return False

    @property
    def guarantees(self) -> Guarantee:
        """What this mixer promises with its present options."""
        found = Guarantee.CAUSAL | Guarantee.STREAMS if self.can_stream else Guarantee.NONE
        return found | Guarantee.PACKS if self.can_pack else found

    @property
    def scans(self) -> bool:
        """Whether it loops along the length, so that many examples at once share that cost."""
        return False

    @property
    def wide_dtype(self) -> Any:
        """`param_dtype`, or float32 if that is narrower: the dtype of poles and of states."""
        return jnp.promote_types(self.param_dtype, jnp.float32)

    def remainder(self, x: Tokens) -> jax.Array:
        """For a lossless or a passive mixer, the part of `x` that is not in the output."""
        raise NotImplementedError

    @nn.nowrap
    def init_state(
        self,
        batch_shape: tuple[int, ...],
        channels: int,
        max_length: int | None = None,
        *,
        packed: bool = False,
    ) -> Any:
        """The state before the first token. Only attention needs `max_length`.

        A stream with `segment_ids` adds the last id to its state. `packed` makes room for it from
        the start, as the carry of a `scan` needs.
        """
        self._require_streaming()
        if not isinstance(batch_shape, Iterable):
            raise UsageError(f"batch_shape must be a tuple, such as (8,), not {batch_shape!r}.")
        for size in (batch_shape := tuple(batch_shape)):
            if not jax.export.is_symbolic_dim(size):
                require_whole(0, batch_shape=size)
        require_whole(1, channels=channels)
        state = self.empty_state(batch_shape, channels, max_length)
        if packed:
            require_packing(self)
        return Packed(state, jnp.zeros(batch_shape, int)) if packed else state

    def stream(
        self, x: Tokens, state: Any, mask: Mask | None = None, *, segment_ids: Any = None
    ) -> tuple[Tokens, Any]:
        """Continues from `state` over a chunk of any length; returns its output and the state."""
        self._require_streaming()
        raise NotImplementedError

    def step(
        self, token: jax.Array, state: Any, mask: Any = None, *, segment_ids: Any = None
    ) -> tuple[jax.Array, Any]:
        """`stream` for one token `(..., channels)`. Where `mask` is false, the state stays."""
        require_arrays(token=token)
        x, documents = token[..., None, :], {}
        active = None if mask is None else checked_mask(x, jnp.asarray(mask)[..., None])
        if segment_ids is not None:
            ids: Any = checked_ids(self, x, jnp.asarray(segment_ids)[..., None])
            state = state if isinstance(state, Packed) else Packed(state, ids[..., 0])
            kept = state.segment[..., None]
            documents["segment_ids"] = ids if active is None else jnp.where(active, ids, kept)
        y, later = self.stream(x, state, active, **documents)
        later = later if active is None else self._advanced(active[..., 0], later, state)
        return y[..., 0, :], later

    @nn.nowrap
    def _advanced(self, active: jax.Array, later: Any, state: Any) -> Any:
        return where_by_example(active, later, state)

    @nn.nowrap
    def empty_state(
        self, batch_shape: tuple[int, ...], channels: int, max_length: int | None
    ) -> Any:
        """The state before any token: arrays whose first axes are `batch_shape`.

        It is called on an unbound module, so it cannot use parameters.
        """
        raise NotImplementedError

    def mix_chunk(self, x: Tokens, state: Any, mask: Mask | None) -> tuple[Tokens, Any]:
        """The output for a chunk, and the state after its last real token.

        `x` is zero where `mask` is false, but a bias or a decay would still move the state there.
        It must not: the state has to be as if those tokens had been cut out.
        """
        raise NotImplementedError

    @nn.nowrap
    def weight(
        self, name: str, init: Callable[..., jax.Array], shape: tuple[int, ...], group: Group
    ) -> jax.Array:
        """Declares a parameter in an optimiser group; returns it in at least float32."""
        dtype = self.param_dtype if group in ("weight", "filter") else self.wide_dtype
        if self.kernel_init and group in self.kernel_groups and len(shape) > 1:
            init = stacked(self.kernel_init)
        value = gathered(self.param(grouped_name(name, group), init, shape, dtype))
        return value.astype(jnp.promote_types(value.dtype, jnp.float32))

    @nn.nowrap
    def once_per_step(self, compute: Callable[[], T]) -> T:
        """`compute()`, which must depend on the parameters and the shapes alone.

        The trainer evaluates it once a step, and hands the result to every micro-batch. A mixer
        may call this any number of times: the calls are told apart by their order.
        """
        # Always traced, so that calls inside it are counted. The compiler drops what goes unused.
        value = compute()
        if self.is_initializing() or not self.is_mutable_collection(FILTERS_OUT):
            return value
        slots = (f"call_{number}" for number in itertools.count())
        slot = next(name for name in slots if not self.has_variable(FILTERS_OUT, name))
        self.put_variable(FILTERS_OUT, slot, (value,))  # In a tuple, as Flax would merge a dict.
        return self.get_variable(FILTERS_IN, slot, (value,))[0]

    @nn.nowrap
    def _require_streaming(self) -> None:
        if not self.can_stream:
            raise UsageError(
                f"This {type(self).__name__} cannot stream, because its outputs depend on later"
                " tokens. Use yb_causal, or a mixer with the option causal=True."
            )


class NonCausalMixer(Mixer):
    """A mixer with no causal form. It takes `causal` all the same, so that mixers swap by name."""

    causal: bool = fixed(False)

    def __post_init__(self) -> None:
        if self.causal:
            raise UsageError(
                f"{type(self).__name__} cannot be causal. Use yb_causal or yb_circuit."
            )
        super().__post_init__()


class FlowMixer(NonCausalMixer):
    """A mixer `exp(s K)`: a one-parameter group in the budget `s`. Implement `generator`."""

    kernel_groups: ClassVar[tuple[Group, ...]] = ("filter",)

    @property
    def guarantees(self) -> Guarantee:
        return Guarantee.ORTHOGONAL | Guarantee.FLOW

    def __call__(
        self, x: Tokens, mask: Mask | None = None, s: Scalar = 1.0, *, segment_ids: Any = None
    ) -> Tokens:
        """Applies the flow for the budget `s`, which may be traced."""
        mask = checked_mask(x, mask)
        checked_ids(self, x, segment_ids)
        require_scalar(s=s)
        with matmuls_at(self.precision):
            generator = self.generator(*x.shape[-2:])
            if isinstance(s, float) and s == 1.0:
                propagator = self.once_per_step(lambda: generator.propagator(s))
            else:
                propagator = generator.propagator(s)

            def flow(h: Tokens) -> Tokens:
                return generator.decode(propagator(generator.encode(h)))

            h = masked(x, mask)
            y = flow(h) if isinstance(propagator, RingFilter) else in_pieces(flow, h)
        return masked(y, mask).astype(x.dtype)

    def generator(self, length: int, channels: int) -> Generator:
        """The generator `K` for inputs of this size."""
        raise NotImplementedError


def checked_mask(x: Tokens, mask: Mask | None) -> Mask | None:
    """Checks a mixer's arguments, and broadcasts the mask over the batch."""
    require_arrays(x=x, **({} if mask is None else {"mask": mask}))
    if x.ndim < 2 or 0 in x.shape[-2:] or not jnp.issubdtype(x.dtype, jnp.floating):
        raise UsageError(
            f"A mixer takes floats of shape (..., length, channels), not {x.dtype}{list(x.shape)}."
        )
    if mask is None:
        return None
    expected = x.shape[:-1]
    fits = all(m in (1, n) for m, n in zip(mask.shape[::-1], expected[::-1], strict=False))
    if mask.dtype != bool or mask.shape[-1:] != expected[-1:] or mask.ndim >= x.ndim or not fits:
        raise UsageError(
            f"The mask must be boolean, of shape {expected} and true on real tokens, not"
            f" {mask.dtype}{list(mask.shape)}."
        )
    return mask if mask.shape == expected else jnp.broadcast_to(mask, expected)


def require_scalar(**values: Any) -> None:
    for name, value in values.items():
        if not isinstance(value, numbers.Real) and getattr(value, "size", 0) != 1:
            raise UsageError(f"{name} must be one number, not {reprlib.repr(value)}.")


def require_arrays(**values: Any) -> None:
    for name, value in values.items():
        if not hasattr(value, "dtype") or not value.ndim or 0 in value.shape[-1:]:
            raise UsageError(f"{name} must be an array with an axis, not {reprlib.repr(value)}.")


def where_by_example(condition: jax.Array, first: Any, second: Any) -> Any:
    """Each example's part of one state or the other. An array with no batch axes is the first's."""

    def choose(a: jax.Array, b: jax.Array) -> jax.Array:
        by_row = jnp.shape(a)[: condition.ndim] == condition.shape
        return jnp.where(by_example(condition, a), a, b) if by_row else a

    return jax.tree.map(choose, first, second)


def masked(x: Tokens, mask: Mask | None) -> Tokens:
    """Zero where `mask` is false. A product with the mask would let NaN through."""
    return x if mask is None else jnp.where(mask[..., None], x, 0)
