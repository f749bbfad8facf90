"""Checks of the Triton kernel. Each needs its own process, since Triton's interpreter is chosen at import."""

import sys
from itertools import product

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchtc.functional import products, svt
from torchtc.functional.kernels import inverse_root

# The most shared memory for one program on an RTX 3090, whose architecture is like that of sm_80, and on an H100.
SHARED_BYTES = {80: 99 * 1024, 90: 227 * 1024}


def interpret():
    """The SVT through the kernel, against the plain form in value and in both gradients."""
    torch.manual_seed(0)
    launches, launch, usual = [], inverse_root.inverse_root, products.SCHEDULES[torch.float32]
    inverse_root.inverse_root = lambda *given: launches.append(1) or launch(*given)
    for dtype, (rows, method) in product(
        (torch.float32, torch.complex64), ((3, "products_twice"), (64, "products"), (65, "products"))
    ):
        # The interpreter is slow, and a complex product is four real ones. A higher floor halves their number.
        products.SCHEDULES[torch.float32] = products.Schedule.down_to(0.1) if dtype.is_complex else usual
        a = torch.randn(2, rows, 70, dtype=dtype, requires_grad=True)
        threshold, direction, results = torch.tensor([8.0, 1e-4], requires_grad=True), torch.randn_like(a), []
        launches.clear()
        for kernel in (None, inverse_root):
            products.on_gpu = lambda module, x, kernel=kernel: kernel
            result = svt(a, threshold, method=method)
            results.append((result, *torch.autograd.grad(result, (a, threshold), direction)))
        assert len(launches) == {3: 5, 65: 0}.get(rows, 2)
        torch.testing.assert_close(*results, atol=2e-4, rtol=1e-3)


def compile_for(capability):
    """The smallest and the largest tiles, in the plainest and in the fullest variant."""
    names = inverse_root.kernel.arg_names
    for rows, full in product((3, 64), (False, True)):
        constants = inverse_root.settings(rows, is_complex=full, has_tangent=full)
        options = {"num_warps": constants.pop("num_warps")}
        constants |= zip(names[names.index("FLOOR") :], products.SCHEDULES[torch.float32].constants(), strict=False)
        signature = {name: "constexpr" if name in constants else "i32" if name == "rows" else "*fp32" for name in names}
        source = ASTSource(inverse_root.kernel, signature, constants)
        binary = triton.compile(source, target=GPUTarget("cuda", capability, 32), options=options)
        assert binary.asm["cubin"]
        assert binary.metadata.shared <= SHARED_BYTES[capability]


if __name__ == "__main__":
    for capability in sys.argv[1:]:
        compile_for(int(capability))
    if not sys.argv[1:]:
        interpret()
