"""The tables and figures of an experiment."""

import html
import re
from itertools import chain, count, groupby
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from torchtc import checks
from torchtc.experiments.schema import Study
from torchtc.io.atomic import replacing
from torchtc.io.tables.text import delimited_text

_SOFTWARE = "torchtc run"
_NOTE = "An asterisk marks a run that stopped short of its tolerance."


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
    for study, files in zip(studies, _figure_names(studies), strict=True):
        own = [case for case in cases if case.study == study.name]
        figures = [_gallery(study, own), *([residual_curves(own)] if study.convergence else [])]
        for file, figure in zip(files, figures, strict=True):
            with replacing(output / file) as draft:
                figure.savefig(draft, dpi=110, metadata={"Software": _SOFTWARE})
        sections += [
            f"## {_plain(study.name)}",
            *(_table(study, own, score) for score in (*study.metrics, "iterations", "seconds")),
        ]
        sections += [f"![{_plain(study.name)}]({file})" for file in files]
    with replacing(output / "results.md") as draft:
        draft.write_text("\n\n".join([*sections, _NOTE]) + "\n", encoding="utf-8")


def refuse_strangers(studies: list[Study], output: Path) -> None:
    """Raise if the report would replace a file that no earlier report has written."""

    def content(name: str) -> bytes:
        return (output / name).read_bytes() if (output / name).is_file() else b""

    ours = {
        "results.csv": content("results.csv").startswith(",".join(Case._fields[:4]).encode() + b","),
        "results.md": content("results.md").rstrip().endswith(_NOTE.encode()),
    }
    for file in chain(*_figure_names(studies)):
        listed = ours["results.md"] and f"]({file})".encode() in content("results.md")
        ours[file] = listed or f"Software\0{_SOFTWARE}".encode() in content(file)
    for name in ours:
        if (output / name).exists() and not ours[name]:
            raise checks.TakenPathError(
                f"{output / name} exists, and no experiment wrote it. Choose another folder, or add --overwrite."
            )


def _figure_names(studies: list[Study]) -> list[list[str]]:
    """For each study, the file of its gallery and perhaps that of its residuals. No two differ only in case."""
    names: list[list[str]] = []
    for study in studies:
        stem, endings = re.sub(r"\W+", "-", study.name)[:60], ("", "-convergence")[: 1 + study.convergence]
        taken = {file.lower() for files in names for file in files}
        choices = ([f"{stem}{f'-{k}' * (k > 1)}{ending}.png" for ending in endings] for k in count(1))
        names.append(next(files for files in choices if taken.isdisjoint(map(str.lower, files))))
    return names


def _plain(name: str) -> str:
    """A name as Markdown that shows it as it is. An underscore inside a word means nothing there."""
    escaped = re.sub(r"[\\`*\[\]|~$#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(name.split()))
    return html.escape(escaped, quote=False)


def _table(study: Study, cases: list[Case], score: str) -> str:
    digits = {"rse": 4, "ssim": 3, "fsim": 3, "gap_mse": 4, "iterations": 0}.get(score, 2)
    lines = [[score, "damage", *(_plain(method.label) for method in study.methods)], ["---"] * (2 + len(study.methods))]
    for damage in study.damage:
        rows = {d.name: [c for c in cases if (c.data, c.damage) == (d.name, damage.name)] for d in study.data}
        for name, row in rows.items():
            lines.append(
                [
                    _plain(name),
                    _plain(damage.name),
                    *(f"{c.scores[score]:.{digits}f}{'' if c.scores['converged'] else '*'}" for c in row),
                ]
            )
        if len(rows) > 1:
            means = (fmean(case.scores[score] for case in column) for column in zip(*rows.values(), strict=True))
            lines.append(["**mean**", _plain(damage.name), *(f"{mean:.{digits}f}" for mean in means)])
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
        lines = {}
        for case in row:
            family = case.method.split(",")[0]
            (lines[family],) = panel.semilogy(
                range(1, len(case.history) + 1), case.history, f"C{families.index(family)}"
            )
        panel.set(xlabel="iteration", ylabel="relative residual")
        panel.set_title(f"{row[0].data}, {row[0].damage}", parse_math=False)
        # Matplotlib would leave out a name that begins with an underscore.
        for text, family in zip(panel.legend(lines.values(), ["name"] * len(lines)).get_texts(), lines, strict=True):
            text.set(text=family, parse_math=False)
    return figure
