"""Whatever a user gets wrong is a ValueError that names it."""

import inspect
import pickle

import numpy as np
import pytest
import torch

import torchtc as tc
from tests.samples import MODELS, covering, smooth
from torchtc import checks

X, MASK = smooth(1, 8, 8, 3), covering((1, 8, 8, 3))
NEVER_RIGHT = (object(), "many", {"a": 1}, [["a"]], 1j)
#: For each option of a model, a right value and a wrong one that looks like it.
VALUES = {
    **dict.fromkeys(
        ("tv_weight", "fit_weight", "left_weight", "right_weight", "core_weight", "sparse_weight", "outlier_weight"),
        (0.5, -0.5),
    ),
    **dict.fromkeys(("left_gamma", "right_gamma", "gamma", "proximal", "penalty", "smoothing"), (2.5, -2.5)),
    **dict.fromkeys(("radius", "threshold", "step_size", "shrinkage", "low_rank", "precision", "mixture"), (0.5, -0.5)),
    **dict.fromkeys(("rank_weights", "tv_weights", "mode_weights", "spacing"), ([1, 2, 0.5], [1, 2])),
    **dict.fromkeys(("smoothing_passes", "rank", "max_rank", "rounds", "inner_steps", "width", "channels"), (3, 0)),
    **dict.fromkeys(("fitted_rows", "group_size", "window"), (8, -8)),
    **dict.fromkeys(("uncertainty", "rules", "adaptive", "isotropic", "augment"), (False, "no")),
    "acceleration": ("rre", "fast"),
    "alpha": (0.3, 1.3),
    "architecture": ("low_rank_plus_sparse", "unet"),
    "axes": (2, 4),
    "components": ([1, 2], [0]),
    "coords": ({0: [0, 1, 2, 4, 5, 6, 7, 9]}, {0: [0, 1]}),
    "direction_weights": ([1, 1, 0.5, 0.5], [1, 1]),
    "effort": ("fast", "slow"),
    "growth": (1.5, 0.5),
    "lags": ([1, 2], [0]),
    "loss": ("absolute", "huber"),
    "mode": (1, 3),
    "pace": ({"stride": 2}, {"strides": 2}),
    "patch_size": ([2, 2, 3], [2, 2]),
    "places": (None, (0, 0)),
    "prior": (torch.nn.Tanh(), [torch.nn.Tanh()] * 2),
    "pstnn.rank": (2, -1),
    "rank_ratio": (0.1, 2.5),
    "ranks": ([2, 2, 2], [2, 2]),
    "reach": (0.5, 4),
    "sdr": (20, float("nan")),
    "smoothness": (0.5, -0.5),
    "start": ("smooth", "zero"),
    "transform": ("dct", "haar"),
    "weights": (None, "faces"),
}
NEEDS = {option: {"noise": "gaussian"} for option in ("fit_weight", "outlier_weight")}
PACKAGES = (tc.regularizers, tc.constraints, tc.solvers, tc.operators, tc.functional, tc.metrics, tc.data, tc.io)


def test_every_option_of_every_model_refuses_a_wrong_type():
    for name, model in MODELS.items():
        for option in model.options():
            given = {"noise": "gaussian"} if option in ("sigma", "delta_ratio") else {}
            for value in NEVER_RIGHT:
                with pytest.raises(ValueError, match=option):
                    tc.get_model(name, **given, **{option: value})


def own_options(name):
    return sorted(set(MODELS[name].options()) - set(tc.models.Variational.options()))


@pytest.mark.parametrize(("name", "option"), [(name, option) for name in MODELS for option in own_options(name)])
def test_an_option_of_a_model_takes_a_right_value_and_names_itself_for_a_wrong_one(name, option):
    right, wrong = VALUES.get(f"{name}.{option}") or VALUES[option]

    def completed(value):
        model = tc.get_model(name, max_iter=1, tol=0, **{**NEEDS.get(option, {}), option: value})
        return model(X, MASK)

    assert completed(right).isfinite().all()
    # A term calls its own weight just that.
    with pytest.raises(ValueError, match=option.split("_")[-1].removesuffix("s")):
        completed(wrong)


