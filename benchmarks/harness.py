"""Data, timing and the rows of the report."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchtc as tc

# The experiments need pydantic, which the GPU check does without. So they are imported where they are used.
if TYPE_CHECKING:
    from torchtc.experiments.report import Case

ROOT = Path(__file__).parent.parent
CONFIGS, DOCS = ROOT / "configs", ROOT / "docs"
SEVEN = ("airplane", "baboon", "barbara", "facade", "house", "peppers", "sailboat")
REFERENCE: dict[str, Any] = {"method": "lrtv", "noise": "gaussian", "sigma": 20 / 255, "bounds": (0, 1)}
# Two results this close, in dB, are equally accurate.
EQUAL = 0.05

#: The cells of a table's row; mostly a case, and what was measured.
Row = tuple[str, ...]


class Race(NamedTuple):
    """Median seconds of ours and of a baseline, and the PSNR of each where there is one."""

    ours: str
    against: str
    seconds: tuple[float, float]
    psnr: tuple[float, float] | None = None


class Bench(NamedTuple):
    """Where the data is, the device, how often to repeat a timing, and where results are kept."""

    folder: Path
    device: torch.device
    repeats: int
    patience: float
    store: Path

    def study(self, config: str, name: str, damages: Collection[str] = ()) -> list[Case]:
        """The cases of a study in one of the configs; with ``damages``, only under those."""
        from torchtc.experiments.runner import cases_of
        from torchtc.experiments.schema import Experiment
        from torchtc.io.config import load_config

        experiment = load_config(CONFIGS / f"{config}.yaml", Experiment)
        (study,) = (study for study in experiment.studies if study.name == name)
        study = study.model_copy(update={"damage": [d for d in study.damage if not damages or d.name in damages]})
        return list(cases_of(study, self.folder, self.store, experiment.seed, self.device))

    def load(self, file: str) -> Tensor:
        """A data file in [0, 1]."""
        from torchtc.experiments.schema import Data

        return Data(name=file, file=file).load(self.folder).to(self.device)

    def image(self, name: str) -> Tensor:
        """One of the seven images, as CHW."""
        return self.load(f"images/{name}.bmp").permute(2, 0, 1).contiguous()

    def mask(self, x: Tensor, observed: float) -> Tensor:
        """Entries drawn independently."""
        return tc.data.entry_mask(x.shape, observed).to(self.device)

    def text(self) -> Tensor:
        """The text mask, as CHW."""
        mask = torch.from_numpy(tc.io.read_mask(self.folder / "masks/text.bmp")[:256, :256])
        return mask.expand(3, -1, -1).contiguous().to(self.device)

    def reference(self) -> tuple[Tensor, Tensor, Tensor]:
        """The clean peppers, its noisy copy and the mask of the reference problem."""
        x = self.image("peppers")
        return x, tc.data.add_noise(x, REFERENCE["sigma"]), self.mask(x, 0.7)

    def clock(self, work: Callable[[], Any]) -> float:
        """Seconds for one call."""
        return clock(work, self.device)

    def alternate(self, ours: Callable[[], Any], theirs: Callable[[], Any], more: int = 1) -> tuple[float, float]:
        """The median seconds of two calls that take turns, for ``repeats`` turns or until ``patience`` has run out."""
        pairs: list[tuple[float, float]] = []
        while len(pairs) < self.repeats * more and sum(map(sum, pairs)) < self.patience:
            pairs.append((self.clock(ours), self.clock(theirs)))
        return median(a for a, _ in pairs), median(b for _, b in pairs)


def clock(work: Callable[[], Any], device: torch.device) -> float:
    """Seconds for one call, until the device has finished it."""
    wait = partial(torch.cuda.synchronize, device) if device.type == "cuda" else lambda: None
    wait()
    start = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - start


def peak_memory(device: torch.device) -> int:
    """The peak in bytes: of a GPU's tensors, or of this process on Linux. ``ru_maxrss`` would include the parent's."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def write_table(page: Path, name: str, header: Sequence[str], rows: Iterable[Row]) -> None:
    """Write a table into a page, between ``<!-- its name -->`` and ``<!-- end -->``."""
    table = "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *rows])
    place = re.compile(f"(?s)(<!-- {name} -->).*?(<!-- end -->)")
    page.write_text(place.sub(lambda found: f"{found[1]}\n{table}\n{found[2]}", page.read_text("utf-8")), "utf-8")


def means(cases: Iterable[Case], score: str = "psnr", **having: str) -> dict[str, float]:
    """Each method's mean score, over the cases ``having`` some data or damage."""
    found: dict[str, list[float]] = {}
    for case in cases:
        if all(getattr(case, field) == value for field, value in having.items()):
            found.setdefault(case.method, []).append(case.scores[score])
    return {method: fmean(scores) for method, scores in found.items()}


def mosaic(bench: Bench, rows: int, columns: int) -> Any:
    """The seven images side by side, over and over, as H × W × 3 bytes."""
    tiles = [(255 * bench.image(name)).byte().permute(1, 2, 0).cpu().numpy() for name in SEVEN]
    return np.vstack([np.hstack([tiles[(r + 3 * c) % 7] for c in range(columns)]) for r in range(rows)])


def cut(picture: Tensor, step: int = 32) -> Tensor:
    """A batch of the 32 × 32 crops of a picture with its channels first, ``step`` apart."""
    return picture.unfold(1, 32, step).unfold(2, 32, step).flatten(1, 2).transpose(0, 1)


def crops(bench: Bench, count: int) -> Tensor:
    """Up to 256 crops of 3 × 32 × 32, from four of the images."""
    return torch.cat([cut(bench.image(name)) for name in SEVEN[:4]])[:: 256 // count].contiguous()


def training_step(layer: Callable[[Tensor, Tensor], Tensor], x: Tensor, mask: Tensor) -> Callable[[], None]:
    """A pass forward and back."""
    return lambda: (layer(x, mask) - x).square().mean().backward()


def psnr(result: Any, clean: Tensor, axis: int | None = None) -> float:
    """PSNR of the clipped result, as a mean over the slices of ``axis`` if one is given."""
    return float(tc.metrics.psnr(torch.as_tensor(result).detach().to(clean).clamp(0, 1), clean, axis=axis).mean())


def steps_until(iterates: Iterator[Tensor], reached: Callable[[Tensor], bool], most: int = 600) -> tuple[int, Tensor]:
    """How many steps an iteration needs, and its result then."""
    for count, x in enumerate(iterates, 1):
        if reached(x) or count == most:
            return count, x
    raise ValueError("The iteration ended early.")


def least_effort(ladder: Iterable[int], score: Callable[[int], float], target: float) -> tuple[int, float]:
    """The first iteration count at which a peer matches ``target``, or beyond which it gains nothing."""
    best = (0, -torch.inf)
    for count in ladder:
        value = score(count)
        if value < best[1] + EQUAL and best[1] > target - 3:
            break
        best = (count, value)
        if value >= target - EQUAL:
            break
    return best
