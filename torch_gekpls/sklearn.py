"""`gk.fit` as a scikit-learn regressor. Needs the `sklearn` extra."""

from typing import Any, Self

import numpy as np
import pandas as pd

from . import fit
from .data.space.inference import text_columns
from .data.space.space import Space
from .support.checks import ArrayLike, column_names
from .support.reporting import import_extra

import_extra("sklearn", "sklearn")
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["GEKRegressor"]


class GEKRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The parameters are those of `gk.fit`, and the fitted model is `model_`."""

    def __init__(
        self,
        bounds: ArrayLike = None,
        *,
        seed: int = 0,
        network: bool | str = "auto",
        solver: str = "auto",
        inducing_points: int | None = None,
        memory_limit_gb: float | None = None,
    ) -> None:
        self.bounds, self.seed, self.network, self.solver = bounds, seed, network, solver
        self.inducing_points, self.memory_limit_gb = inducing_points, memory_limit_gb

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        dy: ArrayLike = None,
        noise: ArrayLike = None,
        gradient_noise: ArrayLike = None,
    ) -> Self:
        """`dy` is (n, d), or (n, k, d) for k outputs, with respect to X as it arrives here.

        A pipeline step that rescales X does not rescale `dy`. None is needed: the model scales.
        `noise` and `gradient_noise` are known variances, as for `gk.fit`.
        """
        inputs, outputs = column_names(X), column_names(y)
        if isinstance(self.bounds, Space) or text_columns(X):  # which the model checks itself
            validate_data(self, X, y, skip_check_array=True)
            y = check_array(y, ensure_2d=False, input_name="y")
        else:
            X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, dtype=np.float64)
            X = pd.DataFrame(X, columns=inputs) if inputs else X
        if outputs:
            y = pd.DataFrame(y, columns=outputs) if y.ndim > 1 else pd.Series(y, name=outputs[0])
        noises = {"noise": noise, "gradient_noise": gradient_noise}
        self.model_ = fit(X, y, dy, **noises, **self.get_params(deep=False))
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The mean; with `return_std`, also the standard deviation of the function."""
        X = self._checked(X)
        mean = self.model_.predict(X).numpy()
        return (mean, self.model_.predict_variance(X).sqrt().numpy()) if return_std else mean

    def predict_gradient(self, X: ArrayLike) -> np.ndarray:
        """The gradient of the mean, shaped as `dy`."""
        X = self._checked(X)
        return self.model_.predict_gradient(X).numpy()

    def _checked(self, X: ArrayLike) -> ArrayLike:
        check_is_fitted(self)
        if self.model_.space is not None:
            return X
        return validate_data(self, X, reset=False, dtype=np.float64)
