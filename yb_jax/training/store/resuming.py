"""Whether a command continues a stored run, although the recipes may have changed since."""

import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import Any

from yb_jax.console import say
from yb_jax.errors import UsageError
from yb_jax.training.settings.config import OPTION, Config
from yb_jax.training.store.workdir import RunInfo, holds_a_run, read_info


def resumed(config: Config, workdir: Path, fingerprint: str | None = None) -> Config:
    """`config` with the settings that a run in `workdir` stored. Writes nothing.

    Raises:
        UsageError: if the user's own settings, or the data, contradict that run.
    """
    if not holds_a_run(workdir):
        return config
    stored = read_info(workdir)
    drift = drifted(config, stored)
    old, new = stored.config.settings(), config.settings()
    conflicts = [name for name in _differing(old, new) if name not in drift]
    changes = [f"{name}: {old.get(name)!r} there, {new.get(name)!r} now" for name in conflicts]
    if fingerprint not in (None, stored.fingerprint):
        changes.append(f"data fingerprint: {stored.fingerprint} there, {fingerprint} now")
    if changes:
        raise UsageError(
            f"{workdir} holds a different run ({'; '.join(changes)}). Choose another --workdir."
        )
    return adopted(config, stored.config, drift, workdir)


def drifted(config: Config, stored: RunInfo) -> list[str]:
    """The settings that differ from a stored run's, and that neither command chose."""
    if not config.inherited:  # It was built by hand, so every setting is the user's.
        return []
    chosen = {*config.given(), *stored.given}
    return [n for n in _differing(stored.config.settings(), config.settings()) if n not in chosen]


def adopted(config: Config, stored: Config, names: Collection[str], where: Path) -> Config:
    """`config` with these settings as `stored` has them, which it says."""
    if not names:
        return config
    old, new = stored.settings(), config.settings()
    shown = (
        f"{name}={old.get(name, 'default')} (now {new.get(name, 'default')})" for name in names
    )
    say(
        f"The recipe has changed. Continuing on the settings stored in {where}: {', '.join(shown)}."
    )
    taken = {name: old[name] for name in names if name in old}
    changed = config.with_settings(taken)
    return dataclasses.replace(
        changed,
        options={
            k: v for k, v in changed.options.items() if OPTION + k in old or OPTION + k not in names
        },
        inherited={k: v for k, v in config.inherited.items() if k not in names} | taken,
    )


def _differing(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [name for name in {**new, **old} if old.get(name) != new.get(name)]
