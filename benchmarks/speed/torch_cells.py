"""The same training step in PyTorch, in whichever layout suits the model's norm."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch
from torch.nn import functional

from benchmarks.speed import cases, eager_torch
from benchmarks.speed.cells import Cell
from benchmarks.speed.eager_torch import DEVICE, Params, Tensor


class Model:
    """Activations are `(channels, batch * length)` under batch norm, and transposed otherwise."""

    def __init__(self, cell: Cell) -> None:
        self.config, self.shape = cell.config, cell.batch.inputs.shape[:2]
        self.channels_first = cell.config.norm == "batch"
        angle = (
            2 * np.pi * np.outer(np.arange(self.shape[1]) / self.shape[1], 2.0 ** np.arange(-1, 9))
        )
        self.waves = torch.tensor(np.hstack([np.sin(angle), np.cos(angle)]), device=DEVICE).float()

    def __call__(self, p: Params, inputs: Tensor, mask: Tensor) -> Tensor:
        config, p = self.config, cases.by_plain_name(p)
        if "embedding" in p["embed"]:
            x = functional.embedding(inputs.flatten(), p["embed"]["embedding"])
            x = x.T if self.channels_first else x
        else:
            x = self.dense(p["embed"], self.flat(inputs))
        if config.position_scale:
            table = self.waves @ p["positions"] if config.positions == "waves" else p["positions"]
            x = self.flat(self.tokens(x) + table)
        for block in (p[f"block_{index}"] for index in range(config.depth)):
            h = self.norm(block["mixer_norm"], x)
            y = self.mix(cases.by_plain_name(block.get("mixer", {})), h, mask)
            x = x + (y * functional.silu(self.dense(block["gate"], h)) if "gate" in block else y)
            hidden = self.dense(block["mlp_in"], self.norm(block["mlp_norm"], x))
            x = x + self.dense(block["mlp_out"], functional.gelu(hidden, approximate="tanh"))
        x = self.tokens(self.norm(p["final_norm"], x))
        if config.pool == "max":
            pooled = x.max(1).values
        else:
            pooled = x.mean(1) if mask is None else (x * mask).sum(1) / mask.sum(1)
        return torch.addmm(p["head"]["bias"], pooled, p["head"]["kernel"])

    def mix(self, p: Params, h: Tensor, mask: Tensor) -> Tensor:
        x = self.tokens(h) if mask is None else self.tokens(h) * mask
        if self.config.mixer != "none":  # The compiler has no kernels for complex numbers.
            x = _MIXERS[self.config.mixer](p, x)
        return self.flat(x if mask is None else x * mask)

    def tokens(self, x: Tensor) -> Tensor:
        """A view as `(batch, length, channels)`."""
        return (x.T if self.channels_first else x).unflatten(0, self.shape)

    def flat(self, x: Tensor) -> Tensor:
        return x.permute(2, 0, 1).flatten(1) if self.channels_first else x.flatten(0, 1)

    def dense(self, p: Params, x: Tensor) -> Tensor:
        if self.channels_first:
            return torch.addmm(p["bias"][:, None], p["kernel"].T, x)
        return torch.addmm(p["bias"], x, p["kernel"])

    def norm(self, p: Params, x: Tensor) -> Tensor:
        if self.channels_first:
            return functional.batch_norm(x[None], None, None, p["scale"], p["bias"], True)[0]
        return functional.layer_norm(x, x.shape[-1:], p["scale"], p["bias"])


_MIXERS = {name: torch.compiler.disable(getattr(eager_torch, name)) for name in ("yb", "s4d_lin")}


def build(cell: Cell, compiled: bool = False) -> Callable[[], Any]:
    """As `cells.build`."""
    torch.set_num_threads(1)
    torch.compiler.reset()
    config, batch = cell.config, cell.batch
    p = jax.tree.map(
        lambda a: torch.tensor(a, device=DEVICE, requires_grad=True), cell.state.params
    )
    inputs, labels = (torch.tensor(a, device=DEVICE) for a in (batch.inputs, batch.labels))
    mask = (
        None if batch.mask is None else torch.tensor(batch.mask[..., None], device=DEVICE).float()
    )
    model, leaves = torch.compile(Model(cell)) if compiled else Model(cell), jax.tree.leaves(p)
    optimizer = torch.optim.AdamW(leaves, 1e-3, weight_decay=config.weight_decay, fused=True)

    def step() -> Any:
        optimizer.zero_grad()
        loss = functional.cross_entropy(model(p, inputs, mask), labels.long())
        loss.backward()
        norm = torch.nn.utils.clip_grad_norm_(leaves, config.clip)
        optimizer.step()
        return eager_torch.finished(loss, norm)

    return step
