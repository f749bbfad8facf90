"""Running an experiment. Each finished case is stored under a digest of its inputs, so a rerun resumes."""

import hashlib
import json
import time
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchtc import metrics
from torchtc.catalogue import get_model, list_models, model_class
from torchtc.core.layout import Layout, parse
from torchtc.experiments.report import Case, refuse_strangers, write_report
from torchtc.experiments.schema import Damage, Data, Experiment, Method, Study
from torchtc.io.atomic import replacing
from torchtc.io.config import blame
from torchtc.io.preview import thumbnail
from torchtc.models import Model
from torchtc.models.registry import MODELS
from torchtc.models.statistical.simple import Tool

CASE_VERSION = 2


def run(
    experiment: Experiment,
    folder: Path,
    output: Path,
    device: torch.device,
    only: list[str],
    *,
    overwrite: bool = False,
) -> None:
    """Run the cases that ``output`` lacks, and write the tables and figures. ``only`` picks studies by name."""
    studies = {f"studies[{i}]": s for i, s in enumerate(experiment.studies) if not only or s.name in only}
    if set(only) - {study.name for study in studies.values()}:
        raise ValueError(f"The studies are: {', '.join(study.name for study in experiment.studies)}.")
    for key, study in studies.items():
        _check(key, study, folder, experiment.seed)
    if not overwrite:
        refuse_strangers(list(studies.values()), output)
    (output / "cases").mkdir(parents=True, exist_ok=True)
    count = sum(len(s.data) * len(s.damage) * len(s.methods) for s in studies.values())
    with tqdm(total=count, unit="case", disable=None) as bar:
        cases = []
        for study in studies.values():
            for case in cases_of(study, folder, output / "cases", experiment.seed, device):
                cases.append(case)
                bar.update()
    write_report(list(studies.values()), cases, output)


def _check(key: str, study: Study, folder: Path, seed: int) -> None:
    """Find every mistake before the first case runs."""
    for i, data in enumerate(study.data):
        with blame(f"{key}.data[{i}]"):
            clean = data.load(folder)
            Layout.of(parse(data.layout), clean.shape)
            _scores(clean.nan_to_num(), clean.nan_to_num(), data, ["psnr"])
        for j, damage in enumerate(study.damage):
            with blame(f"{key}.damage[{j}]"):
                damage.apply(clean, data.layout, folder, seed)
    for (i, method), data, damage in product(enumerate(study.methods), study.data, study.damage):
        with blame(f"{key}.methods[{i}].{'options' if method.method in list_models() else 'method'}"):
            _model(method, data, damage)


def _model(method: Method, data: Data, damage: Damage) -> Model:
    tool = MODELS.get(f"_{method.method}")
    if tool is not None and issubclass(tool, Tool) and method.method not in list_models():
        return tool(**{"layout": data.layout, **method.options})
    takes = model_class(method.method).options() if method.method in list_models() else []
    noise = {"noise": damage.noise, "sigma": damage.sigma} if damage.noise and "noise" in takes else {}
    return get_model(method.method, **{"layout": data.layout, **noise, **method.options})


def cases_of(study: Study, folder: Path, store: Path, seed: int, device: torch.device) -> Iterator[Case]:
    """The cases of one study. Those that the ``store`` lacks are run."""
    for data in study.data:
        clean = data.load(folder)
        for damage in study.damage:
            damaged, mask = damage.apply(clean, data.layout, folder, seed)
            inputs = b"".join(hashlib.sha256(t.numpy().tobytes()).digest() for t in (clean, damaged, mask))
            for method in study.methods:
                recipe: list[Any] = [CASE_VERSION, data.layout, data.slices, damage.noise, damage.sigma, method.method]
                recipe += [method.options, study.metrics, study.convergence, *data.scored]
                recipe += [] if data.unscored_value is None else [data.unscored_value]
                recipe += [] if data.scale == "peak" else [{"peak": data.peak_of(clean)}]
                path = store / f"{hashlib.sha256(inputs + json.dumps(recipe).encode()).hexdigest()[:20]}.npz"
                if not path.exists():
                    model = _model(method, data, damage).to(device)
                    outcome = _solve(model, clean, damaged.to(device), mask.to(device), data, study)
                    with replacing(path) as draft:
                        np.savez_compressed(draft, **outcome)
                with np.load(path) as stored:
                    scores = json.loads(str(stored["scores"]))
                    yield Case(
                        study.name, data.name, damage.name, method.label, scores, stored["history"], stored["pictures"]
                    )


def _solve(model: Model, clean: Tensor, damaged: Tensor, mask: Tensor, data: Data, study: Study) -> dict[str, Any]:
    start = time.perf_counter()
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")  # the table says what converged
        solution = model.solve(damaged[None], mask[None], history=study.convergence)
    result, known = solution.value[0].cpu(), clean[~clean.isnan()]
    limits = (min(0.0, float(known.min())), 1.0) if data.scale == "peak" else (float(known.min()), float(known.max()))
    result = result.clamp(*limits) if data.scale == "peak" else result
    seconds = time.perf_counter() - start
    gaps, clean = ~mask.cpu() & ~clean.isnan(), torch.where(clean.isnan(), result, clean)
    status = {"iterations": int(solution.iterations), "converged": bool(solution.converged), "seconds": seconds}
    if data.scored:
        rows = torch.arange(len(gaps)).reshape(-1, *[1] * (gaps.ndim - 1))
        gaps = gaps & torch.stack([(start <= rows) & (rows < stop) for start, stop in data.scored]).any(0)
    gaps = gaps if data.unscored_value is None else gaps & (clean != data.unscored_value)
    errors = (result - clean)[gaps]
    status |= {"gap_mae": float(errors.abs().mean()), "gap_mse": float(errors.square().mean())}
    status |= {"gap_rmse": status["gap_mse"] ** 0.5}
    if solution.std is not None:
        low, high = (end[0].cpu() for end in solution.interval(0.9))
        status |= {"coverage": float(((low <= clean) & (clean <= high))[gaps].float().mean())}
    if solution.rmse is not None:
        status |= {"estimated_rmse": float(solution.rmse), "rmse": status["gap_rmse"]}
    return {
        "scores": json.dumps(_scores(result, clean, data, study.metrics) | status),
        "history": np.zeros(0) if solution.history is None else solution.history[0].cpu().numpy(),
        "pictures": np.stack([thumbnail(t.cpu().numpy(), data.layout, limits) for t in (clean, damaged, result)]),
    }


def _scores(result: Tensor, clean: Tensor, data: Data, names: list[Any]) -> dict[str, float]:
    by_peak = {"axis": data.slices, "peak": data.peak_of(clean)}
    return {
        name: float(getattr(metrics, name)(result, clean, **by_peak if name in ("psnr", "ssim", "fsim") else {}).mean())
        for name in names
        if name in metrics.__all__
    }
