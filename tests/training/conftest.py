import pytest

from tests.helpers import tiny_config
from yb_jax.training import train


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """The folder of an undisturbed tiny run. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("finished")
    train(tiny_config(), folder)
    return folder
