"""What every registered model promises."""

import numpy as np
import pytest
import torch

import torchtc as tc
from tests.samples import MODELS, covering, differentiable, smooth

SHAPE = (3, 10, 9)
X, MASK = smooth(*SHAPE), covering(SHAPE)
LARGE = tc.data.astronaut()[1, :168, 40:200].double()
BRIEF = {"max_iter": 4, "tol": 0}

pytestmark = pytest.mark.parametrize("name", tc.list_models())


def brief(name, x, mask=None, **options):
    return tc.complete(x, mask, method=name, **BRIEF, **differentiable(name), **options)


def test_defaults_converge_and_beat_the_mean(name, device):
    x, mask = smooth(3, 20, 18), covering((3, 20, 18))
    result = tc.solve(x.to(device), mask.to(device), method=name)
    assert (result.method, result.value.device.type) == (name, device.type)
    assert result.converged.all()
    assert torch.equal(result.value.cpu()[mask], x[mask])
    assert (result.value.cpu() - x).norm() < 0.5 * (x[~mask] - x[mask].mean()).norm()


def test_hidden_values_reach_neither_result_nor_gradient(name):
    outcomes = []
    for hidden in (0.3, torch.nan, torch.inf):
        x = X.masked_fill(~MASK, hidden).requires_grad_()
        before = x.detach().clone()
        result = brief(name, x, MASK)
        outcomes.append((result, torch.autograd.grad(result.square().sum(), x)[0]))
        torch.testing.assert_close(x.detach(), before, equal_nan=True, atol=0, rtol=0)
    for result, gradient in outcomes:
        assert torch.equal(result, outcomes[0][0])
        assert torch.equal(gradient, outcomes[0][1])
        assert not gradient[~MASK].any()


def test_units_do_not_matter(name):
    expected = brief(name, X, MASK)
    for factor in (2.0**-50, 2.0**50):
        assert torch.equal(brief(name, factor * X, MASK) / factor, expected)
    torch.testing.assert_close(brief(name, 1000 * X.double(), MASK) / 1000, brief(name, X.double(), MASK))


@pytest.mark.filterwarnings("ignore::torchtc.ConvergenceWarning")
def test_samples_are_independent(name):
    x = torch.stack([X, 500 * smooth(*SHAPE, seed=1) ** 3, X * 0]).double()
    mask = torch.stack([MASK, covering(SHAPE, 0.4, seed=1), MASK])
    model = tc.get_model(name, layout="CHW", max_iter=15)
    together = model.solve(x, mask)
    for i in range(3):
        alone = model.solve(x[i : i + 1], mask[i : i + 1])
        torch.testing.assert_close(together.value[i], alone.value[0], atol=1e-6, rtol=1e-6)
        assert (together.iterations[i], together.converged[i]) == (alone.iterations, alone.converged)


@pytest.mark.filterwarnings("ignore::torchtc.ConvergenceWarning")
def test_the_contracts_hold_on_a_large_input(name):
    """Large enough for auto to judge it on a crop. One sample has scattered gaps, and the other holes."""
    x = tc.data.astronaut()[1, :240, :232].double() if name in ("auto", "smooth") else LARGE
    masks = torch.stack([covering(x.shape, 0.8), tc.data.text_mask(x.shape)])
    options = {"max_iter": 4 if name == "unrolled" else 2, **({"rank": 4} if name == "fbcp" else {})}
    options |= differentiable(name)
    model = tc.get_model(name, **options)
    together = model.solve(torch.stack([x, 3 * x]), masks)
    assert torch.equal(together.value[0][masks[0]], x[masks[0]])

    # Alone, in other units, with other hidden values, with a gradient, and with the default tolerance written out.
    given = (1024 * x).masked_fill(~masks[0], torch.inf).requires_grad_()
    alone = tc.get_model(name, tol=model.tol, **options).solve(given[None], masks[0])
    torch.testing.assert_close(alone.value[0] / 1024, together.value[0], atol=1e-6, rtol=0)
    torch.testing.assert_close(alone.residual[0], together.residual[0], atol=1e-6, rtol=1e-4)
    (gradient,) = torch.autograd.grad(alone.value[0][~masks[0]].square().sum(), given)
    assert gradient.isfinite().all() and gradient.any() and not gradient[~masks[0]].any()


def test_init_is_honoured_or_refused(name):
    model = tc.get_model(name, max_iter=2, tol=0)
    if name in ("auto", "fbcp"):
        with pytest.raises(ValueError, match="takes no init"):
            model(X[None], MASK, init=X[None])
    else:
        near, far = (model(X[None], MASK, init=start[None]) for start in (X, X + 3 * torch.rand(SHAPE)))
        assert (near - X).norm() < (far - X).norm()


@pytest.mark.parametrize("option", ["max_iter", "tol"])
def test_the_stopping_rule_cannot_be_changed_behind_the_solver(name, option):
    with pytest.raises(ValueError, match=f"Build it again, with {option}=7"):
        setattr(tc.get_model(name), option, 7)


def test_no_state_no_global_randomness_no_output(name, capsys):
    model, random_state = tc.get_model(name, **BRIEF), torch.get_rng_state()
    first = model.solve(X[None], MASK)
    model(smooth(2, 7, 6), covering((7, 6)))
    assert torch.equal(model(X[None], MASK), first.value)
    assert first.iterations.tolist() == [4]
    assert torch.equal(torch.get_rng_state(), random_state)
    assert bool(model.state_dict()) == (name == "unrolled")
    assert capsys.readouterr() == ("", "")


