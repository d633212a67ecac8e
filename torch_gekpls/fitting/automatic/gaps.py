"""Derivatives that are ignored, or missing from a run that has others.

An axis that mixes inputs needs the derivatives of them all. So an input with gaps keeps an axis of
its own, or else the runs that lack its derivative do without their whole gradient.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...data.runs import Runs

_RARE_SHARE = 0.1  # of the gradients; the search can spare so many, and the solve uses them all


def gaps_under(runs: Runs, gains: Tensor) -> Tensor:
    """They decide the directions of a block, so only trials with the same gaps share a search."""
    return gains == 0 if runs.dy is None else (gains == 0) | _gaps(runs.dy)


def without_rare_gaps(runs: Runs) -> Runs:
    """Without the gradients that lack a derivative which few others lack, so that it may rotate."""
    if runs.dy is None or not (gaps := _gaps(runs.dy)).any():
        return runs
    n = gaps.shape[1]
    counts = gaps.sum(1, keepdim=True).expand_as(gaps)  # of each input's gaps
    rarest = counts.masked_fill(~gaps, n + 1).amin(-1)  # (B, n): the least among each run's
    too_common = rarest.sort(1).values[:, int(_RARE_SHARE * n), None]
    return replace(runs, dy=runs.dy.masked_fill((rarest < too_common)[..., None], torch.nan))


def _gaps(dy: Tensor) -> Tensor:
    missing = dy.isnan()
    return missing & ~missing.all(-1, keepdim=True)
