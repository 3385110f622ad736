"""`make recall`: trains the models, and writes `recall.json` and `recall.png`."""

import sys
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

from benchmarks import recall
from yb_jax.cli.flags import integers
from yb_jax.cli.process import configure_process
from yb_jax.errors import RunError, UsageError
from yb_jax.runtime import quiet_libraries


def main(_: Sequence[str]) -> int:
    given = flags.FLAGS
    configure_process()
    quiet_libraries()
    workdir = Path(given.workdir or "runs/recall" + "-tuned" * given.tune).expanduser()
    try:
        points = recall.measure(workdir, seeds=integers(given.seeds, "seeds"), tune=given.tune)
    except (UsageError, RunError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    recall.write(points, workdir)
    recall.plot(points, workdir / "recall.png")
    print(f"{recall.table(points)}\nThe plot is in {workdir / 'recall.png'}")
    return 0


if __name__ == "__main__":
    flags.DEFINE_string("seeds", "0", "Such as 0,1,2.")
    flags.DEFINE_bool("tune", False, "First give every model equally many trials.")
    flags.DEFINE_string("workdir", "", "The sweeps' folder. By default one under runs/.")
    app.run(main)
