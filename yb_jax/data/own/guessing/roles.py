"""What part each column of a table plays."""

from yb_jax.data.own import names as known
from yb_jax.data.own.guessing import recordings, series
from yb_jax.data.own.guessing.label import find_label, is_id, likely_labels
from yb_jax.data.own.guessing.matching import match
from yb_jax.data.own.guessing.parts import DROPPED, Roles
from yb_jax.data.own.guessing.sample import Sample
from yb_jax.data.own.names import find_column, find_columns, listing, plain
from yb_jax.data.own.numbers import is_number, split_series
from yb_jax.data.own.request import Request
from yb_jax.data.own.table import Table
from yb_jax.errors import UsageError


def label_roles(table: Table, sample: Sample, request: Request, chosen: list[int]) -> Roles:
    """The labels, the split and the group, none of which is among the `chosen` inputs."""
    options, where, names, trained = request.options, table.where, sample.names, request.schema
    later = bool(trained.inputs)  # A column that only the training file has is no fault then.
    dropped = find_columns(names, options.drop_columns, "drop_columns", where, lenient=later)
    split = find_column(names, options.split_column, known.SPLIT_NAMES, "split_column", where)
    group, *_ = *find_columns(names, options.group_column, "group_column", where, later), None
    taken = {*dropped, *chosen, split, group}
    free = [index for index in range(len(names)) if index not in taken]
    if request.needs_labels and not (later or chosen):
        recordings.refuse_forecast(table, sample, free)
    label = find_label(table, sample, free, request) if free or options.label_column else None
    if label is None and request.needs_labels:
        raise known.no_column("labels", "label_column", names, where)
    if label in chosen:
        raise UsageError(f"--text_column names the label of {where}. Name another column.")
    roles = Roles(names, label, split, group, left_out=dict.fromkeys(dropped, DROPPED))
    roles.usual_width = sample.usual_width
    if label is not None and options.label_column:
        roles.more_labels = find_columns(names, options.label_column, "label_column", where)[1:]
    elif label is not None:
        listed = ",".join(trained.more_labels)
        roles.more_labels = find_columns(names, listed, "label_column", where, not request.labelled)
    roles.label_cells = [c for i in roles.labels for c in sorted(sample[i].values) if is_number(c)]
    return roles


def find_roles(table: Table, request: Request) -> Roles:
    options, where, trained = request.options, table.where, request.schema
    flags = (options.label_column, options.group_column, options.series_column, options.step_column)
    sample = Sample(table, [name for flag in flags for name in flag.split(",")])
    names, later = sample.names, bool(trained.inputs)
    chosen = find_columns(names, options.text_column, "text_column", where)
    roles = label_roles(table, sample, request, chosen)
    roles.is_recording = bool(options.window)
    dropped, split, group = [*roles.left_out], roles.split, roles.group
    taken = {*dropped, *chosen, split, group, *roles.labels}
    rest = [index for index in range(len(names)) if index not in taken]
    roles.likely_labels = [roles.name(i) for i in likely_labels(sample, rest)] if rest else []
    unused = sorted({*rest, *dropped} & set(sample.columns))
    roles.ids = [index for index in unused if _names_a_row(sample, index, table)]

    if later and not chosen:
        match(roles, table, sample, rest, trained)
    roles.inputs = chosen or roles.inputs or _candidates(roles, table, sample, rest, request)
    if not roles.inputs:
        raise UsageError(f"{where} has no input column beside its labels. Check --delimiter.")
    _set_kind(roles, table, sample, request)
    clocks = None
    if roles.kind != "text" and not roles.whole:
        if request.labelled and not (later or chosen or options.channels or options.window):
            clocks = [index for index in rest if known.is_clock_name(names[index])]
        series.arrange(roles, table, sample, request, fixed=bool(chosen))
        if clocks is not None and not roles.series:
            recordings.refuse_sideways(roles, table, sample, clocks)
            if roles.label is not None and not (table.header or options.label_column):
                recordings.refuse_log(table, sample, roles.label)
        roles.clock = recordings.find_clock(roles, sample)
        if roles.is_recording:
            roles.subjects = recordings.find_subjects(roles, table, sample)
    elif roles.is_recording:
        raise UsageError(f"A row of {where} holds a whole example, and not a step. Drop --window.")
    used = {*roles.inputs, *roles.series, roles.step, *roles.labels, split, group}
    roles.ids = [index for index in roles.ids if index not in used] + roles.series
    for index in rest:
        if index not in used and _is_filled(sample, index, table):
            roles.left_out.setdefault(index, "an id" if index in roles.ids else "not an input")
    return roles


