"""All that fitting decides, as one frozen record with the trials on a leading axis."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from ..data.lens import Lens
from ..data.scaling import Scaling
from ..kernels.profiles import Profile
from ..kernels.trends import Trend
from ..solvers.process import Process
from .discrepancy import Discrepancy
from .objective import Family
from .parameters import Parameters

# The entries that format 1 lacks, and the values at which they have no effect.
NEUTRAL = {
    "noise_calibration": 1.0,
    "trust": 1.0,
    "lens.log_floors": 0.0,
    "lens.gains": 1.0,
    "discrepancy.variance": 0.0,
    "discrepancy.precision": 1.0,
}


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
    noise_calibration: Tensor  # (B,): the factor on the learned noise of a new value
    trust: Tensor  # (B,): how far the fitted gradients agree with the given ones, from 0 to 1
    fitted: Tensor  # ()
    choices: Choices = field(default_factory=Choices)
    lens: Lens = field(default_factory=Lens)
    discrepancy: Discrepancy = field(default_factory=Discrepancy)

    def family(self) -> Family:
        mixing = None if self.weights is None else self.weights.square()
        learned = self.learned if self.learned.any() else None
        return Family(
            mixing,
            Profile.of(self.matern),
            Trend.at(self.levels),
            learned,
            self.discrepancy.terms(),
        )

    def process(self) -> Process:
        return self.family().process(self.parameters)

    def inputs(self, X: Tensor) -> Tensor:
        """The user's points in the solver's coordinates."""
        return self.scaling.inputs(self.lens.inputs(X))

    def relative_length_scales(self) -> Tensor:
        """As shares of each input's range, (B, d)."""
        precision, rotation = self.process().precision[:, None], self.scaling.rotation
        return (precision if rotation is None else precision @ rotation.square().mT).rsqrt()[:, 0]

    def choosing(self, **choices: Tensor) -> Fit:
        return replace(self, choices=replace(self.choices, **choices))
