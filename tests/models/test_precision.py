"""A program that allows TF32 gets the same results and gradients, and keeps its settings."""

import itertools
import threading

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchtc as tc
from tests.models.test_pytorch import build
from tests.samples import covering, smooth
from torchtc.functional import precision
from torchtc.functional.precision import full_precision

X, MASK = smooth(2, 3, 8, 7) + 0.02 * torch.arange(7).cos(), covering((3, 8, 7))
B = torch.backends
PRODUCTS = ("mm", "bmm", "baddbmm", "addmm", "mv")
SETTINGS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow": lambda: setattr(B.cuda.matmul, "allow_tf32", True),
    "forbid": lambda: setattr(B.cuda.matmul, "allow_tf32", False),
    "all tf32": lambda: setattr(B, "fp32_precision", "tf32"),
    "all ieee": lambda: setattr(B, "fp32_precision", "ieee"),
    "cuda tf32": lambda: setattr(B.cuda.matmul, "fp32_precision", "tf32"),
    "cpu bf16": lambda: setattr(B.mkldnn.matmul, "fp32_precision", "bf16"),
}


def reset():
    torch.set_float32_matmul_precision("highest")
    B.fp32_precision = B.cuda.matmul.fp32_precision = B.mkldnn.matmul.fp32_precision = "none"


@pytest.fixture(autouse=True)
def _restored():
    yield
    reset()


