"""The jitted training and prediction steps, data-parallel under `shard_map`.

Under plain `jit` JAX 0.10 would gather the whole batch onto every device for each FFT.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from yb_jax.data.source import Layout
from yb_jax.layers.base import FILTERS_IN, FILTERS_OUT
from yb_jax.models.norms import STATISTICS
from yb_jax.training.engine.optimizer import Hyperparameters, adamw
from yb_jax.training.objectives.base import Objective, Totals

AXIS = "batch"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()
BLOCK = PartitionSpec(None, AXIS)  # Batches stacked along a new first axis.


class Batch(NamedTuple):
    """Examples along the first axis. Rows of weight 0 only pad the batch to fit the devices."""

    inputs: Any
    mask: Any
    labels: Any
    weights: Any
    seeds: Any


class TrainState(NamedTuple):
    params: Any
    optimizer: Any
    statistics: Any = None  # Batch norm's running averages, if the model has any.

    @property
    def variables(self) -> dict[str, Any]:
        return model_variables(self.params, self.statistics)


def model_variables(params: Any, statistics: Any) -> dict[str, Any]:
    return {"params": params} | ({STATISTICS: statistics} if statistics else {})


class StepMetrics(NamedTuple):
    loss: jax.Array
    running: jax.Array  # The objective's figure of that name.
    grad_norm: jax.Array


def initial_state(model: nn.Module, layout: Layout, seed: Any) -> TrainState:
    variables = model.init(jax.random.key(seed), jnp.zeros(*layout.inputs(1)))
    params = variables["params"]
    return TrainState(params, adamw(Hyperparameters()).init(params), variables.get(STATISTICS))


def abstract_inputs(
    state: TrainState, mesh: Mesh, layout: Layout, size: int, rows: int, masked: bool
) -> tuple[TrainState, Batch, Any, Hyperparameters]:
    """The shapes and shardings of a loop's arguments, for blocks of `size` batches of `rows`."""

    def split(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((size, *shape), dtype, sharding=NamedSharding(mesh, BLOCK))

    def whole(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=NamedSharding(mesh, WHOLE))

    inputs = split(*layout.inputs(rows))
    tokens = inputs.shape[1:] if layout.vocab_size else inputs.shape[1:-1]
    labels = split(*layout.labels(rows))
    mask = split(tokens, bool) if masked else None
    batch = Batch(inputs, mask, labels, split((rows,), jnp.float32), split((rows,), jnp.uint32))
    span, hyper = jax.tree.map(whole, (np.zeros(2, np.int32), as_arrays(Hyperparameters())))
    return jax.tree.map(whole, state), batch, span, hyper


def as_arrays(hyper: Hyperparameters) -> Hyperparameters:
    return jax.tree.map(np.float32, hyper)


def make_train_loop(
    model: nn.Module,
    objective: Objective,
    mesh: Mesh,
    micro_batch: int,
    optimizer_for: Callable[[Hyperparameters], optax.GradientTransformation] = adamw,
    **compiling: Any,
) -> Any:
    """Returns `loop(state, block, span, hyper) -> (state, metrics)`: a step for each batch in span.

    It consumes `state`. The span is traced, so one program runs however the steps are grouped.

    Each device accumulates gradients over its share of a batch, `micro_batch` examples at a
    time. The loss is the mean over all that the whole batch scores, so the update depends on
    neither that size nor the device count, beyond rounding. The exception is batch norm, whose
    statistics span the devices but only one micro-batch.
    """
    step = _train_step(model, objective, micro_batch, optimizer_for)

    def train_loop(state: TrainState, block: Batch, span: jax.Array, hyper: Hyperparameters) -> Any:
        def packed(state: TrainState, batch: Batch) -> tuple[TrainState, jax.Array]:
            state, metrics = step(state, batch, hyper)
            return state, jnp.stack(metrics).astype(jnp.float32)

        return _through(
            packed, state, block, span, jnp.zeros(len(StepMetrics._fields), jnp.float32)
        )

    loop = _per_device(train_loop, mesh, WHOLE, BLOCK, WHOLE, WHOLE)
    return jax.jit(loop, donate_argnums=0, **compiling)


def _train_step(
    model: nn.Module,
    objective: Objective,
    micro_batch: int,
    optimizer_for: Callable[[Hyperparameters], optax.GradientTransformation],
) -> Callable[[TrainState, Batch, Hyperparameters], tuple[TrainState, StepMetrics]]:
    model = model.clone(axis_name=AXIS)

    def summed_loss(
        learned: Any, fixed: Any, batch: Batch, smoothing: Any
    ) -> tuple[jax.Array, Totals]:
        logits, changed = model.apply(
            learned | fixed,
            batch.inputs,
            batch.mask,
            batch.seeds,
            mutable=[FILTERS_OUT, STATISTICS],
        )
        each = objective.per_example(logits, batch.labels, smoothing)
        sums = {name: (batch.weights * part).sum() for name, part in each.items()}
        weighted = jax.tree.map(lambda value: value * sums["count"], changed.get(STATISTICS))
        return sums["loss"], {**sums, STATISTICS: weighted}

    def train_step(
        state: TrainState, batch: Batch, hyper: Hyperparameters
    ) -> tuple[TrainState, StepMetrics]:
        fixed = {STATISTICS: state.statistics} if state.statistics else {}
        # Each filter is built and differentiated once, not in every micro-batch.
        filters, pull_back = jax.vjp(
            lambda params: _filters(model, {"params": params, **fixed}, batch), state.params
        )
        learned = {"params": state.params, FILTERS_IN: filters}

        def add(total: Any, micro: Batch) -> tuple[Any, Totals]:
            part, sums = jax.grad(summed_loss, has_aux=True)(
                learned, fixed, micro, hyper.label_smoothing
            )
            return jax.tree.map(jnp.add, total, part), sums

        zeros = jax.tree.map(jnp.zeros_like, learned)
        total, sums = jax.lax.scan(add, zeros, _split(batch, micro_batch))
        grads = jax.tree.map(jnp.add, total["params"], pull_back(total[FILTERS_IN])[0])
        grads, sums = jax.lax.psum((grads, _sum_stacked(sums)), AXIS)
        count = jnp.where(sums["count"] == 0, 1, sums["count"])  # No step may have a label.
        grads, means = jax.tree.map(lambda total: total / count, (grads, sums))
        updates, moments = optimizer_for(hyper).update(grads, state.optimizer, state.params)
        state = TrainState(optax.apply_updates(state.params, updates), moments, means[STATISTICS])
        return state, StepMetrics(means["loss"], means[objective.running], optax.tree.norm(grads))

    return train_step


def make_scoring_loop(
    model: nn.Module, objective: Objective, mesh: Mesh, micro_batch: int, **compiling: Any
) -> Any:
    """Returns `loop(variables, block, span) -> totals` by batch. No logits leave a micro-batch."""

    def totals(logits: jax.Array, batch: Batch) -> Totals:
        return objective.totals(logits, batch.labels, batch.weights)

    def scoring_loop(variables: Any, block: Batch, span: jax.Array) -> Totals:
        @jax.jit  # So that it is traced once, for its shapes and for the loop.
        def score(_: None, batch: Batch) -> tuple[None, Totals]:
            return None, _sum_stacked(_map_logits(totals, model, variables, batch, micro_batch))

        like = jax.eval_shape(score, None, _batch_at(block, 0))[1]
        return jax.lax.psum(_through(score, None, block, span, like)[1], AXIS)

    return jax.jit(_per_device(scoring_loop, mesh, WHOLE, BLOCK, WHOLE), **compiling)


def make_logits_step(model: nn.Module, mesh: Mesh, micro_batch: int) -> Any:
    """Returns `step(variables, block) -> logits` for a block of one batch, on one host."""

    def step(variables: Any, block: Batch) -> jax.Array:
        batch = _batch_at(block, 0)
        logits = _map_logits(lambda logits, _: logits, model, variables, batch, micro_batch)
        return logits.reshape(-1, *logits.shape[2:])

    return jax.jit(_per_device(step, mesh, SPLIT, BLOCK))


def _through(step: Any, carry: Any, block: Batch, span: jax.Array, like: Any) -> tuple[Any, Any]:
    """A scan over a span of the block's batches. Outputs outside the span are zero."""

    def advance(index: jax.Array, both: Any) -> Any:
        carry, output = step(both[0], _batch_at(block, index))
        return carry, jax.tree.map(lambda rows, row: rows.at[index].set(row), both[1], output)

    blank = jax.tree.map(lambda x: jnp.zeros((len(block.weights), *x.shape), x.dtype), like)
    return jax.lax.fori_loop(span[0], span[1], advance, (carry, blank))


def _batch_at(block: Batch, index: Any) -> Batch:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False), block)


