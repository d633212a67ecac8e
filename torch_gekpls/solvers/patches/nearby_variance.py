"""How much of a variance the nearest runs take, faded so that nothing jumps where they change."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...data.neighbours import half_squared_distances, nearest
from ...data.observations import Observations
from ...kernels.patchwork import Cells
from ...kernels.profiles import MATERN
from ...support.tensors import TINY, in_chunks, not_negative, take_rows
from ..linalg import relative_cholesky, whiten
from ..process import ON_VALUES, Process

# The outer part of the neighbours fades. With less, the variance would be steep there.
_FADING = 0.5  # saved files depend on this
_NEIGHBOURS = 48  # saved files depend on this
# Well above the round-off of these small systems, whose ratio would magnify it.
_JITTER = 1e-10  # saved files depend on this


def faded_neighbours(
    x: Tensor, points: Tensor, metric: Tensor, among: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The `count` nearest points, and how far each counts, from 1 down to 0.

    A run's weight is zero at the distance of the first that is left out.
    """
    distances, rows = nearest(x, points, count + 1, metric, among)
    if points.shape[1] <= count:
        return rows, torch.ones_like(distances)
    own, edge = distances[..., :-1], distances[..., -1:]
    # Means, since they move smoothly where two neighbours swap places.
    band = 2 * _FADING * (edge - own.mean(-1, keepdim=True))
    depth = ((edge - own) / band.clamp_min(TINY**0.25)).clamp(0, 1)
    return rows[..., :-1], depth.square() * (3 - 2 * depth)


@dataclass(frozen=True)
class NearbyRuns:
    observations: Observations
    exact_runs: Tensor
    cells: Cells
    process: Process

    def share(self, x: Tensor, left_out: Tensor | None = None) -> Tensor:
        """The variance from the nearest values of all the runs, over that from the exact model's.

        Noise averages out over far more runs than the nearest, so it is divided as they multiply.
        """
        points, rows = self.observations.sites.points, self.exact_runs
        valued, noise = self.observations.sites.mask()[:, 0], self.process.noise
        valued = valued if left_out is None else valued.index_fill(1, left_out, 0)
        noise = 0 * self.process.variance if noise is None else noise[:, ON_VALUES]
        everyone = points, valued, noise * len(rows) / points.shape[1]
        few = points[:, rows], valued[:, rows], noise

        def ratio(part: Tensor) -> Tensor:
            return self._nearby_variance(part, *everyone) / self._nearby_variance(part, *few)

        return in_chunks(ratio, x, len(x) * (points.shape[1] + _NEIGHBOURS**2), least=64)

    def _nearby_variance(self, x: Tensor, points: Tensor, valued: Tensor, noise: Tensor) -> Tensor:
        metric = self.cells.metric
        # With cells of unit size, the kernel neither resolves too much nor too little.
        metric = metric / self.cells.spreads.amax(1, keepdim=True) / 16
        near, fade = faded_neighbours(x, points, metric, valued, _NEIGHBOURS)
        offsets = (take_rows(points, near) - x[:, :, None]).flatten(0, 1)
        each = metric.repeat_interleave(x.shape[1], 0)
        between = MATERN.terms(half_squared_distances(offsets, offsets, each), 1)[0]
        cross = MATERN.terms(offsets.square() @ each[..., None] / 2, 1)[0]
        fade, nugget = fade.flatten(0, 1), (noise + _JITTER).repeat_interleave(x.shape[1])
        return _faded_variance(between, cross, fade, nugget[:, None]).view(x.shape[:2])


def _faded_variance(between: Tensor, cross: Tensor, fade: Tensor, nugget: Tensor) -> Tensor:
    """Each neighbour has a noise that grows without bound as it fades, from its own variogram."""
    added = nugget + (1 - fade) * (1 - cross[..., 0].square()).square()
    matrix = between * fade[..., None] * fade[:, None] + added.diag_embed()
    explained = whiten(relative_cholesky(matrix, 1e-14), cross * fade[..., None])
    return not_negative(1 - explained.square().sum((1, 2))) + _JITTER
