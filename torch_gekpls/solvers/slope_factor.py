"""A Cholesky factor that takes the derivatives first, a run at a time, and the values last.

So all that is said of the values alone, such as their noise, can change for the price of n rows.
The runs are shuffled, so that the last ones are a fair sample, and those are cheap to hold out.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..data.folds import shuffled_runs
from ..data.neighbours import half_squared_distances
from ..data.observations import Observations
from ..support.reporting import advance
from ..support.tensors import take_rows
from .linalg import add_diagonal, least_nugget_cholesky, whiten, with_least_nugget
from .process import BASE_NUGGET, Process

# Columns that are built and factorised at a time. Nearly all the work is then one matrix product,
# which runs at twice the rate of LAPACK's Cholesky.
_PANEL = 300


@dataclass(frozen=True)
class SlopeFactor:
    """Of values with all d derivatives, or with none."""

    factor: Tensor  # (B, N, N), but for its last n columns; nothing above the diagonal is set
    schur: Tensor  # (B, n, n): the covariance of the first term's values, given the derivatives
    nugget: Tensor  # (B,)
    runs: Tensor  # (B, n), in the factor's order
    order: Tensor  # (B, N): the same of the rows

    @classmethod
    def of(cls, observations: Observations, process: Process) -> Self:
        runs, (_, slots, n) = shuffled_runs(observations, 0), observations.targets.shape
        shuffled, first = observations.take(runs[:, None]), process.gradient_part()
        (factor, schur), nugget = with_least_nugget(
            lambda nugget: _factorise(shuffled, first, nugget),
            torch.full_like(process.variance, BASE_NUGGET),
        )
        slopes = runs[..., None] + n * torch.arange(1, slots, device=runs.device)
        return cls(factor, schur, nugget, runs, torch.cat([slopes.flatten(1), runs], 1))

    def completed(self, observations: Observations, process: Process) -> tuple[Tensor, Tensor]:
        """The whole factor and its nugget, for a process whose derivatives are as they were."""
        shuffled, n = observations.take(self.runs[:, None]), self.runs.shape[1]
        points, seen = shuffled.sites.points, shuffled.sites.mask()[:, :1]
        covariance = process.plus_value_terms(self.schur, points, points) * (seen & seen.mT)

        def build(nugget: Tensor) -> Tensor:
            return add_diagonal(covariance.clone(), process.diagonal(shuffled, nugget)[:, 0])

        self.factor[:, -n:, -n:], nugget = least_nugget_cholesky(build, self.nugget)
        return self.factor, nugget


def _factorise(
    observations: Observations, process: Process, nugget: Tensor
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """Left-looking block Cholesky; and the trials that failed."""
    sites, precision = observations.sites, process.precision[:, None]
    (B, n, _), m, points = sites.points.shape, sites.slots - 1, sites.points
    k0, *others = process.profile.terms(
        half_squared_distances(points, points, process.precision), 3 if m else 1
    )
    factor, failed = points.new_empty(B, sites.rows, sites.rows), nugget < 0
    added = process.diagonal(observations, nugget)[:, 1:].mT.flatten(1)
    seen = torch.cat([sites.mask()[:, 1:].mT.flatten(1), sites.mask()[:, 0]], 1).to(points.dtype)
    pulled, size = points * precision, max(1, _PANEL // max(m, 1))
    for first in range(0, n if m else 0, size):
        advance("factorising")
        own, start, stop = slice(first, first + size), first * m, min(first + size, n) * m
        k1, k2 = (term[:, :, own, None] for term in others)
        pulls, width = pulled[:, :, None] - pulled[:, None, own], stop - start
        # The formulas of `kernels/pairs.py`, with the inputs as the inner index.
        panel = points.new_empty(B, sites.rows - start, width)
        slopes = panel[:, :-n].view(B, n - first, m, -1, m)
        left = (pulls * -k2)[:, first:].mT.contiguous()
        torch.mul(left[..., None], pulls[:, first:, None], out=slopes)
        slopes.diagonal(0, 2, 4).addcmul_(k1[:, first:], precision[:, None])
        panel[:, -n:] = (k1 * pulls).flatten(2)
        if sites.seen is not None:
            panel.mul_(seen[:, start:, None]).mul_(seen[:, None, start:stop])
        add_diagonal(panel, added[:, start:stop])
        for trial in range(B) if start else ():  # a batched product would copy these slices
            done = factor[trial, start:, :start]
            panel[trial].addmm_(done, done[:width].T, alpha=-1)
        corner, info = torch.linalg.cholesky_ex(panel[:, :width])
        factor[:, start:stop, start:stop], failed = corner, failed | (info > 0)
        factor[:, stop:, start:stop] = whiten(corner.contiguous(), panel[:, width:].mT).mT
    explained, valued = factor[:, -n:, :-n], seen[:, -n:, None]
    schur = torch.baddbmm(k0 * valued * valued.mT, explained, explained.mT, alpha=-1)
    if m:  # derivatives that only just factorise can explain more than all of the values
        info = torch.linalg.cholesky_ex(add_diagonal(schur.clone(), nugget[:, None])).info
        failed = failed | (info > 0)
    return (factor, schur), failed


def in_order(columns: Tensor, order: Tensor | None) -> Tensor:
    """Rows (B, N, ...) as a factor has them."""
    return columns if order is None else take_rows(columns, order)
