"""The likelihood of the values given the gradients, under the model `y = ρ f + δ + noise`.

The gradients are those of f. Given them alone, f has a mean m and a covariance C at the runs, so

    y ~ N(β + ρ m,  s C + K_δ + σ² I),

which is only n by n (after Kennedy and O'Hagan, 2001). β and ρ are integrated out. The free scale
s keeps a misjudged C from passing for a discrepancy.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....data.neighbours import half_squared_distances
from ....kernels.profiles import MATERN
from ....solvers.linalg import inverse_of, relative_cholesky, unwhiten, whiten
from ....solvers.process import BASE_NUGGET
from ....support.reporting import advance
from ....support.tensors import TINY
from ...likelihood.posterior_mode import Named
from ...likelihood.scoring import Evaluation
from .conditional import GradientConditional

_GAIN_SPREAD = 0.5  # of the prior on ρ, about one
_LEAST_MISFIT = 1e-10  # the variance to which the round-off of a solve lets values agree


class Parts(NamedTuple):
    scale: Tensor  # (B, 1): s
    noise: Tensor  # (B, 1): σ²
    variance: Tensor  # (B, 1): δ's
    shapes: Tensor  # (B, 3, d), whose sum is δ's precision


class DiscrepancyLikelihood:
    """Its parameters are zero at the centres of their priors. `gain` is ρ at the last call."""

    def __init__(self, data: GradientConditional, has_gain: Tensor) -> None:
        self._data = data
        values, mean = data.centred(data.values), data.centred(data.mean)
        ratio = (values * mean).sum(1) / mean.square().sum(1).clamp_min(TINY)
        ratio = ratio.where(has_gain, 1.0)[:, None]
        self._unexplained = data.mean_square(values - ratio * mean)[:, None] + _LEAST_MISFIT
        self._scale = ratio.square().clamp_min(1e-12)
        self._gain_spread = (ratio - 1).abs().clamp_min(_GAIN_SPREAD) * has_gain[:, None]
        self.gain = ratio[:, 0]

    def parts(self, parameters: Named) -> Parts:
        """The priors are centred on a smooth δ that is all of the misfit, and on little noise."""
        factors = {name: value.exp() for name, value in parameters.items()}
        shapes = self._data.shapes * (math.exp(-2) * factors["discrepancy_shapes"])[..., None]
        if "discrepancy_scales" in factors:
            shapes = shapes * factors["discrepancy_scales"][:, None]
        return Parts(
            scale=self._scale * factors["conditional_scale"],
            noise=self._unexplained * math.exp(-4) * factors["value_noise"],
            variance=self._unexplained * factors["discrepancy"],
            shapes=shapes,
        )

    def __call__(self, parameters: Named) -> Evaluation:
        """As `likelihood/block_derivatives.py`, but with each ∂K written out."""
        advance("weighing the gradients")
        data, parts = self._data, self.parts(parameters)
        x = data.points
        both_seen = (data.seen[:, None] & data.seen[..., None])[:, None]
        each = x.repeat_interleave(3, 0)
        s = half_squared_distances(each, each, parts.shapes.flatten(0, 1)).unflatten(0, (-1, 3))
        k0, k1 = (parts.variance[..., None] * term for term in MATERN.terms(s.sum(1), 2))
        white = parts.noise.expand_as(data.mean).diag_embed()
        terms = torch.stack([parts.scale[..., None] * data.covariance, white, k0], 1)
        changes = torch.cat([terms, -k1[:, None] * s], 1) * both_seen  # ∂K, (B, 6, n, n)
        covariance = (
            changes[:, :3].sum(1) + (_LEAST_MISFIT * data.seen + data.known_noise).diag_embed()
        )
        factor = relative_cholesky(covariance, BASE_NUGGET)

        # β has a flat prior, so its column is projected out of the others.
        columns = torch.stack([data.seen.to(x.dtype), data.mean, data.values - data.mean], -1)
        one, *others = whiten(factor, columns).unbind(-1)
        weight = one.square().sum(1, keepdim=True).clamp_min(TINY)
        mean, left = (z - one * (one * z).sum(1, keepdim=True) / weight for z in others)
        # ρ - 1 has a normal prior, and the `surprise` is its estimate in units of that spread.
        spread = self._gain_spread
        precision = 1 + spread.square() * mean.square().sum(1, keepdim=True)
        surprise = spread * (mean * left).sum(1, keepdim=True) / precision
        self.gain = 1 + (spread * surprise)[:, 0]
        left = left - spread * surprise * mean
        loss = (left.square().sum(1) + (surprise.square() + (weight * precision).log())[:, 0]) / 2
        loss = loss + factor.diagonal(0, 1, 2).log().sum(1)

        def derivatives() -> tuple[Tensor, Tensor]:
            basis = torch.stack([one * weight.rsqrt(), mean * spread * precision.rsqrt()], -1)
            roots = unwhiten(factor, torch.cat([left[..., None], basis], -1))
            alpha = roots[:, None, :, 0]
            weights = inverse_of(factor).baddbmm_(roots, roots.mT, alpha=-1)  # P - α αᵀ
            gradient = (changes.flatten(2) @ weights.flatten(1)[..., None])[..., 0]
            fitted = (changes @ alpha[..., None])[..., 0].mT  # ∂K α
            if "discrepancy_scales" in parameters:
                rates = k1 * both_seen[:, 0]
                half = parts.shapes.sum(1)[:, None] / -2
                by_scales = (half * _weighted_gaps(rates * weights, x)).sum(1)
                gradient = torch.cat([gradient, by_scales], 1)
                fitted = torch.cat([fitted, half * _weighted_gaps(rates * alpha, x)], 2)
            fitted = whiten(factor, fitted)
            shared = basis.mT @ fitted
            return gradient / 2, (fitted.mT @ fitted - shared.mT @ shared) / 2

        return loss, derivatives


def _weighted_gaps(w: Tensor, x: Tensor) -> Tensor:
    """`Σ_j w_ij (x_i - x_j)²` for every input, (B, n, d)."""
    return x.square() * w.sum(2, keepdim=True) - 2 * x * (w @ x) + w @ x.square()
