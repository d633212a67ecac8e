"""An inducing-point posterior that knows a few more runs exactly.

The sums would tell only the M functions of a new run, and leave it the rest of its variance.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.neighbours import spacing
from ...data.observations import Observations, Sites
from ...kernels.profiles import MATERN
from ..linalg import add_diagonal, least_nugget_cholesky, unwhiten, whiten
from ..process import BASE_NUGGET, PosteriorMean, Process, feature_covariance, feature_variance
from ..protocols import Solver

# The old runs never saw what the M functions miss, so under the process's own kernel it would
# swing far from a new run. Its length scale is this share of the inducing points' spacing instead.
_REACH = 0.5  # saved files depend on this
_PROBED_POINTS = 200  # saved files depend on this


class FeatureSolver(Solver, Protocol):
    """A posterior on the weights of kernel functions at `sites`."""

    sites: Sites

    def features(self, sites: Sites) -> tuple[Tensor, Tensor]: ...

    def moved_mean(self, on_left: Tensor) -> PosteriorMean: ...


class ConditionedSolver:
    """The M functions take the runs in as the sums would, and local bumps take what they miss."""

    def __init__(self, before: FeatureSolver, added: Observations, noise_share: Tensor) -> None:
        self._before, self._added, sites = before, added, added.sites
        self.process, self.nugget = before.process, before.nugget
        self._spanned, self._left = before.features(sites)
        unspanned = self.process.correlation(sites, sites) - self._spanned.mT @ self._spanned
        left = self._left.mT @ self._left
        self._factor = self._with_noise(unspanned + left, noise_share)
        weights = self._weights(left, torch.ones_like(noise_share), before.mean)
        mean = before.mean.plus(before.moved_mean(self._left @ weights))
        local = _local_process(self.process, before.sites.points)
        size = unspanned.diagonal(0, 1, 2)[:, : sites.points.shape[1]].mean(1)
        size = size.clamp_min(BASE_NUGGET)[:, None, None]
        weights = size * self._weights(size * local.correlation(sites, sites), noise_share, mean)
        self.mean = mean.plus(PosteriorMean.of(local, sites, weights[..., 0], 0 * size[:, 0]))

    def variance(self, x: Tensor) -> Tensor:
        return feature_variance(self._features, self.process, x, self._left.shape[1])

    def covariance(self, x: Tensor) -> Tensor:
        return feature_covariance(self._features, self.process, x, self._left.shape[1])

    def held_out(self, seed: int, enough: int | None = None) -> tuple[Tensor, Tensor]:
        return self._before.held_out(seed, enough)

    def _with_noise(self, covariance: Tensor, share: Tensor) -> Tensor:
        """The Cholesky factor for the added rows, with this share of the noise on values."""
        process = self.process
        if process.noise is not None:
            process = replace(process, noise=process.noise * pad(share[:, None], (0, 2), value=1))

        def build(nugget: Tensor) -> Tensor:
            noise = process.diagonal(self._added, nugget)
            return add_diagonal(covariance.clone(), noise.flatten(1))

        return least_nugget_cholesky(build, self.nugget)[0]

    def _weights(self, covariance: Tensor, share: Tensor, mean: PosteriorMean) -> Tensor:
        surprise = (self._added.targets - mean.at_rows(self._added.sites)).flatten(1)[..., None]
        factor = self._with_noise(covariance, share)
        return unwhiten(factor, whiten(factor, surprise))

    def _features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        spanned, left = self._before.features(queries := Sites.of_values(x))
        cross = self.process.correlation(self._added.sites, queries)
        cross = cross - self._spanned.mT @ spanned + self._left.mT @ left
        return torch.cat([spanned, whiten(self._factor, cross)], 1), left


def _local_process(process: Process, inducing: Tensor) -> Process:
    gap = spacing(inducing, _PROBED_POINTS, process.precision).mean(1)
    # Repeated points have no spacing.
    shorter = 1 / (2 * _REACH**2 * gap.where(gap > BASE_NUGGET, 1.0))
    local = process.with_first(profile=MATERN, precision=process.precision * shorter[:, None])
    return local.gradient_part().with_constant_trend()
