"""The correlation matrix between two sets of sites, and its derivative in the length scales.

With `Δ = x - x'`, precisions `λ` and profile terms `k0, k1, k2`:

    cov(f, f') = k0        cov(∂a f, f') = -k1 λa Δa
    cov(∂a f, ∂b f') = k1 λa [a = b] - k2 λa Δa λb Δb

Apart from the `[a = b]` term, which is sparse, the whole matrix is one broadcast product.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.neighbours import half_squared_distances
from ..data.observations import Sites
from ..support.tensors import take_rows
from .profiles import Profile


def axis_offsets(sites: Sites, others: Tensor) -> Tensor:
    """Each other point minus each site, along the site's derivative axes, (B, m, n, n')."""
    own = sites.points.mT.gather(1, sites.axes)
    return take_rows(others.mT.contiguous(), sites.axes) - own[..., None]


@dataclass(frozen=True)
class Pairs:
    """All that the matrix needs besides the length scales, computed once for a whole fit."""

    left: Sites
    right: Sites
    left_offsets: Tensor  # (B, m1, n1, n2)
    right_offsets: Tensor  # (B, n1, m2, n2)
    # (B, m1, n1, 1, n2): the slot of the right point that has the left slot's axis, or 0
    partner: Tensor
    has_partner: Tensor  # (B, m1, n1, n2)
    symmetric: bool

    @staticmethod
    def between(left: Sites, right: Sites) -> Pairs:
        left_offsets = axis_offsets(left, right.points)
        right_offsets = left_offsets if left is right else axis_offsets(right, left.points)
        right_offsets = right_offsets.permute(0, 3, 1, 2).contiguous()
        B, n, d = right.points.shape
        if left.slots > 1 and right.slots > 1:
            numbers = torch.arange(1, right.slots, device=right.axes.device)[:, None]
            slot_of_axis = right.axes.new_zeros(B, d, n)
            slot_of_axis.scatter_(1, right.axes, numbers.expand_as(right.axes))
            partner = take_rows(slot_of_axis, left.axes)
        else:
            partner = right.axes.new_zeros(B, 0, 1, 1)
        partners = partner[:, :, :, None], partner > 0
        return Pairs(left, right, left_offsets, right_offsets, *partners, left is right)

    def matrix(self, precision: Tensor, profile: Profile, s: Tensor | None = None) -> Tensor:
        """The correlations (B, N1, N2), zero for padding; `s` is `distances`, if at hand."""
        s = self.distances(precision) if s is None else s
        if self.left.slots == self.right.slots == 1:
            blocks = profile.terms(s, 1)[0]
            blocks = blocks.clone() if blocks.requires_grad else blocks  # callers write into it
        elif self.left.step is None:
            blocks = self._derivative_blocks(s, precision, profile)
        else:
            blocks = self._difference_blocks(s, precision, profile, self.left.step)
        return self._masked(blocks.reshape(len(s), self.left.rows, self.right.rows))

    def log_precision_gradient(
        self, weights: Tensor, precision: Tensor, profile: Profile, s: Tensor
    ) -> Tensor:
        """The gradient (B, d) of `Σ weights ∘ matrix` in log precision, for symmetric pairs.

        `weights` is symmetric, and is overwritten.
        """
        sites, weights = self.left, self._masked(weights)
        if sites.step is not None:
            with torch.enable_grad():
                leaf = precision.detach().requires_grad_()
                return precision * torch.autograd.grad(self.matrix(leaf, profile), leaf, weights)[0]
        B, n, _ = sites.points.shape
        terms = profile.terms(s, 2 if sites.slots == 1 else 4)
        weights = weights.view(B, sites.slots, n, sites.slots, n)
        by_distance = weights[:, 0, :, 0].mul_(terms[1])  # with the opposite sign
        gradient = torch.zeros_like(precision)
        if sites.slots > 1:
            k1, k2, k3 = terms[1:]
            own, left, right = self._scaled_offsets(precision)
            first = weights[:, 1:].gather(3, self.partner)[:, :, :, 0] * self.has_partner * own
            mixed = weights[:, 1:, :, 0] * left
            second = weights[:, 1:, :, 1:].mul_(right[:, None]).sum(3).mul_(left)
            first = first.add_(mixed, alpha=2)
            by_distance = by_distance + k2 * first.sum(1) + k3 * second.sum(1)
            by_row = (first * k1[:, None]).addcmul_(second, k2[:, None], value=2).sum(-1)
            gradient = sites.per_input(by_row)
            by_distance = (by_distance + by_distance.mT) / 2
        by_distance.diagonal(dim1=1, dim2=2).zero_()
        totals = by_distance.sum(-1, keepdim=True)
        spread = torch.addcmul(by_distance @ sites.points, totals, sites.points, value=-1)
        return gradient.addcmul_(precision, spread.mul_(sites.points).sum(1))

    def distances(self, precision: Tensor) -> Tensor:
        right = self.left if self.symmetric else self.right
        return half_squared_distances(self.left.points, right.points, precision)

    def _scaled_offsets(self, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        own = self.left.per_slot(precision)[..., None]
        theirs = own[..., 0] if self.symmetric else self.right.per_slot(precision)
        return own, self.left_offsets * own, self.right_offsets * theirs[:, None]

    def _derivative_blocks(self, s: Tensor, precision: Tensor, profile: Profile) -> Tensor:
        own, left, right = self._scaled_offsets(precision)
        k0, k1, k2 = profile.terms(s[:, None], 3)
        if self.right.slots == 1:
            return torch.cat([k0, k1 * left], 1)
        blocks = _outer(torch.cat([k1, k2 * left], 1), right)
        if not profile.is_gaussian:
            blocks[:, :, :, 0] = torch.cat([k0, k1 * left], 1)
        return self._add_to_partners(blocks, k1 * own)

    def _difference_blocks(
        self, s: Tensor, precision: Tensor, profile: Profile, step: Tensor
    ) -> Tensor:
        """Rows are `(f(x + step) - f(x)) / step`: the Taylor points' own model, without their
        condition number of `1 / step²`."""
        own, left, right = self._scaled_offsets(precision)
        # How much s grows when the left, or the right, point takes its step.
        left = step * (step / 2 * own - left)
        right = step * (step / 2 * self.right.per_slot(precision)[:, None] - right)
        k0 = profile.terms(s[:, None], 1)[0]
        first_column = torch.cat([k0, profile.increment(s[:, None], left) / step], 1)
        if self.right.slots == 1:
            return first_column
        if profile.is_gaussian:  # the two steps factorise, apart from those along one axis
            blocks = _outer(first_column, profile.increment(s.new_zeros(()), right) / step)
            if self.left.slots == 1:
                return blocks
            partners = pad(right, (0, 0, 1, 0))[:, None].expand(-1, left.shape[1], -1, -1, -1)
            both = s[:, None] + left + partners.gather(3, self.partner)[:, :, :, 0]
            on_one_axis = profile.increment(both, -(step**2) * own) / step**2
            return self._add_to_partners(blocks, on_one_axis)
        change = self._add_to_partners(
            pad(right, (0, 0, 1, 0))[:, None].repeat(1, self.left.slots, 1, 1, 1), -(step**2) * own
        )[:, :, :, 1:]
        starts = s[:, None] + pad(left, (0, 0, 0, 0, 1, 0))
        moved = profile.increment(starts[:, :, :, None], change) / step[..., None]
        second = (moved[:, 1:] - moved[:, :1]) / step[..., None]
        later_columns = torch.cat([moved[:, :1], second], 1)
        return torch.cat([first_column[:, :, :, None], later_columns], 3)

    def _add_to_partners(self, blocks: Tensor, amounts: Tensor) -> Tensor:
        if self.left.slots > 1:  # no two amounts meet, so their order cannot matter
            blocks[:, 1:].scatter_add_(3, self.partner, (amounts * self.has_partner)[:, :, :, None])
        return blocks

    def _masked(self, matrix: Tensor) -> Tensor:
        if self.left.seen is not None:
            matrix = matrix.mul_(self.left.seen.flatten(1)[:, :, None].to(matrix.dtype))
        if self.right.seen is not None:
            matrix = matrix.mul_(self.right.seen.flatten(1)[:, None].to(matrix.dtype))
        return matrix


def _outer(left: Tensor, right: Tensor) -> Tensor:
    """(B, 1 + m1, n1, n2) times a one and (B, n1, m2, n2), as (B, 1 + m1, n1, 1 + m2, n2)."""
    return left[:, :, :, None] * pad(right, (0, 0, 1, 0), value=1.0)[:, None]
