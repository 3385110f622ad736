"""Memory and recall, against an orthogonal RNN, a diagonal SSM, attention and MLP-Mixer."""

from pathlib import Path

from benchmarks.paper import models as small
from benchmarks.paper import tasks
from benchmarks.paper.claims import Claim, at_least, at_most, near
from benchmarks.paper.fitting import TEST_SEED, TEST_SIZE, accuracy, fit
from yb_jax.layers import YBDenseMixer
from yb_jax.models import FlowClassifier

_LAST = -1
_MODELS = {
    "flow": FlowClassifier(YBDenseMixer(init_scale=0.4), position=_LAST),
    "orthogonal RNN": small.MixerClassifier(small.OrthogonalRNN(), _LAST),
    "diagonal SSM": small.MixerClassifier(small.DiagonalSSM(), _LAST),
    "attention": small.AttentionClassifier(_LAST),
    "MLP-Mixer": small.MixerClassifier(small.MLPMixer(), _LAST),
    "no mixing": small.MixerClassifier(small.NoMixing(), _LAST),
}
_PAPER = {
    "memory": (1.0, 0.752, 0.833, 1.0, 1.0, 0.512),
    "recall": (0.759, 0.755, 0.656, 0.760, 0.838, 0.498),
}
_NOISY = (
    "Two seeds of 240 steps stop a baseline in mid-learning, so its score follows details of"
    " initialisation that the paper does not give."
)


def memory(out: Path) -> list[Claim]:
    scores = _scores("memory", 24)
    lead = scores["flow"] - max(scores["orthogonal RNN"], scores["diagonal SSM"])
    return [
        Claim("The flow remembers over 24 tokens", "1.000", scores["flow"], at_least(0.99)),
        Claim("It matches or beats the RNN and the SSM: its lead", "0.167", lead, at_least(-0.01)),
        *_baselines("memory", scores),
    ]


def recall(out: Path) -> list[Claim]:
    scores = _scores("recall", 17)
    return [
        Claim("The flow recalls in part", "0.759", scores["flow"], at_least(0.7)),
        Claim(
            "The nonlinear mixer leads it",
            "0.079",
            scores["MLP-Mixer"] - scores["flow"],
            at_least(0.01),
            _NOISY,
        ),
        *_baselines("recall", scores),
    ]


def _scores(task: str, length: int) -> dict[str, float]:
    make = getattr(tasks, task)
    train, test = make(4000, length, 0), make(TEST_SIZE, length, TEST_SEED)
    return {
        name: accuracy(model, fit(model, train, 15, range(2)), test)
        for name, model in _MODELS.items()
    }


def _baselines(task: str, scores: dict[str, float]) -> list[Claim]:
    _, *others, control = zip(scores.items(), _PAPER[task], strict=True)
    return [
        *(
            Claim(f"{name} scores as in the paper", f"{paper:.3f}", score, near(paper, 0.1), _NOISY)
            for (name, score), paper in others
        ),
        Claim("Control: no mixing", f"{control[1]:.3f}", scores["no mixing"], at_most(0.56)),
    ]
