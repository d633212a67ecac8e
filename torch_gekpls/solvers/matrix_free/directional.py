"""Nearly optimal kriging weights for a query, at O(n²) where the optimal ones cost O(n²d) a step.

They use three numbers of each run: the value, the derivative away from the runs' centre, and the
derivative along the query's own offset from that centre. The last two span the direction from the
run to the query, the only one that is correlated with the query's value. The first two are the
same for all queries, so they are eliminated once. A fixed few steps of conjugate gradients find
the weights of the third, which keeps the result a smooth function of the query.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.neighbours import half_squared_distances
from ...support.tensors import TINY
from ..linalg import add_diagonal, relative_cholesky, unwhiten, whiten
from ..process import Process
from .operator import GradientKernelOperator

# With twice the steps, the standard deviation falls by under a tenth, and mostly not at all.
_STEPS, _PRECONDITIONING_DIRECTIONS = 6, 4  # saved files depend on this
_JITTER = 1e-14
# Within this share of the runs' spread of their centre, where the offset has no steady direction,
# the third rows fade out.
_NEAR_CENTRE = 0.05
# If no more runs than this share lack a derivative that others have, their third rows are dropped.
# To keep them, each query needs matrices of its own.
_FEW_GAPS = 0.05


class Weights(NamedTuple):
    """For each query."""

    rows: Tensor  # (B, q, 1 + d, n)
    correlations: Tensor  # of the query with the rows
    variance: Tensor  # (B, q): of the error of simple kriging with these weights


class DirectionalKriging:
    def __init__(self, operator: GradientKernelOperator, process: Process) -> None:
        self._operator, self._process = operator, process
        self._centre = operator.points.mean(1, keepdim=True)
        self.points, self.precision = operator.points - self._centre, process.precision[:, None]
        self.seen, self.added = operator.seen[:, 1:].mT, operator.added[:, 1:].mT
        self.valued, known = operator.seen[:, :1], self.seen.amax(1, keepdim=True)
        self._known, self.whole = known, (self.seen == known).all(-1)[:, None].to(known.dtype)
        gaps = (self.seen.amax(-1) * (1 - self.whole[:, 0])).mean(-1)
        self._is_whole = bool(operator.seen.all())
        self._rows_of = _OwnRows if (gaps > _FEW_GAPS).any() else _SharedRows
        self.radial, (k0, k1, k2) = self.points * self.seen, operator.terms
        self.k1, self.k2, pulled = k1, k2, self.radial * self.precision
        reach = pulled @ self.points.mT
        self._own = reach.diagonal(0, 1, 2)[:, None]
        apart = self._own.mT - reach
        self.bent, mixed = k2 * apart.mT, -k1 * apart * self.valued
        values = k0 * self.valued * self.valued.mT
        slopes = k1 * (pulled @ self.radial.mT) + self.bent * apart
        fixed = torch.cat([torch.cat([values, mixed.mT], -1), torch.cat([mixed, slopes], -1)], 1)
        noise = [operator.added[:, 0], (self.radial.square() * self.added).sum(-1)]
        self._fixed = relative_cholesky(add_diagonal(fixed, torch.cat(noise, -1)), _JITTER)
        self._spread = (self.points.square() * self.precision).sum(-1).mean(1).view(-1, 1, 1)
        self._preconditioner = relative_cholesky(self._usual_system(), 100 * _JITTER)

    @property
    def cost(self) -> int:
        """Working elements for one query."""
        B, n, d = self.points.shape
        return B * n * (d + (4 * n if self._rows_of is _OwnRows else 0))

    def weights(self, x: Tensor) -> Weights:
        offset, process = x - self._centre, self._process
        direction = offset * self._known
        rows = self._rows_of(self, direction)
        s = half_squared_distances(offset, self.points, process.precision)
        k0, k1 = process.profile.terms(s, 2)
        k0 = process.plus_value_terms(k0, offset, self.points)
        k0, pulled = k0 * self.valued, offset * self.precision
        with_fixed = torch.cat([k0, k1 * (pulled @ self.radial.mT - self._own)], -1)
        with_third = k1 * ((pulled * offset) @ self.seen.mT - pulled @ self.radial.mT) * rows.used
        alone = self._solve_fixed(with_fixed)
        left = with_third - rows.from_fixed(alone)
        third, residual = self._iterate(rows, left)
        size = (direction.square() * self.precision).sum(-1, keepdim=True)
        depth = (size / (_NEAR_CENTRE**2 * self._spread + TINY)).clamp_max(1)
        fade = depth**3 * (10 + depth * (6 * depth - 15))
        gain = (fade * third * (2 * left - fade * (left - residual))).sum(-1)
        third = fade * third
        on_values, on_radial = (alone - self._solve_fixed(rows.to_fixed(third))).chunk(2, -1)

        return Weights(
            self._laid_out(on_values, direction, third, self.points, on_radial),
            self._laid_out(k0, pulled, k1, self.points * self.precision, -k1),
            process.prior_variance() - (alone * with_fixed).sum(-1) - gain,
        )

    def _laid_out(
        self, values: Tensor, shared: Tensor, on_shared: Tensor, own: Tensor, on_own: Tensor
    ) -> Tensor:
        """Rows whose slopes mix a direction of the query's with one of each run's."""
        rows = pad(shared, (1, 0))[..., None] * on_shared[:, :, None]
        rows.addcmul_(on_own[:, :, None], pad(own, (1, 0)).mT.contiguous()[:, None])
        rows[:, :, 0] = values
        return rows if self._is_whole else rows * self._operator.seen[:, None]

    def _solve_fixed(self, right: Tensor) -> Tensor:
        return _solved(self._fixed, right)

    def _iterate(self, rows: _SharedRows | _OwnRows, right: Tensor) -> tuple[Tensor, Tensor]:
        """The third rows' weights, and the residual."""
        weights, residual, direction = torch.zeros_like(right), right, torch.zeros_like(right)
        last: Tensor | float = 1.0
        # Below this, the preconditioned residual is the round-off of correlations.
        floor = TINY**0.25
        for _ in range(_STEPS):
            preconditioned = _solved(self._preconditioner, residual) * rows.used
            energy = (residual * preconditioned).sum(-1, keepdim=True)
            direction = preconditioned + direction * (energy / last)
            image = rows.own(direction) - rows.from_fixed(
                self._solve_fixed(rows.to_fixed(direction))
            )
            curvature = (direction * image).sum(-1, keepdim=True)
            length = (curvature > floor) * energy / curvature.clamp_min(floor)
            weights, residual = weights + length * direction, residual - length * image
            last = energy.clamp_min(floor)
        return weights, residual

    def _usual_system(self) -> Tensor:
        """The third rows' covariance given the others, summed over a few fixed directions."""
        d, size = self.points.shape[-1], self.points.std(1, correction=0, keepdim=True)
        counter = torch.arange(1, 1 + _PRECONDITIONING_DIRECTIONS * d, device=size.device)
        total = torch.zeros_like(self.k1)
        for signs in counter.to(size.dtype).square().sin().view(-1, d):
            rows = _OwnRows(self, signs * size * self._known)
            explained = whiten(self._fixed, rows.cross[:, 0].mT)
            total += rows.matrix[:, 0] - explained.mT @ explained
        return total


