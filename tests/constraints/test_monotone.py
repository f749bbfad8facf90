"""The other constraints are held to CVXPY together with the terms, in ``tests/regularizers/test_prox.py``."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression

from torchtc.constraints import Monotone


@given(st.integers(0, 999), st.integers(1, 200), st.booleans(), st.sampled_from([0, 0.1, 3]))
def test_monotone_is_scipys_isotonic_regression(seed, size, decreasing, slope):
    x = (np.random.default_rng(seed).normal(size=(2, size, 2)) + slope * np.arange(size)[:, None]).round(1) + 1e4
    term = Monotone(0, decreasing=decreasing)
    result = term.prox(torch.from_numpy(x))
    expected = np.apply_along_axis(lambda y: isotonic_regression(y, increasing=not decreasing).x, 1, x)
    np.testing.assert_allclose(result, expected, atol=1e-9, rtol=0)
    assert term(result).tolist() == [0, 0]
