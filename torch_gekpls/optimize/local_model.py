"""Gradient-enhanced kriging of the objective and the constraints around the best run.

Each response is its tangent at that run, plus a multiple of the quasi-Newton quadratic, plus a
Gaussian process under the Taylor kernel. The length scale, and the kind and size of the runs'
errors, are those under which the Lagrangian is likeliest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.tensors import TINY
from .constants import (
    ERROR_SIZES,
    EVIDENCE_FOR_ERRORS,
    HESSIAN_MULTIPLES,
    LENGTH_SCALES,
    RUNS_FOR_ERRORS,
    TAYLOR_DEGREE,
    VALUE_ROUND_OFF,
)
from .curvature import Spectral
from .span import Span, SpanSolver
from .taylor import TaylorKernel

ErrorModel = Literal["none", "noise", "relative noise", "bias", "value noise"]
_ERROR_MODELS: tuple[ErrorModel, ...] = ("noise", "relative noise", "bias", "value noise")


@dataclass(frozen=True)
class Neighbours:
    """The runs around the centre, in the curvature's coordinates."""

    offsets: Tensor  # (k, d)
    responses: Tensor  # (1 + k, 1 + m), the centre's first
    slopes: Tensor  # (1 + k, 1 + m, d)
    rounding: float = 0.0  # the error of an objective that has few digits

    def first(self, count: int) -> "Neighbours":
        return Neighbours(
            self.offsets[:count],
            self.responses[: 1 + count],
            self.slopes[: 1 + count],
            self.rounding,
        )


@dataclass(frozen=True)
class Correction:
    """The posterior mean of the process."""

    kernel: TaylorKernel
    unit: float
    points: Tensor  # (k, d)
    value_weights: Tensor  # (k, 1 + m)
    slope_weights: Tensor  # (k, 1 + m, d)
    drift: Tensor  # (1 + m, d): by how much the values' slope differs from the gradients

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        z = z / self.unit
        k0, k1, k2 = (term[0, 0] for term in self.kernel.terms((self.points @ z)[None]))
        pulls = self.slope_weights @ z
        radial = (self.value_weights.T * k1).addcmul_(pulls.T, k2)
        direct = (k1 @ self.slope_weights.flatten(1)).view_as(self.drift)
        slopes = direct.addmm_(radial, self.points).add_(self.drift)
        return k0 @ self.value_weights + k1 @ pulls + self.drift @ z, slopes / self.unit


@dataclass(frozen=True)
class LocalModel:
    """The responses and their slopes at z; the objective is measured from the centre's."""

    responses: Tensor  # (1 + m,)
    slopes: Tensor  # (1 + m, d)
    hessian: Spectral
    multiples: Tensor  # (1 + m,)
    correction: Correction | None = None
    error_model: ErrorModel = "none"
    spread: Callable[[Tensor], Tensor] | None = None  # of the Lagrangian, at steps (q, d)
    slope_noise: float = 0.0  # the standard deviation of a derivative of the Lagrangian

    @staticmethod
    def quadratic(responses: Tensor, slopes: Tensor, hessian: Spectral) -> "LocalModel":
        objective = torch.zeros_like(responses)
        objective[0] = 1
        return LocalModel(responses * (1 - objective), slopes, hessian, objective)

    def of_constraints(self, rows: Tensor) -> "LocalModel":
        """With the objective and only these."""
        rows, whole = pad(rows + 1, (1, 0)), self.correction
        correction = whole and replace(
            whole,
            value_weights=whole.value_weights[:, rows],
            slope_weights=whole.slope_weights[:, rows],
            drift=whole.drift[rows],
        )
        parts = self.responses[rows], self.slopes[rows], self.hessian, self.multiples[rows]
        return LocalModel(*parts, correction)

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        bent = self.hessian(z)
        values = torch.addmv(self.responses, self.slopes, z).addcmul_(self.multiples, z @ bent / 2)
        slopes = torch.addr(self.slopes, self.multiples, bent)
        if self.correction is None:
            return values, slopes
        more_values, more_slopes = self.correction(z)
        return values.add_(more_values), slopes.add_(more_slopes)


