"""The four papers' experiments, each beside the figures that the paper gives."""

from collections.abc import Iterable, Iterator

from benchmarks.harness import CONFIGS, DOCS, Bench, Row, means, psnr
from torchtc.experiments.report import residual_curves
from torchtc.experiments.schema import Experiment
from torchtc.io.config import load_config


def _cells(figures: Iterable[float]) -> list[str]:
    return [f"{figure:.2f}" for figure in figures]


def _beside(ours: Iterable[float], theirs: Iterable[float], digits: int = 2) -> list[str]:
    return [f"{a:.{digits}f} / {b:.{digits}f}" for a, b in zip(ours, theirs, strict=True)]


#: Table 1 of Song et al., as means over the seven images.
SONG = {"tsvd_tv": 30.57, "fbcp": 28.59, "tnn": 29.90, "halrtc": 29.59, "lrtc_tv1": 29.67, "lrtc_tv2": 29.17}


def benchettou_text(bench: Bench) -> Iterator[Row]:
    """The accelerations of Benchettou et al."""
    yield "Published, dB (iterations)", "21.71 (200)", "32.45 (97)", "32.50 (20)", "32.47 (21)"
    cases = bench.study("benchettou", "text-removal")
    yield "Ours, dB (steps to `tol`)", *("{psnr:.2f} ({iterations})".format(**case.scores) for case in cases)


def benchettou_rivals(bench: Bench) -> Iterator[Row]:
    """The first row of their Table 2."""
    yield "Published, tuned to the picture", *_cells([25.39, 26.14, 29.37, 26.70, 26.83, 29.03])
    yield "Ours", *_cells(means(bench.study("benchettou", "comparison")).values())


def benchettou_video(bench: Bench) -> Iterator[Row]:
    """Their section 6.2. The score of the damaged clip shows whether it is the same one."""
    (study,) = (own for own in load_config(CONFIGS / "benchettou.yaml", Experiment).studies if own.name == "video")
    clip = study.data[0].load(bench.folder)
    zeros = psnr(study.damage[0].apply(clip, None, bench.folder, 0)[0], clip)
    yield "Published", "7.94", "33.21", *[""] * (len(study.methods) - 1)
    yield "Ours", *_cells([zeros, *means(bench.study("benchettou", "video")).values()])


def zeng_video(bench: Bench) -> Iterator[Row]:
    """Table 1 of Zeng et al."""
    cases = bench.study("zeng", "table-1")
    for share, published in (
        ("5%", [29.46, 13.80, 23.39, 17.45, 22.01]),
        ("10%", [32.06, 22.36, 26.19, 26.65, 26.03]),
        ("20%", [34.38, 32.06, 27.27, 30.57, 30.56]),
    ):
        yield f"suzie at {share}", *_beside(means(cases, damage=f"{share} observed").values(), published)


def zeng_volumes(bench: Bench) -> Iterator[Row]:
    """Their MRI and their spectral cube, on the nearest data at hand."""
    for label, study, published in (
        ("brainweb at 10%", "mri", [32.65, 15.41, 21.41, 22.06, 22.54]),
        ("jasper_ridge at 5%", "spectral", [38.20, 34.68, 28.95, 20.62, 26.58]),
    ):
        yield label, *_beside(means(bench.study("zeng", study)).values(), published)


def zeng_metrics(bench: Bench) -> Iterator[Row]:
    """The other scores of their own method, in the same table."""
    published = {"5%": (0.807, 0.885, 3.62), "10%": (0.878, 0.924, 2.76), "20%": (0.918, 0.948, 2.18)}
    ours = (case.scores for case in bench.study("zeng", "table-1") if case.method == "lratm")
    for (share, theirs), own in zip(published.items(), ours, strict=True):
        indices, angle = _beside([own["ssim"], own["fsim"]], theirs[:2], 3), _beside([own["sam"]], theirs[2:])
        yield share, *indices, *angle, *_cells([own["ergas"]])


def yokota_steps(bench: Bench) -> Iterator[Row]:
    """The step rules of Yokota and Hontani, and their plot."""
    cases = bench.study("yokota", "step-rules")
    residual_curves(cases).savefig(DOCS / "images/step-rules.png", dpi=90)
    for label, rule in (("Fixed steps", "fixed"), ("Goldstein's rule", "goldstein"), ("Their rule", "yokota")):
        runs = (case.scores for case in cases if case.method.startswith(rule))
        yield label, *("over " * (not run["converged"]) + str(run["iterations"]) for run in runs)


def yokota_pictures(bench: Bench) -> Iterator[Row]:
    """Peppers under Gaussian and Laplace noise."""
    for label, study, damage in (
        ("peppers at 70%, noise 10", "noise-levels", "{} 10"),
        ("peppers at 70%, noise 40", "noise-levels", "{} 40"),
        ("peppers at 90%, noise 20", "missing-rates", "{}, 10% missing"),
        ("peppers at 50%, noise 20", "missing-rates", "{}, 50% missing"),
        ("peppers at 10%, noise 20", "missing-rates", "{}, 90% missing"),
    ):
        scores = (means(bench.study("yokota", study, [damage.format(noise)])) for noise in ("gaussian", "laplace"))
        yield label, *_beside(*(own.values() for own in scores))


def yokota_volumes(bench: Bench) -> Iterator[Row]:
    """A clip and a volume."""
    for label, study, score, share, published in (
        ("news at {}, noise 10", "colour-video", "psnr", "90%", [30.86, 28.35, 30.27, 30.02, 30.02]),
        ("news at {}, noise 10", "colour-video", "psnr", "50%", [26.10, 24.97, 25.26, 28.98, 29.01]),
        ("brainweb at {}, noise 12.75, SDR", "mr-volume", "sdr", "90%", [25.61, 23.84, 25.42, 24.06, 23.45]),
        ("brainweb at {}, noise 12.75, SDR", "mr-volume", "sdr", "10%", [14.06, 10.52, 13.66, 15.66, 14.02]),
    ):
        yield label.format(share), *_cells(means(bench.study("yokota", study, [f"{share} observed"]), score).values())
        yield "*published, on their data*", *_cells(published)
