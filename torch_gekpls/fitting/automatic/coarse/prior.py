"""What is believed of a coarse model before the fine runs are seen.

It is most likely a model of the same quantity, so that ρ is near one in the user's units. But it
may lack some of the physics, or be in other units, so the prior on ρ is a mix of three normal laws.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ....data.scaling import Scaling
from ....data.warping import Warp
from ....state.coupling import Coupling
from ...likelihood.posterior_mode import Named

# The spreads of the first two laws about one. A coarse mesh is seldom off by more than the first.
_SPREADS = (0.3, 1.5)
_OTHER_UNITS = 10.0  # the third's, over what ρ seems to be, so that it says next to nothing
_WEIGHTS = (0.6, 0.3, 0.1)
# The correction's deviation over the coarse model's, before the allowance for few runs widens it
# sixfold; and the logarithm of its precision, which lets it turn once or twice in a range.
_CORRECTION_SHARE, CORRECTION_SIZE = 0.05, 2.5


def weight_of_one(coupling: Coupling, scaling: Scaling, coarse: Tensor, y: Tensor) -> Tensor:
    """(B,): the ρ at which the fine values change as much as the coarse ones."""
    fine_slopes = Warp(scaling.warp).slope(replace(scaling, warp=None).values(y)) / scaling.spread
    coarse_slopes = replace(coupling, weight=torch.ones_like(coupling.weight)).slopes(coarse)
    return (fine_slopes / coarse_slopes).log().nanmean(1).exp()


def believed_weight(estimate: Tensor, variance: Tensor, one: Tensor) -> Tensor:
    """The posterior mean of ρ, from its estimate, that one's variance and the prior's centre."""
    spreads = [one * spread for spread in _SPREADS] + [_OTHER_UNITS * estimate.abs().maximum(one)]
    priors, away = torch.stack(spreads, 1).square(), (estimate - one)[:, None]
    totals = priors + variance[:, None]
    logs = one.new_tensor(_WEIGHTS).log() - (away.square() / totals + totals.log()) / 2
    return one + (logs.softmax(1) * away * priors / totals).sum(1)


def with_usual_correction(parameters: Named, weight: Tensor, is_unseen: Tensor) -> Named:
    """In the trials whose trend and ρ meet every run, and so leave nothing of the correction."""
    variance = (_CORRECTION_SHARE * weight).square().log()
    is_unseen = (is_unseen & variance.isfinite())[:, None]
    return parameters | {
        "variance": variance[:, None].where(is_unseen, parameters["variance"]),
        "size": parameters["size"].masked_fill(is_unseen, CORRECTION_SIZE),
    }
