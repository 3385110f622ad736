"""Which code a stored run may execute."""

from pathlib import Path
from typing import Any

from yb_jax.errors import UsageError
from yb_jax.files import as_text
from yb_jax.training.settings import own_code
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.mixers import MixerSpec, pinned_sources, short_name
from yb_jax.training.store.workdir import MIXER


def unchanged_mixer(config: Config, folder: Path, named: Any) -> str:
    """The run's mixer, or the one `named` for it, once its code is found to be as it was."""
    named = str(MixerSpec.parse(named)) if isinstance(named, type) else as_text("mixer", named)
    versions = pinned_sources(named or config.mixer, config.mixer_code)
    for source, fingerprint in versions:
        if ":" not in source:
            if fingerprint:
                raise UsageError(f"This run trained {config.mixer}, not {source}. Drop --mixer.")
            continue
        if not named and own_code.lies_in(source, folder):
            raise UsageError(
                f"This run would execute {source}, which is inside its own folder. Read that code,"
                f" and if you trust it, set --mixer={config.mixer}."
            )
        try:
            own_code.load_present(source, fingerprint)
        except UsageError as error:
            name = short_name(source)
            if (copy := next((folder / MIXER).glob(f"{name}.*"), None)) is None:
                raise
            use = f" To run that, set --mixer={copy}:{name}." if copy.suffix == ".py" else ""
            raise UsageError(f"{error} The code that was trained is in {copy}.{use}") from None
    return "+".join(source for source, _ in versions)
