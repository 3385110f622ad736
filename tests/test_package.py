"""What a user installs."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.helpers import ROOT, TINY, as_flags

pytestmark = pytest.mark.slow


def test_the_wheel_has_one_top_level_name_and_runs_from_an_empty_folder(tmp_path):
    source, site, empty = (tmp_path / name for name in ("source", "site", "empty"))
    for name in ("yb_jax", "tasks"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert [path.name for path in site.iterdir() if path.suffix != ".dist-info"] == ["yb_jax"]
    for file in (
        *ROOT.glob("yb_jax/**/*.py"),
        *ROOT.glob("yb_jax/ops/*/*.cc"),
        *ROOT.glob("yb_jax/ops/*/*.h"),
        ROOT / "yb_jax/py.typed",
    ):
        assert (site / file.relative_to(ROOT)).exists()

    empty.mkdir()
    program = (
        f"import yb_jax.cli; assert yb_jax.__file__.startswith({str(site)!r}); yb_jax.cli.run()"
    )
    command = [sys.executable, "-c", program, "bench", "--mixers=yb_selective", *as_flags(TINY)]
    subprocess.run(command, check=True, cwd=empty, env={**os.environ, "PYTHONPATH": str(site)})
    assert json.loads(next(empty.rglob("result.json")).read_text())["native_kernel"]
    assert len(list(empty.glob("runs/*/report.*"))) == 4


def test_make_passes_awkward_paths_whole():
    command = ["make", "-s", "bench", "VENV=none", f"PYTHON={sys.executable}", "DATA=/it's a.csv"]
    done = subprocess.run(
        command,
        cwd=ROOT,
        capture_output=True,
        text=True,
        env={**os.environ, "MAKEFLAGS": "", "FLAGS": ""},
    )
    assert done.returncode and "/it's a.csv does not exist" in done.stderr


def test_a_plain_copy_needs_only_the_libraries_of_a_gpu_image(tmp_path):
    for name in ("yb_jax", "tasks"):
        shutil.copytree(ROOT / name, tmp_path / name)
    absent = (
        "loky",
        "tensorflow_datasets",
        "distributed",
        "psutil",
        "pyarrow",
        "tqdm",
        "zstandard",
    )
    (tmp_path / "a.csv").write_text("text,label\n" + "".join(f"a {n},{n % 2}\n" for n in range(40)))
    (tmp_path / "program.py").write_text(f"""
import sys
sys.modules.update(dict.fromkeys({absent}))
import yb_jax.cli.verification
from yb_jax.cli import main
assert yb_jax.__file__.startswith({str(tmp_path)!r})
assert main(["bench", "--mixers=none", "--seeds=0,1", *{as_flags(TINY)}]) == 0
assert main(["inspect", "--data=a.csv"]) == 0
assert main(["inspect", "--task=lra_image"]) == main(["bench", "--cluster=a"]) == 2
""")
    done = subprocess.run(
        [sys.executable, "program.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert all(
        f"pip install {name}" in done.stderr for name in ("loky", "tensorflow", "distributed")
    )
