"""Finding the training file's inputs in a later file."""

from yb_jax.data.own.guessing.parts import Roles
from yb_jax.data.own.guessing.sample import Sample
from yb_jax.data.own.names import listing, plain
from yb_jax.data.own.request import Schema
from yb_jax.data.own.table import Table
from yb_jax.errors import UsageError


def match(roles: Roles, table: Table, sample: Sample, rest: list[int], trained: Schema) -> None:
    """Fills in `roles` and marks them `settled`, unless the inputs must be guessed anew."""
    (_by_name if table.header and trained.header else _by_position)(
        roles, table, sample, rest, trained
    )
    if roles.inputs:
        roles.channels, roles.settled = trained.channels, True


def _by_position(
    roles: Roles, table: Table, sample: Sample, rest: list[int], trained: Schema
) -> None:
    same_layout = len(sample.names) == trained.width and roles.label is not None
    if (
        same_layout
        and not sample.is_ragged
        and not table.header
        and not (trained.header and trained.series)
    ):
        roles.inputs = list(trained.positions)
        roles.series = [int(name) - 1 for name in trained.series]
        roles.step = int(trained.step) - 1 if trained.step else None
    elif len(rest) == len(trained.inputs) > 1 and not trained.series:
        place = dict(zip(sorted(trained.positions), rest, strict=True))
        roles.inputs = [place[position] for position in trained.positions]
    if roles.inputs and (table.header or trained.header):
        roles.notes.append("The columns are matched by position, as only one file names them.")


def _by_name(roles: Roles, table: Table, sample: Sample, rest: list[int], trained: Schema) -> None:
    index_of = {plain(roles.name(index)): index for index in reversed(rest)}
    wanted = [*trained.series, *filter(None, [trained.step]), *trained.inputs]
    if missing := [name for name in wanted if plain(name) not in index_of]:
        if len(wanted) == 1:
            return  # One text or series may go by any usual name.
        kept = len(wanted) - len(missing)
        ends_early = kept and missing == wanted[kept:] and kept % trained.channels == 0
        if (
            trained.series
            or roles.is_recording
            or not ends_early
            or not sample.families[index_of[plain(wanted[0])]]
        ):
            raise UsageError(
                f"{table.where} lacks the column(s) {listing(missing)} of the training file. Add or"
                " rename them, or list the inputs in their order with --text_column."
            )
        roles.notes.append(
            f"The column(s) {listing(missing)} are missing, so the series end early."
        )
    roles.inputs = [index_of[plain(name)] for name in trained.inputs if plain(name) in index_of]
    roles.series = [index_of[plain(name)] for name in trained.series]
    roles.step = index_of[plain(trained.step)] if trained.step else None
    last = sample.families[roles.inputs[-1]]
    if last and not roles.has_step_rows and trained.channels == 1:  # Longer series go on.
        unused = ((sample.families[index], index) for index in set(rest) - set(roles.inputs))
        later = sorted(
            (f, index) for f, index in unused if f and f[0] == last[0] and f[1] > last[1]
        )
        roles.inputs += [index for _, index in later]
