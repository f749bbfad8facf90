import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import check_estimator

from torchtc.interop.sklearn import Imputer


@pytest.mark.parametrize("method", ["gaussian", "mixture"])
def test_it_passes_the_estimator_checks(method):
    assert len(check_estimator(Imputer(method=method), on_skip=None)) > 40


def test_each_row_gets_the_conditional_mean_of_what_fit_saw():
    rng, units = np.random.default_rng(0), np.array([1, 1e3, 1e-3, 5])
    mixing = rng.normal(size=(4, 4)) * units
    x = rng.normal(size=(3000, 4)) @ mixing + 7 * units
    gappy = pd.DataFrame(np.where(rng.random(x.shape) < 0.2, np.nan, x), columns=list("abcd")).assign(e=3.0, f=np.nan)
    imputer = Imputer().set_output(transform="pandas").fit(gappy)
    rows = pd.DataFrame([[np.nan, x[0, 1], np.nan, x[0, 3], 50, np.nan], [np.nan] * 6], columns=gappy.columns)
    covariance, result = mixing.T @ mixing, imputer.transform(rows)
    expected = covariance[::2, 1::2] @ np.linalg.solve(covariance[1::2, 1::2], x[0, 1::2] - 7 * units[1::2])
    np.testing.assert_allclose(result.loc[0, ["a", "c"]] / units[::2], 7 + expected / units[::2], atol=0.1)
    np.testing.assert_allclose(result.loc[1] / [*units, 1, 1], [7, 7, 7, 7, 3, 0], atol=0.15)
    pd.testing.assert_frame_equal(imputer.transform(rows[:1]), result[:1])


def test_a_mixture_follows_a_curve_with_only_what_fit_learned():
    u = np.random.default_rng(0).uniform(-2, 2, 300)
    imputer = pickle.loads(pickle.dumps(Imputer(method="mixture").fit(np.c_[u, u**2])))
    rows = np.array([[-1.5, np.nan], [0.2, np.nan], [50, -50]])
    np.testing.assert_allclose(imputer.transform(rows)[:2, 1], [2.25, 0.04], atol=0.1)
    np.testing.assert_allclose(imputer.transform(rows[:1]), imputer.transform(rows)[:1])


@pytest.mark.parametrize("typed", [lambda f: f, lambda f: f.astype(object), lambda f: f.to_numpy()])
def test_the_gaps_may_be_pandas_own(typed):
    frame = pd.DataFrame({"a": pd.array([*range(20), None], "Int64"), "b": pd.array(2.0 * np.arange(21), "Float64")})
    assert Imputer(missing_values=pd.NA).fit_transform(typed(frame))[20, 0] == pytest.approx(20, abs=0.3)
