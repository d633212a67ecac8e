"""Inducing points, length scales and noises for many runs, chosen by the error on held-out ones.

The likelihood of small blocks gives the length scales of an exact process. M kernel functions
fit best at others, so the search goes on from there with a small model of a sample.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...data.folds import hold_out
from ...data.observations import Observations
from ...data.runs import Runs
from ...kernels.profiles import Profile
from ...solvers.inducing.normal_equations import NormalEquations, add_observations
from ...solvers.inducing.solver import InducingSolver, held_out_count, inducing_prior
from ...solvers.process import ON_SLOPES, ON_VALUES, PosteriorMean, Process
from ...state.fit import Fit
from ...support.tensors import TINY, known_mean, map_tensors, take_rows
from .patch_fits import as_matern

_PILOT_POINTS, _PILOT_RUNS = 500, 4000
_SCREENING_POINTS = 800
_SCALE_STEPS = (-3.0, -1.5, 1.5, 3.0)
_FINE_STEPS = (-0.7, 0.7)
# A small model favours a strong contrast and a smooth kernel more than the full one does.
_CONTRASTS, _GAUSSIAN_HANDICAP = (0.6, 1.25), 1.5
# Noise on values over the process variance, and the derivatives' weight beside the values'.
# With less than the first, the round-off of the sums would decide the predictions.
_RIDGES = (1e-9, 1e-8, 1e-7, 1e-5, 1e-3, 1e-1)
_SLOPE_WEIGHTS = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
_MOST_POINTS_PER_RUN = 5
_SCATTER = 0.5  # moves an extra point by a third of the runs' deviation, so that it sees slopes
_START = (1e-7, 1e-2)


@dataclass(frozen=True)
class Sums:
    """The normal equations of the values and of the derivatives, each row with weight one."""

    values: NormalEquations
    slopes: NormalEquations

    @staticmethod
    def zeros(inducing: Tensor, process: Process) -> Sums:
        return Sums(*(NormalEquations.zeros(inducing, process) for _ in range(2)))

    def add(
        self, observations: Observations, inducing: Tensor, process: Process, sign: float = 1.0
    ) -> Sums:
        """Add the observations in place, or with a sign of -1 take them out."""
        weights = observations.sites.mask().to(inducing.dtype)
        self._times(sign)  # so that the weights stay positive
        add_observations(self.values, self.slopes, observations, weights, inducing, process)
        self._times(sign)
        return self

    def plus(self, other: Sums) -> Sums:
        return Sums(self.values.plus(other.values), self.slopes.plus(other.slopes))

    def weighted(self, noise: Tensor) -> NormalEquations:
        total = self.values.plus(self.slopes, noise[:, ON_VALUES] / noise[:, ON_SLOPES])
        total.gram.div_(noise[:, ON_VALUES, None, None])
        total.moments.div_(noise[:, ON_VALUES, None])
        return total

    def _times(self, sign: float) -> None:
        for sums in (self.values, self.slopes) if sign < 0 else ():
            map_tensors(sums, torch.neg_)


def split(sample: Runs, fit: Fit) -> tuple[Observations, Observations]:
    """The sample's observations to train on, and those to test on."""
    (B, n, _), observations = sample.X.shape, fit.observed(sample)
    order = torch.arange(n, device=sample.X.device).expand(B, 1, -1)
    kept, held = hold_out(order, held_out_count(n))
    return observations.take(kept if n > 1 else held), observations.take(held)


def _error(solver: InducingSolver, held: Observations) -> Tensor:
    """The RMS times the mean absolute error, since a few runs alone would decide the first."""
    errors = held.targets[:, 0] - solver.mean.values(held.sites.points)
    errors = errors.abs().masked_fill(~held.sites.mask()[:, 0], torch.nan)
    return known_mean(errors.square(), 1).sqrt() * known_mean(errors, 1)


