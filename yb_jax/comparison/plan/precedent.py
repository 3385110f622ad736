"""How a new command joins what a sweep's folder already holds of a task."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from yb_jax.comparison.plan import stored as files
from yb_jax.comparison.plan.axes import rates_of
from yb_jax.comparison.plan.cells import Cell, cell_name
from yb_jax.comparison.plan.stored import StoredCell
from yb_jax.comparison.plan.tuning import Search
from yb_jax.compat import grids
from yb_jax.console import say
from yb_jax.errors import UsageError
from yb_jax.training.settings.config import OPTION, Config
from yb_jax.training.settings.making import layers_of
from yb_jax.training.settings.recipes import Recipe
from yb_jax.training.store.resuming import adopted, differences, drifted

_MIXERS_OWN = ("filter_factor", "max_pole_rate", "period")  # These mean little to another mixer.


@dataclasses.dataclass(frozen=True)
class Precedent:
    """The stored plans of a task in which a run has begun, as one of its cells sees them.

    Attributes:
        folder: that cell's.
        cells: by folder, with its own first if it has one.
    """

    folder: Path
    cells: dict[Path, StoredCell]

    @classmethod
    def read(cls, workdir: Path, config: Config) -> "Precedent":
        own = workdir / (cell_name(config) + edit_of(workdir, config))
        folders = dict.fromkeys([own, *sorted(own.parent.glob("*/"))])
        if not any(map(files.has_begun, folders)):
            return cls(own, {})
        found = {f: files.read_cell(f) or _guessed(f, config) for f in folders}
        usable = {f: cell for f, cell in found.items() if cell}
        return cls(own, {f: c for f, c in usable.items() if f == own or _is_alike(c, config)})

    @property
    def own(self) -> StoredCell | None:
        return self.cells.get(self.folder)

    @property
    def nearest(self) -> StoredCell | None:
        return next(iter(self.cells.values()), None)

    @property
    def is_planned(self) -> bool:
        return all((folder / files.PLAN).exists() for folder in self.cells)

    def settings(self, recipe: Recipe, config: Config) -> Config:
        """`config` with the stored settings in place of any that its recipe has changed since."""
        if (stored := self.nearest) is None or not _is_alike(stored, config):
            return config
        if self.own and config.mixer_code and not self.own.config.mixer_code:
            say(f"{self.folder} has no copy of its code. After an edit, use a new --workdir.")
            config = dataclasses.replace(config, mixer_code="")
        names = [name for name in drifted(config, stored) if name != "parameters"]
        if stored.config.mixer != config.mixer:
            mixers = config.mixer, stored.config.mixer
            layers = (layer for m in mixers for layer in layers_of(recipe, config.preset, m))
            own = {*_MIXERS_OWN, *(name for layer in layers if layer.own for name in layer.table)}
            own |= {"steps"} if "epochs" in own else set()
            names = [n for n in names if n not in own and not n.startswith(OPTION)]
        return adopted(config, stored.config, names, self.folder.parent)

    def search(
        self, recipe: Recipe, cell: Cell, rates: Sequence[float] | None, trial_steps: int
    ) -> Search | None:
        """The search that the cell has begun, or must follow. None leaves it to start its own.

        Raises:
            UsageError: if its trials were run under other settings.
        """
        searches = {f: c.search for f, c in self.cells.items() if c.search and files.has_begun(f)}
        if not searches:
            return None
        own = searches.get(self.folder)
        if own and self.own and (changes := differences(cell.config, self.own, cell.fingerprint)):
            raise UsageError(
                f"{self.folder} was tuned under other settings ({'; '.join(changes)}). Repeat"
                " those, or choose another --workdir."
            )
        nearest, asked = next(iter(searches.values())), rates_of(recipe, cell.config, rates)
        other_rates = rates is not None and asked != nearest.rates
        lost = [folder for folder in searches if _all_diverged(folder)]
        excused = lost or any(search.rates == asked for search in searches.values())
        if (other_rates and not excused) or trial_steps not in (0, nearest.steps or cell.steps):
            raise UsageError(
                f"{self.folder.parent} was tuned with --rates={','.join(map(str, nearest.rates))}"
                f" and --trial_steps={nearest.steps}. Repeat those, or choose another --workdir."
            )
        if other_rates and (own is None or self.folder in lost):
            return None
        if own and other_rates:
            say(
                f"{cell.name} keeps the trials that it began. New rates replace diverged ones only."
            )
        is_as_planned = self.own and not differences(cell.config, self.own, cell.fingerprint)
        planned = self.own.search if self.own and is_as_planned else None
        return own or planned or grids.grid_like(nearest, recipe, cell.config)

    def sibling_search(self) -> Search | None:
        """A begun search in two rounds, whose budget a new cell gets too."""
        begun = (cell.search for folder, cell in self.cells.items() if files.has_begun(folder))
        return next((search for search in begun if search and search.finals), None)


def edit_of(workdir: Path, config: Config) -> str:
    """See `Cell.edit`."""
    plain, edit = workdir / cell_name(config), "-" + config.mixer_code.replace("+", "")
    if not config.mixer_code or plain.with_name(plain.name + edit).exists():
        return edit * bool(config.mixer_code)
    stored = files.read_cell(plain) if files.has_begun(plain) else None
    return edit if stored and stored.config.mixer_code not in ("", config.mixer_code) else ""


def _guessed(folder: Path, config: Config) -> StoredCell | None:
    found = grids.guessed_cell(folder, config, files.read_tuning(folder))
    return found and StoredCell(*found)


def _is_alike(stored: StoredCell, config: Config) -> bool:
    return stored.config.preset == config.preset


def _all_diverged(folder: Path) -> bool:
    tuning = files.read_tuning(folder)
    return tuning is not None and tuning.finished and tuning.chosen is None
