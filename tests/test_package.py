import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_help_needs_no_torch_a_layer_no_front_end_and_completion_nothing_heavy():
    script = """
import contextlib, sys, torchtc.cli
with contextlib.suppress(SystemExit):
    torchtc.cli.main(["complete", "--help"])
assert "torch" not in sys.modules
for name in [name for name in sys.modules if name.startswith("torchtc")]:
    del sys.modules[name]
import torch, torchtc
torchtc.get_model("lrtv", max_iter=2, tol=0)(torch.rand(1, 4, 4), torch.eye(4) < 1)
loaded = {name.split(".")[1] for name in sys.modules if name.startswith("torchtc.")}
assert "solvers" in loaded
assert not loaded & {"frontend", "io", "cli", "training", "interop", "experiments", "data", "metrics"}
torchtc.complete([[1, 2, float("nan")], [2, 3, 4]])
print(sorted({"torchvision", "scipy", "PIL", "matplotlib", "torch._dynamo"} & set(sys.modules)))
"""
    assert python("-c", script).endswith("[]\n")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="each part would have to import torch anew")
def test_any_part_can_be_imported_first():
    script = """
import importlib, os, pkgutil, torch, torchtc
parts = [part.name for part in pkgutil.iter_modules(torchtc.__path__) if part.name != "__main__"]
for part in parts:
    if not os.fork():
        importlib.import_module(f"torchtc.{part}")
        os._exit(0)
    assert os.wait()[1] == 0, part
print(*parts)
"""
    assert {"solvers", "regularizers", "signatures"} < set(python("-c", script).split())


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torchtc", source / "torchtc")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python("-m", "build", "--wheel", "--no-isolation", source)
    shutil.unpack_archive(next((source / "dist").glob("*.whl")), tmp_path / "site", "zip")
    assert (tmp_path / "site/torchtc/py.typed").exists()
    script = """
import functools, torchtc, torchtc.cli.demo
print(torchtc.__file__)
torchtc.cli.demo.complete = functools.partial(torchtc.complete, effort="fast")  # tests/documents.py runs it in full
torchtc.cli.main(["demo"])
"""
    location, before, after, _ = python(
        "-c", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    ).splitlines()
    assert Path(location).is_relative_to(tmp_path)
    assert float(after.split()[1]) > float(before.split()[1]) + 15
    assert (tmp_path / "torchtc-demo.png").exists()
