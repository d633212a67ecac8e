"""All that fitting decides, as one frozen record with the trials on a leading axis."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.input_transform import InputTransform
from ..data.observations import Observations, observe
from ..data.runs import Runs
from ..data.scaling import Scaling
from ..kernels.network import Network
from ..kernels.profiles import MATERN, Profile
from ..kernels.terms import Term
from ..kernels.trends import Trend
from ..solvers.process import PosteriorMean, Process
from ..support.tensors import plain_tensors
from .coupling import Coupling
from .extrapolation import Extrapolation
from .family import Family
from .parameters import Parameters

# All else in a fit is taken to matter to the solver, so a new entry cannot leave it stale.
AFTER_THE_SOLVE = {"calibration", "noise_calibration", "trust", "coefficients", "fitted"}
AFTER_THE_SOLVE |= {"extrapolation.doubt", "extrapolation.sign_margin"}
# The entries that older releases lack: the format that added each, and the value at which it has
# no effect.
ADDED_ENTRIES = {
    "noise_calibration": (2, 1.0),
    "trust": (2, 1.0),
    "input_transform.floors": (2, 0.0),
    "input_transform.gains": (2, 1.0),
    "discrepancy.variance": (2, 0.0),
    "discrepancy.precision": (2, 1.0),
    "input_transform.powers": (4, 0.0),
    "gaussian_rate": (4, 1.0),
    "slope_nugget": (4, 0.0),
    "resolution": (5, 0.0),
    "extrapolation.doubt": (6, 0.0),
    "extrapolation.sign_margin": (6, 0.0),
    **{f"network.{name}": (4, 0.0) for name in vars(Network())},
}


@dataclass(frozen=True)
class Discrepancy:
    """A Matérn process δ. The function is `f + δ`, and the observed gradients are those of f.

    Both fields are None in a model that cannot have one.
    """

    variance: Any = None  # (B,), over the variance of f
    precision: Any = None  # (B, d), in the coordinates of f

    @staticmethod
    def zero(points: Tensor) -> Discrepancy:
        return Discrepancy(torch.zeros_like(points[:, 0, 0]), torch.ones_like(points[:, 0]))

    def terms(self) -> tuple[Term, ...]:
        if self.variance is None or not self.variance.any():
            return ()
        return (Term(MATERN, self.precision, self.variance),)


class WithNetwork(NamedTuple):
    left: PosteriorMean
    network: Network

    def values(self, x: Tensor) -> Tensor:
        return self.left.values(x) + self.network.values(x)

    def gradients(self, x: Tensor) -> Tensor:
        return self.left.gradients(x) + self.network.gradients(x)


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
    matern_share: Tensor  # (B,), as in `Profile`
    levels: Tensor  # (B,) of the trend
    learned: Tensor  # (B, 3): which noises
    parameters: Parameters
    coefficients: Tensor  # (B, p) of the trend, for GPyTorch's prior; a solver finds its own
    calibration: Tensor  # (B,): the factor on the kriging variance
    noise_calibration: Tensor  # (B,): the factor on the learned noise of a new value
    trust: Tensor  # (B,): how far the fitted gradients agree with the given ones, from 0 to 1
    fitted: Tensor  # ()
    choices: Choices = field(default_factory=Choices)
    gaussian_rate: Any = None  # (B,); None in a model whose kernel is no mix
    slope_nugget: Any = None  # (B,), over the variance: the round-off that a rotation spreads
    # (B,): a change in the scaled predictions too small to iterate for. At zero or None, none is.
    resolution: Any = None
    input_transform: InputTransform = field(default_factory=InputTransform)
    discrepancy: Discrepancy = field(default_factory=Discrepancy)
    network: Network = field(default_factory=Network)
    coupling: Coupling = field(default_factory=Coupling)
    extrapolation: Extrapolation = field(default_factory=Extrapolation)

    def family(self) -> Family:
        return self._family

    @cached_property
    @plain_tensors()
    def _family(self) -> Family:
        """Made once, since each of its questions is a wait for the device."""
        mixing = None if self.weights is None else self.weights.square()
        learned = self.learned if self.learned.any() else None
        return Family(
            mixing,
            Profile.of(self.matern_share, self.gaussian_rate),
            Trend.at(self.levels),
            learned,
            self.discrepancy.terms(),
            None if self.slope_nugget is None or not self.slope_nugget.any() else self.slope_nugget,
        )

    def process(self) -> Process:
        return self.family().process(self.parameters)

    def inputs(self, X: Tensor) -> Tensor:
        """The user's points in the solver's coordinates."""
        return self.scaling.inputs(self.input_transform.inputs(X))

    def observed(self, runs: Runs) -> Observations:
        """What the network leaves of transformed runs, with all their derivatives."""
        observations, network = observe(runs, self.scaling), self.network
        if not network.is_used:
            return observations
        return observations.less(observations.sites.rows_of(network.values, network.gradients))

    def with_network(self, left: PosteriorMean) -> PosteriorMean | WithNetwork:
        """The whole mean, from that of what the network leaves."""
        return WithNetwork(left, self.network) if self.network.is_used else left

    def relative_length_scales(self) -> Tensor:
        """As shares of each input's range, (B, d)."""
        precision, rotation = self.process().precision[:, None], self.scaling.rotation
        return (precision if rotation is None else precision @ rotation.square().mT).rsqrt()[:, 0]

    def choosing(self, **choices: Tensor | None) -> Fit:
        return replace(self, choices=replace(self.choices, **choices))
