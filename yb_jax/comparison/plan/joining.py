"""How a new command joins what a sweep's folder already holds of a task."""

import dataclasses
import hashlib
from collections.abc import Collection, Sequence
from pathlib import Path

from yb_jax.comparison.plan import stored as files
from yb_jax.comparison.plan.axes import listed_axes, rates_of
from yb_jax.comparison.plan.cells import Cell, cell_name, safe_name
from yb_jax.comparison.plan.stored import StoredCell
from yb_jax.comparison.plan.tuning import RATE, Search
from yb_jax.console import say
from yb_jax.errors import UsageError
from yb_jax.training.settings.config import CODE, OPTION, Config, format_settings
from yb_jax.training.settings.making import layers_of
from yb_jax.training.settings.recipes import Recipe
from yb_jax.training.settings.reconciling import reconcile
from yb_jax.training.store.resuming import announced

_MIXERS_OWN = ("filter_factor", "max_pole_rate", "period", "options")
_LONGEST_SUFFIX = 60


@dataclasses.dataclass(frozen=True)
class StoredPlans:
    """The plans of a task in which a run has begun, as one of its cells sees them.

    Attributes:
        folder: that cell's.
        cells: by folder, with its own first if it has one.
    """

    folder: Path
    cells: dict[Path, StoredCell]

    @classmethod
    def read(cls, workdir: Path, config: Config, is_variant: bool = False) -> "StoredPlans":
        """A mixer has another folder for edited code or other options, and for each variant."""
        plain = workdir / cell_name(config)
        folders = sorted(plain.parent.glob("*/"))
        begun = [folder for folder in folders if files.has_begun(folder)]
        cells = {f: cell for f in folders if begun and (cell := files.read_cell(f, config))}

        def is_its_own(folder: Path) -> bool:
            conflicts = reconcile(config, cells[folder].settings).conflicts
            return not any(name == CODE or name.startswith(OPTION) for name in conflicts)

        twins = (f for f in begun if f in cells and f.name.partition("-")[0] == plain.name)
        is_taken = is_variant or (plain in begun and plain in cells)
        new = plain.with_name(f"{plain.name}-{_suffix(config)}") if is_taken else plain
        own = next(filter(is_its_own, twins), new)
        alike = {
            f: cell for f, cell in cells.items() if cell.settings.config.preset == config.preset
        }
        return cls(own, ({own: cells[own]} if own in cells else {}) | alike)

    @property
    def own(self) -> StoredCell | None:
        return self.cells.get(self.folder)

    def settings(self, recipe: Recipe, config: Config, apart: Collection[str] = ()) -> Config:
        """`config` with the stored settings in place of any that its recipe has changed since."""
        stored = next((cell.settings for cell in self.cells.values()), None)
        if stored is None or stored.config.preset != config.preset:
            return config
        if self.own and config.mixer_code and not stored.config.mixer_code:
            say(f"{self.folder} has no copy of its code. After an edit, use a new --workdir.")
            config = dataclasses.replace(config, mixer_code="")
        apart = {"parameters", *apart}
        if not self.own:
            mixers = config.mixer, stored.config.mixer
            layers = (layer for m in mixers for layer in layers_of(recipe, config.preset, m))
            apart |= {*_MIXERS_OWN, *(key for layer in layers if layer.own for key in layer.table)}
            apart |= {"steps"} if "epochs" in apart else set()
        return announced(reconcile(config, stored, apart=apart), self.folder.parent)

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
        changes = self.own and reconcile(cell.config, self.own.settings, cell.fingerprint).refusal()
        if own and changes:
            raise UsageError(
                f"{self.folder} was tuned under other settings ({changes}). Repeat those, or choose"
                " another --workdir."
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
        if other_rates:
            say(
                f"{cell.name} keeps the trials that it began. New rates replace diverged ones only."
            )
        if self.own and self.own.search and not changes:
            return self.own.search
        axes = {RATE, *(name for axis, _ in listed_axes(recipe, cell.config) for name in axis[0])}
        return nearest if nearest.grid and nearest.grid[0].keys() <= axes else None

    def sibling_search(self) -> Search | None:
        """A begun search, whose budget a new cell gets too."""
        begun = (cell.search for folder, cell in self.cells.items() if files.has_begun(folder))
        return next(filter(None, begun), None)


def given_options(config: Config) -> dict[str, object]:
    return {k: v for k, v in sorted(config.options.items()) if OPTION + k in config.given()}


def _suffix(config: Config) -> str:
    """Spelled out where it is a plain name; otherwise a hash keeps two of them apart."""
    words = [config.mixer_code.replace("+", ""), *format_settings(given_options(config)).split()]
    text = "-".join(filter(None, words)) or "default"
    is_plain = len(text) <= _LONGEST_SUFFIX and all(c in ".=" or c == safe_name(c) for c in text)
    return text if is_plain else hashlib.sha256(text.encode()).hexdigest()[:12]


def _all_diverged(folder: Path) -> bool:
    tuning = files.read_tuning(folder)
    return tuning is not None and tuning.finished and tuning.chosen is None
