import dataclasses
import re

import flax.linen as nn
import jax
import numpy as np
import optax
import pytest
from jax.sharding import Mesh

from tests.helpers import TINY, builder, gap, normal, passes, tiny_config, tree_gap
from yb_jax.data import load_dataset
from yb_jax.errors import UsageError
from yb_jax.layers import MIXERS, Mixer
from yb_jax.models import SequenceClassifier, TokenModel
from yb_jax.ops.platform import compiling_for
from yb_jax.training import make_config, make_optimizer
from yb_jax.training.engine import hosts
from yb_jax.training.engine.batches import BatchIndices, batch_shape, training_indices
from yb_jax.training.engine.feeding import Feeder
from yb_jax.training.engine.optimizer import Hyperparameters
from yb_jax.training.engine.scoring import Scorer
from yb_jax.training.engine.step import (
    AXIS,
    Batch,
    StepMetrics,
    TrainState,
    as_arrays,
    make_train_loop,
)
from yb_jax.training.objectives import Classification, PerToken
from yb_jax.training.settings.model import build_model

HYPER = as_arrays(Hyperparameters(3e-3, 1000))


def mesh_of(count):
    return Mesh(np.array(jax.devices()[:count]), (AXIS,))


def batch_of(examples, shape, mesh, picks):
    (block,) = Feeder(examples, shape, mesh, 1).blocks(lambda _: picks, range(1))
    return jax.tree.map(lambda x: np.asarray(x)[0], block)


def training_batch(examples, shape, mesh, seed, step):
    picks = training_indices(len(examples), shape, seed, range(step, step + 1))
    return batch_of(examples, shape, mesh, picks)


def one_step(model, objective, mesh, micro, optimizer):
    """The trainer's own loop, over a block of one batch."""
    loop = make_train_loop(model, objective, mesh, micro, lambda _: optimizer)

    def step(state, batch, hyper):
        block = jax.tree.map(lambda x: x[None], batch)
        state, metrics = loop(state, block, np.int32([0, 1]), hyper)
        return state, StepMetrics(*metrics[0])

    return jax.jit(step)


