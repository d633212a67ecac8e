"""Polynomial trends. Each term is a product of two entries of `(1, x)`."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.observations import Sites
from ..support.names import TREND_NAMES

CONSTANT, LINEAR, SQUARES, QUADRATIC = range(4)  # saved files depend on this
TRENDS = dict(zip(TREND_NAMES, (CONSTANT, LINEAR, QUADRATIC), strict=True))
LEVEL_NAMES = ("constant", "linear", "quadratic without cross terms", "quadratic")
_MOST_INPUTS_FOR_CROSS_TERMS = 30  # saved files depend on this


def term_count(level: int, d: int) -> int:
    """The number of coefficients."""
    return (1, 1 + d, 1 + 2 * d, (1 + d) * (2 + d) // 2)[level]


def highest_level(d: int) -> int:
    """The richest trend that is offered for d inputs."""
    return QUADRATIC if 1 < d <= _MOST_INPUTS_FOR_CROSS_TERMS else SQUARES


def supported_level(sites: Sites) -> Tensor:
    """The richest trend that each trial has enough observations for, (B,)."""
    d, seen = sites.points.shape[-1], sites.mask()
    rows, points = seen.sum((1, 2)), seen.any(1).sum(1)
    level = (rows >= term_count(LINEAR, d)).long() + (rows >= term_count(SQUARES, d))
    if highest_level(d) == QUADRATIC:
        level = level + ((3 * rows >= 4 * term_count(QUADRATIC, d)) & (points > d))
    return level


def checked_levels(trend: str, sites: Sites) -> Tensor:
    """Each trial's level for the trend of this name, (B,), if the observations can bear it."""
    levels = supported_level(sites).clamp_max(TRENDS[trend])
    least, d = min(SQUARES, TRENDS[trend]), sites.points.shape[-1]
    if (levels < least).any():
        raise ValueError(
            f"trend={trend!r} has {term_count(least, d)} terms for {d} inputs, but there are only "
            f"{int(sites.mask().sum((1, 2)).min())} observations; add runs or use a simpler trend"
        )
    return levels


@dataclass(frozen=True)
class Trend:
    """A trend for each trial. Terms above a trial's own level are zero."""

    levels: Tensor  # (B,)
    top: int  # the highest of them

    @staticmethod
    def at(levels: Tensor) -> Trend:
        return Trend(levels, int(levels.max()))

    def constant(self) -> Trend:
        """A constant for each of the same trials."""
        return Trend(torch.zeros_like(self.levels), CONSTANT)

    def values(self, points: Tensor) -> Tensor:
        """The terms at points, (B, n, p)."""
        if self.top == CONSTANT:
            return points.new_ones(*points.shape[:-1], 1)
        first, second, active = self.factors(points.shape[-1])
        lifted = pad(points, (1, 0), value=1.0)
        return lifted[..., first] * lifted[..., second] * active[:, None]

    def basis(self, sites: Sites) -> Tensor:
        """The terms as each row observes them, (B, N, p)."""
        values = self.values(sites.points)[:, None]
        if self.top == CONSTANT:
            basis = pad(values, (0, 0, 0, 0, 0, sites.slots - 1))
        else:
            first, second, active = self.factors(sites.points.shape[-1])
            lifted = pad(sites.points, (1, 0), value=1.0)[:, None]
            in_first, in_second = (sites.axes[..., None] + 1 == f for f in (first, second))
            slopes = in_first * lifted[..., second] + in_second * lifted[..., first]
            if sites.step is not None:
                slopes = torch.where(in_first & in_second, slopes + sites.step, slopes)
            basis = torch.cat([values, slopes * active[:, None, None]], 1)
        if sites.seen is not None:
            basis = basis * sites.seen[..., None]
        return basis.flatten(1, 2)

    def gradient(self, points: Tensor, coefficients: Tensor) -> Tensor:
        """The gradient (B, ..., n, d) of the polynomials `coefficients` (B, ..., p)."""
        d = points.shape[-1]
        if self.top == CONSTANT:
            return points.new_zeros(*coefficients.shape[:-1], *points.shape[-2:])
        first, second, active = self.factors(d)
        lead = (len(points), *[1] * (coefficients.ndim - 2))
        points, coefficients = points.view(*lead, -1, d), coefficients * active.view(*lead, -1)
        slopes = coefficients[..., None, 1 : 1 + d]
        slopes = slopes.expand(*coefficients.shape[:-1], *points.shape[-2:])
        if self.top >= SQUARES:
            slopes = slopes + 2 * points * coefficients[..., None, 1 + d : 1 + 2 * d]
        if self.top == QUADRATIC:
            cross = slice(1 + 2 * d, None)
            upper = coefficients.new_zeros(*coefficients.shape[:-1], d, d)
            upper[..., first[cross] - 1, second[cross] - 1] = coefficients[..., cross]
            slopes = slopes + points @ (upper + upper.mT)
        return slopes

    def factors(self, d: int) -> tuple[Tensor, Tensor, Tensor]:
        """The two factors of each term, (p,) each, and which terms each trial has, (B, p)."""
        device = self.levels.device
        inputs = torch.arange(1, d + 1, device=device)
        linear = torch.stack([inputs, torch.zeros_like(inputs)])
        groups = [inputs.new_zeros(2, 1), linear, torch.stack([inputs, inputs])]
        if self.top == QUADRATIC:
            groups.append(torch.triu_indices(d, d, 1, device=device) + 1)
        first, second = torch.cat(groups[: self.top + 1], 1)
        level = (first > 0).long() + (second > 0) + (second > first)
        return first, second, level <= self.levels[:, None]
