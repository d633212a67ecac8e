"""Any model as a BoTorch model. Needs the `botorch` extra."""

from ..models.surrogate import Surrogate
from ..support.reporting import import_extra

import_extra("botorch", "botorch")
from .model import SurrogateModel  # noqa: E402

__all__ = ["as_botorch"]


def as_botorch(model: Surrogate) -> SurrogateModel:
    """Wrap a model for BoTorch's acquisition functions; it stays available as `.surrogate`."""
    if not isinstance(model, Surrogate):
        raise ValueError(f"model must be a torch_gekpls model; got {type(model).__name__}")
    return SurrogateModel(model)
