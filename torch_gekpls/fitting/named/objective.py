"""The exact negative log-likelihood with the trend and the process variance concentrated out.

The process variance is a parameter only where known noise prevents concentrating it out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...data.observations import Observations
from ...kernels.pairs import Pairs
from ...solvers.dense import basis_and_targets, factorise
from ...solvers.linalg import LeastSquares, inverse_of, unwhiten, whiten
from ...solvers.process import (
    LEAST_VARIANCE,
    MOST_VARIANCE,
    ON_SLOPES,
    ON_VALUES,
    RELATIVE,
    Process,
)
from ...state.family import Family
from ...state.parameters import Parameters
from ...support.reporting import advance
from ...support.tensors import map_tensors


class Evaluation(NamedTuple):
    value: Tensor  # (B,) for one observation
    variance: Tensor  # (B,)
    # The steps on the way.
    process: Process
    factor: Tensor
    nugget: Tensor
    regression: LeastSquares
    distances: Tensor


@dataclass(frozen=True)
class Objective:
    """The loss of B trials. Each is a sum over `blocks` sets of points, taken as independent."""

    family: Family  # like the other tensors, with B * blocks entries
    observations: Observations
    pairs: Pairs
    columns: Tensor  # [F, y]
    counts: Tensor  # observed rows in each block
    blocks: int
    concentrated: bool
    restricted: bool  # REML: the trend is integrated out, which matters when it has many terms
    most_variance: float = MOST_VARIANCE
    # A single trial's last `value`, with its vector, since a search often ends there.
    _last: list[tuple[Tensor, Evaluation]] = field(default_factory=list, init=False)

    @staticmethod
    def of(
        observations: Observations, family: Family, blocks: int = 1, restricted: bool = False
    ) -> Objective:
        sites = observations.sites
        if blocks > 1:
            family = map_tensors(family, lambda tensor: tensor.repeat_interleave(blocks, 0))
        columns = basis_and_targets(observations, family.trend.basis(sites))
        counts = sites.mask().sum((1, 2)).to(columns.dtype)
        if restricted:
            counts = (counts - (columns[..., :-1] != 0).any(1).sum(-1)).clamp_min(1.0)
        pairs = Pairs.between(sites, sites)
        modes = observations.noise is None, restricted
        return Objective(family, observations, pairs, columns, counts, blocks, *modes)

    @property
    def rows(self) -> int:
        return self.observations.sites.rows

    @property
    def totals(self) -> Tensor:
        """Each trial's degrees of freedom, by which its loss is divided, (B,)."""
        return self._over_blocks(self.counts)

    def select(self, trials: Tensor) -> Objective:
        """The loss of the given trials, which may repeat."""
        within = torch.arange(self.blocks, device=trials.device)
        entries = (trials[:, None] * self.blocks + within).flatten()
        return map_tensors(self, lambda tensor: tensor[entries])

    def evaluate(self, parameters: Parameters) -> Evaluation:
        advance("likelihood")
        process = self._process(parameters)
        distances = self.pairs.distances(process.precision)
        factor, nugget = factorise(self.pairs, self.observations, process, distances)
        regression = LeastSquares.of(whiten(factor, self.columns))
        half_log_det = _log_diagonal(factor)
        if self.restricted:
            half_log_det = half_log_det + _log_diagonal(regression.factor)
        loss = self._loss(parameters, regression.residuals.square().sum((1, 2)), half_log_det)
        return Evaluation(*loss, process, factor, nugget, regression, distances)

    def _loss(
        self, parameters: Parameters, misfit: Tensor, half_log_det: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each trial's loss and process variance, from its blocks' two sums."""
        count = self.totals
        misfit, half_log_det = self._over_blocks(misfit) / count, self._over_blocks(half_log_det)
        best = misfit.clamp(LEAST_VARIANCE, self.most_variance)
        variance = best if self.concentrated else parameters.variance.exp()
        value = ((2 * math.pi * variance).log() + misfit / variance) / 2 + half_log_det / count
        return value, variance

    def value(self, vector: Tensor) -> Tensor:
        self._last.clear()
        found = self.evaluate(Parameters.of(vector))
        if len(vector) == 1:
            self._last.append((vector.clone(), found))
        return found.value

    def concluded(self, optimum: Parameters) -> Evaluation:
        """`evaluate`, without another factorisation if that is at hand."""
        if self._last and torch.equal((last := self._last.pop())[0], optimum.vector()):
            return last[1]
        return self.evaluate(optimum)

    def value_and_gradient(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """By `½ tr((R⁻¹ - α αᵀ / σ²) ∂R)`, which is cheaper than autograd through Cholesky."""
        parameters = Parameters.of(vector)
        self._last.clear()  # its memory is needed for the inverse
        value, variance, process, factor, nugget, regression, distances = self.evaluate(parameters)
        residuals = regression.residuals
        sites, family = self.observations.sites, self.family
        variance = self._to_blocks(variance)
        alpha = unwhiten(factor, residuals) * variance.rsqrt()[:, None, None]
        if self.restricted:
            trend = unwhiten(factor, regression.orthonormal_basis())
            alpha = torch.cat([alpha, trend], -1)
        weights = inverse_of(factor).baddbmm_(alpha, alpha.mT, alpha=-1)
        del factor
        gradient = vector.new_zeros(len(variance), vector.shape[1])
        by = Parameters.of(gradient)
        on_diagonal = weights.diagonal(0, 1, 2).unflatten(1, (sites.slots, -1)) * sites.mask()
        by_precision = self.pairs.log_precision_gradient(
            weights, process.precision, process.profile, distances
        )
        if sites.slots > 1:  # the nugget and the relative noise grow with a derivative's variance
            grows = process.nugget_pattern(sites)[:, 1:] * nugget[:, None, None]
            if process.noise is not None:
                relative = process.slope_variances(sites) * process.noise[:, RELATIVE, None, None]
                even = process.noise[:, ON_SLOPES]
                by.noise[:, ON_SLOPES] = on_diagonal[:, 1:].sum((1, 2)) * even
                by.noise[:, RELATIVE] = (on_diagonal[:, 1:] * relative).sum((1, 2))
                grows = grows + relative
            by_precision += sites.per_input(on_diagonal[:, 1:] * grows)
        if process.noise is not None:
            by.noise[:, ON_VALUES] = on_diagonal[:, 0].sum(-1) * process.noise[:, ON_VALUES]
        if family.mixing is None:
            by.theta[:] = by_precision
        else:
            by_eta = (2 * by_precision / process.precision)[..., None]
            by.theta[:] = (family.mixing * by_eta).sum(1) * self._to_blocks(parameters.theta).exp()
        if not self.concentrated:
            explained = residuals.square().sum((1, 2))
            if self.observations.noise is not None:
                explained = explained + (on_diagonal * self.observations.noise).sum((1, 2))
            by.variance[:] = self.counts - explained / variance
        return value, self._over_blocks(gradient) / (2 * self.totals[:, None])

    def per_input(self, parameters: Parameters) -> tuple[Objective, Parameters]:
        """The same objective and parameters, with a θ for each input."""
        eta = self._process(parameters).precision[:: self.blocks] / 2
        family = replace(self.family, mixing=None)
        return replace(self, family=family), replace(parameters, theta=eta.log())

    def box(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The least and the greatest vector, which pin the parameters that are not used."""
        learned = self.family.learned
        noise = False if learned is None else learned[:: self.blocks]
        moving: dict[str, Tensor | bool] = {"noise": noise, "variance": not self.concentrated}
        return parameters.limit("least", moving), parameters.limit("most", moving)

    def _process(self, parameters: Parameters) -> Process:
        each = parameters if self.blocks == 1 else map_tensors(parameters, self._to_blocks)
        return self.family.process(each)

    def _to_blocks(self, per_trial: Tensor) -> Tensor:
        return per_trial if self.blocks == 1 else per_trial.repeat_interleave(self.blocks, 0)

    def _over_blocks(self, per_block: Tensor) -> Tensor:
        return per_block if self.blocks == 1 else per_block.unflatten(0, (-1, self.blocks)).sum(1)


def _log_diagonal(factor: Tensor) -> Tensor:
    return factor.diagonal(dim1=1, dim2=2).log().sum(-1)