def _split(batch: Any, size: int) -> Any:
    """Micro-batches of `size` examples, along a new first axis."""
    return jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), batch)


def _map_logits(
    function: Callable[..., Any], model: nn.Module, variables: Any, batch: Batch, size: int
) -> Any:
    """`function(logits, micro_batch)` for each micro-batch, stacked."""
    variables = {**variables, FILTERS_IN: _filters(model, variables, batch)}

    def one(micro: Batch) -> Any:
        logits, _ = model.apply(variables, micro.inputs, micro.mask, mutable=[FILTERS_OUT])
        return function(logits, micro)

    return jax.lax.map(one, _split(batch, size))


def _per_device(
    step: Callable[..., Any], mesh: Mesh, out_specs: PartitionSpec, *more_inputs: PartitionSpec
) -> Any:
    # With check_vma, autodiff would sum across devices in every micro-batch, not once a step.
    return jax.shard_map(
        step, mesh=mesh, in_specs=(WHOLE, *more_inputs), out_specs=out_specs, check_vma=False
    )


def _filters(model: nn.Module, variables: Any, batch: Batch) -> Any:
    """What the mixers derive from parameters alone. The compiler drops the rest of this pass."""
    example = jax.tree.map(lambda x: x[:1], (batch.inputs, batch.mask))
    _, found = model.apply(variables, *example, mutable=[FILTERS_OUT])
    return found.get(FILTERS_OUT, {})


def _sum_stacked(parts: Any) -> Any:
    return jax.tree.map(lambda part: part.sum(0), parts)