def test_every_way_to_say_what_is_missing(name):
    x = X.permute(1, 2, 0).numpy()
    plane = covering(SHAPE[1:]).numpy()
    full = np.broadcast_to(plane[..., None], x.shape)
    expected = brief(name, x, full)
    read_only = x.copy()
    read_only.flags.writeable = False
    for values, mask in [
        (np.where(full, x, np.nan), None),
        (np.ma.masked_array(x, ~full), None),
        (read_only, plane),
        (x.astype(">f4"), plane.astype(float)),
        (x[::-1].copy()[::-1], 255 * plane.astype(np.uint8)),
    ]:
        result = brief(name, values, mask)
        assert (type(result), result.dtype) == (type(values), values.dtype)
        np.testing.assert_array_equal(result, expected)


@pytest.mark.parametrize("dtype", [torch.uint16, torch.int64, torch.bfloat16])
def test_other_dtypes_are_the_rounded_result(name, dtype):
    x = (255 * X).to(dtype)
    result, exact = brief(name, x, MASK), brief(name, x.double() if dtype == torch.int64 else x.float(), MASK)
    assert result.dtype == dtype
    assert (
        result.float() - exact.clamp_min(0 if dtype == torch.uint16 else -torch.inf)
    ).abs().max() <= 0.5 + dtype.is_floating_point / 2


@pytest.mark.parametrize("shape", [(12,), (2, 2), (7, 1, 6), (1, 5, 2, 5), (2, 5, 1, 3, 5)])
@pytest.mark.filterwarnings("ignore::torchtc.UnfilledWarning")
def test_any_order(name, shape):
    x, mask = smooth(*shape), tc.data.entry_mask(shape, 0.7)
    result = brief(name, x, mask, **({"weights": "photos"} if name == "unrolled" else {}))
    assert result.shape == shape
    assert result.abs().max() < 3
    assert torch.equal(result[mask], x[mask])


def test_trivial_inputs(name):
    assert tc.complete(torch.zeros(0, 5, 5), method=name, layout="BHW").shape == (0, 5, 5)
    assert torch.equal(tc.complete(X, method=name), X)
    assert (tc.complete(torch.full(SHAPE, -7.3), MASK, method=name) == -7.3).all()
    zero = tc.solve(torch.zeros(SHAPE), MASK, method=name)
    steps, tol = MODELS[name].stopping  # with no tolerance, a model runs all its steps
    assert (zero.iterations, zero.converged, zero.value.any()) == (0 if tol else steps, True, False)


def test_bounds_hold(name):
    x = X.clamp(0.45, 0.6).half()
    low, high = float(x.min()) - 1e-4, float(x.max()) + 1e-4
    result = brief(name, x, MASK, bounds=(low, high)).double()
    assert low <= result.min() <= result.max() <= high


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_noise_is_reduced_or_refused(name, noise):
    if "noise" not in MODELS[name].options():
        with pytest.raises(ValueError, match="has no option 'noise'"):
            tc.get_model(name, noise=noise)
        return
    x, mask = 100 * smooth(3, 20, 18), covering((3, 20, 18), 0.8)
    noisy = tc.data.add_noise(x, 5, noise)
    level = {"sigma": 5} if "sigma" in MODELS[name].options() else {}
    result = tc.complete(noisy, mask, method=name, noise=noise, **level)
    assert (result - x)[mask].norm() < 0.8 * (noisy - x)[mask].norm()


def test_a_missing_slice_is_filled_or_warned_of(name, recwarn):
    x, mask = torch.linspace(1, 2, 12)[:, None] * smooth(3, 1, 12), covering((3, 12, 12), 0.9)
    mask[:, 5] = False
    result = tc.complete(x, mask, method=name, max_iter=4 if name == "unrolled" else 50, tol=0)
    warned = [str(w.message) for w in recwarn if w.category is tc.UnfilledWarning]
    if warned:
        assert "Slice 5 along axis 1" in warned[0]
        assert 'method="tv"' in warned[0]
    else:
        assert tc.metrics.rse(result[:, 5], x[:, 5]) < 0.1


@pytest.mark.parametrize(
    ("x", "mask", "options", "message"),
    [
        (X, MASK[:, :5], {}, "does not fit"),
        (X, MASK * 0.5, {}, "fractional"),
        (X.masked_fill(~MASK, torch.nan), ~MASK, {}, "inverted"),
        (X.masked_fill(MASK, torch.inf), MASK, {}, "inf among"),
        (torch.stack([X, X * torch.nan]), None, {"layout": "BCHW"}, "sample 1 has no observed"),
        (X + 0j, MASK, {"bounds": (0, 1)}, "Complex"),
        (X, MASK, {"max_iter": 0}, "max_iter must be"),
        (X, MASK, {"tol": -1}, "tol must be"),
        (X, MASK, {"bounds": (1, 0)}, "low <= high"),
        (X, MASK, {"bounds": (0, 0.1)}, "outside bounds"),
        (X, MASK, {"layout": "HW"}, "names 2 axes"),
        (X, MASK, {"gradient": "exact"}, "gradient must be one of"),
        (X, MASK, {"colour": 1}, "no option 'colour'.*layout"),
    ],
)
def test_bad_input_names_its_cause(name, x, mask, options, message):
    with pytest.raises(ValueError, match=message):
        tc.complete(x, mask, method=name, **options)
