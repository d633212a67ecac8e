"""The gradient of a `BlockLikelihood`, and its average information.

With `P = K⁻¹` less the trend's part and `α = P y`, in units of σ, a change in K and in y has

    gradient = ½ tr((P - α αᵀ) ∂K) + αᵀ ∂y
    information = ½ uᵀ P u + ½ ∂yᵀ P ∂y,    u = ∂K α - ∂y

(Gilmour, Thompson and Cullis, 1995, for K alone). No ∂K is ever formed.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...solvers.linalg import inverse_of, unwhiten, whiten
from ...solvers.process import ON_SLOPES, ON_VALUES, RELATIVE
from .block_likelihood import BlockLikelihood, half_gaps


class Effect(NamedTuple):
    """Of each of P parameters on each block."""

    gradient: Tensor  # (·, P)
    on_fitted: Tensor  # (·, P, slots, b): ∂K α
    on_targets: Tensor | None = None  # the same of ∂y, less that of the trend


class BlockDerivatives:
    """Each group of parameters has a method of its own name."""

    def __init__(self, at: BlockLikelihood) -> None:
        self.at, fit, targets = at, at.regression, at.data.observations.targets
        self._unit, self._basis = at.variance.rsqrt()[..., None], fit.orthonormal_basis()
        roots = unwhiten(at.factor, torch.cat([fit.residuals * self._unit, self._basis], -1))
        self._alpha, self._trend = roots[..., 0].view(targets.shape), roots[..., 1:]
        weights = at.masked(inverse_of(at.factor).baddbmm_(roots, roots.mT, alpha=-1))
        self._on_diagonal = weights.diagonal(0, 1, 2).view(targets.shape)
        self._on_values, self._on_slopes = self._alpha[:, None, :1], self._alpha[:, 1:].mT
        if at.slopes:  # [i, j] = α_j · Λ (x_i - x_j)
            self._projections = self._projected(at.pulled[:, None])
        self._contract(weights.view(*targets.shape, *targets.shape[1:]))

    def total(self, effects: Sequence[Effect]) -> tuple[Tensor, Tensor]:
        """Each trial's gradient and information, in the parameters of these effects."""
        at, moved = self.at, [one.on_targets for one in effects if one.on_targets is not None]
        rows = [u if y is None else u - y for _, u, y in effects]
        count = sum(part.shape[1] for part in rows)
        columns = torch.cat(rows + moved, 1) * at.data.observations.sites.mask()[:, None]
        whitened = whiten(at.factor, columns.flatten(2).mT)
        whitened = whitened.baddbmm(self._basis, self._basis.mT @ whitened, alpha=-1)
        information = whitened[..., :count].mT @ whitened[..., :count]
        if moved:  # those effects come last
            own = whitened[..., count:]
            information[:, -own.shape[-1] :, -own.shape[-1] :] += own.mT @ own
        gradient = torch.cat([effect.gradient for effect in effects], 1)
        return at.data.blocks.total(gradient), at.data.blocks.total(information / 2)

    def effects(self, names: Iterable[str]) -> list[Effect]:
        return [getattr(self, name)() for name in names]

    def variance(self) -> Effect:
        at = self.at
        gradient = at.freedom - at.misfit - (self._on_diagonal * at.known).sum((1, 2))
        fitted = (at.factor @ at.regression.residuals * self._unit).view_as(at.known)
        return Effect(gradient[:, None] / 2, (fitted - at.known * self._alpha)[:, None])

    def matern_odds(self) -> Effect:
        at = self.at
        return self._of_terms(at.rough * at.shares[1] - at.smooth * at.shares[0])

    def gaussian_rate(self) -> Effect:
        at = self.at
        return self._of_terms(at.smooth * (at.orders - (at.rate * at.s)[:, None]))

    def noise(self) -> Effect:
        at, alpha = self.at, self._alpha
        gradient, fitted = (
            torch.zeros_like(at.noise),
            alpha.new_zeros(len(alpha), 3, *alpha.shape[1:]),
        )
        gradient[:, ON_VALUES], fitted[:, ON_VALUES, 0] = (
            self._on_diagonal[:, 0].sum(1),
            alpha[:, 0],
        )
        if at.slopes:
            k1 = at.terms[:, 1, :1, :1]
            gradient[:, ON_SLOPES] = self._on_diagonal[:, 1:].sum((1, 2))
            gradient[:, RELATIVE] = self._with_metric.diagonal(0, 1, 2).sum(1) * k1[:, 0, 0]
            fitted[:, ON_SLOPES, 1:] = alpha[:, 1:]
            fitted[:, RELATIVE, 1:] = at.metric @ alpha[:, 1:] * k1
        return Effect(gradient * at.noise / 2, fitted * at.noise[..., None, None])

    def size(self) -> Effect:
        return Effect(*(part.sum(1, keepdim=True) for part in self._of_parts))

    def shapes(self) -> Effect:
        (gradient, fitted), whole, mix = self._of_parts, self.size(), self.at.mix
        return Effect(
            gradient - mix * whole.gradient, fitted - mix[..., None, None] * whole.on_fitted
        )

    @cached_property
    def _of_parts(self) -> tuple[Tensor, Tensor]:
        parts = self.at.parts
        return (parts * self._by_metric[:, None]).sum((2, 3)), self._of_metric(parts)

    def scales(self) -> Effect:
        at = self.at
        sizes = at.parts[:, : at.data.diagonal_shapes].diagonal(0, 2, 3).sum(1)
        gradient = sizes * self._by_metric.diagonal(0, 1, 2)
        if not at.slopes:
            return Effect(gradient, self._of_coordinates(at.points / 2))
        return Effect(gradient, self._of_metric(sizes.diag_embed().diag_embed()))

    def targets(self, changes: Tensor) -> Effect:
        """Of P changes (·, P, slots, b) in the targets."""
        changes = changes * self._unit[..., None]
        return Effect((changes * self._alpha[:, None]).sum((2, 3)), 0 * changes, changes)

    def known_noise(self, changes: Tensor) -> Effect:
        """Of P changes (·, P, slots, b) in the known variances."""
        changes = changes / self.at.variance[..., None, None]
        gradient = (changes * self._on_diagonal[:, None]).sum((2, 3)) / 2
        return Effect(gradient, changes * self._alpha[:, None])

    def inputs(self, moves: Tensor, changes: Tensor) -> Effect:
        """Of one parameter for each input, which `moves` it (·, b, D) and `changes` the targets."""
        at, (gradient, _, on_targets) = self.at, self.targets(changes)
        by_points, b = self._by_points, moves.shape[1]
        if at.data.linear is not None and on_targets is not None:  # F moves too
            active, fit = at.data.linear[:, None, None], at.regression
            slopes = fit.coefficients[:, 1:].mT * self._unit * active
            estimator = unwhiten(fit.factor, self._trend[:, :b].mT).mT[..., 1:] * active
            by_points = by_points + estimator - self._alpha[:, 0, :, None] * slopes
            on_targets[:, :, 0] -= (moves * slopes).mT
        if at.slopes:
            pulled = moves.mT[..., None] * at.metric[:, :, None]
            fitted = self._of_pulled(pulled, 2 * half_gaps(pulled @ at.points.mT[:, None]))
        else:
            fitted = self._of_coordinates(moves)
        return Effect(gradient + (by_points * moves).sum(1), fitted, on_targets)

    def _contract(self, weights: Tensor) -> None:
        """The derivatives of `½ tr(weights K)` in the profile's terms, in Λ and in the points."""
        at, by_terms = self.at, [weights[:, 0, :, 0]]
        by_pulled = torch.zeros_like(at.points)
        by_metric = torch.zeros_like(at.metric)
        if at.pulls is not None:
            slopes, mixed = weights[:, 1:, :, 1:].transpose(2, 3).contiguous(), weights[:, 1:, :, 0]
            flat, k1 = slopes.flatten(3).flatten(1, 2), at.terms[:, 1] * at.with_noise
            self._with_metric = (at.metric.flatten(1)[:, None] @ flat).view_as(k1)
            by_metric = (k1.flatten(1)[:, None] @ flat.mT).view_as(at.metric)
            bent = slopes.mul_(at.pulls[:, None]).sum(2)
            by_terms.append(self._with_metric * at.with_noise - 2 * (mixed * at.pulls).sum(1))
            by_terms.append(-(bent * at.pulls).sum(1))
            by_pulls = torch.addcmul(mixed * at.terms[:, 1:2], bent, at.terms[:, 2:3])
            by_pulled = 2 * (by_pulls.sum(2) - by_pulls.sum(3)).mT
        self._by_terms = torch.stack(by_terms, 1) / 2
        by_s = (self._by_terms * at.terms[:, 1:]).sum(1)
        by_s = by_s + by_s.mT
        by_s.diagonal(0, 1, 2).zero_()
        spread = _towards(by_s, at.points)
        self._by_metric = (by_metric + at.points.mT @ (spread + by_pulled)) / 2
        self._by_points = (spread + by_pulled / 2) @ at.metric

    def _of_terms(self, change: Tensor) -> Effect:
        change = change[:, None, :-1]
        return Effect((change * self._by_terms[:, None]).sum((2, 3, 4)), self._product(change))

    def _product(self, terms: Tensor) -> Tensor:
        """`K α` with P other sets of terms (·, P, terms, b, b), as in `matrix_free/operator.py`."""
        at = self.at
        values = (terms[:, :, 0] * self._on_values).sum(-1)
        if not at.slopes:
            return values[:, :, None]
        k1, k2 = terms[:, :, 1], terms[:, :, 2]
        values = values + (k1 * self._projections).sum(-1)
        radial = torch.addcmul(k1 * self._on_values, k2, self._projections)
        slopes = (k1 * at.with_noise[:, None]) @ (self._on_slopes @ at.metric)[:, None]
        return torch.cat(
            [values[:, :, None], (slopes + _towards(radial, at.pulled[:, None])).mT], 2
        )

    def _of_metric(self, changes: Tensor) -> Tensor:
        at = self.at
        pulled = at.points[:, None] @ changes
        fitted = self._of_pulled(pulled, half_gaps(pulled @ at.points.mT[:, None]))
        if not at.slopes:
            return fitted
        direct = ((at.terms[:, 1] * at.with_noise) @ self._on_slopes)[:, None] @ changes
        return fitted + pad(direct.mT, (0, 0, 1, 0))

    def _of_pulled(self, pulled: Tensor, s: Tensor) -> Tensor:
        """`∂K α` for P changes in `x Λ` and in s."""
        at = self.at
        fitted = self._product(at.terms[:, None, 1:] * -s[:, :, None])
        if at.slopes:
            k1, k2, projections = at.terms[:, 1:2], at.terms[:, 2:3], self._projected(pulled)
            radial = torch.addcmul(k1 * self._on_values, k2, self._projections)
            fitted[:, :, 0] += (k1 * projections).sum(-1)
            turned = _towards(k2 * projections, at.pulled[:, None]) + _towards(radial, pulled)
            fitted[:, :, 1:] += turned.mT
        return fitted

    def _of_coordinates(self, moves: Tensor) -> Tensor:
        """The same of values alone, where each input's `moves` cost no more than one product."""
        pulled, weights = self.at.pulled, self.at.terms[:, 1] * self._on_values[:, 0]
        fitted = pulled * _towards(weights, moves) + moves * (weights @ pulled)
        return (fitted - weights @ (pulled * moves)).mT[:, :, None]

    def _projected(self, pulled: Tensor) -> Tensor:
        products = pulled @ self._on_slopes.mT[:, None]
        return products - products.diagonal(0, 2, 3)[:, :, None]


def _towards(weights: Tensor, points: Tensor) -> Tensor:
    """`Σ_j weights_ij (points_j - points_i)`."""
    return weights @ points - weights.sum(-1, keepdim=True) * points
