"""A model's observations as GPyTorch trains on them: rows and targets in the user's units."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..data.observations import Observations
from ..data.queries import Queries
from ..data.runs import Runs
from ..data.scaling import Scaling
from ..kernels.pairs import Pairs
from ..solvers.linalg import add_diagonal
from ..solvers.process import BASE_NUGGET, Process, prior_correlation
from ..state.state import State
from ..support.checks import ArrayLike
from ..support.tensors import map_tensors, plain_tensors
from .distributions import ExactNormal
from .modules import TrendMean


class TrainingRows:
    """Rows are points for a model of values, and `(x, a)` as in `KPLSGradKernel` otherwise.

    A row that only other trials of the batch observe has `a = -1`, and a density of one.
    """

    def __init__(self, runs: Runs, observations: Observations, scaling: Scaling) -> None:
        self._observations, self._batch_shape = observations, runs.layout.batch_shape
        sites = observations.sites
        self._seen = sites.mask().flatten(1)
        used = self._seen.any(0)
        self._used: Tensor | slice = slice(None) if used.all() else used
        slope_units = 1 / sites.per_slot(scaling.slope_unit()[:, 0])
        value_units = scaling.spread[..., None].expand_as(observations.targets[:, :1])
        self._units = torch.cat([value_units, slope_units], 1).flatten(1)
        kinds = torch.nn.functional.pad(sites.axes + 1, (0, 0, 1, 0)).flatten(1)
        self._offsets = scaling.shift * (kinds == 0) * self._seen
        rows = runs.X.repeat(1, sites.slots, 1)
        if sites.slots > 1:
            rows = torch.cat([rows, torch.where(self._seen, kinds, -1)[..., None]], -1)
        self.inputs = self._shaped(rows)
        self.targets = self._shaped(observations.targets.flatten(1) * self._units + self._offsets)

    def prior(self, process: Process, trend: Tensor) -> ExactNormal:
        """The distribution of the targets, differentiable in the process and the trend (B, N)."""
        deviation = self._deviation(process)
        covariance = _Covariance.apply(process.precision, process.variance, process, self)
        covariance = covariance[:, :, self._used]
        mean = trend * self._units + self._offsets
        normal = ExactNormal(self._shaped(mean), self._shaped(covariance))
        noise = process.row_noise(self._observations).flatten(1) * deviation.square() * self._seen
        normal.observation_noise = self._shaped(noise)
        return normal

    def _deviation(self, process: Process) -> Tensor:
        deviation = self._units * process.variance.sqrt()[:, None]
        return torch.where(self._seen, deviation, (2 * math.pi) ** -0.5)

    def covariance(self, process: Process) -> Tensor:
        pairs, deviation = self._pairs, self._deviation(process)
        nugget = BASE_NUGGET * process.nugget_pattern(pairs.left).flatten(1)
        matrix = add_diagonal(process.matrix(pairs), nugget.where(self._seen, 1.0))
        return matrix.mul_(deviation[:, :, None]).mul_(deviation[:, None])

    def gradients(self, process: Process, covariance: Tensor, by: Tensor) -> tuple[Tensor, Tensor]:
        """Of `Σ by ∘ covariance`, in the precision and in the variance."""
        pairs, deviation = self._pairs, self._deviation(process) * self._seen
        sites = pairs.left
        padding = (by.diagonal(0, 1, 2) * covariance.diagonal(0, 1, 2) * ~self._seen).sum(1)
        total = (by.flatten(1)[:, None] @ covariance.flatten(1)[..., None]).flatten() - padding
        weights = torch.add(by, by.mT, out=torch.empty_like(covariance))
        weights = weights.mul_(deviation[:, :, None]).mul_(deviation[:, None] / 2)
        on_nugget = weights.diagonal(0, 1, 2).view(len(by), sites.slots, -1)
        logs = sites.per_input((BASE_NUGGET * process.nugget_pattern(sites) * on_nugget)[:, 1:])
        precision = process.precision
        logs += pairs.log_precision_gradient(
            weights, precision, process.profile, pairs.distances(precision)
        )
        return logs / precision, total / process.variance

    @cached_property
    @plain_tensors()
    def _pairs(self) -> Pairs:
        return Pairs.between(self._observations.sites, self._observations.sites)

    def _shaped(self, by_row: Tensor) -> Tensor:
        by_row = by_row[:, self._used]
        return by_row.reshape(*self._batch_shape, *by_row.shape[1:])


class _Covariance(torch.autograd.Function):
    """With the fit's own formula for its gradient, which keeps none of the steps of the matrix."""

    @staticmethod
    def forward(
        ctx: Any, precision: Tensor, variance: Tensor, process: Process, rows: TrainingRows
    ) -> Tensor:
        covariance = rows.covariance(process)
        ctx.process, ctx.rows = process, rows
        ctx.save_for_backward(precision, variance, covariance)
        return covariance

    @staticmethod
    def backward(ctx: Any, by: Tensor) -> tuple[Tensor | None, ...]:
        precision, variance, covariance = ctx.saved_tensors
        rows = ctx.rows
        if torch.is_grad_enabled():  # a second derivative will follow, so autograd does it all

            def build(precision: Tensor, variance: Tensor) -> Tensor:
                changed = ctx.process.with_first(precision=precision)
                return rows.covariance(replace(changed, variance=variance))

            return *torch.func.vjp(build, precision, variance)[1](by), None, None
        process = map_tensors(ctx.process, Tensor.detach)
        return *rows.gradients(process, covariance, by), None, None


