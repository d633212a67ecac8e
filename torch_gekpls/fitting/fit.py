"""All that fitting decides, as one frozen record with the trials on a leading axis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..data.scaling import Scaling
from ..kernels.profiles import Profile
from ..kernels.trends import Trend
from ..solvers.process import Process
from .objective import Family
from .parameters import Parameters


@dataclass(frozen=True)
class Choices:
    """Tensors, or None in a model without the part. Each is also the model's own attribute."""

    extra_points: Any = None  # (B,)
    n_components: Any = None  # (B,)
    step: Any = None  # (B,)
    wild_gradients: Any = None  # (B,): how many were set aside
    runs_at_choice: Any = None  # (): how many there were when `gk.fit` last chose anew
    inducing_points: Any = None  # (B, M, d), in scaled units
    runs_elsewhere: Any = None  # (): those in Dask arrays, beyond the model's sample


@dataclass(frozen=True)
class Fit:
    scaling: Scaling
    weights: Tensor | None  # (B, d, h) from PLS; None for a θ for each input
    matern: Tensor  # (B,)
    levels: Tensor  # (B,) of the trend
    learned: Tensor  # (B, 3): which noises
    parameters: Parameters
    coefficients: Tensor  # (B, p) of the trend, for GPyTorch's prior; a solver finds its own
    calibration: Tensor  # (B,): the factor on the kriging variance
    fitted: Tensor  # ()
    choices: Choices

    def family(self) -> Family:
        mixing = None if self.weights is None else self.weights.square()
        learned = self.learned if self.learned.any() else None
        return Family(mixing, Profile.of(self.matern), Trend.at(self.levels), learned)

    def process(self) -> Process:
        return self.family().process(self.parameters)

    def choosing(self, **choices: Tensor) -> Fit:
        return replace(self, choices=replace(self.choices, **choices))
