"""A scikit-learn transformer that fills the gaps of a table."""

import numbers
import sys
from typing import Any

import numpy as np
import torch

from torchtc import checks

checks.optional("sklearn", "sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

from torchtc.core.layout import Layout  # noqa: E402
from torchtc.core.observation import Observation  # noqa: E402
from torchtc.models.statistical.conditioning import Mixtures  # noqa: E402
from torchtc.models.statistical.independent import RowModel, one_gaussian  # noqa: E402

__all__ = ["Imputer"]


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills each row from its own readings, by the distribution of the rows that ``fit`` saw.

    Rows are independent, so nothing leaks between them, and their order is not used. A column with no reading in
    ``fit`` is filled with 0.

    Args:
        missing_values: The number that marks a gap. NaN, ``None`` and ``pandas.NA`` always do.
        method: ``"gaussian"`` finds straight lines among the columns, and ``"mixture"`` groups and curves too.

    Example:
        >>> rows = [[k, 2 * k] for k in range(40)]
        >>> Imputer().fit(rows).transform([[np.nan, 30]]).round()
        array([[15., 30.]])
    """

    method = "gaussian"  # also for a pickle that names none

    def __init__(self, missing_values: Any = np.nan, *, method: str = "gaussian"):
        self.missing_values, self.method = missing_values, method

    def fit(self, X: Any, y: Any = None) -> "Imputer":
        """Learn from a table, which may have gaps."""
        values = torch.tensor(self._checked(X, reset=True), dtype=torch.float64)[None]
        mixture = checks.choice("method", self.method, ("gaussian", "mixture")) == "mixture"
        mean, unit, mixtures = RowModel.of(
            Observation.of(values, None, Layout("XV", tuple(values.shape[1:]))), mixture=mixture
        )
        self.mean_, self.scale_ = mean.numpy(), unit.numpy()
        self.precision_ = None if mixture else mixtures.precisions[0, 0].numpy()
        self.mixtures_: Any = (mixtures.sizes, *(part.numpy() for part in mixtures[1:])) if mixture else None
        return self

    def transform(self, X: Any) -> Any:
        """The table with its gaps filled."""
        check_is_fitted(self)
        values = self._checked(X, reset=False)
        if self.precision_ is None:
            mixtures = Mixtures(self.mixtures_[0], *map(torch.tensor, self.mixtures_[1:]))
        else:
            mixtures = one_gaussian(torch.tensor(self.precision_))
        model = RowModel(torch.tensor(self.mean_), torch.tensor(self.scale_), mixtures)
        filled = model.fill(torch.tensor(values, dtype=torch.float64)).numpy()
        return np.where(np.isnan(values), filled.astype(values.dtype), values)

    def _checked(self, X: Any, *, reset: bool) -> Any:
        pandas = sys.modules.get("pandas")
        if pandas is not None and isinstance(X, pandas.DataFrame):  # NumPy cannot convert its NA among objects
            X = X.where(X.notna(), np.nan) if any(dtype.kind == "O" for dtype in X.dtypes) else X
        elif pandas is not None and isinstance(X, list | np.ndarray) and np.asarray(X).dtype == object:
            X = np.where(pandas.isna(np.asarray(X)), np.nan, np.asarray(X))
        values = validate_data(
            self, X, reset=reset, dtype=[np.float64, np.float32], order="C", ensure_all_finite="allow-nan"
        )
        return (
            np.where(values == self.missing_values, np.nan, values)
            if isinstance(self.missing_values, numbers.Real)
            else values
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.transformer_tags.preserves_dtype = True, ["float64", "float32"]
        return tags
