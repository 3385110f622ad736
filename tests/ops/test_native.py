"""The C++ kernels against float64 loops. `make sanitize` runs these under the sanitisers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from tests.helpers import distance_from_orthogonal, gap, normal, tree_gap
from yb_jax.errors import UsageError
from yb_jax.layers import MIXERS
from yb_jax.models import SequenceClassifier
from yb_jax.ops import branches, native
from yb_jax.ops.dft import Transform
from yb_jax.ops.frames import identity, through_frames
from yb_jax.ops.keyed_sweeps import half_angles
from yb_jax.ops.memory import Writes, write_and_read
from yb_jax.ops.platform import compiling_for
from yb_jax.ops.pointwise import rms_normalize
from yb_jax.ops.ring import RingFilter
from yb_jax.ops.short_convolution import short_convolution
from yb_jax.ops.softmax_attention import attend


@pytest.fixture(autouse=True)
def built():
    assert native.is_available()


def agrees(function, oracle, *inputs, tolerance=1e-4):
    """In the outputs, and in the slope along a random direction for each input in turn."""
    expected = jax.tree.leaves(oracle(*jax.tree.map(lambda a: np.array(a, float), inputs)))
    weights = [normal(*out.shape, seed=9) for out in expected]

    def passes(*arrays):
        outputs, pull_back = jax.vjp(lambda *a: jax.tree.leaves(function(*a)), *arrays)
        return outputs, pull_back(weights)

    outputs, gradients = jax.device_get(jax.jit(passes)(*inputs))
    for found, exact in zip(outputs, expected, strict=True):
        assert gap(found, exact) <= tolerance * np.abs(exact).max()
    leaves, tree = jax.tree.flatten(jax.tree.map(lambda a: np.array(a, float), inputs))
    for index, gradient in enumerate(jax.tree.leaves(gradients)):
        direction = np.float64(normal(*gradient.shape, seed=index))

        def along(step, index=index, direction=direction):
            moved = [a + step * direction if n == index else a for n, a in enumerate(leaves)]
            found = jax.tree.leaves(oracle(*tree.unflatten(moved)))
            return sum((a * w).sum() for a, w in zip(found, weights, strict=True))

        terms, slope = gradient * direction, (along(1e-6) - along(-1e-6)) / 2e-6
        assert abs(terms.sum() - slope) <= tolerance * (np.abs(terms).sum() + 0.1), index


def memory_loop(writes, state, starts=None, backward=0):
    (length, heads, _), last = writes.value.shape, state.copy()
    outputs = np.zeros_like(writes.value)
    for h in range(heads):
        g, way, s = h * writes.key.shape[1] // heads, -1 if h >= heads - backward else 1, state[h]
        for t in range(length)[::way]:
            if starts is not None and [*starts, False][t + (way < 0)]:
                s = 0 * s
            c = 1 if writes.scale is None else writes.scale[t, h]
            k, v = writes.key[t, g], writes.value[t, h]
            s = s if writes.log_decay is None else np.exp(writes.log_decay[t, h, :, None]) * s
            u = c * v if writes.rate is None else writes.rate[t, h] * (c * v - k @ s)
            s = s + k[:, None] * u
            outputs[t, h] = c * u - v if writes.query is None else writes.query[t, g] @ s
        last[h] = s
    return outputs, last


def problem(rule, length, heads, groups, keys, values, decay=0.1):
    key, query = normal(2, length, groups, keys)
    key /= np.linalg.norm(key, axis=-1, keepdims=True)
    g, b, c = np.abs(normal(3, length, heads, 1, seed=1)).clip(0, 1)
    key[5::7], b[3::5] = 0, 0  # As a masked token has them.
    value, state = normal(length, heads, values, seed=2), normal(heads, keys, values, seed=3)
    by_channel = -decay * np.abs(normal(length, heads, keys, seed=4)).clip(0, 1) ** 4
    writes = {
        "sweep": Writes(0.8 * key, value, rate=2 + 0 * b, scale=0.6 + 0 * c),
        "delta": Writes(key, value, query, -decay * g, 2 * b),
        "mamba": Writes(key, value, query, -decay * g, scale=c),
        "kda": Writes(key, value, query, by_channel, 2 * b),
        "by channel, without a rate": Writes(key, value, query, by_channel, scale=c),
        "by channel, without a query": Writes(key, value, None, by_channel, b, c),
        "all but a query": Writes(key, value, None, -decay * g, b, c),
    }
    return writes[rule], state


@pytest.mark.parametrize("rule", ["sweep", "delta", "mamba", "kda", "all but a query"])
@pytest.mark.parametrize(
    ("length", "heads", "groups", "keys", "values"),
    [(1, 1, 1, 1, 1), (33, 2, 2, 8, 8), (64, 4, 2, 12, 24), (70, 2, 2, 17, 37), (5, 2, 2, 3, 131)],
)
def test_the_memory_at_odd_sizes_both_ways_and_with_resets(
    rule, length, heads, groups, keys, values
):
    how = {"starts": normal(length) > 1.2, "backward": heads // 2}
    fast = functools.partial(write_and_read, backend="native", **how)
    agrees(
        fast,
        functools.partial(memory_loop, **how),
        *problem(rule, length, heads, groups, keys, values),
    )


@pytest.mark.parametrize(("rule", "decay"), [("delta", 1e-6), ("delta", 200), ("mamba", 200)])
@pytest.mark.parametrize("values", [16, 32, 64])
def test_decay_near_one_and_near_zero(rule, decay, values):
    fast = functools.partial(write_and_read, backend="native")
    agrees(fast, memory_loop, *problem(rule, 100, 1, 1, 16, values, decay))


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["sweep", "mamba"])
def test_a_long_sequence(rule):
    fast = functools.partial(write_and_read, backend="native")
    agrees(fast, memory_loop, *problem(rule, 16384, 1, 1, 4, 4, 1e-4), tolerance=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "rule", "decay"),
    [
        *(
            ("native", rule, 20)
            for rule in ("by channel, without a rate", "by channel, without a query")
        ),
        *((backend, "kda", 20) for backend in ("native", "reference", "jax", "gpu")),
        ("jax", "by channel, without a rate", 1e-3),
        ("jax", "by channel, without a query", 20),
    ],
)
def test_a_decay_for_each_channel_from_none_to_e_to_the_minus_twenty(backend, rule, decay):
    how = {"starts": np.arange(70) == 41, "backward": 2}
    ways = {"backend": backend.replace("gpu", "jax"), "chunk": 16 if backend == "jax" else 0}
    with compiling_for("gpu" if backend == "gpu" else "cpu"):
        agrees(
            functools.partial(write_and_read, **ways, **how),
            functools.partial(memory_loop, **how),
            *problem(rule, 70, 4, 2, 5, 9, decay),
        )


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "jax"])
@pytest.mark.parametrize("rule", ["delta", "mamba", "kda"])
def test_nothing_of_one_document_reaches_the_next_not_even_rounding(rule, backend):
    (writes, state), starts = problem(rule, 24, 1, 1, 4, 4), np.arange(24) == 11
    run = jax.jit(functools.partial(write_and_read, starts=starts, backend=backend, chunk=16))
    clean = run(writes, state)
    for name in (name for name, array in writes._asdict().items() if array is not None):
        for value in (np.nan, np.inf, -1000):
            changed = getattr(writes, name).copy()
            changed[4] = value
            y, last = run(writes._replace(**{name: changed}), state)
            assert (
                gap(y[11:], clean[0][11:]) == gap(last, clean[1]) == gap(y[:4], clean[0][:4]) == 0
            )
            assert not np.isnan(value) or np.isnan(y[4]).all()
    y, _ = run(writes, np.nan * state)
    assert np.isnan(y[:11]).all() and gap(y[11:], clean[0][11:]) == 0


def test_the_memory_refuses_an_unknown_back_end_and_any_wrong_shape():
    writes, state = problem("all but a query", 9, 2, 2, 3, 4)
    with pytest.raises(UsageError, match="jax, native, reference"):
        write_and_read(writes, state, backend="pallas")
    for name in ("key", "query", "log_decay", "rate", "scale"):
        wrong = writes._replace(**{name: normal(9, 2, 2) if name != "key" else normal(8, 2, 3)})
        with pytest.raises(UsageError, match=f"needs a {name}"):
            write_and_read(wrong, state)
    for how in ({"starts": np.zeros(8, bool)}, {"backward": 3}):
        with pytest.raises(UsageError):
            write_and_read(writes, state, **how)
    with pytest.raises(UsageError, match="Unknown backend"):
        rms_normalize(state, np.ones(4, np.float32), "cuda")


def frame_loop(mirrors, x, state, starts):
    outputs, last = np.zeros_like(x), state.copy()
    for h in range(x.shape[-1]):
        for t in range(len(x)):
            frame = np.eye(len(state)) if starts[t] else last[..., h]
            for k in (k for k in mirrors[t, ..., h] if k @ k > 1e-9):
                frame = frame - 2 * np.outer(k, k @ frame) / (k @ k)
            outputs[t, :, h], last[..., h] = frame.T @ x[t, :, h], frame
    return outputs, last


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "length", "wires", "heads"),
    [
        *(("native", 70, *sizes) for sizes in ((4, 16), (4, 3), (8, 9), (3, 1))),
        *((backend, 300, 3, 2) for backend in ("reference", "gpu")),
    ],
)
def test_frames_with_resets_and_mirrors_of_no_length(backend, length, wires, heads):
    mirrors, starts = normal(length, 3, wires, heads), np.isin(np.arange(length), [31, 32, 50])
    mirrors[5::7] = 0
    state = np.linalg.qr(normal(heads, wires, wires))[0].transpose(1, 2, 0)
    run = functools.partial(through_frames, starts=starts, backend=backend.replace("gpu", "jax"))
    inputs = mirrors, normal(length, wires, heads, seed=1), state
    with compiling_for("gpu" if backend == "gpu" else "cpu"):
        agrees(run, functools.partial(frame_loop, starts=starts), *inputs)
    if heads == 1:
        with pytest.raises(AssertionError):
            agrees(run, functools.partial(frame_loop, starts=0 * starts), *inputs)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "jax"])
def test_a_frame_is_orthogonal_after_a_million_tokens_that_repeat_one_rounding(backend):
    mirrors, x = (np.broadcast_to(a, (2**16, *a.shape)) for a in (normal(4, 4, 1), normal(4, 1)))
    run, state = (
        jax.jit(functools.partial(through_frames, backend=backend)),
        identity((), 4, 1, "f"),
    )
    for _ in range(16):
        y, state = run(mirrors, x, state)
    assert distance_from_orthogonal(np.float64(state[..., 0])) < 1e-5
    assert gap(np.linalg.norm(y, axis=1) / np.linalg.norm(x, axis=1), 1) < 1e-4


def test_forward_mode_and_second_derivatives_name_the_back_end_that_has_them():
    def total(x):
        return rms_normalize(x, jnp.ones(3), "native").sum()

    x = normal(2, 3)
    for refused in (jax.jacfwd(total), jax.jit(jax.jacfwd(total)), jax.jacrev(jax.grad(total))):
        with pytest.raises(UsageError, match='backend="jax"'):
            refused(x)
    assert jax.grad(lambda x: jax.vmap(total)(x).sum())(x).shape == x.shape


def test_control_a_reset_and_a_direction_each_matter():
    for how in ({"starts": np.arange(9) == 4}, {"backward": 1}):
        with pytest.raises(AssertionError):
            fast = functools.partial(write_and_read, backend="native", **how)
            agrees(fast, memory_loop, *problem("delta", 9, 2, 2, 3, 3))


@pytest.mark.parametrize("backend", ["native", "jax"])
@pytest.mark.parametrize(
    ("length", "channels", "silu"), [(1, 1, True), (2, 37, False), (30, 64, True)]
)
def test_the_convolution(length, channels, silu, backend):
    starts, backward = normal(2, length) > 0.8, channels // 3

    def loop(x, taps, recent, bias):
        y, joined = np.zeros_like(x) + bias, np.concatenate([recent, x], axis=1)
        documents, cut = np.pad(starts, [(0, 0), (3, 0)]).cumsum(1), channels - backward
        for b, t, lag in np.ndindex(2, length, 4):
            for source, part in ((t + 3 - lag, slice(cut)), (t + 3 + lag, slice(cut, None))):
                if source < length + 3 and documents[b, source] == documents[b, t + 3]:
                    y[b, t, part] += taps[lag, part] * joined[b, source, part]
        return y * scipy.special.expit(y) if silu else y

    def fast(x, taps, recent, bias):
        how = {"silu": silu, "starts": starts, "backward": backward, "backend": backend}
        return short_convolution(x, taps, recent, bias=bias, **how)

    x = normal(2, length, channels) * np.exp(2 * normal(2, length, 1, seed=1))
    agrees(
        fast, loop, x, normal(4, channels), normal(2, 3, channels), normal(channels), tolerance=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 12, 24, 64])
def test_the_norms_with_keys_from_zero_to_huge(size):
    def norm(x, scale):
        return x / np.sqrt((x**2).mean(-1, keepdims=True) + 1e-5) * scale

    def angles(direction, length):
        key = length * direction / np.sqrt((direction**2).sum(-1, keepdims=True) + 1e-12)
        cosine = (1 + (key**2).sum(-1, keepdims=True)) ** -0.5
        return key * cosine, cosine

    x, lengths = normal(5, size), np.float32([[0], [1e-9], [0.5], [30], [3e6]])
    agrees(functools.partial(rms_normalize, backend="native"), norm, x, normal(size, seed=1))
    agrees(functools.partial(half_angles, backend="native"), angles, x, lengths)

    def slopes(backend, x):
        return jax.grad(lambda *a: sum(map(jnp.sum, half_angles(*a, backend))), (0, 1))(x, lengths)

    for faint in (0 * x, 1e-6 * x):  # Too short to norm, and for a finite difference.
        for found, defined in zip(slopes("native", faint), slopes("jax", faint), strict=True):
            np.testing.assert_allclose(found[:4], defined[:4], rtol=2e-2, atol=1e-3)


def attention_loop(query, key, value, mask, causal):
    outputs = np.zeros_like(query)
    for b, t in np.ndindex(mask.shape):
        seen = np.flatnonzero(mask[b, : t + 1 if causal else None])
        if seen.size:
            scores = np.einsum("hc,hjc->hj", query[b, :, t], key[b][:, seen])
            weights = scipy.special.softmax(scores / np.sqrt(query.shape[-1]), axis=-1)
            outputs[b, :, t] = np.einsum("hj,hjc->hc", weights, value[b][:, seen])
    return outputs


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize(
    ("length", "heads", "size", "spread"),
    [(1, 1, 1, 1), (7, 3, 5, 1), (97, 2, 8, 30), (130, 1, 32, 1), (200, 1, 43, 3)],
)
def test_attention_across_tiles_with_hidden_keys_and_sharp_scores(
    length, heads, size, spread, causal
):
    query, key, value = normal(3, 3, heads, length, size)
    mask = normal(3, length, seed=1) > np.float32([[-9], [0], [9]])  # All, half and none.

    def check(mask, oracle_mask):
        agrees(
            functools.partial(attend, mask=mask, causal=causal, backend="native"),
            functools.partial(attention_loop, mask=oracle_mask, causal=causal),
            *(spread * query, key, value),
        )

    check(mask, mask)
    if length == 7:
        check(None, mask | True)
        with pytest.raises(AssertionError):
            check(None, mask)


SHAPES = {
    "memory": [(2, 5, 1, 3), (2, 5, 2, 4), (2, 5, 1, 3), *[(2, 5, 2, 1)] * 3, (2, 2, 3, 4), (2, 5)],
    "convolution": [(2, 5, 3), (4, 3), (3,), (2, 3, 3), (2, 5)],
    "frame": [(2, 5, 2, 3, 4), (2, 5, 3, 4), (2, 3, 3, 4), (2, 5)],
    "norm": [(5, 3), (3,), ()],
    "angles": [(5, 3), (5, 1)],
}
OUTPUTS = {"memory": (1, 6), "convolution": (0,), "frame": (1, 2), "norm": (0,), "angles": (0, 1)}


def refuses_each_wrong_shape(call, shapes):
    call(shapes)
    for index, shape in enumerate(shapes):
        wrong = (*shape[:-1], shape[-1] + 1) if shape and index % 2 else (*shape, 1)
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="shapes disagree"):
            call([*shapes[:index], wrong, *shapes[index + 1 :]])


@pytest.mark.slow
@pytest.mark.parametrize(("way", "gradients", "results"), [("forward", 0, 2), ("backward", 4, 3)])
def test_any_one_wrong_shape_is_an_error_of_attention(way, gradients, results):
    def call(shapes):
        arrays = [np.ones(s, bool if n in (3, 4) else np.float32) for n, s in enumerate(shapes)]
        foreign = jax.ffi.ffi_call(f"yb_jax_attention_{way}", arrays[-results:])
        return jax.block_until_ready(foreign(*arrays[:-results]))

    heads = (2, 2, 5, 3)
    shapes = [heads, heads, heads, (2, 5), (), heads, heads[:-1]]
    refuses_each_wrong_shape(call, shapes + gradients * [heads])


@pytest.mark.slow
@pytest.mark.parametrize("way", ["forward", "backward"])
@pytest.mark.parametrize("kernel", SHAPES)
def test_any_one_wrong_shape_is_an_error(kernel, way):
    given, has_flags = SHAPES[kernel], kernel in ("memory", "convolution", "frame")
    results = [given[n] for n in OUTPUTS[kernel]]
    if way == "backward":
        given, results = given + results, given[: len(given) - has_flags]
    attributes = {"backward": np.int64(0)} if kernel in ("memory", "convolution") else {}
    attributes |= {"silu": True} if kernel == "convolution" else {}

    def call(shapes, **changes):
        flags = len(SHAPES[kernel]) - 1 if has_flags else None
        arrays = [np.ones(s, bool if n == flags else np.float32) for n, s in enumerate(shapes)]
        foreign = jax.ffi.ffi_call(f"yb_jax_{kernel}_{way}", arrays[len(given) :])
        return jax.block_until_ready(foreign(*arrays[: len(given)], **attributes | changes))

    refuses_each_wrong_shape(call, shapes := given + results)
    if "backward" in attributes:
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="shapes disagree"):
            call(shapes, backward=np.int64(9))


def branch_loop(x, norm, mixed=None, into=None, out=None):
    mean, scale, bias = norm
    centred = x - (x.mean(-1, keepdims=True) if mean is None else mean)
    deviation = np.sqrt(np.square(centred).mean(-1, keepdims=True) + 1e-5) if mean is None else 1
    h = centred / deviation * scale + bias
    if into is None:
        return h
    z = h @ into.kernel + into.bias
    if out is None:
        return x + mixed * z * scipy.special.expit(z)
    return (
        x
        + z * (1 + np.tanh((2 / np.pi) ** 0.5 * (z + 0.044715 * z**3))) / 2 @ out.kernel
        + out.bias
    )


@pytest.mark.parametrize("kind", ["layer", "batch"])
@pytest.mark.parametrize(("tokens", "size", "hidden"), [(70, 32, 64), (33, 19, 53), (1, 3, 1)])
def test_a_blocks_branches(kind, tokens, size, hidden):
    def linear(*shape):
        return branches.Linear(
            normal(*shape, seed=4) * 3 / shape[0] ** 0.5, normal(shape[1], seed=5)
        )

    x, (mean, scale, bias) = 2 + normal(2, tokens, size), normal(3, size, seed=1)
    norm = branches.Norm(mean if kind == "batch" else None, scale, bias)
    agrees(functools.partial(branches.normed, backend="native"), branch_loop, x, norm)
    agrees(branches.fused_gate, branch_loop, x, norm, normal(*x.shape, seed=2), linear(size, size))
    mlp = linear(size, hidden), linear(hidden, size)
    agrees(branches.fused_mlp, lambda x, n, *m: branch_loop(x, n, None, *m), x, norm, *mlp)
    assert gap(branches.fused_mlp(x, norm, *mlp), branch_loop(x, norm)) > 0.1


def test_a_huge_activation_stays_finite_and_a_nan_stays_in_its_token():
    x, unit = np.float32([[1e4], [-1e4], [np.nan], [1e-3]]), np.ones((1, 1), np.float32)
    norm, linear = (
        branches.Norm(0 * unit[0], unit[0], 0 * unit[0]),
        branches.Linear(unit, 0 * unit[0]),
    )
    y, pull_back = jax.vjp(lambda h: branches.fused_mlp(h, norm, linear, linear), x)
    np.testing.assert_allclose(y[:, 0], [2e4, -1e4, np.nan, 1.5004e-3], rtol=1e-4)
    np.testing.assert_allclose(pull_back(np.ones_like(x))[0][:2, 0], [2, 1], rtol=1e-4)


@pytest.mark.parametrize("backend", ["jax", "native"])
def test_batch_moments_skip_masked_tokens_and_bear_a_large_mean(backend):
    x, mask = normal(3, 100, 19), normal(3, 100, seed=1) > 0
    moments = functools.partial(branches.batch_moments, mask=mask, axis_name=None, backend=backend)
    agrees(moments, lambda h: (h[mask].mean(0), h[mask].var(0)), x)
    far = np.where(mask[..., None], 1000 + x, np.nan)
    assert gap(jax.jit(moments)(far)[1], np.float64(far[mask]).var(0)) < 1e-4


@pytest.mark.parametrize(
    ("length", "size", "channels", "crossed"),
    [(1, 1, 2, True), (9, 21, 6, False), (50, 120, 36, True), (98, 98, 32, False)],
)
def test_the_ring(length, size, channels, crossed):
    def plainly(x, direct, cross):
        z, (first, second) = np.fft.rfft(x, size, axis=1), np.split(x, 2, axis=-1)
        y = z * (direct[:, 0] + 1j * direct[:, 1])
        if crossed:
            turned = np.fft.rfft(np.concatenate([-second, first], -1), size, axis=1)
            y += turned * (cross[:, 0] + 1j * cross[:, 1])
        return np.fft.irfft(y, size, axis=1)[:, :length]

    def ring(x, direct, cross):
        return RingFilter(Transform(size), direct, cross)(x)

    direct, cross = normal(2, size // 2 + 1, 2, channels, seed=1)
    arguments = normal(3, length, channels), direct, cross if crossed else None
    assert "yb_jax_ring" in jax.jit(ring).lower(*arguments).as_text()
    agrees(ring, plainly, *arguments)
    with compiling_for("gpu"):
        agrees(ring, plainly, *arguments)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "norm"), [("yb", "batch"), ("yb_tower", "layer")])
def test_a_model_with_the_kernels_equals_the_plain_one(name, norm):
    x, mask = normal(3, 40, 2), np.arange(40) < np.array([[40], [25], [3]])

    def model(backend, transform):
        mixer = functools.partial(MIXERS[name], backend=transform)
        return SequenceClassifier(
            mixer, 3, width=12, depth=2, gate="silu", norm=norm, backend=backend
        )

    def passes(model):
        def loss(params):
            logits, kept = model.apply(start | {"params": params}, x, mask, mutable="batch_stats")
            return jnp.sin(logits).sum(), (logits, kept)

        return jax.jit(jax.grad(loss, has_aux=True)).lower(start["params"])

    start = jax.jit(model("jax", "auto").init)(jax.random.key(0), x)
    fast, plain = passes(model("native", "native")), passes(model("jax", "auto"))
    assert all(f"yb_jax_{kernel}_backward" in fast.as_text() for kernel in ("block", "ring"))
    assert "yb_jax" not in plain.as_text()
    assert tree_gap(*(program.compile()(start["params"]) for program in (fast, plain))) < 1e-4
