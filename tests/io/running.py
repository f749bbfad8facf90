"""The command line, run on files in the current folder."""

import contextlib
import io
import json
import os
import tempfile

import numpy as np

from torchtc.cli import main

ROWS, COLUMNS = np.mgrid[:18, :20]
WAVE, HOLE = np.sin(ROWS / 5) * np.cos(COLUMNS / 7), np.hypot(ROWS - 9, COLUMNS - 11) < 2.5


def run(command):
    """The summary of ``torchtc complete``, with what it ``said`` on standard error."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as said:
        status = main(f"complete --method smooth {command} --json".split())
    return {"said": said.getvalue()} | (json.loads(out.getvalue()) if status == 0 else {"status": "failed"})


def quietly(command):
    summary = run(command)
    assert summary["said"] == "", summary["said"]
    return summary


@contextlib.contextmanager
def empty_folder():
    """Hypothesis cannot use a fixture that lasts for only one example."""
    before = os.getcwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(before)
