"""An approximate inverse of the direct GEK matrix."""

from __future__ import annotations

import torch
from torch import Tensor

from ..kernels.cross import CrossKernel, add_lower_product, mirror_lower
from ..observations import Observations, Sites
from ..tensors import known_mean, permutation
from .linalg import relative_cholesky, unwhiten, whiten
from .operator import GradientKernelOperator
from .process import Process

_MOST_RANK = 2000
_SETUP_OPERATIONS = 6e10
_PROBED_POINTS = 16
_CHUNK_ROWS = 1000
_JITTER = 1e-13
# Woodbury's formula loses all its digits with a diagonal much below this share of the prior.
LEAST_DIAGONAL = 1e-7


def preconditioner_rank(n: int, d: int) -> int:
    affordable = int((_SETUP_OPERATIONS / (n * d)) ** 0.5)
    return min(_MOST_RANK, affordable, n * (1 + min(d, 2)))


def scattered_points(points: Tensor, count: int) -> Tensor:
    """The data's own points, repeated as needed and moved a little so that they also see the
    slopes.
    """
    _, n, d = points.shape
    chosen = permutation(max(count, n), 0, points.device)[:count] % n
    wobble = (
        torch.arange(count * d, dtype=points.dtype, device=points.device)
        .square()
        .sin()
        .view(count, d)
    )
    return points[:, chosen] + 0.5 * wobble * points.std(1, correction=0, keepdim=True)


class NystromPreconditioner:
    """What values at M points explain of the matrix, plus a block-diagonal D for the rest.

    The rank-M part holds the smooth modes that couple the slots, and is never formed. The block
    of D for an input is `λ K1`, as if that input's derivatives stood alone, with its largest
    eigenvalues cut down until its trace is what the rank-M part left unexplained. So the whole is
    good both for inputs that matter and for those that hardly do.
    """

    def __init__(
        self, observations: Observations, process: Process, operator: GradientKernelOperator
    ) -> None:
        points, seen = observations.sites.points, observations.sites.mask()
        _, n, d = points.shape
        rank, device = preconditioner_rank(n, d), points.device
        inducing = Sites.of_values(scattered_points(points, rank))
        total = process.correlation(inducing, inducing)

        probes = Sites(points[:, :_PROBED_POINTS], observations.sites.axes[..., :_PROBED_POINTS])
        prior = process.nugget_pattern(probes)
        explained = whiten(
            relative_cholesky(total, _JITTER), process.correlation(probes, inducing).mT
        )
        share = (
            (1 - explained.square().sum(1).view_as(prior) / prior)
            .mean(-1)
            .clamp_min(LEAST_DIAGONAL)
        )
        self.unexplained = share.amin(1)

        sloped = seen[:, 1:].any(1, keepdim=True).to(points.dtype)
        spectrum, modes = torch.linalg.eigh(
            operator.terms[1] * sloped * sloped.mT / operator.terms[1][:, :1, :1]
        )
        self._modes, self._seen = modes * sloped.mT, operator.seen[:, None]
        noise = known_mean(operator.added.masked_fill(~seen, torch.nan), -1)
        cut = _cut_to_mean(spectrum.clamp_min(LEAST_DIAGONAL), share[:, 1:] * sloped.mean(-1))
        self._slope_gains = seen[:, 1:].any(-1, keepdim=True) / (
            cut * prior[:, 1:, :1] + noise[:, 1:, None]
        )
        self._value_gains = seen[:, 0] / (share[:, :1] + noise[:, :1])

        self._cross = cross = CrossKernel(
            points, inducing.points, process.precision, process.profile
        )
        add_lower_product(total, cross.k0 * self._value_gains[..., None], cross.k0)
        for axes in torch.arange(d, device=device).split(max(1, _CHUNK_ROWS // n)):
            rows = self._modes.mT[:, None] @ cross.slope_rows(axes)
            rows = rows.mul_(self._slope_gains[:, axes, :, None].sqrt()).flatten(1, 2)
            add_lower_product(total, rows, rows)
        self._factor = relative_cholesky(mirror_lower(total), _JITTER)

    def __call__(self, rows: Tensor) -> Tensor:
        """By Woodbury's formula; (B, R, 1 + d, n) to the same shape."""
        rows = rows * self._seen
        moments = self._cross.adjoint(self._solve_blocks(rows))
        coefficients = unwhiten(self._factor, whiten(self._factor, moments.mT)).mT
        return self._solve_blocks(rows - self._cross.apply(coefficients)).mul_(self._seen)

    def _solve_blocks(self, rows: Tensor) -> Tensor:
        slopes = rows[:, :, 1:]
        in_modes = (
            (slopes.flatten(1, 2) @ self._modes).view(slopes.shape).mul_(self._slope_gains[:, None])
        )
        slopes = (in_modes.flatten(1, 2) @ self._modes.mT).view(slopes.shape)
        return torch.cat([rows[:, :, :1] * self._value_gains[:, None, None], slopes], 2)


def _cut_to_mean(spectrum: Tensor, means: Tensor) -> Tensor:
    """Copies (B, d, n) of a rising spectrum (B, n), each cut off at the level that gives it its
    mean.
    """
    n = spectrum.shape[-1]
    above = torch.arange(n, 0, -1, device=spectrum.device)
    below = spectrum.cumsum(-1) - spectrum
    level = ((n * means[..., None] - below[:, None]) / above).amax(-1, keepdim=True)
    return spectrum[:, None].minimum(level.clamp_min(LEAST_DIAGONAL))
