"""The tables and figures of an experiment."""

import re
from itertools import groupby
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from torchtc.experiments.schema import Study
from torchtc.io.atomic import replacing
from torchtc.io.tables.text import delimited_text


class Case(NamedTuple):
    """One method on one damaged tensor. ``pictures`` shows it clean, damaged and restored."""

    study: str
    data: str
    damage: str
    method: str
    scores: dict[str, float]
    history: Any
    pictures: Any


def write_report(studies: list[Study], cases: list[Case], output: Path) -> None:
    """Write ``results.csv``, ``results.md``, and the figures of each study."""
    columns = list(dict.fromkeys(name for case in cases for name in case.scores))
    rows = [[*case[:4], *(str(case.scores.get(name, "")) for name in columns)] for case in cases]
    with replacing(output / "results.csv") as draft:
        draft.write_bytes(delimited_text([[*Case._fields[:4], *columns], *rows]))
    sections = []
    for study in studies:
        own, name = [case for case in cases if case.study == study.name], re.sub(r"\W+", "-", study.name)
        figures = {f"{name}.png": _gallery(study, own)}
        if study.convergence:
            figures[f"{name}-convergence.png"] = residual_curves(own)
        for file, figure in figures.items():
            with replacing(output / file) as draft:
                figure.savefig(draft, dpi=110)
        sections += [
            f"## {study.name}",
            *(_table(study, own, score) for score in (*study.metrics, "iterations", "seconds")),
        ]
        sections += [f"![{study.name}]({file})" for file in figures]
    with replacing(output / "results.md") as draft:
        note = "An asterisk marks a run that stopped short of its tolerance."
        draft.write_text("\n\n".join([*sections, note]) + "\n", encoding="utf-8")


def _table(study: Study, cases: list[Case], score: str) -> str:
    digits = {"rse": 4, "ssim": 3, "fsim": 3, "gap_mse": 4, "iterations": 0}.get(score, 2)
    lines = [[score, "damage", *(method.label for method in study.methods)], ["---"] * (2 + len(study.methods))]
    for damage in study.damage:
        rows = {d.name: [c for c in cases if (c.data, c.damage) == (d.name, damage.name)] for d in study.data}
        for name, row in rows.items():
            lines.append(
                [
                    name,
                    damage.name,
                    *(f"{c.scores[score]:.{digits}f}{'' if c.scores['converged'] else '*'}" for c in row),
                ]
            )
        if len(rows) > 1:
            means = (fmean(case.scores[score] for case in column) for column in zip(*rows.values(), strict=True))
            lines.append(["**mean**", damage.name, *(f"{mean:.{digits}f}" for mean in means)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _rows(cases: list[Case]) -> list[list[Case]]:
    return [list(row) for _, row in groupby(cases, lambda case: (case.data, case.damage))]


def _gallery(study: Study, cases: list[Case]) -> Figure:
    rows, score = _rows(cases)[:12], study.metrics[0]
    figure = Figure((2.1 * (len(study.methods) + 2), 2.3 * len(rows)), layout="constrained")
    for row, panels in zip(rows, figure.subplots(len(rows), len(study.methods) + 2, squeeze=False), strict=True):
        shown = [(row[0].data, row[0].pictures[0]), (row[0].damage, row[0].pictures[1])]
        shown += [(f"{case.method}: {case.scores[score]:.2f}", case.pictures[2]) for case in row]
        for panel, (title, picture) in zip(panels, shown, strict=True):
            panel.imshow(picture, aspect="equal" if max(picture.shape[:2]) < 4 * min(picture.shape[:2]) else "auto")
            panel.set_title(title, fontsize=9, parse_math=False)
            panel.set_axis_off()
    return figure


def residual_curves(cases: list[Case]) -> Figure:
    """The residual against the iteration, with a panel for each damaged tensor."""
    rows = _rows(cases)
    figure = Figure((8, 4.5 * len(rows)), layout="constrained")
    for row, (panel,) in zip(rows, figure.subplots(len(rows), 1, squeeze=False), strict=True):
        # Methods whose names differ only after a comma share a colour.
        families = list(dict.fromkeys(case.method.split(",")[0] for case in row))
        for index, family in enumerate(families):
            for n, case in enumerate(c for c in row if c.method.split(",")[0] == family):
                panel.semilogy(range(1, len(case.history) + 1), case.history, f"C{index}", label=None if n else family)
        panel.set(title=f"{row[0].data}, {row[0].damage}", xlabel="iteration", ylabel="relative residual")
        panel.legend()
    return figure
