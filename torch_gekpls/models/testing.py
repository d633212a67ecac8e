"""A model's predictions at runs that it has not seen, beside their results."""

from ..support.checks import ArrayLike, as_tensor
from .posterior import HeldOut
from .surrogate import Surrogate


def tested_on(model: Surrogate, X: ArrayLike = None, y: ArrayLike = None) -> HeldOut:
    """Without X and y, on its own runs, each left out in turn. The variance is a new run's."""
    if (X is None) != (y is None):
        raise ValueError("X and y must be given together")
    if X is None:
        return model.leave_one_out(noise=True)
    mean, values = model.predict(X), as_tensor("y", y)
    if values.numel() != mean.numel():
        raise ValueError(f"y has shape {tuple(values.shape)}; expected {tuple(mean.shape)}")
    variance = model.predict_variance(X, noise=True)
    return HeldOut(mean, variance, values.to(mean).reshape(mean.shape) - mean)
