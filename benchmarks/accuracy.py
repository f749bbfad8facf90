"""The accuracy of the default, from the configs ``gaps.yaml`` and ``default.yaml``."""

from collections.abc import Iterator

from benchmarks.harness import Bench, Row, means
from torchtc.experiments.report import Case


def public(bench: Bench) -> Iterator[Row]:
    """Public benchmarks with real gaps."""
    for label, study, score, digits in (
        ("AQI-36, MAE", "AQI-36", "gap_mae", 2),
        ("Heaton's temperatures, RMSE", "Heaton", "gap_rmse", 2),
        ("ETTh1 with a quarter missing, MSE", "ETTh1", "gap_mse", 3),
        ("Hangzhou with whole days missing, RMSE", "Hangzhou", "gap_rmse", 1),
    ):
        cases = bench.study("gaps", study)
        yield label, *(f"{case.scores[score]:.{digits}f}" for case in cases), f"{cases[0].scores['coverage']:.1%}"


def _row(label: str, cases: list[Case]) -> Row:
    others, own = means(cases), [case for case in cases if case.method == "auto"]
    ours, best = others.pop("auto"), max(others, key=others.__getitem__, default=None)
    ratio = means(own, "estimated_rmse")["auto"] / means(own, "rmse")["auto"]
    return label, f"{ours:.2f}", "" if best is None else f"`{best}`: {others[best]:.2f}", f"{ratio:.2f}"


def _each(bench: Bench, *studies: str) -> Iterator[Row]:
    cases = [case for study in studies for case in bench.study("default", study)]
    for key in dict.fromkeys((case.data, case.damage) for case in cases):
        yield _row(", ".join(key), [case for case in cases if (case.data, case.damage) == key])


def pictures(bench: Bench) -> Iterator[Row]:
    """The seven images, and the facade without whole rows and columns."""
    for label, study, damage in (
        ("10% observed", "images", "10% observed"),
        ("text mask", "images", "text"),
        ("70% observed, Gaussian σ = 20/255", "noise", "gaussian 20"),
    ):
        yield _row(f"Seven images, {label}", bench.study("default", study, [damage]))
    yield from _each(bench, "occlusion")


def volumes(bench: Bench) -> Iterator[Row]:
    """Video, MRI and spectral cubes."""
    yield from _each(bench, "video", "volumes", "large")


def traffic(bench: Bench) -> Iterator[Row]:
    """Tensors of stations, days and times."""
    yield from _each(bench, "traffic")
