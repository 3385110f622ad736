"""Tests run JAX strictly, on four CPU devices, with a cache of their own and no network."""

import importlib.metadata
import os
import socket
import sys

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_NUM_CPU_DEVICES"] = "4"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Its idle threads would spin on the other tests' cores.
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # The arrays are tiny: compiling dominates.
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # Source lines in programs only slow lowering.
if importlib.metadata.version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it lacks.
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )

import gc

import hypothesis
import jax
import pytest

from tests.helpers import COMPILED, cache_with_kernels, tiny_config
from yb_jax import runtime
from yb_jax.comparison.run import executors
from yb_jax.layers import MIXERS
from yb_jax.training import train
from yb_jax.training.engine import loop, scoring

runtime.keep_freed_memory()
gc.set_threshold(100_000, 50, 100)  # Tracing makes many objects, and few cycles.
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    if not hasattr(sys.modules.get("yb_jax.nnx"), "Mixer"):  # Its doctests' import left half of it.
        sys.modules.pop("yb_jax.nnx", None)
    try:
        return (yield)
    except ImportError as error:
        if getattr(error.__cause__ or error, "name", "") != "jax._src.tree_util":
            raise
        pytest.skip("This Flax cannot import its own NNX on this JAX.")


def pytest_configure(config):
    """The kernels and XLA's programs are kept between runs, and all processes share them."""
    os.environ["YB_JAX_CACHE"] = str(COMPILED)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = programs = str(COMPILED / "xla")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.15"
    jax.config.update("jax_compilation_cache_dir", programs)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.15)
    if "PYTEST_XDIST_WORKER" not in os.environ:
        runtime._program_cache()  # Drops what a killed process left half written.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One process takes all the tests of a mixer, or of a file, since they share compilations."""
    for item in items:
        name = str(getattr(getattr(item, "callspec", None), "params", {}).get("name"))
        mixer = name.partition(",")[0]
        item.add_marker(pytest.mark.xdist_group(mixer if mixer in MIXERS else item.path.stem))


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Parsed data is not kept, since it depends on the readers that are under test."""
    top = tmp_path_factory.getbasetemp()
    shared = top.parent if "PYTEST_XDIST_WORKER" in os.environ else top
    os.environ["YB_JAX_CACHE"] = str(cache_with_kernels(shared / "cache"))
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def plots_are_rendered_where_they_are_tested(request):
    """Elsewhere, a sweep's figures are built, but rendering them would take longer than it."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.stem not in (
            "test_report",
            "test_style",
            "test_records",
            "test_cli",
            "test_service",
            "test_examples",
        ):
            patch.setattr(
                "matplotlib.figure.Figure.savefig", lambda _, file, **how: file.write(b"\x89PNG")
            )
        yield


@pytest.fixture
def split(monkeypatch):
    """Even a tiny run takes all four devices."""
    monkeypatch.setattr(scoring, "_LEAST_PRODUCTS", 1)


@pytest.fixture(autouse=True, scope="session")
def workers_are_threads():
    """As on an accelerator. Tests of the CPU's processes run the command line or a script."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(executors, "_can_use_processes", lambda mixers: False)
        yield


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    resolve = socket.getaddrinfo

    def guarded(host, *arguments, **options):
        if host not in ("127.0.0.1", "localhost"):
            pytest.fail(f"A test tried to reach {host}.")
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """The folder of an undisturbed tiny run. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("finished")
    with pytest.MonkeyPatch.context() as patch:  # As if each validation took minutes to reach.
        patch.setattr(loop, "_VALIDATED_SECONDS", 0)
        train(tiny_config(), folder)
    return folder
