"""The objective of blocks that have far more inputs than runs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.observations import Observations
from ..solvers import few_runs
from ..support.reporting import advance
from ..support.tensors import map_tensors
from .objective import Evaluation, Family, Objective
from .parameters import Parameters


@dataclass(frozen=True)
class WideObjective(Objective):
    """The same restricted likelihood, with no matrix of all the rows."""

    @staticmethod
    def of_blocks(observations: Observations, family: Family, blocks: int) -> Objective:
        """Or the plain objective, where this one does not apply."""
        each = map_tensors(family, lambda tensor: tensor.repeat_interleave(blocks, 0))
        sites = observations.sites
        if not few_runs.suits(sites, each.trend):
            return Objective.of(observations, family, blocks, restricted=True)
        terms = 1 + each.trend.levels * sites.points.shape[-1]
        counts = (sites.mask().sum((1, 2)) - terms).clamp_min(1).to(sites.points.dtype)
        modes = observations.noise is None, True
        return WideObjective(each, observations, None, None, counts, blocks, *modes)

    @property
    def rows(self) -> int:
        """Of a matrix as large as its working arrays."""
        _, n, d = self.observations.sites.points.shape
        return n * math.isqrt(d + n * n)

    def evaluate(self, parameters: Parameters) -> Evaluation:
        advance("likelihood")
        targets = self.observations.targets[..., None]
        reduced = few_runs.reduce(self.observations, self._process(parameters), targets)
        loss = self._loss(parameters, reduced.misfits[:, 0], reduced.half_log_determinant)
        return Evaluation(*loss)

    def value_and_gradient(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            value = self.value(vector := vector.detach().requires_grad_())
            return value.detach(), torch.autograd.grad(value.sum(), vector)[0]

    def misfits(self, parameters: Parameters, targets: Tensor) -> Tensor:
        reduced = few_runs.reduce(self.observations, self._process(parameters), targets)
        return self._over_blocks(reduced.misfits)
