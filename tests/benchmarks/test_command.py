"""The command that measures the docs' figures."""

import pytest

from benchmarks import __main__ as command
from benchmarks import pages
from benchmarks.plot import quality_against_time


def first(bench):
    yield "first", "1"


def second(bench):
    yield "second", (bench.folder / "figure.txt").read_text()


@pytest.fixture
def runs(folder, monkeypatch):
    """The groups that have been started. They are those of one table in one page, and run in this process."""
    started = []

    def run(arguments, **_):
        started.append(arguments[-1])
        if arguments[-1] == "first" or (folder / "figure.txt").exists():
            command.main(arguments[3:])

    (folder / "page.md").write_text("Text\n<!-- both -->\n| stale | 0 |\n<!-- end -->\nMore\n")
    monkeypatch.setattr(command.subprocess, "run", run)
    monkeypatch.setattr(pages, "PAGES", [folder / "page.md"])
    monkeypatch.setattr(pages, "TABLES", {"both": pages.Table([first, second])})
    monkeypatch.setattr(pages, "GROUPS", {"first": first, "second": second})
    monkeypatch.setattr(pages, "UNTIMED", [first])
    return started


def test_a_run_resumes_and_keeps_no_row_of_other_code(runs, folder, monkeypatch):
    page = "Text\n<!-- both -->\n| Case | Measured |\n| --- | --- |\n{}<!-- end -->\nMore\n"
    assert command.main(["--data", "."]) == 1
    assert (folder / "page.md").read_text() == page.format("| first | 1 |\n")
    (folder / "figure.txt").write_text("2")
    assert command.main(["--data", "."]) == 0
    assert (folder / "page.md").read_text() == page.format("| first | 1 |\n| second | 2 |\n")
    assert runs == ["first", "second", "second"]
    monkeypatch.setattr(command, "digest", lambda package: "other")
    assert command.main(["--data", ".", "--only", "second"]) == 0
    assert (folder / "page.md").read_text() == page.format("| second | 2 |\n")


def test_the_digest_follows_code_and_weights(folder):
    digests = set()
    for name in ("a.py", "b.pt", "notes.md"):
        (folder / name).write_text(name)
        digests.add(command.digest(folder))
    assert len(digests) == 2


def test_the_names_of_crowded_points_stay_in_the_panel_and_do_not_overlap():
    points = [
        ("OpenCV", 0.01, 20),
        ("a long name at the edge", 10, 40),
        *((f"model {i}", 1 + i / 20, 30) for i in range(5)),
    ]
    figure = quality_against_time(points, "A task")
    boxes = [text.get_window_extent(figure.canvas.get_renderer()) for text in figure.axes[0].texts if text.get_text()]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(points)
    assert all(figure.axes[0].bbox.contains(*corner) for box in boxes for corner in box.corners())
