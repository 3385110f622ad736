"""Tuning in two rounds: which trial follows from the scores so far, and which settings win."""

import dataclasses
import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import Any

RATE = "learning_rate"
RATE_STEP = 10**0.5
SPARE_TRIALS = 2  # What even the mixer with the most axes has left for more rates.
SHORT_SEED, FINAL_SEED = 2**31 - 1, 2**31 - 2  # A tuned sweep refuses to report these.
_FINALISTS = 2

Settings = dict[str, Any]


@dataclasses.dataclass
class Trial:
    """One run on validation data. One that diverged is `done`, and has no `score`."""

    settings: Settings
    done: bool = False
    score: float | None = None
    loss: float | None = None
    final: bool = False  # Of the second round.


@dataclasses.dataclass
class Tuning:
    """One mixer's trials on one task, as far as they are known.

    Attributes:
        rates: the grid that it started from.
        steps: the length of a trial of the first round; 0 for that of a full run.
        metric, sign: the objective's.
        complete: whether no trial will be added.
        chance: an accuracy up to which a trial has learned nothing; 0 if every score counts.
    """

    trials: list[Trial]
    rates: list[float]
    steps: int
    metric: str
    sign: int
    complete: bool = True
    chance: float = 0.0

    @property
    def middle_rate(self) -> float:
        return self.rates[len(self.rates) // 2]

    @property
    def has_finals(self) -> bool:
        return any(trial.final for trial in self.trials)

    @property
    def finished(self) -> bool:
        return self.complete and all(trial.done for trial in self.trials)

    @property
    def chosen(self) -> Trial | None:
        """The best of the last round, by its mean over all of its trials of full length."""
        last = [trial for trial in self.trials if trial.final] or self.trials

        def pooled(trial: Trial) -> tuple[float, float]:
            twins = [t for t in self.trials if t.settings == trial.settings and t.score is not None]
            scores, losses = zip(*map(self._rank, [trial] if self.steps else twins), strict=True)
            return statistics.fmean(scores), statistics.fmean(losses)

        scored = [trial for trial in last if trial.score is not None]
        return max(scored, key=pooled, default=None) if self.finished else None

    def ranked(self) -> list[Trial]:
        """The first round's trials that did not diverge, best first. The loss breaks ties."""
        scored = [trial for trial in self.trials if trial.score is not None and not trial.final]
        return sorted(scored, key=self._rank, reverse=True)

    def edges(self) -> list[str]:
        """The axes of numbers on which the choice is the lowest or the highest value tried."""
        found = []
        for name, value in (self.chosen.settings if self.chosen else {}).items():
            if type(value) in (int, float):
                tried = {trial.settings[name] for trial in self.trials}
                if len(tried) > (1 if name == RATE else 2) and value in (min(tried), max(tried)):
                    found.append(name)
        return found

    def is_less_than(self, other: "Tuning") -> bool:
        """Where neither searched the rate, each had just the trials that its axes needed."""
        has_fewer = len(other.rates) > 1 and len(self.trials) < len(other.trials)
        is_shorter = (self.steps or math.inf) < (other.steps or math.inf)
        return has_fewer or is_shorter or self.has_finals < other.has_finals

    def is_at_chance(self, trial: Trial) -> bool:
        return bool(self.chance) and (trial.score or 0) <= self.chance

    def _rank(self, trial: Trial) -> tuple[float, float]:
        if self.is_at_chance(trial):  # Its score is noise, so the nearer to the start the better.
            return self.chance, -abs(math.log(trial.settings[RATE] / self.middle_rate))
        return self.sign * (trial.score or 0), -(trial.loss or 0)


@dataclasses.dataclass(frozen=True)
class Search:
    """The rule that gives one mixer its trials.

    Attributes:
        rates, steps, metric, sign, chance: as in `Tuning`.
        axes: for each, the settings to try. The search starts from the first.
        count: the trials of the first round.
        grid: if it is given, these are all the trials, in one round and with the seed 0.
    """

    rates: list[float]
    steps: int
    metric: str
    sign: int
    axes: list[list[Settings]] = dataclasses.field(default_factory=list)
    count: int = 0
    chance: float = 0.0
    grid: list[Settings] = dataclasses.field(default_factory=list)

    @property
    def needed(self) -> int:
        """The trials that the first rates and the axes take."""
        return len(self.rates) + sum(len(axis) - 1 for axis in self.axes)

    @property
    def finals(self) -> int:
        return 0 if self.grid else min(_FINALISTS, self.count)

    def seed_of(self, trial: Trial) -> int:
        return 0 if self.grid else FINAL_SEED if trial.final else SHORT_SEED

    def replay(self, scored: Callable[[int, Trial], Trial]) -> Tuning:
        """The trials up to the first that wait for a score. `scored` fills in trial number n."""
        tuning = Tuning([], self.rates, self.steps, self.metric, self.sign, False, self.chance)
        for stage in [[*map(Trial, self.grid)]] if self.grid else self._stages(tuning):
            tuning.trials += [scored(n, trial) for n, trial in enumerate(stage, len(tuning.trials))]
            if not all(trial.done for trial in tuning.trials):
                return tuning
        return dataclasses.replace(tuning, complete=True)

    def _stages(self, tuning: Tuning) -> Iterator[list[Trial]]:
        """Trials that can run side by side. `tuning` gets their scores before the next come."""

        def from_best(change: Settings) -> Trial:
            return Trial((tuning.ranked() or tuning.trials)[0].settings | change)

        start = {name: value for axis in self.axes for name, value in axis[0].items()}
        yield [Trial({RATE: rate, **start}) for rate in self.rates]
        spare = self.count - self.needed
        while spare and (rate := _beyond(tuning)):
            spare -= 1
            yield [from_best({RATE: rate})]
        for axis in self.axes:
            yield [from_best(change) for change in axis[1:]]
        for _ in range(spare):
            yield [from_best({RATE: _beyond(tuning) or _between(tuning)})]
        yield [Trial(trial.settings, final=True) for trial in tuning.ranked()[:_FINALISTS]]


def rounded(rate: float, digits: int = 3) -> float:
    return float(f"{rate:.{digits}g}")


def _tried(tuning: Tuning) -> Sequence[float]:
    return sorted({trial.settings[RATE] for trial in tuning.trials})


def _beyond(tuning: Tuning) -> float | None:
    """The next rate outwards, if the best is at an edge. If all diverged, that is a lower one."""
    rates, ranked = _tried(tuning), tuning.ranked()
    best = ranked[0].settings[RATE] if ranked else rates[0]
    factor = {rates[-1]: RATE_STEP, rates[0]: 1 / RATE_STEP}.get(best)
    return factor and rounded(best * factor, 2)  # After 0.0316 comes 0.1, not 0.0999.


def _between(tuning: Tuning) -> float:
    """The rate half way from the best to the farther of its two neighbours."""
    rates, best = _tried(tuning), tuning.ranked()[0].settings[RATE]
    below, above = rates[rates.index(best) - 1], rates[rates.index(best) + 1]
    return rounded(math.sqrt(best * (above if above / best > 1.01 * best / below else below)))
