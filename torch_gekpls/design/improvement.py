"""Picks, one at a time, the runs that are expected to add most to the volume that the front beats.

That volume is the mean, over directions from a reference point, of the m-th power of the farthest
reach of any design (Zhang and Golovin, 2020). With one objective the gain is the expected
improvement. Joint samples of the outputs stand for the runs, so each pick allows for those before.
"""

import math

import torch
from scipy.stats import qmc
from torch import Tensor

from ..models.posterior import Posterior
from ..state.state import State
from .goal import LEAST_EXTENT, Goal, ends_of_front, shifted

_DIRECTIONS = 256  # several for each design of a usual front
_SAMPLES = {1: 512, 2: 64}  # with one objective, and with more, which have all those directions
# The samples' deviations have these factors, and one of two sets of weights. In the first the
# wide ones stand for the tails of the normal law, so the gains still rank the designs once the
# likely improvements have been made. The second trusts the model more, and so refines what it has.
_WIDTHS = (0.5, 0.5, 1.0, 1.0, 1.0, 2.0, 4.0, 8.0)
_EXPLORING = (0.3, 0.3, 1.0, 1.0, 1.0, 0.1, 1e-3, 1e-6)
_REFINING = (1.0, 1.0, 1e-2, 1e-2, 1e-2, 1e-4, 1e-7, 1e-10)
# An option widens the front only if it would at its worst. Or else the model's errors at an edge
# would draw runs that are a hair better in one objective, and far worse in another.
_CREDIBLE_DEVIATIONS = 2.0
_BEYOND_NADIR = 0.2  # of the front's extent, so that its ends are worth having


def elements(options: int, objectives: int) -> int:
    """How many numbers an `ImprovementPicker` holds for its samples."""
    return 3 * options * _SAMPLES[min(objectives, 2)] * (_DIRECTIONS if objectives > 1 else 1)


class Volume:
    """Measures designs against the known `front` (f, m). `hoped` are the costs of those to come."""

    def __init__(self, front: Tensor, hoped: Tensor, seed: int) -> None:
        costs, objectives = torch.cat([front, hoped]), front.shape[1]
        ideal, nadir = ends_of_front(costs) if objectives > 1 else costs.aminmax(dim=0)
        extent = (nadir - ideal).clamp_min(LEAST_EXTENT)
        self._reference = nadir + _BEYOND_NADIR * extent
        self._steps = _directions(objectives, seed).to(costs) * extent  # (L, m)
        none = costs.new_zeros(1, len(self._steps))
        self.known = torch.cat([none, self.reach(front)]).amax(0)  # (L,)

    def reach(self, costs: Tensor) -> Tensor:
        """(..., m) to (..., L), to the power of m."""
        room = (self._reference - costs).clamp_min(0)
        reach = room[..., :1] / self._steps[:, 0]
        for cost in range(1, costs.shape[-1]):
            torch.minimum(reach, room[..., cost, None] / self._steps[:, cost], out=reach)
        return reach.pow_(costs.shape[-1])


class ImprovementPicker:
    def __init__(self, state: State, goal: Goal, front: Tensor, options: Tensor, seed: int) -> None:
        posterior, points = Posterior(state), options.expand(len(state.runs.X), -1, -1)
        mean, covariance = posterior.mean(points).T, posterior.covariance(points[:, None])[:, 0]
        self.violations = goal.violation(mean)
        doubts = goal.costs.deviations(covariance.diagonal(0, 1, 2).T.sqrt())
        credible = goal.costs.of(mean) + _CREDIBLE_DEVIATIONS * doubts
        volume = Volume(front, credible[goal.is_nearest_to_met(mean)], seed)

        samples = shifted(state, mean, _deviations(covariance, goal, seed))  # (S, M, k)
        self._reach = volume.reach(goal.costs.of(samples)).mul_(goal.is_met(samples)[..., None])
        self._best = volume.known.repeat(len(samples), 1, 1)  # (S, 1, L)

    def gains(self, refines: bool = False) -> Tensor:
        """Of each option."""
        weights = self._best.new_tensor(_REFINING if refines else _EXPLORING)
        gains = (self._reach - self._best).clamp_min_(0).mean(-1)
        return weights.repeat(len(gains) // len(weights)) @ gains

    def take(self, option: int) -> None:
        self._best = self._best.maximum(self._reach[:, option, None])


def _deviations(covariance: Tensor, goal: Goal, seed: int) -> Tensor:
    """(S, M, k), in opposite pairs; zero in the outputs that do not matter."""
    (k, options, _), outputs = covariance.shape, goal.outputs
    pairs = _SAMPLES[min(len(goal.costs.outputs), 2)] // 2
    spectrum, modes = torch.linalg.eigh(covariance[outputs])
    generator, shape = torch.Generator().manual_seed(seed), (len(outputs), options, pairs)
    draws = torch.randn(shape, generator=generator, dtype=modes.dtype, device="cpu").to(modes)
    widths = modes.new_tensor(_WIDTHS).repeat(pairs // len(_WIDTHS))
    half = modes @ (spectrum.clamp_min(0).sqrt()[..., None] * draws * widths)
    deviations = modes.new_zeros(2 * pairs, options, k)
    deviations[..., outputs] = torch.cat([half, -half], -1).permute(2, 1, 0)
    return deviations


def _directions(objectives: int, seed: int) -> Tensor:
    """(L, m): evenly spread over the part of the sphere where all are positive."""
    if objectives == 1:
        return torch.ones(1, 1, dtype=torch.float64, device="cpu")
    shares = torch.from_numpy(qmc.Sobol(objectives, seed=seed).random(_DIRECTIONS))
    if objectives == 2:
        angles = shares[:, 0] * math.pi / 2
        return torch.stack([angles.cos(), angles.sin()], 1).clamp_min(1e-9)
    normals = torch.special.ndtri((1 + shares) / 2).clamp_min(1e-9)
    return normals / normals.norm(dim=1, keepdim=True)
