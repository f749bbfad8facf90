"""The training loop, alone or under ``torchrun``."""

import copy
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torchtc.catalogue import get_model, model_class
from torchtc.frontend.pieces.distributed import Team
from torchtc.functional.batch import squares, total
from torchtc.io.config import blame
from torchtc.training import checkpoint
from torchtc.training.crops import Crops
from torchtc.training.measurements import operator_for
from torchtc.training.optimiser import optimiser_for, rate_at
from torchtc.training.schema import MRIMeasurement, Training

_VALIDATION_CROPS = 64
# A run may be resumed with other values for these keys only.
_FREE_KEYS = {"steps", "save_every", "compile"}


def train(config: Training, path: Path, device: torch.device, team: Team) -> list[tuple[int, float]]:
    """Train, resuming from the checkpoint at ``path`` if there is one. Return the validation PSNR by step."""
    first = config.damages[0]
    if any((damage.noise, damage.sigma) != (first.noise, first.sigma) for damage in config.damages):
        raise ValueError("damage: a model has one noise level, so every kind of damage needs the same noise and sigma.")
    noise = {"noise": first.noise, "sigma": first.sigma} if first.noise else {}
    crops = Crops(config, validation=False)
    letters = crops.layout.letters
    options: dict[str, Any] = {"layout": letters, "tol": 0, "learn": "all", **noise, **config.options}
    with blame("method and options"):
        kind = model_class(config.method)
    if kind.stopping[1]:
        options = {"max_iter": 10} | options  # a model with no tolerance has its own length
    if "channels" in kind.options() and "weights" not in options and options.get("architecture", "stages") == "stages":
        channels = math.prod(crops.layout.shape[mode] for mode in crops.layout.modes("CSVX"))
        options = {"channels": channels * (2 if isinstance(config.measurement, MRIMeasurement) else 1)} | options
    with blame("method and options"):
        model = get_model(config.method, **options).to(device)
        if not list(model.parameters()):
            raise ValueError('this model has nothing to learn; set learn to "steps" or "all".')
    if config.batch_size % team.size:
        raise ValueError(f"batch_size: {config.batch_size} cannot be shared equally among {team.size} processes.")
    validation = Crops(config, validation=True).batch(range(_VALIDATION_CROPS), device)
    optimiser = optimiser_for(config, model)
    scores = (
        _resume(config, path, model, optimiser) if path.exists() else [(0, _psnr(config, letters, model, validation))]
    )
    shared: nn.Module = model
    if config.compile:  # a twin with the same parameters, since compiling for the validation too would not pay
        shared = copy.deepcopy(model, {id(parameter): parameter for parameter in model.parameters()})
        shared.compile()
    if team.size > 1:
        shared = nn.parallel.DistributedDataParallel(shared, find_unused_parameters=True)
    path.parent.mkdir(parents=True, exist_ok=True)

    with tqdm(initial=scores[-1][0], total=config.steps, desc="Training", disable=team.rank > 0 or None) as bar:
        for step in range(scores[-1][0], config.steps):
            indices = range(step * config.batch_size + team.rank, (step + 1) * config.batch_size, team.size)
            # Each crop's error counts in dB, so that a few busy crops do not decide everything.
            loss = (_errors(config, letters, shared, crops.batch(indices, device)) + 1e-5).log10().mean()
            optimiser.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(model.parameters(), config.clip, error_if_nonfinite=True)
            optimiser.param_groups[0]["lr"] = rate_at(config, step)
            optimiser.step()
            if (step + 1) % config.save_every == 0 or step + 1 == config.steps:
                scores.append((step + 1, _psnr(config, letters, model, validation)))
                if team.rank == 0:
                    state = {"config": config.model_dump(), "optimiser": optimiser.state_dict(), "scores": scores}
                    checkpoint.write(path, model, options, state)
            bar.set_postfix_str(f"validation {scores[-1][1]:.2f} dB", refresh=False)
            bar.update()
    return scores


def _errors(config: Training, letters: str, model: nn.Module, batch: list[Tensor]) -> Tensor:
    """The mean squared error of each crop. The self-supervised one never sees the clean crop."""
    damaged, mask, clean, held, *patterns = batch
    operator = None if config.measurement is None else operator_for(config.measurement, letters, *patterns)
    if config.loss == "supervised":
        output, target, scored = model(damaged, mask, operator=operator), clean.nan_to_num(), ~clean.isnan()
    else:
        output, target, scored = model(damaged, mask & ~held, operator=operator), damaged, held
        output = output if operator is None else operator(output)
    errors: Tensor = total(squares(output - target) * scored) / total(scored).clamp_min(1)
    return errors


def _psnr(config: Training, letters: str, model: nn.Module, batch: list[Tensor]) -> float:
    with torch.no_grad():
        return float(-10 * _errors(config, letters, model, batch).mean().log10())


def _resume(
    config: Training, path: Path, model: nn.Module, optimiser: torch.optim.Optimizer
) -> list[tuple[int, float]]:
    content = checkpoint.read(path)
    if not content["training"]:
        raise ValueError(f"{path} holds a model but no training run to resume. Choose another output with -o.")
    before, now = Training.model_validate(content["training"]["config"]).model_dump(), config.model_dump()
    changed = [key for key in now if key not in _FREE_KEYS and now[key] != before[key]]
    if changed:
        raise ValueError(
            f"{changed[0]}: {path} was trained with {before[changed[0]]!r}. Choose another output with -o."
        )
    model.load_state_dict(content["state_dict"])
    optimiser.load_state_dict(content["training"]["optimiser"])
    return list(content["training"]["scores"])
