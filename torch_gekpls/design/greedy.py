"""Picks, one at a time, the runs that most lower the variance summed over reference points.

A run z lowers it by `Σ_r w_r c(r, z)ᵀ S(z)⁻¹ c(r, z)`, where c and S are the posterior covariances
of all that z will observe (Cohn, 1996). No result is needed, so each pick conditions the next.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..data.observations import Observations, Sites, all_axes
from ..solvers.dense import DenseSolver
from ..solvers.linalg import add_diagonal, least_nugget_cholesky, whiten
from ..solvers.process import BASE_NUGGET
from ..solvers.protocols import Solver
from ..support.reporting import advance
from ..support.tensors import TINY, chunk_size


class ValuePicker:
    """From the covariance of values, which every solver has. B outputs are served together."""

    def __init__(
        self, solver: Solver, points: Tensor, options: int, weights: Tensor, sloped: bool
    ) -> None:
        """The first `options` of the `points` (B, q, d) may be run; the last R have `weights`."""
        covariance = solver.covariance(points[:, None])[:, 0]
        self._variances = covariance.diagonal(0, 1, 2).clone()
        self._covariance, self._weights = covariance[:, :options].contiguous(), weights
        noise = solver.process.value_noise() / solver.process.variance + solver.nugget
        self._noise, self._sloped = noise[:, None], sloped

    def gains(self) -> Tensor:
        """Of each option."""
        variances, (B, R) = self._variances.clamp_min(0) + self._noise, self._weights.shape
        own, size = variances[:, None, -R:], max(1, chunk_size(variances, B * R))
        worth, gains = own.mT * self._weights[..., None], []
        for rows, theirs in zip(
            self._covariance.split(size, 1), variances.split(size, 1), strict=False
        ):
            shares = rows[..., -R:].square().div_(theirs[:, : rows.shape[1], None]).div_(own)
            shares = shares.clamp_(TINY, 1)
            if (
                self._sloped
            ):  # under a Gaussian kernel, a gradient raises a share s to s (1 - log s)
                shares = shares.addcmul_(shares, shares.log(), value=-1)
            gains.append((shares @ worth).sum((0, 2)))
        return torch.cat(gains)

    def take(self, option: int) -> None:
        row = self._covariance[:, option]
        row = row * (row[:, option, None].clamp_min(0) + self._noise).rsqrt()
        self._variances -= row.square()
        self._covariance.baddbmm_(row[:, : self._covariance.shape[1], None], row[:, None], alpha=-1)


@dataclass(frozen=True)
class _Rows:
    sites: Sites
    taken: Tensor  # (B, F, rows), as in `Features`
    added: Tensor

    @classmethod
    def of(cls, solver: DenseSolver, sites: Sites) -> Self:
        return cls(sites, *solver.features(sites))

    def covariance(self, other: "_Rows", solver: DenseSolver) -> Tensor:
        prior = solver.process.correlation(self.sites, other.sites)
        return prior.baddbmm_(self.taken.mT, other.taken, alpha=-1).baddbmm_(
            self.added.mT, other.added
        )


class GradientPicker:
    """The same exactly, for a dense solver, with the rows of each option's derivatives."""

    def __init__(
        self, solver: DenseSolver, options: Tensor, references: Tensor, weights: Tensor
    ) -> None:
        self._solver, (B, M, d) = solver, options.shape
        # A derivative that no run has had will not come with the next.
        seen = solver.observations.sites.mask().any(2, keepdim=True).expand(-1, -1, M)
        sites = Sites(options, all_axes(options), seen)
        self._runs = Observations(sites, options.new_zeros(B, 1 + d, M))
        self._rows, self._updates = _Rows.of(solver, sites), options.new_zeros(B, 0, sites.rows)
        values = _Rows.of(solver, Sites.of_values(references))
        self._cross = self._by_option(
            values.covariance(self._rows, solver) * weights.sqrt()[..., None]
        )
        # A stationary prior is the same at every point, and the noise is.
        first = self._runs.sliced(slice(1))
        prior = solver.process.correlation(first.sites, first.sites)
        prior = prior + solver.process.diagonal(first, solver.nugget)[..., 0].diag_embed()
        self._prior_variances = prior.diagonal(0, 1, 2)[:, None]
        self._own = prior[:, None] - self._grams(self._rows.taken) + self._grams(self._rows.added)

    def gains(self) -> Tensor:
        factor, effects = self._factor(self._own), self._cross @ self._cross.mT
        return torch.cholesky_solve(effects, factor).diagonal(0, 2, 3).sum((0, 2))

    def take(self, option: int) -> None:
        own, rows = slice(option, None, self._own.shape[1]), self._rows
        sites = self._runs.sliced(slice(option, option + 1)).sites
        run = _Rows(sites, rows.taken[..., own], rows.added[..., own])
        shared = run.covariance(rows, self._solver) - self._updates[..., own].mT @ self._updates
        factor = self._factor(self._own[:, option, None])[:, 0]
        update = whiten(factor, shared)
        effect = whiten(factor, self._cross[:, option])
        self._cross.flatten(1, 2).baddbmm_(self._by_option(update).flatten(1, 2), effect, alpha=-1)
        self._updates = torch.cat([self._updates, update], 1)
        self._own = self._own - self._grams(update)

    def _factor(self, own: Tensor) -> Tensor:
        """With a nugget in proportion to the prior, since that is the size of the round-off."""

        def build(nugget: Tensor) -> Tensor:
            return add_diagonal(own.clone(), nugget[..., None] * self._prior_variances)

        return least_nugget_cholesky(build, torch.full_like(own[..., 0, 0], BASE_NUGGET))[0]

    def _grams(self, columns: Tensor) -> Tensor:
        each = self._by_option(columns)
        return each @ each.mT

    def _by_option(self, columns: Tensor) -> Tensor:
        """(B, F, rows) to (B, M, 1 + d, F)."""
        return columns.unflatten(2, self._runs.targets.shape[1:]).permute(0, 3, 2, 1).contiguous()


def picked(picker: ValuePicker | GradientPicker, pending: int, count: int) -> tuple[Tensor, Tensor]:
    """`count` options after the `pending` first; and how near each came to being picked."""
    for option in range(pending):
        picker.take(option)
    chosen, merit = list[int](), None
    for _ in range(count):
        advance("choosing runs")
        gains = picker.gains().nan_to_num_(0.0, 0.0, 0.0).clamp_min_(0)
        gains[:pending] = gains[chosen] = -1
        shares = gains / (gains.max() + TINY)
        merit = shares if merit is None else merit.maximum(shares)
        chosen.append(int(gains.argmax()))
        picker.take(chosen[-1])
    assert merit is not None
    return torch.tensor(chosen, device=merit.device), merit
