"""A scikit-learn transformer that fills the gaps of a table."""

from typing import Any

import numpy as np
import torch

from torchtc import checks

checks.optional("sklearn", "sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

from torchtc.core.layout import Layout  # noqa: E402
from torchtc.core.observation import Observation  # noqa: E402
from torchtc.models.statistical.independent import Gaussian  # noqa: E402

__all__ = ["Imputer"]


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills each row from its own readings, by the means and the covariance of the columns that ``fit`` saw.

    Rows are independent, so nothing leaks between them, and their order is not used. A column with no reading in
    ``fit`` is filled with 0.

    Args:
        missing_values: The number that marks a gap. NaN always does.

    Example:
        >>> rows = [[k, 2 * k] for k in range(40)]
        >>> Imputer().fit(rows).transform([[np.nan, 30]]).round()
        array([[15., 30.]])
    """

    def __init__(self, missing_values: float = np.nan):
        self.missing_values = missing_values

    def fit(self, X: Any, y: Any = None) -> "Imputer":
        """Learn from a table, which may have gaps."""
        values = torch.tensor(self._checked(X, reset=True), dtype=torch.float64)[None]
        model = Gaussian.of(Observation.of(values, None, Layout("XV", tuple(values.shape[1:]))))
        self.mean_, self.scale_, self.precision_ = (part.numpy() for part in model)
        return self

    def transform(self, X: Any) -> Any:
        """The table with its gaps filled."""
        check_is_fitted(self)
        values = self._checked(X, reset=False)
        model = Gaussian(*map(torch.tensor, (self.mean_, self.scale_, self.precision_)))
        filled = model.fill(torch.tensor(values, dtype=torch.float64)).numpy()
        return np.where(np.isnan(values), filled.astype(values.dtype), values)

    def _checked(self, X: Any, *, reset: bool) -> Any:
        values = validate_data(
            self, X, reset=reset, dtype=[np.float64, np.float32], order="C", ensure_all_finite="allow-nan"
        )
        return np.where(values == self.missing_values, np.nan, values)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.transformer_tags.preserves_dtype = True, ["float64", "float32"]
        return tags