def set_up(mixer="yb", **options):
    config = tiny_config(mixer, options=options)
    dataset = load_dataset(config)
    model = build_model(config, dataset.preprocessing.layout)
    variables = jax.jit(model.init)(
        jax.random.key(0, impl="rbg"), dataset.train.take(np.arange(1))[0]
    )
    return dataset, model, jax.device_get(variables["params"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mixer", "options", "layouts"),
    [
        ("yb", {"backend": "fft"}, [(1, 10), (4, 2)]),
        *((m, {}, [(4, 1)]) for m in ("yb_multiscale", "lru", "yb_causal")),
    ],
)
def test_devices_and_micro_batches_give_the_plain_update(mixer, options, layouts):
    """Ten examples, which four devices do not divide; dropout is on; SGD hides no scale."""
    (dataset, model, params), optimizer = set_up(mixer, **options), optax.sgd(1.0)
    whole = jax.device_get(
        training_batch(dataset.train, batch_shape(10, 1, 16, 8), mesh_of(1), 0, 0)
    )

    def loss(p):
        logits = model.apply({"params": p}, whole.inputs, None, whole.seeds)
        return optax.softmax_cross_entropy(logits, 0.9 * np.eye(15)[whole.labels] + 0.1 / 15).mean()

    value, gradient = jax.device_get(jax.jit(jax.value_and_grad(loss))(params))
    for devices, micro in layouts:
        mesh, shape = mesh_of(devices), batch_shape(10, devices, 16, 8, micro)
        arguments = (
            hosts.replicate(TrainState(params, optimizer.init(params)), mesh),
            training_batch(dataset.train, shape, mesh, 0, 0),
            HYPER._replace(label_smoothing=np.float32(0.1)),
        )
        step = (
            one_step(model, Classification(), mesh, shape.micro, optimizer)
            .lower(*arguments)
            .compile()
        )
        state, metrics = step(*arguments)
        assert (
            tree_gap(state.params, jax.tree.map(np.subtract, params, gradient))
            < 1e-5
            < tree_gap(state.params, params)
        )
        assert gap(metrics.loss, value) < 1e-5
        assert "all-gather" not in step.as_text()
        assert devices == 1 or "all-reduce" in step.as_text()


@pytest.mark.slow
def test_evaluation_counts_every_example_once():
    dataset, model, params = set_up()
    inputs, _, labels = dataset.test.take(np.arange(21))
    logits = jax.jit(model.apply)({"params": params}, inputs)
    score = Classification().score(
        Scorer(model, Classification(), mesh_of(4), batch_shape(8, 4, 16, 8)).totals(
            {"params": params}, dataset.test
        )
    )
    assert (score.examples, score.accuracy) == (21, np.mean(np.argmax(logits, -1) == labels))
    assert (
        gap(score.loss, optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean())
        < 1e-5
    )


def test_each_epoch_shows_every_example_once_in_a_new_order():
    examples, shape = load_dataset(tiny_config()).train, batch_shape(24, 1, 16, 8)
    seen = np.concatenate(
        [training_batch(examples, shape, mesh_of(1), 0, step).inputs for step in range(6)]
    ).tolist()
    assert (
        sorted(seen[:64])
        == sorted(seen[64:128])
        == sorted(examples.take(np.arange(64))[0].tolist())
    )
    assert seen[:64] != seen[64:128]


def test_groups_get_their_rates_decay_and_schedule():
    names = ("kernel", "bias", "a__pole", "b__recurrence", "c__filter", "d__position")
    names += ("e__decayed_pole",)
    params = {name: np.ones((2, 2), np.float32) for name in names}
    optimizer = make_optimizer(0.1, 100, weight_decay=0.5, filter_factor=2, position_factor=3)

    def update(state, _):  # With a constant gradient, Adam's direction is exactly 1.
        updates, state = optimizer.update(params, state, params)
        return state, {name: -value[0, 0] for name, value in updates.items()}

    _, sizes = jax.lax.scan(update, optimizer.init(params), length=100)
    np.testing.assert_allclose(
        [sizes[name][10] for name in names], [0.15, 0.1, 1e-3, 0.05, 0.25, 0.3, 1.5e-3], rtol=1e-3
    )
    assert (
        0 < sizes["bias"][0] < 0.01
        and gap(sizes["bias"][55], 0.05) < 1e-4
        and sizes["bias"][99] < 1e-4
    )


def float_widths(mixer, **dtypes):
    """Of a training step lowered with 64 bits allowed, since JAX would otherwise narrow them."""
    model, optimizer = SequenceClassifier(mixer, 2, width=8, depth=1, dropout=0.1), optax.sgd(0.1)
    labels, seeds = np.zeros(4, np.int32), np.zeros(4, np.uint32)
    batch = Batch(normal(4, 160, 1), np.ones((4, 160), bool), labels, normal(4), seeds)
    params = jax.eval_shape(model.init, jax.random.key(0), batch.inputs)["params"]
    state, found = TrainState(params, jax.eval_shape(optimizer.init, params)), set()
    for platform, dtype in dtypes.items():
        step = one_step(model.clone(dtype=dtype), Classification(), mesh_of(4), 1, optimizer)
        with compiling_for(platform.replace("cuda", "gpu")), jax.enable_x64(True):
            text = step.trace(state, batch, HYPER).lower(lowering_platforms=(platform,)).as_text()
        assert "yb_jax" not in text
        # A Python number is lowered as a 64-bit scalar, and narrowed at once.
        found |= set(re.findall(r"\dx(?:complex<)?f(32|64)>", text))
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXERS)
def test_the_step_lowers_for_accelerators_without_64_bit_floats(name):
    assert float_widths(builder(name), tpu=jax.numpy.bfloat16, cuda=np.float32) == {"32"}


def test_control_a_64_bit_constant_is_noticed():
    class Wide(Mixer):
        def mix(self, x, mask):
            return x * np.linspace(1, 2, 8)[None, None]

    assert float_widths(Wide, tpu=np.float32) == {"32", "64"}


