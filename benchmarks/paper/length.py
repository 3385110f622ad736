"""Train at 16 tokens, test at more: on the paper's task, and with the label at x[L/2]."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.paper.claims import Claim, at_least, at_most
from benchmarks.paper.fitting import TEST_SEED, TEST_SIZE, accuracy, fit
from benchmarks.paper.tasks import Bits, far_transport, transport
from yb_jax.comparison.report.style import log_lengths, new_figure, save_figure
from yb_jax.layers import YBDirectedMixer, YBLocalMixer, YBMixer
from yb_jax.models import FlowClassifier

_TRAINED_AT = 16
_LENGTHS = (16, 24, 32, 48, 64, 256, 1024)
_Task = Callable[[int, int, int], Bits]
_TASKS: dict[str, _Task] = {"x[L-1]": transport, "x[L/2]": far_transport}


def length(out: Path) -> list[Claim]:
    curves: dict[str, dict[str, dict[int, float]]] = {task: {} for task in _TASKS}
    kept: dict[str, Any] = {}

    def measure(task: str, name: str, flow: Any, epochs: int, **training: Any) -> None:
        model = FlowClassifier(flow)
        trained = fit(model, _TASKS[task](8000, _TRAINED_AT, 0), epochs, **training)
        local = isinstance(flow, YBLocalMixer)  # It must run for longer to reach further.
        curves[task][name] = {
            n: accuracy(
                model,
                trained,
                _TASKS[task](TEST_SIZE, n, TEST_SEED),
                s=n / _TRAINED_AT if local else 1.0,
            )
            for n in _LENGTHS
            if n <= 64 or not local
        }
        kept.setdefault(name, model.bind(trained[0]))

    for task, unit in zip(_TASKS, ("tokens", "fraction"), strict=True):
        measure(task, "local", YBLocalMixer(), 30, rate=2e-3)
        spectral = YBMixer(num_basis=8, init_scale=0.1, shared=True)
        measure(task, "spectral", spectral, 35, seeds=range(3 if task == "x[L/2]" else 1))
        for name, flow in (
            ("directed", YBDirectedMixer(unit)),
            ("directed, both units", YBDirectedMixer()),
        ):
            measure(task, name, flow, 47, seeds=range(3), anneal=True)
    per_channel = YBMixer(num_basis=8, init_scale=0.1)
    measure("x[L/2]", "spectral, per channel", per_channel, 35, seeds=range(3))
    on_grid = YBDirectedMixer("fraction", grid=_TRAINED_AT)
    measure("x[L/2]", "directed, on a grid", on_grid, 47, seeds=range(3), anneal=True)
    _plot_accuracy(curves, out)
    _plot_dispersion(kept, out)

    near, far = curves.values()
    return [
        Claim(
            "x[L-1]: the local flow is weak at L = 16",
            "0.65",
            near["local"][16],
            at_most(0.8),
            "The open chain's transmission depends sharply on the bands, and training may"
            " find a good one.",
        ),
        Claim(
            "x[L-1]: the local flow is at chance at L = 32",
            "0.46",
            near["local"][32],
            at_most(0.56),
            "With s in proportion to L, the wave's front can still arrive with the right sign.",
        ),
        Claim("x[L-1]: the spectral flow at L = 16", "0.96", near["spectral"][16], at_least(0.9)),
        Claim("x[L-1]: the spectral flow at L = 64", "0.93", near["spectral"][64], at_least(0.85)),
        Claim(
            "x[L-1]: spectral less local, at L = 32",
            "0.47",
            near["spectral"][32] - near["local"][32],
            at_least(0.1),
        ),
        Claim(
            "x[L/2]: the spectral flow at L = 16, 3 seeds",
            "",
            far["spectral"][16],
            at_least(0.9),
            "With one phase for all channels, some seeds settle in a local minimum of the far"
            " task. A phase for each channel gives training many starts at once.",
        ),
        Claim(
            "x[L/2]: the same with a phase for each channel",
            "",
            far["spectral, per channel"][16],
            at_least(0.9),
        ),
        Claim(
            "x[L/2]: both are at chance at L = 64, so x[L-1] was one step on a ring",
            "",
            max(far["spectral"][64], far["spectral, per channel"][64]),
            at_most(0.6),
        ),
        Claim(
            "x[L-1]: yb_directed in tokens at L = 1,024, 3 seeds",
            "",
            near["directed"][1024],
            at_least(0.99),
        ),
        Claim(
            "x[L/2]: yb_directed in fractions, grid=16, at L = 1,024, 3 seeds",
            "",
            far["directed, on a grid"][1024],
            at_least(0.95),
        ),
        Claim(
            "x[L/2]: the same without the grid",
            "",
            far["directed"][1024],
            at_least(0.95),
            "A shift that is off by a fiftieth of a token at L = 16 costs no training loss, and is"
            " off by more than a token at 1,024.",
        ),
        *(
            Claim(
                f"{task}: yb_directed with both units at L = 1,024, 3 seeds",
                "",
                curves[task]["directed, both units"][1024],
                at_least(limit),
                "At one training length the two units are indistinguishable, so the head also"
                " relies on channels whose shift is wrong at other lengths.",
            )
            for task, limit in zip(_TASKS, (0.99, 0.95), strict=True)
        ),
    ]


def _plot_accuracy(curves: dict[str, dict[str, dict[int, float]]], out: Path) -> None:
    figure, (panels,) = new_figure(1, 2)
    for panel, (task, lines) in zip(panels, curves.items(), strict=True):
        for name, curve in lines.items():
            panel.plot(list(curve), list(curve.values()), marker="o", label=name)
        panel.set(
            title=f"Label at {task}, trained at 16",
            xlabel="length",
            ylabel="test accuracy",
            ylim=(0.3, 1.03),
        )
        log_lengths(panel, [16, 32, 64, 256, 1024])
    panels[1].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    save_figure(figure, out / "length.png")


def _plot_dispersion(models: dict[str, Any], out: Path, tokens: int = 256) -> None:
    """Each trained generator's phase, read from its response to an impulse over a short budget."""
    figure, ((panel,),) = new_figure(1, 1)
    impulse, budget = np.zeros((tokens, 24), np.float32), 0.01
    impulse[tokens // 2] = 1
    for name in ("local", "spectral", "directed"):
        response = np.roll(models[name].flow(impulse, s=budget), -tokens // 2, axis=0)
        phase = np.angle(np.fft.rfft(response, axis=0))[:-1] / budget
        phase = phase[:, np.argmin(np.abs(phase[tokens // 4] - np.pi / 2))]  # Nearest a hop of one.
        panel.plot(np.arange(len(phase)) / tokens, phase / np.abs(phase).max(), label=name)
    panel.set(
        xlabel="frequency f",
        ylabel="phase, over its largest",
        title="Dispersion after training on x[L-1]",
    )
    panel.legend(frameon=False)
    save_figure(figure, out / "dispersion.png")
