"""Carrying one bit across 16 tokens: initialisation, anytime inference, and attention."""

import functools
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.paper.claims import Claim, at_least, at_most
from benchmarks.paper.fitting import TEST_SEED, TEST_SIZE, accuracy, fit, size
from benchmarks.paper.models import (
    AttentionClassifier,
    DeepClassifier,
    LinearMixer,
    MixerClassifier,
    NoMixing,
)
from benchmarks.paper.tasks import transport
from yb_jax import ops
from yb_jax.comparison.report.style import new_figure, save_figure
from yb_jax.layers import YBBrickwallMixer, YBDenseMixer
from yb_jax.models import FlowClassifier

_LENGTH = 16
_TEST = transport(TEST_SIZE, _LENGTH, TEST_SEED)
_SOLVED, _CHANCE = at_least(0.99), at_most(0.56)


def initialisation(out: Path) -> list[Claim]:
    def score(mixer: Any) -> float:
        model = DeepClassifier(mixer)
        return accuracy(model, fit(model, transport(5000, _LENGTH, 0), epochs=18), _TEST)

    def wall(angle: float) -> Any:
        return functools.partial(YBBrickwallMixer, num_layers=1, init_angle=angle)

    return [
        Claim(
            "A brick wall started near pi/4 solves transport",
            "1.000",
            score(wall(math.pi / 4)),
            _SOLVED,
        ),
        Claim(
            "Control: started near 0, it stays at chance",
            "0.500",
            score(wall(0.0)),
            _CHANCE,
            "Angles of deviation 0.3 leave a faint path in some channels, and Adam rescales faint"
            " gradients, so whether the trap holds depends on the draw.",
        ),
        Claim("An unconstrained mixer solves it", "1.000", score(LinearMixer), _SOLVED),
        Claim("Control: no mixing", "0.502", score(NoMixing), _CHANCE),
    ]


def anytime(out: Path) -> list[Claim]:
    model = FlowClassifier(YBDenseMixer())
    (variables,) = fit(model, transport(6000, _LENGTH, 0), epochs=25)
    budgets = np.linspace(0, 1.25, 26)
    logits = model.bind(variables).at_budgets(jax.numpy.asarray(_TEST[0]), budgets)
    curve = np.mean(np.asarray(logits).argmax(-1) == _TEST[1], axis=-1)
    quarters = curve[::5]

    figure, ((panel,),) = new_figure(1, 1)
    panel.plot(budgets, curve, label="ours")
    panel.plot(budgets[::5], [0.50, 0.51, 0.69, 0.94, 1.00, 0.99], "x", label="the paper's")
    panel.set(xlabel="budget s", ylabel="test accuracy", title="Anytime curve")
    panel.legend(frameon=False)
    save_figure(figure, out / "anytime.png")
    return [
        Claim("At s = 0 the model is at chance", "0.50", quarters[0], _CHANCE),
        Claim("At s = 0.5 it is on its way", "0.69", quarters[2], at_least(0.55)),
        Claim("At s = 1 it is solved", "1.00", quarters[4], _SOLVED),
        Claim(
            "Accuracy rises with s up to 1: largest fall",
            "0",
            max(0, -np.diff(quarters[:5]).min()),
            at_most(0.02),
        ),
        Claim(
            "Five increments in six orders agree: spread, float64",
            "1e-16",
            _order_spread(model, variables),
            at_most(1e-12),
        ),
        Claim(
            "Control: increments of different generators do not",
            "1.2",
            _order_spread(model, variables, mixed=True),
            at_least(0.1),
        ),
    ]


def attention(out: Path) -> list[Claim]:
    models = {
        "The flow": (FlowClassifier(YBDenseMixer()), "1.000", _SOLVED),
        "Attention": (AttentionClassifier(), "1.000", _SOLVED),
        "An unconstrained mixer": (MixerClassifier(LinearMixer()), "1.000", _SOLVED),
        "Control: no mixing": (MixerClassifier(NoMixing()), "0.496", _CHANCE),
    }
    trained, claims = {}, []
    for name, (model, paper, threshold) in models.items():
        trained[name] = fit(model, transport(5000, _LENGTH, 0), epochs=20, seeds=range(3))
        claims.append(
            Claim(
                f"{name}, mean of 3 seeds", paper, accuracy(model, trained[name], _TEST), threshold
            )
        )
    ratio = size(trained["Attention"][0]) / size(trained["The flow"][0])
    spread = max(
        _order_spread(models["The flow"][0], variables) for variables in trained["The flow"]
    )
    return [
        *claims,
        Claim("The flow's parameters", "1602", size(trained["The flow"][0]), at_most(1602)),
        Claim("Attention's parameters over the flow's", "3.3", ratio, at_least(3)),
        Claim(
            "Order-freedom holds for every seed: spread, float64", "7e-16", spread, at_most(1e-12)
        ),
    ]


@ops.double_precision()
def _order_spread(model: Any, variables: Any, mixed: bool = False) -> float:
    """How far the results of several orders lie apart, relative to their size."""
    random = np.random.RandomState(0)
    wide = jax.tree.map(lambda leaf: jax.numpy.asarray(np.asarray(leaf, np.float64)), variables)
    start = model.bind(wide).start(_TEST[0][:64])
    increments = random.dirichlet(np.ones(5))
    others = [
        ops.DenseGenerator(ops.antisymmetric(m)) for m in random.normal(size=(5, _LENGTH, _LENGTH))
    ]
    results = []
    for _ in range(6):
        state = start
        for index in random.permutation(5):
            state = state.replace(generator=others[index]) if mixed else state
            state = state.advance(increments[index])
        results.append(np.asarray(state.tokens()))
    return max(float(np.linalg.norm(r - results[0]) / np.linalg.norm(results[0])) for r in results)
