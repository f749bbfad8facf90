"""Coils, snapshots and L+S-Net, against loops that are written by hand."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchtc as tc
from benchmarks.harness import Bench, Race, Row, psnr
from benchmarks.learned import trained

SCANNER = tc.operators.FourierSampling(centred=True)
# The frames of the heart phantom from here on are never trained on.
_UNSEEN = 37


def _array(bench: Bench, file: str, key: str) -> Tensor:
    return torch.from_numpy(np.load(bench.folder / file)[key])[None].to(bench.device)


def _decibels(result: Tensor, clean: Tensor) -> float:
    """PSNR of complex data, with peak 1."""
    return float(-10 * (result.detach() - clean).abs().square().mean().log10())


def _centred(transform: Callable[..., Tensor], x: Tensor) -> Tensor:
    return torch.fft.fftshift(transform(torch.fft.ifftshift(x, (-2, -1)), norm="ortho"), (-2, -1))


def coils(bench: Bench) -> Iterator[Race]:
    """Thirty steps of FISTA with TV on a real brain, from a third of its lines. The maps come from the centre."""
    kspace, window = _array(bench, "mri/brain_coils.npz", "kspace"), torch.zeros(96, device=bench.device)
    kspace = kspace / _centred(torch.fft.ifft2, kspace).norm(dim=1).max()
    window[42:54] = torch.hann_window(14, periodic=False)[1:-1]
    blurred = _centred(torch.fft.ifft2, kspace * window[:, None] * window)
    maps, mask = blurred / blurred.norm(dim=1, keepdim=True), (window[:, None] > 0).repeat(1, 96)
    mask[::4] = True
    y, gradient = kspace * mask, tc.operators.Gradient((0, 1))

    def back(k: Tensor) -> Tensor:
        return (_centred(torch.fft.ifft2, k) * maps.conj()).sum(1)

    def by_hand() -> Tensor:
        x = ahead = back(y)
        dual = 0 * gradient(x)
        for k in range(30):
            moved = ahead - back(_centred(torch.fft.fft2, ahead[:, None] * maps) * mask - y)
            for _ in range(3):
                dual = dual + gradient(moved - gradient.adjoint(dual)) / 8
                dual = dual / (dual.abs().square().sum(1, keepdim=True).sqrt() / 0.002).clamp_min(1)
            x, last = moved - gradient.adjoint(dual), x
            ahead = x + k / (k + 3) * (x - last)
        return x

    terms = [tc.regularizers.TotalVariation(0.002)]
    solver = tc.solvers.ProximalGradient(terms, acceleration="nesterov", max_iter=30, tol=0)
    ours = partial(solver, y, mask, operator=SCANNER @ tc.operators.Coils(maps))
    scores = _decibels(ours(), back(kspace)), _decibels(by_hand(), back(kspace))
    seconds = bench.alternate(ours, by_hand, more=5)
    yield Race("`ProximalGradient` with TV, a brain from 16 coils", "FISTA by hand", seconds, scores)


def _by_hand(model: Any, y: Tensor, mask: Tensor) -> Tensor:
    """L+S-Net with the parameters of our ``model``, in plain PyTorch."""
    steps = model.solver.steps.log.exp()
    x, sparse = _centred(torch.fft.ifft2, y), torch.zeros_like(y)
    scale = x.abs().amax((1, 2, 3), keepdim=True)
    x, y = x / scale, y / scale
    for k, block in enumerate(model.solver.terms[0][:-1]):
        threshold, network = (term.module for term in block.terms)
        u, s, vh = torch.linalg.svd((x - sparse).flatten(2).mT, full_matrices=False)  # the faster orientation
        low = ((u * (s - threshold.beta.sigmoid() * s[:, :1]).relu()[:, None]) @ vh).mT.reshape(x.shape)
        channels = torch.stack([x.real, x.imag, low.real, low.imag], -1).movedim(-1, 1)
        sparse = x - low + torch.complex(*network.layers(channels).unbind(1))
        x = low + sparse
        x = x - steps[k + 1] * _centred(torch.fft.ifft2, _centred(torch.fft.fft2, x) * mask - y)
    return x * scale


def low_rank_plus_sparse(bench: Bench) -> Iterator[Race]:
    """A training step, with the sizes of ``configs/train_heart.yaml`` and with a network so small that little hides."""
    x = torch.cat(_array(bench, "mri/pincat.npz", "frames")[:, :20, 32:96, 32:96].chunk(2, 1)).to(torch.complex64)
    mask = tc.data.line_mask(x.shape, 0.14).to(x.device)
    y = SCANNER(x) * mask

    def step(network: Callable[[], Tensor]) -> Callable[[], None]:
        return lambda: (network() - x).abs().square().mean().backward()

    for width in (16, 2):
        options = {"architecture": "low_rank_plus_sparse", "width": width, "max_iter": 6, "learn": "all"}
        model = tc.get_model("unrolled", layout="THW", **options).to(x.device)
        for layer in model.modules():
            if isinstance(layer, nn.Conv3d) and not layer.weight.any():
                layer.weight.data.normal_(0, 0.003, generator=torch.Generator(x.device).manual_seed(0))
        ours, theirs = partial(model, y, mask, operator=SCANNER), partial(_by_hand, model, y, mask)
        scores, seconds = (_decibels(ours(), x), _decibels(theirs(), x)), bench.alternate(step(ours), step(theirs), 4)
        yield Race(f"a training step of L+S-Net, {width} filters, 2 of 10×64×64", "the same by hand", seconds, scores)


def snapshot(bench: Bench) -> Iterator[Row]:
    """Eight frames from one coded snapshot, with default options."""
    x, masks = (_array(bench, "video/traffic_snapshot.npz", key) for key in ("frames", "masks"))
    x, camera = x / 255, tc.operators.CodedSum(masks)
    for name in ("tv", "nonlocal"):
        run, results = partial(tc.get_model(name, layout="THW"), camera(x), operator=camera), []
        seconds = bench.clock(lambda run=run, results=results: results.append(run()))
        yield (
            f"traffic, 8×256×256 from one snapshot: `{name}`",
            f"{psnr(results[0][0], x[0], axis=0):.2f}",
            f"{seconds:.2g}",
        )


def heart(bench: Bench) -> Iterator[Row]:
    """The last 13 frames of the phantom, whole, from a seventh of their lines. The network trains on the others."""
    frames = _array(bench, "mri/pincat.npz", "frames")
    start = time.perf_counter()
    model = trained(bench, "train_heart.yaml", frames[0]).requires_grad_(False)
    minutes = (time.perf_counter() - start) / 60
    x = frames[:, _UNSEEN:].to(torch.complex64)
    mask = tc.data.line_mask(x.shape, 0.14, seed=1).to(x.device)
    untrained = tc.get_model("unrolled", **model.built_with).to(x.device).requires_grad_(False)
    methods = {"L+S-Net, untrained": [untrained], f"L+S-Net, trained for {minutes:.0f} minutes": [model]}
    for term in (tc.regularizers.NuclearNorm, tc.regularizers.LocallyLowRank):
        methods[f"`{term.__name__}`, 100 steps of FISTA"] = [
            tc.solvers.ProximalGradient([term(weight)], acceleration="nesterov", max_iter=100, tol=0)
            for weight in (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
        ]
    for label, candidates in methods.items():
        runs = [partial(method, SCANNER(x) * mask, mask, operator=SCANNER) for method in candidates]
        score, best = max(((_decibels(run(), x), run) for run in runs), key=lambda pair: pair[0])
        yield f"the heart, 13×128×128 from 14% of its lines: {label}", f"{score:.2f}", f"{bench.clock(best):.2g}"
