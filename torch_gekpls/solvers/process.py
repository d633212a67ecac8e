"""A Gaussian process with fixed hyperparameters, and what any solver makes of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..data.observations import Observations, Sites
from ..kernels.expansion import Expansion
from ..kernels.pairs import Pairs
from ..kernels.patchwork import Patchwork
from ..kernels.profiles import Profile
from ..kernels.terms import Term
from ..kernels.trends import CONSTANT, LINEAR, Trend
from ..support.tensors import in_chunks, map_tensors

# Just above the round-off of a correlation matrix, as a share of each row's variance.
BASE_NUGGET = 1e-13  # saved files depend on this
# Above the round-off of a posterior covariance, so that it stays positive definite.
VARIANCE_FLOOR = 1e-14  # saved files depend on this
# Values are standardised, so less than this is round-off: the trend alone fits the data.
LEAST_VARIANCE = 1e-26
# Beyond this the nugget amounts to noise, and the likelihood would stop interpolating to use it.
MOST_VARIANCE = 1e7
# The columns of `Process.noise`: on values, on every derivative alike, and on each derivative as
# a share of its own prior variance.
ON_VALUES, ON_SLOPES, RELATIVE = range(3)  # saved files depend on this


@dataclass(frozen=True)
class Process:
    """Hyperparameters in scaled units. Solvers work with covariances divided by `variance`.

    The covariance is the sum of the terms. Every row sees the first, and only values the others.
    """

    terms: tuple[Term, ...]
    trend: Trend
    variance: Tensor  # (B,)
    noise: Tensor | None = None  # (B, 3): the learned noises over `variance`

    @property
    def precision(self) -> Tensor:
        return self.terms[0].precision

    @property
    def profile(self) -> Profile:
        return self.terms[0].profile

    @property
    def value_terms(self) -> tuple[Term, ...]:
        return self.terms[1:]

    def with_first(self, **changes: Any) -> Process:
        """With another `profile` or `precision` in the first term."""
        return replace(self, terms=(replace(self.terms[0], **changes), *self.value_terms))

    def gradient_part(self) -> Process:
        """What the derivatives see."""
        return replace(self, terms=self.terms[:1])

    def with_constant_trend(self) -> Process:
        return replace(self, trend=self.trend.constant())

    def correlation(self, left: Sites, right: Sites) -> Tensor:
        return self.matrix(Pairs.between(left, right))

    def matrix(self, pairs: Pairs, distances: Tensor | None = None) -> Tensor:
        matrix = pairs.matrix(self.precision, self.profile, distances)
        left, right = pairs.left, pairs.left if pairs.symmetric else pairs.right
        for term in self.value_terms:
            seen = left.mask()[:, 0, :, None] & right.mask()[:, :1]
            block = term.between(left.points, right.points) * seen
            matrix[:, : block.shape[1], : block.shape[2]] += block
        return matrix

    def plus_value_terms(self, start: Tensor | float, left: Tensor, right: Tensor) -> Any:
        """`start`, plus what only values see of the covariance between two sets of points."""
        return sum((term.between(left, right) for term in self.value_terms), start)

    def prior_variance(self) -> Any:
        """Of a value, over `variance`: (B, 1), or the number one."""
        shares = (term.variance for term in self.value_terms)
        return sum((share[:, None] for share in shares if share is not None), 1.0)

    def value_noise(self) -> Tensor:
        """The learned variance on a scaled value, (B,)."""
        return self.variance * (0.0 if self.noise is None else self.noise[:, ON_VALUES])

    def relative_slope_noise(self, observations: Observations) -> Tensor:
        """The noise on the derivatives over their own root mean square, (B,)."""
        noise = (self.row_noise(observations) * observations.sites.mask())[:, 1:].sum((1, 2))
        share = noise * self.variance / observations.targets[:, 1:].square().sum((1, 2))
        return share.nan_to_num(0.0, 0.0).sqrt()

    def slope_variances(self, sites: Sites) -> Tensor:
        """(B, m, n)."""
        return sites.per_slot(self.profile.slope_variance(self.precision))

    def nugget_pattern(self, sites: Sites) -> Tensor:
        """What a nugget of one adds to each row, (B, 1 + m, n)."""
        slopes = self.slope_variances(sites)
        if sites.step is not None:  # a difference quotient loses digits in proportion to 1 / step
            slopes = slopes * (1 + 0.01 / sites.step[..., 0])
        pattern = torch.nn.functional.pad(slopes, (0, 0, 1, 0), value=1.0)
        if self.value_terms:
            pattern[:, 0] = self.prior_variance()
        return pattern

    def row_noise(self, observations: Observations) -> Tensor:
        """Learned and known noise on each row, (B, 1 + m, n)."""
        noise = torch.zeros_like(observations.targets)
        if self.noise is not None:
            on_values, even, relative = self.noise[:, :, None, None].unbind(1)
            noise[:, :1] = on_values
            noise[:, 1:] = even + relative * self.slope_variances(observations.sites)
        if observations.noise is not None:
            noise = noise + observations.noise / self.variance[:, None, None]
        return noise

    def diagonal(self, observations: Observations, nugget: Tensor) -> Tensor:
        """All that is added to the correlation matrix, (B, 1 + m, n); padding gets a one."""
        sites = observations.sites
        added = self.nugget_pattern(sites) * nugget[:, None, None]
        if self.noise is not None or observations.noise is not None:
            added = added + self.row_noise(observations)
        return added if sites.seen is None else torch.where(sites.seen, added, 1.0)


@dataclass(frozen=True)
class PosteriorMean:
    """The trend plus a kernel expansion, and whatever corrects them."""

    trend: Trend
    coefficients: Tensor  # (B, p)
    expansion: Expansion
    value_expansions: tuple[Expansion, ...] = ()  # of the terms that derivatives do not see
    corrections: tuple[PosteriorMean, ...] = ()  # with their trends taken into this one's
    patchwork: Patchwork | None = None

    @staticmethod
    def of(
        process: Process,
        sites: Sites,
        weights: Tensor,
        coefficients: Tensor,
        on_value_terms: Tensor | None = None,
    ) -> PosteriorMean:
        """The value terms' weights, on the first points, are by default those of the values."""
        weights = weights.view(len(weights), sites.slots, -1)
        expansion = Expansion.of(sites, weights, process.precision, process.profile).steadied()
        own = weights[:, :1] if on_value_terms is None else on_value_terms[:, None]
        first = Sites.of_values(sites.points[:, : own.shape[-1]])
        others = tuple(
            Expansion.of(first, term.scaled(own), term.precision, term.profile)
            for term in process.value_terms
        )
        return PosteriorMean(process.trend, coefficients, expansion, others)

    def plus(self, other: PosteriorMean) -> PosteriorMean:
        """The sum; the other's trend is this one, or a constant."""
        missing = self.coefficients.shape[-1] - other.coefficients.shape[-1]
        coefficients = self.coefficients + torch.nn.functional.pad(other.coefficients, (0, missing))
        return replace(self, coefficients=coefficients, corrections=(*self.corrections, other))

    @property
    def expansions(self) -> tuple[Expansion, ...]:
        own = self.expansion, *self.value_expansions
        return sum((other.expansions for other in self.corrections), own)

    def values(self, x: Tensor) -> Tensor:
        """(B, q, d) to (B, q)."""
        cost = self.expansion.cost + self.coefficients.numel()
        values = in_chunks(self._values, x, cost, least=64)
        return values if self.patchwork is None else values + self.patchwork.values(x)

    def gradients(self, x: Tensor) -> Tensor:
        """(B, q, d) to (B, q, d)."""
        gradients = in_chunks(self._gradients, x, self.expansion.cost, least=64)
        return gradients if self.patchwork is None else gradients + self.patchwork.gradients(x)

    def at_rows(self, sites: Sites) -> Tensor:
        return sites.rows_of(self.values, self._gradient_part().gradients)

    def departure(self, x: Tensor) -> Tensor:
        """The mean less its trend and any patches."""
        values, *others = (expansion.values(x) for expansion in self.expansions)
        return sum(others, values)

    def _gradient_part(self) -> PosteriorMean:
        """What the derivatives see."""
        corrections, patches = (
            tuple(one._gradient_part() for one in self.corrections),
            self.patchwork,
        )
        patches = patches and replace(patches, expansions=patches.expansions[:1])
        return replace(self, value_expansions=(), corrections=corrections, patchwork=patches)

    def _values(self, x: Tensor) -> Tensor:
        if self.trend.top == CONSTANT:
            return self.departure(x) + self.coefficients
        if self.trend.top == LINEAR:
            plane = torch.baddbmm(self.coefficients[:, :1, None], x, self.coefficients[:, 1:, None])
            return self.departure(x) + plane[..., 0]
        return self.departure(x) + (self.trend.values(x) @ self.coefficients[..., None])[..., 0]

    def _gradients(self, x: Tensor) -> Tensor:
        first, *others = (expansion.gradients(x) for expansion in self.expansions)
        if self.trend.top == LINEAR:
            others.append(self.coefficients[:, None, 1:])
        elif self.trend.top > LINEAR:
            others.append(self.trend.gradient(x, self.coefficients))
        return sum(others, first)