class TF32(TorchDispatchMode):
    """Rounds the factors of a product to ten bits whenever the program allows that."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in PRODUCTS and B.cuda.matmul.fp32_precision == "tf32":
            args = (*args[:-2], *map(rounded, args[-2:]))
        return function(*args, **kwargs or {})


def rounded(t):
    if t.dtype == torch.complex64:
        return torch.complex(rounded(t.real), rounded(t.imag))
    if t.dtype != torch.float32:
        return t
    return ((t.resolve_neg().contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


def with_gradient(function, x=X):
    x = x.clone().requires_grad_()
    result = function(x)
    return result.detach(), torch.autograd.grad(result.square().sum(), x)[0]


def assert_unchanged_by_tf32(compute, tolerance=1e-4):
    expected = compute()
    SETTINGS["allow"]()
    with TF32():
        found = compute()
    for a, b in zip(found, expected, strict=True):
        assert (a - b).norm() <= tolerance * b.norm()


def test_the_imitation_spoils_an_unguarded_product():
    with pytest.raises(AssertionError):
        assert_unchanged_by_tf32(lambda: with_gradient(lambda x: (x - 0.5) @ (x - 0.5).mT))


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {"svt": "products"}) for name in ("lrtv", "tnn")]
    + [("lrtv", {"svt": "products", "gradient": "checkpoint", "max_iter": 4}), ("tv", {"solver": "admm"})]
    + [(name, {}) for name in ("smooth", "tdpg", "tsvd_tv", "tctv", "pstnn")],
)
def test_results_and_gradients(name, options):
    model = build(name, **options)
    # Rounding in float32 alone moves a gradient through the products of the SVT by 0.1%.
    assert_unchanged_by_tf32(lambda: with_gradient(lambda x: model(x, MASK)), 5e-3 if "svt" in options else 3e-5)


@pytest.mark.parametrize("name", tc.list_models())
def test_no_model_leaves_a_product_to_autograd(name):
    SETTINGS["high"]()
    waiting, seen = [build(name)(X.clone().requires_grad_(), MASK).grad_fn], set()
    while waiting:
        seen.add(node := waiting.pop())
        waiting += [child for child, _ in node.next_functions if child is not None and child not in seen]
    products = [node for node in seen if node.name().lower().removesuffix("backward0") in PRODUCTS]
    saved = [getattr(node, name) for node in products for name in dir(node) if name.startswith("_saved_")]
    assert not any(getattr(t, "dtype", None) in (torch.float32, torch.complex64) for t in saved)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: tc.functional.dct(x, 1),
        lambda x: tc.functional.t_product(x[..., :3].permute(0, 3, 1, 2), x),
        lambda x: tc.functional.svt(x, 0.1, method="products"),
        lambda x: tc.regularizers.TubalNuclearNorm(transform="dct")(x),
        lambda x: tc.regularizers.TubalNuclearNorm(transform=tc.operators.LearnedTransform(8))(x),
        lambda x: tc.regularizers.LearnedNuclearNorm(0.1).prox(x),
    ],
)
def test_functions_and_terms_by_themselves(function):
    x = torch.randn(2, 3, 8, 8)
    assert_unchanged_by_tf32(lambda: with_gradient(function, x), 3e-5)


def test_higher_derivatives_and_transforms():
    def loss(x):
        return tc.functional.svt(x, 0.5, method="products").square().sum()

    x = torch.randn(2, 2, 3)
    assert_unchanged_by_tf32(lambda: with_gradient(torch.func.grad(loss), x), 1e-3)
    expected = torch.func.hessian(loss)(x), torch.vmap(torch.func.grad(loss))(x)
    reset()
    torch.testing.assert_close(
        (torch.func.hessian(loss)(x), torch.vmap(torch.func.grad(loss))(x)), expected, atol=1e-3, rtol=0
    )


def test_the_operator_of_a_compiled_graph_holds_the_switch():
    seen = []

    class Witness(torch.Tensor):
        def __matmul__(self, other):
            seen.append(torch.get_float32_matmul_precision())
            return X @ other

    SETTINGS["high"]()
    precision._kernel(X.as_subclass(Witness), X.mT)
    assert seen == ["highest"]
    torch.library.opcheck(torch.ops.torchtc.product.default, (X, X[0].mT))


@pytest.mark.parametrize("whole", [False, True])
def test_a_compiled_graph_holds_no_plain_product(whole):
    targets = set()

    def backend(graph, inputs):
        targets.update(str(node.target) for module in graph.modules() for node in module.graph.nodes)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    model = build("tv", max_iter=1)
    expected = with_gradient(lambda x: model(x, MASK))
    SETTINGS["high"]()
    if whole:
        model = torch.compile(model, fullgraph=True, backend=backend)
    else:
        model.compile(backend=backend)
    torch.testing.assert_close(with_gradient(lambda x: model(x, MASK)), expected)
    assert "torchtc.product" in targets
    assert not any("matmul" in target for target in targets)
    torch.compiler.reset()


def test_a_checkpoint_survives_a_change_of_the_setting():
    model = build("tv", max_iter=4, gradient="checkpoint")
    expected, x = with_gradient(lambda x: model(x, MASK))[1], X.clone().requires_grad_()
    SETTINGS["high"]()
    loss = model(x, MASK).square().sum()
    reset()
    torch.testing.assert_close(torch.autograd.grad(loss, x)[0], expected)


def readings():
    found = [B.fp32_precision, B.cuda.matmul.fp32_precision, B.mkldnn.matmul.fp32_precision]
    for read in (torch.get_float32_matmul_precision, lambda: B.cuda.matmul.allow_tf32):
        try:
            found.append(read())
        except RuntimeError:
            found.append("the settings contradict each other")
    return found


@pytest.mark.parametrize(("before", "after"), list(itertools.product(SETTINGS, ["forbid", "all ieee", "high"])))
def test_the_settings_behave_as_if_there_had_been_no_call(before, after):
    outcomes = []
    for calls in (0, 1):
        reset()
        SETTINGS[before]()
        for _ in range(calls):
            with full_precision(X), full_precision(X):
                assert not {"tf32", "bf16"} & set(readings()[1:3])
                assert readings()[3:] == ["highest", False]
        outcomes.append(readings())
        SETTINGS[after]()
        outcomes.append(readings())
    assert outcomes[:2] == outcomes[2:]


def test_a_thread_that_finishes_does_not_turn_tf32_on_under_another():
    entered, finish = threading.Event(), threading.Event()

    def first():
        with full_precision(X):
            entered.set()
            finish.wait()

    SETTINGS["high"]()
    thread = threading.Thread(target=first)
    thread.start()
    entered.wait()
    with full_precision(X):
        finish.set()
        thread.join()
        assert torch.get_float32_matmul_precision() == "highest"
    assert torch.get_float32_matmul_precision() == "high"
