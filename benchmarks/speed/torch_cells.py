"""The same training step in PyTorch, in whichever layout suits the model's norm."""

import math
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
    """Activations are `(channels, batch, length)` under batch norm, and else have channels last."""

    def __init__(self, cell: Cell) -> None:
        self.config, self.length = cell.config, cell.batch.inputs.shape[1]
        self.channels_first = cell.config.norm == "batch"
        angle = np.outer(np.arange(self.length) / self.length, 2 * np.pi * 2.0 ** np.arange(-1, 9))
        self.waves = _tensor(np.hstack([np.sin(angle), np.cos(angle)]))
        angle = 2 * np.pi * np.outer(np.arange(1, 33), np.fft.rfftfreq(self.length))
        basis = np.vstack([np.sin(angle), 1 - np.cos(angle)])
        self.basis = _tensor(basis * (np.fft.rfftfreq(self.length) < 0.5))

    def __call__(self, p: Params, inputs: Tensor, mask: Tensor) -> Tensor:
        config, p, along = self.config, cases.by_plain_name(p), 2 if self.channels_first else 1
        if "embedding" in p["embed"]:
            x = self.laid_out(functional.embedding(inputs, p["embed"]["embedding"]))
        else:
            x = self.dense(p["embed"], self.laid_out(inputs))
        if config.position_scale:
            table = self.waves @ p["positions"] if config.positions == "waves" else p["positions"]
            x = x + self.laid_out(table[None]).contiguous()
        mask = None if mask is None else self.laid_out(mask)
        for block in (p[f"block_{index}"] for index in range(config.depth)):
            h = self.norm(block["mixer_norm"], x)
            y = h if mask is None else h * mask
            if config.mixer != "none":
                y = self.mix(cases.by_plain_name(block["mixer"]), y)
                y = y if mask is None else y * mask
            y = y - h if config.residual == "change" else y
            x = x + (y * functional.silu(self.dense(block["gate"], h)) if "gate" in block else y)
            hidden = self.dense(block["mlp_in"], self.norm(block["mlp_norm"], x))
            x = x + self.dense(block["mlp_out"], functional.gelu(hidden, approximate="tanh"))
        x = self.norm(p["final_norm"], x)
        if config.pool == "max":
            pooled = x.max(along).values
        else:
            pooled = x.mean(along) if mask is None else (x * mask).sum(along) / mask.sum(along)
        pooled = pooled.T if self.channels_first else pooled
        return torch.addmm(p["head"]["bias"], pooled, p["head"]["kernel"])

    @torch.compiler.disable  # The compiler has no kernels for complex numbers.
    def mix(self, p: Params, x: Tensor) -> Tensor:
        if self.config.mixer == "yb":
            phase = p["scale"] * torch.cat([p["sine"], p["cosine"]]).T @ self.basis
            size, response = self.length, torch.polar(torch.ones_like(phase), phase)
        else:
            size, response = 2 * self.length, _s4d_response(p, self.length)

        def convolve(h: Tensor, response: Tensor) -> Tensor:
            y = torch.fft.irfft(torch.fft.rfft(h, size) * response, size)
            return y[..., : self.length] if size > self.length else y

        y = convolve(x, response[:, None]) if self.channels_first else convolve(x.mT, response).mT
        if self.config.options.get("centered"):
            y = y - x * self.laid_out(convolve(x.new_ones(self.length), response).T[None])
        return y.contiguous()

    def laid_out(self, x: Tensor) -> Tensor:
        """From `(batch, length, channels)`."""
        return x.permute(2, 0, 1) if self.channels_first else x

    def dense(self, p: Params, x: Tensor) -> Tensor:
        if self.channels_first:
            y = torch.addmm(p["bias"][:, None], p["kernel"].T, x.flatten(1))
            return y.view(-1, *x.shape[1:])
        return functional.linear(x, p["kernel"].T, p["bias"])

    def norm(self, p: Params, x: Tensor) -> Tensor:
        if self.channels_first:
            rows = x.reshape(1, len(x), -1)
            return functional.batch_norm(rows, None, None, p["scale"], p["bias"], True).view(
                x.shape
            )
        return functional.layer_norm(x, x.shape[-1:], p["scale"], p["bias"])


def _s4d_response(p: Params, length: int) -> Tensor:
    """Each power is a coarse factor times a fine one, as in our `mode_kernel`."""
    log_pole, gain = eager_torch.poles(p)
    block = math.isqrt(length - 1) + 1

    def powers(*span: int) -> Tensor:
        counts = torch.arange(*span, device=DEVICE)
        return torch.polar(
            (log_pole.real[..., None] * counts).exp(), log_pole.imag[..., None] * counts
        )

    coarse = (2 * torch.complex(*p["weights"]) * gain)[..., None] * powers(0, length, block)
    past, future = (coarse.mT @ powers(block)).real.flatten(2)[..., :length]
    response = torch.fft.rfft(torch.cat([past, future.flip(-1)], dim=-1))
    return response + p["skip"][:, None] if "skip" in p else response


def _tensor(values: np.ndarray) -> Tensor:
    return torch.tensor(values, dtype=torch.float32, device=DEVICE)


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
