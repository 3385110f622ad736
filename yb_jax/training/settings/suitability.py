"""Keeps from a task the mixers whose scores on it would mean nothing."""

import functools

from yb_jax.console import log_once
from yb_jax.data.registry import provider
from yb_jax.errors import UsageError
from yb_jax.layers import MIXERS, Guarantee, contract
from yb_jax.layers.packing import can_pack
from yb_jax.models.block import unbound
from yb_jax.training.objectives import OBJECTIVES
from yb_jax.training.settings.config import Config
from yb_jax.training.settings.mixers import LINEAR, MixerSpec, Part

_LENGTH = 64  # Of the checks, where the data decides the task's own.


class UnsuitedError(UsageError):
    """A mixer could read its labels from its input, or cannot take these inputs."""

    def __init__(self, cause: str, fix: str = "") -> None:
        super().__init__(f"{cause}. {fix}".strip())
        self.cause = cause


def mixers_with(guarantee: Guarantee) -> list[str]:
    """The library's mixers that give it, with `causal=True` where they have that option."""
    built = {name: MixerSpec.parse(name).preferring(causal=True).parts[0]() for name in MIXERS}
    return [name for name, mixer in built.items() if guarantee in mixer.guarantees]


def require_causal(config: Config, advice: str = "") -> None:
    """Goes by what the library's mixers declare."""
    for part in config.spec.parts:
        if part.source in MIXERS and Guarantee.CAUSAL not in unbound(part).guarantees:
            switched = " with causal=false" if part.source in mixers_with(Guarantee.CAUSAL) else ""
            raise _looking_ahead(part.name + switched, config, advice=advice)


def require_packable(config: Config) -> None:
    for part in config.spec.parts:
        if not can_pack(unbound(part)):
            raise UnsuitedError(
                f"--pack does not suit {part.name}, which cannot keep packed documents apart",
                f"These mixers can: {', '.join(mixers_with(Guarantee.PACKS))}.",
            )


def examine_own_mixers(config: Config, causal: bool = False) -> None:
    """The contract's quick checks. A failure is refused if this task rests on it, or else told."""
    needs_causality = causal or OBJECTIVES[provider(config.source).objective].needs_causality
    vital = {contract.PACKING: config.pack, contract.STREAMING: config.longest}
    for part in (part for part in config.spec.parts if part.source not in (*MIXERS, LINEAR)):
        found = _findings(
            part, config.width, config.length or config.window or _LENGTH, needs_causality
        )
        if not (failed := [finding for finding in found if not finding.passed]):
            log_once(f"{part.name} passes the quick checks: {'; '.join(f.check for f in found)}.")
        for finding in failed:
            if finding.check == contract.CAUSALITY and needs_causality and not finding.cause:
                advice = "Or add --look_ahead." if causal else ""
                raise _looking_ahead(part.name, config, f" ({finding.detail})", advice)
            cause = f"{part.name} fails the check that {finding.check}: {finding.detail}"
            if vital.get(finding.check):
                raise UnsuitedError(cause, f"The score on {config.task} rests on that. Mend it.")
            log_once(f"{cause}. See yb-jax verify --mixers={part.source}")


@functools.lru_cache(maxsize=64)
def _findings(part: Part, width: int, length: int, causal: bool) -> list[contract.Finding]:
    return contract.quick_findings(unbound(part), width, length, causal)


def _looking_ahead(name: str, config: Config, detail: str = "", advice: str = "") -> UnsuitedError:
    return UnsuitedError(
        f"{name} sees later tokens{detail}, so on {config.task} it would read the answers",
        f"These mixers work: {', '.join(mixers_with(Guarantee.CAUSAL))}. {advice}",
    )