def prior_correlation(process: Process, x: Tensor) -> Tensor:
    """Correlations within each of G sets of points: (B, G, q, d) to (B, G, q, q)."""
    B, G, q, _ = x.shape
    sets = (x - x.detach()[:, :, :1]).flatten(0, 1)
    each = (map_tensors(term, lambda x: x.repeat_interleave(G, 0)) for term in process.terms)
    first, *others = (term.between(sets, sets) for term in each)
    return sum(others, first).view(B, G, q, q)


# Maps points (B, q, d) to roots (B, F, q) of what the data takes from the prior, and of what it
# adds.
Features = Callable[[Tensor], tuple[Tensor, Tensor]]


def feature_variance(features: Features, process: Process, x: Tensor, rows: int) -> Tensor:
    """`Solver.variance` from features of about `rows` entries."""

    def chunk(points: Tensor) -> Tensor:
        taken, added = features(points)
        return process.prior_variance() - taken.square().sum(1) + added.square().sum(1)

    return in_chunks(chunk, x, len(x) * rows, least=256)


def feature_covariance(features: Features, process: Process, x: Tensor, rows: int) -> Tensor:
    """`Solver.covariance` from features of about `rows` entries."""

    def chunk(sets: Tensor) -> Tensor:
        roots = features(sets.flatten(1, 2))
        taken, added = (root.mT.unflatten(1, sets.shape[1:3]) for root in roots)
        return prior_correlation(process, sets) - taken @ taken.mT + added @ added.mT

    q = max(x.shape[2], 1)
    return in_chunks(chunk, x, len(x) * q * rows, least=1 + 256 // q)
