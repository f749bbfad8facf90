import numpy as np
import pandas as pd
from sklearn.utils.estimator_checks import check_estimator

from torchtc.interop.sklearn import Imputer


def test_it_passes_the_estimator_checks():
    assert len(check_estimator(Imputer(), on_skip=None)) > 40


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
