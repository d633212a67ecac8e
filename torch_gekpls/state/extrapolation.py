"""Beyond the runs, a logarithm or a power is a guess, since it was fitted among them.

So the model bends its predictions there only as far as it has earned, and doubts what it does:

- The warp follows its curve for a reach that grows with the fit's accuracy, and then its tangent.
- A warped output whose runs have one sign levels off before it would change that.
- The variance grows by each change that a transform makes there: in its slope, or in the value.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..data.input_transform import InputTransform
from ..data.runs import Runs
from ..data.scaling import Scaling
from ..data.warping import Warp
from ..support.tensors import TINY, known_mean, known_median

# Over the relative error of the largest values, it is how far the curve may carry them further.
_REACH = 0.015
# A pole this near to zero, beside the usual value, makes the warp a true logarithm. That is a law
# and no fitted curve, so it reaches further by as much.
_TRUE_LOGARITHM = 0.03
_MOST_LOG_STRETCH = 4.0  # a deviation 55 times as wide has said all that there is to say
_SIGN_MARGINS = (1e-9, 0.5)  # of the least value; the first stays above round-off


@dataclass(frozen=True)
class Extrapolation:
    """(B,) each. Both are None in a model without transforms, and zero in one of format 5."""

    doubt: Any = None  # the weight of the added variance
    sign_margin: Any = None  # the share of the least value at which an output starts to level off

    @staticmethod
    def on(sign_margin: Tensor) -> Extrapolation:
        return Extrapolation(torch.ones_like(sign_margin), sign_margin)


def with_reach(scaling: Scaling, y: Tensor, targets: Tensor, errors: Tensor) -> Scaling:
    """With the warp's limits set by its held-out `errors` at the warped `targets`, (B, r) each."""
    if not scaling.bends:
        return scaling
    warp = Warp(scaling.warp)
    # An error counts by what it comes to in the values, so the largest of those decide.
    weights = warp.inverse(targets)[1].square().where(errors.isfinite(), torch.nan)
    squared_error = known_mean(weights * errors.square(), 1) / (known_mean(weights, 1) + TINY)
    relative_error = squared_error.sqrt() * warp.bend.abs()
    shift = _shift(scaling, y).abs().clamp(_TRUE_LOGARITHM, 1)
    reach = 1 + _REACH / (relative_error * shift).clamp_min(1e-7)
    values = replace(scaling, warp=None).values(y).nan_to_num(0.0)
    return replace(scaling, warp=warp.reaching(values, reach).parameters)


def _shift(scaling: Scaling, y: Tensor) -> Tensor:
    """(B,): the warp is `log |y + c|`, and this is c over the usual value."""
    pole = scaling.shift[:, 0] - scaling.spread[:, 0] / Warp(scaling.warp).bend
    return (-pole / known_median(y, 1)).nan_to_num(1.0, 1.0, 1.0)


def is_true_logarithm(scaling: Scaling, y: Tensor) -> Tensor:
    """(B,): whether its pole lies at zero, or between that and the values."""
    shift = _shift(scaling, y)
    return (shift > -1) & (shift < _TRUE_LOGARITHM)


def sign_margin(scaling: Scaling, y: Tensor) -> Tensor:
    """(B,), or zero for an output that is not warped or has both signs.

    A warp that nears zero by its own curve is left to do so.
    """
    least = _nearest_to_zero(y)
    if not scaling.bends:
        return torch.zeros_like(least)
    limits = scaling.shift + scaling.spread * scaling.warp[:, 1:]
    own = (limits / least[:, None]).amin(1)
    margin = own.where(own > 0, _SIGN_MARGINS[1]).clamp(*_SIGN_MARGINS)
    return margin.where(Warp(scaling.warp).bends & (least != 0), 0.0)


def knee_at(margin: Tensor, y: Tensor) -> Tensor:
    """(B, 1): the value at which an output starts to level off, or zero."""
    return (margin * _nearest_to_zero(y))[:, None]


def _nearest_to_zero(y: Tensor) -> Tensor:
    """(B,); zero for values of both signs."""
    low, high = y.nan_to_num(torch.inf).amin(1), y.nan_to_num(-torch.inf).amax(1)
    return low.clamp_min(0) + high.clamp_max(0)


def levelled(values: Tensor, knee: Tensor) -> tuple[Tensor, Tensor]:
    """Values (B, q) that pass the `knee` (B, 1) only towards zero, and their slope in the given."""
    unit = knee.where(knee != 0, 1.0)
    beyond = (1 - values / unit).clamp_min(0) * (knee != 0)
    share = 1 / (1 + beyond)
    return torch.where(beyond > 0, knee * share, values), share.square()


@dataclass(frozen=True)
class Extent:
    """How far a model's runs reach. Added runs widen it, and may refute a sign."""

    transform: InputTransform
    inputs: tuple[Tensor, Tensor]  # (B, 1, d) each
    warped: tuple[Tensor, Tensor]  # (B, 1) each
    bend: Tensor  # (B, 1)
    doubt: Tensor  # (B, 1)
    knee: Tensor | None  # (B, 1), in the user's units; zero for an output that may change its sign

    @staticmethod
    def of(
        runs: Runs, transform: InputTransform, scaling: Scaling, extrapolation: Extrapolation
    ) -> Extent | None:
        """None if nothing is bent."""
        doubt = extrapolation.doubt
        if doubt is None or not (transform.bends or scaling.bends) or not doubt.any():
            return None
        warped = scaling.values(runs.y)
        low, high = warped.nan_to_num(torch.inf), warped.nan_to_num(-torch.inf)
        knee = knee_at(extrapolation.sign_margin, runs.y)
        return Extent(
            transform,
            (runs.X.amin(1, keepdim=True), runs.X.amax(1, keepdim=True)),
            (low.amin(1, keepdim=True), high.amax(1, keepdim=True)),
            Warp(scaling.warp).bend[:, None],
            doubt[:, None],
            knee if knee.any() else None,
        )

    def stretch(self, X: Tensor, warped: Tensor | None) -> Tensor:
        """The factor (B, q) on the variance: one, plus each slope's squared relative change."""
        changes = torch.zeros_like(X[..., 0])
        if self.transform.bends:
            ratios = self.transform.slopes(X) / self.transform.slopes(X.clamp(*self.inputs))
            changes = changes + _squared_change(torch.as_tensor(ratios).log()).sum(-1)
        if warped is not None:
            changes = changes + _squared_change(self.bend * (warped - warped.clamp(*self.warped)))
        return 1 + self.doubt * changes


def _squared_change(log_ratio: Tensor) -> Tensor:
    return log_ratio.abs().clamp_max(_MOST_LOG_STRETCH).expm1().square()
