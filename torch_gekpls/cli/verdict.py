"""How good a fitted model is, in a few lines."""

import pandas as pd
import torch
from torch import Tensor

from ..models.surrogate import Surrogate, current
from ..problems import nrmse, relative_error

_Z95 = 1.96


def error_lines(
    model: Surrogate, X: pd.DataFrame | None = None, y: pd.DataFrame | None = None
) -> list[str]:
    """On held-out runs, if there are any."""
    layout = current(model).runs.layout
    names = layout.output_labels()
    if X is None or y is None:
        if not layout.is_field:
            return []
        mean, variance, error = model.leave_one_out(noise=True)
        return _of_field("cross-validated", names, (mean + error).T, mean.T, variance.T)
    predicted, actual = model.predict(X).reshape(len(X), -1).T, torch.tensor(y.to_numpy()).T
    if layout.is_field:
        variance = model.predict_variance(X, noise=True).T
        return _of_field("held-out", names, actual, predicted, variance)
    errors = zip(names, nrmse(predicted, actual), relative_error(predicted, actual), strict=True)
    return [
        f"held-out error of {name}: NRMSE {scaled:.4g}, relative error {relative:.4g}"
        for name, scaled, relative in errors
    ]


def _of_field(
    kind: str, names: tuple[str, ...], actual: Tensor, predicted: Tensor, variance: Tensor
) -> list[str]:
    """Arrays are (k, n), with NaN for a run that was not held out."""
    squares, spread = (
        (predicted - actual).square(),
        (actual - actual.nanmean(1, keepdim=True)).square(),
    )
    errors = (squares.nanmean(1) / spread.nanmean(1)).sqrt()
    errors = errors.where(spread.nanmean(1).sqrt() > 1e-12 * actual.abs().nanmean(1), 0.0)
    if not squares.isfinite().any():
        return []
    covered = (squares <= _Z95**2 * variance).sum() / squares.isfinite().sum()
    worst = errors.nan_to_num(0.0).topk(3)
    named = ", ".join(f"{names[i]} {error:.3g}" for error, i in zip(*worst, strict=True))
    return [
        f"{kind} error of {len(names)} outputs: median NRMSE {errors.nanmedian():.3g}",
        f"the worst: {named}",
        f"95% intervals cover {covered:.0%} of the {kind} values",
    ]
