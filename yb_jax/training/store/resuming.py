"""Whether a command continues a stored run, although the recipes may have changed since."""

import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from yb_jax.console import remark
from yb_jax.data.registry import inapplicable
from yb_jax.errors import UsageError
from yb_jax.training.settings.config import AUTO, CODE, Config
from yb_jax.training.settings.mixers import short_name
from yb_jax.training.store.results import Result, read_result
from yb_jax.training.store.workdir import (
    CHECKPOINTS,
    DIVERGED,
    RESULT,
    RUN,
    holds_a_run,
    is_finished,
    read_info,
)


class Stored(Protocol):
    """What a run and a sweep's cell both keep of their settings."""

    @property
    def config(self) -> Config: ...
    @property
    def given(self) -> tuple[str, ...]: ...
    @property
    def fingerprint(self) -> str: ...


def resumed(config: Config, workdir: Path, fingerprint: str | None = None) -> Config:
    """`config` with the settings that a run in `workdir` stored. Writes nothing.

    Raises:
        UsageError: if the user's own settings, or the data, contradict that run.
    """
    if not holds_a_run(workdir):
        return config
    stored = read_info(workdir)
    drift = drifted(config, stored)
    why = stored.caveat * (fingerprint not in (None, stored.fingerprint))
    _require_same(config, stored, workdir, fingerprint, drift, why)
    return adopted(config, stored.config, drift, workdir)


def stored_result(config: Config, workdir: Path, fingerprint: str) -> Result | None:
    """The result of this run, or the record of its divergence, though nothing else may be there.

    None also where the run's model is missing, and a checkpoint can give it back.
    """
    is_alone = not (workdir / RUN).exists()
    path = next((workdir / n for n in (RESULT, DIVERGED) if (workdir / n).exists()), None)
    if path and is_alone:
        stored = settings_of(read_result(path))
        _require_same(config, stored, workdir, fingerprint, drifted(config, stored))
    else:
        resumed(config, workdir, fingerprint)
    can_mend = (workdir / CHECKPOINTS).exists() and not (is_alone or is_finished(workdir))
    return None if path is None or (path.name == RESULT and can_mend) else read_result(path)


class _Settings(NamedTuple):
    config: Config
    given: tuple[str, ...]
    fingerprint: str


def settings_of(result: Result) -> Stored:
    return _Settings(Config(**result["config"]), (), result["data"]["fingerprint"])


def _require_same(
    config: Config,
    stored: Stored,
    workdir: Path,
    fingerprint: str | None,
    ignored: Collection[str],
    why: str = "",
) -> None:
    if changes := differences(config, stored, fingerprint, ignored):
        raise UsageError(
            f"{workdir} holds a different run ({'; '.join(changes)}).{why}"
            " Choose another --workdir."
        )


def differences(
    config: Config, stored: Stored, fingerprint: str | None, ignored: Collection[str] = ()
) -> list[str]:
    """Each setting, and the data, that is not as stored, in words."""
    old, new = stored.config.settings(), config.settings()
    names = [name for name in _differing(old, new) if name not in {*ignored, *inapplicable(config)}]
    changes = [f"{name}: {old.get(name)!r} there, {new.get(name)!r} now" for name in names]
    changes += [f"{config.mixer} has been edited"] * (CODE in names)
    if fingerprint not in (None, stored.fingerprint):
        changes.append(f"data fingerprint: {stored.fingerprint} there, {fingerprint} now")
    return changes


def drifted(config: Config, stored: Stored) -> list[str]:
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
    remark(
        f"The recipe has changed. Continuing on the settings stored in {where}: {', '.join(shown)}."
    )
    inherited = {name: value for name, value in config.inherited.items() if name not in names}
    inherited |= {name: old[name] for name in names if name in old}
    return dataclasses.replace(config.with_settings_of(stored, names), inherited=inherited)


def _differing(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The same code is the same mixer wherever its file is. Unknown code may be any.

    A setting that waits for the data is compared once it is settled.
    """
    if new["period"] == AUTO:
        new = new | {"period": old["period"]}
    if not (old[CODE] and new[CODE]):
        new = new | {CODE: old[CODE]}
    elif old[CODE] == new[CODE] and short_name(old["mixer"]) == short_name(new["mixer"]):
        new = new | {"mixer": old["mixer"]}
    return [name for name in {**new, **old} if old.get(name) != new.get(name)]
