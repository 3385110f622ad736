"""Options and settings, each in turn of a wrong type, out of range, or empty.

It must work or raise `UsageError`. Arrays are traced and never computed with, which is quick.
"""

import functools
import inspect
import re

import jax
import numpy as np
import pytest

from tests.helpers import TINY, make_mixer, nnx, normal, our_nnx, tiny_config
from yb_jax import comparison, data, layers, models, ops, training
from yb_jax.errors import UsageError
from yb_jax.layers.registry import option_defaults

WRONG = (None, "x", -1, 0, 2.5, [], np.zeros((0, 3), np.float32))
M, X, KEY = normal(4, 4), normal(2, 8, 4), jax.random.key(0)
TOKENS = np.zeros((2, 8), np.int32)


def escapes(function, good, more=(), traced=True):
    """The calls that raise anything else. The good call must work."""

    def call(arguments):
        run = lambda: (function(**arguments), None)[1]  # noqa: E731
        return jax.eval_shape(run) if traced else run()

    call(good)
    found = []
    for name in (*good, *more):
        for value in WRONG:
            try:
                call(good | {name: value})
            except UsageError:
                pass
            except Exception as error:
                found.append(f"{name}={value!r}: {type(error).__name__}: {error}"[:150])
    return "\n".join([*found, ""])


@pytest.mark.parametrize("name", [n for n in ops.__all__ if n.islower()])
def test_an_operators_docstring_gives_its_arguments_and_its_result(name):
    function = getattr(ops, name)
    listed = re.findall(
        r"(?m)^    ([\w, ]+): ",
        inspect.getdoc(function).partition("Args:")[2].partition("Returns:")[0],
    )
    assert ", ".join(listed) == ", ".join(inspect.signature(function).parameters)
    assert "Returns:" in function.__doc__ or name == "double_precision"


def test_control_another_error_is_noticed():
    assert escapes(lambda n: [1, 2][n], {"n": 1}).count("TypeError") == 5


@pytest.mark.slow
@pytest.mark.parametrize("name", layers.MIXERS)
def test_a_mixers_options(name):
    def build(**options):
        make_mixer(name, **({"wires": 2} if name == "yb_frame" else {}) | options).init(KEY, X)

    assert not escapes(build, {}, option_defaults(layers.MIXERS[name]))


def test_a_mixer_refuses_arrays_of_the_wrong_shape_in_words():
    mixer = layers.make_mixer("transformer", causal=True, num_heads=2)
    bound, state = mixer.bind(jax.jit(mixer.init)(KEY, X)), mixer.init_state((2,), 4, 9)
    found = escapes(bound, {"x": X}, ["mask"])
    found += escapes(mixer.init_state, {"batch_shape": (2,), "channels": 4, "max_length": 9})
    assert not found + escapes(bound.stream, {"x": X, "state": state}, ["mask"])


@pytest.mark.slow
def test_the_rest(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run, eager = training.load_run(finished), functools.partial(escapes, traced=False)
    model = models.TokenModel(layers.NoMixer, 3, 3, width=4, depth=1)
    variables = jax.eval_shape(model.init, KEY, TOKENS)
    flow = models.FlowClassifier(layers.make_mixer("yb_directed"))
    flow = flow.bind(jax.jit(flow.init)(KEY, TOKENS))
    sampling = {"model": model, "variables": variables, "prompts": [[1]], "length": 2}
    optimizer = inspect.signature(training.make_optimizer).parameters
    sweeping = [*inspect.signature(comparison.sweep).parameters][:-1]
    monkeypatch.setattr("yb_jax.comparison.coordinator._carry_out", lambda *_: None)
    found = [
        eager(lambda name: layers.make_mixer(name), {"name": "yb"}),
        eager(layers.param_groups, {"params": {"w": M}}),
        eager(
            our_nnx.make_mixer, {"name": "none", "channels": 4, "rngs": nnx.Rngs(0), "length": 4}
        ),
        eager(models.sample, sampling, ["temperature", "top_k", "seed"]),
        escapes(flow.read, {"state": flow.start(TOKENS)}),
        escapes(flow.start(TOKENS).advance, {"increment": 0.5}),
        eager(training.make_optimizer, {"learning_rate": 0.1, "steps": 5}, optimizer),
        eager(
            training.make_config,
            {"task": "induction"},
            ["mixer", "preset", "options", "data", *TINY],
        ),
        eager(
            functools.partial(comparison.sweep, **TINY),
            {"mixers": ["none"]},
            [*sweeping, "options"],
        ),
        eager(training.train, {"config": tiny_config(), "workdir": finished}),
        eager(training.load_run, {"workdir": finished}, ["mixer"]),
        eager(training.evaluate, {"run": run}, ["data", "length", "data_dir"]),
        eager(run.predict, {"examples": [[1, 2]]}),
        eager(run.at_length, {"length": 4}),
        eager(data.load_dataset, {"config": tiny_config()}),
        eager(
            lambda **fields: data.DataConfig(**fields),
            {},
            ["length", "differences", "vocab_size", "data"],
        ),
        eager(data.load_dataset(tiny_config()).train.take, {"indices": np.arange(2)}),
    ]
    assert not "".join(found)
