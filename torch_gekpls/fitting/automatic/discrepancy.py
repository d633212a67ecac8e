"""Weighs the gradients against the values, by the model `y = ρ f + δ + noise`.

The gradients are those of f. Given them alone, f has a mean m and a covariance C at the runs, so

    y ~ N(β + ρ m,  s C + K_δ + σ² I),

which is only n by n (after Kennedy and O'Hagan, 2001). β and ρ are integrated out. The free scale
s keeps a misjudged C from passing for a discrepancy.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...data.folds import shuffled_runs
from ...data.neighbours import half_squared_distances
from ...data.observations import Observations
from ...kernels.profiles import MATERN
from ...solvers.dense import basis_and_targets
from ...solvers.linalg import (
    LeastSquares,
    add_diagonal,
    inverse_of,
    relative_cholesky,
    unwhiten,
    whiten,
)
from ...solvers.matrix_free.solver import MatrixFreeSolver
from ...solvers.process import BASE_NUGGET, MOST_VARIANCE, ON_VALUES, Process
from ...solvers.slope_factor import SlopeFactor, in_order
from ...state.fit import Discrepancy, Fit
from ...support.reporting import advance
from ...support.tensors import TINY, known_mean, map_tensors, where_trials
from ..constants import (
    AGREEMENT,
    CONDITIONAL_RESIDUALS,
    EVIDENCE,
    FAULT_EVIDENCE,
    GAIN_SPREAD,
    LEAST_MISFIT,
    MOST_DISCREPANCY,
    OFF,
    RANGES,
    RUNS_PER_AXIS,
    WEIGHED_VALUES,
    WHITE_SHARE,
)
from ..likelihood.posterior_mode import Named, posterior_mode
from ..likelihood.scoring import Evaluation


@dataclass(frozen=True)
class GradientConditional:
    """What the gradients alone say of some values, (B, n) each, and zero where not seen."""

    points: Tensor
    seen: Tensor
    values: Tensor
    mean: Tensor
    covariance: Tensor
    shapes: Tensor  # (B, 3, d): guesses at δ's precision

    @classmethod
    def exact(cls, observations: Observations, process: Process, slopes: SlopeFactor) -> Self:
        """C is the factor's Schur complement, plus what the trend's estimate leaves open."""
        n, columns = slopes.runs.shape[1], process.trend.basis(observations.sites)
        columns = in_order(basis_and_targets(observations, columns), slopes.order)
        # With an identity in their corner, the values' rows come out less what slopes explain.
        slopes.factor[:, -n:, -n:] = torch.ones_like(slopes.schur[:, 0]).diag_embed()
        whitened, last = whiten(slopes.factor, columns), slice(-min(n, WEIGHED_VALUES), None)
        trend, missed = LeastSquares.of(whitened[:, :-n]), whitened[:, last]
        left = (missed[..., -1:] - missed[..., :-1] @ trend.coefficients)[..., 0]
        open_terms = whiten(trend.factor[:, 1:, 1:], missed[..., 1:-1].mT)
        covariance = slopes.schur[:, last, last].baddbmm(open_terms.mT, open_terms)
        add_diagonal(covariance, slopes.nugget[:, None])
        sample = observations.take(slopes.runs[:, None, last])
        covariance = covariance * process.variance[:, None, None]
        return cls._of(sample, process, sample.targets[:, 0] - left, covariance)

    @classmethod
    def iterated(cls, observations: Observations, process: Process) -> Self:
        """Of a sample of the runs. C would take a solve for each, so it is taken as white."""
        sample = observations.take(shuffled_runs(observations, 0)[:, None, -WEIGHED_VALUES:])
        solver = MatrixFreeSolver(
            sample.without_values(), process.gradient_part(), CONDITIONAL_RESIDUALS
        )
        mean = solver.mean.values(sample.sites.points)
        left = sample.values_or_nan() - mean
        size = known_mean((left - left.nanmean(1, keepdim=True)).square(), 1)[:, None]
        return cls._of(sample, process, mean, (WHITE_SHARE * size).expand_as(mean).diag_embed())

    @classmethod
    def _of(cls, sample: Observations, process: Process, mean: Tensor, covariance: Tensor) -> Self:
        points, seen = sample.sites.points, sample.sites.mask()[:, 0]
        energy = sample.targets[:, 1:].square().mean(-1) + TINY
        shapes = torch.stack([process.precision, energy, torch.ones_like(energy)], 1)
        extent = (shapes * points.var(1, correction=0)[:, None]).sum(-1, keepdim=True)
        shapes = (shapes / extent).where(extent > TINY, 1.0)
        return cls(points, seen, sample.targets[:, 0], mean * seen, covariance, shapes)

    def centred(self, values: Tensor) -> Tensor:
        return (values - known_mean(values.where(self.seen, torch.nan), 1)[:, None]) * self.seen


class _Likelihood:
    """Its parameters are zero at the centres of their priors."""

    def __init__(self, data: GradientConditional, has_gain: Tensor) -> None:
        self._data, values, mean = data, data.centred(data.values), data.centred(data.mean)
        ratio = (values * mean).sum(1) / mean.square().sum(1).clamp_min(TINY)
        ratio = ratio.where(has_gain, 1.0)[:, None]
        left = (values - ratio * mean).square().sum(1) / data.seen.sum(1).clamp_min(1)
        self._size, self._scale = left[:, None] + LEAST_MISFIT, ratio.square().clamp_min(1e-12)
        self._gain_spread = (ratio - 1).abs().clamp_min(GAIN_SPREAD) * has_gain[:, None]
        self.gain = ratio[:, 0]

    def parts(self, parameters: Named) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """s, σ² and δ's variance, (B, 1), and the parts (B, 3, d) of δ's precision."""
        logs = {name: value.exp() for name, value in parameters.items()}
        shapes = self._data.shapes * (math.exp(-2) * logs["discrepancy_shapes"])[..., None]
        if "discrepancy_scales" in logs:
            shapes = shapes * logs["discrepancy_scales"][:, None]
        noise = self._size * math.exp(-4) * logs["value_noise"]
        return (
            self._scale * logs["conditional_scale"],
            noise,
            self._size * logs["discrepancy"],
            shapes,
        )

    def __call__(self, parameters: Named) -> Evaluation:
        """As `block_derivatives.py`, but with each ∂K written out. It also sets `gain`."""
        advance("weighing the gradients")
        data, (scale, noise, variance, shapes) = self._data, self.parts(parameters)
        x, both = data.points, (data.seen[:, None] & data.seen[..., None])[:, None]
        each = x.repeat_interleave(3, 0)
        s = half_squared_distances(each, each, shapes.flatten(0, 1)).unflatten(0, (-1, 3))
        k0, k1 = (variance[..., None] * term for term in MATERN.terms(s.sum(1), 2))
        terms = [scale[..., None] * data.covariance, noise.expand_as(data.mean).diag_embed(), k0]
        changes = torch.cat([torch.stack(terms, 1), -k1[:, None] * s], 1) * both
        covariance = changes[:, :3].sum(1) + (LEAST_MISFIT * data.seen).diag_embed()
        factor = relative_cholesky(covariance, BASE_NUGGET)

        columns = torch.stack([data.seen.to(x.dtype), data.mean, data.values - data.mean], -1)
        one, *others = whiten(factor, columns).unbind(-1)
        weight = one.square().sum(1, keepdim=True).clamp_min(TINY)
        mean, left = (z - one * (one * z).sum(1, keepdim=True) / weight for z in others)
        precision = 1 + self._gain_spread.square() * mean.square().sum(1, keepdim=True)
        surprise = self._gain_spread * (mean * left).sum(1, keepdim=True) / precision
        self.gain, left = (
            1 + (self._gain_spread * surprise)[:, 0],
            left - self._gain_spread * surprise * mean,
        )
        loss = (left.square().sum(1) + (surprise.square() + (weight * precision).log())[:, 0]) / 2
        loss = loss + factor.diagonal(0, 1, 2).log().sum(1)

        def derivatives() -> tuple[Tensor, Tensor]:
            basis = torch.stack(
                [one * weight.rsqrt(), mean * self._gain_spread * precision.rsqrt()], -1
            )
            roots = unwhiten(factor, torch.cat([left[..., None], basis], -1))
            weights, alpha = (
                inverse_of(factor).baddbmm_(roots, roots.mT, alpha=-1),
                roots[:, None, :, 0],
            )
            gradient = (changes.flatten(2) @ weights.flatten(1)[..., None])[..., 0]
            fitted = (changes @ alpha[..., None])[..., 0].mT
            if "discrepancy_scales" in parameters:  # `Σ_j w_ij (x_i - x_j)²`, for every input
                rates, half = k1 * both[:, 0], shapes.sum(1)[:, None] / -2
                by_pair, by_column = (
                    half * (x.square() * w.sum(2, keepdim=True) - 2 * x * (w @ x) + w @ x.square())
                    for w in (rates * weights, rates * alpha)
                )
                gradient, fitted = (
                    torch.cat([gradient, by_pair.sum(1)], 1),
                    torch.cat([fitted, by_column], 2),
                )
            fitted = whiten(factor, fitted)
            shared = basis.mT @ fitted
            return gradient / 2, (fitted.mT @ fitted - shared.mT @ shared) / 2

        return loss, derivatives


def weighed(fit: Fit, data: GradientConditional, required_noise: Tensor) -> Fit:
    """The fit with a gain, or with that and δ, in the trials that have evidence for them."""
    (B, n, d), count = data.points.shape, data.seen.sum(1)
    misfit = data.centred(data.values - data.mean).square().sum(1) / count.clamp_min(1)
    if not (disagrees := misfit > AGREEMENT**2).any():
        return fit
    # The three nested models are searched as one batch.
    thrice = map_tensors(data, lambda tensor: torch.cat([tensor] * 3))
    model = torch.arange(3, device=count.device).repeat_interleave(B)[:, None]
    likelihood, zero = _Likelihood(thrice, model[:, 0] > 0), torch.zeros_like(thrice.mean[:, :1])
    start = {"conditional_scale": zero, "value_noise": zero}
    start |= {
        "discrepancy": zero.masked_fill(model < 2, OFF),
        "discrepancy_shapes": zero.repeat(1, 3),
    }
    if n > RUNS_PER_AXIS * d:
        start["discrepancy_scales"] = zero.repeat(1, d)
    free = {name: model == 2 if "discrepancy" in name else model >= 0 for name in start}
    mode = posterior_mode(likelihood, start, free, count.repeat(3))
    silent = likelihood(mode.parameters | {"value_noise": zero + OFF})[0]
    noisy = silent > likelihood(mode.parameters)[0] + EVIDENCE

    gain_cost = FAULT_EVIDENCE / 2 * (1 + 8 / count)
    costs = torch.stack([0 * gain_cost, gain_cost, gain_cost + EVIDENCE])
    best = (mode.loss.view(3, B) + costs).nan_to_num(torch.inf).argmin(0)
    rows = best * B + torch.arange(B, device=best.device)
    scale, noise, size, shapes = (part[rows] for part in likelihood.parts(mode.parameters))
    # Where C is round-off, s says nothing of f's variance.
    moved, reach = (
        mode.parameters["conditional_scale"][rows],
        2 * RANGES["conditional_scale"].spread,
    )
    variance = (
        fit.parameters.variance[:, None].exp() * scale * (moved.clamp(-reach, reach) - moved).exp()
    )
    variance = variance.maximum(size.maximum(noise) / MOST_DISCREPANCY).clamp_max(MOST_VARIANCE)[
        :, 0
    ]
    logs, learned = fit.parameters.noise.clone(), fit.learned.clone()
    logs[:, ON_VALUES] = (noise[:, 0] / variance).log()
    learned[:, ON_VALUES] = noisy[rows] | required_noise[:, ON_VALUES]
    transform = fit.input_transform
    changed = replace(
        fit,
        parameters=replace(fit.parameters, noise=logs, variance=variance.log()),
        learned=learned,
        input_transform=replace(
            transform, gains=transform.gains * likelihood.gain[rows, None, None]
        ),
        discrepancy=Discrepancy(size[:, 0] / variance * (best == 2), shapes.sum(1)),
    )
    return where_trials(disagrees & (best > 0), changed, fit)
