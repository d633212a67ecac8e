"""The projected-process approximation on M inducing points, which uses every observation."""

from collections.abc import Iterable
from functools import cached_property

import torch
from torch import Tensor

from ...data.folds import hold_out
from ...data.observations import Observations, Sites
from ...kernels.cross import mirror_lower
from ...kernels.trends import term_count
from ...support.memory import Wording, require_memory
from ...support.tensors import permutation, plain_tensors, take_rows
from ..linalg import relative_cholesky, unwhiten, whiten
from ..process import BASE_NUGGET, PosteriorMean, Process, feature_covariance, feature_variance
from ..protocols import Backend, Job, Size, Summary, System
from .conditioned import ConditionedSolver
from .normal_equations import NormalEquations, add_observations, row_features, value_term_points

INDUCING_POINTS = 4000
# Well above the round-off of the sums, so that the order of summing does not show.
_JITTER = 1e-12  # saved files depend on this
# Fewer than the least would choose by chance.
_LEAST_HELD_OUT, _MOST_HELD_OUT = 10, 2000


def weighted_sums(
    observations: Observations, inducing: Tensor, process: Process
) -> NormalEquations:
    """The sums with each row weighted by the inverse of its noise."""
    sums = NormalEquations.zeros(inducing, process)
    nugget = torch.full_like(process.variance, BASE_NUGGET)
    weights = observations.sites.mask() / process.diagonal(observations, nugget)
    add_observations(sums, sums, observations, weights, inducing, process)
    return sums


def inducing_prior(inducing: Tensor, process: Process) -> Tensor:
    sites = Sites.of_values(inducing)
    return process.gradient_part().correlation(sites, sites)


class InducingSolver:
    """`observations` are those at hand, for validation; `sums` may cover many more."""

    def __init__(
        self,
        observations: Observations,
        process: Process,
        inducing: Tensor,
        sums: NormalEquations,
        prior: Tensor | None = None,
    ) -> None:
        self.observations, self.process, self.sums = observations, process, sums
        self.sites, M = Sites.of_values(inducing), inducing.shape[1]
        self.nugget = torch.full_like(process.variance, BASE_NUGGET)
        self.prior = inducing_prior(inducing, process) if prior is None else prior
        system, end = sums.gram.clone(), M + term_count(process.trend.top, inducing.shape[-1])
        system[:, :M, :M] += self.prior
        self._own = value_term_points(inducing, process)
        system[:, end:, end:] += process.plus_value_terms(0.0, self._own, self._own)
        self._factor = relative_cholesky(mirror_lower(system), _JITTER)
        self.solution = unwhiten(self._factor, whiten(self._factor, sums.moments[..., None]))[
            ..., 0
        ]
        self.mean = self._mean_of(self.solution)

    def _mean_of(self, solution: Tensor) -> PosteriorMean:
        """From the weights of Φ's columns."""
        M, own = self.sites.rows, self._own.shape[1]
        weights, *rest = solution.split([M, solution.shape[1] - M - own, own], 1)
        return PosteriorMean.of(self.process, self.sites, weights.contiguous(), *rest)

    @cached_property
    @plain_tensors()
    def _prior_factors(self) -> list[Tensor]:
        priors = [self.prior]
        if self.process.value_terms:
            priors.append(self.process.plus_value_terms(0.0, self._own, self._own))
        return [relative_cholesky(prior, BASE_NUGGET) for prior in priors]

    def features(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """Roots of the prior variance that the inducing points span, and that the data leaves."""
        rows = row_features(sites, self.sites.points, self.process).mT
        parts = rows[:, : self.sites.rows], rows[:, rows.shape[1] - self._own.shape[1] :]
        spanned = torch.cat(list(map(whiten, self._prior_factors, parts)), 1)
        return spanned, whiten(self._factor, rows)

    def _features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.features(Sites.of_values(x))

    def moved_mean(self, on_left: Tensor) -> PosteriorMean:
        """The function that weighs the second `features` of its argument by these, (B, ·, 1)."""
        return self._mean_of(unwhiten(self._factor, on_left)[..., 0])

    def variance(self, x: Tensor) -> Tensor:
        return feature_variance(self._features, self.process, x, self._factor.shape[-1])

    def covariance(self, x: Tensor) -> Tensor:
        return feature_covariance(self._features, self.process, x, self._factor.shape[-1])

    def held_out(self, seed: int, enough: int | None = None) -> tuple[Tensor, Tensor]:
        """One fold, of a tenth of the runs up to 2,000, taken out of the sums."""
        values = self.observations.targets[:, 0]
        B, n = values.shape
        rows = hold_out(permutation(n, seed, values.device), held_out_count(n))[1].expand(B, -1)
        held = self.observations.take(rows[:, None])
        sums = self.sums.plus(weighted_sums(held, self.sites.points, self.process), -1.0)
        rest = InducingSolver(self.observations, self.process, self.sites.points, sums, self.prior)
        x, blank = held.sites.points, torch.full_like(values, torch.nan)
        errors = (take_rows(values, rows) - rest.mean.values(x)).where(
            held.sites.mask()[:, 0], torch.nan
        )
        return blank.scatter(1, rows, errors), blank.scatter(1, rows, rest.variance(x))


def held_out_count(n: int) -> int:
    return max(1, min(n // 3, _LEAST_HELD_OUT), min(n // 10, _MOST_HELD_OUT))


class Inducing(Backend):
    """Its summary is the normal equations."""

    name = "inducing"
    exact = False
    sampled = True

    def suits(self, size: Size, limit_gb: float) -> bool:
        return True

    def require_memory(self, size: Size, limit_gb: float, job: Job) -> None:
        count = min(size.n, size.inducing_points or INDUCING_POINTS)
        elements = size.trials * count * (10 * count + 8 * 1024)
        instead = Wording("fewer inducing_points", "fewer runs")
        name = job.name + f" with {count:,} inducing points"
        require_memory(elements + size.besides, limit_gb, name, instead)

    def solve(self, system: System, summary: Summary) -> InducingSolver:
        return InducingSolver(*system[:3], NormalEquations(summary["gram"], summary["moments"]))

    def with_added(
        self, solver: InducingSolver, added: Observations, noise_share: Tensor
    ) -> ConditionedSolver:
        return ConditionedSolver(solver, added, noise_share)

    def summarise(self, chunks: Iterable[System], before: Summary) -> Summary:
        for system in chunks:
            sums = weighted_sums(system.observations, system.inducing, system.process)
            before = vars(sums.plus(NormalEquations(**before)) if before else sums)
        return before

    def packed(self, summary: Summary) -> Summary:
        return summary | {"gram": summary["gram"][:, _lower_triangle(summary["moments"])]}

    def unpacked(self, saved: Summary) -> Summary:
        moments = saved["moments"]
        gram = moments.new_zeros(*moments.shape, moments.shape[-1])
        gram[:, _lower_triangle(moments)] = saved["gram"]
        return saved | {"gram": gram}


def _lower_triangle(moments: Tensor) -> Tensor:
    return moments.new_ones(moments.shape[-1], moments.shape[-1], dtype=torch.bool).tril()
