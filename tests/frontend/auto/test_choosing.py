"""``auto`` chooses, and one ordinary module makes its result, for a whole batch at once."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import torchtc as tc
from tests.samples import covering, crop, smooth
from torchtc.core.layout import Layout
from torchtc.frontend.auto.candidates import refinements
from torchtc.frontend.auto.chosen import Chosen
from torchtc.frontend.auto.effort import EFFORTS
from torchtc.frontend.auto.facts import Aim, Facts
from torchtc.frontend.auto.plan import Member, Plan
from torchtc.frontend.auto.search import _corrected
from torchtc.frontend.auto.views import Relabelled
from torchtc.models.gaps.kinds import Kind, kinds_of_gap, places_of, split_by_size

HOURS = torch.arange(200.0)[:, None]
WAVES = (HOURS / 3 + torch.arange(3)).sin() + 0.05 * torch.randn(200, 3, generator=torch.Generator().manual_seed(0))
OUTAGE = covering((200, 3), 0.85) & ((HOURS - 90).abs() > 8)


def operations(call):
    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += 1
            return function(*args, **kwargs or {})

    with torch.no_grad(), Counter() as counter:
        call()
    return counter.count


@pytest.mark.parametrize(
    ("x", "mask", "options"),
    [
        (crop(32), covering((3, 32, 32)), {}),
        (WAVES.double() * torch.tensor([1, 1e3, 1e-3]), OUTAGE, {"effort": "fast"}),
        (WAVES[:, 0].clamp_min(0), OUTAGE[:, 0], {"effort": "fast", "coords": {0: HOURS[:, 0] + (HOURS[:, 0] > 50)}}),
        (tc.data.add_noise(crop(20), 0.1), covering((3, 20, 20)), {"effort": "fast", "noise": "gaussian"}),
    ],
    ids=["picture", "variables", "positions", "noise"],
)
def test_the_model_repeats_the_result_and_so_does_its_stored_copy(x, mask, options, tmp_path):
    result = tc.solve(x, mask, **options)
    tc.save(result.model, tmp_path / "chosen.pt")
    for model in (result.model, tc.load(tmp_path / "chosen.pt")):
        assert torch.equal(model(x[None], mask)[0], result.value)
    torch.testing.assert_close(result.model(x[None].clone().requires_grad_(), mask)[0], result.value)


def test_the_members_are_submodules():
    network = Member("unrolled", (("weights", "photos"),))
    first, second = (Chosen([Plan(({network: (1.0,)},), network)], layout="CHW") for _ in range(2))
    assert {p.dtype for p in first.double().parameters()} == {torch.float64}
    assert {p.dtype for p in second.parameters()} == {torch.float32}
    first.requires_grad_()(crop(16)[None], covering((3, 16, 16))).sum().backward()
    assert all(p.grad is not None for p in first.parameters())
    with pytest.raises(RuntimeError, match="Missing key"):
        first.load_state_dict(Chosen([Plan()]).state_dict())


def test_a_stored_choice_of_a_later_version_is_refused(tmp_path):
    model = Chosen([Plan()])
    model.built_with["version"] += 1
    tc.save(model, tmp_path / "chosen.pt")
    with pytest.raises(ValueError, match="Upgrade torchtc"):
        tc.load(tmp_path / "chosen.pt")


def test_each_kind_of_gap_and_each_variable_gets_its_own_weights():
    lines, means = Member("linear"), Member("column_means")
    weights = ({means: (1.0,)}, {lines: (1.0, 0.5, 0.0), means: (0.0, 0.5, 1.0)})
    model = Chosen([Plan(weights, lines, lines, kinds=(Kind(along=(1,), reach=5), Kind()))], layout="TV")
    result = model(WAVES[None], OUTAGE)[0].numpy()
    for column, share in enumerate((1, 0.5, 0)):
        x, seen = WAVES[:, column].numpy(), OUTAGE[:, column].numpy()
        expected = share * np.interp(range(200), seen.nonzero()[0], x[seen]) + (1 - share) * x[seen].mean()
        np.testing.assert_allclose(result[:70, column], np.where(seen, x, expected)[:70], atol=1e-5)
        np.testing.assert_allclose(result[82:99, column], x[seen].mean(), atol=1e-5)


def test_the_models_gradient_is_that_of_a_fixed_blend():
    model = tc.solve(crop(12), covering((3, 12, 12)), effort="fast", max_iter=3, tol=0).model
    assert torch.autograd.gradcheck(
        lambda x: model(x, covering((3, 12, 12))), crop(12)[None].double().requires_grad_(), fast_mode=True
    )


def test_a_batch_takes_few_more_operations_than_one_sample_and_changes_no_result():
    x = torch.stack([crop(20, 20 + 9 * i, 60 + 5 * i) for i in range(12)])
    mask, model = tc.data.entry_mask(x.shape), tc.get_model("auto", layout="CHW")
    assert operations(lambda: model(x, mask)) < 3 * operations(lambda: model(x[:1], mask[:1]))
    together = model.solve(x, mask)
    assert len(set(together.chosen)) > 1
    for i in (0, 7):
        alone = model.solve(x[i, None], mask[i, None])
        assert alone.chosen[0] == together.chosen[i]
        torch.testing.assert_close(
            (alone.value[0], alone.rmse[0]), (together.value[i], together.rmse[i]), atol=1e-4, rtol=0
        )


def test_series_with_periods_of_their_own_are_one_batch_too():
    x = (torch.arange(160) / torch.linspace(2, 3, 8)[:, None]).sin() + 0.1 * torch.randn(8, 160)
    mask, model = tc.data.entry_mask(x.shape, 0.8), tc.get_model("autoregressive")
    assert operations(lambda: model(x, mask)) < 3 * operations(lambda: model(x[:1], mask[:1]))
    together = model.solve(x, mask)
    assert len(together.details["lags"].unique(dim=0)) > 4
    torch.testing.assert_close(together.value[5], model(x[5:6], mask[5:6])[0], atol=1e-4, rtol=0)


def test_a_sample_with_nothing_to_fill_has_a_history_of_zeros():
    mask = torch.stack([covering((3, 12, 12)), torch.ones(3, 12, 12, dtype=torch.bool)])
    result = tc.solve(crop(12).expand(2, -1, -1, -1), mask, layout="BCHW", effort="fast", history=True)
    assert result.chosen[1] == "nothing to fill" and result.history[0].all() and not result.history[1].any()


def test_smooth_fills_the_holes_of_a_batch_together():
    x = crop(40).expand(16, -1, -1, -1)
    mask = torch.stack([tc.data.block_mask(x.shape[1:], 0.85, size=5 + i // 2, seed=i) for i in range(16)])
    model = tc.get_model("smooth", layout="CHW")
    assert operations(lambda: model(x, mask)) < 2 * operations(lambda: model(x[-1:], mask[-1:]))
    torch.testing.assert_close(model(x, mask)[3], model(x[3:4], mask[3:4])[0])


@given(st.integers(0, 99))
def test_the_kinds_of_gap_ignore_batch_mates_and_are_found_again(seed):
    generator = torch.Generator().manual_seed(seed)
    mask = torch.rand(3, 6, 90, generator=generator) < 0.9
    for sample in mask:
        first, length, rows = (int(torch.randint(n, (), generator=generator)) for n in (70, 40, 7))
        sample[:rows, first : first + length] = False
    data = tc.Observation.of(torch.ones(mask.shape), mask, Layout("XT", (6, 90)))
    alone = split_by_size(data.take([1]), kinds_of_gap(data.take([1])))
    together = [gaps.take([1]) for gaps in split_by_size(data, kinds_of_gap(data)) if gaps.portion[1]]
    assert [gaps.kind for gaps in together] == [gaps.kind for gaps in alone]
    for one, other, again in zip(alone, together, places_of([g.kind for g in alone], data.take([1])), strict=True):
        torch.testing.assert_close(one[:4], other[:4])
        assert torch.equal(one.missing, again)


def test_a_large_picture_is_judged_on_a_crop_and_solved_once(monkeypatch):
    x, shapes, solve = tc.data.astronaut(), [], tc.models.Smooth.solve_observation
    monkeypatch.setattr(
        tc.models.Smooth, "solve_observation", lambda m, d, r: shapes.append(d.values.numel()) or solve(m, d, r)
    )
    mask = tc.data.scratch_mask(x.shape)
    result = tc.solve(x, mask, effort="fast")
    assert len(shapes) == 2 and 4 * shapes[0] < shapes[1] == x.numel()
    torch.testing.assert_close(result.value, tc.complete(x, mask, method="smooth", tol=1e-2).clamp_min(0))
    assert float(result.rmse) == pytest.approx(float((result.value - x)[~mask].square().mean().sqrt()), rel=0.35)


def test_nonlocal_is_tried_under_the_plain_reading_and_the_one_that_suits_smooth():
    data = tc.Observation.of(smooth(1, 9, 9, 9), covering((9, 9, 9), 0.1))
    (facts,), spectrum = Facts.of(data, kinds_of_gap(data), EFFORTS["balanced"], Aim()), (Relabelled("??S"),)
    errors = {Member("smooth"): 1.0, Member("smooth", (), spectrum): 0.9}
    assert [member.views for member in refinements(facts, errors)] == [(), spectrum]
    # On a crop, what it follows loses half its weight, but keeps some along a spectrum.
    (plain, on_spectrum), first = (found := refinements(facts, errors)), Member("smooth")
    for refiner, fitted, kept in ((plain, 0.3, 0.15), (on_spectrum, 0.1, 0.2)):
        weights = _corrected({first: (fitted,), refiner: (1 - fitted,)}, refiner, {first: None, **found}, facts)
        assert (*weights[first], *weights[refiner]) == pytest.approx((kept, 1 - kept))
    assert not refinements(facts, errors | {Member("lratm"): 0.1})


@pytest.mark.filterwarnings("ignore::torchtc.ConvergenceWarning")
def test_auto_gives_a_member_the_iterations_that_helped():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(60, 4, generator=generator) @ torch.randn(4, 60, generator=generator)
    x, mask = x + torch.randn(60, 60, generator=generator), covering((60, 60), 0.5)
    result = tc.solve(x, mask, layout="XX", effort="fast", tol=1e-4, max_iter=60)
    (plan,) = result.model.plans
    assert plan.iterations and max(plan.iterations.values()) <= 30
    whole = copy.copy(result.model)
    whole.plans = [Plan(**vars(plan) | {"iterations": {}})]
    errors = [(model(x[None], mask)[0] - x).norm() for model in (result.model, whole)]
    assert errors[0] != errors[1] and errors[0] < 1.01 * errors[1]


def test_auto_runs_with_deterministic_algorithms():
    x, mask = crop(16).requires_grad_(), tc.data.block_mask((3, 16, 16), 0.8, size=6)
    expected = tc.complete(x, mask, effort="fast")
    torch.use_deterministic_algorithms(True)
    try:
        torch.testing.assert_close(tc.complete(x, mask, effort="fast"), expected)
    finally:
        torch.use_deterministic_algorithms(False)
