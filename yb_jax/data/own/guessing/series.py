"""For a table of numbers: what is a step, what is a channel, and what is neither."""

import collections
import itertools

from yb_jax.data.own import names as known
from yb_jax.data.own.guessing.parts import Roles
from yb_jax.data.own.guessing.sample import ENOUGH_ROWS, Sample, is_channel_name
from yb_jax.data.own.names import find_columns, listing, plain
from yb_jax.data.own.numbers import spoilt_quantity, whole_number
from yb_jax.data.own.request import Request
from yb_jax.data.own.table import Table
from yb_jax.errors import UsageError


def arrange(roles: Roles, table: Table, sample: Sample, request: Request, fixed: bool) -> None:
    """Narrows and orders `roles.inputs`. If `fixed`, the user has listed them."""
    options, trained = request.options, request.schema
    is_old_run = bool(trained.steps) and not trained.inputs
    if roles.settled or (is_old_run and len(roles.inputs) == trained.steps):
        return
    if long := long_form(roles, table, sample, request):
        roles.series, roles.step = long
        keys = {*roles.series, roles.step}
        roles.inputs = [index for index in roles.inputs if index not in keys]
    if roles.inputs and not fixed:
        _leave_out(roles, table, sample, options.as_is)
    if not roles.inputs:
        raise UsageError(f"{table.where} has no column of values. Name them with --text_column.")
    if roles.has_step_rows:
        roles.channels = len(roles.inputs)
    elif options.channels:
        if options.channels < 0 or len(roles.inputs) % options.channels:
            raise UsageError(
                f"--channels={options.channels} does not divide the {len(roles.inputs)} values in a"
                f" row of {table.where}. Change it, or use --drop_columns."
            )
        roles.channels, steps = options.channels, len(roles.inputs) // options.channels
        if not options.interleaved:
            roles.inputs = [i for step in range(steps) for i in roles.inputs[step::steps]]
    elif is_old_run:
        return  # An old run read its columns in the file's order, as one channel.
    elif not fixed:
        _order_by_names(roles, sample)
    else:
        roles.channels = trained.channels


def long_form(
    roles: Roles, table: Table, sample: Sample, request: Request
) -> tuple[list[int], int | None] | None:
    """If each row is one step: the columns that name a series, and the one that orders it."""
    options, names, where = request.options, sample.names, table.where
    if roles.series:
        return roles.series, roles.step
    keys = find_columns(names, options.series_column, "series_column", where)
    step = next(iter(find_columns(names, options.step_column, "step_column", where)), None)
    others = [i for i in sample.columns if i not in (*roles.labels, roles.split, *roles.left_out)]
    others = [i for i in others if not sample.families[i] and (table.header or i < 4)]
    timed = [step] if step is not None else [i for i in others if known.is_step_name(names[i])]

    def counting(keys: list[int]) -> list[int]:
        return [i for i in others if i not in keys and counts_within(sample, i, keys)]

    def labels_follow(keys: list[int]) -> bool:
        return roles.label is None or sample[roles.label].follows(*(sample[i] for i in keys))

    if roles.is_recording:
        if step is not None:
            return keys, step
        timed += [i for i in others if known.is_clock_name(names[i])]
        listed = find_columns(names, options.text_column, "text_column", where)
        timed = [index for index in timed if index not in (*listed, *keys)]
        return keys, max(timed, key=lambda index: sample[index].ticks, default=None)
    if keys:
        return keys, next(iter(timed or counting(keys)), None)

    named = [i for i in others if table.header and known.is_id_name(names[i]) and i not in timed]
    repeating = [i for i in named or others[:3] if sample[i].recurs and i not in timed]
    tries = [[i] for i in repeating] + ([repeating] if named and len(repeating) > 1 else [])
    is_wide = any(
        size >= 4 and not is_channel_name(name.replace("#", "1"))
        for name, size in collections.Counter(f[0] for f in sample.families if f).items()
    )
    for keys in filter(labels_follow, tries):
        columns = [sample[index] for index in keys]
        for step in timed or counting(keys):
            rows = set(zip(*(c.cells for c in columns), sample[step].cells, strict=True))
            if len(rows) == len(sample[step].cells):
                if is_wide and not options.step_column:
                    raise _two_readings(roles, table, [*keys, step], keys)
                return keys, step
    few = table.header and not is_wide and len(roles.inputs) <= 8
    owners = [i for i in repeating if not known.is_group_name(names[i]) and labels_follow([i])]
    if few and named and repeating and (timed or owners):
        raise _two_readings(roles, table, [*repeating, *timed], repeating)
    return None


def _two_readings(roles: Roles, table: Table, drop: list[int], keys: list[int]) -> UsageError:
    key_names, dropped = (",".join(map(roles.name, indices)) for indices in (keys, drop))
    return UsageError(
        f"In {table.where}, {key_names} repeats. If each row is one step of a series, name the"
        f" columns that identify it, as in --series_column={key_names}. If each row is a whole"
        f" example, set --drop_columns={dropped}."
    )


