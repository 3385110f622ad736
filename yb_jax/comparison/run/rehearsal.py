"""What a sweep says of its plan, before it starts or in a dry run."""

from yb_jax.comparison.plan.cells import Cell
from yb_jax.comparison.run.state import SweepState
from yb_jax.console import muted
from yb_jax.data import load_dataset
from yb_jax.data.source import Layout
from yb_jax.escaping import markdown_table
from yb_jax.training.costs import cost_of
from yb_jax.training.settings import display
from yb_jax.training.settings.config import Config, format_settings

_HEADER = ("task/mixer", "parameters", "steps", "runs", "GFLOP a step", "memory, GB", "time")
_ESTIMATE = "Estimated, from FLOPs and not from a run: {} on this machine, within a few times."


def describe(state: SweepState, show_settings: bool) -> str:
    """A line for each cell; or a page, with every setting."""
    pages, lines, total = [], [], 0.0
    for cell in state.ledger.plan.cells:
        config, layout = _first_seed(state, cell)
        cost, runs = cost_of(config, layout), _steps_left(state, cell)
        total += (seconds := cost.seconds(sum(runs)))
        sizes = [f"{n:,}" for n in (cost.parameters, cell.steps, len(runs))]
        lines.append([cell.name, *sizes, *(f"{n / 1e9:,.1f}" for n in cost[1:]), _rough(seconds)])
        if show_settings:
            pages.append(display.describe(cell.name, config, layout, cell.steps))
    ending = [summary(state), _ESTIMATE.format(_rough(total)), ""]
    return "\n".join([*pages, markdown_table(_HEADER, lines), "", *ending])


def forecast(state: SweepState) -> str:
    cells = state.ledger.plan.cells
    each = (cost_of(*_first_seed(state, c)).seconds(sum(_steps_left(state, c))) for c in cells)
    return _ESTIMATE.format(_rough(sum(each)))


def _steps_left(state: SweepState, cell: Cell) -> list[int]:
    """For each of its runs that is still to do."""
    return [steps for _, its, steps in state.ledger.expected if its.name == cell.name]


def _first_seed(state: SweepState, cell: Cell) -> tuple[Config, Layout]:
    tuning = state.ledger.tunings.get(cell.name)
    chosen = tuning.chosen.settings if tuning and tuning.chosen else {}
    config = cell.seed_config(state.ledger.plan.race(cell.config.task).seeds[0], chosen)
    with muted():
        return config, load_dataset(config).preprocessing.layout


def _rough(seconds: float) -> str:
    units = [("days", 86_400), ("hours", 3600), ("minutes", 60)]
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"about {seconds / size:,.0f} {name}"


def summary(state: SweepState) -> str:
    lines, ledger = [], state.ledger
    for cell in ledger.plan.cells:
        if search := cell.search:
            rates = ", ".join(map(str, search.rates))
            axes = "".join(f"; {' or '.join(map(format_settings, axis))}" for axis in search.axes)
            finals = f", then the best {search.finals} at full length" if search.finals else ""
            lines.append(
                f"Plan for {cell.name}: {search.count} trials of {search.steps or cell.steps:,}"
                f" steps (learning_rate in {rates}{axes}){finals}."
            )
    left, more = len(ledger.expected), " or more" if ledger.plan.is_raced else ""
    count = left + len(ledger.outcomes)
    return "\n".join([*lines, f"Plan: {count} runs{more}, {left} still to do, in {state.workdir}"])
