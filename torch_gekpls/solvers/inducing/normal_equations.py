"""The sums over observations that an inducing-point model needs. They add over chunks of runs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.observations import Observations, Sites
from ...kernels.cross import CrossKernel, add_lower_product
from ...kernels.trend_rows import TrendRows
from ...kernels.trends import term_count
from ...support.reporting import advance
from ..process import Process

_CHUNK_RUNS = 1024
# For the terms that only values see, which are the smaller part.
_VALUE_TERM_POINTS = 1000  # saved files depend on this


def value_term_points(inducing: Tensor, process: Process) -> Tensor:
    return inducing[:, : _VALUE_TERM_POINTS if process.value_terms else 0]


def value_features(kernel: Tensor, points: Tensor, inducing: Tensor, process: Process) -> Tensor:
    """The rows of Φ for values at `points`, given its first M columns."""
    parts = [kernel, process.trend.values(points)]
    if process.value_terms:
        parts.append(process.plus_value_terms(0.0, points, value_term_points(inducing, process)))
    return torch.cat(parts, -1)


def row_features(sites: Sites, inducing: Tensor, process: Process) -> Tensor:
    """The rows of Φ, written out, (B, N, ·)."""
    kernel = process.gradient_part().correlation(sites, Sites.of_values(inducing))
    parts = [kernel, process.trend.basis(sites)]
    if process.value_terms:
        own = process.plus_value_terms(0.0, sites.points, value_term_points(inducing, process))
        own = own * sites.mask()[:, 0, :, None]
        parts.append(torch.nn.functional.pad(own, (0, 0, 0, sites.rows - own.shape[1])))
    return torch.cat(parts, -1)


@dataclass(frozen=True)
class NormalEquations:
    """`Φᵀ W Φ` (lower triangle) and `Φᵀ W y`; Φ has M kernel functions, the trend's terms,
    and then any kernel functions of the terms that only values see."""

    gram: Tensor  # (B, M + p, M + p)
    moments: Tensor  # (B, M + p)

    @staticmethod
    def zeros(inducing: Tensor, process: Process) -> NormalEquations:
        B, M, d = inducing.shape
        size = M + term_count(process.trend.top, d) + value_term_points(inducing, process).shape[1]
        return NormalEquations(inducing.new_zeros(B, size, size), inducing.new_zeros(B, size))

    def plus(self, other: NormalEquations, factor: Tensor | float = 1.0) -> NormalEquations:
        factor = torch.as_tensor(factor, dtype=self.gram.dtype, device=self.gram.device).view(-1, 1)
        gram = self.gram.addcmul(other.gram, factor[..., None])
        return NormalEquations(gram, self.moments.addcmul(other.moments, factor))


def add_observations(
    on_values: NormalEquations,
    on_slopes: NormalEquations,
    observations: Observations,
    weights: Tensor,
    inducing: Tensor,
    process: Process,
) -> None:
    """Add the value rows to one sum and the derivative rows to the other, in place.

    `weights` (B, 1 + d, n) are zero where not seen. The cost is O(M² + Md) a run.
    """
    B, n, _ = observations.sites.points.shape
    for rows in torch.arange(n, device=inducing.device).split(_CHUNK_RUNS):
        advance("summing")
        chunk = observations.take(rows.expand(B, 1, -1))
        _add_chunk(on_values, on_slopes, chunk, weights[..., rows], inducing, process)


def _add_chunk(
    on_values: NormalEquations,
    on_slopes: NormalEquations,
    chunk: Observations,
    weights: Tensor,
    inducing: Tensor,
    process: Process,
) -> None:
    points, M = chunk.sites.points, inducing.shape[1]
    cross = CrossKernel(points, inducing, process.precision, process.profile)
    features = value_features(cross.k0, points, inducing, process)
    _add_rows(on_values, features, weights[:, 0], chunk.targets[:, 0])
    if chunk.sites.slots == 1:
        return
    size, process = M + term_count(process.trend.top, points.shape[-1]), process.gradient_part()
    on_slopes = NormalEquations(on_slopes.gram[:, :size, :size], on_slopes.moments[:, :size])
    # The sum over a run's derivatives collapses only if all runs weigh the inputs alike.
    by_input = weights[:, 1:].amax(-1)
    regular = (weights[:, 1:] == by_input[..., None]).all(1)
    _add_irregular(on_slopes, chunk, weights[:, 1:] * ~regular[:, None], inducing, process)
    by_point = regular.to(points.dtype)
    separable = by_input[:, None, :, None] * by_point[:, None, None]
    separable = torch.nn.functional.pad(separable, (0, 0, 1, 0))
    trend, weighted = TrendRows.of(process.trend, chunk.sites), separable * chunk.targets[:, None]
    cross.add_slope_gram(on_slopes.gram[:, :M, :M], by_point, by_input)
    on_slopes.moments.add_(torch.cat([cross.adjoint(weighted), trend.adjoint(weighted)], -1)[:, 0])
    roots = separable[:, 0, 1:, None].sqrt()
    rooted = replace(trend, values=0 * trend.values, slopes=trend.slopes * roots)
    on_slopes.gram[:, M:, M:] += rooted.gram()
    on_slopes.gram[:, M:, :M] += trend.by_term(cross.slope_adjoint(rooted.slopes * roots))


def _add_irregular(
    sums: NormalEquations, chunk: Observations, weights: Tensor, inducing: Tensor, process: Process
) -> None:
    """Runs with some derivatives unknown, row by row, at O(M²d) a run."""
    wanted = (weights > 0).any(1)
    count = int(wanted.sum(-1).max())
    if not count:
        return
    order = wanted.to(torch.int8).argsort(dim=1, descending=True, stable=True)[:, :count]
    for rows in order.split(max(1, _CHUNK_RUNS // weights.shape[1]), 1):
        part, size = chunk.take(rows[:, None]), rows.shape[1]
        features = row_features(part.sites, inducing, process)
        own = weights.take_along_dim(rows[:, None], 2).flatten(1)
        _add_rows(sums, features[:, size:], own, part.targets[:, 1:].flatten(1))


def _add_rows(sums: NormalEquations, features: Tensor, weights: Tensor, targets: Tensor) -> None:
    weighted = features * weights[..., None]
    add_lower_product(sums.gram, weighted, features)
    sums.moments.add_((targets[:, None] @ weighted)[:, 0])