def _solved(factor: Tensor, rows: Tensor) -> Tensor:
    return unwhiten(factor, whiten(factor, rows.mT)).mT


class _OwnRows:
    """The third rows' covariances with themselves and with the fixed rows, for each direction."""

    def __init__(self, runs: DirectionalKriging, directions: Tensor) -> None:
        self.used = runs.seen.amax(-1)[:, None]
        own = directions[:, :, None] * runs.seen[:, None]
        pulled, k1, k2 = own * runs.precision[:, None], runs.k1[:, None], runs.k2[:, None]
        reach = pulled @ runs.points.mT[:, None]
        apart = reach.diagonal(0, -2, -1)[..., None] - reach
        noisy = own * runs.added[:, None]
        on_radial = k1 * (pulled @ runs.radial.mT[:, None]) + apart * runs.bent[:, None]
        on_radial = on_radial + (noisy * runs.radial[:, None]).sum(-1).diag_embed()
        self.cross = torch.cat([-k1 * apart * runs.valued[:, None], on_radial], -1)
        matrix = k1 * (pulled @ own.mT) + k2 * apart * apart.mT
        self.matrix = matrix + (noisy * own).sum(-1).diag_embed()

    def own(self, third: Tensor) -> Tensor:
        return (third[:, :, None] @ self.matrix)[:, :, 0]

    def to_fixed(self, third: Tensor) -> Tensor:
        return (third[:, :, None] @ self.cross)[:, :, 0]

    def from_fixed(self, fixed: Tensor) -> Tensor:
        return (fixed[:, :, None] @ self.cross.mT)[:, :, 0]


class _SharedRows:
    """The same products for runs with whole gradients, from matrices that all queries share."""

    def __init__(self, runs: DirectionalKriging, directions: Tensor) -> None:
        self._runs, self.used, pulled = runs, runs.whole, directions * runs.precision
        self._size = (pulled * directions).sum(-1, keepdim=True)
        self._reach, self._radial = pulled @ runs.points.mT, pulled @ runs.radial.mT
        self._noise = directions.square() @ (runs.added * runs.seen).mT
        self._shared_noise = directions @ (runs.added * runs.radial).mT

    def own(self, third: Tensor) -> Tensor:
        k2, reach = self._runs.k2, self._reach
        moved = reach * third
        bent = reach * (2 * moved @ k2 - reach * (third @ k2)) - (reach * moved) @ k2
        return (self._size * (third @ self._runs.k1) + bent + self._noise * third) * self.used

    def to_fixed(self, third: Tensor) -> Tensor:
        runs, reach = self._runs, self._reach
        spread, moved = third @ runs.k1, reach * third
        on_radial = self._radial * spread + moved @ runs.bent - reach * (third @ runs.bent)
        on_values = (reach * spread - moved @ runs.k1) * runs.valued
        return torch.cat([on_values, on_radial + self._shared_noise * third], -1)

    def from_fixed(self, fixed: Tensor) -> Tensor:
        runs, reach, (values, radial) = self._runs, self._reach, fixed.chunk(2, -1)
        values = values * runs.valued
        spread = (reach * values + self._radial * radial) @ runs.k1 - reach * (values @ runs.k1)
        bent = reach * (radial @ runs.bent.mT) - (reach * radial) @ runs.bent.mT
        return (spread + bent + self._shared_noise * radial) * self.used
