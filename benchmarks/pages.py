"""The tables of the docs: the groups of measurements that each is made of, and how it is written into its page.

A table stands between ``<!-- its name -->`` and ``<!-- end -->``.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from benchmarks import (
    abilities,
    accuracy,
    convergence,
    cubes,
    default,
    demosaicing,
    features,
    files,
    gaps,
    layers,
    learned,
    measurements,
    methods,
    operations,
    outliers,
    papers,
    priors,
    resources,
    series_and_fields,
)
from benchmarks import against_peers as peers
from benchmarks import against_textbook as textbook
from benchmarks.harness import DOCS, Bench, Race, Row, write_table
from benchmarks.plot import quality_against_time

Group = Callable[[Bench], Iterable[Any]]
PAGES = [DOCS / f"{name}.md" for name in ("papers", "methods", "results", "performance")]


def _one_after_another(*measured: list[Any]) -> Iterator[Row]:
    return (row for rows in measured for row in rows)


def _races(*measured: list[Any]) -> Iterator[Row]:
    for race in (Race(*row) for row in _one_after_another(*measured)):
        (ours, theirs), quality = race.seconds, "" if race.psnr is None else "{:.2f} / {:.2f}".format(*race.psnr)
        speed = f"**{theirs / ours:.{1 + (theirs < ours)}f}×**"
        yield race.ours, race.against, f"{ours:.3g} / {theirs:.3g}", speed, quality


def _ranking(scores: list[Any], points: list[Any]) -> Iterator[Row]:
    """The models by their PSNR. Their plot is drawn too."""
    if points:
        quality_against_time(points, "Peppers with half of its entries").savefig(DOCS / "images/quality-time.png")
    for name, score in sorted(scores, key=lambda row: -row[1]):
        yield f"`{name}`", f"{score:.2f}", f"{papers.SONG[name]:.2f}" if name in papers.SONG else ""


class Table(NamedTuple):
    """Its groups, its header with bars between the cells, and what makes its rows from those of each group."""

    groups: Sequence[Group]
    header: str = "Case | Measured"
    rows: Callable[..., Iterable[Row]] = _one_after_another


TABLES = {
    "public": Table(
        [accuracy.public],
        "Benchmark | `auto` | Linear interpolation | Seasonal mean | Means of rows and columns | In the 90% interval",
    ),
    "abilities": Table([abilities.abilities], "Models | Learns | Operator | Complex | Compiles | Exports | Gradient"),
    "accuracy": Table(
        [accuracy.pictures, accuracy.volumes, accuracy.traffic],
        "Data | `auto` | The best other | Estimated over true RMSE",
    ),
    "bayer": Table(
        [demosaicing.bayer],
        "Image | `auto` | OpenCV, bilinear | Edge-aware | VNG | Gain over the best | Estimated over true RMSE",
    ),
    "network": Table([learned.network], "`weights` | 50% of the entries | 25% | 10% | Text mask"),
    "benchettou-text": Table([papers.benchettou_text], "Barbara with text | Plain | Nesterov | MPE | RRE"),
    "benchettou-rivals": Table(
        [papers.benchettou_rivals], "Airplane at 40% | `falrtc` | `halrtc` | `tnn` | `fbcp` | `rtc` | `tdpg`"
    ),
    "benchettou-video": Table(
        [papers.benchettou_video],
        "News at 20% | Zeros in the gaps | `tdpg` as in their section 6.2 | With a tenth of those weights"
        " | With its defaults | `tv` | `tnn` | `tctv`",
    ),
    "zeng": Table([papers.zeng_video, papers.zeng_volumes], "Data | `lratm` | `mf_tv` | `tmac` | `pstnn` | `tnn`"),
    "yokota-steps": Table(
        [papers.yokota_steps], "Iterations to `tol`, from a first step of | 0.0001 | 0.001 | 0.01 | 0.1 | 1"
    ),
    "yokota": Table(
        [papers.yokota_pictures, papers.yokota_volumes], "Data | `lrtv` | `lnrtc` | `gtv` | `spc_qv` | `spc_tv`"
    ),
    "ranking": Table([methods.seven, methods.peppers], "Model | Ours | Published", _ranking),
    "machine": Table([resources.machine], "Processor | GPU | PyTorch | Python"),
    "default": Table([default.default]),
    "speed": Table(
        [
            *(textbook.svt, textbook.lrtv, textbook.batches, measurements.coils, measurements.low_rank_plus_sparse),
            *(peers.tensorly, peers.deepinv, peers.inpainting),
            priors.denoising,
        ],
        "Ours | Against | Seconds | Speed | PSNR, dB",
        _races,
    ),
    "convergence": Table(
        [convergence.tsvd_tv, convergence.tnn, convergence.pyproximal],
        "Ours | Against | To the optimum's PSNR | To 10⁻² from it | To 10⁻³ from it",
    ),
    "outliers": Table([outliers.impulses, outliers.clean]),
    "cubes": Table([cubes.mixed_noise, cubes.more_pixels, cubes.clean_cubes]),
    "forest": Table(
        [features.forest],
        "Table | Rows × numbers + text | MAE | RMSE | RMSE over the forest's | Seconds | In the interval",
    ),
    "memory": Table([resources.memory, resources.large_batch]),
    "learning": Table([learned.learning, learned.transform, learned.video, priors.deblurring, learned.fourier]),
    "measurements": Table([measurements.snapshot, measurements.heart], "Case | PSNR, dB | Seconds"),
    "layers": Table([layers.routes, layers.compiled]),
}
GROUPS = {group.__name__: group for table in TABLES.values() for group in table.groups}
#: These have no table. They run only by name, and print their rows.
FURTHER = {
    group.__name__: group
    for group in (
        *(gaps.made_up, papers.zeng_metrics, methods.tolerances, priors.schedules, layers.onnx, files.checking),
        *(default.threads, default.loading, default.photograph, default.kernels, operations.operations),
        *(textbook.mixed_batch, peers.parafac, peers.scratches, features.rows),
        *(series_and_fields.series, series_and_fields.fields, series_and_fields.tables),
        *(resources.limit, resources.process_memory, resources.large, resources.tiling),
    )
}
GROUPS |= FURTHER
#: The groups that time nothing, and so may run side by side. The slowest are first.
UNTIMED = [
    *(papers.zeng_video, accuracy.volumes, methods.seven, learned.video, papers.zeng_volumes, papers.yokota_volumes),
    *(accuracy.traffic, layers.onnx, resources.memory, resources.process_memory, gaps.made_up, papers.yokota_steps),
    *(papers.yokota_pictures, learned.transform, priors.deblurring, learned.fourier, methods.tolerances),
    *(accuracy.pictures, accuracy.public, outliers.clean, learned.learning, priors.schedules, abilities.abilities),
    *(papers.benchettou_text, papers.benchettou_rivals, papers.benchettou_video, papers.zeng_metrics),
    *(demosaicing.bayer, learned.network, operations.operations, resources.machine),
]


def write(name: str, measured: list[list[Any]]) -> None:
    """Write a table into its page, from the rows of each of its groups."""
    (page,) = (page for page in PAGES if f"<!-- {name} -->" in page.read_text("utf-8"))
    write_table(page, name, TABLES[name].header.split(" | "), TABLES[name].rows(*measured))