def test_every_public_argument_with_a_type_refuses_an_object():
    publics = [tc.solve, tc.load, tc.save, *(getattr(own, name) for own in PACKAGES for name in own.__all__)]
    plain = (tc.regularizers.Split, tc.data.Damage, tc.io.Document, tc.operators.LinearOperator)
    tried = 0
    for public in (public for public in publics if public not in plain):
        for name, argument in inspect.signature(public).parameters.items():
            hint = str(argument.annotation)
            if argument.kind != argument.VAR_KEYWORD and any(kind in hint for kind in ("int", "float", "bool")):
                with pytest.raises(ValueError, match=f"^{name} must be"):
                    public(**{name: object()})
                tried += 1
    assert tried > 100


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tc.complete(X[0], method="nonlocal", patch_size=40), r"patch_size must be a list \(each entry a who"),
        (lambda: tc.complete(X[0], method="lratm", mode_weights=2), "mode_weights must be a list"),
        (lambda: tc.regularizers.TotalVariation(isotropic="no"), "isotropic must be True or False, not 'no'"),
        (lambda: tc.regularizers.NuclearNorm().prox(X.numpy()), "x must be a tensor"),
        (lambda: tc.regularizers.L1()(X.numpy()), "x must be a tensor"),
        (lambda: tc.operators.Downsample(2)(X.numpy()), "x must be a tensor"),
        (lambda: tc.functional.fold(X, 0, (1, 5, 5)), "cannot be folded"),
        (lambda: tc.functional.t_identity(3, -1), "tubes must be a whole number"),
        (lambda: tc.solvers.ADMM(tc.regularizers.L1()), "terms must be a list"),
        (lambda: tc.solvers.DoubleProximalGradient(tc.regularizers.L1(), operator=X), "operator must be"),
        (lambda: tc.operators.Gradient([0, 1], [1.0]), "a scale for each"),
        (lambda: tc.operators.FourierSampling(modes=(2, -1))(X), "each only once"),
        (lambda: tc.operators.FourierSampling(modes=()).adjoint(X), "one axis or more"),
        (lambda: tc.operators.Blur(torch.ones(3, 3), (0, 0))(X), "each only once"),
        (lambda: tc.operators.Blur(torch.ones(3) * 1j), "kernel must be real"),
        (lambda: tc.regularizers.FourierSparsity(modes=(0, 0), window=4).prox(X), "each only once"),
        (lambda: tc.get_model("tv").compile(backend="absent"), "options of torch.compile"),
        (lambda: tc.get_model("tv").compile(absent=True), "options of torch.compile"),
        (lambda: tc.get_model("tv")(X, init=X.numpy()), "takes tensors"),
        (lambda: tc.functional.t_inverse(torch.zeros(1, 2, 2, 4)), "has no inverse"),
        (lambda: tc.data.entry_mask((-3, 2)), "shape must be"),
        (lambda: tc.complete("photo.png"), "call tc.io.read"),
        (lambda: tc.complete(X[0], out=X[0].clone()), "needs a budget"),
        (lambda: tc.complete(X[0], memory="1GB", out="filled.npy"), "out must be another array"),
        (lambda: tc.metrics.psnr(X, X, axis=4), "Axis 4 does not exist"),
    ],
)
def test_the_message_says_what_is_wanted(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_error_is_also_of_the_built_in_kind(folder):
    tc.io.write("x.npy", X)
    for kind, call in (
        (TypeError, lambda: tc.complete(["a", "b"])),
        (FileNotFoundError, lambda: tc.io.read("absent.npy")),
        (FileNotFoundError, lambda: tc.load("absent.pt")),
        (FileExistsError, lambda: tc.io.write("x.npy", X)),
        (ImportError, lambda: checks.optional("absent", "io")),
    ):
        with pytest.raises(kind) as caught:
            call()
        assert isinstance(pickle.loads(pickle.dumps(caught.value)), ValueError)


def test_what_can_stand_in_for_a_type_passes():
    plain = tc.regularizers.TotalVariation(0.5, (0, 1), [1.0, 2.0], isotropic=False)(X)
    for modes in (range(2), np.arange(2), torch.arange(2), iter([0, 1])):
        assert tc.regularizers.TotalVariation(np.float32(0.5), modes, np.array([1, 2]), isotropic=0)(X) == plain
    assert torch.equal(tc.functional.dct(MASK.long(), 0), tc.functional.dct(MASK.float(), 0))
    terms = torch.nn.ModuleList([tc.regularizers.L1()])
    assert tc.solvers.ADMM(terms, [tc.constraints.Exact()], max_iter=1, tol=0)(X, MASK).shape == X.shape
    assert pickle.loads(pickle.dumps(tc.functional.svt)) is tc.functional.svt


def test_a_files_warning_points_at_the_callers_line(folder):
    (folder / "x.csv").write_text("a,b\n1,2\n3,<4\n5,6\n7,8\n")
    with pytest.warns(UserWarning) as caught:
        tc.io.write("x.npy", tc.io.read("x.csv"))
    assert [warning.filename for warning in caught] == [__file__] * 2
