"""`make ablation`: trains each variant of the circuit, and records the scores for `make docs`."""

import sys
from collections.abc import Sequence

from absl import app, flags

from benchmarks import ablation
from yb_jax.cli.flags import integers
from yb_jax.cli.process import configure_process
from yb_jax.errors import RunError, UsageError
from yb_jax.files import write_json
from yb_jax.runtime import quiet_libraries
from yb_jax.training import sweep


def measure(seeds: Sequence[int], workdir: str, data_dir: str) -> dict[str, object]:
    stages = {f"{c.__module__}:{c.__name__}": stage for stage, c in ablation.LEFT_OUT.items()}
    done = sweep(list(ablation.TASKS), list(stages), seeds, workdir=workdir, data_dir=data_dir)
    if done.failures:
        raise RunError(f"Some runs failed, so nothing is recorded: {done.failures}")
    scores: dict[str, dict[str, list[float]]] = {stage: {} for stage in stages.values()}
    for result in done.results:
        task, stage = result["config"]["task"], stages[result["config"]["mixer"]]
        scores[stage].setdefault(task, []).append(result[f"val_{ablation.TASKS[task]}"])
    return {"format": 1, "seeds": list(seeds), "scores": scores}


def main(_: Sequence[str]) -> int:
    given = flags.FLAGS
    configure_process()
    quiet_libraries()
    try:
        found = measure(integers(given.seeds, "seeds"), given.workdir, given.data_dir)
    except (UsageError, RunError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    write_json(ablation.RECORD, found)
    print(ablation.table(found))
    return 0


if __name__ == "__main__":
    flags.DEFINE_string("seeds", "0", "Such as 0,1,2.")
    flags.DEFINE_string("workdir", "runs/ablation", "The sweep's folder.")
    flags.DEFINE_string("data_dir", "", "Where IMDB is. By default it is downloaded.")
    app.run(main)
