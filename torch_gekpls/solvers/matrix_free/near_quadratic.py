"""An approximate inverse for a process that is nearly a quadratic in many inputs.

A quadratic has d²/2 modes, which no low rank holds. But they need none: if the rest of each
input's derivatives stood alone, the Hessian would follow from a Lyapunov equation of order d.

With z the centred points in length scales, `t = z·z'`, and s the mean of |z|², the kernel is about
`Σ k_j t^j / j!`, with the profile's terms at s. The trend takes degrees 0 and 1. Degree 2 is
`zᵀHz / 2`, and is exact here. The rest is taken as independent between values and inputs.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...kernels.trend_rows import TrendRows
from ...kernels.trends import LINEAR, SQUARES
from ...support.tensors import EPS, TINY, in_chunks
from ..linalg import add_diagonal, relative_cholesky, unwhiten, whiten
from ..process import Process
from .operator import GradientKernelOperator

# Of a matrix 1 / (a_i + a_j) with a unit diagonal, whose eigenvalues fall by about half each.
_CAUCHY_RANK = 20


def share_beyond_quadratic(operator: GradientKernelOperator, process: Process) -> float:
    """Of a derivative's variance, noise included, in the worst trial. One where it cannot serve."""
    has_plane = (process.trend.levels >= LINEAR) & (process.trend.levels <= SQUARES)
    if not (has_plane.all() and operator.seen[:, 1:].all()):
        return 1.0
    size = _standardised(operator).square().sum(-1).mean(1)
    _, k1, k2 = process.profile.terms(size, 3)
    prior = operator.terms[1][:, 0, 0]
    return float(((prior - k1 - k2 * size + _slope_noise(operator)) / prior).max())


class NearQuadratic:
    """It stands in for a `TrendProjection`."""

    def __init__(self, operator: GradientKernelOperator, process: Process, rows: TrendRows) -> None:
        z = _standardised(operator)  # (B, n, d)
        size = z.square().sum(-1).mean(1)[:, None, None]
        k0, k1, k2, k3 = process.profile.terms(size, 4)
        k3 = k3.clamp_min(TINY)
        self._seen, self.rows = operator.seen[:, None], rows
        self._unit = operator.precision.sqrt()[:, None, :, None]

        def beyond(t: Tensor) -> tuple[Tensor, Tensor]:
            """Of values and of derivatives, with the later terms growing as k2 did to k3."""
            rate = k3 / k2
            second = (rate * t).expm1() - rate * t
            return k3 * (second - (rate * t).square() / 2) / rate**3, k3 * second / rate**2

        # What the series leaves of the prior is rough, and so nearly white.
        on_values, on_slopes = beyond(size)
        white_values = (1 - k0 - k1 * size - k2 * size.square() / 2 - on_values).abs()
        white_slopes = (operator.terms[1][:, :1, :1] - k1 - k2 * size - on_slopes).abs()
        among_values, among_slopes = beyond(z @ z.mT)

        add_diagonal(among_slopes, white_slopes[:, 0] + _slope_noise(operator)[:, None])
        self._slope_inverse = torch.cholesky_inverse(relative_cholesky(among_slopes, EPS))
        # In these axes the Lyapunov equation is a division, entry by entry.
        spectrum, axes = torch.linalg.eigh(z.mT @ self._slope_inverse @ z)
        self._axes, self._z = axes[:, None], (z @ axes)[:, None]
        self._pulls = self._slope_inverse[:, None] @ self._z
        self._doubts = 2 / (1 / k2 + spectrum[:, None] + spectrum[..., None])  # of H, given dy

        valued = operator.seen[:, :1]
        among_values = process.plus_value_terms(among_values, operator.points, operator.points)
        among_values = self._plus_doubt_of_quadratic(among_values) * valued * valued.mT
        add_diagonal(among_values, white_values[:, 0] + operator.added[:, 0])
        self._value_factor = relative_cholesky(among_values, EPS)

        identity = torch.ones_like(rows.values[..., 0]).diag_embed()
        cost = len(z) * self._seen[0].numel()
        # Few of the terms' derivatives differ from zero, so they are solved before they are spread.
        solved = replace(rows, slopes=self._by_themselves(rows.slopes))
        self._solved_terms = in_chunks(
            lambda x: self._inverse(rows.apply(x), solved.apply(x)[:, :, 1:]), identity, cost
        )
        gram = rows.adjoint(self._solved_terms)
        self._trend_factor = relative_cholesky(gram, EPS)

    def __call__(self, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The residual less its trend, that preconditioned, and the trend's coefficients."""
        moments = self._solved_terms.flatten(2) @ residual.flatten(2).mT
        coefficients = torch.cholesky_solve(moments, self._trend_factor).mT
        residual = residual - self.rows.apply(coefficients)
        return (
            residual,
            self._inverse(residual, self._by_themselves(residual[:, :, 1:])),
            coefficients,
        )

    def estimator(self, terms: Tensor) -> Tensor:
        """Weights (B, R, 1 + d, n) that estimate these combinations (B, R, p) of coefficients."""
        coefficients = torch.cholesky_solve(terms.mT, self._trend_factor).mT
        solved = self._solved_terms
        return (coefficients @ solved.flatten(2)).unflatten(2, solved.shape[2:])

    def _plus_doubt_of_quadratic(self, covariance: Tensor) -> Tensor:
        """The covariance of `zᵀHz / 2` between the points, given the derivatives."""
        z = self._z[:, 0]
        roots = self._doubts.diagonal(0, 1, 2).sqrt()[..., None]
        spectrum, modes = torch.linalg.eigh(self._doubts / roots / roots.mT)
        factor = modes * roots * (spectrum.clamp_min(0) / 4).sqrt()[:, None]
        for column in factor[..., -_CAUCHY_RANK:].unbind(2):
            products = (z * column[:, None]) @ z.mT
            covariance = covariance.addcmul(products, products)
        return covariance

    def _by_themselves(self, slopes: Tensor) -> Tensor:
        """(B, ·, ·, n), solved as if there were no quadratic."""
        return (slopes.flatten(1, 2) @ self._slope_inverse).view(slopes.shape)

    def _inverse(self, residual: Tensor, solved_slopes: Tensor) -> Tensor:
        """(B, R, 1 + d, n) to the same shape, by eliminating the derivatives first."""
        residual = residual * self._seen
        values, slopes = residual[:, :, 0], residual[:, :, 1:] / self._unit
        hessian = self._hessian(self._axes.mT @ slopes @ self._pulls)
        misses = values - ((self._z @ hessian) * self._z).sum(-1) / 2
        whitened = whiten(self._value_factor, (misses * self._seen[:, :, 0]).mT)
        on_values = unwhiten(self._value_factor, whitened).mT
        hessian = hessian + self._hessian(self._z.mT @ (on_values[..., None] * self._z) / 2)
        on_slopes = solved_slopes / self._unit - self._axes @ hessian @ self._pulls.mT
        return torch.cat([on_values[:, :, None], on_slopes / self._unit], 2)

    def _hessian(self, moments: Tensor) -> Tensor:
        return (moments + moments.mT) / 2 * self._doubts[:, None]


def _standardised(operator: GradientKernelOperator) -> Tensor:
    points = operator.points
    return (points - points.mean(1, keepdim=True)) * operator.precision.sqrt()[:, None]


def _slope_noise(operator: GradientKernelOperator) -> Tensor:
    """(B,), in length scales."""
    return (operator.added[:, 1:] / operator.precision[..., None]).mean((1, 2))
