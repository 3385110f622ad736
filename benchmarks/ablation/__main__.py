"""`make ablation`: trains each variant of our mixers, and records the scores for `make docs`."""

import sys
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

from benchmarks.ablation import circuit, tower
from yb_jax.cli.flags import integers, words
from yb_jax.cli.process import configure_process
from yb_jax.errors import RunError, UsageError, require_choice
from yb_jax.files import write_json
from yb_jax.runtime import quiet_libraries

_PARTS = {"circuit": circuit, "tower": tower}


def main(_: Sequence[str]) -> int:
    given = flags.FLAGS
    configure_process()
    quiet_libraries()
    try:
        seeds, names = integers(given.seeds, "seeds"), words(given.only) or list(_PARTS)
        for name in names:
            require_choice("part", name, _PARTS)
        for name in names:
            part = _PARTS[name]
            found = part.measure(seeds, Path(given.workdir, name), given.data_dir)
            write_json(part.RECORD, found)
            print(part.table(found))
    except (UsageError, RunError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    return 0


if __name__ == "__main__":
    flags.DEFINE_string("only", "", "circuit or tower. By default both.")
    flags.DEFINE_string("seeds", "0", "Such as 0,1,2.")
    flags.DEFINE_string("workdir", "runs/ablation", "The sweep's folder.")
    flags.DEFINE_string(
        "data_dir", "", "Where IMDB and CIFAR-10 are. By default they are downloaded."
    )
    app.run(main)
