"""One table of mixers by tasks, as a paper prints it."""

from collections.abc import Sequence

from yb_jax.comparison.report.tables import Row, Table
from yb_jax.escaping import Bold

DEPARTURES = """Where the preset `paper` departs from the paper's protocol:

- Validation data chooses the model. The paper reports the best epoch on the test set.
- That data is held out from training, so a little less is trained on.
- The phase of `yb` is zero at Nyquist, which makes it exactly orthogonal.
- The paper omits its optimiser's settings. These are the ones in its released code.
- Induction and ListOps are generated anew, by the paper's rules."""


def overview(tables: Sequence[Table]) -> tuple[list[str], list[list[str]], str]:
    """The header, the lines and the caption. The paper's figures stand beside its own preset's."""
    header, columns = ["mixer"], list[dict[str, str]]()
    for table in tables:
        twins = [other for other in tables if other.title == table.title]
        number = f" #{1 + [*map(id, twins)].index(id(table))}" if len(twins) > 1 else ""
        metric = table.rows[0].metric.replace("_", " ")
        header.append(table.title + number + ("" if metric == "accuracy" else f" ({metric})"))
        scores = {table.label(row): row.score_text() for row in table.rows}
        leaders = {table.label(row) for row in table.leaders}
        columns.append({k: Bold(text) if k in leaders else text for k, text in scores.items()})
        if quoted := {table.label(r): f"{r.paper_accuracy:.3f}" for r in table.rows if quotes(r)}:
            header.append("paper")
            columns.append(quoted)
    labels = dict.fromkeys(label for column in columns for label in column)
    lines = [[label, *(column.get(label, "") for column in columns)] for label in labels]
    return header, lines, _caption(tables)


def quotes(row: Row) -> bool:
    return row.settings["preset"] == "paper" and row.paper_accuracy is not None


def _caption(tables: Sequence[Table]) -> str:
    rows = [row for table in tables for row in table.rows]
    seeds = sorted({len(row.runs) for row in rows})
    counts = " to ".join(dict.fromkeys(map(str, (seeds[0], seeds[-1]))))
    spread = f"mean ± standard deviation over {counts} seeds" if seeds[-1] > 1 else "one seed"
    parts = [f"Test accuracy unless marked; {spread}."]
    parts.append("Bold: the best and its statistical ties, if better than a constant guess.")
    if any(map(quotes, rows)):
        parts.append("The columns named paper are quoted from Khilar (2026).")
    if any(table.spared for table in tables):
        parts.append("Tuning was unequal.")
    if any(table.unfinished for table in tables):
        parts.append("The sweep is unfinished.")
    return " ".join(parts)
