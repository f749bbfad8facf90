"""The compiled kernels agree with their PyTorch forms and with slow definitions, wherever they run."""

import itertools
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.flop_counter import FlopCounterMode

import torchtc as tc
from tests.samples import covering, crop
from torchtc.functional import kernels, threads
from torchtc.functional.decomposition import decompose
from torchtc.functional.patch_groups import Ridge, penalty
from torchtc.functional.patches import Patches

PRECISIONS = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
FORMS = pytest.mark.parametrize("least_work", [0, torch.inf], ids=["kernel", "pytorch"])


def form(least_work):
    return mock.patch.object(kernels, "LEAST_WORK", least_work)


@contextmanager
def with_threads(count):
    """As after ``torch.set_num_threads``, which would change MKL for the other tests."""
    with (
        mock.patch.object(torch, "get_num_threads", lambda: count),
        mock.patch.object(threads, "_limits", lambda: None),
    ):
        yield


@st.composite
def batches(draw):
    """The shape of a batch with one to four modes, and the size of its patches."""
    order = draw(st.integers(1, 4))
    shape = [draw(st.integers(2, {1: 150, 2: 41, 3: 13, 4: 7}[order])) for _ in range(order)]
    size = [draw(st.integers(1, min(side - 1, {1: 37, 2: 19, 3: 5, 4: 3}[order]))) for side in shape]
    size[-1] = shape[-1] if order > 1 and shape[-1] < 5 and draw(st.booleans()) else size[-1]
    return (draw(st.integers(1, 3)), *shape), size, torch.Generator().manual_seed(draw(st.integers(0, 99)))


def distances(patches, x, groups, references):
    return (patches.gather(x, groups) - patches.gather(x, references)).double().square().sum(2)


@PRECISIONS
@settings(max_examples=40)
@given(batches(), st.integers(1, 30), st.booleans())
def test_both_forms_match_the_same_patches(dtype, batch, count, on_gaps):
    shape, size, generator = batch
    x = torch.rand(shape, dtype=dtype, generator=generator)
    patches, on = Patches.of(x, size), torch.rand(shape, generator=generator) < 0.02 if on_gaps else None
    found = []
    for least_work in (0, torch.inf):
        with form(least_work):
            found.append(patches.match(x, [3] * len(size), [9] * len(size), count, 0.3, on))
    assert found[0].shape == found[1].shape
    if len(found[0]):
        # Two patches that are equally near, to rounding, may swap.
        near = [distances(patches, x, groups, found[0][:, :1]) for groups in found]
        torch.testing.assert_close(*near, rtol=0, atol=300 * torch.finfo(dtype).eps)
        assert torch.equal(*found) or dtype == torch.float32
        assert not on_gaps or patches.gather(on, found[0][:, :1]).any(2).all()


@pytest.mark.parametrize("levels", [1, 2, 1000])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_the_choice_is_exact_among_ties_and_at_any_scale(levels, scale):
    x = scale * torch.randint(levels, (1, 23, 19)).float()
    patches = Patches.of(x, (2, 3))
    every = (19 * torch.arange(22)[:, None] + torch.arange(17)).flatten()
    with form(0):
        groups = patches.match(x, (22, 17), (30, 30), 40, 0.5)
    assert len(groups.unique()) == 40 and torch.isin(groups, every).all()
    middle = torch.tensor([[11 * 19 + 8]])
    nearest = distances(patches, x, every[None], middle).sort().values[:, :40]
    torch.testing.assert_close(distances(patches, x, groups, middle), nearest, rtol=1e-6, atol=0)


def derivatives(x, patches, groups, updated, error, known):
    """The gradient, the diagonal, the product with the gradient, and the cover, each in the shape of ``x``."""
    found = penalty(x, patches, groups, updated, error, Ridge(0.16), known)
    parts = found.gradient, found.diagonal, found.apply(found.gradient), *[found.cover] * (known is None)
    return [found.spread(part).clone() for part in parts]


