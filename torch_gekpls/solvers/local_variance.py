"""An upper bound on the kriging variance that needs no solve with the whole matrix.

Any unbiased linear predictor has an error variance at least that of the best one. For each query
this takes the best that uses an estimate of the trend and, at each of the nearest runs, the value
and the derivative towards the query: the only one that is correlated with the query's value.
"""

import torch
from torch import Tensor

from ..kernels.profiles import half_squared_distances
from ..support.tensors import in_chunks, take_rows
from .conjugate_gradients import TrendProjection
from .linalg import add_diagonal, relative_cholesky, unwhiten, whiten
from .operator import GradientKernelOperator
from .process import Process, prior_correlation

_NEIGHBOURS = 128
_JITTER = 1e-14


class LocalVariance:
    def __init__(
        self, operator: GradientKernelOperator, projection: TrendProjection, process: Process
    ) -> None:
        self._operator, self._process, self._rows = operator, process, projection.rows
        B, p, slots, n = shape = projection.images.shape
        # G, with Fᵀ G = I: the estimate of the trend is Gᵀ y.
        estimator = torch.cholesky_solve(projection.images.flatten(2), projection.factor)
        self._estimator = estimator.view(shape)
        image = in_chunks(operator.product, self._estimator, B * n * max(n, slots))
        self._trend_covariance = estimator @ image.flatten(2).mT
        # With F and this, the covariance of detrended rows is R - F Cᵀ - C Fᵀ.
        for start in range(0, p, 16):
            terms = slice(start, start + 16)
            image[:, terms] -= self._rows.apply(self._trend_covariance[:, terms]) / 2
        self._coupling = image
        self._anchors = (image[:, :, 1:].movedim(-1, 1) @ operator.points[..., None])[..., 0].mT
        self._neighbours = min(n, _NEIGHBOURS)

    def variance(self, x: Tensor) -> Tensor:
        return in_chunks(self._variance, x, self._cost, least=4)

    def covariance(self, x: Tensor) -> Tensor:
        """The joint covariance of the predictors' errors, which exceeds the exact matrix."""
        B, G, q, d = x.shape
        if q == 1:
            return self.variance(x.flatten(1, 2)).view(B, G, 1, 1)
        if x.requires_grad or B > 1 or G == 1:
            return in_chunks(
                lambda sets: self._joint(sets, self._parts(sets.flatten(1, 2))), x, q * self._cost
            )

        def sharing(
            sets: Tensor,
        ) -> Tensor:  # acquisition functions repeat their baseline in every set
            distinct, index = sets.reshape(-1, d).unique(dim=0, return_inverse=True)
            return self._joint(sets, self._parts(distinct[None])[:, index])

        return in_chunks(sharing, x, q * self._operator.shape[-1] // 32)

    @property
    def _cost(self) -> int:
        B, n, _ = self._operator.points.shape
        return B * (4 * self._neighbours**2 + n * self._rows.terms) // 4

    def _variance(self, x: Tensor) -> Tensor:
        _, _, matrix, cross, prior = self._system(x)
        with (
            torch.no_grad()
        ):  # the weights are optimal, so their own change adds nothing to a gradient
            weights = self._solve(matrix, cross)
        return prior + (weights * (matrix @ weights - 2 * cross)).sum((-2, -1))

    def _joint(self, sets: Tensor, parts: Tensor) -> Tensor:
        weights, images = parts.unflatten(1, sets.shape[1:3]).unbind(3)
        half = weights @ images.mT
        return prior_correlation(self._process, sets) + (half + half.mT) / 2

    def _parts(self, x: Tensor) -> Tensor:
        """Each query's weights w on all rows, and `R w - 2 r`, as (B, q, 2, N)."""

        def chunk(points: Tensor) -> Tensor:
            near, towards, matrix, cross, _ = self._system(points)
            on_values, on_slopes = self._solve(matrix, cross).chunk(2, -2)
            local = torch.cat([on_values, on_slopes * towards], -1).mT
            weights = local.new_zeros(*local.shape[:-1], self._operator.points.shape[1])
            weights = weights.scatter(-1, near[:, :, None].expand_as(local), local)
            weights = weights * self._operator.seen[:, None]
            mismatch = self._process.trend.values(points) - self._rows.adjoint(weights)
            weights = weights + (mismatch @ self._estimator.flatten(2)).view_as(weights)
            images = self._operator.product(weights) - 2 * self._query_rows(points)
            return torch.stack([weights.flatten(2), images.flatten(2)], 2)

        cost = self._cost + len(x) * self._operator.points.shape[1] ** 2
        return in_chunks(chunk, x, cost, least=2)

    def _query_rows(self, x: Tensor) -> Tensor:
        """The correlation r of each query with all rows, (B, q, 1 + d, n)."""
        points, precision = self._operator.points, self._process.precision
        s = half_squared_distances(x, points, precision)
        k0, k1 = self._process.profile.terms(s[:, :, None], 2)
        if (delta := self._process.discrepancy) is not None:
            k0 = k0 + delta.between(x, points)[:, :, None]
        slopes = (x[..., None] - points.mT[:, None]) * precision[:, None, :, None] * k1
        return torch.cat([k0, slopes], 2) * self._operator.seen[:, None]

    def _system(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Each query's neighbours, their directions to it, and its detrended kriging system."""
        operator, process = self._operator, self._process
        s = half_squared_distances(x, operator.points, process.precision)
        near = s.topk(self._neighbours, largest=False, sorted=False).indices
        seen, added = (take_rows(rows.mT, near) for rows in (operator.seen, operator.added))
        offsets = x[:, :, None] - take_rows(operator.points, near)
        towards, valued = offsets * seen[..., 1:], seen[..., 0]
        pulled = towards * process.precision[:, None, None]
        trial = torch.arange(len(x), device=x.device).view(-1, 1, 1, 1)
        flat = near[..., None] * s.shape[-1] + near[..., None, :]
        k0, k1, k2 = (term.flatten(1)[trial, flat] for term in operator.terms)
        reach = pulled @ offsets.mT
        own = reach.diagonal(0, -2, -1)
        apart = own[..., None] - reach
        mixed = k1 * apart * valued[..., None, :]
        values = k0 * valued[..., None] * valued[..., None, :]
        slopes = torch.addcmul(k1 * (pulled @ towards.mT), k2 * apart, apart.mT)
        matrix = torch.cat([torch.cat([values, mixed.mT], -1), torch.cat([mixed, slopes], -1)], -2)
        along = (towards.square() * added[..., 1:]).sum(-1)
        add_diagonal(matrix, torch.cat([added[..., 0] * valued, along], -1))
        q1, rows = process.profile.terms(s.gather(-1, near), 2)[1], self._query_rows(x)
        cross = torch.cat([rows[:, :, 0].gather(-1, near), q1 * own], -1)[..., None]

        basis = process.trend.values(x)[..., None]
        local_basis = self._local_basis(near, towards, valued)
        local_coupling = self._local_coupling(x, near)
        estimated = (rows.flatten(2) @ self._estimator.flatten(2).mT)[..., None]
        spread = (basis[..., 0] @ self._trend_covariance)[..., None]
        coupling = estimated - spread / 2
        correction = local_basis @ local_coupling.mT
        cross = cross - local_basis @ coupling - local_coupling @ basis
        prior = process.prior_variance() - 2 * (basis * coupling).sum((-2, -1))
        return near, towards, matrix - correction - correction.mT, cross, prior

    def _local_basis(self, near: Tensor, towards: Tensor, valued: Tensor) -> Tensor:
        """F on the local rows. A central difference is exact for a quadratic."""
        trend, points = self._process.trend, take_rows(self._operator.points, near).flatten(1, 2)
        step = towards.flatten(1, 2) / 2
        slopes = trend.values(points + step) - trend.values(points - step)
        parts = [trend.values(points) * valued.flatten(1)[..., None], slopes]
        return torch.cat([part.unflatten(1, near.shape[1:]) for part in parts], 2)

    def _local_coupling(self, x: Tensor, near: Tensor) -> Tensor:
        """C on the local rows, (B, q, 2k, p)."""
        columns = self._coupling
        slopes = (x[:, None] @ columns[:, :, 1:] - self._anchors[:, :, None]).permute(0, 2, 3, 1)
        values = take_rows(columns[:, :, 0].mT, near)
        return torch.cat([values, slopes.take_along_dim(near[..., None], 2)], 2)

    @staticmethod
    def _solve(matrix: Tensor, cross: Tensor) -> Tensor:
        # Detrending can leave a row at round-off, even below zero; relative_cholesky decouples it.
        factor = relative_cholesky(matrix, _JITTER)
        return unwhiten(factor, whiten(factor, cross))
