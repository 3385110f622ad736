"""Which trials each mixer gets, and `tuning.json`, the record of how they scored."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from yb_jax.errors import UsageError
from yb_jax.files import read_json, write_json
from yb_jax.layers import MIXERS
from yb_jax.training.settings.config import OPTION, Config, unknown_name
from yb_jax.training.settings.mixers import MixerSpec, require_options, short_name
from yb_jax.training.settings.recipes import Recipe, dotted, tables_for

TUNING, TUNING_FORMAT = "tuning.json", 1
RATE = "learning_rate"
# No axis may change the data, the model's size or the length of a trial.
AXES = (
    *(RATE, "weight_decay", "warmup", "clip", "label_smoothing", "dropout", "tie_dropout"),
    *("filter_factor", "position_factor", "max_pole_rate"),
    *("pool", "positions", "position_scale", "gate", "norm", "post_norm"),
)
_RATE_FACTORS = 10.0 ** np.linspace(-1, 1, 5)

Axes = dict[str, list[Any]]


@dataclasses.dataclass
class Trial:
    """One point of the grid. A trial that diverged is `done`, and has no `score`."""

    settings: dict[str, Any]
    done: bool = False
    score: float | None = None
    loss: float | None = None


@dataclasses.dataclass
class Tuning:
    """One mixer's trials on one task.

    Attributes:
        rates: the grid that all mixers started from, before any was refined.
        steps: the length of a trial; 0 for that of a full run.
        metric, sign: the objective's.
    """

    trials: list[Trial]
    rates: list[float]
    steps: int
    metric: str
    sign: int

    @property
    def chosen(self) -> Trial | None:
        """The trial that validated best, once all are done. The loss breaks ties."""
        if not all(trial.done for trial in self.trials):
            return None
        scored = [trial for trial in self.trials if trial.score is not None]
        return max(scored, key=lambda t: (self.sign * (t.score or 0), -(t.loss or 0)), default=None)

    def edges(self) -> list[str]:
        """The axes of numbers on which the choice is the lowest or the highest value tried."""
        found = []
        for name, value in (self.chosen.settings if self.chosen else {}).items():
            if type(value) in (int, float):
                tried = {trial.settings[name] for trial in self.trials}
                if len(tried) > (1 if name == RATE else 2) and value in (min(tried), max(tried)):
                    found.append(name)
        return found

    def write(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        write_json(folder / TUNING, {"format": TUNING_FORMAT, **dataclasses.asdict(self)})

    @classmethod
    def read(cls, folder: Path) -> "Tuning | None":
        if not (folder / TUNING).exists():
            return None
        stored = read_json(folder / TUNING, TUNING_FORMAT)
        try:
            trials = [Trial(**trial) for trial in stored["trials"]]
            return cls(trials, *(stored[name] for name in ("rates", "steps", "metric", "sign")))
        except (KeyError, TypeError):
            raise UsageError(f"{folder / TUNING} is damaged. Restore it or move it away.") from None


def axes_of(recipe: Recipe, config: Config, rates: Sequence[float] | None) -> Axes:
    """The recipe's axes for this mixer. A setting that the user gave is fixed, and is no axis."""
    centred = [_rounded(config.learning_rate * factor) for factor in _RATE_FACTORS]
    axes: Axes = {RATE: centred}
    for layer, own in tables_for(recipe, config.preset, config.spec):
        for name, values in dotted(layer.get("tune", {})).items():
            if not isinstance(values, list) or not values:
                raise UsageError(
                    f"The axis {name} of {recipe.name} is {values!r}. List one or more values to"
                    f" try, as in {name} = [a, b]."
                )
            if name.startswith(OPTION):
                key = name.removeprefix(OPTION)
                require_options([config.spec, *map(MixerSpec.parse, () if own else MIXERS)], [key])
                names = config.spec.keys_for(key)
                # One axis moves all the parts of a hybrid that have the option.
                axes |= {OPTION + (names[0] if len(names) == 1 else key): values} if names else {}
            elif name in AXES:
                axes[name] = values
            else:
                raise unknown_name("axis", name, [*AXES, OPTION + "NAME"])
    if RATE in config.given():
        axes[RATE] = centred
    if rates is not None:
        axes[RATE] = list(rates)
    if not axes[RATE] or not all(type(r) in (int, float) and 0 < r < math.inf for r in axes[RATE]):
        raise UsageError(
            f"The grid of rates is {axes[RATE]}. Give numbers above 0, as in --rates=1e-3,1e-2."
        )
    axes[RATE] = sorted({float(rate) for rate in axes[RATE]})
    given = set(config.given()) - {RATE}
    return {n: v for n, v in axes.items() if not given & set(_spelled_out(config, {n: None}))}


def _spelled_out(config: Config, settings: dict[str, Any]) -> dict[str, Any]:
    """A trial's settings as the config names them, with a hybrid's options given to its parts."""
    found: dict[str, Any] = {}
    for name, value in settings.items():
        if name.startswith(OPTION):
            found |= {OPTION + n: value for n in config.spec.keys_for(name[len(OPTION) :])}
        else:
            found[name] = value
    return found


def equal_count(grids: Sequence[Axes]) -> int:
    """The fewest trials that fit each of these grids, when only the rates may be refined."""
    step = math.lcm(*(_combinations(axes) for axes in grids))
    largest = max(_combinations(axes) * len(axes[RATE]) for axes in grids)
    return step * math.ceil(largest / step)


def trials_of(axes: Axes, count: int, config: Config) -> list[Trial]:
    """Exactly `count` trials. A mixer with fewer other axes gets finer rates on the same range."""
    size, rest = divmod(count, _combinations(axes))
    rates = axes[RATE]
    if rest or size < len(rates) or size > len(rates) == 1:
        raise UsageError(
            f"Every mixer gets {count} trials, and {short_name(config.mixer)}'s axes cannot"
            " be made to give that many. Give two or more --rates and a new --workdir, or"
            " give all mixers axes of one size."
        )
    if size > len(rates):
        places = np.linspace(0, len(rates) - 1, size)
        rates = [_rounded(r) for r in np.exp(np.interp(places, range(len(rates)), np.log(rates)))]
    grid = {**axes, RATE: rates}
    points = (dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values()))
    return [Trial(_spelled_out(config, point)) for point in points]


def _combinations(axes: Axes) -> int:
    return math.prod(len(values) for name, values in axes.items() if name != RATE)


def _rounded(rate: float) -> float:
    return float(f"{rate:.3g}")