def training_rows(state: State) -> TrainingRows:
    def rows() -> TrainingRows:
        runs = state.runs.sliced(state.observed_runs)
        return TrainingRows(runs, state.observations, state.fit.scaling)

    return state.observed("training rows", rows)


def is_training_call(state: State, Xq: ArrayLike, training: bool) -> bool:
    """Whether `model(Xq)` asks for the training prior. In eval mode, X itself is a query."""
    if not isinstance(Xq, Tensor) or Xq.ndim < 2 or Xq.device != state.runs.X.device:
        return False
    has_kinds = Xq.shape[-1] == state.runs.X.shape[-1] + 1
    if not (has_kinds or (training and state.observations.sites.slots == 1)):
        return False
    rows = training_rows(state).inputs
    same = Xq is rows or (Xq.shape == rows.shape and torch.equal(Xq.double(), rows))
    if same and not training:
        raise ValueError("the model is in eval mode; call model.train() before training it")
    return same


def prior_of_values(
    state: State, process: Process, trend: TrendMean, queries: Queries, calibrated: bool = False
) -> ExactNormal:
    """With the noise of a new run, and the nugget, for the likelihood to add."""
    sets, fit, scaling = queries.points, state.fit, state.fit.scaling
    x = fit.inputs(sets.flatten(1, 2))
    mean = trend(process.trend.values(x))
    mean = mean + fit.network.values(x) if fit.network.is_used else mean
    if (coarse := state.used_coarse) is not None:
        mean = mean + fit.coupling.values(coarse.mean(sets.flatten(1, 2)))
    mean = scaling.shift + scaling.spread * mean
    unit, noise = (
        part[:, None] * scaling.spread.square()
        for part in (process.variance, process.value_noise())
    )
    if calibrated:
        unit, noise = unit * fit.calibration[:, None], noise * fit.noise_calibration[:, None]
    if (known := state.runs.noise) is not None:
        at_runs = sets.shape[1] == 1 and torch.equal(sets[:, 0], state.runs.X)
        noise = noise + (known if at_runs else known.mean(1, keepdim=True))
    covariance = prior_correlation(process, x.view(sets.shape)) * unit[..., None, None]
    normal = ExactNormal(queries.as_batch(mean.view(sets.shape[:3])), queries.as_batch(covariance))
    noise = (noise + BASE_NUGGET * unit).expand_as(mean)
    normal.observation_noise = queries.as_batch(noise.reshape(sets.shape[:3]))
    return normal
