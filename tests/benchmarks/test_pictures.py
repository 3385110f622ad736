"""The one picture that is computed, and not read from results, is the same on every processor."""

import os
import subprocess
import sys

from benchmarks import pictures
from tests.helpers import ROOT

DRAW = """
import pathlib, sys
from benchmarks import pictures
pictures.draw_spreading(pathlib.Path(sys.argv[1]))
"""


def test_an_older_processor_draws_the_same_spreading(tmp_path):
    older = os.environ | {"XLA_FLAGS": "--xla_cpu_max_isa=SSE4_2"}
    subprocess.run(
        [sys.executable, "-c", DRAW, tmp_path / "old.png"], cwd=ROOT, env=older, check=True
    )
    pictures.draw_spreading(tmp_path / "new.png")
    assert (tmp_path / "new.png").read_bytes() == (tmp_path / "old.png").read_bytes()
