"""Weighs the gradients against the values, by the model `y = ρ f + δ + noise`.

The gradients are those of f. Given them alone, f has a mean m and a covariance C at the runs, so

    y ~ N(β + ρ m,  s C + K_δ + σ² I),

which is only n by n. The free scale s keeps a misjudged C from passing for a discrepancy.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...data.observations import Observations
from ...solvers.linalg import add_diagonal, relative_cholesky, whiten
from ...solvers.process import BASE_NUGGET, ON_VALUES
from ...support.reporting import advance
from ...support.tensors import TINY, known_mean, map_tensors
from ..discrepancy import Discrepancy
from ..optimisers.quasi_newton import minimise
from .design import Design
from .validation import DENSE_ROWS, solve

_STEPS = 30
# Standardised values that agree to this variance agree to the round-off of a solve.
_LEAST_VARIANCE = 1e-12
# An error that is a hundred times a rough solve's residual.
_ROUGH_ERROR = 0.1
# Where C is out of reach it is taken as white, at this share of the held-out error: a run's own
# gradient halves the distance to what is known.
_WHITE_SHARE = 0.25
# The spreads of the priors: of ρ about one, and of the logarithms of the others.
_GAIN_SPREAD, _SCALE_SPREAD, _NOISE_SPREAD, _VARIANCE_SPREAD = 0.5, 1.5, 4.0, 3.0
_SHAPE_SPREAD, _INPUT_SPREAD = 2.0, 1.0
# δ gets a length scale for each input only with this many runs for each.
_RUNS_PER_LENGTH_SCALE = 4
# The gain in log-likelihood for which a noise, or a discrepancy, is believed.
_EVIDENCE = 2.0
# δ's variance is at most this many times f's, so that f stays above δ's round-off.
_MOST_RATIO = 1e6


class _Logs(NamedTuple):
    """The logarithms that are learned, each (B, ·)."""

    scale: Tensor
    noise: Tensor
    variance: Tensor  # of δ
    shapes: Tensor  # the weights that mix δ's precision
    inputs: Tensor  # each input's departure from that mix


class Solution(NamedTuple):
    loss: Tensor
    logs: _Logs
    gain: Tensor
    held_out: Tensor  # the mean squared error of each value, given the others and all gradients


@dataclass(frozen=True)
class Integral:
    """What the gradients alone say of the values, (B, n) each, and zero where not seen."""

    points: Tensor
    seen: Tensor
    values: Tensor
    mean: Tensor
    covariance: Tensor
    shapes: Tensor  # (B, d, h): guesses at δ's precision

    @classmethod
    def of(cls, plain: Observations, design: Design, error: Tensor) -> Self:
        """`error` is the design's mean squared error on held-out values."""
        warped = design.transform(plain)
        exact = design.learned.clone()
        exact[:, ON_VALUES] = False  # the one value that is kept only fixes a constant
        turned, process = design.rotation(warped)(warped), replace(design, learned=exact).process()
        points, seen = turned.sites.points, turned.sites.mask()[:, 0]
        precise = bool(error.min() < _ROUGH_ERROR**2)
        solver = solve(turned.without_values(), process.gradient_part(), precise)
        if turned.sites.rows <= DENSE_ROWS:
            # Round-off leaves it slightly indefinite, by more the shorter the length scales are.
            spectrum, modes = torch.linalg.eigh(solver.covariance(points[:, None])[:, 0])
            spectrum = spectrum.clamp_min(0) * process.variance[:, None]
            covariance = modes * spectrum[:, None] @ modes.mT
        else:
            covariance = (_WHITE_SHARE * error[:, None] * seen).diag_embed()
        add_diagonal(covariance, BASE_NUGGET * process.variance[:, None] + _LEAST_VARIANCE)
        energy = turned.targets[:, 1:].square().mean(-1) + TINY
        shapes = torch.stack([process.precision, energy, torch.ones_like(energy)], -1)
        extent = (shapes * points.var(1, correction=0)[..., None]).sum(1, keepdim=True)
        mean = solver.mean.values(points) * seen
        return cls(points, seen, turned.targets[:, 0], mean, covariance, shapes / (extent + TINY))

    @cached_property
    def with_gain_and_discrepancy(self) -> tuple["_Posterior", Solution]:
        return _solved(self, True, True)

    def centred(self, values: Tensor) -> Tensor:
        return (values - known_mean(values.where(self.seen, torch.nan), 1)[:, None]) * self.seen