def fit_local_model(
    runs: Neighbours, hessian: Spectral, mix: Tensor, may_err: bool, judges: int
) -> LocalModel:
    """`mix` makes the Lagrangian of the responses; with `may_err`, the runs may have errors.

    The first `judges` runs choose the hyperparameters. The others only help to average errors out.
    """
    prior = LocalModel.quadratic(runs.responses[0], runs.slopes[0], hessian)
    if not len(runs.offsets):
        return prior
    evidence = _Evidence(runs.first(judges), hessian, mix)
    best = evidence.likeliest([_Guess(length) for length in LENGTH_SCALES])
    best = evidence.likeliest([_Guess(best.guess.length * by) for by in (0.5, 2)], best)
    if may_err and len(runs.offsets) >= RUNS_FOR_ERRORS:
        longer = 2 * best.guess.length  # errors that are taken for signal shorten it
        with_errors = evidence.likeliest(
            [
                _Guess(longer, error_model, size)
                for error_model in _ERROR_MODELS
                for size in ERROR_SIZES
            ]
        )
        length, error_model, size = with_errors.guess
        nearby = [_Guess(length * by, error_model, size) for by in (0.5, 2, 4)]
        nearby += [_Guess(length, error_model, size * by) for by in (0.2, 5)]
        with_errors = evidence.likeliest(nearby, with_errors)
        best = with_errors if with_errors.loss + EVIDENCE_FOR_ERRORS < best.loss else best
    if best.guess.error_model != "none" and len(runs.offsets) > judges:
        evidence = _Evidence(runs, hessian, mix, evidence)
        best = evidence.likeliest([best.guess])
    return evidence.posterior(best, prior)


def has_kinks(runs: Neighbours, mix: Tensor) -> bool:
    """Whether a sharp bend, as of an aggregate of stresses, explains a poor fit.

    If the Lagrangian and its loaded constraints lie above all their tangents, the runs are those
    of exact convex functions, however fast the gradients turn. Errors that matter break that.
    """
    points = pad(runs.offsets, (0, 0, 1, 0))

    def is_convex(weights: Tensor) -> bool:
        values, slopes = runs.responses @ weights, weights @ runs.slopes
        tangents = values[:, None] + slopes @ points.T - (slopes * points).sum(1, keepdim=True)
        lost = VALUE_ROUND_OFF * (runs.responses.abs() @ weights.abs())
        return bool((tangents <= values + lost).all())

    return is_convex(pad(mix[1:], (1, 0))) and is_convex(mix)


class _Guess(NamedTuple):
    length: float
    error_model: ErrorModel = "none"
    size: float = 0.0


class _Scored(NamedTuple):
    guess: _Guess
    loss: float  # the negative log-likelihood, up to a constant
    multiple: float
    variance: float