def _improve(
    score: Callable[[Tensor], Tensor], best: Tensor, least: Tensor, rivals: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    for rival in rivals:
        error = score(rival)
        better = error < 0.995 * least
        best, least = torch.where(better[:, None], rival, best), torch.where(better, error, least)
    return best, least


def _as_noise(pair: Tensor) -> Tensor:
    return torch.stack([pair[:, 0], pair[:, 0] / pair[:, 1], torch.zeros_like(pair[:, 0])], 1)


def best_noise(
    sums: Sums, inducing: Tensor, process: Process, held: Observations, quick: bool = False
) -> tuple[Tensor, Tensor]:
    """`Process.noise` by a search along each of the two noises, and its held-out error."""
    prior = inducing_prior(inducing, process)

    def score(pair: Tensor) -> Tensor:
        weighted = sums.weighted(_as_noise(pair))
        return _error(InducingSolver(held, process, inducing, weighted, prior), held)

    best = inducing.new_tensor(_START).repeat(len(inducing), 1)
    least = score(best)
    for column, values in ((1, _SLOPE_WEIGHTS if held.sites.slots > 1 else ()), (0, _RIDGES)):
        index = torch.tensor([column], device=best.device)
        tried = [value for value in values[:: 2 if quick else 1] if value != _START[column]]
        rivals = [best.index_fill(1, index, value) for value in tried]
        best, least = _improve(score, best, least, rivals)
    return _as_noise(best), least


def _small_fit(
    train: Observations, held: Observations, inducing: Tensor, process: Process
) -> tuple[InducingSolver, Tensor]:
    sums = Sums.zeros(inducing, process).add(train, inducing, process)
    noise, error = best_noise(sums, inducing, process, held, quick=True)
    return InducingSolver(train, process, inducing, sums.weighted(noise)), error


def best_process(train: Observations, held: Observations, process: Process, count: int) -> Process:
    """The best scale and contrast, of its own kernel or of Matérn's; `train` is in random order."""
    train = train.sliced(slice(_PILOT_RUNS))
    inducing = train.sites.points[:, : min(count, _PILOT_POINTS)]

    def with_choice(choice: Tensor) -> Process:
        precision, matern = choice[:, :-1].exp(), choice[:, -1] > 0
        share, rate = (
            x.masked_fill(matern, 1) for x in process.profile.per_trial(process.variance)
        )
        precision = precision.where(
            matern[:, None], precision * process.precision / as_matern(process)
        )
        return process.with_first(precision=precision, profile=Profile.of(share, rate))

    def score(choice: Tensor) -> Tensor:
        error = _small_fit(train, held, inducing, with_choice(choice))[1]
        return torch.where(choice[:, -1] > 0, error, _GAUSSIAN_HANDICAP * error)

    def changed(choice: Tensor, scale: float, contrast: float = 1.0, swap: bool = False) -> Tensor:
        logs = choice[:, :-1]
        spread = logs * contrast
        spread = spread + logs.logsumexp(1, keepdim=True) - spread.logsumexp(1, keepdim=True)
        kernel = choice[:, -1:]
        return torch.cat([spread + scale, -kernel if swap else kernel], 1)

    best = torch.nn.functional.pad(as_matern(process).log(), (0, 1), value=-1.0)
    best, least = _improve(score, best, score(best), [changed(best, step) for step in _SCALE_STEPS])
    rivals = [changed(best, 0.0, contrast) for contrast in _CONTRASTS]
    best, least = _improve(score, best, least, rivals)
    rivals = [changed(best, step, swap=True) for step in (0.0, -1.0)]
    best, least = _improve(score, best, least, rivals)
    rivals = [changed(best, step) for step in _FINE_STEPS]
    return with_choice(_improve(score, best, least, rivals)[0])


def choose_inducing(
    train: Observations, held: Observations, process: Process, count: int
) -> Tensor:
    """Runs drawn at random first, then in proportion to how badly those first ones fit them."""
    points = train.sites.points
    if count >= (n := points.shape[1]):
        # Gradients support more functions than there are runs.
        extra = min(count, n * min(train.sites.slots, _MOST_POINTS_PER_RUN)) - n
        return torch.cat([points, _between(points, extra)], 1)
    first = min(_PILOT_POINTS, max(1, count // 3))
    mean = _small_fit(train.sliced(slice(_PILOT_RUNS)), held, points[:, :first], process)[0].mean
    predicted = mean.values(points)[:, None]
    if train.sites.slots > 1:
        predicted = torch.cat([predicted, mean.gradients(points).mT], 1)
    misfit = ((train.targets - predicted) * train.sites.mask()).square().sum(1)
    weight = misfit + 0.2 * misfit.mean(1, keepdim=True) + TINY
    # The order is random, so a low-discrepancy sequence serves as the draws of an exponential race.
    counter = torch.arange(1, n + 1, dtype=points.dtype, device=points.device)
    draws = (counter * 0.6180339887498949).frac()
    arrival = -draws.log() / weight
    arrival[:, :first] = 0
    return take_rows(points, arrival.topk(count, largest=False).indices)


def _between(points: Tensor, count: int) -> Tensor:
    """Points moved a little towards or away from others, which treats all inputs alike."""
    n = points.shape[1]
    counter = torch.arange(count * n, dtype=points.dtype, device=points.device)
    weights = counter.square().sin().view(count, n) * (_SCATTER / n**0.5)
    chosen = torch.arange(count, device=points.device) % n
    return points[:, chosen] + weights @ (points - points.mean(1, keepdim=True))


def pilot_mean(
    train: Observations, held: Observations, process: Process, count: int
) -> PosteriorMean:
    """A small model with well-placed inducing points."""
    inducing = choose_inducing(train, held, process, min(count, _SCREENING_POINTS))
    return _small_fit(train, held, inducing, process)[0].mean