def plain_and_trained(model, objective, examples, layouts, whole=False):
    """For ten examples: the state after a step of plain SGD, and the trainer's on each layout."""
    optimizer, batch = optax.sgd(1.0), examples.take(np.arange(10))
    start = jax.device_get(jax.jit(model.init)(jax.random.key(0), *batch[:2]))

    def loss(params):
        logits, changed = model.apply(start | {"params": params}, *batch[:2], mutable="batch_stats")
        each = optax.softmax_cross_entropy_with_integer_labels(logits, np.maximum(batch[2], 0))
        return each.mean(where=batch[2] >= 0), changed

    gradient, changed = jax.jit(jax.grad(loss, has_aux=True))(start["params"])
    yield {"params": jax.tree.map(np.subtract, start["params"], gradient), **changed}
    state = TrainState(start["params"], optimizer.init(start["params"]), start.get("batch_stats"))
    for devices, micro in layouts:
        mesh, shape = mesh_of(devices), batch_shape(10, devices, 16, 8, micro, whole)
        step = one_step(model.clone(backend="native"), objective, mesh, shape.micro, optimizer)
        rows = np.arange(shape.padded)[None]
        picks = BatchIndices(rows % 10, np.float32(rows < 10), np.zeros_like(rows, np.uint32))
        laid_out = batch_of(examples, shape, mesh, picks)
        yield jax.device_get(step(hosts.replicate(state, mesh), laid_out, HYPER)[0].variables)


@pytest.mark.slow
def test_the_per_token_loss_is_a_mean_over_the_scored_tokens_of_the_whole_batch():
    examples = load_dataset(make_config("parity", **TINY)).train
    rows = np.array(examples.rows)
    rows[examples.chosen[:7], 1, 3:] = -1  # Micro-batches and devices now score unequal numbers.
    model = TokenModel(MIXERS["yb_causal"], 2, 3, width=8, depth=1)
    uneven = dataclasses.replace(examples, rows=rows)
    plain, trained = plain_and_trained(model, PerToken(), uneven, [(4, 1)])
    assert tree_gap(trained, plain) < 1e-5


@pytest.mark.slow
def test_batch_norm_ignores_padding_and_the_device_count_but_not_micro_batches():
    examples = load_dataset(tiny_config()).train
    lengths = 3 + np.arange(len(examples.rows))[:, None] % 13
    model = SequenceClassifier(
        MIXERS["yb"], 15, 16, width=8, depth=1, norm="batch", gate="silu", remat=True
    )
    padded, layouts = dataclasses.replace(examples, lengths=lengths), [(1, 0), (4, 0), (1, 5)]
    plain, one, four, halves = plain_and_trained(model, Classification(), padded, layouts, True)
    assert max(tree_gap(one, plain), tree_gap(four, plain)) < 1e-5
    assert tree_gap(halves, plain) > 1e-3


@pytest.mark.slow
def test_a_mixer_may_share_several_pieces_of_work_with_a_step():
    class Thrice(Mixer):
        @nn.compact
        def mix(self, x, mask):
            w = self.weight("w", nn.initializers.normal(1.0), (1, 1, 8), "no_decay")
            outer = self.once_per_step(lambda: {"a": self.once_per_step(lambda: 2 * w) ** 2})
            return x * outer["a"] + self.once_per_step(lambda: jax.numpy.sin(w))

    model, examples = SequenceClassifier(Thrice, 15, 16, width=8, depth=1), set_up()[0].train
    plain, trained = plain_and_trained(model, Classification(), examples, [(1, 5)])
    assert tree_gap(trained, plain) < 1e-5


def lapack_calls(lowered):
    return re.findall(r"@(?:lapack|blas)\w+|triangular.solve|cholesky", lowered.as_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXERS)
def test_no_mixer_calls_lapack(name):
    """Batched LAPACK can deadlock the thread pool that the devices share."""
    mixer, x = builder(name)(), normal(2, 40, 40)  # Wide enough for the chunked paths.
    variables = jax.eval_shape(mixer.init, jax.random.key(0), x)
    assert not lapack_calls(passes(mixer).lower(variables, x, None, x))


@pytest.mark.parametrize("call", [jax.scipy.linalg.solve_triangular, jax.numpy.linalg.solve])
def test_control_a_solve_is_noticed(call):
    assert lapack_calls(jax.jit(call).lower(normal(2, 3, 3), normal(2, 3, 3)))


@pytest.mark.parametrize("bad", [{"clip": -1}, {"warmup": -1}, {"warmup": 2}, {"steps": 0}])
def test_the_optimiser_refuses_what_would_climb_or_stall(bad):
    with pytest.raises(UsageError, match=next(iter(bad))):
        make_optimizer(**{"learning_rate": 1.0, "steps": 5, **bad})
