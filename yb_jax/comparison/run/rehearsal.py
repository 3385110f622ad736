"""What a sweep says of its plan, before it starts or in a dry run."""

from yb_jax.comparison.run.state import SweepState
from yb_jax.data import load_dataset
from yb_jax.training.settings import display
from yb_jax.training.settings.config import format_settings


def describe(state: SweepState) -> str:
    pages, plan = [], state.ledger.plan
    for cell in plan.cells:
        tuning = state.ledger.tunings.get(cell.name)
        chosen = tuning.chosen.settings if tuning and tuning.chosen else {}
        config = cell.seed_config(plan.race(cell.config.task).seeds[0], chosen)
        layout = load_dataset(config).preprocessing.layout
        pages.append(display.describe(cell.name, config, layout, cell.steps))
    return "\n".join([*pages, summary(state), ""])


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