def _is_filled(sample: Sample, index: int, table: Table) -> bool:
    """False for the odd cell under no name, as when a text spills over."""
    least = 0 if sample.names[index].strip() else len(sample[index].cells) / 2
    return len(sample[index].filled) > least or _holds_series(sample, index, table)


def _names_a_row(sample: Sample, index: int, table: Table) -> bool:
    column = sample[index]
    named = table.header and known.is_id_name(sample.names[index]) and not column.is_real
    filled = 2 * len(column.filled) > len(column.cells)
    return filled and not sample.families[index] and (named or is_id(sample, index))


def _candidates(
    roles: Roles, table: Table, sample: Sample, rest: list[int], request: Request
) -> list[int]:
    """The one column of texts or whole series, or else every column that may hold values."""
    names, kind = sample.names, request.options.kind
    if table.header:
        rest = [index for index in rest if plain(names[index]) not in known.ID_NAMES]
    usual = [index for index in rest if table.header and plain(names[index]) in known.INPUT_NAMES]
    whole = [index for index in rest if len(rest) < 200 and _holds_series(sample, index, table)]
    cells = [c for i in rest for c in sample.top_cells(i)[:5] if isinstance(c, str) and c.strip()]
    numeric = 10 * sum(map(is_number, cells)) > (7 if len(rest) > 4 else 4) * len(cells)
    has_text = any(plain(names[index]) in known.TEXT_NAMES for index in usual) or any(
        sample[i].is_prose for i in rest[:4] + rest[-4:] if len(rest) <= 4
    )
    if request.options.window and not whole:
        return rest
    if len(rest) == 1 or (numeric and not has_text and not whole and kind != "text"):
        return rest
    if len(usual) == 1:
        return usual
    if whole and not usual and kind != "text":
        return whole
    words = usual or [index for index in rest if sample[index].is_words]
    texts = [index for index in words if sample[index].is_prose] or words
    if len(texts) == 1 and not usual:  # A title beside it is text too, if a short one.
        texts = [i for i in words if i in texts or plain(names[i]) in known.TITLE_NAMES]
    if len(texts) == 1:
        return texts
    if not texts:
        return rest if kind in ("series", "tokens") else []
    shown = [roles.name(index) for index in texts]
    raise UsageError(
        f"{table.where} has texts in {listing(shown)}. Choose one with --text_column, or join them"
        f" with --text_column={','.join(shown[:4])}."
    )


def _holds_series(sample: Sample, index: int, table: Table) -> bool:
    cells = [cell for cell in sample.top_cells(index) if cell is not None]
    if table.typed:
        return any(isinstance(cell, list | dict) for cell in cells)
    values = [split_series(cell) for cell in cells]
    several = any(len(split_series(cell)) > 1 and not is_number(cell) for cell in cells)
    return several and all(is_number(value) for row in values for value in row[:100])


def _set_kind(roles: Roles, table: Table, sample: Sample, request: Request) -> None:
    first, kind = roles.inputs[0], request.options.kind
    name, one = plain(sample.names[first]), len(roles.inputs) == 1
    in_cells = _holds_series(sample, first, table)
    if (
        one
        and not roles.is_recording
        and not table.typed
        and not in_cells
        and not sample[first].is_words
    ):
        # `1,2,3` is also a number with marks in it.
        in_cells = any(len(split_series(cell)) > 2 for cell in sample.top_cells(first))
    if kind == "auto":
        wordy = sample[first].is_words or not sample[first].values
        if roles.is_recording:
            kind = "series"
        elif name in known.TOKEN_NAMES and (in_cells or not table.typed):
            kind = "tokens"
        elif in_cells:
            kind = "text" if name in known.TEXT_NAMES and not table.typed else "series"
        elif name in known.SERIES_NAMES and not table.typed:
            kind = "series"
        elif wordy and all(sample[index].is_words for index in roles.inputs[1:8]):
            kind = "text"
        else:
            kind = (
                "series" if not one or series.long_form(roles, table, sample, request) else "text"
            )
    roles.kind = kind
    roles.whole = kind == "text" or in_cells
    if kind != "text" and in_cells:
        roles.channels = len(roles.inputs)
