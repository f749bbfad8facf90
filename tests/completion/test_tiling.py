import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtc as tc
from torchtc.completion.description import Description
from torchtc.completion.task import Task
from torchtc.completion.tiling import plan, solve_tiles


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
