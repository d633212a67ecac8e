"""Which trends the data has evidence for, by least squares."""

import torch
from torch import Tensor

from ...data.observations import Observations
from ...kernels.trends import LINEAR, Trend, supported_level, term_count
from ..blocks import without_trend

# Rows of one run are far from independent, so the F statistic must be large.
_LEAST_F = 5.0
_ROWS_PER_TERM = 3
# A curved trend is worth a trial only if it takes this share of a typical derivative's variance.
_LEAST_EXPLAINED = 0.5


def plausible_trends(observations: Observations) -> tuple[Tensor, Tensor]:
    """Each trial's plain trend (constant or linear), and its richest plausible one, (B,) each."""
    sites = observations.sites
    d, rows, supported = sites.points.shape[-1], sites.mask().sum((1, 2)), supported_level(sites)
    best, terms = torch.zeros_like(supported), torch.ones_like(supported)
    plain, by_slot = best, observations.targets.square().sum(-1) + 1e-24
    for level in range(LINEAR, int(supported.max()) + 1):
        count = term_count(level, d)
        residuals = without_trend(observations, Trend.at(torch.full_like(best, level)))
        left = residuals.targets.square().sum(-1) + 1e-24
        gain = by_slot.sum(-1) / left.sum(-1) - 1
        better = (gain * (rows - count) > _LEAST_F * (count - terms)) & (level <= supported)
        exact = (gain > 1e6) & (rows > count + 1)
        better &= (_ROWS_PER_TERM * count <= rows) | exact
        if level > LINEAR:
            varies = by_slot > 1e-20
            typical = ((left / by_slot).log() * varies).sum(-1) / varies.sum(-1).clamp_min(1)
            better &= typical.exp() < 1 - _LEAST_EXPLAINED
        best, terms = torch.where(better, level, best), torch.where(better, count, terms)
        by_slot = torch.where(better[:, None], left, by_slot)
        plain = best if level == LINEAR else plain
    return plain, best
