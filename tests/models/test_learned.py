"""Learned transforms, thresholds and priors, the unrolled network, and what auto chose as a module."""

import pytest
import torch
from torch import nn
from torch.func import functional_call

import torchtc as tc
from tests.samples import covering, crop, smooth, tucker
from torchtc.metrics import psnr
from torchtc.operators import LearnedTransform
from torchtc.regularizers import L1, LearnedNuclearNorm, NuclearNorm

SHAPE = (3, 6, 5)
X, MASK = (smooth(*SHAPE) + 0.1 * smooth(*SHAPE, seed=1).mul(40).sin()).double()[None], covering(SHAPE)
BRIEF = {"max_iter": 2, "tol": 0}


def gradcheck_in_all(model, x):
    names, start = zip(*model.double().named_parameters(), strict=True)
    inputs = [t.detach().requires_grad_() for t in (x, *(p + 0.1 * torch.randn_like(p) for p in start))]

    def run(x, *parameters):
        return functional_call(model, dict(zip(names, parameters, strict=True)), (x, MASK))

    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    assert all(gradient.any() for gradient in torch.autograd.grad(run(*inputs).abs().sum(), inputs))


@pytest.mark.parametrize("name", ["tnn", "tctv", "tsvd_tv", "tdpg", "pstnn"])
def test_a_learned_transform_starts_as_the_dct_and_gets_a_gradient(name):
    model = tc.get_model(name, layout="CHW", transform=LearnedTransform(3), **BRIEF)
    torch.testing.assert_close(model(X, MASK), tc.get_model(name, layout="CHW", transform="dct", **BRIEF)(X, MASK))
    gradcheck_in_all(model, X if name != "tnn" else X * (1j * X).exp())
    with pytest.raises(ValueError, match="tubes of 3 entries, but here they have 2"):
        model(X[:, :2], MASK[:2])


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
def test_a_learned_threshold_starts_as_the_nuclear_norm_and_its_gradient_is_safe(phase):
    term = LearnedNuclearNorm(0.2, mode=1)
    torch.testing.assert_close(term.prox(X * phase), NuclearNorm(0.2, mode=1).prox(X * phase))
    gradcheck_in_all(tc.solvers.ADMM([term], **BRIEF), X * phase)
    for x in (torch.zeros(1, 4, 4), torch.eye(4)[None], torch.ones(1, 4, 4)):
        gradients = torch.autograd.grad(term.prox(x.requires_grad_()).sum(), [x, term.curve])
        assert all(gradient.isfinite().all() for gradient in gradients)


class Spy(L1):
    def __init__(self, name, calls):
        super().__init__(0.01)
        self.name, self.calls = name, calls

    def prox(self, x, step=1.0, data=None):
        self.calls.append(self.name)
        return super().prox(x, step, data)


@pytest.mark.parametrize(
    "build",
    [
        lambda priors, **options: tc.solvers.ADMM([priors], **options),
        lambda priors, **options: tc.solvers.PrimalDual([priors], **options),
        lambda priors, **options: tc.solvers.DoubleProximalGradient(priors, inner_steps=1, **options),
    ],
)
def test_each_iteration_may_have_its_own_prior(build):
    calls = []
    build([Spy(name, calls) for name in "abc"], max_iter=4, tol=0)(X, MASK)
    assert "".join(calls) == "abcc"


@pytest.mark.parametrize("options", [{}, {"axes": 1, "channels": 2}, {"axes": 3}, {"low_rank": 0.1, "learn": "all"}])
def test_unrolled_passes_gradcheck(options):
    gradcheck_in_all(tc.get_model("unrolled", width=4, max_iter=2, **options), X)


def test_unrolled_takes_a_users_own_prior():
    constant = nn.Conv2d(3, 3, 1)
    nn.init.zeros_(constant.weight), nn.init.ones_(constant.bias)
    model = tc.get_model("unrolled", layout="CHW", prior=[nn.Identity(), constant])
    result = model.solve(X, MASK)
    assert result.iterations == 2
    torch.testing.assert_close(result.value[0][~MASK], X[0][MASK].max().expand(int((~MASK).sum())))


@pytest.mark.parametrize("grey", [False, True])
@pytest.mark.parametrize(("weights", "kind"), [("photos", "entries"), ("photos", "text"), ("scattered", "entries")])
def test_the_shipped_network_beats_smooth_on_a_picture_it_never_saw(weights, kind, grey):
    x = crop(96, 16, 64)[:, :95].mean(0) if grey else crop(96, 16, 64)[:, :, :95].permute(1, 2, 0)
    mask = tc.data.damage.MASKS[kind](x.shape)
    network, plain = tc.complete(x, mask, method="unrolled", weights=weights), tc.complete(x, mask, method="smooth")
    assert psnr(network, x) > psnr(plain, x) + 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "photo"}, "Did you mean 'photos'"),
        ({"weights": "photos", "width": 8}, "fix the prior"),
        ({"axes": 4}, "axes must be"),
        ({"prior": [nn.Identity()] * 2, "max_iter": 3}, "2 modules for 3 stages"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tc.get_model("unrolled", **options)


@pytest.mark.parametrize("kind", ["picture", "tensor", "table"])
def test_what_auto_chose_completes_a_batch_with_gradients_and_can_be_stored(kind, tmp_path):
    hours = torch.arange(150.0)[:, None]
    batch = {
        "picture": lambda i: crop(32, 30 + 10 * i),
        "tensor": lambda i: tucker((9, 10, 11), 2, seed=i),
        "table": lambda i: (hours / 2 + i + torch.arange(3)).sin() * torch.tensor([1, 1e3, 1e-3]),
    }[kind]
    x = torch.stack([batch(i) for i in range(2)])
    mask = covering(x.shape[1:], 0.7)
    first = tc.solve(x[0], mask, **({} if kind == "picture" else {"effort": "fast", "gradient": "fixed_fit"}))
    result = first.model(x.requires_grad_(), mask)
    errors = ((result - x) / x.std(1, keepdim=True))[:, ~mask].detach()
    assert errors.square().mean().sqrt() < 0.3
    assert float((result[0] - x[0]).detach().norm()) < 1.3 * float((first.value - x[0]).detach().norm()) + 1e-3
    assert torch.autograd.grad(result[:, ~mask].sum(), x)[0][:, mask].abs().mean() > 0
    tc.save(first.model, tmp_path / "chosen.pt")
    torch.testing.assert_close(tc.load(tmp_path / "chosen.pt")(x, mask), result)
    with pytest.raises(FileExistsError):
        tc.save(first.model, tmp_path / "chosen.pt")