def counts_within(sample: Sample, index: int, keys: list[int]) -> bool:
    """Whether a column rises by one constant within each series, at the top of the table."""
    if not sample[index].is_whole:
        return False
    cells = zip(sample[index].cells[:1000], *(sample[key].cells for key in keys), strict=False)
    pairs = [(a[0], b[0]) for a, b in itertools.pairwise(cells) if a[1:] == b[1:]]
    rises = {(whole_number(b) or 0) - (whole_number(a) or 0) for a, b in pairs}
    return len(pairs) >= ENOUGH_ROWS and len(rises) == 1 and min(rises) > 0


def _leave_out(roles: Roles, table: Table, sample: Sample, as_is: bool) -> None:
    inputs, families = roles.inputs, sample.families
    sizes = collections.Counter(f[0] for index in inputs if (f := families[index]))
    numbered = bool(sizes) and sizes.total() > len(inputs) / 2 and not roles.has_step_rows
    middle = sample[inputs[len(inputs) // 2]]
    label = None if roles.label is None else sample[roles.label]

    def copies_label(index: int) -> bool:
        column = sample[index]
        if label is None or sample.count < ENOUGH_ROWS:
            return False
        if not label.looks_like_labels:
            is_step = families[index] or not table.header
            is_copy = any(column.rescales(sample[target]) for target in roles.labels)
            return is_copy and (roles.has_step_rows or not is_step)
        return len(column.values) > 1 and column.follows(label)

    def reason(index: int) -> str:
        column, name = sample[index], sample.names[index]
        if not column.values and table.header and not families[index]:
            return "empty"
        if roles.is_recording and (known.is_clock_name(name) or column.ticks):
            return "a clock or a counter"
        if column.is_words and spoilt_quantity(column.values):
            return ""  # Reading it names the cell.
        at_end = index in (inputs[0], inputs[-1])
        if column.is_words and sample.count > 1 and (table.header or at_end):
            return "an id" if column.is_unique else "words"
        if families[index]:
            return ""
        if table.header and known.is_id_name(name) and not column.is_real:
            return "a group; see --group_column" if known.is_group_name(name) else "an id"
        if column is middle:
            return ""
        if column.counts_rows and not middle.counts_rows:
            return "an id"
        if numbered:
            return "not numbered like the steps"
        at_edge = (
            not table.header and sample.count >= ENOUGH_ROWS and index in inputs[:2] + inputs[-1:]
        )
        # Beside a label of words, a flag is a reading like any other.
        is_flag = label is not None and label.is_words and column.values == {"0", "1"}
        varies = len(column.values) > 1 and len(column.filled) == len(column.cells)
        is_odd = at_edge and varies and column.is_whole and middle.is_real and not is_flag
        return "whole numbers beside fractions" if is_odd else ""

    watched = [index for index in inputs if index in sample.columns]
    found = {index: why for index in watched if (why := reason(index))}
    copies = [index for index in watched if copies_label(index)]
    if roles.is_recording or (label is not None and not label.looks_like_labels):
        found |= dict.fromkeys(copies, "a copy of the label")
    elif 2 * len(copies) < len(inputs):  # If most columns follow the label, they are the data.
        copied = collections.Counter(f[0] for index in copies if (f := families[index]))
        for index in copies:
            if family := families[index]:
                is_copy = copied[family[0]] == sizes[family[0]]
            else:
                stands_out = sample[index].is_whole and not middle.is_whole
                is_copy = table.header is not None or stands_out
            if is_copy:
                found[index] = "a copy of the label"
            elif index not in found and not as_is:
                raise UsageError(
                    f"In {table.where}, the input {roles.name(index)!r} follows from the label. If"
                    f" it is a copy, set --drop_columns={index + 1}; if not, set --as_is."
                )
    roles.left_out |= found
    roles.inputs = [index for index in inputs if index not in found]


def _order_by_names(roles: Roles, sample: Sample) -> None:
    """Columns such as `ax_0 ax_1 ay_0 ay_1` are steps of channels, in whatever order they stand."""
    channels: dict[str, dict[float, int]] = collections.defaultdict(dict)
    for index in roles.inputs:
        if (family := sample.families[index]) is None or family[1] in channels[family[0]]:
            return
        channels[family[0]][family[1]] = index
    first, *others = channels.values()
    if any(other.keys() != first.keys() for other in others):
        roles.notes.append(
            f"The columns {listing(list(channels))} have unequal steps, so they make one channel."
        )
        return
    # Lags count down towards the present, and are in order as they stand.
    name = sample.names[roles.inputs[0]]
    lags = "lag" in plain(name) or "-" in name or "minus" in plain(name)
    steps = list(first) if lags else sorted(first)
    if steps != list(first):
        roles.notes.append("The steps are put in the order of the numbers in their columns' names.")
    roles.inputs = [channel[step] for step in steps for channel in channels.values()]
    roles.channels = len(channels)
