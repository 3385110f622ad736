"""The one rule by which a command meets stored settings: a run's, a sweep's or the record's.

What the user chose, then or now, must agree. Where only a recipe has changed, the stored value
holds. Nothing here has effects.
"""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

from yb_jax.data.registry import inapplicable
from yb_jax.training.settings.config import CODE, Config
from yb_jax.training.settings.mixers import short_name
from yb_jax.training.settings.own_code import has_fingerprint

FINGERPRINT = "data fingerprint"
AFTER_THE_DATA = ("mixer", "options", "period")  # What `settle` may still change.


class Stored(NamedTuple):
    """Settings with the data's fingerprint. `given` names those that the user chose."""

    config: Config
    given: Collection[str]
    fingerprint: str


class Reconciled(NamedTuple):
    """The config to go on with. The other two hold a stored and an asked value, by setting."""

    config: Config
    adopted: dict[str, tuple[Any, Any]]
    conflicts: dict[str, tuple[Any, Any]]

    def refusal(self, names: Collection[str] | None = None) -> str:
        """The conflicts in words; with `names`, only those."""
        found = {k: v for k, v in self.conflicts.items() if names is None or k in names}
        words = [f"{name}: {old!r} there, {new!r} now" for name, (old, new) in found.items()]
        return "; ".join(
            [*words, f"{self.config.mixer} has been edited"] if CODE in found else words
        )


def reconcile(
    asked: Config, stored: Stored, fingerprint: str = "", apart: Collection[str] = ()
) -> Reconciled:
    """Compares all settings but those `apart`, and the data if its fingerprint is known yet."""
    old, new = stored.config.settings(), asked.settings()
    same = {name for name in old | new if name in apart or name.partition(".")[0] in apart}
    # Unknown code may be any, and the same code is the same mixer wherever its file is.
    if not (old[CODE] and new[CODE]):
        same.add(CODE)
    elif has_fingerprint(new[CODE], old[CODE]) and short_name(old["mixer"]) == short_name(
        asked.mixer
    ):
        same |= {"mixer", CODE}
        asked = dataclasses.replace(asked, mixer_code=old[CODE])
    pairs = {name: (old.get(name), new.get(name)) for name in new | old if name not in same}
    differing = {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}
    # In a config that was built by hand, every setting is the user's.
    chosen = {*asked.given(), *stored.given} if asked.inherited else differing
    adopted = {name: pair for name, pair in differing.items() if name not in chosen}
    ignored = {*adopted, *inapplicable(asked)}
    conflicts = {name: pair for name, pair in differing.items() if name not in ignored}
    if fingerprint not in ("", stored.fingerprint):
        conflicts[FINGERPRINT] = stored.fingerprint, fingerprint
    inherited = {name: value for name, value in asked.inherited.items() if name not in adopted}
    inherited |= {name: old[name] for name in adopted if name in old}
    config = asked.with_settings_of(stored.config, adopted) if adopted else asked
    return Reconciled(dataclasses.replace(config, inherited=inherited), adopted, conflicts)