class _Evidence:
    """What the tangents leave of the runs, in units that put the farthest at distance 1."""

    def __init__(
        self, runs: Neighbours, hessian: Spectral, mix: Tensor, like: "_Evidence | None" = None
    ) -> None:
        self.mix = mix
        self.unit: float = like.unit if like else float(runs.offsets.norm(dim=1).max())
        self.span = Span.of(runs.offsets / self.unit)
        self.distances = self.span.points.norm(dim=1)
        self.judges: int = like.judges if like else len(runs.offsets)
        bent = hessian(runs.offsets)
        values = runs.responses[1:] - runs.responses[0] - runs.offsets @ runs.slopes[0].T
        # The quadratic is one more response, the last.
        self.values = torch.cat([values, (bent * runs.offsets).sum(1, keepdim=True) / 2], 1)
        self.slopes = torch.cat([runs.slopes[1:] - runs.slopes[0], bent[:, None]], 1) * self.unit
        size = float(self.slopes[: self.judges, -1].abs().max())
        self.size = max(size, TINY)
        pair = torch.block_diag(mix[None], mix.new_ones(1, 1)) / self.size
        pair[0, -1] = -pair[1, -1]
        self.tested = (
            self.values @ pair.T,
            pair @ self.slopes,
        )  # the Lagrangian's rest, the quadratic
        lost = VALUE_ROUND_OFF / self.size * runs.responses[1:].abs() @ mix.abs()
        lost = lost + runs.rounding / self.size
        signal = (self.tested[1][:, 0].norm(dim=1) * self.distances).clamp_min(TINY**0.5)
        self.round_off = (lost / signal).square().clamp_max(1e12)
        steepness = (mix @ runs.slopes).norm(dim=1).clamp_min(TINY**0.25)
        self.steepness = (steepness[1:] / steepness[0]).square()

    def likeliest(self, guesses: list[_Guess], rival: _Scored | None = None) -> _Scored:
        solver = self._solver(guesses)[0]
        products = solver.products(*self.tested)
        rest, shared, quadratic = products[:, 0, 0], products[:, 0, 1], products[:, 1, 1]
        extra = (1 + shared / quadratic).clamp(*HESSIAN_MULTIPLES) - 1
        misfit = (rest - 2 * extra * shared + extra.square() * quadratic).maximum(1e-14 * rest)
        # k runs and their gradients span 2k directions at most; the zeros in others are no news.
        k, d = self.span.points.shape
        directions = min(d, 2 * k)
        count, misfit = k * (1 + directions), misfit.clamp_min(TINY)
        losses = solver.half_log_determinant(directions) + count / 2 * misfit.log()
        index = int(losses.nan_to_num(math.inf).argmin())
        found = (float(x[index]) for x in (losses, 1 + extra, misfit / count))
        best = _Scored(guesses[index], *found)
        return best if rival is None or best.loss < rival.loss else rival

    def posterior(self, best: _Scored, prior: LocalModel) -> LocalModel:
        solver, kernel, bias = self._solver([best.guess])
        values, slopes = solver.weights(0, self.values, self.slopes)
        shared = self.values[:, -1] @ values + (slopes * self.slopes[:, -1:]).sum((0, 2))
        # Constraints get their least-squares multiples, and the objective the Lagrangian's rest.
        multiples = (shared[:-1] / shared[-1]).nan_to_num(0.0, 0.0, 0.0)
        multiples[0] = best.multiple - self.mix[1:] @ multiples[1:]
        values = values[:, :-1] - values[:, -1:] * multiples
        slopes = slopes[:, :-1] - slopes[:, -1:] * multiples[:, None]
        drift = bias * values.T @ self.span.points
        correction = Correction(kernel, self.unit, self.span.points, values, slopes, drift)
        noise = math.sqrt(best.variance * kernel.series[0, 1, 0]) * self.size / self.unit
        # The centre's value is kept, as the steps are judged against it.
        responses = prior.responses - correction(torch.zeros_like(drift[0]))[0]

        def spread(steps: Tensor) -> Tensor:
            return (solver.variances(kernel, steps / self.unit) * best.variance).sqrt() * self.size

        parts = multiples, correction, best.guess.error_model, spread, noise
        return LocalModel(responses, prior.slopes, prior.hessian, *parts)

    def _solver(self, guesses: list[_Guess]) -> tuple[SpanSolver, TaylorKernel, Tensor]:
        """The centre's own errors are terms 0 and 1 of the series, since every run is measured
        from it. A bias is a linear term that only the values have."""
        points = self.span.points
        series = points.new_tensor(
            [
                [
                    (p > 1) * guess.length ** (4 - 2 * p) / math.factorial(p)
                    for p in range(1 + TAYLOR_DEGREE)
                ]
                for guess in guesses
            ]
        )
        own = TaylorKernel.of(series).terms(self.distances.square()[None])
        of_value, of_slope = (term[:, 0, : self.judges].quantile(0.5, dim=1) for term in own[:2])
        sizes = points.new_tensor(
            [
                [g.size * (g.error_model == error_model) for g in guesses]
                for error_model in _ERROR_MODELS
            ]
        )
        noise, relative, bias = sizes[:3] * of_slope
        series[:, 0], series[:, 1] = sizes[3] * of_value, noise + relative
        of_values = torch.diag_embed(own[0][:, 0] * self.round_off + series[:, :1])
        of_values += bias[:, None, None] * (points @ points.T)
        of_slopes = noise[:, None] + relative[:, None] * self.steepness
        kernel = TaylorKernel.of(series)
        return SpanSolver.of(self.span, kernel, of_values, of_slopes), kernel, bias
