"""Which trends least squares finds in the runs."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...data.observations import Observations
from ...kernels.trends import CONSTANT, LINEAR, QUADRATIC, Trend, supported_level, term_count
from ..likelihood.blocks import without_trend

ROWS_PER_TERM = 3  # with fewer, a term fits noise
_LEAST_F = 5.0  # the F statistic for a richer trend, large since rows are not independent
_CURVED_SHARE = 0.5  # of a typical derivative, that a curved trend must explain (log_sum_exp, y2)
_EXACT_GAIN = 1e6  # a fall in the sum of squares that only the true form gives


class Trends(NamedTuple):
    """Levels, (B,) each."""

    plain: Tensor  # constant or linear
    richest: Tensor


def plausible_trends(observations: Observations) -> Trends:
    """Each level in turn is tested against the best one below it."""
    d = observations.sites.points.shape[-1]
    rows = observations.sites.mask().sum((1, 2))
    supported = supported_level(observations.sites)
    best = plain = torch.full_like(supported, CONSTANT)
    best_terms = torch.ones_like(supported)
    best_squares = _squares_by_slot(observations)
    for level in range(LINEAR, int(supported.max()) + 1):
        terms = term_count(level, d)
        trend = Trend.at(torch.full_like(best, level))
        squares = _squares_by_slot(without_trend(observations, trend))
        gain = best_squares.sum(-1) / squares.sum(-1) - 1

        is_significant = gain * (rows - terms) > _LEAST_F * (terms - best_terms)
        is_affordable = _is_affordable(level, terms, rows) | _is_exact(gain, terms, rows)
        is_better = is_significant & is_affordable & (level <= supported)
        if level > LINEAR:
            is_better &= _explains_most_slots(squares, best_squares)

        best = torch.where(is_better, level, best)
        best_terms = torch.where(is_better, terms, best_terms)
        best_squares = torch.where(is_better[:, None], squares, best_squares)
        if level == LINEAR:
            plain = best
    return Trends(plain, best)


def _squares_by_slot(observations: Observations) -> Tensor:
    """(B, slots): of the values, and of each input's derivatives."""
    return observations.targets.square().sum(-1) + 1e-24  # less is round-off


def _is_affordable(level: int, terms: int, rows: Tensor) -> Tensor:
    """Cross terms never are: the kernel does their work with far fewer parameters."""
    return (ROWS_PER_TERM * terms <= rows) & (level < QUADRATIC)


def _is_exact(gain: Tensor, terms: int, rows: Tensor) -> Tensor:
    """The function is this polynomial, with rows to spare that show it."""
    return (gain > _EXACT_GAIN) & (rows > terms + 1)


def _explains_most_slots(squares: Tensor, before: Tensor) -> Tensor:
    """A curve in a few inputs is the kernel's job."""
    varies = before > 1e-20
    typical = ((squares / before).log() * varies).sum(-1) / varies.sum(-1).clamp_min(1)
    return typical.exp() < 1 - _CURVED_SHARE
