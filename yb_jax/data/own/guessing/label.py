"""Which column holds the labels."""

from yb_jax.data.own import names as known
from yb_jax.data.own.guessing.sample import ENOUGH_ROWS, Sample
from yb_jax.data.own.names import find_column, find_columns, listing, plain
from yb_jax.data.own.records import label_text
from yb_jax.data.own.request import Request
from yb_jax.data.own.table import Table
from yb_jax.errors import UsageError

_FLAGS, _SPLITS = {"0", "1", "true", "false", "True", "False"}, set(known.SPLIT_WORDS)


def find_label(table: Table, sample: Sample, free: list[int], request: Request) -> int | None:
    """By flag, by the format, as in the training file, by a usual name, or by content."""
    names, trained, chosen = sample.names, request.schema, request.options.label_column
    if chosen == "none" and not request.labelled:
        return None
    if chosen and len(listed := find_columns(names, chosen, "label_column", table.where)) > 1:
        return listed[0]
    if chosen:
        return find_column(names, chosen, (), "label_column", table.where)
    is_number = request.options.target == "number" and not trained.inputs
    if table.label is not None and not is_number:
        return table.label
    if table.header:
        for usual in ([plain(trained.label)] if trained.header else [], known.LABEL_NAMES):
            found = [index for index in free if plain(names[index]) in usual]
            # A channel of a file to predict may be called `y`.
            if found := [i for i in found if plain(names[i]) not in map(plain, trained.inputs)]:
                return _by_name(found, table, sample, free, request)
    if trained.steps or trained.inputs:
        found_again = None if table.header and trained.header else _as_in_training(sample, request)
        if found_again is not None or not request.needs_labels:
            return found_again
    if not request.labelled:
        return None if table.header or len(names) == 1 else 0
    if is_number:
        raise known.no_column("targets", "label_column", names, table.where)
    if request.label_first and not table.header and sample[0].is_whole:
        return 0
    return _by_content(table, sample, free)


def likely_labels(sample: Sample, free: list[int]) -> list[int]:
    """The columns that look like labels and not like steps of a series beside them."""
    free = [index for index in free if sample[index].values]
    fitting = [i for i in free if i in sample.columns and sample[i].looks_like_labels]
    if sum(not sample[index].is_words for index in free[:4] + free[-4:]) < 4:
        return fitting
    found = {index for index in fitting if sample[index].is_words}
    for order in (free, free[::-1]):
        order = [index for index in order[:4] if not is_id(sample, index)] or order
        edge, inner = sample[order[0]], sample[order[min(1, len(order) - 1)]]
        shared = len(edge.values & inner.values) / len(edge.values | inner.values)
        if edge.looks_like_labels and (shared < 0.6 or edge.is_words):
            found.add(order[0])
    return sorted(found)


def is_id(sample: Sample, index: int) -> bool:
    column = sample[index]
    return column.counts_rows or (column.is_words and column.is_unique and column.is_short)


def _by_name(
    found: list[int], table: Table, sample: Sample, free: list[int], request: Request
) -> int:
    """Among columns that all have a label's name."""
    fitting = [index for index in found if sample[index].looks_like_labels]
    if not request.labelled or request.schema.inputs:
        return (fitting or [index for index in found if not sample[index].is_real] or found)[0]
    if not (named := [index for index in found if not _is_axis(sample, index, free)]):
        if others := [index for index in free if sample[index].looks_like_labels]:
            raise _several(table, sample, others[::-1])
        raise known.no_column("labels", "label_column", sample.names, table.where)
    fitting = [index for index in fitting if index in named]
    if len(named) > 1 and not (fitting and _are_copies(sample, fitting)):
        raise _several(table, sample, named)
    return (fitting or named)[0]


def _is_axis(sample: Sample, index: int, free: list[int]) -> bool:
    """Whether numbers called `y` stand beside an `x`, and belong to no series as a whole."""
    by_name = {plain(sample.names[i]): sample[i] for i in free if i in sample.columns}
    x, y = by_name.pop("x", None), by_name.pop("y", None)
    if x is None or y is not sample[index] or not all(c.is_whole or c.is_real for c in (x, y)):
        return False
    keys = [column for column in by_name.values() if column.looks_like_labels]
    return ("z" in by_name or bool(keys)) and not any(map(y.follows, keys))


def _by_content(table: Table, sample: Sample, free: list[int]) -> int:
    every, keys = free, (known.is_id_name, known.is_step_name)
    free = [i for i in free if not (table.header and any(key(sample.names[i]) for key in keys))]
    if sample.count >= ENOUGH_ROWS and (found := likely_labels(sample, free)):
        words = [i for i in found if sample[i].is_words]
        if table.header and not words:
            found += _rivals(sample, found[0], [i for i in every if i in free or i == every[-1]])
        elif len(words) == 1 and not table.header and not sample[words[0]].values & _SPLITS:
            found = words
        elif not table.header and not words and sample[free[0]].looks_like_labels:
            # A first column that could be the label stays a reading, as it is in UCR's files.
            found = sorted({free[0], *(index for index in found if sample[index].numbers_classes)})
        if not _are_copies(sample, found):
            raise _several(table, sample, found)
        return found[0]
    if table.header:
        raise known.no_column("labels", "label_column", sample.names, table.where)
    first, last = sample[free[0]], sample[free[-1]]
    is_last = (first.is_real or not first.is_short) and last.is_short and not last.is_real
    return free[-1] if is_last else free[0]


def _rivals(sample: Sample, guess: int, free: list[int]) -> list[int]:
    """Few values are weak evidence beside a flag that never changes, or among other readings."""
    others = [i for i in free if i != guess and i in sample.columns and not sample.families[i]]
    flags = [i for i in others if len(sample[i].values) == 1 and sample[i].values <= _FLAGS]
    readings = [i for i in others if sample[i].is_whole and sample[i].looks_like_labels]
    return flags + ([] if sample[guess].numbers_classes else readings)


def _as_in_training(sample: Sample, request: Request) -> int | None:
    """Without names to go by, the label is where it was, unless that column holds no labels."""
    trained, width = request.schema, len(sample.names)
    at_end = trained.label_position == trained.width - 1 > 0
    index = width - 1 if at_end else trained.label_position
    if index >= width or width == 1 or known.is_id_name(sample.names[index]):
        return None
    column = sample[index]
    recognised = {label_text(value, "") for value in column.values} <= set(trained.label_names)
    if request.needs_labels:
        return index if width == trained.width or recognised or not column.is_real else None
    values = len(trained.inputs) or trained.steps * trained.channels
    if width == values and not (sample.is_ragged and recognised):
        return None
    # A file to predict may hold a stand-in, such as 0 or ?, where the labels were.
    stand_in = len(column.values) < 2 or column.looks_like_labels or width == values + 1
    return index if recognised or (stand_in and not column.is_real and column.is_short) else None


def _are_copies(sample: Sample, indices: list[int]) -> bool:
    first = sample[indices[0]]
    return all(sample[index].follows(first) and first.follows(sample[index]) for index in indices)


def _several(table: Table, sample: Sample, found: list[int]) -> UsageError:
    names = [sample.names[index].strip() or f"#{index + 1}" for index in found]
    flags = " or ".join(f"--label_column={name}" for name in names[:4])
    return UsageError(
        f"In {table.where}, the columns {listing(names)} could each be the label. Set {flags}."
    )
