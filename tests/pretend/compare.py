"""Holding a computation on the device against the same on the CPU."""

import torch


def assert_same_with_gradients(build, call, x, device, tolerance=1e-3):
    """``call(module, x)`` gives the CPU's result on the device, and its gradients in ``x`` and the parameters."""
    outcomes = []
    for place in (torch.device("cpu"), device):
        torch.manual_seed(0)
        module, given = build().to(place), x.to(place).detach().requires_grad_()
        result = call(module, given)
        probe = torch.randn(result.shape, dtype=result.dtype).to(place)
        inputs = [given, *(parameter for parameter in module.parameters() if parameter.requires_grad)]
        gradients = torch.autograd.grad((result * probe).real.sum(), inputs, materialize_grads=True)
        assert {t.device for t in (result, *gradients)} == {place}
        outcomes.append([t.detach().cpu() for t in (result, *gradients)])
    (expected, *expected_gradients), (result, *gradients) = outcomes
    assert (result - expected).norm() <= tolerance / 10 * expected.norm()
    size = sum(gradient.norm() for gradient in expected_gradients)
    assert size > 0
    assert all((a - b).norm() <= tolerance * size for a, b in zip(gradients, expected_gradients, strict=True))
