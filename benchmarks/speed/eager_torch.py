"""The same mathematics in eager PyTorch, on all cores, with its fused norm and attention."""

import math
from collections.abc import Callable
from typing import Any

import jax
import torch
from torch.nn import functional

from benchmarks.speed import cases

Params = dict[str, Any]
Tensor = Any
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def yb(p: Params, x: Tensor) -> Tensor:
    length = x.shape[1]
    modes = _count(length // 2 + 1)[:, None]
    angle = 2 * math.pi * modes * (_count(len(p["sine"])) + 1) / length
    phase = p["scale"] * (angle.sin() @ p["sine"] + (1 - angle.cos()) @ p["cosine"])
    turn = torch.exp(1j * phase * (2 * modes != length))
    return torch.fft.irfft(torch.fft.rfft(x.mT) * turn.T, length).mT


def yb_multiscale(p: Params, x: Tensor) -> Tensor:
    log_pole, gain = poles(p)
    weights = torch.complex(*p["weights"]) * gain / (1 - torch.exp(log_pole * x.shape[1]))
    phase = 2 * torch.fft.fft(_kernel(weights, log_pole, x.shape[1])).real
    field = torch.complex(*x.mT.chunk(2, dim=1))
    field = torch.fft.ifft(torch.fft.fft(field) * torch.exp(1j * phase))
    return torch.cat([field.real.mT, field.imag.mT], dim=-1)


def s4d_lin(p: Params, x: Tensor) -> Tensor:
    length, (log_pole, gain) = x.shape[1], poles(p)
    past, future = _kernel(2 * torch.complex(*p["weights"]) * gain, log_pole, length).real
    response = torch.fft.rfft(torch.cat([past, future.flip(-1)], dim=-1))
    y = torch.fft.irfft(torch.fft.rfft(x.mT, 2 * length) * response)
    return p["skip"] * x + y[..., :length].mT


def lru(p: Params, x: Tensor) -> Tensor:
    length = x.shape[1]
    log_pole = torch.complex(-p["nu"].exp(), p["theta"].exp())
    past, future = torch.exp(p["log_gamma"][..., None] + log_pole[..., None] * _count(length))
    response = torch.fft.fft(torch.cat([past, future.flip(-1)], dim=-1))
    drive = torch.complex(*(x @ p["into"]).mT.chunk(2, dim=1))
    h = torch.fft.ifft(torch.fft.fft(drive, 2 * length) * response)[..., :length]
    return torch.cat([h.real.mT, h.imag.mT], dim=-1) @ p["out_of"] + p["skip"] * x


def transformer(p: Params, x: Tensor) -> Tensor:
    q, k, v = (
        _dense(p[name], x).unflatten(-1, (4, -1)).transpose(1, 2)
        for name in ("query", "key", "value")
    )
    half = q.shape[-1] // 2
    angle = torch.outer(_count(x.shape[1]), 1e4 ** (-_count(half) / half))
    cos, sin = angle.cos(), angle.sin()

    def rotate(h: Tensor) -> Tensor:
        a, b = h.chunk(2, dim=-1)
        return torch.cat([cos * a - sin * b, sin * a + cos * b], dim=-1)

    mixed = functional.scaled_dot_product_attention(rotate(q), rotate(k), v)
    return _dense(p["out"], mixed.transpose(1, 2).flatten(2))


def fnet(p: Params, x: Tensor) -> Tensor:
    return torch.fft.fft2(x, norm="ortho").real


def build(case: cases.Case, params: Params) -> Callable[[], Any]:
    """As `ours.build`."""
    x, y = (torch.tensor(array, device=DEVICE) for array in cases.inputs(case))
    leaves: list[Tensor] = []

    def convert(tree: Any) -> Any:
        if isinstance(tree, dict):
            return {name: convert(value) for name, value in tree.items()}
        leaves.append(torch.tensor(tree, device=DEVICE, requires_grad=True))
        return leaves[-1]

    p = convert(params)

    def mix(weights: Params, h: Tensor) -> Tensor:
        return globals()[case.mixer](cases.by_plain_name(weights), h)

    def passes() -> Any:
        out = mix(p, x.requires_grad_())
        return finished(out, torch.autograd.grad(out, [x, *leaves], y)[0])

    return passes


def build_mixer(case: cases.Case, params: Params, compiled: bool) -> Callable[[], Any]:
    """One mixer in `case.dtype`. Transforms stay in float32, as ours do."""
    dtype, p = getattr(torch, case.dtype), cases.by_plain_name(params)
    x, y = (torch.tensor(array, device=DEVICE).to(dtype) for array in cases.inputs(case))
    p = jax.tree.map(lambda a: torch.tensor(a, device=DEVICE, requires_grad=True), p)
    in_half = case.mixer == "transformer" and dtype != torch.float32
    torch.compiler.reset()

    def mix(weights: Params, h: Tensor) -> Tensor:
        with torch.autocast(DEVICE, torch.bfloat16, enabled=in_half):
            return globals()[case.mixer](weights, h.float()).to(dtype)

    function = torch.compile(mix) if compiled else mix

    def passes() -> Any:
        out = function(p, x.requires_grad_())
        return finished(out, torch.autograd.grad(out, [x, *jax.tree.leaves(p)], y)[0])

    return passes


def finished(*outputs: Tensor) -> tuple[Tensor, ...]:
    if DEVICE == "cuda":
        torch.cuda.synchronize()
    return tuple(output.detach() for output in outputs)


def _count(size: int) -> Tensor:
    return torch.arange(size, device=DEVICE, dtype=torch.float32)


def poles(p: Params) -> tuple[Tensor, Tensor]:
    pole = torch.complex(-p["log_damping"].exp(), p["frequency"])
    log_pole = pole * p["log_step"].exp()[:, None]
    return log_pole, (log_pole.exp() - 1) / pole


def _kernel(weights: Tensor, log_pole: Tensor, length: int) -> Tensor:
    return torch.einsum(
        "...cn,cnl->...cl", weights, torch.exp(log_pole[..., None] * _count(length))
    )


def _dense(p: Params, x: Tensor) -> Tensor:
    return functional.linear(x, p["kernel"].T, p["bias"])
