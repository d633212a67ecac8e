"""The dense solver for many fits, of which those with one matrix share its factor."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..data.observations import Observations, Sites
from ..kernels.trends import LINEAR
from ..support.tensors import in_chunks, one_trial, plain_tensors
from .dense import Dense
from .process import PosteriorMean, Process
from .protocols import System


@dataclass(frozen=True)
class _SharedMean(PosteriorMean):
    """The same function, with its values by one matrix product a group."""

    solver: Any = None

    def values(self, x: Tensor) -> Tensor:
        cost = len(x) * (1 if self.trend.top <= LINEAR else self.coefficients.shape[1])
        return in_chunks(self._values, x, cost + self.expansion.sites.rows, least=256)

    def departure(self, x: Tensor) -> Tensor:
        return self.solver.departure(x, self.expansion.weights)


class SharedSolver:
    """The fits of each of the `groups` have the same sites, process and queries."""

    def __init__(
        self,
        observations: Observations,
        process: Process,
        groups: Sequence[Tensor],
    ) -> None:
        self.observations, self.process, self._groups = observations, process, groups
        self._first = torch.stack([group[0] for group in groups]).tolist()
        self._solvers = [
            Dense().solve(
                System(one_trial(observations, fit), one_trial(process, fit), None, True), {}
            )
            for fit in self._first
        ]
        self.nugget = self._spread([solver.nugget for solver in self._solvers])

    @cached_property
    @plain_tensors()
    def mean(self) -> PosteriorMean:
        parts = [solver.solutions(self._targets(i)) for i, solver in enumerate(self._solvers)]
        weights, coefficients = (self._gathered(part) for part in zip(*parts, strict=True))
        del parts
        each = PosteriorMean.of(self.process, self.observations.sites, weights, coefficients)
        return _SharedMean(**vars(each), solver=self)

    def departure(self, x: Tensor, weights: Tensor) -> Tensor:
        """With the kernel worked out once for each group."""
        parts = []
        for solver, fit, fits in zip(self._solvers, self._first, self._groups, strict=True):
            sites = solver.observations.sites
            cross = solver.process.correlation(sites, Sites.of_values(x[fit, None]))
            parts.append(weights[fits].flatten(1) @ cross[0])
        return self._gathered(parts)

    def variance(self, x: Tensor) -> Tensor:
        pairs = zip(self._solvers, self._first, strict=True)
        return self._spread([solver.variance(x[fit, None]) for solver, fit in pairs])

    def covariance(self, x: Tensor) -> Tensor:
        pairs = zip(self._solvers, self._first, strict=True)
        return self._spread([solver.covariance(x[fit, None]) for solver, fit in pairs])

    def held_out(self, seed: int = 0, enough: int | None = None) -> tuple[Tensor, Tensor]:
        parts = [
            solver.held_out_targets(self._targets(i)[None], enough)
            for i, solver in enumerate(self._solvers)
        ]
        errors = self._gathered([errors[:, 0] for errors, _ in parts])
        return errors, self._spread([variance for _, variance in parts])

    def _targets(self, group: int) -> Tensor:
        """(N, fits)."""
        return self.observations.targets[self._groups[group]].flatten(1).T

    def _gathered(self, parts: Sequence[Tensor]) -> Tensor:
        """Each group's results for its fits, in the fits' order."""
        whole = parts[0].new_empty(len(self.process.variance), *parts[0].shape[1:])
        for part, fits in zip(parts, self._groups, strict=True):
            whole[fits] = part
        return whole

    def _spread(self, parts: Sequence[Tensor]) -> Tensor:
        """The same from one result a group."""
        pairs = zip(parts, self._groups, strict=True)
        return self._gathered([part.expand(len(fits), *part.shape[1:]) for part, fits in pairs])
