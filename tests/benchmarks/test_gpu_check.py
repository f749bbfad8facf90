"""The GPU check, on the CPU."""

import json
import os
import subprocess
import sys
import time

import pytest
import torch

import torchtc as tc
from benchmarks import textbook
from benchmarks.gpu import agreement, cases, races
from benchmarks.gpu.__main__ import GROUPS
from benchmarks.gpu.report import fill_table
from benchmarks.gpu.workers import run_group
from benchmarks.harness import ROOT

QUICK = cases.Setting(torch.device("cpu"), True)


def test_the_quick_run_passes_without_pydantic_or_piq(folder):
    for name in ("pydantic", "piq", "torchmetrics"):
        (folder / f"{name}.py").write_text("raise ImportError")
    command = [sys.executable, "-m", "benchmarks.gpu", "--device", "cpu", "--quick", "-o", "rows.jsonl"]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    rows = [json.loads(line) for line in (folder / "rows.jsonl").read_text().splitlines()]
    assert {row["group"] for row in rows} == set(GROUPS)
    assert {f"`{name}`" for name in tc.list_models()} <= {row["case"] for row in rows}
    assert all(row["passed"] and row["measured"] in done.stdout for row in rows)


def troubled(setting):
    yield "error", lambda: 1 / 0
    yield "crash", lambda: os._exit(3)
    yield "fine", lambda: "1 s"
    yield "hang", lambda: time.sleep(600)
    yield "after it", lambda: "2 s"


def test_an_error_or_a_crash_does_not_stop_the_rest_and_a_hang_ends(monkeypatch):
    results = []
    # The time is up once three cases have ended.
    monkeypatch.setattr("benchmarks.gpu.workers.monotonic", lambda: 100 * (len(results) >= 3))
    run_group(troubled, QUICK, 100, results.append)
    assert [result[1:] for result in results] == [
        ("error", False, "ZeroDivisionError: division by zero"),
        ("crash", False, "The process crashed."),
        ("fine", True, "1 s"),
        ("hang", False, "The time ran out."),
        ("after it", False, "The time ran out."),
    ]


@pytest.mark.parametrize("spoil", [lambda x: 1.01 * x, lambda x: 2 * x - x.detach(), lambda x: x * torch.nan])
def test_a_wrong_result_or_gradient_fails(spoil):
    class WrongTheSecondTime(torch.nn.Module):
        def forward(self, x, mask):
            calls.append(x)
            return x * mask / 2 if len(calls) == 1 else spoil(x * mask / 2)

    calls = []
    with pytest.raises(AssertionError, match="result within"):
        agreement._compare_layer(WrongTheSecondTime, cases.pictures(1, 8), QUICK.device)


def test_a_scaled_time_counts_the_start_once(monkeypatch):
    monkeypatch.setattr(races, "clock", lambda work, device: work())
    assert races._seconds(lambda count: 0.5 + count, 100, QUICK.device) == (100.5, "100 iterations, scaled from 3")
    assert races._seconds(lambda count: 0.01 * count, 100, QUICK.device) == (1, "100 iterations")


def test_the_textbook_tdpg_ends_where_ours_does():
    x, mask, _ = cases.pictures(2, 12)
    x = x - x.amin((1, 2, 3), keepdim=True)  # the model would move a flat, bright crop towards zero
    x = x / (x * mask).amax((1, 2, 3), keepdim=True)
    iterates = textbook.tdpg(x * mask, mask, (-2, -1))
    theirs = [next(iterates) for _ in range(300)][-1]
    torch.testing.assert_close(theirs, tc.get_model("tdpg", layout="CHW", tol=1e-5)(x, mask), atol=5e-3, rtol=0)


def test_the_table_names_the_card_and_takes_the_latest_rows(folder):
    def write(name, *rows, card="Card"):
        fields, machine = ("group", "case", "passed", "measured"), {"card": card, "versions": "V", "quick": False}
        (folder / name).write_text(
            "".join(json.dumps(dict(zip(fields, r, strict=True)) | machine) + "\n" for r in rows)
        )
        return folder / name

    first = write("a", ("svt", "one", True, "9 ms"), ("models", "a", True, "close"), ("models", "b", False, "far"))
    (page := folder / "page.md").write_text("<!-- gpu -->\n<!-- end -->")
    fill_table([first, write("b", ("svt", "one", True, "2 ms"))], ["models", "svt"], ["models"], page)
    assert page.read_text().splitlines()[1:-1] == [
        "| Check | Case | Card, V |",
        "| --- | --- | --- |",
        "| models | against the CPU | 1 of 2 agree |",
        "| models | b | failed: far |",
        "| svt | one | 2 ms |",
    ]
    with pytest.raises(ValueError, match="full runs on one GPU"):
        fill_table([write("c", ("svt", "one", True, "2 ms"), card=None)], ["svt"], [], page)