@PRECISIONS
@settings(max_examples=40)
@given(batches(), st.integers(2, 30), st.sampled_from([None, 0.5, 0.99]))
def test_both_forms_give_the_same_penalty(dtype, batch, count, observed):
    shape, size, generator = batch
    x = torch.rand(shape, dtype=dtype, generator=generator)
    known = observed and torch.rand(shape, generator=generator) < observed
    patches, error = Patches.of(x, size), 0.2 + torch.rand(len(x), dtype=dtype, generator=generator)
    groups = patches.match(x, [2] * len(size), [4] * len(size), count, 0.9)
    results = []
    for least_work in (0, torch.inf):
        with form(least_work):
            results.append(derivatives(x, patches, groups, -(-groups.shape[1] // 2), error, known))
    for ours, plain in zip(*results, strict=True):
        torch.testing.assert_close(ours, plain, rtol=0, atol=1e3 * torch.finfo(dtype).eps * float(plain.abs().max()))


@FORMS
def test_the_penalty_has_the_derivatives_of_its_definition(least_work):
    x = torch.rand(1, 9, 7, dtype=torch.float64)
    patches, error = Patches.of(x, (3, 2)), torch.tensor([0.3], dtype=torch.float64)
    groups = patches.match(x, (3, 3), (3, 3), 11, 0.5)

    def value(y):
        total = 0
        for fixed, moving in zip(patches.gather(x, groups), patches.gather(y, groups[:, :4]), strict=True):
            covariance = fixed.T.cov(correction=0)
            variance = covariance.diagonal().mean()
            ridge = 0.4**2 * 0.3 * (variance + 0.01 * 0.3**2).sqrt() + 1e-4 * variance
            centred = moving - fixed.mean(0)
            total += 0.3**2 * (centred @ (covariance + ridge * torch.eye(6)).inverse() * centred).sum() / 2
        return total

    gradient = torch.autograd.functional.jacobian(value, x).flatten()
    hessian = torch.autograd.functional.hessian(value, x).reshape(63, 63)
    with form(least_work):
        found = [part.flatten() for part in derivatives(x, patches, groups, 4, error, None)]
    torch.testing.assert_close(found[:3], [gradient, hessian.diagonal(), hessian @ gradient])
    assert torch.equal(found[3].long(), torch.bincount(patches.entries(groups[:, :4], 63), minlength=63))


@FORMS
def test_rounds_on_the_gaps_leave_a_picture_without_any_as_it_is(least_work):
    x = crop(40)[None]
    result = tc.solve(x[0], tc.data.scratch_mask(x.shape[1:], 0.97))
    assert "nonlocal" in result.chosen[0]
    with form(least_work):
        assert torch.equal(result.model(x), x)


def test_ties_are_broken_alike_in_a_batch_that_is_large_enough_for_the_kernels():
    x, mask = (3 * crop(40)).floor(), tc.data.text_mask((3, 40, 40))
    model = tc.get_model("nonlocal", layout="CHW", max_iter=1, tol=0)
    together, alone = (model(x.double().expand(n, -1, -1, -1), mask, init=x.expand(n, -1, -1, -1)) for n in (8, 1))
    torch.testing.assert_close(together[5], alone[0])


def rounds(x):
    with form(0):
        return tc.get_model("nonlocal", layout="CHW", max_iter=2, tol=0)(x, covering(x.shape[1:]))


def test_the_result_does_not_depend_on_the_number_of_threads_nor_on_who_calls():
    x = crop(112)[None]
    alone = rounds(x)
    with with_threads(3), form(0), ThreadPoolExecutor(4) as callers:
        assert all(torch.equal(alone, result) for result in callers.map(rounds, [x] * 4))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_tasks_run_on_as_many_threads_as_pytorch_has(count):
    together = threading.Barrier(count, timeout=60)
    with with_threads(count):
        results = threads.shared_out(lambda task: (task, together.wait() * 0 + threading.get_ident()), range(6))
    assert [task for task, _ in results] == list(range(6)) and len({thread for _, thread in results}) == count


def test_an_error_in_a_task_reaches_the_caller():
    with with_threads(2), pytest.raises(ZeroDivisionError):
        threads.shared_out(lambda task: 1 / task, [3, 2, 1, 0, 4])


def python(script, cwd, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=cwd, env=environment, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_small_job_loads_nothing_and_workers_can_fork_after_a_large_one(tmp_path):
    script = """
import sys, torch, torchtc as tc
from torchtc.functional.threads import threads_for
tc.complete(tc.data.astronaut()[:, :32, :32], tc.data.entry_mask((3, 32, 32)))
assert "numba" not in sys.modules and "sympy" not in sys.modules and torch.get_num_threads() == 2
x, mask = tc.data.astronaut()[:, :96, :96], tc.data.entry_mask((3, 96, 96))

def fill(_):
    torch.set_num_threads(2)
    with threads_for(x):  # OpenMP's threads do not survive a fork
        return tc.complete(x, mask, method="nonlocal", max_iter=2, tol=0)

expected = fill(0)
assert "numba" in sys.modules
loader = torch.utils.data.DataLoader(range(2), collate_fn=fill, num_workers=2, multiprocessing_context="fork")
print([torch.equal(result, expected) for result in loader])
"""
    assert (
        python(script, tmp_path, OMP_NUM_THREADS="2", MKL_NUM_THREADS="2", MKL_DYNAMIC="false").stdout
        == "[True, True]\n"
    )


def test_without_numba_pytorch_does_the_work(monkeypatch):
    x = crop(24).double()[None]
    expected = rounds(x)
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(kernels, "_loaded", kernels._loaded.__wrapped__)
    assert kernels.compiled("groups", torch.inf, x) is None
    torch.testing.assert_close(rounds(x), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is elsewhere")
def test_a_read_only_install_compiles_once_and_the_command_line_says_so(tmp_path):
    shutil.copytree(Path(tc.__file__).parent, tmp_path / "torchtc", ignore=shutil.ignore_patterns("__pycache__"))
    # Even root cannot make a folder where a file is.
    for blocked in ("torchtc/functional/kernels/__pycache__", "nowhere"):
        (tmp_path / blocked).touch()
    script = """
import numpy as np, torchtc.cli, torchtc.cli.models
def run(arguments):
    from torchtc.functional.kernels.groups import place
    place(np.ones(1), np.array([1]), out := np.zeros(2))
    print(out)
torchtc.cli.models.run = run
torchtc.cli.main(["models"])
"""
    runs = [python(script, tmp_path, XDG_CACHE_HOME=str(tmp_path / name)) for name in ("cache", "cache", "nowhere")]
    assert [run.stdout for run in runs] == ["[0. 1.]\n"] * 3
    assert [run.stderr.count("Compiling") for run in runs] == [1, 0, 1]


def test_a_traced_model_keeps_to_pytorch():
    x = crop(8)
    with form(0):
        assert kernels.compiled("groups", 1, x) is not None
        others = x.half(), x.to("meta"), x.clone().requires_grad_(), torch.nn.Parameter(x, requires_grad=False)
        assert not any(kernels.compiled("groups", 1, *pair) for pair in itertools.product(others, [x]))
        with FlopCounterMode(display=False):
            assert kernels.compiled("groups", 1, x) is None


@given(st.integers(1, 20), st.integers(1, 24), st.integers(4, 70), st.sampled_from([1e-15, 1.0, 1e15]))
def test_the_eigenvectors_of_small_matrices(rows, columns, count, scale):
    a = torch.randn(count, rows, rows + columns) * torch.logspace(0, -5, rows)[:, None]
    a[0], a[1], a[2] = 0, 1, torch.eye(*a.shape[1:]) * (torch.arange(rows) % 3)[:, None]
    with form(0), mock.patch.object(torch.linalg, "eigh", None):
        u, s = (t.double() for t in decompose(scale * a, torch.zeros(count, 1)))
        with with_threads(3):
            assert torch.equal(decompose(scale * a, torch.zeros(count, 1))[0].double(), u)
    s, a = s / scale, a.double()
    torch.testing.assert_close(s, torch.linalg.svdvals(a).flip(1), atol=1e-5, rtol=1e-6)
    torch.testing.assert_close(u.mT @ u, torch.eye(rows).double().expand_as(u), atol=1e-6, rtol=0)
    torch.testing.assert_close(u * s[:, None] ** 2 @ u.mT, a @ a.mT, atol=1e-4, rtol=1e-6)


def test_nan_is_refused_by_the_kernel_as_by_pytorch():
    with form(0), pytest.raises(ValueError, match="NaN"):
        decompose(torch.rand(8, 5, 6).index_fill(0, torch.tensor([3]), torch.nan), torch.zeros(8, 1))
