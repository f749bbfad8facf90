"""Run the examples of one page in the current folder: ``python -m tests.examples PAGE``.

Python blocks run in order. A ``yaml title=NAME`` block is saved, and the commands of a ``console`` block are run.
Nothing of torchtc is imported before an example imports it.
"""

import re
import shlex
import sys
from pathlib import Path


def run(page):
    names = {"__name__": "example"}
    for kind, title, code in re.findall(r"(?ms)^```(\w+)(?: title=(\S+))?\n(.*?)^```", page.read_text("utf-8")):
        if kind == "python":
            exec(code, names)
        elif title:
            Path(title).write_text(code)
        elif kind == "console":
            from torchtc.cli import main

            for command in re.findall(r"(?m)^\$ torchtc (.*)", code):
                assert main(shlex.split(command, comments=True)) == 0, command


if __name__ == "__main__":
    run(Path(sys.argv[1]))