@dataclass(frozen=True)
class _Posterior:
    """The negative log-posterior of `_Logs`, with β and ρ integrated out."""

    data: Integral
    centre: _Logs
    spread: _Logs
    gain_spread: Tensor  # (B,); tiny pins ρ at one
    rows = 0  # an evaluation is too cheap for `minimise` to narrow the batch

    def select(self, trials: Tensor) -> Self:
        centre, spread = (_Logs(*(x[trials] for x in logs)) for logs in (self.centre, self.spread))
        return replace(map_tensors(self, lambda x: x[trials]), centre=centre, spread=spread)

    def split(self, vector: Tensor) -> _Logs:
        return _Logs(*vector.split([part.shape[1] for part in self.centre], 1))

    def discrepancy(self, logs: _Logs) -> Discrepancy:
        mixed = (self.data.shapes * logs.shapes.exp()[:, None]).sum(-1)
        return Discrepancy(logs.variance.exp()[:, 0], mixed * logs.inputs.exp())

    def solve(self, vector: Tensor, validate: bool = False) -> Solution:
        data, logs = self.data, self.split(vector)
        covariance = logs.scale.exp()[..., None] * data.covariance
        if self.spread.variance.any():
            covariance = covariance + self.discrepancy(logs).terms()[0].between(
                data.points, data.points
            )
        covariance = covariance * (data.seen[:, None] & data.seen[..., None])
        noise = torch.where(data.seen, logs.noise.exp(), 1.0)
        factor = relative_cholesky(covariance + noise.diag_embed(), BASE_NUGGET)
        columns = [data.seen.to(vector.dtype), data.mean, data.values - data.mean]
        one, *others = whiten(factor, torch.stack(columns, -1)).unbind(-1)
        weight = one.square().sum(1, keepdim=True)
        mean, left = (x - one * (one * x).sum(1, keepdim=True) / weight for x in others)
        precision = 1 + self.gain_spread.square() * mean.square().sum(1)
        surprise = self.gain_spread * (mean * left).sum(1) / precision
        excess = self.gain_spread * surprise
        left = left - excess[:, None] * mean
        moved = (vector - torch.cat(self.centre, 1)) / torch.cat(self.spread, 1).clamp_min(1e-9)
        squares = left.square().sum(1) + surprise.square() + moved.square().sum(1)
        loss = (squares + (weight[:, 0] * precision).log()) / 2
        loss = loss + factor.diagonal(0, 1, 2).log().sum(1)
        if not validate:
            return Solution(loss, logs, 1 + excess, loss)
        root = whiten(factor, torch.ones_like(left).diag_embed())
        root = root - one[..., None] * (one[:, None] @ root) / weight[..., None]
        errors = (left[:, None] @ root)[:, 0] / root.square().sum(1)
        held_out = known_mean(errors.square().where(data.seen, torch.nan), 1)
        return Solution(loss, logs, 1 + excess, held_out)

    def value(self, vector: Tensor) -> Tensor:
        return self.solve(vector).loss

    def value_and_gradient(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        advance("weighing the gradients")
        with torch.enable_grad():
            loss = self.value(vector := vector.detach().requires_grad_())
            return loss.detach(), torch.autograd.grad(loss.sum(), vector)[0]

    def optimum(self, starts: list[_Logs]) -> Solution:
        vectors = torch.stack([torch.cat(start, 1) for start in starts], 1)
        best = torch.stack([self.value(vector) for vector in vectors.unbind(1)], 1).argmin(1)
        start = vectors.take_along_dim(best[:, None, None], 1)[:, 0]
        centre, reach = torch.cat(self.centre, 1), 8 * torch.cat(self.spread, 1)
        found = minimise(self, start, centre - reach, centre + reach, _STEPS, 0.02)[0]
        return self.solve(found, validate=True)


def _posterior(data: Integral, gain: bool, discrepancy: bool) -> _Posterior:
    """Priors in the units of what the gradients leave unexplained."""
    values, mean = data.centred(data.values), data.centred(data.mean)
    ratio = (values * mean).sum(1) / mean.square().sum(1).clamp_min(TINY)
    ratio = ratio if gain else torch.ones_like(ratio)
    left = (values - ratio[:, None] * mean).square().sum(1) / data.seen.sum(1)
    size, (_, n, d) = (left + _LEAST_VARIANCE).log()[:, None], data.points.shape
    scale = ratio.square().clamp_min(1e-12).log()[:, None]
    shapes, inputs = torch.full_like(data.shapes[:, 0], -2.0), torch.zeros_like(data.points[:, 0])
    centre = _Logs(scale, size - 4, size, shapes, inputs)
    each = _INPUT_SPREAD * (n >= _RUNS_PER_LENGTH_SCALE * d)
    own = [spread * discrepancy for spread in (_VARIANCE_SPREAD, _SHAPE_SPREAD, each)]
    spreads = map(torch.full_like, centre, (_SCALE_SPREAD, _NOISE_SPREAD, *own))
    gain_spread = (ratio - 1).abs().clamp_min(_GAIN_SPREAD) * gain
    return _Posterior(data, centre, _Logs(*spreads), gain_spread)


def _solved(data: Integral, gain: bool, discrepancy: bool) -> tuple[_Posterior, Solution]:
    posterior = _posterior(data, gain, discrepancy)
    centre = posterior.centre
    starts = [centre._replace(noise=centre.noise + step) for step in (4, 0, -8)]
    if discrepancy:  # from rough to nearly polynomial, which takes a larger variance
        starts += [
            start._replace(shapes=centre.shapes + step, variance=centre.variance - min(step, 0))
            for start in starts[1:]
            for step in (-3, 2.5)
        ]
    return posterior, posterior.optimum(starts)


def disagreement(data: Integral) -> tuple[Tensor, Tensor]:
    """How much a gain and δ raise the log-posterior, and lower the held-out squared error."""
    plain, full = _solved(data, False, False)[1], data.with_gain_and_discrepancy[1]
    return plain.loss - full.loss, plain.held_out - full.held_out


def weighed(data: Integral, design: Design, required_noise: Tensor) -> tuple[Design, Tensor]:
    """A single trial's design with δ and the noise on values, and the gain that goes with it."""
    posterior, best = data.with_gain_and_discrepancy
    discrepancy = posterior.discrepancy(best.logs)
    simpler = _solved(data, True, False)
    if simpler[1].loss < best.loss + _EVIDENCE:
        (posterior, best), discrepancy = simpler, Discrepancy.zero(data.points)
    # The prior is left out of the comparison: it is there to steady a noise, not to ask for one.
    silent = best.logs._replace(noise=best.logs.noise - 30)
    losses = [
        replace(posterior, centre=logs).value(torch.cat(logs, 1)) for logs in (silent, best.logs)
    ]
    learned, parameters = design.learned.clone(), map_tensors(design.parameters, torch.clone)
    learned[:, ON_VALUES] = (losses[0] > losses[1] + _EVIDENCE) | required_noise[:, ON_VALUES]
    # Where C is round-off, s says nothing of f's variance.
    expected, reach = posterior.centre.scale[:, 0], 2 * _SCALE_SPREAD
    scale = best.logs.scale[:, 0].clamp(expected - reach, expected + reach)
    least = (discrepancy.variance.log()).maximum(best.logs.noise[:, 0]) - math.log(_MOST_RATIO)
    variance = (parameters.variance + scale).maximum(least)
    parameters.noise[:, ON_VALUES] = best.logs.noise[:, 0] - variance
    discrepancy = replace(discrepancy, variance=discrepancy.variance / variance.exp())
    design = replace(design, learned=learned, parameters=replace(parameters, variance=variance))
    return replace(design, discrepancy=discrepancy), best.gain
