"""`python -m yb_jax.ops.native FLAG...` compiles the kernels with more flags, and keeps nothing."""

import subprocess
import sys
import tempfile
from pathlib import Path

from yb_jax.ops.native import build

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        command = build.command(Path(folder, "kernels.so"), *sys.argv[1:])
        sys.exit(subprocess.run(command, input=build.program(), text=True).returncode)
