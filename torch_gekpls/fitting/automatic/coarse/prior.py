"""What is believed of a coarse model before the fine runs are seen.

It is most likely a model of the same quantity, so that ρ is near one in the user's units. If the
runs rule that out, as other units would, they alone decide.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ....data.scaling import Scaling
from ....data.warping import Warp
from ....state.coupling import Coupling
from ...likelihood.posterior_mode import Named
from ...likelihood.priors import EVIDENCE

_WEIGHT_SPREAD = 0.3  # of ρ about one; a coarse mesh is seldom off by more than that
_PLAUSIBLE_DEVIATIONS = 2.5
# The correction's deviation over the coarse model's, before the allowance for few runs widens it
# sixfold; and the logarithm of its precision, which lets it turn once or twice in a range.
_CORRECTION_SHARE, _CORRECTION_SIZE = 0.05, 2.5


@dataclass(frozen=True)
class Belief:
    """After the runs, (B,) each."""

    weight: Tensor  # ρ
    is_same_quantity: Tensor  # whether they support the prior, against a ρ of zero
    head_start: Tensor  # the evidence that a ρ near one is given, which decides a tie


def weight_of_one(coupling: Coupling, scaling: Scaling, coarse: Tensor, y: Tensor) -> Tensor:
    """(B,): the ρ at which the fine values change as much as the coarse ones."""
    fine_slopes = Warp(scaling.warp).slope(replace(scaling, warp=None).values(y)) / scaling.spread
    coarse_slopes = replace(coupling, weight=torch.ones_like(coupling.weight)).slopes(coarse)
    return (fine_slopes / coarse_slopes).log().mean(1).exp()


def belief(estimate: Tensor, variance: Tensor, one: Tensor) -> Belief:
    """From the likelihood's estimate of ρ, its variance, and the prior's centre."""
    prior_variance = (_WEIGHT_SPREAD * one).square()
    total = variance + prior_variance
    surprise = (estimate - one).square() / total
    is_plausible = surprise < _PLAUSIBLE_DEVIATIONS**2
    posterior_mean = one + (estimate - one) * prior_variance / total
    log_bayes_factor = (estimate.square() / variance - surprise + (variance / total).log()) / 2
    return Belief(
        weight=posterior_mean.where(is_plausible, estimate),
        is_same_quantity=is_plausible & (log_bayes_factor > EVIDENCE),
        head_start=(-(estimate - one).square() / prior_variance / 2).exp(),
    )


def with_usual_correction(parameters: Named, weight: Tensor, is_unseen: Tensor) -> Named:
    """In the trials whose trend and ρ meet every run, and so leave nothing of the correction."""
    variance = (_CORRECTION_SHARE * weight).square().log()
    is_unseen = (is_unseen & variance.isfinite())[:, None]
    return parameters | {
        "variance": variance[:, None].where(is_unseen, parameters["variance"]),
        "size": parameters["size"].masked_fill(is_unseen, _CORRECTION_SIZE),
    }
