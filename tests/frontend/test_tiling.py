import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtc as tc
from torchtc.frontend.description import Description, Source
from torchtc.frontend.pieces.tiling import plan, solve_tiles, tiles_for
from torchtc.frontend.task import Task


@given(st.lists(st.integers(20, 90), min_size=1, max_size=3), st.integers(2, 6))
def test_blending_is_a_smooth_partition_of_unity(shape, parts):
    x = np.zeros(shape)
    entries = max(x.size // parts, 45 ** len(shape))
    tiles = plan(x, "?" * x.ndim, 16 * entries, 1)
    levels, expected = iter(np.random.default_rng(0).random(len(tiles))), np.zeros(shape)
    order = iter(tiles)

    def constant(task):
        values = task.values
        assert values.numel() <= entries
        level, tile, weight = next(levels), next(order), np.ones(())
        for span in tile:
            weight = weight[..., None] * span.weights(values)[0].numpy()
        expected[tuple(slice(s.start, s.stop) for s in tile)] += weight * (1 + level)
        return tc.Solution(values + 1 + level, *torch.ones(3, 1), "constant")

    result = solve_tiles(Task(x, None, Description(shape=x.shape)), tiles, None, constant).value
    np.testing.assert_allclose(result, expected)
    assert 1 <= result.min() <= result.max() <= 2
    assert all(np.abs(np.diff(result, axis=axis)).max() < 0.35 for axis in range(len(shape)))


def test_the_default_takes_larger_tiles_where_the_gaps_are_few():
    x, memory = np.zeros((3000, 3000), np.uint8), 2 * 10**9
    few, many = (Source(x, np.arange(3000)[None] % period > 0, "HW") for period in (20, 2))
    default, plain = tc.get_model("auto"), len(plan(x, "HW", memory, 130))
    tiles = tiles_for(few, default, memory)
    assert 1 < len(tiles) < plain / 2
    assert all(np.prod([span.stop - span.start for span in tile]) * 8 * default.footprint <= memory for tile in tiles)
    others = (many, default), (few, tc.get_model("auto", noise="gaussian")), (few, tc.get_model("halrtc"))
    assert {len(tiles_for(*other, memory)) for other in others} == {plain}


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32, torch.float64])
def test_memory_from_numpy_gives_the_same_result_and_gradient(dtype, monkeypatch):
    x, mask = (255 * tc.data.astronaut()[:, :40, :50]).to(dtype).permute(1, 2, 0), tc.data.scratch_mask((40, 50))
    outcomes = []
    for least in (2**23, 1):
        monkeypatch.setattr("torchtc.functional.batch._UNPOOLED", least)
        outcomes.append([tc.complete(x, mask, effort="fast")])
        if x.is_floating_point():
            result = tc.complete(tracked := x.clone().requires_grad_(), mask, method="smooth")
            outcomes[-1] += torch.autograd.grad(result.sum(), tracked)
    torch.testing.assert_close(*outcomes)


def test_tiles_cost_little_and_keep_the_observed_entries(tmp_path):
    x = (255 * tc.data.astronaut()[:, :128]).byte().numpy()
    mask, out = (
        tc.data.entry_mask(x.shape).numpy(),
        np.lib.format.open_memmap(tmp_path / "o.npy", "w+", x.dtype, x.shape),
    )
    tiled = tc.solve(x, mask, method="smooth", memory="12MB", out=out)
    assert tiled.details["tiles"] >= 6
    assert (out[mask] == x[mask]).all()
    assert tc.metrics.psnr(out, x) > tc.metrics.psnr(tc.complete(x, mask, method="smooth"), x) - 0.2


def test_a_batch_parts_between_its_samples():
    x, mask = torch.rand(5, 12, 12), tc.data.entry_mask((5, 12, 12))
    options = {"method": "tv", "layout": "BHW"}
    tiled, whole = tc.solve(x, mask, memory=150_000, **options), tc.solve(x, mask, **options)
    torch.testing.assert_close((tiled.value, tiled.iterations), (whole.value, whole.iterations))


def test_an_empty_tile_gets_the_mean_and_a_warning():
    x = np.ma.masked_array(np.linspace(0, 1, 400), np.arange(400) >= 100)
    with pytest.warns(tc.UnfilledWarning, match="no observed entries"):
        result = tc.complete(x, method="smooth", memory=100_000)
    assert result[-1] == pytest.approx(x.mean())


@pytest.mark.parametrize(("memory", "message"), [("lots", "such as"), (100, "too little")])
def test_bad_budgets(memory, message):
    with pytest.raises(ValueError, match=message):
        tc.complete(torch.rand(40, 40), memory=memory)
